//! Which of several paths a packet takes, and which member of a bond. `ebpf/lib/flow.h` gives the same answers.

use super::headers::{Ipv4, Ipv6, field};
use super::key::Key;
use crate::fib::MULTIPLIER;

const ICMP_HEADER: usize = 8;
/// Unreachable, source quench, redirect, time exceeded and parameter problem.
const ICMP_ERRORS: [u8; 5] = [3, 4, 5, 11, 12];
const FIRST_INFORMATIONAL_ICMPV6: u8 = 128;

#[inline(always)]
pub fn mix(value: u64) -> u64 {
    let product = value.wrapping_mul(MULTIPLIER);
    product ^ product >> 32
}

/// Both addresses, both ports and the protocol.
type Flow = (u64, u32, u8);

#[inline(always)]
fn flow_of(ip: Ipv4<'_>, key: Key) -> Flow {
    (u64::from_le_bytes(ip.bytes(field::SOURCE)), key.ports_of_flow(), key.protocol)
}

/// The flow that an ICMP error is about: that of the packet which it quotes, turned round. So it reaches the one of
/// several anycast servers that sent that packet.
#[cold]
fn quoted_flow(payload: &[u8]) -> Option<Flow> {
    let quoted = payload.get(ICMP_HEADER..)?;
    let inner = Ipv4(quoted.first_chunk()?);
    let key = Key::of_ipv4(inner, quoted.get(inner.header_length()..).unwrap_or_default());
    let (addresses, ports, protocol) = flow_of(inner, key);
    Some((addresses.rotate_left(32), ports.rotate_left(16), protocol))
}

#[inline(always)]
fn hash_of(seed: u64, (addresses, ports, protocol): Flow) -> u64 {
    mix(mix(mix(addresses ^ seed) ^ (u64::from(ports) << 8 | u64::from(protocol))))
}

#[inline(always)]
fn bucket_of(seed: u64, flow: Flow) -> u8 {
    (hash_of(seed, flow) >> 56) as u8
}

/// For the outer headers of a tunnel.
pub fn hash(seed: u64, ip: Ipv4<'_>, key: Key) -> u64 {
    hash_of(seed, flow_of(ip, key))
}

#[inline(always)]
fn ipv6_hash_of(seed: u64, ip: Ipv6<'_>, addresses: [&[u8; 16]; 2], ports: u32) -> u64 {
    let words = addresses.into_iter().flat_map(|address| address.as_chunks().0);
    let hash = words.fold(seed, |hash, word| mix(hash ^ u64::from_le_bytes(*word)));
    mix(mix(hash ^ (u64::from(ports) << 32 | u64::from(ip.flow_label()) << 8 | u64::from(ip.next_header()))))
}

pub fn ipv6_hash(seed: u64, ip: Ipv6<'_>, key: Key) -> u64 {
    ipv6_hash_of(seed, ip, ip.addresses(), key.ports_of_flow())
}

/// The same as [`bucket`] in fewer steps, if the packet's flow is told by its ports.
#[inline(always)]
pub fn usual_bucket(seed: u64, ip: Ipv4<'_>, key: Key) -> Option<u8> {
    key.flows_by_ports().then(|| bucket_of(seed, flow_of(ip, key)))
}

#[inline(always)]
pub fn bucket(seed: u64, ip: Ipv4<'_>, key: Key, payload: &[u8]) -> u8 {
    let is_error = !key.is_fragment() && key.icmp_type(false).is_some_and(|kind| ICMP_ERRORS.contains(&kind));
    let quoted = if is_error { quoted_flow(payload) } else { None };
    bucket_of(seed, quoted.unwrap_or_else(|| flow_of(ip, key)))
}

/// A fragment's next header is the fragment header, so no fragment is hashed by its ports. An ICMPv6 error follows the
/// flow that it quotes, as far as both directions have the same flow label.
#[inline(always)]
pub fn ipv6_bucket<'a>(seed: u64, mut ip: Ipv6<'a>, key: Key, payload: &'a [u8]) -> u8 {
    let (mut addresses, mut ports) = (ip.addresses(), key.ports_of_flow());
    if key.icmp_type(true).is_some_and(|kind| kind < FIRST_INFORMATIONAL_ICMPV6)
        && let Some((header, quoted)) = payload.get(ICMP_HEADER..).and_then(<[u8]>::split_first_chunk)
    {
        ip = Ipv6(header);
        let [source, destination] = ip.addresses();
        (addresses, ports) = ([destination, source], Key::of_ipv6(ip, quoted).ports_of_flow().rotate_left(16));
    }
    (ipv6_hash_of(seed, ip, addresses, ports) >> 56) as u8
}

/// It is unrelated to the choice of a path, or a bond that is one of several paths would use only some of its members.
#[inline(always)]
fn member_of(seed: u64, addresses: u64, key: Key) -> u8 {
    ((mix(addresses ^ !seed) ^ u64::from(key.ports_of_flow())).wrapping_mul(MULTIPLIER) >> 56) as u8
}

#[inline(always)]
pub fn member_bucket(seed: u64, ip: Ipv4<'_>, key: Key) -> u8 {
    member_of(seed, u64::from_le_bytes(ip.bytes(field::SOURCE)), key)
}

#[inline(always)]
pub fn ipv6_member_bucket(seed: u64, ip: Ipv6<'_>, key: Key) -> u8 {
    let words = ip.addresses().into_iter().flat_map(|address| address.as_chunks().0);
    member_of(seed, words.fold(ip.flow_label().into(), |hash, word| mix(hash) ^ u64::from_le_bytes(*word)), key)
}
