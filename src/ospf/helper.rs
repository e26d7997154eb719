//! Helping a neighbour through its graceful restart (RFC 3623 §3).

use super::database::Scope;
use super::instance::Instance;
use super::interface::Interface;
use super::wire::{Grace, LsaKey};
use crate::net::Time;
use std::time::Duration;

/// §2.1: any longer, and the neighbour's LSAs could age out.
const LONGEST_GRACE: u32 = 1800;

impl Instance {
    /// Looks at a link-local opaque LSA that has just been installed.
    pub(super) fn receive_grace(&mut self, now: Time, scope: Scope, key: LsaKey) {
        let Scope::Link(id) = scope else { return };
        let Some(entry) = self.database.get(scope, key).filter(|_| key == Grace::key(key.advertising_router)) else {
            return;
        };
        let Some(interface) = self.interfaces.get_mut(&id) else { return };
        let Some(index) = interface.neighbors.iter().position(|neighbor| neighbor.router_id == key.advertising_router)
        else {
            return;
        };
        // §3.2 (1).
        if !entry.is_live() {
            return interface.stop_helping(index, "its restart is complete");
        }
        let Ok(grace) = Grace::parse(entry.lsa.body_bytes()) else { return };
        let left = grace.period.min(LONGEST_GRACE).saturating_sub(entry.age(now).seconds().into());
        let neighbor = &interface.neighbors[index];
        let is_change = |key: LsaKey| {
            let held = interface.scope_of(key.ls_type).and_then(|scope| self.database.get(scope, key));
            !key.ls_type.is_opaque() && held.is_some_and(|entry| entry.changed)
        };
        // §3.1 (1) to (5).
        let refusals = [
            (!neighbor.is_full(), "it is not fully adjacent"),
            (neighbor.retransmissions.keys().any(is_change), "it has missed a change of topology"),
            (left == 0, "its grace period is over"),
            (!self.config.graceful_restart.helper, "`graceful-restart.helper` is off"),
            (self.restart.is_some(), "we are restarting too"),
        ];
        let (name, router_id) = (interface.name(), neighbor.router_id);
        match refusals.into_iter().find(|(holds, _)| *holds && neighbor.helped_until.is_none()) {
            Some((_, cause)) => tracing::info!("{name}: not helping neighbor {router_id} to restart: {cause}"),
            None => {
                tracing::info!("{name}: helping neighbor {router_id} to restart, for up to {left} s");
                interface.neighbors[index].helped_until = Some(now + Duration::from_secs(left.into()));
                self.helping = true;
            }
        }
    }

    /// §3.2 (2).
    pub(super) fn end_grace_periods(&mut self, now: Time) {
        if self.helping {
            self.stop_helping_where("its grace period is over", |interface, index| {
                interface.neighbors[index].helped_until <= Some(now)
            });
        }
    }

    /// §3.2 (3), for an LSA whose contents have changed.
    pub(super) fn stop_helping_for(&mut self, scope: Scope, key: LsaKey) {
        if self.helping && !key.ls_type.is_opaque() {
            self.stop_helping_where("the topology changed", |interface, index| {
                interface.carries(scope) && interface.neighbors[index].router_id != key.advertising_router
            });
        }
    }

    fn stop_helping_where(&mut self, cause: &str, chosen: impl Fn(&Interface, usize) -> bool) {
        for interface in self.interfaces.values_mut() {
            for index in 0..interface.neighbors.len() {
                if chosen(interface, index) {
                    interface.stop_helping(index, cause);
                }
            }
        }
        let helping = self.neighbors().any(|(_, neighbor)| neighbor.helped_until.is_some());
        self.helping = helping;
    }
}

impl Interface {
    fn stop_helping(&mut self, index: usize, cause: &str) {
        if self.neighbors[index].helped_until.take().is_some() {
            tracing::info!("{}: no longer helping neighbor {}: {cause}", self.name(), self.neighbors[index].router_id);
            (self.election_due, self.links_changed) = (true, true);
        }
    }
}
