//! What each configured interface lies on, and whether the fast path can serve it there. This is a pure decision.

use crate::config::{Config, InterfaceConfig};
use crate::fib::MAX_PORTS;
use crate::host::link::xdp::Device;
use crate::host::link::{Interfaces, Role, Traits};
use crate::net::{IfIndex, Link, LinkKind, Vlan};
use std::collections::{BTreeMap, BTreeSet};

const MOST_TAGS: usize = 2;
/// The kernel lets no stack of devices grow taller.
const MOST_LEVELS: usize = 8;
const BOND_MODES: [&str; 3] = ["802.3ad", "active-backup", "balance-xor"];
/// The software devices that frames first arrive by, as they do by a NIC.
const LIKE_NICS: [&str; 2] = ["veth", "tun"];

/// The way from an interface down to its ports.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Stack {
    pub ports: Vec<IfIndex>,
    pub bond: Option<IfIndex>,
    /// The outer one first.
    pub vlans: Vec<Vlan>,
    pub is_macvlan: bool,
}

/// Why an interface cannot be served on the ports beneath it.
#[derive(Clone)]
enum Obstacle {
    /// It can still be a port itself, in generic mode.
    OwnPort,
    Kernel(String),
}

pub struct Cabled<'a> {
    pub link: &'a Link,
    pub traits: &'a Traits,
    /// `None` for a VRRP interface that the file does not list.
    pub config: Option<&'a InterfaceConfig>,
    /// `None` if the fast path is not wanted for it, and otherwise its stack or why the kernel forwards for it.
    pub stack: Option<Result<Stack, String>>,
}

/// Whether it sends a frame as it is. A socket's frame has neither a protocol nor a network header set, and any other
/// device may go by those: a tunnel to build its own header, a bridge for its rules, and a bond for its hash.
fn is_like_nic(traits: &Traits) -> bool {
    traits.kind.as_deref().is_none_or(|kind| LIKE_NICS.contains(&kind)) && !traits.has_packet_info
}

/// Whether it is the macvlan of a virtual router (RFC 5798 §7.3).
pub fn is_vrrp(link: &Link, traits: &Traits) -> bool {
    matches!(traits.role, Role::Macvlan { .. }) && matches!(link.mac.0, [0, 0, 0x5e, 0, 1 | 2, _])
}

impl Cabled<'_> {
    /// Whether it routes the frames for its address. VRRP's interface has its addresses only on the master, but for a
    /// link-local one that keepalived or the kernel may leave there.
    pub fn receives(&self) -> bool {
        let addresses = &self.link.addresses;
        let is_master = addresses.len() > 1 || addresses.iter().any(|it| it.local.is_ipv4() || !it.is_link_local());
        is_master || !is_vrrp(self.link, self.traits)
    }

    pub fn sends(&self) -> bool {
        !matches!(self.traits.role, Role::Macvlan { is_bridged: true, .. })
    }
}

struct Survey<'a> {
    config: &'a Config,
    all: &'a Interfaces,
    /// By bond.
    members: BTreeMap<IfIndex, Vec<IfIndex>>,
    /// The devices that have a VLAN or a macvlan on them.
    parents: BTreeSet<IfIndex>,
    /// By parent, the name of a macvlan that takes its frames.
    tapped: BTreeMap<IfIndex, &'a str>,
}

impl<'a> Survey<'a> {
    fn new(config: &'a Config, all: &'a Interfaces) -> Self {
        let (members, parents, tapped) = Default::default();
        let mut survey = Self { config, all, members, parents, tapped };
        for (link, traits) in all.with_traits() {
            if let Some(bond) = traits.master.filter(|_| traits.membership.is_some()) {
                survey.members.entry(bond).or_default().push(link.index);
            }
            survey.parents.extend(traits.parent.filter(|_| traits.role != Role::Other));
            if let (Some(parent), Role::Macvlan { takes_others: true, .. }) = (traits.parent, &traits.role) {
                survey.tapped.insert(parent, &link.name);
            }
        }
        survey
    }

    fn get(&self, index: IfIndex) -> Result<(&'a Link, &'a Traits), Obstacle> {
        self.all.links.get(&index).zip(self.all.traits.get(&index)).ok_or(Obstacle::OwnPort)
    }

