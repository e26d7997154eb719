//! Giving each node of the IPv6 trie a line of its own in the index, as nodes come and go.

use super::index::{DEPTHS, Index, IndexPart};
use super::pool::Pool;
use super::trie::{depth_of, has_node, is_shortcut, line_of};
use crate::fib::entry::{INDEX_LINES, IndexLine, READ_SLOT, TAG_BITS};
use crate::fib::leaf::Leaf;
use crate::fib::versions::Versions;
use bytemuck::Zeroable;
use rustc_hash::FxHashMap;
use smallvec::SmallVec;
use std::collections::BTreeMap;
use std::sync::Arc;

/// A seed is soon found while no more than two lines in three are taken. With more nodes than that allows, the index is empty.
const MOST_NODES: usize = INDEX_LINES * 2 / 3;
const LEAST_LINES: usize = 64;
const LINES_FOR_A_BUCKET: usize = 4;
/// The secrets that are tried for one size.
const ATTEMPTS: usize = 4;

const _: () = assert!(INDEX_LINES / LINES_FOR_A_BUCKET <= 1 << 16);

pub struct Placement {
    /// By tag, the slot that names each node.
    nodes: FxHashMap<u64, u64>,
    /// By bucket, the tags in it. There is none while the index is empty.
    buckets: Vec<SmallVec<[u64; 2]>>,
    versions: Versions<Index>,
    random: fastrand::Rng,
}

fn empty(lines: usize, secret: u64) -> Index {
    let buckets = (lines / LINES_FOR_A_BUCKET).max(4).next_power_of_two();
    Index { lines: bytemuck::zeroed_slice_box(lines), seeds: vec![0; buckets].into(), secret }
}

fn line_for(pool: &Pool, tag: u64, node: u64) -> IndexLine {
    let (starts, runs) = pool.runs(node);
    let mut line = IndexLine { starts, head: tag | (line_of(node) as u64) << TAG_BITS, ..IndexLine::zeroed() };
    for word in 1..starts.len() {
        line.earlier[word] = line.earlier[word - 1] + starts[word - 1].count_ones() as u8;
    }
    for (leaf, slot) in line.leaves.iter_mut().zip(runs) {
        // A node that is in the index itself has been asked first.
        let hides_nothing = !has_node(slot) || (!is_shortcut(slot) && DEPTHS.contains(&depth_of(slot)));
        *leaf = u8::try_from(slot as Leaf).ok().filter(|_| hides_nothing).unwrap_or(READ_SLOT);
    }
    line
}

/// Finds a bucket a seed that puts each of its lines in a free place, and puts them there.
fn settle(index: &mut Index, bucket: usize, lines: &[IndexLine], changed: &mut Vec<IndexPart>) -> Option<()> {
    let hashes = SmallVec::<[u64; 8]>::from_iter(lines.iter().map(|line| index.hash(line.tag())));
    let fits = |seed: &u16| {
        let place = |member: usize| index.place_by(hashes[member], *seed);
        (0..hashes.len()).all(|it| index.lines[place(it)].head == 0 && (0..it).all(|other| place(other) != place(it)))
    };
    let seed = [index.seeds[bucket]].into_iter().chain(0..=u16::MAX).find(fits)?;
    index.seeds[bucket] = seed;
    changed.push(IndexPart::Seed(bucket as u16));
    for (line, hash) in lines.iter().zip(hashes) {
        let place = index.place_by(hash, seed);
        index.lines[place] = *line;
        changed.push(IndexPart::Line(place as u32));
    }
    Some(())
}

impl Placement {
    pub fn new(seed: u64) -> Self {
        let (nodes, buckets) = Default::default();
        Self { nodes, buckets, versions: Versions::new(empty(1, 0)), random: fastrand::Rng::with_seed(seed) }
    }

    pub fn index(&self) -> Arc<Index> {
        self.versions.newest().clone()
    }

    pub fn bytes(&self) -> usize {
        let Index { lines, seeds, .. } = &**self.versions.newest();
        if self.buckets.is_empty() {
            0
        } else {
            self.versions.count() * (size_of_val(&**lines) + size_of_val(&**seeds))
        }
    }

    /// Takes the slot that each tag now has, or zero. Returns the parts that have changed, or `None` for a new index.
    pub fn revise(&mut self, pool: &Pool, changes: &BTreeMap<u64, u64>) -> Option<Vec<IndexPart>> {
        for (tag, node) in changes {
            _ = if *node == 0 { self.nodes.remove(tag) } else { self.nodes.insert(*tag, *node) };
        }
        let (count, lines) = (self.nodes.len(), self.versions.newest().lines.len());
        // One that has been too full starts again only with room to spare.
        if changes.is_empty() || (self.buckets.is_empty() && count > INDEX_LINES / 2) {
            return Some(Vec::new());
        }
        let has_its_size = !self.buckets.is_empty() && count <= lines * 2 / 3 && lines <= LEAST_LINES.max(8 * count);
        has_its_size.then(|| self.edit(pool, changes)).flatten().or_else(|| {
            let index = (0..if count <= MOST_NODES { ATTEMPTS } else { 0 }).find_map(|_| self.build(pool));
            self.buckets.truncate(if index.is_some() { usize::MAX } else { 0 });
            self.versions = Versions::new(index.unwrap_or_else(|| empty(1, 0)));
            self.nodes.shrink_to(2 * count);
            None
        })
    }

    /// `None` if a bucket has found no seed.
    fn edit(&mut self, pool: &Pool, changes: &BTreeMap<u64, u64>) -> Option<Vec<IndexPart>> {
        let (mut index, mut changed) = (self.versions.copy(), Vec::new());
        for (&tag, &node) in changes {
            let (place, bucket) = (index.place(tag), index.bucket(index.hash(tag)));
            let mut take = |tag: &u64| {
                let place = index.place(*tag);
                changed.push(IndexPart::Line(place as u32));
                std::mem::replace(&mut index.lines[place], IndexLine::zeroed())
            };
            let members = &mut self.buckets[bucket];
            match (members.contains(&tag), node) {
                (false, 0) => {}
                (true, 0) => {
                    take(&tag);
                    members.retain(|other| *other != tag);
                }
                (true, _) => {
                    take(&tag);
                    index.lines[place] = line_for(pool, tag, node);
                }
                (false, _) => {
                    let lines = Vec::from_iter(members.iter().map(take).chain([line_for(pool, tag, node)]));
                    members.push(tag);
                    settle(&mut index, bucket, &lines, &mut changed)?;
                }
            }
        }
        self.versions.add(index, &changed);
        Some(changed)
    }

    fn build(&mut self, pool: &Pool) -> Option<Index> {
        let mut index = empty((2 * self.nodes.len()).clamp(LEAST_LINES, INDEX_LINES), self.random.u64(..));
        self.buckets = vec![SmallVec::new(); index.seeds.len()];
        self.nodes.keys().for_each(|tag| self.buckets[index.bucket(index.hash(*tag))].push(*tag));
        // The largest buckets need the most room.
        let mut order = Vec::from_iter(self.buckets.iter().enumerate());
        order.sort_by_key(|(_, tags)| std::cmp::Reverse(tags.len()));
        let mut changed = Vec::new();
        for (bucket, tags) in order {
            let lines = SmallVec::<[_; 8]>::from_iter(tags.iter().map(|tag| line_for(pool, *tag, self.nodes[tag])));
            settle(&mut index, bucket, &lines, &mut changed)?;
            changed.clear();
        }
        Some(index)
    }
}
