//! A sample is taken before NAT, and a filter sees the destination that NAT has given the packet.

use crate::firewall::Tuple;
use crate::forward::ETHERNET;
use crate::forward::headers::past_tags;
use crate::forward::key::Parsed;
use crate::host::netfilter::conntrack;
use crate::net::datagram::IPV6_HEADER_LEN;
use crate::net::octets;

/// Of IPv4, without options.
const HEADER_LEN: usize = 20;
const DESTINATION_PORT: usize = 2;

/// The frame with the destination and the port that its connection gives it, if those are others. Checksums stay.
pub fn redirected(frame: &[u8]) -> Option<Vec<u8>> {
    let untagged = past_tags(frame);
    let Parsed { addresses, key, .. } = Parsed::of(untagged)?;
    let seen = Tuple { addresses, ports: key.ports()? };
    let new = conntrack::find(key.protocol, seen)?.translated;
    let (address, port) = Some((new.addresses[1], new.ports[1])).filter(|it| *it != (addresses[1], seen.ports[1]))?;
    let start = frame.len() - untagged.len() + ETHERNET;
    let (fixed_end, transport) = match address.is_ipv6() {
        true => (start + IPV6_HEADER_LEN, start + IPV6_HEADER_LEN),
        false => (start + HEADER_LEN, start + 4 * usize::from(frame[start] & 0xf)),
    };
    let (mut frame, address) = (frame.to_vec(), octets(address));
    frame.get_mut(fixed_end - address.len()..fixed_end)?.copy_from_slice(&address);
    frame.get_mut(transport + DESTINATION_PORT..)?.first_chunk_mut().map(|field| *field = port.to_be_bytes())?;
    Some(frame)
}
