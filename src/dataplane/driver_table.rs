//! The in-driver engine's copy of the FIB.
//!
//! It has two banks and a generation. A commit goes into the idle bank and into chunks that the live
//! one does not name, and then the generation advances. `look_up` in `ebpf/forward.h` is the reader.

use super::shared::Mapped;
use crate::config::MOST_TOPOLOGIES;
use crate::fib::{BUCKETS, Chunk, Commit, Entry, GroupTable, Leaf, MAX_GROUPS, MIDDLES, TAILS};
use crate::net::NextHops;
use bytemuck::Zeroable;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::sync::atomic::{AtomicU8, AtomicU16, AtomicU32, AtomicU64};

/// Packets for any further sets of equal paths go to the workers.
const SPREADS: usize = 1024;

type EntryWords = [AtomicU64; 2];

#[derive(Zeroable)]
#[repr(C)]
struct Spread {
    buckets: [AtomicU8; BUCKETS],
    members: [EntryWords; NextHops::LIMIT],
}

#[derive(Zeroable)]
#[repr(C)]
struct Bank {
    root: [AtomicU16; 1 << 16],
    runs: [AtomicU32; 256],
    entries: [EntryWords; (MOST_TOPOLOGIES + 1) * MAX_GROUPS],
    sources: [AtomicU64; MAX_GROUPS],
    spreads: [Spread; SPREADS],
}

#[derive(Zeroable)]
#[repr(C)]
pub struct Table {
    generation: AtomicU64,
    seed: AtomicU64,
    _unused: [u64; 6],
    middles: [Chunk; MIDDLES],
    tails: [Chunk; TAILS],
    banks: [Bank; 2],
    used: [AtomicU8; MAX_GROUPS],
}

pub struct DriverTable {
    table: Arc<Mapped<Table>>,
    /// What the last commit changed, which the idle bank lacks.
    missed_roots: Vec<u16>,
    missed_groups: bool,
}

fn copy_chunks(numbers: &[u16], from: &[Chunk], to: &[Chunk]) {
    for number in numbers.iter().map(|number| usize::from(*number)) {
        to[number].iter().zip(&from[number]).for_each(|(to, from)| to.store(from.load(Relaxed), Relaxed));
    }
}

fn copy_entries(from: &[Entry], to: &[EntryWords]) {
    let words: &[u64] = bytemuck::cast_slice(from);
    to.as_flattened().iter().zip(words).for_each(|(to, word)| to.store(*word, Relaxed));
}

impl Bank {
    fn set_groups(&self, groups: &GroupTable) {
        self.runs.iter().zip(groups.runs).for_each(|(to, run)| to.store(run, Relaxed));
        copy_entries(&groups.entries, &self.entries);
        self.sources.iter().zip(&groups.sources).for_each(|(to, sources)| to.store(*sources, Relaxed));
        for (to, spread) in self.spreads.iter().zip(&groups.spreads) {
            to.buckets.iter().zip(*spread.buckets).for_each(|(to, bucket)| to.store(bucket, Relaxed));
            copy_entries(&spread.members, &to.members);
        }
    }
}

impl DriverTable {
    pub(super) fn new(table: Arc<Mapped<Table>>) -> Self {
        Self { table, missed_roots: Vec::new(), missed_groups: false }
    }

    /// Takes every commit of one compiler, in order. The first must change the groups.
    pub fn apply(&mut self, commit: &Commit) {
        let (table, trie) = (&**self.table, &commit.fib.trie);
        let generation = table.generation.load(Relaxed) + 1;
        let bank = &table.banks[generation as usize & 1];
        copy_chunks(&commit.chunks.middles, &*trie.pools.middles, &table.middles);
        copy_chunks(&commit.chunks.tails, &*trie.pools.tails, &table.tails);
        for high in self.missed_roots.iter().chain(&commit.roots).map(|high| usize::from(*high)) {
            bank.root[high].store(trie.root[high], Relaxed);
        }
        if commit.groups || self.missed_groups {
            bank.set_groups(&commit.fib.groups);
            table.seed.store(commit.fib.groups.seed, Relaxed);
        }
        table.generation.store(generation, Release);
        (self.missed_roots, self.missed_groups) = (commit.roots.clone(), commit.groups);
    }

    /// Whether the driver has sent a packet to this stale host since the last call.
    pub fn take_used(&self, leaf: Leaf) -> bool {
        self.table.used.get(usize::from(leaf)).is_some_and(|used| used.swap(0, Relaxed) != 0)
    }
}
