//! A worker: takes batches from its queues, runs the pipeline, and acts on the verdicts.

use super::Context;
use super::capture::{Captured, SNAP_LENGTH, monotonic_time};
use super::egress::Egress;
use super::frames::Frames;
use super::ring::Descriptor;
use super::shared::{Backlog, Mapped};
use super::slow_path::SlowPath;
use super::socket::Receiver;
use super::tally::WorkerTally;
use super::umem::Umem;
use crate::forward::{BATCH, ETHERNET, Outcome, Pipeline, Verdict};
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::eventfd::EventFd;
use smallvec::SmallVec;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

/// After forwarding a packet a worker looks for the next this long, which is cheaper than being woken.
const SPIN: Duration = Duration::from_micros(100);
/// For this long it wakes often to take back frames that a port still holds.
const COMPLETION: Duration = Duration::from_millis(20);
const SLEEP_MS: u8 = 250;

pub struct Queue {
    pub slot: u8,
    pub index: usize,
    pub receiver: Receiver,
    pub backlogs: Arc<Mapped<Backlog>>,
}

/// Tells the workers to finish what is in their rings and end.
pub struct Stop {
    pub asked: AtomicBool,
    pub bell: EventFd,
}

pub struct Worker<'a> {
    context: &'a Context,
    tally: &'a WorkerTally,
    umem: &'a Umem,
    frames: Frames,
    egress: Egress,
    slow_path: SlowPath,
    /// Since it last slept. OSPF alone is no reason to take a processor from the control thread.
    has_forwarded: bool,
}

impl<'a> Worker<'a> {
    pub fn new(context: &'a Context, number: usize, umem: &'a Umem, frames: Frames, egress: Egress) -> Self {
        let tally = &context.workers[number];
        Self { context, tally, umem, frames, egress, slow_path: SlowPath::default(), has_forwarded: false }
    }

    pub fn run(&mut self, queues: &mut [Queue], stop: &Stop) {
        let (mut pipeline, mut idle_since) = (Pipeline::default(), None);
        loop {
            let is_stopping = stop.asked.load(Relaxed);
            let received: usize = queues.iter_mut().map(|queue| self.serve(queue, &mut pipeline)).sum();
            self.egress.reap(&mut self.frames);
            self.frames.spill();
            self.tally.turns.add(1);
            self.tally.free_frames.set(self.frames.count());
            self.tally.receiving_frames.set(queues.iter().map(|queue| queue.receiver.held()).sum());
            if received > 0 {
                idle_since = None;
                continue;
            }
            let idle = idle_since.get_or_insert_with(Instant::now).elapsed();
            let awaits_frames = self.egress.is_owed_frames() && idle < COMPLETION;
            if is_stopping && !awaits_frames {
                return;
            } else if (self.has_forwarded && idle < SPIN) || self.context.config.busy_poll {
                std::hint::spin_loop();
            } else {
                let sockets = queues.iter().map(|queue| queue.receiver.socket.as_fd()).chain([stop.bell.as_fd()]);
                let mut sockets: SmallVec<[_; 16]> =
                    sockets.map(|socket| PollFd::new(socket, PollFlags::POLLIN)).collect();
                let _ = poll(&mut sockets, if awaits_frames { 1 } else { SLEEP_MS });
                self.has_forwarded = false;
            }
        }
    }

    /// Handles one batch, and says how many descriptors it had.
    fn serve(&mut self, queue: &mut Queue, pipeline: &mut Pipeline) -> usize {
        let Queue { slot, receiver, .. } = queue;
        let mut count = 0;
        if receiver.ring.waiting() > 0 {
            let mut descriptors = [Descriptor::default(); BATCH];
            count = receiver.ring.peek(&mut descriptors);
            if descriptors[..count].iter().fold(0, |all, it| all | it.options) & Descriptor::CONTINUED == 0 {
                self.handle(*slot, &descriptors[..count], pipeline);
            } else {
                // The batch may have ended in the middle of a frame.
                count = descriptors[..count].iter().rposition(|it| !it.is_continued()).map_or(0, |last| last + 1);
                descriptors[..count]
                    .split_inclusive(|it| !it.is_continued())
                    .for_each(|it| self.handle_chain(*slot, it));
            }
            receiver.ring.release(count);
            self.has_forwarded |= self.egress.flush(*slot, &mut self.frames, self.tally);
            self.tally.batches.add(1);
        }
        self.frames.refill(receiver, self.context.config.ring_size as usize);
        if receiver.fill.needs_wakeup() || (self.context.config.busy_poll && count < BATCH) {
            receiver.wake();
        }
        // Worked out afresh each time, so that packets which the socket refused leave no lasting error.
        let backlog = &queue.backlogs.elements()[queue.index];
        backlog.drained.store(backlog.offered.load(Relaxed).wrapping_sub(receiver.ring.waiting() as u32), Relaxed);
        count
    }

