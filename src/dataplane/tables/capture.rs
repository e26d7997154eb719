//! Which packets a capture wants, and the ring through which the programs send it their copies.

use crate::dataplane::bpf::maps::{Mapped, Named, as_read, create_map};
use crate::forward::key::Parsed;
use crate::forward::{Outcome, headers};
use crate::net::{DEFAULT_PREFIX, Family};
use anyhow::Result;
use bytemuck::{Pod, Zeroable};
use ipnet::IpNet;
use libbpf_rs::{MapHandle, MapType};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicU64};

include!("layouts/capture.rs");

const RING_BYTES: usize = 4 << 20;

/// A packet must meet every condition. Addresses and ports match in either direction.
#[derive(Clone, Copy, Debug, Default)]
pub struct Selection {
    pub net: Option<IpNet>,
    pub protocol: Option<u8>,
    pub port: Option<u16>,
}

impl Selection {
    /// IPv4's default route stands for every frame.
    fn narrowing_net(&self) -> Option<IpNet> {
        self.net.filter(|net| *net != DEFAULT_PREFIX)
    }

    /// The same rule as `filter_matches` in `ebpf/stages/capture.h`.
    pub fn matches(&self, frame: &[u8]) -> bool {
        let net = self.narrowing_net();
        if (net, self.protocol, self.port) == (None, None, None) {
            return true;
        }
        let Some(Parsed { addresses, key, .. }) = Parsed::of(headers::past_tags(frame)) else { return false };
        net.is_none_or(|net| addresses.iter().any(|address| net.contains(address)))
            && self.protocol.is_none_or(|wanted| wanted == key.protocol)
            && self.port.is_none_or(|port| key.ports().is_some_and(|ports| ports.contains(&port)))
    }
}

pub struct Capture {
    table: Mapped<CaptureTable>,
    pub ring: MapHandle,
}

pub struct CaptureWriter(Arc<Capture>);

pub fn create() -> Result<(Arc<Capture>, CaptureWriter)> {
    let ring = create_map(MapType::RingBuf, "crowfly_copies", 0, 0, RING_BYTES, 0)?;
    let capture = Arc::new(Capture { table: Mapped::new("crowfly_capture", 1)?, ring });
    Ok((capture.clone(), CaptureWriter(capture)))
}

impl Capture {
    pub fn maps(&self) -> [Named<'_>; 2] {
        [(".bss.capture", &self.table.map), ("captures", &self.ring)]
    }

    #[inline(always)]
    pub fn is_running(&self) -> bool {
        self.table.classes.load(Relaxed) != 0
    }

    /// Whether a frame that has come in by this port may be wanted. [`Self::takes`] has the last word.
    pub fn selects(&self, slot: u8, frame: &[u8]) -> bool {
        let filter = &self.table.filter;
        if !self.is_running() || filter.slots.load(Relaxed) >> slot & 1 == 0 {
            return false;
        }
        let family = if filter.version.load(Relaxed) == 6 { Family::Ipv6 } else { Family::Ipv4 };
        let [network, mask] = [&filter.network, &filter.mask]
            .map(|words| family.address(words.each_ref().map(|word| word.load(Relaxed).to_le_bytes()).as_flattened()));
        let selection = Selection {
            net: IpNet::with_netmask(network, mask).ok(),
            protocol: filter.protocol.load(Relaxed).try_into().ok(),
            port: filter.port.load(Relaxed).try_into().ok(),
        };
        selection.matches(frame)
    }

    pub fn takes(&self, interface: u16, outcome: Outcome) -> bool {
        [ANY, interface.into()].contains(&self.table.filter.interface.load(Relaxed))
            && self.table.classes.load(Relaxed) >> outcome.capture_class() & 1 == 1
    }

    pub fn note_lost(&self) {
        self.table.lost.fetch_add(1, Relaxed);
    }

    /// The packets that were wanted but found no room.
    pub fn lost(&self) -> u32 {
        self.table.lost.load(Relaxed)
    }
}

impl CaptureWriter {
    /// `slots` is a set of ports, and `interface` the number of one interface on them.
    pub fn start(&mut self, selection: Selection, slots: u64, interface: Option<u16>, outcomes: &[Outcome]) {
        let (table, net) = (&self.0.table, selection.net.unwrap_or(DEFAULT_PREFIX));
        let (filter, version) =
            (&table.filter, selection.narrowing_net().map(|net| if net.addr().is_ipv4() { 4 } else { 6 }));
        for (words, address) in [(&filter.network, net.network()), (&filter.mask, net.netmask())] {
            words.iter().zip(as_read(address)).for_each(|(to, word)| to.store(word, Relaxed));
        }
        filter.slots.store(slots, Relaxed);
        filter.interface.store(interface.map_or(ANY, u32::from), Relaxed);
        filter.version.store(version.unwrap_or(0), Relaxed);
        filter.protocol.store(selection.protocol.map_or(ANY, u32::from), Relaxed);
        filter.port.store(selection.port.map_or(ANY, u32::from), Relaxed);
        table.lost.store(0, Relaxed);
        table.classes.store(outcomes.iter().fold(0, |set, it| set | 1 << it.capture_class()), Release);
    }

    pub fn stop(&mut self) {
        self.0.table.classes.store(0, Relaxed);
    }
}
