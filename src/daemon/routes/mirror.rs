//! Keeping the kernel's copy of our routes equal to the RIB's choice, as the FIB has repaired it.
//!
//! The default topology goes into the main table. Every other one has its own table, in which a
//! prefix without a path of its own throws the lookup on to the main table.

use super::group_plan::{Class, PathCounts, Plan, has_alternative};
use super::groups::{self, Groups};
use super::imports::Imports;
use super::installed::{self, Form, Installed};
use super::links::LinkEvent;
use super::ownership::{METRIC, Ownership, contested};
use super::sources::Sources;
use crate::config::KernelConfig;
use crate::host::netlink::{Netlink, Request};
use crate::host::routes::objects::Object;
use crate::host::routes::{KernelRoute, Properties, RouteKey, Via};
use crate::host::table::Table;
use crate::net::{
    Backup, Failures, Family, IfIndex, Path, PrefixMap, PrefixQueue, Route, RouteType, Target, TopologyId,
    is_host_prefix,
};
use ipnet::IpNet;
use rustc_hash::{FxHashMap, FxHashSet};
use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;

/// The requests of one system call.
const BATCH: usize = 256;
/// The prefixes that are looked at for one batch.
const PREFIXES_PER_BATCH: usize = 2048;

pub struct Mirror {
    ownership: Ownership,
    family: Family,
    sources: Sources,
    uses_groups: bool,
    wanted: PrefixMap<Arc<Route>>,
    path_counts: PathCounts,
    groups: Groups,
    /// Something has changed that the groups depend on.
    groups_are_stale: bool,
    installed: PrefixMap<Arc<Installed>, TopologyId>,
    /// The configured topologies, other than the default one.
    topologies: BTreeSet<TopologyId>,
    /// Those, and any earlier ones whose tables may still hold routes.
    tables: BTreeSet<TopologyId>,
    failures: Failures,
    /// The prefixes that have an alternative next hop but no group, so that a failure means rewriting them.
    repairable: PrefixMap<()>,
    /// These three hold the prefixes to look at, in their order of urgency.
    repairs: Vec<IpNet>,
    dirty: PrefixQueue,
    reviewing: Vec<IpNet>,
    /// Routes of ours to delete, because a dump found two for one prefix.
    duplicates: Vec<RouteKey>,
    /// Lets the prefixes that are installed alike share one record.
    alike: FxHashSet<Arc<Installed>>,
    /// The kernel has refused a route since the last dump, so `installed` may be wrong.
    is_unsure: bool,
    errors: u64,
}

impl Mirror {
    pub fn new(table: &Table, family: Family, config: &KernelConfig) -> Self {
        let mut mirror = Self {
            ownership: Ownership::new(table, family, config.protocol.0),
            family,
            sources: Sources::default(),
            uses_groups: false,
            wanted: PrefixMap::default(),
            path_counts: PathCounts::default(),
            groups: Groups::new(groups::ids_of(table, family)),
            groups_are_stale: true,
            installed: PrefixMap::default(),
            topologies: BTreeSet::new(),
            tables: BTreeSet::new(),
            failures: Failures::default(),
            repairable: PrefixMap::default(),
            repairs: Vec::new(),
            dirty: PrefixQueue::default(),
            reviewing: Vec::new(),
            duplicates: Vec::new(),
            alike: FxHashSet::default(),
            is_unsure: false,
            errors: 0,
        };
        mirror.configure(config);
        mirror
    }

    pub fn count(&self) -> usize {
        self.installed.count()
    }

    /// How many routes and next-hop objects the kernel has refused.
    pub fn errors(&self) -> u64 {
        self.errors
    }

    /// The topology of a route in the kernel, if the route is ours.
    pub fn topology_of(&self, properties: &Properties) -> Option<TopologyId> {
        self.ownership.topology_of(properties)
    }

    /// Learns which protocol numbers earlier runs gave their routes. Call it before a dump of the routes.
    pub fn read_protocol_records(&mut self) -> io::Result<()> {
        self.ownership.read_records()
    }

    pub fn is_settled(&self) -> bool {
        let has_prefixes = !(self.repairs.is_empty() && self.dirty.is_empty() && self.reviewing.is_empty());
        !has_prefixes && self.duplicates.is_empty() && !self.groups_are_stale && !self.groups.moves_routes()
    }

    /// It takes effect with the next dump, which the caller must arrange.
    pub fn configure(&mut self, config: &KernelConfig) {
        self.ownership.set_protocol(config.protocol.0);
        self.sources.configure(config.preferred_source.of(self.family));
        self.uses_groups = config.uses_groups() && self.groups.has_ids();
    }

