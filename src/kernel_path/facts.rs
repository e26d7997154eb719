//! What the kernel holds that can bear on a forwarded packet. `host::features` reads it.

use super::{Cause, RuleTables, Selector};
use crate::firewall::{Proof, Setting};
use crate::net::{Family, IfIndex};
use ipnet::IpNet;
use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

pub(super) const MAIN: u32 = 254;
pub(super) const LOCAL: u32 = 255;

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
    /// `br_netfilter` has every bridge run the prerouting hook.
    pub bridges_call_netfilter: bool,
    /// With ebtables-legacy.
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
    /// Those that the FIB holds whole.
    pub followed: RuleTables,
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
            bridges_call_netfilter: false,
            iptables: Ok(Vec::new()),
            netfilter: Ok(Vec::new()),
            tc: Ok(Vec::new()),
            tcx: Ok(Vec::new()),
            ipvs: Ok(Vec::new()),
            ipsec: Ok(Vec::new()),
            rules: Ok(Vec::new()),
            tables: BTreeMap::new(),
            followed: RuleTables::default(),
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

    pub fn has_tunnels(&self, ports: &[IfIndex]) -> bool {
        self.devices.iter().flatten().any(|device| device.is_tunnel && ports.contains(&device.index))
    }

    /// Whether there is anything to prove about the outer packets of the tunnels among these interfaces.
    pub fn screens_tunnels(&self, ports: &[IfIndex]) -> bool {
        let is_for_outer = |hook: &Hook| !matches!(hook.point, Point::Ingress(_) | Point::Forward | Point::Egress(_));
        self.nftables.iter().flatten().any(is_for_outer) && self.has_tunnels(ports)
    }

    /// A bridge that runs the prerouting hook shows it another ingress, and may bridge what it has translated
    /// (`br_nf_pre_routing_finish`).
    fn bridge_hooks(&self) -> impl Iterator<Item = Hook> {
        let sees = self.firewall.translates || self.nftables.iter().flatten().any(|it| it.point == Point::Prerouting);
        let calls = move |it: &&Device| sees && it.bridge.is_some_and(|own| own || self.bridges_call_netfilter);
        self.devices.iter().flatten().filter(calls).map(|device| Hook {
            cause: Cause::Firewall,
            name: format!(
                "br_netfilter, by which the bridge runs the prerouting hook and NAT ({})",
                Self::bridge_setting(self.family)
            ),
            point: Point::Ingress(Devices::Index(device.index)),
            translates: false,
        })
    }

    /// The sysctl by which every bridge calls the hooks of a family.
    pub fn bridge_setting(family: Family) -> &'static str {
        if family == Family::Ipv4 {
            "net.bridge.bridge-nf-call-iptables"
        } else {
            "net.bridge.bridge-nf-call-ip6tables"
        }
    }

    /// Those that no proof is about, but for the chains of nftables.
    pub(super) fn other_hooks(&self) -> [(Cause, Reading<Hook>); 5] {
        [
            (Cause::Firewall, self.iptables.clone()),
            (Cause::Firewall, self.netfilter.clone()),
            (Cause::Firewall, Ok(self.bridge_hooks().collect())),
            (Cause::Tc, self.tc.clone()),
            (Cause::Tc, self.tcx.clone()),
        ]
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

/// What the proofs were made for. It holds nothing for packets that meet no chain.
#[derive(Clone, Debug, PartialEq)]
pub struct Premise {
    pub transit: Option<(Setting, Flows)>,
    /// For the outer packets of tunnels that come in, and for those that go out.
    pub outer: Option<[Setting; 2]>,
}

/// What is known of the rules in the chains of nftables that every forwarded packet meets.
#[derive(Clone, Debug, PartialEq)]
pub struct Firewall {
    /// `None` if the rest is out of date.
    pub premise: Option<Premise>,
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
    /// As in the premise. An outer packet must pass each proof of its direction.
    pub outer: [Reading<Arc<Proof>>; 2],
}

impl Default for Firewall {
    fn default() -> Self {
        Self {
            premise: None,
            generation: None,
            proof: None,
            note: None,
            translates: false,
            translated: Ok(Vec::new()),
            outer: [Ok(Vec::new()), Ok(Vec::new())],
        }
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
    /// All that lie beneath a VLAN, a bond, a bridge or a macvlan. Its packets pass their hooks too.
    pub lowers: Vec<(IfIndex, String)>,
    /// What is routed to it leaves through IPsec.
    pub encrypts: bool,
    /// A packet may have been given a mark before it gets here, as at the other end of a veth.
    pub receives_marks: bool,
    pub is_tunnel: bool,
    /// If it is a bridge or lies on one, whether an option of that has it run the prerouting hook.
    pub bridge: Option<bool>,
    /// If it has just one that is valid beyond its link.
    pub only_address: Option<IpAddr>,
}

/// Where on a packet's way something is hooked in.
#[derive(Clone, Debug, PartialEq)]
pub enum Point {
    Ingress(Devices),
    Prerouting,
    Input,
    Forward,
    Output,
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
    Bridges,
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
            Self::Bridges => device.bridge.is_some(),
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
    /// Whether every transit packet meets it.
    pub fn is_on_all_devices(&self) -> bool {
        matches!(self.point, Point::Prerouting | Point::Forward | Point::Postrouting)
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
    /// The same, but the routes up to a length do not count. Without one, it goes by their interfaces.
    LookupSuppressing(u32, Option<u8>),
    /// Only for packets in another VRF, or with no effect.
    Nothing,
    /// To the first rule with this priority.
    Jump(u32),
    Blackhole,
    /// It answers with an ICMP error.
    Refuse,
    Other,
}

impl Action {
    pub fn table(self) -> Option<u32> {
        if let Self::Lookup(table) | Self::LookupSuppressing(table, _) = self { Some(table) } else { None }
    }
}

/// What a rule asks of a packet beside its addresses, its ingress and its mark.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Conditions {
    /// What the type of service or the traffic class must be under a mask, and then that mask.
    pub class: [u8; 2],
    /// Zero for any.
    pub protocol: u8,
    /// The first and the last, of the source and then of the destination.
    pub ports: [Option<[u16; 2]>; 2],
    /// It also goes by something that is not understood.
    pub has_unknown: bool,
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
    /// No interface has the name of its ingress.
    pub is_detached: bool,
    pub conditions: Conditions,
}

impl Rule {
    pub fn has_other_conditions(&self) -> bool {
        self.conditions != Conditions::default()
    }
}
