//! Paths inside the domain: intra-area (§16.1), inter-area (§16.2) and through transit areas (§16.3).

use super::dijkstra::Anchor;
use super::graph::ROOT;
use super::root::{NOWHERE, Root, VIRTUAL};
use super::tree::Tree;
use crate::config::{AreaType, OspfConfig, Range};
use crate::net::{AreaId, Backup, NextHops, Path, Route, RouteType, RouterId, Target, TopologyId};
use crate::ospf::database::{Database, Scope};
use crate::ospf::wire::{Body, Cost, LsType, Lsa, RouterFlags};
use ipnet::IpNet;
use smallvec::SmallVec;
use std::cmp::{Ordering, Reverse};
use std::collections::BTreeMap;
use std::net::IpAddr;

/// Added to the cost of the default that a border router sends into a stub area or an NSSA while it has no
/// neighbor in the backbone, so that the area leaves through any other border router. A border router never
/// follows such a default, so two that have both lost the backbone cannot pass packets back and forth.
pub const LAST_RESORT: Cost = Cost(0x00f0_0000);

/// The trees of one topology.
#[derive(Clone, Debug, Default)]
pub struct Plane {
    pub topology: TopologyId,
    pub trees: BTreeMap<AreaId, Tree>,
    /// The active area ranges, each at the cost of its dearest network.
    pub ranges: BTreeMap<(IpNet, AreaId), Cost>,
}

/// What the calculation of one topology reads.
pub struct View<'a> {
    pub root: &'a Root,
    pub plane: &'a Plane,
    pub config: &'a OspfConfig,
    pub database: &'a Database,
}

/// The shortest paths to a destination.
#[derive(Clone, Debug)]
pub struct Reach {
    pub route_type: RouteType,
    pub area: AreaId,
    pub cost: Cost,
    pub type2_cost: Option<Cost>,
    pub hops: NextHops,
    pub advertisers: SmallVec<[RouterId; 4]>,
    /// Every vertex of the area that advertises the destination, the costlier ones too. Alternates are checked
    /// against these. Empty when one area's tree cannot show that an alternate is safe.
    pub anchors: SmallVec<[Anchor; 2]>,
}

#[derive(Clone, Copy)]
enum Destination {
    Network(IpNet),
    Boundary(RouterId),
}

impl Reach {
    /// Keeps the cheaper of two, or both at one cost.
    pub fn merged(mut self, mut other: Self) -> Self {
        let anchors = match self.area == other.area && !self.anchors.is_empty() && !other.anchors.is_empty() {
            true => self.anchors.iter().chain(&other.anchors).copied().collect(),
            false if self.cost == other.cost => SmallVec::new(),
            false => std::mem::take(if self.cost < other.cost { &mut self.anchors } else { &mut other.anchors }),
        };
        match self.cost.cmp(&other.cost) {
            Ordering::Less => {}
            Ordering::Greater => self = other,
            Ordering::Equal => {
                self.hops = self.hops.union(&other.hops);
                self.advertisers.extend(other.advertisers);
                self.advertisers.sort_unstable();
                self.advertisers.dedup();
            }
        }
        Self { anchors, ..self }
    }

    /// Whether only their distances choose between the two.
    pub fn is_of_same_kind(&self, other: &Self) -> bool {
        (self.route_type, self.type2_cost) == (other.route_type, other.type2_cost)
    }

    /// §16.4.1.
    pub fn is_inside_non_backbone_area(&self) -> bool {
        self.route_type == RouteType::IntraArea && self.area != AreaId::BACKBONE
    }
}

fn through(tree: &Tree, area: AreaId, route_type: RouteType, anchor: Anchor) -> Reach {
    Reach {
        route_type,
        area,
        cost: tree.distance(anchor.vertex) + anchor.cost,
        type2_cost: None,
        hops: tree.hops(anchor.vertex).clone(),
        advertisers: [tree.graph.vertices[anchor.vertex].advertiser].into_iter().collect(),
        anchors: [anchor].into_iter().collect(),
    }
}

