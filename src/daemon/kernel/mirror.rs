//! Keeping the kernel's copy of our routes equal to the RIB's choice, as the FIB has repaired it.
//!
//! The default topology goes into the main table. Every other one has its own table, in which a
//! prefix without a path of its own throws the lookup on to the main table.

use super::imports::Imports;
use crate::host::netlink::{Netlink, Request};
use crate::host::routes::{self, KernelRoute, Place};
use crate::net::{Failures, Route, Target, TopologyId};
use ipnet::Ipv4Net;
use rustc_hash::{FxHashMap, FxHashSet};
use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;

/// It differs from FRR's 20 and BIRD's 32, so that no daemon takes another's routes for its own.
const METRIC: u32 = 24;
/// For a route that must beat one of somebody else's with a metric as low as ours.
const CONTESTED: u32 = 0;
/// A topology's table is this plus its ID.
const TABLES: u32 = 18_800;
/// The prefixes of one system call.
const BATCH: usize = 256;

pub fn table_of(topology: TopologyId) -> u32 {
    if topology == TopologyId::DEFAULT { routes::MAIN } else { TABLES + u32::from(topology.0) }
}

/// The topology of a route that bears our marks.
pub fn topology_of(route: &KernelRoute) -> Option<TopologyId> {
    let id = if route.table == routes::MAIN {
        0
    } else {
        route.table.checked_sub(TABLES).filter(|id| (1..128).contains(id))?
    };
    (route.protocol == routes::PROTOCOL && [METRIC, CONTESTED].contains(&route.metric)).then_some(TopologyId(id as u8))
}

#[derive(Clone, PartialEq)]
struct Installed {
    /// `None` if it has to be installed again, whatever it is.
    target: Option<Target>,
    is_contested: bool,
}

impl Installed {
    fn place(&self, topology: TopologyId, prefix: Ipv4Net) -> Place {
        Place { table: table_of(topology), prefix, metric: if self.is_contested { CONTESTED } else { METRIC } }
    }
}

#[derive(Default)]
pub struct Mirror {
    wanted: FxHashMap<Ipv4Net, Arc<Route>>,
    installed: FxHashMap<(Ipv4Net, TopologyId), Installed>,
    /// Beside the default one.
    topologies: BTreeSet<TopologyId>,
    /// Those, and any that may have routes left.
    tables: BTreeSet<TopologyId>,
    failures: Failures,
    dirty: BTreeSet<Ipv4Net>,
    /// Second routes of ours for one prefix.
    strays: Vec<Place>,
    /// So that the routes of a dump, or of a repair, share their next hops.
    targets: FxHashSet<Target>,
    pub errors: u64,
}

impl Mirror {
    pub fn count(&self) -> usize {
        self.installed.len()
    }

    pub fn is_settled(&self) -> bool {
        self.dirty.is_empty() && self.strays.is_empty()
    }

    pub fn want(&mut self, prefix: Ipv4Net, route: Option<Arc<Route>>) {
        let is_wanted = route.is_some();
        let old = match route {
            Some(route) => self.wanted.insert(prefix, route),
            None => self.wanted.remove(&prefix),
        };
        self.dirty.extend((is_wanted || old.is_some()).then_some(prefix));
    }

    pub fn want_nothing(&mut self, imports: &Imports) {
        self.wanted.clear();
        self.set_topologies(BTreeSet::new(), imports);
    }

    pub fn set_topologies(&mut self, topologies: BTreeSet<TopologyId>, imports: &Imports) {
        self.tables.extend(&topologies);
        self.topologies = topologies;
        self.review(imports);
    }

    pub fn set_failures(&mut self, failures: Failures, imports: &Imports) {
        self.failures = failures;
        self.review(imports);
    }

    /// Somebody else's route for `prefix` has changed, and may now be ahead of ours.
    pub fn note_rival(&mut self, prefix: Ipv4Net) {
        if let Some(installed) = self.installed.get_mut(&(prefix, TopologyId::DEFAULT)).filter(|it| it.is_contested) {
            installed.target = None;
        }
        self.dirty.extend((!self.tables.is_empty() || self.wanted.contains_key(&prefix)).then_some(prefix));
    }

    pub fn holds(&self, prefix: Ipv4Net, metric: u32) -> bool {
        let installed = self.installed.get(&(prefix, TopologyId::DEFAULT));
        installed.is_some_and(|installed| installed.place(TopologyId::DEFAULT, prefix).metric == metric)
    }

    pub fn note_deleted(&mut self, topology: TopologyId, prefix: Ipv4Net) {
        self.installed.remove(&(prefix, topology));
        self.dirty.insert(prefix);
    }

    /// A dump follows: [`Self::found`] for each route of ours, and then [`Self::review`].
    pub fn forget(&mut self) {
        self.installed.clear();
        self.strays.clear();
    }

