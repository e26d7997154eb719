//! What each worker counts. It is the only writer of its counts.

use crate::fib::{INTERFACES, SLOTS};
use crate::forward::{OUTCOMES, Outcome};
use bytemuck::Zeroable;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

/// The numbers of the interfaces that a forwarded packet came in by and leaves by, and the length of its frame on each.
#[derive(Clone, Copy, Default, PartialEq, Eq, Zeroable)]
#[repr(C, align(8))]
pub struct Passage {
    pub ingress: u16,
    pub egress: u16,
    pub lengths: [u16; 2],
}

/// A count with a single writer, which therefore needs no locked instruction.
#[derive(Default, Zeroable)]
pub struct Count(AtomicU64);

impl Count {
    #[inline]
    pub fn add(&self, more: usize) {
        self.0.store(self.get() + more as u64, Relaxed);
    }

    pub fn set(&self, value: usize) {
        self.0.store(value as u64, Relaxed);
    }

    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// Packets, and their bytes.
#[derive(Zeroable)]
pub struct Volume(pub [Count; 2]);

impl Volume {
    #[inline]
    pub fn add(&self, packets: usize, bytes: usize) {
        self.0[0].add(packets);
        self.0[1].add(bytes);
    }
}

#[derive(Zeroable)]
#[repr(C)]
pub struct InterfaceCounts {
    pub transmitted: Volume,
    /// Of the packets that came in by it.
    pub outcomes: [Volume; OUTCOMES],
}

/// In pages, each of which is made when it is first needed.
struct ByInterface([OnceLock<Box<[InterfaceCounts; SLOTS]>>; INTERFACES / SLOTS]);

impl Default for ByInterface {
    fn default() -> Self {
        Self(std::array::from_fn(|_| OnceLock::new()))
    }
}

/// One worker's counts, on cache lines of their own.
#[derive(Default)]
#[repr(align(128))]
pub struct WorkerCounts {
    /// The one that it is pinned to, while it is.
    pub cpu: usize,
    pub is_pinned: AtomicBool,
    /// Of its loop, which the watchdog expects to go on.
    pub turns: Count,
    pub received: Count,
    pub batches: Count,
    pub all_frames: Count,
    pub free_frames: Count,
    pub receiving_frames: Count,
    pub transmitting_frames: Count,
    interfaces: ByInterface,
}

impl WorkerCounts {
    pub fn on(cpu: usize) -> Self {
        Self { cpu, ..Self::default() }
    }

    /// `None` if it has counted nothing for this interface or those near it.
    pub fn existing(&self, interface: u16) -> Option<&InterfaceCounts> {
        let number = usize::from(interface) % INTERFACES;
        Some(&self.interfaces.0[number / SLOTS].get()?[number % SLOTS])
    }

    #[inline]
    pub fn of(&self, interface: u16) -> &InterfaceCounts {
        let number = usize::from(interface) % INTERFACES;
        &self.interfaces.0[number / SLOTS].get_or_init(bytemuck::zeroed_box)[number % SLOTS]
    }

    /// For one frame.
    #[inline]
    pub fn count(&self, interface: u16, outcome: Outcome, bytes: usize) {
        self.of(interface).outcomes[outcome as usize].add(1, bytes);
    }

    pub fn total(&self, wanted: impl Fn(Outcome) -> bool) -> u64 {
        let interfaces = self.interfaces.0.iter().filter_map(OnceLock::get).flat_map(|page| page.iter());
        let counts = interfaces.flat_map(|interface| interface.outcomes.iter().zip(Outcome::ALL));
        counts.filter(|(_, outcome)| wanted(**outcome)).map(|(volume, _)| volume.0[0].get()).sum()
    }
}
