//! What the changes so far have left, for the questions that must not wait for the next one to end.

use crate::host::store::kept::Kept;
use crate::host::store::source::Packed;
use crate::net::Time;
use std::sync::{Arc, Mutex};

/// Whether the file differs from what runs, or why a reload would refuse it.
pub type Verdict = Result<bool, String>;
/// With a hash of the two, so that each scrape of the metrics does not parse an edited file again.
pub type LastVerdict = Arc<Mutex<Option<(u64, Verdict)>>>;

/// A reload that waits to be confirmed.
pub struct Trial {
    /// In seconds since 1970.
    pub began: u64,
    pub ends: Time,
    pub changes: Vec<String>,
}

pub struct Standing {
    /// Of the configuration that runs.
    pub source: Packed,
    pub trial: Option<Trial>,
    /// One that is on trial is not among them.
    pub kept: Kept,
    /// Why the last change was a rollback, if it was.
    pub rolled_back: Option<String>,
    /// When a trial last ended by itself, unless there has been another change since.
    pub trial_failed_at: Option<Time>,
    /// Why the metrics are not served where the configuration says.
    pub metrics_fault: Option<String>,
    /// Why `drain.command` failed when it last ran.
    pub drain_fault: Option<String>,
    pub last_verdict: LastVerdict,
}

impl Standing {
    pub fn new(source: Packed, kept: Kept, rolled_back: Option<String>) -> Self {
        let (trial, trial_failed_at, metrics_fault, drain_fault, last_verdict) = Default::default();
        Self { source, trial, kept, rolled_back, trial_failed_at, metrics_fault, drain_fault, last_verdict }
    }
}
