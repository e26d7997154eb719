//! Following every path through the chains at once, as `nft_do_chain` follows one.
//!
//! A leaf is either the set of ways in which a packet can leave some rules unharmed, or a reason why it needs the
//! kernel. A test whose result is unknown is taken both ways, and one harmful way is enough.

use super::diagram::{Diagrams, Id, TooLarge, Variable};
use super::fields::{Fields, Setting, View};
use super::ruleset::{Base, Element, Expression, Field, Ruleset, Set, Verdict, behind, span};
use super::values::{self, MAYBE, NO, Registers, Source, Value, YES};
use crate::net::{Family, octets};
use indexmap::IndexSet;
use rustc_hash::FxHashMap;
use std::collections::BTreeMap;
use std::ops::Range;

const CONTINUES: u32 = 1;
const RETURNS: u32 = 2;
pub const ACCEPTS: u32 = 4;
/// Above this bit a leaf has the number of its reason, from 1.
pub const REASON_SHIFT: u32 = 3;
const NEXT_RULE: Id = Id::Leaf(CONTINUES);
const NO_WAY: Id = Id::Leaf(0);
/// The kernel allows 16 levels. A ruleset that changed while it was read may show a circle.
const DEEPEST: usize = 32;

fn is_slow(id: Id) -> bool {
    matches!(id, Id::Leaf(leaf) if leaf >> REASON_SHIFT != 0)
}

/// For a packet that can take either way.
fn any_of(first: Id, second: Id) -> Option<Id> {
    match (first, second) {
        (_, NO_WAY) => Some(first),
        (NO_WAY, _) => Some(second),
        _ if is_slow(first) => Some(first),
        _ if is_slow(second) && matches!(first, Id::Leaf(_)) => Some(second),
        (Id::Leaf(first), Id::Leaf(second)) => Some(Id::Leaf(first | second)),
        _ => None,
    }
}

/// For rules that follow each other.
fn then(first: Id, second: Id) -> Option<Id> {
    match (first, second) {
        (NEXT_RULE, _) => Some(second),
        (_, NEXT_RULE) => Some(first),
        (Id::Leaf(ways), _) if ways & CONTINUES == 0 => Some(first),
        (Id::Leaf(ways), Id::Leaf(_)) => any_of(Id::Leaf(ways & !CONTINUES), second),
        _ => None,
    }
}

/// A rule by its chain and its place in that, or else the chain's policy.
type Origin = (usize, Option<usize>);

/// What a packet needs to get past an expression.
enum Passing {
    Nothing,
    /// A condition, and what becomes of the packets that fail it.
    Test(Id, Id),
    /// No packet gets past it.
    Ends(Id),
}

pub struct Walk<'a> {
    ruleset: &'a Ruleset<'a>,
    fields: Fields<'a>,
    is_for_flows: bool,
    pub diagrams: Diagrams,
    chains: FxHashMap<(usize, View), Id>,
    depth: usize,
    reasons: IndexSet<(Origin, String)>,
    /// The answer holds only for packets that pass a strict check of their source.
    pub needs_way_back: bool,
    pub skips_counters: bool,
}

impl<'a> Walk<'a> {
    pub fn new(ruleset: &'a Ruleset<'a>, setting: &'a Setting, is_for_flows: bool) -> Self {
        let mut expressions = ruleset.reachable().into_iter().flat_map(|it| &it.rules).flat_map(|it| &it.expressions);
        // Where marks are read, a packet that is given one needs the kernel in any case.
        let may_be_marked = !setting.reads_marks && expressions.any(|it| matches!(it, Expression::SetMark { .. }));
        Self {
            ruleset,
            fields: Fields::new(setting, is_for_flows, may_be_marked),
            is_for_flows,
            diagrams: Diagrams::default(),
            chains: FxHashMap::default(),
            depth: 0,
            reasons: IndexSet::new(),
            needs_way_back: false,
            skips_counters: false,
        }
    }

