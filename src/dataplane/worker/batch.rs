//! One batch from one queue: through the pipeline, and on to its egress or the slow path.

use super::countdown::Countdown;
use super::crew::Crew;
use super::lane::Lane;
use super::relay::Relay;
use crate::dataplane::observe::capture::{Captures, monotonic_time};
use crate::dataplane::observe::counts::{Passage, WorkerCounts};
use crate::dataplane::punt::slow_path::SlowPath;
use crate::dataplane::tables::Tables;
use crate::dataplane::tables::capture::SampleRecord;
use crate::dataplane::xsk::ring::Descriptor;
use crate::dataplane::xsk::umem::{Frames, Umem};
use crate::fib::SLOTS;
use crate::firewall::Ticket;
use crate::forward::permit::{self, Admitted};
use crate::forward::{self, BATCH, Fate, Outcome, Pipeline, ROOM, Verdict};
use smallvec::SmallVec;
use std::num::Wrapping;
use std::sync::Arc;

/// The packets of a batch that are to be sent, by their egress.
struct Gathered {
    descriptors: Box<[[Descriptor; BATCH]; SLOTS]>,
    passages: Box<[[Passage; BATCH]; SLOTS]>,
    counts: [u8; SLOTS],
    /// The set of slots that have any.
    slots: u64,
}

impl Gathered {
    #[inline(always)]
    fn add(&mut self, port: u8, descriptor: Descriptor, passage: Passage) {
        let slot = usize::from(port) % SLOTS;
        self.descriptors[slot][usize::from(self.counts[slot]) % BATCH] = descriptor;
        self.passages[slot][usize::from(self.counts[slot]) % BATCH] = passage;
        self.counts[slot] += 1;
        self.slots |= 1 << slot;
    }

    fn take(&mut self) -> Option<(usize, &[Descriptor], &[Passage])> {
        let slot = (self.slots != 0).then(|| self.slots.trailing_zeros() as usize)?;
        self.slots &= self.slots - 1;
        let count = std::mem::take(&mut self.counts[slot]).into();
        Some((slot, &self.descriptors[slot][..count], &self.passages[slot][..count]))
    }
}

fn packets(descriptors: &[Descriptor]) -> impl Iterator<Item = &[Descriptor]> {
    descriptors.split_inclusive(|it| !it.is_continued())
}

/// Takes the ticket off a frame that has one.
fn take_ticket(head: &mut Descriptor, umem: &Umem) -> Option<Ticket> {
    // SAFETY: the descriptor is fresh from the receive ring, and has a frame of its own.
    let ticket = permit::in_front_of(unsafe { umem.bytes(head) })?;
    head.address += size_of::<Ticket>() as u64;
    head.length -= size_of::<Ticket>() as u32;
    Some(ticket)
}

/// What a worker needs for a batch, whichever lane it is in.
pub struct Batches<'a> {
    tables: &'a Tables,
    captures: &'a Captures,
    counts: &'a WorkerCounts,
    /// Its place among the workers.
    number: usize,
    pipeline: Pipeline,
    slow_path: SlowPath<'a>,
    gathered: Gathered,
    /// The packets of the batch that had a ticket, each with its place.
    admitted: Vec<(usize, Admitted)>,
    countdown: Countdown,
    /// For the next outer IPv4 packet.
    next_id: Wrapping<u16>,
    /// By the slot of the egress.
    pub relays: [Option<Arc<Relay>>; SLOTS],
    /// Set whenever a packet is forwarded.
    pub has_forwarded: bool,
}

impl<'a> Batches<'a> {
    pub fn new(crew: &'a Crew, number: usize) -> Self {
        let observer = &crew.observer;
        Self {
            tables: &observer.tables,
            captures: &observer.captures,
            counts: &observer.totals.workers[number],
            number,
            pipeline: Pipeline::default(),
            slow_path: SlowPath::new(&observer.tables, &crew.diverted, &crew.hand_back),
            gathered: Gathered {
                descriptors: bytemuck::zeroed_box(),
                passages: bytemuck::zeroed_box(),
                counts: [0; SLOTS],
                slots: 0,
            },
            admitted: Vec::with_capacity(BATCH),
            countdown: Countdown::default(),
            next_id: Wrapping(fastrand::u16(..)),
            relays: std::array::from_fn(|_| None),
            has_forwarded: false,
        }
    }

