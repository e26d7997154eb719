//! The prefixes whose routes differ between two files.
//!
//! Filters and routes cannot change in the same instant. A packet that one file stops by a filter and the other by a
//! route could pass in between. So while a reload or a restart changes both, these prefixes' packets must pass both files' filters.

use crate::config::{Config, InterfaceConfig, StaticRoute};
use crate::host::link::Interfaces;
use crate::net::{Family, Link};
use ipnet::IpNet;
use std::collections::BTreeMap;
use std::sync::Arc;

/// More are taken for all.
const MOST_PREFIXES: usize = 1000;

#[derive(Debug, Default, PartialEq)]
pub struct Transition {
    /// Those that get a route as soon as the new addresses are added.
    pub connected: Vec<IpNet>,
    /// Those, and all the others.
    pub changing: Vec<IpNet>,
}

fn addresses(config: &Config, link: &Link) -> Vec<IpNet> {
    let entry: Option<&InterfaceConfig> = config.interface(link).map(|(_, entry)| entry);
    entry.into_iter().flat_map(|entry| &entry.address).map(|address| address.0).collect()
}

/// The subnets that `one` gives a link and `other` does not, and the static routes of `one` through them.
fn only_in(one: &Config, other: &Config, all: &Interfaces) -> Vec<IpNet> {
    let mut subnets = Vec::new();
    for link in all.links.values() {
        let others = addresses(other, link);
        let is_new = |subnet: &IpNet| !others.iter().any(|other| other.trunc().contains(subnet));
        subnets.extend(addresses(one, link).iter().map(IpNet::trunc).filter(is_new));
    }
    if subnets.len() <= MOST_PREFIXES {
        let is_through = |route: &&StaticRoute| route.via.iter().any(|via| subnets.iter().any(|it| it.contains(via)));
        let through = Vec::from_iter(one.static_routes.iter().filter(is_through).map(|route| route.prefix.0));
        subnets.extend(through);
    }
    subnets
}

fn changed_statics(old: &Config, new: &Config) -> Vec<IpNet> {
    if old.static_routes == new.static_routes {
        return Vec::new();
    }
    let mut by_prefix = BTreeMap::<IpNet, [Vec<&StaticRoute>; 2]>::new();
    for (side, config) in [old, new].into_iter().enumerate() {
        config.static_routes.iter().for_each(|route| by_prefix.entry(route.prefix.0).or_default()[side].push(route));
    }
    by_prefix.into_iter().filter(|(_, [old, new])| old != new).map(|(prefix, _)| prefix).collect()
}

fn bounded(prefixes: Vec<IpNet>) -> Vec<IpNet> {
    match prefixes.len() > MOST_PREFIXES {
        true => [Family::Ipv4, Family::Ipv6].map(Family::default_prefix).into(),
        false => IpNet::aggregate(&prefixes),
    }
}

/// The prefixes to which `old` gives a static route that beats OSPF's, and `new` does not give the same.
pub fn withdrawn_statics(old: &Config, new: &Config) -> Vec<IpNet> {
    let changed = changed_statics(old, new);
    let beats_ospf = |route: &&StaticRoute| route.distance.unwrap_or(old.distances.r#static) <= old.distances.ospf;
    let prefixes = old.static_routes.iter().filter(beats_ospf).map(|route| route.prefix.0);
    prefixes.filter(|prefix| changed.binary_search(prefix).is_ok()).collect()
}

impl Transition {
    /// From any of the `olds`.
    pub fn between(olds: &[Arc<Config>], new: &Config, all: &Interfaces) -> Self {
        let connected = Vec::from_iter(olds.iter().flat_map(|old| only_in(new, old, all)));
        let others = olds.iter().flat_map(|old| [only_in(old, new, all), changed_statics(old, new)].concat());
        Self { changing: bounded(others.chain(connected.clone()).collect()), connected: bounded(connected) }
    }
}
