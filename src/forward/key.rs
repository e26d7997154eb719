//! What a packet says above its addresses. Only this file parses that, once for each packet. `ebpf/lib/key.h` is its twin.

use super::headers::{self, ICMP, ICMPV6, Ipv4, Ipv6, SCTP, TCP, UDP};
use crate::net::datagram::IPV6_HEADER_LEN;
use std::net::IpAddr;
use std::ops::RangeInclusive;

/// The ICMPv6 types of neighbor discovery, which the kernel may answer for another host.
const NEIGHBOR_DISCOVERY: RangeInclusive<u8> = 133..=137;
const DHCP_SERVER_AND_CLIENT: [u16; 2] = [67, 68];

/// It fits a register.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C, align(8))]
pub struct Key {
    /// The first bytes of the transport header. They are zero unless `has_start`.
    start: [u8; 4],
    /// As in IPv4's header: the offset, and the flag for more fragments.
    fragment: u16,
    /// For IPv6, the first next header.
    pub protocol: u8,
    /// A later fragment has none, nor a packet that is too short.
    has_start: bool,
}

impl Key {
    #[inline(always)]
    fn new(protocol: u8, fragment: u16, payload: &[u8]) -> Self {
        let start = payload.first_chunk().filter(|_| fragment & headers::FRAGMENT_OFFSET == 0);
        Self { start: start.copied().unwrap_or_default(), fragment, protocol, has_start: start.is_some() }
    }

    /// `payload` follows the header and its options, and ends with the datagram or before.
    #[inline(always)]
    pub fn of_ipv4(ip: Ipv4<'_>, payload: &[u8]) -> Self {
        Self::new(ip.protocol(), ip.fragment() & (headers::MORE_FRAGMENTS | headers::FRAGMENT_OFFSET), payload)
    }

    #[inline(always)]
    pub fn of_ipv6(ip: Ipv6<'_>, payload: &[u8]) -> Self {
        Self::new(ip.next_header(), 0, payload)
    }

    /// For a payload that starts with IPv6's fragment header: the key of what follows that, and its bytes.
    pub fn behind_fragment_header(payload: &[u8]) -> Option<(Self, &[u8])> {
        let (&[next, _, high, low, _, _, _, _], rest) = payload.split_first_chunk()?;
        let more = if low & 1 == 1 { headers::MORE_FRAGMENTS } else { 0 };
        Some((Self::new(next, u16::from_be_bytes([high, low]) >> 3 | more, rest), rest))
    }

    #[inline(always)]
    pub fn is_fragment(self) -> bool {
        self.fragment != 0
    }

    /// In units of eight bytes.
    #[inline(always)]
    pub fn fragment_offset(self) -> u16 {
        self.fragment & headers::FRAGMENT_OFFSET
    }

    #[inline(always)]
    pub fn start(self) -> [u8; 4] {
        self.start
    }

    #[inline(always)]
    pub fn has_start(self) -> bool {
        self.has_start
    }

    #[inline(always)]
    fn has_ports(self) -> bool {
        const BY_PROTOCOL: [bool; 256] = {
            let mut table = [false; 256];
            (table[TCP as usize], table[UDP as usize], table[SCTP as usize]) = (true, true, true);
            table
        };
        BY_PROTOCOL[usize::from(self.protocol)]
    }

    /// The source's and the destination's.
    pub fn ports(self) -> Option<[u16; 2]> {
        let [a, b, c, d] = self.start;
        (self.has_start && self.has_ports()).then(|| [[a, b], [c, d]].map(u16::from_be_bytes))
    }

    /// Whether its flow is told by its ports. Only the first fragment has them, so no fragment's is.
    #[inline(always)]
    pub fn flows_by_ports(self) -> bool {
        self.has_ports() && !self.is_fragment()
    }

    /// Both as one word, or zero.
    #[inline(always)]
    pub fn ports_of_flow(self) -> u32 {
        if self.flows_by_ports() { u32::from_le_bytes(self.start) } else { 0 }
    }

    /// `None` unless it is that family's ICMP.
    #[inline(always)]
    pub fn icmp_type(self, is_ipv6: bool) -> Option<u8> {
        (self.protocol == if is_ipv6 { ICMPV6 } else { ICMP } && self.has_start).then_some(self.start[0])
    }

    /// For IPv6. One that is cut short may be such a message too.
    #[inline(always)]
    pub fn may_be_neighbor_discovery(self) -> bool {
        self.protocol == ICMPV6 && self.icmp_type(true).is_none_or(|kind| NEIGHBOR_DISCOVERY.contains(&kind))
    }

    /// For IPv6: it starts with hop-by-hop options, a routing header or destination options.
    pub fn hides_transport_header(self) -> bool {
        [0, 43, 60].contains(&self.protocol)
    }

    /// For IPv4.
    pub fn is_for_dhcp_client(self) -> bool {
        self.protocol == UDP && self.ports() == Some(DHCP_SERVER_AND_CLIENT)
    }
}

/// A packet of either family, for those who look at one outside the pipeline.
pub struct Parsed {
    /// The source and the destination.
    pub addresses: [IpAddr; 2],
    pub key: Key,
    /// As its header gives it.
    pub length: usize,
}

impl Parsed {
    /// The frame is as if it had no tags.
    pub fn of(frame: &[u8]) -> Option<Self> {
        let within = |payload: &[u8], length: usize| payload.len().min(length);
        if let Some((ip, payload)) = headers::parse_ipv6(frame) {
            let key = Key::of_ipv6(ip, &payload[..within(payload, ip.payload_length().into())]);
            let length = IPV6_HEADER_LEN + usize::from(ip.payload_length());
            return Some(Self { addresses: ip.addresses().map(|it| (*it).into()), key, length });
        }
        let (ip, payload) = headers::parse(frame)?;
        let length = usize::from(ip.total_length());
        let key = Key::of_ipv4(ip, &payload[..within(payload, length.saturating_sub(ip.header_length()))]);
        Some(Self { addresses: [ip.source(), ip.destination()].map(|it| it.to_be_bytes().into()), key, length })
    }
}
