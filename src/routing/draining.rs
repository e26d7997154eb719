//! What a drain means for the routes that do not come from OSPF.

use super::Router;
use super::drains::Drains;
use super::history::Why;
use crate::net::{Route, Target, Time};
use crate::ospf::DRAINED;
use crate::rib::{Candidate, Source};
use ipnet::IpNet;

/// The distances above this are for routes that are only a last resort.
const FARTHEST: u8 = 253;

impl Router {
    pub fn drains(&self) -> &Drains {
        &self.drains
    }

    pub fn set_drains(&mut self, now: Time, drains: Drains) {
        if drains != self.drains {
            self.drains = drains;
            self.apply_links(now);
        }
    }

    /// The first step of an undrain. If the neighbors heard of it before these routes forward, they would get their packets back.
    pub fn bring_back_statics(&mut self, remaining: &Drains) {
        self.returning = &self.drained - &remaining.among(&self.links);
        self.review = Some(None);
    }

    /// Whether it has no path but by drained interfaces.
    pub(super) fn is_drained(&self, route: &Route) -> bool {
        let hops = route.path.target.next_hops();
        !self.drained.is_empty() && !hops.is_empty() && hops.iter().all(|hop| self.drained.contains(&hop.interface))
    }

    /// The distance of a static route over a drained link. It steps behind the next best route, if that one forwards and is
    /// not drained too. Two exits that each stepped behind the other would make a loop.
    pub(super) fn stepping_back(&self, prefix: IpNet, own: u8, route: &Route) -> u8 {
        if route.path.target.next_hops().iter().any(|hop| self.returning.contains(&hop.interface)) {
            return own;
        }
        let next = self
            .rib
            .candidates(prefix)
            .iter()
            .find(|it| it.source != Source::Static(own) && !self.is_drained(&it.route));
        let forwards = |it: &&Candidate| {
            let is_drained_too = matches!(it.source, Source::Ospf(_)) && it.route.path.cost >= DRAINED.0;
            matches!(it.route.path.target, Target::Forward(_)) && it.distance < FARTHEST && !is_drained_too
        };
        next.filter(forwards).map_or(own, |next| own.max(next.distance + 1))
    }

    /// Call it when another route to the prefix has come or gone.
    pub(super) fn rank_drained_statics(&mut self, prefix: IpNet) {
        if self.drained.is_empty() {
            return;
        }
        let is_concerned = |it: &&Candidate| matches!(it.source, Source::Static(_)) && self.is_drained(&it.route);
        for Candidate { source, route, .. } in
            Vec::from_iter(self.rib.candidates(prefix).iter().filter(is_concerned).cloned())
        {
            self.set_candidate(prefix, source, Some(route), Why::Review);
        }
    }
}
