//! The event loop: packets in flight and routers' timers, in order of virtual time.

use super::loops::Loops;
use super::{Frame, Node, Wire};
use crate::net::{Family, IfIndex, LinkKind, NextHop, Time, earliest};
use crate::ospf::Received;
use crate::ospf::auth::AuthClock;
use crate::ospf::wire::Envelope;
use crate::routing::Router;
use crate::topology::{NodeId, Topology};
use ipnet::IpNet;
use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

/// What one slice of a long job is taken to cost.
const SLICE_TIME: Duration = Duration::from_micros(10);
/// Far more than the longest job takes.
const MOST_SLICES: u32 = 200_000;
/// The date at the start, for the lifetimes of keys: 2026-01-01.
const START_DATE: u64 = 1_767_225_600;

/// Sees each OSPF packet with the router that sends it. It may change the packet, and returns false to lose it.
pub type Tap = Box<dyn FnMut(Time, usize, &mut Frame) -> bool>;

enum Job {
    Wake,
    Arrive(IfIndex, Frame),
    ArriveForBfd(IfIndex, Frame),
}

pub struct Network {
    pub topology: Topology,
    /// In the order of the topology's routers.
    pub nodes: Vec<Node>,
    /// In the order of the topology's links.
    pub wires: Vec<Wire>,
    pub tap: Option<Tap>,
    /// The family of the routes that reports list.
    pub shown: Family,
    pub now: Time,
    /// OSPF packets sent so far.
    pub packets: u64,
    /// Calls of [`Router::advance`] so far.
    pub advances: u64,
    pub last_route_change: Time,
    /// When a route last changed, an update was sent, or something was done to the network.
    pub(super) last_activity: Time,
    pub(super) random: fastrand::Rng,
    /// While an event plays out, with the name of the routing topology that is watched.
    pub(super) loops: Option<(Loops, Option<String>)>,
    /// By time, then in the order of scheduling.
    jobs: BTreeMap<(Time, u64), (usize, Job)>,
    scheduled: u64,
}

impl Network {
    /// Boots every router.
    pub fn new(topology: Topology, seed: u64) -> Self {
        let mut nodes: Vec<Node> =
            topology.routers.iter().map(|router| Node::new(router.config.clone(), router.id)).collect();
        let mut wires = Vec::new();
        for link in &topology.links {
            let mut wire = Wire { is_cable: link.ends.len() == 2, delay: link.delay, ..Wire::default() };
            for end in &link.ends {
                let NodeId::Router(router) = end.node else { continue };
                let interface = nodes[router].add_interface(&end.interface, LinkKind::Ethernet, link.mtu);
                nodes[router].wires.insert(interface, wires.len());
                wire.ends.push((router, interface));
            }
            wires.push(wire);
        }
        let mut network = Self {
            topology,
            nodes,
            wires,
            tap: None,
            shown: Family::Ipv4,
            now: Time::START,
            packets: 0,
            advances: 0,
            last_route_change: Time::START,
            last_activity: Time::START,
            random: fastrand::Rng::with_seed(seed),
            loops: None,
            jobs: BTreeMap::new(),
            scheduled: 0,
        };
        (0..network.nodes.len()).for_each(|node| network.boot(node, None));
        network
    }

    #[cfg(feature = "internals")]
    pub fn run_for(&mut self, span: Duration) {
        self.run_until(self.now + span);
    }

    #[cfg(feature = "internals")]
    pub fn run_until(&mut self, end: Time) {
        while self.step(end) {}
    }

    /// Does the next job that is due by `end`. If there is none, moves on to `end` and returns false.
    pub fn step(&mut self, end: Time) -> bool {
        let Some(next) = self.jobs.first_entry().filter(|next| next.key().0 <= end) else {
            self.now = self.now.max(end);
            return false;
        };
        let ((at, _), (node, job)) = next.remove_entry();
        self.now = at;
        match job {
            // A router that was woken earlier leaves its old alarm behind.
            Job::Wake if self.nodes[node].wake == Some(at) => self.advance(node),
            Job::Wake => {}
            Job::Arrive(interface, frame) => self.arrive(node, interface, frame),
            Job::ArriveForBfd(interface, frame) => {
                self.nodes[node].bfd.receive(at, (interface, frame.source), &frame.payload);
                self.wake(node, at);
            }
        }
        true
    }

    fn schedule(&mut self, at: Time, node: usize, job: Job) {
        self.scheduled += 1;
        self.jobs.insert((at, self.scheduled), (node, job));
    }

    pub(super) fn wake(&mut self, node: usize, at: Time) {
        if self.nodes[node].wake.is_none_or(|planned| at < planned) {
            self.nodes[node].wake = Some(at);
            self.schedule(at, node, Job::Wake);
        }
    }

    /// The router of a node, with its clock set.
    pub(super) fn running(&mut self, node: usize) -> Option<&mut Router> {
        let date = START_DATE + self.now.since_start().as_secs();
        let router = self.nodes[node].router.as_mut()?;
        router.set_clock(AuthClock { date, sequence: date as u32 });
        Some(router)
    }

