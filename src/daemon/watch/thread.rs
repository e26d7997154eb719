//! The thread itself: it keeps what it has read of the kernel, decides by that, and writes the table of detours.

use super::news::News;
use super::orders::{Letter, Order, Watch};
use crate::daemon::fib_writer::FibWriter;
use crate::daemon::links::Links;
use crate::daemon::threads::mailbox::{self, Mailbox};
use crate::dataplane::observe::totals::Totals;
use crate::dataplane::tables::detours::DetourWriter;
use crate::host::features::{self, Scope, Source};
use crate::host::routes;
use crate::host::table::Table;
use crate::kernel_path::{self, Classes, Decision, Machine, Selector, Traffic};
use crate::net::{Family, IfIndex};
use ipnet::IpNet;
use std::collections::BTreeSet;
use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// For what the kernel does not announce, and for what could not be read.
const POLL: Duration = Duration::from_millis(50);
/// With more than 100 interfaces it takes longer, as each has to be asked.
const POLL_FOR_EACH: Duration = Duration::from_micros(500);
/// So that a storm of changes does not take a whole processor.
const REST: Duration = Duration::from_millis(5);
/// Chains go with their devices, and routes with their links, and nothing is said of it.
const WITH_THE_LINKS: [Source; 4] = [Source::Devices, Source::Nftables, Source::Tc, Source::Tables];

struct Thread {
    table: Table,
    links: Links,
    fib: Arc<FibWriter>,
    detours: DetourWriter,
    handle: Watch,
    ports: Vec<IfIndex>,
    accept_bypass: bool,
    /// For IPv4, and then for IPv6 while the kernel forwards that.
    machines: Vec<Machine>,
    overriding_routes: Vec<Selector>,
    /// The prefixes that a reload is changing the routes of.
    changing: Vec<IpNet>,
    /// The sources that have to be read again.
    stale: BTreeSet<Source>,
}

/// It reads nothing until it is given ports. `totals` tell it where the workers run.
pub fn start(
    table: &Table,
    links: Links,
    fib: Arc<FibWriter>,
    detours: DetourWriter,
    totals: Arc<Totals>,
) -> io::Result<Watch> {
    let (news, orders) = (News::subscribe(table)?, Mailbox::new()?);
    let handle = Watch { orders: orders.clone(), decision: Arc::default(), ipv6_is_on: Arc::default() };
    let listening = orders.clone();
    links.notify(move || listening.send((Order::LinksChanged, None)));
    let thread = Thread {
        table: table.clone(),
        links,
        fib,
        detours,
        handle: handle.clone(),
        ports: Vec::new(),
        accept_bypass: false,
        machines: Vec::new(),
        overriding_routes: Vec::new(),
        changing: Vec::new(),
        stale: BTreeSet::new(),
    };
    mailbox::spawn("kernel-path", move || thread.run(&orders, news, &totals))?;
    Ok(handle)
}

impl Thread {
    fn run(mut self, orders: &Mailbox<Letter>, mut news: News, totals: &Totals) -> ! {
        let (mut next_poll, mut rested_at) = (Instant::now() + POLL, Instant::now());
        loop {
            let is_resting = Instant::now() < rested_at;
            let until = if is_resting || !self.stale.is_empty() { rested_at } else { next_poll };
            let sockets = news.sockets().filter(|_| !is_resting).chain([orders.as_fd()]);
            mailbox::wait(sockets, Some(until.saturating_duration_since(Instant::now())));
            for (order, answer) in orders.take() {
                let has_changed = self.carry_out(order);
                answer.into_iter().for_each(|answer| _ = answer.send(has_changed));
            }
            let now = Instant::now();
            if now < rested_at {
                continue;
            }
            self.stale.extend(news.take(&self.machines));
            let had_news = !self.stale.is_empty();
            if now >= next_poll {
                totals.keep_off_workers();
                next_poll = now + POLL.max(POLL_FOR_EACH * self.ports.len() as u32);
                self.stale.extend(self.machines.iter().flat_map(features::unread).chain([Source::Silent]));
            }
            self.refresh();
            if had_news {
                rested_at = Instant::now() + REST;
            }
        }
    }

