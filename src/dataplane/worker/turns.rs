//! A worker: goes round its lanes, carries out orders between batches, and sleeps when there is nothing to do.

use super::batch::Batches;
use super::crew::Crew;
use super::lane::{Lane, Retired};
use super::patience::Patience;
use super::relay::{Doorbell, Relay};
use crate::dataplane::observe::counts::WorkerCounts;
use crate::forward::BATCH;
use crate::host::system::cpus;
use crate::plan::Forwarder;
use nix::poll::{PollFd, PollFlags, poll};
use smallvec::SmallVec;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{Receiver, Sender, TryRecvError};
use std::time::{Duration, Instant};

/// For this long it wakes often to take back frames that a port still holds.
const COMPLETION: Duration = Duration::from_millis(20);
const SLEEP_MS: u8 = 250;
/// A worker that never sleeps catches up after this many turns.
const TURNS_BETWEEN_UPDATES: u64 = 1024;

/// A `u64` is a set of slots.
pub enum Order {
    /// New lanes, and the relay by which to reach each new port from a lane that has no transmit queue for it.
    Add(Vec<Lane>, Vec<(u8, Arc<Relay>)>),
    /// Handle all that has been received so far, while more comes.
    CatchUp,
    /// Handle all that these ports have received. Their programs offer no more.
    Drain(u64),
    /// Give up their sockets, once what is to leave by them has left.
    Remove(u64),
}

pub struct Worker<'a> {
    crew: &'a Crew,
    counts: &'a WorkerCounts,
    doorbell: &'a Doorbell,
    batches: Batches<'a>,
    lanes: Vec<Lane>,
    /// Whether a relay may hold a packet for one of the transmit queues.
    has_relayed: bool,
}

impl<'a> Worker<'a> {
    pub fn new(crew: &'a Crew, number: usize, doorbell: &'a Doorbell) -> Self {
        Self {
            crew,
            counts: &crew.observer.totals.workers[number],
            doorbell,
            batches: Batches::new(crew, number),
            lanes: Vec::new(),
            has_relayed: false,
        }
    }

    /// Answers each order when it is done, before it is given the next. Ends when no more can come.
    pub fn run(mut self, orders: &Receiver<Order>, answers: &Sender<Retired>) {
        let (mut order, mut idle_since, mut patience) = (None, None, Patience::default());
        // The thread that started this one may be keeping off some CPUs.
        let _ = cpus::run_on(&cpus::allowed());
        loop {
            if self.doorbell.answer() {
                self.has_relayed = true;
                match orders.try_recv() {
                    Ok(new) => order = Some((new, (Instant::now(), self.counts.turns.get()))),
                    Err(TryRecvError::Empty) => {}
                    Err(TryRecvError::Disconnected) => return,
                }
            }
            let (handled, is_owed_frames) = self.turn();
            if let Some((done, _)) = order.take_if(|(order, given)| self.can_finish(order, *given)) {
                let _ = answers.send(self.finish(done));
            }
            if handled > 0 {
                idle_since = None;
                patience.earn(handled);
                continue;
            }
            let idle = idle_since.get_or_insert_with(Instant::now).elapsed();
            // OSPF alone is no reason to take a processor from the control thread.
            if (self.batches.has_forwarded && patience.outlasts(idle)) || self.crew.config.busy_poll {
                std::hint::spin_loop();
            } else {
                self.sleep(if order.is_some() || (is_owed_frames && idle < COMPLETION) { 1 } else { SLEEP_MS });
            }
        }
    }

    /// Returns how much there was to do, and whether a port still holds frames to send.
    fn turn(&mut self) -> (usize, bool) {
        let (mut handled, mut is_owed_frames) = (0, false);
        let has_relayed = std::mem::take(&mut self.has_relayed);
        for lane in &mut self.lanes {
            for place in 0..lane.rx_queues.len() {
                let count =
                    if lane.rx_queues[place].receiver.ring.waiting() > 0 { self.batches.serve(lane, place) } else { 0 };
                let receiver = &lane.rx_queues[place].receiver;
                if receiver.fill.needs_wakeup() || (self.crew.config.busy_poll && count < BATCH) {
                    receiver.wake();
                }
                handled += count;
            }
            for tx in &mut lane.tx_queues {
                if has_relayed {
                    let relayed = tx.empty_relays(&lane.umem, &mut lane.frames);
                    self.has_relayed |= tx.relays.iter().any(|relay| !relay.is_empty());
                    self.batches.has_forwarded |= relayed > 0;
                    handled += relayed;
                }
                if tx.held() > 0 {
                    let before = tx.held();
                    is_owed_frames |= tx.drive(&mut lane.frames, self.counts);
                    // That has made room for what waits in a relay.
                    handled += usize::from(self.has_relayed && tx.held() < before);
                }
            }
        }
        self.counts.turns.add(1);
        if self.counts.turns.get().is_multiple_of(TURNS_BETWEEN_UPDATES) {
            self.catch_up();
        }
        (handled, is_owed_frames)
    }

