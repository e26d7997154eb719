//! What the neighbors' own distances allow: loop-free alternates (RFC 5286) and unequal paths.

use super::dijkstra::{Anchor, UNREACHABLE, distances_from};
use super::graph::{Edge, Graph, Index, ROOT};
use super::root::{OwnLink, Root};
use crate::net::{Backup, NextHop, NextHops};
use crate::ospf::wire::Cost;
use smallvec::SmallVec;

/// Each neighbor costs one more run of Dijkstra's algorithm, so only the nearest are looked at.
const MOST_NEIGHBORS: usize = 64;
const FULL_WEIGHT: u64 = 256;

/// One way to hand a packet to a neighboring router.
#[derive(Clone, Debug)]
struct Exit {
    hop: NextHop,
    neighbor: Index,
    cost: Cost,
    /// The network crossed, unless the link is point-to-point.
    lan: Option<Index>,
    /// §3.5: the link has the highest metric in one direction.
    costed_out: bool,
    /// Which of the tables holds the neighbor's distances.
    table: Option<usize>,
}

#[derive(Clone, Debug, Default)]
pub struct Exits {
    exits: Vec<Exit>,
    tables: Vec<(Index, Vec<Cost>)>,
}

/// An exit, with its neighbor's distance to every vertex and to the destination at hand.
struct Onward<'a> {
    exit: &'a Exit,
    distances: &'a [Cost],
    rest: Cost,
}

impl Onward<'_> {
    /// Inequality 1. With `never_upstream`, the neighbor cannot be sharing its own load with us either.
    fn is_loop_free(&self, best: Cost, never_upstream: bool) -> bool {
        self.rest < self.distances[ROOT] + best && (self.rest <= best || !never_upstream)
    }
}

impl Exits {
    pub fn new(graph: &Graph, root: &Root, own: &[OwnLink]) -> Self {
        let mut exits = Vec::new();
        for edge in graph.edges(ROOT) {
            let (own, to) = (&own[usize::from(edge.link)], edge.to as Index);
            let exit = |via, neighbor, lan, back: u16| {
                let costed_out = [edge.cost, back].contains(&u16::MAX);
                Exit {
                    hop: NextHop::new(own.interface, via),
                    neighbor,
                    cost: edge.cost.into(),
                    lan,
                    costed_out,
                    table: None,
                }
            };
            if graph.is_network(to) {
                for neighbor in graph.edges(to).iter().map(|member| member.to as Index).filter(|member| *member != ROOT)
                {
                    for back in graph.between(neighbor, to) {
                        let gateway = root.gateway(own.interface, graph.vertices[neighbor].advertiser, back.data);
                        exits.extend(gateway.map(|gateway| exit(Some(gateway), neighbor, Some(to), back.cost)));
                    }
                }
            } else {
                exits.push(exit(
                    own.gateway,
                    to,
                    None,
                    graph.between(to, ROOT).map(|back| back.cost).min().unwrap_or(u16::MAX),
                ));
            }
        }
        exits.sort_by_key(|exit| (exit.cost, exit.hop));
        let mut tables: Vec<(Index, Vec<Cost>)> = Vec::new();
        let several = exits.len() > 1;
        for exit in exits.iter_mut().filter(|exit| several && !exit.costed_out) {
            exit.table = tables.iter().position(|(neighbor, _)| *neighbor == exit.neighbor);
            if exit.table.is_none() && tables.len() < MOST_NEIGHBORS {
                exit.table = Some(tables.len());
                tables.push((exit.neighbor, distances_from(graph, exit.neighbor, |_, _: &Edge, _| {})));
            }
        }
        Self { exits, tables }
    }

