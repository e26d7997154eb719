//! The thread that follows links, addresses and neighbours, and repairs the FIB when carrier is lost.

use super::fib_writer::FibWriter;
use super::machine::Supervision;
use super::mailbox::{self, Event, Events};
use crate::dataplane::Context;
use crate::host::carrier::CarrierLosses;
use crate::host::links::{self, Interfaces};
use crate::host::netlink::Netlink;
use crate::host::{features, neighbors, netdev};
use crate::net::{DeletedLinks, Family, IfIndex, Links, Time};
use std::collections::{BTreeSet, HashMap};
use std::io;
use std::net::IpAddr;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

const RETRY: Duration = Duration::from_millis(100);
/// With this many IPv6 routes the kernel's news of a lost carrier comes later than a look at the ports would find it.
const MANY_IPV6_ROUTES: usize = 20_000;
const CARRIER_POLL: Duration = Duration::from_millis(4);
/// How often to see whether there are that many.
const REVIEW: Duration = Duration::from_secs(1);
const MTUS_PER_REVIEW: usize = 32;

pub struct LinkWatch {
    pub links: Links,
    fib: Arc<FibWriter>,
    context: Arc<Context>,
    /// See [`Interfaces::idle`].
    idle: BTreeSet<IfIndex>,
    /// Apart from the neighbours', so that a storm of ARP delays no news of a link.
    link_news: Netlink,
    neighbor_news: Netlink,
    driver_news: Option<Netlink>,
    neighbors: BTreeSet<(IfIndex, IpAddr)>,
    /// The ports that are polled, and when they were chosen.
    polled: (Vec<(IfIndex, CarrierLosses)>, Instant),
    /// The last link whose IPv6 MTU was read, and when.
    mtus_read: (IfIndex, Instant),
    deleted: DeletedLinks,
    started: Instant,
}

impl LinkWatch {
    pub fn new(fib: Arc<FibWriter>, context: Arc<Context>) -> io::Result<Self> {
        let mut watch = Self {
            links: Links::new(),
            fib,
            context,
            idle: BTreeSet::new(),
            link_news: Netlink::subscribe(
                libc::NETLINK_ROUTE,
                &[libc::RTNLGRP_LINK, libc::RTNLGRP_IPV4_IFADDR, libc::RTNLGRP_IPV6_IFADDR, libc::RTNLGRP_IPV4_NETCONF],
            )?,
            neighbor_news: Netlink::subscribe(libc::NETLINK_ROUTE, &[libc::RTNLGRP_NEIGH])?,
            driver_news: netdev::subscribe(),
            neighbors: BTreeSet::new(),
            polled: (Vec::new(), Instant::now()),
            mtus_read: (IfIndex(0), Instant::now()),
            deleted: DeletedLinks::default(),
            started: Instant::now(),
        };
        watch.read_links()?;
        watch.read_neighbors()?;
        Ok(watch)
    }

    pub fn run(mut self, events: &Events, supervision: &Supervision) -> ! {
        let (mut links_are_old, mut neighbors_are_old) = (false, false);
        loop {
            let sockets = [&self.link_news, &self.neighbor_news].into_iter().chain(&self.driver_news);
            let pause = if links_are_old || neighbors_are_old { RETRY } else { REVIEW };
            mailbox::wait(
                sockets.map(Netlink::as_fd),
                Some(if self.polled.0.is_empty() { pause } else { CARRIER_POLL }),
            );
            self.poll_carriers(events);
            links_are_old |= self.repair(events) | self.has_new_ipv6_mtu();
            if links_are_old && self.read_links().is_ok() {
                links_are_old = false;
                events.send(Event::Links(self.links.clone()));
                supervision.look();
            }
            neighbors_are_old |= !self.follow_neighbors();
            neighbors_are_old = neighbors_are_old && self.read_neighbors().is_err();
            if !self.fib.read(|compiler| compiler.is_settled()) {
                events.wakeup.notify_one();
            }
            let mut has_news = false;
            if self.driver_news.as_mut().is_some_and(|news| !news.notifications(64, |_| has_news = true) || has_news) {
                supervision.look();
            }
        }
    }

    /// The kernel's own news of each loss follows, and then settles what the link's state is.
    fn poll_carriers(&mut self, events: &Events) {
        let mut has_lost = false;
        for (index, _) in self.polled.0.extract_if(.., |(_, losses)| losses.has_grown()) {
            self.fib.set_failed(index, None, true);
            self.links.entry(index).and_modify(|link| link.running = false);
            has_lost = true;
        }
        has_lost.then(|| events.send(Event::Links(self.links.clone())));
        if self.polled.1.elapsed() >= REVIEW {
            self.choose_polled();
        }
    }

