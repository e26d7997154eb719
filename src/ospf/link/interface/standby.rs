//! Several OSPFv3 interfaces on one link. Only one of them speaks, and all carry traffic (RFC 5340 §4.9).

use super::{Interface, InterfaceState};
use crate::net::Time;
use crate::ospf::database::InterfaceId;
use crate::ospf::link::neighbor::Neighbor;

impl Interface {
    /// The interface that speaks for this one.
    pub fn stands_by_for(&self) -> Option<InterfaceId> {
        self.standby.map(|(active, _)| active)
    }

    /// Of two on one link, the lower one speaks. So one that comes later leaves the adjacencies alone.
    pub(in crate::ospf::link) fn claim_to_speak(&self) -> impl Ord + use<> {
        (!self.speaks(), !self.neighbors.iter().any(Neighbor::is_advertised), self.id)
    }

    /// MultipleInterfacesToLink, or another Hello from the active interface.
    pub(in crate::ospf::link) fn stand_by(&mut self, now: Time, active: InterfaceId) {
        self.links_changed |= self.stands_by_for() != Some(active);
        self.shut_down(now, "another interface of this router speaks on the link", false);
        self.neighbors.clear();
        (self.elected, self.hello_timer, self.wait_timer, self.delayed_acks, self.flood_queue) = Default::default();
        (self.state, self.standby) = (InterfaceState::Standby, Some((active, now + self.config().dead())));
    }

    /// ActiveInterfaceDead.
    pub(in crate::ospf::link) fn take_over(&mut self, now: Time) {
        (self.standby, self.links_changed) = (None, true);
        self.come_up(now);
    }
}
