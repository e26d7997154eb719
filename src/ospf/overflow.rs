//! The limit on the size of the database, and what the router does while it is over it.

use super::database::Scope;
use super::instance::Instance;
use super::neighbor::NeighborEvent;
use super::rejection::Rejection;
use super::wire::{LsType, Lsa};
use crate::net::Time;

/// The limit in bytes is this many for each LSA allowed, so that huge LSAs cannot exhaust memory.
const BYTES_PER_LSA: usize = 128;
/// Percentages of the limit. Router- and network-LSAs may go over, so that externals cannot crowd
/// out the topology.
const FULL: usize = 100;
const FULL_FOR_TOPOLOGY: usize = 110;
const RECOVERED: usize = 90;

impl Instance {
    fn is_filled_to(&self, percent: usize) -> bool {
        let limit = self.config.max_lsas as usize * percent / 100;
        self.database.count() >= limit || self.database.bytes() >= limit * BYTES_PER_LSA
    }

    pub(super) fn check_room(&mut self, scope: Scope, lsa: &Lsa) -> Result<(), Rejection> {
        let key = lsa.key();
        let limit = if key.ls_type <= LsType::NETWORK { FULL_FOR_TOPOLOGY } else { FULL };
        let fits = |held: &super::database::Entry| {
            held.lsa.size() >= lsa.size() || self.database.bytes() < self.config.max_lsas as usize * BYTES_PER_LSA
        };
        if !self.is_filled_to(limit) || self.database.get(scope, key).is_some_and(fits) {
            return Ok(());
        }
        let rejection = Rejection::DatabaseFull(self.config.max_lsas);
        if !self.overflowing {
            tracing::error!(
                "{rejection}; new LSAs are refused, and transit traffic is steered away until there is room"
            );
            self.overflowing = true;
            self.work.links = true;
        }
        Err(rejection)
    }

    /// Once there is room again, fetches what was refused.
    pub(super) fn recover_from_overflow(&mut self, now: Time) {
        if self.overflowing && !self.is_filled_to(RECOVERED) {
            tracing::info!("the database has room again");
            self.overflowing = false;
            for interface in self.interfaces.values_mut() {
                interface.every_neighbor_event(now, NeighborEvent::Restart("fetching the LSAs that were refused"));
            }
            self.work.links = true;
        }
    }
}
