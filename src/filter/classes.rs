//! Lengths and TTLs, as the few classes that the rules of one filter tell apart.
//!
//! A class rides in the spare bits of another field, so a filter that goes by neither pays nothing for them.

use super::rule::{Rule, holds};
use std::collections::BTreeSet;

const LAST: [u128; 2] = [65535, 255];
const _: () = assert!(crate::config::MOST_CLASSES[0] <= 1 << 7 && crate::config::MOST_CLASSES[1] <= 1 << 5);

/// For lengths and for TTLs, the first value of each class.
pub(super) struct Classes([Vec<u128>; 2]);

impl Classes {
    pub fn of(rules: &[Rule]) -> Self {
        Self([0, 1].map(|side| {
            let edges = rules.iter().flat_map(|rule| &*rule.extents[side]).flat_map(|(first, last)| [*first, last + 1]);
            Vec::from_iter(BTreeSet::from_iter(edges.chain([0]).filter(|edge| *edge <= LAST[side])))
        }))
    }

    pub fn are_needed(&self) -> bool {
        self.0.iter().any(|starts| starts.len() > 1)
    }

    pub fn allowed(&self, rule: &Rule, side: usize) -> Vec<u128> {
        let allowed = (0..).zip(&self.0[side]).filter(|(_, start)| holds(&rule.extents[side], (**start, **start)));
        allowed.map(|(class, _)| class).collect()
    }

    /// The class of each TTL, and then of each length.
    pub fn table(&self) -> Vec<u8> {
        let of =
            |side: usize| (0..=LAST[side]).map(move |it| self.0[side].partition_point(|start| *start <= it) as u8 - 1);
        if self.are_needed() { of(1).chain(of(0)).collect() } else { Vec::new() }
    }
}
