//! By which interfaces the outer packets of a tunnel may skip the kernel. They are the machine's own, so they meet the
//! input and output hooks, and the IPsec policies and rules for what it sends.

use super::facts::{Device, Direction, Hook, LOCAL, Machine, Point, Rule};
use super::{Action, Cause, Detour, Selector, Traffic};
use crate::firewall::{Facts, Proof, Tuple};
use crate::net::{Family, IfIndex};
use std::net::IpAddr;
use std::sync::Arc;

/// How the rule of a detour starts that is about them.
pub const OUTER_PACKETS: &str = "the tunnel's outer packets";

/// The IP packets between this machine and one far end.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Outer {
    /// The local one, and the remote one.
    pub addresses: [IpAddr; 2],
    pub protocol: u8,
    /// What a proof calls their kind.
    pub kind: u32,
    /// The destination of UDP, in both directions.
    pub port: Option<u16>,
    /// An ICMP error may have to tell the kernel the MTU of their path.
    pub needs_path_mtu: bool,
    /// The interface that the kernel's route to the far end leaves by.
    pub exit: IfIndex,
}

/// For one direction.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Allowed {
    pub interfaces: Vec<IfIndex>,
    /// Whether those are all that the fast path serves.
    pub are_all: bool,
    /// What they meet on the interface of their route, if that is not allowed.
    pub objection: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Clearance {
    /// For those that come in, and for those that go out.
    pub directions: [Allowed; 2],
    /// The kernel must send one now and then, so that conntrack knows the ICMP errors that they cause.
    pub is_tracked: bool,
}

/// All that the answer depends on.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Underlay {
    pub machines: Vec<Machine>,
    /// The interfaces that the fast path serves, in order.
    pub ports: Vec<IfIndex>,
    pub accept_bypass: bool,
}

impl Outer {
    /// The source and the destination.
    fn ends(&self, is_sent: bool) -> [IpAddr; 2] {
        if is_sent { self.addresses } else { [self.addresses[1], self.addresses[0]] }
    }

    fn is_among(&self, selector: Selector, is_sent: bool) -> bool {
        let [source, destination] = self.ends(is_sent);
        selector.source.contains(&source) && selector.destination.contains(&destination)
    }

    /// The kernel is asked for one route to the far end, which does not settle a rule that goes by more than addresses.
    fn may_differ_by(&self, rule: &Rule, table: u32) -> bool {
        let selector = Selector { ingress: None, source: rule.source, destination: rule.destination };
        let may_match = self.is_among(selector, true)
            && rule.ingress.as_ref().is_none_or(|name| name == "lo")
            && [0, self.protocol].contains(&rule.conditions.protocol);
        let is_harmless = [Action::Nothing, Action::Lookup(table), Action::Lookup(LOCAL)].contains(&rule.action);
        rule.has_other_conditions() && !rule.is_ours && !is_harmless && (may_match || rule.is_inverted)
    }

    /// What they meet on whichever interface.
    fn objection(&self, machine: &Machine, is_sent: bool) -> Result<(), String> {
        let direction = if is_sent { Direction::Out } else { Direction::In };
        let mut policies = machine.ipsec.as_ref()?.iter().filter(|it| it.direction == direction);
        let policy =
            policies.find(|it| self.is_among(it.selector, is_sent) && [0, self.protocol].contains(&it.protocol));
        let service = machine.ipvs.as_ref()?.iter().find(|it| self.is_among(it.selector, is_sent));
        // A check of the source goes by the same rules.
        let rule = machine.rules.as_ref()?.iter().find(|rule| self.may_differ_by(rule, machine.table));
        let is_overridden = machine.overriding_routes.iter().any(|it| self.is_among(*it, true));
        let found = [
            machine.is_vrf.then(|| "a VRF".to_owned()),
            policy.map(|it| it.name.clone()),
            service.map(|it| it.service.clone()),
            rule.map(Rule::name),
            is_overridden.then(|| "a route for their source".to_owned()),
        ];
        found.into_iter().flatten().next().map_or(Ok(()), Err)
    }

    fn passes(&self, proof: &Proof, device: &Device, is_sent: bool) -> Result<(), String> {
        let place =
            proof.interfaces.binary_search(&device.index).map_err(|_| "a firewall that is being proved")? as u16;
        let facts = |extreme: u32| {
            let tuple =
                Tuple { addresses: self.ends(is_sent), ports: [extreme as u16, self.port.unwrap_or(extreme as u16)] };
            Facts::new([tuple; 2], self.kind, 0, extreme, place)
        };
        match proof.objection_between([&facts(0), &facts(u32::MAX)], Some(place)) {
            Some(rule) => Err(rule.to_owned()),
            None if proof.needs_way_back && !is_sent && device.index != self.exit => {
                Err("a check of their source".to_owned())
            }
            None => Ok(()),
        }
    }
}

/// `is_ip` is false for a PPPoE session, which meets only what is on its device.
fn is_in_the_way(hook: &Hook, device: &Device, is_sent: bool, is_ip: bool) -> bool {
    match (&hook.point, is_sent) {
        (Point::Ingress(devices), false) | (Point::Egress(devices), true) => devices.include(device),
        (Point::Prerouting | Point::Input, false) | (Point::Output | Point::Postrouting, true) => is_ip,
        _ => false,
    }
}

