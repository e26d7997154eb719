//! Reading IPv6 tables whole while they change.
//!
//! The kernel sends a dump in batches. If the tree has changed between two, it finds its place again by counting nodes
//! (`fib6_dump_table`), and so skips or repeats routes that have not changed, without a word. Only a single batch is sure
//! to have all that lies between its ends. So this dumps again, with batches that end elsewhere, until no gap is left.

use crate::host::netlink::{Message, Netlink, Request};
use crate::net::Family;
use std::collections::BTreeMap;
use std::io;

/// The kernel fills at most this much at a time.
const LARGEST_BATCH: usize = 32_000;
const MOST_PASSES: usize = 20;
const SMALLER_EACH_PASS: usize = 1300;
const SIZES: usize = 12;
const MESSAGE_HEADER: usize = 16;

/// The order of the kernel's walk, in which a prefix comes after all that it holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Place {
    Start,
    /// Its last address, and how many bits it leaves open.
    Prefix(u128, u8),
    End,
}

/// With its table.
fn place_of(message: Message<'_>) -> Option<(u32, Place)> {
    let (fixed, attributes) = message.split::<12>().filter(|(fixed, _)| i32::from(fixed[0]) == libc::AF_INET6)?;
    let network = attributes.array(libc::RTA_DST).map_or(0, u128::from_be_bytes);
    let last = network | u128::MAX.checked_shr(fixed[1].into()).unwrap_or(0);
    Some((attributes.word(libc::RTA_TABLE)?, Place::Prefix(last, 128u8.saturating_sub(fixed[1]))))
}

/// The stretches of a table that no batch has vouched for, each from its first place to its last.
struct Gaps(BTreeMap<Place, Place>);

impl Default for Gaps {
    fn default() -> Self {
        Self([(Place::Start, Place::End)].into())
    }
}

impl Gaps {
    fn hold(&self, place: Place) -> bool {
        self.0.range(..=place).next_back().is_some_and(|(_, last)| place <= *last)
    }

    /// Leaves both ends open, as a batch may have only some of a prefix's routes.
    fn close_between(&mut self, from: Place, to: Place) {
        let earlier = self.0.range(..to).rev().take_while(|(_, last)| from < **last && from < to);
        for (first, last) in Vec::from_iter(earlier.map(|(first, last)| (*first, *last))) {
            self.0.remove(&first);
            self.0.extend((first <= from && from != Place::Start).then_some((first, from)));
            self.0.extend((to <= last && to != Place::End).then_some((to, last)));
        }
    }
}

#[derive(Default)]
struct Coverage {
    tables: BTreeMap<u32, Gaps>,
    /// In this pass, where the last batch of each table began. `None` if that batch was full.
    last_starts: BTreeMap<u32, Option<Place>>,
}

/// Whether the kernel may have ended a batch for want of room, and not of routes.
fn is_full(batch: &[Message<'_>], size: usize) -> bool {
    let lengths = || batch.iter().map(|message| MESSAGE_HEADER + message.body.len());
    lengths().sum::<usize>() + 2 * lengths().max().unwrap_or(0) + SMALLER_EACH_PASS >= size
}

impl Coverage {
    /// Hands `each` the routes that may be new.
    fn take(&mut self, batch: &[Message<'_>], is_full: bool, each: &mut impl FnMut(Message<'_>)) {
        let placed = Vec::from_iter(batch.iter().filter_map(|message| Some((place_of(*message)?, *message))));
        let runs = Vec::from_iter(placed.chunk_by(|a, b| a.0.0 == b.0.0));
        for (number, run) in runs.iter().enumerate() {
            let ((table, first), (_, last)) = (run[0].0, run[run.len() - 1].0);
            let from = if number > 0 || self.last_starts.is_empty() { Place::Start } else { first };
            let gaps = self.tables.entry(table).or_default();
            run.iter().filter(|((_, place), _)| gaps.hold(*place)).for_each(|(_, message)| each(*message));
            gaps.close_between(from, if number + 1 < runs.len() { Place::End } else { last });
            self.last_starts.insert(table, Some(from).filter(|_| !is_full));
        }
    }

    /// Nothing says that a table has ended, and after a full batch the kernel may skip all the rest. So an end counts once a
    /// later pass than the first has come to it with room to spare.
    fn end_pass(&mut self, is_first: bool) -> bool {
        let starts = std::mem::take(&mut self.last_starts);
        for (table, gaps) in self.tables.iter_mut().filter(|_| !is_first) {
            let start = starts.get(table).copied().unwrap_or(Some(Place::Start));
            start.into_iter().for_each(|start| gaps.close_between(start, Place::End));
        }
        self.tables.values().all(|gaps| gaps.0.is_empty())
    }
}

/// Hands `each` every route that has lasted from the start to the end, and may hand it one more than once.
///
/// `has_changed` is called after each batch, and says whether any route may have changed since the last call.
pub fn each_route(
    open: impl Fn() -> io::Result<Netlink>,
    (family, request): (Family, &Request),
    mut has_changed: impl FnMut() -> bool,
    mut each: impl FnMut(Message<'_>),
) -> io::Result<()> {
    if family == Family::Ipv4 {
        return open()?.dump_each(request, each);
    }
    let mut coverage = Coverage::default();
    for pass in 0..MOST_PASSES {
        let (mut is_disturbed, size) = (false, LARGEST_BATCH - pass % SIZES * SMALLER_EACH_PASS);
        open()?.dump_in_batches(request, size, |batch| {
            coverage.take(batch, is_full(batch, size), &mut each);
            is_disturbed |= has_changed();
        })?;
        if coverage.end_pass(pass == 0) || !is_disturbed {
            break;
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_gap_between_two_batches_stays_until_another_spans_it() {
        let (mut gaps, at) = (Gaps::default(), |number| Place::Prefix(number, 0));
        gaps.close_between(Place::Start, at(10));
        gaps.close_between(at(13), Place::End);
        assert_eq!([9, 10, 12, 13, 14].map(|number| gaps.hold(at(number))), [false, true, true, true, false]);
        gaps.close_between(at(5), at(12));
        assert_eq!([11, 12, 13].map(|number| gaps.hold(at(number))), [false, true, true]);
        gaps.close_between(at(11), at(20));
        assert!(gaps.0.is_empty());
    }

    #[test]
    fn a_full_batch_does_not_vouch_for_the_end_of_its_table() {
        let (mut coverage, last_batch) = (Coverage::default(), Place::Prefix(10, 0));
        coverage.tables.entry(254).or_default().close_between(Place::Start, Place::Prefix(20, 0));
        for (start, is_whole) in [(None, false), (Some(last_batch), true)] {
            coverage.last_starts.insert(254, start);
            assert_eq!(coverage.end_pass(false), is_whole);
        }
    }
}
