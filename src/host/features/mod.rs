//! Reading what the kernel would do to a forwarded packet beside routing it: the facts that `kernel_path` decides by.
//!
//! Each source is read apart, so that news of one costs nothing for the others.

mod bridges;
mod devices;
mod firewall;
mod hooks;
mod iptables;
mod ipvs;
mod nftables;
mod scope;
mod socket;
mod tc;
mod xfrm;

pub use bridges::calls_netfilter as bridges_call_netfilter;
pub use devices::{forwards_anything, forwards_ipv6, hears_advertisements, newcomers_forward, prioritizes_by_tos};
pub use firewall::{is_stateful as has_stateful_firewall, review as review_firewall};
pub use hooks::can_be_listed as can_list_hooks;
pub use scope::Scope;

use super::netfilter::conntrack;
use super::routes::{self, rules};
use crate::kernel_path::Machine;
use crate::net::{Family, IfIndex, is_link_local};
use ipnet::IpNet;
use scope::{reading, replace};
use std::collections::{BTreeMap, BTreeSet};

/// A table with more routes is taken to have one for every address.
const MOST_ROUTES: usize = 1000;

/// In the order in which they are read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Source {
    Devices,
    Nftables,
    Tc,
    Ipsec,
    Rules,
    /// The small tables that rules name.
    Tables,
    /// The connections that outlive their NAT rules, while there are any.
    Translated,
    /// All that the kernel does not announce a change of.
    Silent,
}

fn small_tables(family: Family, tables: impl Iterator<Item = u32>) -> BTreeMap<u32, Vec<IpNet>> {
    let prefixes = |table| {
        let prefixes = routes::small_table(family, table, MOST_ROUTES).ok()??;
        // The fast path forwards to none of these in any case.
        let is_routable = |prefix: &IpNet| {
            let address = prefix.addr();
            table != routes::LOCAL || !(address.is_loopback() || (address.is_ipv6() && is_link_local(address)))
        };
        Some((table, Vec::from_iter(BTreeSet::from_iter(prefixes.into_iter().filter(is_routable)))))
    };
    BTreeSet::from_iter(tables).into_iter().filter_map(prefixes).collect()
}

/// These ports, and the devices beneath them.
fn with_lowers(machine: &Machine, ports: &[IfIndex]) -> BTreeSet<IfIndex> {
    let ports = BTreeSet::from_iter(ports.iter().copied());
    let devices = machine.devices.iter().flatten().filter(|device| ports.contains(&device.index));
    devices.flat_map(|device| &device.lowers).map(|(index, _)| *index).chain(ports.iter().copied()).collect()
}

/// Brings what `machine` has from one source up to date. Returns whether that
/// changed anything.
pub fn refresh(machine: &mut Machine, source: Source, scope @ Scope { table, all, ports }: Scope<'_>) -> bool {
    let family = machine.family;
    match source {
        Source::Devices => replace(&mut machine.devices, Ok(devices::of(all, table, family))),
        Source::Nftables => {
            let differs = replace(&mut machine.nftables, reading("nftables", nftables::read(table, family)));
            machine.firewall.forget_if(differs)
        }
        Source::Translated => {
            let is_due = !machine.firewall.translated.as_ref().is_ok_and(Vec::is_empty);
            is_due && replace(&mut machine.firewall.translated, firewall::translated(family, scope))
        }
        Source::Tc => {
            let hooks = reading("tc", tc::read(family, &with_lowers(machine, ports)));
            replace(&mut machine.tc, hooks)
        }
        Source::Ipsec => replace(&mut machine.ipsec, reading("the IPsec policies", xfrm::read(family))),
        Source::Rules => {
            let rules = reading("the ip rules", rules::read(table, family));
            let named = rules.iter().flatten().filter(|rule| !rule.is_ours).filter_map(|rule| rule.action.table());
            let tables = small_tables(family, named.filter(|id| *id != routes::MAIN && !table.holds(*id)));
            replace(&mut machine.rules, rules) | replace(&mut machine.tables, tables)
        }
        // One that has grown too large is not looked at again until the rules change.
        Source::Tables => {
            let tables = small_tables(family, machine.tables.keys().copied());
            replace(&mut machine.tables, tables)
        }
        Source::Silent => {
            let among = |wanted: BTreeSet<IfIndex>| {
                Vec::from_iter(machine.devices.iter().flatten().filter(|device| wanted.contains(&device.index)))
            };
            let (passed, ports) = (among(with_lowers(machine, ports)), among(ports.iter().copied().collect()));
            let has_bridges = ports.iter().any(|port| port.bridge.is_some());
            let mut legacy = reading("iptables-legacy", iptables::read(family));
            legacy.iter_mut().filter(|_| has_bridges).for_each(|hooks| hooks.extend(bridges::legacy_hooks()));
            let legacy_differs = replace(&mut machine.iptables, legacy);
            let has_chains = machine.has_chains();
            machine.firewall.forget_if(legacy_differs)
                | replace(&mut machine.bridges_call_netfilter, has_bridges && bridges::calls_netfilter(family))
                | replace(&mut machine.accounts, has_chains && conntrack::accounts())
                | replace(&mut machine.hashes_as_nic, has_chains && devices::hashes_as_nic(family))
                | replace(&mut machine.netfilter, reading("netfilter's hooks", hooks::read(family, &passed)))
                | replace(&mut machine.tcx, reading("tc's BPF programs", tc::programs(&passed)))
                | replace(&mut machine.ipvs, reading("IPVS", ipvs::read(family)))
                | match family {
                    Family::Ipv4 => replace(&mut machine.localnet, devices::routing_localnet(&ports)),
                    Family::Ipv6 => replace(&mut machine.lower_mtus, devices::lower_ipv6_mtus(&ports)),
                }
        }
    }
}

/// The sources that announce their changes, and could not be read.
pub fn unread(machine: &Machine) -> impl Iterator<Item = Source> + use<> {
    let failures = [
        (machine.nftables.is_err(), Source::Nftables),
        (machine.tc.is_err(), Source::Tc),
        (machine.ipsec.is_err(), Source::Ipsec),
        (machine.rules.is_err(), Source::Rules),
    ];
    failures.into_iter().filter_map(|(failed, source)| failed.then_some(source))
}

pub fn read(family: Family, scope: Scope<'_>) -> Machine {
    let mut machine =
        Machine { family, table: scope.table.id, is_vrf: scope.table.vrf.is_some(), ..Machine::default() };
    for source in [Source::Devices, Source::Nftables, Source::Tc, Source::Ipsec, Source::Rules, Source::Silent] {
        refresh(&mut machine, source, scope);
    }
    machine
}
