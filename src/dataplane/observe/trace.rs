//! Taking one frame through the stages, over the tables that are in force, and noting each step. Nothing is counted or sent.
//!
//! On both engines the first stages run in the XDP program. [`admit`] repeats those for a packet that is addressed to the
//! router's MAC address and is not OSPF, and `tests/fib/agreement.rs` holds the two to the same answers.

use super::screening::{self, Screened};
use crate::dataplane::tables::Tables;
use crate::fib::{INTERFACES, SLOTS};
use crate::firewall::{Connection, PERMIT_FLOW, Ticket, Tuple, WayIn};
use crate::forward::interfaces::{Arrival, BRIDGED};
use crate::forward::key::Parsed;
use crate::forward::trace::{Screening, Step, Trace, new_destination};
use crate::forward::{Outcome, ROOM, is_special};
use crate::net::IfIndex;
use crate::plan::Forwarder;
use std::net::IpAddr;

/// Why the program leaves a packet to the kernel before it looks for a route. See `ebpf/stages/classify.h` and `admit.h`.
fn admit(
    tables: &Tables,
    slot: u8,
    (interface, frame): (u16, &[u8]),
    screened: &Result<Option<Screened>, Outcome>,
) -> Result<(), Outcome> {
    let Some(Parsed { addresses, key, length }) = Parsed::of(frame) else { return Ok(()) };
    let is_ipv6 = addresses[0].is_ipv6();
    let has_own_rules = |address: &IpAddr| matches!(address, IpAddr::V6(address) if is_special(&address.octets()));
    let is_flow = matches!(screened, Ok(Some(it)) if it.permit.flags & PERMIT_FLOW != 0);
    let objections = [
        (is_ipv6 && (!tables.locals.knows_ipv6() || tables.detours.longest_ipv6() == 0), Outcome::NotIpv4),
        (tables.ports.forwarder(slot) == Forwarder::Kernel, Outcome::KernelPath),
        (addresses[1].is_multicast(), Outcome::Multicast),
        ((!is_flow && tables.locals.concerns(addresses)) || addresses.iter().any(has_own_rules), Outcome::Local),
        (is_ipv6 && key.may_be_neighbor_discovery(), Outcome::Local),
        (screened.is_err(), screened.as_ref().err().copied().unwrap_or(Outcome::KernelPath)),
        (tables.detours.takes(interface, addresses), Outcome::KernelPath),
        (is_ipv6 && length > tables.detours.longest_ipv6(), Outcome::KernelPath),
        (!is_ipv6 && key.is_for_dhcp_client(), Outcome::Dhcp),
        (is_ipv6 && tables.ports.is_virtual(slot) && key.hides_transport_header(), Outcome::Offloaded),
    ];
    objections.into_iter().find(|(applies, _)| *applies).map_or(Ok(()), |(_, outcome)| Err(outcome))
}

/// For a frame as it arrives on the port in a slot. `find` gives the kernel's connection of a protocol and a tuple.
pub fn of_frame(tables: &Tables, slot: u8, frame: &[u8], find: impl FnOnce(u8, Tuple) -> Option<Connection>) -> Trace {
    let is_carrier = tables.interfaces.is_carrier(slot);
    let arrival = if is_carrier { tables.interfaces.arrival(slot, frame) } else { Some(Arrival::plain(slot)) };
    arrival.map_or(Trace::ended(Vec::new(), Outcome::NoInterface), |it| of_arrival(tables, (slot, it), frame, find))
}

fn of_arrival(
    tables: &Tables,
    (slot, arrival): (u8, Arrival),
    frame: &[u8],
    find: impl FnOnce(u8, Tuple) -> Option<Connection>,
) -> Trace {
    let (interface, port) = (tables.index_of(arrival.interface), tables.index_of(slot.into()));
    let mut steps = vec![Step::Arrival { interface, port, engine: tables.ports.forwarder(slot).engine() }];
    let packet = (arrival.interface, &frame[usize::from(arrival.tag_bytes)..]);
    let screened = screening::screen(tables, packet, find, &mut steps);
    let admission = admit(tables, slot, packet, &screened);
    steps.push(Step::Admission(admission));
    if let Err(outcome) = admission {
        return Trace::ended(steps, outcome);
    }
    let translated = new_destination(&steps);
    let [source, destination] = Parsed::of(packet.1).map_or([None; 2], |it| it.addresses.map(Some));
    if let Some(address) = source.into_iter().chain(translated.or(destination)).find(|it| tables.blocks.holds(*it)) {
        steps.push(Step::Block(address));
        return Trace::ended(steps, Outcome::Blocked);
    }
    let (fib, filtering) = (tables.fib.load_full(), tables.filters.in_force());
    let stages = tables.for_pipeline(slot, &fib, filtering.as_deref().zip(Some(0)));
    let (mut buffer, mut admitted) = ([&[0; ROOM], frame].concat(), None);
    if let Ok(Some(Screened { permit, facts, is_ipv6 })) = screened {
        let mut taken = None;
        let allows = |egress| tables.firewall.allows(&tables.firewall.version(), &permit, *taken.insert(egress));
        let Arrival { interface, tag_bytes, tag_priority } = arrival;
        let ticket =
            Ticket { way_in: WayIn::Bridge as u8, interface, tag_bytes, tag_priority, permit, ..Ticket::default() };
        admitted = stages.admit(&ticket, &mut buffer, &[], allows).ok();
        if admitted.is_none() {
            steps.push(
                taken.map_or(Step::Firewall(Screening::Terms), |_| screening::refusal(tables, is_ipv6, &facts, taken)),
            );
            return Trace::ended(steps, Outcome::KernelPath);
        }
        steps.push(Step::Firewall(Screening::Accepted));
    }
    let finish = |buffer: &mut [u8]| admitted.into_iter().for_each(|it| it.finish(buffer, true));
    stages.trace(arrival, (buffer, finish), steps, |number| tables.index_of(number))
}

/// For an IP packet that a neighbor sends to an interface. `None` if the fast path does not serve that.
pub fn of_packet(tables: &Tables, interface: IfIndex, packet: &[u8]) -> Option<Trace> {
    let number = (0..INTERFACES as u16).find(|number| tables.interfaces.row(*number).index() == interface)?;
    let slot = if usize::from(number) < SLOTS { number as u8 } else { tables.interfaces.port_beneath(number)? };
    let (row, find) = (tables.interfaces.row(number), crate::host::netfilter::conntrack::find);
    // On a bridge or a tunnel, the neighbor is taken to be one that the kernel knows.
    let arrival = Arrival { interface: number, tag_bytes: row.tag_bytes(), tag_priority: 0 };
    Some(match row.lower() {
        BRIDGED.. => of_arrival(tables, (slot, arrival), &row.framed(packet), find),
        _ => of_frame(tables, slot, &row.framed(packet), find),
    })
}
