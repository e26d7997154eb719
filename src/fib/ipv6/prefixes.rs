//! The IPv6 routes, and which nodes of the trie do not show them yet.

use super::index::IndexPart;
use super::placement::Placement;
use super::pool::Pool;
use super::routes::{Routes, holder};
use super::trie::Trie;
use super::update::Update;
use crate::fib::entry::LINES;
use crate::fib::hosts::Hosts;
use crate::fib::leaf::Leaf;
use ipnet::Ipv6Net;
use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv6Addr;
use std::ops::Range;

pub struct PrefixTable {
    routes: Routes,
    root: u64,
    pool: Pool,
    placement: Placement,
    dirty: BTreeSet<Ipv6Net>,
    /// The places that are left to the kernel, because there was no room.
    spilled: BTreeSet<Ipv6Net>,
}

/// A new version of the trie, and where it differs from the last.
pub struct Version {
    pub trie: Trie,
    pub written: Vec<Range<usize>>,
    /// `None` if the index is a new one.
    pub indexed: Option<Vec<IndexPart>>,
    pub has_overflowed: bool,
}

impl PrefixTable {
    /// A table without routes, and the first version of its trie.
    pub fn new(seed: u64) -> (Self, Trie) {
        let table = Self::with_lines(LINES, seed);
        let trie = table.trie();
        (table, trie)
    }

    fn with_lines(lines: usize, seed: u64) -> Self {
        let (routes, dirty, spilled) = Default::default();
        Self { routes, root: 0, pool: Pool::new(lines), placement: Placement::new(seed), dirty, spilled }
    }

    fn trie(&self) -> Trie {
        Trie { root: self.root, words: self.pool.words.clone(), index: self.placement.index() }
    }

    pub fn count(&self) -> usize {
        self.routes.count()
    }

    /// The routes whose prefixes are no longer than this.
    pub fn up_to(&self, length: u8) -> impl Iterator<Item = (Ipv6Net, Leaf)> {
        self.routes.all().filter(move |(prefix, _)| prefix.prefix_len() <= length)
    }

    /// With every version of its index.
    pub fn trie_bytes(&self) -> usize {
        self.pool.bytes() + self.placement.bytes()
    }

    /// Adds, changes or removes a prefix. Returns the leaf that it had.
    pub fn set(&mut self, prefix: Ipv6Net, new: Option<Leaf>) -> Option<Leaf> {
        let old = self.routes.set(prefix, new);
        self.dirty.extend((old != new).then(|| holder(prefix)));
        old
    }

    /// A neighbor with this address has come or gone, or a route that covers it has changed.
    pub fn host_changed(&mut self, address: Ipv6Addr) {
        self.dirty.insert(holder(address.into()));
    }

    /// Whether the newest version of the trie shows every change.
    pub fn is_settled(&self) -> bool {
        self.dirty.is_empty()
    }

    /// Takes back the oldest version of the trie, which no reader holds any more.
    pub fn recycle(&mut self) {
        self.pool.recycle();
    }

