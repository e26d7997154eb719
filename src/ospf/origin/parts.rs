//! Sharing what OSPFv3 says of a router or a network among several LSAs (RFC 5340 §4.4.3.2, §4.4.3.9).
//!
//! FRR cannot flood an LSA that needs fragments, and the least MTU in the area is not known.

use crate::net::datagram::IPV6_HEADER_LEN;
use crate::ospf::wire::LsaHeader;
use std::collections::BTreeMap;

/// What an update adds to a lone LSA: its headers, the count, and the longest authentication trailer.
const AROUND_BODY: usize = IPV6_HEADER_LEN + 16 + 4 + LsaHeader::LEN + 80;
/// The longest fixed part of a body.
const FIXED_LEN: usize = 24;
/// That which every IPv6 link has.
const LEAST_MTU: u32 = 1280;

/// The bytes that an LSA has for its links or its prefixes, if it is to cross a link whole.
pub fn room(mtu: u32) -> usize {
    mtu.clamp(LEAST_MTU, u16::MAX.into()) as usize - AROUND_BODY - FIXED_LEN
}

/// Each part by its number, with its items in their order. `held` is the part that an item is in now. It stays there, as
/// an item that moved would be in neither for a moment. The first item is always in part 0.
pub fn share<T>(items: Vec<T>, size: impl Fn(&T) -> usize, held: impl Fn(&T) -> Option<u32>) -> BTreeMap<u32, Vec<T>> {
    let (mut used, mut parts) = (BTreeMap::<u32, usize>::new(), BTreeMap::<u32, Vec<T>>::new());
    let mut take = |part: u32, item: &T| {
        let used = used.entry(part).or_default();
        (*used + size(item) <= room(LEAST_MTU)).then(|| *used += size(item)).is_some()
    };
    let stays = |(place, item): (usize, &T)| if place == 0 { Some(0) } else { held(item) }.filter(|it| take(*it, item));
    let kept = Vec::from_iter(items.iter().enumerate().map(stays));
    let mut next = 0;
    for (item, part) in items.into_iter().zip(kept) {
        while part.is_none() && !take(next, &item) {
            next += 1;
        }
        parts.entry(part.unwrap_or(next)).or_default().push(item);
    }
    parts
}
