//! The router's filters: compiled, copied into nftables, and counted on every path.

use super::plan::Plan;
use crate::config::Config;
use crate::dataplane::Context;
use crate::filter::{Filter, Filters};
use crate::host::{features, nftables};
use crate::status::FilterHits;
use anyhow::{Context as _, Result};
use arc_swap::ArcSwap;
use std::collections::BTreeMap;
use std::sync::Arc;

#[derive(Default)]
pub struct Filtering {
    pub compiled: Filters,
    pub table: nftables::Table,
    /// The interfaces that have filters, by name. Other threads read them too.
    pub bindings: Arc<ArcSwap<nftables::Bindings>>,
    /// The hits of each filter when the counters were cleared.
    cleared: nftables::Hits,
}

impl Filtering {
    /// Returns the ones that were there before.
    pub fn compile(&mut self, config: &Config) -> Result<Filters> {
        let new = Filters::compile(config, &self.compiled)?;
        Ok(std::mem::replace(&mut self.compiled, new))
    }

    pub fn install(&mut self, plan: &Plan<'_>) -> Result<()> {
        let bindings = plan.filters(&self.compiled);
        self.bindings.store(bindings.clone().into());
        self.table.install(bindings).context("cannot give the kernel its copy of the filters, which takes nftables")
    }

    /// When the router has put its settings back. The table stays for as long as the kernel forwards anything.
    pub fn leave(&mut self) {
        if !features::forwards_anything() {
            let _ = self
                .table
                .install(nftables::Bindings::new())
                .inspect_err(|error| tracing::warn!("the filters stay in nftables: {error}"));
        } else if !self.bindings.load().is_empty() {
            tracing::info!("the kernel goes on forwarding, so the filters stay in nftables");
        }
    }

    fn totals(&mut self, context: &Context) -> nftables::Hits {
        let by_kernel = self.table.hits();
        let total = |(name, filter): (&String, &Arc<Filter>)| {
            let mut hits = context.filter_hits(filter);
            let more =
                by_kernel.get(name).filter(|(counted, _)| counted == filter).into_iter().flat_map(|(_, hits)| hits);
            hits.iter_mut().zip(more).for_each(|(hits, more)| *hits += more);
            (name.clone(), (filter.clone(), hits))
        };
        self.compiled.0.iter().map(total).collect()
    }

    pub fn clear(&mut self, context: &Context) {
        self.cleared = self.totals(context);
    }

    /// Since the start, or else since the counters were cleared.
    pub fn hits(&mut self, context: &Context, since_start: bool) -> BTreeMap<String, FilterHits> {
        let mut all = BTreeMap::new();
        for (name, (filter, mut hits)) in self.totals(context) {
            let cleared = self.cleared.get(&name).filter(|(old, _)| *old == filter && !since_start);
            hits.iter_mut()
                .zip(cleared.into_iter().flat_map(|(_, hits)| hits))
                .for_each(|(hits, old)| *hits = hits.saturating_sub(*old));
            all.insert(name, FilterHits { hits, interfaces: Default::default() });
        }
        for (interface, filters) in self.bindings.load().iter() {
            for (direction, filter) in
                filters.iter().enumerate().filter_map(|(direction, it)| Some((direction, it.as_ref()?)))
            {
                all.entry(filter.name.clone()).and_modify(|it| it.interfaces[direction].push(interface.clone()));
            }
        }
        all
    }
}
