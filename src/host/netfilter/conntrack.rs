//! The kernel's connections, by ctnetlink.

use crate::firewall::{Connection, Tuple};
use crate::host::netlink::{self, Message, Netlink, Request};
use crate::net::Family;
use netlink_bindings::conntrack::{
    ConntrackAttrs, IterableTupleAttrs, NfCtTcpFlagsMask, PushConntrackAttrs as Attributes,
};
use std::io;
use std::net::IpAddr;

const CHANGE: u16 = 0;
const GET: u16 = 1;
const TCP: u8 = 6;
const TCP_ESTABLISHED: u8 = 3;
/// The flags of one direction of TCP: segments outside the window are valid, and resets are checked against an ACK.
const LIBERAL: u8 = 0x08;
const CHECKS_RESETS: u8 = 0x20;

/// The bits of a connection's status.
const ANSWERED: u32 = 0x02;
const NEW_SOURCE: u32 = 0x10;
const NEW_DESTINATION: u32 = 0x20;
/// With what each says of it. `read_entry` in `ebpf/tables/conntrack.h` refuses the same.
const OBSTACLES: [(u32, &str); 4] = [
    (0x0040, "has its sequence numbers adjusted"),
    (0x0400, "has a fixed timeout"),
    (0x1000, "has clashed with another"),
    (0x4000, "is in a flowtable"),
];

fn request(kind: u16, family: Family, attributes: Attributes<Vec<u8>>) -> Request {
    let kind = (libc::NFNL_SUBSYS_CTNETLINK as u16) << 8 | kind;
    Request::new(kind, 0, &[&[netlink::family_number(family), 0, 0, 0], &attributes.end_nested()])
}

/// The kernel finds a connection by the tuple of either direction.
fn naming(protocol: u8, Tuple { addresses, ports }: Tuple) -> Attributes<Vec<u8>> {
    let ip = Attributes::new(Vec::new()).nested_tuple_orig().nested_tuple_ip();
    let ip = match addresses {
        [IpAddr::V4(source), IpAddr::V4(destination)] => ip.push_ip_v4_src(source).push_ip_v4_dst(destination),
        [IpAddr::V6(source), IpAddr::V6(destination)] => ip.push_ip_v6_src(source).push_ip_v6_dst(destination),
        _ => ip,
    };
    let transport = ip.end_nested().nested_tuple_proto().push_proto_num(protocol);
    transport.push_proto_src_port(ports[0]).push_proto_dst_port(ports[1]).end_nested().end_nested()
}

fn tuple(attributes: IterableTupleAttrs<'_>) -> Option<Tuple> {
    let (ip, transport) = (attributes.get_tuple_ip().ok()?, attributes.get_tuple_proto().ok()?);
    let addresses = match (ip.get_ip_v4_src(), ip.get_ip_v4_dst()) {
        (Ok(source), Ok(destination)) => [source.into(), destination.into()],
        _ => [ip.get_ip_v6_src().ok()?.into(), ip.get_ip_v6_dst().ok()?.into()],
    };
    Some(Tuple {
        addresses,
        ports: [transport.get_proto_src_port(), transport.get_proto_dst_port()].map(Result::unwrap_or_default),
    })
}

/// Of the original direction, and of the reply.
fn tuples(message: Message<'_>) -> Option<[Tuple; 2]> {
    let entry = ConntrackAttrs::new(message.split::<4>()?.1.0);
    Some([tuple(entry.get_tuple_orig().ok()?)?, tuple(entry.get_tuple_reply().ok()?)?])
}

fn parse(message: Message<'_>, seen: Tuple) -> Option<Connection> {
    let (entry, [original, reply]) = (ConntrackAttrs::new(message.split::<4>()?.1.0), tuples(message)?);
    let status = entry.get_status().ok()?;
    let state = entry.get_protoinfo().and_then(|it| it.get_protoinfo_tcp()).and_then(|it| it.get_tcp_state());
    let obstacles = [
        (status & ANSWERED == 0, "has had no reply"),
        (state.is_ok_and(|state| state != TCP_ESTABLISHED), "is opening or closing"),
        (entry.get_help().is_ok(), "has a helper"),
        (entry.get_counters_orig().is_ok(), "is counted, as net.netfilter.nf_conntrack_acct was 1 when it began"),
    ];
    let by_status = OBSTACLES.map(|(bit, words)| (status & bit != 0, words));
    Some(Connection {
        translated: if seen == original { reply } else { original }.inverted(),
        mark: entry.get_mark().unwrap_or(0),
        obstacle: obstacles.into_iter().chain(by_status).find_map(|(holds, words)| holds.then_some(words)),
    })
}

/// The connection of a TCP or UDP packet.
pub fn find(protocol: u8, seen: Tuple) -> Option<Connection> {
    let (request, mut found) = (request(GET, Family::of(seen.addresses[0]), naming(protocol, seen)), None);
    Netlink::open(libc::NETLINK_NETFILTER).ok()?.ask(&request, |message| found = parse(message, seen)).ok()?;
    found
}

/// Makes the kernel take the segments and the resets of a connection of which it does not see every packet.
pub fn loosening(seen: Tuple) -> Request {
    let flags = || NfCtTcpFlagsMask { flags: LIBERAL, mask: LIBERAL | CHECKS_RESETS };
    let tcp = naming(TCP, seen).nested_protoinfo().nested_protoinfo_tcp();
    let attributes = tcp.push_tcp_flags_original(flags()).push_tcp_flags_reply(flags()).end_nested().end_nested();
    request(CHANGE, Family::of(seen.addresses[0]), attributes)
}

/// Both tuples of each connection that is translated, and that `is_wanted` by its source. `None` if there are more than `most`.
pub fn translated(
    family: Family,
    most: usize,
    is_wanted: impl Fn(IpAddr) -> bool,
) -> io::Result<Option<Vec<[Tuple; 2]>>> {
    let mut all = Vec::new();
    for (status, mask) in [(NEW_SOURCE, NEW_SOURCE), (NEW_DESTINATION, NEW_SOURCE | NEW_DESTINATION)] {
        let request = request(GET, family, Attributes::new(Vec::new()).push_status(status).push_status_mask(mask));
        let parse = |message: Message<'_>| tuples(message).filter(|[original, _]| is_wanted(original.addresses[0]));
        let Some(some) = Netlink::open(libc::NETLINK_NETFILTER)?.dump_at_most(&request, most - all.len(), parse)?
        else {
            return Ok(None);
        };
        all.extend(some);
    }
    Ok(Some(all))
}

/// Whether the kernel counts the packets of each new connection.
pub fn accounts() -> bool {
    std::fs::read("/proc/sys/net/netfilter/nf_conntrack_acct").is_ok_and(|value| value != b"0\n")
}

/// Unlike a request, this loads no module.
pub fn has_connections() -> bool {
    std::fs::read("/proc/sys/net/netfilter/nf_conntrack_count").is_ok_and(|value| value != b"0\n")
}
