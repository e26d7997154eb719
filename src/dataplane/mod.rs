//! The fast path's I/O: XDP programs, AF_XDP sockets and the workers on them.

#![allow(unsafe_code)]

mod attachment;
mod batch;
pub mod capture;
mod capture_filter;
mod context;
mod count_pages;
mod counting;
mod detours;
mod diverted;
mod driver_table;
mod drivers;
mod filters;
mod hand_back;
mod interfaces;
mod lane;
mod mapped;
mod maps;
pub mod mode;
mod opening;
mod pages;
mod patience;
mod placement;
mod port;
mod ports;
mod programs;
#[cfg(feature = "internals")]
pub mod rehearsal;
mod relay;
pub mod ring;
mod shared;
mod slow_path;
pub mod socket;
mod stacks;
mod tx_queue;
pub mod umem;
mod worker;
mod workers;

pub use attachment::{Foreign, try_programs};
pub use context::Context;
pub use diverted::datagram_of;
pub use driver_table::DriverTable;
pub use interfaces::{InterfaceSpec, Served};
pub use port::PortSpec;
pub use ports::{OnClose, Ports};
pub use shared::MAX_QUEUES;
