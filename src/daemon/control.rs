//! The control thread's state, and one turn of its loop: input, OSPF, and then the FIB and the kernel.

use super::clock::Clock;
use super::fib_writer::FibWriter;
use super::kernel::{Kernel, Order};
use super::liveness::Liveness;
use super::machine::Supervision;
use super::mailbox::Event;
use super::ospf_io::OspfIo;
use crate::bfd;
use crate::config::Topologies;
use crate::dataplane::Context;
use crate::net::{Family, IfIndex, MacAddr, NextHop, Target, Time, TopologyId, earliest, is_host_prefix};
use crate::ospf::NeighborState;
use crate::rib::{Candidate, Source};
use crate::routing::{Change, Choices, Router};
use crate::status::Host;
use crate::status::counters::{Counters, OspfCounters, RouteCounters};
use crossbeam::channel::Receiver;
use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

/// The routes that go into the FIB under one hold of its lock.
const SLICE: usize = 1024;
/// So many changes of routes leave enough freed memory behind to be worth giving back.
const BURST: usize = 250_000;
/// How often a busy thread tells the others who the neighbours are.
const SHARING_GAP: Duration = Duration::from_millis(20);

/// The RIB's choices on their way to the FIB and to the kernel.
pub struct Installer {
    pub fib: Arc<FibWriter>,
    pub context: Arc<Context>,
    pub locals: BTreeSet<IpAddr>,
}

impl Installer {
    /// Returns whether a next-hop group changed, and what the kernel should be told.
    pub fn install(&mut self, changes: Vec<Change>) -> (bool, Order) {
        let (mut groups_changed, mut locals_changed) = (false, false);
        for slice in changes.chunks(SLICE) {
            groups_changed |= self.fib.change(|compiler| {
                slice
                    .iter()
                    .for_each(|(prefix, chosen)| compiler.set_route(*prefix, chosen.as_ref().map(|it| &*it.route)));
            });
        }
        for (prefix, chosen) in changes.iter().filter(|(prefix, _)| is_host_prefix(*prefix)) {
            locals_changed |= match chosen.as_ref().is_some_and(|chosen| chosen.route.path.target == Target::Local) {
                true => self.locals.insert(prefix.addr()),
                false => self.locals.remove(&prefix.addr()),
            };
        }
        if locals_changed {
            self.context.set_locals(self.locals.iter().copied());
        }
        let is_ours = |chosen: &Candidate| {
            matches!(chosen.source, Source::Network | Source::Static(_) | Source::Ospf(_) | Source::Inherited)
        };
        let mirrored =
            changes.into_iter().map(|(prefix, chosen)| (prefix, chosen.filter(is_ours).map(|chosen| chosen.route)));
        (groups_changed, Order::Routes(mirrored.collect()))
    }

    pub fn set_topologies(&self, topologies: &Topologies) -> Order {
        let of_dscp =
            |dscp| topologies.of_dscp(dscp).map_or(TopologyId::DEFAULT, |(_, topology)| TopologyId(topology.id));
        self.fib.change(|compiler| compiler.set_topologies(of_dscp));
        Order::Topologies(topologies.clone())
    }

    /// Publishes a slice of the prefixes that the trie does not show yet. Returns whether that was all.
    pub fn catch_up(&self) -> bool {
        self.fib.change(|_| {});
        self.fib.read(|compiler| compiler.is_settled())
    }
}

pub struct Control {
    pub router: Router,
    pub clock: Clock,
    pub installer: Installer,
    pub ospf: OspfIo,
    pub events: Receiver<Event>,
    pub kernel: Kernel,
    pub liveness: Liveness,
    pub supervision: Supervision,
    /// The neighbours have been told, or are being told, that this process ends.
    pub is_leaving: bool,
    pub last_shared: Time,
    /// Since freed memory was last given back.
    pub route_changes: usize,
    pub neighbors: Vec<(IpAddr, crate::net::RouterId)>,
    /// As the state file was last given them.
    pub choices: Option<Choices>,
}

impl Control {
    /// Does a slice of all that is due. Returns when the next turn is needed.
    pub fn turn(&mut self) -> Option<Time> {
        let now = self.clock.now();
        self.router.set_clock(self.clock.for_authentication());
        for event in Vec::from_iter(self.events.try_iter()) {
            match event {
                Event::Links(links) => self.router.set_links(now, links),
                Event::BfdDown(failure) => _ = self.router.bfd_failed(now, failure),
            }
        }
        let has_packets = self.ospf.receive(&mut self.router, now);
        for (prefix, source, route) in self.kernel.take_imports() {
            self.router.set_host_route(now, prefix, source, route);
        }
        self.advance(now);
        self.ospf.transmit(&mut self.router);

        let changes = self.router.take_changes();
        self.route_changes += changes.len();
        if !changes.is_empty() {
            let (groups_changed, order) = self.installer.install(changes);
            self.kernel.send(&order);
            groups_changed.then(|| self.supervision.probe());
        }
        self.kernel.follow(&self.installer.fib.read(|compiler| compiler.failures().clone()));
        let is_complete = self.installer.catch_up();
        // With a part of the routes, a packet could follow a shorter prefix the wrong way.
        if is_complete && self.kernel.serves(Family::Ipv6) && !self.installer.context.shared().has_ipv6_routes() {
            self.installer.context.shared().note_ipv6_routes();
        }
        let is_busy = !is_complete || has_packets || self.kernel.has_imports();
        let deadline = earliest([self.router.next_deadline(), is_busy.then_some(now)]);
        if deadline.is_none_or(|deadline| deadline > now) || now - self.last_shared >= SHARING_GAP {
            self.share_neighbors(now);
        }
        if self.route_changes >= BURST && self.is_settled() && self.router.ospf().all(|ospf| ospf.is_acknowledged()) {
            self.route_changes = 0;
            self.supervision.give_memory_back();
        }
        deadline
    }

