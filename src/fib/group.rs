//! What one next-hop group holds, and the entries that this resolves to with the present neighbors and failures.

use super::adjacency::Adjacencies;
use super::entry::{Action, Entry, Sources};
use super::leaf::{BLACKHOLE, LOCAL, Leaf, NO_ROUTE, OVERFLOW, UNREACHABLE};
use super::spread::{BucketCache, Spread};
use crate::net::{IfIndex, NextHop, Path, Route, Target, TopologyId};
use smallvec::SmallVec;
use std::net::IpAddr;

/// The part of a route's path in one topology that matters to forwarding.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct TopologyPath {
    topology: TopologyId,
    target: Target,
    backup: Option<NextHop>,
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Content {
    /// One of the groups that always exist.
    Fixed(Leaf),
    /// A route's paths. The default topology's comes first, and serves the topologies that have none.
    Paths(SmallVec<[TopologyPath; 1]>),
    /// A neighbor on a connected network.
    Host(IfIndex, IpAddr),
}

/// What becomes of a group's packets in one topology.
#[derive(Clone, Debug, PartialEq)]
pub enum Forwarding {
    Single(Entry),
    Multipath(Spread),
}

pub struct Resolved {
    pub by_topology: Vec<Forwarding>,
    /// The group's value in `GroupTable::sources`.
    pub sources: Sources,
}

impl Content {
    pub fn of_route(route: &Route) -> Self {
        let reduced = |topology, path: &Path| TopologyPath {
            topology,
            target: path.target.clone(),
            backup: path.backup.map(|backup| backup.hop),
        };
        let others = route.topologies.iter().map(|(id, path)| reduced(*id, path));
        Self::Paths([reduced(TopologyId::DEFAULT, &route.path)].into_iter().chain(others).collect())
    }

    /// Whether it is a route with next hops.
    pub fn forwards(&self) -> bool {
        matches!(self, Self::Paths(paths) if matches!(paths[0].target, Target::Forward(_)))
    }

    /// The interface of a connected route: one whose destinations are on the same link in every topology.
    pub fn connected_interface(&self) -> Option<IfIndex> {
        let Self::Paths(paths) = self else { return None };
        let [NextHop { interface, via: None, .. }] = paths[0].target.next_hops() else { return None };
        paths.iter().all(|path| path.target == paths[0].target).then_some(*interface)
    }

    /// A route's next hops in every topology, backups included.
    pub fn hops(&self) -> impl Iterator<Item = &NextHop> {
        let paths = if let Self::Paths(paths) = self { &paths[..] } else { &[] };
        paths.iter().flat_map(|path| path.target.next_hops().iter().chain(&path.backup))
    }

    /// The next hops of a route that has several in the default topology.
    pub fn equal_paths(&self) -> &[NextHop] {
        let Self::Paths(paths) = self else { return &[] };
        Some(paths[0].target.next_hops()).filter(|hops| hops.len() > 1).unwrap_or_default()
    }

    pub fn resolve(&self, topologies: &[TopologyId], adjacencies: &Adjacencies, buckets: &mut BucketCache) -> Resolved {
        let everywhere =
            |entry, sources| Resolved { by_topology: vec![Forwarding::Single(entry); topologies.len()], sources };
        let paths = match self {
            Self::Fixed(leaf) => return everywhere(Entry::of(fixed_action(*leaf, adjacencies)), Sources::default()),
            // `Groups` writes a host's entry itself.
            Self::Host(..) => return everywhere(Entry::of(Action::Unresolved), Sources::default()),
            Self::Paths(paths) => paths,
        };
        // Only a connected route has its hosts in the trie, so the kernel must find those of any other.
        let entry = |hop: &NextHop| match (hop.via, self.connected_interface()) {
            (None, None) if !adjacencies.is_point_to_point(hop.interface) => Entry::of(Action::KernelRoute),
            _ => adjacencies.entry(hop),
        };
        let only = |action| Forwarding::Single(Entry::of(action));
        let mut resolved = Resolved { by_topology: Vec::with_capacity(topologies.len()), sources: Sources::default() };
        for topology in topologies {
            let path = paths.iter().find(|path| path.topology == *topology).unwrap_or(&paths[0]);
            let mut hops = adjacencies.failures().survivors(&path.target, path.backup);
            hops.iter().for_each(|hop| adjacencies.add_way(&mut resolved.sources, hop.interface));
            // Linux too passes over a gateway that does not answer (`nexthop_is_good_nh`). It goes on being probed.
            let answers = |hop: &NextHop| entry(hop).action() != Action::Unresolved;
            if hops.iter().any(answers) {
                hops.retain(answers);
            }
            resolved.by_topology.push(match (&path.target, &hops[..]) {
                (Target::Blackhole, _) => only(Action::Blackhole),
                (Target::Unreachable | Target::Prohibit, _) => only(Action::Unreachable),
                (Target::Local, _) => only(Action::Local),
                (Target::Kernel, _) => only(Action::KernelRoute),
                (_, []) => only(adjacencies.no_route()),
                (_, [hop]) => Forwarding::Single(entry(hop)),
                _ => Forwarding::Multipath(Spread {
                    members: hops.iter().map(entry).collect(),
                    buckets: buckets.get(hops),
                }),
            });
        }
        resolved
    }
}

