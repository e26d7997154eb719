//! The packet pipeline: frames and a FIB in, verdicts out. It neither allocates nor calls the system.
//!
//! `ebpf/forward.h` repeats the plain case for the in-driver engine.

mod exceptions;
mod flow;
mod pipeline;
mod policer;
mod transport;
mod verdict;

pub use pipeline::{BATCH, ETHERNET, Ingress, Pipeline};
pub use policer::Policer;
pub use verdict::{Fate, Outcome, Verdict};
