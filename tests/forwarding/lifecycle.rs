//! The ways in which a router ends, and what forwards afterwards.

use crate::network::{Network, flows, flows_to};
use crate::router::{Engine, balanced};
use crate::support::{Signal, forwarded_by_kernel, wait_for, wait_until};
use crate::traffic::Laps;
use anyhow::{Context, Result, ensure};
use nix::sys::ptrace;
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use serde_json::json;
use std::time::Duration;

on_both_engines!(
    the_kernel_forwards_once_the_router_is_killed,
    programs_left_by_a_killed_router_are_replaced_or_removed,
    no_packet_is_lost_through_a_restart,
    a_router_killed_and_started_five_times_comes_up_every_time,
    #[ignore = "takes a minute"]
    long_a_router_killed_and_started_fifty_times_comes_up_every_time,
    sigterm_under_load_is_a_clean_exit,
    routes_left_by_a_killed_router_are_removed,
    a_hung_worker_ends_the_process,
    a_process_that_was_only_suspended_carries_on,
);

pub fn kernel_takes_over(network: &Network) -> Result<()> {
    wait_for("the kernel to take over", || {
        let before = forwarded_by_kernel(&network.router)?;
        network.carry_within(Duration::from_millis(200), 0, &flows(0, 1, 32))?;
        ensure!(forwarded_by_kernel(&network.router)? >= before + 32, "the kernel did not forward them");
        Ok(())
    })
}

fn the_kernel_forwards_once_the_router_is_killed(engine: Engine) -> Result<()> {
    let network = Network::new(engine)?;
    network.start(json!({}))?.process.kill();
    kernel_takes_over(&network)?;
    // The program is still there, with the table of the dead router.
    network.router.ip("route replace 242.0.0.0/8 via 10.0.2.2")?;
    assert_eq!(network.carry(0, &flows(0, 1, 32))?, [2; 32]);
    Ok(())
}

fn programs_left_by_a_killed_router_are_replaced_or_removed(engine: Engine) -> Result<()> {
    let network = Network::new(engine)?;
    let mut router = network.start(json!({}))?;
    router.process.kill();
    assert_eq!(network.router.ip("link show")?.matches("prog/xdp").count(), 3);
    std::fs::write(router.config_path(), network.config(json!({"interfaces": {"p2": {"port": false}}})))?;
    router.start_again()?;
    network.wait_fast(&router, 0, 1, &flows(0, 1, 32))?;
    let links = network.router.ip("link show")?;
    assert_eq!((links.matches("prog/xdp").count(), links.matches("altname").count()), (2, 2), "{links}");
    assert!(router.stop()?.success());
    let links = network.router.ip("link show")?;
    assert!(!links.contains("xdp") && !links.contains("altname"), "{links}");
    Ok(())
}

fn no_packet_is_lost_through_a_restart(engine: Engine) -> Result<()> {
    let network = Network::new(engine)?;
    let router = network.start(json!({}))?;
    // A flow's packets may pass each other at the moment when the kernel takes over, so each has its own.
    let datagrams = flows(0, 1, 32);
    for _ in 0..3 {
        std::thread::scope(|scope| {
            let restart = scope.spawn(|| router.ask("restart"));
            while !restart.is_finished() {
                network.carry(0, &datagrams)?;
            }
            restart.join().expect("no panic")
        })?;
    }
    network.wait_all_fast(&router)
}

fn a_router_killed_and_started_five_times_comes_up_every_time(engine: Engine) -> Result<()> {
    comes_up_every_time(engine, 5)
}

fn long_a_router_killed_and_started_fifty_times_comes_up_every_time(engine: Engine) -> Result<()> {
    comes_up_every_time(engine, 50)
}

fn comes_up_every_time(engine: Engine, times: u32) -> Result<()> {
    let network = Network::new(engine)?;
    let mut router = network.start(json!({"dataplane": {"ring-size": 256}}))?;
    let links = network.router.ip("link show")?.lines().count();
    for time in 1..=times {
        router.start_again().with_context(|| format!("start {time}"))?;
        network.carry(0, &flows(0, 1, 32))?;
    }
    network.wait_all_fast(&router)?;
    assert_eq!(network.router.ip("link show")?.lines().count(), links);
    Ok(())
}

fn sigterm_under_load_is_a_clean_exit(engine: Engine) -> Result<()> {
    let network = Network::new(engine)?;
    let mut router = network.start(json!({}))?;
    let tester = network.tester()?;
    std::thread::scope(|scope| {
        let load = scope.spawn(|| tester.saturate(Laps::Endless, &[64, 1518], Duration::from_secs(1)));
        wait_until("the load", || Ok(tester.forwarded()? > 1000))?;
        assert!(router.stop()?.success());
        load.join().expect("no panic")
    })?;
    assert!(!router.log().contains("ERROR"));
    assert_eq!(network.router.ip("route show proto ospf")?, "");
    Ok(())
}

fn routes_left_by_a_killed_router_are_removed(engine: Engine) -> Result<()> {
    let network = Network::new(engine)?;
    network.router.ip("route add 245.0.0.0/8 via 10.0.2.2")?;
    let mut router = network.start(json!({"static-routes": [{"prefix": "244.0.0.0/8", "via": "10.0.1.2"}]}))?;
    router.process.kill();
    assert!(network.router.ip("route show")?.contains("244.0.0.0/8"));
    std::fs::write(router.config_path(), network.config(json!({})))?;
    router.start_again()?;
    wait_until("the stale route to go", || Ok(!network.router.ip("route show")?.contains("244.0.0.0/8")))?;
    network.wait_fast(&router, 0, 2, &flows_to("245.0.0.1", 8))?;
    network.stops(&flows_to("244.0.0.1", 8))
}

fn a_hung_worker_ends_the_process(engine: Engine) -> Result<()> {
    let network = Network::new(engine)?;
    let mut router = network.start(json!({}))?;
    let worker = crate::router::thread(&router, "worker-0")?;
    ptrace::seize(worker, ptrace::Options::empty())?;
    ptrace::interrupt(worker)?;
    // On either engine, these wait for the worker.
    let mut expiring = flows(0, 1, 8);
    expiring.iter_mut().for_each(|datagram| datagram.ttl = 1);
    let (sender, frames) = (&network.hosts[0].sender, network.hosts[0].frames(&expiring));
    let ended = wait_until("the worker to end", || {
        sender.offer(&frames);
        let status = waitpid(worker, Some(WaitPidFlag::__WALL | WaitPidFlag::WNOHANG))?;
        Ok(matches!(status, WaitStatus::Exited(..) | WaitStatus::Signaled(..)))
    });
    if ended.is_err() {
        // The process cannot be waited for while one of its threads is traced.
        ptrace::detach(worker, None)?;
    }
    ended?;
    assert!(!router.process.wait()?.success());
    assert!(router.log().lines().last().is_some_and(|line| line.contains("worker")), "{}", router.log());
    kernel_takes_over(&network)
}

/// As when a virtual machine is paused: no worker is to blame.
fn a_process_that_was_only_suspended_carries_on(engine: Engine) -> Result<()> {
    let network = Network::new(engine)?;
    let mut router = network.start(json!({}))?;
    router.process.signal(Signal::SIGSTOP)?;
    network.hosts[0].sender.send(&network.hosts[0].frames(&flows(0, 1, 64)));
    std::thread::sleep(Duration::from_secs(6));
    router.process.signal(Signal::SIGCONT)?;
    network.wait_all_fast(&router)?;
    balanced(&router).map(drop)
}
