//! What the host, real or simulated, says about one of its interfaces.

use super::{Family, IfIndex, MacAddr};
use ipnet::IpNet;
use std::collections::BTreeMap;
use std::net::IpAddr;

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
    /// Those of global scope first. In IPv4 primary addresses then lead. In IPv6 the kernel's own link-local one does,
    /// and then the oldest. An IPv6 address is listed once duplicate address detection has passed it.
    pub addresses: Vec<Address>,
    /// The IPv6 addresses that it has yet to pass, and those that have failed it.
    pub tentative: Vec<Address>,
    pub duplicates: Vec<Address>,
    /// `net.ipv6.conf.NAME.mtu`.
    pub ipv6_mtu: Option<u32>,
    /// `net.ipv4.conf.NAME.forwarding` is 0.
    pub drops_transit: bool,
    /// Differs between an interface that was deleted and one that was then made with the same index.
    pub incarnation: u64,
    /// Why it is not this router's, if another table than the router's serves it. Its addresses are then not listed.
    pub outside: Option<String>,
    pub footing: Footing,
}

/// What an interface stands on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Footing {
    /// The device beneath a VLAN, a macvlan or a tunnel that is bound to one.
    pub parent: Option<IfIndex>,
    /// The bridge or the bond that it is a member of.
    pub master: Option<IfIndex>,
    /// A tunnel's other end.
    pub remote: Option<IpAddr>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Address {
    pub local: IpAddr,
    /// What the address makes reachable: its subnet, or the peer's prefix on a point-to-point link.
    pub subnet: IpNet,
    /// It was added with `scope link`.
    pub has_link_scope: bool,
}

impl Address {
    /// Whether it means nothing beyond its own link, and so is not to be advertised.
    pub fn is_link_local(&self) -> bool {
        self.has_link_scope || super::is_link_local(self.local)
    }

    /// The other end's prefix, if the address was added with `peer`.
    pub fn peer(&self) -> Option<IpNet> {
        (!self.subnet.contains(&self.local)).then_some(self.subnet)
    }

    /// A /32 or /128 without a peer says nothing about who else is on the link.
    pub fn is_host(&self) -> bool {
        self.subnet == IpNet::from(self.local)
    }
}

impl From<IpNet> for Address {
    fn from(address: IpNet) -> Self {
        Self { local: address.addr(), subnet: address.trunc(), has_link_scope: false }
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
    /// The addresses of a family that mean something to other hosts, which 127/8 and ::1 do not.
    pub fn routable_addresses(&self, family: Family) -> impl Iterator<Item = &Address> {
        self.addresses.iter().filter(move |address| Family::of(address.local) == family && !address.local.is_loopback())
    }
}

/// One level of tagging, with Linux's maps between the priority in its tag and that of a packet.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Vlan {
    /// The EtherType of 802.1Q or 802.1ad.
    pub protocol: u16,
    pub id: u16,
    /// By the priority in a tag.
    pub ingress_priorities: [u32; 8],
    /// By a packet's priority, as far as 7.
    pub egress_priorities: [u8; 8],
}

impl Vlan {
    /// With priority 0.
    pub fn tag(&self) -> [u8; 4] {
        (u32::from(self.protocol) << 16 | u32::from(self.id)).to_be_bytes()
    }
}
