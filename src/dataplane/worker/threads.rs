//! The worker threads and their watchdog. They run on while ports come and go.

use super::crew::Crew;
use super::lane::{Lane, Retired};
use super::relay::{Doorbell, Relay};
use super::turns::{Order, Worker};
use crate::dataplane::observe::counts::WorkerCounts;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::JoinHandle;
use std::time::Duration;

const WATCH_GAP: Duration = Duration::from_millis(500);
/// Counted in looks and not in seconds, so that a pause of the whole process is no hang.
const LOOKS_UNTIL_HUNG: u32 = 6;

struct Thread {
    orders: mpsc::Sender<Order>,
    answers: mpsc::Receiver<Retired>,
    doorbell: Arc<Doorbell>,
    handle: JoinHandle<()>,
}

pub struct Workers {
    threads: Vec<Thread>,
    /// The watchdog ends when this is dropped.
    _watched: mpsc::Sender<()>,
}

impl Workers {
    pub fn start(crew: &Arc<Crew>) -> std::io::Result<Self> {
        let (_watched, ended) = mpsc::channel();
        let mut workers = Self { threads: Vec::new(), _watched };
        for number in 0..crew.cpus().len() {
            let ((orders, inbox), (outbox, answers)) = (mpsc::channel(), mpsc::channel());
            let doorbell = Arc::new(Doorbell::new()?);
            let (crew, own_bell) = (crew.clone(), doorbell.clone());
            let handle = std::thread::Builder::new().name(format!("worker-{number}")).spawn(move || {
                Worker::new(&crew, number, &own_bell).run(&inbox, &outbox);
            })?;
            workers.threads.push(Thread { orders, answers, doorbell, handle });
        }
        let totals = crew.observer.totals.clone();
        std::thread::Builder::new().name("watchdog".into()).spawn(move || watch(&totals.workers, &ended))?;
        Ok(workers)
    }

    /// Gives each worker its order, and returns when all have done theirs.
    fn order(&self, orders: impl Iterator<Item = Order>) {
        for (thread, order) in self.threads.iter().zip(orders) {
            let _ = thread.orders.send(order);
            thread.doorbell.ring();
        }
        self.threads.iter().for_each(|thread| drop(thread.answers.recv()));
    }

    /// Takes the lanes of new ports, each with the number of its worker.
    pub fn add(&self, mut lanes: Vec<(usize, Lane)>) {
        let mut tx_queues = BTreeMap::<u8, Vec<_>>::new();
        for (worker, lane) in &mut lanes {
            lane.tx_queues.iter_mut().for_each(|tx| tx_queues.entry(tx.slot).or_default().push((*worker, tx)));
        }
        let mut relays = vec![Vec::new(); self.threads.len()];
        for (slot, tx_queues) in &mut tx_queues {
            for (writer, relays) in relays.iter_mut().enumerate() {
                let place =
                    tx_queues.iter().position(|(owner, _)| *owner == writer).unwrap_or(writer % tx_queues.len());
                let (reader, tx) = &mut tx_queues[place];
                let relay = Arc::new(Relay::new(self.threads[*reader].doorbell.clone()));
                tx.relays.push(relay.clone());
                relays.push((*slot, relay));
            }
        }
        self.order(relays.into_iter().enumerate().map(|(worker, relays)| {
            Order::Add(lanes.extract_if(.., |(owner, _)| *owner == worker).map(|(_, lane)| lane).collect(), relays)
        }));
    }

    /// Returns when no worker has a packet, or a version of a table, from before the call.
    pub fn catch_up(&self) {
        self.order(std::iter::repeat_with(|| Order::CatchUp));
    }

    /// Closes the sockets of a set of slots, whose programs have stopped. What they hold is forwarded first.
    pub fn remove(&self, slots: u64) {
        self.order(std::iter::repeat_with(|| Order::Drain(slots)));
        self.order(std::iter::repeat_with(|| Order::Remove(slots)));
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        for Thread { orders, doorbell, handle, .. } in self.threads.drain(..) {
            drop(orders);
            doorbell.ring();
            let _ = handle.join();
        }
    }
}

/// A hung worker would swallow its queues' traffic for ever. Without the process, the kernel forwards.
fn watch(workers: &[WorkerCounts], ended: &mpsc::Receiver<()>) {
    let mut seen = vec![(0, 0); workers.len()];
    while ended.recv_timeout(WATCH_GAP) == Err(RecvTimeoutError::Timeout) {
        for ((turns, looks), worker) in seen.iter_mut().zip(workers) {
            let now = worker.turns.get();
            (*turns, *looks) = (now, if now == *turns { *looks + 1 } else { 0 });
            if *looks == LOOKS_UNTIL_HUNG {
                tracing::error!("the worker on CPU {} hangs: exiting, so that the kernel forwards", worker.cpu);
                std::process::exit(1);
            }
        }
    }
}
