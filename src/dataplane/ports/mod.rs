//! The ports and the interfaces on them, which the supervisor owns.
//!
//! `set` changes which there are. `opening` gives a `port` its sockets, and `programs` its XDP `program`. `interfaces`
//! numbers what lies on the ports.

mod interfaces;
mod opening;
mod port;
mod program;
mod programs;
mod set;

pub use interfaces::{Interfaces, Served};
pub use programs::{Programs, ReadLinks};
pub use set::{OnClose, Ports};
