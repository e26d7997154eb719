//! The neighbor data structure (§10): what one router has told us, and the lists that we keep for it.

use super::election::{Candidate, Elected, name_of};
use super::exchange::Exchange;
use super::neighbor_state::{NeighborEvent, NeighborState};
use super::packets::Sender;
use super::request::RequestList;
use super::retransmission::RetransmissionList;
use crate::net::{RouterId, Time, earliest};
use crate::ospf::auth::{Keying, Verified};
use crate::ospf::wire::{Hello, LsType, LsaHeader, Options};
use std::cmp::Ordering;
use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

#[derive(Clone, Debug)]
pub struct Neighbor {
    state: NeighborState,
    since: Time,
    /// Zero for a configured neighbor that has not been heard.
    router_id: RouterId,
    address: IpAddr,
    /// From its Hellos. Zero in OSPFv2.
    interface_id: u32,
    priority: u8,
    designated: Option<Ipv4Addr>,
    backup: Option<Ipv4Addr>,
    /// From its Database Description packets.
    options: Options,
    inactivity: Option<Time>,
    /// The last cryptographic sequence number for each type of packet.
    crypto_sequences: [Option<u64>; 5],
    /// Of its last packet.
    last_verified: Verified,
    /// How its last Hello was keyed, if that was with a secret for which it matters.
    keying: Option<Keying>,
    /// Its hellos come by unicast, so ours should too.
    unicast: bool,
    /// When a neighbor in state Down is next sent a Hello (§9.5.1).
    next_poll: Time,
    /// The end of its grace period, while we help it to restart (RFC 3623 §3).
    helped_until: Option<Time>,
    exchange: Exchange,
    requests: RequestList,
    retransmissions: RetransmissionList,
}

impl Neighbor {
    pub(super) fn new(now: Time, address: IpAddr, priority: u8, dd_sequence: u32) -> Self {
        Self {
            state: NeighborState::Down,
            since: now,
            router_id: RouterId(0),
            address,
            interface_id: 0,
            priority,
            designated: None,
            backup: None,
            options: Options::default(),
            inactivity: None,
            crypto_sequences: Default::default(),
            last_verified: Verified::default(),
            keying: None,
            unicast: false,
            next_poll: now,
            helped_until: None,
            exchange: Exchange::new(dd_sequence),
            requests: RequestList::default(),
            retransmissions: RetransmissionList::default(),
        }
    }

    pub fn state(&self) -> NeighborState {
        self.state
    }

    pub fn since(&self) -> Time {
        self.since
    }

    pub fn router_id(&self) -> RouterId {
        self.router_id
    }

    pub fn address(&self) -> IpAddr {
        self.address
    }

    /// What the election knows it by.
    pub fn election_name(&self) -> Ipv4Addr {
        name_of(self.address, self.router_id)
    }

    pub fn interface_id(&self) -> u32 {
        self.interface_id
    }

    pub fn priority(&self) -> u8 {
        self.priority
    }

    pub fn designated(&self) -> Option<Ipv4Addr> {
        self.designated
    }

    /// That of the key which it sends with.
    pub fn key_id(&self) -> Option<u32> {
        self.last_verified.key_id
    }

    pub fn inactivity(&self) -> Option<Time> {
        self.inactivity
    }

    pub fn helped_until(&self) -> Option<Time> {
        self.helped_until
    }

    pub fn requests(&self) -> &RequestList {
        &self.requests
    }

    pub fn retransmissions(&self) -> &RetransmissionList {
        &self.retransmissions
    }

    pub(super) fn options(&self) -> Options {
        self.options
    }

    /// The sequence number that shows a packet to be a replay, if one does. OSPFv2 may repeat a number (D.5.3 (2)).
    /// OSPFv3 and RFC 7474 may not, but their types of packet may overtake each other (RFC 7166 §4.6).
    pub(super) fn replayed_after(&self, sender: &Sender) -> Option<u64> {
        let sequence = sender.verified.sequence?;
        match sender.verified.is_unique {
            _ if sender.verified.is_unique != self.last_verified.is_unique => None,
            false => self.crypto_sequences.into_iter().max()?.filter(|last| sequence < *last),
            true => self.crypto_sequences[usize::from(sender.packet_type - 1)].filter(|last| sequence <= *last),
        }
    }

    pub(super) fn keying(&self) -> Option<Keying> {
        self.keying
    }

    pub(super) fn unicast(&self) -> bool {
        self.unicast
    }

    pub(super) fn exchange(&self) -> &Exchange {
        &self.exchange
    }

    pub(super) fn exchange_mut(&mut self) -> &mut Exchange {
        &mut self.exchange
    }

    pub(super) fn requests_mut(&mut self) -> &mut RequestList {
        &mut self.requests
    }

    pub(super) fn retransmissions_mut(&mut self) -> &mut RetransmissionList {
        &mut self.retransmissions
    }

    pub fn we_are_master(&self) -> bool {
        self.exchange.is_master()
    }

    pub fn is_full(&self) -> bool {
        self.state == NeighborState::Full
    }

