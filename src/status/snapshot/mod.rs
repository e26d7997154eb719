//! The live network as a topology file for `simulate`.
//!
//! The attached areas are copied. `beyond` makes up what brings in their summaries and externals at the same costs.

mod beyond;
mod draft;

use super::Picture;
use super::filter::Filter;
use crate::config::{AreaType, Version};
use crate::net::{AreaId, Family, RouterId, TopologyId, is_host_prefix};
use crate::ospf::Instance;
use crate::ospf::calc::{Index, Tree};
use crate::ospf::database::Scope;
use crate::ospf::wire::{LinkType, RouterFlags};
use crate::routing::Router;
use draft::{Draft, Numbering, push};
use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Snapshot {
    /// Where it differs from the real network.
    pub notes: Vec<String>,
    pub topology: Value,
}

/// One end of a link between two routers: its cost and its Link Data.
type End = (u16, Ipv4Addr);

struct Area<'a> {
    ospf: &'a Instance,
    id: AreaId,
    tree: &'a Tree,
    /// By vertex, the prefixes that no link has taken yet, with their costs.
    stubs: BTreeMap<Index, BTreeMap<IpNet, u16>>,
}

impl<'a> Area<'a> {
    fn new(ospf: &'a Instance, id: AreaId, tree: &'a Tree) -> Self {
        let mut stubs = BTreeMap::<Index, BTreeMap<_, _>>::new();
        tree.graph
            .stubs
            .iter()
            .for_each(|&(prefix, at, cost)| _ = stubs.entry(at).or_default().entry(prefix).or_insert(cost));
        Self { ospf, id, tree, stubs }
    }

    fn id_of(&self, vertex: Index) -> RouterId {
        self.tree.graph.vertices[vertex].advertiser
    }

    /// Takes the subnet that both ends advertise at the cost of the link. In OSPFv2 it holds their addresses.
    fn take_subnet(&mut self, vertices: [Index; 2], ends: [End; 2]) -> Numbering {
        let is_ipv4 = self.ospf.version() == Version::Two;
        let has = |side: usize, prefix: &IpNet| {
            self.stubs.get(&vertices[side]).and_then(|stubs| stubs.get(prefix)) == Some(&ends[side].0)
                && (!is_ipv4 || prefix.contains(&IpAddr::V4(ends[side].1)))
        };
        let mut near = self.stubs.get(&vertices[0]).into_iter().flat_map(BTreeMap::keys);
        let Some(subnet) = near.rfind(|it| !is_host_prefix(**it) && has(0, it) && has(1, it)).copied() else {
            return Numbering::Hidden;
        };
        vertices.iter().for_each(|vertex| _ = self.stubs.entry(*vertex).or_default().remove(&subnet));
        let address = |(_, data): End| IpNet::new_assert(data.into(), subnet.prefix_len());
        if is_ipv4 { Numbering::Addresses(ends.map(address).into()) } else { Numbering::Subnet(subnet) }
    }

    /// The area through which two routers have their virtual link.
    fn transit_area(&self, ends: [RouterId; 2]) -> Option<AreaId> {
        let ends_one =
            |tree: &Tree, id| tree.reachable_router(id).is_some_and(|it| tree.flags(it).has(RouterFlags::VIRTUAL_LINK));
        let mut trees = self.ospf.calculation().trees(TopologyId::DEFAULT);
        trees.find(|(area, tree)| **area != self.id && ends.iter().all(|id| ends_one(tree, *id))).map(|(area, _)| *area)
    }