    /// Handles what waits at one of the lane's receive queues, up to a batch. Returns how many descriptors that was.
    pub fn serve(&mut self, lane: &mut Lane, place: usize) -> usize {
        let (rx, mut descriptors) = (&mut lane.rx_queues[place], [Descriptor::default(); BATCH]);
        let mut count = rx.receiver.ring.peek(&mut descriptors);
        let (slot, umem, frames, mut received) = (rx.slot, &*lane.umem, &mut lane.frames, count);
        let is_captured = self.tables.capture.is_running();
        if is_captured || descriptors[..count].iter().fold(0, |all, it| all | it.options) & Descriptor::CONTINUED != 0 {
            // The batch may have ended in the middle of a frame.
            count = descriptors[..count].iter().rposition(|it| !it.is_continued()).map_or(0, |last| last + 1);
            received = packets(&descriptors[..count]).map(|it| self.process_chain(slot, it, umem, frames)).count();
        } else {
            // A frame that is to be sampled goes alone.
            let mut rest = &mut descriptors[..count];
            while !rest.is_empty() {
                let (plain, later) =
                    rest.split_at_mut(self.countdown.pass_unsampled(self.tables.capture.sampling(), rest.len()));
                self.process(slot, plain, umem, frames);
                let (sampled, later) = later.split_at_mut(later.len().min(1));
                self.process_chain(slot, sampled, umem, frames);
                rest = later;
            }
        }
        rx.receiver.ring.release(count);
        rx.drain.note(received);
        self.counts.received.add(received);
        self.counts.batches.add(1);
        self.send(lane);
        lane.rx_queues[place].refill(&mut lane.frames);
        count
    }

    /// Holds the frames that have a ticket to its terms. Those that fail go to the kernel, and the others move up.
    /// Returns how many are left.
    #[inline(never)]
    fn admit(
        &mut self,
        stages: &forward::Tables<'_>,
        descriptors: &mut [Descriptor],
        umem: &Umem,
        free: &mut Frames,
    ) -> usize {
        let (firewall, mut kept) = (&self.tables.firewall, 0);
        let version = firewall.version();
        for place in 0..descriptors.len() {
            let mut descriptor = descriptors[place];
            if let Some(ticket) = take_ticket(&mut descriptor, umem) {
                // SAFETY: the descriptor is fresh from the receive ring, and has a frame of its own.
                let buffer = unsafe { umem.with_room(&descriptor) };
                match stages.admit(&ticket, buffer, &[], |egress| firewall.allows(&version, &ticket.permit, egress)) {
                    Ok(admitted) => self.admitted.push((kept, admitted)),
                    Err(arrival) => {
                        let outcome =
                            self.slow_path.deliver((stages.slot, arrival), Outcome::KernelPath, &buffer[ROOM..], &[]);
                        self.counts.count(arrival.interface, outcome, buffer.len() - ROOM);
                        free.recycle([descriptor.address]);
                        continue;
                    }
                }
            }
            descriptors[kept] = descriptor;
            kept += 1;
        }
        kept
    }

    fn process(&mut self, slot: u8, descriptors: &mut [Descriptor], umem: &Umem, free: &mut Frames) {
        let tables = self.tables;
        let (fib, filtering) = (tables.fib.load(), tables.filters.in_force());
        let stages = tables.for_pipeline(slot, &fib, filtering.as_deref().zip(Some(self.number)));
        let count =
            if tables.may_issue_tickets() { self.admit(&stages, descriptors, umem, free) } else { descriptors.len() };
        let (descriptors, mut buffers) =
            (&descriptors[..count], std::array::from_fn::<&mut [u8], BATCH, _>(|_| Default::default()));
        for (buffer, descriptor) in buffers.iter_mut().zip(descriptors) {
            // SAFETY: each descriptor is fresh from the receive ring, and has a frame of its own.
            *buffer = unsafe { umem.with_room(descriptor) };
        }
        let buffers = &mut buffers[..count];
        let mut told =
            self.admitted.iter().filter(|(_, it)| it.is_told).map(|(place, it)| (*place, it.arrival)).peekable();
        let (arrivals, verdicts) = match told.peek() {
            Some(_) => self.pipeline.run_arrived(&stages, buffers, told),
            None => self.pipeline.run(&stages, buffers),
        };
        drop((fib, filtering));
        for (place, admitted) in self.admitted.drain(..) {
            admitted.finish(buffers[place], verdicts[place].outcome == Outcome::Forwarded);
        }
        for (((verdict, arrival), descriptor), buffer) in verdicts.iter().zip(arrivals).zip(descriptors).zip(buffers) {
            if verdict.outcome == Outcome::Forwarded {
                if verdict.is_wrapped() {
                    self.next_id += 1;
                    forward::seal(&mut buffer[verdict.start.into()..], &[], self.next_id.0);
                }
                let address = descriptor.address - ROOM as u64 + u64::from(verdict.start);
                let lengths = [descriptor.length as u16, verdict.frame_length() as u16];
                let passage = Passage { ingress: arrival.interface, egress: verdict.egress, lengths };
                self.gathered.add(
                    verdict.port,
                    Descriptor { address, length: verdict.frame_length(), options: 0 },
                    passage,
                );
            } else {
                let outcome = self.slow_path.deliver((slot, *arrival), verdict.outcome, &buffer[ROOM..], &[]);
                self.counts.count(arrival.interface, outcome, buffer.len() - ROOM);
                free.recycle([descriptor.address]);
            }
        }
    }

