//! The stages for one packet, over the tables that they read. `pipeline` runs them a batch at a time.

use super::filtering::{Noted, Waiting, fields_of};
use super::headers::{ETHERNET, parse_ipv6};
use super::interfaces::Arrival;
use super::key::{Key, Parsed};
use super::lookup::Ingress;
use super::rewrite::{self, ROOM, Routed};
use super::tables::Tables;
use super::trace::{Step, Trace, Tracer};
use super::verdict::{Outcome, Verdict, Way};
use super::{exceptions, ipv6, wrap};
use crate::fib::{Entry, Leaf};
use crate::filter::Key as Fields;
use crate::net::{IfIndex, MacAddr};

/// No stage gives this outcome.
pub(super) const UNDECIDED: Verdict = Verdict::of(Outcome::NoSocket);

/// The packets that wait for a filter, and by their place in the batch the route of each.
#[derive(Default)]
pub(super) struct Held {
    pub waiting: Waiting,
    routes: Vec<(Entry, u16, bool, Key)>,
}

impl<'a> Tables<'a> {
    #[inline(always)]
    pub(super) fn ingress(&self, arrival: Arrival, is_ipv6: bool) -> Ingress<'a> {
        let source_check = self.interfaces.row(arrival.interface).source_check(is_ipv6);
        Ingress { interfaces: self.interfaces, interface: arrival.interface, source_check, is_virtual: self.is_virtual }
    }

    /// How a frame has come in, and the verdict if that settles it.
    #[inline(always)]
    pub(super) fn arrive(&self, buffer: &[u8]) -> (Arrival, Verdict) {
        match self.interfaces.arrival(self.slot, buffer.get(ROOM..).unwrap_or_default()) {
            Some(arrival) => (arrival, UNDECIDED),
            None => (Arrival::plain(self.slot), Verdict::of(Outcome::NoInterface)),
        }
    }

    /// The whole decision for one frame. An IPv6 packet comes with the leaf of its destination.
    #[inline(always)]
    pub(super) fn route(
        &self,
        arrival: Arrival,
        ipv6: Option<Leaf>,
        buffer: &mut [u8],
        rest: &[&[u8]],
        tracer: &mut impl Tracer,
    ) -> Result<Routed<'a>, Outcome> {
        let (frame, ingress) = (untagged_mut(buffer, arrival), self.ingress(arrival, ipv6.is_some()));
        let (entry, length, key) = match ipv6 {
            Some(leaf) => ipv6::route(self.fib, ingress, leaf, frame, rest, tracer)?,
            None => exceptions::route(self.fib, ingress, frame, rest, tracer)?,
        };
        Ok(Routed { arrival, entry, length, is_ipv6: ipv6.is_some(), key })
    }

    /// Sends a packet, or holds it as denied until a filter has permitted it.
    #[inline(always)]
    pub(super) fn offer(&self, routed: Routed<'_>, buffer: &mut [u8], place: usize, held: &mut Held) -> Verdict {
        let Routed { arrival, entry, length, is_ipv6, key } = routed;
        let filters = self.filtering.map_or([None; 2], |(it, _)| it.between(arrival.interface, entry.interface));
        let Some((filtering, thread)) = self.filtering.filter(|_| filters != [None; 2]) else {
            return self.send(routed, buffer);
        };
        let route = (*entry, length, is_ipv6, key);
        held.routes.resize(held.routes.len().max(place + 1), route);
        held.routes[place] = route;
        fields(routed, buffer).map_or_else(Verdict::of, |fields| {
            let rule = filtering.enter(thread, &mut held.waiting, (place, filters), (fields, length));
            Verdict::by_rule(Outcome::Denied, entry.interface, rule)
        })
    }

    #[inline(never)]
    pub(super) fn release(
        &self,
        Held { waiting, routes }: &mut Held,
        arrivals: &[Arrival],
        buffers: &mut [&mut [u8]],
        verdicts: &mut [Verdict],
    ) {
        self.filtering.inspect(|(filtering, thread)| filtering.judge(*thread, waiting));
        for Noted { place, rule, outcome, is_logged } in waiting.noted.drain(..) {
            let (entry, length, ..) = routes[place];
            verdicts[place] = Verdict::by_rule(outcome, entry.interface, rule);
            if let Some(enforcer) = self.filtering.and_then(|(it, _)| it.enforcer.as_ref()).filter(|_| is_logged) {
                let way = Way { rule, ..verdicts[place].way(arrivals[place].interface) };
                enforcer.log(way, untagged(buffers[place], arrivals[place]), ETHERNET + usize::from(length));
            }
        }
        for (place, _) in waiting.packets.drain(..) {
            let (ref entry, length, is_ipv6, key) = routes[place];
            verdicts[place] =
                self.send(Routed { arrival: arrivals[place], entry, length, is_ipv6, key }, buffers[place]);
        }
    }

    #[inline(always)]
    pub(super) fn send(&self, routed: Routed<'_>, buffer: &mut [u8]) -> Verdict {
        rewrite::any(self.interfaces, self.fib.groups.seed, routed, buffer)
            .unwrap_or_else(|| self.send_indirectly(routed, buffer).unwrap_or_else(Verdict::of))
    }

    /// Takes a frame through the stages as [`super::Pipeline::run`] would, and adds to the `steps` that led to it.
    /// `finish` is for a buffer that is forwarded, and `index_of` gives the interface or the port that has a number.
    pub fn trace(
        &self,
        arrival: Arrival,
        (mut buffer, finish): (Vec<u8>, impl FnOnce(&mut [u8])),
        mut steps: Vec<Step>,
        index_of: impl Fn(u16) -> IfIndex,
    ) -> Trace {
        let leaf = ipv6_destination(untagged(&buffer, arrival)).map(|destination| self.fib.ipv6.leaf(&destination));
        let sent = self.route(arrival, leaf, &mut buffer, &[], &mut steps).and_then(|routed| {
            if let Some((filtering, _)) = self.filtering
                && let places = filtering.between(arrival.interface, routed.entry.interface)
                && places != [None; 2]
            {
                filtering.trace(places, fields(routed, &buffer)?, &mut steps)?;
            }
            Ok(self.send(routed, &mut buffer))
        });
        let verdict = sent.unwrap_or_else(Verdict::of);
        if verdict.outcome != Outcome::Forwarded {
            return Trace::ended(steps, verdict.outcome);
        }
        finish(&mut buffer);
        let mut frame = buffer[usize::from(verdict.start)..][..verdict.frame_length() as usize].to_vec();
        if verdict.is_wrapped() {
            wrap::seal(&mut frame, &[], 0);
            steps.extend(Parsed::of(super::headers::past_tags(&frame)).map(|outer| Step::Wrapping(outer.addresses)));
        }
        let next_hop = MacAddr(frame.first_chunk().copied().unwrap_or_default());
        steps.push(Step::Departure {
            interface: index_of(verdict.egress),
            port: index_of(verdict.port.into()),
            next_hop,
        });
        Trace { steps, outcome: Outcome::Forwarded, frame }
    }
}

#[inline(always)]
fn fields(routed: Routed<'_>, buffer: &[u8]) -> Result<Option<Fields>, Outcome> {
    let packet = untagged(buffer, routed.arrival).get(ETHERNET..).ok_or(Outcome::SplitHeaders)?;
    fields_of(routed.is_ipv6, packet, routed.length.into(), routed.key)
}

/// The frame in a buffer, from as far in as puts its EtherType where an untagged frame has it.
#[inline(always)]
pub(super) fn untagged(buffer: &[u8], arrival: Arrival) -> &[u8] {
    buffer.get(ROOM + usize::from(arrival.tag_bytes)..).unwrap_or_default()
}

#[inline(always)]
pub(super) fn untagged_mut(buffer: &mut [u8], arrival: Arrival) -> &mut [u8] {
    buffer.get_mut(ROOM + usize::from(arrival.tag_bytes)..).unwrap_or_default()
}

/// `None` unless the frame is IPv6. That of a runt is unspecified.
pub(super) fn ipv6_destination(frame: &[u8]) -> Option<[u8; 16]> {
    super::headers::is_ipv6(frame).then(|| parse_ipv6(frame).map_or([0; 16], |(ip, _)| *ip.addresses()[1]))
}
