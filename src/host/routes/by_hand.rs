//! The routes that nobody would add again: those from `ip route add`, a network manager or a DHCP client.
//!
//! The kernel deletes a route with the address that it prefers as its source, with its interface's last IPv4 address,
//! and when that interface goes down. A routing daemon sees to its own.

use super::read::{KernelRoute, dump_of, parse};
use crate::host::netlink::{self, Message, Netlink, Request};
use crate::net::Family;
use std::collections::HashSet;

/// `boot`, `static` and `dhcp`.
const PROTOCOLS: [u8; 3] = [3, 4, 16];
/// Of each protocol and family. So many are not added by hand.
const MOST_ROUTES: usize = 100_000;
/// The flags of a next hop that a request may have. The kernel reports others, and refuses them.
const REQUESTED_FLAGS: u8 = super::ON_LINK;

/// A route as the kernel has listed it.
pub struct SavedRoute {
    route: KernelRoute,
    body: Vec<u8>,
}

/// Those in every table.
pub fn read() -> Vec<SavedRoute> {
    let of = |family: Family, protocol: u8| {
        let saved = |message: Message<'_>| {
            let is_wanted =
                |it: &KernelRoute| (Family::of_prefix(it.prefix), it.properties.protocol) == (family, protocol);
            Some(SavedRoute { route: parse(message).filter(is_wanted)?, body: message.body.to_vec() })
        };
        Netlink::filtering().ok()?.dump_at_most(&dump_of(family, protocol), MOST_ROUTES, saved).ok()?
    };
    let both =
        [Family::Ipv4, Family::Ipv6].into_iter().flat_map(|family| PROTOCOLS.map(|protocol| of(family, protocol)));
    both.flatten().flatten().collect()
}

/// Those of `before` in whose place the kernel has no route now. The ones without a gateway come first, as the others
/// may need them.
pub fn lost(mut before: Vec<SavedRoute>) -> Vec<SavedRoute> {
    let present = HashSet::<_>::from_iter(read().iter().map(SavedRoute::place));
    before.retain(|saved| !present.contains(&saved.place()));
    before.sort_by_key(|saved| saved.route.properties.hops().iter().any(|hop| hop.via.is_some()));
    before
}

/// Those of `before` that the kernel still has, but without their `src`. IPv6 does that when the address goes.
pub fn stripped(before: &mut Vec<SavedRoute>) -> Vec<SavedRoute> {
    let bare = read().into_iter().filter(|it| it.route.properties.preferred_source.is_none());
    let bare = HashSet::<_>::from_iter(bare.map(|it| it.place()));
    before.extract_if(.., |it| it.route.properties.preferred_source.is_some() && bare.contains(&it.place())).collect()
}

impl SavedRoute {
    fn place(&self) -> (ipnet::IpNet, u32, u32, u8) {
        let KernelRoute { prefix, properties, .. } = &self.route;
        (*prefix, properties.table, properties.metric, properties.tos)
    }

    pub fn prefix(&self) -> ipnet::IpNet {
        self.route.prefix
    }

    fn request(&self, flags: u16, keeps_source: bool) -> Option<Request> {
        let (fixed, attributes) = self.body.split_first_chunk::<12>()?;
        let hop_flags = netlink::word(fixed, 8) & u32::from(REQUESTED_FLAGS);
        let mut request =
            Request::new(libc::RTM_NEWROUTE, netlink::CREATE | flags, &[&fixed[..8], &hop_flags.to_ne_bytes()]);
        // A route with a next-hop object lists the object's next hops too.
        let has_object = matches!(self.route.properties.via, super::Via::Object(_));
        for (kind, value) in netlink::Attributes(attributes).iter() {
            request = match kind {
                libc::RTA_PREFSRC if !keeps_source => request,
                libc::RTA_CACHEINFO => request,
                libc::RTA_OIF | libc::RTA_GATEWAY | libc::RTA_VIA | libc::RTA_MULTIPATH if has_object => request,
                libc::RTA_MULTIPATH => request.with(kind, &without_reported_flags(value)),
                _ => request.with(kind, value),
            };
        }
        Some(request)
    }

    fn add(&self, flags: u16, keeps_source: bool) -> bool {
        let request = self.request(flags, keeps_source);
        request.is_some_and(|request| Netlink::route().and_then(|mut netlink| netlink.execute(&request)).is_ok())
    }

    /// Adds it again as it was. Returns whether the kernel has taken it.
    pub fn restore(&self) -> bool {
        self.add(netlink::EXCLUSIVE, true)
    }

    /// The same, but the kernel chooses its source.
    pub fn restore_without_source(&self) -> bool {
        self.route.properties.preferred_source.is_some() && self.add(netlink::EXCLUSIVE, false)
    }

    /// Puts it in the place of what [`Self::restore_without_source`] has added.
    pub fn restore_source(&self) -> bool {
        self.add(netlink::REPLACE, true)
    }
}

fn without_reported_flags(hops: &[u8]) -> Vec<u8> {
    let (mut hops, mut start) = (hops.to_vec(), 0);
    while let Some([low, high, flags]) = hops.get_mut(start..).and_then(<[u8]>::first_chunk_mut) {
        *flags &= REQUESTED_FLAGS;
        start += usize::from(u16::from_ne_bytes([*low, *high])).max(8).next_multiple_of(4);
    }
    hops
}
