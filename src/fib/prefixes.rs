//! The prefixes of one routing table, in both families.

use super::adjacency::Adjacencies;
use super::groups::Groups;
use super::hosts::Hosts;
use super::leaf::{Leaf, OVERFLOW};
use super::table::Tries;
use super::{ipv4, ipv6};
use crate::net::IfIndex;
use ipnet::IpNet;
use std::net::IpAddr;
use std::ops::Range;

/// Where a version of a table's tries differs from the last.
#[derive(Default)]
pub struct Changes {
    /// The entries of the IPv4 trie's root that have changed.
    pub roots: Vec<u16>,
    /// The chunks that were written.
    pub chunks: ipv4::Chunks,
    /// The words of the IPv6 trie that were written.
    pub ipv6_words: Vec<Range<usize>>,
    /// The parts of its index that were. `None` if that is a new one.
    pub ipv6_index: Option<Vec<ipv6::IndexPart>>,
    pub has_overflowed: bool,
}

pub struct Prefixes {
    pub ipv4: ipv4::PrefixTable,
    pub ipv6: ipv6::PrefixTable,
}

impl Prefixes {
    /// Without routes, and with the first version of the tries.
    pub fn new(seed: u64) -> (Self, Tries) {
        let ((ipv4, ipv4_trie), (ipv6, ipv6_trie)) = (ipv4::PrefixTable::new(), ipv6::PrefixTable::new(seed));
        (Self { ipv4, ipv6 }, Tries { ipv4: ipv4_trie, ipv6: ipv6_trie })
    }

    /// Returns the leaf that the prefix had.
    pub fn set(&mut self, prefix: IpNet, new: Option<Leaf>, adjacencies: &Adjacencies) -> Option<Leaf> {
        let old = match prefix {
            IpNet::V4(prefix) => return self.ipv4.set(prefix, new),
            IpNet::V6(prefix) => self.ipv6.set(prefix, new),
        };
        // The IPv6 trie does not rebuild what lies below a prefix.
        if old != new {
            adjacencies.neighbors_within(prefix).for_each(|(host, _)| self.host_changed(host));
        }
        old
    }

    pub fn host_changed(&mut self, address: IpAddr) {
        match address {
            IpAddr::V4(address) => self.ipv4.host_changed(address),
            IpAddr::V6(address) => self.ipv6.host_changed(address),
        }
    }

    /// The routes whose prefixes are no longer than this.
    pub fn up_to(&self, length: u8) -> Vec<(IpNet, Leaf)> {
        let ipv4 = self.ipv4.up_to(length).map(|(prefix, leaf)| (prefix.into(), leaf));
        ipv4.chain(self.ipv6.up_to(length).map(|(prefix, leaf)| (prefix.into(), leaf))).collect()
    }

    pub fn is_settled(&self) -> bool {
        self.ipv4.is_settled() && self.ipv6.is_settled()
    }

    /// Takes back the oldest version, which no reader holds any more.
    pub fn recycle(&mut self, oldest: Option<ipv4::Trie>) {
        self.ipv4.recycle(oldest);
        self.ipv6.recycle();
    }

    /// Makes a version in which up to `most` more blocks of each trie are up to date.
    pub fn next_version(&mut self, most: usize, adjacencies: &Adjacencies, groups: &Groups) -> (Tries, Changes) {
        let hosts = ConnectedHosts { adjacencies, groups };
        let (ipv4, ipv6) = (self.ipv4.next_version(most, &hosts), self.ipv6.next_version(most, &hosts));
        let changes = Changes {
            has_overflowed: !ipv4.overflowed.is_empty() || ipv6.has_overflowed,
            roots: ipv4.roots,
            chunks: ipv4.written,
            ipv6_words: ipv6.written,
            ipv6_index: ipv6.indexed,
        };
        (Tries { ipv4: ipv4.trie, ipv6: ipv6.trie }, changes)
    }
}

struct ConnectedHosts<'a> {
    adjacencies: &'a Adjacencies,
    groups: &'a Groups,
}

impl Hosts for ConnectedHosts<'_> {
    fn within(&self, prefix: IpNet) -> impl Iterator<Item = (IpAddr, IfIndex)> {
        self.adjacencies.neighbors_within(prefix)
    }

    fn leaf(&self, address: IpAddr, interface: IfIndex, covering: Leaf) -> Option<Leaf> {
        let is_connected = self.groups.connected_interface(covering) == Some(interface);
        // A host's own group would hide from a rule how short its route is.
        let own = || self.groups.of_host(interface, address).filter(|_| self.groups.has_usual_rank(covering));
        is_connected.then(|| own().unwrap_or(OVERFLOW))
    }
}
