//! The common header (A.3.1) and the five packet types (A.3.2 to A.3.6).

use super::reader::Reader;
use super::{DescriptionFlags, LsType, Lsa, LsaHeader, LsaKey, Options, WireError};
use crate::net::{AreaId, RouterId, checksum};
use std::net::Ipv4Addr;

/// A packet whose header has been read. The body stays bytes until it is authenticated.
#[derive(Clone, Copy, Debug)]
pub struct Envelope<'a> {
    pub packet_type: u8,
    pub router_id: RouterId,
    pub area: AreaId,
    pub auth_type: u16,
    pub auth_data: [u8; 8],
    /// Header and body.
    pub bytes: &'a [u8],
    /// What follows the stated length: a digest, an LLS block (RFC 5613), or both.
    pub trailer: &'a [u8],
}

impl<'a> Envelope<'a> {
    pub const LEN: usize = 24;
    pub const CHECKSUM: std::ops::Range<usize> = 12..14;
    pub const AUTH_TYPE: std::ops::Range<usize> = 14..16;
    pub const AUTH_DATA: std::ops::Range<usize> = 16..24;

    pub fn parse(payload: &'a [u8]) -> Result<Self, WireError> {
        let mut reader = Reader::new(payload, "OSPF header");
        let version = reader.u8()?;
        if version != 2 {
            return Err(WireError::Version(version));
        }
        let (packet_type, claimed) = (reader.u8()?, usize::from(reader.u16()?));
        let (router_id, area) = (RouterId(reader.u32()?), AreaId(reader.u32()?));
        let (_checksum, auth_type, auth_data) = (reader.u16()?, reader.u16()?, *reader.array()?);
        if !(1..=5).contains(&packet_type) {
            return Err(WireError::PacketType(packet_type));
        }
        if !(Self::LEN..=payload.len()).contains(&claimed) {
            return Err(WireError::Length { what: "OSPF header", claimed, least: Self::LEN, most: payload.len() });
        }
        let (bytes, trailer) = payload.split_at(claimed);
        Ok(Self { packet_type, router_id, area, auth_type, auth_data, bytes, trailer })
    }

    /// D.4.1: over a whole packet but its authentication data. Zero if its checksum is right.
    pub fn checksum_of(packet: &[u8]) -> u16 {
        !checksum::fold(checksum::sum(&packet[..Self::AUTH_DATA.start]) + checksum::sum(&packet[Self::LEN..]))
    }

    pub fn is_hello(&self) -> bool {
        self.packet_type == 1
    }

    pub fn is_update(&self) -> bool {
        self.packet_type == 4
    }

    pub fn packet(&self) -> Result<Packet, WireError> {
        let reader = &mut Reader::new(&self.bytes[Self::LEN..], "packet body");
        match self.packet_type {
            1 => Hello::read(reader).map(Packet::Hello),
            2 => Description::read(reader).map(Packet::Description),
            3 => reader.until_end(read_request).map(Packet::Request),
            4 => read_update(reader).map(Packet::Update),
            _ => reader.until_end(LsaHeader::read).map(Packet::Acknowledgment),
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

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Hello {
    pub mask: Ipv4Addr,
    pub hello_interval: u16,
    pub options: Options,
    pub priority: u8,
    pub dead_interval: u32,
    pub designated: Option<Ipv4Addr>,
    pub backup: Option<Ipv4Addr>,
    pub neighbors: Vec<RouterId>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Description {
    pub mtu: u16,
    pub options: Options,
    pub flags: DescriptionFlags,
    pub sequence: u32,
    pub headers: Vec<LsaHeader>,
}

impl Hello {
    fn read(reader: &mut Reader<'_>) -> Result<Self, WireError> {
        let chosen = |address: Ipv4Addr| Some(address).filter(|address| !address.is_unspecified());
        Ok(Self {
            mask: reader.address()?,
            hello_interval: reader.u16()?,
            options: Options(reader.u8()?),
            priority: reader.u8()?,
            dead_interval: reader.u32()?,
            designated: chosen(reader.address()?),
            backup: chosen(reader.address()?),
            neighbors: reader.until_end(|reader| reader.u32().map(RouterId))?,
        })
    }

    fn write(&self, out: &mut Vec<u8>) {
        out.extend(self.mask.octets());
        out.extend(self.hello_interval.to_be_bytes());
        out.extend([self.options.0, self.priority]);
        out.extend(self.dead_interval.to_be_bytes());
        out.extend([self.designated, self.backup].iter().flat_map(|router| router.map_or([0; 4], |a| a.octets())));
        out.extend(self.neighbors.iter().flat_map(|neighbor| neighbor.0.to_be_bytes()));
    }
}

impl Description {
    /// The fields before the LSA headers.
    pub const FIXED_LEN: usize = 8;

    fn read(reader: &mut Reader<'_>) -> Result<Self, WireError> {
        Ok(Self {
            mtu: reader.u16()?,
            options: Options(reader.u8()?),
            flags: DescriptionFlags(reader.u8()?),
            sequence: reader.u32()?,
            headers: reader.until_end(LsaHeader::read)?,
        })
    }

    fn write(&self, out: &mut Vec<u8>) {
        out.extend(self.mtu.to_be_bytes());
        out.extend([self.options.0, self.flags.0]);
        out.extend(self.sequence.to_be_bytes());
        self.headers.iter().for_each(|header| header.write(out));
    }
}

fn read_request(reader: &mut Reader<'_>) -> Result<LsaKey, WireError> {
    let ls_type = u8::try_from(reader.u32()?).map_err(|_| WireError::Invalid("a requested LS type is over 255"))?;
    Ok(LsaKey::new(LsType(ls_type), reader.address()?, RouterId(reader.u32()?)))
}

fn read_update(reader: &mut Reader<'_>) -> Result<Vec<Lsa>, WireError> {
    let count = reader.u32()?;
    let next = |_| Lsa::parse(reader.rest()).and_then(|lsa| reader.take(lsa.size()).map(|_| lsa));
    (0..count).map(next).collect()
}

impl Packet {
    pub const REQUEST_ENTRY_LEN: usize = 12;
    /// The count that opens an update.
    pub const UPDATE_FIXED_LEN: usize = 4;

    /// The packet with its checksum and authentication fields still zero.
    pub fn encode(&self, router_id: RouterId, area: AreaId) -> Vec<u8> {
        let mut out = Vec::with_capacity(128);
        out.extend([2, 0, 0, 0]);
        out.extend(router_id.0.to_be_bytes());
        out.extend(area.0.to_be_bytes());
        out.resize(Envelope::LEN, 0);
        out[1] = match self {
            Self::Hello(hello) => {
                hello.write(&mut out);
                1
            }
            Self::Description(description) => {
                description.write(&mut out);
                2
            }
            Self::Request(keys) => {
                let words = keys.iter().flat_map(|key| [key.ls_type.0.into(), key.id, key.advertising_router.0]);
                out.extend(words.flat_map(u32::to_be_bytes));
                3
            }
            Self::Update(lsas) => {
                out.extend((lsas.len() as u32).to_be_bytes());
                lsas.iter().for_each(|lsa| lsa.write(&mut out));
                4
            }
            Self::Acknowledgment(headers) => {
                headers.iter().for_each(|header| header.write(&mut out));
                5
            }
        };
        let length = out.len() as u16;
        out[2..4].copy_from_slice(&length.to_be_bytes());
        out
    }
}
