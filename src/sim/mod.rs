//! The real control plane on a [`Topology`](crate::topology::Topology), in virtual time.
//!
//! Nothing here reads a clock, and every random choice follows from one seed.

mod actions;
mod network;
mod node;
mod report;
mod script;
mod wire;

pub use network::{Network, Tap};
pub use node::Node;
pub use report::{ChangedRoute, Outcome, Snapshot};
pub use script::Progress;
pub use wire::{Frame, Wire};
