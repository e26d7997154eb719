//! One version of the FIB, as the packet path reads it.

use super::adjacency::Interface;
use super::entry::{Entry, RuleStep, Sources};
use super::ipv4::Trie;
use super::leaf::{Leaf, MAX_GROUPS, Rank};
use super::spread::{Pair, Spread};
use super::versions::Revised;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

pub struct Fib {
    /// For IPv4.
    pub trie: Trie,
    pub ipv6: super::ipv6::Trie,
    pub groups: Arc<GroupTable>,
    /// The tables that rules name, from place 1 on.
    pub others: Vec<Arc<Tries>>,
    /// For IPv4 and for IPv6. Without any, every packet is looked up in the router's own table.
    pub rules: [Arc<[RuleStep]>; 2],
}

pub struct Tries {
    pub ipv4: Trie,
    pub ipv6: super::ipv6::Trie,
}

impl Fib {
    /// Those of the table in a place.
    #[inline(always)]
    pub fn tries(&self, place: usize) -> Option<(&Trie, &super::ipv6::Trie)> {
        match place.checked_sub(1) {
            None => Some((&self.trie, &self.ipv6)),
            Some(other) => self.others.get(other).map(|it| (&it.ipv4, &it.ipv6)),
        }
    }

    #[inline(always)]
    pub fn has_rules(&self, is_ipv6: bool) -> bool {
        !self.rules[usize::from(is_ipv6)].is_empty()
    }
}

/// What each leaf of the trie stands for.
#[derive(Clone)]
pub struct GroupTable {
    /// An entry for every group in the first topology, then for every group in the second, and so on.
    pub entries: Vec<Entry>,
    /// By a packet's type-of-service byte, where its topology starts in `entries`.
    pub runs: [u32; 256],
    /// The multipath groups, by [`Entry::spread_index`].
    pub spreads: Arc<[Spread]>,
    /// The same again, for speed.
    pub pairs: Arc<[Pair]>,
    /// By group.
    pub sources: Vec<Sources>,
    pub ranks: Vec<Rank>,
    /// By their numbers.
    pub interfaces: Arc<[Interface]>,
    /// By group. A worker sets it on sending to a stale neighbor, so that the neighbor is probed.
    pub used: Arc<[AtomicBool; MAX_GROUPS]>,
    /// Makes this router's choice among equal paths differ from the next one's.
    pub seed: u64,
}

/// Where a table of groups differs from the one before.
#[derive(Clone, Debug, PartialEq)]
pub enum Revision {
    Whole,
    /// In the entries and the sources of these groups, and perhaps in the sets of equal paths.
    Part {
        leaves: Vec<Leaf>,
        spreads: bool,
    },
}

/// Its versions have the same interfaces and topologies.
impl Revised for GroupTable {
    type Part = Leaf;

    fn parts(&self) -> usize {
        self.sources.len()
    }

    fn catch_up(&mut self, newest: &Self, missed: &[Leaf]) {
        for leaf in missed.iter().map(|leaf| usize::from(*leaf)) {
            (self.sources[leaf], self.ranks[leaf]) = (newest.sources[leaf], newest.ranks[leaf]);
            for place in (leaf..newest.entries.len()).step_by(newest.sources.len()) {
                self.entries[place] = newest.entries[place];
            }
        }
        (self.spreads, self.pairs) = (newest.spreads.clone(), newest.pairs.clone());
    }
}
