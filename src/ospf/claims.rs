//! The LSAs that offer a way to an address, and what each is worth. The calculation keeps only the winners.

use super::Instance;
use super::calc::Tree;
use super::database::Scope;
use super::wire::{Body, LinkLsa, LsType, Lsa, LsaKey, PrefixLsa, RouterFlags, RouterLink, destination};
use crate::net::masked_prefix;
use crate::net::{AreaId, NextHop, Route, RouteType, RouterId, TopologyId, covering};
use ipnet::IpNet;
use std::net::IpAddr;

pub struct Claim {
    pub prefix: IpNet,
    pub scope: Scope,
    pub key: LsaKey,
    /// The route that it would give alone, or why it gives none.
    pub worth: Result<Worth, &'static str>,
}

pub struct Worth {
    pub route_type: RouteType,
    pub cost: u32,
    pub forward_cost: Option<u32>,
    /// The vertex at which the path leaves the trees that this router has.
    pub end: Option<(AreaId, usize)>,
}

/// One instance, in one topology.
#[derive(Clone, Copy)]
pub struct Judge<'a> {
    pub ospf: &'a Instance,
    pub topology: TopologyId,
}

const UNREACHED: &str = "its router cannot be reached";
const OWN: &str = "this router advertises it";

impl<'a> Judge<'a> {
    pub fn trees(self) -> impl Iterator<Item = (AreaId, &'a Tree)> {
        self.ospf.calculation().trees(self.topology).map(|(area, tree)| (*area, tree))
    }

    /// Longest prefix first.
    pub fn claims(self, address: IpAddr) -> Vec<Claim> {
        let mut claims = self.internal(address);
        let scopes = self.trees().map(|(area, _)| (Scope::Area(area), LsType::NSSA));
        for (scope, ls_type) in scopes.chain([(Scope::As, LsType::EXTERNAL)]) {
            for prefix in covering(address) {
                let claim =
                    |lsa: &Lsa| Claim { prefix, scope, key: lsa.key(), worth: self.external(scope, lsa, prefix) };
                claims.extend(self.ospf.database().live_for(scope, ls_type, prefix).map(claim));
            }
        }
        claims.sort_by_key(|claim| std::cmp::Reverse(claim.prefix.prefix_len()));
        claims
    }

    fn internal(self, address: IpAddr) -> Vec<Claim> {
        let (database, mut claims) = (&self.ospf.database(), Vec::new());
        for (area, tree) in self.trees() {
            let scope = Scope::Area(area);
            for lsa in [LsType::ROUTER, LsType::NETWORK, LsType::INTRA_AREA_PREFIX]
                .into_iter()
                .flat_map(|it| database.live(scope, it))
            {
                let key = lsa.key();
                let held = networks(lsa).into_iter().filter(|prefix| prefix.contains(&address));
                claims.extend(held.map(|prefix| Claim {
                    prefix,
                    scope,
                    key,
                    worth: attached(area, tree, lsa, prefix),
                }));
            }
            for prefix in covering(address) {
                let claim = |lsa: &Lsa| Claim { prefix, scope, key: lsa.key(), worth: self.summary(area, tree, lsa) };
                claims.extend(database.live_for(scope, LsType::SUMMARY, prefix).map(claim));
            }
        }
        claims
    }

