//! The routes that others have put in the kernel, and which of them it would use.

use crate::host::netlink::{APPEND, REPLACE};
use crate::host::routes::{self, KernelRoute};
use crate::net::{Path, Route, RouteType, Target};
use crate::rib::Source;
use ipnet::Ipv4Net;
use rustc_hash::FxHashMap;
use smallvec::SmallVec;
use std::sync::Arc;

/// What one source now offers for a prefix.
pub type Import = (Ipv4Net, Source, Option<Arc<Route>>);

const SOURCES: [Source; 3] = [Source::Local, Source::Connected, Source::Kernel];

/// What tells two routes for one prefix apart.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Identity {
    source: Source,
    /// The kernel's order: for a type of service first, then by metric.
    rank: (bool, u32),
    protocol: u8,
    target: Target,
}

/// A route without its prefix. A large table has few distinct ones.
struct Way {
    identity: Identity,
    /// `None` while the kernel skips it.
    route: Option<Arc<Route>>,
}

type Ways = SmallVec<[Arc<Way>; 1]>;

#[derive(Default)]
pub struct Imports {
    /// In the kernel's order.
    prefixes: FxHashMap<Ipv4Net, Ways>,
    known: FxHashMap<(Identity, Option<Target>), Arc<Way>>,
}

fn identity(route: &KernelRoute) -> Identity {
    let is_on_link = matches!(route.target.next_hops(), [hop] if hop.via.is_none());
    let source = match route.table {
        routes::LOCAL => Source::Local,
        _ if route.protocol == libc::RTPROT_KERNEL && is_on_link => Source::Connected,
        _ => Source::Kernel,
    };
    Identity {
        source,
        rank: (!route.is_selective, route.metric),
        protocol: route.protocol,
        target: route.target.clone(),
    }
}

/// In the order of [`SOURCES`].
fn offers(ways: Option<&Ways>) -> [Option<Arc<Route>>; 3] {
    let usable = || ways.into_iter().flatten().filter(|way| way.route.is_some());
    // A connected route that another has beaten in the kernel must not win in the RIB.
    let connected = usable()
        .find(|way| way.identity.source != Source::Local)
        .filter(|way| way.identity.source == Source::Connected);
    let first = |source| usable().find(|way| way.identity.source == source);
    [first(Source::Local), connected, first(Source::Kernel)].map(|way| way.and_then(|way| way.route.clone()))
}

fn report(prefix: Ipv4Net, old: [Option<Arc<Route>>; 3], new: Option<&Ways>, imports: &mut Vec<Import>) {
    let changed = SOURCES.into_iter().zip(old).zip(offers(new)).filter(|((_, old), new)| old != new);
    imports.extend(changed.map(|((source, _), new)| (prefix, source, new)));
}

impl Imports {
    fn way(&mut self, route: &KernelRoute) -> Arc<Way> {
        if self.known.len() == self.known.capacity() {
            self.known.retain(|_, way| Arc::strong_count(way) > 1);
            self.known.reserve(self.known.len() + 1);
        }
        let way = self.known.entry((identity(route), route.usable.clone())).or_insert_with_key(|(identity, usable)| {
            let route_type = if identity.source == Source::Kernel { RouteType::Kernel } else { RouteType::Connected };
            let route = usable.clone().map(|target| Arc::new(Route::new(route_type, Path::new(target, route.metric))));
            Arc::new(Way { identity: identity.clone(), route })
        });
        way.clone()
    }

    /// Takes the next route of a dump.
    pub fn push(&mut self, route: &KernelRoute) {
        let way = self.way(route);
        self.prefixes.entry(route.prefix).or_default().push(way);
    }

    /// Becomes what a dump found.
    pub fn replace(&mut self, new: Self, imports: &mut Vec<Import>) {
        let mut old = std::mem::replace(self, new).prefixes;
        for (prefix, ways) in &self.prefixes {
            report(*prefix, offers(old.remove(prefix).as_ref()), Some(ways), imports);
        }
        old.iter().for_each(|(prefix, ways)| report(*prefix, offers(Some(ways)), None, imports));
    }

    /// Takes a notification, with the flags of an addition. One may repeat what a dump has shown.
    /// Returns false if it does not fit what is known.
    pub fn follow(&mut self, route: &KernelRoute, added: Option<u16>, imports: &mut Vec<Import>) -> bool {
        let (way, old) = (self.way(route), offers(self.prefixes.get(&route.prefix)));
        let ways = self.prefixes.entry(route.prefix).or_default();
        let is_local = |way: &Way| way.identity.source == Source::Local;
        let is_rival = |other: &Arc<Way>| other.identity.rank == way.identity.rank && is_local(other) == is_local(&way);
        let same = ways.iter().position(|other| other.identity == way.identity);
        let fits = match (added, same) {
            (Some(_), Some(place)) => (ways[place] = way, true).1,
            (Some(flags), None) => {
                match ways.iter().position(is_rival).filter(|_| flags & REPLACE != 0) {
                    Some(place) => ways[place] = way,
                    None => {
                        let goes_before = |other: &Arc<Way>| {
                            other.identity.rank > way.identity.rank || (flags & APPEND == 0 && is_rival(other))
                        };
                        ways.insert(ways.iter().position(goes_before).unwrap_or(ways.len()), way);
                    }
                }
                true
            }
            (None, Some(place)) => (ways.remove(place), true).1,
            (None, None) => !ways.iter().any(is_rival),
        };
        if ways.is_empty() {
            self.prefixes.remove(&route.prefix);
        }
        report(route.prefix, old, self.prefixes.get(&route.prefix), imports);
        fits
    }

    /// The lowest metric of the routes for `prefix` that the kernel would use in the main table.
    pub fn lowest_metric(&self, prefix: Ipv4Net) -> Option<u32> {
        let usable = self
            .prefixes
            .get(&prefix)?
            .iter()
            .filter(|way| way.route.is_some() && way.identity.source != Source::Local);
        usable.map(|way| way.identity.rank.1).min()
    }

    /// Whether any route for `prefix` has this metric, usable or not.
    pub fn has_metric(&self, prefix: Ipv4Net, metric: u32) -> bool {
        self.prefixes.get(&prefix).is_some_and(|ways| ways.iter().any(|way| way.identity.rank.1 == metric))
    }

    pub fn prefixes(&self) -> impl Iterator<Item = Ipv4Net> {
        self.prefixes.keys().copied()
    }
}
