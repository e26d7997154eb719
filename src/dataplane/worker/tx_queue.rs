//! The transmitting half of a socket. A packet counts as forwarded only once the driver has taken it.

use super::relay::{Packet, Relay};
use crate::dataplane::observe::counts::{Passage, WorkerCounts};
use crate::dataplane::xsk::ring::Descriptor;
use crate::dataplane::xsk::socket::{Options, Transmitter};
use crate::dataplane::xsk::umem::{Frames, Umem};
use crate::forward::{BATCH, Outcome};
use crate::plan::modes::HEADROOM;
use crate::plan::modes::MOST_COPIED_BUFFERS;
use nix::errno::Errno;
use smallvec::SmallVec;
use std::sync::Arc;

/// For a descriptor that is not the last of its packet.
const CONTINUED: Passage = Passage { ingress: u16::MAX, egress: 0, lengths: [0; 2] };

pub struct TxQueue {
    pub slot: u8,
    /// How many frames it may hold, so that a stalled port cannot take them all. A power of two.
    pub quota: usize,
    /// Those that end here.
    pub relays: Vec<Arc<Relay>>,
    transmitter: Transmitter,
    zero_copy: bool,
    busy_poll: bool,
    /// The most descriptors that a packet from a relay takes.
    longest_chain: usize,
    /// By place in the ring.
    passages: Box<[Passage]>,
    /// The position in the ring up to which packets have been counted.
    counted: u32,
    /// Of those that have not, how many the driver has dropped.
    dropped: usize,
}

impl TxQueue {
    pub fn new(slot: u8, transmitter: Transmitter, options: Options, busy_poll: bool) -> Self {
        let quota = options.ring_size as usize / 2;
        Self {
            slot,
            quota,
            relays: Vec::new(),
            transmitter,
            zero_copy: options.zero_copy,
            busy_poll,
            longest_chain: if options.multi_buffer { MOST_COPIED_BUFFERS } else { 1 },
            passages: vec![CONTINUED; quota].into(),
            counted: 0,
            dropped: 0,
        }
    }

    pub fn held(&self) -> usize {
        self.transmitter.held()
    }

    pub fn is_idle(&self) -> bool {
        self.held() == 0 && self.relays.iter().all(|relay| relay.is_empty())
    }

    /// Puts as many whole packets on the ring as it has room for. Returns how many descriptors that was.
    #[inline]
    pub fn push(&mut self, descriptors: &[Descriptor], passages: &[Passage]) -> usize {
        let fitting = &descriptors[..descriptors.len().min(self.quota - self.held())];
        let whole = &fitting[..fitting.iter().rposition(|it| !it.is_continued()).map_or(0, |last| last + 1)];
        for (place, (descriptor, passage)) in
            (self.transmitter.ring.position() as usize..).zip(whole.iter().zip(passages))
        {
            self.passages[place & (self.quota - 1)] = if descriptor.is_continued() { CONTINUED } else { *passage };
        }
        self.transmitter.ring.push(whole)
    }

    /// Copies a batch from each relay onto the ring, as far as that has room. Returns how many packets it took.
    pub fn empty_relays(&mut self, umem: &Umem, frames: &mut Frames) -> usize {
        let (relays, mut taken) = (std::mem::take(&mut self.relays), 0);
        for relay in &relays {
            let mut take =
                || self.quota - self.held() >= self.longest_chain && relay.take(|it| self.copy_in(it, umem, frames));
            taken += (0..BATCH).take_while(|_| take()).count();
        }
        self.relays = relays;
        // Under congestion, each in turn is first.
        self.relays.rotate_left(taken.min(1));
        taken
    }

