//! Static routes, resolved against the links that are up.

use crate::config::{Config, StaticRoute};
use crate::net::{Link, Links, NextHop, NextHops, Path, Route, RouteType, Target};
use ipnet::Ipv4Net;
use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::sync::Arc;

/// A static route without its prefix and distance. A large table has few distinct ones.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Way {
    /// Entries for one prefix at one distance share its traffic.
    gateways: Vec<(Option<Ipv4Addr>, Option<String>)>,
    discard: Option<Target>,
    tag: u32,
}

#[derive(Default)]
pub struct Statics {
    /// Sorted. Each has its prefix, its distance, and its place in `ways`.
    routes: Vec<(Ipv4Net, u8, u32)>,
    ways: Vec<(Way, Option<Arc<Route>>)>,
    /// The routes from here on have yet to be handed out.
    next: usize,
    /// Withdrawn after the others are in, so that no packet finds a gap.
    removed: Vec<(Ipv4Net, u8)>,
}

impl Way {
    fn new(entries: &[(Ipv4Net, u8, &StaticRoute)]) -> Self {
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

    fn resolve(&self, links: &Links) -> Option<Route> {
        let hop = |(via, name): &(Option<Ipv4Addr>, Option<String>)| {
            let nearness = |link: &Link| match name {
                Some(name) => (*name == link.name).then_some(0),
                None => link
                    .addresses
                    .iter()
                    .filter(|address| via.is_some_and(|via| address.subnet.contains(&via)))
                    .map(|address| address.subnet.prefix_len())
                    .max(),
            };
            let is_ours = links.values().flat_map(|link| &link.addresses).any(|address| Some(address.local) == *via);
            let (_, index) = links
                .values()
                .filter(|link| link.running && !is_ours)
                .filter_map(|link| Some((nearness(link)?, link.index)))
                .max()?;
            Some(NextHop::new(index, *via))
        };
        let hops: NextHops = self.gateways.iter().filter_map(hop).collect();
        let target = if hops.is_empty() { self.discard.clone()? } else { Target::Forward(hops) };
        Some(Route { tag: self.tag, ..Route::new(RouteType::Static, Path::new(target, 0)) })
    }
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
        for same in entries.chunk_by(|a, b| (a.0, a.1) == (b.0, b.1)) {
            let next = ways.len() as u32;
            routes.push((same[0].0, same[0].1, *ways.entry(Way::new(same)).or_insert(next)));
        }
        self.removed.extend(self.routes.iter().map(|(prefix, distance, _)| (*prefix, *distance)));
        self.removed
            .retain(|key| routes.binary_search_by_key(key, |(prefix, distance, _)| (*prefix, *distance)).is_err());
        let mut ways = Vec::from_iter(ways);
        ways.sort_by_key(|(_, place)| *place);
        (self.routes, self.ways, self.next) = (routes, ways.into_iter().map(|(way, _)| (way, None)).collect(), 0);
    }

    pub fn resolve(&mut self, links: &Links) {
        for (way, resolved) in &mut self.ways {
            let route = way.resolve(links);
            if route.as_ref() != resolved.as_deref() {
                (*resolved, self.next) = (route.map(Arc::new), 0);
            }
        }
    }

    pub fn is_pending(&self) -> bool {
        self.next < self.routes.len() || !self.removed.is_empty()
    }

    /// Up to `most` prefixes, each with its distance and its route.
    pub fn take_slice(&mut self, most: usize) -> Vec<(Ipv4Net, u8, Option<Arc<Route>>)> {
        let routes = self.routes[self.next..].iter().take(most);
        let mut slice: Vec<_> =
            routes.map(|&(prefix, distance, way)| (prefix, distance, self.ways[way as usize].1.clone())).collect();
        self.next += slice.len();
        let first = self.removed.len().saturating_sub(most - slice.len());
        slice.extend(self.removed.drain(first..).map(|(prefix, distance)| (prefix, distance, None)));
        slice
    }
}
