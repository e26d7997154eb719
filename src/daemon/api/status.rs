//! `show status`, from what is published. Only the comparison with the file reads the disk.

use crate::config::Config;
use crate::daemon::control::standing::{LastVerdict, Verdict};
use crate::daemon::control::tasks::Daemon;
use crate::daemon::control::turn::Control;
use crate::filter::Filters;
use crate::host::store::source::{Packed, Source};
use crate::kernel_path;
use crate::net::Family;
use crate::status::counters::Counters;
use crate::status::overview::{self, ProblemView, StatusView};
use crate::status::{Host, clock_time};
use anyhow::Result;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::path::Path;
use std::time::Duration;
use tokio::task::spawn_blocking;

/// For an edited file to be parsed. A longer one counts as different until that is done.
const PATIENCE: Duration = Duration::from_secs(2);

/// `None` if the file and all that it names are as they were read.
fn edited(running: &Packed, path: &Path) -> Result<Option<(u64, Source)>> {
    let running = running.unpack()?;
    let now = Some(running.as_on_disk(path)?).filter(|now| *now != running);
    Ok(now.map(|now| (BuildHasherDefault::<DefaultHasher>::default().hash_one((&running, &now)), now)))
}

fn judge(last: &LastVerdict, (hash, mut source): (u64, Source), path: &Path, running: (&Config, &Filters)) -> Verdict {
    let Ok(mut last) = last.try_lock() else { return Ok(true) };
    last.take_if(|(known, _)| *known != hash);
    let mut parse =
        || source.open(path, running.1, drop).map(|(config, _)| config != *running.0).map_err(|it| format!("{it:#}"));
    last.get_or_insert_with(|| (hash, parse())).1.clone()
}

/// A new comment is no difference.
async fn compare_with_file(daemon: &Daemon) -> Result<Verdict> {
    let (source, path) = (daemon.standing.borrow().source.clone(), daemon.config_path.clone());
    let (config, filters) = (daemon.control.borrow().router.config.clone(), daemon.supervision().hits()?.filters());
    let (path, last, found) =
        (path.clone(), daemon.standing.borrow().last_verdict.clone(), spawn_blocking(move || edited(&source, &path)));
    Ok(match found.await? {
        Ok(None) => Ok(false),
        // A reload is reading it, and a large file is not to be compiled twice at once.
        Ok(Some(_)) if daemon.tasks.try_lock().is_err() => Ok(true),
        Ok(Some(file)) => {
            let verdict = spawn_blocking(move || judge(&last, file, &path, (&config, &filters)));
            tokio::time::timeout(PATIENCE, verdict).await.unwrap_or(Ok(Ok(true)))?
        }
        Err(error) => Err(format!("{error:#}")),
    })
}

fn problems(daemon: &Daemon, control: &Control) -> Vec<ProblemView> {
    let (standing, blocks) = (daemon.standing.borrow(), control.blocks.load());
    let faults = [
        standing.drain_fault.clone(),
        standing.metrics_fault.clone(),
        (control.drains.by_stop && daemon.exit.get().is_none())
            .then(|| "`drain.command` has yet to undo the last stop's drain, and waits for OSPF's routes".to_owned()),
        daemon.access.fault.borrow().clone(),
        control.supervision.report.load().state_fault.clone(),
    ];
    let general = faults.into_iter().flatten().chain(blocks.problems.iter().cloned()).map(ProblemView::general);
    let is_there = |name: &&String| control.router.links.values().any(|link| link.name == **name);
    let orphans = control.drains.interfaces.keys().filter(|name| !is_there(name));
    let orphans = orphans
        .map(|name| format!("{name} is drained, but no interface has that name: a drain does not follow a rename"));
    general
        .chain(orphans.map(ProblemView::general))
        .chain(overview::problems(&control.router, control, control.clock.now()))
        .collect()
}

pub async fn read(daemon: &Daemon) -> Result<StatusView> {
    let file = compare_with_file(daemon).await?;
    let (control, standing) = (daemon.control.borrow(), daemon.standing.borrow());
    let (router, now, counters) = (&control.router, control.clock.now(), control.complete(Counters::default()));
    Ok(StatusView {
        version: env!("CARGO_PKG_VERSION").to_owned(),
        router_id: router.router_id,
        hostname: router.config.hostname.clone(),
        started: clock_time(control.date().saturating_sub(now.since_start()), false),
        uptime_seconds: now.since_start().as_secs(),
        stopping: daemon.exit.get().is_some(),
        config_file: daemon.config_path.clone(),
        file_differs: file != Ok(false),
        file_error: file.err(),
        confirm_seconds_left: standing.trial.as_ref().map(|trial| (trial.ends - now).as_secs_f64().ceil() as u64),
        rolled_back: standing.rolled_back.clone(),
        drains: control.drains(),
        blocks: control.blocks.load().list.blocks.len(),
        ospf_neighbors: overview::neighbor_counts(router, Family::Ipv4).unwrap_or_default(),
        ospf3_neighbors: overview::neighbor_counts(router, Family::Ipv6),
        routes: counters.routes.rib,
        ipv6_routes: counters.ipv6_routes.map(|routes| routes.rib),
        problems: problems(daemon, &control),
        kernel_path: kernel_path::lines(control.kernel_path().detours.iter().filter(|it| it.is_worth_logging())),
    })
}
