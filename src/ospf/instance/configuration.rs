//! What follows from a change to the configuration, to the host's links, or to the paths of virtual links.

use super::Instance;
use crate::config::OspfConfig;
use crate::net::{AreaId, IfIndex, Time};
use crate::ospf::backlog::Subject;
use crate::ospf::database::{InterfaceId, Scope};
use crate::ospf::link::{Interface, InterfaceSettings, Neighbor};
use crate::ospf::virtual_link;
use crate::ospf::wire::destination;
use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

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
        let gone =
            |interface: &Interface| matches!(interface.id(), InterfaceId::Link(index) if !links.contains_key(&index));
        for id in self.interfaces.ids_where(gone) {
            self.remove_interface(now, id, "OSPF no longer runs on the interface", true);
        }
        for (index, settings) in links {
            self.set_interface(now, InterfaceId::Link(index), settings);
        }
        for scope in self.database.scopes() {
            if !self.interfaces.iter().any(|interface| interface.carries(scope)) {
                self.forget_scope(scope);
                self.start_over(now, "an area was left");
            }
        }
    }

    pub fn set_addresses(&mut self, addresses: &BTreeSet<IpAddr>) {
        if *addresses != self.addresses {
            self.addresses.clone_from(addresses);
            self.backlog.note(Subject::Links);
        }
    }

    /// The address at which others reach this router in each area that needs one.
    pub fn own_addresses(&self) -> &BTreeMap<AreaId, IpAddr> {
        &self.own_addresses
    }

    /// Those of the last run, which are kept if they can be.
    pub fn inherit_addresses(&mut self, addresses: BTreeMap<AreaId, IpAddr>) {
        self.own_addresses = addresses;
    }

    /// Takes down the neighbors that `chosen` picks. Returns how many.
    pub fn reset_neighbors(
        &mut self,
        now: Time,
        cause: &'static str,
        chosen: impl Fn(&Interface, &Neighbor) -> bool,
    ) -> usize {
        self.interfaces.reset_neighbors(now, cause, chosen)
    }

    pub(super) fn update_virtual_links(&mut self, now: Time) {
        let up = virtual_link::reachable(&self.config, self.calculation(), &self.interfaces);
        for id in self.interfaces.ids_where(|interface| interface.is_virtual() && !up.contains_key(&interface.id())) {
            self.remove_interface(now, id, "the virtual link has no path through its transit area", true);
        }
        for (id, settings) in up {
            self.set_interface(now, id, settings);
        }
    }

    fn set_interface(&mut self, now: Time, id: InterfaceId, settings: InterfaceSettings) {
        let area_type = self.config.area(settings.config.area).r#type;
        if let Some(interface) = self.interfaces.get_mut(id) {
            match interface.reset_by(&settings, area_type) {
                None if *interface.settings() == settings => return,
                None => return interface.adjust(now, settings),
                Some(cause) => self.remove_interface(now, id, cause, settings.running),
            }
        }
        self.interfaces.add(now, id, settings, area_type);
    }

    /// With `may_send`, the neighbors are told by a last Hello.
    pub(super) fn remove_interface(&mut self, now: Time, id: InterfaceId, cause: &'static str, may_send: bool) {
        let Some(interface) = self.interfaces.get_mut(id) else { return };
        interface.shut_down(now, cause, may_send);
        self.send_pending(now);
        self.note_interface_changes();
        self.interfaces.remove(now, id);
        self.forget_scope(Scope::Link(id));
        self.backlog.note(Subject::Links);
    }

    pub(super) fn forget_scope(&mut self, scope: Scope) {
        self.backlog
            .note_prefixes(self.database.scope_after(scope, None).filter_map(|(_, entry)| destination(&entry.lsa)));
        self.database.remove_scope(scope);
        self.ageing.forget(scope);
    }
}
