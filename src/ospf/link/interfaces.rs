//! All the interfaces of an instance, and the packets that they have ready to send.

use super::flood_queue::PAST_MIN_LS_ARRIVAL;
use super::interface::Interface;
use super::neighbor::Neighbor;
use super::neighbor_state::NeighborChange;
use super::packets::{Received, Source, Transmit};
use super::settings::InterfaceSettings;
use crate::config::AreaType;
use crate::net::{AreaId, RouterId, Time, earliest};
use crate::ospf::auth::AuthClock;
use crate::ospf::database::{Database, InterfaceId, Position, Scope};
use crate::ospf::wire::{Envelope, LsaHeader, Packet};
use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;

pub struct Interfaces {
    router_id: RouterId,
    by_id: BTreeMap<InterfaceId, Interface>,
    outbox: VecDeque<Transmit>,
    /// For the first sequence number of each interface's database exchanges.
    random: fastrand::Rng,
    /// The cryptographic sequence number of the last packet, where that has 64 bits.
    last_sequence: u64,
}

impl Interfaces {
    pub fn new(router_id: RouterId, random: fastrand::Rng) -> Self {
        Self { router_id, by_id: BTreeMap::new(), outbox: VecDeque::new(), random, last_sequence: 0 }
    }

    pub fn add(&mut self, now: Time, id: InterfaceId, settings: InterfaceSettings, area_type: AreaType) {
        self.by_id.insert(id, Interface::new(now, id, settings, self.router_id, area_type, self.random.u32(..)));
    }

    pub fn remove(&mut self, now: Time, id: InterfaceId) {
        self.by_id.remove(&id);
        self.iter_mut().filter(|it| it.stands_by_for() == Some(id)).for_each(|it| it.take_over(now));
    }

    /// RFC 5340 §4.9: takes a packet of our own that has come in by `id`. Returns the interface that stops speaking.
    pub fn hear_own(
        &mut self,
        now: Time,
        id: InterfaceId,
        received: &Received<'_>,
        envelope: &Envelope<'_>,
        date: u64,
    ) -> Option<InterfaceId> {
        let receiver = self
            .get(id)
            .filter(|it| received.source.is_ipv6() && it.listens() && it.shares_link_with(received, envelope, date))?;
        let Ok(Packet::Hello(hello)) = envelope.packet() else { return None };
        let is_sender =
            |it: &&Interface| (it.address(), it.settings().interface_id) == (received.source, hello.interface_id);
        let sender = self.iter().filter(|it| it.id() != id && it.speaks() && !it.is_virtual()).find(is_sender)?;
        let (active, other) =
            if sender.claim_to_speak() < receiver.claim_to_speak() { (sender, receiver) } else { (receiver, sender) };
        let (active, other, spoke) = (active.id(), other.id(), other.speaks());
        let yields = |it: &&mut Interface| it.id() == other || it.stands_by_for() == Some(other);
        self.iter_mut().filter(yields).for_each(|it| it.stand_by(now, active));
        spoke.then_some(other)
    }

    /// The interface that speaks on the link of this one.
    pub fn active_for<'a>(&'a self, interface: &'a Interface) -> &'a Interface {
        interface.stands_by_for().and_then(|id| self.get(id)).unwrap_or(interface)
    }

    pub fn get(&self, id: InterfaceId) -> Option<&Interface> {
        self.by_id.get(&id)
    }

