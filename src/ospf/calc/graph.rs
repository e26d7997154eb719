//! An area's routers and networks as a graph, with only the links that both ends confirm (§16.1 (2)).

use super::root::{OwnArea, Root};
use crate::net::{AreaId, Family, RouterId, TopologyId, masked_prefix};
use crate::ospf::database::{Database, Scope};
use crate::ospf::wire::{
    Body, LinkType, ListedPrefix, LsType, Options, PrefixLsa, PrefixOptions, RouterFlags, RouterLink, Version,
};
use ipnet::IpNet;
use rustc_hash::FxHashMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

/// A vertex's place in its graph.
pub type Index = usize;
pub const ROOT: Index = 0;

/// Stands for an OSPFv3 network that has no prefix.
const ONLY_LINK_LOCAL: IpNet = IpNet::new_assert(IpAddr::V6(Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 0)), 64);

/// By [`RouterLink::network_name`].
type Networks = FxHashMap<(Ipv4Addr, u32), Index>;

#[derive(Clone, Debug)]
pub struct Vertex {
    /// A router's ID, or a network's designated router: its address in OSPFv2, and its ID in OSPFv3.
    pub id: Ipv4Addr,
    /// For an OSPFv3 network, its designated router's Interface ID. Otherwise zero.
    pub interface_id: u32,
    /// `None` for a router. Of a network with several prefixes, the first.
    pub network: Option<IpNet>,
    pub advertiser: RouterId,
    pub flags: RouterFlags,
    /// False for a router that has cleared its R bit, so that paths may end there but not go on.
    pub is_transit: bool,
    edges: std::ops::Range<u32>,
}

#[derive(Clone, Copy, Debug)]
pub struct Edge {
    pub to: u32,
    pub cost: u16,
    /// Its place among its LSA's links.
    pub link: u16,
    pub data: Ipv4Addr,
}

#[derive(Clone, Debug, Default)]
pub struct Graph {
    pub vertices: Vec<Vertex>,
    /// Each prefix with the router or network that has it, and its cost from there.
    pub stubs: Vec<(IpNet, Index, u16)>,
    pub has_virtual_links: bool,
    /// Some router, reachable or not, has the V bit.
    pub ends_virtual_links: bool,
    routers: FxHashMap<RouterId, Index>,
    /// The first address that each OSPFv3 router advertises as its own.
    local_addresses: FxHashMap<Index, IpAddr>,
    edges: Vec<Edge>,
}

impl Graph {
    pub fn new(root: &Root, own: &OwnArea, area: AreaId, topology: TopologyId, database: &Database) -> Self {
        let mut graph = Self::default();
        let mut links: Vec<Vec<RouterLink>> = vec![own.links.iter().map(|own| own.link.clone()).collect()];
        graph.add_router(root.router_id, own.flags, true);
        for lsa in database.live(Scope::Area(area), LsType::ROUTER) {
            let router = lsa.key().advertising_router;
            let Ok(Body::Router(body)) = lsa.body() else { continue };
            match graph.router(router) {
                Some(ROOT) => {}
                // RFC 5340 §4.8.1: a router's LSAs count as one, with the flags and options of the first.
                Some(known) => links[known].extend(body.links),
                None if lsa.version() == Version::Three(Family::Ipv6) && !lsa.options().has(Options::V6) => {}
                None => {
                    graph.add_router(
                        router,
                        body.flags,
                        lsa.version() == Version::Two || lsa.options().has(Options::ROUTER),
                    );
                    links.push(body.links);
                }
            }
        }
        let mut networks = Networks::default();
        let mut attached = Vec::new();
        for lsa in database.live(Scope::Area(area), LsType::NETWORK) {
            let (name @ (id, interface_id), advertiser) = (lsa.network_name(), lsa.key().advertising_router);
            let Ok(Body::Network(body)) = lsa.body() else { continue };
            let Some(network) = body.mask.map_or(Some(ONLY_LINK_LOCAL), |mask| masked_prefix(id, mask)) else {
                continue;
            };
            // An LSA from an earlier holder of the address must not hide the present one.
            let is_its_address =
                |link: &RouterLink| link.link_type == LinkType::TRANSIT && link.data == id && link.id == id;
            let confirmed = graph.router(advertiser).is_some_and(|router| links[router].iter().any(is_its_address));
            if confirmed || !networks.contains_key(&name) {
                networks.insert(name, graph.vertices.len());
            }
            // RFC 6860 §2.2.2.2: the mask of a host hides the network.
            graph
                .stubs
                .extend(body.mask.filter(|mask| !mask.is_broadcast()).map(|_| (network, graph.vertices.len(), 0)));
            let (network, flags) = (Some(network), RouterFlags::default());
            graph.vertices.push(Vertex { id, interface_id, network, advertiser, flags, is_transit: true, edges: 0..0 });
            attached.push(body.routers);
        }
        for (from, links) in links.iter().enumerate() {
            graph.add_links(from, links, topology, &networks);
        }
        for (from, routers) in (links.len()..).zip(attached) {
            let members = routers.into_iter().filter_map(|router| graph.router(router));
            let edges: Vec<_> =
                members.map(|to| Edge { to: to as u32, cost: 0, link: 0, data: graph.vertices[from].id }).collect();
            graph.set_edges(from, edges);
        }
        graph.drop_one_way_edges();
        own.prefixes.iter().for_each(|own| graph.add_prefix(ROOT, &own.listed));
        for lsa in database.live(Scope::Area(area), LsType::INTRA_AREA_PREFIX) {
            let Ok(Body::Prefixes(PrefixLsa { referenced, prefixes })) = lsa.body() else { continue };
            let vertex = match referenced.ls_type {
                // RFC 5340 §4.4.3.9: a router speaks only for itself and for its own networks.
                _ if referenced.advertising_router != lsa.key().advertising_router => None,
                LsType::ROUTER => graph.router(referenced.advertising_router).filter(|router| *router != ROOT),
                LsType::NETWORK => networks.get(&(referenced.advertising_router.into(), referenced.id)).copied(),
                _ => None,
            };
            vertex.into_iter().for_each(|vertex| prefixes.iter().for_each(|listed| graph.add_prefix(vertex, listed)));
        }
        graph
    }

