//! A router's sessions, one for each neighbour that asks for it (RFC 5881 §3).

use super::{Packet, Session};
use crate::config::BfdConfig;
use crate::net::{IfIndex, Time, earliest};
use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::num::NonZeroU32;

/// A neighbour's interface and address.
pub type Peer = (IfIndex, Ipv4Addr);

pub struct Sessions {
    sessions: BTreeMap<Peer, Session>,
    last_discriminator: NonZeroU32,
}

impl Sessions {
    pub fn new(seed: u32) -> Self {
        Self { sessions: BTreeMap::new(), last_discriminator: NonZeroU32::MIN.saturating_add(seed >> 1) }
    }

    /// Starts, adjusts and ends sessions. Returns the last packet of each that ends.
    pub fn configure(&mut self, now: Time, wanted: &BTreeMap<Peer, BfdConfig>) -> Vec<(Peer, Packet)> {
        for (&peer, &config) in wanted {
            let start = || {
                self.last_discriminator = self.last_discriminator.checked_add(1).unwrap_or(NonZeroU32::MIN);
                Session::new(config, self.last_discriminator)
            };
            self.sessions.entry(peer).or_insert_with(start).configure(config);
        }
        let ended = self.sessions.extract_if(.., |peer, _| !wanted.contains_key(peer));
        // A session that has failed says so, as AdminDown would hide the failure from a neighbour that still hears us.
        let last_words =
            ended.filter(|(_, session)| session.state == super::State::Up).filter_map(|(peer, mut session)| {
                session.shut_down();
                Some((peer, session.poll(now)?))
            });
        last_words.collect()
    }

    pub fn get(&self, peer: Peer) -> Option<&Session> {
        self.sessions.get(&peer)
    }

    /// Takes the payload of a UDP datagram that arrived with TTL 255.
    pub fn receive(&mut self, now: Time, peer: Peer, payload: &[u8]) {
        if let Some((session, packet)) = self.sessions.get_mut(&peer).zip(Packet::parse(payload)) {
            session.receive(now, packet);
        }
    }

    /// Runs the timers, and returns the packets to send.
    pub fn poll(&mut self, now: Time) -> Vec<(Peer, Packet)> {
        let due = self
            .sessions
            .iter_mut()
            .flat_map(|(peer, session)| std::iter::from_fn(|| Some((*peer, session.poll(now)?))));
        due.collect()
    }

    /// The neighbours whose paths have failed since the last call.
    pub fn take_failures(&mut self) -> Vec<Peer> {
        self.sessions.iter_mut().filter_map(|(peer, session)| session.take_failure().then_some(*peer)).collect()
    }

    pub fn deadline(&self) -> Option<Time> {
        earliest(self.sessions.values().map(Session::deadline))
    }
}
