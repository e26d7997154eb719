//! Applying an edited configuration, for good or on trial.

use super::apply::{self, remember, story};
use super::{drain, dry_run, rollback};
use crate::daemon::control::running::Loaded;
use crate::daemon::control::standing::Trial;
use crate::daemon::control::tasks::Daemon;
use crate::daemon::machine::Demands;
use crate::daemon::threads::clock;
use crate::host::store::source::Source;
use crate::routing::history::Kind;
use crate::status::request::Reloaded;
use anyhow::{Result, bail, ensure};
use std::rc::Rc;
use std::time::Duration;
use tokio::task::spawn_local;

/// The terms of a trial.
#[derive(Clone, Copy)]
pub struct Terms {
    pub seconds: u32,
    /// The loss of an adjacency does not end it.
    pub allows_resets: bool,
}

/// Refuses it for all that is known without changing anything. The caller holds the daemon's tasks.
async fn examine(daemon: &Daemon, candidate: Option<Source>) -> Result<(Loaded, Reloaded)> {
    let (loaded, mut warnings) = apply::read(daemon, candidate).await?;
    let keys = apply::needing_restart(&daemon.control.borrow().router, &loaded.config);
    ensure!(keys.is_empty(), "changing {} needs a restart: run `crowfly restart`", keys.join(" and "));
    if daemon.control.borrow().router.config.dataplane.ring_size.0 != loaded.config.dataplane.ring_size.0 {
        warnings.push("a port on the xdp engine keeps the size of its rings until `crowfly restart`".to_owned());
    }
    warnings.extend(drain::doubts(daemon, &loaded.config));
    let reloaded = apply::compare(daemon, &loaded.config).await?;
    daemon.supervision().check(loaded.config.clone()).await?;
    Ok((loaded, Reloaded { warnings, ..reloaded }))
}

/// Says what a reload would do. If filters change, it samples the traffic for a time.
pub async fn rehearse(daemon: &Daemon, candidate: Option<Source>, sampling: Duration) -> Result<Reloaded> {
    let tasks = daemon.tasks.lock().await;
    let (loaded, reloaded) = examine(daemon, candidate).await?;
    let (routes, filters) = (dry_run::routes(daemon, &loaded).await?, dry_run::filters(daemon, &loaded).await?);
    // A rollback must not wait for the samples.
    drop(tasks);
    Ok(Reloaded { routes, traffic: dry_run::traffic(daemon, filters, sampling).await?, ..reloaded })
}

pub async fn reload(daemon: &Rc<Daemon>, trial: Option<Terms>) -> Result<Reloaded> {
    let mut tasks = daemon.tasks.lock().await;
    daemon.check_idle(&tasks)?;
    let (loaded, mut reloaded) = examine(daemon, None).await?;
    let (before, adjacencies) = (tasks.confirmed.clone(), rollback::adjacencies(daemon));
    if trial.is_some() {
        let cause = "a crash would not roll this reload back, so nothing was applied";
        remember(&mut tasks, before.trying(&loaded)).await.map_err(|error| error.context(cause))?;
    }
    let story = story(if trial.is_some() { "reloaded on trial" } else { "reloaded" }, &reloaded.changes);
    if let Err(error) = apply::apply(daemon, &mut tasks, &loaded, Demands::New, &story).await {
        if trial.is_some() {
            let _ = remember(&mut tasks, before).await;
        }
        return Err(error);
    }
    tracing::info!("reloaded {}; changes: {}", daemon.config_path.display(), reloaded.changes.len());
    reloaded.warnings.extend(daemon.supervision().report.load().problems.iter().map(ToString::to_string));
    daemon.standing.borrow_mut().rolled_back = None;
    if let Some(Terms { seconds, allows_resets }) = trial {
        let ends = daemon.control.borrow().clock.now() + Duration::from_secs(seconds.into());
        daemon.standing.borrow_mut().trial =
            Some(Trial { began: clock::date().as_secs(), ends, changes: reloaded.changes.clone() });
        let watched = if allows_resets { Default::default() } else { adjacencies };
        tasks.rollback = Some((loaded, spawn_local(rollback::watch_trial(daemon.clone(), seconds, watched))));
        return Ok(reloaded);
    }
    if let Err(error) = remember(&mut tasks, before.settled_on(loaded.clone())).await {
        reloaded.warnings.push(format!("{error:#}"));
        tasks.confirmed = before.settled_on(loaded.clone());
    }
    let label = (clock::date().as_secs(), "reload");
    reloaded.warnings.extend(rollback::keep(daemon, label, reloaded.changes.clone(), &loaded).await);
    Ok(reloaded)
}

pub async fn confirm(daemon: &Daemon) -> Result<()> {
    let mut tasks = daemon.tasks.lock().await;
    let Some((loaded, _)) = &tasks.rollback else {
        let why = daemon
            .standing
            .borrow()
            .rolled_back
            .as_ref()
            .map(|cause| format!(": the last was rolled back, as {cause}"));
        bail!("no reload is waiting to be confirmed{}", why.unwrap_or_default())
    };
    let (confirmed, loaded) = (tasks.confirmed.settled_on(loaded.clone()), loaded.clone());
    remember(&mut tasks, confirmed).await?;
    tasks.rollback.take().inspect(|(_, task)| task.abort());
    daemon.note(Kind::Config, "the reload is confirmed");
    let trial = daemon.standing.borrow_mut().trial.take();
    if let Some(Trial { began, changes, .. }) = trial {
        rollback::keep(daemon, (began, "reload"), changes, &loaded).await;
    }
    Ok(())
}

pub async fn on_signal(daemon: Rc<Daemon>) {
    if let Err(error) = reload(&daemon, None).await {
        tracing::error!("nothing was reloaded: {error:#}");
    }
}
