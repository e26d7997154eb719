//! The filters in force, and the stage that applies them. It comes after routing, as Linux's forward hook does.

use super::headers::{ETHERNET, Ipv4, Ipv6};
use super::key::Key;
use super::trace::Step;
use super::verdict::{OUTWARD_RULE, Outcome, Way};
use crate::config::Police;
use crate::fib::SLOTS;
use crate::filter::{
    BURST_TICKS, Filter, Fragment, Key as Fields, LINE_TICKS, TCP, TCP_FLAGS, TICKS_A_SECOND, TRANSPORT_BYTES,
    transport_bytes,
};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

const FRAGMENT_HEADER: u8 = 44;
/// Hop-by-hop options, routing, a fragment, authentication, and destination options.
const EXTENSION_HEADERS: [u8; 5] = [0, 43, FRAGMENT_HEADER, 51, 60];

/// What the rules that police and log need of the world.
pub trait Enforcer: Send + Sync {
    /// Whether the policer (0) or the log (1) of an act with this clock can afford so many ticks now.
    fn admits(&self, clock: (usize, usize), ticks: u64, burst: u64) -> bool;
    /// `frame` is at least the start of an untagged one that is `length` long.
    fn log(&self, way: Way, frame: &[u8], length: usize);
}

/// A filter, with what each rule has decided.
pub struct Counted {
    pub filter: Arc<Filter>,
    /// A run of [`Filter::count_words`] for each thread.
    words: Box<[AtomicU64]>,
    run: usize,
}

impl Counted {
    pub fn new(filter: Arc<Filter>, threads: usize) -> Self {
        Self { words: bytemuck::zeroed_slice_box(threads * filter.count_words()), run: filter.count_words(), filter }
    }

    /// Each thread has a number of its own. `length` is that of the IP packet.
    #[inline(always)]
    fn add(&self, thread: usize, place: usize, length: u16) {
        for (count, more) in
            self.words[thread * self.run + 2 * place..].iter().zip([1, ETHERNET as u64 + u64::from(length)])
        {
            count.store(count.load(Relaxed) + more, Relaxed);
        }
    }

    pub fn words(&self) -> impl Iterator<Item = u64> {
        self.words.iter().map(|count| count.load(Relaxed))
    }
}

/// One version of all the filters. A packet meets no other.
#[derive(Default)]
pub struct Filtering {
    pub filters: Vec<Arc<Counted>>,
    /// By interface, the places of its filters in and out.
    pub bound: Vec<[Option<u16>; 2]>,
    /// By filter, that of its first act.
    pub first_clocks: Vec<usize>,
    /// `None` if no rule acts. Should one all the same, its policer passes nothing.
    pub enforcer: Option<Arc<dyn Enforcer>>,
}

/// A packet that a rule drops or logs.
pub(super) struct Noted {
    /// In the batch.
    pub place: usize,
    /// As [`Way`] has it.
    pub rule: u16,
    pub outcome: Outcome,
    pub is_logged: bool,
}

impl Noted {
    fn new(place: usize, direction: usize, rule: usize, outcome: Outcome) -> Self {
        Self { place, rule: (rule as u16 + 1) | (OUTWARD_RULE * direction as u16), outcome, is_logged: false }
    }
}

/// The packets of a batch that a filter has yet to judge.
#[derive(Default)]
pub(super) struct Waiting {
    keys: Vec<Fields>,
    /// Each with its place in the batch, and its filters.
    pub packets: Vec<(usize, [Option<u16>; 2])>,
    rules: Vec<u16>,
    pub noted: Vec<Noted>,
}

