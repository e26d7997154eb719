//! The Linux host: files, netlink, sockets and devices.

pub mod files;