    fn handle(&mut self, slot: u8, descriptors: &[Descriptor], pipeline: &mut Pipeline) {
        let (umem, shared) = (self.umem, &self.context.maps.shared);
        if shared.captured_fates.load(Relaxed) != 0 {
            return descriptors.chunks(1).for_each(|frame| self.handle_chain(slot, frame));
        }
        let mut frames: [&mut [u8]; BATCH] = std::array::from_fn(|_| Default::default());
        for (frame, descriptor) in frames.iter_mut().zip(descriptors) {
            // SAFETY: each descriptor is fresh from the receive ring, and has a frame of its own.
            *frame = unsafe { umem.bytes(descriptor) };
        }
        let frames = &mut frames[..descriptors.len()];
        let verdicts = pipeline.run(&self.context.fib.load(), shared.ingress(slot), frames);
        for ((verdict, descriptor), frame) in verdicts.iter().zip(descriptors).zip(frames) {
            if verdict.outcome == Outcome::Forwarded {
                let length = u32::from(verdict.length) + ETHERNET as u32;
                self.egress.gather(verdict.port, Descriptor { length, options: 0, ..*descriptor });
            } else {
                self.set_aside(slot, verdict.outcome, frame, &[]);
                self.frames.recycle([descriptor.address]);
            }
        }
    }

    /// One frame in any number of buffers, with a copy for a capture that wants it.
    fn handle_chain(&mut self, slot: u8, chain: &[Descriptor]) {
        let (context, umem) = (self.context, self.umem);
        // SAFETY: each descriptor is fresh from the receive ring, and has a frame of its own.
        let mut parts = chain.iter().map(|descriptor| unsafe { umem.bytes(descriptor) });
        let Some(first) = parts.next() else { return };
        let rest: SmallVec<[&[u8]; 8]> = parts.map(|part| &*part).collect();
        let shared = &context.maps.shared;
        let is_wanted = shared.captured_fates.load(Relaxed) != 0 && shared.filter.matches(slot, first);
        let copy = is_wanted.then(|| (monotonic_time(), [&[&*first], &rest[..]].concat().concat()));

        let Verdict { length, port, mut outcome } =
            Pipeline::run_chain(&context.fib.load(), shared.ingress(slot), first, &rest);
        let mut left = u32::from(length) + ETHERNET as u32;
        if outcome != Outcome::Forwarded {
            (outcome, left) = (self.set_aside(slot, outcome, first, &rest), 0);
        }
        for descriptor in chain {
            let length = descriptor.length.min(left);
            left -= length;
            let options = if left > 0 { Descriptor::CONTINUED } else { 0 };
            match length {
                0 => self.frames.recycle([descriptor.address]),
                _ => self.egress.gather(port, Descriptor { length, options, ..*descriptor }),
            }
        }
        if let Some((time, mut frame)) = copy {
            let length = frame.len();
            frame.truncate(SNAP_LENGTH);
            context.offer_capture(Captured { time, interface: context.interface(slot), outcome, length, frame });
        }
    }

    fn set_aside(&mut self, slot: u8, outcome: Outcome, first: &[u8], rest: &[&[u8]]) -> Outcome {
        let outcome = self.slow_path.deliver(self.context, slot, outcome, first, rest);
        self.tally.outcomes[usize::from(slot)][outcome as usize].add(1);
        outcome
    }
}
