//! Reading what a plan needs to know of this machine.

use crate::config::Config;
use crate::dataplane::mode::Nic;
use crate::dataplane::{MAX_QUEUES, PortSpec};
use crate::host::links::Interfaces;
use crate::host::settings::Sysctl;
use crate::host::{cpus, device, features, netdev, table, version, xdp};
use crate::net::{Link, Links};
use crate::plan::{Hardware, History, Inventory, Plan};
use anyhow::{Context, Result, ensure};
use std::collections::BTreeSet;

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

/// Asks only the drivers of the devices that `config` would make ports. For `earlier`, see [`Interfaces::read`].
pub fn read(config: &Config, earlier: &Links, history: History) -> Result<Inventory> {
    let links = || std::io::Result::Ok((Interfaces::read(earlier)?, xdp::devices()?));
    let (all, devices) = links().context("cannot read the interfaces")?;
    let deaf = all.with_traits().filter(|(link, traits)| link.running && traits.sysctls.ignores_advertisements);
    let ignored_routers =
        deaf.filter(|(it, _)| features::hears_advertisements(&it.name)).map(|(it, _)| it.index).collect();
    let mut inventory = Inventory {
        ignored_routers,
        all,
        devices,
        hardware: Default::default(),
        kernel: version::running(),
        table: table::served().clone(),
        rp_filter_for_all: Sysctl::RpFilter.read("all").unwrap_or(0),
        forwards_ipv6: features::forwards_ipv6(),
        newcomers_forward: features::newcomers_forward(),
        prioritizes_by_tos: features::prioritizes_by_tos(),
        history,
    };
    let (features, ports) = (netdev::features(), Plan::new(config, &inventory).port_links());
    let of_port = |link: &Link| (link.index, hardware(link, &inventory, features.get(&link.index).copied()));
    inventory.hardware = ports.into_iter().map(of_port).collect();
    Ok(inventory)
}

/// For a router that has not started.
pub fn read_afresh(config: &Config) -> Result<Inventory> {
    read(config, &Links::new(), History::default())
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
