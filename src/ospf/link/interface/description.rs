//! Synchronizing databases: Database Description (§10.6, §10.8) and Link State Request (§10.7, §10.9) packets.

use super::Interface;
use crate::net::Time;
use crate::ospf::database::{Database, Scope};
use crate::ospf::link::exchange::{Negotiation, OPENING};
use crate::ospf::link::neighbor_state::{NeighborEvent, NeighborState};
use crate::ospf::link::packets::Context;
use crate::ospf::rejection::Rejection;
use crate::ospf::wire::{Description, DescriptionFlags as Flags, LsaHeader, LsaKey, Options, Packet, Version};
use std::cmp::Ordering;

/// How many retransmit intervals a slave waits for the master's next packet.
const SLAVE_TIMEOUT: u32 = 8;

impl Interface {
    fn description_options(&self) -> Options {
        self.packet_options().with(Options::OPAQUE, self.version() == Version::Two)
    }

    /// The actions on entering ExStart.
    pub(super) fn start_exchange(&mut self, now: Time, index: usize) {
        let options = self.description_options();
        self.neighbors[index].exchange_mut().open(options);
        self.send_last_description(now, index);
    }

    pub(super) fn exchange_timed_out(&mut self, now: Time, index: usize) {
        match self.neighbors[index].exchange().is_master() {
            true => self.send_last_description(now, index),
            // Not in the RFC: a late copy of an opening packet makes us the slave of a master that has finished.
            false => self.neighbor_event(now, index, NeighborEvent::Restart("the master of the exchange fell silent")),
        }
    }

    fn send_last_description(&mut self, now: Time, index: usize) {
        let retransmit = self.config().retransmit();
        let as_slave = (self.neighbors[index].state() == NeighborState::Exchange)
            .then(|| self.config().dead().max(retransmit * SLAVE_TIMEOUT));
        // Read for each copy, so that a retransmission is accepted once a wrong MTU has been corrected.
        let mtu = if self.is_virtual() { 0 } else { u16::try_from(self.settings.stated_mtu).unwrap_or(u16::MAX) };
        if let Some(description) = self.neighbors[index].exchange_mut().send(now, retransmit, as_slave) {
            let flags = description.flags.with(Flags::OTHER_IPV6_MTU, self.settings.stated_mtu != self.settings.mtu);
            self.send_to(index, Packet::Description(Description { mtu, flags, ..description }));
        }
    }

    /// Describes the top of the Database summary list.
    fn send_next_description(&mut self, now: Time, index: usize, database: &Database) {
        let capacity = (self.room().saturating_sub(Description::fixed_len(self.version())) / LsaHeader::LEN).max(1);
        let (neighbor, options) = (&self.neighbors[index], self.description_options());
        let (headers, more) = neighbor.exchange().summarize(now, database, self.scopes(), neighbor.accepts(), capacity);
        self.neighbors[index].exchange_mut().describe(options, headers, more);
        self.send_last_description(now, index);
    }

    fn scopes(&self) -> impl Iterator<Item = Scope> {
        [Scope::Link(self.id), Scope::Area(self.area()), Scope::As].into_iter().filter(|scope| self.carries(*scope))
    }

    pub(super) fn receive_description(
        &mut self,
        now: Time,
        index: usize,
        packet: &Description,
        context: &Context<'_>,
    ) -> Result<(), Rejection> {
        let ours = if packet.flags.has(Flags::OTHER_IPV6_MTU) { self.settings.stated_mtu } else { self.settings.mtu };
        if u32::from(packet.mtu) > ours && !self.config().mtu_ignore && !self.is_virtual() {
            return Err(Rejection::Mtu { theirs: packet.mtu, ours });
        }
        if self.holds_back {
            return Ok(());
        }
        self.neighbor_event(now, index, NeighborEvent::TwoWayReceived);
        let neighbor = &self.neighbors[index];
        let duplicate = neighbor.exchange().is_duplicate(packet);
        match neighbor.state() {
            NeighborState::ExStart => {
                if self.negotiate(now, index, packet, context) {
                    self.accept_description(now, index, packet, context);
                }
            }
            _ if !neighbor.floods() => return Err(Rejection::NeighborState),
            _ if duplicate && neighbor.exchange().is_master() => {}
            _ if duplicate => self.send_last_description(now, index),
            _ => match neighbor.exchange().mismatch(
                packet,
                neighbor.state() != NeighborState::Exchange,
                neighbor.options(),
            ) {
                None => self.accept_description(now, index, packet, context),
                Some(cause) => {
                    self.neighbor_event(now, index, NeighborEvent::Restart(cause));
                    // If this packet opens the new exchange, take it now and save a retransmission.
                    if packet.flags.with(Flags::OTHER_IPV6_MTU, false) == OPENING
                        && self.neighbors[index].router_id() > self.router_id
                    {
                        return self.receive_description(now, index, packet, context);
                    }
                }
            },
        }
        Ok(())
    }

