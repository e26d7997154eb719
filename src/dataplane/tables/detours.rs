//! Which packets the programs must leave to the kernel, on either engine.

use crate::dataplane::bpf::Banks;
use crate::dataplane::bpf::maps::{Mapped, Named, as_read, create_map};
use crate::fib::INTERFACES;
use crate::kernel_path::Classes;
use crate::net::{Family, IfIndex};
use anyhow::Result;
use bytemuck::{Pod, Zeroable};
use ipnet::IpNet;
use libbpf_rs::{MapCore, MapFlags, MapHandle, MapType, libbpf_sys};
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::sync::atomic::{AtomicU16, AtomicU32, AtomicU64};

include!("layouts/detours.rs");

/// It takes memory only for what it holds.
const MOST_PREFIXES: usize = 1 << 22;
const FAMILIES: [Family; 2] = [Family::Ipv4, Family::Ipv6];

fn key(bank: usize, side: usize, prefix: IpNet) -> DetourKey {
    DetourKey {
        bits: 32 + u32::from(prefix.prefix_len()),
        bank_and_side: (4 * usize::from(prefix.addr().is_ipv6()) + 2 * bank + side) as u32,
        address: bytemuck::cast(as_read(prefix.addr())),
    }
}

pub struct Detours {
    table: Mapped<DetourTable>,
    prefixes: MapHandle,
}

pub struct DetourWriter {
    detours: Arc<Detours>,
    classes: Classes,
    /// Each with its number.
    interfaces: Vec<(u16, IfIndex)>,
    /// By bank.
    keys: [Vec<DetourKey>; 2],
}

pub fn create() -> Result<(Arc<Detours>, DetourWriter)> {
    let (key_bytes, flags) = (size_of::<DetourKey>(), libbpf_sys::BPF_F_NO_PREALLOC);
    let prefixes = create_map(MapType::LpmTrie, "crowfly_prefixes", key_bytes, 8, MOST_PREFIXES, flags)?;
    let detours = Arc::new(Detours { table: Mapped::new("crowfly_detours", 1)?, prefixes });
    let (classes, interfaces, keys) = Default::default();
    Ok((detours.clone(), DetourWriter { detours, classes, interfaces, keys }))
}

impl Detours {
    pub fn maps(&self) -> [Named<'_>; 2] {
        [(".bss.detours", &self.table.map), ("detour_prefixes", &self.prefixes)]
    }

    pub fn longest_ipv6(&self) -> usize {
        self.table.longest_ipv6.load(Relaxed) as usize
    }

    /// The same as `is_detoured` in `ebpf/tables/detours.h`, for a transit packet.
    pub fn takes(&self, interface: u16, addresses: [IpAddr; 2]) -> bool {
        let (bank, family) = (self.table.banks.in_use(), usize::from(addresses[0].is_ipv6()));
        let of_side = |side: usize| {
            let found =
                self.prefixes.lookup(bytemuck::bytes_of(&key(bank, side, addresses[side].into())), MapFlags::ANY);
            found.ok().flatten().map_or(0, |classes| bytemuck::pod_read_unaligned::<u64>(&classes))
        };
        let [of_transit, _] = &self.table.classes[usize::from(interface) % INTERFACES][bank][family];
        of_transit.load(Relaxed) & of_side(0) & of_side(1) != 0
    }
}

impl DetourWriter {
    pub fn set_classes(&mut self, classes: Classes) {
        if classes != self.classes {
            self.classes = classes;
            self.publish();
        }
    }

    /// Call it when an interface has got its number, and before it receives.
    pub fn set_interfaces(&mut self, interfaces: Vec<(u16, IfIndex)>) {
        self.interfaces = interfaces;
        self.publish();
    }

    fn write_prefixes(&mut self, bank: usize) -> libbpf_rs::Result<()> {
        let prefixes = &self.detours.prefixes;
        self.keys[bank].drain(..).try_for_each(|key| prefixes.delete(bytemuck::bytes_of(&key)))?;
        for (side, list) in [&self.classes.sources, &self.classes.destinations].into_iter().enumerate() {
            for (prefix, classes) in list {
                let key = key(bank, side, *prefix);
                prefixes.update(bytemuck::bytes_of(&key), &classes.to_ne_bytes(), MapFlags::ANY)?;
                self.keys[bank].push(key);
            }
        }
        Ok(())
    }

    fn write_near(&self, bank: usize) {
        let block = |address: Ipv4Addr| (address.to_bits() >> (32 - NEAR_BITS)) as usize;
        for (table, list) in
            self.detours.table.near[bank].iter().zip([&self.classes.sources, &self.classes.destinations])
        {
            let mut words = vec![0; table.len()];
            for (prefix, classes) in list {
                let IpNet::V4(prefix) = prefix else { continue };
                words[block(prefix.network())..=block(prefix.broadcast())].iter_mut().for_each(|word| *word |= classes);
            }
            table.iter().zip(words).for_each(|(to, word)| to.store(word, Relaxed));
        }
    }

    /// Returns, by family, whether any interface has any.
    fn write_classes(&self, bank: usize) -> [bool; 2] {
        let mut is_used = [false; 2];
        for (number, index) in &self.interfaces {
            for (place, kinds) in self.detours.table.classes[usize::from(*number)][bank].iter().enumerate() {
                let classes = self.classes.of_port(FAMILIES[place], *index);
                kinds.iter().zip(classes).for_each(|(to, classes)| to.store(classes, Relaxed));
                is_used[place] |= classes != [0; 2];
            }
        }
        is_used
    }

    /// What sends more packets to the kernel is stored before the banks change places, and the rest after.
    fn publish(&mut self) {
        let (detours, longest_ipv6) = (self.detours.clone(), self.classes.longest_ipv6.into());
        let table = &detours.table;
        let is_used = table.banks.publish(|bank| {
            if let Err(error) = self.write_prefixes(bank) {
                // Going on would forward what the kernel must see. Without the process, the kernel forwards.
                panic!("cannot tell the XDP programs what to leave to the kernel: {error}");
            }
            let is_used = self.write_classes(bank);
            if is_used[0] {
                self.write_near(bank);
            }
            for (flag, is_used) in table.is_used.iter().zip(is_used) {
                flag.fetch_or(is_used.into(), Release);
            }
            table.longest_ipv6.fetch_min(longest_ipv6, Release);
            is_used
        });
        table.is_used.iter().zip(is_used).for_each(|(flag, is_used)| flag.store(is_used.into(), Release));
        table.longest_ipv6.store(longest_ipv6, Release);
    }
}
