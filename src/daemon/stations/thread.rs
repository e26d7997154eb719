//! The thread itself: it hears of each change, and writes the stations that follow from it.

use super::addresses::Addresses;
use super::bridges::Bridges;
use super::endpoints::{Endpoints, FarEnd, Surroundings};
use crate::daemon::links::Links;
use crate::daemon::threads::mailbox::{self, Mailbox};
use crate::daemon::watch::Watch;
use crate::dataplane::tables::stations::{StationWriter, Switching};
use crate::forward::interfaces::NO_PORT;
use crate::forward::stations::{self as table, Place, StationKey};
use crate::forward::tunnel::{Encapsulation, Tunnel};
use crate::host::link::fdb::{self, Key, Target};
use crate::host::link::{Interfaces, bridges};
use crate::host::netlink::Netlink;
use crate::host::table::Table;
use crate::kernel_path::{Detour, Underlay};
use crate::net::{IfIndex, MacAddr};
use anyhow::Result;
use crossbeam::channel::Sender;
use std::collections::{BTreeMap, BTreeSet};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// For the routes to the far ends, and for sessions. With more than 500 far ends it takes longer.
const POLL: Duration = Duration::from_millis(100);
const POLL_FOR_EACH: Duration = Duration::from_micros(200);
/// For a dump, which can miss an entry while others change, and for the entries of conntrack, which last 30 s.
const REVIEW: Duration = Duration::from_secs(20);
/// So that a storm of changes does not take a whole processor.
const REST: Duration = Duration::from_millis(2);
const REFRESHED_TOGETHER: usize = 256;

enum Order {
    Switching(Switching, Sender<()>),
    Underlay(u32, Arc<Underlay>),
    LinksChanged,
}

/// The supervisor's end.
pub struct Stations {
    /// Until the thread has started.
    parts: Option<(StationWriter, u32, Links, Watch)>,
    orders: Option<Arc<Mailbox<Order>>>,
    switching: Switching,
}

impl Stations {
    pub fn new(writer: StationWriter, table: &Table, links: Links, watch: Watch) -> Self {
        Self { parts: Some((writer, table.id, links, watch)), orders: None, switching: Switching::default() }
    }

    /// Returns once no station names an interface, a port or a bond that it lacks.
    pub fn set(&mut self, switching: Switching) {
        if std::mem::replace(&mut self.switching, switching) == self.switching {
            return;
        }
        if let Some(parts) = self.parts.take() {
            let started = start(parts)
                .inspect_err(|error| tracing::warn!("the kernel forwards for bridges and tunnels: {error:#}"));
            self.orders = started.ok();
        }
        self.orders.iter().for_each(|orders| _ = orders.ask(|done| Order::Switching(self.switching.clone(), done)));
    }
}

fn start((writer, own_table, links, watch): (StationWriter, u32, Links, Watch)) -> Result<Arc<Mailbox<Order>>> {
    let (orders, requests) = (Mailbox::new()?, Netlink::route()?);
    let news = Netlink::subscribe(libc::NETLINK_ROUTE, &[libc::RTNLGRP_NEIGH, bridges::VLAN_GROUP])?;
    writer.table()?;
    let [own, of_links, of_watch] = [(); 3].map(|()| orders.clone());
    links.notify(move || of_links.send(Order::LinksChanged));
    watch.tell_of_underlay(Box::new(move |number, underlay| of_watch.send(Order::Underlay(number, underlay))));
    mailbox::spawn("stations", move || {
        let (switching, addresses, bridges, endpoints, shown, overflowed) = Default::default();
        let (table, all, due) = (writer.table()?, links.latest(), Due::Dump);
        let thread = Thread {
            table,
            own_table,
            links,
            watch,
            requests,
            all,
            switching,
            addresses,
            bridges,
            endpoints,
            shown,
            overflowed,
            due,
        };
        thread.run(&own, news);
        anyhow::Ok(())
    })?;
    Ok(orders)
}

/// Each includes those before it.
#[derive(Clone, Copy, PartialEq, PartialOrd, Eq, Ord)]
enum Due {
    Nothing,
    Endpoints,
    Stations,
    Dump,
}

struct Thread<'a> {
    table: &'a table::Stations,
    own_table: u32,
    links: Links,
    watch: Watch,
    requests: Netlink,
    all: Arc<Interfaces>,
    switching: Switching,
    addresses: Addresses,
    bridges: Bridges,
    endpoints: Endpoints,
    shown: Vec<Detour>,
    /// The interfaces of which an address has found no room. An unknown address on one is then no longer sent by default.
    overflowed: BTreeSet<u16>,
    due: Due,
}

