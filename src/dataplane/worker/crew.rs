//! What every worker is given when it starts.

use crate::config::DataplaneConfig;
use crate::dataplane::observe::Observer;
use crate::dataplane::punt::diverted::Diverted;
use crate::dataplane::punt::hand_back::HandBack;
use std::sync::Arc;

pub struct Crew {
    /// As it was at the start.
    pub config: DataplaneConfig,
    /// The tables to read, and where each worker counts and copies.
    pub observer: Observer,
    pub diverted: Arc<Diverted>,
    pub hand_back: HandBack,
}

impl Crew {
    /// Each has a worker.
    pub fn cpus(&self) -> Vec<usize> {
        self.observer.totals.workers.iter().map(|worker| worker.cpu).collect()
    }
}
