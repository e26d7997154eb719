//! The sockets, packet memory and threads that serve one set of ports.

use super::Context;
use super::egress::{self, Egress, SharedTransmitter};
use super::frames::{Frames, KEPT};
use super::port::Port;
use super::socket;
use super::umem::Umem;
use super::worker::{Queue, Stop, Worker};
use crate::forward::BATCH;
use crate::net::IfIndex;
use crate::status::counters::FrameCounters;
use anyhow::Result;
use crossbeam::queue::ArrayQueue;
use nix::sched::{CpuSet, sched_setaffinity};
use nix::sys::eventfd::{EfdFlags, EventFd};
use std::collections::BTreeMap;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;
use std::time::Duration;

const WATCH_GAP: Duration = Duration::from_millis(500);
/// Counted in looks and not in seconds, so that a pause of the whole process is no hang.
const LOOKS_UNTIL_HUNG: u32 = 6;

pub struct Crew {
    stop: Arc<Stop>,
    threads: Vec<JoinHandle<()>>,
    /// The watchdog ends when this is dropped.
    _watched: mpsc::Sender<()>,
    sockets: Vec<(IfIndex, Arc<OwnedFd>)>,
    transmitters: Vec<SharedTransmitter>,
    common: Arc<ArrayQueue<u64>>,
}

impl Crew {
    /// A port whose sockets cannot be opened is removed, and `refused` hears why. The programs are not
    /// told of the sockets yet: see [`Self::connect`].
    pub fn start(
        context: &Arc<Context>,
        ports: &mut BTreeMap<IfIndex, Port>,
        mut refused: impl FnMut(&Port, anyhow::Error),
    ) -> Result<Self> {
        let (ring_size, workers) = (context.config.ring_size as usize, context.cpus.len());
        let queue_count: usize = ports.values().map(|port| port.spec.queues as usize).sum();
        let umem = Arc::new(Umem::new(queue_count * (ring_size + ring_size / 2) + workers * (KEPT + BATCH))?);
        let mut free: Vec<u64> = umem.frames().collect();
        let common = Arc::new(ArrayQueue::new(free.len()));

        let mut queues: Vec<Vec<Queue>> = (0..workers).map(|_| Vec::new()).collect();
        let mut exits = vec![std::array::from_fn(|_| None); workers];
        let (mut sockets, mut transmitters) = (Vec::new(), Vec::new());
        ports.retain(|interface, port| {
            let pairs = match port.open(&context.config, &umem, &mut free) {
                Ok(pairs) => pairs,
                Err(error) => return (refused(port, error), false).1,
            };
            let first = transmitters.len();
            for (index, (receiver, transmitter)) in pairs.into_iter().enumerate() {
                sockets.push((*interface, receiver.socket.clone()));
                transmitters.push(Arc::new(Mutex::new(transmitter)));
                // The least busy of the workers that are nearest to the NIC.
                let distance = |worker: usize| !port.spec.near_cpus.contains(&context.cpus[worker]);
                let worker = (0..workers).min_by_key(|worker| (distance(*worker), queues[*worker].len())).unwrap_or(0);
                queues[worker].push(Queue {
                    slot: port.slot,
                    index,
                    receiver,
                    backlogs: port.attachment.backlogs.clone(),
                });
            }
            for (exits, transmitter) in exits.iter_mut().zip(transmitters[first..].iter().cycle()) {
                exits[usize::from(port.slot)] = Some(transmitter.clone());
            }
            true
        });
        free.into_iter().for_each(|frame| _ = common.push(frame));

        let stop = Arc::new(Stop { asked: false.into(), bell: EventFd::from_flags(EfdFlags::EFD_CLOEXEC)? });
        let (_watched, ended) = mpsc::channel();
        let mut crew = Self { stop, threads: Vec::new(), _watched, sockets, transmitters, common };
        for (number, (mut queues, exits)) in queues.into_iter().zip(exits).enumerate() {
            let (context, umem, stop, common) = (context.clone(), umem.clone(), crew.stop.clone(), crew.common.clone());
            crew.threads.push(std::thread::Builder::new().name(format!("worker-{number}")).spawn(move || {
                pin(context.cpus[number]);
                Worker::new(&context, number, &umem, Frames::new(common), Egress::new(exits, ring_size / 2))
                    .run(&mut queues, &stop);
            })?);
        }
        let context = context.clone();
        std::thread::Builder::new().name("watchdog".into()).spawn(move || watch(&context, &ended))?;
        Ok(crew)
    }

    /// Lets the packets come.
    pub fn connect(&self, port: &Port) -> Result<()> {
        (0..)
            .zip(self.sockets_of(port.spec.index))
            .try_for_each(|(queue, socket)| port.attachment.add_socket(queue, socket.as_fd()))
    }

    fn sockets_of(&self, interface: IfIndex) -> impl Iterator<Item = &Arc<OwnedFd>> {
        self.sockets.iter().filter(move |(other, _)| *other == interface).map(|(_, socket)| socket)
    }

    pub fn ring_drops(&self, interface: IfIndex) -> u64 {
        self.sockets_of(interface).map(|socket| socket::ring_drops(socket.as_fd())).sum()
    }

    pub fn frames(&self, context: &Context) -> FrameCounters {
        FrameCounters {
            total: self.common.capacity() as u64,
            free: self.common.len() as u64 + context.workers.iter().map(|worker| worker.free_frames.get()).sum::<u64>(),
            receiving: context.workers.iter().map(|worker| worker.receiving_frames.get()).sum(),
            transmitting: self.transmitters.iter().map(|transmitter| egress::lock(transmitter).held() as u64).sum(),
        }
    }
}

impl Drop for Crew {
    /// The workers end once their rings are empty, so take the sockets from the programs first.
    fn drop(&mut self) {
        self.stop.asked.store(true, Relaxed);
        let _ = self.stop.bell.write(1);
        self.threads.drain(..).for_each(|thread| drop(thread.join()));
    }
}

fn pin(cpu: usize) {
    let mut set = CpuSet::new();
    if let Err(error) = set.set(cpu).and_then(|()| sched_setaffinity(nix::unistd::Pid::from_raw(0), &set)) {
        tracing::warn!("a worker cannot be pinned to CPU {cpu}: {error}");
    }
}

/// A hung worker would swallow its queues' traffic for ever. Without the process, the kernel forwards.
fn watch(context: &Context, ended: &mpsc::Receiver<()>) {
    let mut seen = vec![(0, 0); context.workers.len()];
    while ended.recv_timeout(WATCH_GAP) == Err(RecvTimeoutError::Timeout) {
        for ((turns, looks), (worker, cpu)) in seen.iter_mut().zip(context.workers.iter().zip(&context.cpus)) {
            let now = worker.turns.get();
            (*turns, *looks) = (now, if now == *turns { *looks + 1 } else { 0 });
            if *looks == LOOKS_UNTIL_HUNG {
                tracing::error!("the worker on CPU {cpu} hangs: exiting, so that the kernel forwards");
                std::process::exit(1);
            }
        }
    }
}
