//! Authentication of OSPFv2 packets (Appendix D, RFC 5709), and the rules for keys that OSPFv3 shares.

use super::rejection::Rejection;
use super::wire::Envelope;
use crate::config::{Algorithm, Authentication, Key, Version};
use hmac::digest::block_api::EagerHash;
use hmac::{Hmac, KeyInit, Mac};
use md5::{Digest, Md5};
use subtle::ConstantTimeEq;

const NULL: u16 = 0;
const SIMPLE: u16 = 1;
pub const CRYPTOGRAPHIC: u16 = 2;
/// RFC 7474.
pub const EXTENDED: u16 = 3;

/// What authentication needs to know about the present.
#[derive(Clone, Copy, Debug, Default)]
pub struct AuthClock {
    /// Seconds since 1970, for the lifetimes of keys.
    pub date: u64,
    /// The cryptographic sequence number to send. The caller keeps it from ever going back.
    pub sequence: u32,
}

/// How an HMAC secret is prepared. The first two ways differ only if it is longer than the digest, and
/// no longer than the hash's block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Keying {
    /// RFC 5709 §3.3 (1) hashes such a secret first.
    Hashed,
    /// Plain HMAC takes it as it is, and so does BIRD.
    Plain,
    /// Only in OSPFv3: the first way, with the two bytes that RFC 7166 §4.4 appends swapped, as in FRR 8.4.
    Swapped,
}

/// What an authentic packet tells about its sender.
#[derive(Clone, Copy, Debug, Default)]
pub struct Verified {
    /// The cryptographic sequence number, if there is one.
    pub sequence: Option<u64>,
    /// No two packets have the same one, and their types may overtake each other.
    pub is_unique: bool,
    pub key_id: Option<u32>,
    /// `None` if there is only one way.
    pub keying: Option<Keying>,
}

/// The ways of keying that give different digests with `key`.
pub(super) fn keyings(key: &Key, version: Version) -> &'static [Keying] {
    let block_len = match key.algorithm {
        Algorithm::Md5 => 0,
        Algorithm::HmacSha1 | Algorithm::HmacSha256 => 64,
        Algorithm::HmacSha384 | Algorithm::HmacSha512 => 128,
    };
    // OSPFv3 appends two bytes to the secret.
    let length = secret_of(key).len() + if version == Version::Two { 0 } else { 2 };
    match (length > digest_len(key.algorithm) && length <= block_len, version) {
        (false, Version::Two) => &[Keying::Hashed],
        (true, Version::Two) => &[Keying::Hashed, Keying::Plain],
        (false, _) => &[Keying::Hashed, Keying::Swapped],
        (true, _) => &[Keying::Hashed, Keying::Plain, Keying::Swapped],
    }
}

/// The ways of keying to send a packet in, so that it reaches all who are known to use these. A receiver
/// whose way is not known, like one that has yet to be heard, gets a copy in each that is not a mere mistake.
pub fn keyings_for(
    version: Version,
    auth: Option<&Authentication>,
    date: u64,
    receivers: impl Iterator<Item = Option<Keying>> + Clone,
) -> impl Iterator<Item = Keying> {
    let all = auth
        .filter(|auth| !auth.extended_sequence)
        .and_then(|auth| sending_key(&auth.keys, date))
        .map_or(&[Keying::Hashed][..], |key| keyings(key, version));
    all.iter().copied().filter(move |keying| {
        let has_stranger = receivers.clone().next().is_none()
            || receivers.clone().any(|theirs| theirs.is_none_or(|theirs| !all.contains(&theirs)));
        (has_stranger && *keying != Keying::Swapped) || receivers.clone().any(|theirs| theirs == Some(*keying))
    })
}

fn auth_type(auth: Option<&Authentication>) -> u16 {
    match auth {
        None => NULL,
        Some(auth) if auth.extended_sequence => EXTENDED,
        Some(auth) if auth.keys.is_empty() => SIMPLE,
        Some(_) => CRYPTOGRAPHIC,
    }
}

pub fn type_name(auth_type: u16) -> &'static str {
    ["none", "simple password", "cryptographic", "cryptographic with extended sequence numbers"]
        .get(usize::from(auth_type))
        .unwrap_or(&"unknown")
}

