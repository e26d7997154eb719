//! What other border routers would advertise once a destination is cut off from this router in its own area.
//!
//! Their old summary-LSAs would otherwise promise a way to something that is gone.

use super::network::Network;
use crate::config::OspfConfig;
use crate::net::{AreaId, Route, RouteType, RouterId, TopologyId};
use crate::ospf::calc::{Calculation, Tree};
use crate::ospf::database::{Database, Position, Scope};
use crate::ospf::wire::{About, Body, Cost, LsType, Lsa, RouterFlags, SummaryLsa};
use ipnet::IpNet;
use std::collections::{BTreeMap, BTreeSet};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Destination {
    Network(IpNet),
    Range(IpNet),
    Boundary(RouterId),
}

/// What a border router that calculates like this one would summarise from `area`.
fn destinations(calculation: &Calculation, config: &OspfConfig, area: AreaId) -> BTreeSet<Destination> {
    let of_tree = |tree: &Tree| {
        let boundaries = tree.routers().filter(|router| tree.flags(*router).has(RouterFlags::BOUNDARY));
        let boundaries = boundaries.map(|router| Destination::Boundary(tree.graph.vertices[router].advertiser));
        Vec::from_iter(tree.graph.stubs.iter().map(|(prefix, ..)| Destination::Network(*prefix)).chain(boundaries))
    };
    let ranges = config.area(area).ranges.iter().map(|range| range.prefix.0);
    let active = ranges.filter(|prefix| calculation.ranges(config, *prefix).next().is_some());
    calculation.tree(area).into_iter().flat_map(of_tree).chain(active.map(Destination::Range)).collect()
}

impl Destination {
    fn summaries_outside(self, area: AreaId, database: &Database) -> Vec<Position> {
        let mut found = Vec::new();
        for scope in database.scopes().into_iter().filter(|scope| *scope != Scope::Area(area)) {
            let position = |lsa: &Lsa| (scope, lsa.key());
            match self {
                Self::Network(prefix) | Self::Range(prefix) => {
                    found.extend(database.live_for(scope, LsType::SUMMARY, prefix).map(position));
                }
                Self::Boundary(id) => found.extend(database.live_for_boundary(scope, id).map(position)),
            }
        }
        found
    }

    /// The summary that the router which calculated `view` would originate (§12.4.3).
    fn summary(self, view: &Calculation, config: &OspfConfig, database: &Database) -> Option<SummaryLsa> {
        let is_inside = |route: &Route| route.route_type == RouteType::IntraArea;
        let inside = |prefix| view.internal_route(config, database, prefix).filter(is_inside);
        let (about, route) = match self {
            Self::Network(prefix) => (About::network(config.version(), prefix), inside(prefix)?),
            Self::Range(range) => {
                let held = view.prefixes().filter(|prefix| range.contains(prefix)).filter_map(inside);
                (About::network(config.version(), range), held.max_by_key(|route| route.path.cost)?)
            }
            Self::Boundary(id) => {
                (About::router(config.version(), id), view.boundary_route(config, database, id).filter(is_inside)?)
            }
        };
        let other_metrics = route.topologies.iter().map(|(id, path)| (id.0, Cost(path.cost))).collect();
        Some(SummaryLsa { about, metric: Cost(route.path.cost), other_metrics })
    }
}

/// Returns whether it changed `network`.
pub fn revise(network: &mut Network, config: &OspfConfig, before: &Calculation, after: &Calculation) -> bool {
    // This router's policy is not that of the others.
    let (config, mut revised) = (&OspfConfig { install: None, ..config.clone() }, false);
    for (&area, _) in before.trees(TopologyId::DEFAULT) {
        let mut views = BTreeMap::new();
        for lost in &destinations(before, config, area) - &destinations(after, config, area) {
            for (scope, key) in lost.summaries_outside(area, &network.database) {
                let border = key.advertising_router;
                // One that is not in the area has no view: it only passes on what it hears from those that are.
                let view = views.entry(border).or_insert_with(|| network.seen_from(border, area, config));
                match view.as_ref().and_then(|view| lost.summary(view, config, &network.database)) {
                    Some(summary) => network.replace(scope, key, &Body::Summary(summary)),
                    None => drop(network.database.remove(scope, key)),
                }
                revised = true;
            }
        }
    }
    revised
}
