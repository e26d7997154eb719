//! The thread that keeps the RIB and the kernel's tables in agreement, in both directions.

mod imports;
mod mirror;

pub use imports::Import;

use super::mailbox::{self, Mailbox};
use crate::config::Topologies;
use crate::host::netlink::{Message, Netlink, REPLACE};
use crate::host::{links, routes, rules};
use crate::net::{Failures, IfIndex, Path, Route, RouteType, TopologyId};
use crate::rib::Source;
use crossbeam::channel::{Receiver, bounded};
use imports::Imports;
use ipnet::Ipv4Net;
use mirror::Mirror;
use rustc_hash::FxHashMap;
use std::collections::BTreeSet;
use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};
use tokio::sync::Notify;

const SLICE: usize = 1024;
const RETRY: Duration = Duration::from_secs(2);

pub enum Order {
    /// What to mirror for each prefix.
    Routes(Vec<(Ipv4Net, Option<Arc<Route>>)>),
    Topologies(Topologies),
    Failures(Failures),
    Finish {
        keep_routes: bool,
    },
}

pub struct Tables {
    requests: Netlink,
    news: Netlink,
    imports: Imports,
    mirror: Mirror,
    /// Whether each link was enabled, and running.
    link_states: FxHashMap<IfIndex, (bool, bool)>,
    dump_at: Option<Instant>,
    unsent: Vec<Import>,
}

#[derive(Default)]
pub struct Progress {
    /// The number of orders that have been carried out in full; `u64::MAX` while there is work.
    settled_after: AtomicU64,
    pub mirrored: AtomicU64,
    pub errors: AtomicU64,
}

/// The control thread's end.
pub struct Kernel {
    orders: Arc<Mailbox<Order>>,
    sent: u64,
    failures: Failures,
    pub imports: Receiver<Vec<Import>>,
    pub progress: Arc<Progress>,
    thread: JoinHandle<()>,
}

impl Kernel {
    pub fn send(&mut self, order: Order) {
        self.sent += 1;
        self.orders.send(order);
    }

    /// Has the kernel's routes steer around what the FIB does, without waiting for SPF.
    pub fn follow(&mut self, failures: Failures) {
        if std::mem::replace(&mut self.failures, failures) != self.failures {
            self.send(Order::Failures(self.failures.clone()));
        }
    }

    pub fn is_settled(&self) -> bool {
        self.progress.settled_after.load(SeqCst) == self.sent && self.imports.is_empty()
    }

    pub fn finish(mut self, keep_routes: bool) {
        self.send(Order::Finish { keep_routes });
        drop(self.imports);
        let _ = self.thread.join();
    }
}

impl Tables {
    /// Reads the kernel's routes and changes none. Returns them, with those that an earlier run left.
    pub fn read() -> io::Result<(Self, Vec<Import>)> {
        let groups = [
            libc::RTNLGRP_IPV4_ROUTE,
            libc::RTNLGRP_LINK,
            libc::RTNLGRP_IPV4_IFADDR,
            libc::RTNLGRP_IPV4_NETCONF,
            libc::RTNLGRP_NEXTHOP,
        ];
        let (requests, news) = (Netlink::route()?, Netlink::subscribe(libc::NETLINK_ROUTE, &groups)?);
        news.ignore(&requests)?;
        let (imports, mirror, link_states) = Default::default();
        let mut tables = Self { requests, news, imports, mirror, link_states, dump_at: None, unsent: Vec::new() };
        tables.dump()?;
        let (mut found, mut shared) = (std::mem::take(&mut tables.unsent), FxHashMap::default());
        found.extend(tables.mirror.in_main_table().map(|(prefix, target)| {
            let route = shared
                .entry(target)
                .or_insert_with(|| Arc::new(Route::new(RouteType::Kernel, Path::new(target.clone(), 0))));
            (prefix, Source::Inherited, Some(route.clone()))
        }));
        Ok((tables, found))
    }

