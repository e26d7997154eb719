//! The thread that follows the firewall, IPsec, tc and the rest, and hands the kernel the traffic that they concern.

use super::fib_writer::FibWriter;
use super::mailbox::{self, lock};
use crate::dataplane::Context;
use crate::host::features::{self, Source};
use crate::host::netlink::{self, Message, Netlink};
use crate::host::{routes, table};
use crate::kernel_path::{self, Classes, Decision, Machine, Selector, Traffic};
use crate::net::{Family, IfIndex};
use arc_swap::ArcSwap;
use ipnet::IpNet;
use std::collections::BTreeSet;
use std::io;
use std::os::fd::AsFd;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

/// For what the kernel does not announce, and for what could not be read.
const POLL: Duration = Duration::from_millis(50);
/// With more than 100 interfaces it takes longer, as each has to be asked.
const POLL_FOR_EACH: Duration = Duration::from_micros(500);
/// So that a storm of changes does not take a whole processor.
const REST: Duration = Duration::from_millis(5);
const NFTABLES_GROUP: u32 = 7;
/// The groups for policies that expire, and for all other changes of one.
const XFRM_GROUPS: [u32; 2] = [2, 4];

#[derive(Default)]
struct State {
    ports: Vec<IfIndex>,
    accept_bypass: bool,
    /// For IPv4, and then for IPv6 while the kernel forwards that.
    machines: Vec<Machine>,
    overriding_routes: Vec<Selector>,
    /// The prefixes that a reload is changing the routes of.
    changing: Vec<IpNet>,
}

impl State {
    /// Returns whether IPv6 has come or gone.
    fn follow_ipv6(&mut self) -> bool {
        let has_changed = features::forwards_ipv6() != (self.machines.len() > 1);
        if has_changed && self.machines.split_off(1).is_empty() {
            self.machines.push(features::read(Family::Ipv6, &self.ports));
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
}

pub struct KernelWatch {
    context: Arc<Context>,
    fib: Arc<FibWriter>,
    state: Mutex<State>,
    /// The one in force.
    pub decision: ArcSwap<Decision>,
    /// Rung when the kernel is found to forward IPv6.
    pub ipv6_is_on: tokio::sync::Notify,
}

/// The sockets on which the kernel announces changes. It may lack the last two.
pub struct News {
    route: Netlink,
    others: Vec<(Netlink, Source)>,
}

impl News {
    /// Subscribe before the first reading, so that no change falls between the two.
    pub fn subscribe() -> io::Result<Self> {
        let groups = [
            libc::RTNLGRP_LINK,
            libc::RTNLGRP_TC,
            libc::RTNLGRP_IPV4_RULE,
            libc::RTNLGRP_IPV4_NETCONF,
            libc::RTNLGRP_IPV4_ROUTE,
            libc::RTNLGRP_IPV6_RULE,
            libc::RTNLGRP_IPV6_NETCONF,
            libc::RTNLGRP_IPV6_ROUTE,
            // All that the kernel says when IPv6 is disabled on an interface is that its addresses go.
            libc::RTNLGRP_IPV6_IFADDR,
        ];
        let route = Netlink::subscribe(libc::NETLINK_ROUTE, &groups)?;
        // A route's header has room only for a low number.
        route.ignore_routes_of(
            u8::try_from(table::served().id)
                .ok()
                .filter(|id| *id != libc::RT_TABLE_COMPAT)
                .unwrap_or(routes::MAIN as u8),
        )?;
        let mut others = Vec::new();
        for (protocol, groups, source) in [
            (libc::NETLINK_NETFILTER, &[NFTABLES_GROUP][..], Source::Nftables),
            (libc::NETLINK_XFRM, &XFRM_GROUPS, Source::Ipsec),
        ] {
            match Netlink::subscribe(protocol, groups) {
                Err(error) if error.raw_os_error() == Some(libc::EPROTONOSUPPORT) => {}
                socket => others.push((socket?, source)),
            }
        }
        Ok(Self { route, others })
    }

    /// The sources that may have changed. `machines` say which tables matter.
    fn take(&mut self, machines: &[Machine]) -> BTreeSet<Source> {
        let mut changed = BTreeSet::new();
        let source_of = |message: Message<'_>| match message.kind {
            libc::RTM_NEWROUTE | libc::RTM_DELROUTE => routes::parse_with_source(message)
                .filter(|(route, _)| {
                    machines.iter().any(|machine| machine.tables.contains_key(&route.properties.table))
                })
                .map(|_| Source::Tables),
            libc::RTM_NEWRULE | libc::RTM_DELRULE => Some(Source::Rules),
            libc::RTM_NEWLINK
            | libc::RTM_DELLINK
            | libc::RTM_NEWADDR
            | libc::RTM_DELADDR
            | netlink::NEW_NETCONF
            | netlink::DELETE_NETCONF => Some(Source::Devices),
            _ => Some(Source::Tc),
        };
        if !self.route.notifications(1024, |message| changed.extend(source_of(message))) {
            changed.extend([Source::Devices, Source::Tc, Source::Rules]);
        }
        // Chains go with their devices, and routes with their links, and nothing is said of it.
        if changed.contains(&Source::Devices) {
            changed.extend([Source::Nftables, Source::Tc, Source::Tables]);
        }
        for (socket, source) in &mut self.others {
            let mut has_news = false;
            if !socket.notifications(1, |_| has_news = true) || has_news {
                socket.discard();
                changed.insert(*source);
            }
        }
        changed
    }
}

impl KernelWatch {
    pub fn new(context: Arc<Context>, fib: Arc<FibWriter>) -> Self {
        Self { context, fib, state: Mutex::default(), decision: ArcSwap::default(), ipv6_is_on: Default::default() }
    }

