//! Numbering the next-hop groups, and sharing each among the routes that forward alike.
//!
//! The trie's leaves are these numbers, so a failure rewrites a few groups and no prefix. A LAN has a group for each of its
//! hosts, so neither a failure nor a change to one host touches the others.

use super::adjacency::Adjacencies;
use super::entry::{Action, Entry, Sources};
use super::group::{Content, Forwarding, Resolved};
use super::leaf::{self, LOCAL_RANK, Leaf, MAX_GROUPS, NO_RANK, OVERFLOW, Rank, SHORT_LEAVES, USUAL_RANK};
use super::spread::{BucketCache, Pair};
use super::table::{GroupTable, Revision};
use super::versions::Versions;
use crate::net::{IfIndex, NextHop, Route, Target, TopologyId};
use ipnet::IpNet;
use rustc_hash::{FxHashMap, FxHashSet};
use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// In the order of their numbers. They are never freed.
const FIXED: [(Leaf, Rank); 6] = [
    (leaf::NO_ROUTE, NO_RANK),
    (OVERFLOW, USUAL_RANK),
    (leaf::LOCAL, LOCAL_RANK),
    (leaf::MARTIAN, LOCAL_RANK),
    (leaf::BLACKHOLE, USUAL_RANK),
    (leaf::UNREACHABLE, USUAL_RANK),
];

/// What the users of a group have in common.
#[derive(Clone, PartialEq, Eq, Hash)]
enum Key {
    Content(Content),
    PathSet(u64),
}

struct Group {
    key: Key,
    rank: Rank,
    content: Content,
    /// The version of the path set that `content` is from.
    version: u64,
    users: u32,
    /// `None` when it is out of date, and for a host.
    resolved: Option<Resolved>,
}

/// The groups that the last table has wrong.
#[derive(Default)]
struct Outdated {
    all: bool,
    /// Some of those that are no host's.
    routes: bool,
    hosts: Vec<Leaf>,
}

pub struct Groups {
    /// By leaf.
    groups: Vec<Option<Group>>,
    by_key: FxHashMap<(Key, Rank), Leaf>,
    /// The ranks that go by a length, if any group has had one.
    short_ranks: BTreeSet<Rank>,
    /// Those that are no host's.
    routes: BTreeSet<Leaf>,
    /// The gateways of those of them that are resolved, and some that were.
    gateways: FxHashSet<(IfIndex, IpAddr)>,
    free: BTreeSet<Leaf>,
    /// These lost their last user, but the trie may still name them.
    unused: Vec<Leaf>,
    topologies: Vec<TopologyId>,
    /// By DSCP, an index into `topologies`.
    classes: [u8; 64],
    buckets: BucketCache,
    used: Arc<[AtomicBool; MAX_GROUPS]>,
    outdated: Outdated,
    versions: Option<Versions<GroupTable>>,
}

impl Default for Groups {
    fn default() -> Self {
        let mut groups = Self {
            groups: Vec::new(),
            by_key: FxHashMap::default(),
            short_ranks: BTreeSet::new(),
            routes: BTreeSet::new(),
            gateways: FxHashSet::default(),
            free: BTreeSet::new(),
            unused: Vec::new(),
            topologies: vec![TopologyId::DEFAULT],
            classes: [0; 64],
            buckets: BucketCache::default(),
            used: bytemuck::zeroed_box::<[AtomicBool; MAX_GROUPS]>().into(),
            outdated: Outdated::default(),
            versions: None,
        };
        for (content, rank) in FIXED.map(|(leaf, rank)| (Content::Fixed(leaf), rank)) {
            groups.acquire((Key::Content(content.clone()), rank), 0, || content);
        }
        groups
    }
}

impl Groups {
    /// The route's group, which it holds until [`Self::release`]. [`OVERFLOW`] if no number is free.
    pub fn acquire_for_route(&mut self, route: &Route) -> Leaf {
        let content = || Content::of_route(route);
        let rank = match route.path.target {
            _ if route.is_throw => NO_RANK,
            Target::Local => LOCAL_RANK,
            _ => USUAL_RANK,
        };
        // A connected route has its hosts in the trie, so its group must not change under it as a path set's does.
        let has_gateways = route.path.target.next_hops().iter().all(|hop| hop.via.is_some());
        let Some(path_set) = route.path_set.filter(|_| has_gateways) else {
            return self.acquire((Key::Content(content()), rank), 0, content);
        };
        for rank in self.short_ranks.clone() {
            if let Some(&leaf) = self.by_key.get(&(Key::PathSet(path_set.id), rank)) {
                self.update(leaf, path_set.version, content);
            }
        }
        self.acquire((Key::PathSet(path_set.id), rank), path_set.version, content)
    }

