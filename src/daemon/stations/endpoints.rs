//! The far ends of the tunnels: each with the headers that the kernel would write now, and where its packets may go.

use super::sessions::Sessions;
use crate::dataplane::tables::stations::Switching;
use crate::firewall::OPAQUE;
use crate::forward::interfaces::TUNNELLED;
use crate::forward::stations::{
    self, ANY_INTERFACE, ENDPOINTS, Endpoint, LISTED_INTERFACES, Place, StationKey, Stations,
};
use crate::forward::tunnel::{DESTINATION_OPTIONS, Encapsulation, Outward, Tunnel};
use crate::host::link::Interfaces;
use crate::host::netlink::Netlink;
use crate::host::routes::outward::{self, OwnRoute};
use crate::kernel_path::{Allowed, Clearance, Detour, Outer, Underlay};
use crate::net::{Family, IfIndex, Link, is_link_local};
use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

/// Long enough for a program that has taken up an endpoint to be done with it.
const IN_FLIGHT: Duration = Duration::from_millis(1);
/// Below this the kernel may clear DF, or fragment what it has wrapped.
const LEAST_PATH_MTU: u32 = 1280 + stations::MOST_WRAPPING_BYTES as u32;

/// A tunnel, and its remote unless it is PPPoE.
pub type FarEnd = (IfIndex, Option<IpAddr>);

#[derive(Default)]
struct Cell {
    number: u16,
    /// With its clearance, as the table has it.
    written: Option<(Endpoint, u32)>,
    /// The last answer of the underlay, with its number and the question.
    cleared: Option<(u32, Option<Outer>, Clearance)>,
    /// By direction, what is shown of it.
    detours: [Option<Detour>; 2],
}

#[derive(Default)]
pub struct Endpoints {
    cells: BTreeMap<FarEnd, Cell>,
    pub sessions: Sessions,
    /// With the number of its clearance.
    pub underlay: (u32, Arc<Underlay>),
    revision: u32,
}

/// What the endpoints go by.
pub struct Surroundings<'a> {
    pub all: &'a Interfaces,
    pub switching: &'a Switching,
    /// The router's.
    pub table: u32,
    pub netlink: &'a mut Netlink,
}

/// The interface of the route comes first, as the list may be too short for all.
fn listed(allowed: &Allowed, first: IfIndex, only: Option<IfIndex>) -> [u32; LISTED_INTERFACES] {
    if allowed.are_all && only.is_none() {
        return [ANY_INTERFACE; _];
    }
    let mut fit = Vec::from_iter(allowed.interfaces.iter().filter(|it| only.is_none_or(|only| only == **it)));
    fit.sort_by_key(|it| **it != first);
    std::array::from_fn(|place| fit.get(place).map_or(0, |it| it.0))
}

impl Cell {
    fn clear(&mut self, (number, underlay): &(u32, Arc<Underlay>), outer: Option<Outer>, exit: IfIndex) -> Clearance {
        self.cleared.take_if(|(old, asked, _)| (*old, *asked) != (*number, outer) || outer.is_none());
        let ask = || outer.map_or_else(|| underlay.clear_session(exit), |outer| underlay.clear(&outer));
        self.cleared.get_or_insert_with(|| (*number, outer, ask())).2.clone()
    }

    fn show(&mut self, link: &Link, [entrances, exits]: &[Allowed; 2]) {
        self.detours =
            [(entrances, false), (exits, true)].map(|(it, is_sent)| it.detour((link.index, &link.name), is_sent));
    }
}

/// Reads each of the machine's settings once.
#[derive(Default)]
struct Defaults {
    hop_limits: BTreeMap<(Family, IfIndex), Option<u8>>,
    ports: Option<Option<[u16; 2]>>,
    makes_labels: Option<bool>,
}

impl Defaults {
    fn outward(&mut self, route: &OwnRoute, exit: &Link, remote: IpAddr) -> Option<Outward> {
        let family = Family::of(remote);
        let default = self
            .hop_limits
            .entry((family, exit.index))
            .or_insert_with(|| outward::default_hop_limit(family, &exit.name));
        Some(Outward {
            addresses: [route.source, remote],
            ttl: route.hop_limit.or(*default)?,
            source_ports: (*self.ports.get_or_insert_with(outward::local_ports))?,
            makes_labels: family == Family::Ipv6 && *self.makes_labels.get_or_insert_with(outward::makes_labels),
        })
    }
}

