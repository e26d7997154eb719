//! The real control plane on a [`Topology`](crate::topology::Topology), in virtual time.
//!
//! Nothing here reads a clock, and every random choice follows from one seed.

mod actions;
mod loops;
mod network;
mod node;
mod report;
mod script;
mod wire;

pub use network::Network;
pub use node::Node;
pub use report::Outcome;
pub use wire::{Frame, Wire};
