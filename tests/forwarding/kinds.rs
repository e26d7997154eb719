//! The kinds of packet in the differential test, and what Linux does with each.

use crate::network::behind;
use crate::traffic::{Datagram, Frame, Mac, ethernet};
use Fate::{Answered, Dropped, Fast, Forwarded, Varies};
use fastrand::Rng;
use std::net::{Ipv4Addr, Ipv6Addr};

const ROUTER: Mac = [2, 0, 0, 0, 0, 1];
const HOST: Mac = [2, 0, 0, 0, 0, 2];

/// What the kernel must do with a kind, so that no kind is compared without taking its path.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fate {
    /// Forwarded, and crowfly must not need the kernel for it.
    Fast,
    Forwarded,
    /// The router sends something back.
    Answered,
    Dropped,
    Varies,
}

pub type Kind = (&'static str, Fate, fn(&mut Rng) -> Frame);

fn bytes(random: &mut Rng, lengths: std::ops::Range<usize>) -> Vec<u8> {
    (0..random.usize(lengths)).map(|_| random.u8(..)).collect()
}

/// UDP from behind host 0 to behind host 1. Each has its own source, so no limit on ICMP applies.
fn udp(r: &mut Rng) -> Datagram {
    let (source, destination) = (behind(0, r.u32(..0xff_0000)), behind(1, r.u32(..)));
    let datagram = Datagram::udp(source, destination, (r.u16(1024..), r.u16(1024..)), &bytes(r, 18..900));
    Datagram { id: r.u16(..), ttl: r.u8(2..), ..datagram }
}

fn framed(datagram: Datagram) -> Frame {
    datagram.frame(ROUTER, HOST)
}

fn with(r: &mut Rng, edit: impl FnOnce(&mut Datagram, &mut Rng)) -> Frame {
    let mut datagram = udp(r);
    edit(&mut datagram, r);
    framed(datagram)
}

fn from(r: &mut Rng, source: [u8; 4]) -> Frame {
    with(r, |d, _| d.source = source.into())
}

fn to(r: &mut Rng, destination: [u8; 4]) -> Frame {
    with(r, |d, _| d.destination = destination.into())
}

/// To 244.N.0.0/16, whose route is in `differential.rs`.
fn by_route(r: &mut Rng, number: u8) -> Frame {
    with(r, |d, r| d.destination = [244, number, r.u8(..), r.u8(..)].into())
}

/// A packet of a total length within `lengths`. Host 2 is behind an MTU of 1,000.
fn sized(r: &mut Rng, destination: Ipv4Addr, lengths: std::ops::Range<usize>, fragment: u16) -> Frame {
    let sized =
        Datagram::udp(udp(r).source, destination, (1024, 1024), &bytes(r, lengths.start - 28..lengths.end - 28));
    framed(Datagram { fragment, id: r.u16(..), ..sized })
}

fn header(r: &mut Rng, edit: impl FnOnce(&mut [u8], &mut Rng)) -> Frame {
    framed(udp(r)).with_header(|packet| edit(packet, r))
}

fn edited(r: &mut Rng, edit: impl FnOnce(&mut Vec<u8>, &mut Rng)) -> Frame {
    let mut frame = framed(udp(r));
    edit(&mut frame.0, r);
    frame
}

fn echo(r: &mut Rng, destination: [u8; 4], ttl: u8) -> Frame {
    framed(Datagram { ttl, ..Datagram::icmp(udp(r).source, destination.into(), 8, &bytes(r, 18..900)) })
}

fn ipv6(r: &mut Rng) -> Frame {
    let data = bytes(r, 8..900);
    let [high, low] = (data.len() as u16).to_be_bytes();
    let addresses = [0, 1].map(|network| Ipv6Addr::new(0xfd00, network, 0, 0, 0, 0, 0, 2).octets());
    let header = [0x60, 0, r.u8(..), r.u8(..), high, low, 253, r.u8(2..)];
    ethernet(ROUTER, HOST, 0x86dd, &[&header[..], addresses.as_flattened(), &data].concat())
}

const DF: u16 = Datagram::DONT_FRAGMENT;
const MF: u16 = Datagram::MORE_FRAGMENTS;

pub const KINDS: &[Kind] = &[
    ("UDP", Fast, |r| framed(udp(r).checksummed())),
    ("TCP", Fast, |r| {
        let Datagram { source, destination, payload, .. } = udp(r);
        framed(Datagram::tcp(source, destination, (r.u16(..), 80), &payload).checksummed())
    }),
    ("a wrong UDP checksum", Fast, |r| with(r, |d, r| r.fill(&mut d.payload[6..8]))),
    ("an echo request in transit", Fast, |r| echo(r, [242, 0, 0, 1], 64)),
    ("OSPF in transit", Fast, |r| with(r, |d, _| d.protocol = Datagram::OSPF)),
    ("any protocol", Fast, |r| with(r, |d, r| d.protocol = r.u8(..))),
    ("ECN and DSCP", Fast, |r| with(r, |d, r| d.tos = r.u8(..))),
    ("the reserved flag", Fast, |r| with(r, |d, _| d.fragment = 0x8000)),
    ("a connected destination", Fast, |r| with(r, |d, _| (d.destination, d.payload[7]) = ([10, 0, 1, 2].into(), 1))),
    ("back out of the same port", Answered, |r| to(r, [241, 0, 0, 1])),
    ("TTL 2", Fast, |r| with(r, |d, _| d.ttl = 2)),
    ("TTL 1", Answered, |r| with(r, |d, _| d.ttl = 1)),
    ("TTL 0", Answered, |r| with(r, |d, _| d.ttl = 0)),
    ("TTL 1 in a later fragment", Dropped, |r| with(r, |d, _| (d.ttl, d.fragment) = (1, 100))),
    ("TTL 1 in an ICMP error", Dropped, |r| with(r, |d, _| (d.ttl, d.protocol, d.payload[0]) = (1, 1, 3))),
    ("TTL 1 to a blackhole", Dropped, |r| with(r, |d, _| (d.ttl, d.destination) = (1, [244, 1, 0, 1].into()))),
    ("a header checksum near its carry", Fast, |r| {
        // With an ID of zero, the checksum is the ID that would bring it to zero.
        let datagram = Datagram { id: 0, ..udp(r) };
        let sum = framed(datagram.clone()).0[24..26].try_into().map_or(0, u16::from_be_bytes);
        let wanted = [0xfefd, 0xfefe, 0xfeff, 0xff00, 0xfffe, 0, 1][r.usize(..7)];
        let (id, borrow) = sum.overflowing_sub(wanted);
        framed(Datagram { id: id - u16::from(borrow), ..datagram })
    }),
    ("a wrong header checksum", Dropped, |r| edited(r, |frame, r| frame[24 + r.usize(..2)] ^= 1 << r.u8(..8))),
    ("a wrong version", Dropped, |r| header(r, |packet, r| packet[0] ^= r.u8(1..16) << 4)),
    ("a header length below 20", Dropped, |r| header(r, |packet, r| packet[0] = 0x40 | r.u8(..5))),
    ("a total length below 20", Dropped, |r| header(r, |packet, r| packet[2..4].copy_from_slice(&[0, r.u8(..20)]))),
    ("a total length of 0", Dropped, |r| header(r, |packet, _| packet[2..4].fill(0))),
    ("a total length beyond the frame", Dropped, |r| edited(r, |frame, r| frame.truncate(frame.len() - r.usize(1..9)))),
    ("a runt", Dropped, |r| edited(r, |frame, r| frame.truncate(r.usize(14..34)))),
    ("a short frame", Fast, |r| with(r, |d, r| d.payload.truncate(r.usize(..26)))),
    ("padding to 60 bytes", Fast, |r| {
        let mut frame = with(r, |d, r| d.payload.truncate(r.usize(..26)));
        frame.0.resize(60, 0);
        frame
    }),
    ("a long trailer", Forwarded, |r| edited(r, |frame, r| frame.extend(bytes(r, 1..200)))),
    ("random header bits", Varies, |r| header(r, |packet, r| packet[r.usize(..10)] ^= 1 << r.u8(..8))),
    ("options that do nothing", Forwarded, |r| with(r, |d, r| d.options = vec![1; 4 * r.usize(1..11)])),
    ("record route", Forwarded, |r| with(r, |d, _| d.options = vec![7, 11, 4, 0, 0, 0, 0, 0, 0, 0, 0, 0])),
    ("router alert", Forwarded, |r| with(r, |d, _| d.options = vec![148, 4, 0, 0])),
    ("a source route", Dropped, |r| with(r, |d, _| d.options = vec![131, 7, 4, 243, 0, 0, 1, 0])),
    ("a malformed option", Answered, |r| with(r, |d, r| d.options = vec![7, r.u8(5..), 4, 0])),
    ("a first fragment", Fast, |r| with(r, |d, _| d.fragment = MF)),
    ("a later fragment", Fast, |r| with(r, |d, r| d.fragment = r.u16(1..0x4000))),
    ("a full frame", Fast, |r| sized(r, behind(1, 1), 1499..1501, DF)),
    ("DF at the MTU", Fast, |r| sized(r, behind(2, 1), 999..1001, DF)),
    ("DF just above the MTU", Answered, |r| sized(r, behind(2, 1), 1001..1005, DF)),
    ("DF far above the MTU", Answered, |r| sized(r, behind(2, 1), 1005..1501, DF)),
    ("above the MTU", Forwarded, |r| sized(r, behind(2, 1), 1001..1501, 0)),
    ("a fragment above the MTU", Forwarded, |r| sized(r, behind(2, 1), 1001..1501, MF | 200)),
    ("from 0.0.0.0", Dropped, |r| from(r, [0; 4])),
    ("from 0.0.0.0/8", Varies, |r| from(r, [0, 1, 2, 3])),
    ("from loopback", Dropped, |r| from(r, [127, 1, 2, 3])),
    ("from multicast", Dropped, |r| with(r, |d, r| d.source = [r.u8(224..240), 1, 2, 3].into())),
    ("from 255.255.255.255", Dropped, |r| from(r, [255; 4])),
    ("from the router's own address", Dropped, |r| with(r, |d, r| d.source = [10, 0, r.u8(..3), 1].into())),
    ("from a subnet's broadcast address", Varies, |r| from(r, [10, 0, 0, 255])),
    ("from a link-local address", Varies, |r| from(r, [169, 254, 1, 2])),
    ("from an address without a route", Fast, |r| from(r, [250, 0, 0, 1])),
    ("from behind another port", Fast, |r| from(r, [243, 0, 0, 1])),
    ("from behind a blackhole", Fast, |r| from(r, [244, 1, 0, 1])),
    ("to 0.0.0.0", Dropped, |r| to(r, [0; 4])),
    ("to loopback", Dropped, |r| to(r, [127, 1, 2, 3])),
    ("to 255.255.255.255", Dropped, |r| to(r, [255; 4])),
    ("to a subnet's broadcast address", Dropped, |r| with(r, |d, r| d.destination = [10, 0, r.u8(..3), 255].into())),
    ("to multicast, by the router's MAC address", Dropped, |r| to(r, [239, 1, 2, 3])),
    ("to multicast", Dropped, |r| {
        Datagram { destination: [239, 1, 2, 3].into(), ..udp(r) }.frame([1, 0, 0x5e, 1, 2, 3], HOST)
    }),
    ("an echo request to the router", Answered, |r| echo(r, [10, 0, 0, 1], 1)),
    ("an echo request to a far port", Answered, |r| echo(r, [10, 0, 1, 1], 64)),
    ("an echo request to the router's loopback", Answered, |r| echo(r, [242, 255, 255, 1], 64)),
    ("UDP to a closed port of the router", Answered, |r| to(r, [10, 0, 2, 1])),
    ("a foreign MAC address", Dropped, |r| edited(r, |frame, r| frame[r.usize(..6)] ^= 2 << r.u8(..7))),
    ("another port's MAC address", Dropped, |r| edited(r, |frame, _| frame[4] = 1)),
    ("the broadcast MAC address", Dropped, |r| edited(r, |frame, _| frame[..6].fill(0xff))),
    ("a multicast MAC address", Dropped, |r| edited(r, |frame, _| frame[0] |= 1)),
    ("any source MAC address", Fast, |r| edited(r, |frame, r| r.fill(&mut frame[6..12]))),
    ("an 802.1Q tag", Dropped, |r| framed(udp(r)).tagged(0x8100, r.u16(1..4095))),
    ("an 802.1ad tag", Dropped, |r| framed(udp(r)).tagged(0x8100, 7).tagged(0x88a8, r.u16(1..4095))),
    ("a priority tag", Forwarded, |r| framed(udp(r)).tagged(0x8100, r.u16(..8) << 13)),
    ("an unknown EtherType", Dropped, |r| edited(r, |frame, _| frame[12..14].copy_from_slice(&[0x88, 0xb5]))),
    ("IPv6", Forwarded, ipv6),
    ("an ARP request", Answered, |_| {
        let request = [&[0, 1, 8, 0, 6, 4, 0, 1], &HOST[..], &[10, 0, 0, 2], &[0; 6], &[10, 0, 0, 1]];
        ethernet([0xff; 6], HOST, 0x0806, &request.concat())
    }),
    ("no route", Answered, |r| to(r, [250, 0, 0, 1])),
    ("a static blackhole", Dropped, |r| by_route(r, 1)),
    ("a static unreachable route", Answered, |r| by_route(r, 2)),
    ("the kernel's blackhole", Dropped, |r| by_route(r, 3)),
    ("the kernel's unreachable route", Answered, |r| by_route(r, 4)),
    ("a prohibit route", Answered, |r| by_route(r, 5)),
    ("a throw route", Answered, |r| by_route(r, 6)),
    ("the better of two metrics", Fast, |r| by_route(r, 7)),
    ("a gateway outside the subnet", Fast, |r| by_route(r, 8)),
    ("a next-hop object", Forwarded, |r| by_route(r, 9)),
    ("an IPv6 gateway", Forwarded, |r| by_route(r, 10)),
    ("a route with its own MTU", Answered, |r| sized(r, [244, 11, 0, 1].into(), 1201..1501, DF)),
    ("a route for one TOS", Forwarded, |r| {
        with(r, |d, r| (d.destination, d.tos) = ([244, 12, 0, 1].into(), 0x10 * r.u8(..2)))
    }),
    ("a route in another table", Fast, |r| by_route(r, 13)),
    ("a local route", Answered, |r| by_route(r, 14)),
    ("the first of two routes with one metric", Fast, |r| by_route(r, 15)),
    ("nested prefixes", Fast, |r| with(r, |d, r| d.destination = (0xf500_0000 | r.u32(..) >> r.u32(8..32)).into())),
];
