//! Whether a graceful restart is complete, still under way, or has failed (RFC 3623 §2.2).

use crate::net::{AreaId, RouterId};
use crate::ospf::database::{Database, Entry, Scope};
use crate::ospf::link::{Interface, Interfaces, Neighbor, NeighborState};
use crate::ospf::wire::{Body, LinkType, LsType, RouterLink};
use std::time::Duration;

/// How an area compares with our LSAs from before the restart. The greatest of several decides.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Progress {
    Restored,
    Waiting,
    Inconsistent(&'static str),
}

const NOT_HELPING: Progress = Progress::Inconsistent("a neighbor is not helping");

/// `waited` counts from our first hello. `is_from_before` tells an LSA that is older than the restart.
pub fn progress(
    router_id: RouterId,
    interfaces: &Interfaces,
    (database, is_from_before): (&Database, &dyn Fn(&Entry) -> bool),
    area: AreaId,
    waited: Duration,
) -> Progress {
    let view = View { router_id, interfaces, database, is_from_before, area, waited };
    let Some(links) = view.links_of(router_id) else {
        let is_alone = view.interfaces().all(|interface| waited > interface.config().dead())
            && !view.neighbors().any(Neighbor::floods);
        return match view.neighbors().any(Neighbor::is_full) {
            true => NOT_HELPING,
            false if is_alone => Progress::Restored,
            false => Progress::Waiting,
        };
    };
    let of_link = |link: &RouterLink| match link.link_type {
        LinkType::TRANSIT => view.transit_network(link),
        kind if kind.leads_to_router() => {
            view.links_to_router(link, links.iter().filter(|other| leads_to(other, link.id.into())).count())
        }
        _ => Progress::Restored,
    };
    let exchanges = if view.neighbors().any(Neighbor::is_exchanging) { Progress::Waiting } else { Progress::Restored };
    let left_out = view.interfaces().filter(|it| it.settings().is_drained && !it.holds_back());
    links.iter().map(of_link).chain(left_out.map(|it| view.drained(it))).fold(exchanges, Progress::max)
}

fn leads_to(link: &RouterLink, router: RouterId) -> bool {
    link.link_type.leads_to_router() && RouterId::from(link.id) == router
}

struct View<'a> {
    router_id: RouterId,
    interfaces: &'a Interfaces,
    database: &'a Database,
    is_from_before: &'a dyn Fn(&Entry) -> bool,
    area: AreaId,
    waited: Duration,
}

