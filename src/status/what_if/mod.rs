//! The routes that a failure or a new cost would change, calculated on a copy of the database.

mod event;
mod network;
mod spares;
mod summaries;

pub use event::{Event, LinkName};

use super::filter::Filter;
use super::table::Row;
use super::underlay::falling_with;
use super::{RouteView, routes};
use crate::net::{Link, Route, Target, Time, TopologyId};
use crate::ospf::Instance;
use crate::ospf::calc::Calculation;
use crate::ospf::database::{Database, Position, Scope};
use crate::ospf::wire::LsType;
use crate::rib::{Candidate, Rib, Source};
use crate::routing::Router;
use ipnet::IpNet;
use network::Network;
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;
use std::sync::Arc;

/// LSAs copied in one go.
const SLICE: usize = 2048;
const MOST_EVENTS: usize = 64;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct RouteChange {
    pub prefix: IpNet,
    pub before: Option<RouteView>,
    /// Absent when the route is lost.
    pub after: Option<RouteView>,
}

/// A network with its shortest-path trees.
pub(super) struct Outcome {
    network: Network,
    calculation: Calculation,
}

/// How far a comparison has come.
pub(super) enum WhatIf {
    /// Externals are not copied: no event changes them, and there may be millions.
    Copying(Database, Option<Position>),
    Comparing(Box<[Outcome; 2]>, Option<IpNet>),
    Done,
}

impl Default for WhatIf {
    fn default() -> Self {
        Self::Copying(Database::default(), None)
    }
}

impl WhatIf {
    pub fn is_done(&self) -> bool {
        matches!(self, Self::Done)
    }

    pub fn slice(
        &mut self,
        router: &Router,
        now: Time,
        filter: &Filter,
        events: &[Event],
    ) -> Result<Vec<RouteChange>, String> {
        if events.len() > MOST_EVENTS {
            return Err(format!("more than the limit of {MOST_EVENTS} events"));
        }
        self.slice_of_any(router, now, filter, events)
    }

    /// For as many events as the router has interfaces.
    pub fn slice_of_any(
        &mut self,
        router: &Router,
        now: Time,
        filter: &Filter,
        events: &[Event],
    ) -> Result<Vec<RouteChange>, String> {
        let ((slot, named), topology) = (filter.one_instance(router)?, filter.topology(router)?);
        match std::mem::replace(self, Self::Done) {
            Self::Copying(mut copy, position) => {
                let mut last = None;
                let entries = named.ospf.database().after(position).take_while(|(scope, ..)| *scope != Scope::As);
                for (scope, key, entry) in entries.take(SLICE) {
                    if key.ls_type <= LsType::ASBR_SUMMARY || key.ls_type == LsType::INTRA_AREA_PREFIX {
                        copy.insert(scope, entry.clone());
                    }
                    last = Some((scope, key));
                }
                *self = match last {
                    Some(_) => Self::Copying(copy, last),
                    None => {
                        Self::Comparing(Box::new(outcomes(router, (&named.ospf, now), copy, events, topology)?), None)
                    }
                };
                Ok(Vec::new())
            }
            Self::Comparing(outcomes, mut cursor) => {
                let change = |(prefix, candidates)| {
                    let [before, after] = outcomes.each_ref().map(|outcome| {
                        let candidates = outcome.candidates(router, slot, &named.ospf, prefix, candidates);
                        RouteView::chosen(router, prefix, candidates.candidates(prefix), topology)
                    });
                    let way = |route: &RouteView| (route.r#type, route.cost_text(), route.hops_text());
                    (before.as_ref().map(way) != after.as_ref().map(way)).then_some(RouteChange {
                        prefix,
                        before,
                        after,
                    })
                };
                let within =
                    Filter { prefix: filter.prefix.or(Some(named.ospf.config().default_prefix())), ..filter.clone() };
                let changes = routes::walk(router, &within, &mut cursor).into_iter().filter_map(change).collect();
                if cursor.is_some() {
                    *self = Self::Comparing(outcomes, cursor);
                }
                Ok(changes)
            }
            Self::Done => Ok(Vec::new()),
        }
    }
}

fn outcomes(
    router: &Router,
    (ospf, time): (&Instance, Time),
    database: Database,
    events: &[Event],
    topology: TopologyId,
) -> Result<[Outcome; 2], String> {
    let calculate = |network: &Network| Calculation::new(network.root.clone(), ospf.config(), &network.database);
    let now = Network {
        version: ospf.version(),
        root: ospf.calculation().root().clone(),
        database,
        failed_interfaces: BTreeSet::new(),
        spares: ospf.spares(time),
    };
    let mut then = now.clone();
    events.iter().try_for_each(|event| then.apply(event, router, topology))?;
    let is_named = |link: &&Link| events.contains(&Event::FailLink(LinkName::Interface(link.name.clone())));
    for index in falling_with(router, &router.links.values().filter(is_named).map(|link| link.index).collect()) {
        // One that this instance does not run on has only the routes of others to lose.
        let _ = then.apply(&Event::FailLink(LinkName::Interface(router.link_name(index))), router, topology);
        then.failed_interfaces.insert(index);
    }
    let (before, mut after) = (calculate(&now), calculate(&then));
    if then.restore_spares(ospf, &after) {
        after = calculate(&then);
    }
    if summaries::revise(&mut then, ospf.config(), &before, &after) {
        after = calculate(&then);
    }
    Ok([Outcome { network: now, calculation: before }, Outcome { network: then, calculation: after }])
}

impl Outcome {
    /// The RIB as it would be for one prefix, given what it holds now.
    fn candidates(&self, router: &Router, slot: u8, ospf: &Instance, prefix: IpNet, present: &[Candidate]) -> Rib {
        let mut rib = Rib::default();
        for Candidate { source, distance, route } in present.iter().filter(|other| other.source != Source::Ospf(slot)) {
            rib.set(prefix, *source, self.surviving(route).map(|route| (*distance, route)));
        }
        let (calculation, copy) = (&self.calculation, &self.network.database);
        let external = || calculation.external_route(ospf.config(), copy, &calculation.offers(ospf.database(), prefix));
        let route = calculation.internal_route(ospf.config(), copy, prefix).or_else(|| Some(external()?.0));
        let route = route.and_then(|route| calculation.root().installed(ospf.config(), prefix, route.into()));
        let offer = route.map(|route| (router.distance(Source::Ospf(slot), &route), route));
        rib.set(prefix, Source::Ospf(slot), offer);
        rib
    }

    /// A route from another source, less its next hops on the interfaces that fail.
    fn surviving(&self, route: &Arc<Route>) -> Option<Arc<Route>> {
        let Target::Forward(hops) = &route.path.target else { return Some(route.clone()) };
        let left = hops.filtered(|hop| !self.network.failed_interfaces.contains(&hop.interface));
        let mut route = (!left.is_empty()).then(|| route.clone())?;
        if left != *hops {
            Arc::make_mut(&mut route).path.target = Target::Forward(left);
        }
        Some(route)
    }
}

impl Row for RouteChange {
    fn headings() -> &'static [&'static str] {
        &["PREFIX", "NOW", "COST", "NEXT HOPS", "THEN", "COST", "NEXT HOPS"]
    }

    fn cells(&self) -> Vec<String> {
        let side = |route: &Option<RouteView>, absent: &str| match route {
            Some(route) => [route.r#type.to_string(), route.cost_text(), route.hops_text()],
            None => [absent.to_owned(), String::new(), String::new()],
        };
        [self.prefix.to_string()]
            .into_iter()
            .chain(side(&self.before, "none"))
            .chain(side(&self.after, "LOST"))
            .collect()
    }
}
