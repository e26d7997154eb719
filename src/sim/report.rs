//! What a simulation found: routes with their next routers named, and how events changed them.

use super::Network;
use super::loops::Looped;
use crate::net::{Family, IfIndex};
use crate::rib::Candidate;
use crate::status::{HopView, RouteView, Row};
use crate::topology::NodeId;
use ipnet::IpNet;
use serde::Serialize;
use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Duration;

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Outcome {
    /// Seconds after the network first converged.
    pub at: f64,
    pub event: String,
    pub converged: bool,
    /// Until the last route changed.
    pub convergence_ms: f64,
    pub looped: Looped,
    pub changed_routes: Vec<ChangedRoute>,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct ChangedRoute {
    pub router: String,
    pub prefix: IpNet,
    pub before: Option<Box<RouteView>>,
    pub after: Option<Box<RouteView>>,
}

/// Each router's chosen routes, sorted by prefix. They share their storage with the RIBs.
pub struct Snapshot(Vec<Vec<(IpNet, Candidate)>>);

impl Outcome {
    pub(super) fn new(at: Duration, event: String, converged: bool, took: Duration) -> Self {
        let convergence_ms = took.as_micros() as f64 / 1000.0;
        Self {
            at: at.as_secs_f64(),
            event,
            converged,
            convergence_ms,
            looped: Looped::default(),
            changed_routes: Vec::new(),
        }
    }
}

impl Network {
    /// The routes that packets of `topology` take at a node. None while it is down.
    pub fn routes(&self, node: usize, topology: Option<&str>) -> Vec<RouteView> {
        self.chosen(node).iter().filter_map(|(prefix, chosen)| self.view(node, *prefix, chosen, topology)).collect()
    }

    fn chosen(&self, node: usize) -> Vec<(IpNet, Candidate)> {
        let prefixes = self.nodes[node].router.iter().flat_map(|router| router.rib.after(None));
        let mut chosen: Vec<_> = prefixes
            .filter(|(prefix, _)| Family::of_prefix(*prefix) == self.shown)
            .filter_map(|(prefix, candidates)| Some((prefix, Candidate::listed(candidates)?.clone())))
            .collect();
        chosen.sort_by_key(|(prefix, _)| *prefix);
        chosen
    }

    fn view(&self, node: usize, prefix: IpNet, chosen: &Candidate, topology: Option<&str>) -> Option<RouteView> {
        let router = self.nodes[node].router.as_ref()?;
        let mut view = RouteView::new(router, prefix, chosen, self.topology_id(node, topology));
        for hop in view.next_hops.iter_mut().chain(&mut view.backup) {
            let interface = router.links.values().find(|link| link.name == hop.interface).map(|link| link.index);
            let peer = interface.zip(hop.via).and_then(|(interface, via)| self.peer(node, interface, via));
            hop.router = peer.map(|peer| self.topology.name(peer).to_owned());
        }
        Some(view)
    }

    /// Who answers to `via` on a node's interface.
    pub fn peer(&self, node: usize, interface: IfIndex, via: IpAddr) -> Option<NodeId> {
        let ends = &self.topology.links[*self.nodes[node].wires.get(&interface)?].ends;
        let answers = |end: &&crate::topology::End| match end.node {
            NodeId::Router(peer) => peer != node && self.nodes[peer].owns(via),
            NodeId::Host(_) => end.address.is_some_and(|address| address.addr() == via),
        };
        ends.iter().find(answers).map(|end| end.node)
    }

    /// Why a node is refusing packets, or lacks routes that its configuration asks for.
    pub fn problems(&self, node: usize) -> Vec<String> {
        let instances = self.nodes[node].router.iter().flat_map(|router| router.ospf());
        let interfaces = instances.flat_map(|ospf| ospf.interfaces());
        let problems = interfaces.flat_map(|interface| {
            let refused = interface.problems().current(self.now);
            refused.map(|(sender, problem)| format!("{}: refusing {sender}: {}", interface.name(), problem.rejection))
        });
        let hindrances = self.nodes[node].router.iter().flat_map(|router| router.hindrances(self.now));
        problems.chain(hindrances).collect()
    }

    pub fn snapshot(&self) -> Snapshot {
        Snapshot((0..self.nodes.len()).map(|node| self.chosen(node)).collect())
    }

    /// The routes of running routers whose type, cost or next hops differ from `before`.
    pub fn changes_since(&self, before: &Snapshot, topology: Option<&str>) -> Vec<ChangedRoute> {
        let mut changes = Vec::new();
        for (node, old) in before.0.iter().enumerate().filter(|(node, _)| self.nodes[*node].router.is_some()) {
            let (new, id) = (self.chosen(node), self.topology_id(node, topology));
            for prefix in BTreeSet::from_iter(old.iter().chain(&new).map(|(prefix, _)| *prefix)) {
                let both = [old, &new].map(|routes| {
                    routes.binary_search_by_key(&prefix, |(prefix, _)| *prefix).ok().map(|place| &routes[place].1)
                });
                let [was, is] = both.map(|chosen| {
                    chosen.map(|Candidate { route, .. }| {
                        (route.route_type, route.path_in(id).cost, &route.path_in(id).target)
                    })
                });
                if was != is {
                    let [before, after] = both.map(|chosen| self.view(node, prefix, chosen?, topology).map(Box::new));
                    changes.push(ChangedRoute {
                        router: self.topology.routers[node].name.clone(),
                        prefix,
                        before,
                        after,
                    });
                }
            }
        }
        changes
    }
}

impl Row for ChangedRoute {
    fn headings() -> &'static [&'static str] {
        &["ROUTER", "PREFIX", "BEFORE", "AFTER"]
    }

    fn cells(&self) -> Vec<String> {
        let way = |route: &Option<Box<RouteView>>| {
            let Some(route) = route else { return "none".to_owned() };
            let hops = route.next_hops.iter().map(HopView::to_string).chain(route.action.clone());
            format!("{} via {}", route.cost, Vec::from_iter(hops).join(", "))
        };
        vec![self.router.clone(), self.prefix.to_string(), way(&self.before), way(&self.after)]
    }
}
