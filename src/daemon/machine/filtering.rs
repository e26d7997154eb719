//! The kernel's copy of the filters, and their hits on every path.

use crate::dataplane::Context;
use crate::filter::{Filter, Filters};
use crate::host::features;
use crate::host::nftables::{self, Policy, Ruleset};
use anyhow::{Context as _, Result};
use ipnet::IpNet;
use std::collections::BTreeMap;
use std::sync::Arc;

const REFUSED: &str = "cannot give the kernel its copy of the filters, which takes nftables";

/// While the routes of these prefixes change, the packets from and to them must pass these policies too.
#[derive(Default)]
pub struct Overlap {
    pub policies: Vec<Policy>,
    pub prefixes: Vec<IpNet>,
}

#[derive(Default)]
pub struct Filtering {
    pub table: nftables::Table,
    /// The last one that the kernel has taken.
    policy: Policy,
    /// Why it has not taken the last one.
    pub refusal: Option<String>,
    /// The hits of each filter when the counters were cleared.
    cleared: nftables::Hits,
}

impl Filtering {
    pub fn policy(&self) -> &Policy {
        &self.policy
    }

    /// Does the slow part of [`Self::enforce`] ahead, and changes nothing for any packet.
    pub fn load(&mut self, policy: &Policy) -> Result<()> {
        self.table.load(policy.filters()).map(drop).context(REFUSED)
    }

    pub fn enforce(&mut self, policy: &Policy, overlap: &Overlap) -> Result<()> {
        self.notice_tampering();
        let others = overlap.policies.iter().filter(|_| !overlap.prefixes.is_empty());
        let beside = others.map(|other| other.beyond(policy)).collect();
        let ruleset = Ruleset { policy: policy.clone(), beside, changing: overlap.prefixes.clone() };
        let outcome = self.table.enforce(ruleset).context(REFUSED);
        self.refusal = outcome.as_ref().err().map(|error| format!("{error:#}"));
        outcome.map(|()| self.policy = policy.clone())
    }

    /// Returns whether the table has to be written again.
    pub fn notice_tampering(&mut self) -> bool {
        let was_changed = self.table.was_changed();
        if was_changed {
            tracing::warn!("somebody has changed crowfly's own nftables table: putting it back");
        }
        was_changed
    }

    /// When the router has put its settings back. The filters stay for as long as the kernel forwards anything.
    pub fn leave(&mut self) {
        let kept = if features::forwards_anything() { self.policy.filters_only() } else { Policy::default() };
        match self.enforce(&kept, &Overlap::default()) {
            Err(error) => tracing::warn!("the filters stay in nftables as they are: {error:#}"),
            Ok(()) if kept.is_empty() => {}
            Ok(()) => {
                tracing::warn!("the kernel goes on forwarding, so the filters stay in nftables, without `rp-filter`")
            }
        }
        self.table.tidy();
    }

    fn totals(&mut self, filters: &Filters, context: &Context) -> nftables::Hits {
        let by_kernel = self.table.hits();
        let total = |(name, filter): (&String, &Arc<Filter>)| {
            let mut hits = context.filter_hits(filter);
            let more =
                by_kernel.get(name).filter(|(counted, _)| counted == filter).into_iter().flat_map(|(_, hits)| hits);
            hits.iter_mut().zip(more).for_each(|(hits, more)| *hits += more);
            (name.clone(), (filter.clone(), hits))
        };
        filters.0.iter().map(total).collect()
    }

    pub fn clear(&mut self, filters: &Filters, context: &Context) {
        self.cleared = self.totals(filters, context);
    }

    /// By filter. They count since the start, or else since the counters were cleared.
    pub fn hits(&mut self, filters: &Filters, context: &Context, since_start: bool) -> BTreeMap<String, Vec<u64>> {
        let mut all = BTreeMap::new();
        for (name, (filter, mut hits)) in self.totals(filters, context) {
            let cleared = self.cleared.get(&name).filter(|(old, _)| *old == filter && !since_start);
            hits.iter_mut()
                .zip(cleared.into_iter().flat_map(|(_, hits)| hits))
                .for_each(|(hits, old)| *hits = hits.saturating_sub(*old));
            all.insert(name, hits);
        }
        all
    }
}