    pub fn want(&mut self, prefix: IpNet, route: Option<Arc<Route>>) {
        route.iter().for_each(|route| self.path_counts.add(prefix, route));
        self.sources.learn(route.as_ref().and_then(|route| route.preferred_source));
        let is_wanted = route.is_some();
        let old = self.wanted.set(prefix, route);
        old.iter().for_each(|old| self.path_counts.remove(prefix, old));
        if is_wanted || old.is_some() {
            self.dirty.insert(prefix);
            self.groups_are_stale = true;
        }
    }

    /// Leaves nothing in the kernel, not even the record of a protocol.
    pub fn want_nothing(&mut self, imports: &Imports) {
        self.configure(&KernelConfig::default());
        self.wanted = PrefixMap::default();
        self.path_counts = PathCounts::default();
        self.set_topologies(BTreeSet::new(), imports);
    }

    pub fn set_topologies(&mut self, topologies: BTreeSet<TopologyId>, imports: &Imports) {
        self.tables.extend(&topologies);
        self.topologies = topologies;
        self.review(imports);
    }

    pub fn set_failures(&mut self, failures: Failures) {
        (self.failures, self.groups_are_stale) = (failures, true);
        self.repairs = self.repairable.prefixes().collect();
    }

    /// Somebody else's route for `prefix` has changed, and may now be ahead of ours.
    pub fn note_competing_route(&mut self, prefix: IpNet, imports: &Imports) {
        if let Some(id) = self.sources.id(prefix.addr()).filter(|_| is_host_prefix(prefix)) {
            // With an address, the kernel deletes the IPv4 routes that prefer it and strips the IPv6 ones, in silence.
            let preferring = self.installed.entries().filter(|(_, it)| it.source == Some(id));
            Vec::from_iter(preferring.map(|(key, _)| key)).into_iter().for_each(|key| self.doubt(key));
            self.review(imports);
        }
        let metric = contested(Family::of_prefix(prefix));
        if self.holds(prefix, metric) && imports.has_metric(prefix, metric) {
            self.doubt((prefix, TopologyId::DEFAULT));
        }
        self.dirty.extend((!self.tables.is_empty() || self.wanted.contains(prefix)).then_some(prefix));
    }

    /// Has a route written again, whatever the kernel is thought to hold.
    fn doubt(&mut self, key: (IpNet, TopologyId)) {
        self.write_again(key, Form::Doubtful);
    }

    fn write_again(&mut self, key: (IpNet, TopologyId), form: Form) {
        let installed = self.installed.get_at(key).map(|installed| Installed { form, ..**installed });
        self.set_installed(key, installed);
        self.dirty.insert(key.0);
    }

    fn set_installed(&mut self, key: (IpNet, TopologyId), new: Option<Installed>) {
        new.iter().filter_map(Installed::group).for_each(|id| self.groups.join(id));
        let new = new.map(|new| self.shared(new));
        let old = self.installed.set_at(key, new);
        old.iter().filter_map(|old| old.group()).for_each(|id| self.groups.leave(id));
    }

    pub fn holds(&self, prefix: IpNet, metric: u32) -> bool {
        let installed = self.installed.get_at((prefix, TopologyId::DEFAULT));
        installed.is_some_and(|installed| {
            installed.route_key(self.ownership.table_of(TopologyId::DEFAULT), prefix).metric == metric
        })
    }

    pub fn note_deleted(&mut self, topology: TopologyId, prefix: IpNet) {
        self.write_again((prefix, topology), Form::Deleted);
    }

    /// Returns false if only a dump can say what the kernel has done.
    pub fn follow_link(&mut self, event: LinkEvent) -> bool {
        match event {
            LinkEvent::ObjectsFlushed(index) => self.groups.note_flushed(index),
            LinkEvent::Unclear(index) => return !self.groups.uses_link(index),
            LinkEvent::Returned(index) | LinkEvent::LostLastAddress(index) => self.doubt_routes_through(index),
            _ => return true,
        }
        self.groups_are_stale = true;
        true
    }

    /// The kernel may have deleted them without a notification. Writing one that is still there changes nothing.
    fn doubt_routes_through(&mut self, index: IfIndex) {
        if !self.path_counts.uses_link(index) {
            return;
        }
        let uses_link = |target: &Target| target.next_hops().iter().any(|hop| hop.interface == index);
        let through =
            self.installed.entries().filter(|(_, it)| matches!(&it.form, Form::Plain(target) if uses_link(target)));
        Vec::from_iter(through.map(|(key, _)| key)).into_iter().for_each(|key| self.doubt(key));
    }

    /// Begins a dump, with our objects. Then call [`Self::found`] for each route of ours, and [`Self::review`].
    pub fn start_over(&mut self, objects: &[Object]) {
        self.installed = PrefixMap::default();
        self.duplicates.clear();
        self.is_unsure = false;
        self.groups.found(objects);
    }

