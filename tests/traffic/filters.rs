//! Seeded rules and packets, and the plain first-match loop that judges them. It shares no code with the router.
//!
//! Values come from small pools, so that rules overlap and packets fall on their edges.

use super::frame::{Datagram, Frame, Mac};
use super::ipv6::Ipv6Packet;
use fastrand::Rng;
use ipnet::IpNet;
use serde_json::{Value, json};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

const PROTOCOLS: [u8; 8] = [6, 6, 17, 17, 1, 58, 132, 47];
const FLAGS: [&str; 8] = ["fin", "syn", "rst", "psh", "ack", "urg", "ece", "cwr"];

/// In 241.0.0.0/8 or fd01::/16 for a source, and in 242.0.0.0/8 or fd02::/16 for a destination.
fn address(random: &mut Rng, side: u8, is_ipv6: bool) -> IpAddr {
    let [a, b, c] = [(); 3].map(|()| [0, 1, 127, 128, 255][random.usize(..5)]);
    match is_ipv6 {
        true => Ipv6Addr::from([0xfd, 1 + side, a, 0, 0, 0, 0, b, c, 0, 0, 0, 0, 0, 0, a ^ c]).into(),
        false => Ipv4Addr::new(241 + side, a, b, c).into(),
    }
}

const LENGTHS: [u16; 9] = [0, 39, 40, 43, 44, 64, 65, 1420, 65535];
const TTLS: [u16; 6] = [0, 2, 3, 64, 254, 255];

fn number(random: &mut Rng, most: u16) -> u16 {
    [0, 1, 2, 8, 9, most / 2, most / 2 + 1, most - 1, most][random.usize(..9)]
}

#[derive(Default)]
pub struct Rule {
    pub permits: bool,
    addresses: [Vec<IpNet>; 2],
    protocols: Vec<u8>,
    ports: [Vec<(u16, u16)>; 2],
    dscp: Vec<(u16, u16)>,
    /// Lengths and TTLs.
    extents: [Vec<(u16, u16)>; 2],
    /// Each flag's bit, and whether it is set.
    flags: Vec<(usize, bool)>,
    established: Option<bool>,
    fragment: Option<&'static str>,
}

fn spans(random: &mut Rng, most: u16) -> Vec<(u16, u16)> {
    let count = [0, 0, 1, 2, 9][random.usize(..5)];
    let span = |_| {
        let (first, other) = (number(random, most), number(random, most));
        if count == 9 { (first & !1, first & !1) } else { (first.min(other), first.max(other)) }
    };
    (0..count).map(span).collect()
}

impl Rule {
    pub fn random(random: &mut Rng) -> Self {
        let mut rule = Self { permits: random.bool(), ..Self::default() };
        for side in 0..2 {
            for _ in 0..[0, 2, 4, 24][random.usize(..4)] {
                let is_ipv6 = random.bool();
                let length = random.u8(if is_ipv6 { 17..=128 } else { 9..=32 });
                rule.addresses[side].push(IpNet::new(address(random, side as u8, is_ipv6), length).unwrap().trunc());
            }
        }
        let is_narrow = rule.addresses.iter().all(|list| !list.is_empty());
        rule.protocols = (0..random.usize(usize::from(!is_narrow)..3)).map(|_| PROTOCOLS[random.usize(..8)]).collect();
        let is_only = |wanted: &[u8]| !rule.protocols.is_empty() && rule.protocols.iter().all(|it| wanted.contains(it));
        rule.fragment = ["any", "none", "first", "later"].get(random.usize(..16)).copied();
        rule.dscp = if random.u8(..4) == 0 { spans(random, 63) } else { Vec::new() };
        rule.extents = [&LENGTHS[..], &TTLS].map(|pool| {
            let count = [1, 2].get(random.usize(..16)).copied().unwrap_or(0);
            let ends = (0..count).map(|_| [(); 2].map(|()| pool[random.usize(..pool.len())]));
            ends.map(|[one, other]| (one.min(other), one.max(other))).collect()
        });
        if rule.fragment != Some("later") && (is_only(&[6, 17, 132]) || is_only(&[1]) || is_only(&[58])) {
            rule.ports = [(); 2].map(|()| spans(random, if is_only(&[6, 17, 132]) { 65535 } else { 127 }));
            if is_only(&[6]) {
                rule.flags = (0..8)
                    .filter_map(|bit| [true, false].get(random.usize(..12)).map(|is_set| (bit, *is_set)))
                    .collect();
                rule.established = [true, false].get(random.usize(..6)).copied();
            }
        }
        rule
    }

