//! Applying an edited configuration, all or nothing, and taking it back unless it is confirmed.

use super::differences;
use crate::config::Config;
use crate::daemon::api::listener::bind_metrics;
use crate::daemon::api::metrics;
use crate::daemon::control::ipv6;
use crate::daemon::control::running::{Loaded, Running};
use crate::daemon::control::tasks::{Daemon, Tasks};
use crate::daemon::machine::Demands;
use crate::daemon::routes::{LONGEST_WRITING, Order};
use crate::host::store::applied::Applied;
use crate::net::RouterId;
use crate::routing::{Preview, Router};
use crate::status::request::Reloaded;
use anyhow::{Result, bail, ensure};
use std::rc::Rc;
use std::time::{Duration, Instant};
use tokio::net::TcpListener;
use tokio::task::{JoinHandle, spawn_blocking, spawn_local};

/// For the routes to follow a new file. Those of a busy BGP daemon may never rest.
const SETTLING: Duration = Duration::from_secs(2);

pub fn serve_metrics(daemon: &Rc<Daemon>, tasks: &mut Tasks, listener: Option<TcpListener>) {
    let new = listener.map(|listener| spawn_local(metrics::serve(daemon.clone(), listener)));
    std::mem::replace(&mut tasks.metrics, new).inspect(JoinHandle::abort);
}

async fn note_applied(tasks: &mut Tasks, edit: impl FnOnce(&mut Applied) + Send + 'static) -> Result<()> {
    let mut applied = tasks.applied.clone();
    tasks.applied = spawn_blocking(move || (edit(&mut applied), applied).1).await?;
    Ok(())
}

/// A rollback demands nothing, so that nothing can keep it from happening.
async fn apply(daemon: &Rc<Daemon>, tasks: &mut Tasks, loaded: &Loaded, demands: Demands) -> Result<()> {
    let (before, source) = (tasks.applied.sources.clone(), loaded.source.clone());
    note_applied(tasks, move |applied| applied.add(&source)).await?;
    let outcome = change(daemon, tasks, loaded, demands).await;
    let after = if outcome.is_ok() { vec![loaded.source.clone()] } else { before };
    note_applied(tasks, |applied| applied.set(after)).await.and(outcome)
}

async fn change(daemon: &Rc<Daemon>, tasks: &mut Tasks, loaded: &Loaded, demands: Demands) -> Result<()> {
    let (old, config) = (daemon.control.borrow().router.config.clone(), loaded.config.clone());
    let is_rollback = demands == Demands::None;
    if config.routes_ipv6() {
        ipv6::follow_routes(daemon).await?;
    }
    let listener = match old.metrics == config.metrics {
        true => None,
        false => match rebind(daemon, tasks, &old, &config).await {
            Ok(listener) => Some(listener),
            Err(error) if is_rollback => {
                tracing::warn!("{error:#}; the metrics stay where they are");
                None
            }
            Err(error) => return Err(error),
        },
    };
    let switched = match daemon.supervision().change(loaded.target(), demands).await {
        Ok(switched) => switched,
        Err(error) => {
            if listener.map(drop).is_some() {
                serve_metrics(daemon, tasks, bind_metrics(old.metrics.listen).ok().flatten());
            }
            return Err(error);
        }
    };
    listener.into_iter().for_each(|listener| serve_metrics(daemon, tasks, listener));
    daemon.change(|control| {
        let now = control.clock.now();
        // New addresses first, so that no route of the new file is without its link for a moment.
        let mut current = control.router.links.clone();
        current.iter_mut().for_each(|(index, link)| {
            _ = switched.all.links.get(index).map(|new| link.addresses.clone_from(&new.addresses))
        });
        control.router.set_links(now, current);
        if old.ospf.topologies != config.ospf.topologies {
            control.kernel.send(&control.installer.set_topologies(&config.ospf.topologies));
        }
        if old.kernel != config.kernel {
            control.kernel.send(&Order::Configure(config.kernel.clone()));
        }
        daemon.sampler.configure(&config, control.router.router_id);
        control.router.reconfigure(now, config);
    });
    // A large table of static routes takes a while to free.
    spawn_blocking(|| drop(old));
    let started = Instant::now();
    while switched.must_wait && started.elapsed() < LONGEST_WRITING {
        tokio::time::sleep(Duration::from_millis(2)).await;
        let control = daemon.control.borrow();
        if control.has_installed_all() || (started.elapsed() > SETTLING && control.has_installed_statics()) {
            break;
        }
    }
    daemon.supervision().finish_change(loaded.source.digest.clone(), is_rollback).await
}

/// The old listener goes first, as the new address may overlap its own.
async fn rebind(daemon: &Rc<Daemon>, tasks: &mut Tasks, old: &Config, new: &Config) -> Result<Option<TcpListener>> {
    if let Some(task) = tasks.metrics.take() {
        task.abort();
        let _ = task.await;
    }
    bind_metrics(new.metrics.listen)
        .inspect_err(|_| serve_metrics(daemon, tasks, bind_metrics(old.metrics.listen).ok().flatten()))
}

/// With the file's warnings.
pub async fn read(daemon: &Daemon) -> Result<(Loaded, Vec<String>)> {
    let (path, running) = (daemon.config_path.clone(), daemon.supervision().hits()?.filters());
    let (loaded, warnings) = spawn_blocking(move || Loaded::read(&path, &running)).await??;
    let is_same = loaded.config.kernel.table == daemon.control.borrow().router.config.kernel.table;
    ensure!(is_same, "changing kernel.table makes it another router: stop this one, and then start it");
    Ok((loaded, warnings))
}

