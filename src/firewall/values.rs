//! What a register holds, as a function of the packet, and for which packets that lies in given ranges.

use super::diagram::{Diagrams, Id, TooLarge, Variable};
use super::ruleset::{behind, number};
use smallvec::SmallVec;
use std::rc::Rc;

/// The leaves of a condition: the results that a test can have.
pub const YES: Id = Id::Leaf(1);
pub const NO: Id = Id::Leaf(2);
pub const MAYBE: Id = Id::Leaf(3);

/// From which value of a variable on a register holds one of which numbers. With no number, it may hold any.
pub type Cases = Vec<(u32, SmallVec<[u128; 1]>)>;

#[derive(Clone)]
pub enum Source {
    Unknown,
    Cases(Variable, Rc<Cases>),
    /// Variables that follow each other in a header, each with its width in bits.
    Header(Vec<(Variable, u32)>),
    /// The connection's, in the machine's byte order.
    Mark,
}

#[derive(Clone)]
pub struct Value {
    pub source: Source,
    /// In bytes. Zeros fill its last word.
    pub length: usize,
    pub mask: u128,
    pub flips: u128,
    /// A condition. For other packets the value is unknown.
    pub holds_for: Id,
}

pub fn not(diagrams: &mut Diagrams, condition: Id) -> Result<Id, TooLarge> {
    diagrams.map(condition, |results| results >> 1 | (results & 1) << 1)
}

pub fn both(first: Id, second: Id) -> Option<Id> {
    match (first, second) {
        (NO, _) | (_, NO) => Some(NO),
        (YES, other) | (other, YES) => Some(other),
        _ => (first == second).then_some(first),
    }
}

pub fn either(first: Id, second: Id) -> Option<Id> {
    match (first, second) {
        (YES, _) | (_, YES) => Some(YES),
        (NO, other) | (other, NO) => Some(other),
        _ => (first == second).then_some(first),
    }
}

/// In order, and apart from each other.
fn tidy(mut ranges: Vec<(u128, u128)>) -> Vec<(u128, u128)> {
    ranges.retain(|(first, last)| first <= last);
    ranges.sort_unstable();
    let mut apart = Vec::<(u128, u128)>::new();
    for (first, last) in ranges {
        match apart.last_mut().filter(|kept| first <= kept.1.saturating_add(1)) {
            Some(kept) => kept.1 = kept.1.max(last),
            None => apart.push((first, last)),
        }
    }
    apart
}

/// Whether these variables, one after the other, make a number that lies in a range. No range ends within the last of them.
fn in_header(diagrams: &mut Diagrams, parts: &[(Variable, u32)], ranges: &[(u128, u128)]) -> Result<Id, TooLarge> {
    let Some((&(variable, bits), rest)) = parts.split_first().filter(|_| !ranges.is_empty()) else {
        return Ok(if ranges.is_empty() { NO } else { YES });
    };
    let (shift, lower) = (128 - bits, u128::MAX >> bits);
    let ends = ranges.iter().flat_map(|(first, last)| [first >> shift, last >> shift]);
    let mut cuts = Vec::from_iter(ends.flat_map(|end| [end, end + 1]).chain([0]).filter(|cut| cut >> bits == 0));
    cuts.sort_unstable();
    cuts.dedup();
    let mut edges = Vec::new();
    for cut in cuts {
        let (least, most) = (cut << shift, cut << shift | lower);
        let touching = ranges[ranges.partition_point(|it| it.1 < least)..].iter().take_while(|it| it.0 <= most);
        let within = |(first, last): &(u128, u128)| (*first.max(&least) << bits, !(!*last.min(&most) << bits));
        let to = match &Vec::from_iter(touching.map(within))[..] {
            [(0, u128::MAX)] => YES,
            within => in_header(diagrams, rest, within)?,
        };
        edges.push((cut as u32, to));
    }
    diagrams.make(variable, edges)
}

impl Value {
    pub fn new(source: Source, length: usize) -> Self {
        Self { source, length, mask: !behind(length), flips: 0, holds_for: YES }
    }