    fn add_prefix(&mut self, vertex: Index, listed: &ListedPrefix) {
        if listed.options.has(PrefixOptions::LOCAL_ADDRESS) {
            self.local_addresses.entry(vertex).or_insert(listed.prefix.addr());
        }
        if listed.is_routable() {
            self.stubs.push((listed.prefix, vertex, listed.metric));
            self.vertices[vertex]
                .network
                .iter_mut()
                .filter(|shown| **shown == ONLY_LINK_LOCAL)
                .for_each(|shown| *shown = listed.prefix);
        }
    }

    /// Where an OSPFv3 router takes the packets of a virtual link.
    pub fn local_address(&self, router: Index) -> Option<IpAddr> {
        self.local_addresses.get(&router).copied()
    }

    fn add_router(&mut self, id: RouterId, flags: RouterFlags, is_transit: bool) {
        self.ends_virtual_links |= flags.has(RouterFlags::VIRTUAL_LINK);
        self.routers.insert(id, self.vertices.len());
        self.vertices.push(Vertex {
            id: id.into(),
            interface_id: 0,
            network: None,
            advertiser: id,
            flags,
            is_transit,
            edges: 0..0,
        });
    }

    fn add_links(&mut self, from: Index, links: &[RouterLink], topology: TopologyId, networks: &Networks) {
        let start = self.edges.len() as u32;
        for (place, link) in links.iter().enumerate() {
            self.has_virtual_links |= link.link_type == LinkType::VIRTUAL;
            let Some(cost) = link.metric_in(topology) else { continue };
            let to = match link.link_type {
                LinkType::TRANSIT => networks.get(&link.network_name()).copied(),
                kind if kind.leads_to_router() => self.router(link.id.into()),
                LinkType::STUB => {
                    self.stubs.extend(link.stub().map(|prefix| (prefix, from, cost)));
                    None
                }
                _ => None,
            };
            self.edges.extend(to.map(|to| Edge { to: to as u32, cost, link: place as u16, data: link.data }));
        }
        self.vertices[from].edges = start..self.edges.len() as u32;
    }

    fn set_edges(&mut self, from: Index, edges: impl IntoIterator<Item = Edge>) {
        let start = self.edges.len() as u32;
        self.edges.extend(edges);
        self.vertices[from].edges = start..self.edges.len() as u32;
    }

    fn drop_one_way_edges(&mut self) {
        let mut kept = Vec::with_capacity(self.edges.len());
        let mut ranges = Vec::with_capacity(self.vertices.len());
        for from in 0..self.vertices.len() {
            let start = kept.len() as u32;
            kept.extend(self.edges(from).iter().filter(|edge| self.between(edge.to as Index, from).next().is_some()));
            ranges.push(start..kept.len() as u32);
        }
        self.edges = kept;
        self.vertices.iter_mut().zip(ranges).for_each(|(vertex, edges)| vertex.edges = edges);
    }

    pub fn router(&self, id: RouterId) -> Option<Index> {
        self.routers.get(&id).copied()
    }

    pub fn edges(&self, from: Index) -> &[Edge] {
        let range = &self.vertices[from].edges;
        &self.edges[range.start as usize..range.end as usize]
    }

    pub fn between(&self, from: Index, to: Index) -> impl Iterator<Item = &Edge> {
        self.edges(from).iter().filter(move |edge| edge.to as Index == to)
    }

    pub fn is_network(&self, vertex: Index) -> bool {
        self.vertices[vertex].network.is_some()
    }
}
