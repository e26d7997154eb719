//! The Linux host: files, netlink, sockets and devices.

pub mod applied;
pub mod carrier;
pub mod confirmed;
pub mod cpus;
pub mod datagram;
pub mod device;
pub mod features;
pub mod files;
pub mod link_kinds;
pub mod links;
pub mod marks;
pub mod memory;
mod names;
pub mod neighbors;
pub mod netdev;
pub mod netlink;
pub mod nftables;
pub mod privileges;
pub mod routes;
pub mod rules;
pub mod settings;
pub mod source;
pub mod state;
pub mod steering;
pub mod table;
pub mod version;
pub mod xdp;
