//! A route, as every source hands it to the RIB.

use super::{AreaId, NextHop, RouterId, Target};
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;
use std::net::IpAddr;

/// OSPF's four types are in their order of preference.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum RouteType {
    Connected,
    Static,
    Kernel,
    IntraArea,
    InterArea,
    #[serde(rename = "external-1")]
    External1,
    #[serde(rename = "external-2")]
    External2,
}

impl std::fmt::Display for RouteType {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.serialize(f)
    }
}

/// An MT-ID (RFC 4915 §3.7).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TopologyId(pub u8);

impl TopologyId {
    pub const DEFAULT: Self = Self(0);
}

/// A loop-free alternate, for when no next hop of a path is left.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Backup {
    pub hop: NextHop,
    /// It avoids the next routers as well as the links to them.
    pub protects_node: bool,
}

/// How a destination is reached in one topology.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Path {
    pub target: Target,
    pub backup: Option<Backup>,
    /// For a type 2 external route, its advertised metric.
    pub cost: u32,
    /// For a type 2 external route, the cost of leaving the domain.
    pub forward_cost: Option<u32>,
}

impl Path {
    pub fn new(target: Target, cost: u32) -> Self {
        Self { target, backup: None, cost, forward_cost: None }
    }
}

/// Names a set of prefixes whose paths always change together. The FIB gives them one next-hop
/// group, so the first of them to bring a later version moves them all.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PathSet {
    pub id: u64,
    pub version: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Route {
    pub route_type: RouteType,
    pub path: Path,
    /// The other topologies that have a path of their own.
    pub topologies: Vec<(TopologyId, Path)>,
    pub area: Option<AreaId>,
    pub tag: u32,
    /// The routers whose LSAs name the prefix, on the shortest paths.
    pub advertisers: SmallVec<[RouterId; 4]>,
    pub path_set: Option<PathSet>,
    /// A `throw` route of the kernel, which says that its table has no route for the prefix.
    pub is_throw: bool,
    /// Who has put it into the kernel, if it is from there.
    pub kernel_protocol: Option<u8>,
    /// What a policy has set.
    pub distance: Option<u8>,
    pub preferred_source: Option<IpAddr>,
}

impl Route {
    pub fn new(route_type: RouteType, path: Path) -> Self {
        Self {
            route_type,
            path,
            topologies: Vec::new(),
            area: None,
            tag: 0,
            advertisers: SmallVec::new(),
            path_set: None,
            is_throw: false,
            kernel_protocol: None,
            distance: None,
            preferred_source: None,
        }
    }

    pub fn own_path(&self, topology: TopologyId) -> Option<&Path> {
        self.topologies.iter().find(|(id, _)| *id == topology).map(|(_, path)| path)
    }

    /// The path that packets of `topology` take.
    pub fn path_in(&self, topology: TopologyId) -> &Path {
        self.own_path(topology).unwrap_or(&self.path)
    }
}
