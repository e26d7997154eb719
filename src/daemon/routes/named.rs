//! The tables that `ip rule` names, followed straight into the FIB by a thread for each family.
//!
//! Their routes are no candidates for the RIB. A thread starts with the first rule that needs it.

use super::imports::{Import, Imports};
use super::links::LinkEvent;
use crate::daemon::fib_writer::FibWriter;
use crate::daemon::links::Links;
use crate::daemon::threads::mailbox::{self, Mailbox};
use crate::host::link::change;
use crate::host::netlink::{Message, Netlink};
use crate::host::routes::objects::{self, Object};
use crate::host::routes::{self, KernelRoute, Via, link_updates};
use crate::host::table::Table;
use crate::kernel_path::RuleTables;
use crate::net::{Family, Path, Route, RouteType, Target};
use ipnet::IpNet;
use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::Duration;

/// The notifications that are read in one go, and the routes that go into the FIB under one hold of its lock.
const SLICE: usize = 1024;
const RETRY: Duration = Duration::from_secs(1);

/// Is told, with the places that they have got, when the FIB holds the tables that were asked for.
pub type Ready = Box<dyn FnOnce(RuleTables) + Send>;

pub struct NamedTables(Arc<Mailbox<(RuleTables, Ready)>>);

impl NamedTables {
    pub fn start(served: &Table, family: Family, links: Links, fib: Arc<FibWriter>) -> io::Result<Self> {
        let (orders, news) = (Mailbox::new()?, link_updates::subscribe_with_routes(family)?);
        if u32::from(served.in_header()) == served.id {
            news.ignore_routes_of(served.in_header())?;
        }
        let (thread, mailbox) = (Thread { family, links, fib, news, tables: BTreeMap::new() }, orders.clone());
        let name = if family == Family::Ipv4 { "rule-tables" } else { "rule-tables6" };
        mailbox::spawn(name, move || thread.run(&mailbox)).map(|_| Self(orders))
    }

    /// No rule in the FIB may name any other table from now on.
    pub fn want(&self, tables: RuleTables, ready: Ready) {
        self.0.send((tables, ready));
    }
}

#[derive(Default)]
struct Followed {
    place: u16,
    imports: Imports,
    /// The IPv6 prefixes that have had a route for certain sources since the last dump. The kernel must choose there.
    by_source: BTreeSet<IpNet>,
    /// The prefixes that the FIB has yet to hear of.
    changed: Vec<Import>,
    /// Its notifications can be followed, as it has been read and none has been lost.
    is_known: bool,
}

impl Followed {
    fn note_sources(&mut self, prefix: IpNet) {
        self.by_source.insert(prefix);
        self.changed.push((prefix, crate::rib::Source::Kernel, None));
    }

    /// Returns false if only a dump can say what has happened.
    fn follow_route(&mut self, (route, source): (KernelRoute, IpNet), message: Message<'_>) -> bool {
        let added = (message.kind == libc::RTM_NEWROUTE).then_some(message.flags);
        if source.prefix_len() > 0 {
            self.note_sources(route.prefix);
            return added.is_some();
        }
        let lacks_object = matches!(route.properties.via, Via::Object(id) if !self.imports.knows_object(id));
        !(lacks_object && added.is_some()) && self.imports.follow(&route, added, &mut self.changed)
    }

    /// The same for news of a next-hop object or a link.
    fn follow_other(&mut self, family: Family, message: Message<'_>) -> bool {
        if let Some(Object { id, content, .. }) = objects::parse(message) {
            return self.imports.follow_object(id, content).is_some();
        }
        let mut is_consistent = true;
        for event in link_updates::parse(family, message).map(|it| self.imports.note_link(it)).unwrap_or_default() {
            // Older kernels delete the routes that prefer a lost address in silence.
            let is_silent = matches!(event, LinkEvent::LostAddress(it) if self.imports.is_preferred_source(it.into()));
            is_consistent &= self.imports.follow_link(event) && !is_silent;
        }
        is_consistent
    }

    fn publish(&mut self, fib: &FibWriter) {
        let of_kernel = Route::new(RouteType::Kernel, Path::new(Target::Kernel, 0));
        while !self.changed.is_empty() || self.imports.has_unreported() {
            self.imports.sweep(SLICE, &mut self.changed);
            for slice in std::mem::take(&mut self.changed).chunks(SLICE) {
                fib.change(|compiler| {
                    for (prefix, ..) in slice {
                        let route = self.by_source.contains(prefix).then_some(&of_kernel);
                        compiler.set_route_in(self.place.into(), *prefix, route.or(self.imports.best(*prefix)));
                    }
                });
            }
        }
    }

