//! Keeping the last configurations, and returning to one: when asked to, or when a trial fails.

use super::apply::{self, remember, story};
use super::differences;
use crate::daemon::control::running::Loaded;
use crate::daemon::control::tasks::{Daemon, Tasks};
use crate::daemon::machine::Demands;
use crate::daemon::threads::clock;
use crate::host::store::source::Source;
use crate::net::{Family, IfIndex, RouterId};
use crate::ospf::{Instance, InterfaceId};
use crate::status::request::{KeptView, Reloaded};
use crate::status::{clock_time, counted};
use anyhow::{Result, ensure};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::{Duration, Instant};
use tokio::task::spawn_blocking;

const TICK: Duration = Duration::from_millis(100);
/// For an adjacency that a reload has reset to come back.
const GRACE: Duration = Duration::from_secs(2);

/// For so long, a plain `rollback` is taken to be meant for a trial that has ended by itself.
const TOO_LATE: Duration = Duration::from_secs(60);

/// By the transport, the link and the neighbor. Each has words for it.
pub type Adjacencies = BTreeMap<(Family, Option<IfIndex>, RouterId), String>;

pub fn adjacencies(daemon: &Daemon) -> Adjacencies {
    let control = daemon.control.borrow();
    let all = control.router.ospf().flat_map(Instance::neighbors);
    // One that a drain holds back is not lost by a reload.
    let up = all.filter(|(interface, neighbor)| neighbor.is_advertised() || interface.holds_back());
    up.map(|(interface, neighbor)| {
        let link = if let InterfaceId::Link(index) = interface.id() { Some(index) } else { None };
        let (version, id) = (interface.version(), neighbor.router_id());
        (
            (version.transport(), link, id),
            format!("the OSPFv{} adjacency with {id} on {}", version.number(), interface.name()),
        )
    })
    .collect()
}

