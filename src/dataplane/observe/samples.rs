//! Taking the samples of both engines: of the packets that they forward or drop, and of those that a rule logs.

use super::course::Course;
use crate::dataplane::tables::Tables;
use crate::dataplane::tables::capture::{SAMPLE_LENGTH, SampleRecord};
use crate::net::MacAddr;
use anyhow::Result;
use std::sync::{Arc, mpsc};

/// From each engine in one go.
const MOST: usize = 4096;

#[derive(Clone)]
pub struct Sampled {
    /// It stands for so many packets. With zero, a rule logs it.
    pub rate: u32,
    pub course: Course,
    /// If it is forwarded.
    pub next_hop: MacAddr,
    pub length: usize,
    /// The start of it, as it arrived.
    pub frame: Vec<u8>,
}

pub struct Samples {
    tables: Arc<Tables>,
    ring: libbpf_rs::RingBuffer<'static>,
    from_programs: mpsc::Receiver<SampleRecord>,
}

impl Samples {
    /// There must be no other.
    pub fn open(tables: Arc<Tables>) -> Result<Self> {
        let ((sender, from_programs), mut builder) = (mpsc::channel(), libbpf_rs::RingBufferBuilder::new());
        builder.add(&tables.capture.sample_ring, move |record| {
            bytemuck::try_pod_read_unaligned(record).into_iter().for_each(|record| _ = sender.send(record));
            0
        })?;
        let ring = builder.build()?;
        tables.capture.workers_samples();
        Ok(Self { tables, ring, from_programs })
    }

    /// One packet in so many, or with zero none.
    pub fn set_rate(&mut self, rate: u32) {
        self.tables.capture.set_sampling(rate);
    }

    /// What has come since the last call.
    pub fn take(&self) -> Vec<Sampled> {
        self.ring.consume_raw_n(MOST);
        let from_workers = std::iter::from_fn(|| self.tables.capture.workers_samples().pop()).take(MOST);
        let sampled = |record: SampleRecord| {
            Some(Sampled {
                rate: record.rate,
                course: Course::of(&self.tables, record.way)?,
                next_hop: MacAddr(*record.next_hop.first_chunk()?),
                length: record.length as usize,
                frame: record.frame[..SAMPLE_LENGTH.min(record.length as usize)].to_vec(),
            })
        };
        self.from_programs.try_iter().chain(from_workers).filter_map(sampled).collect()
    }

    /// Those that have found no room.
    pub fn lost(&self) -> u32 {
        self.tables.capture.lost_samples()
    }
}
