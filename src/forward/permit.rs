//! Holding a packet to the terms on which it may skip the firewall, and translating it. `ebpf/stages/screen.h` sets them.
//!
//! The destination changes before the stages and the source after them, as in Linux. So routes and filters see the
//! addresses that the kernel's would.

use super::checksum::{IN_TCP, IN_UDP};
use super::headers::{self, ETHER_TYPE, ETHERNET, SCTP, TCP, UDP, field, ipv6_field};
use super::interfaces::{Arrival, SourceCheck};
use super::key::{Key, Parsed};
use super::lookup::{self, Ingress};
use super::rules;
use super::stages::{ipv6_destination, untagged, untagged_mut};
use super::tables::Tables;
use super::trace::{Step, Tracer};
use super::wrap::type_of_family;
use crate::firewall::{self, OPAQUE, Permit, SHORTEST_HEADER, SHORTEST_TCP_HEADER, TUPLE_WORDS, Ticket, WayIn};
use crate::net::checksum::{fold, sum};
use crate::net::datagram::{IPV4_HEADER_LEN, IPV6_HEADER_LEN};

const SOURCE: usize = 0;
const DESTINATION: usize = 1;
/// Hop-by-hop options, routing, a fragment, authentication, nothing, and destination options.
const NO_TRANSPORT_HEADER: [u8; 6] = [0, 43, 44, 51, 59, 60];

/// The ticket in front of a frame that a worker has received, if there is one.
#[inline(always)]
pub fn in_front_of(received: &[u8]) -> Option<Ticket> {
    let ticket = received.get(..size_of::<Ticket>()).filter(|bytes| bytes.starts_with(&Ticket::default().zeros))?;
    Some(bytemuck::pod_read_unaligned(ticket))
}

/// The arrival of a frame that has come through a bridge or out of a tunnel.
pub fn told_arrival(&Ticket { way_in, interface, tag_bytes, tag_priority, .. }: &Ticket) -> Option<Arrival> {
    (way_in != WayIn::Direct as u8).then_some(Arrival { interface, tag_bytes, tag_priority })
}

/// What a proof calls the kind of a packet.
pub fn kind(packet: &Parsed, frame: &[u8]) -> u32 {
    let Key { protocol, .. } = packet.key;
    let least = if [TCP, SCTP].contains(&protocol) { SHORTEST_TCP_HEADER } else { SHORTEST_HEADER };
    let is_plain = match headers::parse(frame) {
        Some((ip, _)) => {
            ip.header_length() == IPV4_HEADER_LEN
                && !packet.key.is_fragment()
                && packet.length >= IPV4_HEADER_LEN + least
        }
        None => !NO_TRANSPORT_HEADER.contains(&protocol) && packet.length >= IPV6_HEADER_LEN + least,
    };
    u32::from(protocol) + if is_plain { 0 } else { OPAQUE }
}

/// RFC 1624.
fn adjust(checksum: &mut [u8], change: u64) -> u16 {
    let new = !fold(change + u64::from(!u16::from_be_bytes([checksum[0], checksum[1]])));
    checksum.copy_from_slice(&new.to_be_bytes());
    new
}

/// Gives one side of a TCP or UDP packet the address and the port that a tuple has, and the tuple the packet's.
fn exchange(frame: &mut [u8], is_ipv6: bool, side: usize, tuple: &mut [u32; TUPLE_WORDS]) -> Option<()> {
    let (protocol, start, length) =
        if is_ipv6 { (ipv6_field::NEXT_HEADER, ipv6_field::SOURCE, 16) } else { (field::PROTOCOL, field::SOURCE, 4) };
    let (packet, tuple) = (frame.get_mut(ETHERNET..)?, bytemuck::bytes_of_mut(tuple));
    let is_udp = *packet.get(protocol)? == UDP;
    let at = start + 2 * length + if is_udp { IN_UDP } else { IN_TCP };
    let packet = packet.get_mut(..at + 2)?;
    let [of_address, of_port] = [(side * length, length), (2 * length + 2 * side, 2)].map(|(at, length)| {
        let (old, new) = (&mut packet[start + at..][..length], &mut tuple[at..][..length]);
        let change = u64::from(!fold(sum(old))) + sum(new);
        old.swap_with_slice(new);
        change
    });
    if !is_ipv6 {
        adjust(&mut packet[field::CHECKSUM..][..2], of_address);
    }
    // RFC 768: in UDP, zero means that there is none.
    let checksum = &mut packet[at..];
    let is_absent = is_udp && checksum == [0; 2];
    if !is_absent && adjust(checksum, of_address + of_port) == 0 && is_udp {
        checksum.fill(u8::MAX);
    }
    Some(())
}

/// A packet that is within its terms, and has its new destination.
#[derive(Clone, Copy)]
pub struct Admitted {
    pub arrival: Arrival,
    /// Only the XDP program can work that out.
    pub is_told: bool,
    /// The bytes of a tunnel's headers in whose place it has been given an EtherType.
    covered: Option<[u8; 2]>,
    is_ipv6: bool,
    permit: Permit,
}