    /// Why a device must be left alone, although something on top of it is configured.
    fn objection(&self, link: &Link, traits: &Traits) -> Option<&'static str> {
        let program = self.all.devices.get(&link.index).and_then(|device| device.program);
        match program {
            _ if self.config.interface(link).is_some_and(|(_, it)| !it.port) => Some("has `port: false`"),
            Some(it) if !it.is_ours && it.other_router.is_none() => Some("has another XDP program"),
            _ if traits.role == Role::Other && !is_like_nic(traits) => Some("is not a NIC"),
            _ => None,
        }
    }

    /// The stack of the device that a VLAN or a macvlan lies on.
    fn beneath(&self, upper: &Traits, depth: usize) -> Result<Stack, Obstacle> {
        let (link, traits) = self.get(upper.parent.filter(|_| depth <= MOST_TAGS).ok_or(Obstacle::OwnPort)?)?;
        if traits.is_enslaved() || self.objection(link, traits).is_some() {
            return Err(Obstacle::OwnPort);
        }
        self.stack(link, traits, depth + 1).and_then(|it| if it.is_macvlan { Err(Obstacle::OwnPort) } else { Ok(it) })
    }

    fn bond(&self, bond: &Link, mode: &str, has_arp_monitor: bool) -> Result<Stack, Obstacle> {
        let refuse = |why: String| Err(Obstacle::Kernel(format!("the bond {} {why}", bond.name)));
        if !BOND_MODES.contains(&mode) {
            return refuse(format!("is in mode {mode}, and the fast path follows {}", BOND_MODES.join(", ")));
        } else if mode == "balance-xor" && has_arp_monitor {
            return refuse("judges its members by the traffic that the kernel sees: use `miimon`".to_owned());
        }
        let Some(members) = self.members.get(&bond.index) else { return refuse("has no members".to_owned()) };
        for (link, traits) in members.iter().filter_map(|index| self.get(*index).ok()) {
            let objection = match self.objection(link, traits) {
                _ if traits.role != Role::Other => Some("is not a NIC"),
                _ if self.parents.contains(&link.index) => Some("has a VLAN or a macvlan of its own"),
                _ if traits.membership.is_some_and(|it| it.has_queue) => Some("has a `queue_id`"),
                objection => objection,
            };
            if let Some(objection) = objection {
                return refuse(format!("has the member {}, which {objection}", link.name));
            }
            self.port(link)?;
        }
        Ok(Stack { ports: members.clone(), bond: Some(bond.index), ..Stack::default() })
    }

    fn port(&self, link: &Link) -> Result<Stack, Obstacle> {
        match self.all.devices.get(&link.index).and_then(|device| device.program?.other_router) {
            Some(table) => Err(Obstacle::Kernel(format!("{} is a port of the crowfly for table {table}", link.name))),
            None => Ok(Stack { ports: vec![link.index], ..Stack::default() }),
        }
    }

    fn stack(&self, link: &Link, traits: &Traits, depth: usize) -> Result<Stack, Obstacle> {
        let refuse = |why: &str| Err(Obstacle::Kernel(why.to_owned()));
        let own = matches!(traits.role, Role::Macvlan { takes_others: true, .. }).then_some(&*link.name);
        if let Some(name) = self.tapped.get(&link.index).copied().or(own) {
            return refuse(&format!("the macvlan {name} takes frames that are not for its address"));
        }
        match traits.role {
            Role::Vlan(vlan) if vlan.ingress_priorities.iter().any(|priority| *priority > 7) => {
                refuse(&format!("the `ingress-qos-map` of {} has a priority above 7", link.name))
            }
            Role::Vlan(vlan) => {
                let mut stack = self.beneath(traits, depth)?;
                stack.vlans.push(vlan);
                if vlan.id == 0 || stack.vlans.len() > MOST_TAGS { Err(Obstacle::OwnPort) } else { Ok(stack) }
            }
            Role::Macvlan { .. } => Ok(Stack { is_macvlan: true, ..self.beneath(traits, depth)? }),
            Role::Bond { mode: "balance-xor" | "802.3ad", pins_sources: true, .. } => {
                refuse(&format!("the bond {} keeps each source on one member, by `vlan+srcmac`", link.name))
            }
            Role::Bond { mode, has_arp_monitor, .. } => self.bond(link, mode, has_arp_monitor),
            _ if is_like_nic(traits) => self.port(link),
            _ if traits.has_packet_info => refuse("it is a TAP device with packet information"),
            _ => refuse(&format!("it is a {} device, and no NIC", traits.kind.as_deref().unwrap_or_default())),
        }
    }

    /// A VLAN or a macvlan can be a port itself if all that it sends ends up on a NIC as it is.
    fn own_port(&self, link: &Link, traits: &Traits) -> Result<Stack, String> {
        let mut lower = (link, traits);
        for _ in 0..MOST_LEVELS {
            if !matches!(lower.1.role, Role::Vlan(_) | Role::Macvlan { .. }) {
                break;
            }
            let parent = lower.1.parent.and_then(|parent| self.get(parent).ok());
            lower = parent.ok_or("it lies on a device in another namespace")?;
        }
        match is_like_nic(lower.1) {
            true => self.port(link).map_err(|_| "it is a port of another crowfly".to_owned()),
            false => Err(format!("it lies on {}, whose packets only the kernel can send", lower.0.name)),
        }
    }

    fn cabled(&self, link: &'a Link, traits: &'a Traits) -> Option<Cabled<'a>> {
        let config = self.config.interface(link).map(|(_, interface)| interface);
        let is_vrrp = is_vrrp(link, traits) && link.outside.is_none();
        let parent = || self.config.interface(self.all.links.get(&traits.parent.filter(|_| is_vrrp)?)?);
        let governing = config.or_else(|| Some(parent()?.1))?;
        let is_wanted = governing.port && link.kind == LinkKind::Ethernet && traits.kind.as_deref() != Some("dummy");
        let stack = || match self.stack(link, traits, 0) {
            _ if traits.is_enslaved() => Err("it is a member of a bridge or a bond".to_owned()),
            Err(Obstacle::OwnPort) if config.is_none() => Err("its parent is on no port of its own".to_owned()),
            Err(Obstacle::OwnPort) => self.own_port(link, traits),
            Err(Obstacle::Kernel(reason)) => Err(reason),
            Ok(stack) => Ok(stack),
        };
        Some(Cabled { link, traits, config, stack: is_wanted.then(stack) })
    }
}

