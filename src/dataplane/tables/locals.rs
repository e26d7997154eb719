//! This host's addresses, whose packets go straight to the kernel, and its OSPF neighbors, whose packets have priority.

use crate::dataplane::bpf::maps::{Mapped, Named, as_read, create_map};
use crate::net::RouterId;
use anyhow::Result;
use bytemuck::Zeroable;
use libbpf_rs::{MapCore, MapFlags, MapHandle, MapType, libbpf_sys};
use std::collections::HashSet;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::sync::atomic::{AtomicU16, AtomicU32};

include!("layouts/locals.rs");

const MOST_LOCALS: usize = 1 << 14;

impl Set {
    fn pair(member: u32) -> usize {
        (member.wrapping_mul(SET_MULTIPLIER) >> (32 - SET_BITS)) as usize
    }

    fn holds(&self, member: u32) -> bool {
        self.pairs[Self::pair(member)].iter().any(|place| place.load(Relaxed) == member)
    }

    /// A member that stays keeps its place, so a reader never misses it. Returns those that found no room.
    fn replace(&self, mut members: HashSet<u32>) -> HashSet<u32> {
        let gone = self.pairs.as_flattened().iter().filter(|place| place.load(Relaxed) != 0);
        gone.filter(|place| !members.contains(&place.load(Relaxed))).for_each(|place| place.store(0, Relaxed));
        for member in members.iter().copied().filter(|member| !self.holds(*member)) {
            if let Some(place) = self.pairs[Self::pair(member)].iter().find(|place| place.load(Relaxed) == 0) {
                place.store(member, Relaxed);
            }
        }
        members.retain(|member| !self.holds(*member));
        members
    }
}

/// The same as `folded` in `ebpf/tables/locals.h`. Networks are numbered in the bytes that are read as the highest of
/// their words, so a product of 32 bits would confuse one such address in 256 with another.
fn folded(address: IpAddr) -> u32 {
    let add = |sum: u64, word: u32| sum.wrapping_mul(FOLD_MULTIPLIER).wrapping_add(word.into());
    let sum = as_read(address).into_iter().rfold(0, add);
    (sum as u32).wrapping_add((sum >> 32) as u32)
}

fn folded_neighbor(address: IpAddr, id: RouterId) -> u32 {
    folded(address).wrapping_add(id.0.swap_bytes().wrapping_mul(3))
}

pub struct Locals {
    table: Mapped<LocalTable>,
    more: MapHandle,
}

pub struct LocalWriter(Arc<Locals>);

pub fn create() -> Result<(Arc<Locals>, LocalWriter)> {
    let more = create_map(MapType::Hash, "crowfly_more", 4, 1, MOST_LOCALS, libbpf_sys::BPF_F_NO_PREALLOC)?;
    let locals = Arc::new(Locals { table: Mapped::new("crowfly_locals", 1)?, more });
    Ok((locals.clone(), LocalWriter(locals)))
}

impl Locals {
    pub fn maps(&self) -> [Named<'_>; 2] {
        [(".bss.locals", &self.table.map), ("more_locals", &self.more)]
    }

    pub fn is_neighbor(&self, address: IpAddr, id: RouterId) -> bool {
        self.table.neighbors.holds(folded_neighbor(address, id))
    }

    pub fn knows_ipv6(&self) -> bool {
        self.table.knows_ipv6.load(Relaxed) != 0
    }

    /// Whether the programs take a packet to be from this host or for it.
    pub fn concerns(&self, [source, destination]: [IpAddr; 2]) -> bool {
        if destination.is_ipv6() {
            return self.table.ipv6.holds(folded(destination));
        }
        let is_among_more =
            || self.more.lookup(&folded(source).to_ne_bytes(), MapFlags::ANY).is_ok_and(|it| it.is_some());
        [source, destination].into_iter().any(|address| self.table.ipv4.holds(folded(address))) || is_among_more()
    }
}

impl LocalWriter {
    pub fn set_addresses(&mut self, addresses: impl Iterator<Item = IpAddr>) {
        let Locals { table, more: map } = &*self.0;
        let (ipv4, ipv6): (Vec<_>, Vec<_>) = addresses.partition(IpAddr::is_ipv4);
        let more_ipv6 = table.ipv6.replace(ipv6.into_iter().map(folded).collect());
        table.has_more_ipv6.store((!more_ipv6.is_empty()).into(), Relaxed);
        let mut more = table.ipv4.replace(ipv4.into_iter().map(folded).collect());
        table.has_more.store((!more.is_empty()).into(), Relaxed);
        for gone in Vec::from_iter(map.keys().filter(|key| !more.remove(&bytemuck::pod_read_unaligned(key)))) {
            let _ = map.delete(&gone);
        }
        if !more.iter().all(|member| map.update(&member.to_ne_bytes(), &[0], MapFlags::ANY).is_ok()) {
            tracing::warn!(
                "this host has so many addresses that a packet which claims to be from one may be forwarded"
            );
        }
    }

    pub fn set_neighbors(&mut self, neighbors: impl Iterator<Item = (IpAddr, RouterId)>) {
        self.0.table.neighbors.replace(neighbors.map(|(address, id)| folded_neighbor(address, id)).collect());
    }

    /// From now on IPv6 may skip the kernel.
    pub fn note_ipv6_is_known(&mut self) {
        if !self.0.knows_ipv6() {
            self.0.table.knows_ipv6.store(1, Release);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_that_are_numbered_as_people_do_are_told_apart() {
        for site in [1, 2, 3] {
            let address = |number: u16| {
                let mut groups = [0xfd00, 0, 0, 0, 0, 0, 0, number % 64];
                groups[site] = number / 64;
                IpAddr::from(groups)
            };
            assert_eq!(HashSet::<_>::from_iter((0..64 * 256).map(|it| folded(address(it)))).len(), 64 * 256);
        }
    }
}
