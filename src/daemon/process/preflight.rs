//! The reasons not to start, found before anything is changed.

use crate::host::nftables;
use crate::host::system::privileges;
use crate::net::Time;
use crate::plan::Plan;
use crate::routing::Router;
use anyhow::{Result, anyhow, ensure};
use std::io;

pub fn check_privileges() -> Result<()> {
    let missing = privileges::missing();
    ensure!(missing.is_empty(), "this process lacks {}: {}", missing.join(", "), privileges::REMEDY);
    Ok(())
}

/// What else would stop a start, each with its subject. A router that `is_running` may hold the metrics' address.
pub fn other_obstacles(plan: &Plan<'_>, is_running: bool) -> Vec<(&'static str, anyhow::Error)> {
    let (config, all) = (plan.config, &plan.inventory.all);
    let router = Router::new(Time::START, config.clone().into(), all.links.clone(), 0).map(drop);
    let listen = || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build()?;
        runtime.block_on(async { crate::daemon::api::listener::bind_metrics(config.metrics.listen).map(drop) })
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
