//! A length-checked view of an IPv4 datagram, for code that is not on the forwarding path.

use std::net::Ipv4Addr;

pub const HEADER_LEN: usize = 20;
pub const PROTOCOL_OSPF: u8 = 89;

#[derive(Clone, Copy, Debug)]
pub struct Datagram<'a> {
    pub source: Ipv4Addr,
    pub destination: Ipv4Addr,
    pub protocol: u8,
    pub identification: u16,
    /// In bytes.
    pub fragment_offset: usize,
    pub more_fragments: bool,
    pub payload: &'a [u8],
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum DatagramError {
    #[error("IP version {0}, not 4")]
    Version(u8),
    #[error("the IP header's lengths are impossible")]
    Lengths,
    #[error("the IP packet is cut short: {have} of {need} bytes")]
    Truncated { have: usize, need: usize },
}

impl<'a> Datagram<'a> {
    pub fn parse(bytes: &'a [u8]) -> Result<Self, DatagramError> {
        let truncated = |need| DatagramError::Truncated { have: bytes.len(), need };
        let header: &[u8; HEADER_LEN] = bytes.first_chunk().ok_or(truncated(HEADER_LEN))?;
        if header[0] >> 4 != 4 {
            return Err(DatagramError::Version(header[0] >> 4));
        }
        let word = |at: usize| u16::from_be_bytes([header[at], header[at + 1]]);
        let address = |at: usize| Ipv4Addr::from(u32::from(word(at)) << 16 | u32::from(word(at + 2)));
        let (header_len, total_len) = (usize::from(header[0] & 0x0f) * 4, usize::from(word(2)));
        if header_len < HEADER_LEN || total_len < header_len {
            return Err(DatagramError::Lengths);
        }
        Ok(Self {
            source: address(12),
            destination: address(16),
            protocol: header[9],
            identification: word(4),
            fragment_offset: usize::from(word(6) & 0x1fff) * 8,
            more_fragments: word(6) & 0x2000 != 0,
            payload: bytes.get(header_len..total_len).ok_or(truncated(total_len))?,
        })
    }

    pub fn is_fragment(&self) -> bool {
        self.more_fragments || self.fragment_offset != 0
    }
}
