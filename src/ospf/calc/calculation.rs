//! The result of one SPF run, and the route to any prefix that follows from it.

use super::backoff::after;
use super::external::{self, Offer, Offers};
use super::internal::{LAST_RESORT, Plane, Reach, View};
use super::local_delay::LocalDelay;
use super::root::Root;
use super::tree::Tree;
use crate::config::{OspfConfig, Range};
use crate::net::{AreaId, Path, Route, RouteType, RouterId, Target, Time, TopologyId};
use crate::ospf::database::Database;
use crate::ospf::wire::Cost;
use ipnet::IpNet;
use std::collections::BTreeMap;

#[derive(Clone, Debug, Default)]
pub struct Calculation {
    root: Root,
    default: Plane,
    others: Vec<Plane>,
    delay: Option<LocalDelay>,
}

impl Calculation {
    pub fn new(root: Root, config: &OspfConfig, database: &Database) -> Self {
        let plane = |topology| {
            let trees = root.areas.keys().map(|&area| (area, Tree::new(&root, area, topology, config, database)));
            let mut plane = Plane { topology, trees: trees.collect(), ranges: BTreeMap::new() };
            if root.is_border() {
                plane.ranges = View { root: &root, plane: &plane, config, database }.active_ranges();
            }
            plane
        };
        let (default, others) = (plane(TopologyId::DEFAULT), config.topologies.ids().into_iter().map(plane).collect());
        Self { root, default, others, delay: None }
    }

    /// Starts the local delay, or goes on with that of the `last` calculation, if one failed link is all that is new.
    pub fn follow(&mut self, now: Time, config: &OspfConfig, last: Self) {
        let until = after(now, config.spf.local_delay_ms);
        let planes = || [last.default].into_iter().chain(last.others).collect();
        let delay = last.delay.or_else(|| LocalDelay::start(until, last.root, planes(), (&self.root, &self.default)));
        self.delay = delay.filter(|delay| delay.until > now && delay.explains(self.planes()));
    }

    /// When the local delay ends, if it is running.
    pub fn delayed_until(&self) -> Option<Time> {
        self.delay.as_ref().map(|delay| delay.until)
    }

    /// Returns whether it has just ended.
    pub fn end_delay(&mut self, now: Time) -> bool {
        self.delay.take_if(|delay| delay.until <= now).is_some()
    }

    pub fn root(&self) -> &Root {
        &self.root
    }

    pub fn offers(&self, database: &Database, prefix: IpNet) -> Offers {
        external::offers(&self.root, database, prefix)
    }

    pub fn external_route(&self, config: &OspfConfig, database: &Database, offers: &[Offer]) -> Option<(Route, Offer)> {
        let (_, installed) = external::best(&self.view(&self.default, config, database), offers)?;
        let route =
            self.in_every_topology(config, database, |view| external::best(view, offers).map(|(reach, _)| reach))?;
        Some((Route { tag: installed.body.route.tag, ..route }, installed.clone()))
    }

    fn planes(&self) -> impl Iterator<Item = &Plane> {
        [&self.default].into_iter().chain(&self.others)
    }

    fn view<'a>(&'a self, plane: &'a Plane, config: &'a OspfConfig, database: &'a Database) -> View<'a> {
        View { root: &self.root, plane, config, database }
    }

    pub fn tree(&self, area: AreaId) -> Option<&Tree> {
        self.default.trees.get(&area)
    }

    pub fn trees(&self, topology: TopologyId) -> impl Iterator<Item = (&AreaId, &Tree)> {
        self.planes().filter(move |plane| plane.topology == topology).flat_map(|plane| &plane.trees)
    }

