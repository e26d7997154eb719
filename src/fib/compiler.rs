//! Turning routes, neighbors and failures into versions of the FIB, and freeing the old ones.

use super::adjacency::{Adjacencies, Interface, Neighbor};
use super::entry::{RuleStep, TABLES};
use super::groups::Groups;
use super::ipv4::PrefixTable;
use super::leaf::{Leaf, OVERFLOW};
use super::prefixes::{Changes, Prefixes};
use super::table::{Fib, Revision, Tries};
use crate::net::{Failures, Family, IfIndex, Route, TopologyId};
use arc_swap::ArcSwap;
use ipnet::IpNet;
use std::collections::{BTreeSet, VecDeque};
use std::net::IpAddr;
use std::sync::Arc;

/// The most blocks of the trie that one commit rebuilds. It bounds how long a repair waits for the compiler.
const BLOCKS_PER_COMMIT: usize = 256;

/// A new version, and where it differs from the last.
pub struct Commit {
    pub fib: Arc<Fib>,
    /// Each with its place. The router's own table is always among them.
    pub tables: Vec<(usize, Changes)>,
    /// `None` if the table of groups is the same one.
    pub groups: Option<Revision>,
}

/// The versions of a table that rules name. One that does not change stays in the next FIB.
struct Other {
    newest: Arc<Tries>,
    retired: VecDeque<Arc<Tries>>,
}

pub struct Compiler {
    published: Arc<ArcSwap<Fib>>,
    /// The earlier versions that readers may still hold, the oldest first.
    retired: VecDeque<Arc<Fib>>,
    /// By their places.
    tables: Vec<Prefixes>,
    others: Vec<Other>,
    rules: [Arc<[RuleStep]>; 2],
    has_new_rules: bool,
    /// The longest prefix that any rule has suppressed.
    suppressed: Option<u8>,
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
        let ((own, Tries { ipv4: trie, ipv6 }), (others, rules)) = (Prefixes::new(seed), Default::default());
        let fib = Fib { trie, ipv6, groups: groups.table(&adjacencies, seed).0, others, rules };
        // The first commit has the whole table, for whoever keeps a copy.
        groups.invalidate();
        Self {
            published: Arc::new(ArcSwap::from_pointee(fib)),
            retired: VecDeque::new(),
            tables: vec![own],
            others: Vec::new(),
            rules: Default::default(),
            has_new_rules: false,
            suppressed: None,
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
        if family == Family::Ipv4 { self.tables[0].ipv4.count() } else { self.tables[0].ipv6.count() }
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
        if family == Family::Ipv4 { self.tables[0].ipv4.trie_bytes() } else { self.tables[0].ipv6.trie_bytes() }
    }

    /// In the router's own table.
    pub fn set_route(&mut self, prefix: impl Into<IpNet>, route: Option<&Route>) {
        self.set_route_in(0, prefix.into(), route);
    }

    /// In the table at a place that [`Self::prepare_rules`] has made.
    pub fn set_route_in(&mut self, place: usize, prefix: IpNet, route: Option<&Route>) {
        if matches!(prefix, IpNet::V4(prefix) if PrefixTable::is_reserved(prefix)) {
            return;
        }
        let mut new = route.map(|route| self.groups.acquire_for_route(route));
        self.has_overflowed |= new == Some(OVERFLOW);
        if Some(prefix.prefix_len()) <= self.suppressed {
            new = new.map(|leaf| self.groups.rank_by_length(leaf, prefix));
        }
        self.tables[place].set(prefix, new, &self.adjacencies).into_iter().for_each(|old| self.groups.release(old));
    }

    /// Makes room for so many tables, the router's own included, and lets rules suppress prefixes up to a length.
    pub fn prepare_rules(&mut self, tables: usize, suppressed: Option<u8>) {
        while self.tables.len() < tables.min(TABLES) {
            let (prefixes, tries) = Prefixes::new(self.seed);
            self.tables.push(prefixes);
            self.others.push(Other { newest: tries.into(), retired: VecDeque::new() });
        }
        let Some(length) = suppressed.filter(|_| suppressed > self.suppressed) else { return };
        self.suppressed = suppressed;
        for table in &mut self.tables {
            for (prefix, leaf) in table.up_to(length) {
                table.set(prefix, Some(self.groups.rank_by_length(leaf, prefix)), &self.adjacencies);
            }
        }
    }

    /// The tables that they name must have been prepared, filled and published.
    pub fn set_rules(&mut self, rules: [Arc<[RuleStep]>; 2]) {
        self.has_new_rules |= rules != self.rules;
        self.rules = rules;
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
            self.tables.iter_mut().for_each(|table| table.host_changed(address));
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
        let has_neighbors =
            |it: IfIndex| self.adjacencies.is_working_port(it) && !self.adjacencies.is_point_to_point(it);
        gateways.chain(hosts).filter(|(interface, _)| has_neighbors(*interface)).collect()
    }

    /// Whether the published version holds everything that the compiler was told.
    pub fn is_settled(&self) -> bool {
        self.tables.iter().all(Prefixes::is_settled) && !self.groups.has_changed() && !self.has_new_rules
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
            self.tables[0].recycle(Arc::into_inner(unread).map(|fib| fib.trie));
        }
        let (Tries { ipv4: trie, ipv6 }, own) =
            self.tables[0].next_version(most_blocks, &self.adjacencies, &self.groups);
        let mut tables = vec![(0, own)];
        for (place, (table, other)) in (1..).zip(self.tables[1..].iter_mut().zip(&mut self.others)) {
            while let Some(unread) = other.retired.pop_front_if(|tries| Arc::strong_count(tries) == 1) {
                table.recycle(Arc::into_inner(unread).map(|tries| tries.ipv4));
            }
            if most_blocks > 0 && !table.is_settled() {
                let (tries, changes) = table.next_version(most_blocks, &self.adjacencies, &self.groups);
                other.retired.push_back(std::mem::replace(&mut other.newest, tries.into()));
                tables.push((place, changes));
            }
        }
        self.has_overflowed |= tables.iter().any(|(_, changes)| changes.has_overflowed);
        let (groups, changed) =
            self.groups.has_changed().then(|| self.groups.table(&self.adjacencies, self.seed)).unzip();
        let groups = groups.unwrap_or_else(|| self.published.load().groups.clone());
        if self.tables.iter().all(Prefixes::is_settled) {
            self.groups.free_unused();
        }
        let others = self.others.iter().map(|other| other.newest.clone()).collect();
        let fib = Arc::new(Fib { trie, ipv6, groups, others, rules: self.rules.clone() });
        self.retired.push_back(self.published.swap(fib.clone()));
        (self.swaps, self.has_new_rules) = (self.swaps + 1, false);
        Some(Commit { fib, tables, groups: changed })
    }
}
