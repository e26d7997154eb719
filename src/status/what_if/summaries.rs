//! What other border routers would advertise once a network is cut off from this router in its own area.
//!
//! Their old summary-LSAs would otherwise promise a way to a network that is gone.

use super::network::Network;
use crate::config::OspfConfig;
use crate::net::{RouteType, TopologyId};
use crate::ospf::calc::{Calculation, Tree};
use crate::ospf::database::Scope;
use crate::ospf::wire::{Body, Cost, LsType, Lsa, SummaryLsa};
use std::collections::BTreeMap;

/// Returns whether it changed `network`.
pub fn revise(network: &mut Network, config: &OspfConfig, before: &Calculation, after: &Calculation) -> bool {
    let (mut views, mut revised) = (BTreeMap::new(), false);
    for (&area, tree) in before.trees(TopologyId::DEFAULT) {
        let ranges = config.area(area).ranges.iter().map(|range| range.prefix.0);
        let ranges = ranges.filter(|prefix| before.ranges(config, *prefix).next().is_some());
        for prefix in tree.graph.stubs.iter().map(|(prefix, ..)| *prefix).chain(ranges) {
            let is_inside = |tree: &Tree| {
                let first = tree.graph.stubs.partition_point(|(other, ..)| *other < prefix);
                tree.graph.stubs.get(first).is_some_and(|(other, ..)| *other == prefix)
            };
            if after.tree(area).is_some_and(is_inside) || after.ranges(config, prefix).next().is_some() {
                continue;
            }
            let elsewhere = network.database.scopes().into_iter().filter(|scope| *scope != Scope::Area(area));
            let summaries = elsewhere.flat_map(|scope| {
                network.database.live_for(scope, LsType::SUMMARY, prefix).map(Lsa::key).map(move |key| (scope, key))
            });
            for (scope, key) in Vec::from_iter(summaries) {
                let border = key.advertising_router;
                // One that is not in the area only passes on what it hears from those that are.
                let view = views.entry((border, area)).or_insert_with(|| network.seen_from(border, area, config));
                let inside = view.iter().flat_map(|view| {
                    let held = view.prefixes().filter(|inner| prefix.contains(inner));
                    let held = held.filter(|inner| *inner == prefix || !is_inside(tree));
                    held.filter_map(|inner| view.internal_route(config, &network.database, inner))
                });
                match inside
                    .filter(|route| route.route_type == RouteType::IntraArea)
                    .max_by_key(|route| route.path.cost)
                {
                    Some(route) => {
                        let other_metrics = route.topologies.iter().map(|(id, path)| (id.0, Cost(path.cost))).collect();
                        let body = SummaryLsa { mask: prefix.netmask(), metric: Cost(route.path.cost), other_metrics };
                        network.replace(scope, key, &Body::Summary(body));
                    }
                    None => drop(network.database.remove(scope, key)),
                }
                revised = true;
            }
        }
    }
    revised
}
