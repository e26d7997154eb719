//! The addresses that OSPFv3 keeps out of its router- and network-LSAs: our link-LSAs (RFC 5340 §4.4.3.8), our
//! intra-area-prefix-LSAs (§4.4.3.9), and the next hops that the link-LSAs of others give (§4.8.2).

use super::issuer::Issuer;
use super::parts;
use super::view::View;
use crate::config::NetworkType;
use crate::net::{Address, Family, is_link_local};
use crate::ospf::backlog::Subject;
use crate::ospf::calc::{Gateways, OwnPrefix, Root};
use crate::ospf::database::Scope;
use crate::ospf::link::Interface;
use crate::ospf::wire::{Body, LinkLsa, ListedPrefix, LsType, Lsa, LsaKey, Options, PrefixLsa, PrefixOptions};
use ipnet::IpNet;
use std::collections::BTreeMap;
use std::net::IpAddr;

/// Set in the ID of each further intra-area-prefix-LSA. No interface's index has it.
const FURTHER: u32 = 1 << 31;

fn local_address(address: &Address, metric: u16) -> ListedPrefix {
    ListedPrefix { prefix: address.local.into(), options: PrefixOptions::LOCAL_ADDRESS, metric }
}

/// The networks that are on the link for all its routers.
fn on_link(interface: &Interface, metric: u16) -> impl Iterator<Item = ListedPrefix> {
    let shared = interface.settings().advertised().filter(|address| !address.is_host() && !interface.is_hidden());
    shared.map(move |address| ListedPrefix { prefix: address.subnet, options: PrefixOptions::default(), metric })
}

/// A link-LSA cannot be split. Returns the networks that fit in one on this link, and whether that is all of them.
fn for_link_lsa(interface: &Interface) -> (Vec<ListedPrefix>, bool) {
    let (mut listed, mut size) = (listing(on_link(interface, 0)), 0);
    listed.retain(|listed| {
        size += listed.size();
        size <= parts::room(interface.settings().mtu)
    });
    (listed, size <= parts::room(interface.settings().mtu))
}

/// For an address that is advertised apart from its interface.
pub fn of_address(interface: &Interface, address: &Address) -> OwnPrefix {
    let settings = interface.settings();
    let listed = match settings.loopback || address.is_host() {
        true => local_address(address, settings.cost),
        false => ListedPrefix { prefix: address.subnet, options: PrefixOptions::default(), metric: settings.cost },
    };
    OwnPrefix { listed, interface: settings.egress }
}

/// What the router itself advertises for an interface. The designated router speaks for a transit network.
pub fn of_interface(interface: &Interface, is_transit: bool) -> Vec<OwnPrefix> {
    let settings = interface.settings();
    let is_multipoint = interface.speaks() && interface.config().network == NetworkType::PointToMultipoint;
    let only_addresses = is_multipoint || (settings.loopback && !interface.is_point_to_point());
    let hosts = settings.advertised().filter(|address| (only_addresses && !interface.is_hidden()) || address.is_host());
    let hosts = hosts.map(|address| local_address(address, if is_multipoint { 0 } else { settings.cost }));
    let is_left_to_us = !is_transit || !for_link_lsa(interface).1;
    let networks = on_link(interface, settings.cost).filter(|_| !only_addresses && is_left_to_us);
    hosts.chain(networks).map(|listed| OwnPrefix { listed, interface: settings.egress }).collect()
}

/// Gives each transit area of a virtual link, as its first prefix, the address for the other end to send to.
pub fn add_virtual_link_addresses(view: View<'_>, root: &mut Root) {
    for (area, own) in root.areas.iter_mut().filter(|(area, _)| !view.config.area(**area).virtual_links.is_empty()) {
        let Some(address) = view.own_addresses.get(area) else { continue };
        let is_it = |own: &OwnPrefix| own.listed.prefix == IpNet::from(*address);
        let has_it = |interface: &&Interface| interface.settings().advertised().any(|it| it.local == *address);
        if let Some(holder) = view.interfaces.iter().find(has_it).filter(|_| !own.prefixes.iter().any(is_it)) {
            let listed = local_address(&IpNet::from(*address).into(), 0);
            own.prefixes.push(OwnPrefix { listed, interface: holder.settings().egress });
        }
        own.prefixes.sort_by_key(|own| !is_it(own));
    }
}

