//! A length-checked view of an IP datagram, for code that is not on the forwarding path.

use super::Family;
use std::net::IpAddr;

pub const IPV4_HEADER_LEN: usize = 20;
pub const IPV6_HEADER_LEN: usize = 40;
pub const PROTOCOL_OSPF: u8 = 89;

pub const HOP_BY_HOP: u8 = 0;
const ROUTING: u8 = 43;
const FRAGMENT: u8 = 44;
const AUTHENTICATION: u8 = 51;
const DESTINATION_OPTIONS: u8 = 60;

#[derive(Clone, Copy, Debug)]
pub struct Datagram<'a> {
    pub source: IpAddr,
    pub destination: IpAddr,
    /// In IPv6, what follows the extension headers.
    pub protocol: u8,
    pub identification: u32,
    /// In bytes.
    pub fragment_offset: usize,
    pub more_fragments: bool,
    pub payload: &'a [u8],
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum DatagramError {
    #[error("IP version {found}, not {expected}")]
    Version { found: u8, expected: u8 },
    #[error("the IP header's lengths are impossible")]
    Lengths,
    #[error("the IP packet is cut short: {have} of {need} bytes")]
    Truncated { have: usize, need: usize },
}

impl<'a> Datagram<'a> {
    pub fn parse(family: Family, bytes: &'a [u8]) -> Result<Self, DatagramError> {
        if family == Family::Ipv4 { Self::parse_ipv4(bytes) } else { Self::parse_ipv6(bytes) }
    }

    /// RFC 8200 §3 and §4.
    fn parse_ipv6(bytes: &'a [u8]) -> Result<Self, DatagramError> {
        let truncated = |need| DatagramError::Truncated { have: bytes.len(), need };
        let header: &[u8; IPV6_HEADER_LEN] = bytes.first_chunk().ok_or(truncated(IPV6_HEADER_LEN))?;
        if header[0] >> 4 != 6 {
            return Err(DatagramError::Version { found: header[0] >> 4, expected: 6 });
        }
        let total_len = IPV6_HEADER_LEN + usize::from(u16::from_be_bytes([header[4], header[5]]));
        let mut datagram = Self {
            source: Family::Ipv6.address(&header[8..]),
            destination: Family::Ipv6.address(&header[24..]),
            protocol: header[6],
            identification: 0,
            fragment_offset: 0,
            more_fragments: false,
            payload: bytes.get(IPV6_HEADER_LEN..total_len).ok_or(truncated(total_len))?,
        };
        while !datagram.is_fragment() {
            let length = match (datagram.protocol, datagram.payload) {
                (HOP_BY_HOP | ROUTING | DESTINATION_OPTIONS, [_, words, ..]) => (usize::from(*words) + 1) * 8,
                (AUTHENTICATION, [_, words, ..]) => (usize::from(*words) + 2) * 4,
                (FRAGMENT, &[_, _, high, low, a, b, c, d, ..]) => {
                    datagram.fragment_offset = usize::from(u16::from_be_bytes([high, low & 0xf8]));
                    datagram.more_fragments = low & 1 != 0;
                    datagram.identification = u32::from_be_bytes([a, b, c, d]);
                    8
                }
                _ => break,
            };
            datagram.protocol = datagram.payload[0];
            datagram.payload = datagram.payload.get(length..).ok_or(DatagramError::Lengths)?;
        }
        Ok(datagram)
    }

    fn parse_ipv4(bytes: &'a [u8]) -> Result<Self, DatagramError> {
        let truncated = |need| DatagramError::Truncated { have: bytes.len(), need };
        let header: &[u8; IPV4_HEADER_LEN] = bytes.first_chunk().ok_or(truncated(IPV4_HEADER_LEN))?;
        if header[0] >> 4 != 4 {
            return Err(DatagramError::Version { found: header[0] >> 4, expected: 4 });
        }
        let word = |at: usize| u16::from_be_bytes([header[at], header[at + 1]]);
        let address = |at: usize| Family::Ipv4.address(&header[at..]);
        let (header_len, total_len) = (usize::from(header[0] & 0x0f) * 4, usize::from(word(2)));
        if header_len < IPV4_HEADER_LEN || total_len < header_len {
            return Err(DatagramError::Lengths);
        }
        Ok(Self {
            source: address(12),
            destination: address(16),
            protocol: header[9],
            identification: word(4).into(),
            fragment_offset: usize::from(word(6) & 0x1fff) * 8,
            more_fragments: word(6) & 0x2000 != 0,
            payload: bytes.get(header_len..total_len).ok_or(truncated(total_len))?,
        })
    }

    pub fn is_fragment(&self) -> bool {
        self.more_fragments || self.fragment_offset != 0
    }
}
