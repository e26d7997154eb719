//! Turning routes, neighbors and failures into versions of the FIB, and freeing the old ones.

use super::adjacency::{Adjacencies, Interface, Neighbor};
use super::groups::Groups;
use super::hosts::Hosts;
use super::ipv4::{Chunks, PrefixTable};
use super::ipv6;
use super::leaf::{Leaf, OVERFLOW};
use super::table::{Fib, Revision};
use crate::net::{Failures, Family, IfIndex, Route, TopologyId};
use arc_swap::ArcSwap;
use ipnet::IpNet;
use std::collections::{BTreeSet, VecDeque};
use std::net::IpAddr;
use std::ops::Range;
use std::sync::Arc;

/// The most blocks of the trie that one commit rebuilds. It bounds how long a repair waits for the compiler.
const BLOCKS_PER_COMMIT: usize = 256;

/// A new version, and where it differs from the last.
pub struct Commit {
    pub fib: Arc<Fib>,
    /// The entries of the trie's root that have changed.
    pub roots: Vec<u16>,
    /// The chunks that were written.
    pub chunks: Chunks,
    /// The words of the IPv6 trie that were written.
    pub ipv6_words: Vec<Range<usize>>,
    /// The parts of its index that were. `None` if that is a new one.
    pub ipv6_index: Option<Vec<ipv6::IndexPart>>,
    /// `None` if the table of groups is the same one.
    pub groups: Option<Revision>,
}

pub struct Compiler {
    published: Arc<ArcSwap<Fib>>,
    /// The earlier versions that readers may still hold, the oldest first.
    retired: VecDeque<Arc<Fib>>,
    prefixes: PrefixTable,
    ipv6: ipv6::PrefixTable,
    groups: Groups,
    adjacencies: Adjacencies,
    seed: u64,
    /// The number of versions published.
    swaps: u64,
    /// Whether anything has been left to the kernel because the FIB was full.
    has_overflowed: bool,
}

impl Compiler {
    pub fn new(seed: u64) -> Self {
        let (mut groups, adjacencies) = (Groups::default(), Adjacencies::default());
        let (prefixes, trie) = PrefixTable::new();
        let (ipv6, empty) = ipv6::PrefixTable::new(seed);
        let fib = Fib { trie, ipv6: empty, groups: groups.table(&adjacencies, seed).0 };
        // The first commit has the whole table, for whoever keeps a copy.
        groups.invalidate();
        Self {
            published: Arc::new(ArcSwap::from_pointee(fib)),
            retired: VecDeque::new(),
            prefixes,
            ipv6,
            groups,
            adjacencies,
            seed,
            swaps: 0,
            has_overflowed: false,
        }
    }

    /// Where readers find the newest version.
    pub fn published(&self) -> Arc<ArcSwap<Fib>> {
        self.published.clone()
    }

    pub fn prefixes(&self, family: Family) -> usize {
        if family == Family::Ipv4 { self.prefixes.count() } else { self.ipv6.count() }
    }

    /// How many versions have been published.
    pub fn swaps(&self) -> u64 {
        self.swaps
    }

    /// Whether a route has found no room, and gone to the kernel, since the last call.
    pub fn take_overflow(&mut self) -> bool {
        std::mem::take(&mut self.has_overflowed)
    }

    /// The memory of one trie.
    pub fn bytes(&self, family: Family) -> usize {
        if family == Family::Ipv4 { self.prefixes.trie_bytes() } else { self.ipv6.trie_bytes() }
    }

    pub fn set_route(&mut self, prefix: impl Into<IpNet>, route: Option<&Route>) {
        let prefix = prefix.into();
        if matches!(prefix, IpNet::V4(prefix) if PrefixTable::is_reserved(prefix)) {
            return;
        }
        let new = route.map(|route| self.groups.acquire_for_route(route));
        self.has_overflowed |= new == Some(OVERFLOW);
        let old = match prefix {
            IpNet::V4(prefix) => self.prefixes.set(prefix, new),
            IpNet::V6(prefix) => self.ipv6.set(prefix, new),
        };
        // The IPv6 trie does not rebuild what lies below a prefix.
        if old != new && prefix.addr().is_ipv6() {
            for (host, _) in Vec::from_iter(self.adjacencies.neighbors_within(prefix)) {
                self.host_changed(host);
            }
        }
        old.into_iter().for_each(|old| self.groups.release(old));
    }

    fn host_changed(&mut self, address: IpAddr) {
        match address {
            IpAddr::V4(address) => self.prefixes.host_changed(address),
            IpAddr::V6(address) => self.ipv6.host_changed(address),
        }
    }

    pub fn set_neighbor(&mut self, interface: IfIndex, address: impl Into<IpAddr>, neighbor: Option<Neighbor>) {
        let address = address.into();
        let old = self.adjacencies.set_neighbor(interface, address, neighbor);
        // A link-local IPv6 neighbor can be a gateway, but nothing is routed to it.
        let is_host = address.is_ipv4() || !crate::net::is_link_local(address);
        if is_host && old.is_some() != neighbor.is_some() {
            if neighbor.is_some() {
                self.groups.acquire_for_host(interface, address);
            } else if let Some(leaf) = self.groups.of_host(interface, address) {
                self.groups.release(leaf);
            }
            self.host_changed(address);
        }
        if old != neighbor {
            self.groups.invalidate_neighbor(interface, address);
        }
    }

