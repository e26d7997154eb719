//! Counting the routes that share a path, to choose the sets that are worth a next-hop group.
//!
//! Rewriting a few hundred routes takes about a millisecond, and each group that the kernel replaces
//! costs it a walk over all its tables. So only large sets get a group.

use crate::net::{IfIndex, NextHop, Path, Route, RouteType, Target, TopologyId};
use ipnet::IpNet;
use rustc_hash::FxHashMap;

/// The fewest routes that get a group.
const LEAST_ROUTES: usize = 256;
/// The most path sets with a group of their own. Others share one with every route that has the same path.
const MOST_PATH_SETS: usize = 16;
/// A group has too few buckets to share evenly among more.
const MOST_HOPS: usize = 16;

/// The part of a path that the kernel needs.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Hops {
    pub target: Target,
    pub backup: Option<NextHop>,
}

impl Hops {
    fn of(path: &Path) -> Self {
        Self { target: path.target.clone(), backup: path.backup.map(|backup| backup.hop) }
    }

    fn all(&self) -> impl Iterator<Item = &NextHop> {
        self.target.next_hops().iter().chain(&self.backup)
    }

    fn are_gateways(&self) -> bool {
        !self.target.next_hops().is_empty() && self.all().all(|hop| hop.via.is_some())
    }
}

/// What the routes of a group have in common.
#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Key {
    /// They move together, so a new path changes the group and no route.
    PathSet(u64, TopologyId),
    Hops(Hops),
}

/// Whether another next hop is left when one fails.
pub fn has_alternative(path: &Path) -> bool {
    path.backup.is_some() || path.target.next_hops().len() > 1
}

/// Routes that are alike for the choice of a group.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Class {
    hops: Hops,
    /// Its ID, the topology and its version.
    path_set: Option<(u64, TopologyId, u64)>,
    may_join: bool,
}

impl Class {
    pub fn new(prefix: IpNet, route: &Route, topology: TopologyId, path: &Path) -> Self {
        // BGP resolves its next hops through the routes to loopbacks and links, and a BGP daemon would
        // take a group's backup for a second path.
        let is_infrastructure = matches!(route.route_type, RouteType::IntraArea | RouteType::InterArea)
            && prefix.prefix_len() + 2 >= prefix.max_prefix_len();
        let hops = Hops::of(path);
        // A group without an alternative would go with its link. The kernel then deletes its routes
        // before it announces the loss, which would delay the repair of the FIB.
        let fits = has_alternative(path) && hops.are_gateways() && path.target.next_hops().len() <= MOST_HOPS;
        let path_set = route.path_set.map(|path_set| (path_set.id, topology, path_set.version));
        Self { hops, path_set, may_join: fits && !is_infrastructure }
    }

    /// The groups that its routes could use, the better one first.
    pub fn keys(self) -> impl Iterator<Item = Key> {
        let path_set = self.path_set.map(|(id, topology, _)| Key::PathSet(id, topology));
        path_set.into_iter().chain([Key::Hops(self.hops)]).filter(move |_| self.may_join)
    }
}

/// For each group to have, its next hops and the version of the path set that they are from.
pub type Plan = FxHashMap<Key, (Hops, u64)>;

/// The number of routes in each class.
#[derive(Default)]
pub struct PathCounts(FxHashMap<Class, usize>);

fn classes(prefix: IpNet, route: &Route) -> impl Iterator<Item = Class> {
    let others = route.topologies.iter().map(|(topology, path)| (*topology, path));
    let paths = [(TopologyId::DEFAULT, &route.path)].into_iter().chain(others);
    paths.map(move |(topology, path)| Class::new(prefix, route, topology, path))
}

impl PathCounts {
    pub fn add(&mut self, prefix: IpNet, route: &Route) {
        classes(prefix, route).for_each(|class| *self.0.entry(class).or_default() += 1);
    }

    pub fn remove(&mut self, prefix: IpNet, route: &Route) {
        for class in classes(prefix, route) {
            match self.0.get_mut(&class) {
                Some(count @ 2..) => *count -= 1,
                _ => drop(self.0.remove(&class)),
            }
        }
    }

    pub fn uses_link(&self, index: IfIndex) -> bool {
        self.0.keys().any(|class| class.hops.all().any(|hop| hop.interface == index))
    }

    /// The groups to have. One that `exists` is kept for as long as any route can use it.
    pub fn plan(&self, exists: impl Fn(&Key) -> bool) -> Plan {
        let joining = || self.0.iter().filter(|(class, _)| class.may_join);
        let mut path_sets: FxHashMap<Key, usize> = FxHashMap::default();
        for (class, count) in joining() {
            if let Some((id, topology, _)) = class.path_set {
                *path_sets.entry(Key::PathSet(id, topology)).or_default() += count;
            }
        }
        let is_worthwhile = |(key, count): &(Key, usize)| *count >= LEAST_ROUTES || exists(key);
        let mut path_sets: Vec<_> = path_sets.into_iter().filter(is_worthwhile).collect();
        path_sets.sort_by_key(|(key, count)| std::cmp::Reverse((exists(key), *count)));
        path_sets.truncate(MOST_PATH_SETS);

        let (mut plan, mut shared) = (Plan::default(), FxHashMap::<&Hops, usize>::default());
        for (class, count) in self.0.iter().filter(|(class, _)| class.hops.are_gateways()) {
            let path_set = class.path_set.map(|(id, topology, version)| (Key::PathSet(id, topology), version));
            match path_set.filter(|(key, _)| path_sets.iter().any(|(chosen, _)| chosen == key)) {
                // The first route to bring a later version moves the group, even if it then leaves it.
                Some((key, version)) if plan.get(&key).is_none_or(|(_, latest)| version > *latest) => {
                    plan.insert(key, (class.hops.clone(), version));
                }
                None if class.may_join => *shared.entry(&class.hops).or_default() += count,
                _ => {}
            }
        }
        for (hops, count) in shared {
            let entry = (Key::Hops(hops.clone()), count);
            plan.extend(is_worthwhile(&entry).then(|| (entry.0, (hops.clone(), 0))));
        }
        plan
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Counts `routes` intra-area prefixes of one length, all with the same `gateways` next hops.
    fn counted(routes: usize, length: u8, gateways: u8) -> PathCounts {
        let hops = (1..=gateways).map(|n| NextHop::new(IfIndex(n.into()), Some([192, 0, 2, n].into())));
        let route = Route::new(RouteType::IntraArea, Path::new(Target::Forward(hops.collect()), 1));
        let mut counts = PathCounts::default();
        (0..routes as u32).for_each(|n| counts.add(IpNet::new_assert((n << 8).to_be_bytes().into(), length), &route));
        counts
    }

    #[test]
    fn a_group_is_made_for_many_routes_and_kept_for_few() {
        assert_eq!(counted(LEAST_ROUTES, 24, 2).plan(|_| false).len(), 1);
        assert_eq!(counted(LEAST_ROUTES - 1, 24, 2).plan(|_| false).len(), 0);
        assert_eq!(counted(1, 24, 2).plan(|_| true).len(), 1);
    }

    #[test]
    fn loopbacks_and_routes_without_an_alternative_get_no_group() {
        assert!(counted(LEAST_ROUTES, 32, 2).plan(|_| true).is_empty());
        assert!(counted(LEAST_ROUTES, 24, 1).plan(|_| true).is_empty());
    }
}
