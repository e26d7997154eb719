//! The samples of some seconds, for a dry run.

use crate::dataplane::observe::samples::Sampled;
use crate::host::link::Interfaces;
use crate::net::IfIndex;
use crate::status::forecast::Sample;
use std::time::{Duration, Instant};
use tokio::sync::oneshot::Sender;

/// It ends early with these.
const MOST: usize = 50_000;

/// With the time that they cover.
pub type Collected = (Vec<Sample>, Duration);

pub struct Collection {
    started: Instant,
    length: Duration,
    samples: Vec<Sample>,
    answer: Sender<Collected>,
}

impl Collection {
    pub fn new(length: Duration, answer: Sender<Collected>) -> Self {
        Self { started: Instant::now(), length, samples: Vec::new(), answer }
    }

    pub fn add(&mut self, all: &Interfaces, sampled: &Sampled, egress: Option<IfIndex>) {
        let name = |index: IfIndex| Some(all.links.get(&index)?.name.clone());
        let Some(ingress) = name(sampled.course.ingress) else { return };
        self.samples.push(Sample {
            ingress,
            egress: egress.and_then(name),
            frame: sampled.frame.clone(),
            weight: sampled.rate,
        });
    }

    pub fn is_complete(&self) -> bool {
        self.started.elapsed() >= self.length || self.samples.len() >= MOST
    }

    pub fn finish(self) {
        let _ = self.answer.send((self.samples, self.started.elapsed()));
    }
}
