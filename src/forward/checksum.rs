//! Finishing the TCP and UDP checksums that a sender on a virtual link left to the hardware.
//!
//! Nothing marks such a packet, but its checksum field holds exactly the sum of the pseudo-header.
//! If a finished checksum happens to equal that, working it out again gives the same value.

use super::headers::{ETHERNET, Ipv4, Ipv6, TCP, UDP};
use super::key::Key;
use crate::net::checksum;
use crate::net::datagram::IPV4_HEADER_LEN;

/// Where the checksum lies in each header.
pub const IN_TCP: usize = 16;
pub const IN_UDP: usize = 6;

/// `payload` and `rest` follow the IP header, which is `header_length` long. Only `rest` may end in padding.
#[inline(always)]
pub fn finish(ip: Ipv4<'_>, key: Key, header_length: usize, payload: &mut [u8], rest: &[&[u8]]) {
    let (addresses, length) = (u64::from(ip.source()) + u64::from(ip.destination()), usize::from(ip.total_length()));
    if !key.is_fragment() {
        finish_transport(key.protocol, addresses, length - header_length, payload, rest);
    }
}

/// The same for IPv6, where the transport header follows the IP header directly.
#[inline(always)]
pub fn finish_ipv6(ip: Ipv6<'_>, payload: &mut [u8], rest: &[&[u8]]) {
    let words = ip.addresses().into_iter().flat_map(|address| address.as_chunks().0);
    let addresses = words.map(|word| u64::from(u32::from_be_bytes(*word))).sum();
    finish_transport(ip.next_header(), addresses, ip.payload_length().into(), payload, rest);
}

/// For a frame of either family that has neither tags nor options.
pub fn finish_in_frame(frame: &mut [u8], rest: &[&[u8]]) -> Option<()> {
    if super::headers::is_ipv6(frame) {
        let (header, payload) = frame[ETHERNET..].split_first_chunk_mut()?;
        finish_ipv6(Ipv6(header), payload, rest);
    } else {
        let (header, payload) = frame.get_mut(ETHERNET..)?.split_first_chunk_mut()?;
        let ip = Some(Ipv4(header)).filter(|ip| usize::from(ip.total_length()) >= IPV4_HEADER_LEN)?;
        finish(ip, Key::of_ipv4(ip, payload), IPV4_HEADER_LEN, payload, rest);
    }
    Some(())
}

/// `addresses` is the sum of the words of both.
#[inline(always)]
fn finish_transport(protocol: u8, addresses: u64, length: usize, payload: &mut [u8], rest: &[&[u8]]) {
    let at = match protocol {
        TCP => IN_TCP,
        UDP => IN_UDP,
        _ => return,
    };
    let pseudo_header = checksum::fold(addresses + u64::from(protocol) + length as u64);
    if payload.get(at..at + 2) == Some(&pseudo_header.to_be_bytes()) {
        let sum = finished(payload, rest, length);
        // RFC 768: in UDP, zero would mean that there is no checksum.
        let sum = if sum == 0 && protocol == UDP { 0xffff } else { sum };
        payload[at..at + 2].copy_from_slice(&sum.to_be_bytes());
    }
}

/// The checksum of so many bytes.
#[inline(never)]
pub fn finished(payload: &[u8], rest: &[&[u8]], length: usize) -> u16 {
    let (mut sum, mut done) = (0, 0);
    for part in [payload].iter().chain(rest) {
        let part = &part[..part.len().min(length - done)];
        let own = checksum::fold(checksum::sum(part));
        sum += u64::from(if done % 2 == 0 { own } else { own.swap_bytes() });
        done += part.len();
    }
    !checksum::fold(sum)
}