impl Underlay {
    /// `outer` is `None` for a session. `exit` is the interface that an objection is wanted for.
    fn allowed(
        &self,
        machine: &Machine,
        outer: Option<&Outer>,
        exit: IfIndex,
        is_sent: bool,
    ) -> Result<Allowed, String> {
        outer.map_or(Ok(()), |outer| outer.objection(machine, is_sent))?;
        let (others, mut hooks, mut proofs) = (machine.other_hooks(), Vec::new(), &[][..]);
        if !self.accept_bypass {
            let is_on_device = |it: &&Hook| matches!(it.point, Point::Ingress(_) | Point::Egress(_));
            hooks.extend(machine.nftables.as_ref()?.iter().filter(is_on_device));
            others.iter().try_for_each(|(_, read)| read.as_ref().map(|it| hooks.extend(it)))?;
            proofs = if outer.is_some() { machine.firewall.outer[usize::from(is_sent)].as_ref()? } else { &[] };
        }
        let check = |device: &Device| {
            let has_lower_mtu = machine.lower_mtus.iter().any(|(index, _)| *index == device.index);
            match hooks.iter().find(|hook| is_in_the_way(hook, device, is_sent, outer.is_some())) {
                Some(hook) => Err(hook.name.clone()),
                None if device.is_outside => Err("another VRF".to_owned()),
                None if device.receives_marks && !is_sent => Err(format!("the marks that {} can bring", device.name)),
                None if machine.family == Family::Ipv6 && (!device.forwards || (is_sent && has_lower_mtu)) => {
                    Err(format!("the IPv6 settings of {}", device.name))
                }
                None => {
                    outer.map_or(Ok(()), |outer| proofs.iter().try_for_each(|it| outer.passes(it, device, is_sent)))
                }
            }
        };
        let mut allowed = Allowed { are_all: true, ..Allowed::default() };
        let served =
            machine.devices.as_ref()?.iter().filter(|it| !it.is_tunnel && self.ports.binary_search(&it.index).is_ok());
        for device in served {
            match check(device) {
                Ok(()) => allowed.interfaces.push(device.index),
                Err(why) if device.index == exit => (allowed.are_all, allowed.objection) = (false, Some(why)),
                Err(_) => allowed.are_all = false,
            }
        }
        Ok(allowed)
    }

    fn directions(&self, family: Family, outer: Option<&Outer>, exit: IfIndex) -> [Allowed; 2] {
        let machine = self.machines.iter().find(|it| it.family == family).ok_or("a machine that does not forward IPv6");
        let allowed = |is_sent| self.allowed(machine?, outer, exit, is_sent);
        [false, true].map(|is_sent| allowed(is_sent).unwrap_or_else(Allowed::none))
    }

    /// For a PPPoE session on an interface.
    pub fn clear_session(&self, parent: IfIndex) -> Clearance {
        Clearance { directions: self.directions(Family::Ipv4, None, parent), is_tracked: false }
    }

    pub fn clear(&self, outer: &Outer) -> Clearance {
        let family = Family::of(outer.addresses[0]);
        let [mut entrances, mut exits] = self.directions(family, Some(outer), outer.exit);
        let firewalls =
            self.machines.iter().filter(|it| it.family == family && !self.accept_bypass).map(|it| &it.firewall);
        let stateful = |proofs: &[Arc<Proof>]| proofs.first()?.stateful_chain.clone();
        let [for_in, for_out] =
            [0, 1].map(|side| firewalls.clone().find_map(|it| stateful(it.outer[side].as_ref().ok()?)));
        let is_tracked = for_in.is_some() && outer.needs_path_mtu;
        if let Some(chain) = for_in.as_ref().filter(|_| is_tracked && outer.port.is_some()) {
            // Each of its source ports is a connection.
            exits = Allowed::none(format!("{chain}, which needs their connections to learn the path's MTU"));
        } else if outer.port.is_none() && for_in.or(for_out).is_some() {
            // Both directions are one connection, and the rules of one may need the entry that the other makes.
            match (entrances.objection.clone(), exits.objection.clone()) {
                (Some(why), None) => exits = Allowed::none(why),
                (None, Some(why)) => entrances = Allowed::none(why),
                _ => {}
            }
        }
        Clearance { directions: [entrances, exits], is_tracked }
    }
}

impl Allowed {
    pub fn none(objection: String) -> Self {
        Self { objection: Some(objection), ..Self::default() }
    }

    /// What is shown of a tunnel, by its index and its name, if its packets are not allowed.
    pub fn detour(&self, (index, name): (IfIndex, &str), is_sent: bool) -> Option<Detour> {
        let (ends, ports) = (
            [!is_sent, is_sent].map(|it| it.then_some(index)),
            [!is_sent, is_sent].map(|it| it.then(|| name.to_owned())),
        );
        let traffic = Traffic::Some(Selector { ingress: ends[0], ..Selector::default() }, ends[1]);
        Some(Detour {
            cause: Cause::Tunnel,
            rule: format!("{OUTER_PACKETS} meeting {}", self.objection.as_ref()?),
            traffic,
            ports,
        })
    }
}
