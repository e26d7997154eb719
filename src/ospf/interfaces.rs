//! Keeping the set of interfaces in step with the configuration and the host.

use super::database::Scope;
use super::instance::Instance;
use super::interface::{Interface, InterfaceId, InterfaceSettings};
use super::neighbor::NeighborEvent;
use crate::config::{AreaType, OspfConfig};
use crate::net::{IfIndex, Time};
use std::collections::BTreeMap;
use std::net::Ipv4Addr;

impl Instance {
    /// Applies the difference from what is running. Adjacencies that it does not touch stay up.
    pub fn configure(&mut self, now: Time, config: &OspfConfig, links: BTreeMap<IfIndex, InterfaceSettings>) {
        if *config != self.config {
            for scope in self.database.scopes() {
                if matches!(scope, Scope::Area(area) if config.area(area).r#type != self.config.area(area).r#type) {
                    self.forget_scope(scope);
                }
            }
            self.config = config.clone();
            self.start_over(now, "the configuration changed");
            self.recover_from_overflow(now);
        }
        let gone = |id: &InterfaceId| matches!(id, InterfaceId::Link(index) if !links.contains_key(index));
        for id in Vec::from_iter(self.interfaces.keys().copied().filter(gone)) {
            self.remove_interface(now, id, "OSPF no longer runs on the interface");
        }
        for (index, settings) in links {
            self.set_interface(now, InterfaceId::Link(index), settings);
        }
        for scope in self.database.scopes() {
            if !self.interfaces.values().any(|interface| interface.carries(scope)) {
                self.forget_scope(scope);
                self.start_over(now, "an area was left");
            }
        }
    }

    /// Why new settings would take an interface's adjacencies down, if they would.
    pub fn reset_by(interface: &Interface, settings: &InterfaceSettings, area_type: AreaType) -> Option<&'static str> {
        interface
            .settings
            .reset_by(settings)
            .or((interface.area_type != area_type).then_some("the area's type changed"))
    }

    pub(super) fn set_interface(&mut self, now: Time, id: InterfaceId, settings: InterfaceSettings) {
        let area_type = self.config.area(settings.config.area).r#type;
        if let Some(interface) = self.interfaces.get_mut(&id) {
            match Self::reset_by(interface, &settings, area_type) {
                None if interface.settings == settings => return,
                None => return interface.adjust(now, settings),
                Some(cause) => {
                    interface.settings.running &= settings.running;
                    self.remove_interface(now, id, cause);
                }
            }
        }
        self.interfaces.insert(id, Interface::new(now, id, settings, self.router_id, area_type, self.random.u32(..)));
    }

    pub(super) fn remove_interface(&mut self, now: Time, id: InterfaceId, cause: &'static str) {
        let Some(interface) = self.interfaces.get_mut(&id) else { return };
        interface.every_neighbor_event(now, NeighborEvent::Kill(cause));
        interface.outbox.clear();
        if interface.speaks() && interface.settings.running {
            interface.send_goodbye(now);
        }
        self.send_pending(now);
        self.note_interface_changes();
        self.interfaces.remove(&id);
        self.forget_scope(Scope::Link(id));
        self.work.links = true;
    }

    fn forget_scope(&mut self, scope: Scope) {
        self.work.note_all(self.database.scope_after(scope, None).map(|(_, entry)| &entry.lsa));
        self.database.remove_scope(scope);
        self.ageing.forget(scope);
    }

    /// Takes down the neighbours that `chosen` picks by interface, address and router ID. Returns how many.
    pub fn reset_neighbors(
        &mut self,
        now: Time,
        cause: &'static str,
        chosen: impl Fn(&Interface, Ipv4Addr, Ipv4Addr) -> bool,
    ) -> usize {
        let mut count = 0;
        for interface in self.interfaces.values_mut() {
            for index in 0..interface.neighbors.len() {
                let neighbor = &interface.neighbors[index];
                if chosen(interface, neighbor.address, neighbor.router_id.into()) {
                    interface.neighbor_event(now, index, NeighborEvent::Kill(cause));
                    interface.links_changed = true;
                    interface.hurry_hello(now);
                    count += 1;
                }
            }
        }
        count
    }
}
