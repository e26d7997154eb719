//! The stages, a batch at a time: find the interface, validate, look up, rewrite.
//!
//! Each pass takes the frames that the last has left. The first is for plain IPv4 between the ports' own interfaces or,
//! on a trunk, with as many tags as the batch's first frame. The second is for plain IPv4 on any interface.
//! The third has IPv4's exceptions, and IPv6. A packet that has a filter on its way is routed by one of the last two,
//! and rewritten by a fourth if it is permitted.

use super::headers::{self, ETHERNET, Headers, TAG};
use super::interfaces::{Arrival, SourceCheck};
use super::key::Key;
use super::lookup::{self, Ingress};
use super::rewrite::{self, ROOM, Routed};
use super::stages::{Held, UNDECIDED, ipv6_destination, untagged, untagged_mut};
use super::tables::Tables;
use super::validate::is_plain;
use super::verdict::Verdict;
use super::{checksum, rules};
use crate::fib::{Entry, Fib, SLOTS, Slot, SlotIndex, Trie};
use crate::net::datagram::IPV4_HEADER_LEN;

pub const BATCH: usize = 64;
/// No frame has so many tags.
const NO_ARRIVAL: Arrival = Arrival { interface: 0, tag_bytes: u8::MAX, tag_priority: 0 };

/// What a loop keeps in registers of a FIB.
#[derive(Clone, Copy)]
struct Routes<'a> {
    fib: &'a Fib,
    entries: &'a [Entry],
    runs: &'a [u32; 256],
}

impl<'a> Routes<'a> {
    #[inline(always)]
    fn of(fib: &'a Fib) -> Self {
        Self { fib, entries: &fib.groups.entries, runs: &fib.groups.runs }
    }
}

/// The headers of a plain IPv4 packet, the entry that forwards it, and its key. `slot` is its destination's.
/// The frame lies [`ROOM`] into the buffer, as if it had no tags.
#[inline(always)]
fn route_plain<'a, 'b, const SPREADS: bool>(
    Routes { fib, entries, runs }: Routes<'a>,
    ingress: Ingress<'_>,
    slot: Slot,
    buffer: &'b mut [u8],
) -> Option<(Headers<'b>, &'a Entry, Key)> {
    let (head, payload) = buffer.split_first_chunk_mut::<{ ROOM + ETHERNET + IPV4_HEADER_LEN }>()?;
    let headers = Some(Headers(head.last_chunk_mut()?)).filter(is_plain)?;
    let (ip, length) = (headers.ip(), usize::from(headers.ip().total_length()));
    let payload = payload.get_mut(..length.wrapping_sub(IPV4_HEADER_LEN))?;
    // Unless routes have several paths, few packets need their key, and reading it here would add a third to the work.
    let early = if SPREADS { Key::of_ipv4(ip, payload) } else { Key::default() };
    let key = |payload: &[u8]| if SPREADS { early } else { Key::of_ipv4(ip, payload) };
    let leaf = fib.trie.read(slot, ip.destination() as u8);
    let mut entry = entries.get(runs[usize::from(ip.type_of_service())] as usize + usize::from(leaf))?;
    if length > entry.limit.into() {
        entry = lookup::beyond_limit::<SPREADS>(fib, entry, (ip, key(payload), payload), length)?;
    }
    if !lookup::passes(fib, ingress, || lookup::way_back(fib, ingress, entry, ip, || key(payload)), &mut ()) {
        return None;
    }
    let key = key(payload);
    if ingress.is_virtual {
        checksum::finish(ip, key, IPV4_HEADER_LEN, payload, &[]);
    }
    Some((headers, entry, key))
}

pub struct Pipeline {
    places: [SlotIndex; BATCH],
    slots: [Slot; BATCH],
    arrivals: [Arrival; BATCH],
    verdicts: [Verdict; BATCH],
    /// Whether the last pass has left a frame undecided.
    has_more: bool,
    held: Held,
}

