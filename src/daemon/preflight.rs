//! The reasons not to start, found before anything is changed.

use super::plan::{self, Inventory, Plan};
use crate::config::{Config, yaml};
use crate::fib::MAX_PORTS;
use crate::host::links::Interfaces;
use crate::host::privileges;
use crate::net::{Link, LinkKind, Links, Time};
use crate::routing::Router;
use anyhow::{Result, anyhow, bail, ensure};
use std::io;
use std::time::Duration;

pub fn check_privileges() -> Result<()> {
    let missing = privileges::missing();
    ensure!(missing.is_empty(), "this process lacks {}: {}", missing.join(", "), privileges::REMEDY);
    Ok(())
}

/// Some may come later. But if none is there, the file was probably written for another machine.
pub fn check_interfaces(config: &Config, all: &Interfaces) -> Result<()> {
    let others = || all.links.values().filter(|link| link.kind != LinkKind::Loopback);
    let missing = plan::missing(config, all);
    if missing.is_empty() || others().any(|link| config.interface(link).is_some()) {
        return Ok(());
    }
    let names: Vec<&str> = others().map(|link| link.name.as_str()).collect();
    let hint = yaml::suggestion(missing[0], names.iter().copied()).map(|near| format!(" (did you mean {near}?)"));
    let present = if names.is_empty() { "only lo".to_owned() } else { names.join(", ") };
    bail!(
        "there is no interface {}{}: create it, or correct the name under `interfaces`; this machine has {present}",
        missing.join(" or "),
        hint.unwrap_or_default()
    )
}

/// What else would stop a start, each with its subject. A router that `is_running` may hold the metrics' address.
pub fn other_obstacles(plan: &Plan<'_>, is_running: bool) -> Vec<(&'static str, anyhow::Error)> {
    let (config, all) = (plan.config, plan.all);
    let router = Router::new(Time::START, config.clone().into(), all.links.clone(), 0).map(drop);
    let listen = || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build()?;
        runtime.block_on(async { super::listener::bind_metrics(config.metrics.listen).map(drop) })
    };
    let is_in_use = |error: &anyhow::Error| {
        error.downcast_ref().is_some_and(|it: &io::Error| it.kind() == io::ErrorKind::AddrInUse)
    };
    let metrics = listen().err().filter(|error| !(is_running && is_in_use(error)));
    let ports = plan.port_links().len();
    let too_many = anyhow!("there are {ports} ports, and the limit is {MAX_PORTS}: set `port: false` on the others");
    let found = [
        ("router-id", router.err().map(Into::into)),
        ("metrics", metrics),
        ("interfaces", (ports > MAX_PORTS).then_some(too_many)),
    ];
    found.into_iter().filter_map(|(subject, error)| Some((subject, error?))).collect()
}

/// The ports that have an XDP program which is not crowfly's.
pub fn with_foreign_programs<'a>(plan: &Plan<'a>) -> Vec<&'a str> {
    let is_foreign =
        |link: &&Link| plan.devices.get(&link.index).and_then(|it| it.program).is_some_and(|it| !it.is_ours);
    plan.port_links().into_iter().filter(is_foreign).map(|link| &*link.name).collect()
}

/// A program that is tied to a process which has just ended takes a moment to go.
pub fn check_xdp(config: &Config) -> Result<()> {
    for tries_left in (0..50).rev() {
        let inventory = Inventory::read(&Links::new())?;
        let Some(name) = with_foreign_programs(&Plan::new(config, &inventory)).first().copied() else { break };
        ensure!(
            tries_left > 0,
            "{name}: another XDP program is attached: stop its owner, remove it with `ip link set {name} xdp off`, or set `port: false`"
        );
        std::thread::sleep(Duration::from_millis(20));
    }
    Ok(())
}
