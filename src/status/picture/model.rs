//! The nodes and links of a picture, gathered from a router's shortest-path trees.

use crate::net::{AreaId, RouterId};
use crate::ospf::Instance;
use crate::ospf::calc::{Tree, Vertex};
use crate::ospf::database::Scope;
use crate::ospf::wire::{LinkType, RouterFlags, RouterLink, router_information};
use crate::routing::Router;
use crate::status::filter::{Filter, admits};
use crate::status::printable;
use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Picture {
    /// The router whose shortest paths are drawn.
    pub root: RouterId,
    pub topology: Option<String>,
    pub areas: BTreeSet<AreaId>,
    pub nodes: Vec<Node>,
    pub links: Vec<Line>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Node {
    /// A router's ID, or the address of a network's designated router.
    pub id: Ipv4Addr,
    /// Absent for a router.
    pub network: Option<IpNet>,
    pub name: Option<String>,
    pub border: bool,
    pub boundary: bool,
    /// From the root, inside an area that both are in.
    pub distance: Option<u32>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Line {
    /// Places in `nodes`. `from` is a router.
    pub from: usize,
    pub to: usize,
    pub area: AreaId,
    pub cost: u16,
    /// Absent when `to` is a network.
    pub reverse_cost: Option<u16>,
    /// `from` is the designated router of the network `to`.
    pub designated: bool,
    pub r#virtual: bool,
    pub on_shortest_path: bool,
}

impl Picture {
    /// The filter's instance, area and topology count.
    pub fn new(router: &Router, filter: &Filter) -> Result<Self, String> {
        let (root, topology) = (filter.one_instance(router)?.1.ospf.router_id(), filter.topology.clone());
        let mut picture = Self { root, topology, areas: BTreeSet::new(), nodes: Vec::new(), links: Vec::new() };
        picture.add_areas(router, filter)?;
        match filter.area {
            Some(area) if picture.areas.is_empty() => Err(format!("{root} is not attached to area {area}")),
            _ => Ok(picture),
        }
    }

    /// Adds the areas of `router` that are not drawn yet, as a simulation can for every router.
    pub fn add_areas(&mut self, router: &Router, filter: &Filter) -> Result<(), String> {
        let ospf = &filter.one_instance(router)?.1.ospf;
        for (&area, tree) in ospf.calculation().trees(filter.topology(router)?) {
            if admits(filter.area, area) && self.areas.insert(area) {
                let is_rooted = ospf.router_id() == self.root;
                let places = self.add_nodes(tree, is_rooted);
                self.add_names(area, ospf);
                self.add_links(area, tree, ospf, &places, is_rooted);
            }
        }
        Ok(())
    }

    fn add_names(&mut self, area: AreaId, ospf: &Instance) {
        for node in self.nodes.iter_mut().filter(|node| node.network.is_none() && node.name.is_none()) {
            let places = [Scope::Area(area), Scope::As]
                .into_iter()
                .zip(router_information::keys(ospf.version(), node.id.into()));
            let held =
                places.filter_map(|(scope, key)| ospf.database().get(scope, key)).filter(|entry| entry.is_live());
            node.name = held.filter_map(|entry| router_information::hostname(entry.lsa.body_bytes())).next();
        }
    }

    pub fn name_routers(&mut self, name: impl Fn(RouterId) -> Option<String>) {
        self.nodes.iter_mut().filter(|node| node.network.is_none()).for_each(|node| node.name = name(node.id.into()));
    }

    /// Returns the node of each vertex. A network that no router confirms has none.
    fn add_nodes(&mut self, tree: &Tree, is_rooted: bool) -> Vec<Option<usize>> {
        let known: BTreeMap<_, _> =
            self.nodes.iter().zip(0..).map(|(node, at)| ((node.id, node.network), at)).collect();
        let add = |(index, vertex): (usize, &Vertex)| {
            let Vertex { id, network, flags, .. } = *vertex;
            (network.is_none() || !tree.graph.edges(index).is_empty()).then_some(())?;
            let place = known.get(&(id, network)).copied().unwrap_or_else(|| {
                self.nodes.push(Node { id, network, name: None, border: false, boundary: false, distance: None });
                self.nodes.len() - 1
            });
            let node = &mut self.nodes[place];
            node.border |= flags.has(RouterFlags::BORDER);
            node.boundary |= flags.has(RouterFlags::BOUNDARY);
            let distance = (is_rooted && tree.is_reachable(index)).then(|| tree.distance(index).0);
            node.distance = node.distance.into_iter().chain(distance).min();
            Some(place)
        };
        tree.graph.vertices.iter().enumerate().map(add).collect()
    }

    fn add_links(&mut self, area: AreaId, tree: &Tree, ospf: &Instance, places: &[Option<usize>], is_rooted: bool) {
        let graph = &tree.graph;
        let is_shortest = |from, to, cost: u16| {
            is_rooted && tree.is_reachable(from) && tree.distance(from) + cost.into() == tree.distance(to)
        };
        for (near, vertex) in graph.vertices.iter().enumerate().filter(|(_, vertex)| vertex.network.is_none()) {
            let lsa = graph
                .has_virtual_links
                .then(|| ospf.database().router(Scope::Area(area), ospf.version(), vertex.advertiser));
            let advertised = lsa.flatten().map_or(Vec::new(), |body| body.links);
            let mut seen: BTreeMap<usize, usize> = BTreeMap::new();
            // Networks come after all routers, so this takes each link once.
            for edge in graph.edges(near).iter().filter(|edge| edge.to as usize > near) {
                let (far, other) = (edge.to as usize, &graph.vertices[edge.to as usize]);
                let (Some(from), Some(to)) = (places[near], places[far]) else { continue };
                // Of parallel links, the way back is the one with the nearest address, or else the next in order.
                let earlier = *seen.entry(far).and_modify(|count| *count += 1).or_default();
                let apart =
                    |data: Ipv4Addr| if data.octets()[0] == 0 { 0 } else { data.to_bits() ^ edge.data.to_bits() };
                let ways_back = graph.between(far, near).enumerate();
                let back = ways_back.min_by_key(|(order, back)| (apart(back.data), *order != earlier));
                let reverse_cost = back.map_or(0, |(_, back)| back.cost);
                let is_virtual = |link: &RouterLink| {
                    (link.link_type, link.id, link.data, link.metric)
                        == (LinkType::VIRTUAL, other.id, edge.data, edge.cost)
                };
                self.links.push(Line {
                    from,
                    to,
                    area,
                    cost: edge.cost,
                    reverse_cost: other.network.is_none().then_some(reverse_cost),
                    designated: other.network.is_some() && other.id == edge.data,
                    r#virtual: advertised.iter().any(is_virtual),
                    on_shortest_path: is_shortest(near, far, edge.cost) || is_shortest(far, near, reverse_cost),
                });
            }
        }
    }

    pub(super) fn is_root(&self, node: &Node) -> bool {
        node.network.is_none() && node.id == Ipv4Addr::from(self.root)
    }

    pub(super) fn title(&self) -> String {
        let root = self.nodes.iter().find(|node| self.is_root(node)).map_or(self.root.to_string(), Node::label);
        let topology = self.topology.as_ref().map(|name| format!(" in topology {}", printable(name)));
        format!("Shortest paths from {root}{}", topology.unwrap_or_default())
    }

    /// Okabe and Ito's colours, which the colour-blind can tell apart. Past seven areas they repeat.
    pub(super) fn colour(&self, area: AreaId) -> &'static str {
        const COLOURS: [&str; 7] = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555"];
        COLOURS[self.areas.range(..area).count() % COLOURS.len()]
    }
}

impl Node {
    pub(super) fn label(&self) -> String {
        let known = self.name.as_deref().map(printable).or(self.network.map(|prefix| prefix.to_string()));
        known.unwrap_or_else(|| self.id.to_string())
    }

    /// The second line: its roles and its distance. May be empty.
    pub(super) fn caption(&self) -> String {
        let roles = [(self.border, "ABR"), (self.boundary, "ASBR")].into_iter().filter(|role| role.0);
        let distance = self.distance.filter(|_| self.network.is_none()).map(|distance| format!("cost {distance}"));
        roles.map(|role| role.1.to_owned()).chain(distance).collect::<Vec<_>>().join(" ")
    }
}

impl Line {
    /// The label at the end `from`, and the one at `to` if that differs.
    pub(super) fn labels(&self) -> (String, Option<String>) {
        let own = if self.designated { format!("{} DR", self.cost) } else { self.cost.to_string() };
        (own, self.reverse_cost.filter(|cost| *cost != self.cost).map(|cost| cost.to_string()))
    }
}
