//! Finding where a sampled packet goes: its egress, its next hop and the lengths of its routes.

use crate::daemon::fib_writer::FibWriter;
use crate::dataplane::observe::samples::Sampled;
use crate::forward::headers::past_tags;
use crate::forward::key::Parsed;
use crate::forward::{Fate, Outcome};
use crate::host::netlink::Netlink;
use crate::host::routes::transit::route_of;
use crate::net::{Family, IfIndex};
use crate::status::sflow::{Discard, Output, Routing};

fn discard(outcome: Outcome) -> Discard {
    match outcome {
        Outcome::Denied | Outcome::Blocked | Outcome::RpFilter => Discard::Filter,
        Outcome::Policed | Outcome::ExceptionRate | Outcome::KernelRate | Outcome::OspfRate => Discard::Policer,
        Outcome::Overload | Outcome::TxFull | Outcome::OspfQueueFull => Discard::NoBuffer,
        Outcome::Blackhole => Discard::NoRoute,
        _ => Discard::Other,
    }
}

fn routed(netlink: &mut Netlink, fib: &FibWriter, sampled: &Sampled) -> Option<(Output, Option<Routing>)> {
    let [source, destination] = Parsed::of(past_tags(&sampled.frame))?.addresses;
    let from = Some((source, sampled.course.ingress));
    let route = route_of(netlink, destination, from, true)?;
    if route.is_local && sampled.course.egress.is_none() {
        return Some((Output::Local, None));
    }
    let mut hops = route.hops;
    match sampled.course.egress {
        Some(egress) => hops.retain(|(interface, _)| *interface == egress),
        None if hops.len() != 1 => hops = route_of(netlink, destination, from, false)?.hops,
        None => {}
    }
    let mac_of = |(interface, via): &(_, Option<_>)| Some(fib.read(|it| it.neighbor(*interface, (*via)?))?.mac);
    let (egress, via) =
        *hops.iter().find(|hop| hops.len() > 1 && mac_of(hop) == Some(sampled.next_hop)).or(hops.first())?;
    let way_back = route_of(netlink, source, None, true).map_or(0, |route| route.prefix_length);
    let next_hop = via.unwrap_or(Family::of(destination).default_prefix().addr());
    Some((Output::Interface(egress), Some(Routing { next_hop, prefix_lengths: [way_back, route.prefix_length] })))
}

pub fn of(netlink: &mut Netlink, fib: &FibWriter, sampled: &Sampled) -> (Output, Option<Routing>) {
    match sampled.course.outcome.fate() {
        Fate::Diverted => (Output::Local, None),
        Fate::Dropped => (Output::Dropped(discard(sampled.course.outcome)), None),
        Fate::Forwarded | Fate::Kernel => routed(netlink, fib, sampled)
            .unwrap_or((sampled.course.egress.map_or(Output::Unknown, Output::Interface), None)),
    }
}

/// The interface whose filter it meets, if it gets as far as any. A block counts for nothing, as a filter may be meant to replace it.
pub fn egress(netlink: &mut Netlink, fib: &FibWriter, sampled: &Sampled) -> Option<IfIndex> {
    sampled.course.egress.or_else(|| {
        let is_blocked = sampled.course.outcome == Outcome::Blocked;
        let (output, _) = if is_blocked { routed(netlink, fib, sampled)? } else { of(netlink, fib, sampled) };
        if let Output::Interface(egress) = output { Some(egress) } else { None }
    })
}
