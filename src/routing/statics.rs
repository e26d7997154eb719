//! Static routes, resolved against the links that are up.

use crate::config::{Config, StaticRoute};
use crate::net::{IfIndex, Link, Links, NextHop, NextHops, Path, Route, RouteType, Target};
use ipnet::IpNet;
use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;

/// A static route without its prefix and distance. A large table has few distinct ones.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Way {
    /// Entries for one prefix at one distance share its traffic.
    gateways: Vec<(Option<IpAddr>, Option<String>)>,
    discard: Option<Target>,
    tag: u32,
}

/// Enough to show an operator what is wrong.
const MOST_FAULTS: usize = 32;

#[derive(Default)]
pub struct Statics {
    /// Sorted. Each has its prefix, its distance, and its place in `ways`.
    routes: Vec<(IpNet, u8, u32)>,
    ways: Vec<(Way, Option<Arc<Route>>)>,
    /// The routes from here on have yet to be handed out.
    next: usize,
    /// Withdrawn after the others are in, so that no packet finds a gap.
    removed: Vec<(IpNet, u8)>,
    /// The first prefix of each of `ways`.
    examples: Vec<IpNet>,
    faults: Vec<String>,
}

impl Way {
    fn new(entries: &[(IpNet, u8, &StaticRoute)]) -> Self {
        let mut way = Self { gateways: Vec::new(), discard: None, tag: 0 };
        for (.., route) in entries {
            way.gateways.extend(route.via.iter().map(|via| (Some(*via), route.interface.clone())));
            way.gateways
                .extend(route.interface.clone().filter(|_| route.via.is_empty()).map(|name| (None, Some(name))));
            way.discard = way
                .discard
                .or(route.blackhole.then_some(Target::Blackhole))
                .or(route.unreachable.then_some(Target::Unreachable));
            way.tag = route.tag.unwrap_or(way.tag);
        }
        way
    }

    /// Why a next hop could not be used even with every link up.
    fn fault(&self, links: &Links) -> Option<String> {
        let addresses = || links.values().flat_map(|link| &link.addresses);
        self.gateways.iter().find_map(|gateway| match gateway {
            (Some(via), _) if is_own(links, *via) => Some(format!("its next hop {via} is an address of this router")),
            (_, Some(name)) if links.values().all(|link| link.name != *name) => {
                Some(format!("there is no interface {name}"))
            }
            (_, Some(name)) if links.values().any(|link| link.name == *name && link.outside.is_some()) => {
                Some(format!("its interface {name} is in another VRF than this router"))
            }
            (Some(via), None) if !addresses().any(|address| address.subnet.contains(via)) => {
                Some(format!("its next hop {via} is on no connected network: correct `via`, or add `interface`"))
            }
            _ => None,
        })
    }

    fn resolve(&self, links: &Links, drained: &BTreeSet<IfIndex>) -> Option<Route> {
        let hop = |(via, name): &(Option<IpAddr>, Option<String>)| {
            let nearness = |link: &Link| match name {
                Some(name) => (*name == link.name).then_some(0),
                None => link
                    .addresses
                    .iter()
                    .filter(|address| via.is_some_and(|via| address.subnet.contains(&via)))
                    .map(|address| address.subnet.prefix_len())
                    .max(),
            };
            let is_ours = via.is_some_and(|via| is_own(links, via));
            let (_, index) = links
                .values()
                .filter(|link| link.running && link.outside.is_none() && !is_ours)
                .filter_map(|link| Some((nearness(link)?, link.index)))
                .max()?;
            Some(NextHop::new(index, *via))
        };
        let hops: NextHops = self.gateways.iter().filter_map(hop).collect();
        let hops =
            Some(hops.filtered(|hop| !drained.contains(&hop.interface))).filter(|it| !it.is_empty()).unwrap_or(hops);
        let target = if hops.is_empty() { self.discard.clone()? } else { Target::Forward(hops) };
        Some(Route { tag: self.tag, ..Route::new(RouteType::Static, Path::new(target, 0)) })
    }
}

