//! Reading the kernel's tables, and following its notifications of changes to them.

use super::imports::{Import, Imports};
use super::links::LinkEvent;
use super::mirror::Mirror;
use super::overriding::{Listener, Overriding};
use super::{groups, ownership};
use crate::config::{KernelConfig, RouteProtocol, Topologies};
use crate::daemon::links::Links;
use crate::host::link::change;
use crate::host::netlink::{Cause, Message, Netlink, REPLACE};
use crate::host::routes::objects::{self, Object};
use crate::host::routes::{self, KernelRoute, Via, link_updates, rules};
use crate::host::table::Table;
use crate::net::{Family, TopologyId, is_link_local};
use crate::rib::Source;
use std::collections::{BTreeSet, VecDeque};
use std::io;
use std::net::IpAddr;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::{Duration, Instant};

/// The notifications that are read, and the imports that are sent, in one go.
const SLICE: usize = 1024;
const RETRY: Duration = Duration::from_secs(2);
/// The kernel announces each route of a replaced next-hop object again. This many could overrun the socket.
const FLOOD: usize = 2048;

pub struct Tables {
    links: Links,
    requests: Netlink,
    notifications: Netlink,
    known: Known,
    /// When to read all the tables again, because notifications were lost or were not enough.
    dump_at: Option<Instant>,
    /// The imports that the RIB has not been sent yet.
    unsent: VecDeque<Import>,
    /// A socket filter is dropping the route notifications that the replacement of a next-hop object causes.
    is_muted: bool,
}

/// What the kernel holds, as far as its notifications have told.
struct Known {
    table: Table,
    family: Family,
    imports: Imports,
    mirror: Mirror,
    overriding: Overriding,
    changes: Vec<Import>,
    /// Addresses that have gone, and that some route prefers as its source.
    lost_sources: Vec<IpAddr>,
    /// A request that is about to announce many routes that have not changed.
    flood: Option<Cause>,
    last_cause: Cause,
}

fn is_imported(table: &Table, route: &KernelRoute) -> bool {
    // Every link has the same link-local IPv6 prefix, and nothing is routed to it.
    let is_link_local = route.prefix.addr().is_ipv6() && is_link_local(route.prefix.addr());
    table.holds(route.properties.table) && !is_link_local
}

fn warn_of_zebra(family: Family, config: &KernelConfig) {
    if family == Family::Ipv4 && config.protocol == RouteProtocol::OSPF && routes::zebra_runs() {
        tracing::warn!("FRR's zebra runs here and ignores `proto ospf` routes: set `kernel.protocol: 240` for BGP");
    }
}

impl Known {
    /// Returns false if only a dump can say what has happened.
    fn follow(&mut self, message: Message<'_>) -> bool {
        let earlier = std::mem::replace(&mut self.last_cause, message.cause());
        self.overriding.follow(message);
        if let Some(route) = routes::parse(message) {
            return self.follow_route(&route, (message.kind == libc::RTM_NEWROUTE).then_some(message.flags));
        }
        if let Some(Object { id, content, .. }) = objects::parse(message) {
            if groups::ids(&self.table).contains(&id) && !groups::ids_of(&self.table, self.family).contains(&id) {
                return true;
            }
            let is_replaced = content.is_some();
            let users =
                if groups::ids(&self.table).contains(&id) { None } else { self.imports.follow_object(id, content) };
            // The filter picks out one request by its sequence number, which not every program sets or changes.
            let is_numbered = message.cause().sequence != 0 && message.cause() != earlier;
            self.flood = (is_replaced && is_numbered && users >= Some(FLOOD)).then_some(message.cause());
            return users.is_some();
        }
        let mut is_consistent = true;
        for event in
            link_updates::parse(self.family, message).map(|update| self.imports.note_link(update)).unwrap_or_default()
        {
            if let LinkEvent::LostAddress(address) = event {
                self.lost_sources.push(address.into());
            }
            is_consistent &= self.imports.follow_link(event) & self.mirror.follow_link(event);
        }
        is_consistent
    }

    fn follow_route(&mut self, route: &KernelRoute, added: Option<u16>) -> bool {
        if let Some(topology) = self.mirror.topology_of(&route.properties) {
            self.mirror.note_deleted(topology, route.prefix);
            return added.is_none();
        }
        if !is_imported(&self.table, route) {
            return route.properties.table != ownership::RECORDS;
        }
        let is_unknown = |id| !self.imports.knows_object(id) && !groups::ids(&self.table).contains(&id);
        let lacks_object = added.is_some() && matches!(route.properties.via, Via::Object(id) if is_unknown(id));
        let may_replace_ours =
            added.is_some_and(|flags| flags & REPLACE != 0) && self.mirror.holds(route.prefix, route.properties.metric);
        !lacks_object && !may_replace_ours && self.imports.follow(route, added, &mut self.changes)
    }

