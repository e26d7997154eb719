//! What a configuration would do to the routes and to the traffic.

use super::apply::check_metrics;
use crate::daemon::access;
use crate::daemon::control::running::Loaded;
use crate::daemon::control::tasks::Daemon;
use crate::daemon::control::turn::Control;
use crate::plan::Screening;
use crate::routing::Preview;
use crate::status::forecast::{Bound, Forecast};
use anyhow::Result;
use std::collections::BTreeMap;
use std::time::Duration;
use tokio::task::spawn_blocking;

const LONGEST_SAMPLING: Duration = Duration::from_secs(60);

pub async fn routes(daemon: &Daemon, loaded: &Loaded) -> Result<Vec<String>> {
    let (old, new) = (daemon.control.borrow().router.config.clone(), loaded.config.clone());
    check_metrics(&old, &new)?;
    if old.control != new.control {
        spawn_blocking(move || access::group_of(&new)).await??;
    }
    let mut preview = Preview::new(&daemon.control.borrow().router, loaded.config.clone());
    let mut step = |control: &Control| preview.step(&control.router, control.clock.now());
    while step(&daemon.control.borrow()) {
        tokio::task::yield_now().await;
    }
    Ok(preview.lines())
}

fn bound(screenings: &BTreeMap<String, Screening>) -> Bound {
    let filtered = screenings.iter().filter(|(_, screening)| screening.filters != [None, None]);
    filtered.map(|(name, screening)| (name.clone(), screening.filters.clone())).collect()
}

/// Those that the interfaces have, and those that they would have.
pub async fn filters(daemon: &Daemon, loaded: &Loaded) -> Result<[Bound; 2]> {
    let supervision = daemon.supervision();
    let new = bound(&supervision.screenings(loaded.target()).await?);
    Ok([bound(&supervision.report.load().screenings), new])
}

pub async fn traffic(daemon: &Daemon, [old, new]: [Bound; 2], sampling: Duration) -> Result<Option<Forecast>> {
    if old == new || sampling.is_zero() {
        return Ok(None);
    }
    let (samples, lasted) = daemon.sampler.collect(sampling.min(LONGEST_SAMPLING)).await?;
    Ok(Some(spawn_blocking(move || Forecast::new(&samples, lasted.as_secs_f64(), &old, &new)).await?))
}
