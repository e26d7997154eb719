//! Reading routes.

use super::whole_dump::each_route;
use super::{ON_LINK, RTA_NH_ID};
use crate::host::netlink::{self, Attributes, Message, Netlink, Request};
use crate::net::{Family, IfIndex, NextHop, Target};
use ipnet::IpNet;
use rustc_hash::FxHasher;
use smallvec::SmallVec;
use std::hash::{Hash, Hasher};
use std::io;
use std::net::IpAddr;

const DEAD: u8 = 1;
const RTPROT_RA: u8 = 9;
const RTAX_MTU: u16 = 2;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Via {
    /// In the kernel's order. A route that discards has none.
    Hops(SmallVec<[NextHop; 1]>),
    /// A next-hop object, by its ID.
    Object(u32),
}

/// A route without its prefix: all that tells two routes for one prefix apart.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Properties {
    pub table: u32,
    pub protocol: u8,
    pub metric: u32,
    /// Unless it is 0, the route applies only to packets with this type of service.
    pub tos: u8,
    /// One of the `RTN_` constants.
    pub kind: u8,
    pub scope: u8,
    /// The `src` of `ip route`.
    pub preferred_source: Option<IpAddr>,
    pub via: Via,
    /// Among IPv6 routes with one metric, the highest is used.
    pub preference: i8,
    /// It needs no more than an interface and a gateway: no MTU, no encapsulation and no choice among routers.
    is_plain: bool,
    /// A hash of the attributes that are not read.
    details: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KernelRoute {
    pub prefix: IpNet,
    pub properties: Properties,
    /// For each of [`Via::Hops`], whether the kernel skips it.
    pub skipped: SmallVec<[bool; 8]>,
}

impl Properties {
    /// The target, unless the next hops decide it. A `throw` route has [`Target::Kernel`].
    pub fn fixed_target(&self) -> Option<Target> {
        match self.kind {
            _ if self.tos != 0 => Some(Target::Kernel),
            libc::RTN_UNICAST if self.is_plain => None,
            libc::RTN_LOCAL | libc::RTN_BROADCAST | libc::RTN_ANYCAST => Some(Target::Local),
            libc::RTN_BLACKHOLE => Some(Target::Blackhole),
            libc::RTN_UNREACHABLE => Some(Target::Unreachable),
            libc::RTN_PROHIBIT => Some(Target::Prohibit),
            _ => Some(Target::Kernel),
        }
    }

    /// The next hops that the route itself lists.
    pub fn hops(&self) -> &[NextHop] {
        match &self.via {
            Via::Hops(hops) => hops,
            Via::Object(_) => &[],
        }
    }
}

/// A next hop's interface, weight, flags and attributes.
type RawHop<'a> = (u32, u16, u8, Attributes<'a>);

pub(super) fn raw_hops(flags: u8, attributes: Attributes<'_>) -> Option<SmallVec<[RawHop<'_>; 2]>> {
    let Some(mut rest) = attributes.get(libc::RTA_MULTIPATH) else {
        let lone = attributes.word(libc::RTA_OIF).map(|interface| (interface, 1, flags, attributes));
        return Some(lone.into_iter().collect());
    };
    let mut hops = SmallVec::new();
    while let Some(head) = rest.first_chunk::<8>() {
        let length = usize::from(u16::from_ne_bytes([head[0], head[1]]));
        hops.push((netlink::word(head, 4), u16::from(head[3]) + 1, head[2], Attributes(rest.get(8..length)?)));
        rest = rest.get(length.next_multiple_of(4)..).unwrap_or_default();
    }
    Some(hops)
}

/// A gateway of the other family (RFC 8950) comes after two bytes that name it.
pub(super) fn gateway(attributes: Attributes<'_>) -> Option<IpAddr> {
    let of_ipv6 = || attributes.array::<18>(libc::RTA_VIA).map(|via| Family::Ipv6.address(&via[2..]));
    attributes.ip(libc::RTA_GATEWAY).or_else(of_ipv6)
}

