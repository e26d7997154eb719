//! Stand-ins for what lies beyond the attached areas: networks for their summaries, and static routes for the externals.

use super::draft::{Draft, Numbering, push};
use crate::config::AreaType;
use crate::net::{AreaId, RouterId, TopologyId};
use crate::ospf::Instance;
use crate::ospf::calc::Tree;
use crate::ospf::database::Scope;
use crate::ospf::wire::{Body, ExternalRoute, LsType, Lsa, RouterFlags, boundary_router, destination};
use ipnet::IpNet;
use serde_json::json;
use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

/// Every simulated router holds them all.
const MOST_LSAS: usize = 10_000;

struct Beyond<'a> {
    ospf: &'a Instance,
    trees: BTreeMap<AreaId, &'a Tree>,
    /// By border router, the area that stands for all of its own that are not attached.
    stand_ins: BTreeMap<RouterId, AreaId>,
    /// The router that stands for a backbone which is not attached.
    backbone: Option<RouterId>,
}

fn fitting(cost: u32) -> u16 {
    u16::try_from(cost).unwrap_or(u16::MAX)
}

impl<'a> Beyond<'a> {
    fn stand_in(&mut self, draft: &mut Draft, border: RouterId) -> AreaId {
        draft.notes.insert("The areas that are not attached are made up, so as to give the same summaries.");
        if self.trees.contains_key(&AreaId::BACKBONE) {
            let next = AreaId(u32::MAX - self.stand_ins.len() as u32);
            return *self.stand_ins.entry(border).or_insert(next);
        }
        // A border router needs a neighbor in the backbone, but the link to it must attract nothing.
        if !self.stand_ins.contains_key(&border) {
            let backbone = *self.backbone.get_or_insert_with(|| draft.make_up("backbone"));
            draft.add_link(AreaId::BACKBONE, &[(backbone, u16::MAX), (border, u16::MAX)], Numbering::Hidden, false);
        }
        *self.stand_ins.entry(border).or_insert(AreaId::BACKBONE)
    }

