//! The running router: its threads, its control socket and its metrics.
//!
//! This thread runs OSPF and answers requests. Nothing that can block is done on it: see
//! `docs/architecture.md` for the other threads.

mod capture;
mod clock;
mod control;
mod differences;
mod fib_writer;
mod hindrance_log;
mod ipv6;
mod kernel;
mod kernel_watch;
mod link_watch;
mod listener;
mod liveness;
pub mod logging;
pub mod machine;
mod mailbox;
mod metrics;
mod ospf_io;
pub mod preflight;
mod reload;
mod restart;
mod run;
mod running;
mod server;
mod shared;
mod startup;

pub use run::{Options, run};