    /// State ExStart. Returns whether master and slave are now settled.
    fn negotiate(&mut self, now: Time, index: usize, packet: &Description, context: &Context<'_>) -> bool {
        let neighbor = &mut self.neighbors[index];
        let their_id = neighbor.router_id().cmp(&self.router_id);
        match neighbor.exchange_mut().negotiate(packet, their_id) {
            Negotiation::Done => neighbor.set_options(packet.options),
            Negotiation::RepeatOpening => {
                self.send_last_description(now, index);
                return false;
            }
            Negotiation::Ignore => return false,
        }
        let accepts = neighbor.accepts();
        self.neighbor_event(now, index, NeighborEvent::NegotiationDone);
        // §10.3: LSAs at MaxAge are not described, but retransmitted.
        for &(scope, key) in context.flushing {
            if self.carries(scope) && accepts(key.ls_type) {
                self.neighbors[index].retransmissions_mut().schedule(key, now);
            }
        }
        true
    }

    fn accept_description(&mut self, now: Time, index: usize, packet: &Description, context: &Context<'_>) {
        for header in &packet.headers {
            let Some(scope) = self.scope_of(header.key.ls_type) else {
                return self.neighbor_event(
                    now,
                    index,
                    NeighborEvent::Restart("it described an LSA of a type that does not belong here"),
                );
            };
            let held = context.database.get(scope, header.key);
            let theirs = held.map_or(Ordering::Greater, |entry| header.recency(&entry.header(now)));
            let neighbor = &mut self.neighbors[index];
            if theirs == Ordering::Greater {
                neighbor.requests_mut().add(*header, context.most_requests);
            }
            if held.is_some() && theirs != Ordering::Less {
                neighbor.exchange_mut().skip(header.key);
            }
        }
        let exchange = self.neighbors[index].exchange_mut();
        exchange.accept(packet);
        // The master is done when it hears the slave's last answer, and the slave when it has sent that answer.
        let master = exchange.is_master();
        if !(master && exchange.ends_with(packet)) {
            self.send_next_description(now, index, context.database);
            if master || !self.neighbors[index].exchange().ends_with(packet) {
                return;
            }
        }
        self.neighbors[index].exchange_mut().finish();
        self.neighbor_event(now, index, NeighborEvent::ExchangeDone);
    }

    /// Sends the next request if one is due, and ends state Loading when nothing is left to ask for.
    pub(super) fn send_requests(&mut self, now: Time, index: usize) {
        if !self.neighbors[index].is_exchanging() {
            return;
        }
        let (capacity, interval) = ((self.room() / Packet::REQUEST_ENTRY_LEN).max(1), self.config().retransmit());
        let neighbor = &mut self.neighbors[index];
        if let Some(keys) = neighbor.requests_mut().next_request(now, capacity, interval) {
            self.send_to(index, Packet::Request(keys));
        } else if neighbor.requests().is_empty() && neighbor.state() == NeighborState::Loading {
            self.neighbor_event(now, index, NeighborEvent::LoadingDone);
        }
    }

    pub(super) fn receive_request(&mut self, now: Time, index: usize, mut keys: Vec<LsaKey>, database: &mut Database) {
        keys.sort_unstable();
        keys.dedup();
        match keys.into_iter().map(|key| self.copy_for_sending(now, key, database)).collect() {
            Some(lsas) => self.send_lsas_to(index, lsas),
            None => self.neighbor_event(now, index, NeighborEvent::Restart("it requested an LSA that we do not have")),
        }
    }
}
