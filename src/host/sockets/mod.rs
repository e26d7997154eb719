//! The sockets that OSPF and BFD speak on.

pub mod bfd_port;
pub mod datagram;
pub mod sampled;