impl View<'_> {
    pub fn network(&self, prefix: IpNet) -> Option<Reach> {
        let destination = Destination::Network(prefix);
        let inter_area = || {
            // §16.2 (3).
            let is_our_range =
                self.plane.ranges.range((prefix, AreaId(0))..=(prefix, AreaId(u32::MAX))).next().is_some();
            let trees = self.plane.trees.iter().filter(|(area, _)| !is_our_range && self.reads_summaries(**area));
            trees.filter_map(|(area, tree)| self.summarized(*area, tree, destination)).reduce(Reach::merged)
        };
        self.through_transit_areas(self.intra_area(prefix).or_else(inter_area)?, destination)
    }

    fn intra_area(&self, prefix: IpNet) -> Option<Reach> {
        let reaches = self.plane.trees.iter().flat_map(|(area, tree)| {
            tree.anchors(prefix).map(move |anchor| {
                let reach = through(tree, *area, RouteType::IntraArea, anchor);
                if anchor.vertex == ROOT { Reach { hops: tree.direct_hops(prefix), ..reach } } else { reach }
            })
        });
        reaches.reduce(Reach::merged)
    }

    /// RFC 3509 §2.2 (2).
    fn reads_summaries(&self, area: AreaId) -> bool {
        area == AreaId::BACKBONE || !(self.root.is_border() && self.root.backbone_connection)
    }

    /// §16.2 (1), (2), (4) and (7), for one area's summary-LSAs.
    fn summarized(&self, area: AreaId, tree: &Tree, destination: Destination) -> Option<Reach> {
        // A border router that falls back to the default topology may send its packets across a transit
        // area, where a path of another topology could lead them back to it.
        if self.plane.topology != TopologyId::DEFAULT && area != AreaId::BACKBONE && tree.graph.ends_virtual_links {
            return None;
        }
        let reach = |lsa: &Lsa| {
            let vertex = tree.reachable_router(lsa.key().advertising_router)?;
            let Ok(Body::Summary(summary)) = lsa.body() else { return None };
            let anchor = Anchor { vertex, cost: summary.metric_in(self.plane.topology)? };
            let is_last_resort = summary.about.is_default_route()
                && anchor.cost >= LAST_RESORT
                && self.config.area(area).r#type != AreaType::Normal;
            (vertex != ROOT
                && tree.flags(vertex).has(RouterFlags::BORDER)
                && !(is_last_resort && self.root.is_border()))
            .then(|| through(tree, area, RouteType::InterArea, anchor))
        };
        match destination {
            Destination::Network(prefix) => self
                .database
                .live_for(Scope::Area(area), LsType::SUMMARY, prefix)
                .filter_map(reach)
                .reduce(Reach::merged),
            Destination::Boundary(id) => {
                self.database.live_for_boundary(Scope::Area(area), id).filter_map(reach).reduce(Reach::merged)
            }
        }
    }

    /// §16.3. `None` if only unresolved virtual next hops are left.
    fn through_transit_areas(&self, mut reach: Reach, destination: Destination) -> Option<Reach> {
        if reach.area != AreaId::BACKBONE {
            return Some(reach);
        }
        reach.hops = reach.hops.filtered(|hop| hop.interface != VIRTUAL);
        let transit_areas = self.plane.trees.iter().filter(|(_, tree)| tree.is_transit);
        let offers = transit_areas.filter_map(|(area, tree)| self.summarized(*area, tree, destination));
        // The RFC drops the route if the offer is dearer, as when the link's far end prefers an intra-area
        // path to a cheaper one in the backbone. But that end does deliver, so the offer is taken.
        if let Some(offer) =
            offers.reduce(Reach::merged).filter(|offer| offer.cost <= reach.cost || reach.hops.is_empty())
        {
            reach.hops = if offer.cost == reach.cost { reach.hops.union(&offer.hops) } else { offer.hops };
            reach.cost = reach.cost.min(offer.cost);
            reach.anchors.clear();
        }
        (!reach.hops.is_empty()).then_some(reach)
    }

    /// The routing table's entry for an AS boundary router in one area.
    pub fn boundary_in(&self, area: AreaId, router: RouterId) -> Option<Reach> {
        let tree = self.plane.trees.get(&area).filter(|_| router != self.root.router_id)?;
        let reach = match tree.reachable_router(router).filter(|vertex| tree.flags(*vertex).has(RouterFlags::BOUNDARY))
        {
            Some(vertex) => through(tree, area, RouteType::IntraArea, Anchor { vertex, cost: Cost(0) }),
            None if self.reads_summaries(area) => self.summarized(area, tree, Destination::Boundary(router))?,
            None => return None,
        };
        self.through_transit_areas(reach, Destination::Boundary(router))
    }

    /// §16.4 (3): the preferred entry.
    pub fn boundary(&self, router: RouterId) -> Option<Reach> {
        let areas = self.plane.trees.keys().filter(|area| self.config.area(**area).r#type == AreaType::Normal);
        areas
            .filter_map(|area| self.boundary_in(*area, router))
            .min_by_key(|reach| (self.is_second_choice(reach), reach.cost, Reverse(reach.area)))
    }

    /// §16.4.1.
    pub fn is_second_choice(&self, reach: &Reach) -> bool {
        !self.config.rfc1583_compatibility && !reach.is_inside_non_backbone_area()
    }

    /// The longest match among the internal routes, with the address as gateway if it is on a link of ours.
    pub fn address(&self, address: IpAddr) -> Option<Reach> {
        let mut reach = crate::net::covering(address).find_map(|prefix| self.network(prefix))?;
        reach.hops.iter().all(|hop| hop.interface != NOWHERE).then_some(())?;
        if reach.hops.iter().any(|hop| hop.via.is_none()) {
            reach.hops = reach
                .hops
                .iter()
                .filter(|hop| hop.via.is_none())
                .map(|hop| crate::net::NextHop { via: Some(address), ..*hop })
                .collect();
            reach.anchors.clear();
        }
        Some(reach)
    }

    fn refuses(&self, prefix: IpNet, reach: &Reach) -> bool {
        let route =
            || Route { advertisers: reach.advertisers.clone(), ..Route::new(reach.route_type, self.path(reach)) };
        self.config.install.is_some() && self.root.refuses(self.config, prefix, &route())
    }

    /// §12.4.3: a range covers only the networks that are reached in its own area, and that `install` permits.
    pub fn active_ranges(&self) -> BTreeMap<(IpNet, AreaId), Cost> {
        let mut active = BTreeMap::new();
        for (&area, tree) in &self.plane.trees {
            let ranges = &self.config.area(area).ranges;
            for (prefix, range) in tree.prefixes().filter_map(|prefix| Some((prefix, Range::covering(ranges, prefix)?)))
            {
                if let Some(reach) =
                    self.network(prefix).filter(|reach| reach.area == area && !self.refuses(prefix, reach))
                {
                    let cost: &mut Cost = active.entry((range.prefix.0, area)).or_default();
                    *cost = range.cost.map_or(reach.cost.max(*cost), Cost);
                }
            }
        }
        active
    }

    /// Adds the longer paths and the alternate that the configuration asks for.
    pub fn path(&self, reach: &Reach) -> Path {
        let (mut hops, mut backup) = (reach.hops.clone().limited(self.config.max_paths.into()), None);
        let has_gateways = hops.iter().all(|hop| hop.via.is_some());
        if let Some(tree) = self.plane.trees.get(&reach.area).filter(|_| has_gateways && !reach.anchors.is_empty()) {
            if let Some(variance) = self.config.variance {
                hops = tree
                    .exits
                    .spread(&reach.hops, reach.cost, &reach.anchors, variance)
                    .limited(self.config.max_paths.into());
            }
            if self.config.fast_reroute {
                backup = tree.exits.backup(&hops, reach.cost, &reach.anchors, self.config.variance.is_some());
                // A next router that is in other areas too may be met again in one whose tree we do not have.
                if reach.route_type != RouteType::IntraArea
                    && tree.exits.neighbors_of(&hops).any(|next| tree.flags(next).has(RouterFlags::BORDER))
                {
                    backup = backup.map(|backup| Backup { protects_node: false, ..backup });
                }
            }
        }
        let cost = reach.type2_cost.unwrap_or(reach.cost).0;
        Path { target: Target::Forward(hops), backup, cost, forward_cost: reach.type2_cost.map(|_| reach.cost.0) }
    }
}
