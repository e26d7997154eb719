//! Copies of packets for `crowfly capture`. The queues are bounded, so a slow reader loses copies and
//! never holds up a packet.

use super::Context;
use crate::forward::{ETHERNET, Fate, Outcome};
use crate::net::IfIndex;
use anyhow::{Result, ensure};
use ipnet::Ipv4Net;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::time::Duration;

/// Longer frames are cut.
pub const SNAP_LENGTH: usize = 2000;
pub(super) const QUEUE_LENGTH: usize = 4096;
const ANY: u32 = u32::MAX;

/// A packet must meet every condition. Addresses and ports match in either direction.
#[derive(Clone, Copy, Debug, Default)]
pub struct Filter {
    pub net: Option<Ipv4Net>,
    pub protocol: Option<u8>,
    pub port: Option<u16>,
}

impl Filter {
    /// The same rule as `filter_matches` in `ebpf/capture.h`.
    pub fn matches(&self, frame: &[u8]) -> bool {
        let net = self.net.filter(|net| net.prefix_len() > 0);
        if (net, self.protocol, self.port) == (None, None, None) {
            return true;
        }
        let Some(headers) = frame.first_chunk::<34>().filter(|headers| headers[12..14] == [8, 0]) else { return false };
        let has_ports = [6, 17, 132].contains(&headers[23]) && headers[20] & 0x1f == 0 && headers[21] == 0;
        let ports = frame.get(ETHERNET + usize::from(headers[14] & 15) * 4..).and_then(<[u8]>::first_chunk::<4>);
        let addresses = headers[26..].as_chunks::<4>().0;
        net.is_none_or(|net| addresses.iter().any(|address| net.contains(&std::net::Ipv4Addr::from(*address))))
            && self.protocol.is_none_or(|protocol| protocol == headers[23])
            && self.port.is_none_or(|port| {
                has_ports && ports.is_some_and(|ports| ports.as_chunks().0.contains(&port.to_be_bytes()))
            })
    }
}

#[derive(bytemuck::Zeroable)]
#[repr(C)]
pub struct SharedFilter {
    slots: AtomicU64,
    network: AtomicU32,
    mask: AtomicU32,
    protocol: AtomicU32,
    port: AtomicU32,
}

impl SharedFilter {
    fn set(&self, slots: u64, filter: Filter) {
        self.slots.store(slots, Relaxed);
        self.network.store(filter.net.map_or(0, |net| net.network().into()), Relaxed);
        self.mask.store(filter.net.map_or(0, |net| net.netmask().into()), Relaxed);
        self.protocol.store(filter.protocol.map_or(ANY, u32::from), Relaxed);
        self.port.store(filter.port.map_or(ANY, u32::from), Relaxed);
    }

    pub(super) fn matches(&self, slot: u8, frame: &[u8]) -> bool {
        let filter = Filter {
            net: Ipv4Net::new(self.network.load(Relaxed).into(), self.mask.load(Relaxed).leading_ones() as u8).ok(),
            protocol: self.protocol.load(Relaxed).try_into().ok(),
            port: self.port.load(Relaxed).try_into().ok(),
        };
        self.slots.load(Relaxed) >> slot & 1 == 1 && filter.matches(frame)
    }
}

/// A frame as it arrived.
pub struct Captured {
    /// By the monotonic clock.
    pub time: Duration,
    pub interface: IfIndex,
    pub outcome: Outcome,
    pub length: usize,
    pub frame: Vec<u8>,
}

pub fn monotonic_time() -> Duration {
    nix::time::ClockId::CLOCK_MONOTONIC.now().map(Duration::from).unwrap_or_default()
}

impl Context {
    pub(super) fn offer_capture(&self, captured: Captured) {
        let wanted = self.maps.shared.captured_fates.load(Relaxed) >> captured.outcome.fate() as u32 & 1 == 1;
        if wanted && self.captured.push(captured).is_err() {
            self.maps.shared.capture_lost.fetch_add(1, Relaxed);
        }
    }

    /// Reads `struct record` of `ebpf/capture.h`.
    fn parse_record(&self, record: &[u8]) -> Option<Captured> {
        let (time, rest) = record.split_first_chunk()?;
        let (length, rest) = rest.split_first_chunk()?;
        let ([slot, _, outcome, _], frame) = rest.split_first_chunk()?;
        let length = u32::from_ne_bytes(*length) as usize;
        Some(Captured {
            time: Duration::from_nanos(u64::from_ne_bytes(*time)),
            interface: self.interface(*slot),
            outcome: *Outcome::ALL.get(usize::from(*outcome))?,
            length,
            frame: frame.get(..length.min(SNAP_LENGTH))?.to_vec(),
        })
    }
}

/// Copies are made for as long as this lives.
pub struct Capture {
    context: Arc<Context>,
    ring: libbpf_rs::RingBuffer<'static>,
    from_programs: std::sync::mpsc::Receiver<Captured>,
}

impl Capture {
    pub fn start(context: Arc<Context>, interface: Option<IfIndex>, fates: &[Fate], filter: Filter) -> Result<Self> {
        let (sender, from_programs) = std::sync::mpsc::channel();
        let (mut builder, reader) = (libbpf_rs::RingBufferBuilder::new(), context.clone());
        builder.add(&context.maps.captures, move |record| {
            reader.parse_record(record).into_iter().for_each(|captured| drop(sender.send(captured)));
            0
        })?;
        let ring = builder.build()?;
        ensure!(!context.is_capturing.swap(true, Relaxed), "another capture is running: one runs at a time");
        let capture = Self { context, ring, from_programs };
        capture.take();
        let (context, shared) = (&capture.context, &capture.context.maps.shared);
        let slots = (0..64).filter(|slot| interface.is_none_or(|interface| context.interface(*slot) == interface));
        shared.filter.set(slots.fold(0, |set, slot| set | 1 << slot), filter);
        shared.capture_lost.store(0, Relaxed);
        shared.captured_fates.store(fates.iter().fold(0, |set, fate| set | 1 << *fate as u32), Release);
        Ok(capture)
    }

    /// What has been copied since the last call.
    pub fn take(&self) -> Vec<Captured> {
        self.ring.consume_raw_n(QUEUE_LENGTH);
        let from_workers = std::iter::from_fn(|| self.context.captured.pop()).take(QUEUE_LENGTH);
        self.from_programs.try_iter().chain(from_workers).collect()
    }

    /// The packets that matched but found the queues full.
    pub fn lost(&self) -> u32 {
        self.context.maps.shared.capture_lost.load(Relaxed)
    }
}

impl Drop for Capture {
    fn drop(&mut self) {
        self.context.maps.shared.captured_fates.store(0, Relaxed);
        self.context.is_capturing.store(false, Relaxed);
    }
}