    fn take_changes(&mut self) -> Vec<Import> {
        self.changes.iter().for_each(|(prefix, ..)| self.mirror.note_competing_route(*prefix, &self.imports));
        std::mem::take(&mut self.changes)
    }
}

impl Tables {
    /// Reads the kernel's routes and changes none. Returns those that an earlier run left, and then the others.
    pub fn read(
        table: &Table,
        family: Family,
        config: &KernelConfig,
        links: Links,
        listener: Listener,
    ) -> io::Result<(Self, Vec<Import>)> {
        let (requests, notifications) = (Netlink::route()?, link_updates::subscribe_with_routes(family)?);
        notifications.ignore(&requests)?;
        warn_of_zebra(family, config);
        let (imports, changes, lost_sources, flood, last_cause) = Default::default();
        let overriding = Overriding::new(table, family, listener);
        let known = Known {
            table: table.clone(),
            family,
            imports,
            mirror: Mirror::new(table, family, config),
            overriding,
            changes,
            lost_sources,
            flood,
            last_cause,
        };
        let mut tables =
            Self { links, requests, notifications, known, dump_at: None, unsent: VecDeque::new(), is_muted: false };
        tables.dump()?;
        let inherited = tables.known.mirror.in_main_table().into_iter();
        let inherited = inherited.map(|(prefix, route)| (prefix, Source::Inherited, Some(route)));
        let found = inherited.chain(std::mem::take(&mut tables.unsent)).collect();
        Ok((tables, found))
    }

    /// Whether an earlier run has left routes of this family in the kernel.
    pub fn has_leftovers(table: &Table, family: Family, config: &KernelConfig) -> bool {
        ownership::Ownership::new(table, family, config.protocol.0).finds_leftovers().unwrap_or(false)
    }

    pub(super) fn family(&self) -> Family {
        self.known.family
    }

    pub(super) fn mirror(&mut self) -> &mut Mirror {
        &mut self.known.mirror
    }