/// Leaves out the IPv6 routes for certain sources.
pub fn parse(message: Message<'_>) -> Option<KernelRoute> {
    parse_with_source(message).filter(|(_, source)| source.prefix_len() == 0).map(|(route, _)| route)
}

pub fn parse_with_source(message: Message<'_>) -> Option<(KernelRoute, IpNet)> {
    let (fixed, attributes) = message.split::<12>()?;
    let [family, length, source_length, tos, table, protocol, scope, kind, ..] = *fixed;
    let flags = netlink::word(fixed, 8);
    let is_route = [libc::RTM_NEWROUTE, libc::RTM_DELROUTE].contains(&message.kind);
    let family = netlink::family_of(family)?;
    // IPv6 also lists routes for multicast, which crowfly has no use for.
    if !is_route || kind == libc::RTN_MULTICAST || flags & libc::RTM_F_CLONED != 0 {
        return None;
    }
    let (metrics, mut details) = (attributes.nested(libc::RTA_METRICS), FxHasher::default());
    metrics.0.hash(&mut details);
    let (mut is_plain, mut skipped) = (metrics.get(RTAX_MTU).is_none(), SmallVec::new());
    // A route with an object may list its next hops too, but they change with the object.
    let via = if let Some(id) = attributes.word(RTA_NH_ID) {
        is_plain &= !(family == Family::Ipv6 && protocol == RTPROT_RA);
        Via::Object(id)
    } else {
        let mut hops = SmallVec::new();
        // IPv6 gives even a route that discards an interface.
        let has_hops = family == Family::Ipv4 || kind == libc::RTN_UNICAST;
        for (interface, weight, flags, attributes) in
            raw_hops(flags as u8, attributes)?.into_iter().filter(|_| has_hops)
        {
            if let Some(encapsulation) = attributes.get(libc::RTA_ENCAP) {
                encapsulation.hash(&mut details);
                is_plain = false;
            }
            (flags & ON_LINK).hash(&mut details);
            hops.push(NextHop { interface: IfIndex(interface), via: gateway(attributes), weight });
            skipped.push(flags & DEAD != 0);
        }
        // The kernel chooses among advertised routers by their preference, their lifetimes and whether they answer.
        let is_advertised =
            family == Family::Ipv6 && protocol == RTPROT_RA && hops.iter().any(|hop: &NextHop| hop.via.is_some());
        is_plain &= !hops.is_empty() && !is_advertised;
        Via::Hops(hops)
    };
    let properties = Properties {
        table: attributes.word(libc::RTA_TABLE).unwrap_or(table.into()),
        protocol,
        metric: attributes.word(libc::RTA_PRIORITY).unwrap_or(0),
        tos,
        kind,
        scope,
        preferred_source: attributes.ip(libc::RTA_PREFSRC),
        via,
        // RFC 4191 §2.1: a signed number of two bits.
        preference: attributes.array(libc::RTA_PREF).map_or(0, |[bits]| (bits << 6).cast_signed() >> 6),
        is_plain,
        details: details.finish(),
    };
    let prefix = IpNet::new(attributes.ip(libc::RTA_DST).unwrap_or(family.unspecified()), length).ok()?;
    let source = IpNet::new(attributes.ip(libc::RTA_SRC).unwrap_or(family.unspecified()), source_length).ok()?;
    Some((KernelRoute { prefix, properties, skipped }, source))
}

pub(super) fn dump_of(family: Family, protocol: u8) -> Request {
    Request::new(libc::RTM_GETROUTE, 0, &[&[netlink::family_number(family), 0, 0, 0, 0, protocol], &[0; 6]])
}

pub fn dump_request(family: Family) -> Request {
    dump_of(family, 0)
}

fn read_filtered(
    family: Family,
    request: &Request,
    is_wanted: impl Fn(&Properties) -> bool,
) -> io::Result<Vec<KernelRoute>> {
    // A kernel without the family answers with the routes of the others.
    let is_wanted = |route: &KernelRoute| Family::of_prefix(route.prefix) == family && is_wanted(&route.properties);
    let mut routes = Vec::new();
    let keep = |message: Message<'_>| routes.extend(parse(message).filter(is_wanted));
    match each_route(Netlink::filtering, (family, request), || true, keep) {
        Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error),
        _ => Ok(routes),
    }
}

