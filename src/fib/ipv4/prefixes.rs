//! The leaf of each IPv4 prefix, and which parts of the trie do not show it yet.

use super::trie::Trie;
use super::writer::{TrieWriter, Version};
use crate::fib::hosts::Hosts;
use crate::fib::leaf::{LOCAL, Leaf, MARTIAN, NO_ROUTE};
use crate::net::ipv4;
use ipnet::Ipv4Net;
use prefix_trie::PrefixMap;
use std::collections::BTreeSet;
use std::net::Ipv4Addr;

/// The destinations that are never forwarded, whatever routes there are.
const RESERVED: [(Ipv4Net, Leaf); 4] = [
    (Ipv4Net::new_assert(Ipv4Addr::UNSPECIFIED, 32), MARTIAN),
    (Ipv4Net::new_assert(Ipv4Addr::new(127, 0, 0, 0), 8), MARTIAN),
    (Ipv4Net::new_assert(Ipv4Addr::new(224, 0, 0, 0), 4), LOCAL),
    (Ipv4Net::new_assert(Ipv4Addr::BROADCAST, 32), LOCAL),
];

/// Overflowed /24s are tried again only with the free tails beyond these, which are left for new routes.
const TAIL_MARGIN: usize = 256;

pub struct PrefixTable {
    leaves: PrefixMap<Ipv4Net, Leaf>,
    writer: TrieWriter,
    /// The regions, of length 16 to 24, in which the trie is out of date.
    dirty: BTreeSet<Ipv4Net>,
    /// The /24s that are left to the kernel, because no tail was free.
    overflowed: BTreeSet<Ipv4Net>,
}

/// The number of the /16 that `prefix` starts in.
fn block_of(prefix: &Ipv4Net) -> u16 {
    (u32::from(prefix.network()) >> 16) as u16
}

impl PrefixTable {
    /// A table without routes, and the first version of its trie.
    pub fn new() -> (Self, Trie) {
        let (writer, trie) = TrieWriter::new();
        let leaves = RESERVED.into_iter().collect();
        let mut table = Self { leaves, writer, dirty: BTreeSet::new(), overflowed: BTreeSet::new() };
        RESERVED.iter().for_each(|(prefix, _)| table.mark_dirty(*prefix));
        (table, trie)
    }

    /// Whether routes for `prefix` are to be ignored.
    pub fn is_reserved(prefix: Ipv4Net) -> bool {
        RESERVED.iter().any(|(reserved, _)| reserved.contains(&prefix))
    }

    pub fn count(&self) -> usize {
        self.leaves.len() - RESERVED.len()
    }

    /// The routes whose prefixes are no longer than this.
    pub fn up_to(&self, length: u8) -> impl Iterator<Item = (Ipv4Net, Leaf)> {
        let routes = self.leaves.iter().map(|(prefix, leaf)| (prefix, *leaf));
        routes.filter(move |(prefix, _)| prefix.prefix_len() <= length && !Self::is_reserved(*prefix))
    }

    pub fn trie_bytes(&self) -> usize {
        self.writer.bytes()
    }

    /// Adds, changes or removes a prefix that is not reserved. Returns the leaf that it had.
    pub fn set(&mut self, prefix: Ipv4Net, new: Option<Leaf>) -> Option<Leaf> {
        let old = match new {
            Some(leaf) => self.leaves.insert(prefix, leaf),
            None => self.leaves.remove(&prefix),
        };
        if old != new {
            self.mark_dirty(prefix);
        }
        old
    }

    /// A neighbor with this address has come or gone.
    pub fn host_changed(&mut self, address: Ipv4Addr) {
        self.mark_dirty(address.into());
    }

    /// Whether the newest version of the trie shows every change.
    pub fn is_settled(&self) -> bool {
        self.dirty.is_empty()
    }

    /// Takes back the oldest version of the trie, which no reader holds any more.
    pub fn recycle(&mut self, oldest: Option<Trie>) {
        self.writer.recycle(oldest);
    }

    /// Makes a version of the trie in which up to `most` more /16s are up to date.
    pub fn next_version(&mut self, most: usize, hosts: &impl Hosts) -> Version {
        for _ in 0..self.writer.free_tails().saturating_sub(TAIL_MARGIN).min(self.overflowed.len()) {
            self.dirty.extend(self.overflowed.pop_first());
        }
        for _ in 0..most {
            let Some(next) = self.dirty.first().map(block_of).filter(|_| self.writer.has_room()) else { break };
            self.rebuild(next, hosts);
        }
        let version = self.writer.publish();
        self.overflowed.extend(&version.overflowed);
        version
    }

    fn mark_dirty(&mut self, prefix: Ipv4Net) {
        match prefix.subnets(16) {
            Ok(regions) => self.dirty.extend(regions),
            Err(_) => drop(self.dirty.insert(Ipv4Net::new_assert(prefix.addr(), prefix.prefix_len().min(24)).trunc())),
        }
    }

