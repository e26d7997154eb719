//! Asking the kernel how it would send a packet of its own, such as the outer one of a tunnel.

use crate::host::netlink::{self, Message, Netlink, Request};
use crate::net::{Family, IfIndex, octets};
use std::net::IpAddr;

const RTAX_MTU: u16 = 2;
const RTAX_HOPLIMIT: u16 = 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OwnRoute {
    pub table: u32,
    pub interface: IfIndex,
    pub source: IpAddr,
    /// If the route has one, or an ICMP error has taught the kernel one. Netlink announces neither's end.
    pub mtu: Option<u32>,
    pub hop_limit: Option<u8>,
}

/// `None` if there is none that leaves the machine.
pub fn own_route(
    netlink: &mut Netlink,
    source: Option<IpAddr>,
    destination: IpAddr,
    device: Option<IfIndex>,
) -> Option<OwnRoute> {
    let (family, bits) = (Family::of(destination), 8 * octets(destination).len() as u8);
    let flags = if family == Family::Ipv4 { libc::RTM_F_LOOKUP_TABLE } else { 0 };
    let fixed: [&[u8]; 3] =
        [&[netlink::family_number(family), bits, source.map_or(0, |_| bits)], &[0; 5], &flags.to_ne_bytes()];
    let request = Request::new(libc::RTM_GETROUTE, 0, &fixed).with(libc::RTA_DST, &octets(destination));
    let request = source.into_iter().fold(request, |request, it| request.with(libc::RTA_SRC, &octets(it)));
    let request = device.into_iter().fold(request, |request, it| request.with(libc::RTA_OIF, &it.0.to_ne_bytes()));
    let parse = |message: Message<'_>| {
        let (_, attributes) = message.split::<12>().filter(|(fixed, _)| fixed[7] == libc::RTN_UNICAST)?;
        let metrics = attributes.nested(libc::RTA_METRICS);
        Some(OwnRoute {
            table: attributes.word(libc::RTA_TABLE)?,
            interface: IfIndex(attributes.word(libc::RTA_OIF)?),
            source: source.or(attributes.ip(libc::RTA_PREFSRC))?,
            mtu: metrics.word(RTAX_MTU),
            hop_limit: metrics.word(RTAX_HOPLIMIT).and_then(|limit| limit.try_into().ok()),
        })
    };
    let mut found = None;
    netlink.ask(&request, |message| found = parse(message)).ok().and(found)
}

fn numbers(path: &str) -> Vec<u16> {
    let text = std::fs::read_to_string(format!("/proc/sys/net/{path}")).unwrap_or_default();
    text.split_whitespace().filter_map(|word| word.parse().ok()).collect()
}

/// That of a packet which leaves by this interface, unless its route has one.
pub fn default_hop_limit(family: Family, interface: &str) -> Option<u8> {
    let path = if family == Family::Ipv4 {
        "ipv4/ip_default_ttl".to_owned()
    } else {
        format!("ipv6/conf/{interface}/hop_limit")
    };
    (*numbers(&path).first()?).try_into().ok()
}

/// The first and the last.
pub fn local_ports() -> Option<[u16; 2]> {
    numbers("ipv4/ip_local_port_range").try_into().ok()
}

/// Whether an IPv6 packet without a flow label is given one.
pub fn makes_labels() -> bool {
    numbers("ipv6/auto_flowlabels") != [0]
}
