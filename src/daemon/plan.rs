//! What the configuration asks of this machine's interfaces.

use super::cabling::{self, Cabled, Stack};
use crate::config::{Config, InterfaceConfig, RpFilter, Selector};
use crate::dataplane::mode::Nic;
use crate::dataplane::{InterfaceSpec, MAX_QUEUES, PortSpec};
use crate::filter::Filters;
use crate::forward::interfaces::Row;
use crate::host::links::Interfaces;
use crate::host::settings::{Ipv6Forwarding, Setting, Sysctl};
use crate::host::{cpus, device, features, netdev, nftables, version, xdp};
use crate::net::{IfIndex, Link, LinkKind, Links};
use anyhow::{Context, Result, ensure};
use std::collections::{BTreeMap, BTreeSet};

const LEAST_IPV6_MTU: u32 = 1280;
/// Drivers of hardware that a hypervisor makes up.
const PARAVIRTUAL: [&str; 5] = ["virtio_net", "vif", "hv_netvsc", "vmxnet3", "tun"];

/// The machine's interfaces with the XDP programs on them.
pub struct Inventory {
    pub all: Interfaces,
    pub devices: BTreeMap<IfIndex, xdp::Device>,
}

impl Inventory {
    /// See [`Interfaces::read`].
    pub fn read(earlier: &Links) -> Result<Self> {
        let read = || std::io::Result::Ok(Self { all: Interfaces::read(earlier)?, devices: xdp::devices()? });
        read().context("cannot read the interfaces")
    }
}

pub struct Plan<'a> {
    pub config: &'a Config,
    pub all: &'a Interfaces,
    pub devices: &'a BTreeMap<IfIndex, xdp::Device>,
    cabled: Vec<Cabled<'a>>,
}

/// The interfaces that the file names and the machine lacks.
pub fn missing<'a>(config: &'a Config, all: &Interfaces) -> Vec<&'a str> {
    let present = BTreeSet::from_iter(all.links.values().map(|link| &link.name));
    let lacking = |selector: &'a Selector| match selector {
        Selector::Name(name) if !present.contains(name) => Some(name.as_str()),
        _ => None,
    };
    config.interfaces.iter().filter_map(|(selector, _)| lacking(selector)).collect()
}

/// The interfaces that the file selects and the router leaves out, each with the reason.
pub fn left_out<'a>(config: &'a Config, all: &'a Interfaces) -> impl Iterator<Item = (&'a str, String)> {
    all.links.values().filter_map(|link| Some((&*link.name, config.leaves_out(link)?)))
}

/// The kernel goes by the greater of an interface's value and the one for all.
fn kernel_rp_filter(name: &str, for_all: i8) -> RpFilter {
    match Sysctl::RpFilter.read(name).unwrap_or(0).max(for_all) {
        1 => RpFilter::Strict,
        2.. => RpFilter::Loose,
        _ => RpFilter::Off,
    }
}

impl<'a> Plan<'a> {
    pub fn new(config: &'a Config, Inventory { all, devices }: &'a Inventory) -> Self {
        Self { config, all, devices, cabled: cabling::survey(config, all, devices) }
    }

    /// The interfaces that the fast path is to serve.
    pub fn served(&self) -> impl Iterator<Item = (&Cabled<'a>, &Stack)> {
        self.cabled.iter().filter_map(|cabled| Some((cabled, cabled.stack.as_ref()?.as_ref().ok()?)))
    }

    /// Those that it cannot serve, each with the reason.
    pub fn obstacles(&self) -> impl Iterator<Item = (&'a Link, &String)> {
        self.cabled.iter().filter_map(|cabled| Some((cabled.link, cabled.stack.as_ref()?.as_ref().err()?)))
    }

