//! Following `ip rule` through several tables, as `fib_rules_lookup` does. `ebpf/tables/rules.h` reads the same steps.

use super::entry::{Deed, MOST_MATCHES, PROTOCOL_SHIFT, RULE_WORDS, RuleFacts, RuleStep, TOS_SHIFT};
use super::leaf::{self, Leaf, NO_ROUTE, OVERFLOW};
use super::table::Fib;
use crate::net::octets;
use std::net::IpAddr;

/// What a rule that ends the search does with a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    Kernel,
    Blackhole,
    Unreachable,
}

/// The words that hold these fields of a packet, or their masks.
pub fn rule_words(ingress: u32, tos: u8, protocol: u8, addresses: [IpAddr; 2]) -> [u64; RULE_WORDS] {
    let mut words = [0; RULE_WORDS];
    words[0] = u64::from(ingress) | u64::from(tos) << TOS_SHIFT | u64::from(protocol) << PROTOCOL_SHIFT;
    let bytes = addresses.map(octets).concat();
    bytemuck::cast_slice_mut(&mut words[1..])[..bytes.len()].copy_from_slice(&bytes);
    words
}

impl RuleStep {
    /// It matches every packet, and looks it up in the router's own table.
    pub fn for_all() -> Self {
        Self { ports: [[0, u16::MAX]; 2], least_rank: leaf::NO_RANK + 1, ..Self::default() }
    }

    /// The first step of every list. The router's own table holds Linux's local one too.
    pub fn for_local_addresses() -> Self {
        Self { least_rank: leaf::LOCAL_RANK, ..Self::for_all() }
    }

    pub fn suppressing(self, length: u8) -> Self {
        Self { least_rank: length + 2, ..self }
    }

    pub fn ending(self, ending: Ending) -> Self {
        let target = match ending {
            Ending::Kernel => OVERFLOW,
            Ending::Blackhole => leaf::BLACKHOLE,
            Ending::Unreachable => leaf::UNREACHABLE,
        };
        Self { deed: Deed::End, target, ..self }
    }

    #[inline(always)]
    fn matches(&self, facts: &RuleFacts) -> bool {
        let terms = self.terms.iter().zip(facts.words).take(if facts.is_ipv6 == 0 { 2 } else { RULE_WORDS });
        let differs = terms.fold(0, |all, ([value, mask], word)| all | word & mask ^ value) != 0;
        let has_ports = || self.ports.iter().zip(facts.ports).all(|([first, last], it)| (*first..=*last).contains(&it));
        (!differs && has_ports()) != (self.is_inverted != 0)
    }
}

impl Fib {
    #[inline(always)]
    fn leaf_in(&self, place: u16, facts: &RuleFacts) -> Leaf {
        let Some((ipv4, ipv6)) = self.tries(place.into()) else { return OVERFLOW };
        let [_, both, _, first, second] = facts.words;
        match facts.is_ipv6 {
            0 => ipv4.leaf(((both >> 32) as u32).swap_bytes()),
            _ => ipv6.leaf(&bytemuck::cast([first, second])),
        }
    }

    /// The leaf that the rules of a family give a packet, and the step that has decided it.
    #[inline(always)]
    pub fn by_rules(&self, facts: &RuleFacts) -> (Leaf, Option<&RuleStep>) {
        let (steps, mut next, mut matches) = (&self.rules[usize::from(facts.is_ipv6 != 0)], 0, 0);
        while let Some(step) = steps.get(next) {
            next += 1;
            if facts.is_opaque & step.asks_transport != 0 || matches == MOST_MATCHES {
                return (OVERFLOW, Some(step));
            } else if !step.matches(facts) {
                continue;
            }
            matches += usize::from(next > 1);
            match step.deed {
                Deed::End => return (step.target, Some(step)),
                Deed::Jump => next = step.target.into(),
                Deed::Lookup => {
                    let leaf = self.leaf_in(step.target, facts);
                    if self.groups.ranks.get(usize::from(leaf)).is_none_or(|rank| *rank >= step.least_rank) {
                        return (leaf, Some(step).filter(|_| next > 1));
                    }
                }
            }
        }
        (NO_ROUTE, None)
    }
}
