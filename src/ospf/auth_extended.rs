//! OSPFv2's cryptographic authentication with extended sequence numbers (RFC 7474).

use super::auth::{self, Keying, Verified};
use super::rejection::Rejection;
use super::wire::Envelope;
use crate::config::Key;
use crate::net::octets;
use std::net::IpAddr;
use subtle::ConstantTimeEq;

const SEQUENCE_LEN: usize = 8;
/// §6, §9.
const PROTOCOL_ID: u16 = 3;

/// §5, §6.
fn digest(key: &Key, source: IpAddr, covered: &[u8]) -> Vec<u8> {
    let secret = [auth::secret_of(key), &PROTOCOL_ID.to_be_bytes()].concat();
    auth::keyed_digest(key.algorithm, &secret, Keying::Hashed, covered, &octets(source))
}

/// The key ID and the sequence number of a packet of this type of authentication.
pub fn fields(envelope: &Envelope<'_>) -> Option<(u32, u64)> {
    let [_, _, _, _, id @ ..] = envelope.auth_data;
    Some((u32::from_be_bytes(id), u64::from_be_bytes(*envelope.trailer.first_chunk()?)))
}

/// §3. `sequence` must be higher than that of any packet before.
pub fn seal(packet: &mut Vec<u8>, source: IpAddr, key: &Key, sequence: u64) {
    let length = (SEQUENCE_LEN + auth::digest_len(key.algorithm)) as u32;
    packet[Envelope::AUTH_TYPE] = auth::EXTENDED as u8;
    packet[Envelope::AUTH_DATA].copy_from_slice([length, key.id].map(u32::to_be_bytes).as_flattened());
    packet.extend(sequence.to_be_bytes());
    packet.extend(digest(key, source, packet));
}

pub fn verify(envelope: &Envelope<'_>, source: IpAddr, keys: &[Key], date: u64) -> Result<Verified, Rejection> {
    auth::check_type(envelope, auth::EXTENDED)?;
    let (id, sequence) = fields(envelope).ok_or(super::wire::WireError::Truncated("sequence number"))?;
    let length = usize::from(envelope.auth_data[3]).saturating_sub(SEQUENCE_LEN);
    let key = auth::accepting_key(keys, id, length, |key| key.is_accepted(date))?;
    let theirs = envelope.trailer.get(SEQUENCE_LEN..SEQUENCE_LEN + length).ok_or(Rejection::Digest { id })?;
    let covered = [envelope.bytes, &sequence.to_be_bytes()].concat();
    bool::from(digest(key, source, &covered).ct_eq(theirs)).then_some(()).ok_or(Rejection::Digest { id })?;
    Ok(Verified { sequence: Some(sequence), is_unique: true, key_id: Some(id), keying: None })
}
