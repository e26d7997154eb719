//! The common header (A.3.1) and the five packet types (A.3.2 to A.3.6).

use super::reader::Reader;
use super::{Description, Hello, LsType, Lsa, LsaHeader, LsaKey, Version, WireError, v2, v3};
use crate::net::datagram::PROTOCOL_OSPF;
use crate::net::{AreaId, Family, RouterId, checksum, octets};
use std::net::IpAddr;

/// A packet whose header has been read. The body stays bytes until it is authenticated.
#[derive(Clone, Copy, Debug)]
pub struct Envelope<'a> {
    pub version: Version,
    pub packet_type: u8,
    pub router_id: RouterId,
    pub area: AreaId,
    pub instance_id: u8,
    /// These two are zero in OSPFv3.
    pub auth_type: u16,
    pub auth_data: [u8; 8],
    /// Header and body.
    pub bytes: &'a [u8],
    /// What follows the stated length: a digest, an LLS block (RFC 5613), or both.
    pub trailer: &'a [u8],
}

impl<'a> Envelope<'a> {
    pub const CHECKSUM: std::ops::Range<usize> = 12..14;
    /// The byte before it is the Instance ID (RFC 6549).
    pub const AUTH_TYPE: usize = 15;
    pub const AUTH_DATA: std::ops::Range<usize> = 16..24;

    pub fn header_len(version: Version) -> usize {
        if version == Version::Two { 24 } else { 16 }
    }

    /// `transport` is the family of the datagram: IPv4 carries OSPFv2, and IPv6 OSPFv3.
    pub fn parse(transport: Family, payload: &'a [u8]) -> Result<Self, WireError> {
        let mut reader = Reader::new(payload, "OSPF header");
        let (found, expected) = (reader.u8()?, if transport == Family::Ipv4 { 2 } else { 3 });
        if found != expected {
            return Err(WireError::Version { found, expected });
        }
        let (packet_type, claimed) = (reader.u8()?, usize::from(reader.u16()?));
        let (router_id, area, _checksum) = (RouterId(reader.u32()?), AreaId(reader.u32()?), reader.u16()?);
        let (version, instance_id, auth_type, auth_data) = match transport {
            Family::Ipv4 => (Version::Two, reader.u8()?, reader.u8()?.into(), *reader.array()?),
            Family::Ipv6 => reader.array().map(|&[id, _]| (Version::of_instance_id(id), id, 0, [0; 8]))?,
        };
        if !(1..=5).contains(&packet_type) {
            return Err(WireError::PacketType(packet_type));
        }
        let least = Self::header_len(version);
        if !(least..=payload.len()).contains(&claimed) {
            return Err(WireError::Length { what: "OSPF header", claimed, least, most: payload.len() });
        }
        let (bytes, trailer) = payload.split_at(claimed);
        Ok(Self { version, packet_type, router_id, area, instance_id, auth_type, auth_data, bytes, trailer })
    }

    /// D.4.1: over a whole OSPFv2 packet but its authentication data. Zero if its checksum is right.
    pub fn checksum_of(packet: &[u8]) -> u16 {
        !checksum::fold(checksum::sum(&packet[..Self::AUTH_DATA.start]) + checksum::sum(&packet[Self::AUTH_DATA.end..]))
    }

    /// RFC 5340 A.3.1: over an OSPFv3 packet and the IPv6 pseudo-header. Zero if its checksum is right.
    pub fn checksum_between(source: IpAddr, destination: IpAddr, packet: &[u8]) -> u16 {
        let addresses = checksum::sum(&octets(source)) + checksum::sum(&octets(destination));
        !checksum::fold(addresses + packet.len() as u64 + u64::from(PROTOCOL_OSPF) + checksum::sum(packet))
    }

    pub fn is_hello(&self) -> bool {
        self.packet_type == 1
    }

    pub fn is_update(&self) -> bool {
        self.packet_type == 4
    }

