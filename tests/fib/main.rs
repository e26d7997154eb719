//! The FIB and the pipeline, in memory.

#[expect(dead_code, reason = "shared with the tests of real forwarding")]
#[path = "../traffic/frame.rs"]
mod frame;
mod groups;
mod lookup;
mod pipeline;
mod rig;