    /// Exchanges the group of a prefix for one by whose rank a rule can suppress it.
    pub fn rank_by_length(&mut self, leaf: Leaf, prefix: IpNet) -> Leaf {
        let Some(Group { key, rank: USUAL_RANK, content, version, .. }) = &self.groups[usize::from(leaf)] else {
            return leaf;
        };
        let new = if content.forwards() {
            let (rank, content) = (prefix.prefix_len() + 1, content.clone());
            self.short_ranks.insert(rank);
            self.acquire((key.clone(), rank), *version, || content)
        } else if prefix.addr().is_ipv6() {
            // Only IPv6 can suppress a route that refuses.
            OVERFLOW
        } else {
            return leaf;
        };
        self.release(leaf);
        new
    }

    pub fn has_usual_rank(&self, leaf: Leaf) -> bool {
        self.groups[usize::from(leaf)].as_ref().is_some_and(|group| group.rank == USUAL_RANK)
    }

    pub fn acquire_for_host(&mut self, interface: IfIndex, address: IpAddr) -> Leaf {
        let content = Content::Host(interface, address);
        self.acquire((Key::Content(content.clone()), USUAL_RANK), 0, || content)
    }

    pub fn of_host(&self, interface: IfIndex, address: IpAddr) -> Option<Leaf> {
        self.by_key.get(&(Key::Content(Content::Host(interface, address)), USUAL_RANK)).copied()
    }

    /// Gives a path set's group its content, if that is of a later version.
    fn update(&mut self, leaf: Leaf, version: u64, content: impl FnOnce() -> Content) {
        if let Some(group) = self.groups[usize::from(leaf)].as_mut().filter(|group| version > group.version) {
            (group.version, group.content, group.resolved, self.outdated.routes) = (version, content(), None, true);
        }
    }

    fn acquire(&mut self, ranked: (Key, Rank), version: u64, content: impl FnOnce() -> Content) -> Leaf {
        if let Some(&leaf) = self.by_key.get(&ranked)
            && let Some(group) = &mut self.groups[usize::from(leaf)]
        {
            group.users += 1;
            self.update(leaf, version, content);
            return leaf;
        }
        let (key, rank) = ranked;
        // A host is a single address, so it leaves the short numbers to the routes.
        let is_host = matches!(key, Key::Content(Content::Host(..)));
        let Some(leaf) = self.take_number(if is_host { SHORT_LEAVES } else { 0 }) else { return OVERFLOW };
        self.by_key.insert((key.clone(), rank), leaf);
        let group = Group { key, rank, content: content(), version, users: 1, resolved: None };
        self.groups[usize::from(leaf)] = Some(group);
        if is_host {
            self.outdated.hosts.push(leaf);
        } else {
            self.routes.insert(leaf);
            self.outdated.routes = true;
        }
        leaf
    }

    /// The lowest free one from `least` on, or else any.
    fn take_number(&mut self, least: Leaf) -> Option<Leaf> {
        while self.free.last().is_none_or(|last| *last < least) && self.groups.len() < MAX_GROUPS {
            self.free.insert(self.groups.len() as Leaf);
            self.groups.push(None);
        }
        let leaf = *self.free.range(least..).next().or(self.free.first())?;
        self.free.take(&leaf)
    }

    pub fn release(&mut self, leaf: Leaf) {
        if let Some(Some(group)) = self.groups.get_mut(usize::from(leaf)).filter(|_| usize::from(leaf) >= FIXED.len()) {
            group.users -= 1;
            self.unused.extend((group.users == 0).then_some(leaf));
        }
    }

    /// Frees the groups without users. Call it only when the trie names none of them.
    pub fn free_unused(&mut self) {
        for leaf in self.unused.drain(..) {
            if let Some(group) = self.groups[usize::from(leaf)].take_if(|group| group.users == 0) {
                self.by_key.remove(&(group.key, group.rank));
                self.routes.remove(&leaf);
                self.free.insert(leaf);
            }
        }
    }

    /// The group's interface, if it is that of a connected route.
    pub fn connected_interface(&self, leaf: Leaf) -> Option<IfIndex> {
        self.groups.get(usize::from(leaf))?.as_ref()?.content.connected_interface()
    }