    /// The devices that are to have a program and sockets.
    pub fn port_links(&self) -> Vec<&'a Link> {
        let ports = BTreeSet::from_iter(self.served().flat_map(|(_, stack)| &stack.ports));
        ports.into_iter().filter_map(|index| self.all.links.get(index)).collect()
    }

    /// What an operator should hear, once, of the difference between the file and the machine.
    pub fn remarks(&self) -> BTreeSet<String> {
        let missing = missing(self.config, self.all).into_iter();
        let down = self.cabled.iter().filter(|it| it.config.is_some() && !it.link.enabled).map(|it| &it.link.name);
        missing
            .map(|name| format!("{name}: there is no such interface: waiting for it to appear"))
            .chain(self.obstacles().map(|(link, why)| format!("{}: the kernel forwards for it, as {why}", link.name)))
            .chain(down.map(|name| format!("{name}: it is down: `ip link set {name} up`")))
            .chain(left_out(self.config, self.all).map(|(name, reason)| format!("{name}: {reason}")))
            .collect()
    }

    pub fn settings(&self) -> BTreeSet<(IfIndex, Setting)> {
        let (mut wanted, routes_ipv6) = (BTreeSet::new(), self.config.routes_ipv6());
        let loopback = self.all.links.values().find(|link| link.kind == LinkKind::Loopback).filter(|_| routes_ipv6);
        wanted.extend(loopback.map(|link| (link.index, Setting::Ipv6Forwarding(Ipv6Forwarding::On))));
        wanted.extend(self.port_links().iter().map(|link| (link.index, Setting::VlanStripping(false))));
        for &Cabled { link, config, .. } in &self.cabled {
            let mut want = |setting| wanted.insert((link.index, setting));
            if link.kind != LinkKind::Loopback {
                want(Setting::Sysctl(Sysctl::Forwarding, 1));
                want(Setting::Sysctl(Sysctl::IgnoreRoutesWithLinkdown, 1));
            }
            let Some(interface) = config else { continue };
            for address in &interface.address {
                want(Setting::Address(address.0, true));
                want(Setting::Enabled(true));
            }
            // An interface whose MTU is too low for IPv6 has no such settings.
            if routes_ipv6 && link.kind != LinkKind::Loopback && link.mtu >= LEAST_IPV6_MTU {
                want(Setting::Sysctl(Sysctl::Ipv6IgnoreRoutesWithLinkdown, 1));
            }
            if interface.address.iter().any(|address| address.0.addr().is_ipv6()) {
                want(Setting::Sysctl(Sysctl::Ipv6KeepAddrOnDown, 1));
            }
            // Otherwise taking away a subnet's first address, as a reload may, takes the others with it.
            if interface.address.iter().any(|address| address.0.addr().is_ipv4()) {
                want(Setting::Sysctl(Sysctl::PromoteSecondaries, 1));
            }
            if let Some(rp_filter) = interface.rp_filter {
                want(Setting::Sysctl(Sysctl::RpFilter, rp_filter as i8));
            }
        }
        wanted
    }

    pub fn ports(&self) -> Vec<PortSpec> {
        let (features, kernel) = (netdev::features(), version::running());
        let speaking = |speaks: fn(&InterfaceConfig) -> bool| {
            let stacks = self.served().filter(|(cabled, _)| cabled.config.is_some_and(speaks));
            BTreeSet::from_iter(stacks.flat_map(|(_, stack)| &stack.ports))
        };
        let with_ospf = speaking(|interface| interface.ospf.iter().any(|ospf| !ospf.passive));
        let with_ospf3 = speaking(|interface| interface.ospf3.iter().any(|ospf| !ospf.passive));
        let spec = |link: &Link| {
            let (name, driver) = (&link.name, device::driver(&link.name));
            let is_software = self.all.traits.get(&link.index).is_some_and(|traits| traits.kind.is_some());
            let queues = device::queues(name, link.index);
            let nic = Nic {
                kernel,
                features: features.get(&link.index).copied(),
                mtu: link.mtu.min(u16::MAX.into()) as u16,
                queues: device::Queues { receiving: queues.receiving.min(MAX_QUEUES), ..queues },
                is_virtual: is_software || PARAVIRTUAL.contains(&&*driver.name),
                strips_tags: driver.name == "veth"
                    || device::strips_vlan_tags(name)
                    || device::strips_service_tags(name),
                driver: driver.name,
            };
            PortSpec {
                index: link.index,
                name: name.clone(),
                incarnation: link.incarnation,
                mac: link.mac,
                enabled: link.enabled,
                nic,
                level: self.devices.get(&link.index).map_or(0, |device| device.level),
                speaks_ospf: with_ospf.contains(&link.index),
                speaks_ospf3: with_ospf3.contains(&link.index),
                near_cpus: cpus::near(&driver.bus),
            }
        };
        self.port_links().into_iter().map(spec).collect()
    }

    /// Also for the interfaces that the file names and that are yet to appear.
    pub fn filters(&self, filters: &Filters) -> nftables::Bindings {
        let absent = BTreeSet::from_iter(missing(self.config, self.all));
        let named = self.config.interfaces.iter().filter_map(|(selector, interface)| match selector {
            Selector::Name(name) if absent.contains(&**name) => Some((name, &interface.filter)),
            _ => None,
        });
        let all = self.cabled.iter().map(|cabled| (&cabled.link.name, cabled.filters)).chain(named);
        all.filter(|(_, names)| !names.is_empty()).map(|(name, names)| (name.clone(), filters.of(names))).collect()
    }

    /// Leaves out those that lie on one of the `refused` ports.
    pub fn interfaces(&self, refused: &[PortSpec], filters: &Filters) -> Vec<InterfaceSpec> {
        let (routes_ipv6, for_all) = (self.config.routes_ipv6(), Sysctl::RpFilter.read("all").unwrap_or(0));
        let prioritizes_by_tos = features::prioritizes_by_tos();
        let spec = |(cabled, stack): (&Cabled<'_>, &Stack)| {
            let (link, rp_filter) = (cabled.link, cabled.config.and_then(|interface| interface.rp_filter));
            let row = Row {
                index: link.index,
                mac: link.mac,
                mtu: link.mtu.min(u16::MAX.into()) as u16,
                vlans: stack.vlans.clone(),
                is_macvlan: stack.is_macvlan,
                prioritizes_by_tos,
                rp_filter: rp_filter.unwrap_or_else(|| kernel_rp_filter(&link.name, for_all)),
                // Linux has no such setting for IPv6, and a file that is only about IPv4 does not ask for one.
                ipv6_rp_filter: rp_filter.filter(|_| routes_ipv6).unwrap_or(RpFilter::Off),
            };
            InterfaceSpec {
                name: link.name.clone(),
                incarnation: link.incarnation,
                row,
                ports: stack.ports.clone(),
                bond: stack.bond,
                receives: cabled.receives(),
                sends: cabled.sends(),
                filters: filters.of(cabled.filters),
            }
        };
        self.served()
            .filter(|(_, stack)| refused.iter().all(|port| !stack.ports.contains(&port.index)))
            .map(spec)
            .collect()
    }
}

