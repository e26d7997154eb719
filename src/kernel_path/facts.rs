//! What the kernel holds that can bear on a forwarded packet. `host::features` reads it.

use super::{Cause, Selector};
use crate::firewall::{Proof, Setting};
use crate::net::{Family, IfIndex};
use ipnet::IpNet;
use std::collections::BTreeMap;
use std::sync::Arc;

pub(super) const MAIN: u32 = 254;

/// A list, or why it could not be read.
pub type Reading<T> = Result<Vec<T>, String>;

#[derive(Clone, Debug, PartialEq)]
pub struct Machine {
    /// All else is what applies to this family.
    pub family: Family,
    /// The one that the fast path looks packets up in, and whether it is a VRF's.
    pub table: u32,
    pub is_vrf: bool,
    /// By their index.
    pub devices: Reading<Device>,
    pub nftables: Reading<Hook>,
    pub firewall: Firewall,
    /// Conntrack counts the packets of each new connection.
    pub accounts: bool,
    /// The kernel chooses among a route's paths by the hash that a packet has from its NIC.
    pub hashes_as_nic: bool,
    pub iptables: Reading<Hook>,
    /// Whatever else the kernel says is on netfilter's hooks.
    pub netfilter: Reading<Hook>,
    pub tc: Reading<Hook>,
    /// BPF programs at tc's hooks, which have no qdisc or filter.
    pub tcx: Reading<Hook>,
    pub ipvs: Reading<Balanced>,
    pub ipsec: Reading<Policy>,
    /// In the kernel's order. Empty on a kernel without policy routing.
    pub rules: Reading<Rule>,
    /// The prefixes of the tables that rules name, but for those that are too large to list.
    pub tables: BTreeMap<u32, Vec<IpNet>>,
    /// The ports that have `route_localnet`.
    pub localnet: Vec<IfIndex>,
    /// The ports whose MTU is lower for IPv6 than for the interface.
    pub lower_mtus: Vec<(IfIndex, u16)>,
    /// What the routes match that beat a longer prefix: IPv6 routes for certain sources, and local ones for a network.
    pub overriding_routes: Vec<Selector>,
}

impl Default for Machine {
    fn default() -> Self {
        Self {
            family: Family::Ipv4,
            table: MAIN,
            is_vrf: false,
            devices: Ok(Vec::new()),
            nftables: Ok(Vec::new()),
            firewall: Firewall::default(),
            accounts: false,
            hashes_as_nic: false,
            iptables: Ok(Vec::new()),
            netfilter: Ok(Vec::new()),
            tc: Ok(Vec::new()),
            tcx: Ok(Vec::new()),
            ipvs: Ok(Vec::new()),
            ipsec: Ok(Vec::new()),
            rules: Ok(Vec::new()),
            tables: BTreeMap::new(),
            localnet: Vec::new(),
            lower_mtus: Vec::new(),
            overriding_routes: Vec::new(),
        }
    }
}

impl Machine {
    /// Whether there is anything to prove. In a VRF a packet meets each chain twice, which no proof covers.
    pub fn has_chains(&self) -> bool {
        self.nftables.iter().flatten().any(Hook::is_on_all_devices) && !self.is_vrf
    }

    /// Whether a packet's mark can change what becomes of it outside the firewall.
    pub fn reads_marks(&self) -> bool {
        !(self.rules.as_ref().is_ok_and(|rules| rules.iter().all(|rule| rule.takes_unmarked.is_none()))
            && self.ipsec.as_ref().is_ok_and(|policies| policies.iter().all(|policy| !policy.needs_mark))
            && self.ipvs.as_ref().is_ok_and(Vec::is_empty))
    }
}

/// Whether established flows may skip a stateful firewall.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum Flows {
    #[default]
    Off,
    On,
    /// They may, but this machine cannot do it. The words follow "as".
    Unavailable(String),
}

/// What is known of the rules in the chains of nftables that every forwarded packet meets.
#[derive(Clone, Debug, PartialEq)]
pub struct Firewall {
    /// `None` if the rest is out of date. It holds nothing if there is no such chain.
    pub premise: Option<Option<(Setting, Flows)>>,
    /// That of the ruleset which was read.
    pub generation: Option<u32>,
    /// Without one, those chains take all transit packets to the kernel.
    pub proof: Option<Arc<Proof>>,
    /// Why there is none, or what would make it better.
    pub note: Option<String>,
    /// Whether the kernel applies the translations that connections have.
    pub translates: bool,
    /// The packets that it still translates, unless the proof is about connections anyway.
    pub translated: Reading<Selector>,
}

