//! What has been counted for filters, for as long as anybody holds them.

use super::compile::Filter;
use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

/// What one rule has decided, and the part of that which it has policed. The bytes are those of untagged frames.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct RuleCounts {
    pub hits: u64,
    pub bytes: u64,
    pub policed: u64,
    pub policed_bytes: u64,
}

impl RuleCounts {
    pub fn with(self, other: Self, join: fn(u64, u64) -> u64) -> Self {
        Self {
            hits: join(self.hits, other.hits),
            bytes: join(self.bytes, other.bytes),
            policed: join(self.policed, other.policed),
            policed_bytes: join(self.policed_bytes, other.policed_bytes),
        }
    }
}

impl Filter {
    /// By rule, and then for malformed packets.
    pub fn by_rule(&self, words: &[u64]) -> Vec<RuleCounts> {
        let pairs = words.as_chunks().0;
        let decided = |[hits, bytes]: &[u64; 2]| RuleCounts { hits: *hits, bytes: *bytes, ..RuleCounts::default() };
        let mut counts = Vec::from_iter(pairs[..=self.malformed()].iter().map(decided));
        for (act, place) in self.acts.iter().enumerate() {
            [counts[*place].policed, counts[*place].policed_bytes] = pairs[self.policed_by(act)];
        }
        counts
    }
}

/// By the address of a filter, which its weak reference keeps from being used again.
#[derive(Clone, Default)]
pub struct Ledger(BTreeMap<usize, (Weak<Filter>, Vec<u64>)>);

impl Ledger {
    /// [`Filter::count_words`] of them.
    pub fn words(&mut self, filter: &Arc<Filter>) -> &mut [u64] {
        let new = || (Arc::downgrade(filter), vec![0; filter.count_words()]);
        &mut self.0.entry(Arc::as_ptr(filter).addr()).or_insert_with(new).1
    }

    pub fn of(&self, filter: &Arc<Filter>) -> Vec<u64> {
        self.0.get(&Arc::as_ptr(filter).addr()).map_or_else(|| vec![0; filter.count_words()], |it| it.1.clone())
    }

    /// `words` may hold several runs of the filter's.
    pub fn add(&mut self, filter: &Arc<Filter>, words: impl IntoIterator<Item = u64>) {
        let sums = self.words(filter);
        (0..sums.len()).cycle().zip(words).for_each(|(place, word)| sums[place] += word);
    }

    /// What this has beyond `other`, for the filters that somebody still holds.
    pub fn beyond(mut self, other: &Self) -> Self {
        self.0.retain(|_, (filter, _)| filter.strong_count() > 0);
        for (address, (_, words)) in &mut self.0 {
            let others = other.0.get(address).into_iter().flat_map(|it| &it.1);
            words.iter_mut().zip(others).for_each(|(word, other)| *word = word.saturating_sub(*other));
        }
        self
    }
}
