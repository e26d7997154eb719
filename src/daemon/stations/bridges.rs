//! By which members, and with which tags, the frames of an interface on a bridge come and go. This is a pure decision.

use crate::dataplane::tables::stations::{Bridged, Seat};
use crate::forward::stations::{Place, StationKey};
use crate::host::link::bridges::{PortVlan, PortVlans};
use crate::host::link::{Interfaces, Role, Traits};
use crate::net::IfIndex;
use std::collections::{BTreeMap, BTreeSet};

/// The members that can send for an interface.
pub struct Exits {
    pub number: u16,
    pub members: BTreeMap<IfIndex, Place>,
}

#[derive(Default)]
pub struct Bridges {
    /// By the bridge, and the VLAN that its table has the addresses under.
    pub exits: BTreeMap<(IfIndex, u16), Vec<Exits>>,
    /// What a frame is for that comes in by a port or a bond with some tag.
    pub entrances: Vec<(StationKey, Place)>,
}

/// The VLAN that an interface's frames are in on a bridge that filters, if they are in the same one both ways.
fn own_vlan(interface: &Bridged, vlans: &PortVlans) -> Option<u16> {
    let bridge = interface.bridge;
    match interface.vlan {
        Some(id) => vlans.get(&(bridge, id)).filter(|it| !it.leaves_untagged).map(|_| id),
        None => vlans
            .range((bridge, 0)..=(bridge, u16::MAX))
            .find(|(_, it)| it.is_pvid && it.leaves_untagged)
            .map(|(key, _)| key.1),
    }
}

/// The one tag that a frame has on the wire, or zero, if it has this one at the member. `None` if it would have two.
fn on_the_wire(seat: &Seat, tag: u16) -> Option<u16> {
    seat.vlan.map_or(Some(tag), |own| (tag == 0).then_some(own))
}

/// The device that a VLAN lies on, and its ID.
fn tag_of(traits: &Traits) -> Option<(IfIndex, u16)> {
    if let Role::Vlan(vlan) = traits.role { Some((traits.parent?, vlan.id)) } else { None }
}

fn maps_priorities(traits: &Traits) -> bool {
    matches!(traits.role, Role::Vlan(vlan) if (vlan.ingress_priorities, vlan.egress_priorities) != ([0; 8], [0; 8]))
}

impl Bridges {
    pub fn new(interfaces: &[Bridged], all: &Interfaces, vlans: &PortVlans) -> Self {
        // A VLAN on a member takes its frames before the bridge sees them.
        let (taken, mut bridges) = (BTreeSet::from_iter(all.traits.values().filter_map(tag_of)), Self::default());
        let mapping = BTreeSet::from_iter(all.traits.values().filter(|it| maps_priorities(it)).filter_map(tag_of));
        for interface @ &Bridged { number, bridge, .. } in interfaces {
            let Some(filters) = all.traits.get(&bridge).and_then(|it| it.bridge).map(|it| it.filters_vlans) else {
                continue;
            };
            let Some(id) = (if filters { own_vlan(interface, vlans) } else { Some(0) }) else { continue };
            let mut exits = Exits { number, members: BTreeMap::new() };
            for (member, seat) in (1..).zip(&interface.seats) {
                let Some((link, traits)) = all.links.get(&seat.index).zip(all.traits.get(&seat.index)) else {
                    continue;
                };
                if !link.running || traits.master != Some(bridge) || !traits.bridge_port.is_some_and(|it| it.forwards) {
                    continue;
                }
                // The stages would give a member's own tag the priorities of the interface.
                let has_map =
                    maps_priorities(traits) || interface.vlan.is_some_and(|id| mapping.contains(&(bridge, id)));
                if seat.vlan.is_some() && has_map {
                    continue;
                }
                let (arriving, leaving) = match vlans.get(&(seat.index, id)) {
                    _ if !filters => (vec![interface.vlan.unwrap_or(0)], interface.vlan.unwrap_or(0)),
                    Some(&PortVlan { is_pvid, leaves_untagged }) => {
                        ([id].into_iter().chain(is_pvid.then_some(0)).collect(), if leaves_untagged { 0 } else { id })
                    }
                    None => continue,
                };
                let place = Place { member, interface: number, lower: seat.lower.code(), ..Place::default() };
                let tags = arriving
                    .into_iter()
                    .filter(|tag| !taken.contains(&(seat.index, *tag)))
                    .filter_map(|tag| on_the_wire(seat, tag));
                bridges.entrances.extend(tags.map(|tag| (StationKey::of_member(place.lower, tag), place)));
                let leaving = on_the_wire(seat, leaving).filter(|_| link.mtu >= interface.mtu.into());
                exits.members.extend(leaving.map(|vlan| (seat.index, Place { vlan, ..place })));
            }
            bridges.exits.entry((bridge, id)).or_default().push(exits);
        }
        bridges
    }
}