    /// Those of a type from reachable routers.
    fn lsas(&self, draft: &mut Draft, scope: Scope, ls_type: LsType) -> Vec<&'a Lsa> {
        let mut all = self.ospf.database().live(scope, ls_type);
        let tree = if let Scope::Area(area) = scope { self.trees.get(&area) } else { None };
        let is_reached =
            |lsa: &&Lsa| tree.is_none_or(|tree| tree.reachable_router(lsa.key().advertising_router).is_some());
        let first = all.by_ref().take(MOST_LSAS).filter(is_reached).collect();
        draft
            .notes
            .extend(all.next().map(|_| "Only the first 10000 summaries of an area, and as many externals, are saved."));
        first
    }

    /// Another attached area of the border router that has the prefix, or prefixes inside it. True if it has the prefix.
    fn home(&self, border: RouterId, into: AreaId, prefix: IpNet) -> Option<(AreaId, bool)> {
        let own = self.trees.iter().filter(|(area, tree)| **area != into && tree.reachable_router(border).is_some());
        let first_inside = |(area, tree): (&AreaId, &&Tree)| {
            let stubs = &tree.graph.stubs;
            let (next, ..) = stubs.get(stubs.partition_point(|(other, ..)| *other < prefix))?;
            prefix.contains(next).then_some((*area, *next == prefix))
        };
        own.filter_map(first_inside).max_by_key(|(_, is_exact)| *is_exact)
    }

    fn add_summary(&mut self, draft: &mut Draft, area: AreaId, lsa: &Lsa, comes_by_backbone: bool) {
        let (border, Some(prefix), Ok(Body::Summary(body))) =
            (lsa.key().advertising_router, destination(lsa), lsa.body())
        else {
            return;
        };
        if prefix.prefix_len() == 0 && self.ospf.config().area(area).r#type != AreaType::Normal {
            draft.area(border, area)["default-cost"] = json!(body.metric.0);
            return;
        }
        let is_backbones =
            || self.ospf.database().live_for(Scope::Area(AreaId::BACKBONE), LsType::SUMMARY, prefix).next().is_some();
        match self.home(border, area, prefix) {
            Some((_, true)) => {}
            _ if comes_by_backbone && is_backbones() => {}
            Some((home, false)) => push(&mut draft.area(border, home)["ranges"], json!({"prefix": prefix})),
            None => {
                let stand_in = self.stand_in(draft, border);
                draft.add_network(border, stand_in, prefix, fitting(body.metric.0));
            }
        }
    }

    fn add_summaries(&mut self, draft: &mut Draft, area: AreaId, tree: &Tree) {
        let comes_by_backbone = area != AreaId::BACKBONE && self.trees.contains_key(&AreaId::BACKBONE);
        let (summaries, mut others) = (self.lsas(draft, Scope::Area(area), LsType::SUMMARY), BTreeSet::new());
        for lsa in summaries {
            others.extend(destination(lsa).filter(|it| it.prefix_len() > 0).map(|_| lsa.key().advertising_router));
            self.add_summary(draft, area, lsa, comes_by_backbone);
        }
        let borders = tree.routers().filter(|vertex| tree.flags(*vertex).has(RouterFlags::BORDER));
        for border in borders.map(|vertex| tree.graph.vertices[vertex].advertiser) {
            if self.ospf.config().area(area).r#type != AreaType::Normal && !others.contains(&border) {
                draft.area(border, area)["no-summary"] = json!(true);
            }
            if !self.trees.contains_key(&AreaId::BACKBONE) {
                self.stand_in(draft, border);
            }
        }
        for lsa in self.lsas(draft, Scope::Area(area), LsType::ASBR_SUMMARY).into_iter().filter(|_| !comes_by_backbone)
        {
            let (border, Some(far), Ok(Body::Summary(body))) =
                (lsa.key().advertising_router, boundary_router(lsa), lsa.body())
            else {
                continue;
            };
            if self.trees.values().all(|tree| tree.reachable_router(far).is_none()) {
                self.add_far_router(draft, border, far, body.metric.0);
            }
        }
    }

    /// A router as far away as a forwarding address that only summaries lead to.
    fn router_at(&mut self, draft: &mut Draft, address: IpAddr) -> Option<RouterId> {
        let has_backbone = self.trees.contains_key(&AreaId::BACKBONE);
        let areas = Vec::from_iter(self.trees.keys().copied().filter(|it| !has_backbone || *it == AreaId::BACKBONE));
        let (trees, database) = (self.trees.clone(), self.ospf.database());
        for prefix in std::iter::successors(Some(IpNet::from(address)), IpNet::supernet) {
            if trees.values().any(|tree| tree.graph.stubs.binary_search_by_key(&prefix, |it| it.0).is_ok()) {
                return None;
            }
            let mut router = None;
            for (area, lsa) in areas.iter().flat_map(|area| {
                database.live_for(Scope::Area(*area), LsType::SUMMARY, prefix).map(move |lsa| (area, lsa))
            }) {
                let border = lsa.key().advertising_router;
                if let (Ok(Body::Summary(body)), Some(_)) = (lsa.body(), trees[area].reachable_router(border)) {
                    let far = *router.get_or_insert_with(|| draft.make_up("exit"));
                    self.add_far_router(draft, border, far, body.metric.0);
                }
            }
            if router.is_some() {
                return router;
            }
        }
        None
    }

    fn add_far_router(&mut self, draft: &mut Draft, border: RouterId, far: RouterId, cost: u32) {
        let stand_in = self.stand_in(draft, border);
        draft.add_link(stand_in, &[(border, fitting(cost)), (far, u16::MAX)], Numbering::Hidden, false);
    }

    /// By router and prefix. The translation of a type-7 LSA and the default of a border router come by themselves.
    fn externals(&self, draft: &mut Draft) -> BTreeMap<(RouterId, IpNet), ExternalRoute> {
        let route_of = |lsa: &Lsa| {
            let Ok(Body::External(body)) = lsa.body() else { return None };
            Some(((lsa.key().advertising_router, destination(lsa)?), body.route))
        };
        let is_border = |id| {
            self.trees
                .values()
                .any(|tree| tree.reachable_router(id).is_some_and(|it| tree.flags(it).has(RouterFlags::BORDER)))
        };
        let of_nssas =
            Vec::from_iter(self.trees.keys().flat_map(|area| self.lsas(draft, Scope::Area(*area), LsType::NSSA)));
        let mut all = BTreeMap::from_iter(of_nssas.into_iter().filter_map(route_of));
        all.retain(|(id, prefix), _| prefix.prefix_len() > 0 || !is_border(*id));
        let in_nssas = BTreeSet::from_iter(all.keys().map(|(_, prefix)| *prefix));
        let others = self.lsas(draft, Scope::As, LsType::EXTERNAL).into_iter().filter_map(route_of);
        all.extend(others.filter(|((id, prefix), _)| draft.has(*id) && !(in_nssas.contains(prefix) && is_border(*id))));
        all
    }
}

pub fn add(draft: &mut Draft, ospf: &Instance) {
    let trees = BTreeMap::from_iter(ospf.calculation().trees(TopologyId::DEFAULT).map(|(area, tree)| (*area, tree)));
    let mut beyond = Beyond { ospf, trees: trees.clone(), stand_ins: BTreeMap::new(), backbone: None };
    trees.into_iter().for_each(|(area, tree)| beyond.add_summaries(draft, area, tree));
    let mut rules = BTreeMap::<_, Vec<IpNet>>::new();
    let mut exits = BTreeMap::new();
    for ((mut id, prefix), route) in beyond.externals(draft) {
        if let Some(address) = route.forwarding_address {
            match *exits.entry(address).or_insert_with(|| beyond.router_at(draft, address)) {
                Some(exit) => id = exit,
                None => {
                    _ = draft
                        .notes
                        .insert("Some external routes lead to their routers, not to their forwarding addresses.")
                }
            }
        }
        if prefix.prefix_len() == 0 {
            draft.ospf(id)["default-route"] =
                json!({"always": true, "metric": route.metric.0, "metric-type": route.metric_type, "tag": route.tag});
        } else {
            rules.entry((id, route.metric_type, route.metric.0, route.tag)).or_default().push(prefix);
        }
    }
    let mut statics = BTreeMap::<RouterId, Vec<_>>::new();
    for ((id, metric_type, metric, tag), prefixes) in rules {
        statics
            .entry(id)
            .or_default()
            .extend(prefixes.iter().map(|prefix| json!({"prefix": prefix, "blackhole": true})));
        let set = json!({"metric": metric, "metric-type": metric_type, "tag": tag});
        push(&mut draft.keys(id)["policies"]["externals"], json!({"action": "permit", "prefix": prefixes, "set": set}));
        draft.ospf(id)["redistribute"] = json!({"static": {"policy": "externals"}});
    }
    statics.into_iter().for_each(|(id, routes)| draft.keys(id)["static-routes"] = routes.into());
}
