//! A simulated machine: its interfaces, and the router that runs on it.

use crate::bfd::{SavedSession, Sessions, State};
use crate::config::{Config, Selector};
use crate::net::{
    Address, Failures, IfIndex, Link, LinkKind, Links, NextHop, Path, Route, RouteType, RouterId, Target, Time,
    TopologyId,
};
use crate::rib::Source;
use crate::routing::{Choices, Drains, Router};
use ipnet::IpNet;
use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

pub struct Node {
    id: RouterId,
    pub config: Arc<Config>,
    pub links: Links,
    /// `None` while no process runs.
    pub router: Option<Router>,
    pub bfd: Sessions,
    pub powered: bool,
    /// The wire that each interface but the loopback is on.
    pub wires: BTreeMap<IfIndex, usize>,
    /// When the router is next advanced.
    pub(super) wake: Option<Time>,
    /// How many times in a row it has asked to be advanced again at once.
    pub(super) busy: u32,
    /// A graceful restart has been announced, and goes ahead by this time.
    pub(super) restart_by: Option<Time>,
    /// What the kernel forwards by between two processes.
    pub(super) kept: Vec<(IpNet, Arc<Route>)>,
    /// What the state file holds between two processes.
    pub(super) saved_sessions: Vec<SavedSession>,
    choices: Choices,
    drains: Drains,
}

/// The routes that a kernel derives from its addresses. As in Linux, they outlast the carrier on an
/// interface that the configuration does not list, where the router has not set `ignore_routes_with_linkdown`.
fn kernel_routes(config: &Config, links: &Links) -> BTreeMap<(IpNet, Source), Arc<Route>> {
    let mut routes = BTreeMap::new();
    let route = |target| Arc::new(Route::new(RouteType::Connected, Path::new(target, 0)));
    for link in links.values() {
        let is_used = link.running || (link.enabled && config.interface(link).is_none());
        let is_imported =
            |address: &&Address| !address.local.is_loopback() && (address.local.is_ipv4() || !address.is_link_local());
        for address in link.addresses.iter().filter(is_imported) {
            routes.insert((address.local.into(), Source::Local), route(Target::Local));
            if is_used {
                let on_link = || route(Target::Forward(NextHop::new(link.index, None).into()));
                routes.entry((address.subnet, Source::Connected)).or_insert_with(on_link);
            }
        }
    }
    routes
}

impl Node {
    pub(super) fn new(config: Arc<Config>, id: RouterId) -> Self {
        let (links, wires) = Default::default();
        let mut node = Self {
            id,
            config,
            links,
            router: None,
            bfd: Sessions::new(0),
            busy: 0,
            powered: true,
            wires,
            wake: None,
            restart_by: None,
            kept: Vec::new(),
            saved_sessions: Vec::new(),
            choices: Choices::default(),
            drains: Drains::default(),
        };
        node.add_interface(crate::topology::LOOPBACK, LinkKind::Loopback, u16::MAX);
        node
    }

    pub(super) fn add_interface(&mut self, name: &str, kind: LinkKind, mtu: u16) -> IfIndex {
        let index = IfIndex(self.links.len() as u32 + 1);
        let configured = self.config.interfaces.get(&Selector::Name(name.to_owned()));
        let mut addresses: Vec<_> =
            configured.iter().flat_map(|entry| &entry.address).map(|address| Address::from(address.0)).collect();
        // As a kernel would, for whoever has a use for it.
        if kind != LinkKind::Loopback && configured.is_some_and(|entry| !entry.ospf3.is_empty()) {
            let own = std::net::Ipv6Addr::from(0xfe80 << 112 | u128::from(self.id.0) << 32 | u128::from(index.0));
            addresses.push(IpNet::new_assert(own.into(), 64).into());
        }
        let (name, mtu) = (name.to_owned(), mtu.into());
        let link = Link { index, name, kind, enabled: true, running: true, mtu, addresses, ..Link::default() };
        self.links.insert(index, link);
        index
    }

    pub fn owns(&self, address: IpAddr) -> bool {
        self.links.values().flat_map(|link| &link.addresses).any(|own| own.local == address)
    }

    /// The longest match for an address.
    pub fn lookup(&self, address: IpAddr) -> Option<Arc<Route>> {
        self.longest_match(address.into())
    }

