//! Which rules of a policy name an interface. Each name is matched against the patterns once, and not for every route.

use rustc_hash::FxHashMap;
use smallvec::SmallVec;
use std::sync::{Arc, Mutex, PoisonError};
use wildmatch::WildMatch;

/// Twice the interfaces that the fast path can have. Names that come and go must not fill the memory.
const MOST_NAMES: usize = 1 << 14;

#[derive(Default)]
pub struct RulesByInterface {
    /// Each with the place of its rule.
    patterns: Vec<(WildMatch, u16)>,
    /// By name, a bit for each rule.
    known: Mutex<FxHashMap<String, Arc<[u64]>>>,
}

impl PartialEq for RulesByInterface {
    fn eq(&self, other: &Self) -> bool {
        self.patterns == other.patterns
    }
}

/// The rules that name any of some interfaces.
pub struct Naming(SmallVec<[Arc<[u64]>; 2]>);

impl Naming {
    pub fn has(&self, rule: u16) -> bool {
        self.0.iter().any(|bits| bits.get(usize::from(rule / 64)).is_some_and(|word| word >> (rule % 64) & 1 == 1))
    }
}

impl RulesByInterface {
    /// In the order of the rules.
    pub fn add(&mut self, pattern: &str, rule: u16) {
        self.patterns.push((WildMatch::new(pattern), rule));
    }

    fn of_name(&self, name: &str) -> Arc<[u64]> {
        let mut known = self.known.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(bits) = known.get(name) {
            return bits.clone();
        }
        let mut bits = Vec::new();
        for (_, rule) in self.patterns.iter().filter(|(pattern, _)| pattern.matches(name)) {
            bits.resize(usize::from(rule / 64) + 1, 0);
            bits[usize::from(rule / 64)] |= 1 << (rule % 64);
        }
        if known.len() == MOST_NAMES {
            known.clear();
        }
        known.entry(name.to_owned()).or_insert(bits.into()).clone()
    }

    pub fn rules_of<'a>(&self, names: impl Iterator<Item = &'a str>) -> Naming {
        Naming(if self.patterns.is_empty() { SmallVec::new() } else { names.map(|name| self.of_name(name)).collect() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rule_names_an_interface_by_any_of_its_patterns_the_first_time_and_later() {
        let mut rules = RulesByInterface::default();
        for (pattern, rule) in [("eth0", 0), ("eth?", 1), ("wg*", 1), ("*", 70), ("eth10", 200)] {
            rules.add(pattern, rule);
        }
        let naming = |names: &[&str]| {
            let naming = rules.rules_of(names.iter().copied());
            Vec::from_iter((0..300).filter(|rule| naming.has(*rule)))
        };
        for _ in 0..2 {
            assert_eq!(naming(&["eth0"]), [0, 1, 70]);
            assert_eq!(naming(&["eth10", "wg0"]), [1, 70, 200]);
            assert!(naming(&[]).is_empty());
        }
    }
}
