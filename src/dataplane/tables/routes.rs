//! The in-driver engine's copy of the FIB.
//!
//! A commit goes into the idle one of two banks, and into chunks that the other does not name.

use crate::dataplane::bpf::Banks;
use crate::dataplane::bpf::maps::{Mapped, Named};
use crate::dataplane::bpf::pages::{self, Pages};
use crate::fib::{self, Chunk, Commit, GroupTable, Index, IndexPart, Leaf, Revision};
use crate::net::NextHops;
use anyhow::Result;
use bytemuck::{Pod, Zeroable};
use libbpf_rs::MapHandle;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU8, AtomicU16, AtomicU32, AtomicU64};

include!("layouts/routes.rs");

const _: () = {
    assert!(GROUPS == fib::MAX_GROUPS && MEMBERS == NextHops::LIMIT && FLOW_BUCKETS == fib::BUCKETS);
    assert!(CHUNK_BYTES == size_of::<Chunk>() && TAIL as usize == fib::TAILS);
    assert!(PAGE_BYTES == pages::PAGE_BYTES);
    let line = fib::LINE_WORDS * size_of::<u64>();
    assert!(PAGE_BYTES == fib::PAGE_LINES * line && SHORT_MIDDLES_AT == IPV6_AT + fib::LINES * line);
    assert!(LONG_SLOT == fib::SHORT_LEAVES && INDEXES_AT == SHORT_MIDDLES_AT + (TAILS_AT - MIDDLES_AT) / 2);
    assert!(INDEX_BYTES >= PAGE_BYTES + fib::INDEX_LINES * line && SPACE_BYTES == INDEXES_AT + 2 * INDEX_BYTES);
};

pub struct Routes {
    table: Mapped<RouteTable>,
    directory: Arc<MapHandle>,
}

impl Routes {
    pub fn maps(&self) -> [Named<'_>; 2] {
        [(".bss.routes", &self.table.map), ("pages", &self.directory)]
    }
}

pub struct RouteWriter {
    routes: Arc<Routes>,
    pages: Pages,
    /// What the last commit changed, which the idle bank lacks.
    missed_roots: Vec<u16>,
    missed_groups: Option<Revision>,
    missed_index: Option<Vec<IndexPart>>,
}

pub fn create() -> Result<(Arc<Routes>, RouteWriter)> {
    let directory = Arc::new(pages::directory(SPACE_BYTES)?);
    let routes = Arc::new(Routes { table: Mapped::new("crowfly_routes", 1)?, directory: directory.clone() });
    let writer = RouteWriter {
        routes: routes.clone(),
        pages: Pages::new(directory),
        missed_roots: Vec::new(),
        missed_groups: None,
        missed_index: Some(Vec::new()),
    };
    Ok((routes, writer))
}

impl RouteWriter {
    /// Takes every commit of one compiler, in order.
    pub fn apply(&mut self, commit: &Commit) {
        self.routes.clone().table.banks.publish(|bank| self.fill(bank, commit));
        (self.missed_roots, self.missed_groups) = (commit.roots.clone(), commit.groups.clone());
        self.missed_index = commit.ipv6_index.clone();
    }

    fn fill(&mut self, bank: usize, commit: &Commit) {
        let (trie, missed) = (&commit.fib.trie, self.missed_groups.take());
        let revisions = [missed.as_ref().filter(|_| commit.groups != Some(Revision::Whole)), commit.groups.as_ref()];
        let results = [
            self.copy_chunks(&commit.chunks.middles, &*trie.pools.middles, MIDDLES_AT, |slot| slot),
            self.copy_chunks(&commit.chunks.middles, &*trie.pools.middles, SHORT_MIDDLES_AT, |slot| {
                slot.min(LONG_SLOT) as u8
            }),
            self.copy_chunks(&commit.chunks.tails, &*trie.pools.tails, TAILS_AT, |slot| slot),
            self.copy_ipv6_words(commit),
            self.copy_index(bank, &commit.fib.ipv6.index, commit.ipv6_index.as_deref()),
            revisions
                .into_iter()
                .flatten()
                .map(|it| self.set_groups(bank, &commit.fib.groups, it))
                .fold(Ok(()), Result::and),
        ];
        if let Some(error) = results.into_iter().find_map(Result::err) {
            tracing::warn!("the xdp engine's table cannot grow, so workers forward for some prefixes: {error:#}");
        }
        let roots = &self.routes.table.roots[bank];
        for high in self.missed_roots.iter().chain(&commit.roots).map(|high| usize::from(*high)) {
            roots.ipv4[high].store(trie.root[high], Relaxed);
        }
        roots.ipv6.store(commit.fib.ipv6.root, Relaxed);
    }

