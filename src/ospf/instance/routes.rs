//! Working off the backlog: running SPF, then updating each route and our LSAs that depend on it.

use super::{Instance, News};
use crate::config::{OspfConfig, Policy, Ruling, Version};
use crate::net::{AreaId, Route, Time};
use crate::ospf::backlog::{Backlog, SLICE, Subject};
use crate::ospf::database::Scope;
use crate::ospf::origin::{Import, choose_addresses, current_root, network_costs};
use ipnet::IpNet;

impl Instance {
    /// Sets or withdraws a route from outside that is to be advertised.
    pub fn set_import(&mut self, prefix: IpNet, import: Option<Import>) {
        self.originator.set_import(&mut self.backlog, prefix, import);
    }

    pub fn imports(&self, prefix: IpNet) -> bool {
        self.originator.imports(prefix)
    }

    /// In order.
    pub fn imported(&self) -> impl Iterator<Item = IpNet> {
        self.originator.imports_after(None)
    }

    /// The NSSAs into which we would redistribute, but cannot for lack of an address in them.
    pub fn nssas_without_forwarding_address(&self) -> impl Iterator<Item = AreaId> {
        self.originator.nssas_without_forwarding_address().filter(|_| self.config.propagates())
    }

    /// Returns whether they have changed. A restarting router keeps those whose interfaces are yet to come.
    fn choose_addresses(&mut self, now: Time) -> bool {
        let chosen = self.originate(now, |_, view, _| choose_addresses(view));
        let keeps = self.is_restarting() && !self.own_addresses.is_empty();
        !keeps && std::mem::replace(&mut self.own_addresses, chosen) != self.own_addresses
    }

    /// Brings the root of the calculation, and the LSAs that describe it, up to date.
    pub(super) fn describe_links(&mut self, now: Time) {
        if self.backlog.take_links() {
            self.choose_addresses(now);
            let (addresses, stub_router) = (self.addresses.clone(), self.is_stub_router());
            let root = self.originate(now, |_, view, _| current_root(view, addresses, stub_router));
            self.calculator.set_root(now, &self.config, root);
            self.originate(now, |originator, view, backlog| originator.describe_links(view, backlog));
        }
    }

    /// Runs SPF at once, and reviews every route and every LSA of ours.
    pub(super) fn start_over(&mut self, now: Time, cause: &str) {
        self.calculator.schedule_at_once(now, &self.config, cause);
        self.backlog.note(Subject::Links);
        self.backlog.sweep(Scope::As);
        self.backlog.sweep_imports();
        self.backlog.note_prefixes(self.originator.ranges());
    }

    /// Runs SPF if it is due, and works off one slice of the backlog.
    pub(super) fn calculate(&mut self, now: Time) {
        if self.calculator.run_if_due(now, &self.config, &self.database, &mut self.backlog) {
            self.counters.spf_runs += 1;
            self.news.push(News::Spf(self.calculator.take_reasons()));
            self.update_virtual_links(now);
            // Whether a drained link is left out depends on the other ways.
            if self.choose_addresses(now) || self.interfaces().any(|interface| interface.settings().is_drained) {
                self.backlog.note(Subject::Links);
            }
        }
        self.originator.release(now, &mut self.backlog);
        // A restarting router changes neither routes nor LSAs, and reviews them all when the restart ends.
        if self.is_restarting() {
            self.backlog = Backlog::default();
            return;
        }
        if self.backlog.take_boundaries() {
            self.originate(now, |originator, view, backlog| originator.review_boundaries(view, backlog));
            for prefix in self.calculator.review_externals(&self.config, &self.database, &mut self.backlog) {
                self.update_prefix(now, prefix);
            }
        }
        for _ in 0..SLICE {
            let Some(prefix) = self.backlog.take_prefix() else { return self.sweep(now) };
            self.update_prefix(now, prefix);
        }
    }

    fn sweep(&mut self, now: Time) {
        self.calculator.forget_triggers();
        for prefix in self.backlog.take_swept(&self.database, |position| self.originator.imports_after(position)) {
            self.update_prefix(now, prefix);
        }
    }

    /// For a network on one of our links. In OSPFv3 only the other routers there may have an address in it.
    fn has_network(&self, prefix: IpNet) -> bool {
        let mut addresses = self.interfaces().flat_map(|interface| interface.settings().advertised_anywhere());
        self.version() == Version::Two
            || addresses.any(|address| [address.subnet, address.local.into()].contains(&prefix))
    }

    /// Brings the route to one prefix, and every LSA of ours about it, up to date.
    fn update_prefix(&mut self, now: Time, prefix: IpNet) {
        self.counters.prefixes_calculated += 1;
        let internal = self.calculation().internal_route(&self.config, &self.database, prefix);

        let external = match internal {
            None => self.calculator.external_route(&self.config, &self.database, prefix),
            Some(_) => None,
        };
        let used = internal.as_ref().filter(|route| !self.calculation().root().refuses(&self.config, prefix, route));
        let discard = self.originate(now, |originator, view, backlog| {
            originator.advertise(view, backlog, prefix, used, external.as_ref())
        });
        let route = match internal {
            // A network of our own is the host's connected route.
            Some(route)
                if route.path.target.next_hops().iter().any(|hop| hop.via.is_none()) && self.has_network(prefix) =>
            {
                None
            }
            Some(route) => Some(route.into()),
            None => discard.or(external.map(|external| external.route)),
        };
        let route = route.and_then(|route| self.calculation().root().installed(&self.config, prefix, route));
        // Externals that are offered alike share one route, and should go on to when a policy has changed them alike.
        let last =
            self.route_changes.last().and_then(|(_, last, _)| last.clone()).filter(|_| self.config.install.is_some());
        let route = route.map(|route| last.filter(|last| *last == route).unwrap_or(route));
        self.route_changes.push((prefix, route, self.calculator.take_trigger(prefix)));
    }

    /// The route that the last calculation gives a prefix with this configuration, before `install` has its say.
    pub fn learned_route(&self, config: &OspfConfig, prefix: IpNet) -> Option<Route> {
        let is_own = |route: &Route| {
            route.path.target.next_hops().iter().any(|hop| hop.via.is_none()) && self.has_network(prefix)
        };
        self.calculation().route(config, &self.database, prefix).filter(|route| !is_own(route))
    }

    /// The areas that this configuration would advertise a prefix into. Tells `note` what each policy says.
    pub fn summarized_into<'a>(
        &'a self,
        now: Time,
        config: &'a OspfConfig,
        prefix: IpNet,
        mut note: impl FnMut(AreaId, &'static str, &'a Policy, Ruling<'a>),
    ) -> Vec<AreaId> {
        let (calculation, root) = (self.calculation(), self.calculation().root());
        let view = self.view(now, config);
        let route =
            calculation.internal_route(config, &self.database, prefix).filter(|it| !root.refuses(config, prefix, it));
        root.areas
            .keys()
            .copied()
            .filter(|area| network_costs(view, *area, prefix, route.as_ref(), &mut note).is_some())
            .collect()
    }
}
