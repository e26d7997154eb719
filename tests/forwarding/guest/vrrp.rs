//! keepalived's virtual MAC address, on a machine whose `ip_forward` is 0.

use crate::network::{Network, flows};
use crate::router::{Engine, port};
use crate::support::{Namespace, Process, Signal, scratch_folder, wait_for, wait_until};
use crate::traffic::Datagram;
use anyhow::{Result, ensure};
use serde_json::json;
use std::path::Path;

in_the_guest! {
    the_master_forwards_for_the_virtual_address_and_the_backup_does_not: failover();
}

fn keepalived(namespace: &Namespace, folder: &Path, interface: &str, priority: u8) -> Result<Process> {
    let (file, path) = (format!("{priority}.conf"), |name: &str| folder.join(format!("{priority}-{name}.pid")));
    let instance =
        format!("interface {interface}\nuse_vmac vrrp7\nvirtual_router_id 7\npriority {priority}\nadvert_int 0.3");
    let config =
        format!("vrrp_instance gateway {{\nversion 3\n{instance}\nvirtual_ipaddress {{\n10.0.0.254/24\n}}\n}}\n");
    std::fs::write(folder.join(&file), config)?;
    let mut command = namespace.command("keepalived");
    command.args(["-nlP", "-f"]).arg(folder.join(file)).arg("-p").arg(path("main")).arg("-r").arg(path("vrrp"));
    Process::spawn(&mut command)
}

fn failover() -> Result<()> {
    let (mut network, folder) = (Network::new(Engine::Auto)?, scratch_folder()?);
    let router = network.start(json!({"interfaces": {"p0": {"filter": {"in": "edge"}}}, "filters": {"edge": {"action": "permit", "protocol": "udp"}}}))?;
    let mut ours = keepalived(&network.router, folder.path(), "p0", 100)?;
    network.hosts[0].gateway = [0, 0, 0x5e, 0, 1, 7];
    network.wait_fast(&router, 0, 1, &flows(0, 1, 32))?;
    let other = Datagram { protocol: 253, ..flows(0, 1, 1).remove(0) };
    network.stops(&[Datagram { options: vec![1; 4], ..other.clone() }, other])?;
    let explained = router.ask("explain 10.0.1.2 --from 10.0.0.2 --interface vrrp7")?;
    ensure!(explained.lines().any(|line| line.starts_with("vrrp7 in") && line.contains("edge")), "{explained}");

    let mut rival = keepalived(&network.hosts[0].namespace, folder.path(), "eth0", 200)?;
    wait_until("the rival to take over", || Ok(!network.router.ip("address show")?.contains("10.0.0.254")))?;
    wait_for("the fast path to leave the address alone", || {
        let forwarded = || anyhow::Ok(port(&router.counters()?, "vrrp7")?.forwarded);
        let before = forwarded()?;
        // A backup's kernel forwards what a switch floods to it.
        network.carry(0, &flows(0, 1, 32))?;
        ensure!(forwarded()? == before, "it still forwards");
        Ok(())
    })?;
    rival.signal(Signal::SIGTERM)?;
    rival.wait()?;
    network.wait_fast(&router, 0, 1, &flows(0, 1, 32))?;
    ours.signal(Signal::SIGTERM)?;
    ours.wait().map(drop)
}
