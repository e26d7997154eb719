//! Copies of packets for `crowfly capture`. The queues are bounded, so a slow reader loses copies and
//! never holds up a packet.

pub use super::capture_filter::{Captured, Filter, monotonic_time};
pub use super::shared::SNAP_LENGTH;

use super::Context;
use super::capture_filter::QUEUE_LENGTH;
use super::shared::{CaptureRecord, Shared};
use crate::fib::{INTERFACES, SLOTS};
use crate::forward::Outcome;
use crate::net::IfIndex;
use anyhow::{Result, ensure};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::time::Duration;

fn parse_record(shared: &Shared, bytes: &[u8]) -> Option<Captured> {
    let record: CaptureRecord = bytemuck::try_pod_read_unaligned(bytes).ok()?;
    let length = record.length as usize;
    Some(Captured {
        time: Duration::from_nanos(record.time),
        interface: shared.interface(record.interface),
        outcome: *Outcome::ALL.get(usize::from(record.outcome))?,
        length,
        frame: record.frame[..length.min(SNAP_LENGTH)].to_vec(),
    })
}

/// Copies are made for as long as this lives.
pub struct Capture {
    context: Arc<Context>,
    ring: libbpf_rs::RingBuffer<'static>,
    from_programs: std::sync::mpsc::Receiver<Captured>,
}

impl Capture {
    pub fn start(
        context: Arc<Context>,
        interface: Option<IfIndex>,
        outcomes: &[Outcome],
        filter: Filter,
    ) -> Result<Self> {
        let (sender, from_programs) = std::sync::mpsc::channel();
        let (mut builder, reader) = (libbpf_rs::RingBufferBuilder::new(), context.clone());
        builder.add(&context.maps.captures, move |record| {
            parse_record(reader.shared(), record).into_iter().for_each(|captured| drop(sender.send(captured)));
            0
        })?;
        let ring = builder.build()?;
        ensure!(!context.is_capturing.swap(true, Relaxed), "another capture is running: one runs at a time");
        let capture = Self { context, ring, from_programs };
        capture.take();
        let shared = capture.context.shared();
        // A port stands for all that comes in by it.
        let number = |index| (0..INTERFACES as u16).find(|number| shared.interface(*number) == index);
        match interface.map(number) {
            Some(Some(slot)) if usize::from(slot) < SLOTS => filter.store(&shared.filter, 1 << slot, None),
            Some(None) => filter.store(&shared.filter, 0, None),
            number => filter.store(&shared.filter, u64::MAX, number.flatten()),
        }
        shared.capture_lost.store(0, Relaxed);
        shared.captured_fates.store(outcomes.iter().fold(0, |set, it| set | 1 << it.capture_class()), Release);
        Ok(capture)
    }

    /// What has been copied since the last call.
    pub fn take(&self) -> Vec<Captured> {
        self.ring.consume_raw_n(QUEUE_LENGTH);
        let from_workers = std::iter::from_fn(|| self.context.captured.pop()).take(QUEUE_LENGTH);
        self.from_programs.try_iter().chain(from_workers).collect()
    }

    /// The packets that matched but found the queues full.
    pub fn lost(&self) -> u32 {
        self.context.maps.shared.capture_lost.load(Relaxed)
    }
}

impl Drop for Capture {
    fn drop(&mut self) {
        self.context.maps.shared.captured_fates.store(0, Relaxed);
        self.context.is_capturing.store(false, Relaxed);
    }
}
