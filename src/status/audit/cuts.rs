//! The vertices and edges without which a graph falls apart, by Hopcroft and Tarjan's search.

use crate::ospf::calc::{Graph, Index};
use std::ops::Range;

/// Some vertices are joined to the start of the search only by `at`.
pub struct Separation {
    pub at: Index,
    /// The neighbor of `at` among them, if one edge is all that leads there.
    pub by_edge_to: Option<Index>,
    /// Their places in the order.
    pub beyond: Range<usize>,
}

pub struct Cuts {
    /// The vertices that are reached, as the search has found them.
    pub order: Vec<Index>,
    pub separations: Vec<Separation>,
}

/// By vertex, its neighbors, each as often as an edge leads there.
pub fn neighbors_in(graph: &Graph) -> Vec<Vec<Index>> {
    (0..graph.vertices.len()).map(|from| graph.edges(from).iter().map(|edge| edge.to as Index).collect()).collect()
}

impl Cuts {
    pub fn of(neighbors: &[Vec<Index>], start: Index) -> Self {
        const UNSEEN: usize = usize::MAX;
        let mut cuts = Self { order: vec![start], separations: Vec::new() };
        // For each vertex, its place, and the earliest place that its part of the tree has an edge to.
        let (mut places, mut lowest) = (vec![UNSEEN; neighbors.len()], vec![UNSEEN; neighbors.len()]);
        (places[start], lowest[start]) = (0, 0);
        let mut path = vec![(start, neighbors[start].iter())];
        while let Some((vertex, rest)) = path.last_mut() {
            let (vertex, next) = (*vertex, rest.next().copied());
            let parent = path.len().checked_sub(2).map(|place| path[place].0);
            match next {
                Some(next) if places[next] == UNSEEN => {
                    (places[next], lowest[next]) = (cuts.order.len(), cuts.order.len());
                    cuts.order.push(next);
                    path.push((next, neighbors[next].iter()));
                }
                Some(next) if Some(next) != parent => lowest[vertex] = lowest[vertex].min(places[next]),
                Some(_) => {}
                None => {
                    path.pop();
                    let Some(at) = parent else { break };
                    lowest[at] = lowest[at].min(lowest[vertex]);
                    if lowest[vertex] >= places[at] {
                        let is_single = |from: Index, to| neighbors[from].iter().filter(|it| **it == to).count() == 1;
                        let is_bridge = lowest[vertex] > places[at] && (is_single(at, vertex) || is_single(vertex, at));
                        let beyond = places[vertex]..cuts.order.len();
                        cuts.separations.push(Separation { at, by_edge_to: is_bridge.then_some(vertex), beyond });
                    }
                }
            }
        }
        cuts.separations.sort_by_key(|separation| separation.at);
        cuts
    }

    /// What is cut off when these `parts` are parted from each other and from the rest, which is without `failed`.
    /// The part that stays is the rest if it `holds_the_exit`, and otherwise the largest.
    pub fn cut_off(&self, parts: &[Separation], failed: Option<Index>, holds_the_exit: bool) -> Vec<Index> {
        let rest =
            self.order.len() - parts.iter().map(|it| it.beyond.len()).sum::<usize>() - usize::from(failed.is_some());
        match parts.iter().max_by_key(|it| it.beyond.len()).filter(|it| it.beyond.len() > rest && !holds_the_exit) {
            Some(largest) => {
                let others = self.order[..largest.beyond.start].iter().chain(&self.order[largest.beyond.end..]);
                others.copied().filter(|vertex| Some(*vertex) != failed).collect()
            }
            None => parts.iter().flat_map(|it| &self.order[it.beyond.clone()]).copied().collect(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn reached(neighbors: &[Vec<Index>], passes: impl Fn(Index, Index) -> bool) -> usize {
        let mut found = vec![0];
        for place in 0.. {
            let Some(&from) = found.get(place) else { break };
            for &to in &neighbors[from] {
                found.extend((passes(from, to) && !found.contains(&to)).then_some(to));
            }
        }
        found.len()
    }

    #[test]
    fn on_random_graphs_it_finds_what_trying_each_failure_does() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..300 {
            let mut neighbors = vec![Vec::new(); 9];
            for _ in 0..random.usize(6..14) {
                let (one, step) = (random.usize(..9), random.usize(1..9));
                neighbors[one].push((one + step) % 9);
                neighbors[(one + step) % 9].push(one);
            }
            let (cuts, all) = (Cuts::of(&neighbors, 0), reached(&neighbors, |_, _| true));
            for &vertex in &cuts.order[1..] {
                let beyond: usize =
                    cuts.separations.iter().filter(|it| it.at == vertex).map(|it| it.beyond.len()).sum();
                assert_eq!(beyond, all - 1 - reached(&neighbors, |_, to| to != vertex), "{neighbors:?}");
                for &other in &neighbors[vertex] {
                    let is_it = |ends: [Index; 2]| ends.contains(&vertex) && ends.contains(&other);
                    let is_single = neighbors[vertex].iter().filter(|it| **it == other).count() == 1;
                    let is_found = cuts.separations.iter().any(|it| it.by_edge_to.is_some_and(|to| is_it([it.at, to])));
                    assert_eq!(is_found, is_single && reached(&neighbors, |from, to| !is_it([from, to])) < all);
                }
            }
        }
    }
}
