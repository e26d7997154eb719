//! Interfaces: those that run OSPF, those that only forward, and those that should be there.

use super::filter::{Filter, admits, label};
use super::table::{Row, text};
use super::{Host, PortView, neighbors};
use crate::config::{NetworkType, Selector};
use crate::net::{AreaId, Family, Link, Time};
use crate::ospf::{Instance, Interface, InterfaceId, auth};
use crate::routing::{Router, duplicate_addresses};
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct InterfaceView {
    pub name: String,
    /// OSPF's state; without OSPF, `Up`, `Down` or `Missing`.
    pub state: String,
    pub address: Option<String>,
    pub mtu: Option<u32>,
    #[serde(flatten)]
    pub forwarding: PortView,
    pub area: Option<AreaId>,
    pub network: Option<NetworkType>,
    pub cost: Option<u16>,
    pub priority: Option<u8>,
    pub hello_interval: Option<u16>,
    pub dead_interval: Option<u64>,
    /// The kind only.
    pub authentication: Option<String>,
    /// That of the key which it sends with.
    #[serde(default)]
    pub key_id: Option<u32>,
    /// By its address in OSPFv2, and by its router ID in OSPFv3.
    pub designated_router: Option<Ipv4Addr>,
    pub backup_designated_router: Option<Ipv4Addr>,
    pub neighbors: usize,
    pub adjacencies: usize,
    pub instance: Option<String>,
    pub problems: Vec<String>,
    pub description: Option<String>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub drained: bool,
}

pub(super) fn list(router: &Router, host: &dyn Host, now: Time, filter: &Filter) -> Result<Vec<InterfaceView>, String> {
    let topology = filter.topology(router)?;
    let mut views = Vec::new();
    for (_, named) in filter.instances(router)? {
        for interface in named.ospf.interfaces().filter(|interface| admits(filter.area, interface.area())) {
            let link = router.links.get(&interface.settings().egress).filter(|_| !interface.is_virtual());
            let description = link.and_then(|link| router.config.interface(link)?.1.description.clone());
            let mut view =
                InterfaceView { instance: label(named), description, ..with_ospf(&named.ospf, interface, host, now) };
            if topology.0 != 0 {
                view.cost =
                    interface.settings().topology_costs.iter().find(|(id, _)| *id == topology.0).map(|own| own.1);
            }
            views.push(view);
        }
    }
    if filter.instance.is_none() && filter.area.is_none() {
        views.extend(router.links.values().filter_map(|link| without_ospf(router, link, filter.family(router), host)));
        views.extend(missing(router));
    }
    let by_name = BTreeMap::from_iter(router.links.values().map(|link| (&link.name, link)));
    for view in &mut views {
        view.problems.extend(host.problems_of(&view.name));
        view.drained = router.drains().interfaces.contains(&view.name);
        let Some(link) = by_name.get(&view.name) else { continue };
        view.problems.extend(duplicate_addresses(link));
        let tentative = link.tentative.iter().filter(|_| link.running && filter.family(router) == Family::Ipv6);
        view.problems
            .extend(tentative.map(|it| format!("{it} is tentative until duplicate address detection has passed it")));
    }
    Ok(views)
}

fn with_ospf(ospf: &Instance, interface: &Interface, host: &dyn Host, now: Time) -> InterfaceView {
    let (settings, config) = (interface.settings(), interface.config());
    let refused: Vec<_> = interface.problems().current(now).collect();
    let symptoms = interface.neighbors().iter().enumerate().filter_map(|(index, neighbor)| {
        let is_explained = refused.iter().any(|(sender, _)| *sender == neighbor.address());
        let symptom = neighbors::symptom(ospf, interface, index, now).filter(|_| !is_explained)?;
        Some(format!("{}: {symptom}", neighbor.address()))
    });
    let refusals = refused.iter().map(|(sender, problem)| format!("{sender}: {}", problem.rejection));
    let no_path = (interface.is_virtual() && !interface.is_up())
        .then(|| "the transit area has no path to the other end".to_owned());
    InterfaceView {
        name: settings.name.clone(),
        state: interface.state().to_string(),
        address: match Some(&settings.address).filter(|it| !it.local.is_unspecified()).or(settings.secondary.first()) {
            _ if settings.unnumbered => Some("unnumbered".to_owned()),
            address => address.map(ToString::to_string),
        },
        mtu: Some(settings.mtu),
        forwarding: if interface.is_virtual() { PortView::default() } else { host.port_view(settings.egress) },
        area: Some(config.area),
        network: Some(config.network),
        cost: Some(settings.cost),
        priority: Some(config.priority),
        hello_interval: Some(config.hello_interval),
        dead_interval: Some(config.dead().as_secs()),
        authentication: Some(auth::describe(config.authentication.as_ref()).to_owned()),
        key_id: config.authentication.as_ref().and_then(|it| Some(auth::sending_key(&it.keys, ospf.clock().date)?.id)),
        designated_router: interface.designated(),
        backup_designated_router: interface.backup(),
        neighbors: interface.neighbors().len(),
        adjacencies: interface.neighbors().iter().filter(|neighbor| neighbor.is_full()).count(),
        instance: None,
        problems: refusals.chain(symptoms).chain(no_path).collect(),
        description: None,
        drained: false,
    }
}

