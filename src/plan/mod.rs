//! What the configuration asks of a machine. These are pure decisions, which the router and `doctor` share.
//!
//! A [`Plan`] looks at a file and an [`Inventory`], and gives what is [`Wanted`]. `daemon::machine` makes it so.

mod cabling;
mod checks;
mod inventory;
mod kernel_copy;
mod ports;
mod problems;
mod settings;
mod survey;
mod transition;
mod wanted;

pub use cabling::is_vrrp;
pub use inventory::{Hardware, History, Inventory};
pub use problems::{LOST_ADDRESS, Problem};
pub use survey::{Plan, left_out, missing};
pub use transition::{Transition, withdrawn_statics};
pub use wanted::{Need, Screening, Wanted};
