//! Neighbours, would-be neighbours, and why an adjacency is not forming.

use super::Host;
use super::filter::{Filter, admits, label};
use super::table::{Row, span, text};
use crate::bfd;
use crate::net::{AreaId, RouterId, Time};
use crate::ospf::{Instance, Interface, InterfaceState, NeighborState};
use crate::routing::Router;
use serde::{Deserialize, Serialize};
use std::net::IpAddr;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct NeighborView {
    pub router_id: RouterId,
    pub address: IpAddr,
    pub interface: String,
    pub area: AreaId,
    pub state: NeighborState,
    /// `DR`, `BDR` or `DROther`, on a network that elects.
    pub role: Option<String>,
    pub priority: Option<u8>,
    pub seconds_in_state: Option<u64>,
    /// Until silence takes it down.
    pub dead_in_seconds: Option<u64>,
    /// Whether this router was the master of the database exchange.
    pub master: bool,
    pub requests: usize,
    pub retransmissions: usize,
    pub bfd: Option<bfd::State>,
    /// It is restarting gracefully, with this router's help.
    pub helping: bool,
    /// That of the key which it sends with.
    #[serde(default)]
    pub key_id: Option<u32>,
    pub problem: Option<String>,
    pub instance: Option<String>,
}

pub(super) fn list(router: &Router, host: &dyn Host, now: Time, filter: &Filter) -> Result<Vec<NeighborView>, String> {
    let mut views = Vec::new();
    for (_, named) in filter.instances(router)? {
        for interface in named.ospf.interfaces().filter(|interface| admits(filter.area, interface.area())) {
            let found = on_interface(&named.ospf, interface, host, now).into_iter();
            views.extend(found.map(|view| NeighborView { instance: label(named), ..view }));
        }
    }
    Ok(views)
}

fn on_interface(ospf: &Instance, interface: &Interface, host: &dyn Host, now: Time) -> Vec<NeighborView> {
    let stranger = |router_id, address| NeighborView {
        router_id,
        address,
        interface: interface.name().to_owned(),
        area: interface.area(),
        state: NeighborState::Down,
        role: None,
        priority: None,
        seconds_in_state: None,
        dead_in_seconds: None,
        master: false,
        requests: 0,
        retransmissions: 0,
        bfd: None,
        helping: false,
        key_id: None,
        problem: None,
        instance: None,
    };
    let role = |name| match Some(name) {
        name if name == interface.designated() => "DR",
        name if name == interface.backup() => "BDR",
        _ => "DROther",
    };
    let known = interface.neighbors().iter().enumerate().map(|(index, neighbor)| NeighborView {
        state: neighbor.state(),
        role: (interface.is_multi_access() && neighbor.state() >= NeighborState::TwoWay)
            .then(|| role(neighbor.election_name()).to_owned()),
        priority: Some(neighbor.priority()),
        seconds_in_state: Some((now - neighbor.since()).as_secs()),
        dead_in_seconds: neighbor.expiry().map(|expiry| (expiry - now).as_secs()),
        master: neighbor.floods() && neighbor.we_are_master(),
        requests: neighbor.requests().count(),
        retransmissions: neighbor.retransmissions().count(),
        bfd: host.bfd_state(interface.settings().egress, neighbor.address()),
        helping: neighbor.helped_until().is_some(),
        key_id: neighbor.key_id(),
        problem: symptom(ospf, interface, index, now),
        ..stranger(neighbor.router_id(), neighbor.address())
    });
    let mut views: Vec<_> = known.collect();
    // A packet that we refused says more than any symptom.
    for (sender, problem) in interface.problems().current(now) {
        let cause = Some(problem.rejection.to_string());
        match (views.iter_mut().find(|view| view.address == sender), problem.hello_from) {
            (Some(view), _) => view.problem = cause,
            (None, Some(router_id)) => views.push(NeighborView { problem: cause, ..stranger(router_id, sender) }),
            (None, None) => {}
        }
    }
    views.sort_by_key(|view| (view.router_id, view.address));
    views
}

/// What a neighbour's state gives away when it is the other side that refuses, or packets are lost.
pub(super) fn symptom(ospf: &Instance, interface: &Interface, index: usize, now: Time) -> Option<String> {
    let (neighbor, config, mtu) = (&interface.neighbors()[index], interface.config(), interface.settings().mtu);
    if let Some(mismatch) = interface.network_type_mismatch(now, neighbor, ospf.database()) {
        return Some(mismatch.into());
    }
    let patience = if neighbor.state() >= NeighborState::ExStart { config.retransmit() * 2 } else { config.dead() };
    if now - neighbor.since() < patience || interface.holds_back() {
        return None;
    }
    let nobody_is_eligible = config.priority == 0 && interface.neighbors().iter().all(|other| other.priority() == 0);
    match neighbor.state() {
        NeighborState::Down | NeighborState::Attempt => Some("no hello has come from it".into()),
        NeighborState::Init => Some(
            "its hellos do not list us: ours are lost on the way, it refuses them, or it has drained the link".into(),
        ),
        NeighborState::TwoWay if interface.state() == InterfaceState::Other && nobody_is_eligible => {
            Some("no designated router can be elected: its priority is 0, and so is ours".into())
        }
        NeighborState::ExStart | NeighborState::Exchange => Some(format!(
            "the exchange is not finishing: its MTU may be below our {mtu}, or unicast packets are lost on the way"
        ))
        .filter(|_| neighbor.state() == NeighborState::ExStart || neighbor.requests().is_empty()),
        _ => None,
    }
}

impl Row for NeighborView {
    fn headings() -> &'static [&'static str] {
        &[
            "ROUTER ID",
            "ADDRESS",
            "INTERFACE",
            "AREA",
            "STATE",
            "ROLE",
            "FOR",
            "DEAD IN",
            "BFD",
            "KEY",
            "INSTANCE",
            "NOTE",
        ]
    }

    fn cells(&self) -> Vec<String> {
        vec![
            self.router_id.to_string(),
            self.address.to_string(),
            self.interface.clone(),
            self.area.to_string(),
            self.state.to_string(),
            text(&self.role),
            text(&self.seconds_in_state.map(span)),
            text(&self.dead_in_seconds.map(span)),
            text(&self.bfd.map(|state| format!("{state:?}"))),
            text(&self.key_id),
            text(&self.instance),
            text(&self.problem.as_deref().or(self.helping.then_some("restarting, with our help"))),
        ]
    }
}
