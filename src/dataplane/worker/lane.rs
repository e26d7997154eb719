//! A lane: packet memory that one worker owns, and the queues that receive into it and send from it.
//!
//! A packet that comes and goes by the same lane is never copied. `plan::placement` says which queues share one.

use super::tx_queue::TxQueue;
use crate::dataplane::tables::sockets::Drain;
use crate::dataplane::xsk::socket::Receiver;
use crate::dataplane::xsk::umem::{Frames, Umem};
use std::sync::Arc;

/// The receiving half of a socket.
pub struct RxQueue {
    pub slot: u8,
    pub receiver: Receiver,
    /// How many frames the kernel should have to receive into.
    wanted: usize,
    pub drain: Drain,
}

impl RxQueue {
    /// `receiver` has all the frames that it should.
    pub fn new(slot: u8, receiver: Receiver, drain: Drain) -> Self {
        let mut rx = Self { slot, wanted: receiver.held(), receiver, drain };
        rx.correct_backlog();
        rx
    }

    #[inline]
    pub fn refill(&mut self, frames: &mut Frames) {
        let first = frames.free.len().saturating_sub(self.wanted.saturating_sub(self.receiver.held()));
        let pushed = self.receiver.fill.push(&frames.free[first..]);
        frames.free.drain(first..first + pushed);
    }

    pub fn correct_backlog(&mut self) {
        self.drain.correct(|| self.receiver.ring.waiting());
    }
}

/// Each socket brings as many frames as its rings may hold, so none can starve another.
pub struct Lane {
    pub rx_queues: Vec<RxQueue>,
    /// A queue that only receives has none.
    pub tx_queues: Vec<TxQueue>,
    pub frames: Frames,
    pub umem: Arc<Umem>,
}

/// Sockets that have left their lane. Closing one takes milliseconds, which a worker does not have.
#[derive(Default)]
pub struct Retired {
    rx_queues: Vec<RxQueue>,
    tx_queues: Vec<TxQueue>,
    lanes: Vec<Lane>,
}

impl Retired {
    pub fn add_lanes(&mut self, lanes: impl Iterator<Item = Lane>) {
        self.lanes.extend(lanes);
    }
}

impl Lane {
    pub fn new(umem: Arc<Umem>) -> Self {
        Self { rx_queues: Vec::new(), tx_queues: Vec::new(), frames: Frames::of(&umem), umem }
    }

    pub fn total_frames(&self) -> usize {
        self.rx_queues.iter().map(|rx| rx.wanted).chain(self.tx_queues.iter().map(|tx| tx.quota)).sum()
    }

    pub fn receiving_frames(&self) -> usize {
        self.rx_queues.iter().map(|rx| rx.receiver.held()).sum()
    }

    pub fn transmitting_frames(&self) -> usize {
        self.tx_queues.iter().map(TxQueue::held).sum()
    }

    /// Gives up the sockets of a set of slots, and as many frames as they brought. Those on their rings are
    /// never used again, as a NIC may go on writing to them for a moment.
    pub fn retire(&mut self, slots: u64, retired: &mut Retired) {
        retired.rx_queues.extend(self.rx_queues.extract_if(.., |rx| slots >> rx.slot & 1 == 1));
        retired.tx_queues.extend(self.tx_queues.extract_if(.., |tx| slots >> tx.slot & 1 == 1));
        self.frames.free.truncate(self.total_frames() - self.receiving_frames() - self.transmitting_frames());
    }
}
