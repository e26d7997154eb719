//! Gives each link of the file its ends, with their interfaces and addresses.

use super::addresses::Pool;
use super::file::{File, LinkEntry, check_name};
use super::{End, Link, NodeId};
use crate::config::unknown_name;
use crate::config::yaml::Error;
use ipnet::IpNet;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

pub const DEFAULT_MTU: u16 = 1500;
const MOST_ENDS: usize = 250;

pub fn wire(file: &File<'_>, pool: &mut Pool) -> Result<Vec<Link>, Error> {
    let mut counts: BTreeMap<NodeId, usize> = BTreeMap::new();
    let (mut names, mut used) = (BTreeSet::new(), BTreeSet::new());
    let mut links = Vec::new();
    for entry in &file.links {
        let LinkEntry { wiring, place, .. } = entry;
        let nodes = nodes(file, entry)?;
        if let Some(name) = &wiring.name {
            check_name(name, &place.at("name"))?;
            place.at("name").require(names.insert(name), "another link has this name")?;
        }
        if let Some(cost) = wiring.reverse_cost {
            place.at("reverse-cost").within(cost, 1, u16::MAX)?;
            place.at("reverse-cost").require(nodes.len() == 2, "only a link with two ends has a reverse cost")?;
        }
        let (mtu, delay) = (wiring.mtu.unwrap_or(DEFAULT_MTU), wiring.delay_ms.unwrap_or(1.0));
        place.at("mtu").within(mtu, 68, u16::MAX)?;
        place.at("delay-ms").within(delay, 0.001, 10_000.0)?;
        let mut ends = Vec::new();
        for (&node, address) in nodes.iter().zip(addresses(entry, &nodes, pool)?) {
            // A network of one router's own may be given another's address, as for an anycast service.
            let may_share = nodes.len() == 1 && !wiring.addresses.is_empty();
            if let Some(address) = address.filter(|address| !may_share && !used.insert(address.addr())) {
                return Err(place.error(format!("another end already has the address {}", address.addr())));
            }
            let count = counts.entry(node).or_default();
            ends.push(End { node, interface: format!("eth{count}"), address });
            *count += 1;
        }
        links.push(Link { name: wiring.name.clone(), ends, mtu, delay: Duration::from_secs_f64(delay / 1000.0) });
    }
    Ok(links)
}

/// Whether the link joins two routers and nothing else.
pub fn is_cable(nodes: impl IntoIterator<Item = NodeId>) -> bool {
    matches!(Vec::from_iter(nodes)[..], [NodeId::Router(_), NodeId::Router(_)])
}

fn nodes(file: &File<'_>, LinkEntry { wiring, place, .. }: &LinkEntry<'_>) -> Result<Vec<NodeId>, Error> {
    let place = place.at("ends");
    place.require((1..=MOST_ENDS).contains(&wiring.ends.len()), &format!("a link has 1 to {MOST_ENDS} ends"))?;
    let node = |(index, name): (usize, &String)| {
        place.at(index).require(!wiring.ends[..index].contains(name), "this end is listed twice")?;
        let unknown =
            || place.at(index).error(unknown_name("router or host", name, file.nodes.keys().map(String::as_str)));
        file.nodes.get(name).copied().ok_or_else(unknown)
    };
    wiring.ends.iter().enumerate().map(node).collect()
}

fn addresses(entry: &LinkEntry<'_>, nodes: &[NodeId], pool: &mut Pool) -> Result<Vec<Option<IpNet>>, Error> {
    let LinkEntry { wiring, place, .. } = entry;
    let ways = [wiring.subnet.is_some(), !wiring.addresses.is_empty(), wiring.unnumbered];
    place.require(
        ways.iter().filter(|&&given| given).count() <= 1,
        "give only one of `subnet`, `addresses` and `unnumbered`",
    )?;
    let is_cable = is_cable(nodes.iter().copied());
    if wiring.unnumbered {
        place.at("unnumbered").require(is_cable, "only a link between two routers can be unnumbered")?;
        return Ok(vec![None; nodes.len()]);
    }
    if !wiring.addresses.is_empty() {
        place.at("addresses").require(wiring.addresses.len() == nodes.len(), "give one address for each end")?;
        return Ok(wiring.addresses.iter().map(|address| Some(address.0)).collect());
    }
    let subnet = wiring.subnet.map(|subnet| subnet.0).or_else(|| pool.subnet(is_cable).map(IpNet::V4));
    let subnet = subnet.ok_or_else(|| place.error("no free subnet is left in 10.0.0.0/8: give it a `subnet`"))?;
    // Routers take the lowest addresses, so that a host's gateway is the familiar .1.
    let mut order = Vec::from_iter(0..nodes.len());
    order.sort_by_key(|&end| matches!(nodes[end], NodeId::Host(_)));
    // The first address of an IPv6 subnet is that of all its routers.
    let is_anycast = subnet.addr().is_ipv6() && subnet.prefix_len() < 127;
    let mut addresses = vec![None; nodes.len()];
    for (end, host) in order.into_iter().zip(subnet.hosts().skip(is_anycast.into())) {
        addresses[end] = IpNet::new(host, subnet.prefix_len()).ok();
    }
    place.at("subnet").require(!addresses.contains(&None), "it has too few addresses for the link's ends")?;
    Ok(addresses)
}
