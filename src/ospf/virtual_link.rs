//! Bringing virtual links up and down as the transit area's paths change (§15).

use super::instance::Instance;
use super::interface::{InterfaceId, InterfaceSettings};
use crate::config::OspfInterface;
use crate::net::{AreaId, RouterId, Time};
use std::collections::BTreeMap;

/// The path's MTU is unknown, so packets are kept to what every link carries (A.1).
const MTU: u32 = 576;

impl Instance {
    pub(super) fn update_virtual_links(&mut self, now: Time) {
        let configured = self
            .config
            .areas
            .iter()
            .flat_map(|(transit, area)| area.virtual_links.iter().map(move |link| (*transit, link)));
        let up: BTreeMap<_, _> = configured
            .filter_map(|(transit, link)| {
                let settings = self.virtual_link(transit, link.router_id, link.as_interface())?;
                Some((InterfaceId::Virtual { transit, peer: link.router_id }, settings))
            })
            .collect();
        let down =
            self.interfaces.values().filter(|interface| interface.is_virtual() && !up.contains_key(&interface.id));
        for id in Vec::from_iter(down.map(|interface| interface.id)) {
            self.remove_interface(now, id, "the virtual link has no path through its transit area");
        }
        for (id, settings) in up {
            self.set_interface(now, id, settings);
        }
    }

    /// §16.1 (4).
    fn virtual_link(&self, transit: AreaId, peer: RouterId, config: OspfInterface) -> Option<InterfaceSettings> {
        let tree = self.calculation.tree(transit)?;
        let vertex = tree.reachable_router(peer).filter(|_| peer != self.router_id)?;
        let egress = tree.hops(vertex).first()?.interface;
        Some(InterfaceSettings {
            name: format!("vlink-{peer}"),
            config,
            cost: u16::try_from(tree.distance(vertex).0).ok()?,
            topology_costs: Vec::new(),
            mtu: MTU,
            running: true,
            loopback: false,
            address: self.interfaces.get(&InterfaceId::Link(egress))?.settings.address,
            unnumbered: true,
            secondary: Vec::new(),
            egress,
            remote: Some(tree.address_towards_root(vertex).unwrap_or(peer.into())),
        })
    }
}
