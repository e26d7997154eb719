//! The control socket and the metrics. A question is answered from snapshots, and never waits for another thread.

mod capture;
pub mod changes;
mod counters;
pub mod listener;
mod metrics;
pub mod server;
mod status;
