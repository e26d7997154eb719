//! Draining one of several cables to a neighbor.
//!
//! The neighbor takes any link of ours for the way back (§16.1 (2b)), so leaving this one out does not move its traffic.
//! Hellos that do not list it do, while the other cable carries the LSAs.

use super::Interface;
use crate::net::{RouterId, Time};
use crate::ospf::link::neighbor_state::NeighborEvent;
use std::time::Duration;

/// By then a new adjacency is in both router-LSAs, even after MinLSInterval.
const SETTLED: Duration = Duration::from_secs(6);

impl Interface {
    /// Whether it keeps its neighbor from becoming adjacent.
    pub fn holds_back(&self) -> bool {
        self.holds_back
    }

    /// Whether it is drained, and one of the `others` leads to its neighbor too. During a restart, one that has yet to
    /// hear anybody may.
    pub fn has_parallel<'a>(&self, now: Time, others: impl Iterator<Item = &'a Self>, is_restarting: bool) -> bool {
        let is_cable = |it: &Self| it.speaks() && it.is_point_to_point() && !it.is_virtual();
        let leads_to = |other: &Self, id: RouterId| match other.neighbors.first() {
            Some(neighbor) => {
                neighbor.router_id() == id
                    && (is_restarting
                        || (neighbor.is_advertised() && (self.holds_back || now - neighbor.since() >= SETTLED)))
            }
            None => is_restarting,
        };
        let mut others = others.filter(|it| !it.settings.is_drained && is_cable(it) && it.area() == self.area());
        let peer = self.neighbors.first().filter(|_| self.settings.is_drained && is_cable(self));
        peer.is_some_and(|peer| others.any(|other| leads_to(other, peer.router_id())))
    }

    pub fn hold_back(&mut self, now: Time, holds_back: bool) {
        self.holds_back = holds_back;
        if holds_back {
            self.every_neighbor_event(now, NeighborEvent::HeldBack);
        }
        self.hello_timer.hurry(now);
    }
}
