//! The kernel's routes, and what they depend on, as netlink messages.

pub mod by_hand;
pub mod link_updates;
pub mod objects;
pub mod outward;
mod read;
pub mod rules;
pub mod transit;
mod whole_dump;
mod write;

pub use read::{
    KernelRoute, Properties, Via, asks_local_table_first, default_exits, dump_request, each_in_table,
    links_with_advertised_routes, parse, parse_with_source, read_protocol, read_table, small_table,
};
pub use whole_dump::each_route;
pub use write::RouteKey;

/// `proto ospf`. Our rules and next-hop objects always have it, and our routes do by default.
pub const PROTOCOL: u8 = 188;
pub use super::table::{LOCAL, MAIN};

const RTA_NH_ID: u16 = 30;
const ON_LINK: u8 = 4;

/// OSPF knows that a gateway is on the link, also where no subnet says so. A link-local IPv6 address always is.
fn gateway_flags(gateway: std::net::IpAddr) -> u8 {
    if gateway.is_ipv6() && crate::net::is_link_local(gateway) { 0 } else { ON_LINK }
}

/// Whether FRR's zebra runs in this network namespace, as the socket for its clients shows.
pub fn zebra_runs() -> bool {
    let sockets = std::fs::read("/proc/thread-self/net/unix").unwrap_or_default();
    sockets.split(|byte| *byte == b'\n').any(|line| line.ends_with(b"/zserv.api"))
}
