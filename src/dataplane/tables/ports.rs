//! What each port is and what its driver takes, and how many packets a worker may give to others.

use crate::config::DataplaneConfig;
use crate::dataplane::bpf::maps::{Mapped, Named};
use crate::fib::SLOTS;
use crate::forward::Outcome;
use crate::host::nic::device;
use crate::host::nic::netdev::Redirects;
use crate::net::{IfIndex, MacAddr};
use crate::plan::{Features, Forwarder};
use anyhow::Result;
use bytemuck::Zeroable;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU8, AtomicU16, AtomicU32, AtomicU64};

include!("layouts/ports.rs");

const _: () = assert!(size_of::<PortState>() == 32);

/// What the other end of a port's link may leave undone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Offloads {
    None,
    Checksums,
    Any,
}

/// The values of a [`PortState`], which describes them.
#[derive(Clone, Copy)]
pub struct PortFacts {
    pub index: IfIndex,
    pub mac: MacAddr,
    pub mtu: u16,
    pub longest: u16,
    pub capacity: u16,
    pub most_backlog: u16,
    pub redirects: Redirects,
    pub redirect_cpus: Option<u16>,
    pub forwarder: Forwarder,
    pub generic: bool,
    pub offloads: Offloads,
}

/// In packets a second, for each worker.
#[derive(Default)]
struct Rates {
    exception: AtomicU32,
    kernel: AtomicU32,
    ospf: AtomicU32,
}

pub struct Ports {
    table: Mapped<PortTable>,
    rates: Rates,
}

pub struct PortWriter(Arc<Ports>);

pub fn create() -> Result<(Arc<Ports>, PortWriter)> {
    let ports = Arc::new(Ports { table: Mapped::new("crowfly_ports", 1)?, rates: Rates::default() });
    ports.table.namespace.store(device::namespace_cookie(), Relaxed);
    Ok((ports.clone(), PortWriter(ports)))
}

impl Ports {
    pub fn map(&self) -> Named<'_> {
        (".bss.ports", &self.table.map)
    }

    #[inline(always)]
    fn slot(&self, slot: u8) -> &PortState {
        &self.table.slots[usize::from(slot) % SLOTS]
    }

    /// `None` for a number that is no slot.
    pub fn index(&self, number: u16) -> Option<IfIndex> {
        Some(IfIndex(self.table.slots.get(usize::from(number))?.ifindex.load(Relaxed)))
    }

    #[inline(always)]
    pub fn is_virtual(&self, slot: u8) -> bool {
        self.slot(slot).offloads.load(Relaxed) != Offloads::None as u8
    }

    pub fn forwarder(&self, slot: u8) -> Forwarder {
        let code = self.slot(slot).forwarder.load(Relaxed);
        [Forwarder::Workers, Forwarder::Driver].into_iter().find(|it| *it as u8 == code).unwrap_or(Forwarder::Kernel)
    }

    /// The limit that packets with this outcome come under.
    pub fn rate_of(&self, outcome: Outcome) -> u32 {
        let rate = match outcome.when_policed() {
            Outcome::OspfRate => &self.rates.ospf,
            Outcome::ExceptionRate => &self.rates.exception,
            _ => &self.rates.kernel,
        };
        rate.load(Relaxed)
    }
}

impl PortWriter {
    pub fn set(&mut self, slot: u8, facts: &PortFacts) {
        let port = self.0.slot(slot);
        let redirect_buffers = match facts.redirects {
            Redirects::Refused => 0,
            Redirects::Linear => 1,
            Redirects::Any => 2,
        };
        port.mac.store(facts.mac.as_word(), Relaxed);
        port.ifindex.store(facts.index.0, Relaxed);
        port.mtu.store(facts.mtu, Relaxed);
        port.longest.store(facts.longest, Relaxed);
        port.capacity.store(facts.capacity, Relaxed);
        port.generic.store(facts.generic.into(), Relaxed);
        port.offloads.store(facts.offloads as u8, Relaxed);
        port.redirect_buffers.store(redirect_buffers, Relaxed);
        port.redirect_cpus.store(facts.redirect_cpus.unwrap_or(0), Relaxed);
        port.most_backlog.store(facts.most_backlog, Relaxed);
        port.forwarder.store(facts.forwarder as u8, Relaxed);
    }

    /// A program that lacks one of these passes every frame to the kernel, unless it can do without.
    pub fn set_needs(&mut self, slot: u8, needs: Features) {
        self.0.slot(slot).needs.store(needs.difference(Features::ONLY_FASTER).bits(), SeqCst);
    }

    /// Nothing is redirected to the slot from now on.
    pub fn clear(&mut self, slot: u8) {
        self.0.slot(slot).ifindex.store(0, Relaxed);
    }

    pub fn set_rates(&mut self, config: &DataplaneConfig) {
        self.0.rates.exception.store(config.exception_rate, Relaxed);
        self.0.rates.kernel.store(config.kernel_rate, Relaxed);
        self.0.rates.ospf.store(config.ospf_rate, Relaxed);
    }
}
