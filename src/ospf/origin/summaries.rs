//! Our summary-LSAs (§12.4.3, RFC 3509 §2.2 (3)).

use super::drain::summary_cost;
use super::issuer::Issuer;
use super::view::View;
use crate::config::{AreaType, Policy, Range, Ruling};
use crate::net::{AreaId, Path, Route, RouteType, RouterId, Target, TopologyId};
use crate::ospf::backlog::Subject;
use crate::ospf::database::{InterfaceId, Scope};
use crate::ospf::wire::{About, Body, Cost, LsType, LsaKey, RouterFlags, SummaryLsa, boundary_router};
use ipnet::IpNet;
use std::collections::BTreeSet;

/// A destination's cost in each topology that reaches it, the default one first.
type Costs = Vec<(TopologyId, Cost)>;

fn body(view: View<'_>, area: AreaId, about: About, costs: &Costs) -> Option<Body> {
    let ((_, metric), others) = costs.split_first().filter(|((_, metric), _)| *metric < Cost::INFINITY)?;
    Some(Body::Summary(SummaryLsa {
        about,
        metric: summary_cost(view, area, *metric),
        other_metrics: others.iter().map(|(id, cost)| (id.0, summary_cost(view, area, *cost))).collect(),
    }))
}

/// Advertises the route to a network, or its absence, into every area.
pub fn summarize(issuer: &mut Issuer, view: View<'_>, prefix: IpNet, route: Option<&Route>) {
    if view.calculation.root().is_border() || issuer.names_prefixes() {
        for area in view.known_areas() {
            let body = network_costs(view, area, prefix, route, |_, _, _, _| ())
                .and_then(|costs| body(view, area, About::network(view.version(), prefix), &costs));
            issuer.advertise(
                view,
                Scope::Area(area),
                LsType::SUMMARY,
                prefix,
                body.map(|body| (view.area_options(area), body)),
            );
        }
    }
}

fn borders(view: View<'_>, area: AreaId) -> bool {
    view.calculation.root().is_border() && view.calculation.root().areas.contains_key(&area)
}

/// Tells `note` what each policy on the way says, with its area and its key.
pub fn network_costs<'a>(
    view: View<'a>,
    into: AreaId,
    prefix: IpNet,
    route: Option<&Route>,
    mut note: impl FnMut(AreaId, &'static str, &'a Policy, Ruling<'a>),
) -> Option<Costs> {
    let config = Some(view.config.area(into)).filter(|_| borders(view, into))?;
    // §12.4.3.1, RFC 3101 §2.7.
    if prefix.prefix_len() == 0 && config.r#type != AreaType::Normal {
        let topologies = [TopologyId::DEFAULT].into_iter().chain(view.config.topologies.ids());
        return config
            .has_summary_default()
            .then(|| topologies.map(|id| (id, view.calculation.default_cost(view.config, into))).collect());
    }
    if config.no_summary {
        return None;
    }
    // The backbone's ranges do not apply towards a transit area.
    let is_transit = view.calculation.tree(into).is_some_and(|tree| tree.is_transit);
    let condenses = |from: AreaId| from != AreaId::BACKBONE || !is_transit;
    let is_in_range = |route: &Route, from: AreaId| {
        route.route_type == RouteType::IntraArea
            && condenses(from)
            && Range::covering(&view.config.area(from).ranges, prefix).is_some()
    };
    let mut is_permitted = |from: AreaId, route: &Route| {
        let policies = [
            (from, "summaries-out", &view.config.area(from).summaries_out),
            (into, "summaries-in", &config.summaries_in),
        ];
        let mut policies =
            policies.into_iter().filter(|_| from != into).filter_map(|(area, key, it)| Some((area, key, it.as_ref()?)));
        policies.all(|(area, key, policy)| {
            let ruling = view.calculation.root().judge(policy, prefix, route);
            note(area, key, policy, ruling);
            ruling.permit().is_some()
        })
    };
    let alone = route
        .filter(|route| route.area.is_some_and(|from| !is_in_range(route, from) && is_permitted(from, route)))
        .and_then(|route| route_costs(view, into, route));
    let ranges = view
        .calculation
        .ranges(view.config, prefix)
        .filter(|(from, range, _)| *from != into && range.advertise && condenses(*from));
    let as_route = |costs: &Costs| {
        Route::new(RouteType::IntraArea, Path::new(Target::Unreachable, costs.first().map_or(0, |it| it.1.0)))
    };
    // A range may have a cost of its own, which no drained link adds to.
    let drained =
        |from, costs: Costs| costs.into_iter().map(|(id, cost)| (id, summary_cost(view, from, cost))).collect();
    let ranges = ranges.filter(|(from, _, costs)| is_permitted(*from, &as_route(costs)));
    ranges.map(|(from, _, costs)| drained(from, costs)).chain(alone).min()
}

/// The rules that networks and AS boundary routers share.
fn route_costs(view: View<'_>, into: AreaId, route: &Route) -> Option<Costs> {
    let may_pass_on = into != AreaId::BACKBONE && view.calculation.root().backbone_connection;
    let leaves_by = |target: &Target| {
        let mut interfaces =
            target.next_hops().iter().filter_map(|hop| view.interfaces.get(InterfaceId::Link(hop.interface)));
        matches!(target, Target::Forward(_)) && !interfaces.any(|interface| interface.area() == into)
    };
    let wanted = route.area != Some(into)
        && (route.route_type == RouteType::IntraArea || may_pass_on)
        && leaves_by(&route.path.target);
    let others =
        route.topologies.iter().filter(|(_, path)| leaves_by(&path.target)).map(|(id, path)| (*id, Cost(path.cost)));
    wanted.then(|| [(TopologyId::DEFAULT, Cost(route.path.cost))].into_iter().chain(others).collect())
}

/// Advertises the routes to AS boundary routers, in type 4 summaries.
pub fn summarize_boundaries(issuer: &mut Issuer, view: View<'_>) {
    let mut routers: BTreeSet<RouterId> = BTreeSet::new();
    for (area, tree) in view.calculation.trees(TopologyId::DEFAULT).filter(|(area, _)| borders(view, **area)) {
        let boundaries = tree.routers().filter(|vertex| tree.flags(*vertex).has(RouterFlags::BOUNDARY));
        routers.extend(boundaries.map(|vertex| tree.graph.vertices[vertex].advertiser));
        routers.extend(view.database.live(Scope::Area(*area), LsType::ASBR_SUMMARY).filter_map(boundary_router));
    }
    let route = |router| Some((router, view.calculation.boundary_route(view.config, view.database, router)?));
    let routes: Vec<(RouterId, Route)> = routers.into_iter().filter_map(route).collect();
    for area in view.known_areas() {
        let mut wanted = BTreeSet::new();
        let takes_them =
            borders(view, area) && view.config.area(area).r#type == AreaType::Normal && !view.phase.is_withdrawn();
        for (router, route) in routes.iter().filter(|_| takes_them) {
            let Some(body) = route_costs(view, area, route)
                .and_then(|costs| body(view, area, About::router(view.version(), *router), &costs))
            else {
                continue;
            };
            let key = LsaKey::new(LsType::ASBR_SUMMARY, *router, view.router_id);
            issuer.originate(view, (Scope::Area(area), key), view.area_options(area), &body, Subject::Boundaries);
            wanted.insert(key);
        }
        issuer.flush_others(view, Scope::Area(area), LsType::ASBR_SUMMARY, |key| wanted.contains(&key));
    }
}
