//! Which filters and which check of sources the file gives each interface, whether or not it lists it.
//!
//! No way in may be left open because the entry for it no longer matches, or was written for the device beneath it. So
//! whatever an interface's own entry does not say comes from the entry that it had, and then from its parent's.

use super::inventory::Inventory;
use crate::config::{Config, InterfaceConfig, RpFilter, Selector};
use crate::net::{Family, IfIndex, Link};
use ipnet::IpNet;
use std::collections::BTreeMap;
use std::net::IpAddr;

#[derive(Clone, Copy, Default)]
pub struct Checks<'a> {
    /// In and out.
    pub filters: [Option<&'a String>; 2],
    pub rp_filter: Option<RpFilter>,
    /// Whether it has that by its own entry, and so as its `rp_filter` in the kernel.
    pub has_own_rp_filter: bool,
    /// The parent of a macvlan that has no `rp-filter` but by that parent.
    pub follows: Option<IfIndex>,
    /// The entry that selected it by an address that it has lost.
    pub former: Option<&'a Selector>,
}

impl<'a> Checks<'a> {
    fn of(entry: &'a InterfaceConfig) -> Self {
        Self { filters: entry.filter.names(), rp_filter: entry.rp_filter, ..Self::default() }
    }

    fn or(self, other: Self) -> Self {
        let filters = [0, 1].map(|direction| self.filters[direction].or(other.filters[direction]));
        Self { filters, rp_filter: self.rp_filter.or(other.rp_filter.filter(|it| *it != RpFilter::Off)), ..self }
    }

    pub fn checks_sources(&self) -> bool {
        self.rp_filter.is_some_and(|it| it != RpFilter::Off)
    }

    pub fn is_empty(&self) -> bool {
        self.filters == [None; 2] && !self.checks_sources()
    }
}

/// The entry that a link would have by its prefix if it had this address too.
fn selecting_by<'a>(config: &'a Config, link: &Link, address: IpAddr) -> Option<(&'a Selector, &'a InterfaceConfig)> {
    let link = Link { addresses: vec![IpNet::from(address).into()], ..link.clone() };
    config
        .interface(&link)
        .filter(|(selector, entry)| matches!(selector, Selector::Prefix(_)) && !Checks::of(entry).is_empty())
}

/// The addresses to remember for a link. One is forgotten when the link has another of its family, and an entry.
fn remembered(config: &Config, link: &Link, earlier: &[IpAddr]) -> Vec<IpAddr> {
    let selector = config.interface(link).map(|(selector, _)| selector);
    let of_family = |family: Family| match selector {
        Some(Selector::Prefix(prefix)) if Family::of_prefix(prefix.0) == family => {
            let ends =
                link.routable_addresses(family).flat_map(|it| [Some(it.local), it.peer().map(|peer| peer.addr())]);
            ends.flatten().find(|address| prefix.0.contains(address))
        }
        Some(_) if link.routable_addresses(family).any(|address| !address.is_link_local()) => None,
        _ => earlier.iter().copied().find(|address| Family::of(*address) == family),
    };
    let both = [Family::Ipv4, Family::Ipv6].into_iter().filter_map(of_family);
    both.filter(|address| selecting_by(config, link, *address).is_some()).collect()
}

/// The next value of [`super::inventory::History::selected_by`].
pub fn selected_by(config: &Config, inventory: &Inventory) -> BTreeMap<u32, Vec<IpAddr>> {
    let of_link = |link: &Link| {
        let addresses = remembered(config, link, inventory.history.selected_by.get(&link.index.0).map_or(&[], |it| it));
        (!addresses.is_empty()).then_some((link.index.0, addresses))
    };
    inventory.all.links.values().filter_map(of_link).collect()
}

/// For every interface.
pub fn survey<'a>(
    config: &'a Config,
    inventory: &Inventory,
    selected_by: &BTreeMap<u32, Vec<IpAddr>>,
) -> BTreeMap<IfIndex, Checks<'a>> {
    let without_parent = |link: &Link| {
        let own = config.interface(link).map_or(Checks::default(), |(_, entry)| Checks::of(entry));
        let addresses = selected_by.get(&link.index.0).into_iter().flatten();
        let lost = addresses.filter_map(|it| selecting_by(config, link, *it)).filter(|(it, _)| !it.matches(link));
        lost.fold(Checks { has_own_rp_filter: own.rp_filter.is_some(), ..own }, |checks, (selector, entry)| Checks {
            former: Some(selector),
            ..checks.or(Checks::of(entry))
        })
    };
    let mut checks = BTreeMap::from_iter(inventory.all.links.values().map(|link| (link.index, without_parent(link))));
    for (link, traits) in
        inventory.all.with_traits().filter(|(link, it)| it.shares_parents_link() && link.outside.is_none())
    {
        let Some((parent, inherited)) = traits.parent.and_then(|it| Some((it, *checks.get(&it)?))) else { continue };
        checks.entry(link.index).and_modify(|own| {
            *own = Checks { follows: own.rp_filter.is_none().then_some(parent), ..own.or(inherited) };
        });
    }
    checks
}
