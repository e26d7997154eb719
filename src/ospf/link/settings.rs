//! What the configuration and the host say about an interface.

use crate::config::{OspfInterface, Version};
use crate::net::{Address, AreaId, IfIndex};
use std::collections::BTreeSet;
use std::net::IpAddr;

/// Everything about an interface that is decided outside the protocol.
#[derive(Clone, Debug, PartialEq)]
pub struct InterfaceSettings {
    pub name: String,
    pub version: Version,
    /// What OSPFv3 names the interface by (RFC 5340 §4.1.2).
    pub interface_id: u32,
    pub config: OspfInterface,
    pub cost: u16,
    /// By MT-ID.
    pub topology_costs: Vec<(u8, u16)>,
    /// That of the family which carries the packets, and that of the routes' family.
    pub mtu: u32,
    pub stated_mtu: u32,
    pub running: bool,
    pub loopback: bool,
    pub is_drained: bool,
    /// The address that OSPF speaks from: borrowed from elsewhere when `unnumbered`, and link-local in OSPFv3.
    pub address: Address,
    /// What neighbors forward to. It differs from `address` only for IPv4 routes in OSPFv3.
    pub next_hop: IpAddr,
    pub unnumbered: bool,
    /// Further addresses, which are only advertised. In OSPFv3 these are all that is advertised.
    pub secondary: Vec<Address>,
    /// Those of its addresses that another entry puts into another area.
    pub in_other_areas: Vec<(AreaId, Address)>,
    /// In OSPFv3, a packet may come to any of its IPv6 addresses (RFC 5340 §4.2.2).
    pub also_receives: BTreeSet<IpAddr>,
    /// The link that packets leave by: for a virtual link, the first of its transit path.
    pub egress: IfIndex,
    /// Where a virtual link's packets are sent.
    pub remote: Option<IpAddr>,
}

impl InterfaceSettings {
    /// The addresses whose networks are advertised.
    pub fn advertised(&self) -> impl Iterator<Item = &Address> + Clone {
        Some(&self.address)
            .filter(|_| !self.unnumbered && self.version == Version::Two)
            .into_iter()
            .chain(&self.secondary)
    }

    pub fn advertised_anywhere(&self) -> impl Iterator<Item = &Address> {
        self.advertised().chain(self.in_other_areas.iter().map(|(_, address)| address))
    }

    /// Why changing to `new` takes the interface down first, if it does.
    pub fn reset_by(&self, new: &Self) -> Option<&'static str> {
        let causes = [
            (self.running != new.running, "the interface went down"),
            (self.config.area != new.config.area, "the interface's area changed"),
            (self.config.instance_id() != new.config.instance_id(), "the instance ID changed"),
            (self.config.network != new.config.network, "the network type changed"),
            (self.config.passive != new.config.passive, "the interface became passive"),
            // A virtual link's address follows its transit path, and its neighbor knows it by router ID.
            (
                self.remote.is_none() && (self.address, self.unnumbered) != (new.address, new.unnumbered),
                "the interface's address changed",
            ),
        ];
        causes.into_iter().find(|(changed, _)| *changed).map(|(_, cause)| cause)
    }
}
