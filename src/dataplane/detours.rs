//! Telling the XDP programs which packets to leave to the kernel. `ebpf/admit.h` is the reader.
//!
//! There are two banks. A change is written into the idle one, and then a generation advances.

use super::mapped::create_map;
use super::shared::{DetourKey, Shared, as_read};
use crate::kernel_path::Classes;
use crate::net::Family;
use anyhow::Result;
use ipnet::IpNet;
use libbpf_rs::{MapCore, MapFlags, MapHandle, MapType, libbpf_sys};
use std::sync::atomic::Ordering::{Relaxed, Release};

/// It takes memory only for what it holds.
const MOST_PREFIXES: usize = 1 << 22;

pub fn prefix_map() -> Result<MapHandle> {
    create_map(
        MapType::LpmTrie,
        "crowfly_detours",
        size_of::<DetourKey>(),
        8,
        MOST_PREFIXES,
        libbpf_sys::BPF_F_NO_PREALLOC,
    )
}

fn key(bank: usize, side: usize, prefix: IpNet) -> DetourKey {
    DetourKey {
        bits: 32 + u32::from(prefix.prefix_len()),
        bank_and_side: (4 * usize::from(prefix.addr().is_ipv6()) + 2 * bank + side) as u32,
        address: bytemuck::cast(as_read(prefix.addr())),
    }
}

#[derive(Default)]
pub struct Detours {
    classes: Classes,
    /// No interface has a number as high.
    interfaces: usize,
    /// By bank.
    keys: [Vec<DetourKey>; 2],
}

impl Detours {
    pub fn set(&mut self, classes: Classes, shared: &Shared, prefixes: &MapHandle) {
        if classes != self.classes {
            self.classes = classes;
            self.publish(shared, prefixes);
        }
    }

    /// Call it when an interface has got its number, and before it receives.
    pub fn add_interfaces(&mut self, highest: u16, shared: &Shared, prefixes: &MapHandle) {
        self.interfaces = self.interfaces.max(usize::from(highest) + 1);
        self.publish(shared, prefixes);
    }

    fn publish(&mut self, shared: &Shared, prefixes: &MapHandle) {
        let generation = shared.detour_generation.load(Relaxed).wrapping_add(1);
        let bank = generation as usize & 1;
        let mut outcome =
            self.keys[bank].drain(..).map(|key| prefixes.delete(bytemuck::bytes_of(&key))).fold(Ok(()), Result::and);
        for (side, list) in [&self.classes.sources, &self.classes.destinations].into_iter().enumerate() {
            for (prefix, classes) in list {
                let key = key(bank, side, *prefix);
                let added = prefixes.update(bytemuck::bytes_of(&key), &classes.to_ne_bytes(), MapFlags::ANY);
                outcome = outcome.and(added.map(|()| self.keys[bank].push(key)));
            }
        }
        if let Err(error) = outcome {
            // Going on would forward what the kernel must see. Without the process, the kernel forwards.
            panic!("cannot tell the XDP programs what to leave to the kernel: {error}");
        }
        let mut used = [0; 2];
        for (number, banks) in (0..).zip(&shared.detour_classes).take(self.interfaces) {
            let index = shared.interfaces.row(number).index();
            for (family, (kinds, used)) in
                [Family::Ipv4, Family::Ipv6].into_iter().zip(banks[bank].iter().zip(&mut used))
            {
                let classes = self.classes.of_port(family, index);
                kinds.iter().zip(classes).for_each(|(to, classes)| to.store(classes, Relaxed));
                *used |= classes[0] | classes[1];
            }
        }
        shared.used_classes[bank].iter().zip(used).for_each(|(to, used)| to.store(used, Relaxed));
        // IPv6 leaves the fast path before its detours go, and takes it only once they are there.
        shared.longest_ipv6.fetch_min(self.classes.longest_ipv6.into(), Release);
        shared.detour_generation.store(generation, Release);
        shared.longest_ipv6.store(self.classes.longest_ipv6.into(), Release);
    }
}
