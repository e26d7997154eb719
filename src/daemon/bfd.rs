//! The BFD thread (RFC 5881). It does nothing else, so its timers wait for nothing.

use super::fib_writer::FibWriter;
use super::links::Links;
use super::threads::clock::Clock;
use super::threads::events::{Event, Events};
use super::threads::mailbox::{self, Mailbox};
use crate::bfd::{Peer, SavedSession, Sessions, State, Status, Wanted, Watch};
use crate::host::sockets::bfd_port::Steering;
use crate::host::sockets::datagram::{DatagramSocket, Departure};
use crate::host::store::state::Handover;
use crate::host::table::Table;
use crate::net::{Family, Time, earliest};
use anyhow::Context;
use arc_swap::ArcSwap;
use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::Duration;

const PORT: u16 = 3784;
/// §5: only a neighbour on the link can send a packet that arrives with this.
const TTL: u8 = 255;
/// A failed gateway is avoided until its session is up again, or until the routes have long moved.
const AVOIDANCE: Duration = Duration::from_secs(5);

enum Order {
    Resume(Handover),
    Watch(Wanted),
    AnnounceAbsence(Duration),
}

/// What the thread publishes after each turn.
#[derive(Clone, Default)]
pub struct Report {
    pub sessions: BTreeMap<Peer, (Watch, Status)>,
    /// Since the start.
    pub failures: u64,
    source_port: Option<u16>,
}

/// The control thread's end.
pub struct Liveness {
    mailbox: Arc<Mailbox<Order>>,
    report: Arc<ArcSwap<Report>>,
    wanted: Option<Wanted>,
}

impl Liveness {
    pub fn start(
        clock: Clock,
        table: &Table,
        links: Links,
        fib: Arc<FibWriter>,
        events: Events,
    ) -> std::io::Result<Self> {
        let liveness = Self { mailbox: Mailbox::new()?, report: Arc::default(), wanted: None };
        let (mailbox, report) = (liveness.mailbox.clone(), liveness.report.clone());
        let mut thread = Thread {
            clock,
            table: table.clone(),
            links,
            fib,
            events,
            sockets: BTreeMap::new(),
            steering: None,
            source_port: None,
            sessions: Sessions::new(fastrand::u32(..)),
            failures: 0,
            avoided: BTreeMap::new(),
        };
        mailbox::spawn("bfd", move || {
            loop {
                mailbox.take().into_iter().for_each(|order| thread.obey(order));
                let deadline = thread.turn();
                report.store(thread.report().into());
                let sockets = thread.sockets.values().map(|(receiving, _)| receiving.as_fd());
                mailbox::wait(sockets.chain([mailbox.as_fd()]), deadline.map(|deadline| deadline - clock.now()));
            }
        })?;
        Ok(liveness)
    }

    /// Continues the sessions that the last run left up.
    pub fn resuming(self, handover: Handover) -> Self {
        self.mailbox.send(Order::Resume(handover));
        self
    }

    pub fn set_peers(&mut self, wanted: Wanted) {
        if self.wanted.as_ref() != Some(&wanted) {
            self.mailbox.send(Order::Watch(wanted.clone()));
            self.wanted = Some(wanted);
        }
    }

    /// Asks the neighbors to keep their sessions up while this router is away for this long.
    pub fn announce_absence(&self, absence: Duration) {
        self.mailbox.send(Order::AnnounceAbsence(absence));
    }

    pub fn is_absence_agreed(&self) -> bool {
        self.report.load().sessions.values().all(|(_, status)| status.state != State::Up || status.absence_agreed)
    }

    /// Adds the sessions that the next run is to continue.
    pub fn hand_over(&self, handover: Handover) -> Handover {
        let Report { sessions, source_port, .. } = self.report();
        let saved = sessions.into_iter().filter_map(|(peer, (watch, status))| SavedSession::new(peer, watch, status));
        Handover { bfd_sessions: saved.collect(), bfd_source_port: source_port, ..handover }
    }

    pub fn state(&self, peer: Peer) -> Option<State> {
        self.report.load().sessions.get(&peer).map(|(_, status)| status.state)
    }

    pub fn report(&self) -> Report {
        Report::clone(&self.report.load())
    }
}