    /// The cost of the default that we send into a stub area or an NSSA.
    pub fn default_cost(&self, config: &OspfConfig, area: AreaId) -> Cost {
        let has_other_exit = self.tree(area).is_some_and(|tree| tree.border_routers > 1);
        let cost = Cost(config.area(area).default_cost);
        if has_other_exit && !self.root.backbone_connection {
            (cost + LAST_RESORT).min(Cost(Cost::INFINITY.0 - 1))
        } else {
            cost
        }
    }

    /// Reachable routers, counted once in each area.
    pub fn routers(&self) -> usize {
        self.default.trees.values().map(|tree| tree.routers().count()).sum()
    }

    /// The networks of the attached areas, and the active ranges.
    pub fn prefixes(&self) -> impl Iterator<Item = IpNet> {
        let networks = self.default.trees.values().flat_map(Tree::prefixes);
        networks.chain(self.default.ranges.keys().map(|(prefix, _)| *prefix))
    }

    /// The active ranges that are `prefix`, each with its area and its cost in every topology.
    pub fn ranges<'a>(
        &'a self,
        config: &'a OspfConfig,
        prefix: IpNet,
    ) -> impl Iterator<Item = (AreaId, &'a Range, Vec<(TopologyId, Cost)>)> {
        self.default.ranges.range((prefix, AreaId(0))..=(prefix, AreaId(u32::MAX))).filter_map(move |(key, _)| {
            let range = config.area(key.1).ranges.iter().find(|range| range.prefix.0 == prefix)?;
            Some((
                key.1,
                range,
                self.planes().filter_map(|plane| Some((plane.topology, *plane.ranges.get(key)?))).collect(),
            ))
        })
    }

    /// The intra-area or inter-area route to a network, or the discard route of an advertised range (§11.1).
    pub fn internal_route(&self, config: &OspfConfig, database: &Database, prefix: IpNet) -> Option<Route> {
        self.in_every_topology(config, database, |view| view.network(prefix)).or_else(|| {
            let (area, _, costs) = self.ranges(config, prefix).find(|(_, range, _)| range.advertise)?;
            Some(Route {
                area: Some(area),
                ..Route::new(RouteType::InterArea, Path::new(Target::Unreachable, costs.first()?.1.0))
            })
        })
    }

    /// The preferred route to an AS boundary router, through areas that carry its LSAs (§16.4 (3)).
    pub fn boundary_route(&self, config: &OspfConfig, database: &Database, router: RouterId) -> Option<Route> {
        self.in_every_topology(config, database, |view| view.boundary(router))
    }

    /// The default topology decides the type of a route. Another has a path of its own only if it
    /// is of that type, so a packet that enters such a path stays on it, and none can loop.
    fn in_every_topology(
        &self,
        config: &OspfConfig,
        database: &Database,
        find: impl Fn(&View<'_>) -> Option<Reach>,
    ) -> Option<Route> {
        let view = self.view(&self.default, config, database);
        let reach = find(&view)?;
        let path = |view: &View<'_>, reach: &Reach| {
            let path = view.path(reach);
            self.delay.as_ref().and_then(|delay| delay.interim_path(view, &find, (reach, &path))).unwrap_or(path)
        };
        let own_path = |plane: &Plane| {
            let view = self.view(plane, config, database);
            let own = find(&view).filter(|own| own.is_of_same_kind(&reach))?;
            Some((plane.topology, path(&view, &own)))
        };
        let topologies = self.others.iter().filter_map(own_path).collect();
        let area = Some(reach.area).filter(|_| reach.route_type <= RouteType::InterArea);
        Some(Route {
            topologies,
            area,
            advertisers: reach.advertisers.clone(),
            ..Route::new(reach.route_type, path(&view, &reach))
        })
    }

    /// The whole route to a prefix, calculated on its own, without the cache of external routes.
    pub fn route(&self, config: &OspfConfig, database: &Database, prefix: IpNet) -> Option<Route> {
        let external = || self.external_route(config, database, &self.offers(database, prefix)).map(|(route, _)| route);
        self.internal_route(config, database, prefix).or_else(external)
    }
}
