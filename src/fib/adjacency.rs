//! What is known about interfaces and neighbors, which turns a next hop into an entry.

use super::entry::{Action, Entry, Sources};
use crate::net::{Failures, IfIndex, MacAddr, NextHop};
use ipnet::IpNet;
use rustc_hash::FxHashMap;
use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;

/// An interface by which the fast path can send.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Interface {
    pub number: u16,
    /// All zeros for a point-to-point tunnel, which has no neighbors.
    pub mac: MacAddr,
    pub mtu: u16,
    /// The longest datagram that a worker can send on it: at most the MTU.
    pub limit: u16,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Neighbor {
    pub mac: MacAddr,
    /// Nothing has confirmed the address lately.
    pub stale: bool,
}

#[derive(Default)]
pub struct Adjacencies {
    interfaces: FxHashMap<IfIndex, Interface>,
    by_number: Arc<[Interface]>,
    /// See [`Self::set_sharers`].
    sharers: BTreeSet<(IfIndex, u16)>,
    neighbors: BTreeMap<(IpAddr, IfIndex), Neighbor>,
    failures: Failures,
    /// The interfaces on which the kernel must send.
    kernel_exits: BTreeSet<IfIndex>,
    /// The kernel looks in further tables when the main one has no route.
    has_later_tables: bool,
}

impl Adjacencies {
    pub fn set_interfaces(&mut self, interfaces: impl IntoIterator<Item = (IfIndex, Interface)>) {
        self.interfaces = interfaces.into_iter().collect();
        let count = self.interfaces.values().map(|it| usize::from(it.number) + 1).max().unwrap_or(0);
        let mut by_number = vec![Interface::default(); count];
        self.interfaces.values().for_each(|it| by_number[usize::from(it.number)] = *it);
        self.by_number = by_number.into();
    }

    /// A source whose route leaves by one of these interfaces may also come in by the number beside it.
    pub fn set_sharers(&mut self, sharers: BTreeSet<(IfIndex, u16)>) {
        self.sharers = sharers;
    }

    /// Adds, changes or removes a neighbor. Returns what was known of it.
    pub fn set_neighbor(&mut self, interface: IfIndex, address: IpAddr, new: Option<Neighbor>) -> Option<Neighbor> {
        match new {
            Some(neighbor) => self.neighbors.insert((address, interface), neighbor),
            None => self.neighbors.remove(&(address, interface)),
        }
    }

    /// Returns whether anything changed.
    pub fn set_kernel_exits(&mut self, ports: BTreeSet<IfIndex>, has_later_tables: bool) -> bool {
        let changed = ports != self.kernel_exits || has_later_tables != self.has_later_tables;
        (self.kernel_exits, self.has_later_tables) = (ports, has_later_tables);
        changed
    }

    /// Returns whether anything changed.
    pub fn set_failed(&mut self, interface: IfIndex, via: Option<IpAddr>, failed: bool) -> bool {
        self.failures.set(interface, via, failed)
    }

    pub fn failures(&self) -> &Failures {
        &self.failures
    }

    pub fn neighbor(&self, interface: IfIndex, address: IpAddr) -> Option<Neighbor> {
        self.neighbors.get(&(address, interface)).copied()
    }

    pub fn neighbors_within(&self, prefix: IpNet) -> impl Iterator<Item = (IpAddr, IfIndex)> {
        let range = (prefix.network(), IfIndex(0))..=(prefix.broadcast(), IfIndex(u32::MAX));
        self.neighbors.range(range).map(|(key, _)| *key)
    }

    pub fn is_working_port(&self, interface: IfIndex) -> bool {
        self.interfaces.contains_key(&interface) && !self.failures.affect(&NextHop::new(interface, None))
    }

    pub fn is_point_to_point(&self, interface: IfIndex) -> bool {
        self.interfaces.get(&interface).is_some_and(|it| it.mac == MacAddr::default())
    }

    pub fn by_number(&self) -> Arc<[Interface]> {
        self.by_number.clone()
    }

    pub fn entry(&self, hop: &NextHop) -> Entry {
        let Some(egress) = self.interfaces.get(&hop.interface) else { return Entry::of(Action::NotAPort) };
        if self.kernel_exits.contains(&hop.interface) {
            return Entry::of(Action::KernelPath);
        }
        match hop.via.and_then(|via| self.neighbors.get(&(via, hop.interface))) {
            _ if egress.mac == MacAddr::default() => {
                Entry::forward(egress.mac, egress.mac, egress.number, egress.limit)
            }
            Some(neighbor) => Entry::forward(neighbor.mac, egress.mac, egress.number, egress.limit),
            None => Entry::of(Action::Unresolved),
        }
    }

    /// Like [`Self::entry`], but a stale host's entry reports its use. Gateways are always probed, and hosts
    /// only while they get traffic.
    pub fn host_entry(&self, interface: IfIndex, address: IpAddr) -> Entry {
        let entry = self.entry(&NextHop::new(interface, Some(address)));
        let stale = self.neighbors.get(&(address, interface)).is_some_and(|neighbor| neighbor.stale);
        if stale && entry.action() == Action::Forward { Entry { limit: Action::Stale as u16, ..entry } } else { entry }
    }

    /// What is done with a packet that has no route.
    pub fn no_route(&self) -> Action {
        if self.has_later_tables { Action::KernelRoute } else { Action::NoRoute }
    }

    /// Notes that a route leaves by this interface.
    pub fn add_way(&self, sources: &mut Sources, interface: IfIndex) {
        sources.add(self.interfaces.get(&interface).map(|interface| interface.number));
        self.sharers.range((interface, 0)..=(interface, u16::MAX)).for_each(|(_, number)| sources.add(Some(*number)));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LINK: IfIndex = IfIndex(7);
    const ADDRESS: IpAddr = IpAddr::V4(std::net::Ipv4Addr::new(192, 0, 2, 1));
    const PORT: Interface = Interface { number: 3, mac: MacAddr([2; 6]), mtu: 1500, limit: 1400 };
    const MAC: MacAddr = MacAddr([4; 6]);

    #[test]
    fn a_next_hop_forwards_only_with_a_port_and_a_neighbor_and_off_the_kernel_path() {
        let (mut adjacencies, hop) = (Adjacencies::default(), NextHop::new(LINK, Some(ADDRESS)));
        assert_eq!(adjacencies.entry(&hop), Entry::of(Action::NotAPort));
        adjacencies.set_interfaces([(LINK, PORT)]);
        assert_eq!(adjacencies.entry(&hop), Entry::of(Action::Unresolved));
        adjacencies.set_neighbor(LINK, ADDRESS, Some(Neighbor { mac: MAC, stale: false }));
        assert_eq!(adjacencies.entry(&hop), Entry::forward(MAC, PORT.mac, 3, 1400));
        assert!(adjacencies.set_kernel_exits([LINK].into(), false));
        assert_eq!(adjacencies.entry(&hop), Entry::of(Action::KernelPath));
    }

    #[test]
    fn a_stale_neighbor_is_marked_as_a_host_but_not_as_a_gateway() {
        let mut adjacencies = Adjacencies::default();
        adjacencies.set_interfaces([(LINK, PORT)]);
        adjacencies.set_neighbor(LINK, ADDRESS, Some(Neighbor { mac: MAC, stale: true }));
        let gateway = adjacencies.entry(&NextHop::new(LINK, Some(ADDRESS)));
        assert_eq!(gateway.action(), Action::Forward);
        assert_eq!(adjacencies.host_entry(LINK, ADDRESS), Entry { limit: Action::Stale as u16, ..gateway });
    }
}
