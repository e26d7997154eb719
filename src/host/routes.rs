//! The kernel's IPv4 routes, as netlink messages.

use super::netlink::{self, Attributes, INET, Message, Request};
use crate::net::{IfIndex, NextHop, Target};
use ipnet::Ipv4Net;
use std::net::Ipv4Addr;

/// `proto ospf`.
pub const PROTOCOL: u8 = 188;
pub const MAIN: u32 = libc::RT_TABLE_MAIN as u32;
pub const LOCAL: u32 = libc::RT_TABLE_LOCAL as u32;

const DEAD: u8 = 1;
const ON_LINK: u8 = 4;
const RTAX_MTU: u16 = 2;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KernelRoute {
    pub prefix: Ipv4Net,
    pub table: u32,
    pub protocol: u8,
    pub metric: u32,
    /// It applies only to packets with some type of service.
    pub is_selective: bool,
    /// With every next hop. A `throw` route has [`Target::Kernel`].
    pub target: Target,
    /// With those that the kernel would use; `None` if it skips the route.
    pub usable: Option<Target>,
}

/// Each hop, and whether it is alive. `None` if one needs more than an interface and a gateway.
fn hops(fixed: &[u8; 12], attributes: Attributes<'_>) -> Option<Vec<(NextHop, bool)>> {
    let hop = |interface, weight, flags: u8, attributes: Attributes<'_>| {
        let is_plain = attributes.iter().all(|(kind, _)| ![libc::RTA_VIA, libc::RTA_ENCAP].contains(&kind));
        let hop = NextHop { interface: IfIndex(interface), via: attributes.address(libc::RTA_GATEWAY), weight };
        is_plain.then_some((hop, flags & DEAD == 0))
    };
    let Some(mut rest) = attributes.get(libc::RTA_MULTIPATH) else {
        return Some(vec![hop(attributes.word(libc::RTA_OIF)?, 1, fixed[8], attributes)?]);
    };
    let mut hops = Vec::new();
    while let Some(head) = rest.first_chunk::<8>() {
        let length = usize::from(u16::from_ne_bytes([head[0], head[1]]));
        hops.push(hop(netlink::word(head, 4), u16::from(head[3]) + 1, head[2], Attributes(rest.get(8..length)?))?);
        rest = rest.get(length.next_multiple_of(4)..).unwrap_or_default();
    }
    Some(hops)
}

pub fn parse(message: Message<'_>) -> Option<KernelRoute> {
    let (fixed, attributes) = message.split::<12>()?;
    let [family, length, _, tos, table, protocol, _, kind, ..] = *fixed;
    let is_cached = netlink::word(fixed, 8) & libc::RTM_F_CLONED != 0;
    if ![libc::RTM_NEWROUTE, libc::RTM_DELROUTE].contains(&message.kind) || family != INET || is_cached {
        return None;
    }
    let is_plain =
        kind == libc::RTN_UNICAST && tos == 0 && attributes.nested(libc::RTA_METRICS).get(RTAX_MTU).is_none();
    let fixed_target = |target: Target| (target.clone(), Some(target));
    let (target, usable) = match (kind, hops(fixed, attributes).filter(|_| is_plain)) {
        (_, Some(hops)) => {
            let all = Target::Forward(hops.iter().map(|(hop, _)| *hop).collect());
            let alive = || Target::Forward(hops.iter().filter(|(_, alive)| *alive).map(|(hop, _)| *hop).collect());
            let count = hops.iter().filter(|(_, alive)| *alive).count();
            (all.clone(), (count > 0).then(|| if count == hops.len() { all } else { alive() }))
        }
        _ if tos != 0 => fixed_target(Target::Kernel),
        (libc::RTN_LOCAL | libc::RTN_BROADCAST, _) => fixed_target(Target::Local),
        (libc::RTN_BLACKHOLE, _) => fixed_target(Target::Blackhole),
        (libc::RTN_UNREACHABLE, _) => fixed_target(Target::Unreachable),
        (libc::RTN_PROHIBIT, _) => fixed_target(Target::Prohibit),
        _ => (Target::Kernel, (fixed[8] & DEAD == 0).then_some(Target::Kernel)),
    };
    Some(KernelRoute {
        prefix: Ipv4Net::new(attributes.address(libc::RTA_DST).unwrap_or(Ipv4Addr::UNSPECIFIED), length).ok()?,
        table: attributes.word(libc::RTA_TABLE).unwrap_or(table.into()),
        protocol,
        metric: attributes.word(libc::RTA_PRIORITY).unwrap_or(0),
        is_selective: tos != 0,
        target,
        usable,
    })
}

pub fn dump_request() -> Request {
    Request::new(libc::RTM_GETROUTE, 0, &[&[INET], &[0; 11]])
}

/// Where a route of ours stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place {
    pub table: u32,
    pub prefix: Ipv4Net,
    pub metric: u32,
}

impl Place {
    fn request(self, kind: u16, flags: u16, [scope, route_kind, hop_flags]: [u8; 3]) -> Request {
        Request::new(
            kind,
            flags,
            &[&[INET, self.prefix.prefix_len(), 0, 0, 0, PROTOCOL, scope, route_kind, hop_flags, 0, 0, 0]],
        )
        .with(libc::RTA_TABLE, &self.table.to_ne_bytes())
        .with(libc::RTA_DST, &self.prefix.network().octets())
        .with(libc::RTA_PRIORITY, &self.metric.to_ne_bytes())
    }

    /// Removes only a route of our protocol.
    pub fn delete(self) -> Request {
        self.request(libc::RTM_DELROUTE, 0, [libc::RT_SCOPE_NOWHERE, 0, 0])
    }

    /// Takes the place of the first route with this metric if `replaces`, else goes ahead of it.
    pub fn add(self, target: &Target, replaces: bool) -> Request {
        let flags = netlink::CREATE | if replaces { netlink::REPLACE } else { 0 };
        let new = |scope, kind, hop_flags| self.request(libc::RTM_NEWROUTE, flags, [scope, kind, hop_flags]);
        // OSPF knows that a gateway is on the link, also where no subnet says so.
        let hop_flags = |hop: &NextHop| if hop.via.is_some() { ON_LINK } else { 0 };
        match (target, target.next_hops()) {
            (Target::Blackhole, _) => new(0, libc::RTN_BLACKHOLE, 0),
            (Target::Unreachable, _) => new(0, libc::RTN_UNREACHABLE, 0),
            (Target::Prohibit, _) => new(0, libc::RTN_PROHIBIT, 0),
            (_, []) => new(0, libc::RTN_THROW, 0),
            (_, [hop]) => match hop.via {
                Some(via) => new(0, libc::RTN_UNICAST, ON_LINK).with(libc::RTA_GATEWAY, &via.octets()),
                None => new(libc::RT_SCOPE_LINK, libc::RTN_UNICAST, 0),
            }
            .with(libc::RTA_OIF, &hop.interface.0.to_ne_bytes()),
            (_, hops) => {
                let mut bytes = Vec::new();
                for hop in hops {
                    bytes.extend(if hop.via.is_some() { 16u16 } else { 8 }.to_ne_bytes());
                    bytes.extend([hop_flags(hop), (hop.weight.clamp(1, 256) - 1) as u8]);
                    bytes.extend(hop.interface.0.to_ne_bytes());
                    hop.via.inspect(|via| netlink::append_attribute(&mut bytes, libc::RTA_GATEWAY, &via.octets()));
                }
                new(0, libc::RTN_UNICAST, 0).with(libc::RTA_MULTIPATH, &bytes)
            }
        }
    }
}
