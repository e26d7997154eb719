//! The life of the process: the checks before a start, the start itself, the signals, and the log.

pub mod logging;
pub mod preflight;
mod run;
mod startup;

pub use run::{Options, run};