    fn longest_match(&self, destination: IpNet) -> Option<Arc<Route>> {
        let Some(router) = &self.router else {
            let matching = self.kept.iter().filter(|(prefix, _)| prefix.contains(&destination));
            return matching.max_by_key(|(prefix, _)| prefix.prefix_len()).map(|(_, route)| route.clone());
        };
        let mut covering = router.rib.covering(destination.addr()).into_iter();
        Some(covering.rfind(|(prefix, _)| prefix.contains(&destination))?.1.first()?.route.clone())
    }

    /// Where it sends the packets for a prefix. Like the FIB, it turns to the backup as soon as a carrier is lost.
    pub(super) fn working_hops(&self, prefix: IpNet, topology: TopologyId) -> Vec<NextHop> {
        let Some(route) = self.longest_match(prefix) else { return Vec::new() };
        let (path, mut failures) = (route.path_in(topology), Failures::default());
        self.links.values().filter(|link| !link.running).for_each(|link| _ = failures.set(link.index, None, true));
        failures.survivors(&path.target, path.backup.map(|backup| backup.hop))
    }

    /// Starts a process, which finds the routes that the last one left.
    pub(super) fn boot(&mut self, now: Time, seed: u64) {
        // Only a router without an ID fails to start, and a topology gives each one.
        let choices = std::mem::take(&mut self.choices);
        self.router = Router::succeeding(now, self.config.clone(), self.links.clone(), seed, None, choices).ok();
        (self.bfd, self.powered) = (Sessions::new(seed as u32), true);
        self.bfd.resume(now, &std::mem::take(&mut self.saved_sessions));
        let Some(router) = &mut self.router else { return };
        router.set_drains(now, self.drains.clone());
        for ((prefix, source), route) in kernel_routes(&self.config, &self.links) {
            router.set_host_route(now, prefix, source, Some(route));
        }
        for (prefix, route) in self.kept.drain(..) {
            router.set_host_route(now, prefix, Source::Inherited, Some(route));
        }
        router.take_changes();
    }

    /// Ends the process at once. Its OSPF routes stay in the kernel.
    pub(super) fn kill(&mut self) {
        (self.wake, self.restart_by) = (None, None);
        let Some(router) = self.router.take() else { return };
        (self.choices, self.drains) = (router.choices(), router.drains().clone());
        let bfd = std::mem::replace(&mut self.bfd, Sessions::new(0));
        self.saved_sessions =
            bfd.statuses().filter_map(|(peer, watch, status)| SavedSession::new(peer, watch, status)).collect();
        let chosen = router.rib.after(None).filter_map(|(prefix, candidates)| Some((prefix, candidates.first()?)));
        let learned = chosen.filter(|(_, chosen)| matches!(chosen.source, Source::Ospf(_) | Source::Inherited));
        self.kept = learned.map(|(prefix, chosen)| (prefix, chosen.route.clone())).collect();
    }

    /// Whether the neighbors have acknowledged all that a restart announces.
    pub(super) fn may_restart(&self) -> bool {
        self.router.iter().flat_map(Router::ospf).all(crate::ospf::Instance::is_acknowledged)
            && self.bfd.statuses().all(|(.., status)| status.state != State::Up || status.absence_agreed)
    }

    /// Tells the router what a kernel would, once `links` has changed.
    pub(super) fn report_links(&mut self, now: Time) {
        let Some(router) = &mut self.router else { return };
        let (old, new) = (kernel_routes(&self.config, &router.links), kernel_routes(&self.config, &self.links));
        router.set_links(now, self.links.clone());
        for &(prefix, source) in old.keys().chain(new.keys()) {
            router.set_host_route(now, prefix, source, new.get(&(prefix, source)).cloned());
        }
    }

    /// Whether nothing is under way that could still change a route.
    pub fn is_at_rest(&self) -> bool {
        let Some(router) = &self.router else { return true };
        let at_rest =
            |ospf: &crate::ospf::Instance| ospf.is_acknowledged() && !ospf.is_exchanging() && !ospf.is_in_transition();
        self.restart_by.is_none() && router.is_settled() && router.ospf().all(at_rest)
    }
}
