//! Electing the designated router and its backup (§9.4).

use super::interface::{Interface, InterfaceState};
use super::neighbor::{NeighborEvent, NeighborState};
use crate::config::NetworkType;
use crate::net::{RouterId, Time};
use std::net::Ipv4Addr;

#[derive(Clone, Copy)]
struct Candidate {
    rank: (u8, RouterId),
    address: Ipv4Addr,
    claims_designated: bool,
    claims_backup: bool,
}

impl Candidate {
    fn new(rank: (u8, RouterId), address: Ipv4Addr, (designated, backup): Elected) -> Self {
        Self { rank, address, claims_designated: designated == Some(address), claims_backup: backup == Some(address) }
    }
}

/// The addresses of the designated router and of the backup.
type Elected = (Option<Ipv4Addr>, Option<Ipv4Addr>);

impl Interface {
    /// Handles WaitTimer, BackupSeen (which expires the wait timer) and NeighborChange.
    pub(super) fn run_election_if_due(&mut self, now: Time) {
        let changed = std::mem::take(&mut self.election_due);
        let due = match self.state {
            InterfaceState::Waiting => self.wait_timer.is_some_and(|at| at <= now),
            InterfaceState::Other | InterfaceState::Backup | InterfaceState::Designated => changed,
            _ => false,
        };
        if due {
            self.wait_timer = None;
            self.elect(now);
        }
    }

    fn elect(&mut self, now: Time) {
        let us = Some(self.address());
        let role = |(designated, backup): Elected| match us {
            _ if designated == us => InterfaceState::Designated,
            _ if backup == us => InterfaceState::Backup,
            _ => InterfaceState::Other,
        };
        // (1) to (3).
        let before = (self.designated, self.backup);
        let mut elected = self.count_votes(before);
        // (4): our own claims have changed, so count again.
        if role(elected) != role(before) {
            elected = self.count_votes(elected);
        }
        // (5).
        (self.designated, self.backup) = elected;
        let was = std::mem::replace(&mut self.state, role(elected));
        if elected == before && was == self.state {
            return;
        }
        tracing::debug!(interface = self.name(), state = %self.state, "designated routers changed");
        self.links_changed = true;
        self.hurry_hello(now);
        for index in 0..self.neighbors.len() {
            // (6).
            if self.config().network == NetworkType::Nbma
                && self.state != InterfaceState::Other
                && self.neighbors[index].priority == 0
            {
                self.neighbor_event(now, index, NeighborEvent::Start);
            }
            // (7).
            self.neighbor_event(now, index, NeighborEvent::AdjOk);
        }
    }

    /// Steps (2) and (3), with `ours` as what this router claims.
    fn count_votes(&self, ours: Elected) -> Elected {
        let neighbors = self.neighbors.iter().filter(|neighbor| neighbor.state >= NeighborState::TwoWay);
        let candidates = neighbors
            .map(|neighbor| {
                Candidate::new(
                    (neighbor.priority, neighbor.router_id),
                    neighbor.address,
                    (neighbor.designated, neighbor.backup),
                )
            })
            .chain([Candidate::new((self.config().priority, self.router_id), self.address(), ours)])
            .filter(|candidate| candidate.rank.0 > 0);
        let (claimants, others): (Vec<_>, Vec<_>) = candidates.partition(|candidate| candidate.claims_designated);
        let backup = others.iter().max_by_key(|candidate| (candidate.claims_backup, candidate.rank));
        let designated = claimants.iter().max_by_key(|candidate| candidate.rank).or(backup);
        (designated.map(|winner| winner.address), backup.map(|winner| winner.address))
    }
}