/// Adds a configuration that has come into force at a time and by some means, unless it changes nothing. Returns a warning.
/// The caller holds the daemon's tasks.
pub async fn keep(
    daemon: &Daemon,
    label: (u64, &'static str),
    changes: Vec<String>,
    loaded: &Loaded,
) -> Option<String> {
    let (mut kept, source) = (daemon.standing.borrow().kept.clone(), loaded.source.clone());
    if changes.is_empty() && kept.labels().next().is_some() {
        return None;
    }
    let (saved, kept) = spawn_blocking(move || (kept.add(label, changes, source), kept)).await.ok()?;
    daemon.standing.borrow_mut().kept = kept;
    let warning =
        saved.err().map(|error| format!("after a restart, no rollback can return to this configuration: {error:#}"));
    warning.inspect(|warning| tracing::warn!("{warning}"))
}

pub async fn keep_first(daemon: Rc<Daemon>) {
    let tasks = daemon.tasks.lock().await;
    let (kept, loaded, path) =
        (daemon.standing.borrow().kept.clone(), tasks.confirmed.loaded.clone(), daemon.config_path.clone());
    let compare = move || {
        let Some(last) = kept.labels().next().map(|_| kept.source(0)) else { return Vec::new() };
        if last.as_ref().is_ok_and(|last| *last == loaded.source) {
            return Vec::new();
        }
        match last.and_then(|last| last.unpack()?.open(&path, &loaded.filters, drop)) {
            Ok((last, _)) => differences::between(&last, &loaded.config),
            Err(_) => vec!["the one before it cannot be read".to_owned()],
        }
    };
    let changes = spawn_blocking(compare).await.unwrap_or_default();
    keep(&daemon, (clock::date().as_secs(), "start"), changes, &tasks.confirmed.loaded).await;
}

pub fn list(daemon: &Daemon) -> Vec<KeptView> {
    let standing = daemon.standing.borrow();
    let trial = standing.trial.iter().map(|trial| (trial.began, "trial", &trial.changes));
    let all = trial.chain(standing.kept.labels().map(|label| (label.time, &*label.by, &label.changes)));
    let view = |(number, (time, by, changes)): (usize, (u64, &str, &Vec<String>))| KeptView {
        number,
        time: clock_time(Duration::from_secs(time), false),
        by: by.to_owned(),
        changes: changes.clone(),
    };
    all.enumerate().map(view).collect()
}

/// That of the configuration which is so many back.
pub async fn source(daemon: &Daemon, back: usize) -> Result<Source> {
    let (kept, running, place) = {
        let standing = daemon.standing.borrow();
        let on_trial = usize::from(standing.trial.is_some());
        let earlier = (standing.kept.labels().count() + on_trial).saturating_sub(1);
        ensure!(earlier > 0 || back == 0, "no other configuration has run before this one");
        ensure!(
            back <= earlier,
            "only {} can be returned to: see `crowfly show rollbacks`",
            counted(earlier, "configuration")
        );
        (standing.kept.clone(), standing.source.clone(), back.saturating_sub(on_trial))
    };
    spawn_blocking(move || if back == 0 { running } else { kept.source(place)? }.unpack()).await?
}

/// The trial, if there is one, is over whatever happens.
async fn return_to(
    daemon: &Rc<Daemon>,
    tasks: &mut Tasks,
    loaded: &Loaded,
    why: &str,
    changes: &[String],
) -> Result<()> {
    tasks.rollback = None;
    let outcome =
        apply::apply(daemon, tasks, loaded, Demands::None, &story(&format!("rolled back, as {why}"), changes)).await;
    let mut standing = daemon.standing.borrow_mut();
    (standing.trial, standing.rolled_back) = (None, outcome.is_ok().then(|| why.to_owned()));
    outcome.inspect(|()| tracing::warn!("{why}: rolled back; the file is as you left it"))
}

pub async fn roll_back(daemon: &Rc<Daemon>, back: Option<usize>, is_dry_run: bool) -> Result<Reloaded> {
    let mut tasks = daemon.tasks.lock().await;
    daemon.check_running()?;
    let (now, failed_at) = (daemon.control.borrow().clock.now(), daemon.standing.borrow().trial_failed_at);
    ensure!(
        back.is_some() || failed_at.is_none_or(|at| now - at > TOO_LATE),
        "the trial has just been rolled back by itself: `crowfly rollback 1` would go back further"
    );
    let back = back.unwrap_or(1);
    ensure!(back > 0, "configuration 0 is the one that runs");
    let only_ends_trial = back == 1 && tasks.rollback.is_some();
    let loaded = match only_ends_trial {
        true => tasks.confirmed.loaded.clone(),
        false => apply::read(daemon, Some(source(daemon, back).await?)).await?.0,
    };
    let keys = apply::needing_restart(&daemon.control.borrow().router, &loaded.config).join(" and ");
    ensure!(
        keys.is_empty(),
        "changing {keys} needs a restart: put the output of `crowfly rollback {back} --print` into the file, and run `crowfly restart`"
    );
    let mut reloaded = apply::compare(daemon, &loaded.config).await?;
    if is_dry_run {
        return Ok(reloaded);
    }
    let before = tasks.confirmed.clone();
    if !only_ends_trial && let Err(error) = remember(&mut tasks, before.returned_to(loaded.clone())).await {
        reloaded.warnings.push(format!("a restart would run the file again: {error:#}"));
        tasks.confirmed = before.returned_to(loaded.clone());
    }
    tasks.rollback.as_ref().inspect(|(_, task)| task.abort());
    if let Err(error) = return_to(daemon, &mut tasks, &loaded, "the operator asked for it", &reloaded.changes).await {
        let _ = remember(&mut tasks, before).await;
        return Err(error);
    }
    reloaded.warnings.extend(daemon.supervision().report.load().problems.iter().map(ToString::to_string));
    reloaded.warnings.extend(daemon.standing.borrow().metrics_fault.clone());
    let (old, new) = (before.loaded.config.clone(), loaded.config.clone());
    let changes = spawn_blocking(move || differences::between(&old, &new)).await?;
    reloaded.warnings.extend(keep(daemon, (clock::date().as_secs(), "rollback"), changes, &loaded).await);
    Ok(reloaded)
}

/// Returns why the trial has failed: by its time, or by the loss of one of the adjacencies.
async fn await_failure(daemon: &Daemon, seconds: u32, watched: Adjacencies) -> String {
    let (ends, mut lost_since) = (Instant::now() + Duration::from_secs(seconds.into()), BTreeMap::new());
    while let Some(left) = ends.checked_duration_since(Instant::now()) {
        tokio::time::sleep(if watched.is_empty() { left } else { left.min(TICK) }).await;
        let up = adjacencies(daemon);
        lost_since.retain(|adjacency, _| !up.contains_key(adjacency));
        for (adjacency, words) in watched.iter().filter(|(adjacency, _)| !up.contains_key(adjacency)) {
            if lost_since.entry(*adjacency).or_insert_with(Instant::now).elapsed() >= GRACE {
                return format!("{words} was lost during the trial");
            }
        }
    }
    format!("the reload was not confirmed in {seconds} s")
}

pub async fn watch_trial(daemon: Rc<Daemon>, seconds: u32, watched: Adjacencies) {
    let why = await_failure(&daemon, seconds, watched).await;
    let mut tasks = daemon.tasks.lock().await;
    let confirmed = tasks.confirmed.loaded.clone();
    let changes = apply::compare(&daemon, &confirmed.config).await.map(|it| it.changes).unwrap_or_default();
    if let Err(error) = return_to(&daemon, &mut tasks, &confirmed, &why, &changes).await {
        return tracing::error!("{why}, but it cannot be rolled back: {error:#}");
    }
    daemon.standing.borrow_mut().trial_failed_at = Some(daemon.control.borrow().clock.now());
}