impl Thread<'_> {
    fn run(mut self, orders: &Mailbox<Order>, mut news: Netlink) {
        let [mut polled_at, mut reviewed_at, mut refreshed_at] = [Instant::now(); 3];
        loop {
            let poll = if self.endpoints.count() == 0 {
                REVIEW
            } else {
                POLL.max(POLL_FOR_EACH * self.endpoints.count() as u32)
            };
            let (refresh, lookout) = (self.refresh_period(), self.endpoints.sessions.lookout.as_ref().map(AsFd::as_fd));
            let pause = [(poll, polled_at), (REVIEW, reviewed_at), (refresh, refreshed_at)]
                .map(|(gap, at)| gap.saturating_sub(at.elapsed()));
            mailbox::wait([news.as_fd(), orders.as_fd()].into_iter().chain(lookout), pause.into_iter().min());
            let mut waiting = Vec::new();
            for order in orders.take() {
                self.due =
                    self.due.max(if matches!(order, Order::Underlay(..)) { Due::Endpoints } else { Due::Stations });
                match order {
                    Order::Switching(switching, done) => {
                        (self.switching, self.due) = (switching, Due::Dump);
                        waiting.push(done);
                    }
                    Order::Underlay(number, underlay) => self.endpoints.underlay = (number, underlay),
                    Order::LinksChanged => self.all = self.links.latest(),
                }
            }
            if polled_at.elapsed() >= poll || self.endpoints.sessions.lookout.is_some() {
                (polled_at, self.due) = (Instant::now(), self.due.max(Due::Endpoints));
            }
            if reviewed_at.elapsed() >= REVIEW {
                (reviewed_at, self.due) = (Instant::now(), Due::Dump);
                self.endpoints.remind_conntrack(self.table);
            }
            self.follow(&mut news);
            self.catch_up(&mut news);
            waiting.into_iter().for_each(|done| _ = done.send(()));
            if refreshed_at.elapsed() >= refresh {
                refreshed_at = Instant::now();
                self.refresh(&mut news);
            }
            std::thread::sleep(REST);
        }
    }

    fn tunnels(&self) -> impl Iterator<Item = (IfIndex, u16, &Tunnel)> {
        let tunnels = self.switching.tunnels.iter();
        tunnels.filter_map(|(index, number)| Some((*index, *number, self.all.traits.get(index)?.tunnel.as_deref()?)))
    }

    /// The bridges and the VXLAN devices, each with the time after which it forgets an address.
    fn owners(&self) -> impl Iterator<Item = (IfIndex, Duration)> {
        let bridges = self
            .switching
            .bridged
            .iter()
            .filter_map(|it| Some((it.bridge, self.all.traits.get(&it.bridge)?.bridge?.ageing)));
        bridges.chain(self.tunnels().filter_map(|(index, _, tunnel)| match tunnel.encapsulation {
            Encapsulation::Vxlan { ageing, .. } => Some((index, Duration::from_secs(ageing.into()))),
            _ => None,
        }))
    }

    fn refresh_period(&self) -> Duration {
        self.owners().map(|(_, ageing)| ageing / 4).filter(|it| !it.is_zero()).fold(REVIEW, Duration::min).max(POLL)
    }

    /// The far end that the fast path may send an address's frames to.
    fn far_end(&self, owner: IfIndex, target: Target) -> Option<FarEnd> {
        let Target::Remote(remote, device) = target else { return None };
        (device.is_none() || device == self.all.traits.get(&owner)?.tunnel.as_ref()?.device)
            .then_some((owner, Some(remote)))
    }

    /// The stations that go by one entry of the kernel's, each with what it should hold.
    fn stations_of(&self, key: Key) -> Vec<(StationKey, Option<Place>)> {
        let target = self.addresses.get(key).map(|entry| entry.target);
        if let Some(&number) = self.switching.tunnels.get(&key.owner) {
            let is_barred = key.mac == MacAddr::default() && self.overflowed.contains(&number);
            let found = |target| self.endpoints.place(self.far_end(key.owner, target).filter(|_| !is_barred)?, number);
            let place = target.map(|it| found(it).unwrap_or(Place { lower: NO_PORT, ..Place::default() }));
            return vec![(StationKey::of_mac(number, key.mac), place)];
        }
        let member = if let Some(Target::Member(member)) = target.filter(|_| key.mac.0[0] & 1 == 0) {
            Some(member)
        } else {
            None
        };
        let interfaces = self.bridges.exits.get(&(key.owner, key.vlan)).into_iter().flatten();
        interfaces
            .map(|it| {
                (StationKey::of_mac(it.number, key.mac), member.and_then(|member| it.members.get(&member).copied()))
            })
            .collect()
    }

    fn write(&mut self, key: StationKey, place: Option<Place>) {
        let (number, _) = key.as_mac();
        if !self.table.set(key, place) && self.switching.tunnels.values().any(|it| *it == number) {
            self.overflowed.insert(number);
            self.table.set(StationKey::of_mac(number, MacAddr::default()), None);
        }
    }

    fn follow(&mut self, news: &mut Netlink) {
        let (mut changed, mut is_whole) = (Vec::new(), true);
        is_whole &= news.notifications(4096, |message| match self.addresses.follow(message) {
            Ok(_) if ![libc::RTM_NEWNEIGH, libc::RTM_DELNEIGH, libc::RTM_GETNEIGH].contains(&message.kind) => {
                self.due = self.due.max(Due::Stations);
            }
            Ok(key) => changed.extend(key),
            Err(()) => self.due = Due::Dump,
        });
        for key in changed {
            let far_end = self.addresses.get(key).and_then(|entry| self.far_end(key.owner, entry.target));
            let is_new = far_end.is_some_and(|it| self.endpoints.place(it, 0).is_none());
            if is_new || key.mac == MacAddr::default() {
                self.due = self.due.max(Due::Stations);
            }
            self.stations_of(key).into_iter().for_each(|(key, place)| self.write(key, place));
        }
        self.due = if is_whole { self.due } else { Due::Dump };
    }

    /// What cannot be read is taken to be empty, which leaves its frames to the kernel until the next try.
    fn catch_up(&mut self, news: &mut Netlink) {
        let due = std::mem::replace(&mut self.due, Due::Nothing);
        if due == Due::Dump {
            self.all = self.links.latest();
            news.discard();
            let owners = self.owners().map(|(index, _)| index).collect();
            self.addresses = Addresses::read(&mut self.requests, owners).unwrap_or_default();
            self.overflowed.clear();
        }
        if due >= Due::Stations {
            let filters =
                |index| self.all.traits.get(index).and_then(|it| it.bridge).is_some_and(|it| it.filters_vlans);
            let has_vlans = self.switching.bridged.iter().any(|it| filters(&it.bridge));
            let vlans = has_vlans.then(|| bridges::read_vlans(&mut self.requests).ok()).flatten().unwrap_or_default();
            self.bridges = Bridges::new(&self.switching.bridged, &self.all, &vlans);
            let remotes = self.addresses.targets().filter_map(|(owner, target)| self.far_end(owner, target));
            let wanted = self.single_ends().map(|(far_end, _)| far_end).chain(remotes).collect();
            self.endpoints.choose(self.table, wanted);
        }
        if due >= Due::Endpoints {
            let mut around = Surroundings {
                all: &self.all,
                switching: &self.switching,
                table: self.own_table,
                netlink: &mut self.requests,
            };
            if self.endpoints.review(self.table, &mut around) || due >= Due::Stations {
                self.write_all();
            }
            if std::mem::replace(&mut self.shown, self.endpoints.detours()) != self.shown {
                self.watch.show_slow_tunnels(self.shown.clone());
            }
        }
    }

    /// Those of the tunnels that have only one, each with the number of its interface.
    fn single_ends(&self) -> impl Iterator<Item = (FarEnd, u16)> {
        let single = self.tunnels().filter(|(.., it)| !matches!(it.encapsulation, Encapsulation::Vxlan { .. }));
        single.map(|(index, number, tunnel)| ((index, tunnel.remote), number))
    }

    fn write_all(&mut self) {
        let of_single = |(far_end, number)| {
            Some((StationKey::of_mac(number, MacAddr::default()), self.endpoints.place(far_end, number)?))
        };
        let mut wanted = BTreeMap::from_iter(self.single_ends().filter_map(of_single));
        wanted.extend(self.bridges.entrances.iter().copied().chain(self.endpoints.receipts()));
        wanted.extend(
            self.addresses.keys().flat_map(|key| self.stations_of(key)).filter_map(|(key, place)| Some((key, place?))),
        );
        Vec::from_iter(self.table.keys().filter(|key| !wanted.contains_key(key)))
            .into_iter()
            .for_each(|key| self.write(key, None));
        // The defaults come last, as they are right only for the addresses that are nowhere else.
        let (defaults, others): (Vec<_>, Vec<_>) =
            wanted.into_iter().partition(|(key, _)| key.as_mac().1 == MacAddr::default());
        others.into_iter().for_each(|(key, place)| self.write(key, Some(place)));
        for (key, place) in defaults {
            self.write(key, Some(place).filter(|_| !self.overflowed.contains(&key.as_mac().0)));
        }
    }

    /// Tells the kernel of the addresses whose frames it has missed.
    fn refresh(&mut self, news: &mut Netlink) {
        let exits = self.bridges.exits.iter().flat_map(|(owner, all)| all.iter().map(|it| (it.number, *owner)));
        let owners = BTreeMap::from_iter(
            exits.chain(self.switching.tunnels.iter().map(|(index, number)| (*number, (*index, 0)))),
        );
        let key_of = |(number, mac)| owners.get(&number).map(|&(owner, vlan)| Key { owner, vlan, mac });
        let seen = Vec::from_iter(self.table.take_seen().map(StationKey::as_mac).filter_map(key_of));
        for some in seen.chunks(REFRESHED_TOGETHER) {
            // A bridge would move an address back that has just moved.
            self.follow(news);
            let request = |key: &Key| fdb::refresh(*key, self.addresses.get(*key).filter(|it| it.ages)?.target);
            let _ = self.requests.execute_all(&Vec::from_iter(some.iter().filter_map(request)));
        }
        self.catch_up(news);
    }
}
