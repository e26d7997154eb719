//! The addresses that OSPFv3 keeps out of its router- and network-LSAs: our link-LSAs (RFC 5340 §4.4.3.8), our
//! intra-area-prefix-LSAs (§4.4.3.9), and the next hops that the link-LSAs of others give (§4.8.2).

use super::issuer::Issuer;
use super::view::View;
use crate::config::NetworkType;
use crate::net::{Address, Family, is_link_local};
use crate::ospf::backlog::Subject;
use crate::ospf::calc::{Gateways, OwnPrefix, Root};
use crate::ospf::database::Scope;
use crate::ospf::link::Interface;
use crate::ospf::wire::{Body, LinkLsa, ListedPrefix, LsType, Lsa, LsaKey, Options, PrefixLsa, PrefixOptions};
use std::collections::BTreeMap;

/// The longest fixed part of a body that lists prefixes.
const FIXED_LEN: usize = 24;

fn local_address(address: &Address, metric: u16) -> ListedPrefix {
    ListedPrefix { prefix: address.local.into(), options: PrefixOptions::LOCAL_ADDRESS, metric }
}

/// The networks that are on the link for all its routers.
fn on_link(interface: &Interface, metric: u16) -> impl Iterator<Item = ListedPrefix> {
    let shared = interface.settings().advertised().filter(|address| !address.is_host() && !interface.is_hidden());
    shared.map(move |address| ListedPrefix { prefix: address.subnet, options: PrefixOptions::default(), metric })
}

/// What the router itself advertises for an interface. The designated router speaks for a transit network.
pub fn of_interface(interface: &Interface) -> Vec<OwnPrefix> {
    let settings = interface.settings();
    let is_multipoint = interface.speaks() && interface.config().network == NetworkType::PointToMultipoint;
    let only_addresses = is_multipoint || (settings.loopback && !interface.is_point_to_point());
    let hosts = settings.advertised().filter(|address| (only_addresses && !interface.is_hidden()) || address.is_host());
    let hosts = hosts.map(|address| local_address(address, if is_multipoint { 0 } else { settings.cost }));
    let networks =
        on_link(interface, settings.cost).filter(|_| !only_addresses && interface.transit_network().is_none());
    hosts.chain(networks).map(|listed| OwnPrefix { listed, interface: settings.egress }).collect()
}

/// Gives each transit area of a virtual link an address of ours for the other end to send to.
pub fn add_virtual_link_addresses(view: View<'_>, root: &mut Root) {
    for (area, own) in root.areas.iter_mut().filter(|(area, _)| !view.config.area(**area).virtual_links.is_empty()) {
        if !own.prefixes.iter().any(|own| own.listed.options.has(PrefixOptions::LOCAL_ADDRESS)) {
            let up = view.interfaces.iter().filter(|interface| interface.is_up());
            let addresses =
                up.flat_map(|interface| interface.settings().advertised().map(move |address| (interface, address)));
            let nearest = addresses.min_by_key(|(interface, _)| interface.area() != *area);
            own.prefixes.extend(nearest.map(|(interface, address)| OwnPrefix {
                listed: local_address(address, 0),
                interface: interface.settings().egress,
            }));
        }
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
        let egress = interface.settings().egress;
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

/// Each prefix once and in order, as far as they fit in an LSA.
fn listing(prefixes: impl IntoIterator<Item = ListedPrefix>) -> Vec<ListedPrefix> {
    let mut merged: BTreeMap<_, ListedPrefix> = BTreeMap::new();
    for listed in prefixes {
        let known = merged.entry(listed.prefix).or_insert(listed);
        (known.options.0, known.metric) = (known.options.0 | listed.options.0, known.metric.min(listed.metric));
    }
    let (count, mut size) = (merged.len(), FIXED_LEN);
    let fitting = Vec::from_iter(merged.into_values().take_while(|listed| {
        size += listed.size();
        size <= Lsa::MAX_BODY
    }));
    if fitting.len() < count {
        tracing::error!("only {} of {count} prefixes fit in an LSA", fitting.len());
    }
    fitting
}

/// The intra-area-prefix-LSA that goes with a router- or network-LSA of ours, whose ID it shares.
pub fn lsa(referenced: LsaKey, prefixes: impl IntoIterator<Item = ListedPrefix>) -> Option<(LsaKey, Options, Body)> {
    let prefixes = Some(listing(prefixes)).filter(|prefixes| !prefixes.is_empty())?;
    let key = LsaKey { ls_type: LsType::INTRA_AREA_PREFIX, ..referenced };
    Some((key, Options::default(), Body::Prefixes(PrefixLsa { referenced, prefixes })))
}

pub fn describe_link(issuer: &mut Issuer, view: View<'_>, interface: &Interface) {
    let (scope, settings) = (Scope::Link(interface.id()), interface.settings());
    let key = LsaKey::new(LsType::LINK, settings.interface_id, view.router_id);
    let is_wanted = interface.speaks() && !interface.is_virtual() && !view.phase.is_withdrawn();
    if is_wanted {
        let body = LinkLsa {
            priority: settings.config.priority,
            address: settings.next_hop,
            prefixes: listing(on_link(interface, 0)),
        };
        issuer.originate(view, (scope, key), interface.options(), &Body::Link(body), Subject::Links);
    }
    issuer.flush_others(view, scope, LsType::LINK, |other| is_wanted && other == key);
}
