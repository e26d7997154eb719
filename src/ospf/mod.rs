//! OSPFv2 (RFC 2328) and OSPFv3 (RFC 5340), without I/O. Section numbers are RFC 2328's unless another is named.
//!
//! The caller hands an [`Instance`] packets and the time, calls `advance` until its deadline lies
//! ahead, and takes out packets and changed routes. No call does more than a slice of a long job.

pub mod auth;
pub mod auth_extended;
pub mod auth_trailer;
mod backlog;
pub mod calc;
pub mod claims;
pub mod database;
mod history;
mod instance;
mod lifecycle;
mod link;
mod origin;
mod rejection;
mod restart;
mod virtual_link;
pub mod wire;

pub use database::InterfaceId;
pub use instance::{Instance, News};
pub use link::{Interface, InterfaceSettings, InterfaceState, Neighbor, NeighborState, Received, Transmit};
pub use origin::{DRAINED, Import, Spare};