    fn copy_chunks<T: Pod>(
        &mut self,
        numbers: &[u16],
        from: &[Chunk],
        pool_at: usize,
        as_slot: impl Fn(u16) -> T,
    ) -> Result<()> {
        let copy = |number: usize| {
            let slots: [T; 256] = std::array::from_fn(|place| as_slot(from[number][place].load(Relaxed)));
            self.pages.write(pool_at + number * size_of_val(&slots), bytemuck::cast_slice(&slots))
        };
        numbers.iter().map(|number| usize::from(*number)).map(copy).fold(Ok(()), Result::and)
    }

    fn copy_ipv6_words(&mut self, commit: &Commit) -> Result<()> {
        let copy = |range: &std::ops::Range<usize>| {
            let words = Vec::from_iter(commit.fib.ipv6.words.0[range.clone()].iter().map(|word| word.load(Relaxed)));
            self.pages.write(IPV6_AT + range.start * size_of::<u64>(), bytemuck::cast_slice(&words))
        };
        commit.ipv6_words.iter().map(copy).fold(Ok(()), Result::and)
    }

    /// `changed` is `None` for a new one.
    fn copy_index(&mut self, bank: usize, index: &Index, changed: Option<&[IndexPart]>) -> Result<()> {
        let (seeds_at, roots) = (INDEXES_AT + bank * INDEX_BYTES, &self.routes.table.roots[bank]);
        let (lines_at, seeds) = (seeds_at + PAGE_BYTES, bytemuck::cast_slice::<_, u8>(&index.seeds));
        let Some((missed, changed)) = self.missed_index.as_deref().zip(changed) else {
            roots.index_secret.store(index.secret, Relaxed);
            roots.index_lines.store(Some(index.lines.len() as u32).filter(|lines| *lines > 1).unwrap_or(0), Relaxed);
            roots.index_mask.store(index.seeds.len() as u32 - 1, Relaxed);
            return self
                .pages
                .write(seeds_at, seeds)
                .and(self.pages.write(lines_at, bytemuck::cast_slice(&index.lines)));
        };
        let copy = |part: &IndexPart| match *part {
            IndexPart::Line(place) => {
                let line = bytemuck::bytes_of(&index.lines[place as usize]);
                self.pages.write(lines_at + place as usize * line.len(), line)
            }
            IndexPart::Seed(bucket) => {
                let word = usize::from(bucket) * size_of::<u16>() / size_of::<u64>() * size_of::<u64>();
                self.pages.write(seeds_at + word, &seeds[word..][..size_of::<u64>()])
            }
        };
        missed.iter().chain(changed).map(copy).fold(Ok(()), Result::and)
    }

    fn set_groups(&mut self, bank: usize, groups: &GroupTable, revision: &Revision) -> Result<()> {
        /// Writing one group takes about as long as this many in a row.
        const ONE_BY_ONE: usize = 16;
        let mut outcome = Ok(());
        let mut write = |at, bytes| {
            _ = self.pages.write(BANKS_AT + bank * BANK_BYTES + at, bytes).map_err(|error| outcome = Err(error))
        };
        let count = groups.sources.len();
        let spreads = match revision {
            Revision::Part { leaves, spreads } if leaves.len() * ONE_BY_ONE < count => {
                for leaf in leaves.iter().map(|leaf| usize::from(*leaf)) {
                    write(SOURCES_AT + leaf * size_of::<fib::Sources>(), bytemuck::bytes_of(&groups.sources[leaf]));
                    for (place, entry) in groups.entries.iter().enumerate().skip(leaf).step_by(count) {
                        write(ENTRIES_AT + place * size_of_val(entry), bytemuck::bytes_of(entry));
                    }
                }
                if *spreads { &groups.spreads[..] } else { &[] }
            }
            _ => {
                self.routes.table.roots[bank].runs.iter().zip(groups.runs).for_each(|(to, run)| to.store(run, Relaxed));
                self.routes.table.seed.store(groups.seed, Relaxed);
                write(ENTRIES_AT, bytemuck::cast_slice(&groups.entries));
                write(SOURCES_AT, bytemuck::cast_slice(&groups.sources));
                &groups.spreads
            }
        };
        for (spread, at) in spreads.iter().take(SPREADS).zip((SPREADS_AT..).step_by(SPREAD_BYTES)) {
            write(at, &*spread.buckets);
            write(at + FLOW_BUCKETS, bytemuck::cast_slice(&spread.members));
        }
        outcome
    }

    /// Whether the driver has sent a packet to this stale host since the last call.
    pub fn take_used(&self, leaf: Leaf) -> bool {
        self.routes
            .table
            .used
            .get(usize::from(leaf))
            .is_some_and(|used| used.load(Relaxed) != 0 && used.swap(0, Relaxed) != 0)
    }
}
