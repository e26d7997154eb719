//! What `doctor` says of the ports and of the CPUs that serve them.

use super::findings::Findings;
use crate::config::Engine;
use crate::daemon::machine::inventory;
use crate::host::nic::netdev::Redirects;
use crate::host::nic::{device, steering};
use crate::host::system::cpus;
use crate::plan::modes::{Mode, Refusals};
use crate::plan::{Forwarder, Plan, PortSpec};
use crate::status::PortView;
use std::collections::{BTreeMap, BTreeSet};

/// The router of this network namespace.
pub struct Router {
    pub is_running: bool,
    /// By interface, if it could be asked.
    pub views: BTreeMap<String, PortView>,
}

/// As one word of a shell command.
fn quoted(name: &str) -> String {
    let is_plain = name.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c));
    if is_plain { name.to_owned() } else { format!("'{}'", name.replace('\'', r"'\''")) }
}

fn list<'a>(cpus: impl IntoIterator<Item = &'a usize>) -> String {
    Vec::from_iter(cpus.into_iter().map(usize::to_string)).join(",")
}

pub fn check(findings: &mut Findings, plan: &Plan<'_>, router: &Router) {
    let (config, ports) = (plan.config, plan.ports());
    let workers = inventory::worker_cpus(config, &ports)
        .inspect_err(|error| findings.fail("cpus", &error.to_string(), "lscpu"))
        .unwrap_or_default();
    let mut served = Vec::new();
    for port in &ports {
        let mode = match port.nic.mode(&config.dataplane, &Refusals::default()) {
            Ok(mode) => mode,
            Err(reason) => {
                findings.fail(&port.name, &reason, "");
                continue;
            }
        };
        let granted = router.views.get(&port.name).filter(|view| view.port.is_some());
        let view = granted.cloned().unwrap_or_else(|| expected(port, &mode));
        let is_certain = granted.is_some() || port.nic.features.is_some();
        let doubt = if is_certain { "" } else { "; this kernel cannot say beforehand, so the log has the last word" };
        findings
            .good(&port.name, &format!("driver {}; MTU {}; {}{doubt}", port.nic.driver, port.nic.mtu, view.summary()));
        check_mode(findings, port, &view, config.dataplane.engine);
        if view.engine.as_deref() == Some(Forwarder::Workers.engine()) && !port.nic.is_virtual {
            check_queues(findings, port, workers.len().max(1), router.is_running);
            served.push(port);
        }
    }
    let mut carried = BTreeMap::<_, Vec<&str>>::new();
    for (cabled, stack) in plan.served().filter(|(cabled, stack)| stack.ports != [cabled.link.index]) {
        carried.entry(&stack.ports).or_default().push(&cabled.link.name);
    }
    for (beneath, names) in carried {
        let ports = Vec::from_iter(ports.iter().filter(|port| beneath.contains(&port.index)).map(|port| &*port.name));
        let more = match &names[1..] {
            [] => String::new(),
            [other] => format!(", as are those of {other}"),
            others => format!(", as are those of {} more interfaces", others.len()),
        };
        findings.good(names[0], &format!("its packets are forwarded on {}{more}", ports.join(" and ")));
    }
    for name in ports.iter().filter(|port| plan.has_foreign_program(port.index)).map(|port| &port.name) {
        findings.fail(name, "another XDP program is attached", &format!("ip link set {} xdp off", quoted(name)));
    }
    if !workers.is_empty() {
        findings.good("cpus", &format!("workers on {}", list(&workers)));
    }
    if !workers.is_empty() && !served.is_empty() {
        check_cpus(findings, &workers, &served, config.dataplane.busy_poll);
    }
}

/// What a router would make of the port, if the driver refuses nothing.
fn expected(port: &PortSpec, mode: &Mode) -> PortView {
    let ospf_queue = || match steering::own_queue(&port.name) {
        Some(queue) => Ok(queue),
        None => port.nic.steering_obstacle().map_or(Ok(port.nic.queues.receiving - 1), Err),
    };
    port.view(mode, port.needs_ospf_queue(mode).then(ospf_queue))
}

const OVERLOAD_REMEDY: &str = "keep the load below the port's rate, or allow a longer `dead-interval`";

