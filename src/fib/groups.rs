//! Numbering the next-hop groups, and sharing each among the routes that forward alike.
//!
//! The trie's leaves are these numbers, so a failure rewrites a few groups and no prefix.

use super::adjacency::Adjacencies;
use super::entry::{Action, Entry, Sources};
use super::group::{Content, Forwarding, Resolved};
use super::leaf::{LOCAL, Leaf, MARTIAN, MAX_GROUPS, NO_ROUTE, OVERFLOW, SHORT_LEAVES};
use super::spread::{BucketCache, Pair};
use super::table::GroupTable;
use crate::net::{IfIndex, NextHop, Route, TopologyId};
use rustc_hash::FxHashMap;
use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// In the order of their numbers. They are never freed.
const FIXED: [Leaf; 4] = [NO_ROUTE, OVERFLOW, LOCAL, MARTIAN];

/// What the users of a group have in common.
#[derive(Clone, PartialEq, Eq, Hash)]
enum Key {
    Content(Content),
    PathSet(u64),
}

struct Group {
    key: Key,
    content: Content,
    /// The version of the path set that `content` is from.
    version: u64,
    users: u32,
    /// `None` when it is out of date.
    resolved: Option<Resolved>,
}

pub struct Groups {
    /// By leaf.
    groups: Vec<Option<Group>>,
    by_key: FxHashMap<Key, Leaf>,
    free: BTreeSet<Leaf>,
    /// These lost their last user, but the trie may still name them.
    unused: Vec<Leaf>,
    topologies: Vec<TopologyId>,
    /// By DSCP, an index into `topologies`.
    classes: [u8; 64],
    buckets: BucketCache,
    used: Arc<[AtomicBool; MAX_GROUPS]>,
    changed: bool,
}

impl Default for Groups {
    fn default() -> Self {
        let mut groups = Self {
            groups: Vec::new(),
            by_key: FxHashMap::default(),
            free: BTreeSet::new(),
            unused: Vec::new(),
            topologies: vec![TopologyId::DEFAULT],
            classes: [0; 64],
            buckets: BucketCache::default(),
            used: bytemuck::zeroed_box::<[AtomicBool; MAX_GROUPS]>().into(),
            changed: true,
        };
        for content in FIXED.map(Content::Fixed) {
            groups.acquire(Key::Content(content.clone()), 0, || content);
        }
        groups
    }
}

impl Groups {
    /// The route's group, which it holds until [`Self::release`]. [`OVERFLOW`] if no number is free.
    pub fn acquire_for_route(&mut self, route: &Route) -> Leaf {
        let content = || Content::of_route(route);
        // A connected route has its hosts in the trie, so its group must not change under it as a path set's does.
        match route.path_set.filter(|_| route.path.target.next_hops().iter().all(|hop| hop.via.is_some())) {
            Some(path_set) => self.acquire(Key::PathSet(path_set.id), path_set.version, content),
            None => self.acquire(Key::Content(content()), 0, content),
        }
    }

    pub fn acquire_for_host(&mut self, interface: IfIndex, address: IpAddr) -> Leaf {
        let content = Content::Host(interface, address);
        self.acquire(Key::Content(content.clone()), 0, || content)
    }

    pub fn of_host(&self, interface: IfIndex, address: IpAddr) -> Option<Leaf> {
        self.by_key.get(&Key::Content(Content::Host(interface, address))).copied()
    }