    /// Returns once the answer for these ports is in force, so call it before any of them starts.
    pub fn set_ports(&self, ports: Vec<IfIndex>, accept_bypass: bool) {
        let mut state = lock(&self.state);
        if (&state.ports, state.accept_bypass) != (&ports, accept_bypass) {
            state.machines = vec![features::read(Family::Ipv4, &ports)];
            (state.ports, state.accept_bypass) = (ports, accept_bypass);
            state.follow_ipv6();
            state.review_overriding_routes();
            self.apply(&state);
        }
    }

    /// Has the kernel forward the packets from and to these prefixes. Returns whether they are others than before.
    pub fn set_changing(&self, prefixes: Vec<IpNet>) -> bool {
        let mut state = lock(&self.state);
        let differs = state.changing != prefixes;
        if differs {
            state.changing = prefixes;
            self.apply(&state);
        }
        differs
    }

    /// Returns once the fast path leaves IPv6 alone, if its forwarding has just been turned off.
    pub fn catch_up(&self) {
        let mut state = lock(&self.state);
        if !state.ports.is_empty() && state.follow_ipv6() {
            self.apply(&state);
        }
    }

    /// Has the kernel forward what the routes that it is told of match.
    pub fn route_listener(self: &Arc<Self>) -> super::kernel::Listener {
        let watch = self.clone();
        Box::new(move |family, selectors| {
            let mut state = lock(&watch.state);
            state.overriding_routes.retain(|it| it.family() != family);
            state.overriding_routes.extend(selectors);
            state.review_overriding_routes();
            watch.apply(&state);
        })
    }

    /// Calls `devices_changed` after a change to an interface or its settings.
    pub fn run(&self, mut news: News, devices_changed: impl Fn()) -> ! {
        let mut next_poll = Instant::now() + POLL;
        loop {
            let sockets = [&news.route].into_iter().chain(news.others.iter().map(|(socket, _)| socket));
            mailbox::wait(sockets.map(Netlink::as_fd), Some(next_poll.saturating_duration_since(Instant::now())));
            let mut state = lock(&self.state);
            let mut changed = news.take(&state.machines);
            let had_news = !changed.is_empty();
            let started = Instant::now();
            if started >= next_poll {
                self.context.keep_off_workers();
                next_poll = started + POLL.max(POLL_FOR_EACH * state.ports.len() as u32);
                changed.extend(state.machines.iter().flat_map(features::unread).chain([Source::Silent]));
            }
            if !state.ports.is_empty() {
                let mut differs = changed.contains(&Source::Devices) && state.follow_ipv6();
                differs |= changed.contains(&Source::Rules) && state.review_overriding_routes();
                // A new firewall rule or IPsec policy must not wait for routing tables to be read.
                let (slow, urgent): (Vec<&Source>, _) =
                    changed.iter().partition(|it| matches!(it, Source::Rules | Source::Tables));
                for sources in [urgent, slow] {
                    let State { ports, machines, .. } = &mut *state;
                    for machine in machines {
                        sources.iter().for_each(|source| differs |= features::refresh(machine, **source, ports));
                    }
                    std::mem::take(&mut differs).then(|| self.apply(&state));
                }
            }
            drop(state);
            if changed.contains(&Source::Devices) {
                devices_changed();
            }
            if had_news {
                std::thread::sleep(REST);
            }
        }
    }

    fn apply(&self, state: &State) {
        let (old, mut new) =
            (self.decision.load_full(), kernel_path::decide(&state.machines, &state.ports, state.accept_bypass));
        new.add_reload(&state.changing);
        if *old == new {
            return;
        }
        self.context.set_detours(Classes::of(&new));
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
            self.ipv6_is_on.notify_one();
        }
        self.decision.store(new.into());
        added.iter().for_each(|line| tracing::warn!("the kernel handles {line}"));
        gone.iter()
            .filter(|_| !state.ports.is_empty())
            .for_each(|line| tracing::info!("the kernel no longer has to handle {line}"));
    }
}
