//! What the host, real or simulated, says about one of its interfaces.

use super::{IfIndex, MacAddr};
use ipnet::Ipv4Net;
use std::collections::BTreeMap;
use std::net::Ipv4Addr;

pub type Links = BTreeMap<IfIndex, Link>;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum LinkKind {
    #[default]
    Ethernet,
    Loopback,
    /// No link-layer addresses: TUN, WireGuard, GRE.
    Tunnel,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Link {
    pub index: IfIndex,
    pub name: String,
    pub kind: LinkKind,
    /// Administratively up.
    pub enabled: bool,
    /// Enabled, and with carrier.
    pub running: bool,
    pub mtu: u32,
    pub mac: MacAddr,
    /// In Mbit/s.
    pub speed: Option<u32>,
    /// In the kernel's order, so primary addresses come first.
    pub addresses: Vec<Address>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Address {
    pub local: Ipv4Addr,
    /// What the address makes reachable: its subnet, or the peer's prefix on a point-to-point link.
    pub subnet: Ipv4Net,
}

impl Address {
    /// A /32 without a peer says nothing about who else is on the link.
    pub fn is_host(&self) -> bool {
        self.subnet == Ipv4Net::from(self.local)
    }
}

impl From<Ipv4Net> for Address {
    fn from(address: Ipv4Net) -> Self {
        Self { local: address.addr(), subnet: address.trunc() }
    }
}

impl std::fmt::Display for Address {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        if self.subnet.contains(&self.local) {
            write!(f, "{}/{}", self.local, self.subnet.prefix_len())
        } else {
            write!(f, "{} peer {}", self.local, self.subnet)
        }
    }
}

impl Link {
    /// The addresses that mean something to other hosts, which those in 127/8 do not.
    pub fn routable_addresses(&self) -> impl Iterator<Item = &Address> {
        self.addresses.iter().filter(|address| !address.local.is_loopback())
    }

    pub fn is_attached_to(&self, host: Ipv4Addr) -> bool {
        self.addresses.iter().any(|address| address.subnet.contains(&host))
    }
}
