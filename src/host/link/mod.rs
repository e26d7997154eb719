//! The kernel's interfaces. `parse` reads a message about one, and a [`Reader`] gives them all, as [`Interfaces`].

pub mod bridges;
pub mod carrier;
pub mod change;
pub mod fdb;
mod interfaces;
mod kinds;
pub mod neighbors;
mod parse;
pub mod pppoe;
mod reader;
pub mod statistics;
mod tunnels;
mod vrfs;
pub mod xdp;

pub use interfaces::Interfaces;
pub use kinds::{Flags, Role, Traits};
pub use parse::parse;
pub use reader::Reader;
pub use vrfs::find_table;
