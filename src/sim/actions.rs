//! What can be done to a running network.

use super::Network;
use crate::config::{Config, Selector};
use crate::net::{Links, Time};

use crate::routing::Router;
use crate::topology::{Action, NodeId};
use std::sync::Arc;
use std::time::Duration;

/// How long a router that is about to restart waits for its grace-LSAs to be acknowledged.
const ANNOUNCEMENT: Duration = Duration::from_secs(6);

impl Network {
    pub fn apply(&mut self, action: &Action) {
        self.last_activity = self.now;
        match *action {
            Action::Link { link, up } => {
                self.wires[link].cut = !up;
                self.update_carrier(link);
            }
            Action::Router { router, up } if up == self.nodes[router].powered => {}
            Action::Router { router, up } => {
                self.kill(router);
                self.nodes[router].kept.clear();
                self.nodes[router].saved_sessions.clear();
                self.nodes[router].powered = up;
                Vec::from_iter(self.nodes[router].wires.values().copied())
                    .into_iter()
                    .for_each(|wire| self.update_carrier(wire));
                if up {
                    self.boot(router, None);
                }
            }
            Action::Restart { router } => {
                let announced = self.with_router(router, |now, router| {
                    router.ospf_mut().for_each(|ospf| ospf.announce_restart(now));
                    router.grace_period().unwrap_or_default()
                });
                if let Some(period) = announced {
                    self.nodes[router].bfd.announce_absence(period);
                    self.nodes[router].restart_by = Some(self.now + ANNOUNCEMENT);
                }
            }
            Action::Cost { link, ref costs } => costs.iter().for_each(|&(end, cost)| self.set_cost(link, end, cost)),
            Action::Loss { link: Some(link), share } => self.wires[link].loss = share,
            Action::Loss { link: None, share } => self.wires.iter_mut().for_each(|wire| wire.loss = share),
        }
    }

    /// The routers that learn of it first.
    pub(super) fn routers_at(&self, action: &Action) -> Vec<usize> {
        let wires = match *action {
            Action::Link { link, .. } | Action::Cost { link, .. } => vec![link],
            Action::Router { router, .. } | Action::Restart { router } => {
                self.nodes[router].wires.values().copied().collect()
            }
            Action::Loss { link, .. } => link.into_iter().collect(),
        };
        wires.into_iter().flat_map(|wire| &self.wires[wire].ends).map(|(node, _)| *node).collect()
    }

    /// Calls into a node's router, if one runs, and lets it act on that.
    pub fn with_router<T>(&mut self, node: usize, call: impl FnOnce(Time, &mut Router) -> T) -> Option<T> {
        let now = self.now;
        let result = call(now, self.running(node)?);
        self.last_activity = now;
        self.wake(node, now);
        Some(result)
    }

    /// Ends a router's process, and leaves its machine forwarding.
    pub fn kill(&mut self, node: usize) {
        self.nodes[node].kill();
        self.last_activity = self.now;
    }

    /// Starts a router's process: cold, or in a graceful restart that was planned or not.
    pub fn boot(&mut self, node: usize, planned: Option<bool>) {
        self.nodes[node].boot(self.now, self.random.u64(..));
        self.with_router(node, |now, router| {
            let Some(planned) = planned else { return };
            for ospf in router.ospf_in_use() {
                ospf.resume(now, Duration::from_secs(ospf.config().graceful_restart.grace_period.into()), planned);
            }
        });
    }

    pub(super) fn restart_if_ready(&mut self, node: usize) {
        let Some(latest) = self.nodes[node].restart_by else { return };
        if latest <= self.now || self.nodes[node].may_restart() {
            self.kill(node);
            self.boot(node, Some(true));
        }
    }

    /// Reloads a router. Its interfaces keep their addresses.
    pub fn reconfigure(&mut self, node: usize, config: Arc<Config>) {
        self.nodes[node].config = config.clone();
        self.with_router(node, |now, router| router.reconfigure(now, config));
    }

    /// Changes a machine's interfaces, as `ip link` and `ip address` would.
    pub fn edit_links(&mut self, node: usize, edit: impl FnOnce(&mut Links)) {
        edit(&mut self.nodes[node].links);
        self.nodes[node].report_links(self.now);
        self.with_router(node, |_, _| ());
    }

    fn update_carrier(&mut self, index: usize) {
        let wire = self.wires[index].clone();
        let carrier = !wire.cut && (!wire.is_cable || wire.ends.iter().all(|(node, _)| self.nodes[*node].powered));
        for (node, interface) in wire.ends {
            self.edit_links(node, |links| links.entry(interface).or_default().running = carrier);
            let routes = self.nodes[node].router.iter().flat_map(|router| router.rib.after(None));
            self.look_for_loops(node, Vec::from_iter(routes.map(|(prefix, _)| prefix)).into_iter());
        }
    }

    fn set_cost(&mut self, link: usize, end: usize, cost: u16) {
        let end = &self.topology.links[link].ends[end];
        let (NodeId::Router(node), name) = (end.node, Selector::Name(end.interface.clone())) else { return };
        let mut config = Config::clone(&self.nodes[node].config);
        let named = config.interfaces.0.iter_mut().filter(|(selector, _)| *selector == name);
        named
            .flat_map(|(_, interface)| interface.ospf.iter_mut().chain(&mut interface.ospf3))
            .for_each(|ospf| ospf.cost = Some(cost));
        self.reconfigure(node, config.into());
    }
}
