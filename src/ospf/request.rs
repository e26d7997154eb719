//! Link State Request packets: sending (§10.9) and answering (§10.7).

use super::database::Database;
use super::interface::Interface;
use super::neighbor::{NeighborEvent, NeighborState};
use super::wire::{LsaHeader, LsaKey, Packet};
use crate::net::Time;
use std::collections::BTreeMap;

/// The LSAs that a neighbour has and we want.
#[derive(Clone, Debug, Default)]
pub struct RequestList {
    wanted: BTreeMap<LsaKey, LsaHeader>,
    /// The keys of the one outstanding packet, and when to send it again.
    asked: Vec<LsaKey>,
    retransmit: Option<Time>,
}

impl RequestList {
    pub fn add(&mut self, header: LsaHeader, limit: usize) {
        if self.wanted.len() < limit {
            self.wanted.insert(header.key, header);
        }
    }

    pub fn get(&self, key: LsaKey) -> Option<&LsaHeader> {
        self.wanted.get(&key)
    }

    pub fn remove(&mut self, key: LsaKey) {
        self.wanted.remove(&key);
    }

    pub fn count(&self) -> usize {
        self.wanted.len()
    }

    pub fn is_empty(&self) -> bool {
        self.wanted.is_empty()
    }

    pub fn deadline(&self) -> Option<Time> {
        self.retransmit
    }
}

impl Interface {
    /// Asks for more as soon as the last request is answered, and notices when nothing is left.
    pub(super) fn send_requests(&mut self, now: Time, index: usize) {
        if !self.neighbors[index].is_exchanging() {
            return;
        }
        let capacity = (self.room() / Packet::REQUEST_ENTRY_LEN).max(1);
        let retransmit = now + self.config().retransmit();
        let list = &mut self.neighbors[index].requests;
        while list.asked.last().is_some_and(|key| !list.wanted.contains_key(key)) {
            list.asked.pop();
        }
        if list.wanted.is_empty() {
            *list = RequestList::default();
            if self.neighbors[index].state == NeighborState::Loading {
                self.neighbor_event(now, index, NeighborEvent::LoadingDone);
            }
        } else if list.asked.is_empty() || list.retransmit.is_some_and(|at| at <= now) {
            list.asked = list.wanted.keys().take(capacity).copied().collect();
            list.retransmit = Some(retransmit);
            let packet = Packet::Request(list.asked.clone());
            self.send_to(index, packet);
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
