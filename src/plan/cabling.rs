//! What each configured interface lies on, and whether the fast path can serve it there. This is a pure decision.

use super::specs::{Base, Member};
use crate::config::{Config, InterfaceConfig};
use crate::fib::MAX_PORTS;
use crate::forward::tunnel::Tunnel;
use crate::host::link::xdp::Device;
use crate::host::link::{Interfaces, Role, Traits};
use crate::net::{IfIndex, Link, LinkKind, Vlan};
use std::collections::{BTreeMap, BTreeSet};

const MOST_TAGS: usize = 2;
/// The kernel lets no stack of devices grow taller.
const MOST_LEVELS: usize = 8;
const DOT1Q: u16 = 0x8100;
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
    pub base: Base,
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
    /// By bond or bridge.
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
            if let Some(master) = traits.master.filter(|_| traits.is_enslaved()) {
                survey.members.entry(master).or_default().push(link.index);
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
            _ if traits.role == Role::Other && !is_like_nic(traits) && traits.bridge.is_none() => Some("is not a NIC"),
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
                _ if traits.role != Role::Other || traits.bridge.is_some() => Some("is not a NIC"),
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

    /// `None` if the kernel is to have its frames.
    fn member(&self, index: IfIndex, depth: usize) -> Option<Member> {
        let (link, traits) = self.get(index).ok().filter(|(link, traits)| self.objection(link, traits).is_none())?;
        // Giving it a program would enable it: see `host/nic/shut.rs`.
        if link.running && traits.bridge_port?.is_disabled && self.get(traits.master?).ok()?.0.enabled {
            return None;
        }
        let stack = self.stack(link, traits, depth + 1).ok().filter(|it| it.base == Base::Direct && !it.is_macvlan)?;
        let vlan = match stack.vlans[..] {
            [] => None,
            [vlan] if vlan == (Vlan { protocol: DOT1Q, id: vlan.id, ..Vlan::default() }) => Some(vlan.id),
            _ => return None,
        };
        Some(Member { index, ports: stack.ports, bond: stack.bond, vlan })
    }

    fn bridge(&self, bridge: &Link, has_service_tags: bool, depth: usize) -> Result<Stack, Obstacle> {
        let refuse = |why: &str| Err(Obstacle::Kernel(format!("the bridge {} {why}", bridge.name)));
        let members = Vec::from_iter(
            self.members.get(&bridge.index).into_iter().flatten().filter_map(|it| self.member(*it, depth)),
        );
        if has_service_tags {
            return refuse("filters by the tags of 802.1ad");
        } else if members.is_empty() {
            return refuse("has no member that can be a port");
        }
        let ports = BTreeSet::from_iter(members.iter().flat_map(|member| member.ports.clone()));
        Ok(Stack { ports: ports.into_iter().collect(), base: Base::Bridge(bridge.index, members), ..Stack::default() })
    }

    /// Only a bridge's own address is sure to be passed up, and only with one tag of 802.1Q or none.
    fn check_on_bridge(&self, link: &Link, stack: Stack) -> Result<Stack, Obstacle> {
        let Base::Bridge(bridge, _) = stack.base else { return Ok(stack) };
        let has_one_tag = matches!(stack.vlans[..], [Vlan { protocol: DOT1Q, .. }]);
        if has_one_tag && !stack.is_macvlan && self.get(bridge)?.0.mac == link.mac {
            Ok(stack)
        } else {
            Err(Obstacle::OwnPort)
        }
    }

    /// Its ports are all that the other interfaces have.
    fn tunnel(&self, link: &Link, traits: &Traits, tunnel: &Tunnel) -> Result<Stack, Obstacle> {
        let is_rival = |(other, traits): &(&Link, &Traits)| {
            other.index != link.index
                && other.enabled
                && traits.tunnel.as_ref().is_some_and(|it| it.is_rival_of(tunnel))
        };
        let obstacle = match &tunnel.obstacle {
            _ if traits.crosses_namespaces => Some("its outer packets are another namespace's".to_owned()),
            None => {
                self.all.with_traits().find(is_rival).map(|(it, _)| format!("the tunnel {} has the same ends", it.name))
            }
            own => own.clone(),
        };
        obstacle.map_or(Ok(Stack { base: Base::Tunnel, ..Stack::default() }), |why| Err(Obstacle::Kernel(why)))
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
                if vlan.id == 0 || stack.vlans.len() > MOST_TAGS {
                    Err(Obstacle::OwnPort)
                } else {
                    self.check_on_bridge(link, stack)
                }
            }
            Role::Macvlan { .. } => {
                self.check_on_bridge(link, Stack { is_macvlan: true, ..self.beneath(traits, depth)? })
            }
            Role::Bond { mode: "balance-xor" | "802.3ad", pins_sources: true, .. } => {
                refuse(&format!("the bond {} keeps each source on one member, by `vlan+srcmac`", link.name))
            }
            Role::Bond { mode, has_arp_monitor, .. } => self.bond(link, mode, has_arp_monitor),
            _ if let Some(bridge) = traits.bridge => self.bridge(link, bridge.has_service_tags, depth),
            _ if let Some(tunnel) = &traits.tunnel => self.tunnel(link, traits, tunnel),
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
        let has_frames = link.kind == LinkKind::Ethernet && traits.kind.as_deref() != Some("dummy");
        let is_wanted = governing.port && (has_frames || traits.tunnel.is_some());
        let stack = || match self.stack(link, traits, 0) {
            _ if traits.is_enslaved() => Err("it is a member of a bridge or a bond".to_owned()),
            Err(Obstacle::OwnPort) if config.is_none() => {
                Err("its parent is a bridge, or is on no port of its own".to_owned())
            }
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
    // A bridge does with some of its members, so it takes no port that another interface needs.
    stacks.sort_by_cached_key(|stack| {
        stack.as_ref().ok().map(|it| (it.base != Base::Direct, !it.ports.iter().copied().all(is_port)))
    });
    let mut taken = BTreeSet::new();
    for stack in stacks {
        let new = Vec::from_iter(stack.iter().flat_map(|it| &it.ports).copied().filter(|port| !taken.contains(port)));
        if let Ok(Stack { base: Base::Bridge(..), ports, .. }) = stack {
            let (old, others): (Vec<_>, Vec<_>) = new.into_iter().partition(|port| is_port(*port));
            taken.extend(old.into_iter().chain(others).take(MAX_PORTS - taken.len()));
            ports.retain(|port| taken.contains(port));
        } else if taken.len() + new.len() > MAX_PORTS {
            *stack = Err(format!("there are already {} ports, and the limit is {MAX_PORTS}", taken.len()));
        } else {
            taken.extend(new);
        }
    }
}

/// Leaves each bridge the members whose ports are there and fit, and gives each tunnel every port.
fn settle(cabled: &mut [Cabled<'_>], is_fit: impl Fn(IfIndex) -> bool) {
    let mut all = BTreeSet::new();
    for stack in cabled.iter_mut().filter_map(|it| it.stack.as_mut()?.as_mut().ok()) {
        if let Base::Bridge(_, members) = &mut stack.base {
            members.retain(|member| member.ports.iter().all(|port| stack.ports.contains(port) && is_fit(*port)));
            stack.ports.retain(|port| members.iter().any(|member| member.ports.contains(port)));
        }
        all.extend(stack.ports.iter().copied());
    }
    for outcome in cabled.iter_mut().filter_map(|it| it.stack.as_mut()) {
        match outcome {
            Ok(Stack { base: Base::Tunnel, .. }) if all.is_empty() => {
                *outcome = Err("there is no port for its outer packets".to_owned())
            }
            Ok(Stack { base: Base::Tunnel, ports, .. }) => ports.extend(&all),
            Ok(Stack { ports, .. }) if ports.is_empty() => {
                *outcome = Err("no member of its bridge can be a port in native mode".to_owned())
            }
            _ => {}
        }
    }
}

/// The configured interfaces, and those of VRRP on top of them. `is_native` says whether a device can have that mode.
pub fn survey<'a>(config: &'a Config, all: &'a Interfaces, is_native: impl Fn(IfIndex) -> bool) -> Vec<Cabled<'a>> {
    let survey = Survey::new(config, all);
    let mut cabled = Vec::from_iter(all.with_traits().filter_map(|(link, traits)| survey.cabled(link, traits)));
    // A pattern may select the members of a bond or a bridge too, which are served for its sake.
    let stacks = || cabled.iter().flat_map(|it| it.stack.iter().flatten());
    let members = stacks().flat_map(|it| it.base.members()).map(|member| member.index);
    let served = BTreeSet::from_iter(stacks().flat_map(|it| it.ports.clone()).chain(members));
    cabled
        .iter_mut()
        .filter(|it| it.traits.is_enslaved() && served.contains(&it.link.index))
        .for_each(|it| it.stack = None);
    ration_ports(&mut cabled, &all.devices);
    settle(&mut cabled, is_native);
    cabled
}