impl Default for Pipeline {
    fn default() -> Self {
        Self {
            places: [SlotIndex::default(); BATCH],
            slots: [Slot::default(); BATCH],
            arrivals: [Arrival::default(); BATCH],
            verdicts: [UNDECIDED; BATCH],
            has_more: false,
            held: Held::default(),
        }
    }
}

impl Pipeline {
    /// Decides for up to [`BATCH`] buffers, each of which has [`ROOM`] and then a frame. One that is not forwarded is
    /// left as it was, but for an unfinished checksum.
    pub fn run(&mut self, tables: &Tables<'_>, buffers: &mut [&mut [u8]]) -> (&[Arrival], &[Verdict]) {
        let count = buffers.len().min(BATCH);
        let (buffers, is_mixed) = (
            &mut buffers[..count],
            tables.interfaces.has_carriers() || tables.filtering.is_some() || tables.stations.is_some(),
        );
        if tables.interfaces.is_carrier(tables.slot) {
            self.run_carrier(tables, buffers);
        } else {
            self.arrivals.fill(Arrival::plain(tables.slot));
            self.locate::<0>(&tables.fib.trie, buffers);
            if tables.fib.has_rules(false) {
                self.follow_rules(tables, buffers);
            }
            let checks_sources = tables.ingress(self.arrivals[0], false).source_check != SourceCheck::Off;
            let open_ports = tables.filtering.map_or(u64::MAX, |(filtering, _)| filtering.open_ports(tables.slot));
            match (checks_sources, tables.is_virtual) {
                _ if open_ports == 0 => (self.verdicts, self.has_more) = ([UNDECIDED; BATCH], true),
                (false, false) => self.run_plain::<false, false>(tables, buffers, open_ports),
                (false, true) => self.run_plain::<false, true>(tables, buffers, open_ports),
                (true, false) => self.run_plain::<true, false>(tables, buffers, open_ports),
                (true, true) => self.run_plain::<true, true>(tables, buffers, open_ports),
            }
            if is_mixed && std::mem::take(&mut self.has_more) {
                self.run_any_interface(tables, buffers);
            }
        }
        self.finish(tables, buffers)
    }

    /// The same if the XDP program has told the arrivals of some frames, each with its place.
    pub fn run_arrived(
        &mut self,
        tables: &Tables<'_>,
        buffers: &mut [&mut [u8]],
        told: impl Iterator<Item = (usize, Arrival)>,
    ) -> (&[Arrival], &[Verdict]) {
        let (count, mut untold) = (buffers.len().min(BATCH), u64::MAX);
        (self.arrivals, self.verdicts) = ([Arrival::plain(tables.slot); BATCH], [UNDECIDED; BATCH]);
        for (place, arrival) in told {
            (self.arrivals[place], untold) = (arrival, untold & !(1 << place));
        }
        for place in (0..count).filter(|place| untold >> place & 1 == 1 && tables.interfaces.is_carrier(tables.slot)) {
            (self.arrivals[place], self.verdicts[place]) = tables.arrive(buffers[place]);
        }
        self.locate_arrived(tables, &mut buffers[..count]);
        self.run_any_interface(tables, &mut buffers[..count]);
        self.finish(tables, &mut buffers[..count])
    }

    /// The last two passes.
    #[inline(always)]
    fn finish(&mut self, tables: &Tables<'_>, buffers: &mut [&mut [u8]]) -> (&[Arrival], &[Verdict]) {
        let count = buffers.len();
        if std::mem::take(&mut self.has_more) {
            self.run_others(tables, buffers);
        }
        if !self.held.waiting.packets.is_empty() {
            tables.release(&mut self.held, &self.arrivals, buffers, &mut self.verdicts);
        }
        (&self.arrivals[..count], &self.verdicts[..count])
    }

    #[inline(never)]
    fn locate<const TAG_BYTES: usize>(&mut self, trie: &Trie, buffers: &mut [&mut [u8]]) {
        for (place, buffer) in self.places.iter_mut().zip(&mut *buffers) {
            if let Some(headers) = buffer.get_mut(ROOM + TAG_BYTES..).and_then(<[u8]>::first_chunk_mut) {
                *place = trie.locate(Headers(headers).ip().destination());
            }
        }
        self.fetch(trie, buffers.len());
    }

