//! The changes of links and addresses that make the kernel delete, skip or revive routes.

use crate::host::link::{self, Flags, Interfaces};
use crate::host::netlink::{self, INET, Message, Netlink, Request};
use crate::net::{Family, IfIndex};
use std::io;
use std::net::Ipv4Addr;

const NETCONFA_IFINDEX: u16 = 1;
const NETCONFA_IGNORE_ROUTES_WITH_LINKDOWN: u16 = 6;
const NETCONFA_IFINDEX_ALL: i32 = -1;

/// The local address, the peer's or the same again, and the prefix length.
pub type AddressKey = (Ipv4Addr, Option<Ipv4Addr>, u8);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LinkUpdate {
    State(IfIndex, Flags),
    Deleted(IfIndex),
    /// An address was added (true) or removed (false).
    Address(IfIndex, AddressKey, bool),
    /// The setting `ignore_routes_with_linkdown`, of one link or of `all`.
    IgnoresLinkDown(Option<IfIndex>, bool),
}

/// The addresses are only IPv4 ones: IPv6 announces every route that goes with an address.
pub fn parse(family: Family, message: Message<'_>) -> Option<LinkUpdate> {
    match message.kind {
        libc::RTM_NEWLINK => link::parse(message).map(|(link, traits)| LinkUpdate::State(link.index, traits.flags)),
        libc::RTM_DELLINK => link::parse(message).map(|(link, _)| LinkUpdate::Deleted(link.index)),
        libc::RTM_NEWADDR | libc::RTM_DELADDR => {
            let (fixed, attributes) =
                message.split::<8>().filter(|(fixed, _)| fixed[0] == INET && family == Family::Ipv4)?;
            let key = (attributes.address(libc::IFA_LOCAL)?, attributes.address(libc::IFA_ADDRESS), fixed[1]);
            Some(LinkUpdate::Address(IfIndex(netlink::word(fixed, 4)), key, message.kind == libc::RTM_NEWADDR))
        }
        libc::RTM_NEWNETCONF => {
            let (_, attributes) =
                message.split::<4>().filter(|(fixed, _)| fixed[0] == netlink::family_number(family))?;
            let ignores = attributes.word(NETCONFA_IGNORE_ROUTES_WITH_LINKDOWN)? != 0;
            match attributes.word(NETCONFA_IFINDEX)? as i32 {
                NETCONFA_IFINDEX_ALL => Some(LinkUpdate::IgnoresLinkDown(None, ignores)),
                index => Some(LinkUpdate::IgnoresLinkDown(Some(IfIndex(index.try_into().ok()?)), ignores)),
            }
        }
        _ => None,
    }
}

/// A link takes its routes with it in silence, so its news must be read in order with theirs.
pub fn subscribe_with_routes(family: Family) -> io::Result<Netlink> {
    let of_family: &[u32] = match family {
        Family::Ipv4 => &[libc::RTNLGRP_IPV4_ROUTE, libc::RTNLGRP_IPV4_IFADDR, libc::RTNLGRP_IPV4_NETCONF],
        Family::Ipv6 => &[libc::RTNLGRP_IPV6_ROUTE, libc::RTNLGRP_IPV6_NETCONF],
    };
    Netlink::subscribe(libc::NETLINK_ROUTE, &[of_family, &[libc::RTNLGRP_LINK, libc::RTNLGRP_NEXTHOP]].concat())
}

/// The present state of every link, as a list of updates.
pub fn read(netlink: &mut Netlink, family: Family, all: &Interfaces) -> io::Result<Vec<LinkUpdate>> {
    let parse = |message: Message<'_>| parse(family, message);
    let mut updates = Vec::from_iter(all.traits.iter().map(|(index, traits)| LinkUpdate::State(*index, traits.flags)));
    updates.extend(netlink.dump(&Request::new(libc::RTM_GETADDR, 0, &[&[INET], &[0; 7]]), parse)?);
    updates.extend(
        netlink.dump(&Request::new(libc::RTM_GETNETCONF, 0, &[&[netlink::family_number(family)], &[0; 3]]), parse)?,
    );
    Ok(updates)
}
