//! The thread itself: it keeps what it has read of the kernel, decides by that, and writes the table of detours.

use super::clearing::Clearing;
use super::news::News;
use super::orders::{Letter, Order, Waivers, Watch};
use super::pleas;
use super::tables::Asking;
use crate::daemon::fib_writer::FibWriter;
use crate::daemon::links::Links;
use crate::daemon::threads::mailbox::{self, Mailbox};
use crate::dataplane::observe::totals::Totals;
use crate::dataplane::tables::detours::DetourWriter;
use crate::dataplane::tables::firewall::FirewallWriter;
use crate::dataplane::tables::interfaces::ClearanceWriter;
use crate::host::features::{self, Scope, Source};
use crate::host::routes;
use crate::host::table::Table;
use crate::kernel_path::{self, Classes, Decision, Detour, Flows, Machine, Selector, Traffic};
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
/// For the end of connections that have outlived their NAT rules. The kernel walks its whole table for that.
const POLL_CONNECTIONS: Duration = Duration::from_secs(2);
/// So that a storm of changes does not take a whole processor.
const REST: Duration = Duration::from_millis(5);
/// Chains go with their devices, and routes with their links, and nothing is said of it.
const WITH_THE_LINKS: [Source; 4] = [Source::Devices, Source::Nftables, Source::Tc, Source::Tables];

struct Thread {
    table: Table,
    links: Links,
    fib: Arc<FibWriter>,
    detours: DetourWriter,
    firewall: FirewallWriter,
    clearing: Clearing,
    slow_tunnels: Vec<Detour>,
    hears_pleas: bool,
    handle: Watch,
    ports: Vec<IfIndex>,
    waivers: Waivers,
    /// For IPv4, and then for IPv6 while the kernel forwards that.
    machines: Vec<Machine>,
    overriding_routes: Vec<Selector>,
    /// For IPv4 and for IPv6.
    rule_tables: [Asking; 2],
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
    (detours, firewall, clearance): (DetourWriter, FirewallWriter, ClearanceWriter),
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
        firewall,
        clearing: Clearing::new(clearance),
        slow_tunnels: Vec::new(),
        hears_pleas: false,
        handle: handle.clone(),
        ports: Vec::new(),
        waivers: Waivers::default(),
        machines: Vec::new(),
        overriding_routes: Vec::new(),
        rule_tables: [Family::Ipv4, Family::Ipv6].map(Asking::new),
        changing: Vec::new(),
        stale: BTreeSet::new(),
    };
    mailbox::spawn("kernel-path", move || thread.run(&orders, news, &totals))?;
    Ok(handle)
}

