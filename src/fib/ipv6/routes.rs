//! The leaf of each IPv6 prefix, kept by the node of the trie that holds it.
//!
//! A node is known by its *place*: the prefix that leads to it, whose length is a whole number of bytes. That is its depth.

use super::pool::Slots;
use crate::fib::hosts::Hosts;
use crate::fib::leaf::{Leaf, NO_ROUTE};
use ipnet::Ipv6Net;
use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv6Addr};

const LAST_DEPTH: usize = 15;

/// Each prefix under the depth of its node. In this order, all that one node holds lies together, and a prefix comes
/// before those inside it.
#[derive(Default)]
pub struct Routes(BTreeMap<(u8, Ipv6Net), Leaf>);

pub fn shortened(address: Ipv6Addr, length: usize) -> Ipv6Net {
    Ipv6Net::new_assert(address, length as u8).trunc()
}

pub fn depth(place: Ipv6Net) -> usize {
    usize::from(place.prefix_len() / 8)
}

/// The slot of a node that an address meets.
pub fn byte_at(place: Ipv6Net, address: Ipv6Addr) -> usize {
    address.octets()[depth(place)].into()
}

fn key(prefix: Ipv6Net) -> (u8, Ipv6Net) {
    (prefix.prefix_len().saturating_sub(1) / 8, prefix)
}

/// The place of the node in whose byte a prefix ends.
pub fn holder(prefix: Ipv6Net) -> Ipv6Net {
    shortened(prefix.addr(), 8 * usize::from(key(prefix).0))
}

impl Routes {
    pub fn count(&self) -> usize {
        self.0.len()
    }

    pub fn all(&self) -> impl Iterator<Item = (Ipv6Net, Leaf)> {
        self.0.iter().map(|((_, prefix), leaf)| (*prefix, *leaf))
    }

    /// Returns the leaf that it had.
    pub fn set(&mut self, prefix: Ipv6Net, new: Option<Leaf>) -> Option<Leaf> {
        match new {
            Some(leaf) => self.0.insert(key(prefix), leaf),
            None => self.0.remove(&key(prefix)),
        }
    }

    /// Those inside a place that the nodes at one depth hold.
    fn within(&self, place: Ipv6Net, depth: usize) -> impl Iterator<Item = (Ipv6Net, Leaf)> {
        let keys = (depth as u8, place)..=(depth as u8, place.broadcast().into());
        self.0.range(keys).map(|((_, prefix), leaf)| (*prefix, *leaf))
    }

    /// The places at or below one that hold anything. Some come twice.
    pub fn places_within(&self, place: Ipv6Net, hosts: &impl Hosts) -> impl Iterator<Item = Ipv6Net> {
        let routes = (depth(place)..=LAST_DEPTH).flat_map(move |depth| self.within(place, depth)).map(|it| it.0);
        let hosts = hosts.within(place.into()).filter_map(|(address, _)| as_ipv6(address)).map(Ipv6Net::from);
        routes.chain(hosts).map(holder)
    }

    /// The leaf of the longest prefix that holds all of a node.
    fn covering(&self, place: Ipv6Net) -> Leaf {
        let mut shorter = (0..=place.prefix_len().into()).rev().map(|length| key(shortened(place.addr(), length)));
        shorter.find_map(|key| self.0.get(&key).copied()).unwrap_or(NO_ROUTE)
    }

    /// Those of a node, from its prefixes and its hosts.
    pub fn leaves(&self, place: Ipv6Net, hosts: &impl Hosts) -> Slots {
        let mut slots = [0; 256];
        for (prefix, leaf) in self.within(place, depth(place)) {
            slots[byte_at(place, prefix.network())..=byte_at(place, prefix.broadcast())].fill(leaf.into());
        }
        if depth(place) == LAST_DEPTH {
            let outer = std::cell::LazyCell::new(|| self.covering(place));
            for (address, interface) in hosts.within(place.into()) {
                let Some(slot) = as_ipv6(address).map(|host| &mut slots[byte_at(place, host)]) else { continue };
                let covering = if *slot == 0 { *outer } else { *slot as Leaf };
                *slot = hosts.leaf(address, interface, covering).map_or(*slot, u64::from);
            }
        }
        slots
    }
}

fn as_ipv6(address: IpAddr) -> Option<Ipv6Addr> {
    if let IpAddr::V6(address) = address { Some(address) } else { None }
}
