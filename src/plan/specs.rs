//! What a port and an interface on it are to be.

use super::features::Forwarder;
use super::modes::{Mode, Nic};
use crate::filter::Filter;
use crate::forward::interfaces::Row;
use crate::forward::report::PortView;
use crate::net::{IfIndex, MacAddr};
use std::sync::Arc;

#[derive(Clone, Debug, PartialEq)]
pub struct PortSpec {
    pub index: IfIndex,
    pub name: String,
    /// An interface that was deleted and made again has lost its program and its sockets.
    pub incarnation: u64,
    pub mac: MacAddr,
    pub enabled: bool,
    pub nic: Nic,
    /// How many interfaces lie below it.
    pub level: usize,
    /// On any of its interfaces.
    pub speaks_ospf: bool,
    pub speaks_ospf3: bool,
    /// The machine forwards IPv6, or is to.
    pub has_ipv6: bool,
    pub follows_flows: bool,
    pub follows_rules: bool,
    /// It is a port only for the sake of a bridge, which also works without it.
    pub is_optional: bool,
    /// The CPUs of its NUMA node.
    pub near_cpus: Vec<usize>,
}

impl PortSpec {
    /// Whether a flood can cost it hellos. Workers shed a flood before the NIC's ring fills; the driver cannot.
    pub fn needs_ospf_queue(&self, mode: &Mode) -> bool {
        self.speaks_ospf && mode.forwarder == Forwarder::Driver
    }

    /// `ospf_queue` is, if it needs one, that queue or why it has none.
    pub fn view(&self, mode: &Mode, ospf_queue: Option<Result<u32, String>>) -> PortView {
        PortView {
            port: Some(mode.describe(self.nic.queues.receiving)),
            engine: Some(mode.forwarder.engine().to_owned()),
            port_reason: mode.reason.clone(),
            ospf_queue: ospf_queue.clone().and_then(Result::ok),
            ospf_queue_obstacle: ospf_queue.and_then(Result::err),
            ..PortView::default()
        }
    }
}

/// One of a bridge.
#[derive(Clone, Debug, PartialEq)]
pub struct Member {
    pub index: IfIndex,
    pub ports: Vec<IfIndex>,
    pub bond: Option<IfIndex>,
    /// Its ID, if it is a VLAN.
    pub vlan: Option<u16>,
}

/// What lies between an interface and its ports.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum Base {
    /// At most tags and a bond.
    #[default]
    Direct,
    /// With the members that the fast path serves.
    Bridge(IfIndex, Vec<Member>),
    Tunnel,
}

impl Base {
    pub fn members(&self) -> &[Member] {
        if let Self::Bridge(_, members) = self { members } else { &[] }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct InterfaceSpec {
    pub name: String,
    pub incarnation: u64,
    pub row: Row,
    /// The one that it is or lies on, those of its bond or its bridge, or for a tunnel all.
    pub ports: Vec<IfIndex>,
    pub bond: Option<IfIndex>,
    pub base: Base,
    /// Whether the fast path takes the frames for its address, and whether it sends by it.
    pub receives: bool,
    pub sends: bool,
    /// For a macvlan that has its parent's check of sources, that parent. A route by either is a way back.
    pub shares_link_with: Option<IfIndex>,
    /// In and out.
    pub filters: [Option<Arc<Filter>>; 2],
}

impl InterfaceSpec {
    /// Whether it lies on top of a port, and is not the port's own.
    pub fn is_stacked(&self) -> bool {
        self.ports != [self.row.index]
    }

    /// Whether it cannot be served without this port.
    pub fn needs_port(&self, port: IfIndex) -> bool {
        self.base == Base::Direct && self.ports.contains(&port)
    }

    /// With the filters and the checks of sources that `other` has.
    pub fn with_checks_of(&self, other: &Self) -> Self {
        let row = Row { rp_filter: other.row.rp_filter, ipv6_rp_filter: other.row.ipv6_rp_filter, ..self.row.clone() };
        Self { row, shares_link_with: other.shares_link_with, filters: other.filters.clone(), ..self.clone() }
    }

    /// With checks of sources that are no looser than those of `old`.
    pub fn as_strict_as(&self, old: &Self) -> Self {
        let mut spec = self.clone();
        spec.row.rp_filter = spec.row.rp_filter.stricter(old.row.rp_filter);
        spec.row.ipv6_rp_filter = spec.row.ipv6_rp_filter.stricter(old.row.ipv6_rp_filter);
        spec
    }
}
