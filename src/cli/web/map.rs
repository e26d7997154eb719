//! The map of one OSPF instance. It keeps what has gone for a while, so that a failure shows and nothing moves.

use crate::net::AreaId;
use crate::status::{InterfaceView, NeighborView, Picture, place};
use ipnet::IpNet;
use serde::Serialize;
use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

/// Placing more takes many seconds.
const MOST_NODES: usize = 1500;
const MOURNING: Duration = Duration::from_secs(600);

#[derive(Clone, PartialEq, Serialize)]
pub struct Node {
    id: Ipv4Addr,
    network: Option<IpNet>,
    name: Option<String>,
    border: bool,
    boundary: bool,
    /// Absent if it cannot be reached.
    distance: Option<u32>,
    at: [f64; 2],
    #[serde(skip)]
    gone_since: Option<Instant>,
}

#[derive(Clone, PartialEq, Serialize)]
pub struct Link {
    /// The keys of its nodes. The first is a router.
    ends: [String; 2],
    area: AreaId,
    costs: (u16, Option<u16>),
    /// This router's own, if it is at one end.
    interface: Option<String>,
    on_shortest_path: bool,
    down: bool,
    #[serde(skip)]
    gone_since: Option<Instant>,
}

#[derive(Clone, Default, PartialEq, Serialize)]
pub struct Map {
    pub ipv6: bool,
    pub instance: Option<String>,
    root: String,
    nodes: BTreeMap<String, Node>,
    links: BTreeMap<String, Link>,
    /// Why it is not drawn.
    note: Option<String>,
}

/// This router's interfaces and neighbors in the map's instance.
pub struct Own<'a>(pub Vec<&'a InterfaceView>, pub Vec<&'a NeighborView>);

impl Own<'_> {
    /// Of parallel links, each takes the first with its cost that is not `taken`.
    fn interface_to(&self, far: &Node, (area, cost): (AreaId, u16), taken: &mut BTreeSet<String>) -> Option<String> {
        let leads_there = |view: &InterfaceView| {
            let is_far = |it: &&NeighborView| it.interface == view.name && Ipv4Addr::from(it.router_id) == far.id;
            if far.network.is_some() { view.designated_router == Some(far.id) } else { self.1.iter().any(is_far) }
        };
        let fitting = self.0.iter().filter(|it| it.area == Some(area) && !taken.contains(&it.name) && leads_there(it));
        let name = fitting.min_by_key(|it| it.cost != Some(cost))?.name.clone();
        taken.insert(name.clone());
        Some(name)
    }
}

impl Map {
    pub fn new(ipv6: bool, instance: Option<String>) -> Self {
        Self { ipv6, instance, ..Self::default() }
    }

    pub fn follow(&mut self, picture: &Picture, own: &Own<'_>) {
        let (now, count) = (Instant::now(), picture.nodes.len());
        self.root = picture.root.to_string();
        self.note = (count > MOST_NODES)
            .then(|| format!("It has {count} routers and networks, and a map can hold {MOST_NODES}."));
        if self.note.is_some() || picture.links.iter().any(|line| line.from.max(line.to) >= count) {
            (self.nodes, self.links) = Default::default();
            return;
        }
        let (mut nodes, mut links) = (std::mem::take(&mut self.nodes), std::mem::take(&mut self.links));
        // A LAN stays the same one when it elects another router.
        let has_prefix = |network: &IpNet| network.prefix_len() > 0;
        let keys = Vec::from_iter(picture.nodes.iter().map(|it| match it.network {
            Some(network) if has_prefix(&network) => network.to_string(),
            Some(_) => format!("LAN of {}", it.id),
            None => it.id.to_string(),
        }));
        let mut has_new = false;
        for (key, node) in keys.iter().zip(&picture.nodes) {
            let old = nodes.remove(key);
            has_new |= old.is_none();
            let (at, name) = old.map(|it| (it.at, it.name.filter(|_| node.distance.is_none()))).unwrap_or_default();
            let (id, network, border, boundary, distance) =
                (node.id, node.network, node.border, node.boundary, node.distance);
            self.nodes.entry(key.clone()).or_insert(Node {
                id,
                network,
                name: node.name.clone().or(name),
                border,
                boundary,
                distance,
                at,
                gone_since: None,
            });
        }
        let mut taken = BTreeSet::new();
        for line in &picture.links {
            let (ends, costs) = ([line.from, line.to].map(|place| keys[place].clone()), (line.cost, line.reverse_cost));
            let near = ends.iter().position(|key| *key == self.root);
            let own_cost = |near: usize| [line.cost, line.reverse_cost.unwrap_or(0)][near];
            let interface = near.and_then(|near| {
                own.interface_to(&self.nodes[&ends[1 - near]], (line.area, own_cost(near)), &mut taken)
            });
            let with = |number: usize| format!("{} {} {} {number}", ends[0], ends[1], line.area);
            let Some(key) = (0..).map(with).find(|key| !self.links.contains_key(key)) else { continue };
            let interface = interface.or(links.remove(&key).and_then(|old| old.interface));
            self.links.insert(
                key,
                Link {
                    ends,
                    area: line.area,
                    costs,
                    interface,
                    on_shortest_path: line.on_shortest_path,
                    down: false,
                    gone_since: None,
                },
            );
        }
        let is_mourned = |since: &mut Option<Instant>| now - *since.get_or_insert(now) < MOURNING;
        nodes.retain(|_, node| is_mourned(&mut node.gone_since));
        self.nodes.extend(
            nodes.into_iter().take(MOST_NODES - count).map(|(key, node)| (key, Node { distance: None, ..node })),
        );
        links.retain(|_, link| {
            is_mourned(&mut link.gone_since) && link.ends.iter().all(|key| self.nodes.contains_key(key))
        });
        for (key, link) in links {
            self.links.entry(key).or_insert(Link { down: true, on_shortest_path: false, ..link });
        }
        if has_new {
            self.lay_out();
        }
    }

    fn lay_out(&mut self) {
        let places = BTreeMap::from_iter(self.nodes.keys().zip(0..));
        let links = Vec::from_iter(self.links.values().map(|link| (places[&link.ends[0]], places[&link.ends[1]])));
        let points = place(&vec![[20.0; 2]; self.nodes.len()], &links, 160.0);
        self.nodes.values_mut().zip(points).for_each(|(node, at)| node.at = at.map(f64::round));
    }
}
