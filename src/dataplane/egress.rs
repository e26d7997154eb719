//! A worker's way out: packets gather by port during a batch, and then go on the rings.

use super::frames::Frames;
use super::ring::Descriptor;
use super::shared::SLOTS;
use super::socket::Transmitter;
use super::tally::WorkerTally;
use crate::forward::{BATCH, Outcome};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

/// Workers share a ring only where a port has fewer queues than there are workers. The lock is taken
/// once a batch.
pub type SharedTransmitter = Arc<Mutex<Transmitter>>;

pub fn lock(transmitter: &SharedTransmitter) -> MutexGuard<'_, Transmitter> {
    transmitter.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The slots in a set.
fn members(mut set: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let slot = (set != 0).then(|| set.trailing_zeros() as usize);
        set &= set.wrapping_sub(1);
        slot
    })
}

pub struct Egress {
    transmitters: [Option<SharedTransmitter>; SLOTS],
    /// How many frames a port may hold, so that a stalled one cannot take them all.
    quota: usize,
    gathered: Box<[[Descriptor; BATCH]; SLOTS]>,
    counts: [u8; SLOTS],
    /// Sets of slots: with packets gathered, and with frames not yet back.
    touched: u64,
    owing: u64,
}

impl Egress {
    pub fn new(transmitters: [Option<SharedTransmitter>; SLOTS], quota: usize) -> Self {
        Self { transmitters, quota, gathered: bytemuck::zeroed_box(), counts: [0; SLOTS], touched: 0, owing: 0 }
    }

    /// Takes at most [`BATCH`] descriptors between flushes.
    #[inline(always)]
    pub fn gather(&mut self, port: u8, descriptor: Descriptor) {
        let slot = usize::from(port) % SLOTS;
        self.gathered[slot][usize::from(self.counts[slot]) % BATCH] = descriptor;
        self.counts[slot] += 1;
        self.touched |= 1 << slot;
    }

    /// Sends what came in by the port in `ingress`. Returns whether there was anything.
    pub fn flush(&mut self, ingress: u8, frames: &mut Frames, tally: &WorkerTally) -> bool {
        let packets = |descriptors: &[Descriptor]| descriptors.iter().filter(|it| !it.is_continued()).count();
        let outcomes = &tally.outcomes[usize::from(ingress)];
        let touched = std::mem::take(&mut self.touched);
        for slot in members(touched) {
            let gathered = &self.gathered[slot][..std::mem::take(&mut self.counts[slot]).into()];
            let mut count = 0;
            if let Some(transmitter) = &self.transmitters[slot] {
                let mut transmitter = lock(transmitter);
                let fitting = &gathered[..gathered.len().min(self.quota - transmitter.held())];
                let whole = fitting.iter().rposition(|it| !it.is_continued()).map_or(0, |last| last + 1);
                count = transmitter.ring.push(&fitting[..whole]);
                self.owing = self.owing & !(1 << slot) | u64::from(drive(&mut transmitter, frames)) << slot;
            }
            let (sent, refused) = gathered.split_at(count);
            outcomes[Outcome::Forwarded as usize].add(packets(sent));
            tally.transmitted[slot].add(packets(sent));
            outcomes[Outcome::TxFull as usize].add(packets(refused));
            frames.recycle(refused.iter().map(|descriptor| descriptor.address));
        }
        touched != 0
    }

    pub fn is_owed_frames(&self) -> bool {
        self.owing != 0
    }

    /// Moves on the ports that still hold frames.
    pub fn reap(&mut self, frames: &mut Frames) {
        for slot in members(self.owing) {
            if !self.transmitters[slot].as_ref().is_some_and(|transmitter| drive(&mut lock(transmitter), frames)) {
                self.owing &= !(1 << slot);
            }
        }
    }
}

/// Sends, and takes back what has been sent. Returns whether the port still holds frames.
fn drive(transmitter: &mut Transmitter, frames: &mut Frames) -> bool {
    transmitter.kick();
    let mut completed = [0; 2 * BATCH];
    while transmitter.completions.waiting() > 0 {
        let count = transmitter.completions.peek(&mut completed);
        transmitter.completions.release(count);
        frames.recycle(completed[..count].iter().copied());
    }
    transmitter.held() > 0
}