    pub fn get_mut(&mut self, id: InterfaceId) -> Option<&mut Interface> {
        self.by_id.get_mut(&id)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Interface> + Clone {
        self.by_id.values()
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Interface> {
        self.by_id.values_mut()
    }

    pub fn ids_where(&self, chosen: impl Fn(&Interface) -> bool) -> Vec<InterfaceId> {
        self.iter().filter(|interface| chosen(interface)).map(Interface::id).collect()
    }

    pub fn neighbors(&self) -> impl Iterator<Item = (&Interface, &Neighbor)> {
        self.iter().flat_map(|interface| interface.neighbors().iter().map(move |neighbor| (interface, neighbor)))
    }

    pub fn is_exchanging(&self) -> bool {
        self.neighbors().any(|(_, neighbor)| neighbor.is_exchanging())
    }

    pub fn owns_address(&self, address: IpAddr) -> bool {
        self.iter().any(|interface| interface.is_up() && interface.address() == address)
    }

    /// Whether a packet is one of our own, as when two of our interfaces are on one network. Other routers may have the
    /// same link-local address as we have on another link.
    pub fn is_own_packet(&self, source: IpAddr, router_id: RouterId) -> bool {
        self.owns_address(source) && (source.is_ipv4() || router_id == self.router_id)
    }

    /// Whether some neighbor has yet to acknowledge an LSA.
    pub fn awaits_acknowledgment(&self, (scope, key): Position) -> bool {
        let eligible = self.iter().filter(|interface| interface.carries(scope));
        eligible.flat_map(Interface::neighbors).any(|neighbor| neighbor.retransmissions().contains(key))
    }

    /// §8.2 (2): the virtual link that a packet belongs to, if any.
    pub fn virtual_link_for(&self, received: &Received<'_>, envelope: &Envelope<'_>) -> Option<InterfaceId> {
        let transit = self.by_id.get(&InterfaceId::Link(received.interface))?.area();
        let id = InterfaceId::Virtual { transit, peer: envelope.router_id };
        (envelope.area == AreaId::BACKBONE && self.by_id.contains_key(&id)).then_some(id)
    }

    /// Floods an LSA that is about to be installed (§13.3).
    /// Returns whether the LSA goes back out of the interface that it came from.
    pub fn flood(
        &mut self,
        now: Time,
        database: &Database,
        scope: Scope,
        header: &LsaHeader,
        source: Option<Source>,
    ) -> bool {
        let follows_closely =
            database.get(scope, header.key).is_some_and(|entry| entry.sent_within(PAST_MIN_LS_ARRIVAL, now));
        let mut flooded_back = false;
        for interface in self.iter_mut().filter(|interface| interface.carries(scope)) {
            let sender = source.filter(|source| source.interface == interface.id()).map(|source| source.neighbor);
            flooded_back |= interface.flood(now, header, sender, follows_closely) && sender.is_some();
        }
        flooded_back
    }

    /// Starts the database exchange afresh with every adjacent neighbor.
    pub fn restart_exchanges(&mut self, now: Time, cause: &'static str) {
        self.iter_mut().for_each(|interface| interface.restart_exchanges(now, cause));
    }

    /// Takes down the neighbors that `chosen` picks. Returns how many.
    pub fn reset_neighbors(
        &mut self,
        now: Time,
        cause: &'static str,
        chosen: impl Fn(&Interface, &Neighbor) -> bool,
    ) -> usize {
        self.iter_mut().map(|interface| interface.reset_neighbors(now, cause, &chosen)).sum()
    }

    pub fn run_timers(&mut self, now: Time, database: &mut Database) {
        self.iter_mut().for_each(|interface| interface.run_timers(now, database));
    }

    pub fn deadline(&self) -> Option<Time> {
        earliest(self.iter().map(Interface::deadline))
    }

    /// Hands over the transitions of neighbors since the last call. Returns whether our LSAs need a review.
    pub fn take_changes(&mut self, mut each: impl FnMut(NeighborChange)) -> bool {
        self.iter_mut().fold(false, |changed, interface| interface.take_changes(&mut each) | changed)
    }

    /// Readies for [`Self::poll_transmit`] all that the interfaces have to send. Returns the number of packets.
    pub fn transmit(&mut self, now: Time, database: &mut Database, clock: AuthClock) -> usize {
        let before = self.outbox.len();
        // RFC 7166 §4.1: the clock's number, which survives a restart, is the high half.
        // FRR refuses a number whose low half has not grown, even if its high half has.
        let sent = u64::from(self.last_sequence as u32);
        self.last_sequence = self.last_sequence.max(u64::from(clock.sequence) << 32 | sent);
        for interface in self.by_id.values_mut() {
            interface.transmit(now, database, clock, &mut self.last_sequence, &mut self.outbox);
        }
        self.outbox.len() - before
    }

    pub fn has_packets(&self) -> bool {
        !self.outbox.is_empty()
    }

    pub fn poll_transmit(&mut self) -> Option<Transmit> {
        self.outbox.pop_front()
    }
}