/// The keys that would give a running instance another router ID.
pub fn changed_router_ids(router: &Router, config: &Config) -> Vec<String> {
    let needs_id = router.router_id == RouterId(0)
        && config.interfaces.iter().any(|(_, interface)| interface.ospf_sections().next().is_some());
    if needs_id || config.router_id.is_some_and(|id| id != router.router_id) {
        return vec!["router-id".to_owned()];
    }
    let changed = config.instances.iter().filter(|(name, new)| {
        router.instance(name).is_some_and(|ospf| ospf.router_id() != new.router_id.unwrap_or(router.router_id))
    });
    changed.map(|(name, _)| format!("instances.{name}.router-id")).collect()
}

fn needing_restart(router: &Router, config: &Config) -> Vec<String> {
    let (old, new) = (&router.config.dataplane, &config.dataplane);
    let dataplane = [
        ("engine", old.engine != new.engine),
        ("cpus", old.cpus != new.cpus),
        ("xdp-mode", old.xdp_mode != new.xdp_mode),
        ("ring-size", old.ring_size != new.ring_size),
        ("busy-poll", old.busy_poll != new.busy_poll),
    ];
    let dataplane = dataplane.into_iter().filter(|(_, changed)| *changed).map(|(key, _)| format!("dataplane.{key}"));
    changed_router_ids(router, config).into_iter().chain(dataplane).collect()
}

pub async fn reload(daemon: &Rc<Daemon>, dry_run: bool, confirm: Option<u32>) -> Result<Reloaded> {
    let mut tasks = daemon.tasks.lock().await;
    if !dry_run {
        daemon.check_idle(&tasks)?;
    }
    let (loaded, mut warnings) = read(daemon).await?;
    let config = loaded.config.clone();
    let (old, resets) = {
        let router = &daemon.control.borrow().router;
        let keys = needing_restart(router, &config);
        ensure!(keys.is_empty(), "changing {} needs a restart: run `crowfly restart`", keys.join(" and "));
        (router.config.clone(), router.resets(&config, &router.links))
    };
    let pair = (old.clone(), config.clone());
    let changes = spawn_blocking(move || differences::between(&pair.0, &pair.1)).await?;
    if old.dataplane.ring_size.0 != config.dataplane.ring_size.0 {
        warnings.push("a port on the xdp engine keeps the size of its rings until `crowfly restart`".to_owned());
    }
    let mut reloaded = Reloaded { changes, resets, routes: Vec::new(), warnings };
    daemon.supervision().check(config.clone()).await?;
    if dry_run {
        check_metrics(&old, &config)?;
        let mut preview = Preview::new(&daemon.control.borrow().router, config);
        let mut step =
            |control: &crate::daemon::control::turn::Control| preview.step(&control.router, control.clock.now());
        while step(&daemon.control.borrow()) {
            tokio::task::yield_now().await;
        }
        return Ok(Reloaded { routes: preview.lines(), ..reloaded });
    }
    let before = tasks.confirmed.clone();
    if confirm.is_some() {
        let cause = "a crash would not roll this reload back, so nothing was applied";
        remember(&mut tasks, before.trying(&loaded)).await.map_err(|error| error.context(cause))?;
    }
    if let Err(error) = apply(daemon, &mut tasks, &loaded, Demands::New).await {
        if confirm.is_some() {
            let _ = remember(&mut tasks, before).await;
        }
        return Err(error);
    }
    tracing::info!("reloaded {}; changes: {}", daemon.config_path.display(), reloaded.changes.len());
    reloaded.warnings.extend(daemon.supervision().report.load().problems.iter().map(ToString::to_string));
    if let Some(seconds) = confirm {
        tasks.rollback = Some((loaded, spawn_local(roll_back(daemon.clone(), seconds))));
    } else if let Err(error) = remember(&mut tasks, before.settled_on(loaded.clone())).await {
        reloaded.warnings.push(format!("{error:#}"));
        tasks.confirmed = before.settled_on(loaded);
    }
    Ok(reloaded)
}

/// Fails if something else has the port that the metrics are to move to. This process lets go only of its own.
pub fn check_metrics(old: &Config, new: &Config) -> Result<()> {
    let port = |config: &Config| config.metrics.listen.map(|address| address.port());
    if port(old) == port(new) { Ok(()) } else { bind_metrics(new.metrics.listen).map(drop) }
}

/// Makes this the configuration to return to, once the disk has it.
async fn remember(tasks: &mut Tasks, confirmed: Running) -> Result<()> {
    tasks.confirmed = spawn_blocking(move || confirmed.save().map(|()| confirmed)).await??;
    Ok(())
}

async fn roll_back(daemon: Rc<Daemon>, seconds: u32) {
    tokio::time::sleep(Duration::from_secs(seconds.into())).await;
    let mut tasks = daemon.tasks.lock().await;
    tasks.rollback = None;
    let confirmed = tasks.confirmed.loaded.clone();
    match apply(&daemon, &mut tasks, &confirmed, Demands::None).await {
        Ok(()) => {
            tracing::warn!("the reload was not confirmed in {seconds} s: rolled back; the file is as you left it")
        }
        Err(error) => tracing::error!("the reload was not confirmed, but cannot be rolled back: {error:#}"),
    }
}

pub async fn confirm(daemon: &Daemon) -> Result<()> {
    let mut tasks = daemon.tasks.lock().await;
    let Some((loaded, _)) = &tasks.rollback else { bail!("no reload is waiting to be confirmed") };
    let confirmed = tasks.confirmed.settled_on(loaded.clone());
    remember(&mut tasks, confirmed).await?;
    tasks.rollback.take().inspect(|(_, task)| task.abort());
    tracing::info!("the reload is confirmed");
    Ok(())
}

pub async fn on_signal(daemon: Rc<Daemon>) {
    if let Err(error) = reload(&daemon, false, None).await {
        tracing::error!("nothing was reloaded: {error:#}");
    }
}
