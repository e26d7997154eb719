//! A whole LSA, kept as its bytes, and its checksum (§12.1.7).

use super::bodies::Body;
use super::header::{LsAge, LsaHeader, LsaKey, SequenceNumber};
use super::reader::Reader;
use super::{Options, Version, WireError, v2, v3};
use std::sync::Arc;

/// Room for a summary or an external of either version, of which there can be millions.
const SHORT: usize = 38;

#[derive(Clone, Debug, PartialEq, Eq)]
enum Bytes {
    /// With their number.
    Short([u8; SHORT], u8),
    Long(Arc<[u8]>),
}

impl From<&[u8]> for Bytes {
    fn from(bytes: &[u8]) -> Self {
        let mut short = [0; SHORT];
        let Some(start) = short.get_mut(..bytes.len()) else { return Self::Long(bytes.into()) };
        start.copy_from_slice(bytes);
        Self::Short(short, bytes.len() as u8)
    }
}

impl std::ops::Deref for Bytes {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match self {
            Self::Short(bytes, length) => &bytes[..usize::from(*length)],
            Self::Long(bytes) => bytes,
        }
    }
}

/// One instance of an LSA. The age is kept apart, so that copies of a long one share its bytes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Lsa {
    pub age: LsAge,
    version: Version,
    /// At least a header.
    bytes: Bytes,
}

const CHECKSUM_AT: usize = 16;
/// The checksum leaves out the age.
const SUMMED_FROM: usize = 2;

impl Lsa {
    /// The longest body that fits in one datagram behind the IP, OSPF and LSA headers and a digest.
    pub const MAX_BODY: usize = 65_535 - 20 - 28 - LsaHeader::LEN - 64;

    /// A new instance of age 0. `body` is at most [`Self::MAX_BODY`] bytes.
    pub fn new(version: Version, key: LsaKey, options: Options, sequence: SequenceNumber, body: &[u8]) -> Self {
        let length = LsaHeader::LEN + body.len();
        let mut bytes = Vec::with_capacity(length);
        LsaHeader { age: LsAge::default(), options, key, sequence, checksum: 0, length: length as u16 }
            .write(version, &mut bytes);
        bytes.extend(body);
        // Choose the two bytes that bring both of Fletcher's sums to zero.
        let (plain, weighted) = fletcher_sums(&bytes[SUMMED_FROM..]);
        let after_first = (length - CHECKSUM_AT - 1) as i64;
        let nonzero = |value: i64| (value - 1).rem_euclid(255) + 1;
        let first = nonzero(after_first * plain - weighted);
        bytes[CHECKSUM_AT..][..2].copy_from_slice(&[first as u8, nonzero(-plain - first) as u8]);
        Self { age: LsAge::default(), version, bytes: bytes[..].into() }
    }

    /// The LSA at the start of `bytes`.
    pub fn parse(version: Version, bytes: &[u8]) -> Result<Self, WireError> {
        let header = LsaHeader::read(version, &mut Reader::new(bytes, "LSA header"))?;
        let claimed = usize::from(header.length);
        if !(LsaHeader::LEN..=bytes.len()).contains(&claimed) {
            return Err(WireError::Length { what: "LSA", claimed, least: LsaHeader::LEN, most: bytes.len() });
        }
        Ok(Self { age: header.age, version, bytes: bytes[..claimed].into() })
    }

    pub fn header(&self) -> LsaHeader {
        let bytes = self.bytes.first_chunk().unwrap_or(&[0; LsaHeader::LEN]);
        LsaHeader { age: self.age, ..LsaHeader::from_bytes(self.version, bytes) }
    }

    pub fn key(&self) -> LsaKey {
        self.header().key
    }

    /// What names the network of a network-LSA: its designated router's address, or that router's ID and Interface ID.
    pub fn network_name(&self) -> (std::net::Ipv4Addr, u32) {
        let key = self.key();
        if self.version == Version::Two { (key.address(), 0) } else { (key.advertising_router.into(), key.id) }
    }

    pub fn size(&self) -> usize {
        self.bytes.len()
    }

    pub fn body_bytes(&self) -> &[u8] {
        &self.bytes[LsaHeader::LEN..]
    }

    pub fn body(&self) -> Result<Body, WireError> {
        match self.version {
            Version::Two => v2::read_body(self.key(), self.body_bytes()),
            Version::Three(family) => v3::read_body(family, self.key(), self.body_bytes()),
        }
    }

    /// The bytes of a body. OSPFv3 puts `options` into them.
    pub fn encode_body(version: Version, body: &Body, options: Options) -> Vec<u8> {
        if version == Version::Two { v2::write_body(body) } else { v3::write_body(body, options) }
    }

    pub fn version(&self) -> Version {
        self.version
    }

    /// From the header in OSPFv2, and from the body in OSPFv3.
    pub fn options(&self) -> Options {
        if self.version == Version::Two {
            self.header().options
        } else {
            v3::options(self.key().ls_type, self.body_bytes())
        }
    }

    /// Whether [`Self::new`] would give the same contents from these.
    pub fn says(&self, options: Options, body: &[u8]) -> bool {
        self.body_bytes() == body && (self.version != Version::Two || self.header().options == options)
    }

    pub fn at_age(&self, age: LsAge) -> Self {
        Self { age, version: self.version, bytes: self.bytes.clone() }
    }

    pub fn checksum_is_valid(&self) -> bool {
        self.header().checksum != 0 && fletcher_sums(&self.bytes[SUMMED_FROM..]) == (0, 0)
    }

    /// §13.2: whether replacing one with the other could change a route.
    pub fn differs_from(&self, other: &Self) -> bool {
        self.header().options != other.header().options
            || (self.age == LsAge::MAX) != (other.age == LsAge::MAX)
            || self.body_bytes() != other.body_bytes()
    }

    pub fn write(&self, out: &mut Vec<u8>) {
        out.extend(self.age.seconds().to_be_bytes());
        out.extend(&self.bytes[SUMMED_FROM..]);
    }
}

fn fletcher_sums(bytes: &[u8]) -> (i64, i64) {
    let (plain, weighted) = bytes.iter().fold((0, 0), |(plain, weighted), &byte| {
        let plain = plain + i64::from(byte);
        (plain, weighted + plain)
    });
    (plain % 255, weighted % 255)
}