pub fn describe(auth: Option<&Authentication>) -> &'static str {
    type_name(auth_type(auth))
}

/// The most bytes that authentication adds after a packet.
pub fn trailer_len(auth: Option<&Authentication>) -> usize {
    let sequence = if auth_type(auth) == EXTENDED { 8 } else { 0 };
    sequence + auth.iter().flat_map(|auth| &auth.keys).map(|key| digest_len(key.algorithm)).max().unwrap_or(0)
}

pub(super) fn digest_len(algorithm: Algorithm) -> usize {
    match algorithm {
        Algorithm::Md5 => 16,
        Algorithm::HmacSha1 => 20,
        Algorithm::HmacSha256 => 32,
        Algorithm::HmacSha384 => 48,
        Algorithm::HmacSha512 => 64,
    }
}

/// D.4.3: the live key that started last, and among equals the last listed. When none is live, the
/// one nearest to its lifetime: D.3 forbids both going silent and going unauthenticated.
pub fn sending_key(keys: &[Key], date: u64) -> Option<&Key> {
    keys.iter().max_by_key(|key| {
        let (from, until) = (key.send_from.map_or(0, |from| from.0), key.send_until.map_or(u64::MAX, |until| until.0));
        match date {
            _ if date < from => (0, u64::MAX - from),
            _ if date >= until => (1, until),
            _ => (2, from),
        }
    })
}

/// D.4: fills in the checksum and authentication fields of an encoded packet.
#[cfg(feature = "internals")]
pub fn seal(packet: &mut Vec<u8>, auth: Option<&Authentication>, clock: AuthClock) {
    seal_with(packet, auth, clock, Keying::Hashed);
}

pub fn seal_with(packet: &mut Vec<u8>, auth: Option<&Authentication>, clock: AuthClock, keying: Keying) {
    packet[Envelope::AUTH_TYPE] = auth_type(auth) as u8;
    match auth.and_then(|auth| sending_key(&auth.keys, clock.date)) {
        Some(key) => {
            let fields = key.id << 8 | digest_len(key.algorithm) as u32;
            packet[Envelope::AUTH_DATA]
                .copy_from_slice(&(u64::from(fields) << 32 | u64::from(clock.sequence)).to_be_bytes());
            packet.extend(digest(key, keying, packet));
        }
        None => {
            let checksum = Envelope::checksum_of(packet);
            packet[Envelope::CHECKSUM].copy_from_slice(&checksum.to_be_bytes());
            packet[Envelope::AUTH_DATA].copy_from_slice(&password(auth));
        }
    }
}

pub(super) fn check_type(envelope: &Envelope<'_>, ours: u16) -> Result<(), Rejection> {
    match envelope.auth_type {
        CRYPTOGRAPHIC | EXTENDED => {}
        _ if Envelope::checksum_of(envelope.bytes) != 0 => return Err(Rejection::Checksum),
        _ => {}
    }
    let mismatch = Rejection::AuthType { theirs: type_name(envelope.auth_type), ours: type_name(ours) };
    if envelope.auth_type == ours { Ok(()) } else { Err(mismatch) }
}

/// D.5.
pub fn verify(envelope: &Envelope<'_>, auth: Option<&Authentication>, date: u64) -> Result<Verified, Rejection> {
    check_type(envelope, auth_type(auth))?;
    match auth {
        None => Ok(Verified::default()),
        Some(auth) if !auth.keys.is_empty() => verify_digest(envelope, auth, date),
        Some(_) if password(auth).ct_eq(&envelope.auth_data).into() => Ok(Verified::default()),
        Some(_) => Err(Rejection::Password),
    }
}

/// Whether packets with one of `auth`'s keys are accepted. In plain OSPFv2 the key that we still send with has not
/// expired for good (D.3). RFC 7166 §4.6 and RFC 7474 §4 make no such exception.
pub fn accepts(version: Version, auth: &Authentication, key: &Key, date: u64) -> bool {
    let is_last = || sending_key(&auth.keys, date).is_some_and(|sent| sent.id == key.id);
    key.is_accepted(date) || (version == Version::Two && !auth.extended_sequence && is_last())
}

