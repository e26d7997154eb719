//! The filters in force, and the stage that applies them. It comes after routing, as Linux's forward hook does.

use super::headers::{Ipv4, Ipv6};
use super::key::Key;
use super::trace::Step;
use super::verdict::Outcome;
use crate::fib::SLOTS;
use crate::filter::{Filter, Fragment, Key as Fields, TCP, TCP_FLAGS, TRANSPORT_BYTES, transport_bytes};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

const FRAGMENT_HEADER: u8 = 44;
/// Hop-by-hop options, routing, a fragment, authentication, and destination options.
const EXTENSION_HEADERS: [u8; 5] = [0, 43, FRAGMENT_HEADER, 51, 60];

/// A filter, with how many packets each rule has decided.
pub struct Counted {
    pub filter: Arc<Filter>,
    /// A run of counts for each thread.
    hits: Box<[AtomicU64]>,
}

impl Counted {
    pub fn new(filter: Arc<Filter>, threads: usize) -> Self {
        Self { hits: bytemuck::zeroed_slice_box(threads * Self::run(&filter)), filter }
    }

    /// Whole cache lines.
    pub fn run(filter: &Filter) -> usize {
        (filter.malformed() + 1).next_multiple_of(8)
    }

    /// Each thread has a number of its own.
    #[inline(always)]
    pub fn add(&self, thread: usize, rule: usize, packets: u64) {
        let count = &self.hits[thread * Self::run(&self.filter) + rule];
        count.store(count.load(Relaxed) + packets, Relaxed);
    }

    pub fn hits(&self, rule: usize) -> u64 {
        self.hits.iter().skip(rule).step_by(Self::run(&self.filter)).map(|count| count.load(Relaxed)).sum()
    }
}

/// One version of all the filters. A packet meets no other.
#[derive(Default)]
pub struct Filtering {
    pub filters: Vec<Arc<Counted>>,
    /// By interface, the places of its filters in and out.
    pub bound: Vec<[Option<u16>; 2]>,
}

/// The packets of a batch that a filter has yet to judge.
#[derive(Default)]
pub(super) struct Waiting {
    keys: Vec<Fields>,
    /// Each with its place in the batch, and its filters.
    pub packets: Vec<(usize, [Option<u16>; 2])>,
    rules: Vec<u16>,
}

/// What a filter goes by, of a packet without options that is `length` long. `packet` may hold less of it, or padding.
///
/// `None` for one that hides what a rule could ask for, or could overwrite it (RFC 1858 §3.2).
#[inline(always)]
pub fn fields_of(is_ipv6: bool, packet: &[u8], length: usize, mut key: Key) -> Result<Option<Fields>, Outcome> {
    let packet = &packet[..length.min(packet.len())];
    let (addresses, class, mut payload);
    if is_ipv6 {
        let (header, rest) = packet.split_first_chunk().ok_or(Outcome::SplitHeaders)?;
        (addresses, class) =
            (Ipv6(header).addresses().map(|it| u128::from_be_bytes(*it)), Ipv6(header).traffic_class());
        payload = rest;
        if key.protocol == FRAGMENT_HEADER {
            (key, payload) = Key::behind_fragment_header(rest).ok_or(Outcome::ExtensionHeaders)?;
        }
        if EXTENSION_HEADERS.contains(&key.protocol) {
            return Err(Outcome::ExtensionHeaders);
        }
    } else {
        let (header, rest) = packet.split_first_chunk().ok_or(Outcome::SplitHeaders)?;
        let ip = Ipv4(header);
        (addresses, class, payload) = ([ip.source(), ip.destination()].map(u128::from), ip.type_of_service(), rest);
    }
    let fragment = match key.fragment_offset() {
        _ if packet.len() < length && payload.len() < TRANSPORT_BYTES => return Err(Outcome::SplitHeaders),
        0 if payload.len() < transport_bytes(key.protocol) => return Ok(None),
        0 if key.is_fragment() => Fragment::First,
        0 => Fragment::Whole,
        1 if key.protocol == TCP => return Ok(None),
        _ => Fragment::Later,
    };
    let tcp_flags = payload.get(TCP_FLAGS).map_or(0, |flags| *flags);
    Ok(Some(Fields::of(is_ipv6, addresses, class >> 2, (key.protocol, fragment), key.start(), tcp_flags)))
}

impl Filtering {
    /// Those that a packet meets between two interfaces.
    #[inline(always)]
    pub(super) fn between(&self, ingress: u16, egress: u16) -> [Option<u16>; 2] {
        [0, 1].map(|direction| self.bound.get(usize::from([ingress, egress][direction])).and_then(|it| it[direction]))
    }

    /// The ports whose own interface a packet can leave by without a filter, if it has come in by this one's.
    pub(super) fn open_ports(&self, slot: u8) -> u64 {
        let filtered = self
            .bound
            .iter()
            .take(SLOTS)
            .enumerate()
            .fold(0, |set, (slot, it)| set | u64::from(it[1].is_some()) << slot);
        if self.between(slot.into(), 0)[0].is_some() { 0 } else { !filtered }
    }

    /// Has a packet wait for its filters, unless its outcome is clear already. `fields` are from [`fields_of`].
    pub(super) fn enter(
        &self,
        thread: usize,
        waiting: &mut Waiting,
        packet: (usize, [Option<u16>; 2]),
        fields: Option<Fields>,
    ) -> Result<(), Outcome> {
        let Some(key) = fields else {
            let first = &self.filters[usize::from(packet.1[0].or(packet.1[1]).unwrap_or(0))];
            first.add(thread, first.filter.malformed(), 1);
            return Err(Outcome::Denied);
        };
        waiting.keys.push(key);
        waiting.packets.push(packet);
        Ok(())
    }

    /// What [`Self::enter`] and [`Self::judge`] do with one packet, as steps. It counts no hit.
    pub(super) fn trace(
        &self,
        places: [Option<u16>; 2],
        fields: Option<Fields>,
        steps: &mut Vec<Step>,
    ) -> Result<(), Outcome> {
        for (direction, place) in places.into_iter().enumerate() {
            let Some(filter) = place.map(|place| &self.filters[usize::from(place)].filter) else { continue };
            let rule = fields.map_or(filter.malformed(), |fields| filter.rule_for(fields));
            steps.push(Step::Filter { direction, name: filter.name.clone(), rule, permits: filter.permits(rule) });
            if !filter.permits(rule) {
                return Err(Outcome::Denied);
            }
        }
        Ok(())
    }

    /// Leaves waiting only the packets that are permitted.
    pub(super) fn judge(&self, thread: usize, Waiting { keys, packets, rules }: &mut Waiting) {
        for direction in 0..2 {
            let (mut next, mut kept) = (0, 0);
            while let Some(&(_, filters)) = packets.get(next) {
                let run =
                    next..next + packets[next..].iter().take_while(|it| it.1[direction] == filters[direction]).count();
                let counted = filters[direction].map(|place| &self.filters[usize::from(place)]);
                rules.resize(run.len(), 0);
                counted.inspect(|counted| counted.filter.classify(&keys[run.clone()], rules));
                next = run.end;
                for (place, rule) in run.zip(rules.iter().map(|rule| usize::from(*rule))) {
                    counted.inspect(|counted| counted.add(thread, rule, 1));
                    (keys[kept], packets[kept]) = (keys[place], packets[place]);
                    kept += usize::from(counted.is_none_or(|it| it.filter.permits(rule)));
                }
            }
            packets.truncate(kept);
        }
        keys.clear();
    }
}
