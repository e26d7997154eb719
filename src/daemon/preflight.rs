//! The reasons not to start, found before anything is changed.

use crate::config::{Config, yaml};
use crate::host::links::Interfaces;
use crate::host::{nftables, privileges};
use crate::net::{LinkKind, Time};
use crate::plan::{self, Plan};
use crate::routing::Router;
use anyhow::{Result, anyhow, bail, ensure};
use std::io;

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
    let (config, all) = (plan.config, &plan.inventory.all);
    let router = Router::new(Time::START, config.clone().into(), all.links.clone(), 0).map(drop);
    let listen = || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build()?;
        runtime.block_on(async { super::listener::bind_metrics(config.metrics.listen).map(drop) })
    };
    let is_in_use = |error: &anyhow::Error| {
        error.downcast_ref().is_some_and(|it: &io::Error| it.kind() == io::ErrorKind::AddrInUse)
    };
    let metrics = listen().err().filter(|error| !(is_running && is_in_use(error)));
    let has_filters = config.interfaces.iter().any(|(_, interface)| !interface.filter.is_empty());
    let lacks_nftables = has_filters && privileges::missing().is_empty() && !nftables::is_available();
    let found = [
        ("router-id", router.err().map(Into::into)),
        ("metrics", metrics),
        (
            "filters",
            lacks_nftables.then(|| anyhow!("this kernel has no nftables, which their copy in the kernel takes")),
        ),
    ];
    found.into_iter().filter_map(|(subject, error)| Some((subject, error?))).collect()
}
