//! The running router: its threads, its control socket and its metrics.
//!
//! This thread runs OSPF and answers requests. Nothing that can block is done on it: see
//! `docs/architecture.md` for the other threads.

mod cabling;
mod capture;
mod clock;
mod control;
mod differences;
mod fib_writer;
mod filtering;
mod hindrance_log;
mod ipv6;
mod kernel;
mod kernel_watch;
mod link_watch;
mod listener;
mod liveness;
pub mod logging;
mod mailbox;
mod metrics;
mod ospf_io;
pub mod plan;
pub mod preflight;
mod reload;
mod restart;
mod run;
mod server;
mod shared;
mod startup;
mod supervisor;

pub use run::{Options, run};
