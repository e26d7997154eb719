//! The in-driver engine's copy of the FIB.
//!
//! A commit goes into the idle one of two banks, and into chunks that the other does not name.

use crate::dataplane::bpf::Banks;
use crate::dataplane::bpf::maps::{Mapped, Named};
use crate::dataplane::bpf::pages::{self, Pages};
use crate::fib::{self, Changes, Chunk, Commit, Fib, GroupTable, Index, IndexPart, Leaf, Revision, RuleStep, TABLES};
use crate::net::NextHops;
use anyhow::Result;
use bytemuck::{Pod, Zeroable};
use libbpf_rs::MapHandle;
use std::collections::BTreeMap;
use std::ops::Range;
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
    assert!(2 * fib::RULE_STEPS * size_of::<RuleStep>() <= PAGE_BYTES && size_of::<RuleStep>().is_multiple_of(8));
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

/// Of one table, as in its [`Changes`].
struct Missed {
    roots: Vec<u16>,
    index: Option<Vec<IndexPart>>,
}

pub struct RouteWriter {
    routes: Arc<Routes>,
    pages: Pages,
    /// What the last commit changed, which the idle bank lacks.
    missed: BTreeMap<usize, Missed>,
    missed_groups: Option<Revision>,
    /// By bank.
    rules: [[Arc<[RuleStep]>; 2]; 2],
}

pub fn create() -> Result<(Arc<Routes>, RouteWriter)> {
    let directory = Arc::new(pages::directory(TABLES * SPACE_BYTES)?);
    let routes = Arc::new(Routes { table: Mapped::new("crowfly_routes", 1)?, directory: directory.clone() });
    let writer = RouteWriter {
        routes: routes.clone(),
        pages: Pages::new(directory),
        missed: BTreeMap::new(),
        missed_groups: None,
        rules: Default::default(),
    };
    Ok((routes, writer))
}

impl RouteWriter {
    /// Takes every commit of one compiler, in order.
    pub fn apply(&mut self, commit: &Commit) {
        self.routes.clone().table.banks.publish(|bank| self.fill(bank, commit));
        let missed = |it: &Changes| Missed { roots: it.roots.clone(), index: it.ipv6_index.clone() };
        self.missed = commit.tables.iter().map(|(place, changes)| (*place, missed(changes))).collect();
        self.missed_groups = commit.groups.clone();
    }

    fn fill(&mut self, bank: usize, commit: &Commit) {
        let (fib, missed, mut results) = (&*commit.fib, self.missed_groups.take(), Vec::new());
        for (place, changes) in &commit.tables {
            results.push(self.copy_tries(*place, fib, changes));
        }
        let missed_tables = std::mem::take(&mut self.missed);
        let changed = commit.tables.iter().map(|(place, it)| (place, &it.roots, &it.ipv6_index));
        for (place, roots, index) in
            missed_tables.iter().map(|(place, it)| (place, &it.roots, &it.index)).chain(changed)
        {
            let Some((ipv4, ipv6)) = fib.tries(*place) else { continue };
            // Parts that were missed may be those of an index that has since been replaced.
            let is_replaced = commit.tables.iter().any(|(other, it)| other == place && it.ipv6_index.is_none());
            if index.is_none() || !is_replaced {
                results.push(self.copy_index((*place, bank), &ipv6.index, index.as_deref()));
            }
            results.push(self.copy_roots((*place, bank), &ipv4.root, roots));
            self.routes.table.roots[bank].ipv6[*place].slot.store(ipv6.root, Relaxed);
        }
        let revisions = [missed.as_ref().filter(|_| commit.groups != Some(Revision::Whole)), commit.groups.as_ref()];
        results.extend(revisions.into_iter().flatten().map(|it| self.set_groups(bank, &fib.groups, it)));
        results.push(self.copy_rules(bank, fib));
        if let Some(error) = results.into_iter().find_map(Result::err) {
            tracing::warn!("the xdp engine's table cannot grow, so workers forward for some prefixes: {error:#}");
        }
    }

    /// The parts that both banks share.
    fn copy_tries(&mut self, place: usize, fib: &Fib, changes: &Changes) -> Result<()> {
        let (Some((ipv4, ipv6)), space) = (fib.tries(place), place * SPACE_BYTES) else { return Ok(()) };
        let (chunks, pools, short) = (&changes.chunks, &ipv4.pools, |slot: u16| slot.min(LONG_SLOT) as u8);
        self.copy_chunks(&chunks.middles, &*pools.middles, space + MIDDLES_AT, |slot| slot)
            .and(self.copy_chunks(&chunks.middles, &*pools.middles, space + SHORT_MIDDLES_AT, short))
            .and(self.copy_chunks(&chunks.tails, &*pools.tails, space + TAILS_AT, |slot| slot))
            .and(self.copy_ipv6_words(space, ipv6, &changes.ipv6_words))
    }

