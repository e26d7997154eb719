//! Reading what a plan needs to know of this machine.

use crate::config::Config;
use crate::host::features;
use crate::host::link::Interfaces;
use crate::host::link::Reader;
use crate::host::nic::{device, netdev};
use crate::host::settings::Sysctl;
use crate::host::system::{cpus, version};
use crate::host::table::Table;
use crate::net::{Family, Link};
use crate::plan::modes::Nic;
use crate::plan::{Hardware, History, Inventory, MAX_QUEUES, Plan, PortSpec};
use anyhow::{Context, Result, ensure};
use std::collections::BTreeSet;
use std::sync::Arc;

/// Drivers of hardware that a hypervisor makes up.
const PARAVIRTUAL: [&str; 5] = ["virtio_net", "vif", "hv_netvsc", "vmxnet3", "tun"];

fn hardware(link: &Link, inventory: &Inventory, features: Option<netdev::Features>) -> Hardware {
    let (name, driver) = (&link.name, device::driver(&link.name));
    let is_software = inventory.get(link.index).is_some_and(|(_, traits)| traits.kind.is_some());
    let queues = device::queues(name, link.index);
    let nic = Nic {
        kernel: inventory.kernel,
        features,
        mtu: link.mtu.min(u16::MAX.into()) as u16,
        queues: device::Queues { receiving: queues.receiving.min(MAX_QUEUES), ..queues },
        is_virtual: is_software || PARAVIRTUAL.contains(&&*driver.name),
        strips_tags: driver.name == "veth" || device::strips_vlan_tags(name) || device::strips_service_tags(name),
        driver: driver.name,
    };
    Hardware { nic, near_cpus: cpus::near(&driver.bus) }
}

/// Asks only the drivers of the devices that `config` would make ports.
pub fn read(config: &Config, table: &Table, all: Arc<Interfaces>, history: History) -> Inventory {
    let deaf = all.with_traits().filter(|(link, traits)| link.running && traits.sysctls.ignores_advertisements);
    let ignored_routers =
        deaf.filter(|(it, _)| features::hears_advertisements(&it.name)).map(|(it, _)| it.index).collect();
    let mut inventory = Inventory {
        ignored_routers,
        all,
        hardware: Default::default(),
        kernel: version::running(),
        table: table.clone(),
        rp_filter_for_all: Sysctl::RpFilter.read("all").unwrap_or(0),
        forwards_ipv6: features::forwards_ipv6(),
        newcomers_forward: features::newcomers_forward(),
        bridges_call_netfilter: [Family::Ipv4, Family::Ipv6].map(features::bridges_call_netfilter),
        prioritizes_by_tos: features::prioritizes_by_tos(),
        can_follow_flows: config.dataplane.fast_flows && crate::dataplane::obstacle_to_flows().is_none(),
        history,
    };
    let (features, ports) = (&inventory.all.xdp_features, Plan::new(config, &inventory).port_links());
    let of_port = |link: &Link| (link.index, hardware(link, &inventory, features.get(&link.index).copied()));
    inventory.hardware = ports.into_iter().map(of_port).collect();
    inventory
}

/// For a router that has not started.
pub fn read_afresh(config: &Config, table: &Table) -> Result<Inventory> {
    let all = Reader::new(table).read().context("cannot read the interfaces")?;
    Ok(read(config, table, all.into(), History::default()))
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