    /// `earlier` holds the routes that came before it in the dump.
    pub fn found(
        &mut self,
        topology: TopologyId,
        KernelRoute { prefix, properties, .. }: KernelRoute,
        earlier: &Imports,
    ) {
        let is_contested = properties.metric == contested(Family::of_prefix(prefix));
        let form = match &properties.via {
            _ if topology == TopologyId::DEFAULT && is_contested && earlier.lowest_metric(prefix).is_some() => {
                Form::Doubtful
            }
            Via::Object(id) => Form::Group(*id),
            Via::Hops(hops) => Form::Plain(
                properties.fixed_target().unwrap_or_else(|| Target::Forward(hops.iter().copied().collect())),
            ),
        };
        self.tables.extend(Some(topology).filter(|topology| *topology != TopologyId::DEFAULT));
        let source = self.sources.learn(properties.preferred_source);
        let found = Installed { form, is_contested, protocol: properties.protocol, source };
        let first = self
            .installed
            .get_at((prefix, topology))
            .map(|first| first.route_key(self.ownership.table_of(topology), prefix));
        // An IPv6 dump may repeat a route, and deleting the first by its key would delete the only one.
        let is_repeat = |first: &RouteKey| {
            self.family == Family::Ipv6 && *first == found.route_key(self.ownership.table_of(topology), prefix)
        };
        if let Some(first) = first.filter(|first| !is_repeat(first)) {
            self.duplicates.retain(|key| !is_repeat(key));
            self.duplicates.push(first);
        }
        self.set_installed((prefix, topology), Some(found));
    }

    fn shared(&mut self, installed: Installed) -> Arc<Installed> {
        self.alike.get(&installed).cloned().unwrap_or_else(|| {
            let installed = Arc::new(installed);
            self.alike.insert(installed.clone());
            installed
        })
    }

    /// What is in the main table, which at the start is what an earlier run left.
    pub fn in_main_table(&self) -> Vec<(IpNet, Arc<Route>)> {
        let mut shared = FxHashMap::default();
        let main = self.installed.entries().filter(|((_, topology), _)| *topology == TopologyId::DEFAULT);
        let routes = main.filter_map(|((prefix, _), installed)| {
            let hops = match &installed.form {
                Form::Plain(target) => (target.clone(), None),
                Form::Group(id) => self.groups.hops_of(*id).map(|hops| (hops.target, hops.backup))?,
                Form::Doubtful | Form::Deleted => return None,
            };
            let route = shared.entry((hops, installed.source)).or_insert_with_key(|((target, backup), source)| {
                let backup = backup.map(|hop| Backup { hop, protects_node: false });
                let route = Route::new(RouteType::Kernel, Path { backup, ..Path::new(target.clone(), 0) });
                Arc::new(Route { preferred_source: self.sources.address(*source), ..route })
            });
            Some((prefix, route.clone()))
        });
        routes.collect()
    }

    /// Queues every prefix to be compared with the kernel, behind all other work.
    pub fn review(&mut self, imports: &Imports) {
        let others = imports.prefixes().take(if self.topologies.is_empty() { 0 } else { usize::MAX });
        let unwanted = self.installed.prefixes().filter(|prefix| !self.wanted.contains(*prefix));
        self.reviewing = self.wanted.prefixes().chain(unwanted).chain(others).collect();
        self.groups.note_routes_reviewed();
        self.groups_are_stale = true;
    }

    /// What the kernel should hold for `prefix` in one topology, and whether a failure could change that.
    fn due(&self, prefix: IpNet, topology: TopologyId, imports: &Imports) -> Option<(Installed, bool)> {
        let (route, rival) = (self.wanted.get(prefix), imports.lowest_metric(prefix));
        let is_default = topology == TopologyId::DEFAULT;
        let path = match route {
            _ if !is_default && !self.topologies.contains(&topology) => return None,
            None if is_default || rival.is_none() => return None,
            Some(route) if is_default => Some(&route.path),
            _ => route.and_then(|route| route.own_path(topology)),
        };
        let form = route.zip(path).map_or(Form::Plain(Target::Kernel), |(route, path)| {
            let group = self.groups.for_class(|| Class::new(prefix, route, topology, path));
            group.map_or_else(|| Form::Plain(self.failures.repair(path)), Form::Group)
        });
        let is_repairable = matches!(form, Form::Plain(_)) && path.is_some_and(has_alternative);
        let is_contested = is_default && rival.is_some_and(|metric| metric <= METRIC);
        let source = route.filter(|_| path.is_some()).and_then(|route| self.sources.due(route, imports));
        Some((Installed { form, is_contested, protocol: self.ownership.protocol(), source }, is_repairable))
    }