impl Default for Firewall {
    fn default() -> Self {
        Self { premise: None, generation: None, proof: None, note: None, translates: false, translated: Ok(Vec::new()) }
    }
}

impl Firewall {
    /// Returns its argument.
    pub fn forget_if(&mut self, has_changed: bool) -> bool {
        self.premise.take_if(|_| has_changed);
        has_changed
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Device {
    pub index: IfIndex,
    pub name: String,
    pub mtu: u32,
    /// `net.ipv4.conf.NAME.forwarding`, or for IPv6 whether it is enabled there.
    pub forwards: bool,
    pub checks_sources: bool,
    /// Its VRF is not the router's.
    pub is_outside: bool,
    /// All that lie beneath a VLAN, a bond or a macvlan. Its packets pass their hooks too.
    pub lowers: Vec<(IfIndex, String)>,
    /// What is routed to it leaves through IPsec.
    pub encrypts: bool,
    /// A packet may have been given a mark before it gets here, as on the members of a bridge.
    pub receives_marks: bool,
}

/// Where on a packet's way something is hooked in.
#[derive(Clone, Debug, PartialEq)]
pub enum Point {
    Ingress(Devices),
    Prerouting,
    Forward,
    Postrouting,
    Egress(Devices),
}

#[derive(Clone, Debug, PartialEq)]
pub enum Devices {
    Index(IfIndex),
    Named(String),
    StartingWith(String),
    /// Those on top of one, whose frames may have a tag there.
    Above(IfIndex),
}

impl Devices {
    pub fn include(&self, device: &Device) -> bool {
        let lowers = || device.lowers.iter().map(|(index, name)| (index, name));
        let mut all = lowers().chain([(&device.index, &device.name)]);
        match self {
            Self::Index(wanted) => all.any(|(index, _)| index == wanted),
            Self::Named(wanted) => all.any(|(_, name)| name == wanted),
            Self::StartingWith(start) => all.any(|(_, name)| name.starts_with(start)),
            Self::Above(wanted) => lowers().any(|(index, _)| index == wanted),
        }
    }
}

/// A chain, filter, program or qdisc that may drop, change or delay a packet.
#[derive(Clone, Debug, PartialEq)]
pub struct Hook {
    pub cause: Cause,
    pub name: String,
    pub point: Point,
    /// It may change addresses.
    pub translates: bool,
}

impl Hook {
    pub fn is_on_all_devices(&self) -> bool {
        !matches!(self.point, Point::Ingress(_) | Point::Egress(_))
    }
}

/// Transit packets that IPVS rewrites for one of its services.
#[derive(Clone, Debug, PartialEq)]
pub struct Balanced {
    pub service: String,
    pub selector: Selector,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    In,
    Out,
    Forward,
}

/// An IPsec policy that does not just let a packet through.
#[derive(Clone, Debug, PartialEq)]
pub struct Policy {
    pub name: String,
    pub direction: Direction,
    pub selector: Selector,
    /// Zero for any.
    pub protocol: u8,
    pub needs_mark: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Lookup(u32),
    /// The same, but some routes do not count.
    LookupSuppressing(u32),
    /// Only for packets in another VRF, or with no effect.
    Nothing,
    /// A refusal or a jump.
    Other,
}

/// An `ip rule`.
#[derive(Clone, Debug, PartialEq)]
pub struct Rule {
    pub priority: u32,
    pub action: Action,
    /// It is one of those for crowfly's topologies.
    pub is_ours: bool,
    pub is_inverted: bool,
    pub source: IpNet,
    pub destination: IpNet,
    pub ingress: Option<String>,
    /// It asks for an outgoing interface or a user other than root, which only the machine's own packets have.
    pub is_for_sockets: bool,
    /// Whether a packet without a mark has the one that it asks for, if it asks.
    pub takes_unmarked: Option<bool>,
    /// It also goes by something else, such as the protocol.
    pub has_other_conditions: bool,
}
