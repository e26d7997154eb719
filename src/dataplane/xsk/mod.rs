//! AF_XDP as the kernel offers it: packet memory, sockets and their rings.

pub mod ring;
pub mod socket;
pub mod umem;
