//! The hits of the filters on every path, for any thread to read.

use crate::config::Config;
use crate::dataplane::tables::Tables;
use crate::filter::{Filter, Filters};
use crate::host::nftables::Meter;
use arc_swap::ArcSwap;
use std::collections::BTreeMap;
use std::sync::Arc;

#[derive(Clone)]
struct Counted {
    filter: Arc<Filter>,
    /// Its hits when the counters were cleared. This lasts for as long as the filter is in force.
    cleared: Arc<ArcSwap<Vec<u64>>>,
}

/// The filters of the file that is in force.
#[derive(Clone)]
pub struct Hits {
    pub config: Arc<Config>,
    by_name: BTreeMap<String, Counted>,
    kernel: Meter,
}

impl Hits {
    /// A filter that was among the `earlier` ones stays cleared.
    pub(super) fn new(config: Arc<Config>, filters: &Filters, kernel: Meter, earlier: Option<&Self>) -> Self {
        let counted = |(name, filter): (&String, &Arc<Filter>)| {
            let known = earlier.and_then(|earlier| earlier.by_name.get(name)).filter(|known| known.filter == *filter);
            (
                name.clone(),
                known.cloned().unwrap_or_else(|| Counted { filter: filter.clone(), cleared: Arc::default() }),
            )
        };
        Self { config, by_name: filters.0.iter().map(counted).collect(), kernel }
    }

    pub fn filters(&self) -> Filters {
        Filters(self.by_name.iter().map(|(name, counted)| (name.clone(), counted.filter.clone())).collect())
    }

    /// By filter. This asks the kernel, so it is not for the control thread.
    pub fn since_start(&self, tables: &Tables) -> BTreeMap<String, Vec<u64>> {
        let by_kernel = self.kernel.hits();
        let total = |(name, Counted { filter, .. }): (&String, &Counted)| {
            let mut hits = tables.filters.hits(filter);
            let more = by_kernel.get(name).filter(|(other, _)| other == filter).into_iter().flat_map(|(_, hits)| hits);
            hits.iter_mut().zip(more).for_each(|(hits, more)| *hits += more);
            (name.clone(), hits)
        };
        self.by_name.iter().map(total).collect()
    }

    pub fn since_cleared(&self, tables: &Tables) -> BTreeMap<String, Vec<u64>> {
        let mut all = self.since_start(tables);
        for (hits, counted) in all.values_mut().zip(self.by_name.values()) {
            hits.iter_mut()
                .zip(counted.cleared.load().iter())
                .for_each(|(hits, old)| *hits = hits.saturating_sub(*old));
        }
        all
    }

    pub fn clear(&self, tables: &Tables) {
        for (hits, counted) in self.since_start(tables).into_values().zip(self.by_name.values()) {
            counted.cleared.store(hits.into());
        }
    }
}
