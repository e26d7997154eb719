//! The filters in force, and the stage that applies them. It comes after routing, as Linux's forward hook does.

use super::headers::{ETHERNET, Ipv4, Ipv6};
use super::verdict::Outcome;
use crate::fib::SLOTS;
use crate::filter::{Filter, Fragment, Key, TCP, TRANSPORT_BYTES};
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
    keys: Vec<Key>,
    /// Each with its place in the batch, and its filters.
    pub packets: Vec<(usize, [Option<u16>; 2])>,
    rules: Vec<u16>,
}

/// `None` for a packet that hides what a rule could ask for, or could overwrite it (RFC 1858 §3.2).
fn key_of(is_ipv6: bool, frame: &[u8], length: usize) -> Result<Option<Key>, Outcome> {
    let packet =
        frame.get(ETHERNET..).map(|packet| &packet[..length.min(packet.len())]).ok_or(Outcome::SplitHeaders)?;
    let (addresses, mut protocol, class, mut payload, mut offset, mut has_more);
    if is_ipv6 {
        let (header, rest) = packet.split_first_chunk().ok_or(Outcome::SplitHeaders)?;
        (addresses, protocol) =
            (Ipv6(header).addresses().map(|it| u128::from_be_bytes(*it)), Ipv6(header).next_header());
        (class, payload, offset, has_more) = (header[0] << 4 | header[1] >> 4, rest, 0, false);
        if let (FRAGMENT_HEADER, Some((&[next, _, high, low, _, _, _, _], rest))) =
            (protocol, payload.split_first_chunk())
        {
            (protocol, payload, offset, has_more) = (next, rest, u16::from_be_bytes([high, low]) >> 3, low & 1 == 1);
        }
        if EXTENSION_HEADERS.contains(&protocol) {
            return Err(Outcome::ExtensionHeaders);
        }
    } else {
        let (header, rest) = packet.split_first_chunk().ok_or(Outcome::SplitHeaders)?;
        let (ip, word) = (Ipv4(header), u16::from_be_bytes([header[6], header[7]]));
        (addresses, protocol) = ([ip.source(), ip.destination()].map(u128::from), ip.protocol());
        (class, payload, offset, has_more) = (ip.type_of_service(), rest, word & 0x1fff, word & 0x2000 != 0);
    }
    let fragment = match (offset, has_more) {
        _ if packet.len() < length && payload.len() < TRANSPORT_BYTES => return Err(Outcome::SplitHeaders),
        (0, false) => Fragment::Whole,
        (0, true) => Fragment::First,
        (1, _) if protocol == TCP => return Ok(None),
        _ => Fragment::Later,
    };
    Ok(Key::new(is_ipv6, addresses, protocol, class >> 2, fragment, payload))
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

    /// Has a packet wait for its filters, unless its outcome is clear already. `frame` is as if it had no tags.
    pub(super) fn enter(
        &self,
        thread: usize,
        waiting: &mut Waiting,
        packet: (usize, [Option<u16>; 2]),
        (is_ipv6, frame, length): (bool, &[u8], u16),
    ) -> Result<(), Outcome> {
        let Some(key) = key_of(is_ipv6, frame, length.into())? else {
            let first = &self.filters[usize::from(packet.1[0].or(packet.1[1]).unwrap_or(0))];
            first.add(thread, first.filter.malformed(), 1);
            return Err(Outcome::Denied);
        };
        waiting.keys.push(key);
        waiting.packets.push(packet);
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
                    kept += usize::from(
                        counted.is_none_or(|it| it.filter.rules.get(rule).is_some_and(|rule| rule.permits)),
                    );
                }
            }
            packets.truncate(kept);
        }
        keys.clear();
    }
}
