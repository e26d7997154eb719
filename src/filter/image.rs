//! Writing the tables of a filter, within a budget of work and memory.

use bytemuck::{Pod, Zeroable};
use rustc_hash::FxHashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

include!("layout.rs");

const _: () = assert!(size_of::<FilterHeader>() == 2 * FILTER_LINE_BYTES && PORT_BYTES <= TRANSPORT_BYTES);
const _: () = assert!(LENGTH_CLASSES_AT == TTL_CLASSES_AT + 256 && CLOCKS == 2 * crate::config::MOST_ACTING_RULES);
const _: () = assert!(crate::config::MOST_RULES + 2 < 1 << (RULING_ACT_SHIFT - RULING_RULE_SHIFT));
const BLOCK_BITS: usize = BLOCK_WORDS * 64;

/// The first and the last value of each, in order and apart. Equal lists of one file are one allocation.
pub type Ranges = Arc<[(u128, u128)]>;

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, align(64))]
pub struct FilterLine(pub [u32; FANOUT]);

/// What is left for all the filters of a file. A step takes some nanoseconds, or some bytes.
pub struct Budget(usize);

pub struct Spent;

impl Default for Budget {
    fn default() -> Self {
        Self(1 << 28)
    }
}

impl Budget {
    pub fn spend(&mut self, steps: usize) -> Result<(), Spent> {
        self.0.checked_sub(steps).map(|left| self.0 = left).ok_or(Spent)
    }
}

pub struct Writer<'a> {
    pub header: FilterHeader,
    words: Vec<u32>,
    blocks: FxHashMap<[u64; BLOCK_WORDS], u32>,
    budget: &'a mut Budget,
}

/// The rules that allow the value which a sweep over a field has reached.
struct Allowing {
    blocks: Vec<[u64; BLOCK_WORDS]>,
    /// `None` for a block that has changed since it was written.
    lines: Vec<Option<u32>>,
}

impl Allowing {
    fn toggle(&mut self, rules: &[usize]) {
        for rule in rules {
            self.blocks[rule / BLOCK_BITS][rule / 64 % BLOCK_WORDS] ^= 1 << (rule % 64);
            self.lines[rule / BLOCK_BITS] = None;
        }
    }
}

impl<'a> Writer<'a> {
    /// `rulings` are as the header describes them. `classes` are those of the TTLs and the lengths, or empty.
    pub fn new(
        (rules, count_words): (usize, usize),
        rulings: &[u32],
        classes: &[u8],
        budget: &'a mut Budget,
    ) -> Result<Self, Spent> {
        let (summary_words, count_lines) =
            (rules.div_ceil(64 * 64) as u16, (count_words * 8 / FILTER_LINE_BYTES) as u16);
        let header = FilterHeader { rules: rules as u16, summary_words, count_lines, ..FilterHeader::default() };
        let mut writer = Self { header, words: vec![0; TTL_CLASSES_AT / 4], blocks: FxHashMap::default(), budget };
        writer.append(1, &bytemuck::pod_collect_to_vec(classes))?;
        writer.header.rulings = writer.append(1, rulings)?;
        Ok(writer)
    }

    /// Returns the word at which they start, which is a multiple of `alignment`.
    fn append(&mut self, alignment: usize, words: &[u32]) -> Result<u32, Spent> {
        let start = self.words.len().next_multiple_of(alignment);
        self.budget.spend(size_of::<u32>() * (start - self.words.len() + words.len()))?;
        self.words.resize(start, 0);
        self.words.extend(words);
        Ok(start as u32)
    }

    fn write_row(&mut self, allowing: &mut Allowing) -> Result<u32, Spent> {
        let mut summary = vec![0u64; self.header.summary_words.into()];
        for (place, _) in allowing.blocks.as_flattened().iter().enumerate().filter(|(_, word)| **word != 0) {
            summary[place / 64] |= 1 << (place % 64);
        }
        let mut row = bytemuck::cast_slice(&summary).to_vec();
        for (block, line) in allowing.blocks.iter().zip(&mut allowing.lines) {
            if line.is_none() && !self.blocks.contains_key(block) {
                let start = self.append(FANOUT, bytemuck::cast_slice(block))?;
                self.blocks.insert(*block, start / FANOUT as u32);
            }
            row.push(*line.get_or_insert_with(|| self.blocks[block]));
        }
        self.append(2, &row)
    }