    /// Makes a version of the trie in which up to `most` more nodes, and those above them, are up to date.
    pub fn next_version(&mut self, most: usize, hosts: &impl Hosts) -> Version {
        let mut due = BTreeSet::from_iter(std::iter::from_fn(|| self.dirty.pop_first()).take(most));
        // Each change may have made room. A place comes back whole, as a part of its routes could be the wrong ones.
        for _ in 0..if self.pool.is_nearly_full() { 0 } else { due.len() } {
            let Some(place) = self.spilled.pop_first() else { break };
            due.extend(self.routes.places_within(place, hosts).chain([holder(place)]));
        }
        let Self { pool, routes, spilled, .. } = self;
        let mut update = Update { pool, routes, hosts, spilled, has_spilled: false, indexed: BTreeMap::new() };
        self.root = update.root(self.root, &Vec::from_iter(due));
        let Update { has_spilled, indexed, .. } = update;
        let indexed = self.placement.revise(&self.pool, &indexed);
        Version { trie: self.trie(), written: self.pool.publish(), indexed, has_overflowed: has_spilled }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fib::leaf::{NO_ROUTE, OVERFLOW};
    use crate::net::IfIndex;
    use ipnet::IpNet;
    use std::net::IpAddr;

    impl Hosts for () {
        fn within(&self, _: IpNet) -> impl Iterator<Item = (IpAddr, IfIndex)> {
            std::iter::empty()
        }

        fn leaf(&self, _: IpAddr, _: IfIndex, _: Leaf) -> Option<Leaf> {
            None
        }
    }

    /// No reader holds an old version.
    fn set(table: &mut PrefixTable, prefix: Ipv6Net, leaf: Option<Leaf>) {
        table.set(prefix, leaf);
        table.next_version(1, &());
        table.recycle();
    }

    fn leaf(table: &PrefixTable, prefix: Ipv6Net) -> Leaf {
        let (trie, address) = (table.trie(), prefix.addr().octets());
        assert_eq!(trie.leaves::<1>(&[address]), [trie.leaf(&address)]);
        trie.leaf(&address)
    }

    fn scattered(count: usize, length: u8) -> Vec<Ipv6Net> {
        let mut random = fastrand::Rng::with_seed(1);
        let prefix = |_| Ipv6Net::new_assert((0x2001_0db8 << 96 | random.u128(..1 << 96)).into(), length).trunc();
        (0..count).map(prefix).collect()
    }

    #[test]
    fn past_the_limit_only_the_routes_that_do_not_fit_are_the_kernels_until_there_is_room() {
        let (mut table, hosts) = (PrefixTable::with_lines(4096, 1), scattered(3500, 128));
        let lan = "2001:db9::/64".parse().unwrap();
        set(&mut table, lan, Some(5));
        hosts.iter().for_each(|host| set(&mut table, *host, Some(6)));
        let leaves = Vec::from_iter(hosts.iter().map(|host| leaf(&table, *host)));
        let [fast, slow] = [6, OVERFLOW].map(|wanted| leaves.iter().filter(|leaf| **leaf == wanted).count());
        assert!(fast > 1500 && slow > 500 && fast + slow == hosts.len(), "{fast} and {slow}");
        set(&mut table, lan, Some(7));
        assert_eq!(leaf(&table, lan), 7);
        hosts[..3000].iter().for_each(|host| set(&mut table, *host, None));
        assert_eq!(hosts[3000..].iter().filter(|host| leaf(&table, **host) == 6).count(), 500);
        assert!(hosts[..3000].iter().all(|host| leaf(&table, *host) == NO_ROUTE));
    }

    #[test]
    fn a_pool_that_is_far_too_small_never_gives_a_wrong_leaf_and_loses_no_line() {
        for (lines, seed) in [8, 20, 60, 200].into_iter().zip(0..) {
            let (mut table, mut random) = (PrefixTable::with_lines(lines, seed), fastrand::Rng::with_seed(seed));
            let prefix =
                |_| Ipv6Net::new_assert((random.u128(..) >> random.u32(..128)).into(), random.u8(..=128)).trunc();
            let (known, mut routes) = (Vec::from_iter((0..150).map(prefix)), BTreeMap::new());
            for _ in 0..600 {
                let (prefix, new) = (known[random.usize(..known.len())], random.bool().then(|| random.u16(4..400)));
                set(&mut table, prefix, new);
                routes.insert(prefix, new);
                for probe in &known {
                    let holding = routes.iter().filter(|(prefix, _)| prefix.contains(&probe.addr()));
                    let expected = holding.filter_map(|(_, leaf)| *leaf).next_back().unwrap_or(NO_ROUTE);
                    assert!([expected, OVERFLOW].contains(&leaf(&table, *probe)), "{lines} lines, {probe}");
                }
            }
            known.iter().for_each(|prefix| set(&mut table, *prefix, None));
            for round in 0..200 {
                set(&mut table, Ipv6Net::default(), (round % 2 == 0).then_some(4));
            }
            assert_eq!((table.root, table.pool.used()), (0, 0), "{lines} lines");
        }
    }
}
