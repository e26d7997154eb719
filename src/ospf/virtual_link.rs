//! Which virtual links have a path through their transit area, and the settings that the path gives them (§15).

use super::calc::{Calculation, Index, Tree};
use super::database::InterfaceId;
use super::link::{InterfaceSettings, Interfaces};
use crate::config::{OspfConfig, OspfInterface, Version};
use crate::net::{AreaId, RouterId};
use ipnet::IpNet;
use std::collections::BTreeMap;
use std::net::IpAddr;

/// The path's MTU is unknown, so packets are kept to what every link carries (A.1).
fn mtu(version: Version) -> u32 {
    if version == Version::Two { 576 } else { 1280 }
}

pub fn reachable(
    config: &OspfConfig,
    calculation: &Calculation,
    interfaces: &Interfaces,
) -> BTreeMap<InterfaceId, InterfaceSettings> {
    let configured =
        config.areas.iter().flat_map(|(transit, area)| area.virtual_links.iter().map(move |link| (*transit, link)));
    configured
        .filter_map(|(transit, link)| {
            let settings = settings(calculation, interfaces, transit, link.router_id, link.as_interface())?;
            Some((InterfaceId::Virtual { transit, peer: link.router_id }, settings))
        })
        .collect()
}

/// §15 takes the link down if its cost does not fit. A drained router on the path would then cut the backbone, so there
/// it stays up at the highest cost.
fn cost(tree: &Tree, peer: Index) -> Option<u16> {
    let is_last_resort = |hop: &[Index]| tree.graph.between(hop[0], hop[1]).all(|edge| edge.cost == u16::MAX);
    let fitting = u16::try_from(tree.distance(peer).0).ok();
    fitting.or_else(|| tree.path_to(peer).windows(2).any(is_last_resort).then_some(u16::MAX))
}

/// §16.1 (4).
fn settings(
    calculation: &Calculation,
    interfaces: &Interfaces,
    transit: AreaId,
    peer: RouterId,
    config: OspfInterface,
) -> Option<InterfaceSettings> {
    let tree = calculation.tree(transit)?;
    let vertex = tree.reachable_router(peer).filter(|_| peer != calculation.root().router_id)?;
    let egress = tree.hops(vertex).first()?.interface;
    let first = interfaces.get(InterfaceId::Link(egress))?.settings();
    let version = first.version;
    let (address, remote) = match version {
        Version::Two => (first.address, IpAddr::V4(tree.address_towards_root(vertex).unwrap_or(peer.into()))),
        // RFC 5340 §4.7: each end advertises a global address in the transit area.
        Version::Three(_) => {
            let own = tree.graph.local_address(tree.graph.router(calculation.root().router_id)?)?;
            (IpNet::from(own).into(), tree.graph.local_address(vertex)?)
        }
    };
    Some(InterfaceSettings {
        version,
        // Far above any interface's index, and the same after a restart.
        interface_id: 1 << 31 | (peer.0 ^ transit.0.rotate_left(16)),
        next_hop: address.local,
        name: format!("vlink-{peer}"),
        config: OspfInterface {
            instance_id: config.instance_id.or(first.config.instance_id.filter(|_| version != Version::Two)),
            ..config
        },
        cost: cost(tree, vertex)?,
        topology_costs: Vec::new(),
        mtu: mtu(version),
        stated_mtu: mtu(version),
        in_other_areas: Vec::new(),
        also_receives: Default::default(),
        running: true,
        loopback: false,
        is_drained: false,
        address,
        unnumbered: true,
        secondary: Vec::new(),
        egress,
        remote: Some(remote),
    })
}