    fn copy_roots(&mut self, (place, bank): (usize, usize), root: &[u16; 1 << 16], changed: &[u16]) -> Result<()> {
        const IN_A_WORD: usize = 4;
        let changed = changed.iter().map(|high| usize::from(*high));
        if place == 0 {
            changed.for_each(|high| self.routes.table.roots[bank].ipv4[high].store(root[high], Relaxed));
            return Ok(());
        }
        let at = place * SPACE_BYTES + BANKS_AT + bank * BANK_BYTES;
        let copy = |first: usize| self.pages.write(at + 2 * first, bytemuck::cast_slice(&root[first..][..IN_A_WORD]));
        changed.map(|high| high / IN_A_WORD * IN_A_WORD).map(copy).fold(Ok(()), Result::and)
    }

    fn copy_rules(&mut self, bank: usize, fib: &Fib) -> Result<()> {
        let mut outcome = Ok(());
        for (family, steps) in fib.rules.iter().enumerate() {
            if !Arc::ptr_eq(&std::mem::replace(&mut self.rules[bank][family], steps.clone()), steps) {
                let at = BANKS_AT + bank * BANK_BYTES + RULES_AT + family * fib::RULE_STEPS * size_of::<RuleStep>();
                outcome = outcome.and(self.pages.write(at, bytemuck::cast_slice(steps)));
                self.routes.table.roots[bank].rule_counts[family].store(steps.len() as u32, Relaxed);
            }
        }
        outcome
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

    fn copy_ipv6_words(&mut self, space: usize, trie: &fib::Ipv6Trie, written: &[Range<usize>]) -> Result<()> {
        let copy = |range: &Range<usize>| {
            let words = Vec::from_iter(trie.words.0[range.clone()].iter().map(|word| word.load(Relaxed)));
            self.pages.write(space + IPV6_AT + range.start * size_of::<u64>(), bytemuck::cast_slice(&words))
        };
        written.iter().map(copy).fold(Ok(()), Result::and)
    }

    /// `changed` is `None` for a new one.
    fn copy_index(
        &mut self,
        (place, bank): (usize, usize),
        index: &Index,
        changed: Option<&[IndexPart]>,
    ) -> Result<()> {
        let seeds_at = place * SPACE_BYTES + INDEXES_AT + bank * INDEX_BYTES;
        let roots = &self.routes.table.roots[bank].ipv6[place];
        let (lines_at, seeds) = (seeds_at + PAGE_BYTES, bytemuck::cast_slice::<_, u8>(&index.seeds));
        let Some(changed) = changed else {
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
        changed.iter().map(copy).fold(Ok(()), Result::and)
    }

    fn set_groups(&mut self, bank: usize, groups: &GroupTable, revision: &Revision) -> Result<()> {
        /// Writing one group takes about as long as this many in a row.
        const ONE_BY_ONE: usize = 16;
        let mut outcome = Ok(());
        let mut write = |at, bytes| {
            _ = self.pages.write(BANKS_AT + bank * BANK_BYTES + at, bytes).map_err(|error| outcome = Err(error))
        };
        let (count, ranks) = (groups.sources.len(), &self.routes.table.roots[bank].ranks);
        let spreads = match revision {
            Revision::Part { leaves, spreads } if leaves.len() * ONE_BY_ONE < count => {
                for leaf in leaves.iter().map(|leaf| usize::from(*leaf)) {
                    ranks[leaf].store(groups.ranks[leaf], Relaxed);
                    write(SOURCES_AT + leaf * size_of::<fib::Sources>(), bytemuck::bytes_of(&groups.sources[leaf]));
                    for (place, entry) in groups.entries.iter().enumerate().skip(leaf).step_by(count) {
                        write(ENTRIES_AT + place * size_of_val(entry), bytemuck::bytes_of(entry));
                    }
                }
                if *spreads { &groups.spreads[..] } else { &[] }
            }
            _ => {
                self.routes.table.roots[bank].runs.iter().zip(groups.runs).for_each(|(to, run)| to.store(run, Relaxed));
                ranks.iter().zip(&groups.ranks).for_each(|(to, rank)| to.store(*rank, Relaxed));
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