    fn summary(self, area: AreaId, tree: &Tree, lsa: &Lsa) -> Result<Worth, &'static str> {
        let router = lsa.key().advertising_router;
        let vertex = tree.reachable_router(router).ok_or(UNREACHED)?;
        let Ok(Body::Summary(summary)) = lsa.body() else { return Err("it is malformed") };
        match summary.metric_in(self.topology) {
            _ if router == self.ospf.router_id() => Err(OWN),
            _ if !tree.flags(vertex).has(RouterFlags::BORDER) => Err("its router is not an area border router"),
            None => Err("it has no finite metric"),
            Some(metric) => Ok(Worth {
                route_type: RouteType::InterArea,
                cost: (tree.distance(vertex) + metric).0,
                forward_cost: None,
                end: Some((area, vertex)),
            }),
        }
    }

    fn external(self, scope: Scope, lsa: &Lsa, prefix: IpNet) -> Result<Worth, &'static str> {
        let (calculation, config, database) = (self.ospf.calculation(), self.ospf.config(), self.ospf.database());
        let router = lsa.key().advertising_router;
        let mut offers = calculation.offers(database, prefix);
        offers.retain(|offer| offer.router == router && offer.nssa.map_or(Scope::As, Scope::Area) == scope);
        let offered = offers
            .first()
            .filter(|_| router != self.ospf.router_id())
            .ok_or(OWN)?
            .body
            .route_in(self.topology)
            .ok_or("it has no finite metric")?;
        let route = calculation.external_route(config, database, &offers).map(|(route, _)| route);
        let route =
            route.filter(|route| self.topology == TopologyId::DEFAULT || route.own_path(self.topology).is_some());
        let route = route.ok_or(match offered.forwarding_address {
            Some(address) if calculation.root().addresses.contains(&address) => {
                "its forwarding address is an address of this router"
            }
            Some(_) => "no usable path leads to its router or to its forwarding address",
            None => "no usable path leads to its router",
        })?;
        let path = route.path_in(self.topology);
        let ways = match offered.forwarding_address {
            Some(address) => self.ways_to_address(address),
            None => self.ways_to_router(router),
        };
        let end = self.taken(ways, path.target.next_hops());
        Ok(Worth { route_type: route.route_type, cost: path.cost, forward_cost: path.forward_cost, end })
    }

    fn ways_to_address(self, address: IpAddr) -> Vec<Worth> {
        let usable = self.internal(address).into_iter().filter_map(|claim| Some((claim.prefix, claim.worth.ok()?)));
        let usable: Vec<_> = usable.collect();
        let longest = usable.iter().map(|(prefix, _)| prefix.prefix_len()).max();
        usable.into_iter().filter(|(prefix, _)| Some(prefix.prefix_len()) == longest).map(|(_, way)| way).collect()
    }

    fn ways_to_router(self, router: RouterId) -> Vec<Worth> {
        let mut ways = Vec::new();
        for (area, tree) in self.trees() {
            ways.extend(tree.reachable_router(router).map(|vertex| inside(area, tree, vertex, 0)));
            let summaries = self.ospf.database().live_for_boundary(Scope::Area(area), router);
            ways.extend(summaries.filter_map(|lsa| self.summary(area, tree, lsa).ok()));
        }
        ways
    }

    /// The end of the best of `ways` that starts with one of `hops`.
    fn taken(self, ways: Vec<Worth>, hops: &[NextHop]) -> Option<(AreaId, usize)> {
        let starts_right = |(area, vertex): (AreaId, usize)| {
            let first = self.trees().filter(|(other, _)| *other == area).flat_map(|(_, tree)| tree.hops(vertex).iter());
            first.into_iter().any(|first| hops.iter().any(|hop| hop.interface == first.interface))
        };
        ways.into_iter().min_by_key(|way| (!way.end.is_some_and(starts_right), way.route_type, way.cost))?.end
    }

    /// Why `claim` has no part in `best`, which is the instance's route to its prefix.
    pub fn objection(self, claim: &Claim, best: Option<&Route>) -> Option<String> {
        let worth = match &claim.worth {
            Ok(worth) => worth,
            Err(cause) => return Some((*cause).to_owned()),
        };
        let root = &self.ospf.calculation().root();
        let is_unread = worth.route_type == RouteType::InterArea
            && root.is_border()
            && root.backbone_connection
            && claim.scope != Scope::Area(AreaId::BACKBONE);
        let unread = "a border router takes its inter-area routes from the backbone";
        let Some(best) = best else {
            return Some(if is_unread { unread } else { "the calculation has not used it" }.to_owned());
        };
        let path = best.path_in(self.topology);
        let costs_agree = (worth.cost, worth.forward_cost) == (path.cost, path.forward_cost);
        // Only the default topology records its advertisers, and only there can a transit area lower a cost.
        let is_used = match self.topology {
            TopologyId::DEFAULT => {
                best.advertisers.contains(&claim.key.advertising_router)
                    && (costs_agree || best.area.map(Scope::Area) == Some(claim.scope))
            }
            _ => costs_agree,
        };
        Some(match (worth.forward_cost, path.forward_cost) {
            _ if worth.route_type > best.route_type => {
                format!("{} beats {}, whatever the cost", best.route_type, worth.route_type)
            }
            _ if is_unread => unread.to_owned(),
            _ if is_used && worth.route_type == best.route_type => return None,
            _ if best.advertisers.is_empty() => "the prefix is an area range of this router".to_owned(),
            _ if worth.cost > path.cost => format!("its cost is {}, against {}", worth.cost, path.cost),
            (Some(ours), Some(theirs)) if worth.cost == path.cost && ours > theirs => {
                format!("the metrics tie, and it is {ours} away, against {theirs}")
            }
            _ if worth.route_type >= RouteType::External1 => {
                "a path inside a non-backbone area is preferred (RFC 2328 §16.4.1)".to_owned()
            }
            _ => "the calculation has not used it".to_owned(),
        })
    }
}

fn inside(area: AreaId, tree: &Tree, vertex: usize, beyond: u16) -> Worth {
    let cost = (tree.distance(vertex) + beyond.into()).0;
    Worth { route_type: RouteType::IntraArea, cost, forward_cost: None, end: Some((area, vertex)) }
}

fn attached(area: AreaId, tree: &Tree, lsa: &Lsa, prefix: IpNet) -> Result<Worth, &'static str> {
    let (key, name) = match lsa.body() {
        Ok(Body::Prefixes(body)) => (body.referenced, (body.referenced.advertising_router.into(), body.referenced.id)),
        _ => (lsa.key(), (lsa.key().address(), 0)),
    };
    let is_it = |(other, vertex, _): &&(IpNet, usize, u16)| {
        let vertex = &tree.graph.vertices[*vertex];
        (*other, (vertex.id, vertex.interface_id), vertex.advertiser) == (prefix, name, key.advertising_router)
            && vertex.network.is_some() == (key.ls_type == LsType::NETWORK)
    };
    let cheapest = tree.graph.stubs.iter().filter(is_it).min_by_key(|(.., cost)| *cost);
    cheapest.map(|&(_, vertex, cost)| inside(area, tree, vertex, cost)).ok_or(match key.ls_type {
        LsType::ROUTER if tree.reachable_router(key.advertising_router).is_some() => "the link is not in this topology",
        LsType::ROUTER => UNREACHED,
        _ => "the network cannot be reached",
    })
}

/// The networks that an LSA names.
pub fn networks(lsa: &Lsa) -> Vec<IpNet> {
    match lsa.body() {
        Ok(Body::Router(body)) => body.links.iter().filter_map(RouterLink::stub).collect(),
        Ok(Body::Network(body)) => Vec::from_iter(body.mask.and_then(|mask| masked_prefix(lsa.key().address(), mask))),
        Ok(Body::Link(LinkLsa { prefixes, .. }) | Body::Prefixes(PrefixLsa { prefixes, .. })) => {
            prefixes.iter().map(|listed| listed.prefix).collect()
        }
        _ => Vec::from_iter(destination(lsa)),
    }
}