    /// Adds the requests that bring one prefix up to date. Returns how many next hops they list.
    fn look_at(&mut self, prefix: IpNet, imports: &Imports, requests: &mut Vec<Request>) -> usize {
        let (mut hops, mut is_repairable, mut next) = (0, false, Some(TopologyId::DEFAULT));
        while let Some(topology) = next {
            next = self.tables.range(topology..).copied().find(|later| *later > topology);
            let (key, (due, repairable)) = ((prefix, topology), self.due(prefix, topology, imports).unzip());
            is_repairable |= repairable == Some(true);
            let installed = self.installed.get_at(key).map(Arc::as_ref);
            if installed == due.as_ref() {
                continue;
            }
            if let Some(Installed { form: Form::Plain(target), .. }) = &due {
                hops += target.next_hops().len();
            }
            let shares_metric = topology == TopologyId::DEFAULT && imports.has_metric(prefix, METRIC);
            let source = self.sources.address(due.as_ref().and_then(|due| due.source));
            requests.extend(installed::requests(
                (key.0, self.ownership.table_of(key.1)),
                installed,
                due.as_ref(),
                shares_metric,
                source,
            ));
            self.set_installed(key, due);
        }
        self.repairable.set(prefix, is_repairable.then_some(()));
        hops
    }

    /// Does a slice of the work. Returns false if the kernel refused a route, so that only a dump can
    /// say what it holds.
    pub fn apply(&mut self, netlink: &mut Netlink, imports: &Imports) -> io::Result<bool> {
        if self.is_settled() {
            return Ok(true);
        }
        let links = imports.links();
        if self.groups_are_stale {
            self.groups.drop_failed(netlink, &self.failures);
            let plan =
                if self.uses_groups { self.path_counts.plan(|key| self.groups.is_open(key)) } else { Plan::default() };
            self.groups.follow(netlink, plan, &self.failures, links);
        }
        // Replacing a large group keeps the kernel busy, so the first routes go ahead of it.
        let outcome = self.write_routes(netlink, imports);
        self.is_unsure |= !matches!(outcome, Ok(true));
        self.groups_are_stale = self.groups_are_stale && self.groups.replace_next(netlink, &self.failures, links);
        if self.groups.moves_routes() && self.dirty.is_empty() {
            self.review(imports);
        }
        let erased = if self.is_settled() { self.tidy_up(netlink) } else { Ok(()) };
        let refusals = self.groups.take_refusals();
        self.count_refusals(refusals.iter().map(|error| ("a next-hop object".to_owned(), error)));
        erased.and(outcome)
    }

    fn tidy_up(&mut self, netlink: &mut Netlink) -> io::Result<()> {
        (self.alike, self.reviewing, self.repairs) = Default::default();
        self.repairable.shrink();
        self.groups.delete_unused(netlink);
        if self.is_unsure { Ok(()) } else { self.ownership.erase_old_records(netlink) }
    }

    fn write_routes(&mut self, netlink: &mut Netlink, imports: &Imports) -> io::Result<bool> {
        let recorded = self.ownership.record_protocol(netlink);
        let duplicates = self.duplicates.drain(..self.duplicates.len().min(BATCH));
        let (mut prefixes, mut requests): (Vec<IpNet>, Vec<Request>) =
            duplicates.map(|route_key| (route_key.prefix, route_key.delete())).unzip();
        let mut hops = 0;
        for _ in 0..PREFIXES_PER_BATCH {
            let next = || self.repairs.pop().or_else(|| self.dirty.pop_first()).or_else(|| self.reviewing.pop());
            let Some(prefix) = (requests.len() + hops / 4 < BATCH).then(next).flatten() else { break };
            hops += self.look_at(prefix, imports, &mut requests);
            prefixes.resize(requests.len(), prefix);
        }
        let mut refusals = netlink.execute_all(&requests)?;
        // The kernel had already removed it, with its link.
        refusals.retain(|(_, error)| error.raw_os_error() != Some(libc::ESRCH));
        self.count_refusals(
            refusals.iter().map(|(index, error)| (format!("the route for {}", prefixes[*index]), error)),
        );
        recorded.map(|()| refusals.is_empty())
    }

    fn count_refusals<'a>(&mut self, refusals: impl Iterator<Item = (String, &'a io::Error)>) {
        // A link that has just gone is no fault: the route is about to change again.
        let mut faults =
            refusals.filter(|(_, error)| !matches!(error.raw_os_error(), Some(libc::ENETDOWN | libc::ENODEV)));
        if let Some((what, error)) = faults.next() {
            tracing::warn!("the kernel refused {what}: {error}");
            self.errors += 1 + faults.count() as u64;
        }
    }
}
