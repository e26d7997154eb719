//! Samples of the traffic on every path, for sFlow, `top --flows` and a dry run, and the lines of the rules that log.
//!
//! The engines sample what they forward or drop, and the kernel what reaches it, so no packet can be sampled twice.

mod collection;
mod exporter;
mod lines;
mod thread;
mod translation;
mod watcher;
mod whereabouts;

pub use thread::Sampler;
