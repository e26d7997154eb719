//! The packet pipeline: frames and a FIB in, verdicts out. It makes no system call.
//!
//! Its stages are `validate`, `lookup`, `filtering` and `rewrite`, as in `ebpf/stages`. They go by a packet's `headers` and
//! its `key`. `exceptions` has the whole decision for an IPv4 packet, and `ipv6` for that family. `stages` joins them for
//! one packet, and `pipeline` runs a batch, with a shortcut for plain IPv4. `interfaces` says which interface a frame has
//! come in by, and with which tags it leaves. `permit` surrounds the stages for a packet that skips a firewall.
//! `stations` says where the hosts of a bridge or a tunnel are, and `wrap` sends by that, with the headers of a `tunnel`.

mod checksum;
mod exceptions;
pub mod filtering;
mod flow;
pub mod headers;
pub mod interfaces;
mod ipv6;
pub mod key;
mod lookup;
pub mod permit;
mod pipeline;
mod policer;
pub mod report;
mod rewrite;
mod rules;
mod stages;
pub mod stations;
mod tables;
pub mod trace;
pub mod tunnel;
mod validate;
mod verdict;
mod wrap;

pub use headers::ETHERNET;
pub use ipv6::is_special;
pub use pipeline::{BATCH, Pipeline};
pub use policer::Policer;
pub use rewrite::ROOM;
pub use tables::Tables;
pub use verdict::{Fate, NO_EGRESS, OUTCOMES, Outcome, Verdict, Way};
pub use wrap::seal;
