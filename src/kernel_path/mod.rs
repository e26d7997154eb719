//! Which traffic must take the kernel's path, and why. This is a pure decision.
//!
//! A packet may skip the kernel only where the kernel would have done the same with it. [`decide`] works out the
//! rest from what the kernel holds. The XDP program, the FIB, the log, `show`, `explain`, `doctor` and the metrics
//! all read its one answer.

mod classes;
mod decide;
mod detour;
mod facts;
mod firewall;
mod list;
mod rules;
mod steps;
#[cfg(test)]
mod tests;
mod underlay;

pub use classes::Classes;
pub use decide::decide;
pub use detour::{Cause, Decision, Detour, Judged, RuleTables, Selector, Traffic, lines};
pub use facts::{
    Action, Balanced, Conditions, Device, Devices, Direction, Firewall, Flows, Hook, Machine, Point, Policy, Premise,
    Reading, Rule,
};
pub use steps::suppose_tables_read;
pub use underlay::{Allowed, Clearance, OUTER_PACKETS, Outer, Underlay};
