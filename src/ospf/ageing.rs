//! Ageing the database (§14): refreshing our LSAs, and flushing those that reach MaxAge.
//!
//! No LSA has a timer of its own. The database is walked, in slices, when the first one is due.

use super::database::{Entry, Position, Scope};
use super::instance::Instance;
use super::wire::{LsAge, LsType, LsaKey};
use crate::net::{RouterId, Time, earliest};
use std::collections::BTreeSet;
use std::ops::Bound;
use std::time::Duration;

/// LSAs examined at one go, so that hellos never wait long.
const SLICE: usize = 2048;
/// The least time between two walks.
const REST: Duration = Duration::from_secs(1);
/// A walk also refreshes the LSAs that would be due this soon, which saves later walks.
const REFRESH_EARLY: Duration = Duration::from_secs(30);

#[derive(Clone, Debug, Default)]
pub struct Ageing {
    /// The LSAs at MaxAge, which wait for their acknowledgments.
    pub flushing: BTreeSet<Position>,
    next_removal: Option<Time>,
    removal_position: Option<Position>,
    /// No LSA needs attention before this.
    next_walk: Option<Time>,
    walk_position: Option<Position>,
}

fn due(entry: &Entry, us: RouterId) -> Time {
    entry.reaches(if entry.lsa.key().advertising_router == us { LsAge::REFRESH } else { LsAge::MAX })
}

impl Ageing {
    /// Takes note of an LSA being installed.
    pub fn note(&mut self, now: Time, scope: Scope, entry: &Entry, us: RouterId) {
        let position = (scope, entry.lsa.key());
        if entry.is_live() {
            self.flushing.remove(&position);
            self.next_walk = earliest([self.next_walk, Some(due(entry, us).max(now + REST))]);
        } else {
            self.flushing.insert(position);
            self.next_removal.get_or_insert(now + REST);
        }
    }

    /// A neighbour could never acknowledge the flush of an LSA that is gone.
    pub fn forget(&mut self, scope: Scope) {
        let key = |byte, word| LsaKey { ls_type: LsType(byte), id: word, advertising_router: RouterId(word) };
        self.flushing.extract_if((scope, key(0, 0))..=(scope, key(u8::MAX, u32::MAX)), |_| true).for_each(drop);
    }

    pub fn deadline(&self) -> Option<Time> {
        earliest([self.next_walk, self.next_removal, self.walk_position.map(|_| Time::START)])
    }
}

impl Instance {
    pub(super) fn age_database(&mut self, now: Time) {
        if self.ageing.walk_position.is_some() || self.ageing.next_walk.take_if(|at| *at <= now).is_some() {
            self.walk_slice(now);
        }
        if self.ageing.next_removal.take_if(|at| *at <= now).is_some() {
            self.remove_flushed(now);
        }
    }

    fn walk_slice(&mut self, now: Time) {
        let mut expired = Vec::new();
        let mut last = None;
        for (scope, key, entry) in self.database.after(self.ageing.walk_position).take(SLICE) {
            last = Some((scope, key));
            let early = if key.advertising_router == self.router_id { REFRESH_EARLY } else { Duration::ZERO };
            match due(entry, self.router_id) {
                _ if !entry.is_live() => {}
                at if at <= now + early => expired.push((scope, key)),
                at => self.ageing.next_walk = earliest([self.ageing.next_walk, Some(at.max(now + REST))]),
            }
        }
        self.ageing.walk_position = last;
        for (scope, key) in expired {
            if key.advertising_router == self.router_id {
                self.refresh(now, scope, key)
            } else {
                self.flush(now, scope, key)
            }
        }
    }

    /// Sets an LSA's age to MaxAge and floods it (§14, §14.1).
    pub(super) fn flush(&mut self, now: Time, scope: Scope, key: LsaKey) {
        if let Some(entry) = self.database.get(scope, key).filter(|entry| entry.is_live()) {
            self.publish(now, scope, entry.lsa.at_age(LsAge::MAX));
        }
    }

    /// Removes the LSAs at MaxAge that nobody needs any more.
    fn remove_flushed(&mut self, now: Time) {
        let start = self.ageing.removal_position.take().map_or(Bound::Unbounded, Bound::Excluded);
        let limit = if self.is_exchanging() { 0 } else { SLICE };
        let slice: Vec<Position> = self.ageing.flushing.range((start, Bound::Unbounded)).take(limit).copied().collect();
        for &(scope, key) in &slice {
            let carriers = self.interfaces.values().filter(|interface| interface.carries(scope));
            if !carriers
                .flat_map(|interface| &interface.neighbors)
                .any(|neighbor| neighbor.retransmissions.contains(key))
            {
                self.ageing.flushing.remove(&(scope, key));
                if let Some(entry) =
                    self.database.remove(scope, key).filter(|_| key.advertising_router == self.router_id)
                {
                    self.origin.retire(now, (scope, key), entry.lsa.header().sequence);
                }
            }
        }
        if slice.len() == SLICE {
            (self.ageing.removal_position, self.ageing.next_removal) = (slice.last().copied(), Some(now));
        } else {
            self.ageing.next_removal = (!self.ageing.flushing.is_empty()).then_some(now + REST);
            self.recover_from_overflow(now);
        }
    }
}
