//! Builds and reads Ethernet frames. It shares no code with the router that it is there to judge.

use std::fmt;
use std::net::Ipv4Addr;

pub type Mac = [u8; 6];

const ETHERNET_HEADER: usize = 14;
const IPV4: u16 = 0x0800;

/// The Internet checksum (RFC 1071).
pub fn checksum(bytes: &[u8]) -> u16 {
    let word = |pair: &[u8]| u32::from(pair[0]) << 8 | u32::from(*pair.get(1).unwrap_or(&0));
    let mut sum: u32 = bytes.chunks(2).map(word).sum();
    while sum > 0xffff {
        sum = (sum & 0xffff) + (sum >> 16);
    }
    !(sum as u16)
}

pub fn ethernet(to: Mac, from: Mac, ether_type: u16, payload: &[u8]) -> Frame {
    Frame([&to[..], &from, &ether_type.to_be_bytes(), payload].concat())
}

/// An IPv4 packet. Lengths and the header checksum are worked out when it is framed.
#[derive(Clone, Debug)]
pub struct Datagram {
    pub source: Ipv4Addr,
    pub destination: Ipv4Addr,
    pub tos: u8,
    pub id: u16,
    /// The flags and the fragment offset.
    pub fragment: u16,
    pub ttl: u8,
    pub protocol: u8,
    pub options: Vec<u8>,
    pub payload: Vec<u8>,
}

impl Datagram {
    pub const DONT_FRAGMENT: u16 = 0x4000;
    pub const MORE_FRAGMENTS: u16 = 0x2000;
    pub const ICMP: u8 = 1;
    pub const TCP: u8 = 6;
    pub const UDP: u8 = 17;
    pub const OSPF: u8 = 89;

    pub fn new(source: Ipv4Addr, destination: Ipv4Addr, protocol: u8, payload: Vec<u8>) -> Self {
        Self { source, destination, tos: 0, id: 0, fragment: 0, ttl: 64, protocol, options: Vec::new(), payload }
    }

    /// UDP without a checksum, so that its addresses can still be changed.
    pub fn udp(source: Ipv4Addr, destination: Ipv4Addr, ports: (u16, u16), data: &[u8]) -> Self {
        let header = [ports.0, ports.1, 8 + data.len() as u16, 0].map(u16::to_be_bytes);
        Self::new(source, destination, Self::UDP, [header.as_flattened(), data].concat())
    }

    /// A TCP segment with only the ACK flag, and no checksum yet.
    pub fn tcp(source: Ipv4Addr, destination: Ipv4Addr, ports: (u16, u16), data: &[u8]) -> Self {
        let header = [ports.0, ports.1, 0, 1, 0, 1, 0x5010, 1000, 0, 0].map(u16::to_be_bytes);
        Self::new(source, destination, Self::TCP, [header.as_flattened(), data].concat())
    }

    pub fn icmp(source: Ipv4Addr, destination: Ipv4Addr, kind: u8, data: &[u8]) -> Self {
        let mut message = [&[kind, 0, 0, 0, 0, 1, 0, 1], data].concat();
        let sum = checksum(&message);
        message[2..4].copy_from_slice(&sum.to_be_bytes());
        Self::new(source, destination, Self::ICMP, message)
    }

    /// Fills in the checksum of UDP or TCP.
    pub fn checksummed(mut self) -> Self {
        let field = if self.protocol == Self::TCP { 16 } else { 6 };
        let length = (self.payload.len() as u16).to_be_bytes();
        let pseudo_header = [self.source.octets(), self.destination.octets(), [0, self.protocol, length[0], length[1]]];
        let sum = checksum(&[pseudo_header.as_flattened(), &self.payload].concat());
        let sum = if sum == 0 && self.protocol == Self::UDP { 0xffff } else { sum };
        self.payload[field..field + 2].copy_from_slice(&sum.to_be_bytes());
        self
    }

    /// Pieces with at most `size` bytes of payload, which must be a multiple of 8.
    pub fn fragments(&self, size: usize) -> Vec<Self> {
        let piece = |(index, payload): (usize, &[u8])| {
            let more = if (index + 1) * size < self.payload.len() { Self::MORE_FRAGMENTS } else { 0 };
            Self { fragment: more | (index * size / 8) as u16, payload: payload.to_vec(), ..self.clone() }
        };
        self.payload.chunks(size).enumerate().map(piece).collect()
    }

    pub fn frame(&self, to: Mac, from: Mac) -> Frame {
        let header = 20 + self.options.len();
        let words = [
            u16::from_be_bytes([0x40 | (header / 4) as u8, self.tos]),
            (header + self.payload.len()) as u16,
            self.id,
            self.fragment,
            u16::from_be_bytes([self.ttl, self.protocol]),
            0,
        ]
        .map(u16::to_be_bytes);
        let addresses = [self.source.octets(), self.destination.octets()];
        let packet = [words.as_flattened(), addresses.as_flattened(), &self.options, &self.payload].concat();
        ethernet(to, from, IPV4, &packet).with_header(|_| ())
    }
}

/// The bytes of a frame, without the frame check sequence.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Frame(pub Vec<u8>);

impl Frame {
    pub fn ether_type(&self) -> u16 {
        u16::from_be_bytes([self.0[12], self.0[13]])
    }

    /// Edits the IPv4 packet, then makes the header checksum right again.
    pub fn with_header(mut self, edit: impl FnOnce(&mut [u8])) -> Self {
        let packet = &mut self.0[ETHERNET_HEADER..];
        edit(packet);
        packet[10..12].fill(0);
        let length = (usize::from(packet[0] & 0xf) * 4).min(packet.len());
        let sum = checksum(&packet[..length]);
        packet[10..12].copy_from_slice(&sum.to_be_bytes());
        self
    }

    /// Inserts a VLAN tag.
    pub fn tagged(mut self, ether_type: u16, vlan: u16) -> Self {
        self.0.splice(12..12, [ether_type, vlan].map(u16::to_be_bytes).concat());
        self
    }

    /// The IPv4 packet inside, if its lengths and header checksum are right.
    pub fn datagram(&self) -> Option<Datagram> {
        let packet = self.0.get(ETHERNET_HEADER..).filter(|packet| packet.len() >= 20 && self.ether_type() == IPV4)?;
        let word = |at: usize| u16::from_be_bytes([packet[at], packet[at + 1]]);
        let address = |at: usize| Ipv4Addr::from(u32::from(word(at)) << 16 | u32::from(word(at + 2)));
        let header = packet.get(..usize::from(packet[0] & 0xf) * 4).filter(|header| checksum(header) == 0)?;
        Some(Datagram {
            source: address(12),
            destination: address(16),
            tos: packet[1],
            id: word(4),
            fragment: word(6),
            ttl: packet[8],
            protocol: packet[9],
            options: header.get(20..)?.to_vec(),
            payload: packet.get(header.len()..usize::from(word(2)))?.to_vec(),
        })
    }
}

impl fmt::Debug for Frame {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} bytes", self.0.len())?;
        if let Some(Datagram { source, destination, protocol, ttl, id, .. }) = self.datagram() {
            write!(f, ", {source} > {destination}, protocol {protocol}, TTL {ttl}, ID {id}")?;
        }
        f.write_str(": ")?;
        self.0.iter().take(72).try_for_each(|byte| write!(f, "{byte:02x}"))
    }
}