    pub fn packet(&self) -> Result<Packet, WireError> {
        let version = self.version;
        let reader = &mut Reader::new(&self.bytes[Self::header_len(version)..], "packet body");
        match (self.packet_type, version) {
            (1, Version::Two) => v2::read_hello(reader).map(Packet::Hello),
            (1, Version::Three(_)) => v3::read_hello(reader).map(Packet::Hello),
            (2, Version::Two) => v2::read_description(reader).map(Packet::Description),
            (2, Version::Three(_)) => v3::read_description(reader).map(Packet::Description),
            (3, _) => reader.until_end(|reader| read_request(version, reader)).map(Packet::Request),
            (4, _) => read_update(version, reader).map(Packet::Update),
            _ => reader.until_end(|reader| LsaHeader::read(version, reader)).map(Packet::Acknowledgment),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Packet {
    Hello(Hello),
    Description(Description),
    Request(Vec<LsaKey>),
    Update(Vec<Lsa>),
    Acknowledgment(Vec<LsaHeader>),
}

/// What the header of a packet says about its sender.
#[derive(Clone, Copy, Debug)]
pub struct Origin {
    pub version: Version,
    pub router_id: RouterId,
    pub area: AreaId,
    pub instance_id: u8,
}

#[cfg(feature = "internals")]
impl Envelope<'_> {
    pub fn origin(&self) -> Origin {
        Origin { version: self.version, router_id: self.router_id, area: self.area, instance_id: self.instance_id }
    }
}

fn read_request(version: Version, reader: &mut Reader<'_>) -> Result<LsaKey, WireError> {
    let number = reader.u32()?;
    if version == Version::Two && number > 255 {
        return Err(WireError::Invalid("a requested LS type is over 255"));
    }
    Ok(LsaKey::new(LsType::from_wire(version, number as u16), reader.address()?, RouterId(reader.u32()?)))
}

fn read_update(version: Version, reader: &mut Reader<'_>) -> Result<Vec<Lsa>, WireError> {
    let count = reader.u32()?;
    let next = |_| Lsa::parse(version, reader.rest()).and_then(|lsa| reader.take(lsa.size()).map(|_| lsa));
    (0..count).map(next).collect()
}

impl Packet {
    pub const REQUEST_ENTRY_LEN: usize = 12;
    /// The count that opens an update.
    pub const UPDATE_FIXED_LEN: usize = 4;

    /// The packet with its checksum and authentication fields still zero.
    pub fn encode(&self, Origin { version, router_id, area, instance_id }: Origin) -> Vec<u8> {
        let mut out = Vec::with_capacity(128);
        out.extend([version.number(), 0, 0, 0]);
        out.extend(router_id.0.to_be_bytes());
        out.extend(area.0.to_be_bytes());
        out.extend([0, 0, instance_id]);
        out.resize(Envelope::header_len(version), 0);
        out[1] = match self {
            Self::Hello(hello) => {
                (if version == Version::Two { v2::write_hello_start } else { v3::write_hello_start })(hello, &mut out);
                out.extend(
                    [hello.designated, hello.backup].iter().flat_map(|router| router.map_or([0; 4], |it| it.octets())),
                );
                out.extend(hello.neighbors.iter().flat_map(|neighbor| neighbor.0.to_be_bytes()));
                1
            }
            Self::Description(description) => {
                let write_start =
                    if version == Version::Two { v2::write_description_start } else { v3::write_description_start };
                write_start(description, &mut out);
                out.extend(description.sequence.to_be_bytes());
                description.headers.iter().for_each(|header| header.write(version, &mut out));
                2
            }
            Self::Request(keys) => {
                let words =
                    keys.iter().flat_map(|key| [key.ls_type.to_wire(version).into(), key.id, key.advertising_router.0]);
                out.extend(words.flat_map(u32::to_be_bytes));
                3
            }
            Self::Update(lsas) => {
                out.extend((lsas.len() as u32).to_be_bytes());
                lsas.iter().for_each(|lsa| lsa.write(&mut out));
                4
            }
            Self::Acknowledgment(headers) => {
                headers.iter().for_each(|header| header.write(version, &mut out));
                5
            }
        };
        let length = out.len() as u16;
        out[2..4].copy_from_slice(&length.to_be_bytes());
        out
    }
}
