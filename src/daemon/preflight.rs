//! The reasons not to start, found before anything is changed.

use super::plan;
use crate::config::{Config, yaml};
use crate::host::links::Interfaces;
use crate::host::{firewall, privileges};
use crate::net::{LinkKind, Links};
use anyhow::{Context, Result, bail, ensure};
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

pub fn check_bypass(config: &Config, all: &Interfaces) -> Result<()> {
    if config.dataplane.accept_bypass || plan::port_links(config, all).next().is_none() {
        return Ok(());
    }
    let rules = firewall::bypassed()
        .context("cannot read the firewall's rules: set `dataplane.accept-bypass: true` to go on")?;
    ensure!(
        rules.is_empty(),
        "packets that crowfly forwards would bypass these rules:\n  {}\nRemove them, or set `dataplane.accept-bypass: true`",
        rules.join("\n  ")
    );
    Ok(())
}

/// Gives the program of a router that has just been killed a moment to go.
pub fn check_xdp(config: &Config) -> Result<()> {
    for tries_left in (0..50).rev() {
        let all = Interfaces::read(&Links::new())?;
        let Some((link, _)) = plan::port_links(config, &all).find(|(link, _)| all.traits[&link.index].has_xdp) else {
            break;
        };
        ensure!(
            tries_left > 0,
            "{0}: another XDP program is attached: stop its owner, remove it with `ip link set {0} xdp off`, or set `port: false`",
            link.name
        );
        std::thread::sleep(Duration::from_millis(20));
    }
    Ok(())
}