impl Endpoints {
    pub fn count(&self) -> usize {
        self.cells.len()
    }

    /// What the stations of an interface hold that are behind a far end.
    pub fn place(&self, far_end: FarEnd, interface: u16) -> Option<Place> {
        Some(Place { member: self.cells.get(&far_end)?.number, interface, lower: TUNNELLED, ..Place::default() })
    }

    /// Withdraws the others. Call it when no station will name one of those again.
    pub fn choose(&mut self, table: &Stations, wanted: BTreeSet<FarEnd>) {
        // The number of one that goes rests until the next call.
        let taken = BTreeSet::from_iter(self.cells.values().map(|cell| cell.number));
        self.cells
            .extract_if(.., |it, _| !wanted.contains(it))
            .for_each(|(_, cell)| table.withdraw_endpoint(cell.number));
        let new = Vec::from_iter(wanted.into_iter().filter(|it| !self.cells.contains_key(it)));
        let free = (0..ENDPOINTS as u16).filter(|number| !taken.contains(number));
        self.cells.extend(new.into_iter().zip(free).map(|(it, number)| (it, Cell { number, ..Cell::default() })));
    }

    fn of_session(
        &mut self,
        far_end: FarEnd,
        link: &Link,
        tunnel: &Tunnel,
        around: &Surroundings<'_>,
    ) -> Option<Endpoint> {
        let (session, cell) = (self.sessions.of(link.index)?, self.cells.get_mut(&far_end)?);
        let parent = around.all.links.values().find(|it| it.name == session.parent)?.index;
        let Some(number) = around.switching.numbers.get(&parent) else {
            let none = Allowed::none(format!("{}, which the fast path does not serve", session.parent));
            cell.show(link, &[none.clone(), none]);
            return None;
        };
        let Clearance { directions, .. } = cell.clear(&self.underlay, None, parent);
        cell.show(link, &directions);
        let [entrances, exits] = directions.map(|allowed| listed(&allowed, parent, Some(parent)));
        let mut endpoint = tunnel.session(session.id, session.peer, *number);
        // pppd gives it an address when a family has been negotiated, and until then the kernel drops that family.
        for address in &link.addresses {
            endpoint.flags |=
                if address.local.is_ipv6() { stations::ENDPOINT_CARRIES_IPV6 } else { stations::ENDPOINT_CARRIES_IPV4 };
        }
        Some(Endpoint { entrances, exits, way_back: parent.0, limit: u16::MAX, ..endpoint })
    }

    fn of_remote(
        &mut self,
        (link, tunnel, remote): (&Link, &Tunnel, IpAddr),
        around: &mut Surroundings<'_>,
        defaults: &mut Defaults,
    ) -> Option<Endpoint> {
        let is_plain = remote.is_ipv6() == tunnel.is_over_ipv6()
            && !remote.is_multicast()
            && !(remote.is_ipv6() && is_link_local(remote));
        let route = outward::own_route(around.netlink, tunnel.local, remote, tunnel.device).filter(|_| is_plain)?;
        let (exit, cell) = (around.all.links.get(&route.interface)?, self.cells.get_mut(&(link.index, Some(remote)))?);
        // The kernel has refused the question if an IPv4 source is not its own.
        if remote.is_ipv6()
            && !around.all.links.values().flat_map(|it| &it.addresses).any(|it| it.local == route.source)
        {
            return None;
        }
        let outer = Outer {
            addresses: [route.source, remote],
            protocol: tunnel.protocol(),
            kind: tunnel
                .encapsulation_limit
                .map_or(tunnel.protocol().into(), |_| OPAQUE + u32::from(DESTINATION_OPTIONS)),
            port: if let Encapsulation::Vxlan { port, .. } = tunnel.encapsulation { Some(port) } else { None },
            needs_path_mtu: tunnel.needs_path_mtu(),
            exit: exit.index,
        };
        let Clearance { mut directions, .. } = cell.clear(&self.underlay, Some(outer), exit.index);
        if route.table != around.table {
            directions[1] = Allowed::none(format!("a route in table {}", route.table));
        } else if route.mtu.unwrap_or(exit.mtu) < LEAST_PATH_MTU && tunnel.needs_path_mtu() {
            directions[1] = Allowed::none(format!("a path whose MTU is below {LEAST_PATH_MTU}"));
        } else if !around.switching.numbers.contains_key(&exit.index)
            || around.switching.tunnels.contains_key(&exit.index)
        {
            directions[1].objection = Some(format!("{}, by which the fast path cannot send them", exit.name));
        }
        cell.show(link, &directions);
        // Without a local address, the source goes with the path.
        let only_exit = tunnel.device.or(tunnel.local.is_none().then_some(exit.index));
        Some(Endpoint {
            entrances: listed(&directions[0], exit.index, tunnel.device),
            exits: listed(&directions[1], exit.index, only_exit),
            way_back: exit.index.0,
            limit: route.mtu.and_then(|mtu| mtu.try_into().ok()).unwrap_or(u16::MAX),
            ..tunnel.endpoint(&defaults.outward(&route, exit, remote)?)
        })
    }