    /// One frame in any number of buffers, with a copy for a capture or the sampler if they want it.
    fn process_chain(&mut self, slot: u8, chain: &[Descriptor], umem: &Umem, free: &mut Frames) {
        let &[mut head, ref tail @ ..] = chain else { return };
        let ticket = self.tables.may_issue_tickets().then(|| take_ticket(&mut head, umem)).flatten();
        // SAFETY: each descriptor is fresh from the receive ring, and has a frame of its own.
        let (first, rest): (_, SmallVec<[&[u8]; 8]>) =
            unsafe { (umem.with_room(&head), tail.iter().map(|descriptor| &*umem.bytes(descriptor)).collect()) };
        let tables = self.tables;
        let (fib, filtering) = (tables.fib.load(), tables.filters.in_force());
        let stages = tables.for_pipeline(slot, &fib, filtering.as_deref().zip(Some(self.number)));
        let (sampling, beyond) =
            (self.countdown.pass_one(tables.capture.sampling()), rest.iter().map(|it| it.len()).sum::<usize>());
        let whole = first.len() - ROOM + beyond;
        let shown = (tables.capture.is_running() || sampling.is_some())
            .then(|| stages.as_captured(ticket.as_ref(), &first[ROOM..]));
        let wanted = shown.as_ref().filter(|frame| tables.capture.selects(slot, frame));
        let copy = wanted.map(|frame| (monotonic_time(), [&[&frame[..]], &rest[..]].concat().concat()));
        let allows = |it: &Ticket, egress| tables.firewall.allows(&tables.firewall.version(), &it.permit, egress);
        let (arrival, verdict) = match ticket.map(|it| stages.admit(&it, first, &rest, |egress| allows(&it, egress))) {
            None => self.pipeline.run_chain(&stages, first, &rest),
            Some(Err(arrival)) => (arrival, Verdict::of(Outcome::KernelPath)),
            Some(Ok(admitted)) => {
                let verdict = self.pipeline.run_arrived_chain(&stages, admitted.arrival, first, &rest);
                admitted.finish(first, verdict.outcome == Outcome::Forwarded);
                (admitted.arrival, verdict)
            }
        };
        if verdict.is_wrapped() {
            self.next_id += 1;
            forward::seal(&mut first[verdict.start.into()..], &rest, self.next_id.0);
        }
        drop((fib, filtering));
        let (mut outcome, mut left) = (verdict.outcome, verdict.frame_length());
        if outcome != Outcome::Forwarded {
            (outcome, left) = (self.slow_path.deliver((slot, arrival), outcome, &first[ROOM..], &rest), 0);
            self.counts.count(arrival.interface, outcome, whole);
        }
        let address = head.address - ROOM as u64 + u64::from(verdict.start);
        let head = Descriptor { address, length: first.len() as u32 - u32::from(verdict.start), ..head };
        let passage =
            Passage { ingress: arrival.interface, egress: verdict.egress, lengths: [whole as u16, left as u16] };
        for descriptor in [&head].into_iter().chain(tail) {
            let length = descriptor.length.min(left);
            left -= length;
            let options = if left > 0 { Descriptor::CONTINUED } else { 0 };
            match length {
                0 => free.recycle([descriptor.address]),
                _ => self.gathered.add(verdict.port, Descriptor { length, options, ..*descriptor }, passage),
            }
        }
        let way = Verdict { outcome, ..verdict }.way(arrival.interface);
        if let Some((time, frame)) = copy {
            self.captures.offer(time, way, frame);
        }
        // What the kernel gets is sampled there.
        if let Some((rate, frame)) = sampling.zip(shown).filter(|_| outcome.fate() != Fate::Kernel) {
            let next_hop = first[verdict.start.into()..].first_chunk().copied().unwrap_or_default();
            tables
                .capture
                .offer(SampleRecord { next_hop, ..SampleRecord::of(rate, way, &frame, frame.len() + beyond) });
        }
    }

    /// Sends what has been gathered: from the lane's own memory if the egress has a transmit queue there, else by relay.
    fn send(&mut self, lane: &mut Lane) {
        while let Some((egress, descriptors, passages)) = self.gathered.take() {
            self.has_forwarded = true;
            let (mut first, mut relay) = (0, self.relays[egress].as_ref());
            if let Some(tx) = lane.tx_queues.iter_mut().find(|tx| usize::from(tx.slot) == egress) {
                (first, relay) = (tx.push(descriptors, passages), None);
                tx.drive(&mut lane.frames, self.counts);
            }
            let left = &descriptors[first..];
            for packet in packets(left) {
                // SAFETY: the frames came from the receive ring, and the pipeline has finished with them.
                let parts = packet.iter().map(|part| unsafe { &*lane.umem.bytes(part) });
                if !relay.is_some_and(|relay| relay.put(passages[first], parts)) {
                    self.counts.count(passages[first].ingress, Outcome::TxFull, passages[first].lengths[0].into());
                }
                first += packet.len();
            }
            relay.inspect(|relay| relay.reader.ring());
            lane.frames.recycle(left.iter().map(|descriptor| descriptor.address));
        }
    }
}
