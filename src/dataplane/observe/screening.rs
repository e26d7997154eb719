//! What `ebpf/stages/screen.h` and `flows.h` make of a packet, for `explain`. It uses no lease, and changes nothing.

use crate::dataplane::tables::Tables;
use crate::filter::TCP_FLAGS;
use crate::firewall::{self, Connection, Facts, Passage, Permit, Tuple};
use crate::forward::headers::{self, TCP, UDP};
use crate::forward::key::Parsed;
use crate::forward::trace::{Screening, Step};
use crate::forward::{Outcome, is_special, permit};
use std::net::IpAddr;

/// A packet that may skip the firewall.
pub struct Screened {
    pub permit: Permit,
    pub facts: Facts,
    pub is_ipv6: bool,
}

/// The same as `obstacle_of` in `ebpf/stages/flows.h`.
fn obstacle(tables: &Tables, interface: u16, [seen, translated]: [Tuple; 2]) -> Option<Outcome> {
    let between = [seen.addresses[0], translated.addresses[1]];
    let has_own_rules = matches!(between[1], IpAddr::V6(address) if is_special(&address.octets()));
    if tables.locals.concerns(between) || between[1].is_multicast() || has_own_rules {
        return Some(Outcome::Local);
    }
    let is_detoured =
        [seen.addresses, between, translated.addresses].into_iter().any(|it| tables.detours.takes(interface, it));
    is_detoured.then_some(Outcome::KernelPath)
}

/// The step for a packet that the proof does not let leave by an egress, or by any.
pub fn refusal(tables: &Tables, is_ipv6: bool, facts: &Facts, egress: Option<u16>) -> Step {
    let (version, place) = (tables.firewall.version(), egress.and_then(|egress| tables.firewall.place(egress)));
    let proof = version.proofs[usize::from(is_ipv6)].as_ref().map(|(judged, _)| &judged.proof);
    Step::Firewall(
        proof.and_then(|it| it.objection(facts, place)).map_or(Screening::Terms, |it| Screening::Rule(it.to_owned())),
    )
}

/// `None` if the firewall has nothing to say. `find` gives the connection of a protocol and a tuple.
pub fn screen(
    tables: &Tables,
    (interface, frame): (u16, &[u8]),
    find: impl FnOnce(u8, Tuple) -> Option<Connection>,
    steps: &mut Vec<Step>,
) -> Result<Option<Screened>, Outcome> {
    let Some(packet) = Parsed::of(frame) else { return Ok(None) };
    let (is_ipv6, [a, b, c, d], kind) =
        (packet.addresses[0].is_ipv6(), packet.key.start(), permit::kind(&packet, frame));
    let (passage, version) = (tables.firewall.passage(is_ipv6), tables.firewall.version());
    let transport = headers::parse(frame).map(|it| it.1).or(headers::parse_ipv6(frame).map(|it| it.1));
    let flags = transport.and_then(|it| it.get(TCP_FLAGS)).filter(|_| kind == u32::from(TCP)).map_or(0, |it| *it);
    let seen = Tuple { addresses: packet.addresses, ports: [[a, b], [c, d]].map(u16::from_be_bytes) };
    let connection = match passage {
        Passage::Free => return Ok(None),
        Passage::Kernel if version.proofs[usize::from(is_ipv6)].is_none() => return Err(Outcome::KernelPath),
        Passage::Flows if kind != u32::from(TCP) && kind != u32::from(UDP) => {
            steps.push(Step::Firewall(Screening::OutsideFlows));
            return Err(Outcome::NoFlow);
        }
        Passage::Flows => find(packet.key.protocol, seen),
        Passage::Kernel | Passage::Packets => None,
    };
    let (tuples, mark) = ([seen, connection.map_or(seen, |it| it.translated)], connection.map_or(0, |it| it.mark));
    let facts = Facts::new(tuples, kind, flags, mark, tables.firewall.place(interface).ok_or(Outcome::KernelPath)?);
    if passage == Passage::Flows {
        steps.push(Step::Firewall(Screening::Flow { connection, seen }));
        let translates = version.proofs[usize::from(is_ipv6)].as_ref().is_some_and(|(judged, _)| judged.translates);
        if connection.is_some_and(|it| it.obstacle.is_some()) || (tuples[1] != seen && !translates) {
            return Err(Outcome::SlowFlow);
        }
        obstacle(tables, interface, tuples).map_or(Ok(()), Err)?;
    }
    let Some(mut permit) = version.judge(is_ipv6, &facts) else {
        steps.push(refusal(tables, is_ipv6, &facts, None));
        return Err(Outcome::KernelPath);
    };
    let differs =
        |side: usize| (seen.addresses[side], seen.ports[side]) != (tuples[1].addresses[side], tuples[1].ports[side]);
    let flags = [
        (passage == Passage::Flows, firewall::PERMIT_FLOW),
        (differs(0), firewall::PERMIT_NEW_SOURCE),
        (differs(1), firewall::PERMIT_NEW_DESTINATION),
        (true, firewall::PERMIT_BY_EGRESS),
    ];
    permit.flags = flags.into_iter().fold(permit.flags, |all, (holds, flag)| all | (u32::from(holds) * flag));
    permit.translated = tuples[1].words();
    Ok(Some(Screened { permit, facts, is_ipv6 }))
}
