//! `crowfly lab`.

use super::output::report;
use crate::lab::{Lab, Launch, PATIENCE, Signal, wait_within};
use crate::status::{Row, table};
use crate::topology::{NodeId, Topology};
use anyhow::{Context, Result, ensure};
use serde_json::json;
use std::ffi::OsString;
use std::io::Write;
use std::path::PathBuf;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;
use tokio::signal::unix::{SignalKind, signal};

const POLL: Duration = Duration::from_millis(50);

#[derive(clap::Args)]
pub struct Args {
    /// The topology file
    topology: PathBuf,
    /// Namespaces are called NAME-NODE
    #[arg(long, default_value = "lab")]
    name: String,
    /// Run this once OSPF has converged, instead of waiting for Ctrl-C. It finds NAME in $CROWFLY_LAB, and this
    /// binary in $CROWFLY
    #[arg(last = true)]
    command: Vec<OsString>,
}

static INTERRUPTED: AtomicBool = AtomicBool::new(false);

fn catch_interruptions() -> Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build()?;
    let _inside = runtime.enter();
    for kind in [SignalKind::interrupt(), SignalKind::terminate(), SignalKind::hangup()] {
        let mut arrivals = signal(kind)?;
        runtime.spawn(async move { INTERRUPTED.store(arrivals.recv().await.is_some(), Ordering::Relaxed) });
    }
    std::thread::spawn(move || runtime.block_on(std::future::pending::<()>()));
    Ok(())
}

/// Fails once the user has interrupted the lab.
fn proceed() -> Result<()> {
    ensure!(!INTERRUPTED.load(Ordering::Relaxed), "interrupted");
    Ok(())
}

pub fn run(args: &Args) -> Result<()> {
    let topology = Topology::load(&args.topology)?;
    catch_interruptions()?;
    let launch = Launch { program: std::env::current_exe()?, default_socket: true, ..Launch::default() };
    let mut lab = Lab::build(topology, &args.name, &launch, proceed)?;
    // A network that does not converge is worth a look too.
    if let Err(error) = lab.wait_converged(PATIENCE, proceed) {
        proceed()?;
        let _ = writeln!(std::io::stderr(), "warning: {error:#}");
    }
    match &args.command[..] {
        [] => stay_up(&mut lab),
        [program, arguments @ ..] => run_in_foreground(
            Command::new(program).args(arguments).env("CROWFLY_LAB", &args.name).env("CROWFLY", &launch.program),
        ),
    }
}

struct Member<'a>(&'a Lab, NodeId);

impl Member<'_> {
    fn to_json(&self) -> serde_json::Value {
        let Self(lab, node) = *self;
        let id = if let NodeId::Router(index) = node { Some(lab.topology.routers[index].id) } else { None };
        let interfaces =
            lab.topology.ends_of(node).map(|(_, end)| json!({"name": end.interface, "address": end.address}));
        json!({"namespace": lab.namespace(node).name(), "router_id": id, "interfaces": Vec::from_iter(interfaces)})
    }
}

impl Row for Member<'_> {
    fn headings() -> &'static [&'static str] {
        &["NAMESPACE", "ROUTER ID", "INTERFACES"]
    }

    fn cells(&self) -> Vec<String> {
        let Self(lab, node) = *self;
        let id = if let NodeId::Router(index) = node { lab.topology.routers[index].id.to_string() } else { "-".into() };
        let interfaces = lab.topology.ends_of(node).map(|(_, end)| match end.address {
            Some(address) => format!("{} {address}", end.interface),
            None => end.interface.clone(),
        });
        vec![lab.namespace(node).name().to_owned(), id, Vec::from_iter(interfaces).join(", ")]
    }
}

fn stay_up(lab: &mut Lab) -> Result<()> {
    let (routers, hosts) = (0..lab.routers.len(), 0..lab.topology.hosts.len());
    let nodes = routers.map(NodeId::Router).chain(hosts.map(NodeId::Host));
    let members = Vec::from_iter(nodes.map(|node| Member(lab, node)));
    let entries = Vec::from_iter(members.iter().map(Member::to_json));
    report(
        &entries,
        &format!(
            "{}\nThe lab is up until Ctrl-C. In another terminal, try:\n  sudo ip netns exec {} {} show routes\n",
            table(&members),
            lab.namespace(NodeId::Router(0)).name(),
            std::env::current_exe()?.display(),
        ),
    )?;
    let mut reported = vec![false; lab.routers.len()];
    while proceed().is_ok() {
        for ((router, plan), reported) in lab.routers.iter_mut().zip(&lab.topology.routers).zip(&mut reported) {
            if let Some(status) = router.process.ended().filter(|_| !*reported) {
                *reported = true;
                let _ = writeln!(std::io::stderr(), "{} has ended ({status}):\n{}", plan.name, router.log());
            }
        }
        std::thread::sleep(POLL);
    }
    Ok(())
}

/// Runs a command in the foreground, and ends it if the lab is interrupted.
fn run_in_foreground(command: &mut Command) -> Result<()> {
    let mut child = command.spawn().with_context(|| format!("cannot run {}", command.get_program().display()))?;
    while proceed().is_ok() {
        if let Some(status) = child.try_wait()? {
            proceed()?;
            ensure!(status.success(), "{} failed ({status})", command.get_program().display());
            return Ok(());
        }
        std::thread::sleep(POLL);
    }
    nix::sys::signal::kill(nix::unistd::Pid::from_raw(child.id().try_into()?), Signal::SIGTERM)?;
    if wait_within(Duration::from_secs(3), "the command to end", || child.try_wait()?.context("it runs")).is_err() {
        child.kill()?;
        child.wait()?;
    }
    proceed()
}
