//! The kernel's copy of the filters.

use crate::host::nftables::{self, Policy, Ruleset};
use crate::host::table::Table;
use anyhow::{Context as _, Result};
use ipnet::IpNet;

const REFUSED: &str = "cannot give the kernel its copy of the filters, which takes nftables";

/// While the routes of these prefixes change, the packets from and to them must pass these policies too.
#[derive(Default)]
pub struct Overlap {
    pub policies: Vec<Policy>,
    pub prefixes: Vec<IpNet>,
}

pub struct Filtering {
    pub table: nftables::Table,
    /// The last one that the kernel has taken.
    policy: Policy,
    /// Why it has not taken the last one.
    pub refusal: Option<String>,
}

impl Filtering {
    pub fn new(served: &Table) -> Self {
        Self { table: nftables::Table::new(served), policy: Policy::default(), refusal: None }
    }

    pub fn policy(&self) -> &Policy {
        &self.policy
    }

    /// Does the slow part of [`Self::enforce`] ahead, and changes nothing for any packet.
    pub fn load(&mut self, policy: &Policy) -> Result<()> {
        self.table.load(policy.filters()).context(REFUSED)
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
    pub fn leave(&mut self, forwards_anything: bool) {
        let kept = if forwards_anything { self.policy.filters_only() } else { Policy::default() };
        match self.enforce(&kept, &Overlap::default()) {
            Err(error) => tracing::warn!("the filters stay in nftables as they are: {error:#}"),
            Ok(()) if kept.is_empty() => {}
            Ok(()) => {
                tracing::warn!("the kernel goes on forwarding, so the filters stay in nftables, without `rp-filter`")
            }
        }
        self.table.tidy();
    }
}