fn link_lsas<'a>(view: View<'a>, interface: &Interface) -> impl Iterator<Item = (&'a Lsa, LinkLsa)> + use<'a> {
    let others = view.database.live(Scope::Link(interface.id()), LsType::LINK);
    let others = others.filter(move |lsa| lsa.key().advertising_router != view.router_id);
    others.filter_map(|lsa| if let Ok(Body::Link(body)) = lsa.body() { Some((lsa, body)) } else { None })
}

pub fn gateways(view: View<'_>) -> Gateways {
    let mut gateways = Gateways::new();
    for interface in view.interfaces.iter().filter(|interface| !interface.is_virtual()) {
        let (egress, interface) = (interface.settings().egress, view.interfaces.active_for(interface));
        for (lsa, LinkLsa { address, .. }) in link_lsas(view, interface) {
            let is_usable = if address.is_ipv6() { is_link_local(address) } else { !address.is_unspecified() };
            gateways.extend(is_usable.then_some(((egress, lsa.key().advertising_router, lsa.key().id), address)));
        }
        // A neighbor may leave out its link-LSA, and BFD watches the address that its Hellos come from.
        let adjacent =
            interface.neighbors().iter().filter(|it| it.is_advertised() && view.version().family() == Family::Ipv6);
        gateways.extend(adjacent.map(|it| ((egress, it.router_id(), it.interface_id()), it.address())));
    }
    gateways
}

/// The options and the prefixes of all the routers on a network whose designated router we are. None in OSPFv2.
pub fn of_network(view: View<'_>, interface: &Interface) -> (Options, Vec<ListedPrefix>) {
    let is_ospf3 = view.version().transport() == Family::Ipv6;
    let (mut options, mut prefixes) = (Options::default(), Vec::from_iter(on_link(interface, 0).filter(|_| is_ospf3)));
    for (lsa, body) in link_lsas(view, interface) {
        let mut adjacent = interface.neighbors().iter().filter(|neighbor| neighbor.is_advertised());
        if adjacent.any(|it| (it.router_id(), it.interface_id()) == (lsa.key().advertising_router, lsa.key().id)) {
            options.0 |= lsa.options().0;
            let shared = body
                .prefixes
                .into_iter()
                .filter(|it| it.is_routable() && !it.options.has(PrefixOptions::LOCAL_ADDRESS));
            prefixes.extend(shared.map(|listed| ListedPrefix { metric: 0, ..listed }));
        }
    }
    (options, prefixes)
}

/// Each prefix once and in order.
fn listing(prefixes: impl IntoIterator<Item = ListedPrefix>) -> Vec<ListedPrefix> {
    let mut merged: BTreeMap<_, ListedPrefix> = BTreeMap::new();
    for listed in prefixes {
        let known = merged.entry(listed.prefix).or_insert(listed);
        (known.options.0, known.metric) = (known.options.0 | listed.options.0, known.metric.min(listed.metric));
    }
    merged.into_values().collect()
}

/// The intra-area-prefix-LSAs that go with a router- or network-LSA of ours. The first shares its ID, and starts with the
/// address `first`.
pub fn lsas(
    view: View<'_>,
    scope: Scope,
    referenced: LsaKey,
    prefixes: impl IntoIterator<Item = ListedPrefix>,
    first: Option<IpAddr>,
) -> Vec<(LsaKey, Options, Body)> {
    let mut prefixes = listing(prefixes);
    prefixes.sort_by_key(|listed| first.map(IpNet::from) != Some(listed.prefix));
    // The bits of a part's number go from the top down, and those of an index from the bottom up.
    let id =
        |part: u32| if part == 0 { referenced.id } else { referenced.id ^ (FURTHER | (part - 1).reverse_bits() >> 1) };
    let key = |part| LsaKey { ls_type: LsType::INTRA_AREA_PREFIX, id: id(part), ..referenced };
    let (mut held, most_parts) = (BTreeMap::new(), 2 + prefixes.len() as u32 / 16);
    for part in (0..most_parts).filter(|_| !prefixes.is_empty()) {
        let lsa = view.database.get(scope, key(part)).filter(|entry| entry.is_live()).map(|entry| entry.lsa.body());
        let Some(Ok(Body::Prefixes(body))) = lsa else { continue };
        held.extend(body.prefixes.iter().map(|listed| (listed.prefix, part)));
    }
    let parts = parts::share(prefixes, ListedPrefix::size, |listed| held.get(&listed.prefix).copied());
    let lsa = |(part, prefixes)| (key(part), Options::default(), Body::Prefixes(PrefixLsa { referenced, prefixes }));
    parts.into_iter().map(lsa).collect()
}

/// With the link-LSAs of the interfaces that stand by for it.
pub fn describe_link(issuer: &mut Issuer, view: View<'_>, active: &Interface) {
    let (scope, mut wanted) = (Scope::Link(active.id()), Vec::new());
    let is_wanted = active.speaks() && !active.is_virtual() && !view.phase.is_withdrawn();
    let standing_by = view.interfaces.iter().filter(|other| other.stands_by_for() == Some(active.id()));
    for interface in [active].into_iter().chain(standing_by).filter(|_| is_wanted) {
        let settings = interface.settings();
        let key = LsaKey::new(LsType::LINK, settings.interface_id, view.router_id);
        let body = LinkLsa {
            priority: settings.config.priority,
            address: settings.next_hop,
            prefixes: for_link_lsa(interface).0,
        };
        issuer.originate(view, (scope, key), interface.options(), &Body::Link(body), Subject::Links);
        wanted.push(key);
    }
    issuer.flush_others(view, scope, LsType::LINK, |other| wanted.contains(&other));
}