    fn advance(&mut self, now: Time) {
        let started = self.clock.now();
        self.router.advance(now);
        let took = self.clock.now() - started;
        self.router.ospf_mut().for_each(|ospf| ospf.time_last_spf(took));
    }

    pub fn share_neighbors(&mut self, now: Time) {
        self.last_shared = now;
        self.ospf.join_groups(&self.router);
        self.liveness.set_peers(self.router.bfd_peers());
        let choices = self.router.choices();
        if self.choices.as_ref() != Some(&choices) && !self.is_leaving {
            self.supervision.remember(self.choices.insert(choices).clone());
        }
        let known = self.router.ospf().flat_map(|ospf| ospf.neighbors()).map(|(_, neighbor)| neighbor);
        let heard = known.filter(|neighbor| neighbor.state() >= NeighborState::Init);
        let neighbors = Vec::from_iter(heard.map(|neighbor| (neighbor.address(), neighbor.router_id())));
        if neighbors != self.neighbors {
            self.installer.context.shared().set_neighbors(neighbors.iter().copied());
            self.neighbors = neighbors;
        }
    }

    /// Adds the control plane's to those of the ports.
    pub fn complete(&self, counters: Counters) -> Counters {
        let has_ospf3 = self.router.ospf().any(|ospf| ospf.version().transport() == Family::Ipv6);
        Counters {
            ospf: self.ospf_counters(Family::Ipv4),
            ospf3: has_ospf3.then(|| self.ospf_counters(Family::Ipv6)),
            routes: self.route_counters(Family::Ipv4),
            ipv6_routes: self.kernel.serves(Family::Ipv6).then(|| self.route_counters(Family::Ipv6)),
            ..counters
        }
    }

    /// Whether the FIB and the kernel have every route that the router has chosen.
    pub fn has_installed_all(&self) -> bool {
        self.is_settled() && self.installer.fib.read(|compiler| compiler.is_settled())
    }

    pub fn has_installed_statics(&self) -> bool {
        !self.router.has_pending_statics() && self.kernel.has_written_all()
    }

    fn is_settled(&self) -> bool {
        self.router.is_settled() && self.kernel.is_settled()
    }

    fn route_counters(&self, family: Family) -> RouteCounters {
        let (mirrored, mirror_errors) = self.kernel.mirrored_and_refused(family);
        let rib = self.router.rib.prefix_count(family) as u64;
        self.installer.fib.read(|compiler| RouteCounters {
            rib,
            fib: compiler.prefixes(family) as u64,
            fib_bytes: compiler.bytes(family) as u64,
            fib_swaps: compiler.swaps(),
            mirrored,
            mirror_errors,
            settled: self.is_settled() && compiler.is_settled(),
        })
    }

    fn ospf_counters(&self, transport: Family) -> OspfCounters {
        let mut sums = OspfCounters::default();
        for ospf in self.router.ospf().filter(|ospf| ospf.version().transport() == transport) {
            let own = ospf.counters();
            sums.received += own.received;
            sums.sent += own.sent;
            sums.spf_runs += own.spf_runs;
            sums.prefixes_calculated += own.prefixes_calculated;
            sums.adjacencies_lost += own.adjacencies_lost;
            sums.lsas += ospf.database().count() as u64;
            own.dropped
                .iter()
                .for_each(|(reason, count)| *sums.dropped.entry((*reason).to_owned()).or_default() += count);
        }
        sums
    }
}

impl Host for Control {
    fn port_mode(&self, interface: IfIndex) -> Option<String> {
        self.port_view(interface).port
    }

    fn port_view(&self, interface: IfIndex) -> crate::status::PortView {
        self.supervision.port_view(interface)
    }

    fn kernel_path(&self) -> Arc<crate::kernel_path::Decision> {
        self.supervision.decision()
    }

    fn filters_of(&self, interface: &str) -> [Option<Arc<crate::filter::Filter>>; 2] {
        self.supervision.report.load().screenings.get(interface).map(|it| it.filters.clone()).unwrap_or_default()
    }

    fn source_check_of(&self, interface: &str, family: Family) -> (crate::config::RpFilter, Option<IfIndex>) {
        let screening = self.supervision.report.load().screenings.get(interface).cloned().unwrap_or_default();
        (screening.source_checks[usize::from(family == Family::Ipv6)], screening.shares_link_with)
    }

    fn problems_of(&self, interface: &str) -> Vec<String> {
        self.supervision.report.load().problems_of(interface)
    }

    fn bfd_state(&self, interface: IfIndex, neighbor: IpAddr) -> Option<bfd::State> {
        self.liveness.state((interface, neighbor))
    }

    fn bfd_sessions(&self) -> Vec<(bfd::Peer, bfd::Watch, bfd::Status)> {
        self.liveness.report().sessions.into_iter().map(|(peer, (watch, status))| (peer, watch, status)).collect()
    }

    fn mac_of(&self, interface: IfIndex, neighbor: IpAddr) -> Option<MacAddr> {
        self.installer.fib.read(|compiler| compiler.neighbor(interface, neighbor)).map(|neighbor| neighbor.mac)
    }

    fn has_failed(&self, hop: &NextHop) -> bool {
        self.installer.fib.read(|compiler| compiler.failures().affect(hop))
    }
}
