//! What `ip rule` sees of a packet. `read_rule_facts` in `ebpf/stages/lookup.h` is the twin of `facts`.

use super::headers::{Ipv4, Ipv6, SCTP, TCP, UDP, field};
use super::key::Key;
use super::trace::{Step, Tracer};
use crate::fib::{Fib, LOOPBACK, Leaf, PROTOCOL_SHIFT, RuleFacts, TOS_SHIFT};
use crate::net::IfIndex;

/// Linux takes the first four bytes of these for ports (`proto_ports_offset`): also those of DCCP, ESP and UDP-Lite.
const WITH_PORTS: [u8; 6] = [TCP, UDP, SCTP, 33, 50, 136];
const AUTHENTICATION: u8 = 51;
pub const EXTENSION_HEADERS: [u8; 5] = [0, 43, 44, AUTHENTICATION, 60];

/// But for the addresses.
#[inline(always)]
fn facts(ingress: IfIndex, class: u8, key: Key, is_ipv6: bool) -> RuleFacts {
    let has_ports = WITH_PORTS.contains(&key.protocol) && !key.is_fragment();
    let [a, b, c, d] = if has_ports { key.start() } else { [0; 4] };
    let has_more = if is_ipv6 { EXTENSION_HEADERS.contains(&key.protocol) } else { key.protocol == AUTHENTICATION };
    let first = u64::from(ingress.0) | u64::from(class) << TOS_SHIFT | u64::from(key.protocol) << PROTOCOL_SHIFT;
    RuleFacts {
        words: [first, 0, 0, 0, 0],
        ports: [[a, b], [c, d]].map(u16::from_be_bytes),
        is_opaque: (has_more || (has_ports && !key.has_start())).into(),
        is_ipv6: is_ipv6.into(),
    }
}

#[inline(always)]
fn follow(fib: &Fib, facts: &RuleFacts, tracer: &mut impl Tracer) -> Leaf {
    let (leaf, step) = fib.by_rules(facts);
    step.into_iter().for_each(|step| tracer.note(|| Step::Rule(*step)));
    leaf
}

#[inline(always)]
pub fn ipv4_leaf(fib: &Fib, ingress: IfIndex, ip: Ipv4<'_>, key: Key, tracer: &mut impl Tracer) -> Leaf {
    let mut facts = facts(ingress, ip.type_of_service(), key, false);
    facts.words[1] = u64::from_le_bytes(ip.bytes(field::SOURCE));
    follow(fib, &facts, tracer)
}

/// That of the packet which would come back by the `egress` (`__fib_validate_source`).
#[inline(never)]
pub fn ipv4_way_back(fib: &Fib, egress: IfIndex, ip: Ipv4<'_>, key: Key) -> Leaf {
    let mut facts = facts(egress, ip.type_of_service(), key, false);
    facts.words[1] = u64::from_le_bytes(ip.bytes(field::SOURCE)).rotate_left(32);
    facts.ports.reverse();
    follow(fib, &facts, &mut ())
}

#[inline(never)]
pub fn ipv6_leaf(fib: &Fib, ingress: IfIndex, ip: Ipv6<'_>, key: Key, tracer: &mut impl Tracer) -> Leaf {
    let mut facts = facts(ingress, ip.traffic_class(), key, true);
    facts.words[1..].copy_from_slice(&bytemuck::cast::<_, [u64; 4]>(ip.addresses().map(|it| *it)));
    follow(fib, &facts, tracer)
}

/// With rules or without. Only nftables asks for this, as if the machine were sending (`nft_fib6_eval`).
#[inline(always)]
pub fn ipv6_way_back(fib: &Fib, ip: Ipv6<'_>, key: Key) -> Leaf {
    let [source, destination] = ip.addresses();
    if !fib.has_rules(true) {
        return fib.ipv6.leaf(source);
    }
    let mut facts = RuleFacts { ports: [0; 2], ..facts(IfIndex(LOOPBACK), ip.traffic_class(), key, true) };
    facts.words[1..].copy_from_slice(&bytemuck::cast::<_, [u64; 4]>([*destination, *source]));
    follow(fib, &facts, &mut ())
}