    pub fn one_of(numbers: impl IntoIterator<Item = u128>, length: usize) -> Self {
        Self::new(Source::Cases(Variable::Kind, vec![(0, numbers.into_iter().collect())].into()), length)
    }

    pub fn words(&self) -> usize {
        self.length.div_ceil(4)
    }

    /// If it is the same for every packet.
    pub fn constant(&self) -> Option<u128> {
        let Source::Cases(_, cases) = &self.source else { return None };
        let [(_, numbers)] = &cases[..] else { return None };
        (numbers.len() == 1 && self.holds_for == YES).then(|| numbers[0] & self.mask ^ self.flips)
    }

    /// The condition that it lies in one of the ranges.
    pub fn within(&self, diagrams: &mut Diagrams, ranges: Vec<(u128, u128)>) -> Result<Id, TooLarge> {
        diagrams.spend(1 + ranges.len())?;
        let points = Vec::from_iter(ranges.iter().map(|(first, last)| (first >> 96 == last >> 96).then_some(*first)));
        let ranges = tidy(ranges);
        let result_of = |number: u128| {
            let value = number & self.mask ^ self.flips;
            let is_inside = ranges.get(ranges.partition_point(|it| it.1 < value)).is_some_and(|it| it.0 <= value);
            if is_inside { YES } else { NO }
        };
        let known = match &self.source {
            Source::Cases(variable, cases) => {
                let result = |numbers: &[u128]| {
                    numbers.iter().map(|it| result_of(*it)).reduce(|a, b| if a == b { a } else { MAYBE })
                };
                diagrams.make(*variable, cases.iter().map(|(least, it)| (*least, result(it).unwrap_or(MAYBE))))?
            }
            // Only a prefix keeps a range in one piece.
            Source::Header(parts) if self.flips == 0 && self.mask.leading_ones() == self.mask.count_ones() => {
                let widen = |(first, last): &(u128, u128)| {
                    Some((first.checked_add(!self.mask)? & self.mask, last | !self.mask))
                };
                in_header(diagrams, parts, &tidy(ranges.iter().filter_map(widen).collect()))?
            }
            Source::Mark if (self.mask, self.flips) == (!behind(4), 0) && points.iter().all(Option::is_some) => {
                let marks = points.into_iter().flatten().map(|point| number(&((point >> 96) as u32).to_ne_bytes()));
                let marks = tidy(marks.map(|mark| (mark, mark | behind(4))).collect());
                in_header(diagrams, &[(Variable::Mark, 32)], &marks)?
            }
            Source::Mark => diagrams.make(Variable::Mark, [(0, result_of(0)), (1, MAYBE)])?,
            Source::Header(_) | Source::Unknown => MAYBE,
        };
        diagrams.combine([self.holds_for, known], |holds, known| match holds {
            YES => Some(known),
            Id::Leaf(_) => Some(MAYBE),
            Id::Node(_) => None,
        })
    }
}

/// What a rule has loaded so far, by the register at which each value starts.
#[derive(Default)]
pub struct Registers(Vec<(usize, Value)>);

impl Registers {
    pub fn set(&mut self, register: usize, value: Value) {
        self.0.retain(|(at, old)| at + old.words() <= register || register + value.words() <= *at);
        self.0.push((register, value));
    }

    /// It is unknown unless one value has all of so many bytes.
    pub fn get(&self, register: usize, length: usize) -> Value {
        let found = self.0.iter().find(|(at, value)| *at == register && length <= (4 * value.words()).min(16));
        found.map_or(Value::new(Source::Unknown, length), |(_, value)| value.clone())
    }

    /// The values that make up a key of this length, each with its bytes in the key. `None` if a part is missing.
    pub fn key(&self, register: usize, length: usize) -> Option<Vec<(Value, std::ops::Range<usize>)>> {
        let (mut fields, mut done) = (Vec::new(), 0);
        while done < length {
            let (_, value) = self.0.iter().find(|(at, value)| *at == register + done / 4 && value.length <= 16)?;
            fields.push((value.clone(), done..length.min(done + 4 * value.words())));
            done += 4 * value.words().max(1);
        }
        Some(fields)
    }
}
