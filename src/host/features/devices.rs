//! The settings of each interface that bear on forwarding.

use crate::host::link::{Interfaces, Role, Traits};
use crate::host::table::Table;
use crate::kernel_path::Device;
use crate::net::Link;
use crate::net::{Family, IfIndex};
use std::collections::BTreeMap;

fn ipv6_setting(interface: &str, setting: &str) -> Option<u32> {
    std::fs::read_to_string(format!("/proc/sys/net/ipv6/conf/{interface}/{setting}")).ok()?.trim().parse().ok()
}

/// The one switch for the whole machine.
pub fn forwards_ipv6() -> bool {
    ipv6_setting("all", "forwarding").is_some_and(|value| value != 0)
}

/// Whether an interface forwards IPv4 from the moment that it is made.
pub fn newcomers_forward() -> bool {
    is_on("default", "forwarding")
}

/// On any interface, one that is yet to be made too, and in either family.
pub fn forwards_anything(all: &Interfaces) -> bool {
    forwards_ipv6()
        || newcomers_forward()
        || ipv6_setting("default", "force_forwarding").is_some_and(|value| value != 0)
        || all.traits.values().any(|traits| traits.sysctls.forwards_ipv4 || traits.sysctls.forces_ipv6)
}

/// Whether a forwarded IPv4 packet gets its priority from its type of service, as it does by default.
pub fn prioritizes_by_tos() -> bool {
    !std::fs::read("/proc/sys/net/ipv4/ip_forward_update_priority").is_ok_and(|value| value == b"0\n")
}

/// With this policy the kernel takes the hash that a packet has already, if that covers its ports (`fib_multipath_hash`).
pub fn hashes_as_nic(family: Family) -> bool {
    let folder = if family == Family::Ipv4 { "ipv4" } else { "ipv6" };
    std::fs::read(format!("/proc/sys/net/{folder}/fib_multipath_hash_policy")).is_ok_and(|value| value == b"1\n")
}

fn ipv6_mtu(interface: &str) -> Option<u32> {
    ipv6_setting(interface, "mtu")
}

/// Whether a router advertisement has arrived on it, and it has sent none.
pub fn hears_advertisements(interface: &str) -> bool {
    let counters = std::fs::read_to_string(format!("/proc/thread-self/net/dev_snmp6/{interface}")).unwrap_or_default();
    let has = |name| counters.lines().any(|line| line.strip_prefix(name).is_some_and(|count| count.trim() != "0"));
    has("Icmp6InRouterAdvertisements") && !has("Icmp6OutRouterAdvertisements")
}

/// A router advertisement can lower it too, and the kernel announces neither change.
pub fn lower_ipv6_mtus(ports: &[&Device]) -> Vec<(IfIndex, u16)> {
    let lower = |port: &&Device| ipv6_mtu(&port.name).filter(|mtu| *mtu < port.mtu)?.try_into().ok();
    ports.iter().filter_map(|port| Some((port.index, lower(port)?))).collect()
}

fn is_on(interface: &str, setting: &str) -> bool {
    std::fs::read(format!("/proc/sys/net/ipv4/conf/{interface}/{setting}")).is_ok_and(|value| value != b"0\n")
}

pub fn of<'a>(all: &'a Interfaces, served: &Table, family: Family) -> Vec<Device> {
    let all_check_sources = is_on("all", "rp_filter");
    let describe = |(link, traits): (&Link, &'a Traits)| {
        let (kind, sysctls) = (traits.kind.as_deref().unwrap_or_default(), traits.sysctls);
        let (forwards, checks_sources) = match family {
            Family::Ipv4 => (sysctls.forwards_ipv4, all_check_sources || sysctls.rp_filter != 0),
            Family::Ipv6 => (sysctls.is_ipv6_enabled == Some(true), false),
        };
        let mut addresses = link.routable_addresses(family).filter(|it| !it.is_link_local()).map(|it| it.local);
        let is_tunnel = traits.tunnel.is_some();
        let device = Device {
            index: link.index,
            name: link.name.clone(),
            mtu: link.mtu,
            forwards,
            checks_sources,
            is_outside: traits.vrf() != served.vrf.as_ref().map(|vrf| vrf.index),
            lowers: Vec::new(),
            encrypts: ["xfrm", "vti", "vti6"].contains(&kind),
            // A packet loses its mark when it crosses into another namespace. The fast path unwraps none that has one.
            receives_marks: !kind.is_empty() && !traits.crosses_namespaces && !is_tunnel,
            is_tunnel,
            bridge: traits.bridge.map(|bridge| bridge.calls_netfilter[usize::from(family == Family::Ipv6)]),
            only_address: addresses.next().filter(|_| addresses.next().is_none()),
        };
        (device.index, (device, traits))
    };
    stacked(&all.with_traits().map(describe).collect())
}

/// Each with what lies beneath it. A packet on such a device has no mark but what it has brought to the lowest.
fn stacked(all: &BTreeMap<IfIndex, (Device, &Traits)>) -> Vec<Device> {
    let mut below = BTreeMap::<_, Vec<_>>::new();
    for (index, (_, traits)) in all {
        let parent = traits.parent.filter(|_| matches!(traits.role, Role::Vlan(_) | Role::Macvlan { .. }));
        let master = traits.master.filter(|_| traits.membership.is_some() || traits.bridge_port.is_some());
        for (upper, lower) in parent.map(|parent| (*index, parent)).into_iter().chain(master.map(|it| (it, *index))) {
            below.entry(upper).or_default().extend(all.get(&lower).map(|(device, _)| device));
        }
    }
    let complete = |(device, _): &(Device, &Traits)| {
        let (mut stack, mut done) = (vec![device], 0);
        // A dump that was taken during a change may show a circle.
        while done < stack.len().min(all.len()) {
            stack.extend(below.get(&stack[done].index).into_iter().flatten());
            done += 1;
        }
        let lowers = stack[1..].iter().map(|lower| (lower.index, lower.name.clone())).collect();
        let receives_marks = stack.iter().any(|it| it.receives_marks && !below.contains_key(&it.index));
        Device { lowers, receives_marks, bridge: stack.iter().find_map(|it| it.bridge), ..device.clone() }
    };
    all.values().map(complete).collect()
}

pub fn routing_localnet(ports: &[&Device]) -> Vec<IfIndex> {
    let everywhere = is_on("all", "route_localnet");
    ports.iter().filter(|port| everywhere || is_on(&port.name, "route_localnet")).map(|port| port.index).collect()
}