fn check_mode(findings: &mut Findings, port: &PortSpec, view: &PortView, engine: Engine) {
    let (name, mode) = (&*port.name, view.port.as_deref().unwrap_or_default());
    let by_workers = view.engine.as_deref() == Some(Forwarder::Workers.engine());
    if by_workers && mode.starts_with("generic") && (port.nic.is_virtual || engine != Engine::AfXdp) {
        findings.advise(name, "in generic mode, workers are slower than the kernel", "set `port: false` on it");
    } else if by_workers && !mode.contains("zero-copy") {
        findings.advise(
            name,
            "without zero-copy, workers are no faster than the kernel",
            "set `dataplane.engine: auto`",
        );
    }
    if !by_workers && port.nic.driver == "veth" && port.nic.redirects() == Redirects::Refused {
        findings.advise(
            name,
            "it takes no redirects, so workers send its packets",
            "on its peer: ethtool -K PEER gro on",
        );
    }
    let cpus = cpus::online().last().map_or(0, |last| last + 1);
    if let Some(most) =
        port.nic.redirect_cpus().filter(|most| !by_workers && mode.starts_with("native") && (*most as usize) < cpus)
    {
        let finding = format!("it takes redirects only from CPUs 0 to {}, so workers send the rest", most - 1);
        findings.advise(
            name,
            &finding,
            "keep the other ports' interrupts on those CPUs, in /proc/irq/N/smp_affinity_list",
        );
    }
    if let Some(queue) = view.ospf_queue {
        findings.good(name, &format!("OSPF gets queue {queue} to itself"));
    }
    if let Some(obstacle) = &view.ospf_queue_obstacle {
        let finding =
            format!("OSPF has no queue of its own, as {obstacle}, so a lasting overload can drop an adjacency");
        findings.advise(name, &finding, OVERLOAD_REMEDY);
    }
    if port.speaks_ospf3 && view.engine.as_deref() == Some(Forwarder::Driver.engine()) {
        let finding = "OSPFv3 has no queue of its own, so a lasting overload can drop an adjacency";
        findings.advise(name, finding, OVERLOAD_REMEDY);
    }
    if device::strips_vlan_tags(name) {
        findings.good(name, "offloads: VLAN stripping is on, and will be off while the router runs");
    }
    if !port.enabled {
        findings.advise(name, "it is down", &format!("ip link set {} up", quoted(name)));
    }
}

fn check_queues(findings: &mut Findings, port: &PortSpec, workers: usize, is_running: bool) {
    let (queues, fitting) = (port.nic.queues.receiving, (workers as u32).min(port.nic.queues.most));
    let command = format!("ethtool -L {} combined {fitting}", quoted(&port.name));
    // The kernel takes away no queue that has a socket.
    let remedy = match is_running && fitting < queues {
        true => format!(
            "set `port: false` on it and run `crowfly reload`; then `{command}`; then put the file back and reload"
        ),
        false => command,
    };
    if queues != fitting {
        findings.advise(&port.name, &format!("queues: {queues}, workers: {workers}"), &remedy);
    }
}

/// `ports` are those on hardware whose packets workers forward.
fn check_cpus(findings: &mut Findings, workers: &[usize], ports: &[&PortSpec], busy_poll: bool) {
    let cores = BTreeSet::from_iter(workers.iter().map(|cpu| cpus::core_of(*cpu)));
    if cores.len() < workers.len() {
        findings.advise(
            "cpus",
            "two workers share one core",
            "list one CPU of each core in `dataplane.cpus`: see `lscpu -e`",
        );
    }
    let others = Vec::from_iter(cpus::online().into_iter().filter(|cpu| !cores.contains(&cpus::core_of(*cpu))));
    for port in ports {
        if !port.near_cpus.is_empty() && !workers.iter().any(|cpu| port.near_cpus.contains(cpu)) {
            let remedy = format!("add one of {} to `dataplane.cpus`", list(&port.near_cpus));
            findings.advise(&port.name, "no worker is on its NUMA node", &remedy);
        }
        let bus = device::driver(&port.name).bus;
        let shared = Vec::from_iter(cpus::interrupted_by(&bus).into_iter().filter(|cpu| !others.contains(cpu)));
        if !shared.is_empty() && !others.is_empty() && !busy_poll {
            let remedy = format!(
                "stop irqbalance; for n in $(ls /sys/bus/pci/devices/{}/msi_irqs); do echo {} >/proc/irq/$n/smp_affinity_list; done",
                quoted(&bus),
                list(&others)
            );
            findings.advise(
                &port.name,
                &format!("its interrupts take time from the workers, on CPU {}", list(&shared)),
                &remedy,
            );
        }
    }
    let isolated = cpus::listed_in("/sys/devices/system/cpu/isolated");
    if !workers.iter().all(|cpu| isolated.contains(cpu)) {
        let remedy = format!("boot with isolcpus={0}, and set `dataplane.cpus: [{0}]`", list(workers));
        findings.advise("cpus", "other tasks can run on the workers' CPUs", &remedy);
    }
}
