//! The routes that others have put in the kernel, and which of them it would use.

use super::links::{LinkEvent, LinkStates};
use super::objects::Objects;
use super::route_sets::{Dependency, RouteSet, RouteSets, SetId};
use crate::host::netlink::{APPEND, REPLACE};
use crate::host::routes::link_updates::LinkUpdate;
use crate::host::routes::objects::{Content, Object};
use crate::host::routes::{self, KernelRoute, Properties};
use crate::net::{Family, IfIndex, PrefixMap, Route, Target};
use crate::rib::Source;
use ipnet::IpNet;
use smallvec::SmallVec;
use std::net::IpAddr;
use std::sync::Arc;

/// What one source now offers for a prefix.
pub type Import = (IpNet, Source, Option<Arc<Route>>);

const SOURCES: [Source; 3] = [Source::Local, Source::Connected, Source::Kernel];

#[derive(Default)]
pub struct Imports {
    sets: RouteSets,
    /// The routes for each prefix, in the kernel's order.
    prefixes: PrefixMap<SmallVec<[SetId; 2]>>,
}

/// The kernel's order: for a type of service first, the highest ahead, and then by metric.
fn rank(properties: &Properties) -> (u8, u32) {
    (!properties.tos, properties.metric)
}

impl Imports {
    /// Begins the successor of `self` from a dump of links and of other programs' next-hop objects.
    /// Then [`Self::push`] the routes to it, and hand it to [`Self::replace`].
    pub fn begin_dump(&self, family: Family, updates: Vec<LinkUpdate>, mut found: Vec<Object>) -> Self {
        let (mut links, mut objects) = (LinkStates::new(family), Objects::default());
        updates.into_iter().for_each(|update| drop(links.follow(update)));
        // Members go before their groups.
        found.sort_by_key(|object| matches!(object.content, Some(Content::Group(_))));
        found.into_iter().for_each(|object| drop(objects.set(object.id, object.content)));
        objects.keep_path_sets(self.sets.objects());
        Self { sets: RouteSets::new(links, objects), prefixes: PrefixMap::default() }
    }

    pub fn links(&self) -> &LinkStates {
        self.sets.links()
    }

    /// Records a link's new state. Each event that this returns is then due to [`Self::follow_link`].
    pub fn note_link(&mut self, update: LinkUpdate) -> Vec<LinkEvent> {
        self.sets.note_link(update)
    }

    pub fn knows_object(&self, id: u32) -> bool {
        self.sets.objects().get(id).is_some()
    }

    /// An IPv6 address gets its local route only once it can be used.
    pub fn is_own_address(&self, address: IpAddr) -> bool {
        self.of(address.into())
            .any(|set| set.source == Source::Local && set.properties.kind == libc::RTN_LOCAL && !set.is_gone)
    }

    /// Whether some route has `address` as its `src`.
    pub fn is_preferred_source(&self, address: IpAddr) -> bool {
        self.sets.count(Dependency::PreferredSource(address)) > 0
    }

    /// Whether [`Self::sweep`] has prefixes to report.
    pub fn has_unreported(&self) -> bool {
        self.sets.has_unreported()
    }

    /// Whether the next [`Self::sweep`] is the first to report some change.
    pub fn has_fresh_change(&self) -> bool {
        self.sets.has_fresh_change()
    }

    /// The routes that the kernel has for `prefix`.
    fn of(&self, prefix: IpNet) -> impl Iterator<Item = &RouteSet> + Clone {
        let ids = self.prefixes.get(prefix).into_iter().flatten();
        ids.filter_map(|id| self.sets.get(*id)).filter(|set| !set.is_gone)
    }

    fn offer(&self, prefix: IpNet, source: Source) -> Option<&Arc<Route>> {
        let best = |admits: &dyn Fn(Source) -> bool| {
            let usable = self.of(prefix).filter(|set| set.route.is_some() && admits(set.source));
            usable.min_by_key(|set| (rank(&set.properties), -set.properties.preference))
        };
        let set = match source {
            // A connected route that another has beaten in the kernel must not win in the RIB.
            Source::Connected => best(&|other| other != Source::Local).filter(|set| set.source == source),
            _ => best(&|other| other == source),
        };
        set?.route.as_ref()
    }

    /// The route that the kernel would use for `prefix`, if all are in one table.
    pub fn best(&self, prefix: IpNet) -> Option<&Route> {
        SOURCES.into_iter().find_map(|source| self.offer(prefix, source)).map(|route| &**route)
    }