    /// Returns whether the decision had to be made again.
    fn carry_out(&mut self, order: Order) -> bool {
        let has_changed = match order {
            Order::LinksChanged => {
                self.stale.extend(WITH_THE_LINKS);
                false
            }
            Order::Numbers(numbers) => {
                self.detours.set_interfaces(numbers);
                false
            }
            Order::CatchUp => !self.ports.is_empty() && self.follow_ipv6(),
            Order::Ports { ports, accept_bypass } if (&ports, accept_bypass) == (&self.ports, self.accept_bypass) => {
                false
            }
            Order::Ports { ports, accept_bypass } => {
                (self.ports, self.accept_bypass) = (ports, accept_bypass);
                self.machines = vec![self.read(Family::Ipv4)];
                self.follow_ipv6();
                self.review_overriding_routes();
                true
            }
            Order::Changing(prefixes) => std::mem::replace(&mut self.changing, prefixes) != self.changing,
            Order::Overriding(family, selectors) => {
                self.overriding_routes.retain(|it| it.family() != family);
                self.overriding_routes.extend(selectors);
                self.review_overriding_routes();
                true
            }
        };
        if has_changed {
            self.apply();
        }
        has_changed
    }

    fn read(&self, family: Family) -> Machine {
        features::read(family, Scope { table: &self.table, all: &self.links.latest(), ports: &self.ports })
    }

    fn refresh(&mut self) {
        let (stale, all) = (std::mem::take(&mut self.stale), self.links.latest());
        if self.ports.is_empty() {
            return;
        }
        let mut differs = stale.contains(&Source::Devices) && self.follow_ipv6();
        differs |= stale.contains(&Source::Rules) && self.review_overriding_routes();
        // A new firewall rule or IPsec policy must not wait for routing tables to be read.
        let (slow, urgent): (Vec<Source>, _) =
            stale.iter().partition(|it| matches!(it, Source::Rules | Source::Tables));
        for sources in [urgent, slow] {
            let scope = Scope { table: &self.table, all: &all, ports: &self.ports };
            for machine in &mut self.machines {
                sources.iter().for_each(|source| differs |= features::refresh(machine, *source, scope));
            }
            if std::mem::take(&mut differs) {
                self.apply();
            }
        }
    }

    /// Returns whether IPv6 has come or gone.
    fn follow_ipv6(&mut self) -> bool {
        let has_changed = features::forwards_ipv6() != (self.machines.len() > 1);
        if has_changed && self.machines.split_off(1).is_empty() {
            self.machines.push(self.read(Family::Ipv6));
            self.review_overriding_routes();
        }
        has_changed
    }

    /// Gives each machine those that do override. Returns whether they are others than before.
    fn review_overriding_routes(&mut self) -> bool {
        let ipv4 = self.overriding_routes.iter().find(|it| it.family() == Family::Ipv4);
        let counts_for_ipv4 = ipv4.is_some_and(|it| routes::asks_local_table_first(it.destination));
        let mut differs = false;
        for machine in
            self.machines.iter_mut().filter(|it| it.family == Family::Ipv6 || counts_for_ipv4 || ipv4.is_none())
        {
            let own = Vec::from_iter(self.overriding_routes.iter().copied().filter(|it| it.family() == machine.family));
            differs |= std::mem::replace(&mut machine.overriding_routes, own) != machine.overriding_routes;
        }
        differs
    }

    fn apply(&mut self) {
        let (old, mut new) =
            (self.handle.decision.load_full(), kernel_path::decide(&self.machines, &self.ports, self.accept_bypass));
        new.add_reload(&self.changing);
        if *old == new {
            return;
        }
        self.detours.set_classes(Classes::of(&new));
        let traffic = || new.detours.iter().map(|detour| detour.traffic);
        let exits = traffic().filter_map(|it| if let Traffic::LeavingBy(port) = it { Some(port) } else { None });
        self.fib.set_kernel_exits(exits.collect(), traffic().any(|it| it == Traffic::Unrouted));

        let only_in = |one: &Decision, other: &Decision| {
            kernel_path::lines(
                one.detours.iter().filter(|it| it.is_worth_logging() && other.detours.binary_search(it).is_err()),
            )
        };
        let (added, gone) = (only_in(&new, &old), only_in(&old, &new));
        if new.covers_ipv6 && !old.covers_ipv6 {
            self.handle.ipv6_is_on.notify_one();
        }
        self.handle.decision.store(new.into());
        added.iter().for_each(|line| tracing::warn!("the kernel handles {line}"));
        gone.iter()
            .filter(|_| !self.ports.is_empty())
            .for_each(|line| tracing::info!("the kernel no longer has to handle {line}"));
    }
}
