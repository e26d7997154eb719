//! The address at which others reach this router in an area: an NSSA's forwarding address (RFC 3101 §2.3), or the end of
//! an OSPFv3 virtual link (RFC 5340 §4.7).
//!
//! One that has the job keeps it, so that an anycast or a floating address which comes later draws no traffic away.

use super::view::View;
use crate::config::{AreaType, Version};
use crate::net::{Address, AreaId, TopologyId};
use crate::ospf::link::Interface;
use ipnet::IpNet;
use std::collections::BTreeMap;
use std::net::IpAddr;

/// The best first: a loopback address, then one on a stub network.
fn forwarding_addresses(view: View<'_>, area: AreaId) -> Vec<IpAddr> {
    // RFC 6860 §4.1: nobody can forward to an address in a hidden network.
    let mut interfaces =
        Vec::from_iter(view.interfaces.iter().filter(|it| it.is_up() && it.area() == area && !it.is_hidden()));
    interfaces.sort_by_key(|it| (!it.settings().loopback, it.speaks(), it.is_multi_access()));
    let is_reachable = |address: &&Address| address.peer().is_none() && !view.config.hides(area, address.subnet);
    interfaces.into_iter().flat_map(Interface::shared_addresses).filter(is_reachable).map(|it| it.local).collect()
}

/// The best first: a host route in the transit area, then any address there.
fn virtual_link_ends(view: View<'_>, area: AreaId) -> Vec<IpAddr> {
    let up = view.interfaces.iter().filter(|interface| interface.is_up());
    let mut all = Vec::from_iter(up.flat_map(|it| it.settings().advertised().map(move |address| (it, address))));
    all.sort_by_key(|(it, address)| (it.area() != area, !it.settings().loopback && !address.is_host()));
    all.into_iter().map(|(_, address)| address.local).collect()
}

/// Whether another router advertises it too.
fn is_shared(view: View<'_>, address: IpAddr) -> bool {
    view.calculation.trees(TopologyId::DEFAULT).any(|(_, tree)| {
        let holders = tree.graph.stubs.iter().filter(|(prefix, ..)| *prefix == IpNet::from(address));
        let mut holders = holders.map(|(_, vertex, _)| tree.graph.vertices[*vertex].advertiser);
        holders.any(|router| router != view.router_id && tree.reachable_router(router).is_some())
    })
}

/// The next value of [`View::own_addresses`].
pub fn choose_addresses(view: View<'_>) -> BTreeMap<AreaId, IpAddr> {
    let choose = |area: AreaId, mut candidates: Vec<IpAddr>| {
        candidates.sort_by_key(|address| view.own_addresses.get(&area) != Some(address));
        Some((area, *candidates.iter().find(|address| !is_shared(view, **address)).or(candidates.first())?))
    };
    let chosen = view.config.areas.iter().filter_map(|(area, config)| match config.r#type {
        AreaType::Nssa => choose(*area, forwarding_addresses(view, *area)),
        _ if config.virtual_links.is_empty() || view.version() == Version::Two => None,
        _ => choose(*area, virtual_link_ends(view, *area)),
    });
    chosen.collect()
}