    /// Tells what is offered for `prefix`, after a change to a route of the source `changed`.
    fn report(&self, prefix: IpNet, changed: Source, imports: &mut Vec<Import>) {
        let is_affected = |source: &Source| *source == changed || self.of(prefix).any(|set| set.source == *source);
        let offer = |source| (prefix, source, self.offer(prefix, source).cloned());
        imports.extend(SOURCES.into_iter().filter(is_affected).map(offer));
    }

    /// Takes the next route of a dump.
    pub fn push(&mut self, route: &KernelRoute) {
        let id = self.sets.join(route);
        let ids = self.prefixes.get_or_default(route.prefix);
        if !ids.contains(&id) {
            let is_later =
                |id: &SetId| self.sets.get(*id).is_some_and(|it| rank(&it.properties) > rank(&route.properties));
            ids.insert(ids.iter().position(is_later).unwrap_or(ids.len()), id);
        }
    }

    /// Takes over what a dump found, and reports the differences.
    pub fn replace(&mut self, new: Self, imports: &mut Vec<Import>) {
        while self.sets.has_unreported() {
            self.sweep(usize::MAX, imports);
        }
        let (old, first) = (std::mem::replace(self, new), imports.len());
        for prefix in self.prefixes().chain(old.prefixes().filter(|prefix| !self.prefixes.contains(*prefix))) {
            let changed =
                SOURCES.into_iter().filter(|source| old.offer(prefix, *source) != self.offer(prefix, *source));
            imports.extend(changed.map(|source| (prefix, source, self.offer(prefix, source).cloned())));
        }
        imports[first..].sort_unstable_by_key(|(prefix, ..)| prefix.addr());
    }

    /// Takes a notification, with the flags of an addition. One may repeat what a dump has shown.
    /// Returns false if it contradicts what is known, so that a dump is needed.
    pub fn follow(&mut self, route: &KernelRoute, added: Option<u16>, imports: &mut Vec<Import>) -> bool {
        let KernelRoute { prefix, properties, .. } = route;
        let ids = self.prefixes.get(*prefix).cloned().unwrap_or_default();
        let first = |test: &dyn Fn(&Properties) -> bool| {
            ids.iter().position(|id| self.sets.get(*id).is_some_and(|set| !set.is_gone && test(&set.properties)))
        };
        let rival = first(&|other| other.table == properties.table && rank(other) == rank(properties));
        let mut added = added;
        if let Some(flags) = added.as_mut().filter(|_| prefix.addr().is_ipv6()) {
            // IPv6 puts a route behind those with its metric, or merges it with one of them into several paths, and then
            // announces all those paths (`fib6_add_rt2node`). Which one it merges with or replaces is not announced.
            *flags |= if properties.hops().len() > 1 { REPLACE } else { APPEND };
            let rivals = self.of(*prefix).filter(|set| rank(&set.properties) == rank(properties));
            if *flags & REPLACE != 0 && rivals.count() > 1 {
                return false;
            }
        }
        match (added, self.sets.find(properties).filter(|id| ids.contains(id))) {
            (Some(_), Some(_)) => {}
            (Some(flags), None) => {
                let position = rival.filter(|_| flags & APPEND == 0 || flags & REPLACE != 0);
                let position = position.or_else(|| first(&|other| rank(other) > rank(properties))).unwrap_or(ids.len());
                let id = self.sets.join(route);
                self.prefixes.get_or_default(*prefix).insert(position, id);
                match rival.filter(|_| flags & REPLACE != 0) {
                    Some(replaced) => self.remove(*prefix, ids[replaced], imports),
                    None => self.sets.get(id).into_iter().for_each(|set| self.report(*prefix, set.source, imports)),
                }
            }
            (None, Some(id)) => self.remove(*prefix, id, imports),
            // The kernel reports some routes whose deletion was known from their link.
            (None, None) => return rival.is_none() || properties.protocol == libc::RTPROT_KERNEL,
        }
        true
    }

    fn remove(&mut self, prefix: IpNet, id: SetId, imports: &mut Vec<Import>) {
        let Some(source) = self.sets.get(id).map(|set| set.source) else { return };
        let ids = self.prefixes.get_or_default(prefix);
        ids.retain(|other| *other != id);
        if ids.is_empty() {
            self.prefixes.set(prefix, None);
        }
        self.sets.leave(id, prefix);
        self.report(prefix, source, imports);
    }

