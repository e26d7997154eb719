//! The thread itself: it acts on a lost link at once, and then reads all the links and tells the others.

use super::neighbors::Neighbors;
use super::orders::{Links, Listener, Order};
use super::polling::Polling;
use crate::daemon::fib_writer::FibWriter;
use crate::daemon::threads::events::{Event, Events};
use crate::daemon::threads::mailbox::{self, Mailbox};
use crate::dataplane::tables::interfaces::StackWriter;
use crate::host::link::{self, Interfaces, Reader};
use crate::host::netlink::Netlink;
use crate::host::nic::netdev;
use crate::net::{DeletedLinks, IfIndex, Time};
use arc_swap::ArcSwap;
use std::collections::BTreeSet;
use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

const RETRY: Duration = Duration::from_millis(100);
/// All that the kernel says when IPv6 is disabled on an interface is that its addresses go.
const GROUPS: [u32; 5] = [
    libc::RTNLGRP_LINK,
    libc::RTNLGRP_IPV4_IFADDR,
    libc::RTNLGRP_IPV6_IFADDR,
    libc::RTNLGRP_IPV4_NETCONF,
    libc::RTNLGRP_IPV6_NETCONF,
];

struct Thread {
    reader: Reader,
    latest: Arc<ArcSwap<Interfaces>>,
    /// Those of `latest`, with the losses that have been heard of since.
    links: crate::net::Links,
    /// See [`Interfaces::idle`].
    idle: BTreeSet<IfIndex>,
    /// Something has changed since they were read.
    is_old: bool,
    link_news: Netlink,
    driver_news: Option<Netlink>,
    polling: Polling,
    fib: Arc<FibWriter>,
    stacks: StackWriter,
    deleted: DeletedLinks,
    started: Instant,
    control: Option<Events>,
    listeners: Vec<Listener>,
}

/// Returns once the FIB knows the links and the neighbors.
pub fn start(reader: Reader, fib: Arc<FibWriter>, stacks: StackWriter) -> io::Result<Links> {
    let handle = Links { orders: Mailbox::new()?, latest: Arc::default() };
    let mut thread = Thread {
        reader,
        latest: handle.latest.clone(),
        links: Default::default(),
        idle: BTreeSet::new(),
        is_old: true,
        link_news: Netlink::subscribe(libc::NETLINK_ROUTE, &GROUPS)?,
        driver_news: netdev::subscribe(),
        polling: Polling::new(),
        fib,
        stacks,
        deleted: DeletedLinks::default(),
        started: Instant::now(),
        control: None,
        listeners: Vec::new(),
    };
    thread.read()?;
    let (orders, neighbors) = (handle.orders.clone(), Neighbors::new(&thread.fib)?);
    mailbox::spawn("links", move || thread.run(&orders, neighbors))?;
    Ok(handle)
}

impl Thread {
    fn run(mut self, orders: &Mailbox<Order>, mut neighbors: Neighbors) -> ! {
        loop {
            let sockets = [&self.link_news, &neighbors.news].into_iter().chain(&self.driver_news).map(Netlink::as_fd);
            let pause = if self.is_old || neighbors.are_old { RETRY } else { Duration::MAX };
            mailbox::wait(sockets.chain([orders.as_fd()]), Some(pause.min(self.polling.pause())));
            // Taken before the news, so that an answer has all that was announced before it was asked for.
            let orders = orders.take();
            self.repair();
            self.is_old |= self.polling.finds_silent_change(&self.reader, &self.latest.load());
            let is_asked = orders.iter().any(|order| matches!(order, Order::Read { afresh: true, .. }));
            let failure = if self.is_old || is_asked { self.read().err() } else { None };
            orders.into_iter().for_each(|order| self.carry_out(order, failure.as_ref()));
            neighbors.follow(&self.fib);
            if let Some(control) = self.control.as_ref().filter(|_| !self.fib.read(|compiler| compiler.is_settled())) {
                control.wakeup.notify_one();
            }
        }
    }

    /// `failure` is why the links could not be read just now.
    fn carry_out(&mut self, order: Order, failure: Option<&io::Error>) {
        match order {
            Order::Read { answer, .. } => {
                let failure = failure.map(|error| io::Error::new(error.kind(), error.to_string()));
                let _ = answer.send(failure.map_or(Ok(self.latest.load_full()), Err));
            }
            Order::Stack(stacking, done) => {
                self.stacks.set_stacking(stacking);
                let _ = done.send(());
            }
            Order::TellControl(events, answer) => {
                self.control = Some(events);
                let _ = answer.send(self.links.clone());
            }
            Order::Notify(listener) => self.listeners.push(listener),
        }
    }

    fn tell_control(&self) {
        self.control.iter().for_each(|control| control.send(Event::Links(self.links.clone())));
    }

    /// Acts on a lost link, or a lost member of a bond, from its notification alone.
    fn repair(&mut self) {
        let (mut lost, mut deleted) = (Vec::new(), Vec::new());
        let mut lose = |index: IfIndex| {
            if let Some(link) = self.links.get_mut(&index).filter(|link| link.running) {
                self.fib.set_failed(index, None, true);
                link.running = false;
                lost.push(index);
            }
        };
        self.polling.lost_carriers().into_iter().for_each(&mut lose);
        let is_complete = self.link_news.notifications(256, |message| {
            self.is_old = true;
            let Some((link, traits)) = link::parse(message) else { return };
            if (!link.running || traits.is_on_standby()) && self.idle.insert(link.index) && traits.membership.is_some()
            {
                self.stacks.set_idle(self.idle.clone());
            }
            if !link.running {
                lose(link.index);
            }
            deleted.extend((message.kind == libc::RTM_DELLINK).then_some(link.index));
        });
        if !lost.is_empty() {
            self.tell_control();
        }
        lost.into_iter().for_each(|index| self.reader.note_lost(index));
        deleted.into_iter().for_each(|index| self.reader.note_deleted(index));
        let has_all_of_drivers =
            self.driver_news.as_mut().is_none_or(|news| news.notifications(64, |_| self.is_old = true));
        self.is_old |= !is_complete || !has_all_of_drivers;
        if self.polling.is_choice_old() {
            self.polling.choose_ports(&self.links, &self.fib);
        }
    }

    fn read(&mut self) -> io::Result<()> {
        // A loss from before this reading must not be taken for a new one.
        self.polling.choose_ports(&self.links, &self.fib);
        let all = self.reader.read()?;
        if !std::mem::take(&mut self.is_old) && all == **self.latest.load() {
            return Ok(());
        }
        let old = std::mem::replace(&mut self.links, all.links.clone());
        self.idle = all.idle();
        self.stacks.set_idle(self.idle.clone());
        let forgotten = self.deleted.follow(Time::START + self.started.elapsed(), &old, &self.links);
        self.fib.change(|compiler| {
            forgotten.iter().for_each(|index| compiler.set_failed(*index, None, false));
            for index in old.keys().chain(self.links.keys()) {
                compiler.set_failed(*index, None, !self.links.get(index).is_some_and(|link| link.running));
            }
        });
        self.latest.store(all.into());
        self.tell_control();
        self.listeners.iter().for_each(|listener| listener());
        Ok(())
    }
}
