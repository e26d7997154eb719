//! The whole decision for one packet, in the order in which Linux makes it.

use super::headers::Headers;
use super::key::Key;
use super::lookup::{self, Ingress, member, send_by};
use super::trace::{Step, Tracer};
use super::validate::validate;
use super::verdict::Outcome;
use super::{checksum, rules};
use crate::fib::{Action, Entry, Fib};
use crate::net::datagram::{IPV4_HEADER_LEN, PROTOCOL_OSPF};
use std::net::Ipv4Addr;

/// The entry that forwards the packet, the length of its datagram, and its key.
#[cold]
#[inline(never)]
pub fn route<'a>(
    fib: &'a Fib,
    ingress: Ingress<'_>,
    first: &mut [u8],
    rest: &[&[u8]],
    tracer: &mut impl Tracer,
) -> Result<(&'a Entry, u16, Key), Outcome> {
    let header_length = validate(first, first.len() + rest.iter().map(|part| part.len()).sum::<usize>())?;
    let (headers, payload) = first.split_first_chunk_mut().ok_or(Outcome::Runt)?;
    let headers = Headers(headers);
    let ip = headers.ip();
    let length = ip.total_length();
    let held = payload.len().min(usize::from(length) - IPV4_HEADER_LEN);
    let payload = &mut payload[header_length - IPV4_HEADER_LEN..held];
    let key = Key::of_ipv4(ip, payload);
    // The kernel cannot tell either, once a packet has been handed back.
    if ingress.is_virtual {
        checksum::finish(ip, key, header_length, payload, rest);
    }

    let source = Ipv4Addr::from(ip.source());
    if source.is_multicast() || source.is_broadcast() || source.is_loopback() {
        return Err(Outcome::MartianSource);
    }
    let leaf = match fib.has_rules(false) {
        true => rules::ipv4_leaf(fib, ingress.index(), ip, key, tracer),
        false => fib.trie.leaf(ip.destination()),
    };
    let run = fib.groups.runs[usize::from(ip.type_of_service())];
    let entry = fib.groups.entries.get(run as usize + usize::from(leaf));
    tracer.note(|| Step::Lookup(entry.map_or(Action::NoRoute, Entry::action)));
    let entry = entry.and_then(|entry| member(fib, entry, (ip, key, payload), tracer)).ok_or(Outcome::NoRoute)?;
    let is_ospf = key.protocol == PROTOCOL_OSPF && !key.is_fragment();
    let way_back = || lookup::way_back(fib, ingress, entry, ip, || key);
    // Without an egress there is no telling which rules the way back meets, and the kernel gets the packet anyway.
    let can_check = !fib.has_rules(false) || matches!(entry.action(), Action::Forward | Action::Stale);
    match entry.action() {
        Action::Local if is_ospf => return Err(Outcome::Ospf),
        Action::Local => return Err(Outcome::Local),
        // A host without an address yet may talk to this router, but to nobody beyond it.
        _ if source.is_unspecified() => return Err(Outcome::MartianSource),
        Action::Martian => return Err(Outcome::MartianDestination),
        Action::Blackhole => return Err(Outcome::Blackhole),
        Action::NoRoute | Action::Spread => return Err(Outcome::NoRoute),
        Action::Unreachable => return Err(Outcome::Unreachable),
        _ if can_check && !lookup::passes(fib, ingress, way_back, tracer) => {
            return Err(lookup::refusal(fib, ingress, way_back()));
        }
        _ if header_length > IPV4_HEADER_LEN => return Err(Outcome::Options),
        _ if ip.ttl() <= 1 => return Err(Outcome::TtlExpired),
        _ => send_by(fib, entry, leaf)?,
    }
    let egress = lookup::interface(fib, entry.interface)?;
    if length > egress.mtu {
        return Err(if ip.may_fragment() { Outcome::NeedsFragmenting } else { Outcome::TooBig });
    }
    if length > egress.limit {
        return Err(Outcome::Oversize);
    }
    Ok((entry, length, key))
}