    /// Cuts a field into intervals by what each rule allows. Returns the last value and the row of each.
    fn sweep<'r>(&mut self, of_rules: impl Iterator<Item = &'r Ranges>, most: u128) -> Result<Vec<(u128, u32)>, Spent> {
        let (mut lists, mut places) = (Vec::<(&Ranges, Vec<usize>)>::new(), FxHashMap::default());
        for (rule, ranges) in of_rules.enumerate() {
            let place = *places
                .entry(Arc::as_ptr(ranges))
                .or_insert_with(|| (lists.push((ranges, Vec::new())), lists.len() - 1).1);
            lists[place].1.push(rule);
        }
        self.budget.spend(16 * lists.iter().map(|(ranges, _)| ranges.len()).sum::<usize>())?;
        let mut edges = Vec::new();
        for (list, (ranges, _)) in lists.iter().enumerate() {
            edges.extend(
                ranges
                    .iter()
                    .flat_map(|(first, last)| [Some(*first), (*last < most).then(|| last + 1)])
                    .flatten()
                    .map(|at| (at, list)),
            );
        }
        edges.sort();

        // The lists that hold a value are known by the sum of their random tags, so a row that comes again costs nothing.
        let mut tags = Vec::from_iter(lists.iter().map(|_| fastrand::u128(..)));
        let count = (self.header.rules as usize).div_ceil(BLOCK_BITS);
        let mut allowing = Allowing { blocks: vec![[0; BLOCK_WORDS]; count], lines: vec![None; count] };
        let (mut sum, mut rows, mut intervals) = (0u128, FxHashMap::default(), Vec::<(u128, u32)>::new());
        let (mut edges, mut unapplied) = (edges.into_iter().peekable(), std::collections::BTreeSet::new());
        let mut next = Some(0);
        while let Some(first) = next {
            while let Some((_, list)) = edges.next_if(|(at, _)| *at == first) {
                (sum, tags[list]) = (sum.wrapping_add(tags[list]), tags[list].wrapping_neg());
                _ = unapplied.remove(&list) || unapplied.insert(list);
            }
            if let std::collections::hash_map::Entry::Vacant(row) = rows.entry(sum) {
                for list in std::mem::take(&mut unapplied) {
                    self.budget.spend(lists[list].1.len())?;
                    allowing.toggle(&lists[list].1);
                }
                row.insert(self.write_row(&mut allowing)?);
            }
            next = edges.peek().map(|(at, _)| *at);
            intervals.push((next.map_or(most, |next| next - 1), rows[&sum]));
        }
        Ok(intervals)
    }

    fn write_places(&mut self, intervals: &[(u128, u32)]) -> Result<u32, Spent> {
        self.append(1, &Vec::from_iter(intervals.iter().map(|(_, row)| *row)))
    }

    pub fn write_field<'r>(&mut self, field: usize, of_rules: impl Iterator<Item = &'r Ranges>) -> Result<(), Spent> {
        let intervals = self.sweep(of_rules, u32::MAX.into())?;
        let mut levels = vec![Vec::from_iter(intervals.iter().map(|(last, _)| *last as u32))];
        while levels[0].len() > FANOUT {
            levels.insert(0, levels[0].chunks(FANOUT).filter_map(<[u32]>::last).copied().collect());
        }
        let (mut keys, mut nodes) = (Vec::new(), 0);
        for level in &levels {
            keys.resize(nodes * FANOUT, u32::MAX);
            keys.extend(level);
            nodes = nodes * FANOUT + 1;
        }
        keys.resize(keys.len().next_multiple_of(FANOUT), u32::MAX);
        keys.iter_mut().for_each(|key| *key ^= 1 << 31);
        let line = self.append(FANOUT, &keys)? / FANOUT as u32;
        let rows = self.write_places(&intervals)?.wrapping_sub(nodes as u32);
        self.header.searches[field] = Search { line, size: levels.len() as u32, rows, mask: u32::MAX };
        Ok(())
    }

    pub fn write_ipv6_field<'r>(
        &mut self,
        side: usize,
        of_rules: impl Iterator<Item = &'r Ranges>,
    ) -> Result<(), Spent> {
        let intervals = self.sweep(of_rules, u128::MAX)?;
        let keys = Vec::from_iter(intervals.iter().map(|(last, _)| *last));
        let (line, rows) =
            (self.append(FANOUT, bytemuck::cast_slice(&keys))? / FANOUT as u32, self.write_places(&intervals)?);
        self.header.ipv6_searches[side] = Search { line, size: keys.len() as u32, rows, mask: u32::MAX };
        Ok(())
    }

    pub fn finish(mut self, has_dscp: bool) -> Image {
        let mut lines = vec![FilterLine::zeroed(); self.words.len().div_ceil(FANOUT)];
        self.header.lines = lines.len() as u32;
        self.header.searches[2].mask = if has_dscp { u32::MAX } else { (1 << DSCP_SHIFT) - 1 };
        self.words[..2 * FANOUT].copy_from_slice(bytemuck::cast_slice(&[self.header]));
        bytemuck::cast_slice_mut(&mut lines)[..self.words.len()].copy_from_slice(&self.words);
        Image(lines)
    }
}

/// A header, and all that it points to.
pub struct Image(pub Vec<FilterLine>);
