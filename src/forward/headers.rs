//! The headers of a frame, by their fields. `ebpf/lib/headers.h` names the same ones.

use crate::net::datagram::{IPV4_HEADER_LEN, IPV6_HEADER_LEN};

pub const ETHERNET: usize = 14;
pub const ICMP: u8 = 1;
pub const TCP: u8 = 6;
pub const UDP: u8 = 17;
pub const ICMPV6: u8 = 58;
pub const SCTP: u8 = 132;

/// Where the Ethernet header's fields lie.
pub(super) const ETHER_TYPE: usize = 12;
pub const TYPE_IPV4: [u8; 2] = [0x08, 0x00];
pub const TYPE_IPV6: [u8; 2] = [0x86, 0xdd];
/// A VLAN tag comes before the EtherType, and starts with that of 802.1Q or 802.1ad.
pub const TAG: usize = 4;
pub(super) const TAG_TYPES: [[u8; 2]; 2] = [[0x81, 0x00], [0x88, 0xa8]];

/// The frame from as far in as its tags are long, so that its EtherType lies where an untagged frame has it.
pub fn past_tags(frame: &[u8]) -> &[u8] {
    let is_tagged =
        |frame: &[u8]| frame.get(ETHER_TYPE..ETHERNET).is_some_and(|kind| TAG_TYPES.iter().any(|it| it == kind));
    (0..2).fold(frame, |frame, _| if is_tagged(frame) { &frame[TAG..] } else { frame })
}

/// Where the fields lie in an IPv4 header.
pub(super) mod field {
    pub const VERSION_AND_LENGTH: usize = 0;
    pub const TYPE_OF_SERVICE: usize = 1;
    pub const TOTAL_LENGTH: usize = 2;
    pub const ID: usize = 4;
    pub const FRAGMENT: usize = 6;
    pub const TTL: usize = 8;
    pub const PROTOCOL: usize = 9;
    pub const CHECKSUM: usize = 10;
    pub const SOURCE: usize = 12;
    pub const DESTINATION: usize = 16;
}

const DONT_FRAGMENT: u16 = 0x4000;
pub(super) const MORE_FRAGMENTS: u16 = 0x2000;
pub(super) const FRAGMENT_OFFSET: u16 = 0x1fff;

/// An IPv4 header without its options.
#[derive(Clone, Copy)]
pub struct Ipv4<'a>(pub &'a [u8; IPV4_HEADER_LEN]);

impl Ipv4<'_> {
    /// A copy, because bytes that are gathered one by one are also loaded one by one.
    #[inline(always)]
    pub(super) fn bytes<const N: usize>(self, field: usize) -> [u8; N] {
        let mut bytes = [0; N];
        bytes.copy_from_slice(&self.0[field..field + N]);
        bytes
    }

    pub fn version(self) -> u8 {
        self.0[field::VERSION_AND_LENGTH] >> 4
    }

    /// With its options.
    pub fn header_length(self) -> usize {
        usize::from(self.0[field::VERSION_AND_LENGTH] & 0x0f) * 4
    }

    pub fn type_of_service(self) -> u8 {
        self.0[field::TYPE_OF_SERVICE]
    }

    pub fn total_length(self) -> u16 {
        u16::from_be_bytes(self.bytes(field::TOTAL_LENGTH))
    }

    pub(super) fn fragment(self) -> u16 {
        u16::from_be_bytes(self.bytes(field::FRAGMENT))
    }

    pub fn may_fragment(self) -> bool {
        self.fragment() & DONT_FRAGMENT == 0
    }

    pub fn ttl(self) -> u8 {
        self.0[field::TTL]
    }

    pub fn protocol(self) -> u8 {
        self.0[field::PROTOCOL]
    }

    pub fn source(self) -> u32 {
        u32::from_be_bytes(self.bytes(field::SOURCE))
    }

    pub fn destination(self) -> u32 {
        u32::from_be_bytes(self.bytes(field::DESTINATION))
    }
}

/// Where the fields lie in an IPv6 header.
pub(super) mod ipv6_field {
    pub const PAYLOAD_LENGTH: usize = 4;
    pub const NEXT_HEADER: usize = 6;
    pub const HOP_LIMIT: usize = 7;
    pub const SOURCE: usize = 8;
}

/// An IPv6 header without its extension headers.
#[derive(Clone, Copy)]
pub struct Ipv6<'a>(pub &'a [u8; IPV6_HEADER_LEN]);

impl<'a> Ipv6<'a> {
    pub fn version(self) -> u8 {
        self.0[0] >> 4
    }

    pub fn traffic_class(self) -> u8 {
        self.0[0] << 4 | self.0[1] >> 4
    }

    pub fn flow_label(self) -> u32 {
        u32::from_be_bytes([0, self.0[1] & 0x0f, self.0[2], self.0[3]])
    }

    pub fn payload_length(self) -> u16 {
        u16::from_be_bytes([self.0[ipv6_field::PAYLOAD_LENGTH], self.0[ipv6_field::PAYLOAD_LENGTH + 1]])
    }

    pub fn next_header(self) -> u8 {
        self.0[ipv6_field::NEXT_HEADER]
    }

    pub fn hop_limit(self) -> u8 {
        self.0[ipv6_field::HOP_LIMIT]
    }

    /// The source and the destination.
    #[inline(always)]
    pub fn addresses(self) -> [&'a [u8; 16]; 2] {
        let both = self.0[ipv6_field::SOURCE..].as_chunks().0;
        [&both[0], &both[1]]
    }
}

pub fn is_ipv6(frame: &[u8]) -> bool {
    frame.get(ETHER_TYPE..ETHERNET) == Some(&TYPE_IPV6)
}

/// The IPv6 header of a frame that has one, and all that follows it.
#[inline(always)]
pub fn parse_ipv6(frame: &[u8]) -> Option<(Ipv6<'_>, &[u8])> {
    let (ethernet, packet) = frame.split_first_chunk::<ETHERNET>()?;
    let (header, payload) = packet.split_first_chunk().filter(|_| ethernet[ETHER_TYPE..] == TYPE_IPV6)?;
    Some((Ipv6(header), payload))
}

/// An Ethernet header, and the IPv4 header that follows it. Of a tagged frame, only the EtherType is in its place.
pub(super) struct Headers<'a>(pub &'a mut [u8; ETHERNET + IPV4_HEADER_LEN]);

impl Headers<'_> {
    #[inline(always)]
    pub fn ip(&self) -> Ipv4<'_> {
        Ipv4(self.0.last_chunk().expect("the array ends in such a header"))
    }
}

/// The IPv4 header of a frame that has one, and all that follows it.
pub fn parse(frame: &[u8]) -> Option<(Ipv4<'_>, &[u8])> {
    let (ethernet, packet) = frame.split_first_chunk::<ETHERNET>()?;
    let ip = Ipv4(packet.first_chunk().filter(|_| ethernet[ETHER_TYPE..] == TYPE_IPV4)?);
    Some((ip, packet.get(ip.header_length()..).unwrap_or_default()))
}