    /// In the operator's words.
    pub fn reason(&self, leaf: u32) -> String {
        let ((chain, rule), why) = &self.reasons[(leaf >> REASON_SHIFT) as usize - 1];
        let chain = &self.ruleset.chains[*chain];
        match *rule {
            Some(rule) => {
                format!("rule {} (handle {}) of {}, which {why}", rule + 1, chain.rules[rule].handle, chain.name)
            }
            None => format!("the policy of {}, which {why}", chain.name),
        }
    }

    fn slow(&mut self, origin: Origin, why: &str) -> Id {
        Id::Leaf((self.reasons.insert_full((origin, why.to_owned())).0 as u32 + 1) << REASON_SHIFT)
    }

    /// `otherwise` is a leaf.
    fn choose(&mut self, condition: Id, result: Id, otherwise: Id) -> Result<Id, TooLarge> {
        self.diagrams.combine([condition, result], |condition, result| match condition {
            YES => Some(result),
            NO => Some(otherwise),
            MAYBE => any_of(result, otherwise),
            _ => None,
        })
    }

    /// Returns the reason, unless counters may be skipped.
    fn counter(&mut self, origin: Origin) -> Option<Id> {
        self.skips_counters |= self.fields.setting.skips_counters;
        (!self.fields.setting.skips_counters).then(|| self.slow(origin, "has a counter"))
    }

    fn obstacle_of(&mut self, origin: Origin, set: &Set) -> Option<Id> {
        match &set.obstacle {
            Some(why) => Some(self.slow(origin, why)),
            None => set.counts.then(|| self.counter(origin)).flatten(),
        }
    }

    /// The condition that the key in a register is among some elements of a set.
    fn among(
        &mut self,
        (registers, register): (&Registers, usize),
        set: &Set,
        some: &[&Element],
    ) -> Result<Id, TooLarge> {
        let key = registers.key(register, some.first().map_or(0, |it| it.first.len()));
        let Some(key) = key.filter(|_| !set.is_uncertain) else { return Ok(MAYBE) };
        let range = |it: &Element, bytes: &Range<usize>| span(&it.first[bytes.clone()], &it.last[bytes.clone()]);
        if let [(value, bytes)] = &key[..] {
            return value.within(&mut self.diagrams, some.iter().map(|it| range(it, bytes)).collect());
        }
        let mut each = Vec::new();
        for element in some {
            let fields = key.iter().map(|(value, bytes)| value.within(&mut self.diagrams, vec![range(element, bytes)]));
            let fields = fields.collect::<Result<Vec<_>, _>>()?;
            each.push(self.diagrams.join_all(&fields, YES, values::both)?);
        }
        self.diagrams.join_all(&each, NO, values::either)
    }

    fn verdict_map(&mut self, at: (Origin, View), key: (&Registers, usize), set: &Set) -> Result<Id, TooLarge> {
        let mut by_verdict = BTreeMap::<_, Vec<_>>::new();
        set.elements.iter().for_each(|it| by_verdict.entry(it.verdict.unwrap_or(Verdict::Drop)).or_default().push(it));
        let (mut conditions, mut ways) = (Vec::new(), Vec::new());
        for (verdict, elements) in by_verdict {
            let condition = self.among(key, set, &elements)?;
            if condition != NO {
                let result = self.verdict(at, verdict)?;
                ways.push(self.choose(condition, result, NO_WAY)?);
                conditions.push(condition);
            }
        }
        let is_found = self.diagrams.join_all(&conditions, NO, values::either)?;
        ways.push(self.choose(is_found, NO_WAY, NEXT_RULE)?);
        self.diagrams.join_all(&ways, NO_WAY, any_of)
    }

    fn verdict(&mut self, (origin, view): (Origin, View), verdict: Verdict) -> Result<Id, TooLarge> {
        let (chain, afterwards) = match verdict {
            Verdict::Accept => return Ok(Id::Leaf(ACCEPTS)),
            Verdict::Continue => return Ok(NEXT_RULE),
            Verdict::Return => return Ok(Id::Leaf(RETURNS)),
            Verdict::Drop => return Ok(self.slow(origin, "can drop them")),
            Verdict::Jump(chain) => (chain, CONTINUES),
            Verdict::GoTo(chain) => (chain, RETURNS),
        };
        if self.depth == DEEPEST || chain >= self.ruleset.chains.len() {
            return Ok(self.slow(origin, "leads to a chain that cannot be followed"));
        }
        self.chain(chain, view, Id::Leaf(afterwards))
    }

