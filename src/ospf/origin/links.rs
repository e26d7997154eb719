//! Our router-LSAs (§12.4.1) and network-LSAs (§12.4.2).

use super::issuer::Issuer;
use super::view::View;
use super::{drain, parts, prefixes};
use crate::config::{AreaType, NetworkType, TranslatorRole, Version};
use crate::net::{Address, AreaId, RouterId, ipv4};
use crate::ospf::backlog::Subject;
use crate::ospf::calc::{NOWHERE, OwnArea, OwnLink, OwnPrefix, Root, VIRTUAL};
use crate::ospf::database::{InterfaceId, Scope};
use crate::ospf::link::{Interface, InterfaceState, Neighbor};
use crate::ospf::wire::{
    Body, LinkType, ListedPrefix, LsType, Lsa, LsaKey, NetworkLsa, Options, PrefixOptions, RouterFlags, RouterLink,
    RouterLsa, router_information,
};
use ipnet::IpNet;
use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr};

/// The links of this router as the interfaces show them now. `addresses` are all those of the host.
pub fn current_root(view: View<'_>, addresses: BTreeSet<IpAddr>, stub_router: bool) -> Root {
    let gateways = (view.version() != Version::Two).then(|| prefixes::gateways(view));
    let left_out = drain::left_out(view);
    let mut root = Root {
        router_id: view.router_id,
        addresses,
        gateways,
        left_out,
        drained_areas: drain::drained_areas(view),
        ..Root::default()
    };
    for interface in view.interfaces.iter().filter(|interface| interface.is_up()) {
        let is_listed = interface.is_virtual() || !root.left_out.contains(&interface.settings().egress);
        let mut links =
            links_to(interface, view.interfaces.active_for(interface), &root, stub_router, Neighbor::is_advertised);
        links.retain(|_| is_listed);
        let is_transit = is_listed && interface.transit_network().is_some();
        root.names
            .extend((!interface.is_virtual()).then(|| (interface.settings().egress, interface.name().to_owned())));
        let area = root.areas.entry(interface.area()).or_default();
        area.links.extend(links);
        match view.version() {
            Version::Two => area.links.extend(stub_links(interface, is_transit)),
            Version::Three(_) => area.prefixes.extend(prefixes::of_interface(interface, is_transit)),
        }
        let adjacent = interface.neighbors().iter().any(|neighbor| neighbor.is_advertised());
        root.backbone_connection |= adjacent && interface.area() == AreaId::BACKBONE;
        if let (InterfaceId::Virtual { transit, .. }, true) = (interface.id(), adjacent) {
            root.areas.entry(transit).or_default().flags = RouterFlags::VIRTUAL_LINK;
        }
    }
    add_other_areas_addresses(view, &mut root);
    add_stub_networks(view, &mut root);
    if view.version() != Version::Two {
        prefixes::add_virtual_link_addresses(view, &mut root);
    }
    drain::raise_costs(view, &mut root);
    let border = root.is_border();
    // RFC 3101 §3.1: any border router of an NSSA may come to translate.
    let boundary = view.config.is_boundary()
        || (border && root.areas.keys().any(|area| view.config.area(*area).r#type == AreaType::Nssa));
    for (id, area) in &mut root.areas {
        let config = view.config.area(*id);
        area.flags = area
            .flags
            .with(RouterFlags::BORDER, border)
            .with(RouterFlags::BOUNDARY, boundary && config.r#type != AreaType::Stub);
        area.flags = area.flags.with(RouterFlags::TRANSLATOR, border && config.translator == TranslatorRole::Always);
    }
    root
}

fn add_other_areas_addresses(view: View<'_>, root: &mut Root) {
    for interface in view.interfaces.iter().filter(|interface| interface.is_up()) {
        for (area, address) in &interface.settings().in_other_areas {
            let Some(area) = root.areas.get_mut(area) else { continue };
            match view.version() {
                Version::Two => area.links.extend(network_link(interface, address)),
                Version::Three(_) => area.prefixes.push(prefixes::of_address(interface, address)),
            }
        }
    }
}

/// Only in the areas that are attached, so that they make no border router of this one.
fn add_stub_networks(view: View<'_>, root: &mut Root) {
    for (id, area) in &mut root.areas {
        let is_replaced = |network| view.config.stub_networks.iter().any(|stub| stub.replaces(*id, network));
        area.links.retain(|own| own.link.link_type != LinkType::STUB || !own.link.stub().is_some_and(is_replaced));
        area.prefixes.retain(|own| !is_replaced(own.listed.prefix));
    }
    for stub in view.config.stub_networks.iter().filter(|stub| !stub.hidden) {
        let (Some(area), prefix, metric) = (root.areas.get_mut(&stub.area), stub.prefix.0, stub.cost) else { continue };
        if let (Version::Two, IpNet::V4(prefix)) = (view.version(), prefix) {
            let other_metrics = view.config.topologies.ids().into_iter().map(|id| (id.0, metric)).collect();
            let (id, data) = (prefix.network(), prefix.netmask());
            let link = RouterLink { link_type: LinkType::STUB, id, data, neighbor_interface: 0, metric, other_metrics };
            area.links.push(OwnLink { link, interface: NOWHERE, gateway: None });
        } else {
            let listed = ListedPrefix { prefix, options: PrefixOptions::default(), metric };
            area.prefixes.push(OwnPrefix { listed, interface: NOWHERE });
        }
    }
}

/// At least one. OSPFv2 can have no more.
fn router_lsas(view: View<'_>, area: AreaId, own: &OwnArea) -> Vec<(LsaKey, RouterLsa)> {
    let lsa = |id: u32, links| (LsaKey::new(LsType::ROUTER, id, view.router_id), RouterLsa { flags: own.flags, links });
    let mut links = Vec::from_iter(own.links.iter().map(|own| own.link.clone()));
    if view.version() == Version::Two {
        let mut size = 4;
        links.retain(|link| {
            size += link.size(Version::Two);
            size <= Lsa::MAX_BODY
        });
        if links.len() < own.links.len() {
            tracing::error!("area {area}: only {} of {} links fit in a router-LSA", links.len(), own.links.len());
        }
        return vec![lsa(view.router_id.0, links)];
    }
    let mut held = BTreeMap::new();
    for lsa in view.database.live_of_router(Scope::Area(area), view.version(), view.router_id) {
        let Ok(Body::Router(body)) = lsa.body() else { continue };
        held.extend(body.links.iter().map(|link| ((link.id, link.data), lsa.key().id)));
    }
    let mut parts = parts::share(links, |link| link.size(view.version()), |it| held.get(&(it.id, it.data)).copied());
    parts.entry(0).or_default();
    parts.into_iter().map(|(id, links)| lsa(id, links)).collect()
}

pub fn describe_area(issuer: &mut Issuer, view: View<'_>, area: AreaId) {
    let (scope, options, mut wanted) = (Scope::Area(area), view.area_options(area), Vec::new());
    let [information, _] = router_information::keys(view.version(), view.router_id);
    let interfaces = || view.interfaces.iter().filter(move |interface| interface.area() == area);
    if let Some(own) = view.root.areas.get(&area).filter(|_| !view.phase.is_withdrawn()) {
        let routers = router_lsas(view, area, own);
        let key = routers[0].0;
        wanted.extend(routers.into_iter().map(|(key, body)| (key, options, Body::Router(body))));
        wanted.extend(
            view.config
                .hostname
                .iter()
                .map(|name| (information, options, Body::Other(router_information::encode(name)))),
        );
        let first = view.own_addresses.get(&area).filter(|_| !view.config.area(area).virtual_links.is_empty());
        wanted.extend(prefixes::lsas(view, scope, key, own.prefixes.iter().map(|own| own.listed), first.copied()));
        for interface in interfaces() {
            let Some((key, body)) = network_lsa(interface, view.router_id) else { continue };
            let (shared_options, prefixes) = prefixes::of_network(view, interface);
            wanted.push((key, Options(options.0 | shared_options.0), body));
            wanted.extend(prefixes::lsas(view, scope, key, prefixes, None));
        }
    }
    // Two interfaces with one address would both claim one network-LSA. The first keeps it.
    let is_first = |at: usize, key: &LsaKey| wanted[..at].iter().all(|(other, ..)| other != key);
    for (_, (key, options, body)) in wanted.iter().enumerate().filter(|(at, (key, ..))| is_first(*at, key)) {
        issuer.originate(view, (scope, *key), *options, body, Subject::Links);
    }
    for ls_type in [LsType::ROUTER, LsType::NETWORK, LsType::INTRA_AREA_PREFIX, information.ls_type] {
        issuer.flush_others(view, scope, ls_type, |key| wanted.iter().any(|(other, ..)| *other == key));
    }
    if view.version() != Version::Two {
        interfaces().for_each(|interface| prefixes::describe_link(issuer, view, interface));
    }
}

fn network_lsa(interface: &Interface, us: RouterId) -> Option<(LsaKey, Body)> {
    interface.transit_network().filter(|designated| *designated == interface.election_name())?;
    let adjacent = interface.neighbors().iter().filter(|neighbor| neighbor.is_advertised());
    let mut routers: Vec<_> = adjacent.map(|neighbor| neighbor.router_id()).chain([us]).collect();
    routers.sort_unstable();
    let mask = ipv4(interface.settings().address.subnet.netmask());
    let body =
        NetworkLsa { mask: mask.map(|mask| if interface.is_hidden() { Ipv4Addr::BROADCAST } else { mask }), routers };
    Some((LsaKey::new(LsType::NETWORK, interface.link_data(), us), Body::Network(body)))
}

/// A link of an interface, at the interface's costs unless it has a `fixed` one.
fn own_link(
    interface: &Interface,
    link_type: LinkType,
    (id, data): (Ipv4Addr, Ipv4Addr),
    fixed: Option<u16>,
) -> OwnLink {
    let settings = interface.settings();
    let other_metrics = settings.topology_costs.iter().map(|&(id, cost)| (id, fixed.unwrap_or(cost))).collect();
    let metric = fixed.unwrap_or(settings.cost);
    let link = RouterLink { link_type, id, data, neighbor_interface: 0, metric, other_metrics };
    OwnLink { link, interface: if interface.is_virtual() { VIRTUAL } else { settings.egress }, gateway: None }
}

/// The links that lead on to routers. With `stub_router`, they have the highest metric (RFC 6987 §2).
/// `active` is the interface that speaks for it.
pub fn links_to(
    interface: &Interface,
    active: &Interface,
    root: &Root,
    stub_router: bool,
    is_usable: impl Fn(&Neighbor) -> bool,
) -> Vec<OwnLink> {
    let link = |link_type, id, neighbor_interface, gateway| {
        let own = own_link(interface, link_type, (id, interface.link_data()), stub_router.then_some(u16::MAX));
        OwnLink { link: RouterLink { neighbor_interface, ..own.link }, gateway, ..own }
    };
    let mut links = Vec::new();
    for neighbor in interface.neighbors().iter().filter(|neighbor| is_usable(neighbor)) {
        let (id, far_end) = (neighbor.router_id(), neighbor.interface_id());
        if interface.is_virtual() {
            links.push(link(LinkType::VIRTUAL, id.into(), far_end, None));
        } else if interface.state() == InterfaceState::PointToPoint {
            let gateway = match interface.version() {
                Version::Two => Some(neighbor.address()),
                Version::Three(_) => root.gateway(interface.settings().egress, id, far_end.into()),
            };
            links.extend(gateway.map(|gateway| link(LinkType::POINT_TO_POINT, id.into(), far_end, Some(gateway))));
        }
    }
    // The order in which neighbors were heard must not make a restart look like a change.
    links.sort_by_key(|own| own.link.id);
    if let Some(designated) = active.transit_network() {
        let own_id = if active.version() == Version::Two { 0 } else { active.settings().interface_id };
        let other = active.neighbors().iter().find(|neighbor| neighbor.election_name() == designated);
        links.push(link(LinkType::TRANSIT, designated, other.map_or(own_id, |other| other.interface_id()), None));
    }
    links
}

fn stub_link(interface: &Interface, prefix: IpNet, cost: Option<u16>) -> Option<OwnLink> {
    Some(own_link(interface, LinkType::STUB, (ipv4(prefix.network())?, ipv4(prefix.netmask())?), cost))
}

fn network_link(interface: &Interface, address: &Address) -> Option<OwnLink> {
    let is_host = interface.settings().loopback && !interface.is_point_to_point();
    stub_link(interface, if is_host { address.local.into() } else { address.subnet }, None)
}

/// The networks that OSPFv2 lists in the router-LSA. A transit link stands for its own.
fn stub_links(interface: &Interface, is_transit: bool) -> Vec<OwnLink> {
    let (settings, network) = (interface.settings(), |address| network_link(interface, address));
    let mut links = Vec::from_iter(match interface.config().network {
        _ if interface.is_hidden() || is_transit => None,
        NetworkType::PointToMultipoint if interface.speaks() => {
            stub_link(interface, interface.address().into(), Some(0))
        }
        _ if settings.unnumbered => None,
        _ => network(&settings.address),
    });
    let is_new = |address: &&Address| settings.loopback || address.subnet != settings.address.subnet;
    for own in settings.secondary.iter().filter(is_new).filter_map(network) {
        if !links.contains(&own) {
            links.push(own);
        }
    }
    links
}