impl Thread {
    fn run(mut self, orders: &Mailbox<Letter>, mut news: News, totals: &Totals) -> ! {
        let (mut next_poll, mut rested_at) = (Instant::now() + POLL, Instant::now());
        let mut next_for_connections = Instant::now();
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
            let mut changed = news.take(&self.machines);
            changed.extend(self.firewall.is_outdated().then_some(Source::Nftables));
            if changed.contains(&Source::Nftables) {
                self.forget_ruleset();
            }
            self.stale.extend(changed);
            let had_news = !self.stale.is_empty();
            if now >= next_poll {
                totals.keep_off_workers();
                next_poll = now + POLL.max(POLL_FOR_EACH * self.ports.len() as u32);
                self.stale.extend(self.machines.iter().flat_map(features::unread).chain([Source::Silent]));
            }
            if now >= next_for_connections {
                next_for_connections = now + POLL_CONNECTIONS;
                self.stale.insert(Source::Translated);
            }
            self.refresh();
            if had_news {
                rested_at = Instant::now() + REST;
            }
        }
    }

    /// A proof ends at once, as reading the next ruleset can take long.
    fn forget_ruleset(&mut self) {
        if !self.waivers.accept_bypass {
            self.clearing.suspend();
        }
        for machine in &mut self.machines {
            let firewall = &mut machine.firewall;
            if firewall.forget_if(firewall.premise.is_some()) && firewall.proof.is_some() && !self.waivers.accept_bypass
            {
                self.firewall.suspend(machine.family);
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
                self.detours.set_interfaces(numbers.clone());
                self.firewall.set_interfaces(numbers);
                false
            }
            Order::CatchUp => !self.ports.is_empty() && self.follow_ipv6(),
            Order::Ports { ports, waivers } if (&ports, waivers) == (&self.ports, self.waivers) => false,
            Order::Ports { ports, waivers } => {
                (self.ports, self.waivers) = (ports, waivers);
                self.machines = vec![self.read(Family::Ipv4)];
                self.follow_ipv6();
                self.review_overriding_routes();
                true
            }
            Order::Changing(prefixes) => std::mem::replace(&mut self.changing, prefixes) != self.changing,
            Order::Followed(family, question, tables) => {
                self.rule_tables[usize::from(family == Family::Ipv6)].take_answer(question, tables)
            }
            Order::TellOfUnderlay(listener) => {
                self.clearing.set_listener(listener);
                false
            }
            Order::SlowTunnels(detours) => std::mem::replace(&mut self.slow_tunnels, detours) != self.slow_tunnels,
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
        differs |=
            !self.waivers.accept_bypass && self.machines.iter().any(|machine| machine.firewall.premise.is_none());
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

    /// Returns whether any was proved again.
    fn review_firewalls(&mut self) -> bool {
        if self.waivers.accept_bypass || self.ports.is_empty() {
            return false;
        }
        let (flows, all, mut has_proved) = (self.waivers.flows(), self.links.latest(), false);
        if flows == Flows::On && !std::mem::replace(&mut self.hears_pleas, true) {
            pleas::start(self.firewall.firewall.clone());
        }
        let due = Vec::from_iter(self.machines.iter().filter(|it| it.has_chains()).map(|it| it.family));
        for machine in &mut self.machines {
            // One family must not wait for the other's proof either.
            let suspend = || due.iter().for_each(|family| self.firewall.suspend(*family));
            let scope = Scope { table: &self.table, all: &all, ports: &self.ports };
            has_proved |= features::review_firewall(machine, scope, &flows, suspend);
        }
        has_proved
    }

    fn set_detours(&mut self, decision: &Decision) {
        self.detours.set_classes(Classes::of(decision));
        let traffic = || decision.detours.iter().map(|detour| detour.traffic);
        let exits = traffic().filter_map(|it| if let Traffic::LeavingBy(port) = it { Some(port) } else { None });
        self.fib.set_kernel_exits(exits.collect(), traffic().any(|it| it == Traffic::Unrouted));
    }

    fn apply(&mut self) {
        self.clearing.suspend_unless_for(&self.machines, &self.ports, self.waivers.accept_bypass);
        let (has_proved, old) = (self.review_firewalls(), self.handle.decision.load_full());
        for (machine, asking) in self.machines.iter_mut().zip(&self.rule_tables) {
            machine.followed.clone_from(&asking.followed);
        }
        let mut new = kernel_path::decide(&self.machines, &self.ports, self.waivers.accept_bypass);
        self.clearing.set(&self.machines, &self.ports, self.waivers.accept_bypass);
        new.detours.extend(self.slow_tunnels.iter().filter(|_| !self.ports.is_empty()).cloned());
        new.add_reload(&self.changing);
        if *old == new && !has_proved {
            return;
        }
        // While a proof takes the place of a detour, or a detour that of a proof, both hold.
        for (family, (old, new)) in
            [Family::Ipv4, Family::Ipv6].into_iter().zip(old.firewalls.iter().zip(&new.firewalls))
        {
            if old.is_some() || new.is_some() {
                self.firewall.suspend(family);
            }
        }
        // The same goes for the steps of the rules.
        if old.rules != new.rules {
            let both = Decision { detours: [&old.detours[..], &new.detours].concat(), ..new.clone() };
            self.set_detours(&both);
            self.fib.set_rules(new.rules.clone());
        }
        self.set_detours(&new);
        for (asking, wanted) in self.rule_tables.iter_mut().zip(&new.rule_tables) {
            asking.want(wanted, (&self.table, &self.links, &self.fib), &self.handle.orders);
        }
        self.firewall.set(&new);

        let only_in = |one: &Decision, other: &Decision| {
            kernel_path::lines(
                one.detours.iter().filter(|it| it.is_worth_logging() && other.detours.binary_search(it).is_err()),
            )
        };
        let (added, gone) = (only_in(&new, &old), only_in(&old, &new));
        if new.covers_ipv6 && !old.covers_ipv6 {
            self.handle.ipv6_is_on.notify_one();
        }
        let notes = Vec::from_iter(new.notes.difference(&old.notes).cloned());
        self.handle.decision.store(new.into());
        added.iter().for_each(|line| tracing::warn!("the kernel handles {line}"));
        notes.iter().for_each(|note| tracing::info!("{note}"));
        gone.iter()
            .filter(|_| !self.ports.is_empty())
            .for_each(|line| tracing::info!("the kernel no longer has to handle {line}"));
    }
}
