//! One port: what it should be, and what the kernel and the driver granted.

use super::program::Attachment;
use super::shared::Shared;
use super::socket::{self, Memory, Mode, Receiver, Transmitter};
use super::umem::{FRAME_ROOM, Umem};
use crate::config::{DataplaneConfig, RpFilter};
use crate::fib;
use crate::forward::{BATCH, ETHERNET};
use crate::host::netdev::Redirects;
use crate::net::{IfIndex, MacAddr};
use crate::status::counters::PortCounters;
use anyhow::{Context, Result, anyhow};
use std::sync::atomic::Ordering::Relaxed;

/// The longest frame that workers take in several buffers. Drivers chain only a few.
const LONGEST_CHAIN: usize = 6 * FRAME_ROOM;

#[derive(Clone, Debug, PartialEq)]
pub struct PortSpec {
    pub index: IfIndex,
    pub name: String,
    pub mac: MacAddr,
    pub mtu: u16,
    pub enabled: bool,
    pub queues: u32,
    /// False if its driver is known not to run the program.
    pub may_be_native: bool,
    /// Its other end may leave checksums unfinished.
    pub is_virtual: bool,
    /// Its driver takes VLAN tags out of frames, and cannot be told not to.
    pub strips_tags: bool,
    pub rp_filter: RpFilter,
    pub redirects: Redirects,
    /// The CPUs of its NUMA node.
    pub near_cpus: Vec<usize>,
}

impl PortSpec {
    fn needs_chains(&self) -> bool {
        usize::from(self.mtu) + ETHERNET > FRAME_ROOM
    }
}

pub struct Port {
    pub spec: PortSpec,
    pub slot: u8,
    pub attachment: Attachment,
    pub mode: Mode,
    /// A driver may refuse zero-copy while its interface is down.
    opened_while_down: bool,
    /// What had been counted in its slot before it came.
    pub earlier: PortCounters,
    /// By sockets that are closed.
    pub ring_drops: u64,
}

impl Port {
    pub fn new(spec: PortSpec, slot: u8, attachment: Attachment, earlier: PortCounters) -> Self {
        Self { spec, slot, attachment, mode: Mode::default(), opened_while_down: false, earlier, ring_drops: 0 }
    }

    /// Whether its sockets can stay as they are.
    pub fn can_become(&self, spec: &PortSpec) -> bool {
        (self.spec.queues, self.spec.needs_chains()) == (spec.queues, spec.needs_chains())
            && !(self.opened_while_down && spec.enabled && !spec.is_virtual)
    }

    /// Opens a socket on every queue, in the best mode that the driver has, with frames from `free`.
    pub fn open(
        &mut self,
        config: &DataplaneConfig,
        umem: &Umem,
        free: &mut Vec<u64>,
    ) -> Result<Vec<(Receiver, Transmitter)>> {
        let kept = free.len() - (self.spec.queues * config.ring_size) as usize;
        let mut failure = anyhow!("it has no queue");
        for (zero_copy, multi_buffer) in [(true, true), (true, false), (false, true), (false, false)] {
            if (zero_copy && !self.attachment.native) || (multi_buffer && !self.spec.needs_chains()) {
                continue;
            }
            self.mode = Mode { zero_copy, multi_buffer };
            match self.open_in_mode(config, umem, &free[kept..]) {
                Ok(pairs) => {
                    free.truncate(kept);
                    self.opened_while_down = !self.spec.enabled;
                    return Ok(pairs);
                }
                Err(error) => failure = error,
            }
        }
        Err(failure)
    }

    fn open_in_mode(
        &self,
        config: &DataplaneConfig,
        umem: &Umem,
        frames: &[u64],
    ) -> Result<Vec<(Receiver, Transmitter)>> {
        let mut pairs: Vec<(Receiver, Transmitter)> = Vec::new();
        for (queue, frames) in (0..).zip(frames.chunks(config.ring_size as usize)) {
            let memory = pairs.first().map_or(Memory::Register(umem, self.mode), |(owner, _)| Memory::Share(owner));
            let pair = socket::open(self.spec.index, queue, memory, frames).map_err(|error| {
                let remedy = match error.raw_os_error() {
                    Some(libc::ENOBUFS) => ": grant CAP_IPC_LOCK, or raise the limit of locked memory",
                    Some(libc::EBUSY) => ": another program has a socket there",
                    Some(libc::EAFNOSUPPORT) => ": the kernel lacks CONFIG_XDP_SOCKETS",
                    _ => "",
                };
                anyhow!("cannot open an AF_XDP socket on queue {queue} ({error}){remedy}")
            })?;
            if config.busy_poll {
                pair.0.prefer_busy_polling(BATCH as i32).context("cannot turn on busy polling")?;
            }
            pairs.push(pair);
        }
        Ok(pairs)
    }

    /// The longest datagram that its sockets carry.
    fn limit(&self) -> u16 {
        self.spec.mtu.min((if self.mode.multi_buffer { LONGEST_CHAIN } else { FRAME_ROOM } - ETHERNET) as u16)
    }

    pub fn for_fib(&self) -> (IfIndex, fib::Port) {
        (self.spec.index, fib::Port { slot: self.slot, mac: self.spec.mac, mtu: self.spec.mtu, limit: self.limit() })
    }

    /// Tells the programs and the workers.
    pub fn share(&self, shared: &Shared) {
        let (port, spec) = (&shared.ports[usize::from(self.slot)], &self.spec);
        port.mac.store(spec.mac.0.iter().rfold(0, |word, byte| word << 8 | u64::from(*byte)), Relaxed);
        port.ifindex.store(spec.index.0, Relaxed);
        port.mtu.store(spec.mtu, Relaxed);
        port.longest.store(self.limit() + ETHERNET as u16, Relaxed);
        port.generic.store((!self.attachment.native).into(), Relaxed);
        port.is_virtual.store(spec.is_virtual.into(), Relaxed);
        port.rp_filter.store(spec.rp_filter as u8, Relaxed);
        port.redirects.store(if self.attachment.native { spec.redirects } else { Redirects::Refused } as u8, Relaxed);
    }

    /// Such as `native, zero-copy, 4 queues`.
    pub fn describe(&self) -> String {
        format!(
            "{}, {}{}, {} {}",
            if self.attachment.native { "native" } else { "generic" },
            if self.mode.zero_copy { "zero-copy" } else { "copy" },
            if self.mode.multi_buffer { ", multi-buffer" } else { "" },
            self.spec.queues,
            if self.spec.queues == 1 { "queue" } else { "queues" },
        )
    }

    /// What an operator should know about what it was granted.
    pub fn shortcomings(&self, in_driver: bool) -> Vec<String> {
        let notes = [
            (
                !self.mode.zero_copy && !in_driver,
                "copy mode is no faster than the kernel; `dataplane.engine: xdp` is".to_owned(),
            ),
            (
                self.limit() < self.spec.mtu,
                format!("the kernel forwards its packets of more than {} bytes", self.limit()),
            ),
            (
                self.spec.strips_tags && !self.attachment.sees_stripped_tags,
                "this kernel hides offloaded VLAN tags from XDP; if it carries VLANs, set `port: false`".to_owned(),
            ),
        ];
        notes.into_iter().filter_map(|(applies, note)| applies.then_some(note)).collect()
    }
}