    /// It leaves a packet as it is that has the address of its egress already.
    fn masquerade(&mut self, (origin, view): (Origin, View)) -> Result<Id, TooLarge> {
        let (setting, mut each) = (self.fields.setting, Vec::new());
        for (place, address) in
            (0..).zip(&setting.interfaces).filter_map(|(place, it)| Some((place, octets(it.address?))))
        {
            let field = Field::Network(if setting.family == Family::Ipv6 { 8 } else { 12 });
            let (source, _) = self.fields.read(&mut self.diagrams, view, field, address.len())?;
            let is_own = source.within(&mut self.diagrams, vec![span(&address, &address)])?;
            let is_egress = self.diagrams.make(Variable::Egress, [(0, NO), (place, YES), (place + 1, NO)])?;
            each.push(self.diagrams.combine([is_own, is_egress], values::both)?);
        }
        let (keeps, otherwise) =
            (self.diagrams.join_all(&each, NO, values::either)?, self.slow(origin, "masquerades them"));
        self.choose(keeps, Id::Leaf(ACCEPTS), otherwise)
    }

    fn expression(
        &mut self,
        at @ (origin, view): (Origin, View),
        registers: &mut Registers,
        expression: &Expression,
    ) -> Result<Passing, TooLarge> {
        let (condition, is_inverted) = match expression {
            &Expression::Load { register, field, length } => {
                let (value, succeeds) = self.fields.read(&mut self.diagrams, view, field, length)?;
                self.needs_way_back |= [Field::WayBack, Field::HasWayBack].contains(&field);
                registers.set(register, value);
                (succeeds, false)
            }
            &Expression::Mask { from, to, length, mask, flips } => {
                let old = registers.get(from, length);
                registers.set(to, Value { length, mask: old.mask & mask, flips: old.flips & mask ^ flips, ..old });
                return Ok(Passing::Nothing);
            }
            Expression::Test { register, length, ranges, is_inverted } => {
                (registers.get(*register, *length).within(&mut self.diagrams, ranges.clone())?, *is_inverted)
            }
            &Expression::Lookup { register, set, .. } | &Expression::VerdictMap { register, set } => {
                let set = (self.ruleset.set)(set);
                match (self.obstacle_of(origin, &set), expression) {
                    (Some(reason), _) => return Ok(Passing::Ends(reason)),
                    (None, Expression::Lookup { is_inverted, .. }) => {
                        (self.among((registers, register), &set, &Vec::from_iter(&set.elements))?, *is_inverted)
                    }
                    (None, _) => return self.verdict_map(at, (registers, register), &set).map(Passing::Ends),
                }
            }
            Expression::Verdict(verdict) => return self.verdict(at, *verdict).map(Passing::Ends),
            Expression::Unknown => (MAYBE, false),
            Expression::NeedsExtension => {
                let is_plain = self.fields.is_plain(&mut self.diagrams, MAYBE)?;
                (is_plain, true)
            }
            Expression::NeedsHeader => {
                let is_plain = self.fields.is_plain(&mut self.diagrams, NO)?;
                return Ok(Passing::Test(is_plain, self.slow(origin, "can drop a fragment or a short packet")));
            }
            Expression::Counter => return Ok(self.counter(origin).map_or(Passing::Nothing, Passing::Ends)),
            Expression::SetMark { register } if self.fields.setting.reads_marks => {
                let is_zero = registers.get(*register, 4).within(&mut self.diagrams, vec![(0, behind(4))])?;
                return Ok(Passing::Test(
                    is_zero,
                    self.slow(origin, "sets a mark that an ip rule, IPsec or IPVS can read"),
                ));
            }
            Expression::SetMark { .. } => return Ok(Passing::Nothing),
            Expression::Masquerade => return self.masquerade(at).map(Passing::Ends),
            // It changes nothing once the connection has that mark.
            Expression::SetConnectionMark { register } => {
                let (old, _) = self.fields.read(&mut self.diagrams, view, Field::ConnectionMark, 4)?;
                let new = registers.get(*register, 4).constant().filter(|_| matches!(old.source, Source::Mark));
                let has_it = new.map_or(Ok(NO), |new| old.within(&mut self.diagrams, vec![(new, new | behind(4))]))?;
                return Ok(Passing::Test(has_it, self.slow(origin, "sets the connection's mark")));
            }
            Expression::Kernels(why) => return Ok(Passing::Ends(self.slow(origin, why))),
        };
        let condition = if is_inverted { values::not(&mut self.diagrams, condition)? } else { condition };
        Ok(Passing::Test(condition, NEXT_RULE))
    }

