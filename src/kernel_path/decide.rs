//! From what the kernel holds to the traffic that it must handle.

use super::detour::{BEING_READ, Cause, Decision, Detour, IPV6_DISABLED, Selector, Traffic};
use super::facts::{Device, Devices, Direction, Hook, MAIN, Machine, Point, Policy};
use super::list::List;
use super::steps::Steps;
use super::{firewall, rules};
use crate::net::datagram::PROTOCOL_OSPF;
use crate::net::{Family, IfIndex};
use ipnet::IpNet;
use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr};

const LOOPBACK: IpNet = IpNet::new_assert(IpAddr::V4(Ipv4Addr::new(127, 0, 0, 0)), 8);

/// Returns whether it is in the way of any packet.
fn add_hook(list: &mut List<'_>, hook: &Hook) -> bool {
    let both = |selector| [Traffic::Transit(selector), Traffic::Ospf(selector)];
    let on = |devices| list.ports.iter().filter(move |port| Devices::include(devices, port)).map(|port| port.index);
    let traffic = match &hook.point {
        Point::Ingress(devices) => on(devices).flat_map(|port| both(entering(list, port))).collect(),
        Point::Prerouting => both(list.all).to_vec(),
        Point::Forward | Point::Postrouting => vec![Traffic::Transit(list.all)],
        Point::Input | Point::Output => Vec::new(),
        Point::Egress(devices) => on(devices).map(Traffic::LeavingBy).collect(),
    };
    traffic.iter().for_each(|traffic| list.add(hook.cause, &hook.name, *traffic));
    !traffic.is_empty()
}

fn add_settings(list: &mut List<'_>, machine: &Machine) {
    for port in list.ports.clone() {
        let (name, entering) = (&port.name, entering(list, port.index));
        if port.is_outside {
            for traffic in [Traffic::Transit(entering), Traffic::Ospf(entering), Traffic::LeavingBy(port.index)] {
                list.add(Cause::Vrf, &format!("{name} being in another VRF"), traffic);
            }
        } else if !port.forwards && machine.family == Family::Ipv6 {
            for traffic in [Traffic::Transit(entering), Traffic::Ospf(entering)] {
                list.add(Cause::Setting, &format!("{IPV6_DISABLED} on {name}"), traffic);
            }
        } else if !port.forwards {
            list.add(Cause::Setting, &format!("net.ipv4.conf.{name}.forwarding being 0"), Traffic::Transit(entering));
        }
        for (_, mtu) in machine.lower_mtus.iter().filter(|(index, _)| *index == port.index) {
            list.add(Cause::Setting, &format!("net.ipv6.conf.{name}.mtu"), Traffic::Ipv6LongerThan(*mtu));
        }
        if machine.localnet.contains(&port.index) {
            for selector in [Selector { source: LOOPBACK, ..entering }, Selector { destination: LOOPBACK, ..entering }]
            {
                list.add(Cause::Setting, &format!("route_localnet on {name}"), Traffic::Transit(selector));
            }
        }
    }
}

/// The kernel picks a policy by a packet's mark and addresses as the `bypassed` hooks would have left them.
fn add_policy(list: &mut List<'_>, policy: &Policy, bypassed: &[&Hook]) {
    let mut selector = policy.selector;
    for hook in bypassed.iter().filter(|hook| hook.translates) {
        match hook.point {
            Point::Postrouting => selector.source = list.all.source,
            _ => selector.destination = list.all.destination,
        }
    }
    let traffic = match policy.direction {
        Direction::In if [0, PROTOCOL_OSPF].contains(&policy.protocol) => Traffic::Ospf,
        Direction::In => return,
        Direction::Out | Direction::Forward => Traffic::Transit,
    };
    for ingress in list.ports_for(policy.needs_mark && bypassed.is_empty()) {
        list.add(Cause::Ipsec, &policy.name, traffic(Selector { ingress, ..selector }));
    }
}

fn entering(list: &List<'_>, port: IfIndex) -> Selector {
    Selector { ingress: Some(port), ..list.all }
}

