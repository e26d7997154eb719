//! The sockets of one port, and how many frames wait in each. The port owns these, so they outlast a program.

use crate::dataplane::bpf::maps::{Mapped, Named, create_map};
use crate::plan::MAX_QUEUES;
use anyhow::Result;
use bytemuck::Zeroable;
use libbpf_rs::{MapCore, MapFlags, MapHandle, MapType};
use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

include!("layouts/sockets.rs");

/// A program that reads it does nothing until [`Self::start`], or after it is dropped.
pub struct SocketTable {
    sockets: MapHandle,
    backlogs: Arc<Mapped<Backlog>>,
}

impl SocketTable {
    pub fn new() -> Result<Self> {
        Ok(Self {
            sockets: create_map(MapType::Xskmap, "crowfly_sockets", 4, 4, MAX_QUEUES as usize + 1, 0)?,
            backlogs: Arc::new(Mapped::new("crowfly_backlog", MAX_QUEUES as usize)?),
        })
    }

    pub fn maps(&self) -> [Named<'_>; 2] {
        [("sockets", &self.sockets), ("backlogs", &self.backlogs.map)]
    }

    pub fn add(&self, queue: u32, socket: BorrowedFd<'_>) -> Result<()> {
        Ok(self.sockets.update(&queue.to_ne_bytes(), &socket.as_raw_fd().to_ne_bytes(), MapFlags::ANY)?)
    }

    /// The program is at work for as long as the `lifeline` is open.
    pub fn start(&self, lifeline: BorrowedFd<'_>) -> Result<()> {
        self.add(LIFELINE, lifeline)
    }

    /// From here on the program passes every frame to the kernel.
    pub fn stop(&self) {
        let _ = self.sockets.delete(&LIFELINE.to_ne_bytes());
    }

    /// For the worker that reads a queue.
    pub fn drain_of(&self, queue: u32) -> Drain {
        Drain { backlogs: self.backlogs.clone(), queue: queue as usize }
    }
}

impl Drop for SocketTable {
    fn drop(&mut self) {
        self.stop();
    }
}

/// Tells the program how far behind a worker is with one queue.
pub struct Drain {
    backlogs: Arc<Mapped<Backlog>>,
    queue: usize,
}

impl Drain {
    /// The backlog is shorter by so many packets.
    #[inline]
    pub fn note(&mut self, packets: usize) {
        let drained = &self.backlogs.elements()[self.queue].drained;
        drained.store(drained.load(Relaxed).wrapping_add(packets as u32), Relaxed);
    }

    /// Works the backlog out afresh, as a packet that the socket refused is offered and never drained.
    pub fn correct(&mut self, waiting: impl FnOnce() -> usize) {
        let backlog = &self.backlogs.elements()[self.queue];
        let drained = backlog.offered.load(Relaxed).wrapping_sub(waiting() as u32);
        if backlog.drained.load(Relaxed) != drained {
            backlog.drained.store(drained, Relaxed);
        }
    }
}
