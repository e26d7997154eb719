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
#[cfg(test)]
mod tests;

pub use classes::Classes;
pub use decide::decide;
pub use detour::{Cause, Decision, Detour, Judged, Selector, Traffic, lines};
pub use facts::{
    Action, Balanced, Device, Devices, Direction, Firewall, Flows, Hook, Machine, Point, Policy, Reading, Rule,
};