/// Takes what the kernel holds for IPv4, and for IPv6 if it forwards that.
pub fn decide(machines: &[Machine], ports: &[IfIndex], accept_bypass: bool) -> Decision {
    let mut decision = Decision::default();
    for machine in machines.iter().filter(|_| !ports.is_empty()) {
        let (binding, waivable) = of_family(machine, ports, accept_bypass, &mut decision);
        decision.detours.extend(binding);
        if accept_bypass { &mut decision.bypassed } else { &mut decision.detours }.extend(waivable);
        decision.covers_ipv6 |= machine.family == Family::Ipv6;
        if !accept_bypass {
            decision.firewalls[usize::from(machine.family == Family::Ipv6)] = firewall::judged(machine);
            decision.generation = decision.generation.into_iter().chain(machine.firewall.generation).min();
            decision.notes.extend(firewall::notes(machine));
        }
    }
    for list in [&mut decision.detours, &mut decision.bypassed] {
        list.sort();
        list.dedup();
    }
    decision
}

/// Has the fast path follow the rules if it can, and otherwise leaves to the kernel all that they can concern.
fn add_rules(list: &mut List<'_>, machine: &Machine, decision: &mut Decision) {
    let (before, family) = (list.detours.len(), usize::from(machine.family == Family::Ipv6));
    rules::add(list, machine, false);
    let Some(rules) = machine.rules.as_ref().ok().filter(|_| list.detours.len() > before) else { return };
    match Steps::of(machine, rules) {
        Ok(steps) => {
            decision.rule_tables[family] = steps.tables.clone();
            if steps.are_ready(machine) {
                list.detours.truncate(before);
                decision.rules[family] = steps.finish(list, rules).into();
            } else {
                list.detours[before..].iter_mut().for_each(|detour| detour.rule += BEING_READ);
            }
        }
        Err(why) => _ = decision.notes.insert(format!("the fast path cannot follow the ip rules, as {why}")),
    }
}

/// The detours that always hold, and those that `accept-bypass` waives. The steps of the rules go into `decision`.
fn of_family(
    machine: &Machine,
    ports: &[IfIndex],
    accept_bypass: bool,
    decision: &mut Decision,
) -> (Vec<Detour>, Vec<Detour>) {
    let all = Selector::all(machine.family);
    let mut binding = List { all, ports: Vec::new(), detours: Vec::new() };
    let proof = machine.firewall.proof.as_deref().filter(|_| !accept_bypass);
    let checks_all_sources = proof.is_some_and(|proof| proof.needs_way_back);
    let checking = |it: &Device| Device { checks_sources: it.checks_sources || checks_all_sources, ..it.clone() };
    let devices = Vec::from_iter(binding.read(Cause::Setting, &machine.devices).iter().map(checking));
    let ports = BTreeSet::from_iter(ports);
    binding.ports = devices.iter().filter(|device| ports.contains(&device.index)).collect();
    let mut waivable = List { all, ports: binding.ports.clone(), detours: Vec::new() };

    let (proved, chains): (Vec<_>, Vec<_>) = waivable
        .read(Cause::Firewall, &machine.nftables)
        .iter()
        .partition(|it| proof.is_some() && it.is_on_all_devices());
    if let Some(hook) = proved.into_iter().find(|hook| hook.point == Point::Prerouting) {
        waivable.add(hook.cause, &hook.name, Traffic::Ospf(all));
    }
    proof.inspect(|proof| firewall::add_proof(&mut waivable, proof));
    firewall::add_translated(&mut waivable, machine);
    let others = machine.other_hooks();
    let others = others.each_ref().map(|(cause, hooks)| waivable.read(*cause, hooks));
    let hooks = chains.into_iter().chain(others.into_iter().flatten());
    let mut bypassed = Vec::from_iter(hooks.filter(|hook| add_hook(&mut waivable, hook)));
    bypassed.retain(|hook| accept_bypass && !matches!(hook.point, Point::Egress(_)));

    add_settings(&mut binding, machine);
    for selector in &machine.overriding_routes {
        let kind = if selector.source.prefix_len() > 0 { "a route for those sources" } else { "a local route" };
        binding.add(Cause::Rule, kind, Traffic::Transit(*selector));
    }
    for balanced in binding.read(Cause::Ipvs, &machine.ipvs) {
        binding.add(Cause::Ipvs, &balanced.service, Traffic::Transit(balanced.selector));
    }
    binding.read(Cause::Ipsec, &machine.ipsec).iter().for_each(|policy| add_policy(&mut binding, policy, &bypassed));
    // A rule may be what leads a packet into an IPsec tunnel. Another table than the main one has only what rules give it.
    match devices.iter().any(|device| device.encrypts) || machine.table != MAIN {
        _ if !accept_bypass => add_rules(&mut binding, machine, decision),
        true => rules::add(&mut binding, machine, !bypassed.is_empty()),
        false => rules::add(&mut waivable, machine, false),
    }

    (binding.detours, waivable.detours)
}
