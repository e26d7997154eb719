//! The integrity of OSPFv3 packets: the checksum, or in its place the Authentication Trailer (RFC 7166).

use super::auth::{self, Keying, Verified};
use super::rejection::Rejection;
use super::wire::{Envelope, Options, Packet};
use crate::config::{Authentication, Key};
use crate::net::octets;
use std::net::IpAddr;
use subtle::ConstantTimeEq;

/// The fields before the digest.
const FIXED_LEN: usize = 16;
const HMAC: u16 = 1;
/// §4.4.
const PROTOCOL_ID: u16 = 1;

/// A packet's source and destination.
pub type Ends = (IpAddr, IpAddr);

/// §4.1.
#[derive(Clone, Copy, Debug)]
pub struct Trailer<'a> {
    pub key_id: u16,
    pub sequence: u64,
    digest: &'a [u8],
    /// What lies between the packet and the digest.
    covered: &'a [u8],
}

impl<'a> Trailer<'a> {
    /// §4.6: it follows the packet, and any block of link-local signaling.
    pub fn of(envelope: &Envelope<'a>) -> Option<Self> {
        let options = match (envelope.packet_type <= 2).then(|| envelope.packet()) {
            Some(Ok(Packet::Hello(hello))) => hello.options,
            Some(Ok(Packet::Description(description))) => description.options,
            _ => Options::AUTH_TRAILER,
        };
        let half = |at: usize| Some(u16::from_be_bytes(*envelope.trailer.get(at..)?.first_chunk()?));
        let start = if options.has(Options::SIGNALING) { usize::from(half(2)?) * 4 } else { 0 };
        (options.has(Options::AUTH_TRAILER) && half(start)? == HMAC).then_some(())?;
        let whole = envelope.trailer.get(..start + usize::from(half(start + 2)?))?;
        let (covered, digest) = whole.split_at_checked(start + FIXED_LEN)?;
        Some(Self { key_id: half(start + 6)?, sequence: u64::from_be_bytes(*covered.last_chunk()?), digest, covered })
    }
}

/// The most bytes that authentication adds after a packet.
pub fn len(auth: Option<&Authentication>) -> usize {
    auth.map_or(0, |_| FIXED_LEN + auth::trailer_len(auth))
}

/// §4.5.
fn digest(key: &Key, keying: Keying, source: IpAddr, covered: &[u8]) -> Vec<u8> {
    let id = if keying == Keying::Swapped { PROTOCOL_ID.swap_bytes() } else { PROTOCOL_ID };
    let secret = [auth::secret_of(key), &id.to_be_bytes()].concat();
    auth::keyed_digest(key.algorithm, &secret, keying, covered, &octets(source))
}

/// Finishes an encoded packet. `sequence` must be higher than that of any packet before.
pub fn seal(packet: &mut Vec<u8>, (source, destination): Ends, key: Option<&Key>, keying: Keying, sequence: u64) {
    let Some(key) = key else {
        let checksum = Envelope::checksum_between(source, destination, packet);
        return packet[Envelope::CHECKSUM].copy_from_slice(&checksum.to_be_bytes());
    };
    let length = (FIXED_LEN + auth::digest_len(key.algorithm)) as u16;
    packet.extend([HMAC, length, 0, key.id as u16].map(u16::to_be_bytes).as_flattened());
    packet.extend(sequence.to_be_bytes());
    packet.extend(digest(key, keying, source, packet));
}

/// Some routers count what follows the packet into its checksum, as their kernel does, and some do not.
pub fn checksum_is_valid(envelope: &Envelope<'_>, (source, destination): Ends) -> bool {
    let is_right = |packet: &[u8]| Envelope::checksum_between(source, destination, packet) == 0;
    is_right(envelope.bytes) || is_right(&[envelope.bytes, envelope.trailer].concat())
}

pub fn verify(
    envelope: &Envelope<'_>,
    ends: Ends,
    auth: Option<&Authentication>,
    date: u64,
) -> Result<Verified, Rejection> {
    let mismatch = |theirs| Err(Rejection::AuthType { theirs: auth::type_name(theirs), ours: auth::describe(auth) });
    let (trailer, keys) = match (Trailer::of(envelope), auth) {
        (Some(trailer), Some(auth)) => (trailer, &auth.keys),
        (Some(_), None) => return mismatch(auth::CRYPTOGRAPHIC),
        (None, _) if !checksum_is_valid(envelope, ends) => return Err(Rejection::Checksum),
        (None, Some(_)) => return mismatch(0),
        (None, None) => return Ok(Verified::default()),
    };
    let key = auth::accepting_key(keys, trailer.key_id.into(), trailer.digest.len(), |key| key.is_accepted(date))?;
    let (covered, keyings) = ([envelope.bytes, trailer.covered].concat(), auth::keyings(key, envelope.version));
    let keying =
        keyings.iter().copied().find(|keying| digest(key, *keying, ends.0, &covered).ct_eq(trailer.digest).into());
    let keying = keying.ok_or(Rejection::Digest { id: key.id })?;
    Ok(Verified {
        sequence: Some(trailer.sequence),
        is_unique: true,
        key_id: Some(key.id),
        keying: (keyings.len() > 1).then_some(keying),
    })
}
