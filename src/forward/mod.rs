//! The packet pipeline: frames and a FIB in, verdicts out. It makes no system call.
//!
//! Its stages are `validate`, `lookup` and `rewrite`, as in `ebpf/`. `pipeline` runs them for the plain packets of a
//! batch, and `exceptions` for any other IPv4 packet. `ipv6` decides for that family. `interfaces` says which
//! interface a frame has come in by, and with which tags it leaves. `filtering` comes between lookup and rewrite.

mod checksum;
mod exceptions;
pub mod filtering;
mod flow;
pub mod headers;
pub mod interfaces;
mod ipv6;
mod lookup;
mod pipeline;
mod policer;
pub mod report;
mod rewrite;
mod validate;
mod verdict;

pub use headers::ETHERNET;
pub use pipeline::{BATCH, Pipeline, Tables};
pub use policer::Policer;
pub use rewrite::ROOM;
#[cfg(feature = "internals")]
pub use verdict::Verdict;
pub use verdict::{Fate, OUTCOMES, Outcome};
