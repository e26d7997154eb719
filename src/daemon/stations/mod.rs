//! The thread that follows the bridges and the tunnels into the table of stations. It starts with the first of them.
//!
//! `bridges` works out by which members an interface's frames come and go. `endpoints` keeps the far ends of the tunnels,
//! with the help of `sessions` for PPPoE. `addresses` is the copy of the kernel's tables of MAC addresses.

mod addresses;
mod bridges;
mod endpoints;
mod sessions;
mod thread;

pub use thread::Stations;