    /// Whatever of ours the `first` orders do not ask for is removed.
    pub fn start(mut self, first: Vec<Order>, bell: Arc<Notify>) -> io::Result<Kernel> {
        let (orders, (sender, imports), sent) = (Mailbox::new()?, bounded(16), first.len() as u64);
        let progress = Arc::new(Progress { settled_after: u64::MAX.into(), ..Default::default() });
        first.into_iter().for_each(|order| orders.send(order));
        let (mailbox, report) = (orders.clone(), progress.clone());
        let thread = mailbox::spawn("kernel-routes", move || {
            let mut taken = 0;
            loop {
                for order in mailbox.take() {
                    taken += 1;
                    match order {
                        Order::Routes(routes) => {
                            routes.into_iter().for_each(|(prefix, route)| self.mirror.want(prefix, route))
                        }
                        Order::Topologies(topologies) => self.set_topologies(&topologies),
                        Order::Failures(failures) => self.mirror.set_failures(failures, &self.imports),
                        Order::Finish { keep_routes } => return self.finish(keep_routes),
                    }
                }
                self.follow_news();
                if !self.unsent.is_empty() || self.dump_at.is_some() {
                    report.settled_after.store(u64::MAX, SeqCst);
                }
                self.work();
                for slice in std::mem::take(&mut self.unsent).chunks(SLICE) {
                    let _ = sender.send(slice.to_vec());
                    bell.notify_one();
                }
                report.mirrored.store(self.mirror.count() as u64, SeqCst);
                report.errors.store(self.mirror.errors, SeqCst);
                let is_idle = self.mirror.is_settled();
                report.settled_after.store(if is_idle && self.dump_at.is_none() { taken } else { u64::MAX }, SeqCst);
                if is_idle {
                    mailbox::wait(
                        [self.news.as_fd(), mailbox.as_fd()],
                        self.dump_at.map(|at| at.saturating_duration_since(Instant::now())),
                    );
                }
            }
        })?;
        Ok(Kernel { orders, sent, failures: Failures::default(), imports, progress, thread })
    }

    fn work(&mut self) {
        let dumped = self.dump_at.take_if(|at| *at <= Instant::now()).map_or(Ok(()), |_| self.dump());
        let applied = dumped.and_then(|()| self.mirror.apply(&mut self.requests, &self.imports));
        if !applied.inspect_err(|error| tracing::warn!("cannot reach the kernel's routes: {error}")).unwrap_or(false) {
            self.dump_at.get_or_insert(Instant::now() + RETRY);
        }
    }

    fn dump(&mut self) -> io::Result<()> {
        self.news.discard();
        self.link_states.clear();
        links::await_changes_in_progress(&mut self.requests)?;
        let mut imports = Imports::default();
        self.mirror.forget();
        self.requests.dump_each(&routes::dump_request(), |message| {
            match routes::parse(message).map(|route| (mirror::topology_of(&route), route)) {
                Some((Some(topology), route)) => self.mirror.found(topology, route, &imports),
                Some((None, route)) if [routes::MAIN, routes::LOCAL].contains(&route.table) => imports.push(&route),
                _ => {}
            }
        })?;
        self.imports.replace(imports, &mut self.unsent);
        self.mirror.review(&self.imports);
        Ok(())
    }

    fn follow_news(&mut self) {
        let Self { imports, mirror, link_states, unsent, .. } = self;
        let mut needs_dump = false;
        let mut follow = |message: Message<'_>| {
            let Some(route) = routes::parse(message) else {
                // The kernel removes and revives routes with their links and addresses, and says nothing of it.
                let link = links::parse(message).map(|(link, _)| (link.index, (link.enabled, link.running)));
                return link.is_some_and(|(index, state)| link_states.insert(index, state) == Some(state));
            };
            let added = (message.kind == libc::RTM_NEWROUTE).then_some(message.flags);
            match mirror::topology_of(&route) {
                Some(topology) => (mirror.note_deleted(topology, route.prefix), added.is_none()).1,
                None if ![routes::MAIN, routes::LOCAL].contains(&route.table) => true,
                None if message.flags & REPLACE != 0 && mirror.holds(route.prefix, route.metric) => false,
                None => (mirror.note_rival(route.prefix), imports.follow(&route, added, unsent)).1,
            }
        };
        if !self.news.notifications(SLICE, |message| needs_dump |= !follow(message)) || needs_dump {
            self.dump_at = Some(Instant::now());
        }
    }

    fn set_topologies(&mut self, topologies: &Topologies) {
        let table = |id| mirror::table_of(TopologyId(id));
        let wanted = topologies
            .iter()
            .flat_map(|(_, topology)| topology.dscp.iter().map(|dscp| (*dscp, table(topology.id))))
            .collect();
        let cause = match rules::set_ours(&mut self.requests, &wanted) {
            Ok(true) => return self.mirror.set_topologies(topologies.ids().into_iter().collect(), &self.imports),
            Ok(false) => "it matches DSCP only from Linux 6.12".to_owned(),
            Err(error) => error.to_string(),
        };
        tracing::warn!("what the kernel forwards follows the default topology: {cause}");
        self.mirror.set_topologies(BTreeSet::new(), &self.imports);
    }

    fn finish(mut self, keep_routes: bool) {
        if !keep_routes {
            self.set_topologies(&Topologies::default());
            self.mirror.want_nothing(&self.imports);
        }
        self.follow_news();
        self.dump_at = self.dump_at.map(|_| Instant::now());
        self.work();
        while !self.mirror.is_settled() && self.mirror.apply(&mut self.requests, &self.imports).is_ok() {}
    }
}