/// Takes no longer if the other tables are large.
pub fn read_table(family: Family, table: u32) -> io::Result<Vec<KernelRoute>> {
    read_filtered(family, &dump_request(family).with(libc::RTA_TABLE, &table.to_ne_bytes()), |route| {
        route.table == table
    })
}

/// Hands `each` the routes of a table, with the sources that they are for. For `has_changed`, see [`each_route`].
pub fn each_in_table(
    (family, table): (Family, u32),
    has_changed: impl FnMut() -> bool,
    mut each: impl FnMut(KernelRoute, IpNet),
) -> io::Result<()> {
    let request = dump_request(family).with(libc::RTA_TABLE, &table.to_ne_bytes());
    let is_wanted =
        |(it, _): &(KernelRoute, IpNet)| Family::of_prefix(it.prefix) == family && it.properties.table == table;
    let take = |message: Message<'_>| {
        parse_with_source(message).filter(is_wanted).into_iter().for_each(|(route, source)| each(route, source));
    };
    match each_route(Netlink::filtering, (family, &request), has_changed, take) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        outcome => outcome,
    }
}

/// The prefixes of a table's routes, or `None` if it has more than `most`. Takes no longer for a large one.
pub fn small_table(family: Family, table: u32, most: usize) -> io::Result<Option<Vec<IpNet>>> {
    let prefix = |message: Message<'_>| {
        let (route, _) = parse_with_source(message)?;
        (Family::of_prefix(route.prefix) == family && route.properties.table == table).then_some(route.prefix)
    };
    let request = dump_request(family).with(libc::RTA_TABLE, &table.to_ne_bytes());
    match Netlink::filtering()?.dump_at_most(&request, most, prefix) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Some(Vec::new())),
        prefixes => prefixes,
    }
}

/// The routes of one protocol. The kernel leaves out the others itself.
pub fn read_protocol(family: Family, protocol: u8) -> io::Result<Vec<KernelRoute>> {
    read_filtered(family, &dump_of(family, protocol), |route| route.protocol == protocol)
}

/// The interfaces of a table's IPv4 default routes.
pub fn default_exits(table: u32) -> io::Result<Vec<IfIndex>> {
    let exits = |message: Message<'_>| {
        let (route, (_, attributes)) = parse(message).zip(message.split::<12>())?;
        (route.prefix == Family::Ipv4.default_prefix() && route.properties.table == table).then_some(())?;
        Some(Vec::from_iter(raw_hops(0, attributes)?.iter().map(|hop| IfIndex(hop.0))))
    };
    Ok(Netlink::route()?.dump(&dump_request(Family::Ipv4), exits)?.concat())
}

/// Whether a local route for this IPv4 network beats a longer prefix. It does from the first `ip rule` on, when the
/// kernel parts the two tables for good (`fib_unmerge`). Until then it reports the main one for both.
pub fn asks_local_table_first(network: IpNet) -> bool {
    let address = network.hosts().next().unwrap_or(network.addr());
    let fixed: [&[u8]; 2] = [&[netlink::INET, 32, 0, 0, 0, 0, 0, 0], &libc::RTM_F_LOOKUP_TABLE.to_ne_bytes()];
    let request = Request::new(libc::RTM_GETROUTE, 0, &fixed).with(libc::RTA_DST, &crate::net::octets(address));
    let mut table = None;
    let note = |message: Message<'_>| table = message.split::<12>().and_then(|(_, it)| it.word(libc::RTA_TABLE));
    let _ = Netlink::route().and_then(|mut netlink| netlink.ask(&request, note));
    table != Some(libc::RT_TABLE_MAIN.into())
}

/// The interfaces through which a router advertisement has given this machine a route.
pub fn links_with_advertised_routes() -> io::Result<Vec<IfIndex>> {
    let routes = read_protocol(Family::Ipv6, RTPROT_RA)?;
    Ok(routes.iter().flat_map(|route| route.properties.hops()).map(|hop| hop.interface).collect())
}
