//! A file laid over a machine: which interfaces it selects, what they lie on, and what judges their packets.

use super::cabling::{self, Cabled, Stack};
use super::checks::{self, Checks};
use super::inventory::Inventory;
use super::modes::Refusals;
use crate::config::{Config, RpFilter, Selector, yaml};
use crate::host::link::Interfaces;
use crate::net::{IfIndex, Link, LinkKind};
use anyhow::{Result, bail};
use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

pub struct Plan<'a> {
    pub config: &'a Config,
    pub inventory: &'a Inventory,
    pub(super) cabled: Vec<Cabled<'a>>,
    pub(super) checks: BTreeMap<IfIndex, Checks<'a>>,
    pub(super) selected_by: BTreeMap<u32, Vec<IpAddr>>,
    pub(super) routes_ipv6: bool,
}

/// The interfaces that the file names and the machine lacks.
pub fn missing<'a>(config: &'a Config, all: &Interfaces) -> Vec<&'a str> {
    let present = BTreeSet::from_iter(all.links.values().map(|link| &link.name));
    let lacking = |selector: &'a Selector| match selector {
        Selector::Name(name) if !present.contains(name) => Some(name.as_str()),
        _ => None,
    };
    config.interfaces.iter().filter_map(|(selector, _)| lacking(selector)).collect()
}

/// Some may come later. But if none is there, the file was probably written for another machine.
pub fn check_interfaces(config: &Config, all: &Interfaces) -> Result<()> {
    let others = || all.links.values().filter(|link| link.kind != LinkKind::Loopback);
    let missing = missing(config, all);
    if missing.is_empty() || others().any(|link| config.interface(link).is_some()) {
        return Ok(());
    }
    let names: Vec<&str> = others().map(|link| link.name.as_str()).collect();
    let hint = yaml::suggestion(missing[0], names.iter().copied()).map(|near| format!(" (did you mean {near}?)"));
    let present = if names.is_empty() { "only lo".to_owned() } else { names.join(", ") };
    bail!(
        "there is no interface {}{}: create it, or correct the name under `interfaces`; this machine has {present}",
        missing.join(" or "),
        hint.unwrap_or_default()
    )
}

/// The interfaces that the file selects and the router leaves out, each with the reason.
pub fn left_out<'a>(config: &'a Config, all: &'a Interfaces) -> impl Iterator<Item = (&'a str, String)> {
    all.links.values().filter_map(|link| Some((&*link.name, config.leaves_out(link)?)))
}

impl<'a> Plan<'a> {
    pub fn new(config: &'a Config, inventory: &'a Inventory) -> Self {
        let selected_by = checks::selected_by(config, inventory);
        // Nothing is known of the hardware while the inventory is being read.
        let mode = |index| Some(inventory.hardware.get(&index)?.nic.mode(&config.dataplane, &Refusals::default()));
        let is_native = |index| mode(index).is_none_or(|mode| mode.is_ok_and(|it| it.native));
        Self {
            config,
            inventory,
            cabled: cabling::survey(config, &inventory.all, is_native),
            checks: checks::survey(config, inventory, &selected_by),
            selected_by,
            routes_ipv6: config.routes_ipv6(),
        }
    }

    /// The interfaces that the fast path is to serve.
    pub fn served(&self) -> impl Iterator<Item = (&Cabled<'a>, &Stack)> {
        self.cabled.iter().filter_map(|cabled| Some((cabled, cabled.stack.as_ref()?.as_ref().ok()?)))
    }

    /// Those that it cannot serve, each with the reason.
    pub fn left_to_kernel(&self) -> impl Iterator<Item = (&'a Link, &String)> {
        self.cabled.iter().filter_map(|cabled| Some((cabled.link, cabled.stack.as_ref()?.as_ref().err()?)))
    }

    /// The devices that are to have a program and sockets.
    pub fn port_links(&self) -> Vec<&'a Link> {
        let ports = BTreeSet::from_iter(self.served().flat_map(|(_, stack)| &stack.ports));
        ports.into_iter().filter_map(|index| self.inventory.all.links.get(index)).collect()
    }

    pub(super) fn checks_of(&self, index: IfIndex) -> Checks<'a> {
        self.checks.get(&index).copied().unwrap_or_default()
    }

    /// What `rp_filter` checks on an interface once the router has made its settings. The kernel goes by the greater
    /// number of the interface's own and the one for all, so loose beats strict.
    pub(super) fn kernel_rp_filter(&self, index: IfIndex) -> RpFilter {
        let (checks, inventory) = (self.checks_of(index), self.inventory);
        let wanted = checks.rp_filter.filter(|_| checks.has_own_rp_filter).map(|it| it as i8);
        let to_be_set = wanted.filter(|wanted| inventory.history.rp_filters.get(&index) != Some(wanted));
        let own = to_be_set.or(inventory.get(index).map(|(_, traits)| traits.sysctls.rp_filter));
        RpFilter::of_sysctl(own.unwrap_or(0).max(inventory.rp_filter_for_all))
    }

    /// For IPv4 and for IPv6.
    pub(super) fn source_checks(&self, index: IfIndex) -> [RpFilter; 2] {
        let (checks, by_kernel) = (self.checks_of(index), self.kernel_rp_filter(index));
        let asked = checks.rp_filter.unwrap_or_default();
        // Linux has no such setting for IPv6, and a file that is only about IPv4 does not ask for one.
        [
            if checks.has_own_rp_filter { asked } else { asked.stricter(by_kernel) },
            if self.routes_ipv6 { asked } else { RpFilter::Off },
        ]
    }

    /// The interface by which a way back may leave beside the ingress itself. Linux's own strict check knows of none.
    pub(super) fn shares_link_with(&self, index: IfIndex) -> Option<IfIndex> {
        self.checks_of(index).follows.filter(|_| self.kernel_rp_filter(index) != RpFilter::Strict)
    }
}
