//! The fast path's I/O: XDP programs, AF_XDP sockets and the workers on them.
//!
//! `bpf` and `xsk` are the kernel's two interfaces. `tables` holds what packets are forwarded by, and `observe` what is
//! counted and copied of them. A `worker` forwards, and gives the rest to `punt`. `ports` puts all that on the devices.

#![allow(unsafe_code)]

mod bpf;
pub mod observe;
mod ports;
pub mod punt;
#[cfg(feature = "internals")]
pub mod rehearsal;
mod start;
pub mod tables;
mod worker;
pub mod xsk;

pub use bpf::conntrack::obstacle as obstacle_to_flows;
pub use ports::{OnClose, Ports, Served};
pub use start::{Dataplane, try_programs};
