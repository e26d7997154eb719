//! The hits of the filters on every path, for any thread to read. A rule keeps its own for as long as it keeps its meaning.

use crate::config::{Config, FilterRule};
use crate::dataplane::tables::Tables;
use crate::filter::{Filter, Filters, Ledger, RuleCounts};
use crate::host::nftables::Meter;
use arc_swap::ArcSwap;
use std::collections::{BTreeMap, HashMap, VecDeque};
use std::sync::Arc;

type ByRule = Vec<RuleCounts>;

#[derive(Clone)]
struct Counted {
    filter: Arc<Filter>,
    /// What its rules had counted in earlier filters, less what this one had if it was in force before. It may wrap.
    carried: Arc<ByRule>,
    /// Its hits when the counters were cleared.
    cleared: Arc<ArcSwap<ByRule>>,
}

/// The filters of the file that is in force.
#[derive(Clone)]
pub struct Hits {
    pub config: Arc<Config>,
    by_name: BTreeMap<String, Counted>,
    tables: Arc<Tables>,
    kernel: Meter,
    /// What each earlier filter had counted when another took its place. A rollback brings one back.
    superseded: Ledger,
}

fn joined(counts: ByRule, others: &[RuleCounts], join: fn(u64, u64) -> u64) -> ByRule {
    let others = others.iter().copied().chain(std::iter::repeat(RuleCounts::default()));
    counts.into_iter().zip(others).map(|(own, other)| own.with(other, join)).collect()
}

/// For each new rule, and then for the default and for malformed packets, the place of the old one that it stands for.
fn forebears(old: &[FilterRule], new: &[FilterRule]) -> Vec<Option<usize>> {
    let mut found = vec![None; new.len()];
    let (old_meanings, new_meanings) =
        (Vec::from_iter(old.iter().map(FilterRule::meaning)), Vec::from_iter(new.iter().map(FilterRule::meaning)));
    let mut is_taken = vec![false; old.len()];
    // Among rules that mean the same, the name decides first.
    for by_name in [true, false] {
        let mut free = HashMap::<_, VecDeque<_>>::new();
        for place in (0..old.len()).filter(|place| !is_taken[*place]) {
            free.entry((&old_meanings[place], old[place].name.as_ref().filter(|_| by_name)))
                .or_default()
                .push_back(place);
        }
        for (place, forebear) in found.iter_mut().enumerate().filter(|(_, it)| it.is_none()) {
            *forebear = free
                .get_mut(&(&new_meanings[place], new[place].name.as_ref().filter(|_| by_name)))
                .and_then(VecDeque::pop_front);
            forebear.inspect(|place| is_taken[*place] = true);
        }
    }
    found.into_iter().chain([Some(old.len()), Some(old.len() + 1)]).collect()
}

impl Counted {
    fn total(&self, ledger: &Ledger) -> ByRule {
        // The kernel's counts go if somebody flushes its rules.
        let at_least_zero = |count: u64, carried: u64| count.saturating_add_signed(carried.cast_signed());
        joined(self.filter.by_rule(&ledger.of(&self.filter)), &self.carried, at_least_zero)
    }
}

impl Hits {
    /// Call it once the `filters` have taken the place of the `earlier` ones on every path.
    pub(super) fn new(
        config: Arc<Config>,
        filters: &Filters,
        (tables, kernel): (Arc<Tables>, Meter),
        earlier: Option<&Self>,
    ) -> Self {
        let superseded = earlier.map(|it| it.superseded.clone().beyond(&Ledger::default())).unwrap_or_default();
        let mut hits = Self { config, by_name: BTreeMap::new(), tables, kernel, superseded };
        let is_kept = |it: &&Counted| filters.0.get(&it.filter.name) == Some(&it.filter);
        let gone = Vec::from_iter(earlier.iter().flat_map(|it| it.by_name.values()).filter(|it| !is_kept(it)));
        let ledger = earlier.filter(|_| !gone.is_empty()).map(Self::read).unwrap_or_default();
        gone.iter().for_each(|it| hits.superseded.words(&it.filter).copy_from_slice(&ledger.of(&it.filter)));
        for (name, filter) in &filters.0 {
            let old = earlier.and_then(|it| it.by_name.get(name).zip(it.config.filters.get(name)));
            let counted = old.map(|it| it.0).filter(is_kept).cloned().unwrap_or_else(|| {
                let places = old.zip(hits.config.filters.get(name)).map(|((_, old), new)| forebears(old, new));
                let places = places.unwrap_or_else(|| vec![None; filter.malformed() + 1]);
                let inherited = |counts: Option<ByRule>| {
                    Vec::from_iter(
                        places
                            .iter()
                            .map(|place| place.and_then(|it| counts.as_ref()?.get(it).copied()).unwrap_or_default()),
                    )
                };
                let before = filter.by_rule(&hits.superseded.of(filter));
                Counted {
                    filter: filter.clone(),
                    carried: joined(inherited(old.map(|it| it.0.total(&ledger))), &before, u64::wrapping_sub).into(),
                    cleared: ArcSwap::from_pointee(inherited(old.map(|it| it.0.cleared.load().to_vec()))).into(),
                }
            });
            hits.by_name.insert(name.clone(), counted);
        }
        hits
    }

    pub fn filters(&self) -> Filters {
        Filters(self.by_name.iter().map(|(name, counted)| (name.clone(), counted.filter.clone())).collect())
    }

    fn read(&self) -> Ledger {
        let (mut ledger, by_kernel) = (self.tables.filters.hits(), self.kernel.hits());
        self.by_name.values().for_each(|it| ledger.add(&it.filter, by_kernel.of(&it.filter)));
        ledger
    }

    /// This asks the kernel, so it is not for the control thread.
    pub fn since_start(&self) -> Vec<(Arc<Filter>, ByRule)> {
        let ledger = self.read();
        self.by_name.values().map(|counted| (counted.filter.clone(), counted.total(&ledger))).collect()
    }

    pub fn since_cleared(&self) -> Vec<(Arc<Filter>, ByRule)> {
        let all = self.since_start().into_iter().zip(self.by_name.values());
        all.map(|((filter, hits), counted)| (filter, joined(hits, &counted.cleared.load(), u64::saturating_sub)))
            .collect()
    }

    pub fn clear(&self) {
        for ((_, hits), counted) in self.since_start().into_iter().zip(self.by_name.values()) {
            counted.cleared.store(hits.into());
        }
    }
}
