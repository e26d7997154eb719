//! Filters and route maps as lists of rules, of which the first that matches decides.
//!
//! crowfly's rules cannot say "not". They need not: the routes that fail a test are those that a rule without the test
//! gets after the rule with it. So a test turns one rule into two, and every list ends with a rule for all routes.

mod budget;
mod condition;
mod patterns;
mod writing;

pub use budget::Budget;
pub use condition::{Condition, Field, Item, Split};
pub use patterns::{common_names, covers};
pub use writing::Policies;

use super::source::{Origin, Outcome};
use std::net::IpAddr;

/// A list with more rules and values is not searched for rules that change nothing, unless it has only a few.
const MOST_SIMPLIFIED: usize = 4000;
pub const MAX_METRIC: u32 = 16_777_214;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Metric {
    Fixed(u32),
    /// The route's own, and so much more.
    Own(u32),
}

/// What a rule that permits sets.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Changes {
    pub metric: Option<Metric>,
    pub metric_type: Option<u8>,
    pub tag: Option<u32>,
    pub distance: Option<u8>,
    pub preferred_source: Option<IpAddr>,
}

impl Changes {
    /// These, and where they set nothing, the others.
    pub fn or(&self, others: &Self) -> Self {
        Self {
            metric: self.metric.or(others.metric),
            metric_type: self.metric_type.or(others.metric_type),
            tag: self.tag.or(others.tag),
            distance: self.distance.or(others.distance),
            preferred_source: self.preferred_source.or(others.preferred_source),
        }
    }
}

#[derive(Clone, Debug)]
pub struct Rule {
    pub when: Condition,
    /// `None` denies.
    pub permit: Option<Changes>,
    pub origin: Option<Origin>,
}

impl Rule {
    pub fn permit_all(changes: Changes) -> Self {
        Self { when: Condition::default(), permit: Some(changes), origin: None }
    }

    pub fn deny_all(origin: Option<&Origin>) -> Self {
        Self { when: Condition::default(), permit: None, origin: origin.cloned() }
    }
}

pub fn permits_any(rules: &[Rule]) -> bool {
    rules.iter().any(|rule| rule.permit.is_some())
}

/// The rules as they apply to the routes that meet a condition, up to the first that takes them all.
pub fn within(condition: &Condition, rules: &[Rule], budget: &Budget) -> Outcome<Vec<Rule>> {
    let mut kept = Vec::new();
    for rule in rules {
        match condition.split(&rule.when, budget)? {
            Split::Never => {}
            Split::Partly(when) => kept.push(Rule { when, ..rule.clone() }),
            Split::Always => {
                kept.push(Rule { when: condition.clone(), ..rule.clone() });
                return Ok(kept);
            }
        }
    }
    kept.push(Rule { when: condition.clone(), ..Rule::deny_all(None) });
    Ok(kept)
}

/// Permits what both lists permit. Where both set a value, the second wins.
pub fn both(first: &[Rule], second: &[Rule], budget: &Budget) -> Outcome<Vec<Rule>> {
    let mut rules = Vec::new();
    for rule in first {
        let Some(earlier) = &rule.permit else {
            rules.push(rule.clone());
            continue;
        };
        rules.extend(within(&rule.when, second, budget)?.into_iter().map(|later| Rule {
            permit: later.permit.map(|changes| changes.or(earlier)),
            origin: later.origin.or_else(|| rule.origin.clone()),
            when: later.when,
        }));
    }
    simplify(rules, budget)
}

/// Permits what either list permits. Where both do, the first sets the values.
pub fn either(first: &[Rule], second: &[Rule], budget: &Budget) -> Outcome<Vec<Rule>> {
    let mut rules = Vec::new();
    for rule in first.iter().chain([&Rule::deny_all(None)]) {
        match rule.permit {
            Some(_) => rules.push(rule.clone()),
            None => rules.extend(within(&rule.when, second, budget)?),
        }
    }
    simplify(rules, budget)
}

/// The same policy without the rules that are never reached or that change nothing. The end denies.
pub fn simplify(mut rules: Vec<Rule>, budget: &Budget) -> Outcome<Vec<Rule>> {
    rules.retain(|rule| !rule.when.is_impossible());
    let items: usize = rules.iter().flat_map(|rule| rule.when.0.values()).map(|items| items.len()).sum();
    if rules.len() > 10 && rules.len() + items > MOST_SIMPLIFIED {
        return Ok(rules);
    }
    let mut reached: Vec<Rule> = Vec::new();
    for rule in rules {
        if !reached.iter().any(|earlier| earlier.when.covers(&rule.when, budget)) {
            reached.push(rule);
        }
        budget.check()?;
    }
    // From the last rule to the first.
    let mut needed: Vec<Rule> = Vec::new();
    for rule in reached.into_iter().rev() {
        let decides = |later: &&Rule| match later.permit == rule.permit {
            true => later.when.covers(&rule.when, budget),
            false => later.when.may_overlap(&rule.when, budget),
        };
        let otherwise = needed.iter().rev().find(decides).and_then(|later| later.permit.as_ref());
        if otherwise == rule.permit.as_ref() {
            continue;
        }
        let next = needed.last_mut().filter(|next| next.permit == rule.permit);
        budget.charge(
            next.iter().flat_map(|next| next.when.0.values()).map(|items| items.len() * Budget::STEP / 4).sum(),
        );
        match next.and_then(|next| Some((rule.when.joined(&next.when)?, next))) {
            Some((when, next)) => *next = Rule { when, ..rule },
            None => needed.push(rule),
        }
        budget.check()?;
    }
    needed.reverse();
    Ok(needed)
}
