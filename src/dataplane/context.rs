//! What lasts while ports come and go, and what every thread of the router shares.

use super::capture_filter::{Captured, QUEUE_LENGTH};
use super::driver_table::DriverTable;
use super::{counting, detours, diverted, hand_back, maps, shared, stacks, umem};
use crate::config::{DataplaneConfig, Engine};
use crate::fib::Fib;
use crate::filter::Filter;
use crate::host::cpus;
use crate::kernel_path::Classes;
use crate::net::IfIndex;
use anyhow::{Context as _, Result};
use arc_swap::ArcSwap;
use crossbeam::queue::ArrayQueue;
use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

pub struct Context {
    pub diverted: diverted::Diverted,
    /// As it was at the start. Only the rates can change.
    pub(super) config: DataplaneConfig,
    /// Each has a worker.
    pub(super) cpus: Vec<usize>,
    /// By worker.
    pub(super) is_pinned: Box<[AtomicBool]>,
    pub(super) workers: Box<[counting::WorkerCounts]>,
    pub(super) fib: Arc<ArcSwap<Fib>>,
    pub(super) maps: maps::Maps,
    pub(super) hand_back: hand_back::HandBack,
    /// The tracepoints that count what an egress drops, for as long as these are held.
    _drop_counters: Vec<libbpf_rs::Link>,
    detours: Mutex<detours::Detours>,
    stacks: Mutex<stacks::Stacks>,
    pub(super) exception_rate: AtomicU32,
    pub(super) kernel_rate: AtomicU32,
    pub(super) ospf_rate: AtomicU32,
    pub(super) is_capturing: AtomicBool,
    pub(super) captured: ArrayQueue<Captured>,
}

impl Context {
    pub fn new(config: &DataplaneConfig, cpus: Vec<usize>, fib: Arc<ArcSwap<Fib>>) -> Result<Self> {
        let maps = maps::Maps::new(config.engine).context("cannot create BPF maps")?;
        umem::prefer_huge_pages(&*fib.load().trie.pools.middles);
        // A small IPv6 table is spared a whole huge page.
        umem::prefer_huge_pages(&fib.load().ipv6.words.0[1 << 15..]);
        Ok(Self {
            diverted: Default::default(),
            config: config.clone(),
            is_pinned: cpus.iter().map(|_| false.into()).collect(),
            workers: cpus.iter().map(|_| Default::default()).collect(),
            cpus,
            fib,
            hand_back: hand_back::HandBack::new(&maps)?,
            _drop_counters: if config.engine == Engine::AfXdp { Vec::new() } else { maps.count_drops() },
            maps,
            detours: Mutex::default(),
            stacks: Mutex::default(),
            exception_rate: config.exception_rate.into(),
            kernel_rate: config.kernel_rate.into(),
            ospf_rate: config.ospf_rate.into(),
            is_capturing: false.into(),
            captured: ArrayQueue::new(QUEUE_LENGTH),
        })
    }

    /// Moves the calling thread off the CPUs of the pinned workers, if there are others. For a thread that wakes all the
    /// time: packets would wait behind it.
    pub fn keep_off_workers(&self) {
        let is_taken = |cpu: &usize| {
            self.cpus.iter().zip(&self.is_pinned).any(|(own, is_pinned)| own == cpu && is_pinned.load(Relaxed))
        };
        let _ = cpus::run_on(&Vec::from_iter(cpus::allowed().into_iter().filter(|cpu| !is_taken(cpu))));
    }

    pub fn set_rates(&self, config: &DataplaneConfig) {
        self.exception_rate.store(config.exception_rate, Relaxed);
        self.kernel_rate.store(config.kernel_rate, Relaxed);
        self.ospf_rate.store(config.ospf_rate, Relaxed);
    }

    pub(super) fn detours(&self) -> MutexGuard<'_, detours::Detours> {
        self.detours.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn stacks(&self) -> MutexGuard<'_, stacks::Stacks> {
        self.stacks.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Stops using these links at once, and may use all others again: members of bonds, and interfaces on top of ports.
    pub fn set_idle(&self, links: BTreeSet<IfIndex>) {
        self.stacks().set_idle(links, &self.maps.shared.interfaces);
    }

    /// Packets for these addresses, or from them, go straight to the kernel.
    pub fn set_locals(&self, addresses: impl Iterator<Item = IpAddr>) {
        self.maps.set_locals(addresses);
    }

    /// Has the programs leave these packets to the kernel.
    pub fn set_detours(&self, classes: Classes) {
        self.detours().set(classes, &self.maps.shared, &self.maps.detours);
    }

    /// By rule, and then for malformed packets.
    pub fn filter_hits(&self, filter: &Arc<Filter>) -> Vec<u64> {
        self.maps.filters.hits(filter)
    }

    /// Mends the device through which workers give packets to the kernel. Returns what was wrong with it.
    pub fn repair_hand_back(&self) -> Result<Option<&'static str>> {
        self.hand_back.repair()
    }

    pub fn shared(&self) -> &shared::Shared {
        &self.maps.shared
    }

    /// The writer of the in-driver engine's table, if a port may use that engine. There must be only one.
    pub fn driver_table(&self) -> Option<DriverTable> {
        (self.config.engine != Engine::AfXdp)
            .then(|| DriverTable::new(self.maps.table.clone(), self.maps.pages.clone()))
    }

    pub(super) fn offer_capture(&self, captured: Captured) {
        let wanted = self.maps.shared.captured_fates.load(Relaxed) >> captured.outcome.capture_class() & 1 == 1;
        if wanted && self.captured.push(captured).is_err() {
            self.maps.shared.capture_lost.fetch_add(1, Relaxed);
        }
    }
}