    /// A worker that gets only exceptions and OSPF is woken wherever a CPU is free. Pinned, it would wait for whatever
    /// the kernel is doing on its own, and a link's failure keeps the kernel busy just when an LSA is urgent.
    fn follow_engines(&self) {
        let (Crew { config, observer, .. }, mut rx_queues) =
            (self.crew, self.lanes.iter().flat_map(|lane| &lane.rx_queues));
        let is_placed = !config.cpus.is_empty() || config.busy_poll;
        let is_pinned = is_placed || rx_queues.any(|rx| observer.tables.ports.forwarder(rx.slot) == Forwarder::Workers);
        if self.counts.is_pinned.swap(is_pinned, Relaxed) != is_pinned {
            let cpus = if is_pinned { vec![self.counts.cpu] } else { cpus::allowed() };
            if let Err(error) = cpus::run_on(&cpus) {
                tracing::warn!("a worker cannot be moved to the CPUs {cpus:?}: {error}");
            }
        }
    }

    /// What need not be done for every batch.
    fn catch_up(&mut self) {
        self.follow_engines();
        self.lanes.iter_mut().flat_map(|lane| &mut lane.rx_queues).for_each(|rx| rx.correct_backlog());
        self.update_gauges();
    }

    fn update_gauges(&self) {
        let sum = |count: fn(&Lane) -> usize| self.lanes.iter().map(count).sum();
        self.counts.all_frames.set(sum(Lane::total_frames));
        self.counts.free_frames.set(sum(|lane| lane.frames.free.len()));
        self.counts.receiving_frames.set(sum(Lane::receiving_frames));
        self.counts.transmitting_frames.set(sum(Lane::transmitting_frames));
    }

    fn sleep(&mut self, milliseconds: u8) {
        self.catch_up();
        self.batches.has_forwarded = false;
        let sockets = self.lanes.iter().flat_map(|lane| &lane.rx_queues).map(|rx| rx.receiver.socket.as_fd());
        let mut waits: SmallVec<[_; 16]> = [self.doorbell.event.as_fd()]
            .into_iter()
            .chain(sockets)
            .map(|it| PollFd::new(it, PollFlags::POLLIN))
            .collect();
        self.doorbell.doze(|| poll(&mut waits, milliseconds).is_ok() && waits[0].any() == Some(true));
    }

    fn has_drained(&mut self, slots: u64) -> bool {
        let mut rx_queues = self.lanes.iter_mut().flat_map(|lane| &mut lane.rx_queues);
        rx_queues.all(|rx| slots >> rx.slot & 1 == 0 || rx.receiver.ring.waiting() == 0)
    }

    /// The order was given at this time, and after this many turns.
    fn can_finish(&mut self, order: &Order, (given, turns): (Instant, u64)) -> bool {
        match *order {
            Order::Add(..) => true,
            Order::CatchUp => {
                let turns_for_a_ring = u64::from(self.crew.config.ring_size.of_port(true)) / BATCH as u64;
                self.has_drained(u64::MAX) || self.counts.turns.get() - turns > turns_for_a_ring
            }
            Order::Drain(slots) => self.has_drained(slots),
            Order::Remove(slots) => {
                let mut tx_queues = self.lanes.iter().flat_map(|lane| &lane.tx_queues);
                given.elapsed() > COMPLETION || tx_queues.all(|tx| slots >> tx.slot & 1 == 0 || tx.is_idle())
            }
        }
    }

    fn finish(&mut self, order: Order) -> Retired {
        let mut retired = Retired::default();
        match order {
            Order::Add(lanes, relays) => {
                self.lanes.extend(lanes);
                relays.into_iter().for_each(|(slot, relay)| self.batches.relays[usize::from(slot)] = Some(relay));
            }
            Order::CatchUp | Order::Drain(_) => {}
            Order::Remove(slots) => {
                for lane in &mut self.lanes {
                    let leaving = lane.tx_queues.iter_mut().filter(|tx| slots >> tx.slot & 1 == 1);
                    leaving.for_each(|tx| tx.give_up(self.counts));
                    lane.retire(slots, &mut retired);
                }
                retired.add_lanes(self.lanes.extract_if(.., |lane| lane.rx_queues.is_empty()));
                let relays = self.batches.relays.iter_mut().enumerate();
                relays.filter(|(slot, _)| slots >> slot & 1 == 1).for_each(|(_, relay)| *relay = None);
            }
        }
        self.catch_up();
        retired
    }
}
