//! Flooding an LSA onwards (§13.3) and retransmitting it (§13.6), at a pace that peers can take.

use super::database::{Database, Scope};
use super::instance::Instance;
use super::interface::{Interface, InterfaceId, InterfaceState};
use super::wire::{Lsa, LsaHeader, LsaKey};
use crate::net::{Time, earliest};
use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::time::Duration;

/// RFC 4222 §2 (4): an interface sends at most `BURST` packets of updates every `GAP`.
const BURST: usize = 8;
const GAP: Duration = Duration::from_millis(2);

/// A neighbour discards an instance that follows another within MinLSArrival. Such an instance is
/// retransmitted after this long, instead of a whole RxmtInterval.
pub const PAST_MIN_LS_ARRIVAL: Duration = Duration::from_millis(1100);

/// LSAs waiting for their first transmission. Key order puts changes of topology before externals.
#[derive(Clone, Debug, Default)]
pub struct FloodQueue {
    /// True for an LSA that closely follows its predecessor.
    waiting: BTreeMap<LsaKey, bool>,
    window_end: Time,
    /// Bytes that may still be sent in this window.
    allowance: isize,
}

impl FloodQueue {
    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }
}

/// The interface and the index of the neighbour that an LSA came from.
pub type Source = (InterfaceId, usize);

impl Instance {
    /// Returns whether the LSA goes back out of the interface that it came from.
    pub(super) fn flood(&mut self, now: Time, scope: Scope, header: &LsaHeader, source: Option<Source>) -> bool {
        let hasty =
            self.database.get(scope, header.key).is_some_and(|entry| entry.sent_within(PAST_MIN_LS_ARRIVAL, now));
        let mut flooded_back = false;
        for interface in self.interfaces.values_mut().filter(|interface| interface.carries(scope)) {
            let sender = source.filter(|(id, _)| *id == interface.id).map(|(_, index)| index);
            flooded_back |= interface.flood(now, header, sender, hasty) && sender.is_some();
        }
        flooded_back
    }
}

impl Interface {
    fn flood(&mut self, now: Time, header: &LsaHeader, sender: Option<usize>, hasty: bool) -> bool {
        let key = header.key;
        // (3) and (4): the designated router has flooded it here, or is about to.
        let left_to_others = sender.is_some_and(|index| {
            self.state == InterfaceState::Backup || self.is_designated_or_backup(self.neighbors[index].address)
        });
        let retransmit = now + self.config().retransmit();
        let mut listed = false;
        // (1a).
        for (index, neighbor) in self.neighbors.iter_mut().enumerate().filter(|(_, neighbor)| neighbor.floods()) {
            // §13 (5c).
            neighbor.retransmissions.remove(key);
            // (1b).
            let against_request =
                neighbor.requests.get(key).map_or(Ordering::Greater, |requested| header.recency(requested));
            if against_request != Ordering::Less {
                neighbor.requests.remove(key);
            }
            // (1c) and (1d).
            if against_request == Ordering::Greater && sender != Some(index) && neighbor.accepts(key.ls_type) {
                listed = true;
                match left_to_others {
                    true => neighbor.retransmissions.schedule(key, retransmit),
                    false => neighbor.retransmissions.add(key),
                }
            }
        }
        // (2) and (5).
        let sends = listed && !left_to_others;
        if sends {
            self.flood_queue.waiting.insert(key, hasty);
        }
        sends
    }

    /// Sends queued LSAs, then due retransmissions, as far as the pace allows.
    pub(super) fn send_updates(&mut self, now: Time, database: &mut Database) {
        if self.update_deadline().is_none_or(|at| at > now) {
            return;
        }
        if now >= self.flood_queue.window_end {
            self.flood_queue.window_end = now + GAP;
            self.flood_queue.allowance = (BURST * self.room().clamp(500, 1500)) as isize;
        }
        let interval = self.config().retransmit();
        let first_time = self.take_paced(now, database, |interface| {
            let (key, hasty) = interface.flood_queue.waiting.pop_first()?;
            let due = now + if hasty { PAST_MIN_LS_ARRIVAL } else { interval };
            interface.neighbors.iter_mut().for_each(|neighbor| neighbor.retransmissions.start_timer(key, due));
            Some(key)
        });
        for update in self.pack(first_time) {
            self.send_to_all(update);
        }
        for index in 0..self.neighbors.len() {
            let again = self.take_paced(now, database, |interface| {
                interface.neighbors[index].retransmissions.next_due(now, interval)
            });
            self.send_lsas_to(index, again);
        }
    }

    fn take_paced(
        &mut self,
        now: Time,
        database: &mut Database,
        mut next: impl FnMut(&mut Self) -> Option<LsaKey>,
    ) -> Vec<Lsa> {
        let mut lsas = Vec::new();
        while self.flood_queue.allowance > 0
            && let Some(key) = next(self)
        {
            if let Some(lsa) = self.copy_for_sending(now, key, database) {
                self.flood_queue.allowance -= lsa.size() as isize;
                lsas.push(lsa);
            }
        }
        lsas
    }

    pub(super) fn update_deadline(&self) -> Option<Time> {
        let queue = &self.flood_queue;
        let retransmissions = self.neighbors.iter().map(|neighbor| neighbor.retransmissions.deadline());
        let wanted = earliest(retransmissions.chain([(!queue.is_empty()).then_some(Time::START)]))?;
        Some(if queue.allowance > 0 { wanted } else { wanted.max(queue.window_end) })
    }
}