    /// Reports up to `most` prefixes of one set that a link or a next-hop object has changed.
    pub fn sweep(&mut self, most: usize, imports: &mut Vec<Import>) {
        let Some((id, prefixes)) = self.sets.take_unreported(most) else { return };
        let Some((source, is_gone)) = self.sets.get(id).map(|set| (set.source, set.is_gone)) else { return };
        for prefix in prefixes {
            if is_gone { self.remove(prefix, id, imports) } else { self.report(prefix, source, imports) }
        }
    }

    /// Takes an object that is new, replaced or deleted. Returns how many routes use it, or `None` if
    /// only a dump can say what has become of them.
    pub fn follow_object(&mut self, id: u32, content: Option<Content>) -> Option<usize> {
        let (mut users, mut is_clear) = (0, true);
        for id in self.sets.note_object(id, content) {
            let (dependency, object) = (Dependency::Object(id), self.sets.objects().get(id));
            let (exists, discards) = (object.is_some(), object.is_some_and(|it| *it.0 == Target::Blackhole));
            // While its object discards, the kernel shows a route as a blackhole, whatever its own type is.
            let is_blackhole = |(_, set): (_, &RouteSet)| set.properties.kind == libc::RTN_BLACKHOLE;
            is_clear &= !exists || self.sets.depending_on(dependency).all(|set| is_blackhole(set) == discards);
            users += self.sets.count(dependency);
            self.sets.update(dependency, |_, _| exists);
        }
        is_clear.then_some(users)
    }

    /// Does to the routes what the kernel has done. Returns false if only a dump can say what that was.
    pub fn follow_link(&mut self, event: LinkEvent) -> bool {
        match event {
            LinkEvent::Disabled(index) => {
                self.set_dead(index, true, |properties| properties.scope != libc::RT_SCOPE_HOST)
            }
            LinkEvent::LostLastAddress(index) => self.set_dead(index, true, |_| true),
            LinkEvent::Revived(index) => self.set_dead(index, false, |_| true),
            LinkEvent::Skipping(index) => self.set_dead(index, false, |_| false),
            LinkEvent::Deleted(index) => {
                // IPv6 deletes only the path on it, and with `skip_notify_on_dev_down` does not say so (`fib6_ifdown`).
                let has_other_paths =
                    |(_, set): (_, &RouteSet)| set.properties.hops().iter().any(|hop| hop.interface != index);
                if self.links().family() == Family::Ipv6
                    && self.sets.depending_on(Dependency::Link(index)).any(has_other_paths)
                {
                    self.set_dead(index, true, |_| true);
                    return false;
                }
                self.sets.update(Dependency::Link(index), |_, _| false);
                true
            }
            LinkEvent::ObjectsFlushed(index) => {
                self.sets.objects().on_link(index).into_iter().for_each(|id| _ = self.follow_object(id, None));
                true
            }
            LinkEvent::Unclear(index) => self.sets.objects().on_link(index).is_empty(),
            LinkEvent::Returned(_) | LinkEvent::LostAddress(_) => true,
        }
    }

    /// Works out the routes through a link again. In those that `applies` selects, the next hops on the
    /// link first become dead or alive. Returns false if the state of some next hop was not known.
    fn set_dead(&mut self, index: IfIndex, is_dead: bool, applies: impl Fn(&Properties) -> bool) -> bool {
        let is_clear = self.sets.depending_on(Dependency::Link(index)).all(|(_, set)| !set.is_unclear);
        self.sets.update(Dependency::Link(index), |properties, dead| {
            let on_link = properties.hops().iter().zip(&mut *dead).filter(|(hop, _)| hop.interface == index);
            on_link.filter(|_| applies(properties)).for_each(|(_, dead)| *dead = is_dead);
            dead.contains(&false)
        });
        is_clear
    }

    /// The lowest metric of the routes for `prefix` that the kernel would use in the router's table.
    pub fn lowest_metric(&self, prefix: IpNet) -> Option<u32> {
        let usable = self.of(prefix).filter(|set| set.route.is_some() && set.properties.table != routes::LOCAL);
        usable.map(|set| set.properties.metric).min()
    }

    /// Whether any route for `prefix` has this metric, usable or not.
    pub fn has_metric(&self, prefix: IpNet, metric: u32) -> bool {
        self.of(prefix).any(|set| set.properties.metric == metric)
    }

    pub fn prefixes(&self) -> impl Iterator<Item = IpNet> {
        self.prefixes.prefixes()
    }
}