/// Leaves to the kernel the interfaces whose ports would be too many. Those that have their ports already keep them.
fn ration_ports(cabled: &mut [Cabled<'_>], devices: &BTreeMap<IfIndex, Device>) {
    let is_port = |index: IfIndex| devices.get(&index).and_then(|device| device.program).is_some_and(|it| it.is_ours);
    let mut stacks = Vec::from_iter(cabled.iter_mut().filter_map(|it| it.stack.as_mut()));
    stacks.sort_by_cached_key(|stack| !stack.iter().flat_map(|stack| stack.ports.clone()).all(is_port));
    let mut taken = BTreeSet::new();
    for stack in stacks {
        let new = Vec::from_iter(stack.iter().flat_map(|it| &it.ports).copied().filter(|port| !taken.contains(port)));
        if taken.len() + new.len() > MAX_PORTS {
            *stack = Err(format!("there are already {} ports, and the limit is {MAX_PORTS}", taken.len()));
        } else {
            taken.extend(new);
        }
    }
}

/// The configured interfaces, and those of VRRP on top of them.
pub fn survey<'a>(config: &'a Config, all: &'a Interfaces) -> Vec<Cabled<'a>> {
    let survey = Survey::new(config, all);
    let mut cabled = Vec::from_iter(all.with_traits().filter_map(|(link, traits)| survey.cabled(link, traits)));
    // A pattern may select a bond's members too, which are ports for its sake.
    let ports =
        BTreeSet::from_iter(cabled.iter().flat_map(|it| it.stack.iter().flatten()).flat_map(|it| it.ports.clone()));
    cabled
        .iter_mut()
        .filter(|it| it.traits.membership.is_some() && ports.contains(&it.link.index))
        .for_each(|it| it.stack = None);
    ration_ports(&mut cabled, &all.devices);
    cabled
}
