//! The FIB and the pipeline, in memory.

#[expect(dead_code, reason = "shared with the tests of real forwarding")]
#[path = "../traffic/frame.rs"]
mod frame;
mod groups;
mod ipv6;
mod lookup;
mod pipeline;
mod rig;
#[expect(dead_code, reason = "shared with the benchmarks")]
mod trunk;
mod vlans;