    pub fn json(&self) -> Value {
        let text =
            |spans: &[(u16, u16)]| json!(Vec::from_iter(spans.iter().map(|(first, last)| format!("{first}-{last}"))));
        let flags =
            self.flags.iter().map(|(bit, is_set)| format!("{}{}", if *is_set { "" } else { "not-" }, FLAGS[*bit]));
        let is_icmp = matches!(self.protocols[..], [1 | 58, ..]);
        let mut rule = json!({
            "action": if self.permits { "permit" } else { "deny" },
            "source": self.addresses[0], "destination": self.addresses[1], "protocol": self.protocols, "dscp": text(&self.dscp),
            "tcp-flags": Vec::from_iter(flags), "established": self.established, "fragment": self.fragment,
            "length": text(&self.extents[0]), "ttl": text(&self.extents[1]),
        });
        rule[if is_icmp { "icmp-type" } else { "source-port" }] = text(&self.ports[0]);
        rule[if is_icmp { "icmp-code" } else { "destination-port" }] = text(&self.ports[1]);
        rule.as_object_mut().unwrap().retain(|_, value| *value != json!([]) && !value.is_null());
        rule
    }

    fn matches(&self, packet: &Packet) -> bool {
        let within =
            |spans: &[(u16, u16)], value| spans.is_empty() || spans.iter().any(|it| (it.0..=it.1).contains(&value));
        let has_address = |side: usize| {
            self.addresses[side].is_empty()
                || self.addresses[side].iter().any(|it| it.contains(&packet.addresses[side]))
        };
        let has_place = match self.fragment {
            Some("any") => packet.offset > 0 || packet.has_more,
            Some("none") => packet.offset == 0 && !packet.has_more,
            Some("first") => packet.offset == 0 && packet.has_more,
            Some(_) => packet.offset > 0,
            None => true,
        };
        let has_transport = if packet.offset > 0 {
            self.permits || (self.ports == [[]; 2] && self.flags.is_empty() && self.established.is_none())
        } else {
            (0..2).all(|side| within(&self.ports[side], packet.ports[side]))
                && self.flags.iter().all(|(bit, is_set)| (packet.flags >> bit & 1 == 1) == *is_set)
                && self.established.is_none_or(|wanted| wanted == (packet.flags & 0x14 != 0))
        };
        let has_protocol = self.protocols.is_empty() || self.protocols.contains(&packet.protocol);
        has_address(0)
            && has_address(1)
            && has_protocol
            && within(&self.dscp, packet.dscp.into())
            && within(&self.extents[0], packet.length())
            && within(&self.extents[1], packet.ttl.into())
            && has_place
            && has_transport
    }
}

#[derive(Clone, Debug)]
pub struct Packet {
    addresses: [IpAddr; 2],
    protocol: u8,
    dscp: u8,
    ttl: u8,
    ports: [u16; 2],
    flags: u8,
    /// In units of eight bytes.
    offset: u16,
    has_more: bool,
    transport_length: usize,
    /// IPv4 options, or a chain of IPv6 extension headers.
    pub has_options: bool,
    /// How many headers such a chain has.
    chained: usize,
}

impl Packet {
    pub fn random(random: &mut Rng) -> Self {
        let (is_ipv6, protocol) = (random.bool(), PROTOCOLS[random.usize(..8)]);
        Self {
            addresses: [0, 1].map(|side| address(random, side, is_ipv6)),
            protocol,
            dscp: number(random, 63) as u8,
            ports: [(); 2].map(|()| number(random, if [1, 58].contains(&protocol) { 127 } else { 65535 })),
            flags: random.u8(..),
            offset: [1, 2, 900].get(random.usize(..20)).copied().unwrap_or(0),
            has_more: random.u8(..8) == 0,
            transport_length: [0, 3, 4, 8, 19, 20, 1400].get(random.usize(..40)).copied().unwrap_or(24),
            has_options: random.u8(..10) == 0,
            chained: random.usize(1..=3),
            ttl: TTLS[random.usize(1..TTLS.len())] as u8,
        }
    }

