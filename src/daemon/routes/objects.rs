//! The next-hop objects of others, and where each sends packets.

use crate::host::routes::objects::Content;
use crate::net::{IfIndex, NextHop, PathSet, Target};
use rustc_hash::FxHashMap;
use std::collections::BTreeSet;

struct Entry {
    content: Content,
    target: Target,
    /// Lets the FIB move all the object's routes at once.
    path_set: PathSet,
}

/// What an object depends on.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Part {
    Link(IfIndex),
    Member(u32),
}

pub struct Objects {
    entries: FxHashMap<u32, Entry>,
    /// Each part, with an object that has it.
    parts: BTreeSet<(Part, u32)>,
    last_path_set: u64,
}

impl Default for Objects {
    fn default() -> Self {
        // Random, so that these path sets are told apart from OSPF's.
        Self { entries: FxHashMap::default(), parts: BTreeSet::new(), last_path_set: fastrand::u64(..) }
    }
}

fn parts(content: &Content) -> Vec<Part> {
    match content {
        Content::Hop(NextHop { interface, .. }) | Content::Special(Some(interface)) => vec![Part::Link(*interface)],
        Content::Group(members) => members.iter().map(|(id, _)| Part::Member(*id)).collect(),
        _ => Vec::new(),
    }
}

impl Objects {
    pub fn get(&self, id: u32) -> Option<(&Target, PathSet)> {
        self.entries.get(&id).map(|entry| (&entry.target, entry.path_set))
    }

    fn having(&self, part: Part) -> Vec<u32> {
        self.parts.range((part, 0)..=(part, u32::MAX)).map(|(_, id)| *id).collect()
    }

    pub fn on_link(&self, index: IfIndex) -> Vec<u32> {
        self.having(Part::Link(index))
    }

    /// Takes an object that is new, replaced or deleted. Returns those that now lead elsewhere or are gone.
    pub fn set(&mut self, id: u32, content: Option<Content>) -> Vec<u32> {
        let is_deleted = content.is_none();
        let mut changed = Vec::from_iter(self.store(id, content).then_some(id));
        for group in self.having(Part::Member(id)) {
            let Some(Entry { content: Content::Group(members), .. }) = self.entries.get(&group) else { continue };
            let left: Vec<_> = members.iter().copied().filter(|(member, _)| !is_deleted || *member != id).collect();
            changed.extend(self.store(group, (!left.is_empty()).then_some(Content::Group(left))).then_some(group));
        }
        changed
    }

    /// Returns whether the object's target changed.
    fn store(&mut self, id: u32, content: Option<Content>) -> bool {
        let old = self.entries.remove(&id);
        for part in old.iter().flat_map(|old| parts(&old.content)) {
            self.parts.remove(&(part, id));
        }
        let Some(content) = content else { return old.is_some() };
        self.parts.extend(parts(&content).into_iter().map(|part| (part, id)));
        let target = self.resolve(&content);
        let has_changed = old.as_ref().is_none_or(|old| old.target != target);
        let path_set = match old {
            Some(Entry { path_set, .. }) => PathSet { version: path_set.version + u64::from(has_changed), ..path_set },
            None => {
                self.last_path_set = self.last_path_set.wrapping_add(1);
                PathSet { id: self.last_path_set, version: 0 }
            }
        };
        self.entries.insert(id, Entry { content, target, path_set });
        has_changed
    }

    fn resolve(&self, content: &Content) -> Target {
        let member = |id: &u32| self.entries.get(id).map(|entry| &entry.content);
        match content {
            Content::Hop(hop) => Target::Forward((*hop).into()),
            Content::Special(_) => Target::Kernel,
            Content::Blackhole => Target::Blackhole,
            Content::Group(members) if members.iter().all(|(id, _)| member(id) == Some(&Content::Blackhole)) => {
                Target::Blackhole
            }
            Content::Group(members) => {
                let hop = |(id, weight): &(u32, u16)| match member(id)? {
                    Content::Hop(hop) if *weight <= 256 => Some(NextHop { weight: *weight, ..*hop }),
                    _ => None,
                };
                members.iter().map(hop).collect::<Option<_>>().map_or(Target::Kernel, Target::Forward)
            }
        }
    }

    /// Gives each object that a dump found unchanged its earlier path set, so that its routes compare equal.
    pub fn keep_path_sets(&mut self, earlier: &Self) {
        for (id, entry) in &mut self.entries {
            if let Some((_, path_set)) = earlier.get(*id).filter(|(target, _)| **target == entry.target) {
                entry.path_set = path_set;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const GROUP: u32 = 10;

    fn hop(interface: u32) -> NextHop {
        NextHop::new(IfIndex(interface), None)
    }

    fn group_of_two() -> Objects {
        let mut objects = Objects::default();
        for id in [1, 2] {
            objects.set(id, Some(Content::Hop(hop(id))));
        }
        objects.set(GROUP, Some(Content::Group(vec![(1, 1), (2, 1)])));
        objects
    }

    #[test]
    fn a_group_loses_a_deleted_member_and_goes_with_its_last() {
        let mut objects = group_of_two();
        assert_eq!(objects.set(1, None), [1, GROUP]);
        assert_eq!(objects.get(GROUP).unwrap().0.next_hops(), [hop(2)]);
        assert_eq!(objects.set(2, None), [2, GROUP]);
        assert!(objects.get(GROUP).is_none());
    }

    #[test]
    fn a_group_changes_with_a_member_only_if_that_leads_elsewhere() {
        let mut objects = group_of_two();
        assert!(objects.set(1, Some(Content::Hop(hop(1)))).is_empty());
        assert_eq!(objects.set(1, Some(Content::Special(None))), [1, GROUP]);
        assert_eq!(*objects.get(GROUP).unwrap().0, Target::Kernel);
    }
}