    /// The first two passes on a port that carries other interfaces than its own.
    #[inline(always)]
    fn run_carrier(&mut self, tables: &Tables<'_>, buffers: &mut [&mut [u8]]) {
        let first = buffers.first().map(|buffer| tables.arrive(buffer).0.tag_bytes.into());
        let is_usual = tables.filtering.is_none() && !tables.is_virtual && !tables.fib.has_rules(false);
        match (first.filter(|_| is_usual), tables.fib.groups.spreads.is_empty()) {
            (Some(0), true) => self.run_alike::<0, false>(tables, buffers),
            (Some(0), false) => self.run_alike::<0, true>(tables, buffers),
            (Some(TAG), true) => self.run_alike::<TAG, false>(tables, buffers),
            (Some(TAG), false) => self.run_alike::<TAG, true>(tables, buffers),
            _ => (self.verdicts, self.has_more) = ([UNDECIDED; BATCH], true),
        }
        if std::mem::take(&mut self.has_more) {
            self.arrive(tables, buffers);
            self.locate_arrived(tables, buffers);
            self.run_any_interface(tables, buffers);
        }
    }

    /// For the frames that have so many bytes of tags, whose headers then lie at places that the compiler knows.
    #[inline(never)]
    fn run_alike<const TAG_BYTES: usize, const SPREADS: bool>(
        &mut self,
        tables: &Tables<'_>,
        buffers: &mut [&mut [u8]],
    ) {
        let (tables, routes, mut has_more) = (*tables, Routes::of(tables.fib), false);
        self.locate::<TAG_BYTES>(&tables.fib.trie, buffers);
        let link = tables.interfaces.link_of(tables.slot);
        for (arrival, buffer) in self.arrivals.iter_mut().zip(&*buffers) {
            let found = buffer.get(ROOM..).and_then(|frame| tables.interfaces.usual_arrival::<TAG_BYTES>(link, frame));
            *arrival = found.unwrap_or(NO_ARRIVAL);
        }
        let each = buffers.iter_mut().zip(&mut self.verdicts).zip(self.slots.iter().zip(&self.arrivals));
        for ((buffer, verdict), (&slot, &arrival)) in each {
            let (interfaces, interface) = (tables.interfaces, arrival.interface);
            let ingress = Ingress { interfaces, interface, source_check: SourceCheck::Off, is_virtual: false };
            if arrival.tag_bytes != NO_ARRIVAL.tag_bytes
                && let Some(rest) = buffer.get_mut(TAG_BYTES..)
                && let Some((headers, entry, key)) = route_plain::<SPREADS>(routes, ingress, slot, rest)
                && let (length, arrival) =
                    (headers.ip().total_length(), Arrival { tag_bytes: TAG_BYTES as u8, ..arrival })
                && let routed = (Routed { arrival, entry, length, is_ipv6: false, key })
                && let Some(sent) = rewrite::any(tables.interfaces, routes.fib.groups.seed, routed, buffer)
            {
                *verdict = sent;
            } else {
                std::hint::cold_path();
                (*verdict, has_more) = (UNDECIDED, true);
            }
        }
        self.has_more = has_more;
    }

    /// For the undecided frames of a port that carries other interfaces than its own.
    #[inline(never)]
    fn arrive(&mut self, tables: &Tables<'_>, buffers: &mut [&mut [u8]]) {
        for ((arrival, verdict), buffer) in self.arrivals.iter_mut().zip(&mut self.verdicts).zip(&*buffers) {
            if verdict.outcome == UNDECIDED.outcome {
                (*arrival, *verdict) = tables.arrive(buffer);
            }
        }
    }

