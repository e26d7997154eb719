//! The kernel's interfaces at one moment.

use super::kinds::{Role, Traits};
use super::xdp::Device;
use crate::host::nic::netdev;
use crate::host::table::Vrf;
use crate::net::{IfIndex, Link, Links, footing};
use ipnet::IpNet;
use std::collections::{BTreeMap, BTreeSet};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Interfaces {
    pub links: Links,
    pub traits: BTreeMap<IfIndex, Traits>,
    pub devices: BTreeMap<IfIndex, Device>,
    /// What the drivers say that they can do with XDP.
    pub xdp_features: BTreeMap<IfIndex, netdev::Features>,
    /// Every address as `ip address add` takes it, whether or not it can be used yet.
    pub held: BTreeSet<(IfIndex, IpNet)>,
    /// Whether a router runs here for another table.
    pub has_other_routers: bool,
}

impl Interfaces {
    /// These names, and those of the VLANs, macvlans and tunnels that are on top of them.
    pub fn stacked_on(&self, names: BTreeSet<String>) -> BTreeSet<String> {
        footing::stacked_on(&self.links, names)
    }

    pub fn with_traits(&self) -> impl Iterator<Item = (&Link, &Traits)> {
        self.links.values().zip(self.traits.values())
    }

    /// The interfaces that cannot carry traffic now, and the members of bonds that do not.
    pub fn idle(&self) -> BTreeSet<IfIndex> {
        self.with_traits()
            .filter(|(link, traits)| !link.running || traits.is_on_standby())
            .map(|it| it.0.index)
            .collect()
    }

    /// Each with its table.
    pub fn vrfs(&self) -> impl Iterator<Item = (u32, Vrf)> {
        self.with_traits().filter_map(|(link, traits)| match traits.role {
            Role::Vrf(id) => Some((id, Vrf { index: link.index, name: link.name.clone() })),
            _ => None,
        })
    }
}
