//! Why a route that the operator expects is missing, although nothing is down and no packet is refused.
//!
//! The log, `doctor`, `explain` and `simulate` all say it in these words.

use super::Router;
use crate::config::{Config, NetworkType};
use crate::net::{Address, Family, Link, LinkKind, Links, Time};
use crate::ospf::{Instance, Interface};
use std::net::IpAddr;
use std::sync::Arc;

impl Router {
    pub fn hindrances(&self, now: Time) -> Vec<String> {
        let nssas = self
            .ospf()
            .flat_map(nssa_hindrances)
            .chain(self.instances.values().flat_map(|it| it.quotas.hindrances(None)));
        let listed = self.links.values().filter(|link| self.config.interface(link).is_some());
        let of_links = listed.flat_map(|link| duplicate_addresses(link).map(|cause| format!("{}: {cause}", link.name)));
        let default =
            self.rib.selected(Family::Ipv4.default_prefix()).map_or(&[][..], |it| it.route.path.target.next_hops());
        let uplinks = default.iter().filter_map(|hop| closed_uplink(&self.config, self.links.get(&hop.interface)?));
        let others = of_links.chain(uplinks).chain(self.ospf().flat_map(interface_hindrances));
        self.link_hindrances(now)
            .into_iter()
            .chain(others)
            .chain(nssas)
            .chain(self.statics.faults().iter().cloned())
            .collect()
    }

    /// Those that may keep any route from using a link.
    pub fn link_hindrances(&self, now: Time) -> Vec<String> {
        let mut found = Vec::new();
        for (ospf, interface) in self.ospf().flat_map(|ospf| ospf.interfaces().map(move |it| (ospf, it))) {
            let name = interface.name();
            // On a dummy interface such an address is meant as a loopback.
            if interface.is_silenced_by_host_address() && self.is_tunnel(interface) {
                found.push(format!("{name}: no hello is sent, as a broadcast or NBMA network needs more than a /32 address: set `network: point-to-point`"));
            }
            for neighbor in interface.neighbors() {
                let mismatch = interface.network_type_mismatch(now, neighbor, ospf.database());
                found.extend(mismatch.map(|cause| format!("{name}: neighbor {}: {cause}", neighbor.router_id())));
            }
        }
        found
    }

    fn is_tunnel(&self, interface: &Interface) -> bool {
        self.links.get(&interface.settings().egress).is_some_and(|link| link.kind == LinkKind::Tunnel)
    }

    /// Those about the static and redistributed routes that hold `address`.
    pub fn hindrances_for(&self, address: IpAddr) -> Vec<String> {
        let covering = || crate::net::covering(address);
        let importing = self.ospf().filter(|ospf| covering().any(|prefix| ospf.imports(prefix)));
        let statics = covering().flat_map(|prefix| self.statics.faults_of(prefix, &self.links));
        let waiting =
            self.instances.values().flat_map(|it| covering().flat_map(|prefix| it.quotas.hindrances(Some(prefix))));
        statics.chain(importing.flat_map(nssa_hindrances)).chain(waiting).collect()
    }
}

pub fn duplicate_addresses(link: &Link) -> impl Iterator<Item = String> {
    link.duplicates.iter().map(|address| {
        format!(
            "{address} has failed duplicate address detection, so it is neither used nor advertised: \
                 find the host that has it, then delete it and add it again"
        )
    })
}

/// For an interface by which the IPv4 default route leaves.
pub fn closed_uplink(config: &Config, link: &Link) -> Option<String> {
    (link.drops_transit && config.interface(link).is_none()).then(|| {
        format!("{}: the default route leaves by it, but it does not forward, so the replies to transit packets are dropped: \
                 list it under `interfaces`", link.name)
    })
}

fn interface_hindrances(ospf: &Instance) -> Vec<String> {
    let (mut found, date) = (Vec::new(), ospf.clock().date);
    for interface in ospf.interfaces() {
        let (name, elsewhere) = (interface.name(), interface.settings().in_other_areas.iter());
        for (area, address) in elsewhere.filter(|(area, _)| ospf.interfaces().all(|it| it.area() != *area)) {
            found.push(format!("{name}: {address} is not advertised, as no interface is in its entry's area {area}"));
        }
        let auth = interface.config().authentication.as_ref().filter(|it| interface.speaks() && !it.keys.is_empty());
        if auth.is_some_and(|auth| auth.keys.iter().all(|key| key.accept_until.is_some_and(|until| until.0 <= date))) {
            found.push(format!("{name}: every key is past its `accept-until`: add a new one"));
        }
    }
    found
}

fn nssa_hindrances(ospf: &Instance) -> impl Iterator<Item = String> {
    ospf.nssas_without_forwarding_address().map(|area| {
format!(
"area {area}: nothing is redistributed into this NSSA, as this router has no address in it to give as the forwarding address: put a loopback address in the area"
)
})
}

/// What would hinder a router that started now with `config`, as far as that shows without neighbors.
pub fn foreseen(config: &Config, links: &Links) -> Vec<String> {
    let mut links = links.clone();
    for link in links.values_mut() {
        let given = config.interface(link).into_iter().flat_map(|(_, interface)| &interface.address);
        link.addresses.extend(Vec::from_iter(given.map(|address| Address::from(address.0))));
        link.running = true;
    }
    let Ok(mut router) = Router::new(Time::START, Arc::new(config.clone()), links, 0) else { return Vec::new() };
    router.advance(Time::START);
    let mut found = router.hindrances(Time::START);
    for interface in router.ospf().flat_map(|ospf| ospf.interfaces()) {
        if router.is_tunnel(interface) && interface.speaks() && interface.config().network == NetworkType::Broadcast {
            found.push(format!("{}: its network type is broadcast, but other routers take a tunnel to be point-to-point: set `network: point-to-point`", interface.name()));
        }
    }
    found
}