    fn acquire(&mut self, key: Key, version: u64, content: impl FnOnce() -> Content) -> Leaf {
        if let Some(&leaf) = self.by_key.get(&key)
            && let Some(group) = &mut self.groups[usize::from(leaf)]
        {
            group.users += 1;
            if version > group.version {
                (group.version, group.content, group.resolved, self.changed) = (version, content(), None, true);
            }
            return leaf;
        }
        // A host is a single address, so it leaves the short numbers to the routes.
        let least = if matches!(key, Key::Content(Content::Host(..))) { SHORT_LEAVES } else { 0 };
        let Some(leaf) = self.take_number(least) else { return OVERFLOW };
        self.by_key.insert(key.clone(), leaf);
        let group = Group { key, content: content(), version, users: 1, resolved: None };
        (self.groups[usize::from(leaf)], self.changed) = (Some(group), true);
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
                self.by_key.remove(&group.key);
                self.free.insert(leaf);
            }
        }
    }

    /// The group's interface, if it is that of a connected route.
    pub fn connected_interface(&self, leaf: Leaf) -> Option<IfIndex> {
        self.groups.get(usize::from(leaf))?.as_ref()?.content.connected_interface()
    }

    /// Every next hop of every route, backups included.
    pub fn hops(&self) -> impl Iterator<Item = &NextHop> {
        self.groups.iter().flatten().flat_map(|group| group.content.hops())
    }

    /// The next hops of every route that has several.
    pub fn equal_paths(&self) -> impl Iterator<Item = &NextHop> {
        self.groups.iter().flatten().flat_map(|group| group.content.equal_paths())
    }

    /// Whether a worker has sent to the group's stale neighbor since this was last asked.
    pub fn take_used(&self, leaf: Leaf) -> bool {
        self.used[usize::from(leaf)].swap(false, Relaxed)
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

    /// Has every group resolved again, after a change to the adjacencies.
    pub fn invalidate(&mut self) {
        self.groups.iter_mut().flatten().for_each(|group| group.resolved = None);
        self.changed = true;
    }

    /// Whether the last [`Self::table`] is out of date.
    pub fn has_changed(&self) -> bool {
        self.changed
    }

    pub fn table(&mut self, adjacencies: &Adjacencies, seed: u64) -> GroupTable {
        let count = self.groups.len();
        let mut table = GroupTable {
            entries: vec![Entry::of(Action::NoRoute); count * self.topologies.len()],
            runs: std::array::from_fn(|tos| u32::from(self.classes[tos >> 2]) * count as u32),
            spreads: Vec::new(),
            pairs: Vec::new(),
            sources: vec![Sources::default(); count],
            interfaces: adjacencies.by_number(),
            used: self.used.clone(),
            seed,
        };
        for (leaf, group) in self.groups.iter_mut().enumerate() {
            let Some(Group { content, resolved, .. }) = group else { continue };
            let resolved =
                resolved.get_or_insert_with(|| content.resolve(&self.topologies, adjacencies, &mut self.buckets));
            table.sources[leaf] = resolved.sources;
            for (class, forwarding) in resolved.by_topology.iter().enumerate() {
                table.entries[class * count + leaf] = match (forwarding, u16::try_from(table.spreads.len())) {
                    (Forwarding::Single(entry), _) => *entry,
                    (Forwarding::Multipath(_), Err(_)) => Entry::of(Action::KernelRoute),
                    (Forwarding::Multipath(spread), Ok(index)) => {
                        table.spreads.push(spread.clone());
                        table.pairs.push(Pair::of(spread));
                        Entry::spread(index)
                    }
                };
            }
        }
        self.buckets.drop_unused();
        self.changed = false;
        table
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
        assert_eq!(leaves, [4, 4, 5]);
    }

    #[test]
    fn hosts_leave_the_short_numbers_to_routes_until_no_other_is_free() {
        let mut groups = Groups::default();
        let mut host = |number| groups.acquire_for_host(IfIndex(1), std::net::Ipv4Addr::from_bits(number).into());
        let hosts = Vec::from_iter((u32::from(SHORT_LEAVES)..=MAX_GROUPS as u32).map(&mut host));
        assert!(hosts.starts_with(&[SHORT_LEAVES]) && hosts.ends_with(&[MAX_GROUPS as Leaf - 1, 4]));
        assert_eq!(groups.acquire_for_route(&through(1, 0)), 5);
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
        let leaves = Vec::from_iter((4..=MAX_GROUPS as u32).map(|n| groups.acquire_for_route(&through(n, 0))));
        assert!(leaves.ends_with(&[MAX_GROUPS as Leaf - 1, OVERFLOW]));
        groups.release(OVERFLOW);
        groups.free_unused();
        assert_eq!(
            groups.table(&Adjacencies::default(), 0).entries[usize::from(OVERFLOW)].action(),
            Action::KernelRoute
        );
    }
}
