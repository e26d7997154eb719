//! Adding up what the programs, the workers and the sockets have counted, whenever somebody asks.

use super::counts::{InterfaceCounts, WorkerCounts};
use crate::dataplane::tables::Tables;
use crate::dataplane::tables::counts::{Counts, OF_BYTES, OF_PACKETS};
use crate::dataplane::xsk::socket;
use crate::fib::SLOTS;
use crate::forward::report::{FrameCounters, PortCounters, WorkerCounters};
use crate::forward::{Fate, Outcome};
use crate::host::system::cpus;
use arc_swap::ArcSwap;
use std::collections::BTreeMap;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

/// No lock here is held while anything waits.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// What a port's sockets have lost: the sum for those that are closed, and those that are open.
#[derive(Default)]
pub struct RingDrops(Mutex<(u64, Vec<Arc<OwnedFd>>)>);

fn with_open((closed, open): &(u64, Vec<Arc<OwnedFd>>)) -> u64 {
    closed + open.iter().map(|socket| socket::ring_drops(socket.as_fd())).sum::<u64>()
}

impl RingDrops {
    /// The caller must still hold the sockets that go, as closing one takes long.
    pub fn set_sockets(&self, sockets: Vec<Arc<OwnedFd>>) {
        let drops = &mut *lock(&self.0);
        *drops = (with_open(drops), sockets);
    }
}

/// What counts under a number: a port, or an interface on top of one.
pub struct Listed {
    pub number: u16,
    pub name: String,
    /// What had been counted under that number before it came.
    pub earlier: PortCounters,
    pub ring_drops: Option<Arc<RingDrops>>,
}

pub struct Totals {
    tables: Arc<Tables>,
    pub workers: Box<[WorkerCounts]>,
    listed: ArcSwap<Vec<Listed>>,
    /// By interface, the redirects that were last reported as forwarded, and as transmitted: in packets and in bytes.
    reported: Mutex<BTreeMap<u16, [[u64; 2]; 2]>>,
}

impl Totals {
    /// Each of the `cpus` has a worker.
    pub fn new(tables: Arc<Tables>, cpus: &[usize]) -> Self {
        let workers = cpus.iter().copied().map(WorkerCounts::on).collect();
        Self { tables, workers, listed: ArcSwap::default(), reported: Mutex::default() }
    }

    pub fn list(&self, listed: Vec<Listed>) {
        self.listed.store(listed.into());
    }

    /// All that has been counted under each of these numbers, whichever interface had it.
    pub fn read(&self, numbers: impl IntoIterator<Item = u16>) -> Vec<PortCounters> {
        let mut pages = BTreeMap::new();
        let of_number = |number: u16| {
            let (page, place) = (usize::from(number) / SLOTS, usize::from(number) % SLOTS);
            let read = || [OF_PACKETS, OF_BYTES].map(|which| self.tables.counts.read(page, which));
            let [packets, mut bytes] = pages.entry(page).or_insert_with(read).each_ref().map(|page| page[place]);
            (bytes.transmitted, bytes.outcomes[Outcome::Forwarded as usize]) =
                (packets.transmitted_bytes, packets.forwarded_bytes);
            let by_workers = Vec::from_iter(self.workers.iter().filter_map(|worker| worker.existing(number)));
            let mut reported = lock(&self.reported);
            let [of_packets, of_bytes] = reported.entry(number).or_default();
            sum(&packets, &by_workers, 0, of_packets).with_bytes(sum(&bytes, &by_workers, 1, of_bytes))
        };
        numbers.into_iter().map(of_number).collect()
    }

    /// Of the ports, and then of the interfaces on top of them. Each frame is in one.
    pub fn ports(&self) -> Vec<PortCounters> {
        let listed = self.listed.load_full();
        let of_listed = |(listed, counted): (&Listed, PortCounters)| {
            let ring_dropped = listed.ring_drops.as_ref().map_or(0, |drops| with_open(&lock(&drops.0)));
            let mut counters = PortCounters { name: listed.name.clone(), ring_dropped, ..counted };
            counters.since(&listed.earlier, &u64::saturating_sub);
            counters.find_ring_dropped_bytes();
            counters
        };
        listed.iter().zip(self.read(listed.iter().map(|listed| listed.number))).map(of_listed).collect()
    }

    /// The names of those among [`Self::ports`] that are ports themselves.
    pub fn port_names(&self) -> Vec<String> {
        self.listed.load().iter().filter(|it| usize::from(it.number) < SLOTS).map(|it| it.name.clone()).collect()
    }

    pub fn by_worker(&self) -> Vec<WorkerCounters> {
        let of_worker = |worker: &WorkerCounts| WorkerCounters {
            cpu: worker.cpu,
            received: worker.received.get(),
            batches: worker.batches.get(),
            dropped: worker.total(|outcome| outcome.fate() == Fate::Dropped),
        };
        self.workers.iter().map(of_worker).collect()
    }

    pub fn frames(&self) -> FrameCounters {
        let sum = |count: fn(&WorkerCounts) -> u64| self.workers.iter().map(count).sum();
        FrameCounters {
            total: sum(|worker| worker.all_frames.get()),
            free: sum(|worker| worker.free_frames.get()),
            receiving: sum(|worker| worker.receiving_frames.get()),
            transmitting: sum(|worker| worker.transmitting_frames.get()),
        }
    }

    /// Moves the calling thread off the CPUs of the pinned workers, if there are others. For a thread that wakes all the
    /// time: packets would wait behind it.
    pub fn keep_off_workers(&self) {
        let is_taken = |cpu: &usize| self.workers.iter().any(|it| it.cpu == *cpu && it.is_pinned.load(Relaxed));
        let _ = cpus::run_on(&Vec::from_iter(cpus::allowed().into_iter().filter(|cpu| !is_taken(cpu))));
    }
}

/// `unit` is 0 for packets, and 1 for bytes. Either goes into the fields for packets.
fn sum(
    programs: &Counts,
    workers: &[&InterfaceCounts],
    unit: usize,
    [forwarded, transmitted]: &mut [u64; 2],
) -> PortCounters {
    // A refusal follows its redirect by some microseconds. One that is read between the two must not
    // make a counter go back.
    let redirected = programs.outcomes[Outcome::Forwarded as usize];
    *forwarded = redirected.saturating_sub(programs.refused_in).max(*forwarded);
    *transmitted = programs.transmitted.saturating_sub(programs.refused_out).max(*transmitted);
    let mut port = PortCounters {
        received: programs.delivered + redirected,
        transmitted: *transmitted + workers.iter().map(|worker| worker.transmitted.0[unit].get()).sum::<u64>(),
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
        let count = in_driver + workers.iter().map(|worker| worker.outcomes[place].0[unit].get()).sum::<u64>();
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