fn fixed_action(leaf: Leaf, adjacencies: &Adjacencies) -> Action {
    match leaf {
        NO_ROUTE => adjacencies.no_route(),
        OVERFLOW => Action::KernelRoute,
        LOCAL => Action::Local,
        BLACKHOLE => Action::Blackhole,
        UNREACHABLE => Action::Unreachable,
        _ => Action::Martian,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fib::adjacency::{Interface, Neighbor};
    use crate::net::{Backup, MacAddr, RouteType};

    /// Gateway `n` is on interface `n`, which has that number too.
    fn gateway(number: u8) -> NextHop {
        NextHop::new(IfIndex(number.into()), Some(std::net::Ipv4Addr::new(192, 0, 2, number).into()))
    }

    fn path(hop: NextHop) -> Path {
        Path::new(Target::Forward(hop.into()), 0)
    }

    fn two_gateways() -> Adjacencies {
        let mut adjacencies = Adjacencies::default();
        let interface =
            |it: u8| Interface { number: it.into(), mac: MacAddr([2, 0, 0, 0, 0, it]), ..Interface::default() };
        adjacencies.set_interfaces([1, 2].map(|it| (gateway(it).interface, interface(it))));
        for hop in [1, 2].map(gateway) {
            let neighbor = Neighbor { mac: MacAddr::default(), stale: false };
            adjacencies.set_neighbor(hop.interface, hop.via.unwrap(), Some(neighbor));
        }
        adjacencies
    }

    /// The action and the port in each of topologies 0 to 2, and the reverse-path sources.
    fn outcome(route: &Route, adjacencies: &Adjacencies) -> (Vec<(Action, u16)>, u64) {
        let topologies = [0, 1, 2].map(TopologyId);
        let resolved = Content::of_route(route).resolve(&topologies, adjacencies, &mut BucketCache::default());
        let single = |forwarding: &Forwarding| match forwarding {
            Forwarding::Single(entry) => (entry.action(), entry.interface),
            Forwarding::Multipath(spread) => panic!("{spread:?}"),
        };
        (resolved.by_topology.iter().map(single).collect(), resolved.sources.ports)
    }

    #[test]
    fn the_backup_is_used_only_after_the_primary_has_failed() {
        let backup = Some(Backup { hop: gateway(2), protects_node: false });
        let route = Route::new(RouteType::Static, Path { backup, ..path(gateway(1)) });
        let mut adjacencies = two_gateways();
        assert_eq!(outcome(&route, &adjacencies), (vec![(Action::Forward, 1); 3], 1 << 63 | 1 << 1));
        adjacencies.set_failed(IfIndex(1), None, true);
        assert_eq!(outcome(&route, &adjacencies), (vec![(Action::Forward, 2); 3], 1 << 63 | 1 << 2));
        adjacencies.set_failed(IfIndex(2), gateway(2).via, true);
        assert_eq!(outcome(&route, &adjacencies), (vec![(Action::NoRoute, 0); 3], 0));
    }

    #[test]
    fn a_topology_without_a_path_follows_the_default_one() {
        let topologies = vec![(TopologyId(2), path(gateway(2)))];
        let route = Route { topologies, ..Route::new(RouteType::Static, path(gateway(1))) };
        assert_eq!(outcome(&route, &two_gateways()).0, [1, 1, 2].map(|port| (Action::Forward, port)));
    }

    #[test]
    fn a_route_that_is_on_link_in_only_some_topologies_is_left_to_the_kernel_in_those() {
        let mut route = Route::new(RouteType::Static, path(NextHop::new(IfIndex(1), None)));
        assert_eq!(outcome(&route, &two_gateways()).0, [(Action::Unresolved, 0); 3]);
        route.topologies.push((TopologyId(2), path(gateway(2))));
        let kernel = (Action::KernelRoute, 0);
        assert_eq!(outcome(&route, &two_gateways()).0, [kernel, kernel, (Action::Forward, 2)]);
    }
}
