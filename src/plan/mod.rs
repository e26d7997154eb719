//! What the configuration asks of a machine. These are pure decisions, which the router and `doctor` share.
//!
//! A [`Plan`] looks at a file and an [`Inventory`], and gives what is [`Wanted`]. `daemon::machine` makes it so.

mod cabling;
mod checks;
mod demand;
mod features;
mod inventory;
mod kernel_copy;
pub mod modes;
pub mod placement;
mod ports;
mod problems;
mod settings;
mod specs;
mod survey;
mod transition;
mod wanted;

pub use cabling::is_vrrp;
pub use demand::Demand;
pub use features::{Features, Forwarder, MAX_QUEUES};
pub use inventory::{Hardware, History, Inventory};
pub use ports::FOREIGN_PROGRAM;
pub use problems::{LOST_ADDRESS, Problem};
pub use specs::{Base, InterfaceSpec, PortSpec};
pub use survey::{Plan, check_interfaces, left_out, missing};
pub use transition::{Transition, withdrawn_statics};
pub use wanted::{Need, Screening, Wanted};
