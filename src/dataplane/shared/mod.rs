//! The memory that the BPF programs share with the process. `layout.rs` declares it for both.

use crate::fib::{INTERFACES, SLOTS};
use crate::forward::OUTCOMES;
use crate::forward::interfaces::Interfaces;
use crate::net::{IfIndex, RouterId, octets};
use bytemuck::{Pod, Zeroable};
use std::collections::HashSet;
use std::net::IpAddr;
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::sync::atomic::{AtomicU8, AtomicU16, AtomicU32, AtomicU64};

include!("layout.rs");

const _: () = assert!(size_of::<PortState>() == 32 && std::mem::offset_of!(Shared, interfaces).is_multiple_of(64));

impl Set {
    fn pair(key: u32) -> usize {
        (key.wrapping_mul(SET_MULTIPLIER) >> (32 - SET_BITS)) as usize
    }

    fn holds(&self, key: u32) -> bool {
        self.pairs[Self::pair(key)].iter().any(|place| place.load(Relaxed) == key)
    }

    /// A key that stays keeps its place, so a reader never misses it. Returns those that found no room.
    fn replace(&self, mut keys: HashSet<u32>) -> HashSet<u32> {
        let gone = self.pairs.as_flattened().iter().filter(|place| place.load(Relaxed) != 0);
        gone.filter(|place| !keys.contains(&place.load(Relaxed))).for_each(|place| place.store(0, Relaxed));
        for key in keys.iter().copied().filter(|key| !self.holds(*key)) {
            if let Some(place) = self.pairs[Self::pair(key)].iter().find(|place| place.load(Relaxed) == 0) {
                place.store(key, Relaxed);
            }
        }
        keys.retain(|key| !self.holds(*key));
        keys
    }
}

/// An address in words, as the program reads it from a packet. One of IPv4 fills the first.
pub fn as_read(address: IpAddr) -> [u32; 4] {
    let mut words = [0; 4];
    words.iter_mut().zip(octets(address).as_chunks().0).for_each(|(word, bytes)| *word = u32::from_le_bytes(*bytes));
    words
}

/// The same as `key_of` in `ebpf/headers.h`.
fn key_of(address: IpAddr) -> u32 {
    as_read(address).into_iter().rfold(0, |key: u32, word| key.wrapping_mul(SET_MULTIPLIER).wrapping_add(word))
}

fn neighbor_key(address: IpAddr, id: RouterId) -> u32 {
    key_of(address).wrapping_add(id.0.swap_bytes().wrapping_mul(3))
}

impl Shared {
    /// Packets for these go straight to the kernel, and not by way of a worker. Returns the keys of the IPv4
    /// addresses that found no room.
    pub(super) fn set_locals(&self, addresses: impl Iterator<Item = IpAddr>) -> HashSet<u32> {
        let (ipv4, ipv6): (Vec<_>, Vec<_>) = addresses.partition(IpAddr::is_ipv4);
        self.ipv6_locals.replace(ipv6.into_iter().map(key_of).collect());
        self.locals.replace(ipv4.into_iter().map(key_of).collect())
    }

    /// These routers' packets have priority over other OSPF.
    pub fn set_neighbors(&self, neighbors: impl Iterator<Item = (IpAddr, RouterId)>) {
        self.neighbors.replace(neighbors.map(|(address, id)| neighbor_key(address, id)).collect());
    }

    pub fn is_neighbor(&self, address: IpAddr, id: RouterId) -> bool {
        self.neighbors.holds(neighbor_key(address, id))
    }

    /// From now on IPv6 may skip the kernel.
    pub fn note_ipv6_routes(&self) {
        self.has_ipv6_routes.store(1, Release);
    }

    pub fn has_ipv6_routes(&self) -> bool {
        self.has_ipv6_routes.load(Relaxed) != 0
    }

    /// The interface with this number, or else the port in this slot.
    pub fn interface(&self, number: u16) -> IfIndex {
        match self.ports.get(usize::from(number)) {
            Some(port) => IfIndex(port.ifindex.load(Relaxed)),
            None => self.interfaces.row(number).index(),
        }
    }
}

impl CaptureFilter {
    pub(super) fn takes(&self, interface: u16) -> bool {
        [ANY, interface.into()].contains(&self.interface.load(Relaxed))
    }
}

impl Forwarder {
    /// As `dataplane.engine` names it.
    pub fn engine(self) -> &'static str {
        match self {
            Self::Kernel => "kernel",
            Self::Workers => "af_xdp",
            Self::Driver => "xdp",
        }
    }
}