    /// Of the IP packet.
    pub fn length(&self) -> u16 {
        let (fixed, more) = if self.addresses[0].is_ipv6() { (40, self.chained) } else { (20, 1) };
        (fixed
            + 8 * (more * usize::from(self.has_options) + usize::from(self.is_ipv6_fragment()))
            + self.transport_length) as u16
    }

    pub fn is_ipv6_fragment(&self) -> bool {
        self.addresses[0].is_ipv6() && (self.offset > 0 || self.has_more)
    }

    /// It is too short to tell from neighbor discovery, so the kernel gets it.
    pub fn is_cut_icmpv6(&self) -> bool {
        self.addresses[0].is_ipv6() && self.protocol == 58 && self.transport_length < 4 && !self.is_ipv6_fragment()
    }

    /// The place of its rule. After the last come one for no rule and one for a malformed packet.
    pub fn rule_in(&self, rules: &[Rule]) -> usize {
        let needed = match self.protocol {
            6 => 20,
            47 => 0,
            _ => 4,
        };
        let is_malformed =
            if self.offset == 0 { self.transport_length < needed } else { (self.offset, self.protocol) == (1, 6) };
        if is_malformed {
            rules.len() + 1
        } else {
            rules.iter().position(|rule| rule.matches(self)).unwrap_or(rules.len())
        }
    }

    /// `id` is IPv4's, or the flow label.
    pub fn frame(&self, id: u16, to: Mac, from: Mac) -> Frame {
        let mut payload = match self.protocol {
            1 | 58 => self.ports.map(|it| it as u8).to_vec(),
            _ => self.ports.map(u16::to_be_bytes).concat(),
        };
        payload.resize(1400, 0x11);
        payload[13] = self.flags;
        payload.truncate(self.transport_length);
        match self.addresses {
            [IpAddr::V4(source), IpAddr::V4(destination)] => {
                let (fragment, options) =
                    (self.offset | u16::from(self.has_more) << 13, vec![1; 8 * usize::from(self.has_options)]);
                Datagram {
                    id,
                    ttl: self.ttl,
                    tos: self.dscp << 2 | 1,
                    fragment,
                    options,
                    ..Datagram::new(source, destination, self.protocol, payload)
                }
                .frame(to, from)
            }
            [IpAddr::V6(source), IpAddr::V6(destination)] => {
                let mut packet = Ipv6Packet::new(source, destination, self.protocol, payload);
                packet.class_and_label = u32::from(self.dscp) << 22 | 1 << 20 | u32::from(id);
                packet.hop_limit = self.ttl;
                if self.is_ipv6_fragment() {
                    let [high, low] = (self.offset << 3 | u16::from(self.has_more)).to_be_bytes();
                    packet = packet.behind(44, [high, low, 0, 0, 0, 1]);
                }
                let chain = [60, 60, 0].into_iter().take(if self.has_options { self.chained } else { 0 });
                chain.fold(packet, |packet, kind| packet.behind(kind, [1, 4, 0, 0, 0, 0])).frame(to, from)
            }
            _ => unreachable!(),
        }
    }
}

/// Counts the packet's hits in a filter in and a filter out, and returns whether it passes both.
pub fn passes(filters: &[Vec<Rule>; 2], packet: &Packet, hits: &mut [Vec<u64>; 2]) -> bool {
    filters.iter().zip(hits).all(|(rules, hits)| {
        let place = packet.rule_in(rules);
        hits.resize(rules.len() + 2, 0);
        hits[place] += 1;
        rules.get(place).is_some_and(|rule| rule.permits)
    })
}

/// Two filters, and the `filters` section that calls them `first` and `second`.
pub fn random_filters(random: &mut Rng, count: usize) -> ([Vec<Rule>; 2], Value) {
    let mut filters = [(); 2].map(|()| Vec::from_iter((0..count).map(|_| Rule::random(random))));
    filters[0].push(Rule { permits: true, ..Rule::default() });
    let [first, second] = filters.each_ref().map(|rules| Vec::from_iter(rules.iter().map(Rule::json)));
    (filters, json!({"first": first, "second": second}))
}
