//! Database Description packets: receiving (§10.6), sending (§10.8), and RFC 5243.

use super::database::{Database, Scope};
use super::interface::Interface;
use super::neighbor::{NeighborEvent, NeighborState};
use super::rejection::Rejection;
use super::wire::{Description, DescriptionFlags as Flags, LsaHeader, LsaKey, Options, Packet};
use crate::net::Time;
use std::cmp::Ordering;
use std::collections::BTreeSet;

const OPENING: Flags = Flags(Flags::INIT.0 | Flags::MORE.0 | Flags::MASTER.0);
/// In retransmit intervals.
const SLAVE_PATIENCE: u32 = 8;

/// The state of the exchange with one neighbour.
#[derive(Clone, Debug)]
pub struct Exchange {
    pub sequence: u32,
    pub master: bool,
    /// When the master sends its packet again, or the slave stops waiting for the next.
    pub retransmit: Option<Time>,
    last_sent: Option<Description>,
    last_received: Option<(Flags, Options, u32)>,
    /// The Database summary list is every LSA after this key. It is not copied, as it can hold
    /// millions; an LSA that changes behind the key reaches the neighbour by flooding.
    described: Option<LsaKey>,
    /// RFC 5243: LSAs still ahead that the neighbour has shown it does not need.
    needless: BTreeSet<LsaKey>,
}

impl Exchange {
    pub fn new(sequence: u32) -> Self {
        Self {
            sequence,
            master: true,
            retransmit: None,
            last_sent: None,
            last_received: None,
            described: None,
            needless: BTreeSet::new(),
        }
    }
}

impl Interface {
    /// The actions on entering ExStart.
    pub(super) fn start_exchange(&mut self, now: Time, index: usize) {
        let exchange = &mut self.neighbors[index].exchange;
        exchange.sequence = exchange.sequence.wrapping_add(1);
        self.send_description(now, index, OPENING, Vec::new());
    }

    fn send_description(&mut self, now: Time, index: usize, flags: Flags, headers: Vec<LsaHeader>) {
        let options = self.options().with(Options::OPAQUE, true);
        let exchange = &mut self.neighbors[index].exchange;
        exchange.last_sent = Some(Description { mtu: 0, options, flags, sequence: exchange.sequence, headers });
        self.send_last_description(now, index);
    }

    pub(super) fn exchange_timed_out(&mut self, now: Time, index: usize) {
        match self.neighbors[index].exchange.master {
            true => self.send_last_description(now, index),
            // Not in the RFC: a late copy of an opening packet makes us the slave of a master that has finished.
            false => self.neighbor_event(now, index, NeighborEvent::Restart("the master of the exchange fell silent")),
        }
    }

    fn send_last_description(&mut self, now: Time, index: usize) {
        let retransmit = self.config().retransmit();
        let patience = (self.neighbors[index].state == NeighborState::Exchange)
            .then(|| self.config().dead().max(retransmit * SLAVE_PATIENCE));
        // Set anew each time, or a packet refused for its MTU would stay refused once that is mended.
        let mtu = if self.is_virtual() { 0 } else { u16::try_from(self.settings.mtu).unwrap_or(u16::MAX) };
        let exchange = &mut self.neighbors[index].exchange;
        exchange.retransmit = exchange.master.then_some(retransmit).or(patience).map(|wait| now + wait);
        if let Some(description) = exchange.last_sent.clone() {
            self.send_to(index, Packet::Description(Description { mtu, ..description }));
        }
    }

