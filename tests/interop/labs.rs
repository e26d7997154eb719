//! `crowfly lab`, and the labs that ship in `config/`, with real packets.

use crate::support::{Lab, Namespace, PATIENCE, PROGRAM, Process, Signal, launch, output_of, wait_for, wait_until};
use anyhow::{Context, Result, ensure};
use crowfly::internals::topology::{NodeId, Topology};
use std::net::UdpSocket;
use std::path::{Path, PathBuf};
use std::process::Command;

pub fn shipped(file: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("config/labs").join(file)
}

pub fn unique(label: &str) -> String {
    format!("test{}{label}", std::process::id())
}

pub fn lab_command(name: &str) -> Command {
    let mut command = Command::new(PROGRAM);
    command.arg("lab").arg(shipped("demo.yaml")).args(["--name", name]);
    command
}

fn is_named(namespace: &str) -> bool {
    Path::new("/run/netns").join(namespace).symlink_metadata().is_ok()
}

#[test]
fn the_demo_shows_the_path_before_and_after_a_cut() -> Result<()> {
    let name = unique("demo");
    let tour = output_of(lab_command(&name).arg("--").arg(shipped("demo.sh")))?;
    let (before, after) = tour.split_once("eth0 down").context("no cut")?;
    assert_eq!(before.matches("Full").count(), 2, "{tour}");
    assert!(before.contains(" 3  10.2.0.2") && before.contains("receiver") && after.contains(" 4  10.2.0.2"), "{tour}");
    assert!(!is_named(&format!("{name}-r1")));
    Ok(())
}

fn leaves_nothing_after(signal: Signal) -> Result<()> {
    let name = unique(signal.as_str());
    let mut lab = Process::spawn(&mut lab_command(&name))?;
    lab.print_log_as("lab");
    wait_until("the lab", || Ok(lab.log().contains("until Ctrl-C")))?;
    let taken = output_of(&mut lab_command(&name)).expect_err("the name is taken");
    assert!(taken.to_string().contains("another --name"), "{taken}");
    let router = format!("{name}-r1");
    let process = output_of(Command::new("ip").args(["netns", "pids", &router]))?;
    let command_line = format!("/proc/{}/cmdline", process.trim());
    assert!(std::fs::read_to_string(&command_line)?.contains("run"));

    lab.signal(signal)?;
    assert_eq!(lab.wait()?.success(), signal != Signal::SIGKILL);
    wait_until("the clean-up", || Ok(!is_named(&router) && std::fs::read(&command_line).unwrap_or_default().is_empty()))
}

#[test]
fn a_lab_fails_if_its_command_does() {
    let error = output_of(lab_command(&unique("false")).args(["--", "false"])).expect_err("false fails");
    assert!(error.to_string().contains("false failed"), "{error}");
}

fn build(file: &str, engine: &str) -> Result<Lab> {
    let text = std::fs::read_to_string(shipped(file))?;
    let text = text.replacen("  router:\n", &format!("  router:\n    dataplane: {{engine: {engine}}}\n"), 1);
    ensure!(text.contains(engine), "{file} has no defaults for routers");
    let lab = Lab::build(Topology::parse(&text)?, &unique(&format!("{file}{engine}")), &launch(), || Ok(()))?;
    lab.wait_converged(PATIENCE, || Ok(()))?;
    wait_for("a path", || crate::support::ping(hosts(&lab).0, "10.2.0.2"))?;
    Ok(lab)
}

fn hosts(lab: &Lab) -> (&Namespace, &Namespace) {
    (lab.namespace(NodeId::Host(0)), lab.namespace(NodeId::Host(1)))
}

/// Sends one datagram of each of `flows` flows from host to host, and counts those that each router forwards.
fn carried<const N: usize>(lab: &Lab, tos: u32, flows: u16, routers: [&str; N]) -> Result<[u64; N]> {
    let forwarded = |name: &str| {
        let router = &lab.routers[lab.topology.router_named(name).map_err(anyhow::Error::msg)?];
        let ports = router.counters()?.ports;
        anyhow::Ok(
            ports.iter().map(|port| port.forwarded + port.to_kernel.get("unresolved").unwrap_or(&0)).sum::<u64>(),
        )
    };
    let before = routers.iter().map(|name| forwarded(name)).collect::<Result<Vec<_>>>()?;
    let (near, far) = hosts(lab);
    let receiver = far.enter(|| Ok(UdpSocket::bind("10.2.0.2:7777")?))?;
    receiver.set_read_timeout(Some(PATIENCE / 4))?;
    near.enter(|| {
        for batch in Vec::from_iter(20_000..20_000 + flows).chunks(50) {
            for &port in batch {
                let sender = UdpSocket::bind(("10.1.0.2", port))?;
                socket2::SockRef::from(&sender).set_tos_v4(tos)?;
                sender.send_to(b"flow", "10.2.0.2:7777")?;
            }
            batch.iter().try_for_each(|_| receiver.recv(&mut [0; 4]).map(drop)).context("a flow was lost")?;
        }
        Ok(())
    })?;
    let mut counts = [0; N];
    for ((count, name), before) in counts.iter_mut().zip(routers).zip(before) {
        *count = forwarded(name)? - before;
    }
    Ok(counts)
}

fn follows_the_metric_of_each_class(engine: &str) -> Result<()> {
    let lab = build("several-metrics.yaml", engine)?;
    assert_eq!(carried(&lab, 0, 100, ["C", "A", "E"])?, [100, 100, 0]);
    assert_eq!(carried(&lab, 46 << 2, 100, ["C", "A", "E"])?, [0, 0, 100]);
    Ok(())
}

fn shares_flows_by_inverse_cost(engine: &str) -> Result<()> {
    let lab = build("unequal-paths.yaml", engine)?;
    let [through_b, through_d] = carried(&lab, 0, 10_000, ["B", "D"])?;
    assert!(through_b.abs_diff(6667) <= 300, "{through_b} of 10,000 flows");
    assert_eq!(through_d, 0);
    let mirrored = lab.namespace(NodeId::Router(0)).ip("route show 10.2.0.0/24")?;
    let weights = mirrored.split("weight ").skip(1).filter_map(|rest| rest.split_whitespace().next()?.parse().ok());
    let weights: Vec<f64> = weights.collect();
    assert!(matches!(weights[..], [near, far] if (near / far - 2.0).abs() < 0.05), "{mirrored}");
    Ok(())
}

crate::cases! {
    a_lab_leaves_nothing_after_ctrl_c: leaves_nothing_after(Signal::SIGINT);
    a_lab_leaves_nothing_after_it_is_killed: leaves_nothing_after(Signal::SIGKILL);
    af_xdp_follows_the_metric_of_each_class: follows_the_metric_of_each_class("af_xdp");
    xdp_follows_the_metric_of_each_class: follows_the_metric_of_each_class("xdp");
    af_xdp_shares_flows_by_inverse_cost: shares_flows_by_inverse_cost("af_xdp");
    xdp_shares_flows_by_inverse_cost: shares_flows_by_inverse_cost("xdp");
}