impl Admitted {
    /// Gives it its new source if the stages have forwarded it, and otherwise makes it as it came.
    pub fn finish(mut self, buffer: &mut [u8], is_forwarded: bool) {
        let (side, flag) = if is_forwarded {
            (SOURCE, firewall::PERMIT_NEW_SOURCE)
        } else {
            (DESTINATION, firewall::PERMIT_NEW_DESTINATION)
        };
        if self.permit.flags & flag != 0 {
            exchange(untagged_mut(buffer, self.arrival), self.is_ipv6, side, &mut self.permit.translated);
        }
        if let Some(covered) = self.covered.filter(|_| !is_forwarded) {
            untagged_mut(buffer, self.arrival)[ETHER_TYPE..ETHERNET].copy_from_slice(&covered);
        }
    }
}

/// Notes whether a route has several paths.
struct HasPaths(bool);

impl Tracer for HasPaths {
    fn note(&mut self, step: impl FnOnce() -> Step) {
        self.0 |= matches!(step(), Step::Path { .. });
    }
}

impl Tables<'_> {
    /// IPv4 has no rules on the fast path while the firewall asks for this.
    fn has_way_back(&self, arrival: Arrival, frame: &[u8]) -> bool {
        let leaf = match (headers::parse(frame), headers::parse_ipv6(frame)) {
            (Some((ip, _)), _) => self.fib.trie.leaf(ip.source()),
            (_, Some((ip, payload))) => rules::ipv6_way_back(self.fib, ip, Key::of_ipv6(ip, payload)),
            _ => return false,
        };
        let ingress = Ingress { source_check: SourceCheck::Strict, ..self.ingress(arrival, false) };
        lookup::passes(self.fib, ingress, || leaf, &mut ())
    }

    /// Whether the terms allow the way by which the stages will send a packet, if they do send it.
    fn keeps_terms(
        &self,
        it: &Admitted,
        (buffer, rest): (&mut [u8], &[&[u8]]),
        allows: impl FnOnce(u16) -> bool,
    ) -> bool {
        let (permit, frame, mut has_paths) = (&it.permit, untagged(buffer, it.arrival), HasPaths(false));
        if permit.flags & firewall::PERMIT_WAY_BACK != 0 && !self.has_way_back(it.arrival, frame) {
            return false;
        }
        if permit.flags & firewall::PERMIT_BY_EGRESS == 0 {
            return true;
        }
        let leaf = ipv6_destination(frame).map(|destination| self.fib.ipv6.leaf(&destination));
        let Ok(routed) = self.route(it.arrival, leaf, buffer, rest, &mut has_paths) else { return true };
        [0, self.interfaces.row(routed.entry.interface).index().0].contains(&permit.masquerade)
            && !(has_paths.0 && permit.flags & firewall::PERMIT_ONE_PATH != 0)
            && allows(routed.entry.interface)
    }

    /// A frame as a capture shows it: without the headers of the tunnel that it has come out of.
    pub fn as_captured(&self, ticket: Option<&Ticket>, frame: &[u8]) -> Vec<u8> {
        let Some(ticket) = ticket.filter(|it| it.way_in == WayIn::Tunnel as u8) else { return frame.to_vec() };
        let inner = frame.get(ticket.tag_bytes.into()..).unwrap_or_default();
        match (self.interfaces.row(ticket.interface).mac().0, inner.get(ETHERNET..)) {
            ([0, 0, 0, 0, 0, 0], Some(packet)) => {
                [&[0; ETHER_TYPE][..], &type_of_family(ticket.is_ipv6 != 0), packet].concat()
            }
            _ => inner.to_vec(),
        }
    }

    /// Makes a packet ready for the stages. If the kernel must see it, it stays as it came, but for an unfinished
    /// checksum. `allows` is the proof's word on an egress.
    pub fn admit(
        &self,
        ticket: &Ticket,
        buffer: &mut [u8],
        rest: &[&[u8]],
        allows: impl FnOnce(u16) -> bool,
    ) -> Result<Admitted, Arrival> {
        let (permit, told) = (ticket.permit, told_arrival(ticket));
        let arrival = told.unwrap_or_else(|| match self.interfaces.is_carrier(self.slot) {
            true => self.arrive(buffer).0,
            false => Arrival::plain(self.slot),
        });
        let frame = untagged_mut(buffer, arrival);
        let slot = frame
            .get_mut(ETHER_TYPE..)
            .and_then(<[u8]>::first_chunk_mut)
            .filter(|_| ticket.way_in == WayIn::Tunnel as u8);
        let covered = slot.map(|slot| std::mem::replace(slot, type_of_family(ticket.is_ipv6 != 0)));
        let mut admitted =
            Admitted { arrival, is_told: told.is_some(), covered, is_ipv6: headers::is_ipv6(frame), permit };
        if permit.flags & firewall::PERMIT_NEW_DESTINATION != 0 {
            if self.is_virtual {
                super::checksum::finish_in_frame(frame, rest);
            }
            if exchange(frame, admitted.is_ipv6, DESTINATION, &mut admitted.permit.translated).is_none() {
                Admitted { permit: Permit::default(), ..admitted }.finish(buffer, false);
                return Err(arrival);
            }
        }
        if self.keeps_terms(&admitted, (buffer, rest), allows) {
            return Ok(admitted);
        }
        admitted.finish(buffer, false);
        Err(arrival)
    }
}
