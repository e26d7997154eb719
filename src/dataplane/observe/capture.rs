//! Copies of packets for `crowfly capture`. The queues are bounded, so a slow reader loses copies and
//! never holds up a packet.

pub use crate::dataplane::tables::capture::{SNAP_LENGTH, Selection};

use super::course::Course;
use crate::dataplane::tables::Tables;
use crate::dataplane::tables::capture::{CaptureRecord, CaptureWriter};
use crate::fib::{INTERFACES, SLOTS};
use crate::forward::{Outcome, Way};
use crate::net::IfIndex;
use anyhow::{Context, Result};
use crossbeam::queue::ArrayQueue;
use std::sync::{Arc, Mutex, MutexGuard, mpsc};
use std::time::Duration;

const QUEUE_LENGTH: usize = 4096;

/// A frame as it arrived.
pub struct Captured {
    /// By the monotonic clock.
    pub time: Duration,
    pub course: Course,
    pub length: usize,
    pub frame: Vec<u8>,
}

pub fn monotonic_time() -> Duration {
    nix::time::ClockId::CLOCK_MONOTONIC.now().map(Duration::from).unwrap_or_default()
}

fn parse_record(tables: &Tables, bytes: &[u8]) -> Option<Captured> {
    let record: CaptureRecord = bytemuck::try_pod_read_unaligned(bytes).ok()?;
    let length = record.length as usize;
    Some(Captured {
        time: Duration::from_nanos(record.time),
        course: Course::of(tables, record.way)?,
        length,
        frame: record.frame[..length.min(SNAP_LENGTH)].to_vec(),
    })
}

pub struct Captures {
    tables: Arc<Tables>,
    from_workers: ArrayQueue<Captured>,
    /// The capture that runs holds it.
    writer: Mutex<CaptureWriter>,
}

impl Captures {
    pub fn new(tables: Arc<Tables>, writer: CaptureWriter) -> Self {
        Self { tables, from_workers: ArrayQueue::new(QUEUE_LENGTH), writer: writer.into() }
    }

    /// For a worker that has copied a whole frame.
    pub fn offer(&self, time: Duration, way: Way, mut frame: Vec<u8>) {
        let is_wanted = |course: &Course| self.tables.capture.takes(way.ingress, course.outcome);
        let Some(course) = Course::of(&self.tables, way).filter(is_wanted) else { return };
        let length = frame.len();
        frame.truncate(SNAP_LENGTH);
        if self.from_workers.push(Captured { time, course, length, frame }).is_err() {
            self.tables.capture.note_lost();
        }
    }

    pub fn start(&self, interface: Option<IfIndex>, outcomes: &[Outcome], selection: Selection) -> Result<Capture<'_>> {
        let writer = self.writer.try_lock().ok().context("another capture is running: one runs at a time")?;
        let ((sender, from_programs), tables) = (mpsc::channel(), self.tables.clone());
        let mut builder = libbpf_rs::RingBufferBuilder::new();
        builder.add(&self.tables.capture.ring, move |record| {
            parse_record(&tables, record).into_iter().for_each(|captured| drop(sender.send(captured)));
            0
        })?;
        let mut capture = Capture { captures: self, writer, ring: builder.build()?, from_programs };
        capture.take();
        // A port stands for all that comes in by it.
        let number = |index| (0..INTERFACES as u16).find(|number| self.tables.index_of(*number) == index);
        let (slots, number) = match interface.map(number) {
            Some(Some(slot)) if usize::from(slot) < SLOTS => (1 << slot, None),
            Some(None) => (0, None),
            number => (u64::MAX, number.flatten()),
        };
        capture.writer.start(selection, slots, number, outcomes);
        Ok(capture)
    }
}

/// Copies are made for as long as this lives.
pub struct Capture<'a> {
    captures: &'a Captures,
    writer: MutexGuard<'a, CaptureWriter>,
    ring: libbpf_rs::RingBuffer<'static>,
    from_programs: mpsc::Receiver<Captured>,
}

impl Capture<'_> {
    /// What has been copied since the last call.
    pub fn take(&self) -> Vec<Captured> {
        self.ring.consume_raw_n(QUEUE_LENGTH);
        let from_workers = std::iter::from_fn(|| self.captures.from_workers.pop()).take(QUEUE_LENGTH);
        self.from_programs.try_iter().chain(from_workers).collect()
    }

    /// The packets that matched but found the queues full.
    pub fn lost(&self) -> u32 {
        self.captures.tables.capture.lost()
    }
}

impl Drop for Capture<'_> {
    fn drop(&mut self) {
        self.writer.stop();
    }
}
