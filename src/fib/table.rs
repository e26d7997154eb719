//! One version of the FIB, as the packet path reads it.

use super::adjacency::Interface;
use super::entry::{Entry, Sources};
use super::ipv4::Trie;
use super::leaf::MAX_GROUPS;
use super::spread::{Pair, Spread};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

pub struct Fib {
    /// For IPv4.
    pub trie: Trie,
    pub ipv6: super::ipv6::Trie,
    pub groups: Arc<GroupTable>,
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
    /// By their numbers.
    pub interfaces: Arc<[Interface]>,
    /// By group. A worker sets it on sending to a stale neighbor, so that the neighbor is probed.
    pub used: Arc<[AtomicBool; MAX_GROUPS]>,
    /// Makes this router's choice among equal paths differ from the next one's.
    pub seed: u64,
}
