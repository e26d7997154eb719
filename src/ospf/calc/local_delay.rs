//! The local delay of RFC 8333. After one of our links has failed, a route stays on its backup until the neighbors
//! have had time to calculate, because its new next hop may still be sending such packets to us.
//!
//! The RFC delays the whole table. Here only the routes that could loop wait, and they get their new cost at once.

use super::graph::{Edge, Graph, Index, ROOT};
use super::internal::{Plane, Reach, View};
use super::root::{OwnLink, Root, VIRTUAL};
use super::tree::Tree;
use crate::net::{AreaId, Failures, IfIndex, NextHop, Path, Target, Time};
use ipnet::IpNet;
use rustc_hash::FxHashSet;
use std::net::Ipv4Addr;

/// A vertex, by what names it in every graph of its area.
type Name = (Ipv4Addr, u32, bool);

#[derive(Clone, Debug)]
pub struct LocalDelay {
    pub until: Time,
    /// These two are from before the failure.
    root: Root,
    planes: Vec<Plane>,
    /// The failed link: its area, its place among our links there, its interface, and the next hops over it.
    area: AreaId,
    place: usize,
    interface: IfIndex,
    failed: Failures,
    /// It has only been drained, and still carries packets.
    works: bool,
}

fn name(graph: &Graph, vertex: Index) -> Name {
    (graph.vertices[vertex].id, graph.vertices[vertex].interface_id, graph.is_network(vertex))
}

fn edges(graph: &Graph) -> FxHashSet<(Name, Name, u16, Ipv4Addr)> {
    let from = |from| {
        graph.edges(from).iter().map(move |it| (name(graph, from), name(graph, it.to as Index), it.cost, it.data))
    };
    (0..graph.vertices.len()).flat_map(from).collect()
}

fn stubs(graph: &Graph) -> FxHashSet<(IpNet, Name, u16)> {
    graph.stubs.iter().map(|&(prefix, vertex, cost)| (prefix, name(graph, vertex), cost)).collect()
}

fn has_same_routers(old: &Tree, new: &Tree) -> bool {
    let role = |tree: &Tree, vertex: Index| (tree.flags(vertex), tree.graph.vertices[vertex].is_transit);
    new.routers().all(|vertex| {
        let known = old.graph.router(new.graph.vertices[vertex].advertiser);
        known.is_some_and(|known| role(old, known) == role(new, vertex))
    })
}

/// Our links that lead to another router, each with its area and its place among our links there.
fn working_links<'a>(root: &'a Root, plane: &'a Plane) -> impl Iterator<Item = (AreaId, usize, &'a OwnLink)> {
    plane.trees.iter().flat_map(move |(area, Tree { graph, .. })| {
        let leads_on = |edge: &&Edge| !graph.is_network(edge.to as Index) || graph.edges(edge.to as Index).len() > 1;
        let places = graph.edges(ROOT).iter().filter(leads_on).map(|edge| usize::from(edge.link));
        places.map(move |place| (*area, place, &root.areas[area].links[place]))
    })
}

impl LocalDelay {
    /// If just one of our links has gone between an old calculation and a `new` one, whichever end noticed first.
    /// The first plane is that of the default topology.
    pub fn start(until: Time, root: Root, planes: Vec<Plane>, new: (&Root, &Plane)) -> Option<Self> {
        let kept = FxHashSet::from_iter(working_links(new.0, new.1).map(|(.., own)| (own.interface, own.gateway)));
        let lost =
            working_links(&root, planes.first()?).filter(|(.., own)| !kept.contains(&(own.interface, own.gateway)));
        let [(area, place, own)] = Vec::from_iter(lost)[..] else { return None };
        let (interface, mut failed) = (own.interface, Failures::default());
        failed.set(interface, own.gateway, true);
        let works = new.0.left_out.contains(&interface);
        (interface != VIRTUAL).then_some(Self { until, root, planes, area, place, interface, failed, works })
    }

    /// §5.3: whether nothing has changed but the failed link, whichever of its ends have reported it so far.
    pub fn explains<'a>(&self, planes: impl Iterator<Item = &'a Plane>) -> bool {
        self.planes.iter().zip(planes).all(|(old, new)| {
            let mut trees = old.trees.iter().zip(new.trees.values());
            old.trees.keys().eq(new.trees.keys()) && trees.all(|((area, old), new)| self.explains_tree(*area, old, new))
        })
    }

    fn explains_tree(&self, area: AreaId, old: &Tree, new: &Tree) -> bool {
        let graph = &old.graph;
        let edge = graph.edges(ROOT).iter().find(|edge| area == self.area && usize::from(edge.link) == self.place);
        let (near, far) = (name(graph, ROOT), edge.map(|edge| edge.to as Index));
        let network = far.filter(|far| graph.is_network(*far));
        // A network of two routers is one link, and goes as a whole.
        let is_cable = network.is_some_and(|network| graph.edges(network).len() <= 2);
        let is_the_link = |ends: [Name; 2]| {
            far.is_some_and(|far| ends.contains(&name(graph, far))) && (is_cable || ends.contains(&near))
        };
        let is_on_the_link = |prefix: IpNet| {
            old.direct_hops(prefix).iter().any(|hop| hop.interface == self.interface)
                || old.anchors(prefix).any(|anchor| Some(anchor.vertex) == network)
        };
        let is_cut_off = |prefix: IpNet, (id, _, is_network): Name| {
            new.anchors(prefix).next().is_none() || (!is_network && new.reachable_router(id.into()).is_none())
        };
        let (old_edges, new_edges) = (edges(graph), edges(&new.graph));
        let (old_stubs, new_stubs) = (stubs(graph), stubs(&new.graph));
        new_edges.is_subset(&old_edges)
            && old_edges.difference(&new_edges).all(|&(from, to, ..)| is_the_link([from, to]))
            && new_stubs.difference(&old_stubs).all(|&(prefix, ..)| is_on_the_link(prefix))
            && old_stubs.difference(&new_stubs).all(|&(prefix, at, _)| is_on_the_link(prefix) || is_cut_off(prefix, at))
            && has_same_routers(old, new)
    }

    /// §5.4: what takes the place of the new `path` to a destination meanwhile, if anything does. `find` gives the
    /// destination's `reach` in any view.
    pub fn interim_path(
        &self,
        view: &View<'_>,
        find: impl Fn(&View<'_>) -> Option<Reach>,
        (reach, path): (&Reach, &Path),
    ) -> Option<Path> {
        let plane = self.planes.iter().find(|plane| plane.topology == view.plane.topology)?;
        let before = View { root: &self.root, plane, ..*view };
        let old = find(&before)?;
        let Path { target, backup, .. } = before.path(&old);
        target.next_hops().iter().any(|hop| self.failed.affect(hop)).then_some(())?;

        let mut survivors = self.failed.survivors(&target, backup.map(|backup| backup.hop));
        // They would lead to an announcement that is gone.
        survivors.retain(|_| old.is_of_same_kind(reach));
        let exits = &plane.trees.get(&old.area)?.exits;
        let is_safe = |hop: &NextHop| {
            hop.via.is_none()
                || survivors.iter().any(|survivor| survivor.leads_like(hop))
                || exits.is_loop_free(hop, old.cost, &old.anchors, view.config.variance.is_some())
        };
        let target = match &survivors[..] {
            _ if path.target.next_hops().iter().all(is_safe) => return None,
            [] => (self.works || view.config.spf.local_delay_unprotected).then_some(target)?,
            hops => Target::Forward(hops.iter().copied().collect()),
        };
        Some(Path { target, backup: None, ..*path })
    }
}