    /// The kernel announces no change of one. A repair must not wait, so each look is at only a few.
    fn has_new_ipv6_mtu(&mut self) -> bool {
        if self.mtus_read.1.elapsed() < REVIEW {
            return false;
        }
        let later = self.links.values().filter(|link| link.index > self.mtus_read.0);
        let due =
            Vec::from_iter(later.filter(|it| it.addresses.iter().any(|it| it.local.is_ipv6())).take(MTUS_PER_REVIEW));
        self.mtus_read = (due.get(MTUS_PER_REVIEW - 1).map_or(IfIndex(0), |link| link.index), Instant::now());
        due.iter().any(|link| features::ipv6_mtu(&link.name).is_some_and(|mtu| Some(mtu) != link.ipv6_mtu))
    }

    /// Counts losses from now on.
    fn choose_polled(&mut self) {
        let ports = self.fib.read(|compiler| {
            let is_worth_it = compiler.prefixes(Family::Ipv6) >= MANY_IPV6_ROUTES;
            Vec::from_iter(self.links.values().filter(|link| is_worth_it && compiler.is_working_port(link.index)))
        });
        let counted = ports.into_iter().filter_map(|link| Some((link.index, CarrierLosses::open(link)?)));
        self.polled = (counted.collect(), Instant::now());
    }

    /// Acts on a lost link, or a lost member of a bond, from its notification alone. Returns whether there was any news.
    fn repair(&mut self, events: &Events) -> bool {
        let (mut has_news, mut has_lost, mut deleted) = (false, false, Vec::new());
        let is_complete = self.link_news.notifications(256, |message| {
            has_news = true;
            let Some((link, traits)) = links::parse(message) else { return };
            if (!link.running || traits.is_on_standby()) && self.idle.insert(link.index) && traits.membership.is_some()
            {
                self.context.set_idle(self.idle.clone());
            }
            let lost = Some(link).filter(|link| !link.running);
            deleted.extend(lost.as_ref().filter(|_| message.kind == libc::RTM_DELLINK).map(|link| link.index));
            if let Some(link) = lost.and_then(|lost| self.links.get_mut(&lost.index)).filter(|link| link.running) {
                self.fib.set_failed(link.index, None, true);
                (link.running, has_lost) = (false, true);
            }
        });
        if has_lost {
            events.send(Event::Links(self.links.clone()));
        }
        deleted.into_iter().for_each(links::note_deleted);
        has_news || !is_complete
    }

    fn read_links(&mut self) -> io::Result<()> {
        // A loss from before this reading must not be taken for a new one.
        self.choose_polled();
        let old = std::mem::take(&mut self.links);
        let all = Interfaces::read(&old).inspect_err(|_| self.links = old.clone())?;
        (self.idle, self.links) = (all.idle(), all.links);
        self.context.set_idle(self.idle.clone());
        let forgotten = self.deleted.follow(Time::START + self.started.elapsed(), &old, &self.links);
        self.fib.change(|compiler| {
            forgotten.iter().for_each(|index| compiler.set_failed(*index, None, false));
            for index in old.keys().chain(self.links.keys()) {
                compiler.set_failed(*index, None, !self.links.get(index).is_some_and(|link| link.running));
            }
        });
        Ok(())
    }

    /// Returns false if news was lost.
    fn follow_neighbors(&mut self) -> bool {
        let mut changes = Vec::new();
        let is_complete = self.neighbor_news.notifications(256, |message| changes.extend(neighbors::parse(message)));
        if !changes.is_empty() {
            self.set_neighbors(changes);
        }
        is_complete
    }

    fn read_neighbors(&mut self) -> io::Result<()> {
        let mut all: HashMap<_, _> = self.neighbors.iter().map(|key| (*key, None)).collect();
        all.extend(neighbors::read(&mut Netlink::route()?)?.into_iter().map(|(key, neighbor)| (key, Some(neighbor))));
        self.set_neighbors(all);
        Ok(())
    }

    fn set_neighbors(&mut self, changes: impl IntoIterator<Item = ((IfIndex, IpAddr), Option<crate::fib::Neighbor>)>) {
        self.fib.change(|compiler| {
            for (key, neighbor) in changes {
                compiler.set_neighbor(key.0, key.1, neighbor);
                _ = if neighbor.is_some() { self.neighbors.insert(key) } else { self.neighbors.remove(&key) };
            }
        });
    }
}