    /// Brings each up to date. Returns whether what tells the packets of any has changed.
    pub fn review(&mut self, table: &Stations, around: &mut Surroundings<'_>) -> bool {
        let of_ppp = self.cells.keys().filter(|(_, remote)| remote.is_none()).map(|(index, _)| *index);
        self.sessions.review(&Vec::from_iter(of_ppp), around.all);
        self.cells.values_mut().for_each(|cell| cell.detours = Default::default());
        let (all, switching, mut defaults) = (around.all, around.switching, Defaults::default());
        let far_ends = Vec::from_iter(self.cells.keys().copied());
        let mut now = |far_end @ (index, remote): FarEnd| {
            let (link, tunnel) =
                (all.links.get(&index).filter(|it| it.running)?, all.traits.get(&index)?.tunnel.as_deref()?);
            let endpoint = match remote {
                _ if tunnel.obstacle.is_some() || self.underlay.0 == 0 => None,
                Some(remote) => self.of_remote((link, tunnel, remote), around, &mut defaults),
                None => self.of_session(far_end, link, tunnel, around),
            };
            Some((Endpoint { interface: *switching.tunnels.get(&index)?, ..endpoint? }, self.underlay.0))
        };
        let new = Vec::from_iter(far_ends.into_iter().map(&mut now));
        let (mut must_wait, mut has_new_receipts) = (false, false);
        for (cell, new) in
            self.cells.values().zip(&new).filter(|(cell, new)| cell.written.map(|it| it.0) != new.map(|it| it.0))
        {
            table.withdraw_endpoint(cell.number);
            must_wait = true;
            has_new_receipts |= cell.written.map(|it| it.0.receipt) != new.map(|it| it.0.receipt);
        }
        if must_wait {
            std::thread::sleep(IN_FLIGHT);
            self.revision = self.revision.wrapping_add(1);
        }
        for (cell, new) in self.cells.values_mut().zip(new).filter(|(cell, new)| cell.written != *new) {
            new.inspect(|(endpoint, clearance)| table.set_endpoint(cell.number, endpoint, *clearance, self.revision));
            cell.written = new;
        }
        has_new_receipts
    }

    /// The stations by which the packets that come in find their endpoints.
    pub fn receipts(&self) -> impl Iterator<Item = (StationKey, Place)> {
        self.cells.iter().filter_map(|(far_end, cell)| {
            let (endpoint, _) = cell.written?;
            Some((StationKey::of_receipt(&endpoint.receipt), self.place(*far_end, endpoint.interface)?))
        })
    }

    /// Has the kernel send the next packet to each far end whose connection it must know.
    pub fn remind_conntrack(&self, table: &Stations) {
        let tracked = self.cells.values().filter(|cell| cell.cleared.as_ref().is_some_and(|(.., it)| it.is_tracked));
        tracked.for_each(|cell| table.set_due(cell.number));
    }

    pub fn detours(&self) -> Vec<Detour> {
        Vec::from_iter(BTreeSet::from_iter(self.cells.values().flat_map(|cell| cell.detours.iter().flatten().cloned())))
    }
}