    fn rule(&mut self, chain: usize, place: usize, view: View) -> Result<Id, TooLarge> {
        let (mut registers, mut tests, mut result) = (Registers::default(), Vec::new(), NEXT_RULE);
        for expression in &self.ruleset.chains[chain].rules[place].expressions {
            self.diagrams.spend(1)?;
            match self.expression(((chain, Some(place)), view), &mut registers, expression)? {
                Passing::Nothing | Passing::Test(YES, _) => {}
                Passing::Test(NO, ending) | Passing::Ends(ending) => {
                    result = ending;
                    break;
                }
                Passing::Test(condition, otherwise) => tests.push((condition, otherwise)),
            }
        }
        tests.into_iter().rev().try_fold(result, |result, (test, otherwise)| self.choose(test, result, otherwise))
    }

    /// By halves, which keeps the diagrams that are combined alike in size. Rules that no packet gets to are not read.
    fn rules(&mut self, chain: usize, places: Range<usize>, view: View) -> Result<Id, TooLarge> {
        let middle = places.start + places.len() / 2;
        let first = match places.len() {
            0 => return Ok(NEXT_RULE),
            1 => return self.rule(chain, places.start, view),
            _ => self.rules(chain, places.start..middle, view)?,
        };
        if self.diagrams.bits(first) & CONTINUES == 0 {
            return Ok(first);
        }
        let second = self.rules(chain, middle..places.end, view)?;
        self.diagrams.combine([first, second], then)
    }

    /// `afterwards` is the leaf of the packets that return from it or get to its end.
    fn chain(&mut self, chain: usize, view: View, afterwards: Id) -> Result<Id, TooLarge> {
        if !self.chains.contains_key(&(chain, view)) {
            self.depth += 1;
            let result = self.rules(chain, 0..self.ruleset.chains[chain].rules.len(), view)?;
            self.depth -= 1;
            self.chains.insert((chain, view), result);
        }
        self.diagrams.combine([self.chains[&(chain, view)], afterwards], |result, afterwards| match result {
            Id::Leaf(ways) if ways & (CONTINUES | RETURNS) != 0 => any_of(Id::Leaf(ways & ACCEPTS), afterwards),
            Id::Leaf(_) => Some(result),
            Id::Node(_) => None,
        })
    }

    fn base_chain(&mut self, chain: usize, base: Base) -> Result<Id, TooLarge> {
        let policy = match base {
            Base { drops: true, .. } => Some(self.slow((chain, None), "can drop them")),
            Base { counts: true, .. } => self.counter((chain, None)),
            _ => None,
        };
        self.chain(
            chain,
            View::of(base, self.fields.setting.way, self.is_for_flows),
            policy.unwrap_or(Id::Leaf(ACCEPTS)),
        )
    }

    /// Every leaf of the result is [`ACCEPTS`] or a reason.
    pub fn all(&mut self) -> Result<Id, TooLarge> {
        let (mut result, is_new) = (Id::Leaf(ACCEPTS), self.fields.setting.way.is_new());
        for (chain, base) in self.ruleset.bases().into_iter().filter(|(_, base)| is_new || !base.is_nat) {
            if self.diagrams.bits(result) & ACCEPTS != 0 {
                let next = self.base_chain(chain, base)?;
                result = self.diagrams.combine([result, next], any_of)?;
            }
        }
        Ok(result)
    }
}
