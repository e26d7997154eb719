//! The links that a drain keeps in reserve, for `what-if`.

use super::drain::linked_routers;
use super::links::links_to;
use super::view::View;
use crate::net::{AreaId, IfIndex, RouterId};
use crate::ospf::calc::OwnLink;
use crate::ospf::link::{Interface, Neighbor};

/// An interface that a drain has left out, as it would return if it became the only way.
#[derive(Clone)]
pub struct Spare {
    pub area: AreaId,
    pub interface: IfIndex,
    pub links: Vec<OwnLink>,
    pub routers: Vec<RouterId>,
    /// So the neighbor does not list the link either.
    pub is_held_back: bool,
}

pub fn spares(view: View<'_>) -> Vec<Spare> {
    let spare = |it: &Interface| {
        let is_held_back = it.holds_back();
        let is_usable = |neighbor: &Neighbor| is_held_back || neighbor.is_advertised();
        let held = it.neighbors().iter().filter(|_| is_held_back).map(Neighbor::router_id);
        Spare {
            area: it.area(),
            interface: it.settings().egress,
            links: links_to(it, view.interfaces.active_for(it), view.root, true, is_usable),
            routers: linked_routers(view, it).into_iter().chain(held).collect(),
            is_held_back,
        }
    };
    let is_left_out = |it: &&Interface| !it.is_virtual() && view.root.left_out.contains(&it.settings().egress);
    view.interfaces.iter().filter(is_left_out).map(spare).collect()
}
