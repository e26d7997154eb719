//! What the graphs of the attached areas show: single points of failure, asymmetric costs, and what others have drained.

use super::cuts::{Cuts, neighbors_in};
use super::finding::{Finding, MOST_LISTED, Weakness};
use crate::net::{AreaId, RouterId, TopologyId};
use crate::ospf::Instance;
use crate::ospf::calc::{Index, ROOT, Tree};
use crate::ospf::database::Scope;
use crate::ospf::wire::{Body, LinkType, LsType, RouterFlags, RouterLink};
use crate::status::Picture;
use crate::status::table::some_of;
use std::collections::BTreeMap;

struct Area<'a> {
    ospf: &'a Instance,
    id: AreaId,
    tree: &'a Tree,
    names: &'a BTreeMap<RouterId, String>,
}

impl Area<'_> {
    fn name(&self, id: RouterId) -> String {
        self.names.get(&id).map_or(id.to_string(), |name| format!("{name} ({id})"))
    }

    fn routers(&self, vertices: impl IntoIterator<Item = Index>) -> Vec<RouterId> {
        let all = vertices.into_iter().filter_map(|vertex| self.tree.graph.vertices.get(vertex));
        let mut ids = Vec::from_iter(all.filter(|vertex| vertex.network.is_none()).map(|vertex| vertex.advertiser));
        ids.sort_unstable();
        ids
    }

    fn finding(&self, kind: Weakness, routers: Vec<RouterId>, text: String) -> Finding {
        Finding { area: Some(self.id), routers, ..Finding::new(kind, text) }
    }

    fn single_point(&self, what: String, at: &[Index], beyond: Vec<Index>) -> Option<Finding> {
        let mut cut_off = Some(self.routers(beyond)).filter(|routers| !routers.is_empty())?;
        let text =
            format!("the loss of {what} cuts off {}", some_of(cut_off.iter().map(|id| self.name(*id)), cut_off.len()));
        cut_off.truncate(MOST_LISTED);
        Some(Finding {
            cut_off,
            ..self.finding(Weakness::SinglePointOfFailure, self.routers(at.iter().copied()), text)
        })
    }

    /// The parts of an area other than the backbone still reach each other through their border routers.
    fn single_points(&self) -> Vec<Finding> {
        let (graph, mut neighbors) = (&self.tree.graph, neighbors_in(&self.tree.graph));
        let is_exit = |vertex: &Index| self.id != AreaId::BACKBONE && self.tree.flags(*vertex).has(RouterFlags::BORDER);
        let (exits, outside) = (Vec::from_iter(self.tree.routers().filter(is_exit)), neighbors.len());
        exits.iter().for_each(|exit| neighbors[*exit].push(outside));
        let has_exit = !exits.is_empty();
        neighbors.push(exits);
        let (cuts, mut found) = (Cuts::of(&neighbors, if has_exit { outside } else { ROOT }), Vec::new());
        for parts in cuts.separations.chunk_by(|one, other| one.at == other.at).filter(|parts| parts[0].at != outside) {
            let (at, vertex) = (parts[0].at, &graph.vertices[parts[0].at]);
            let what =
                vertex.network.map_or_else(|| self.name(vertex.advertiser), |prefix| format!("the network {prefix}"));
            found.extend(self.single_point(what.clone(), &[at], cuts.cut_off(parts, Some(at), has_exit)));
            // A link to a network fails no more than the network does.
            for part in parts.chunks(1).filter(|_| !graph.is_network(at)) {
                let Some(far) = part[0].by_edge_to.filter(|far| !graph.is_network(*far)) else { continue };
                let link = format!("the link from {what} to {}", self.name(graph.vertices[far].advertiser));
                found.extend(self.single_point(link, &[at, far], cuts.cut_off(part, None, has_exit)));
            }
        }
        found
    }

    fn asymmetries(&self, picture: &Picture) -> Vec<Finding> {
        let (mut found, mut networks) = (Vec::new(), BTreeMap::<usize, Vec<(RouterId, u16)>>::new());
        for line in picture.links.iter().filter(|it| it.area == self.id && !it.r#virtual && it.cost != u16::MAX) {
            let [from, to] = [line.from, line.to].map(|node| RouterId::from(picture.nodes[node].id));
            match line.reverse_cost {
                None => networks.entry(line.to).or_default().push((from, line.cost)),
                Some(back) if back == line.cost || back == u16::MAX => {}
                Some(back) => {
                    let text = format!(
                        "the link from {} to {} costs {}, and {back} back",
                        self.name(from),
                        self.name(to),
                        line.cost
                    );
                    found.push(self.finding(Weakness::AsymmetricCost, vec![from, to], text));
                }
            }
        }
        for (network, mut members) in networks {
            members.sort_by_key(|(id, cost)| (*cost, *id));
            let (Some(prefix), [(low, least), .., (high, most)]) = (picture.nodes[network].network, &members[..])
            else {
                continue;
            };
            if least != most {
                let text = format!(
                    "the network {prefix} costs {least} from {}, and {most} from {}",
                    self.name(*low),
                    self.name(*high)
                );
                found.push(self.finding(Weakness::AsymmetricCost, members.iter().map(|it| it.0).collect(), text));
            }
        }
        found
    }

    /// Those of other routers. No LSA says why a link is dear or missing, or since when.
    fn drains(&self) -> Vec<Finding> {
        let (scope, database, us) = (Scope::Area(self.id), self.ospf.database(), self.ospf.router_id());
        let links_of = |id| Some((id, database.router(scope, self.ospf.version(), id)?.links));
        let all: BTreeMap<RouterId, Vec<RouterLink>> =
            self.routers(self.tree.routers()).into_iter().filter_map(links_of).collect();
        let mut found = Vec::new();
        let mut add = |routers: Vec<RouterId>, text: String| {
            found.extend((routers[0] != us).then(|| self.finding(Weakness::Drain, routers, text)));
        };
        let count = |from: &RouterId, to: RouterId| {
            Some(
                all.get(from)?
                    .iter()
                    .filter(|it| it.link_type == LinkType::POINT_TO_POINT && to == it.id.into())
                    .count(),
            )
        };
        for (id, links) in &all {
            let onward = Vec::from_iter(links.iter().filter(|link| link.link_type != LinkType::STUB));
            let dear =
                Vec::from_iter(onward.iter().filter(|it| it.metric == u16::MAX && it.link_type != LinkType::VIRTUAL));
            // A border router's other areas may be as usual.
            let is_border = self.tree.graph.router(*id).is_some_and(|it| self.tree.flags(it).has(RouterFlags::BORDER));
            let all_are_dear = !dear.is_empty() && onward.iter().all(|link| link.metric == u16::MAX);
            if all_are_dear && is_border {
                add(vec![*id], format!("{} gives the cost 65535 to all its links in this area", self.name(*id)));
            } else if all_are_dear {
                add(vec![*id], format!("{} is drained or a stub router: all its links cost 65535", self.name(*id)));
            } else if !dear.is_empty() {
                let ends = some_of(dear.iter().map(|link| self.name(link.id.into())), dear.len());
                add(vec![*id], format!("{} gives the cost 65535 to its link to {ends}", self.name(*id)));
            }
            let mut peers = Vec::from_iter(
                onward.iter().filter(|it| it.link_type.leads_to_router()).map(|it| RouterId::from(it.id)),
            );
            peers.sort_unstable();
            peers.dedup();
            for peer in
                peers.into_iter().filter(|peer| count(peer, *id).is_some_and(|back| Some(back) < count(id, *peer)))
            {
                add(
                    vec![peer, *id],
                    format!("{} leaves out its link to {}, as a drain does", self.name(peer), self.name(*id)),
                );
            }
        }
        for lsa in database.live(scope, LsType::NETWORK).filter(|lsa| all.contains_key(&lsa.key().advertising_router)) {
            let (Ok(Body::Network(body)), name) = (lsa.body(), lsa.network_name()) else { continue };
            let is_to_it = |link: &RouterLink| link.link_type == LinkType::TRANSIT && link.network_name() == name;
            for id in body.routers.into_iter().filter(|id| all.get(id).is_some_and(|links| !links.iter().any(is_to_it)))
            {
                add(
                    vec![id],
                    format!("{} leaves out its link to the network of {}, as a drain does", self.name(id), name.0),
                );
            }
        }
        found
    }
}

pub fn findings(ospf: &Instance, picture: &Picture) -> Vec<Finding> {
    let names = &picture.nodes.iter().filter_map(|node| Some((node.id.into(), node.name.clone()?))).collect();
    let of_area = |(id, tree): (&AreaId, &Tree)| {
        let area = Area { ospf, id: *id, tree, names };
        [area.drains(), area.single_points(), area.asymmetries(picture)].concat()
    };
    ospf.calculation().trees(TopologyId::DEFAULT).flat_map(of_area).collect()
}