    /// §6.1: a destination is as near as the nearest of the routers that advertise it. A neighbor for which
    /// that may be this router would send the packets back, and is left out.
    fn onward<'a>(&'a self, anchors: &'a [Anchor]) -> impl Iterator<Item = Onward<'a>> {
        self.exits.iter().filter_map(|exit| {
            let distances = &self.tables[exit.table?].1;
            let nearest = |is_root: bool| {
                let anchors = anchors.iter().filter(|anchor| (anchor.vertex == ROOT) == is_root);
                anchors.map(|anchor| distances[anchor.vertex] + anchor.cost).min().unwrap_or(UNREACHABLE)
            };
            let rest = nearest(false);
            (rest < nearest(true)).then_some(Onward { exit, distances, rest })
        })
    }

    fn taken_by<'a>(&'a self, hops: &'a NextHops) -> impl Iterator<Item = &'a Exit> {
        self.exits.iter().filter(|exit| hops.iter().any(|hop| hop.leads_like(&exit.hop)))
    }

    /// The routers that `hops` lead to.
    pub fn neighbors_of<'a>(&'a self, hops: &'a NextHops) -> impl Iterator<Item = Index> {
        self.taken_by(hops).map(|exit| exit.neighbor)
    }

    /// Adds to the shortest paths every neighbor that is strictly closer, if the path through it
    /// costs at most `variance` times as much, and weights each by the inverse of its cost.
    pub fn spread(&self, shortest: &NextHops, best: Cost, anchors: &[Anchor], variance: f64) -> NextHops {
        let longer = self.onward(anchors).filter(|onward| onward.rest < best && !shortest.contains(&onward.exit.hop));
        let longer = longer.map(|onward| (onward.exit.hop, onward.exit.cost + onward.rest));
        let longer = longer.filter(|(_, cost)| f64::from(cost.0) <= variance * f64::from(best.0));
        let weight = |cost: Cost| {
            ((FULL_WEIGHT * u64::from(best.0) + u64::from(cost.0) / 2) / u64::from(cost.0.max(1))).clamp(1, FULL_WEIGHT)
                as u16
        };
        let mut hops: Vec<NextHop> = longer.map(|(hop, cost)| NextHop { weight: weight(cost), ..hop }).collect();
        if hops.is_empty() {
            return shortest.clone();
        }
        hops.truncate(NextHops::LIMIT - shortest.len());
        hops.extend(shortest.iter().map(|hop| NextHop { weight: FULL_WEIGHT as u16, ..*hop }));
        let shift = hops.iter().map(|hop| hop.weight.trailing_zeros()).min().unwrap_or(0);
        hops.into_iter().map(|hop| NextHop { weight: hop.weight >> shift, ..hop }).collect()
    }

    /// Whether the neighbor at `hop` sends no packet for a destination through this router.
    pub fn is_loop_free(&self, hop: &NextHop, best: Cost, anchors: &[Anchor], never_upstream: bool) -> bool {
        self.onward(anchors).any(|onward| onward.exit.hop.leads_like(hop) && onward.is_loop_free(best, never_upstream))
    }

    /// The best alternate for when all of `used` have failed.
    pub fn backup(&self, used: &NextHops, best: Cost, anchors: &[Anchor], never_upstream: bool) -> Option<Backup> {
        let primaries: SmallVec<[&Exit; 4]> = self.taken_by(used).collect();
        let alternates =
            self.onward(anchors).filter(|onward| used.iter().all(|hop| hop.interface != onward.exit.hop.interface));
        let loop_free = alternates.filter(|onward| onward.is_loop_free(best, never_upstream));
        let ranked = loop_free.filter_map(|Onward { exit, distances, rest }| {
            // Whether the neighbor's paths keep clear of a vertex on the primary path.
            let avoids =
                |vertex: Index, primary: &Exit| rest < distances[vertex] + Cost(best.0.saturating_sub(primary.cost.0));
            // Inequality 4.
            let protects_link = primaries.iter().all(|primary| primary.lan.is_none_or(|lan| avoids(lan, primary)));
            // Inequality 3.
            let protects_node = primaries.iter().all(|primary| avoids(primary.neighbor, primary));
            protects_link.then_some((!protects_node, rest >= best, exit.cost + rest, exit.hop))
        });
        ranked.min().map(|(link_only, _, _, hop)| Backup { hop, protects_node: !link_only })
    }
}
