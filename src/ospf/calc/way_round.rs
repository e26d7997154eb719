//! Whether the routers beyond a link of ours can be reached without it, so that it may be drained.

use super::calculation::Calculation;
use super::graph::{Edge, Graph, Index, ROOT};
use crate::config::{AreaType, OspfConfig};
use crate::net::{AreaId, IfIndex, RouterId};
use crate::ospf::wire::RouterFlags;

/// A link that its router keeps only as a last resort is no way round. If it were, two routers could each leave out
/// their link for the other's, find the area cut, and begin again.
fn is_in_service(graph: &Graph, from: Index, edge: &Edge) -> bool {
    let (to, is_usual) = (edge.to as Index, |edge: &Edge| edge.cost < u16::MAX);
    let is_stub_router = !graph.edges(to).iter().any(is_usual);
    (from == ROOT || is_usual(edge)) && (is_stub_router || graph.between(to, from).any(is_usual))
}

/// By vertex, whether a path leads there from `start` that does not come back to the root.
fn reached_from(graph: &Graph, start: Index, may_leave_root: impl Fn(&Edge) -> bool) -> Vec<bool> {
    let (mut reached, mut waiting) = (vec![false; graph.vertices.len()], vec![start]);
    (reached[start], reached[ROOT]) = (true, true);
    while let Some(from) = waiting.pop() {
        for edge in graph.edges(from).iter().filter(|edge| from != ROOT || may_leave_root(edge)) {
            let to = edge.to as Index;
            if !reached[to] && is_in_service(graph, from, edge) {
                reached[to] = true;
                waiting.extend(graph.vertices[to].is_transit.then_some(to));
            }
        }
    }
    reached
}

/// The routers of an area that are reached without some of our interfaces.
struct Reach<'a> {
    graph: &'a Graph,
    reached: Vec<bool>,
}

impl Reach<'_> {
    fn has(&self, router: RouterId) -> bool {
        self.graph.router(router).is_some_and(|vertex| self.reached[vertex])
    }
}

impl Calculation {
    fn reach_without(&self, area: AreaId, is_avoided: &dyn Fn(IfIndex) -> bool) -> Option<Reach<'_>> {
        let (graph, links) = (&self.tree(area)?.graph, &self.root().areas.get(&area)?.links);
        let reached = reached_from(graph, ROOT, |edge| !is_avoided(links[usize::from(edge.link)].interface));
        Some(Reach { graph, reached })
    }

    /// Whether this border router can leave an area to the others. Its ranges would discard the area's packets, and
    /// what an NSSA's translator or a virtual link carries would be lost for a while.
    fn can_leave(&self, config: &OspfConfig, area: AreaId, is_avoided: &dyn Fn(IfIndex) -> bool) -> bool {
        let (config, Some(own)) = (config.area(area), self.root().areas.get(&area)) else { return false };
        let mut interfaces = own.links.iter().map(|it| it.interface).chain(own.prefixes.iter().map(|it| it.interface));
        area != AreaId::BACKBONE
            && config.r#type != AreaType::Nssa
            && config.ranges.is_empty()
            && config.virtual_links.is_empty()
            && interfaces.all(is_avoided)
    }

    /// Whether all these neighbors in an area are reached without the interfaces that are avoided: inside the area, or
    /// through another of its border routers.
    pub fn has_way_round(
        &self,
        config: &OspfConfig,
        (area, neighbors): (AreaId, &[RouterId]),
        is_avoided: &dyn Fn(IfIndex) -> bool,
    ) -> bool {
        let Some(inside) = self.reach_without(area, is_avoided) else { return neighbors.is_empty() };
        let may_leave = self.can_leave(config, area, is_avoided);
        let backbone = may_leave.then(|| self.reach_without(AreaId::BACKBONE, is_avoided)).flatten();
        let has_other_border = |neighbor: RouterId| {
            let (Some(backbone), Some(start)) = (&backbone, inside.graph.router(neighbor)) else { return false };
            let beyond = inside.graph.vertices.iter().zip(reached_from(inside.graph, start, |_| false)).skip(1);
            let mut borders =
                beyond.filter(|(vertex, is_reached)| *is_reached && vertex.flags.has(RouterFlags::BORDER));
            borders.any(|(vertex, _)| backbone.has(vertex.advertiser))
        };
        neighbors.iter().all(|neighbor| inside.has(*neighbor) || has_other_border(*neighbor))
    }
}