/// Those that the file lists, or one for each queue of the port that has the most.
pub fn worker_cpus(config: &Config, ports: &[PortSpec]) -> Result<Vec<usize>> {
    let allowed = cpus::allowed();
    if config.dataplane.cpus.is_empty() {
        let interrupted =
            BTreeSet::from_iter(ports.iter().flat_map(|port| cpus::interrupted_by(&device::driver(&port.name).bus)));
        let cpu = |number| cpus::Cpu {
            number,
            core: cpus::core_of(number),
            is_near: ports.iter().any(|port| port.near_cpus.contains(&number)),
            is_interrupted: interrupted.contains(&number),
        };
        let wanted = ports.iter().map(|port| port.nic.queues.receiving as usize).max().unwrap_or(1);
        return Ok(cpus::choose(&Vec::from_iter(allowed.into_iter().map(cpu)), wanted));
    }
    // An isolated CPU is not among the allowed ones, but a thread can be pinned to it.
    let usable = BTreeSet::from_iter(allowed.into_iter().chain(cpus::online()));
    let listed: Vec<usize> = config.dataplane.cpus.iter().map(|cpu| usize::from(*cpu)).collect();
    for cpu in &listed {
        ensure!(
            usable.contains(cpu),
            "dataplane.cpus: this machine has no CPU {cpu}: choose from 0 to {}",
            usable.last().unwrap_or(&0)
        );
    }
    Ok(listed)
}
