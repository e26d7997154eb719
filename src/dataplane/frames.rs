//! A worker's free frames.
//!
//! A frame comes free wherever its transmission is seen to complete, so frames drift between workers.
//! Each keeps a few, and the rest lie in a common queue.

use super::socket::Receiver;
use super::umem::Umem;
use crossbeam::queue::ArrayQueue;
use std::sync::Arc;

/// The most that a worker keeps between batches.
pub const KEPT: usize = 256;

pub struct Frames {
    free: Vec<u64>,
    common: Arc<ArrayQueue<u64>>,
}

impl Frames {
    pub fn new(common: Arc<ArrayQueue<u64>>) -> Self {
        Self { free: Vec::with_capacity(common.capacity()), common }
    }

    pub fn count(&self) -> usize {
        self.free.len()
    }

    #[inline]
    pub fn recycle(&mut self, addresses: impl IntoIterator<Item = u64>) {
        self.free.extend(addresses.into_iter().map(Umem::frame_of));
    }

    /// Brings the frames that the socket holds back up to `wanted`.
    pub fn refill(&mut self, receiver: &mut Receiver, wanted: usize) {
        let missing = wanted.saturating_sub(receiver.held());
        if missing == 0 {
            return;
        }
        let short = missing.saturating_sub(self.free.len());
        self.free.extend(std::iter::from_fn(|| self.common.pop()).take(short));
        let first = self.free.len().saturating_sub(missing);
        let pushed = receiver.fill.push(&self.free[first..]);
        self.free.drain(first..first + pushed);
    }

    pub fn spill(&mut self) {
        if self.free.len() > KEPT {
            // The queue has room for every frame there is.
            self.free.drain(KEPT / 2..).for_each(|frame| _ = self.common.push(frame));
        }
    }
}
