//! Which of several paths a packet takes, and which member of a bond. `ebpf/flow.h` gives the same answers.

use super::headers::{ICMP, ICMPV6, Ipv4, Ipv6, TCP, UDP, field};
use super::interfaces::MULTIPLIER;

const ICMP_HEADER: usize = 8;
/// Unreachable, source quench, redirect, time exceeded and parameter problem.
const ICMP_ERRORS: [u8; 5] = [3, 4, 5, 11, 12];

#[inline(always)]
fn mix(value: u64) -> u64 {
    let product = value.wrapping_mul(MULTIPLIER);
    product ^ product >> 32
}

/// Both addresses, both ports and the protocol.
type Flow = (u64, u32, u8);

/// Only the first fragment has the ports, so no fragment is hashed by them.
#[inline(always)]
fn flow_of(ip: Ipv4<'_>, payload: &[u8]) -> Flow {
    let ports = payload.first_chunk().filter(|_| ip.has_ports() && !ip.is_fragment());
    (u64::from_le_bytes(ip.bytes(field::SOURCE)), ports.map_or(0, |ports| u32::from_le_bytes(*ports)), ip.protocol())
}

/// The flow that an ICMP error is about: that of the packet which it quotes, turned round. So it reaches the one of
/// several anycast servers that sent that packet.
#[cold]
fn quoted_flow(ip: Ipv4<'_>, payload: &[u8]) -> Option<Flow> {
    let (&[kind, ..], quoted) = payload.split_first_chunk::<ICMP_HEADER>().filter(|_| !ip.is_fragment())?;
    let inner = Ipv4(quoted.first_chunk().filter(|_| ICMP_ERRORS.contains(&kind))?);
    let (addresses, ports, protocol) = flow_of(inner, quoted.get(inner.header_length()..).unwrap_or_default());
    Some((addresses.rotate_left(32), ports.rotate_left(16), protocol))
}

#[inline(always)]
fn bucket_of(seed: u64, (addresses, ports, protocol): Flow) -> u8 {
    (mix(mix(mix(addresses ^ seed) ^ (u64::from(ports) << 8 | u64::from(protocol)))) >> 56) as u8
}

/// The same as [`bucket`] in fewer steps, if the packet is TCP or UDP and whole.
#[inline(always)]
pub fn usual_bucket(seed: u64, ip: Ipv4<'_>, payload: &[u8]) -> Option<u8> {
    const IS_USUAL: [bool; 256] = {
        let mut table = [false; 256];
        (table[TCP as usize], table[UDP as usize]) = (true, true);
        table
    };
    let ports = payload.first_chunk().filter(|_| IS_USUAL[usize::from(ip.protocol())] && !ip.is_fragment())?;
    Some(bucket_of(seed, (u64::from_le_bytes(ip.bytes(field::SOURCE)), u32::from_le_bytes(*ports), ip.protocol())))
}

#[inline(always)]
pub fn bucket(seed: u64, ip: Ipv4<'_>, payload: &[u8]) -> u8 {
    let quoted = if ip.protocol() == ICMP { quoted_flow(ip, payload) } else { None };
    bucket_of(seed, quoted.unwrap_or_else(|| flow_of(ip, payload)))
}

/// A fragment's next header is the fragment header, so no fragment is hashed by its ports. An ICMPv6 error follows the
/// flow that it quotes, as far as both directions have the same flow label.
#[inline(always)]
pub fn ipv6_bucket(seed: u64, ip: Ipv6<'_>, payload: &[u8]) -> u8 {
    const FIRST_INFORMATIONAL: u8 = 128;
    let is_error = ip.next_header() == ICMPV6 && payload.first().is_some_and(|kind| *kind < FIRST_INFORMATIONAL);
    let quoted = payload.get(ICMP_HEADER..).filter(|_| is_error).and_then(<[u8]>::split_first_chunk);
    let (ip, payload) = quoted.map_or((ip, payload), |(header, payload)| (Ipv6(header), payload));
    let mut ports = payload.first_chunk().filter(|_| ip.has_ports()).map_or(0, |ports| u32::from_le_bytes(*ports));
    let mut addresses = ip.addresses();
    if quoted.is_some() {
        (addresses, ports) = ([addresses[1], addresses[0]], ports.rotate_left(16));
    }
    let words = addresses.into_iter().flat_map(|address| address.as_chunks().0);
    let hash = words.fold(seed, |hash, word| mix(hash ^ u64::from_le_bytes(*word)));
    (mix(mix(hash ^ (u64::from(ports) << 32 | u64::from(ip.flow_label()) << 8 | u64::from(ip.next_header())))) >> 56)
        as u8
}

/// It is unrelated to the choice of a path, or a bond that is one of several paths would use only some of its members.
#[inline(always)]
fn member_of(seed: u64, addresses: u64, ports: u32) -> u8 {
    ((mix(addresses ^ !seed) ^ u64::from(ports)).wrapping_mul(MULTIPLIER) >> 56) as u8
}

#[inline(always)]
pub fn member_bucket(seed: u64, ip: Ipv4<'_>, payload: &[u8]) -> u8 {
    let (addresses, ports, _) = flow_of(ip, payload);
    member_of(seed, addresses, ports)
}

#[inline(always)]
pub fn ipv6_member_bucket(seed: u64, ip: Ipv6<'_>, payload: &[u8]) -> u8 {
    let ports = payload.first_chunk().filter(|_| ip.has_ports()).map_or(0, |ports| u32::from_le_bytes(*ports));
    let words = ip.addresses().into_iter().flat_map(|address| address.as_chunks().0);
    member_of(seed, words.fold(ip.flow_label().into(), |hash, word| mix(hash) ^ u64::from_le_bytes(*word)), ports)
}