impl View<'_> {
    fn interfaces(&self) -> impl Iterator<Item = &Interface> {
        self.interfaces.iter().filter(|interface| interface.speaks() && interface.area() == self.area)
    }

    fn neighbors(&self) -> impl Iterator<Item = &Neighbor> {
        self.interfaces().flat_map(Interface::neighbors)
    }

    fn links_of(&self, router: RouterId) -> Option<Vec<RouterLink>> {
        let version = self.interfaces().next()?.version();
        self.database.router(Scope::Area(self.area), version, router).map(|body| body.links)
    }

    /// Those of a neighbor, if it may have changed them since the restart began. §2.2 (2) takes any missing link for a
    /// refusal to help, but one that the neighbor has drained was missing before.
    fn newer_links_of(&self, router: RouterId) -> Option<Vec<RouterLink>> {
        let (scope, version) = (Scope::Area(self.area), self.interfaces().next()?.version());
        let mut held =
            self.database.live_of_router(scope, version, router).filter_map(|it| self.database.get(scope, it.key()));
        self.links_of(router).filter(|_| !held.all(self.is_from_before))
    }

    /// The routers on the network that a transit link leads to.
    fn attached_to(&self, link: &RouterLink) -> Option<Vec<RouterId>> {
        let mut lsas = self
            .database
            .live(Scope::Area(self.area), LsType::NETWORK)
            .filter(|lsa| lsa.network_name() == link.network_name());
        lsas.find_map(|lsa| if let Ok(Body::Network(network)) = lsa.body() { Some(network.routers) } else { None })
    }

    /// The progress of an adjacency on `interface` with the neighbor that `is_it` picks.
    fn adjacency(&self, interface: &Interface, is_it: impl Fn(&Neighbor) -> bool) -> Progress {
        match interface.neighbors().iter().filter(|neighbor| is_it(neighbor)).map(|neighbor| neighbor.state()).max() {
            Some(NeighborState::Full) => Progress::Restored,
            // A helper goes on sending hellos, and answers ours.
            state if state < Some(NeighborState::TwoWay) && self.waited > interface.config().dead() => {
                Progress::Inconsistent("a neighbor has not come back")
            }
            _ => Progress::Waiting,
        }
    }

    /// Our router-LSA may say nothing of it, but its neighbors help too, and on a LAN our network-LSA may join them.
    fn drained(&self, interface: &Interface) -> Progress {
        let mut lsas = self.database.live(Scope::Area(self.area), LsType::NETWORK);
        let own = lsas
            .find(|it| it.key().advertising_router == self.router_id && it.key().address() == interface.link_data());
        let is_full = |id: &RouterId| interface.neighbors().iter().any(|it| it.router_id() == *id && it.is_full());
        let is_back = match own.map(|lsa| lsa.body()) {
            Some(Ok(Body::Network(network))) => network.routers.iter().all(|id| *id == self.router_id || is_full(id)),
            _ => interface.neighbors().iter().any(Neighbor::is_full),
        };
        let is_alone = interface.neighbors().is_empty() && self.waited > interface.config().hello() * 2;
        if is_back || is_alone || self.waited > interface.config().dead() {
            Progress::Restored
        } else {
            Progress::Waiting
        }
    }

    fn transit_network(&self, link: &RouterLink) -> Progress {
        if self.interfaces.iter().any(|it| it.stands_by_for().is_some() && it.link_data() == link.data) {
            return Progress::Restored;
        }
        let Some(interface) = self.interfaces().find(|interface| interface.link_data() == link.data) else {
            return Progress::Inconsistent("an interface has gone down or changed");
        };
        let designated = link.id;
        let mut heard = interface.neighbors().iter().filter(|neighbor| neighbor.state() >= NeighborState::TwoWay);
        if heard.any(|neighbor| neighbor.designated().is_some_and(|theirs| theirs != designated)) {
            return Progress::Inconsistent("the neighbors have elected another designated router");
        }
        let Some(attached) = self.attached_to(link) else {
            // Any full adjacency on the network would have brought its LSA.
            let is_gone = interface.neighbors().iter().any(Neighbor::is_full);
            return if is_gone { NOT_HELPING } else { self.adjacency(interface, |_| true) };
        };
        if !attached.contains(&self.router_id) {
            return NOT_HELPING;
        }
        if designated != interface.election_name() {
            return self.adjacency(interface, |neighbor| neighbor.election_name() == designated);
        }
        let is_on_it =
            |other: &RouterLink| other.link_type == LinkType::TRANSIT && other.network_name() == link.network_name();
        let of_router = |router: RouterId| match self.newer_links_of(router) {
            Some(theirs) if !theirs.iter().any(is_on_it) => NOT_HELPING,
            _ => self.adjacency(interface, |neighbor| neighbor.router_id() == router),
        };
        attached
            .into_iter()
            .filter(|router| *router != self.router_id)
            .map(of_router)
            .fold(Progress::Restored, Progress::max)
    }

    /// For one of the `count` point-to-point or virtual links that we had to a router.
    fn links_to_router(&self, link: &RouterLink, count: usize) -> Progress {
        let peer = RouterId::from(link.id);
        let links_back =
            self.newer_links_of(peer).map(|theirs| theirs.iter().filter(|back| leads_to(back, self.router_id)).count());
        if links_back.is_some_and(|back| back < count) {
            return NOT_HELPING;
        }
        if link.link_type == LinkType::VIRTUAL {
            // Its interface is only made once the transit area has been calculated.
            let full = self.neighbors().filter(|neighbor| neighbor.router_id() == peer && neighbor.is_full()).count();
            return if full >= count { Progress::Restored } else { Progress::Waiting };
        }
        let adjacencies = self
            .interfaces()
            .filter(|interface| interface.link_data() == link.data)
            .map(|interface| self.adjacency(interface, |neighbor| neighbor.router_id() == peer));
        adjacencies.min().unwrap_or(Progress::Inconsistent("an interface has gone down or changed"))
    }
}