    pub fn neighbor(&self, interface: IfIndex, address: IpAddr) -> Option<Neighbor> {
        self.adjacencies.neighbor(interface, address)
    }

    pub fn set_interfaces(&mut self, interfaces: impl IntoIterator<Item = (IfIndex, Interface)>) {
        self.adjacencies.set_interfaces(interfaces);
        self.groups.invalidate();
    }

    /// A source whose route leaves by one of these interfaces passes a strict check on the number beside it too.
    pub fn set_sharers(&mut self, sharers: BTreeSet<(IfIndex, u16)>) {
        self.adjacencies.set_sharers(sharers);
        self.groups.invalidate();
    }

    /// The interfaces that are one of several paths of a route.
    pub fn on_equal_paths(&self) -> BTreeSet<IfIndex> {
        self.groups.equal_paths().map(|hop| hop.interface).collect()
    }

    /// Leaves to the kernel the packets that go out on these ports. If the kernel has tables to look in
    /// after the main one, it also gets the packets that have no route.
    pub fn set_kernel_exits(&mut self, ports: BTreeSet<IfIndex>, has_later_tables: bool) {
        if self.adjacencies.set_kernel_exits(ports, has_later_tables) {
            self.groups.invalidate();
        }
    }

    pub fn set_topologies(&mut self, of_dscp: impl Fn(u8) -> TopologyId) {
        self.groups.set_topologies(of_dscp);
    }

    /// Steers around an interface, or one gateway on it, or stops doing so.
    pub fn set_failed(&mut self, interface: IfIndex, via: Option<IpAddr>, failed: bool) {
        if self.adjacencies.set_failed(interface, via, failed) {
            self.groups.invalidate_routes();
        }
    }

    pub fn is_working_port(&self, interface: IfIndex) -> bool {
        self.adjacencies.is_working_port(interface)
    }

    pub fn failures(&self) -> &Failures {
        self.adjacencies.failures()
    }

    /// The neighbors on ports that the kernel should probe: every gateway that is unknown or stale, and
    /// the stale hosts that were sent a packet, by a worker or as `used_elsewhere` says.
    pub fn unconfirmed(&self, used_elsewhere: impl Fn(Leaf) -> bool) -> BTreeSet<(IfIndex, IpAddr)> {
        let gateways = self.groups.hops().filter_map(|hop| Some((hop.interface, hop.via?)));
        let gateways = gateways.filter(|(interface, via)| self.neighbor(*interface, *via).is_none_or(|it| it.stale));
        let is_stale = |(interface, host): &_| self.neighbor(*interface, *host).is_some_and(|it| it.stale);
        let hosts = self.groups.take_used(used_elsewhere).filter(is_stale);
        gateways.chain(hosts).filter(|(interface, _)| self.adjacencies.is_working_port(*interface)).collect()
    }

    /// Whether the published version holds everything that the compiler was told.
    pub fn is_settled(&self) -> bool {
        self.prefixes.is_settled() && self.ipv6.is_settled() && !self.groups.has_changed()
    }

    /// Publishes every change of a group, and a bounded part of the changed prefixes.
    pub fn commit(&mut self) -> Option<Commit> {
        self.publish(BLOCKS_PER_COMMIT)
    }

    /// Publishes the groups alone, which is all that steering around a failure takes.
    pub fn commit_groups(&mut self) -> Option<Commit> {
        self.publish(0)
    }

    fn publish(&mut self, most_blocks: usize) -> Option<Commit> {
        if self.is_settled() {
            return None;
        }
        while let Some(unread) = self.retired.pop_front_if(|fib| Arc::strong_count(fib) == 1) {
            self.prefixes.recycle(Arc::into_inner(unread).map(|fib| fib.trie));
            self.ipv6.recycle();
        }
        let hosts = ConnectedHosts { adjacencies: &self.adjacencies, groups: &self.groups };
        let version = self.prefixes.next_version(most_blocks, &hosts);
        let ipv6 = self.ipv6.next_version(most_blocks, &hosts);
        self.has_overflowed |= !version.overflowed.is_empty() || ipv6.has_overflowed;
        let (groups, changed) =
            self.groups.has_changed().then(|| self.groups.table(&self.adjacencies, self.seed)).unzip();
        let groups = groups.unwrap_or_else(|| self.published.load().groups.clone());
        if self.prefixes.is_settled() && self.ipv6.is_settled() {
            self.groups.free_unused();
        }
        let fib = Arc::new(Fib { trie: version.trie, ipv6: ipv6.trie, groups });
        self.retired.push_back(self.published.swap(fib.clone()));
        self.swaps += 1;
        Some(Commit {
            fib,
            roots: version.roots,
            chunks: version.written,
            ipv6_words: ipv6.written,
            ipv6_index: ipv6.indexed,
            groups: changed,
        })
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
        is_connected.then(|| self.groups.of_host(interface, address).unwrap_or(OVERFLOW))
    }
}
