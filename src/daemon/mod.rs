//! The running router. Each folder is a thread or a part of one, and owns its state.
//!
//! `process` starts the rest. `control` runs OSPF, and `api` answers requests beside it, on the same thread. Nothing that
//! can block is done there: `machine` makes the machine match the file, `links` follows the interfaces, `watch` the
//! kernel's features, `routes` its routes, and `stations` its bridges and tunnels. `blocks` keeps what the operator
//! has blocked. `threads` has the two ways in which they talk.

mod access;
mod api;
mod bfd;
mod blocks;
mod control;
mod fib_writer;
mod links;
pub mod machine;
mod process;
mod routes;
mod sampling;
mod stations;
mod threads;
mod traffic;
mod watch;

pub use process::{Options, logging, preflight, run};
pub use watch::Waivers;
