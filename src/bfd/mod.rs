//! Bidirectional Forwarding Detection in asynchronous mode (RFC 5880), without I/O.
//!
//! Section numbers are that RFC's. Demand mode and Echo are not offered.

mod auth;
mod packet;
mod session;
mod sessions;

pub use packet::{Packet, State};
pub use session::{Session, Status};
pub use sessions::{Failure, Peer, SavedSession, Sessions, Wanted, Watch};
