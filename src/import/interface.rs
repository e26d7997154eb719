//! An entry under `interfaces` that is being worked out, and what an OSPF instance wants of it.

use super::document::Settings;
use super::notes::Notes;
use super::source::Origin;
use crate::config::Selector;
use crate::net::{Address, AreaId, Family, Link, LinkKind};
use ipnet::IpNet;

/// As many as crowfly lists on an interface.
pub const MOST_NEIGHBORS: usize = 512;

/// As far as FRR's cost depends on it.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Device {
    Hardware,
    Bridge,
    #[default]
    Other,
}

#[derive(Clone, Debug)]
pub struct MachineInterface {
    pub link: Link,
    pub device: Device,
    /// A member of a bridge or a bond, or VRRP's macvlan, which needs no entry.
    pub is_part: bool,
}

pub struct Interface {
    pub selector: Selector,
    /// Those that the machine has and those that the file gives.
    pub addresses: Vec<Address>,
    pub machine: Option<MachineInterface>,
    /// The entry stands for interfaces of which nothing is known but what the file says.
    pub is_unseen: bool,
    /// The keys beside OSPF's.
    pub settings: Settings,
    pub origin: Option<Origin>,
}

impl Interface {
    pub fn new(selector: Selector, origin: Option<&Origin>) -> Self {
        let (addresses, settings) = Default::default();
        Self { selector, addresses, machine: None, is_unseen: true, settings, origin: origin.cloned() }
    }

    /// A prefix can select an interface of any name.
    pub fn name(&self) -> &str {
        match &self.selector {
            Selector::Name(name) | Selector::Pattern(name) => name,
            Selector::Prefix(_) => "*",
        }
    }

    /// If the machine lacks the interface, this goes by its name.
    pub fn kind(&self) -> LinkKind {
        let letters = self.name().split(|c: char| !c.is_ascii_alphabetic()).next().unwrap_or_default();
        let is_tunnel = ["gre", "sit", "vti"].contains(&letters)
            || ["tun", "wg", "ip6gre", "ipip", "ppp"].iter().any(|it| self.name().starts_with(it));
        match &self.machine {
            Some(machine) => machine.link.kind,
            None if self.name() == "lo" => LinkKind::Loopback,
            None if is_tunnel && !self.name().contains("tap") => LinkKind::Tunnel,
            None => LinkKind::Ethernet,
        }
    }

    pub fn addresses_of(&self, family: Family) -> impl Iterator<Item = &Address> {
        self.addresses
            .iter()
            .filter(move |it| Family::of(it.local) == family && !it.local.is_loopback() && !it.is_link_local())
    }
}

/// What the old daemon advertised for an address.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Advertised {
    AsCrowflyDoes,
    Nothing,
    Prefix(IpNet, u16),
}

/// OSPF on one address of an interface.
#[derive(Clone)]
pub struct Section {
    pub area: AreaId,
    /// The keys beside `area`.
    pub settings: Settings,
    pub advertised: Advertised,
    pub origin: Origin,
}

/// How one instance of the old daemon chooses its interfaces.
pub trait Placement {
    /// The names, patterns and prefixes that it mentions.
    fn selectors(&self) -> Vec<(Selector, Origin)>;
    /// Without an address, it is asked about an interface that has none or whose addresses are unknown.
    fn section(&self, interface: &Interface, address: Option<&Address>, notes: &Notes) -> Option<Section>;
}

/// As people write it: a small one as a number.
pub fn area_name(area: AreaId) -> String {
    if area.0 < 256 { area.0.to_string() } else { area.to_string() }
}
