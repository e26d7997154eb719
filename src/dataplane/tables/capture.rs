//! Which packets a capture and the sampler want, and the rings through which the programs send them their copies.

use crate::dataplane::bpf::maps::{Mapped, Named, as_read, create_map};
use crate::forward::key::Parsed;
use crate::forward::{Outcome, Way, headers};
use crate::net::{DEFAULT_PREFIX, Family};
use anyhow::Result;
use bytemuck::{Pod, Zeroable};
use crossbeam::queue::ArrayQueue;
use ipnet::IpNet;
use libbpf_rs::{MapHandle, MapType};
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::sync::{Arc, OnceLock};

include!("layouts/capture.rs");

const RING_BYTES: usize = 4 << 20;
/// The sampler empties both every few milliseconds.
const SAMPLE_RING_BYTES: usize = 1 << 20;
const WORKERS_SAMPLES: usize = 4096;

impl SampleRecord {
    /// `frame` is at least the start of one that is `length` long.
    pub fn of(rate: u32, way: Way, frame: &[u8], length: usize) -> Self {
        let (mut record, kept) =
            (Self { rate, way, length: length as u32, ..Self::zeroed() }, frame.len().min(SAMPLE_LENGTH));
        record.frame[..kept].copy_from_slice(&frame[..kept]);
        record
    }
}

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
    pub sample_ring: MapHandle,
    /// Made when the sampler first asks.
    workers_samples: OnceLock<ArrayQueue<SampleRecord>>,
}

pub struct CaptureWriter(Arc<Capture>);

pub fn create() -> Result<(Arc<Capture>, CaptureWriter)> {
    let ring = create_map(MapType::RingBuf, "crowfly_copies", 0, 0, RING_BYTES, 0)?;
    let sample_ring = create_map(MapType::RingBuf, "crowfly_samples", 0, 0, SAMPLE_RING_BYTES, 0)?;
    let table = Mapped::new("crowfly_capture", 1)?;
    let capture = Arc::new(Capture { table, ring, sample_ring, workers_samples: OnceLock::new() });
    Ok((capture.clone(), CaptureWriter(capture)))
}

impl Capture {
    pub fn maps(&self) -> [Named<'_>; 3] {
        [(".bss.capture", &self.table.map), ("captures", &self.ring), ("samples", &self.sample_ring)]
    }

    /// One packet in so many is sampled, or with zero none.
    #[inline(always)]
    pub fn sampling(&self) -> u32 {
        self.table.sampling.load(Relaxed)
    }

    /// For the one sampler.
    pub fn set_sampling(&self, rate: u32) {
        self.table.sampling.store(rate, Relaxed);
    }

    pub fn workers_samples(&self) -> &ArrayQueue<SampleRecord> {
        self.workers_samples.get_or_init(|| ArrayQueue::new(WORKERS_SAMPLES))
    }

    /// For a worker.
    pub fn offer(&self, record: SampleRecord) {
        if self.workers_samples.get().is_none_or(|queue| queue.push(record).is_err()) {
            self.table.lost_samples.fetch_add(1, Relaxed);
        }
    }

    pub fn lost_samples(&self) -> u32 {
        self.table.lost_samples.load(Relaxed)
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