    /// `earlier` holds the routes that came before it in the dump.
    pub fn found(&mut self, topology: TopologyId, route: KernelRoute, earlier: &Imports) {
        let is_beaten = topology == TopologyId::DEFAULT
            && route.metric == CONTESTED
            && earlier.lowest_metric(route.prefix).is_some();
        let target = self.shared(route.target);
        let installed =
            Installed { target: Some(target).filter(|_| !is_beaten), is_contested: route.metric == CONTESTED };
        self.tables.extend(Some(topology).filter(|topology| *topology != TopologyId::DEFAULT));
        if let Some(first) = self.installed.insert((route.prefix, topology), installed) {
            self.strays.push(first.place(topology, route.prefix));
        }
    }

    fn shared(&mut self, target: Target) -> Target {
        self.targets.get(&target).cloned().unwrap_or_else(|| {
            self.targets.insert(target.clone());
            target
        })
    }

    /// What is in the main table, which at the start is what an earlier run left.
    pub fn in_main_table(&self) -> impl Iterator<Item = (Ipv4Net, &Target)> {
        let main = self.installed.iter().filter(|((_, topology), _)| *topology == TopologyId::DEFAULT);
        main.filter_map(|((prefix, _), installed)| Some((*prefix, installed.target.as_ref()?)))
    }

    pub fn review(&mut self, imports: &Imports) {
        self.targets.clear();
        let others = imports.prefixes().take(if self.topologies.is_empty() { 0 } else { usize::MAX });
        let all = self.wanted.keys().copied().chain(self.installed.keys().map(|(prefix, _)| *prefix)).chain(others);
        let differing: Vec<_> = all.filter(|prefix| self.differences(*prefix, imports).next().is_some()).collect();
        self.dirty.extend(differing);
    }

    /// Each topology in which `prefix` should be other than it is, with what it should be.
    fn differences(&self, prefix: Ipv4Net, imports: &Imports) -> impl Iterator<Item = (TopologyId, Option<Installed>)> {
        let (route, rival) = (self.wanted.get(&prefix), imports.lowest_metric(prefix));
        let due = move |topology| match route {
            _ if topology != TopologyId::DEFAULT && !self.topologies.contains(&topology) => None,
            Some(route) if topology == TopologyId::DEFAULT => {
                Some((self.failures.repair(&route.path), rival.is_some_and(|metric| metric <= METRIC)))
            }
            None if topology == TopologyId::DEFAULT || rival.is_none() => None,
            _ => Some((
                route
                    .and_then(|route| route.own_path(topology))
                    .map_or(Target::Kernel, |path| self.failures.repair(path)),
                false,
            )),
        };
        let all = [TopologyId::DEFAULT].into_iter().chain(self.tables.iter().copied());
        all.map(move |topology| {
            (topology, due(topology).map(|(target, is_contested)| Installed { target: Some(target), is_contested }))
        })
        .filter(move |(topology, due)| self.installed.get(&(prefix, *topology)) != due.as_ref())
    }

    /// Carries out a batch. Returns false if the kernel refused something, so that only a dump can
    /// say what it holds.
    pub fn apply(&mut self, netlink: &mut Netlink, imports: &Imports) -> io::Result<bool> {
        let strays = self.strays.drain(..self.strays.len().min(BATCH));
        let (mut prefixes, mut requests): (Vec<Ipv4Net>, Vec<Request>) =
            strays.map(|place| (place.prefix, place.delete())).unzip();
        let mut hops = 0;
        while let Some(prefix) = (requests.len() + hops / 4 < BATCH).then(|| self.dirty.pop_first()).flatten() {
            for (topology, due) in Vec::from_iter(self.differences(prefix, imports)) {
                let old = self.installed.remove(&(prefix, topology));
                // Replacing leaves no gap, but hits the first route with the metric, whoever's it is.
                let is_alone = |it: &Installed| {
                    !it.is_contested && (topology != TopologyId::DEFAULT || !imports.has_metric(prefix, METRIC))
                };
                let replaces = old.as_ref().is_some_and(is_alone) && due.as_ref().is_some_and(is_alone);
                requests.extend(old.filter(|_| !replaces).map(|old| old.place(topology, prefix).delete()));
                if let Some(mut due) = due {
                    due.target = due.target.map(|target| self.shared(target));
                    requests
                        .extend(due.target.as_ref().map(|target| due.place(topology, prefix).add(target, replaces)));
                    hops += due.target.as_ref().map_or(0, |target| target.next_hops().len());
                    self.installed.insert((prefix, topology), due);
                }
            }
            prefixes.resize(requests.len(), prefix);
        }
        if self.dirty.is_empty() {
            self.targets.clear();
        }
        let mut failures = netlink.execute_all(&requests)?;
        // The kernel had already removed it, with its link.
        failures.retain(|(_, error)| error.raw_os_error() != Some(libc::ESRCH));
        // A link that has just gone is no fault: the route is about to change again.
        let faults = || {
            failures.iter().filter(|(_, error)| !matches!(error.raw_os_error(), Some(libc::ENETDOWN | libc::ENODEV)))
        };
        self.errors += faults().count() as u64;
        faults()
            .next()
            .inspect(|(place, error)| tracing::warn!("the kernel refused the route for {}: {error}", prefixes[*place]));
        Ok(failures.is_empty())
    }
}