    /// Like [`Self::locate`], for frames with any arrivals.
    #[inline(never)]
    fn locate_arrived(&mut self, tables: &Tables<'_>, buffers: &mut [&mut [u8]]) {
        for ((place, arrival), buffer) in self.places.iter_mut().zip(&self.arrivals).zip(&mut *buffers) {
            if let Some(headers) = untagged_mut(buffer, *arrival).first_chunk_mut() {
                *place = tables.fib.trie.locate(Headers(headers).ip().destination());
            }
        }
        self.fetch(&tables.fib.trie, buffers.len());
        if tables.fib.has_rules(false) {
            self.follow_rules(tables, buffers);
        }
    }

    /// Puts the leaf that the rules give each IPv4 packet in the place of its slot.
    #[inline(never)]
    fn follow_rules(&mut self, tables: &Tables<'_>, buffers: &[&mut [u8]]) {
        for ((slot, arrival), buffer) in self.slots.iter_mut().zip(&self.arrivals).zip(buffers) {
            if let Some((ip, payload)) = headers::parse(untagged(buffer, *arrival)) {
                let length = usize::from(ip.total_length()).saturating_sub(IPV4_HEADER_LEN);
                let key = Key::of_ipv4(ip, &payload[..payload.len().min(length)]);
                *slot = rules::ipv4_leaf(tables.fib, tables.ingress(*arrival, false).index(), ip, key, &mut ()).into();
            }
        }
    }

    /// A prefetch can be dropped, as when the TLB is cold. In so short a loop the misses still overlap.
    #[inline(always)]
    fn fetch(&mut self, trie: &Trie, count: usize) {
        for (slot, place) in self.slots.iter_mut().zip(&self.places[..count]) {
            *slot = trie.fetch(*place);
        }
    }

    #[inline(always)]
    fn run_plain<const CHECKS_SOURCES: bool, const VIRTUAL: bool>(
        &mut self,
        tables: &Tables<'_>,
        buffers: &mut [&mut [u8]],
        open_ports: u64,
    ) {
        let is_port = |egress: u16| usize::from(egress) < SLOTS;
        let is_open = |egress: u16| open_ports.checked_shr(egress.into()).is_some_and(|rest| rest & 1 == 1);
        match (open_ports, tables.fib.groups.spreads.is_empty()) {
            (u64::MAX, true) => self.run_between_ports::<CHECKS_SOURCES, VIRTUAL, false>(tables, buffers, is_port),
            (u64::MAX, false) => self.run_between_ports::<CHECKS_SOURCES, VIRTUAL, true>(tables, buffers, is_port),
            _ => self.run_between_ports::<CHECKS_SOURCES, VIRTUAL, false>(tables, buffers, is_open),
        }
    }

    #[inline(never)]
    fn run_between_ports<const CHECKS_SOURCES: bool, const VIRTUAL: bool, const SPREADS: bool>(
        &mut self,
        tables: &Tables<'_>,
        buffers: &mut [&mut [u8]],
        is_open: impl Fn(u16) -> bool,
    ) {
        let (routes, ingress) = (Routes::of(tables.fib), tables.ingress(Arrival::plain(tables.slot), false));
        let source_check = if CHECKS_SOURCES { ingress.source_check } else { SourceCheck::Off };
        let ingress = Ingress { source_check, is_virtual: VIRTUAL, ..ingress };
        self.verdicts = [rewrite::PLAIN; BATCH];
        for ((buffer, verdict), &slot) in buffers.iter_mut().zip(&mut self.verdicts).zip(&self.slots) {
            if let Some((mut headers, entry, _)) = route_plain::<SPREADS>(routes, ingress, slot, buffer)
                && is_open(entry.interface)
            {
                rewrite::plain(&mut headers, entry, verdict);
            } else {
                // With another call here, the loop would have fewer registers.
                std::hint::cold_path();
                (*verdict, self.has_more) = (UNDECIDED, true);
            }
        }
    }

