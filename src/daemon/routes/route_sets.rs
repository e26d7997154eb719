//! Imported routes, in sets that differ only in their prefix.
//!
//! A large table has few such sets. So a change of a link or of a next-hop object is worked out once
//! for each set, and its prefixes are reported to the RIB afterwards, a slice at a time.

use super::links::{LinkEvent, LinkStates};
use super::objects::Objects;
use crate::host::routes::link_updates::LinkUpdate;
use crate::host::routes::objects::Content;
use crate::host::routes::{self, KernelRoute, Properties, Via};
use crate::net::{IfIndex, NextHop, Path, PrefixMap, Route, RouteType, Target};
use crate::rib::Source;
use ipnet::IpNet;
use rustc_hash::FxHashMap;
use smallvec::SmallVec;
use std::collections::{BTreeSet, VecDeque};
use std::net::IpAddr;
use std::sync::Arc;

/// The prefixes of a changed set that are reported ahead of all others. One is enough for the FIB to
/// move a path set, if the RIB has chosen its route.
const SAMPLE: usize = 64;

pub type SetId = u64;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Dependency {
    Link(IfIndex),
    Object(u32),
    PreferredSource(IpAddr),
}

/// Which of a set's prefixes are still to be reported.
enum Unreported {
    Nothing,
    All,
    AllButSample,
    These(Vec<IpNet>),
}

pub struct RouteSet {
    pub properties: Properties,
    pub source: Source,
    /// `None` while the kernel skips it.
    pub route: Option<Arc<Route>>,
    /// The kernel has deleted every route of this set.
    pub is_gone: bool,
    /// It is not known whether some next hop is dead or only skipped.
    pub is_unclear: bool,
    /// For each next hop that the route lists, whether the kernel has marked it dead.
    dead: SmallVec<[bool; 8]>,
    prefixes: PrefixMap<()>,
    unreported: Unreported,
}

#[derive(Default)]
pub struct RouteSets {
    links: LinkStates,
    objects: Objects,
    sets: FxHashMap<SetId, RouteSet>,
    /// The sets that the kernel still has.
    by_properties: FxHashMap<Properties, SetId>,
    dependents: BTreeSet<(Dependency, SetId)>,
    /// The sets with prefixes to report, the latest first.
    changed: VecDeque<SetId>,
    last_id: SetId,
}

fn source(properties: &Properties) -> Source {
    let is_on_link = properties.fixed_target().is_none() && matches!(properties.hops(), [hop] if hop.via.is_none());
    match properties.table {
        routes::LOCAL => Source::Local,
        // A VRF has its addresses in its own table.
        _ if properties.protocol == libc::RTPROT_KERNEL && properties.fixed_target() == Some(Target::Local) => {
            Source::Local
        }
        _ if properties.protocol == libc::RTPROT_KERNEL && is_on_link => Source::Connected,
        _ => Source::Kernel,
    }
}

fn dependencies(properties: &Properties) -> impl Iterator<Item = Dependency> {
    let object = if let Via::Object(id) = properties.via { Some(Dependency::Object(id)) } else { None };
    // The kernel announces the deletion of the routes that it made for an address.
    let is_watched = properties.table != routes::LOCAL && properties.protocol != libc::RTPROT_KERNEL;
    let source = properties.preferred_source.filter(|_| is_watched).map(Dependency::PreferredSource);
    properties.hops().iter().map(|hop| Dependency::Link(hop.interface)).chain(object).chain(source)
}

impl RouteSet {
    fn work_out(&self, links: &LinkStates, objects: &Objects) -> Option<Route> {
        let (properties, mut path_set) = (&self.properties, None);
        let target = match (properties.fixed_target(), &properties.via) {
            _ if self.is_gone => return None,
            (Some(Target::Local), _) => Target::Local,
            (Some(target), Via::Object(_)) => target,
            (None, Via::Object(id)) => {
                let object = objects.get(*id);
                path_set = object.map(|(_, path_set)| path_set);
                object.map_or(Target::Kernel, |(target, _)| target.clone())
            }
            (fixed, Via::Hops(hops)) => {
                let is_used = |(hop, dead): &(&NextHop, &bool)| !**dead && !links.is_skipped(hop.interface);
                let used: Vec<NextHop> = hops.iter().zip(&self.dead).filter(is_used).map(|(hop, _)| *hop).collect();
                if used.is_empty() && !hops.is_empty() {
                    return None;
                }
                fixed.unwrap_or_else(|| Target::Forward(used.into_iter().collect()))
            }
        };
        let route_type = if self.source == Source::Kernel { RouteType::Kernel } else { RouteType::Connected };
        let is_throw = properties.kind == libc::RTN_THROW;
        Some(Route {
            path_set,
            is_throw,
            kernel_protocol: Some(properties.protocol),
            ..Route::new(route_type, Path::new(target, properties.metric))
        })
    }
}

impl RouteSets {
    pub fn new(links: LinkStates, objects: Objects) -> Self {
        Self { links, objects, ..Self::default() }
    }

    pub fn links(&self) -> &LinkStates {
        &self.links
    }

    pub fn objects(&self) -> &Objects {
        &self.objects
    }

    /// Returns what the kernel has done to routes as a result. The caller applies that with [`Self::update`].
    pub fn note_link(&mut self, update: LinkUpdate) -> Vec<LinkEvent> {
        self.links.follow(update)
    }