    fn add_cables(&mut self, draft: &mut Draft, near: Index) {
        let (graph, version) = (&self.tree.graph, self.ospf.version());
        let listed = graph
            .has_virtual_links
            .then(|| self.ospf.database().router(Scope::Area(self.id), version, self.id_of(near)));
        let listed = listed.flatten().map(|lsa| lsa.links).unwrap_or_default();
        let others =
            graph.edges(near).iter().map(|edge| edge.to as Index).filter(|far| *far > near && !graph.is_network(*far));
        for far in BTreeSet::from_iter(others) {
            let (ids, mut ways_back) = ([near, far].map(|it| self.id_of(it)), Vec::from_iter(graph.between(far, near)));
            for edge in graph.between(near, far) {
                // Of parallel links, the way back is the one with the nearest address.
                let nearest = (0..ways_back.len()).min_by_key(|it| ways_back[*it].data.to_bits() ^ edge.data.to_bits());
                let Some(back) = nearest.map(|place| ways_back.remove(place)) else { break };
                let is_virtual =
                    listed.get(usize::from(edge.link)).is_some_and(|link| link.link_type == LinkType::VIRTUAL);
                if let Some(transit) = self.transit_area(ids).filter(|_| is_virtual) {
                    for (own, peer) in [(ids[0], ids[1]), (ids[1], ids[0])] {
                        push(&mut draft.area(own, transit)["virtual-links"], json!({"router-id": peer}));
                    }
                } else {
                    let numbering = self.take_subnet([near, far], [(edge.cost, edge.data), (back.cost, back.data)]);
                    draft.add_link(self.id, &[(ids[0], edge.cost), (ids[1], back.cost)], numbering, false);
                }
            }
        }
    }

    fn add_lan(&mut self, draft: &mut Draft, network: Index) {
        let graph = &self.tree.graph;
        let members = graph.edges(network).iter().filter_map(|edge| {
            graph.between(edge.to as Index, network).next().map(|back| (self.id_of(edge.to as Index), back))
        });
        let members = Vec::from_iter(members);
        let mut prefixes = self.stubs.remove(&network).unwrap_or_default().into_keys();
        let numbering = match prefixes.next() {
            Some(subnet @ IpNet::V6(_)) => Numbering::Subnet(subnet),
            Some(subnet) => Numbering::Addresses(
                members.iter().map(|it| IpNet::new_assert(it.1.data.into(), subnet.prefix_len())).collect(),
            ),
            None => Numbering::Hidden,
        };
        draft.add_link(self.id, &Vec::from_iter(members.iter().map(|(id, back)| (*id, back.cost))), numbering, true);
        // A link has one subnet, so each router gets any further ones as networks of its own.
        for prefix in prefixes {
            for (vertex, cost) in members.iter().filter_map(|(id, back)| Some((graph.router(*id)?, back.cost))) {
                self.stubs.entry(vertex).or_default().insert(prefix, cost);
            }
        }
    }

    fn add_links(&mut self, draft: &mut Draft) {
        let area_type = self.ospf.config().area(self.id).r#type;
        for vertex in (0..self.tree.graph.vertices.len()).filter(|vertex| self.tree.is_reachable(*vertex)) {
            if self.tree.graph.is_network(vertex) {
                self.add_lan(draft, vertex);
                continue;
            }
            draft.keys(self.id_of(vertex));
            (area_type != AreaType::Normal).then(|| draft.area(self.id_of(vertex), self.id)["type"] = json!(area_type));
            self.add_cables(draft, vertex);
        }
    }

    fn add_networks(&self, draft: &mut Draft) {
        for (vertex, stubs) in &self.stubs {
            stubs.iter().for_each(|(prefix, cost)| draft.add_network(self.id_of(*vertex), self.id, *prefix, *cost));
        }
    }
}

impl Snapshot {
    pub fn new(router: &Router, filter: &Filter) -> Result<Self, String> {
        let ospf = &filter.one_instance(router)?.1.ospf;
        if ospf.version() == Version::Three(Family::Ipv4) {
            return Err("an instance that carries IPv4 in OSPFv3 cannot be saved".to_owned());
        }
        let picture = Picture::new(router, &Filter { area: None, topology: None, ..filter.clone() })?;
        let names = picture.nodes.into_iter().filter_map(|node| Some((node.id.into(), node.name?)));
        let mut draft = Draft::new(ospf.version().family(), names.collect());
        let mut areas =
            Vec::from_iter(ospf.calculation().trees(TopologyId::DEFAULT).map(|(id, tree)| Area::new(ospf, *id, tree)));
        if areas.is_empty() {
            return Err("OSPF runs on no interface that is up, so there is no network to save".to_owned());
        }
        areas.iter_mut().for_each(|area| area.add_links(&mut draft));
        areas.iter().for_each(|area| area.add_networks(&mut draft));
        beyond::add(&mut draft, ospf);
        draft
            .notes
            .insert("Timers, authentication, policies, BFD and the routes that OSPF does not carry are not saved.");
        Ok(Self { notes: draft.notes.iter().map(|note| (*note).to_owned()).collect(), topology: draft.finish() })
    }
}
