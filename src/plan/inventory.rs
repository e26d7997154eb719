//! All that a plan depends on beside the file.

use super::modes::Nic;
use crate::host::link::{Interfaces, Traits};
use crate::host::system::version::Version;
use crate::host::table::Table;
use crate::net::{IfIndex, Link};
use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;

pub struct Hardware {
    pub nic: Nic,
    /// The CPUs of its NUMA node.
    pub near_cpus: Vec<usize>,
}

/// What only a running router knows.
#[derive(Default)]
pub struct History {
    /// By interface index, the last address of each family by which a prefix selected it.
    pub selected_by: BTreeMap<u32, Vec<IpAddr>>,
    /// The `rp_filter` that the router has given an interface. It gives none twice, so another value is an operator's.
    pub rp_filters: BTreeMap<IfIndex, i8>,
    /// Those whose `rp_filter` this run or an earlier one has changed, and has yet to put back.
    pub changed_rp_filters: BTreeSet<IfIndex>,
    /// The interfaces that are one of several paths of a route.
    pub on_equal_paths: BTreeSet<IfIndex>,
    /// Whether the FIB has the steps of `ip rule`.
    pub follows_rules: bool,
}

pub struct Inventory {
    pub all: Arc<Interfaces>,
    /// Of the devices that the file would make ports.
    pub hardware: BTreeMap<IfIndex, Hardware>,
    pub kernel: Version,
    pub table: Table,
    /// `net.ipv4.conf.all.rp_filter`.
    pub rp_filter_for_all: i8,
    /// The one switch for the whole machine.
    pub forwards_ipv6: bool,
    /// Whether an interface forwards IPv4 from the moment that it is made.
    pub newcomers_forward: bool,
    /// The interfaces on which router advertisements have come, and are ignored because they forward.
    pub ignored_routers: BTreeSet<IfIndex>,
    /// For IPv4 and for IPv6, whether `br_netfilter` shows the forward hook the frames that any bridge switches.
    pub bridges_call_netfilter: [bool; 2],
    pub prioritizes_by_tos: bool,
    /// It is looked into only if the file asks for that.
    pub can_follow_flows: bool,
    pub history: History,
}

impl Inventory {
    pub fn get(&self, index: IfIndex) -> Option<(&Link, &Traits)> {
        self.all.links.get(&index).zip(self.all.traits.get(&index))
    }
}
