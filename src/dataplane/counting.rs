//! Counting packets: by the programs on each CPU and by each worker, and summed when somebody asks.

use super::count_pages::CountPages;
use super::shared::Counts;
use crate::fib::{INTERFACES, SLOTS};
use crate::forward::report::PortCounters;
use crate::forward::{Fate, OUTCOMES, Outcome};
use bytemuck::Zeroable;
use std::collections::BTreeMap;
use std::sync::OnceLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

/// The numbers of the interfaces that a forwarded packet came in by and leaves by.
#[derive(Clone, Copy, Default, PartialEq, Eq, Zeroable)]
#[repr(C, align(4))]
pub struct Passage {
    pub ingress: u16,
    pub egress: u16,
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

#[derive(Zeroable)]
#[repr(C)]
pub struct InterfaceCounts {
    pub transmitted: Count,
    /// Of the packets that came in by it.
    pub outcomes: [Count; OUTCOMES],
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
    #[inline]
    pub fn of(&self, interface: u16) -> &InterfaceCounts {
        let number = usize::from(interface) % INTERFACES;
        &self.interfaces.0[number / SLOTS].get_or_init(bytemuck::zeroed_box)[number % SLOTS]
    }

    #[inline]
    pub fn count(&self, interface: u16, outcome: Outcome, packets: usize) {
        self.of(interface).outcomes[outcome as usize].add(packets);
    }

    pub fn total(&self, wanted: impl Fn(Outcome) -> bool) -> u64 {
        let interfaces = self.interfaces.0.iter().filter_map(OnceLock::get).flat_map(|page| page.iter());
        let counts = interfaces.flat_map(|interface| interface.outcomes.iter().zip(Outcome::ALL));
        counts.filter(|(_, outcome)| wanted(**outcome)).map(|(count, _)| count.get()).sum()
    }
}

/// Adds up what the programs and the workers have counted.
#[derive(Default)]
pub struct Totals {
    /// By interface, the redirects that were last reported as forwarded, and as transmitted.
    reported: BTreeMap<u16, [u64; 2]>,
}

impl Totals {
    /// All that has been counted under each of these numbers, whichever interface had it.
    pub fn read(&mut self, numbers: &[u16], programs: &CountPages, workers: &[WorkerCounts]) -> Vec<PortCounters> {
        let mut pages = BTreeMap::new();
        let of_number = |number: &u16| {
            let (page, place) = (usize::from(*number) / SLOTS, usize::from(*number) % SLOTS);
            let in_driver = &pages.entry(page).or_insert_with(|| programs.read(page))[place];
            let by_workers = workers.iter().filter_map(|worker| Some(&worker.interfaces.0[page].get()?[place]));
            sum(in_driver, &Vec::from_iter(by_workers), self.reported.entry(*number).or_default())
        };
        numbers.iter().map(of_number).collect()
    }
}

fn sum(programs: &Counts, workers: &[&InterfaceCounts], [forwarded, transmitted]: &mut [u64; 2]) -> PortCounters {
    // A refusal follows its redirect by some microseconds. One that is read between the two must not
    // make a counter go back.
    let redirected = programs.outcomes[Outcome::Forwarded as usize];
    *forwarded = redirected.saturating_sub(programs.refused_in).max(*forwarded);
    *transmitted = programs.transmitted.saturating_sub(programs.refused_out).max(*transmitted);
    let mut port = PortCounters {
        received: programs.received,
        transmitted: *transmitted + workers.iter().map(|worker| worker.transmitted.get()).sum::<u64>(),
        forwarded_in_driver: *forwarded,
        ..Default::default()
    };
    for (place, outcome) in Outcome::ALL.iter().enumerate() {
        let in_driver = match outcome {
            Outcome::Forwarded => *forwarded,
            // A port is also told of the refusals for the interfaces on top of it.
            Outcome::EgressDrop => redirected.max(programs.refused_in) - *forwarded,
            _ => programs.outcomes[place],
        };
        let count = in_driver + workers.iter().map(|worker| worker.outcomes[place].get()).sum::<u64>();
        match outcome.fate() {
            _ if count == 0 => {}
            Fate::Forwarded => port.forwarded = count,
            Fate::Diverted => port.diverted = count,
            Fate::Kernel => drop(port.to_kernel.insert(outcome.name().to_owned(), count)),
            Fate::Dropped => drop(port.dropped.insert(outcome.name().to_owned(), count)),
        }
    }
    port
}