    /// Whether our LSAs show the adjacency.
    pub fn is_advertised(&self) -> bool {
        self.is_full() || self.helped_until.is_some()
    }

    /// When it is declared down, unless a Hello arrives first.
    pub fn expiry(&self) -> Option<Time> {
        self.inactivity.filter(|_| self.helped_until.is_none())
    }

    pub fn floods(&self) -> bool {
        self.state >= NeighborState::Exchange
    }

    pub fn is_exchanging(&self) -> bool {
        self.floods() && !self.is_full()
    }

    pub fn deadline(&self) -> Option<Time> {
        earliest([self.expiry(), self.helped_until, self.exchange.deadline(), self.requests.deadline()])
    }

    /// RFC 5250 §3.1: tells which types of LSA it may be sent. Opaque LSAs go only to neighbors that know them.
    pub(super) fn accepts(&self) -> impl Fn(LsType) -> bool + use<> {
        let knows_opaque = self.options.has(Options::OPAQUE);
        move |ls_type| knows_opaque || !ls_type.is_opaque()
    }

    pub(super) fn candidate(&self) -> Candidate {
        Candidate::new(
            self.priority,
            self.router_id,
            self.election_name(),
            Elected { designated: self.designated, backup: self.backup },
        )
    }

    /// Runs the state machine (§10.3). Returns the new state, if the event caused a transition.
    pub(super) fn handle(
        &mut self,
        now: Time,
        event: NeighborEvent,
        adjacent: bool,
        dead: Duration,
    ) -> Option<NeighborState> {
        if matches!(
            (self.state, event),
            (_, NeighborEvent::HelloReceived) | (NeighborState::Down, NeighborEvent::Start)
        ) {
            self.inactivity = Some(now + dead);
        }
        let to = self.state.after(event, adjacent, !self.requests.is_empty())?;
        (self.state, self.since) = (to, now);
        if to <= NeighborState::ExStart {
            self.exchange.reset();
            self.requests = RequestList::default();
            self.retransmissions = RetransmissionList::default();
        } else if to == NeighborState::Full {
            // The last request may have been answered before the exchange ended, with its timer still running.
            self.requests = RequestList::default();
        }
        if to == NeighborState::Down {
            (self.inactivity, self.helped_until, self.crypto_sequences) = Default::default();
            (self.designated, self.backup) = (None, None);
        }
        Some(to)
    }

    /// Remembers the cryptographic sequence number of an accepted packet, to refuse replays.
    pub(super) fn note_packet(&mut self, sender: &Sender) {
        if std::mem::replace(&mut self.last_verified, sender.verified).is_unique != sender.verified.is_unique {
            self.crypto_sequences = Default::default();
        }
        self.crypto_sequences[usize::from(sender.packet_type - 1)] = sender.verified.sequence;
    }

    /// Takes in a Hello. Returns whether the neighbor's priority, or a role that it claims, has changed.
    pub(super) fn note_hello(&mut self, sender: &Sender, hello: &Hello) -> bool {
        self.note_packet(sender);
        self.keying = sender.verified.keying;
        // RFC 3623 §3: a restarting router has forgotten the election, so we keep what it said before.
        if self.helped_until.is_some() {
            return false;
        }
        let own = Some(name_of(sender.address, sender.router_id));
        let claims = |neighbor: &Self| (neighbor.priority, neighbor.designated == own, neighbor.backup == own);
        let before = claims(self);
        (self.router_id, self.address, self.unicast) = (sender.router_id, sender.address, sender.unicast);
        (self.priority, self.designated, self.backup) = (hello.priority, hello.designated, hello.backup);
        self.interface_id = hello.interface_id;
        claims(self) != before
    }

    /// Returns whether the address is a new one.
    pub(super) fn move_to(&mut self, address: IpAddr) -> bool {
        std::mem::replace(&mut self.address, address) != address
    }

    pub(super) fn set_options(&mut self, options: Options) {
        self.options = options;
    }

    /// Whether to send it a Hello now. One that is down gets a Hello only every `poll_interval` (§9.5.1).
    pub(super) fn take_hello_turn(&mut self, now: Time, poll_interval: Duration) -> bool {
        let is_due = self.state != NeighborState::Down || self.next_poll <= now;
        if is_due {
            self.next_poll = now + poll_interval;
        }
        is_due
    }

    pub(super) fn start_helping(&mut self, until: Time) {
        self.helped_until = Some(until);
    }

    /// Returns whether it was being helped.
    pub(super) fn stop_helping(&mut self) -> bool {
        self.helped_until.take().is_some()
    }

    /// Updates the lists for a new instance of an LSA. Returns whether the neighbor may lack that instance.
    pub(super) fn note_new_instance(&mut self, header: &LsaHeader) -> bool {
        // §13 (5c).
        self.retransmissions.remove(header.key);
        // §13.3 (1b).
        let against_request =
            self.requests.get(header.key).map_or(Ordering::Greater, |requested| header.recency(requested));
        if against_request != Ordering::Less {
            self.requests.remove(header.key);
        }
        against_request == Ordering::Greater
    }
}
