//! The last stage: making a packet ready for its next hop. `ebpf/stages/rewrite.h` does the same.

use super::flow;
use super::headers::{ETHER_TYPE, ETHERNET, Headers, Ipv4, Ipv6, field, ipv6_field};
use super::interfaces::{Arrival, Departure, Interfaces, MOST_TAG_BYTES};
use super::key::Key;
use super::stations::MOST_WRAPPING_BYTES;
use super::verdict::{Outcome, Verdict};
use crate::fib::Entry;
use crate::net::datagram::IPV4_HEADER_LEN;

/// A frame comes with this many free bytes before it, into which it grows if it leaves with more headers than it had.
pub const ROOM: usize = MOST_TAG_BYTES + MOST_WRAPPING_BYTES;

#[inline(always)]
fn count_hop(ip: &mut [u8; IPV4_HEADER_LEN]) {
    ip[field::TTL] -= 1;
    // RFC 1624, in the byte order of the machine: the TTL is the low byte of its word.
    let sum = u32::from(u16::from_le_bytes(Ipv4(ip).bytes(field::CHECKSUM))) + 1;
    ip[field::CHECKSUM..][..2].copy_from_slice(&((sum + u32::from(sum >= 0xffff)) as u16).to_le_bytes());
}

pub fn count_any_hop(packet: &mut [u8], is_ipv6: bool) {
    match is_ipv6 {
        true => packet.get_mut(ipv6_field::HOP_LIMIT).into_iter().for_each(|limit| *limit -= 1),
        false => packet.first_chunk_mut().into_iter().for_each(count_hop),
    }
}

/// What [`plain`] need not write for each packet.
pub const PLAIN: Verdict = Verdict { start: ROOM as u8, ..Verdict::of(Outcome::Forwarded) };

/// For IPv4 from one port's own interface to another's. The verdict starts as [`PLAIN`].
#[inline(always)]
pub fn plain(headers: &mut Headers<'_>, entry: &Entry, verdict: &mut Verdict) {
    let Entry { macs, interface, .. } = *entry;
    (verdict.length, verdict.egress, verdict.port) = (headers.ip().total_length(), interface, interface as u8);
    headers.0[..macs.len()].copy_from_slice(&macs);
    headers.0.last_chunk_mut().into_iter().for_each(count_hop);
}

/// A packet that has its next hop.
#[derive(Clone, Copy)]
pub struct Routed<'a> {
    pub arrival: Arrival,
    pub entry: &'a Entry,
    /// Of its datagram.
    pub length: u16,
    pub is_ipv6: bool,
    pub key: Key,
}

/// For any packet that leaves by neither a bridge nor a tunnel. `buffer` has the room, and then the frame.
#[inline(always)]
pub fn any(interfaces: &Interfaces, seed: u64, routed: Routed<'_>, buffer: &mut [u8]) -> Option<Verdict> {
    let Routed { arrival, entry, length, is_ipv6, key } = routed;
    let (link, packet) = buffer.get_mut(arrival.tag_bytes.into()..)?.split_first_chunk_mut::<{ ROOM + ETHERNET }>()?;
    let Departure { port, tags, tag_bytes } = if is_ipv6 {
        let ip = packet.first_chunk_mut()?;
        let member = || flow::ipv6_member_bucket(seed, Ipv6(ip), key);
        interfaces.departure(entry.interface, arrival, None, member).inspect(|_| ip[ipv6_field::HOP_LIMIT] -= 1)?
    } else {
        let ip = packet.first_chunk_mut()?;
        let member = || flow::member_bucket(seed, Ipv4(ip), key);
        interfaces
            .departure(entry.interface, arrival, Some(Ipv4(ip).type_of_service()), member)
            .inspect(|_| count_hop(ip))?
    };
    // The tags end at the EtherType, and the addresses then cover what is before them.
    let (link, first) = (&mut link[MOST_WRAPPING_BYTES..], MOST_TAG_BYTES - usize::from(tag_bytes).min(MOST_TAG_BYTES));
    link[ETHER_TYPE..][..MOST_TAG_BYTES].copy_from_slice(&tags.wrapping_shl(8 * first as u32).to_le_bytes());
    link[first..][..ETHER_TYPE].copy_from_slice(&entry.macs);
    let start = arrival.tag_bytes + (MOST_WRAPPING_BYTES + first) as u8;
    Some(Verdict { length, egress: entry.interface, port, outcome: Outcome::Forwarded, start, tag_bytes })
}
