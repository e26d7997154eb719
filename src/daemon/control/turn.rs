//! The control thread's state, and one turn of its loop: input, OSPF, and then the FIB and the kernel.

use super::installer::Installer;
use super::ospf_io::OspfIo;
use crate::daemon::bfd::Liveness;
use crate::daemon::blocks;
use crate::daemon::machine::Supervision;
use crate::daemon::routes::Kernel;
use crate::daemon::threads::clock::Clock;
use crate::daemon::threads::events::Event;
use crate::dataplane::observe::Observer;
use crate::host::store::drains::DrainList;
use crate::net::{Family, Time, earliest};
use crate::ospf::NeighborState;
use crate::routing::{Choices, Router};
use crate::status::counters::{Counters, OspfCounters, RouteCounters};
use arc_swap::ArcSwap;
use crossbeam::channel::Receiver;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

/// So many changes of routes leave enough freed memory behind to be worth giving back.
const BURST: usize = 250_000;
/// How often a busy thread tells the others who the neighbours are.
const SHARING_GAP: Duration = Duration::from_millis(20);

pub struct Control {
    pub router: Router,
    pub clock: Clock,
    pub installer: Installer,
    pub observer: Observer,
    pub ospf: OspfIo,
    pub events: Receiver<Event>,
    pub kernel: Kernel,
    pub liveness: Liveness,
    pub supervision: Supervision,
    pub blocks: Arc<ArcSwap<blocks::Snapshot>>,
    pub drains: DrainList,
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
        if is_complete && self.kernel.serves(Family::Ipv6) {
            self.installer.locals.note_ipv6_is_known();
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
            self.installer.locals.set_neighbors(neighbors.iter().copied());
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
