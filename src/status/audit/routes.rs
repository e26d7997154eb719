//! What the routing table shows: the routes without a backup, and those that only one router brings into the areas.

use super::finding::{Finding, Tally, Weakness};
use crate::net::{NextHop, RouteType, RouterId, TopologyId};
use crate::ospf::Instance;
use crate::ospf::database::Scope;
use crate::ospf::wire::LsType;
use crate::rib::{Candidate, Source};
use crate::routing::Router;
use crate::status::filter::Filter;
use crate::status::table::counted;
use crate::status::{HopView, routes};
use ipnet::IpNet;
use std::collections::{BTreeMap, BTreeSet};

#[derive(Default)]
pub struct Walk {
    cursor: Option<IpNet>,
    is_done: bool,
    /// By their only next hop.
    unprotected: BTreeMap<NextHop, Tally>,
    /// By their only advertiser.
    lonely: BTreeMap<RouterId, Tally>,
}

/// The reachable routers that have a summary or an external for a prefix, this one included.
pub(super) fn advertisers(ospf: &Instance, prefix: IpNet) -> BTreeSet<RouterId> {
    let (calculation, database) = (ospf.calculation(), ospf.database());
    let mut found = BTreeSet::new();
    for (area, tree) in calculation.trees(TopologyId::DEFAULT) {
        let lsas = [LsType::SUMMARY, LsType::NSSA]
            .into_iter()
            .flat_map(|it| database.live_for(Scope::Area(*area), it, prefix));
        found.extend(lsas.map(|lsa| lsa.key().advertising_router).filter(|id| tree.reachable_router(*id).is_some()));
    }
    let is_reached =
        |id: &RouterId| *id == ospf.router_id() || calculation.boundary_route(ospf.config(), database, *id).is_some();
    found.extend(
        database.live_for(Scope::As, LsType::EXTERNAL, prefix).map(|it| it.key().advertising_router).filter(is_reached),
    );
    found
}

impl Walk {
    pub fn is_done(&self) -> bool {
        self.is_done
    }

    fn add(&mut self, ospf: &Instance, is_its_route: bool, prefix: IpNet, chosen: &Candidate) {
        let path = &chosen.route.path;
        if let ([hop @ NextHop { via: Some(_), .. }], None, true) = (path.target.next_hops(), path.backup, is_its_route)
        {
            self.unprotected.entry(*hop).or_default().add(prefix);
        }
        if (is_its_route && chosen.route.route_type > RouteType::IntraArea) || ospf.imports(prefix) {
            let mut all = advertisers(ospf, prefix);
            // This router's own summary of a route that it has learned is no other source of it.
            all.retain(|id| !is_its_route || *id != ospf.router_id());
            if let [only] = Vec::from_iter(all)[..] {
                self.lonely.entry(only).or_default().add(prefix);
            }
        }
    }

    /// The findings come with the last slice.
    pub fn slice(&mut self, router: &Router, filter: &Filter) -> Result<Vec<Finding>, String> {
        let instances = filter.sources(router)?;
        for (prefix, candidates) in routes::walk(router, filter, &mut self.cursor) {
            for ((slot, named), chosen) in instances.iter().filter_map(|it| Some((it, candidates.first()?))) {
                self.add(&named.ospf, chosen.source == Source::Ospf(*slot), prefix, chosen);
            }
        }
        self.is_done = self.cursor.is_none();
        if !self.is_done {
            return Ok(Vec::new());
        }
        let lonely = std::mem::take(&mut self.lonely).into_iter().filter_map(|(id, tally)| {
            let text = |count| format!("only {id} advertises {} from beyond the area", counted(count, "route"));
            Some(Finding { routers: vec![id], ..tally.finding(Weakness::SinglePointOfFailure, text)? })
        });
        let is_off = instances.iter().any(|(_, named)| !named.ospf.config().fast_reroute);
        let remark = if is_off { ", as `fast-reroute` is off" } else { "" };
        let unprotected = std::mem::take(&mut self.unprotected).into_iter().filter_map(|(hop, tally)| {
            let by = HopView::new(router, &hop);
            tally.finding(Weakness::NoBackup, |count| {
                format!("no backup for {} by {by}{remark}", counted(count, "route"))
            })
        });
        Ok(lonely.chain(unprotected).collect())
    }
}