/// Another router may have the IPv6 link-local address that this one has on another link.
fn is_own(links: &Links, address: IpAddr) -> bool {
    let is_unique = address.is_ipv4() || !crate::net::is_link_local(address);
    is_unique && links.values().flat_map(|link| &link.addresses).any(|own| own.local == address)
}

fn describe(prefix: IpNet, cause: &str) -> String {
    format!("static route {prefix}: {cause}")
}

impl Statics {
    /// Call [`Self::resolve`] next.
    pub fn configure(&mut self, config: &Config) {
        let distance = |route: &StaticRoute| route.distance.unwrap_or(config.distances.r#static);
        let mut entries: Vec<_> =
            config.static_routes.iter().map(|route| (route.prefix.0, distance(route), route)).collect();
        entries.sort_by_key(|(prefix, distance, _)| (*prefix, *distance));
        let mut ways: BTreeMap<Way, u32> = BTreeMap::new();
        let mut routes = Vec::new();
        self.examples.clear();
        for same in entries.chunk_by(|a, b| (a.0, a.1) == (b.0, b.1)) {
            let next = ways.len() as u32;
            let way = *ways.entry(Way::new(same)).or_insert(next);
            self.examples.extend((way == next).then_some(same[0].0));
            routes.push((same[0].0, same[0].1, way));
        }
        self.removed.extend(self.routes.iter().map(|(prefix, distance, _)| (*prefix, *distance)));
        self.removed
            .retain(|key| routes.binary_search_by_key(key, |(prefix, distance, _)| (*prefix, *distance)).is_err());
        let mut ways = Vec::from_iter(ways);
        ways.sort_by_key(|(_, place)| *place);
        (self.routes, self.ways, self.next) = (routes, ways.into_iter().map(|(way, _)| (way, None)).collect(), 0);
    }

    pub fn resolve(&mut self, links: &Links, drained: &BTreeSet<IfIndex>) {
        for (way, resolved) in &mut self.ways {
            let route = way.resolve(links, drained);
            if route.as_ref() != resolved.as_deref() {
                (*resolved, self.next) = (route.map(Arc::new), 0);
            }
        }
        let faults = self
            .ways
            .iter()
            .zip(&self.examples)
            .filter_map(|((way, _), prefix)| Some(describe(*prefix, &way.fault(links)?)));
        self.faults = faults.take(MOST_FAULTS).collect();
    }

    /// The next hops that cannot be used, each with one of its routes.
    pub fn faults(&self) -> &[String] {
        &self.faults
    }

    /// Why the routes to `prefix` are not in use, or not with all their next hops.
    pub fn faults_of(&self, prefix: IpNet, links: &Links) -> Vec<String> {
        let from = &self.routes[self.routes.partition_point(|(other, ..)| *other < prefix)..];
        let ways = from.iter().take_while(|(other, ..)| *other == prefix).map(|(.., way)| &self.ways[*way as usize]);
        let is_down = |route: &Option<_>| route.is_none().then(|| "the interface of its next hop is down".to_owned());
        ways.filter_map(|(way, route)| way.fault(links).or(is_down(route)))
            .map(|cause| describe(prefix, &cause))
            .collect()
    }

    pub fn is_pending(&self) -> bool {
        self.next < self.routes.len() || !self.removed.is_empty()
    }

    /// Up to `most` prefixes, each with its distance and its route.
    pub fn take_slice(&mut self, most: usize) -> Vec<(IpNet, u8, Option<Arc<Route>>)> {
        let routes = self.routes[self.next..].iter().take(most);
        let mut slice: Vec<_> =
            routes.map(|&(prefix, distance, way)| (prefix, distance, self.ways[way as usize].1.clone())).collect();
        self.next += slice.len();
        let first = self.removed.len().saturating_sub(most - slice.len());
        slice.extend(self.removed.drain(first..).map(|(prefix, distance)| (prefix, distance, None)));
        slice
    }
}
