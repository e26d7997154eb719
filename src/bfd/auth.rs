//! The authentication section (§4.2 to §4.4, §6.7).

use super::Packet;
use crate::config::{BfdAlgorithm, BfdAuthentication, BfdKey};
use md5::Digest;
use subtle::ConstantTimeEq;

const PRESENT: u8 = 0x04;
const FLAGS_AT: usize = 1;
const LENGTH_AT: usize = 3;

fn secret_of(key: &BfdKey) -> &[u8] {
    key.secret.as_ref().map_or(&[], |secret| secret.expose())
}

/// What follows `before`, which ends with the sequence number.
fn digest(algorithm: BfdAlgorithm, key: &BfdKey, before: &[u8]) -> Vec<u8> {
    let mut keyed = [before, secret_of(key)].concat();
    keyed.resize(before.len() + algorithm.length(), 0);
    if algorithm.length() == 20 { sha1::Sha1::digest(keyed).to_vec() } else { md5::Md5::digest(keyed).to_vec() }
}

/// Adds the section to an encoded packet.
pub fn seal(bytes: &mut Vec<u8>, BfdAuthentication { algorithm, keys }: &BfdAuthentication, sequence: u32) {
    let (Some(key), is_simple) = (keys.last(), *algorithm == BfdAlgorithm::Simple) else { return };
    let length = if is_simple { 3 + secret_of(key).len() } else { 8 + algorithm.length() };
    (bytes[FLAGS_AT], bytes[LENGTH_AT]) = (bytes[FLAGS_AT] | PRESENT, (Packet::LEN + length) as u8);
    bytes.extend([*algorithm as u8, length as u8, key.id]);
    if is_simple {
        return bytes.extend(secret_of(key));
    }
    bytes.push(0);
    bytes.extend(sequence.to_be_bytes());
    bytes.extend(digest(*algorithm, key, bytes));
}

/// The packet, which is yet to be verified.
pub fn unwrapped(payload: &[u8]) -> Option<Packet> {
    let mut plain = payload.to_vec();
    *plain.get_mut(FLAGS_AT)? &= !PRESENT;
    Packet::parse(&plain)
}

/// Returns the packet's sequence number, if it has one. `last` is that of the last packet, while that is known.
pub fn verify(
    payload: &[u8],
    packet: &Packet,
    ours: Option<&BfdAuthentication>,
    last: Option<u32>,
) -> Result<Option<u32>, &'static str> {
    let bytes = &payload[..usize::from(payload[LENGTH_AT])];
    let (BfdAuthentication { algorithm, keys }, kind, length, id, rest) = match (ours, &bytes[Packet::LEN..]) {
        (None, _) if bytes[FLAGS_AT] & PRESENT == 0 => return Ok(None),
        (None, _) => return Err("its packets are authenticated, and ours are not"),
        (Some(ours), [kind, length, id, rest @ ..]) if bytes[FLAGS_AT] & PRESENT != 0 => (ours, kind, length, id, rest),
        (Some(_), _) => return Err("its packets are not authenticated, and ours are"),
    };
    (*kind == *algorithm as u8).then_some(()).ok_or("its algorithm differs from ours")?;
    let key = keys.iter().find(|key| key.id == *id).ok_or("its key ID is not among ours")?;
    let differs = "its secret differs from ours";
    let rest = rest.get(..usize::from(*length).saturating_sub(3)).ok_or(differs)?;
    if *algorithm == BfdAlgorithm::Simple {
        return bool::from(rest.ct_eq(secret_of(key))).then_some(None).ok_or(differs);
    }
    let ([_, sequence @ ..], theirs) = rest.split_first_chunk::<5>().ok_or(differs)?;
    bool::from(digest(*algorithm, key, &bytes[..Packet::LEN + 8]).ct_eq(theirs)).then_some(()).ok_or(differs)?;
    let sequence = u32::from_be_bytes(*sequence);
    let least = matches!(algorithm, BfdAlgorithm::MeticulousKeyedMd5 | BfdAlgorithm::MeticulousKeyedSha1).into();
    let is_next = |last: u32| (least..=3 * u32::from(packet.multiplier)).contains(&sequence.wrapping_sub(last));
    last.is_none_or(is_next).then_some(Some(sequence)).ok_or("its sequence number is out of order, as in a replay")
}