    /// Describes the top of the summary list.
    fn send_next_description(&mut self, now: Time, index: usize, database: &Database) {
        let capacity = (self.room().saturating_sub(Description::FIXED_LEN) / LsaHeader::LEN).max(1);
        let neighbor = &self.neighbors[index];
        let wanted = |key: &LsaKey| neighbor.accepts(key.ls_type) && !neighbor.exchange.needless.contains(key);
        let mut headers = Vec::new();
        for scope in self.scopes() {
            let ahead = database
                .scope_after(scope, neighbor.exchange.described)
                .filter(|(key, entry)| entry.is_live() && wanted(key));
            headers.extend(ahead.take(capacity + 1).map(|(_, entry)| entry.header(now)));
        }
        headers.sort_by_key(|header| header.key);
        let more = headers.len() > capacity;
        headers.truncate(capacity);
        let exchange = &mut self.neighbors[index].exchange;
        if let Some(last) = headers.last() {
            exchange.described = Some(last.key);
            exchange.needless = exchange.needless.split_off(&last.key);
        }
        let flags = Flags::default().with(Flags::MORE, more).with(Flags::MASTER, exchange.master);
        self.send_description(now, index, flags, headers);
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
        if u32::from(packet.mtu) > self.settings.mtu && !self.config().mtu_ignore && !self.is_virtual() {
            return Err(Rejection::Mtu { theirs: packet.mtu, ours: self.settings.mtu });
        }
        self.neighbor_event(now, index, NeighborEvent::TwoWayReceived);
        let neighbor = &self.neighbors[index];
        let duplicate = neighbor.exchange.last_received == Some((packet.flags, packet.options, packet.sequence));
        match neighbor.state {
            NeighborState::ExStart => {
                if self.negotiate(now, index, packet, context) {
                    self.accept_description(now, index, packet, context);
                }
            }
            _ if !neighbor.floods() => return Err(Rejection::NeighborState),
            _ if duplicate && neighbor.exchange.master => {}
            _ if duplicate => self.send_last_description(now, index),
            _ => match self.mismatch(index, packet) {
                None => self.accept_description(now, index, packet, context),
                Some(cause) => {
                    self.neighbor_event(now, index, NeighborEvent::Restart(cause));
                    // If this packet opens the new exchange, take it now and save a retransmission.
                    if packet.flags == OPENING && self.neighbors[index].router_id > self.router_id {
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
        let opening = packet.flags.0 & OPENING.0 == OPENING.0 && packet.headers.is_empty();
        let answering = !packet.flags.has(Flags::INIT)
            && !packet.flags.has(Flags::MASTER)
            && packet.sequence == neighbor.exchange.sequence;
        match neighbor.router_id.cmp(&self.router_id) {
            Ordering::Greater if opening => neighbor.exchange.master = false,
            Ordering::Less if answering => {}
            // It has only now entered ExStart, so it has not seen our opening packet.
            Ordering::Less if opening => {
                self.send_last_description(now, index);
                return false;
            }
            _ => return false,
        }
        neighbor.options = packet.options;
        self.neighbor_event(now, index, NeighborEvent::NegotiationDone);
        // §10.3: LSAs at MaxAge are not described, but retransmitted.
        for &(scope, key) in context.flushing {
            if self.carries(scope) && self.neighbors[index].accepts(key.ls_type) {
                self.neighbors[index].retransmissions.schedule(key, now);
            }
        }
        true
    }

    /// Why a packet that is no duplicate is not the next in sequence either.
    fn mismatch(&self, index: usize, packet: &Description) -> Option<&'static str> {
        let neighbor = &self.neighbors[index];
        let exchange = &neighbor.exchange;
        let expected = exchange.sequence.wrapping_add(u32::from(!exchange.master));
        let causes = [
            (packet.flags.has(Flags::INIT), "it restarted the database exchange"),
            (neighbor.state != NeighborState::Exchange, "a new Database Description came after the exchange"),
            (packet.flags.has(Flags::MASTER) == exchange.master, "it disagrees about who is master"),
            (packet.options != neighbor.options, "its options changed during the exchange"),
            (packet.sequence != expected, "a Database Description came out of sequence"),
        ];
        causes.into_iter().find(|(holds, _)| *holds).map(|(_, cause)| cause)
    }

    fn accept_description(&mut self, now: Time, index: usize, packet: &Description, context: &Context<'_>) {
        self.neighbors[index].exchange.last_received = Some((packet.flags, packet.options, packet.sequence));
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
                neighbor.requests.add(*header, context.most_requests);
            }
            if held.is_some() && theirs != Ordering::Less && Some(header.key) > neighbor.exchange.described {
                neighbor.exchange.needless.insert(header.key);
            }
        }
        let exchange = &mut self.neighbors[index].exchange;
        let finished = |exchange: &Exchange| {
            !packet.flags.has(Flags::MORE)
                && exchange.last_sent.as_ref().is_some_and(|sent| !sent.flags.has(Flags::MORE))
        };
        exchange.sequence = packet.sequence.wrapping_add(exchange.master.into());
        let master = exchange.master;
        if !(master && finished(exchange)) {
            self.send_next_description(now, index, context.database);
            if master || !finished(&self.neighbors[index].exchange) {
                return;
            }
        }
        let exchange = &mut self.neighbors[index].exchange;
        exchange.retransmit = None;
        exchange.needless.clear();
        self.neighbor_event(now, index, NeighborEvent::ExchangeDone);
    }
}

/// What an exchange reads of the router as a whole.
pub struct Context<'a> {
    pub database: &'a Database,
    /// The LSAs at MaxAge.
    pub flushing: &'a BTreeSet<(Scope, LsaKey)>,
    pub most_requests: usize,
}
