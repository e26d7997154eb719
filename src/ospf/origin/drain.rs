//! What a drained router, or one with a drained interface, advertises in the place of the usual.
//!
//! All that it reaches stays advertised, at a cost that any other way beats. A drained link is left out as well, since
//! only that stops the neighbor from sending over it (§16.1 (2b)), unless some router would be cut off.

use super::view::View;
use crate::net::{AreaId, IfIndex, RouterId};
use crate::ospf::calc::{LAST_RESORT, Root};
use crate::ospf::database::InterfaceId;
use crate::ospf::link::{Interface, NeighborState};
use crate::ospf::wire::Cost;
use std::collections::BTreeSet;

/// Far above any real path, and below the default of a border router that has lost the backbone.
pub const DRAINED: Cost = Cost(0x00e0_0000);

/// Those in which every link that has OSPF is drained. One that is kept as a last resort is cheap for the neighbor.
pub fn drained_areas(view: View<'_>) -> BTreeSet<AreaId> {
    let areas = |is_drained| {
        let speaking = view.interfaces.iter().filter(|it| it.speaks() && it.settings().is_drained == is_drained);
        BTreeSet::from_iter(speaking.map(Interface::area))
    };
    &areas(true) - &areas(false)
}

/// The cost of a summary into an area or of a range of one, or of a default that stands for summaries.
pub fn summary_cost(view: View<'_>, area: AreaId, cost: Cost) -> Cost {
    let is_drained = view.is_drained || [area, AreaId::BACKBONE].iter().any(|it| view.root.drained_areas.contains(it));
    if is_drained && cost < DRAINED { (cost + DRAINED).min(Cost(LAST_RESORT.0 - 1)) } else { cost }
}

pub fn linked_routers(view: View<'_>, interface: &Interface) -> Vec<RouterId> {
    let (area, heard) = (interface.area(), view.interfaces.active_for(interface).neighbors().iter());
    let is_known = |id: RouterId| view.calculation.tree(area).is_some_and(|tree| tree.graph.router(id).is_some());
    let linked =
        heard.filter(|it| it.is_advertised() || (it.state() == NeighborState::TwoWay && is_known(it.router_id())));
    linked.map(|it| it.router_id()).collect()
}

/// Whether the routers on an interface's link are reached without any of those that are avoided.
pub fn has_way_round(view: View<'_>, interface: &Interface, is_avoided: &dyn Fn(IfIndex) -> bool) -> bool {
    view.calculation.has_way_round(view.config, (interface.area(), &linked_routers(view, interface)), is_avoided)
}

fn is_drained(view: View<'_>, index: IfIndex) -> bool {
    view.interfaces.get(InterfaceId::Link(index)).is_some_and(|interface| interface.settings().is_drained)
}

pub fn left_out(view: View<'_>) -> BTreeSet<IfIndex> {
    let drained = view.interfaces.iter().filter(|it| it.settings().is_drained && it.is_up());
    let spared = drained.filter(|interface| has_way_round(view, interface, &|index| is_drained(view, index)));
    spared.map(|interface| interface.settings().egress).collect()
}

pub fn raise_costs(view: View<'_>, root: &mut Root) {
    let is_raised = |index| view.is_drained || is_drained(view, index);
    for area in root.areas.values_mut() {
        for own in area.links.iter_mut().filter(|own| is_raised(own.interface)) {
            own.link.metric = u16::MAX;
            own.link.other_metrics.iter_mut().for_each(|(_, metric)| *metric = u16::MAX);
        }
        area.prefixes.iter_mut().filter(|own| is_raised(own.interface)).for_each(|own| own.listed.metric = u16::MAX);
    }
}
