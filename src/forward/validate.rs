//! The first stage: whether a header is sound. `ebpf/stages/validate.h` has the plain case too.

use super::headers::{ETHER_TYPE, ETHERNET, Headers, Ipv4, TYPE_IPV4, field};
use super::verdict::Outcome;
use crate::net::checksum;
use crate::net::datagram::IPV4_HEADER_LEN;

/// By the first byte of a source address.
static MAY_BE_MARTIAN: [bool; 256] = {
    let (mut table, mut byte) = ([false; 256], 0);
    while byte < 256 {
        table[byte] = matches!(byte, 0 | 127 | 224..=239 | 255);
        byte += 1;
    }
    table
};

/// IPv4 without options, with a right checksum, a TTL to spare and an ordinary source.
#[inline(always)]
pub fn is_plain(headers: &Headers<'_>) -> bool {
    /// The EtherType and the first byte of the IP header, as the low bytes of a word.
    const WITHOUT_OPTIONS: u32 = u32::from_le_bytes([TYPE_IPV4[0], TYPE_IPV4[1], 0x45, 0]);
    /// Of 65,535. Multiplying by it divides the multiples, and gives any other number a larger result.
    const INVERSE: u64 = 0xfffe_fffe_fffe_ffff;
    const { assert!(INVERSE.wrapping_mul(0xffff) == 1) };
    let (ip, mut kind) = (headers.ip(), [0; 4]);
    kind.copy_from_slice(&headers.0[ETHER_TYPE..ETHER_TYPE + 4]);
    // A right header sums to a multiple of 65,535 in either byte order, which takes one multiplication to see.
    let word = |number: usize| u64::from(u32::from_le_bytes(ip.bytes(4 * number)));
    u32::from_le_bytes(kind) & 0xff_ffff == WITHOUT_OPTIONS
        && (word(0) + word(1) + word(2) + word(3) + word(4)).wrapping_mul(INVERSE) <= u64::MAX / 0xffff
        && ip.ttl() > 1
        && !MAY_BE_MARTIAN[usize::from(ip.0[field::SOURCE])]
}

/// RFC 1812 §5.2.2, for a frame whose first buffer is `first`. Returns the length of the IP header.
pub fn validate(first: &[u8], frame_length: usize) -> Result<usize, Outcome> {
    let (ethernet, packet) = first.split_at_checked(ETHERNET).ok_or(Outcome::Runt)?;
    if ethernet[ETHER_TYPE..] != TYPE_IPV4 {
        return Err(Outcome::NotIpv4);
    }
    let ip = Ipv4(packet.first_chunk().ok_or(Outcome::Runt)?);
    if ip.version() != 4 {
        return Err(Outcome::BadVersion);
    }
    let header = packet.get(..ip.header_length()).filter(|header| header.len() >= IPV4_HEADER_LEN);
    let header = header.ok_or(Outcome::BadHeaderLength)?;
    if checksum::of(header) != 0 {
        return Err(Outcome::BadChecksum);
    }
    let fits = (header.len()..=frame_length - ETHERNET).contains(&ip.total_length().into());
    if fits { Ok(header.len()) } else { Err(Outcome::BadLength) }
}
