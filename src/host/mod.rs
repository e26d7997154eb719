//! The Linux host: what the kernel holds, and the files and sockets that the router uses.

pub mod features;
pub mod link;
mod names;
pub mod netfilter;
pub mod netlink;
pub mod nftables;
pub mod nic;
pub mod routes;
pub mod settings;
pub mod sockets;
pub mod store;
pub mod system;
pub mod table;