/// The key that a packet names, if it is accepted now and gives digests of this length.
pub(super) fn accepting_key(
    keys: &[Key],
    id: u32,
    length: usize,
    is_accepted: impl Fn(&Key) -> bool,
) -> Result<&Key, Rejection> {
    let key = keys.iter().find(|key| key.id == id);
    let key = key.ok_or_else(|| Rejection::KeyId { theirs: id, ours: keys.iter().map(|key| key.id).collect() })?;
    if !is_accepted(key) {
        return Err(Rejection::KeyLifetime { id: key.id });
    }
    match digest_len(key.algorithm) {
        ours if ours == length => Ok(key),
        ours => Err(Rejection::DigestLength { id: key.id, theirs: length, ours }),
    }
}

fn verify_digest(envelope: &Envelope<'_>, auth: &Authentication, date: u64) -> Result<Verified, Rejection> {
    let [_, _, id, length, sequence @ ..] = envelope.auth_data;
    let (id, ours) = (u32::from(id), usize::from(length));
    let key = accepting_key(&auth.keys, id, ours, |key| accepts(Version::Two, auth, key, date))?;
    let theirs = envelope.trailer.get(..ours).ok_or(Rejection::Digest { id })?;
    let keying = keyings(key, Version::Two)
        .iter()
        .copied()
        .find(|keying| digest(key, *keying, envelope.bytes).ct_eq(theirs).into());
    let keying = keying.ok_or(Rejection::Digest { id })?;
    Ok(Verified {
        sequence: Some(u32::from_be_bytes(sequence).into()),
        is_unique: false,
        key_id: Some(id),
        keying: (keyings(key, Version::Two).len() > 1).then_some(keying),
    })
}

fn password(auth: Option<&Authentication>) -> [u8; 8] {
    padded(auth.and_then(|auth| auth.password.as_ref()).map_or(&[], |password| password.expose()))
}

fn padded<const N: usize>(secret: &[u8]) -> [u8; N] {
    std::array::from_fn(|at| secret.get(at).copied().unwrap_or(0))
}

pub(super) fn secret_of(key: &Key) -> &[u8] {
    key.secret.as_ref().map_or(&[], |secret| secret.expose())
}

fn digest(key: &Key, keying: Keying, packet: &[u8]) -> Vec<u8> {
    keyed_digest(key.algorithm, secret_of(key), keying, packet, &[])
}

/// `pad_start` takes the place of the first bytes of Apad.
pub(super) fn keyed_digest(
    algorithm: Algorithm,
    secret: &[u8],
    keying: Keying,
    packet: &[u8],
    pad_start: &[u8],
) -> Vec<u8> {
    let hmac = match algorithm {
        Algorithm::Md5 => {
            return Md5::new().chain_update(packet).chain_update(padded::<16>(secret)).finalize().to_vec();
        }
        Algorithm::HmacSha1 => hmac_digest::<sha1::Sha1>,
        Algorithm::HmacSha256 => hmac_digest::<sha2::Sha256>,
        Algorithm::HmacSha384 => hmac_digest::<sha2::Sha384>,
        Algorithm::HmacSha512 => hmac_digest::<sha2::Sha512>,
    };
    hmac(secret, keying, packet, pad_start)
}

/// RFC 5709 §3.3.
fn hmac_digest<H: Digest + EagerHash>(secret: &[u8], keying: Keying, packet: &[u8], pad_start: &[u8]) -> Vec<u8> {
    const APAD: [u8; 4] = 0x878f_e1f3_u32.to_be_bytes();
    let length = <H as Digest>::output_size();
    let mut block = hmac::digest::Key::<Hmac<H>>::default();
    let longest = if keying == Keying::Plain { block.len() } else { length };
    let key = if secret.len() > longest { H::digest(secret).to_vec() } else { secret.to_vec() };
    block[..key.len()].copy_from_slice(&key);
    let pad = [pad_start, &APAD.repeat((length - pad_start.len()) / 4)].concat();
    Hmac::<H>::new(&block).chain_update(packet).chain_update(pad).finalize().into_bytes().to_vec()
}
