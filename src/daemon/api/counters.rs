//! Reading the counters and the filters' hits. There can be many, so that is done beside the control thread.

use crate::config::Config;
use crate::daemon::control::tasks::Daemon;
use crate::filter::Filter;
use crate::status::FilterHits;
use crate::status::counters::Counters;
use anyhow::Result;
use std::collections::BTreeMap;
use std::sync::Arc;
use tokio::task::spawn_blocking;

#[derive(Clone, Copy)]
pub enum Since {
    Start,
    Cleared,
}

pub async fn read(daemon: &Daemon, since: Since) -> Result<Counters> {
    let totals = daemon.control.borrow().observer.totals.clone();
    let (meter, config) = (daemon.meter.clone(), daemon.control.borrow().router.config.clone());
    let read = move || {
        let (ports, interfaces) = meter.read(&config);
        Counters { ports, interfaces, workers: totals.by_worker(), frames: totals.frames(), ..Counters::default() }
    };
    let of_ports = spawn_blocking(read).await?;
    let counters = daemon.control.borrow().complete(of_ports);
    Ok(match since {
        Since::Start => counters,
        Since::Cleared => counters.since(&daemon.cleared.borrow(), u64::saturating_sub),
    })
}

/// With the configuration that they belong to.
pub async fn filter_hits(daemon: &Daemon, since: Since) -> Result<(Arc<Config>, BTreeMap<String, FilterHits>)> {
    let supervision = daemon.supervision();
    let (hits, report) = (supervision.hits()?, supervision.report.load_full());
    let read = move || {
        let counted = match since {
            Since::Start => hits.since_start(),
            Since::Cleared => hits.since_cleared(),
        };
        let with_users = |(filter, hits): (Arc<Filter>, _)| {
            let interfaces = report.users_of(&filter.name);
            (filter.name.clone(), FilterHits { filter, hits, interfaces })
        };
        (hits.config.clone(), counted.into_iter().map(with_users).collect())
    };
    Ok(spawn_blocking(read).await?)
}

pub async fn clear(daemon: &Daemon) -> Result<()> {
    let hits = daemon.supervision().hits()?;
    spawn_blocking(move || hits.clear()).await?;
    daemon.cleared.replace(read(daemon, Since::Start).await?);
    Ok(())
}
