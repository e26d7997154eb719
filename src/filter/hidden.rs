//! Finding the rules that can never decide.

use super::compile::Filter;
use super::image::{NO_PORTS, Ranges};
use super::key::{self, Fragment, Key};
use super::rule::{Rule, holds};
use std::sync::Arc;

/// Comparisons of ranges. Beyond this, a filter's remaining rules get no warning.
const MOST_STEPS: usize = 20_000_000;

impl Rule {
    fn families(&self) -> impl Iterator<Item = usize> {
        (0..2).filter(|family| self.has_family(*family))
    }

    fn flags(&self) -> impl Iterator<Item = u8> {
        (0..=255).filter(|flags| self.takes_flags(*flags))
    }

    /// A packet that it matches, if there is any.
    fn sample(&self) -> Option<Key> {
        let family = self.families().next()?;
        let fragment =
            [Fragment::Whole, Fragment::First, Fragment::Later].into_iter().find(|it| self.fragments[*it as usize])?;
        Some(Key {
            addresses: self.addresses[family].each_ref().map(|ranges| ranges[0].0),
            ports: self
                .ports
                .each_ref()
                .map(|ranges| if fragment == Fragment::Later { NO_PORTS } else { ranges[0].0 as u32 }),
            kind: key::kind(self.protocols[0].0 as u8, self.flags().next()?, fragment),
            length: self.extents[0][0].0 as u16,
            ttl: self.extents[1][0].0 as u8,
            dscp: self.dscp[0].0 as u8,
            is_ipv6: family == 1,
        })
    }

    /// Later fragments count only for a rule that asks for nothing else.
    fn covers(&self, other: &Self, steps: &mut usize) -> bool {
        let mut within = |(outer, inner): (&Ranges, &Ranges)| {
            Arc::ptr_eq(outer, inner) || inner.iter().all(|range| (*steps += 1, holds(outer, *range)).1)
        };
        let places = if other.fragments == [false, false, true] { 2..3 } else { 0..2 };
        let has_ports = places.start == 0;
        let ports = self.ports.iter().zip(&other.ports).filter(|_| has_ports);
        let addresses = other.families().flat_map(|family| self.addresses[family].iter().zip(&other.addresses[family]));
        let asks_flags = has_ports && (self.tcp_flags.0 != 0 || self.established.is_some());
        places.into_iter().all(|place| self.fragments[place] || !other.fragments[place])
            && [(&self.protocols, &other.protocols), (&self.dscp, &other.dscp)]
                .into_iter()
                .chain(self.extents.iter().zip(&other.extents))
                .chain(ports)
                .chain(addresses)
                .all(&mut within)
            && (!asks_flags || {
                *steps += 256;
                let mut own = self.flags();
                other.flags().all(|flags| own.any(|it| it == flags))
            })
    }
}

/// The place of each such rule, with that of an earlier one which matches all its packets, or `None` if it matches none.
pub fn hidden_rules(filter: &Filter) -> Vec<(usize, Option<usize>)> {
    let (mut hidden, mut steps) = (Vec::new(), 0);
    for (place, rule) in filter.rules.iter().enumerate().take(filter.rules.len() - 1) {
        let Some(sample) = rule.sample() else {
            hidden.push((place, None));
            continue;
        };
        let found = filter.first_match(sample, |earlier| {
            steps += 1;
            earlier == place || steps > MOST_STEPS || filter.rules[earlier].covers(rule, &mut steps)
        });
        hidden.extend(
            found.filter(|earlier| *earlier != place && steps <= MOST_STEPS).map(|earlier| (place, Some(earlier))),
        );
    }
    hidden
}
