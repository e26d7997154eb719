//! The ports that the file asks for, and the interfaces on them.

use super::cabling::{Cabled, Stack};
use super::modes::Refusals;
use super::specs::{Base, InterfaceSpec, PortSpec};
use super::survey::Plan;
use crate::config::InterfaceConfig;
use crate::filter::Filters;
use crate::forward::interfaces::Row;
use crate::net::{IfIndex, Link};
use std::collections::BTreeSet;

pub const FOREIGN_PROGRAM: &str =
    "another XDP program is attached: stop its owner, remove it with `ip link set … xdp off`, or set `port: false`";

impl Plan<'_> {
    pub fn ports(&self) -> Vec<PortSpec> {
        let direct = || self.served().filter(|(_, stack)| stack.base == Base::Direct);
        let needed = BTreeSet::from_iter(direct().flat_map(|(_, stack)| &stack.ports));
        let speaking = |speaks: fn(&InterfaceConfig) -> bool| {
            let stacks = direct().filter(|(cabled, _)| cabled.config.is_some_and(speaks));
            BTreeSet::from_iter(stacks.flat_map(|(_, stack)| &stack.ports))
        };
        let with_ospf = speaking(|interface| interface.ospf.iter().any(|ospf| !ospf.passive));
        let with_ospf3 = speaking(|interface| interface.ospf3.iter().any(|ospf| !ospf.passive));
        let spec = |link: &Link| {
            let hardware = self.inventory.hardware.get(&link.index)?;
            Some(PortSpec {
                index: link.index,
                name: link.name.clone(),
                incarnation: link.incarnation,
                mac: link.mac,
                enabled: link.enabled,
                nic: hardware.nic.clone(),
                level: self.inventory.all.devices.get(&link.index).map_or(0, |device| device.level),
                speaks_ospf: with_ospf.contains(&link.index),
                speaks_ospf3: with_ospf3.contains(&link.index),
                has_ipv6: self.routes_ipv6 || self.inventory.forwards_ipv6,
                follows_flows: self.config.dataplane.fast_flows && self.inventory.can_follow_flows,
                follows_rules: self.inventory.history.follows_rules,
                is_optional: !needed.contains(&link.index),
                near_cpus: hardware.near_cpus.clone(),
            })
        };
        self.port_links().into_iter().filter_map(spec).collect()
    }

    pub fn has_foreign_program(&self, index: IfIndex) -> bool {
        self.inventory.all.devices.get(&index).and_then(|device| device.program).is_some_and(|program| !program.is_ours)
    }

    /// Why a device is sure to be refused as a port, with the remedy.
    pub(super) fn port_obstacle(&self, index: IfIndex) -> Option<String> {
        if self.has_foreign_program(index) {
            return Some(FOREIGN_PROGRAM.to_owned());
        }
        self.inventory.hardware.get(&index)?.nic.mode(&self.config.dataplane, &Refusals::default()).err()
    }

    pub(super) fn interfaces(&self, filters: &Filters) -> Vec<InterfaceSpec> {
        let spec = |(cabled, stack): (&Cabled<'_>, &Stack)| {
            let link = cabled.link;
            let [rp_filter, ipv6_rp_filter] = self.source_checks(link.index);
            let row = Row {
                index: link.index,
                mac: link.mac,
                mtu: link.mtu.min(u16::MAX.into()) as u16,
                vlans: stack.vlans.clone(),
                is_macvlan: stack.is_macvlan,
                prioritizes_by_tos: self.inventory.prioritizes_by_tos,
                rp_filter,
                ipv6_rp_filter,
            };
            InterfaceSpec {
                name: link.name.clone(),
                incarnation: link.incarnation,
                row,
                ports: stack.ports.clone(),
                bond: stack.bond,
                base: stack.base.clone(),
                receives: cabled.receives(),
                sends: cabled.sends(),
                shares_link_with: self.shares_link_with(link.index),
                filters: filters.of(self.checks_of(link.index).filters),
            }
        };
        self.served().map(spec).collect()
    }
}
