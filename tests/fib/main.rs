//! The FIB and the pipeline, in memory.

mod agreement;
mod classbench;
mod filters;
mod groups;
mod hosts;
mod ipv6;
mod ipv6_index;
mod lookup;
mod pipeline;
mod programs;
mod rig;
#[path = "../traffic/mod.rs"]
pub mod traffic;
#[expect(dead_code, reason = "shared with the benchmarks")]
mod trunk;
mod vlans;