    fn of_routes(&self) -> impl Iterator<Item = &Content> {
        self.routes.iter().filter_map(|leaf| Some(&self.groups[usize::from(*leaf)].as_ref()?.content))
    }

    /// Every next hop of every route, backups included.
    pub fn hops(&self) -> impl Iterator<Item = &NextHop> {
        self.of_routes().flat_map(Content::hops)
    }

    /// The next hops of every route that has several.
    pub fn equal_paths(&self) -> impl Iterator<Item = &NextHop> {
        self.of_routes().flat_map(Content::equal_paths)
    }

    /// The hosts that were sent a packet while they were stale, since this was last asked: by a worker, or as `elsewhere` says.
    pub fn take_used(&self, elsewhere: impl Fn(Leaf) -> bool) -> impl Iterator<Item = (IfIndex, IpAddr)> {
        let each = (0..).zip(self.used.iter().zip(&self.groups));
        let used =
            each.filter(move |(leaf, (used, _))| (used.load(Relaxed) && used.swap(false, Relaxed)) | elsewhere(*leaf));
        used.filter_map(|(_, (_, group))| match group.as_ref()?.content {
            Content::Host(interface, address) => Some((interface, address)),
            _ => None,
        })
    }

    pub fn set_topologies(&mut self, of_dscp: impl Fn(u8) -> TopologyId) {
        self.topologies.truncate(1);
        for (dscp, class) in (0..).zip(&mut self.classes) {
            let id = of_dscp(dscp);
            let known = self.topologies.iter().position(|other| *other == id);
            *class = known.unwrap_or(self.topologies.len()) as u8;
            self.topologies.extend(known.is_none().then_some(id));
        }
        self.invalidate();
    }

    /// Has every group resolved again, after a change to the interfaces.
    pub fn invalidate(&mut self) {
        self.invalidate_routes();
        self.outdated.all = true;
    }

    /// A host's group does not depend on a failure: its route does.
    pub fn invalidate_routes(&mut self) {
        for leaf in &self.routes {
            self.groups[usize::from(*leaf)].iter_mut().for_each(|group| group.resolved = None);
        }
        self.gateways.clear();
        self.outdated.routes = true;
    }

    pub fn invalidate_neighbor(&mut self, interface: IfIndex, address: IpAddr) {
        self.outdated.hosts.extend(self.of_host(interface, address));
        if self.gateways.contains(&(interface, address)) {
            self.invalidate_routes();
        }
    }

    /// Whether the last [`Self::table`] is out of date.
    pub fn has_changed(&self) -> bool {
        self.outdated.routes || !self.outdated.hosts.is_empty()
    }

    /// The next table, and how it differs from the last.
    pub fn table(&mut self, adjacencies: &Adjacencies, seed: u64) -> (Arc<GroupTable>, Revision) {
        let (Outdated { all, routes, hosts }, count) =
            (std::mem::take(&mut self.outdated), self.groups.len().next_power_of_two());
        let mut versions = self.versions.take().filter(|it| !all && it.newest().sources.len() == count);
        let (mut table, mut leaves) = match &mut versions {
            Some(versions) => (versions.copy(), hosts),
            None => (
                self.empty_table(count, adjacencies, seed),
                Vec::from_iter((0..self.groups.len()).map(|it| it as Leaf)),
            ),
        };
        leaves.iter().for_each(|leaf| self.write_host(&mut table, *leaf, adjacencies));
        let spreads = routes || versions.is_none();
        if spreads {
            self.write_routes(&mut table, adjacencies);
            leaves.extend(&self.routes);
        }
        let (versions, revision) = match versions {
            Some(mut versions) => {
                versions.add(table, &leaves);
                (versions, Revision::Part { leaves, spreads })
            }
            None => (Versions::new(table), Revision::Whole),
        };
        (self.versions.insert(versions).newest().clone(), revision)
    }

    fn empty_table(&self, count: usize, adjacencies: &Adjacencies, seed: u64) -> GroupTable {
        GroupTable {
            entries: vec![Entry::of(Action::NoRoute); count * self.topologies.len()],
            runs: std::array::from_fn(|tos| u32::from(self.classes[tos >> 2]) * count as u32),
            spreads: Arc::default(),
            pairs: Arc::default(),
            sources: vec![Sources::default(); count],
            ranks: vec![NO_RANK; count],
            interfaces: adjacencies.by_number(),
            used: self.used.clone(),
            seed,
        }
    }