    fn advance(&mut self, node: usize) {
        let now = self.now;
        self.nodes[node].wake = None;
        self.advance_bfd(node);
        let Some(router) = self.running(node) else { return };
        router.advance(now);
        let (changes, deadline) = (router.take_changes(), router.next_deadline());
        let sent = Vec::from_iter(std::iter::from_fn(|| router.poll_transmit()));
        self.advances += 1;
        if !changes.is_empty() {
            (self.last_route_change, self.last_activity) = (now, now);
            self.look_for_loops(node, changes.into_iter().map(|(prefix, _)| prefix));
        }
        for packet in sent {
            self.packets += 1;
            if Envelope::parse(Family::of(packet.source), &packet.payload).is_ok_and(|envelope| envelope.is_update()) {
                self.last_activity = now;
            }
            let (source, destination, ttl) = (packet.source, packet.destination, if packet.routed { 64 } else { 1 });
            let mut frame = Frame { source, destination, ttl, payload: packet.payload.into() };
            match self.tap.as_mut().is_none_or(|tap| tap(now, node, &mut frame)) {
                true if packet.routed => self.route(node, frame),
                true => self.transmit(node, packet.interface, destination, &frame, Job::Arrive),
                false => {}
            }
        }
        let machine = &mut self.nodes[node];
        machine.busy = if deadline.is_some_and(|at| at <= now) { machine.busy + 1 } else { 0 };
        debug_assert!(machine.busy < MOST_SLICES, "router {node} never rests, and would keep a processor busy");
        if let Some(at) = earliest([deadline, machine.restart_by, machine.bfd.deadline()]) {
            self.wake(node, at.max(now + SLICE_TIME));
        }
        self.restart_if_ready(node);
    }

    /// Call it with the prefixes that a node may now forward otherwise.
    pub(super) fn look_for_loops(&mut self, node: usize, prefixes: impl Iterator<Item = IpNet>) {
        let Some((mut loops, topology)) = self.loops.take() else { return };
        for prefix in prefixes.filter(|prefix| Family::of_prefix(*prefix) == self.shown) {
            loops.review(self.now, prefix, node, |node| {
                let hops = self.nodes[node].working_hops(prefix, self.topology_id(node, topology.as_deref()));
                let router = |hop: &NextHop| match self.peer(node, hop.interface, hop.via?)? {
                    NodeId::Router(peer) => Some(peer),
                    NodeId::Host(_) => None,
                };
                hops.iter().filter_map(router).collect()
            });
        }
        self.loops = Some((loops, topology));
    }

    fn advance_bfd(&mut self, node: usize) {
        let (now, Node { router: Some(router), bfd, .. }) = (self.now, &mut self.nodes[node]) else { return };
        bfd.configure(now, &router.bfd_peers());
        let packets = bfd.poll(now);
        for failure in bfd.take_failures() {
            router.bfd_failed(now, failure);
        }
        for ((interface, destination), source, packet) in packets {
            let frame = Frame { source, destination, ttl: 255, payload: packet.into() };
            self.transmit(node, interface, destination, &frame, Job::ArriveForBfd);
        }
    }

    fn transmit(
        &mut self,
        node: usize,
        interface: IfIndex,
        next_hop: IpAddr,
        frame: &Frame,
        job: fn(IfIndex, Frame) -> Job,
    ) {
        let Some(&wire) = self.nodes[node].wires.get(&interface) else { return };
        for end in 0..self.wires[wire].ends.len() {
            let (peer, interface) = self.wires[wire].ends[end];
            if peer != node && (next_hop.is_multicast() || self.nodes[peer].owns(next_hop)) {
                for transit in self.wires[wire].transit_times(&mut self.random) {
                    self.schedule(self.now + transit, peer, job(interface, frame.clone()));
                }
            }
        }
    }

    /// Forwards the packets of virtual links.
    fn route(&mut self, node: usize, frame: Frame) {
        let hop =
            self.nodes[node].lookup(frame.destination).and_then(|route| route.path.target.next_hops().first().copied());
        if let Some(hop) = hop {
            self.transmit(node, hop.interface, hop.via.unwrap_or(frame.destination), &frame, Job::Arrive);
        }
    }

    /// Hands a node a packet, as if it had come in on `interface`.
    pub fn arrive(&mut self, node: usize, interface: IfIndex, frame: Frame) {
        let (now, machine) = (self.now, &self.nodes[node]);
        if !machine.links.get(&interface).is_some_and(|link| link.running) {
            return;
        }
        let Frame { source, destination, ttl, .. } = frame;
        if !destination.is_multicast() && !machine.owns(destination) {
            if ttl > 1 {
                self.route(node, Frame { ttl: ttl - 1, ..frame });
            }
        } else if let Some(router) = self.running(node) {
            router.receive(now, Received { interface, source, destination, payload: &frame.payload });
            self.wake(node, now);
        }
    }
}
