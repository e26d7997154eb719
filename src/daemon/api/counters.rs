//! Reading the counters and the filters' hits. There can be many, so that is done beside the control thread.

use crate::config::Config;
use crate::daemon::control::tasks::Daemon;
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
    let read = move || Counters {
        ports: totals.ports(),
        workers: totals.by_worker(),
        frames: totals.frames(),
        ..Counters::default()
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
    let (supervision, tables) = (daemon.supervision(), daemon.control.borrow().observer.tables.clone());
    let (hits, report) = (supervision.hits()?, supervision.report.load_full());
    let read = move || {
        let counted = match since {
            Since::Start => hits.since_start(&tables),
            Since::Cleared => hits.since_cleared(&tables),
        };
        let with_users = |(name, hits): (String, _)| {
            let interfaces = report.users_of(&name);
            (name, FilterHits { hits, interfaces })
        };
        (hits.config.clone(), counted.into_iter().map(with_users).collect())
    };
    Ok(spawn_blocking(read).await?)
}

pub async fn clear(daemon: &Daemon) -> Result<()> {
    let (hits, tables) = (daemon.supervision().hits()?, daemon.control.borrow().observer.tables.clone());
    spawn_blocking(move || hits.clear(&tables)).await?;
    daemon.cleared.replace(read(daemon, Since::Start).await?);
    Ok(())
}
