//! Making the machine what the file wants, on the one thread that may wait for a driver or a disk.
//!
//! `converge` has the order of the steps. `journal` makes the settings, `filtering` the kernel's copy of the filters,
//! and `fast_path` the ports. Other threads give `orders`, and read the `report` and the `hits`.

mod converge;
mod fast_path;
mod filtering;
mod hits;
pub mod inventory;
mod journal;
mod orders;
mod probes;
mod report;
mod spared_routes;
mod thread;

pub use converge::{Demands, Machine, Target};
pub use orders::Supervision;