    /// In two loops, so that each waits for only one of the tables that thousands of interfaces make large.
    #[inline(never)]
    fn run_any_interface(&mut self, tables: &Tables<'_>, buffers: &mut [&mut [u8]]) {
        let (tables, known, mut routes) = (*tables, Routes::of(tables.fib), [None; BATCH]);
        let each = buffers.iter_mut().zip(&mut routes).zip(self.slots.iter().zip(&self.arrivals)).zip(&self.verdicts);
        for (((buffer, route), (&slot, &arrival)), _) in each.filter(|(_, it)| it.outcome == UNDECIDED.outcome) {
            let buffer = buffer.get_mut(arrival.tag_bytes.into()..).unwrap_or_default();
            match route_plain::<false>(known, tables.ingress(arrival, false), slot, buffer) {
                Some((headers, entry, key)) => *route = Some((entry, headers.ip().total_length(), key)),
                None => self.has_more = true,
            }
        }
        let each = buffers.iter_mut().zip(&mut self.verdicts).zip(routes.iter().zip(&self.arrivals)).enumerate();
        let each = each.filter_map(|(place, ((buffer, verdict), (route, &arrival)))| {
            route.map(|(entry, length, key)| {
                (place, buffer, verdict, Routed { arrival, entry, length, is_ipv6: false, key })
            })
        });
        if tables.filtering.is_some() {
            each.for_each(|(place, buffer, verdict, it)| *verdict = tables.offer(it, buffer, place, &mut self.held));
        } else {
            each.for_each(|(_, buffer, verdict, routed)| *verdict = tables.send(routed, buffer));
        }
    }

    #[inline(never)]
    fn run_others(&mut self, tables: &Tables<'_>, buffers: &mut [&mut [u8]]) {
        let (mut places, mut destinations, mut count) = ([0; BATCH], [[0; 16]; BATCH], 0);
        for (place, buffer) in buffers.iter_mut().enumerate() {
            let (arrival, verdict) = (self.arrivals[place], &mut self.verdicts[place]);
            if verdict.outcome != UNDECIDED.outcome {
                continue;
            } else if let Some(destination) = ipv6_destination(untagged(buffer, arrival)) {
                (places[count], destinations[count]) = (place, destination);
                count += 1;
            } else {
                *verdict = tables
                    .route(arrival, None, buffer, &[], &mut ())
                    .map_or_else(Verdict::of, |it| tables.offer(it, buffer, place, &mut self.held));
            }
        }
        for (&place, leaf) in places[..count].iter().zip(tables.fib.ipv6.leaves::<BATCH>(&destinations[..count])) {
            let routed = tables.route(self.arrivals[place], Some(leaf), buffers[place], &[], &mut ());
            self.verdicts[place] =
                routed.map_or_else(Verdict::of, |routed| tables.offer(routed, buffers[place], place, &mut self.held));
        }
    }

    /// Decides for a frame that lies in several buffers. The first has [`ROOM`], and then at least its headers.
    pub fn run_chain(&mut self, tables: &Tables<'_>, first: &mut [u8], rest: &[&[u8]]) -> (Arrival, Verdict) {
        let is_carrier = tables.interfaces.is_carrier(tables.slot);
        let (arrival, verdict) =
            if is_carrier { tables.arrive(first) } else { (Arrival::plain(tables.slot), UNDECIDED) };
        (arrival, if verdict == UNDECIDED { self.run_arrived_chain(tables, arrival, first, rest) } else { verdict })
    }

    /// The same for a frame whose arrival is known.
    pub fn run_arrived_chain(
        &mut self,
        tables: &Tables<'_>,
        arrival: Arrival,
        first: &mut [u8],
        rest: &[&[u8]],
    ) -> Verdict {
        let leaf = ipv6_destination(untagged(first, arrival)).map(|destination| tables.fib.ipv6.leaf(&destination));
        let routed = tables.route(arrival, leaf, first, rest, &mut ());
        let mut verdict = [routed.map_or_else(Verdict::of, |routed| tables.offer(routed, first, 0, &mut self.held))];
        tables.release(&mut self.held, &[arrival], &mut [first], &mut verdict);
        verdict[0]
    }
}
