//! Passing a packet to an egress that has no socket in the lane that the packet came in by.
//!
//! That is so where a port has fewer queues than another, has another size of frame, or was added later. The packet
//! is copied. Each relay has one worker that writes and one that reads, and neither ever waits for the other.

use crate::dataplane::observe::counts::Passage;
use crossbeam::queue::ArrayQueue;
use nix::sys::eventfd::{EfdFlags, EventFd};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

const CAPACITY: usize = 1024;

/// Tells a worker that a relay or an order waits for it.
pub struct Doorbell {
    rung: AtomicBool,
    is_asleep: AtomicBool,
    pub event: EventFd,
}

impl Doorbell {
    pub fn new() -> std::io::Result<Self> {
        let event = EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?;
        Ok(Self { rung: false.into(), is_asleep: false.into(), event })
    }

    pub fn ring(&self) {
        if !self.rung.swap(true, SeqCst) && self.is_asleep.load(SeqCst) {
            let _ = self.event.write(1);
        }
    }

    /// Whether it has been rung since the last call.
    pub fn answer(&self) -> bool {
        self.rung.load(Relaxed) && self.rung.swap(false, SeqCst)
    }

    /// Calls `sleep` unless it has been rung. `sleep` waits on `event`, and says whether that woke it.
    pub fn doze(&self, sleep: impl FnOnce() -> bool) {
        self.is_asleep.store(true, SeqCst);
        if !self.rung.load(SeqCst) && sleep() {
            let _ = self.event.read();
        }
        self.is_asleep.store(false, Relaxed);
    }
}

#[derive(Default)]
pub struct Packet {
    pub passage: Passage,
    pub frame: Vec<u8>,
}

pub struct Relay {
    full: ArrayQueue<Box<Packet>>,
    /// On their way back, so that a busy relay allocates nothing.
    empty: ArrayQueue<Box<Packet>>,
    pub reader: Arc<Doorbell>,
}

impl Relay {
    pub fn new(reader: Arc<Doorbell>) -> Self {
        Self { full: ArrayQueue::new(CAPACITY), empty: ArrayQueue::new(CAPACITY), reader }
    }

    /// Returns false if there is no room.
    pub fn put<'a>(&self, passage: Passage, parts: impl Iterator<Item = &'a [u8]>) -> bool {
        if self.full.is_full() {
            return false;
        }
        let mut packet = self.empty.pop().unwrap_or_default();
        packet.passage = passage;
        packet.frame.clear();
        parts.for_each(|part| packet.frame.extend_from_slice(part));
        self.full.push(packet).is_ok()
    }

    /// Hands `send` the oldest packet. Returns false if there is none.
    pub fn take(&self, send: impl FnOnce(&Packet)) -> bool {
        self.full.pop().inspect(|packet| send(packet)).map(|packet| self.empty.push(packet)).is_some()
    }

    pub fn is_empty(&self) -> bool {
        self.full.is_empty()
    }
}