/// What a filter goes by, of a packet without options that is `length` long. `packet` may hold less of it, or padding.
///
/// `None` for one that hides what a rule could ask for, or could overwrite it (RFC 1858 §3.2).
#[inline(always)]
pub fn fields_of(is_ipv6: bool, packet: &[u8], length: usize, mut key: Key) -> Result<Option<Fields>, Outcome> {
    let packet = &packet[..length.min(packet.len())];
    let (addresses, class, ttl, mut payload);
    if is_ipv6 {
        let (header, rest) = packet.split_first_chunk().ok_or(Outcome::SplitHeaders)?;
        (addresses, class) =
            (Ipv6(header).addresses().map(|it| u128::from_be_bytes(*it)), Ipv6(header).traffic_class());
        (ttl, payload) = (Ipv6(header).hop_limit(), rest);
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
        ttl = ip.ttl();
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
    let fields = Fields::of(is_ipv6, addresses, class >> 2, (key.protocol, fragment), key.start(), tcp_flags);
    Ok(Some(fields.with_extents(length as u16, ttl)))
}

impl Filtering {
    pub fn on(&self, interface: u16, direction: usize) -> Option<&Arc<Filter>> {
        Some(&self.filters[usize::from(self.between(interface, interface)[direction]?)].filter)
    }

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

    /// Has a packet wait for its filters. `fields` are from [`fields_of`]. Without any, it returns the rule that denies it.
    pub(super) fn enter(
        &self,
        thread: usize,
        waiting: &mut Waiting,
        packet: (usize, [Option<u16>; 2]),
        (fields, length): (Option<Fields>, u16),
    ) -> u16 {
        let Some(key) = fields else {
            let direction = usize::from(packet.1[0].is_none());
            let first = &self.filters[usize::from(packet.1[direction].unwrap_or(0))];
            first.add(thread, first.filter.malformed(), length);
            return Noted::new(packet.0, direction, first.filter.malformed(), Outcome::Denied).rule;
        };
        waiting.keys.push(key);
        waiting.packets.push(packet);
        0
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

    /// For a rule that polices or logs, of the filter at a place.
    #[cold]
    fn act(&self, thread: usize, (place, rule): (usize, usize), length: u16, noted: &mut Noted) {
        let counted = &self.filters[place];
        let (act, rule) = (counted.filter.acts.partition_point(|it| *it < rule), &counted.filter.rules[rule]);
        let admits = |which, ticks, burst| {
            self.enforcer.as_ref().is_some_and(|it| it.admits((self.first_clocks[place] + act, which), ticks, burst))
        };
        let ticks = rule.police.map(|police| match police {
            Police::Kilobits(rate) => u64::from(length) * (TICKS_A_SECOND / 125) / u64::from(rate),
            Police::Packets(rate) => TICKS_A_SECOND / u64::from(rate),
        });
        noted.is_logged = rule.logs && admits(1, LINE_TICKS, TICKS_A_SECOND);
        if ticks.is_some_and(|ticks| !admits(0, ticks, BURST_TICKS)) {
            counted.add(thread, counted.filter.policed_by(act), length);
            noted.outcome = Outcome::Policed;
        }
    }

    /// Leaves waiting only the packets that pass, and notes those that are dropped or logged.
    pub(super) fn judge(&self, thread: usize, Waiting { keys, packets, rules, noted }: &mut Waiting) {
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
                    let (length, mut passes) = (keys[place].length(), true);
                    if let Some((counted, filter)) = counted.zip(filters[direction]) {
                        counted.add(thread, rule, length);
                        let decided = &counted.filter.rules[rule];
                        if !decided.permits || decided.acts() {
                            let outcome = if decided.permits { Outcome::Forwarded } else { Outcome::Denied };
                            let mut note = Noted::new(packets[place].0, direction, rule, outcome);
                            decided.acts().then(|| self.act(thread, (filter.into(), rule), length, &mut note));
                            passes = note.outcome == Outcome::Forwarded;
                            noted.push(note);
                        }
                    }
                    (keys[kept], packets[kept]) = (keys[place], packets[place]);
                    kept += usize::from(passes);
                }
            }
            packets.truncate(kept);
        }
        keys.clear();
    }
}