    fn copy_in(&mut self, packet: &Packet, umem: &Umem, frames: &mut Frames) {
        let mut chain = SmallVec::<[Descriptor; 8]>::new();
        let parts = packet.frame.chunks(umem.frame_size - HEADROOM).take(self.longest_chain);
        for (part, frame) in parts.zip(std::iter::from_fn(|| frames.free.pop())) {
            let (address, length) = (frame + HEADROOM as u64, part.len() as u32);
            chain.push(Descriptor { address, length, options: Descriptor::CONTINUED });
            // SAFETY: the frame was free, and the part fits it after the headroom.
            unsafe { umem.bytes(&chain[chain.len() - 1]) }.copy_from_slice(part);
        }
        // A packet that was routed just before the port's MTU shrank is too long, and stays unfinished.
        let is_whole = chain.iter().map(|part| part.length as usize).sum::<usize>() == packet.frame.len();
        chain.last_mut().filter(|_| is_whole).into_iter().for_each(|last| last.options = 0);
        let pushed = self.push(&chain, &[packet.passage; MOST_COPIED_BUFFERS]);
        frames.recycle(chain[pushed..].iter().map(|part| part.address));
    }

    /// Sends what is on the ring, and takes back the frames that have gone. Returns whether it still holds any.
    pub fn drive(&mut self, frames: &mut Frames, counts: &WorkerCounts) -> bool {
        self.kick();
        let mut completed = [0; 2 * BATCH];
        loop {
            let count = self.transmitter.completions.peek(&mut completed);
            self.transmitter.completions.release(count);
            frames.recycle(completed[..count].iter().copied());
            if count < completed.len() {
                break;
            }
        }
        let consumed = self.transmitter.ring.consumed();
        self.count_up_to(consumed, counts);
        self.held() > 0
    }

    /// Goes on for as long as the kernel gets anywhere.
    fn kick(&mut self) {
        let (end, mut consumed) = (self.transmitter.ring.position(), self.transmitter.ring.consumed());
        for _ in 0..self.quota {
            if consumed == end || !self.transmitter.ring.needs_wakeup() {
                return;
            }
            let result = self.transmitter.kick();
            let before = std::mem::replace(&mut consumed, self.transmitter.ring.consumed());
            match result {
                _ if self.zero_copy && self.busy_poll && consumed != end => return self.transmitter.wake(),
                Err(Errno::EBUSY) if !self.zero_copy => self.dropped += 1,
                Err(Errno::EAGAIN) if consumed != before => {}
                _ => return,
            }
        }
    }

    fn count_up_to(&mut self, position: u32, counts: &WorkerCounts) {
        while self.counted != position {
            let first = self.counted as usize & (self.quota - 1);
            let ahead = &self.passages[first..self.quota.min(first + position.wrapping_sub(self.counted) as usize)];
            let are_alike = |one: &Passage, other: &Passage| (one.ingress, one.egress) == (other.ingress, other.egress);
            for run in ahead.chunk_by(are_alike).filter(|run| run[0] != CONTINUED) {
                let (dropped, sent) = run.split_at(self.dropped.min(run.len()));
                let bytes = |side: usize| sent.iter().map(|it| usize::from(it.lengths[side])).sum();
                self.dropped -= dropped.len();
                dropped.iter().for_each(|it| counts.count(it.ingress, Outcome::EgressDrop, it.lengths[0].into()));
                counts.of(run[0].ingress).outcomes[Outcome::Forwarded as usize].add(sent.len(), bytes(0));
                counts.of(run[0].egress).transmitted.add(sent.len(), bytes(1));
            }
            self.counted = self.counted.wrapping_add(ahead.len() as u32);
        }
    }

    /// Counts as dropped all that has not left. The socket is about to be closed.
    pub fn give_up(&mut self, counts: &WorkerCounts) {
        self.dropped = usize::MAX;
        self.count_up_to(self.transmitter.ring.position(), counts);
        let lose = |it: &Packet| counts.count(it.passage.ingress, Outcome::EgressDrop, it.passage.lengths[0].into());
        self.relays.iter().for_each(|relay| while relay.take(lose) {});
    }
}
