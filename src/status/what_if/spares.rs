//! This router's drained links, which return when the events leave no other way.

use super::network::Network;
use super::{Event, LinkName};
use crate::net::{AreaId, RouterId};
use crate::ospf::calc::Calculation;
use crate::ospf::database::Scope;
use crate::ospf::wire::{Body, RouterLink};
use crate::ospf::{Instance, InterfaceId, Spare};

impl Network {
    /// Takes away those that an event, which has been applied otherwise, has broken.
    pub fn fail_spares(&mut self, event: &Event) {
        let us = self.root.router_id;
        let is_cut = |spare: &Spare| match *event {
            Event::FailLink(LinkName::Between(near, far)) => {
                (near == us && spare.routers.contains(&far)) || (far == us && spare.routers == [near])
            }
            _ => self.failed_interfaces.contains(&spare.interface),
        };
        self.spares.retain(|spare| !is_cut(spare));
        if let Event::FailRouter(failed) = event {
            self.spares.iter_mut().for_each(|spare| spare.routers.retain(|id| id != failed));
        }
    }

    fn add_link(&mut self, area: AreaId, router: RouterId, link: RouterLink) {
        let scope = Scope::Area(area);
        let Some(key) = self.router_keys(scope, router).into_iter().next() else { return };
        if let Some(Ok(Body::Router(mut body))) = self.database.get(scope, key).map(|entry| entry.lsa.body()) {
            body.links.push(link);
            self.replace(scope, key, &Body::Router(body));
        }
    }

    /// `calculation` is that of the network as it is. Returns whether any has returned.
    pub fn restore_spares(&mut self, ospf: &Instance, calculation: &Calculation) -> bool {
        let is_drained = |index| ospf.interface(InterfaceId::Link(index)).is_some_and(|it| it.settings().is_drained);
        let (us, mut needed) = (self.root.router_id, std::mem::take(&mut self.spares));
        needed.retain(|spare| !calculation.has_way_round(ospf.config(), (spare.area, &spare.routers), &is_drained));
        for Spare { area, links, is_held_back, .. } in &needed {
            self.root.areas.entry(*area).or_default().links.extend(links.iter().cloned());
            for own in links {
                self.add_link(*area, us, own.link.clone());
                if *is_held_back {
                    self.add_link(*area, own.link.id.into(), RouterLink { id: us.into(), ..own.link.clone() });
                }
            }
        }
        !needed.is_empty()
    }
}