struct Thread {
    clock: Clock,
    table: Table,
    links: Links,
    fib: Arc<FibWriter>,
    events: Events,
    /// To receive and to send. Opened for a family's first session.
    sockets: BTreeMap<Family, (DatagramSocket, DatagramSocket)>,
    /// Attached for the first session. If the kernel has refused it, the port is bound.
    steering: Option<Option<Steering>>,
    /// §4: a session keeps its source port, also across a restart.
    source_port: Option<u16>,
    sessions: Sessions,
    failures: u64,
    avoided: BTreeMap<Peer, Time>,
}

impl Thread {
    fn obey(&mut self, order: Order) {
        match order {
            Order::Resume(handover) => {
                self.source_port = handover.bfd_source_port;
                self.sessions.resume(self.clock.now(), &handover.bfd_sessions);
            }
            Order::Watch(wanted) => self.sessions.configure(self.clock.now(), &wanted),
            Order::AnnounceAbsence(absence) => self.sessions.announce_absence(absence),
        }
        for family in BTreeSet::from_iter(self.sessions.statuses().map(|((_, address), ..)| Family::of(address))) {
            if !self.sockets.contains_key(&family)
                && let Err(error) = self.open_sockets(family)
            {
                tracing::warn!("BFD cannot receive on UDP port {PORT}: {error:#}");
            }
        }
        let neighbors =
            self.sessions.statuses().map(|((interface, address), it, _)| (interface, address, it.point_to_point));
        if let Some(Err(error)) = self.steering.iter_mut().flatten().next().map(|it| it.set_neighbors(neighbors)) {
            tracing::warn!("BFD cannot receive from every neighbor: {error:#}");
        }
    }

    fn open_sockets(&mut self, family: Family) -> anyhow::Result<()> {
        let vrf = self.table.vrf.as_ref().map(|vrf| vrf.index);
        let has_own_packets = vrf.is_some() || (self.table.is_main() && self.links.latest().vrfs().next().is_some());
        // §4 gives the range of source ports.
        let mut ports = self.source_port.into_iter().chain((0..100).map(|_| fastrand::u16(49_152..)));
        let sending = ports.find_map(|port| Some((port, DatagramSocket::udp(family, vrf, port, false).ok()?)));
        let (port, sending) = sending.context("no source port is free")?;
        let warn = |error: &_| tracing::warn!("BFD takes UDP port {PORT}, and no other daemon can have it: {error:#}");
        let receiving = match self.steering.get_or_insert_with(|| Steering::attach(vrf).inspect_err(warn).ok()) {
            Some(steering) => steering.listener(family)?,
            None => DatagramSocket::udp(family, vrf, PORT, has_own_packets)?,
        };
        self.sockets.insert(family, (receiving, sending));
        self.source_port = Some(port);
        Ok(())
    }

    fn report(&self) -> Report {
        let sessions = self.sessions.statuses().map(|(peer, watch, status)| (peer, (watch, status))).collect();
        Report { sessions, failures: self.failures, source_port: self.source_port }
    }

    fn turn(&mut self) -> Option<Time> {
        // Read before the socket, so that a packet which came in time is never taken for silence.
        let (now, mut buffer) = (self.clock.now(), [0; 256]);
        for (receiving, _) in self.sockets.values() {
            for _ in 0..4096 {
                let Some(arrival) = receiving.receive(&mut buffer) else { break };
                if arrival.ttl == TTL {
                    self.sessions.receive(now, (arrival.interface, arrival.source), arrival.bytes);
                }
            }
        }
        self.send_due(now);
        for failure in self.sessions.take_failures() {
            let peer = failure.peer;
            self.failures += 1;
            self.fib.set_failed(peer.0, Some(peer.1), true);
            self.avoided.insert(peer, now + AVOIDANCE);
            self.events.send(Event::BfdDown(failure));
        }
        for (peer, until) in self.avoided.clone() {
            if until <= now || self.sessions.state(peer) == Some(State::Up) {
                self.fib.set_failed(peer.0, Some(peer.1), false);
                self.avoided.remove(&peer);
                // The control thread passes it on to the kernel's routes.
                self.events.wakeup.notify_one();
            }
        }
        earliest([self.sessions.deadline(), self.avoided.values().copied().min()])
    }

    /// A packet that cannot be sent is one that was lost, which the neighbour is there to notice.
    fn send_due(&mut self, now: Time) {
        for (peer, source, packet) in self.sessions.poll(now) {
            let Some((_, socket)) = self.sockets.get(&Family::of(source)) else { continue };
            let (destination, bytes) = (SocketAddr::new(peer.1, PORT), &packet);
            let _ = socket.send(&Departure { interface: peer.0, source, destination, ttl: TTL, routed: false, bytes });
        }
    }
}
