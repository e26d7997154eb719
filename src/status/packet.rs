//! A frame in a few words, for a capture and for the log.

use crate::config::TcpFlag;
use crate::filter::{TCP, TCP_FLAGS};
use crate::forward::ETHERNET;
use crate::forward::headers::past_tags;
use crate::forward::key::Parsed;
use crate::net::datagram::IPV6_HEADER_LEN;

/// Such as `10.1.0.2 > 10.2.0.2 protocol 6 ttl 64`.
pub fn summary(frame: &[u8]) -> String {
    let frame = past_tags(frame);
    let Some(Parsed { addresses: [source, destination], key, .. }) = Parsed::of(frame) else {
        return format!("ethertype {}", hex::encode(frame.get(12..ETHERNET).unwrap_or_default()));
    };
    let ttl = frame[ETHERNET + if source.is_ipv6() { 7 } else { 8 }];
    format!("{source} > {destination} protocol {} ttl {ttl}", key.protocol)
}

/// Such as `, ports 40000 > 443, flags syn ack`, or nothing.
pub fn details(frame: &[u8]) -> String {
    let frame = past_tags(frame);
    let Some(Parsed { addresses: [source, _], key, .. }) = Parsed::of(frame) else { return String::new() };
    let Some([from, to]) = key.ports() else { return String::new() };
    let header = if source.is_ipv6() { IPV6_HEADER_LEN } else { usize::from(frame[ETHERNET] & 15) * 4 };
    let flags = frame.get(ETHERNET + header + TCP_FLAGS).filter(|_| key.protocol == TCP).map(|flags| {
        let set = (0..8).map(|place| 1 << place).filter(|bit| flags & bit != 0);
        let names = Vec::from_iter(set.map(|bit| TcpFlag { bit, is_set: true }.to_string()));
        format!(", flags {}", if names.is_empty() { "none".to_owned() } else { names.join(" ") })
    });
    format!(", ports {from} > {to}{}", flags.unwrap_or_default())
}