    /// Returns the objects that now lead elsewhere or are gone. The caller applies that with [`Self::update`].
    pub fn note_object(&mut self, id: u32, content: Option<Content>) -> Vec<u32> {
        self.objects.set(id, content)
    }

    pub fn get(&self, id: SetId) -> Option<&RouteSet> {
        self.sets.get(&id)
    }

    pub fn find(&self, properties: &Properties) -> Option<SetId> {
        self.by_properties.get(properties).copied()
    }

    /// Adds the route's prefix to its set.
    pub fn join(&mut self, route: &KernelRoute) -> SetId {
        let id = self.find(&route.properties).unwrap_or_else(|| self.add(route));
        self.sets.entry(id).and_modify(|set| _ = set.prefixes.set(route.prefix, Some(())));
        id
    }

    fn add(&mut self, KernelRoute { properties, skipped, .. }: &KernelRoute) -> SetId {
        let is_dead = |(hop, skipped): (&NextHop, &bool)| match skipped {
            true => self.links.explains_death(hop.interface),
            false => Some(false),
        };
        let dead = properties.hops().iter().zip(skipped).map(is_dead);
        let mut set = RouteSet {
            properties: properties.clone(),
            source: source(properties),
            route: None,
            is_gone: false,
            is_unclear: dead.clone().any(|dead| dead.is_none()),
            dead: dead.map(|dead| dead == Some(true)).collect(),
            prefixes: PrefixMap::default(),
            unreported: Unreported::Nothing,
        };
        set.route = set.work_out(&self.links, &self.objects).map(Arc::new);
        self.last_id += 1;
        self.dependents.extend(dependencies(properties).map(|dependency| (dependency, self.last_id)));
        self.by_properties.insert(properties.clone(), self.last_id);
        self.sets.insert(self.last_id, set);
        self.last_id
    }

    pub fn leave(&mut self, id: SetId, prefix: IpNet) {
        if self
            .sets
            .get_mut(&id)
            .is_some_and(|set| set.prefixes.set(prefix, None).is_some() && set.prefixes.count() == 0)
        {
            self.unlist(id);
            self.sets.remove(&id);
        }
    }

    fn unlist(&mut self, id: SetId) {
        let Some(set) = self.sets.get_mut(&id).filter(|set| !set.is_gone) else { return };
        set.is_gone = true;
        self.by_properties.remove(&set.properties);
        dependencies(&set.properties).for_each(|dependency| _ = self.dependents.remove(&(dependency, id)));
    }

    pub fn depending_on(&self, dependency: Dependency) -> impl Iterator<Item = (SetId, &RouteSet)> {
        let ids = self.dependents.range((dependency, 0)..=(dependency, SetId::MAX));
        ids.filter_map(|(_, id)| Some((*id, self.sets.get(id)?)))
    }

    /// How many routes depend on it.
    pub fn count(&self, dependency: Dependency) -> usize {
        self.depending_on(dependency).map(|(_, set)| set.prefixes.count()).sum()
    }

    /// Works out again each set with this dependency. `survives` updates which of the set's next hops are
    /// dead, and returns false if the kernel has deleted its routes.
    pub fn update(&mut self, dependency: Dependency, survives: impl Fn(&Properties, &mut [bool]) -> bool) {
        for id in Vec::from_iter(self.depending_on(dependency).map(|(id, _)| id)) {
            if self.sets.get_mut(&id).is_some_and(|set| !survives(&set.properties, &mut set.dead)) {
                self.unlist(id);
            }
            let Some(set) = self.sets.get_mut(&id) else { continue };
            let route = set.work_out(&self.links, &self.objects);
            if set.is_gone || route.as_ref() != set.route.as_deref() {
                (set.route, set.unreported) = (route.map(Arc::new), Unreported::All);
                self.changed.push_front(id);
            }
        }
    }

    pub fn has_unreported(&self) -> bool {
        !self.changed.is_empty()
    }

    /// Whether a set has changed of which no prefix has been reported.
    pub fn has_fresh_change(&self) -> bool {
        let first = self.changed.front().and_then(|id| self.sets.get(id));
        first.is_some_and(|set| matches!(set.unreported, Unreported::All))
    }

    /// Up to `most` prefixes of the next set that has changed. The sets take turns.
    pub fn take_unreported(&mut self, most: usize) -> Option<(SetId, Vec<IpNet>)> {
        let id = self.changed.pop_front()?;
        let Some(set) = self.sets.get_mut(&id) else { return Some((id, Vec::new())) };
        let mut rest = match std::mem::replace(&mut set.unreported, Unreported::Nothing) {
            Unreported::Nothing => Vec::new(),
            Unreported::All if set.prefixes.count() > SAMPLE => {
                set.unreported = Unreported::AllButSample;
                self.changed.push_back(id);
                return Some((id, set.prefixes.prefixes().take(SAMPLE).collect()));
            }
            Unreported::All | Unreported::AllButSample => {
                let mut all = Vec::from_iter(set.prefixes.prefixes());
                // The RIB and the FIB take neighboring prefixes much faster than scattered ones.
                all.sort_unstable_by_key(IpNet::addr);
                all
            }
            Unreported::These(rest) => rest,
        };
        let slice = rest.split_off(rest.len().saturating_sub(most));
        if !rest.is_empty() {
            set.unreported = Unreported::These(rest);
            self.changed.push_back(id);
        }
        Some((id, slice))
    }
}