    /// Rebuilds the dirty regions of one /16, each from its covering route, the routes inside it and its hosts.
    fn rebuild(&mut self, number: u16, hosts: &impl Hosts) {
        let Self { leaves, dirty, writer, .. } = self;
        writer.rewrite(number, |block| {
            let mut last: Option<Ipv4Net> = None;
            while let Some(region) = dirty.first().copied().filter(|region| block_of(region) == number) {
                dirty.pop_first();
                if last.is_some_and(|last| last.contains(&region)) {
                    continue;
                }
                last = Some(region);
                block.fill(region, leaves.get_lpm(&region).map_or(NO_ROUTE, |(_, leaf)| *leaf));
                leaves.children(&region).for_each(|(prefix, leaf)| block.fill(prefix, *leaf));
                for (address, interface) in hosts.within(region.into()) {
                    if let Some(address) = ipv4(address)
                        && let Some(leaf) = hosts.leaf(address.into(), interface, block.leaf(address))
                    {
                        block.fill(address.into(), leaf);
                    }
                }
            }
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::net::IfIndex;
    use ipnet::IpNet;
    use std::net::IpAddr;

    const CONNECTED: Leaf = 10;
    const HOST: Leaf = 11;

    impl Hosts for Vec<Ipv4Addr> {
        fn within(&self, prefix: IpNet) -> impl Iterator<Item = (IpAddr, IfIndex)> {
            self.iter().map(|host| (IpAddr::V4(*host), IfIndex(1))).filter(move |(host, _)| prefix.contains(host))
        }

        fn leaf(&self, _: IpAddr, _: IfIndex, covering: Leaf) -> Option<Leaf> {
            (covering == CONNECTED).then_some(HOST)
        }
    }

    fn table_of(routes: &[(&str, Leaf)]) -> PrefixTable {
        let (mut table, _) = PrefixTable::new();
        routes.iter().for_each(|(prefix, leaf)| _ = table.set(prefix.parse().unwrap(), Some(*leaf)));
        table
    }

    fn look_up<const N: usize>(table: &mut PrefixTable, hosts: &[&str], addresses: [&str; N]) -> [Leaf; N] {
        let hosts = Vec::from_iter(hosts.iter().map(|host| host.parse::<Ipv4Addr>().unwrap()));
        let trie = table.next_version(usize::MAX, &hosts).trie;
        addresses.map(|address| trie.leaf(address.parse::<Ipv4Addr>().unwrap().into()))
    }

    #[test]
    fn the_longest_prefix_wins_and_its_removal_uncovers_the_next() {
        let mut table = table_of(&[("10.1.2.128/25", 6), ("10.0.0.0/8", 4), ("10.1.2.0/24", 5)]);
        let addresses = ["11.0.0.0", "10.1.3.0", "10.1.2.127", "10.1.2.128"];
        assert_eq!(look_up(&mut table, &[], addresses), [NO_ROUTE, 4, 5, 6]);
        assert_eq!(table.set("10.1.2.0/24".parse().unwrap(), None), Some(5));
        assert_eq!(look_up(&mut table, &[], addresses), [NO_ROUTE, 4, 4, 6]);
    }

    #[test]
    fn a_covering_route_does_not_reach_reserved_addresses() {
        let mut table = table_of(&[("0.0.0.0/15", 4), ("126.0.0.0/7", 4)]);
        let addresses = ["0.0.0.0", "0.0.0.1", "126.0.0.1", "127.0.0.1", "224.0.0.5", "255.255.255.255"];
        assert_eq!(look_up(&mut table, &[], addresses), [MARTIAN, 4, 4, MARTIAN, LOCAL, LOCAL]);
        assert_eq!(table.count(), 2);
    }

    #[test]
    fn a_host_gets_its_own_leaf_unless_a_longer_route_leads_elsewhere() {
        let mut table = table_of(&[("10.0.0.0/24", CONNECTED), ("10.0.0.128/25", 4)]);
        let leaves = look_up(&mut table, &["10.0.0.1", "10.0.0.129"], ["10.0.0.1", "10.0.0.2", "10.0.0.129"]);
        assert_eq!(leaves, [HOST, CONNECTED, 4]);
    }

    #[test]
    fn a_version_rebuilds_no_more_blocks_than_it_is_allowed() {
        let mut table = table_of(&[]);
        table.next_version(usize::MAX, &Vec::new());
        table.set("10.0.0.0/14".parse().unwrap(), Some(4));
        assert_eq!(table.next_version(3, &Vec::new()).roots, [0x0a00, 0x0a01, 0x0a02]);
        assert!(!table.is_settled());
        assert_eq!(table.next_version(3, &Vec::new()).roots, [0x0a03]);
        assert!(table.is_settled());
    }
}
