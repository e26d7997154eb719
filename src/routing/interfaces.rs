//! What the configuration and the host's links together say: the router ID, and OSPF's interfaces.

use super::NoRouterId;
use crate::config::{Config, NetworkType, OspfInterface};
use crate::net::{Address, IfIndex, Link, LinkKind, Links, NextHop, Path, Route, RouteType, RouterId, Target};
use crate::ospf::InterfaceSettings;
use crate::rib::Source;
use ipnet::Ipv4Net;
use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::sync::Arc;

/// For a link that does not know its speed, as FRR and BIRD have it.
const UNKNOWN_SPEED_COST: u16 = 10;

fn highest_address(links: &Links) -> Option<Ipv4Addr> {
    let addresses = links
        .values()
        .flat_map(|link| link.routable_addresses().map(|address| (link.kind == LinkKind::Loopback, address.local)));
    addresses.max().map(|(_, address)| address)
}

pub fn router_id(config: &Config, links: &Links) -> Result<RouterId, NoRouterId> {
    let unneeded = config.interfaces.iter().all(|(_, interface)| interface.ospf.is_none()).then_some(RouterId(0));
    config.router_id.or(highest_address(links).map(RouterId::from)).or(unneeded).ok_or(NoRouterId)
}

/// The interfaces of one instance.
pub fn settings(
    config: &Config,
    instance: &str,
    links: &Links,
    router_id: RouterId,
) -> BTreeMap<IfIndex, InterfaceSettings> {
    let Ok(ospf_config) = config.instance(instance) else { return BTreeMap::new() };
    let is_ours =
        |address: &Ipv4Addr| links.values().flat_map(|link| &link.addresses).any(|other| other.local == *address);
    let borrowed = Some(router_id.into()).filter(is_ours).or_else(|| highest_address(links));
    let of_link = |link: &Link| {
        let (selector, interface) = config.interface(link)?;
        let ospf = interface.ospf.as_ref().filter(|ospf| ospf.instance == instance)?;
        let point_to_point = ospf.network == NetworkType::PointToPoint && link.kind != LinkKind::Loopback;
        let mut addresses: Vec<Address> = link.routable_addresses().copied().collect();
        if let crate::config::Selector::Prefix(prefix) = selector {
            addresses.retain(|address| prefix.0.contains(&address.local));
        }
        // OSPF speaks from the address that the file names first, else from the first with a subnet.
        let named = interface.address.first().map(|address| address.0.addr());
        addresses.sort_by_key(|address| (Some(address.local) != named, address.is_host()));
        let own = (!addresses.is_empty()).then(|| addresses.remove(0));
        let address = own.or(borrowed.filter(|_| point_to_point).map(|address| Ipv4Net::from(address).into()))?;
        let by_speed = link.speed.map_or(UNKNOWN_SPEED_COST, |speed| {
            (ospf_config.reference_bandwidth / speed.max(1)).clamp(1, u16::MAX.into()) as u16
        });
        let cost = ospf.cost.unwrap_or(if link.kind == LinkKind::Loopback { 0 } else { by_speed });
        let settings = InterfaceSettings {
            name: link.name.clone(),
            config: ospf.clone(),
            cost,
            topology_costs: ospf_config.topologies.costs(ospf, cost),
            mtu: link.mtu,
            running: link.running,
            loopback: link.kind == LinkKind::Loopback,
            address,
            unnumbered: point_to_point && address.is_host() && !ospf.passive,
            secondary: addresses,
            egress: link.index,
            remote: None,
        };
        Some((link.index, settings))
    };
    links.values().filter_map(of_link).collect()
}

/// A change that keeps the interface up, but that the neighbour has to make too.
pub fn disagreement(old: &OspfInterface, new: &OspfInterface) -> Option<&'static str> {
    let shares_a_key = match (&old.authentication, &new.authentication) {
        (Some(old), Some(new)) if !new.keys.is_empty() => old.keys.iter().any(|old| {
            new.keys.iter().any(|new| (old.id, old.algorithm, &old.secret) == (new.id, new.algorithm, &new.secret))
        }),
        (old, new) => old.as_ref().map(|auth| &auth.password) == new.as_ref().map(|auth| &auth.password),
    };
    if (old.hello_seconds(), old.dead()) != (new.hello_seconds(), new.dead()) {
        return Some("the timers change, so it drops unless its own do too");
    }
    (!shares_a_key).then_some("the authentication changes, so it drops unless its own does too")
}

/// The routes that a kernel derives from its addresses, for a host that has no kernel.
pub fn connected_routes(links: &Links) -> BTreeMap<(Ipv4Net, Source), Arc<Route>> {
    let mut routes = BTreeMap::new();
    for link in links.values() {
        let route = |target| Arc::new(Route::new(RouteType::Connected, Path::new(target, 0)));
        for address in link.routable_addresses() {
            routes.insert((address.local.into(), Source::Local), route(Target::Local));
            if link.running {
                routes
                    .entry((address.subnet, Source::Connected))
                    .or_insert_with(|| route(Target::Forward(NextHop::new(link.index, None).into())));
            }
        }
    }
    routes
}