    fn write_host(&self, table: &mut GroupTable, leaf: Leaf, adjacencies: &Adjacencies) {
        let leaf = usize::from(leaf);
        let Some(Group { content: Content::Host(interface, address), .. }) = self.groups[leaf] else { return };
        let entry = adjacencies.host_entry(interface, address);
        table.entries[leaf..].iter_mut().step_by(table.sources.len()).for_each(|it| *it = entry);
        (table.sources[leaf], table.ranks[leaf]) = (Sources::default(), USUAL_RANK);
        adjacencies.add_way(&mut table.sources[leaf], interface);
    }

    fn write_routes(&mut self, table: &mut GroupTable, adjacencies: &Adjacencies) {
        let (count, mut spreads) = (table.sources.len(), Vec::new());
        for leaf in self.routes.iter().map(|leaf| usize::from(*leaf)) {
            let Some(Group { content, resolved, rank, .. }) = &mut self.groups[leaf] else { continue };
            let resolved = resolved.get_or_insert_with(|| {
                self.gateways.extend(content.hops().filter_map(|hop| Some((hop.interface, hop.via?))));
                content.resolve(&self.topologies, adjacencies, &mut self.buckets)
            });
            (table.sources[leaf], table.ranks[leaf]) = (resolved.sources, *rank);
            for (class, forwarding) in resolved.by_topology.iter().enumerate() {
                table.entries[class * count + leaf] = match (forwarding, u16::try_from(spreads.len())) {
                    (Forwarding::Single(entry), _) => *entry,
                    (Forwarding::Multipath(_), Err(_)) => Entry::of(Action::KernelRoute),
                    (Forwarding::Multipath(spread), Ok(index)) => {
                        spreads.push(spread.clone());
                        Entry::spread(index)
                    }
                };
            }
        }
        (table.pairs, table.spreads) = (spreads.iter().map(Pair::of).collect(), spreads.into());
        self.buckets.drop_unused();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::net::{Path, RouteType, Target};

    fn through(interface: u32, cost: u32) -> Route {
        let hop = NextHop::new(IfIndex(interface), Some(std::net::Ipv4Addr::new(192, 0, 2, 1).into()));
        Route::new(RouteType::Static, Path::new(Target::Forward(hop.into()), cost))
    }

    #[test]
    fn routes_share_a_group_if_their_next_hops_are_the_same() {
        let mut groups = Groups::default();
        let leaves = [through(1, 10), through(1, 20), through(2, 10)].map(|route| groups.acquire_for_route(&route));
        assert_eq!(leaves, [6, 6, 7]);
    }

    #[test]
    fn hosts_leave_the_short_numbers_to_routes_until_no_other_is_free() {
        let mut groups = Groups::default();
        let mut host = |number| groups.acquire_for_host(IfIndex(1), std::net::Ipv4Addr::from_bits(number).into());
        let hosts = Vec::from_iter((u32::from(SHORT_LEAVES)..=MAX_GROUPS as u32).map(&mut host));
        assert!(hosts.starts_with(&[SHORT_LEAVES]) && hosts.ends_with(&[MAX_GROUPS as Leaf - 1, 6]));
        assert_eq!(groups.acquire_for_route(&through(1, 0)), 7);
    }

    #[test]
    fn a_number_is_reused_only_after_its_last_user_has_gone_and_it_has_been_freed() {
        let mut groups = Groups::default();
        let [first, _] = [10, 20].map(|cost| groups.acquire_for_route(&through(1, cost)));
        groups.release(first);
        groups.free_unused();
        assert_ne!(groups.acquire_for_route(&through(2, 0)), first);
        groups.release(first);
        assert_ne!(groups.acquire_for_route(&through(3, 0)), first);
        groups.free_unused();
        assert_eq!(groups.acquire_for_route(&through(4, 0)), first);
    }

    #[test]
    fn a_route_beyond_the_last_number_is_left_to_the_kernel() {
        let mut groups = Groups::default();
        let leaves = Vec::from_iter((6..=MAX_GROUPS as u32).map(|n| groups.acquire_for_route(&through(n, 0))));
        assert!(leaves.ends_with(&[MAX_GROUPS as Leaf - 1, OVERFLOW]));
        groups.release(OVERFLOW);
        groups.free_unused();
        assert_eq!(
            groups.table(&Adjacencies::default(), 0).0.entries[usize::from(OVERFLOW)].action(),
            Action::KernelRoute
        );
    }
}