    /// Takes over what a dump has found.
    fn replace(&mut self, imports: Imports, by_source: BTreeSet<IpNet>) {
        self.imports.replace(imports, &mut self.changed);
        self.by_source.union(&by_source).copied().collect::<Vec<_>>().into_iter().for_each(|it| self.note_sources(it));
        (self.by_source, self.is_known) = (by_source, true);
    }
}

struct Thread {
    family: Family,
    links: Links,
    fib: Arc<FibWriter>,
    news: Netlink,
    /// By their numbers.
    tables: BTreeMap<u32, Followed>,
}

impl Thread {
    fn run(mut self, orders: &Mailbox<(RuleTables, Ready)>) -> ! {
        let mut waiting = None;
        loop {
            if let Some((wanted, ready)) = orders.take().pop() {
                waiting = Some((self.choose(wanted), ready));
            }
            let has_more = self.follow_news();
            let outcome = self.read_unknown();
            self.tables.values_mut().for_each(|table| table.publish(&self.fib));
            while !self.tables.is_empty() && !self.fib.read(|compiler| compiler.is_settled()) {
                self.fib.change(|_| {});
            }
            match outcome {
                Ok(()) => waiting.take().into_iter().for_each(|(tables, ready)| ready(tables)),
                Err(error) => {
                    tracing::warn!("cannot read the tables that ip rules name: {error}");
                    std::thread::sleep(RETRY);
                    continue;
                }
            }
            if !has_more && !self.news.holds_any() {
                mailbox::wait([self.news.as_fd(), orders.as_fd()], None);
            }
        }
    }

    /// Empties the tables that are no longer wanted, and gives each new one a place.
    fn choose(&mut self, mut wanted: RuleTables) -> RuleTables {
        for (_, mut table) in self.tables.extract_if(.., |id, _| !wanted.places.contains_key(id)) {
            table.replace(Imports::default(), BTreeSet::new());
            table.publish(&self.fib);
        }
        for (id, place) in &mut wanted.places {
            let free = (1..).find(|place| self.tables.values().all(|table| table.place != *place)).unwrap_or(0);
            *place = self.tables.entry(*id).or_insert_with(|| Followed { place: free, ..Followed::default() }).place;
        }
        let places = wanted.places.values().max().map_or(1, |last| usize::from(*last) + 1);
        self.fib.change(|compiler| compiler.prepare_rules(places, wanted.suppressed));
        while !self.fib.read(|compiler| compiler.is_settled()) {
            self.fib.change(|_| {});
        }
        wanted
    }

    /// Returns whether more may be waiting.
    fn follow_news(&mut self) -> bool {
        let (family, tables) = (self.family, &mut self.tables);
        for _ in 0..SLICE {
            let outcome = self.news.next_notification(|message| match routes::parse_with_source(message) {
                Some(route) => {
                    if let Some(table) = tables.get_mut(&route.0.properties.table).filter(|it| it.is_known) {
                        table.is_known = table.follow_route(route, message);
                    }
                }
                None => {
                    tables.values_mut().for_each(|it| it.is_known = it.is_known && it.follow_other(family, message))
                }
            });
            match outcome {
                Ok(true) => {}
                Ok(false) => return false,
                Err(_) => tables.values_mut().for_each(|table| table.is_known = false),
            }
        }
        true
    }

    /// Reads the tables that are new, or of which news has been lost.
    fn read_unknown(&mut self) -> io::Result<()> {
        if self.tables.values().all(|table| table.is_known) {
            return Ok(());
        }
        // What was announced before a dump must not be applied to it.
        while self.follow_news() {}
        let (family, mut requests) = (self.family, Netlink::route()?);
        let link_states = link_updates::read(&mut requests, family, &*self.links.afresh()?)?;
        change::await_changes_in_progress(&mut requests)?;
        for (id, table) in self.tables.iter_mut().filter(|(_, table)| !table.is_known) {
            let mut imports = table.imports.begin_dump(family, link_states.clone(), objects::read(&mut requests)?);
            let mut by_source = BTreeSet::new();
            routes::each_in_table(
                (family, *id),
                || self.news.hold(),
                |route, source| match source.prefix_len() {
                    0 => imports.push(&route),
                    _ => _ = by_source.insert(route.prefix),
                },
            )?;
            table.replace(imports, by_source);
        }
        Ok(())
    }
}