fn without_ospf(router: &Router, link: &Link, family: Family, host: &dyn Host) -> Option<InterfaceView> {
    let reason = router.config.leaves_out(link);
    if reason.is_some() || (router.config.interface(link).is_none() && !host.problems_of(&link.name).is_empty()) {
        let (name, state) = (link.name.clone(), if link.running { "Up" } else { "Down" }.to_owned());
        return Some(InterfaceView { name, state, problems: Vec::from_iter(reason), ..InterfaceView::default() });
    }
    let runs_ospf = router
        .ospf()
        .any(|ospf| ospf.version().transport() == family && ospf.interface(InterfaceId::Link(link.index)).is_some());
    let (_, config) = router.config.interface(link).filter(|_| !runs_ospf)?;
    let address = link.routable_addresses(family).next().map(ToString::to_string);
    let has_link_local = link.routable_addresses(family).any(|address| address.is_link_local());
    let is_shut_down = match family {
        Family::Ipv4 => config.ospf.iter().all(|ospf| ospf.shutdown),
        Family::Ipv6 => config.ospf3.iter().all(|ospf| ospf.shutdown),
    };
    let waits_for = match family {
        _ if is_shut_down => None,
        Family::Ipv4 => address.is_none().then_some("OSPF is waiting for an IPv4 address"),
        Family::Ipv6 if link.tentative.iter().any(|address| address.is_link_local()) => {
            Some("OSPFv3 is waiting for a link-local address to pass duplicate address detection")
        }
        Family::Ipv6 if has_link_local && link.routable_addresses(Family::Ipv4).next().is_none() => {
            Some("OSPFv3 is waiting for an IPv4 address, or for the link-local address that the file names")
        }
        Family::Ipv6 if has_link_local => Some("OSPFv3 is waiting for the link-local address that the file names"),
        Family::Ipv6 if link.duplicates.iter().any(|address| address.is_link_local()) => {
            Some("OSPFv3 has no link-local address to speak from")
        }
        Family::Ipv6 => Some(
            "OSPFv3 has no link-local address to speak from: see the interface's `disable_ipv6` and `addr_gen_mode`",
        ),
    };
    Some(InterfaceView {
        name: link.name.clone(),
        state: if link.running { "Up" } else { "Down" }.to_owned(),
        address,
        mtu: Some(link.mtu),
        forwarding: host.port_view(link.index),
        description: config.description.clone(),
        problems: Vec::from_iter(waits_for.map(str::to_owned)),
        ..InterfaceView::default()
    })
}

fn missing(router: &Router) -> impl Iterator<Item = InterfaceView> {
    let present = BTreeSet::from_iter(router.links.values().map(|link| &link.name));
    let is_missing = move |selector: &Selector| matches!(selector, Selector::Name(name) if !present.contains(name));
    router.config.interfaces.iter().filter(move |(selector, _)| is_missing(selector)).map(|(selector, _)| {
        InterfaceView {
            name: selector.to_string(),
            state: "Missing".to_owned(),
            problems: vec!["the host has no interface of this name".to_owned()],
            ..InterfaceView::default()
        }
    })
}

impl Row for InterfaceView {
    fn headings() -> &'static [&'static str] {
        &[
            "INTERFACE",
            "ADDRESS",
            "STATE",
            "AREA",
            "COST",
            "HELLO/DEAD",
            "FULL",
            "DR",
            "KEY",
            "PORT",
            "ENGINE",
            "INSTANCE",
            "DESCRIPTION",
            "PROBLEMS",
            "NOTES",
        ]
    }

    fn cells(&self) -> Vec<String> {
        vec![
            self.name.clone(),
            text(&self.address),
            if self.drained { format!("{}, drained", self.state) } else { self.state.clone() },
            text(&self.area),
            text(&self.cost),
            text(&self.hello_interval.zip(self.dead_interval).map(|(hello, dead)| format!("{hello}/{dead}"))),
            text(&self.area.map(|_| format!("{} of {}", self.adjacencies, self.neighbors))),
            text(&self.designated_router),
            text(&self.key_id),
            text(&self.forwarding.port),
            text(&self.forwarding.engine),
            text(&self.instance),
            text(&self.description),
            self.problems.join("; "),
            self.forwarding.notes(),
        ]
    }
}