    /// Becomes readable when the kernel has sent a notification.
    pub(super) fn notification_socket(&self) -> BorrowedFd<'_> {
        self.notifications.as_fd()
    }

    /// Whether some have come during a dump, for which the socket is not readable.
    pub(super) fn holds_notifications(&self) -> bool {
        self.notifications.holds_any()
    }

    pub(super) fn next_dump(&self) -> Option<Instant> {
        self.dump_at
    }

    pub(super) fn unsent_imports(&self) -> usize {
        self.unsent.len()
    }

    pub(super) fn configure(&mut self, config: &KernelConfig) {
        warn_of_zebra(self.known.family, config);
        self.known.mirror.configure(config);
        self.dump_at = Some(Instant::now());
    }

    pub(super) fn set_topologies(&mut self, topologies: &Topologies) {
        if self.known.family == Family::Ipv6 || !self.known.table.is_main() {
            return self.known.mirror.set_topologies(BTreeSet::new(), &self.known.imports);
        }
        let table =
            |id| if TopologyId(id) == TopologyId::DEFAULT { routes::MAIN } else { ownership::table_of(TopologyId(id)) };
        let wanted = topologies
            .iter()
            .flat_map(|(_, topology)| topology.dscp.iter().map(|dscp| (*dscp, table(topology.id))))
            .collect();
        let Known { mirror, imports, .. } = &mut self.known;
        let cause = match rules::set_ours(&mut self.requests, &wanted) {
            Ok(true) => return mirror.set_topologies(topologies.ids().into_iter().collect(), imports),
            Ok(false) => "it matches DSCP only from Linux 6.12".to_owned(),
            Err(error) => error.to_string(),
        };
        tracing::warn!("what the kernel forwards follows the default topology: {cause}");
        mirror.set_topologies(BTreeSet::new(), imports);
    }

    pub(super) fn has_imports(&self) -> bool {
        !self.unsent.is_empty() || self.known.imports.has_unreported()
    }

    /// The next imports for the RIB. A few prefixes of each change are sent ahead, as listing the rest takes time.
    pub(super) fn take_imports(&mut self) -> Vec<Import> {
        if !self.unsent.is_empty() {
            return self.unsent.drain(..self.unsent.len().min(SLICE)).collect();
        }
        let Known { imports, changes, .. } = &mut self.known;
        loop {
            imports.sweep(SLICE, changes);
            if changes.len() >= SLICE || !imports.has_fresh_change() {
                return self.known.take_changes();
            }
        }
    }

    /// Reads a slice of the notifications. Returns whether more may be waiting.
    pub(super) fn follow_notifications(&mut self) -> bool {
        let (mut is_consistent, mut has_more) = (true, true);
        for _ in 0..SLICE {
            let outcome = self.notifications.next_notification(|message| is_consistent &= self.known.follow(message));
            is_consistent &= outcome.is_ok();
            has_more = outcome.unwrap_or(true);
            if let Some(cause) = self.known.flood.take() {
                self.is_muted |= self.notifications.ignore_with_replaced_routes(&self.requests, cause).is_ok();
                break;
            } else if !has_more {
                break;
            }
        }
        self.known.overriding.report();
        if !is_consistent {
            self.dump_at = Some(Instant::now());
        }
        self.unsent.extend(self.known.take_changes());
        has_more
    }

    /// Does a slice of what is due in the kernel.
    pub(super) fn work(&mut self) {
        let settled = self.finish_reading();
        let dumped = self.dump_at.take_if(|at| *at <= Instant::now()).map_or(Ok(()), |_| {
            tracing::info!("reading all the kernel's routes again");
            self.dump()
        });
        let applied = dumped.and_then(|()| self.known.mirror.apply(&mut self.requests, &self.known.imports));
        let applied = settled.and(applied);
        if !applied.inspect_err(|error| tracing::warn!("cannot reach the kernel's routes: {error}")).unwrap_or(false) {
            self.dump_at.get_or_insert(Instant::now() + RETRY);
        }
    }

    /// Deals with the notifications that can be judged only once the kernel has finished the change that it announced.
    fn finish_reading(&mut self) -> io::Result<()> {
        let mut lost_sources = std::mem::take(&mut self.known.lost_sources);
        lost_sources.retain(|address| self.known.imports.is_preferred_source(*address));
        if !lost_sources.is_empty() {
            change::await_changes_in_progress(&mut self.requests)?;
            self.follow_notifications();
            // Older kernels delete such routes silently, and none does if the address is still the host's.
            if lost_sources.iter().any(|address| self.known.imports.is_preferred_source(*address)) {
                self.dump_at = Some(Instant::now());
            }
        }
        if self.is_muted {
            change::await_changes_in_progress(&mut self.requests)?;
            self.notifications.ignore(&self.requests)?;
            self.is_muted = false;
        }
        Ok(())
    }

    fn dump(&mut self) -> io::Result<()> {
        self.notifications.discard();
        let Known { table, family, overriding, mirror, imports: old, changes, .. } = &mut self.known;
        let link_states = link_updates::read(&mut self.requests, *family, &*self.links.afresh()?)?;
        change::await_changes_in_progress(&mut self.requests)?;
        mirror.read_protocol_records()?;
        let (mut ours, others): (Vec<_>, Vec<_>) =
            objects::read(&mut self.requests)?.into_iter().partition(|object| groups::ids(table).contains(&object.id));
        ours.retain(|object| {
            object.protocol == routes::PROTOCOL && groups::ids_of(table, *family).contains(&object.id)
        });
        mirror.start_over(&ours);
        let mut imports = old.begin_dump(*family, link_states, others);
        overriding.clear();
        let (request, has_changed) = (routes::dump_request(*family), || self.notifications.hold());
        routes::each_route(Netlink::route, (*family, &request), has_changed, |message| {
            overriding.follow(message);
            let route = routes::parse(message).filter(|route| Family::of_prefix(route.prefix) == *family);
            match route.map(|route| (mirror.topology_of(&route.properties), route)) {
                Some((Some(topology), route)) => mirror.found(topology, route, &imports),
                Some((None, route)) if is_imported(table, &route) => imports.push(&route),
                _ => {}
            }
        })?;
        overriding.report();
        old.replace(imports, changes);
        self.unsent.extend(std::mem::take(changes));
        mirror.review(old);
        Ok(())
    }

    pub(super) fn finish(mut self, keep_routes: bool) {
        self.follow_notifications();
        self.dump_at = self.dump_at.map(|_| Instant::now());
        if !keep_routes {
            self.set_topologies(&Topologies::default());
            self.known.mirror.want_nothing(&self.known.imports);
        }
        self.work();
        let Known { mirror, imports, .. } = &mut self.known;
        while !mirror.is_settled() && mirror.apply(&mut self.requests, imports).is_ok() {}
    }
}
