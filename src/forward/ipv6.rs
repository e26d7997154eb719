//! The whole decision for an IPv6 packet, in the order of `ip6_rcv_core` and `ip6_forward` in Linux.
//!
//! A router reads no extension header but the hop-by-hop one, so the others are forwarded like any payload.

use super::headers::{ETHERNET, Ipv6};
use super::key::Key;
use super::lookup::{self, Ingress, in_bucket, send_by};
use super::trace::{Step, Tracer};
use super::verdict::Outcome;
use super::{checksum, flow, rules};
use crate::fib::{Action, Entry, Fib, Leaf};
use crate::net::datagram::{HOP_BY_HOP, IPV6_HEADER_LEN, PROTOCOL_OSPF};

/// Whether the kernel has rules of its own for an address: a multicast or link-local one, or one in ::/16.
pub fn is_special(address: &[u8; 16]) -> bool {
    matches!(address, [0xff, ..] | [0xfe, 0x80..=0xbf, ..] | [0, 0, ..])
}

/// The entry that forwards the packet, the length of its datagram, and its key.
///
/// `leaf` is that of the packet's destination in the router's own table. IPv6 follows the default topology, whose entries come first.
#[inline(always)]
pub fn route<'a>(
    fib: &'a Fib,
    ingress: Ingress<'_>,
    leaf: Leaf,
    first: &mut [u8],
    rest: &[&[u8]],
    tracer: &mut impl Tracer,
) -> Result<(&'a Entry, u16, Key), Outcome> {
    let held = first.len() + rest.iter().map(|part| part.len()).sum::<usize>();
    let (_, packet) = first.split_first_chunk_mut::<ETHERNET>().ok_or(Outcome::Runt)?;
    let (header, payload) = packet.split_first_chunk_mut().ok_or(Outcome::Runt)?;
    let ip = Ipv6(header);
    if ip.version() != 6 {
        return Err(Outcome::BadVersion);
    }
    let length = IPV6_HEADER_LEN + usize::from(ip.payload_length());
    let length = u16::try_from(length).ok().filter(|_| ETHERNET + length <= held).ok_or(Outcome::BadLength)?;
    let in_first = payload.len().min(ip.payload_length().into());
    let payload = &mut payload[..in_first];
    let key = Key::of_ipv6(ip, payload);
    if ingress.is_virtual {
        checksum::finish_ipv6(ip, payload, rest);
    }
    let leaf = if fib.has_rules(true) { rules::ipv6_leaf(fib, ingress.index(), ip, key, tracer) } else { leaf };
    let mut entry = fib.groups.entries.get(usize::from(leaf)).ok_or(Outcome::NoRoute)?;
    tracer.note(|| Step::Lookup(entry.action()));
    let [source, destination] = ip.addresses();
    if entry.action() == Action::Local || is_special(destination) {
        return Err(if key.protocol == PROTOCOL_OSPF { Outcome::Ospf } else { Outcome::Local });
    }
    if is_special(source) || key.may_be_neighbor_discovery() {
        return Err(Outcome::Local);
    }
    if !lookup::passes(fib, ingress, || rules::ipv6_way_back(fib, ip, key), tracer) {
        // The kernel's check can also meet the rules that are for one outgoing interface.
        let is_sure = !fib.has_rules(true);
        return Err(if is_sure { lookup::refusal(fib, ingress, fib.ipv6.leaf(source)) } else { Outcome::KernelRoute });
    }
    if entry.action() == Action::Spread {
        entry = in_bucket(fib, entry, flow::ipv6_bucket(fib.groups.seed, ip, key, payload), tracer)
            .ok_or(Outcome::NoRoute)?;
    }
    match entry.action() {
        _ if key.protocol == HOP_BY_HOP => return Err(Outcome::Options),
        Action::Blackhole | Action::Martian => return Err(Outcome::Blackhole),
        Action::NoRoute | Action::Spread | Action::Local => return Err(Outcome::NoRoute),
        Action::Unreachable => return Err(Outcome::Unreachable),
        _ if ip.hop_limit() <= 1 => return Err(Outcome::TtlExpired),
        _ => send_by(fib, entry, leaf)?,
    }
    if length > entry.limit {
        let egress = lookup::interface(fib, entry.interface)?;
        if length > egress.limit {
            return Err(if length > egress.mtu { Outcome::TooBig } else { Outcome::Oversize });
        }
    }
    Ok((entry, length, key))
}
