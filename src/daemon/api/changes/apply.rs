//! Putting a configuration in force, all or nothing, for a reload or a rollback.

use super::differences;
use crate::config::Config;
use crate::daemon::access;
use crate::daemon::api::listener::bind_metrics;
use crate::daemon::api::metrics;
use crate::daemon::control::ipv6;
use crate::daemon::control::running::{Loaded, Running};
use crate::daemon::control::tasks::{Daemon, Tasks};
use crate::daemon::machine::Demands;
use crate::daemon::routes::{LONGEST_WRITING, Order};
use crate::host::store::applied::Applied;
use crate::host::store::source::Source;
use crate::net::RouterId;
use crate::routing::Router;
use crate::routing::history::{Event, Kind};
use crate::status::request::Reloaded;
use anyhow::{Result, bail, ensure};
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio::net::TcpListener;
use tokio::task::{JoinHandle, spawn_blocking, spawn_local};

/// For the routes to follow a new file. Those of a busy BGP daemon may never rest.
const SETTLING: Duration = Duration::from_secs(2);

/// The router's file, or a `candidate` in its place, with its warnings.
pub async fn read(daemon: &Daemon, candidate: Option<Source>) -> Result<(Loaded, Vec<String>)> {
    let (path, running) = (daemon.config_path.clone(), daemon.supervision().hits()?.filters());
    let read = move || Loaded::open(candidate.map_or_else(|| Source::read(&path), Ok)?, &path, &running);
    let (loaded, warnings) = spawn_blocking(read).await??;
    let is_same = loaded.config.kernel.table == daemon.control.borrow().router.config.kernel.table;
    ensure!(is_same, "changing kernel.table makes it another router: stop this one, and then start it");
    Ok((loaded, warnings))
}

pub fn serve_metrics(daemon: &Rc<Daemon>, tasks: &mut Tasks, listener: Option<TcpListener>) {
    let new = listener.map(|listener| spawn_local(metrics::serve(daemon.clone(), listener)));
    std::mem::replace(&mut tasks.metrics, new).inspect(JoinHandle::abort);
}

async fn note_applied(tasks: &mut Tasks, edit: impl FnOnce(&mut Applied) + Send + 'static) -> Result<()> {
    let mut applied = tasks.applied.clone();
    tasks.applied = spawn_blocking(move || (edit(&mut applied), applied).1).await?;
    Ok(())
}

/// A rollback demands nothing, so that nothing can keep it from happening. The `story` is for the history.
pub async fn apply(
    daemon: &Rc<Daemon>,
    tasks: &mut Tasks,
    loaded: &Loaded,
    demands: Demands,
    story: &str,
) -> Result<()> {
    let (before, source) = (tasks.applied.sources.clone(), loaded.source.clone());
    note_applied(tasks, move |applied| applied.add(&source)).await?;
    let outcome = change(daemon, tasks, loaded, demands, story).await;
    let after = if outcome.is_ok() { vec![loaded.source.clone()] } else { before };
    note_applied(tasks, |applied| applied.set(after)).await.and(outcome)
}

async fn change(daemon: &Rc<Daemon>, tasks: &mut Tasks, loaded: &Loaded, demands: Demands, story: &str) -> Result<()> {
    let (old, config) = (daemon.control.borrow().router.config.clone(), loaded.config.clone());
    let is_rollback = demands == Demands::None;
    let (file, has_fault) = (config.clone(), daemon.access.fault.borrow().is_some());
    let is_new_group = old.control != config.control;
    let readers = match is_new_group || has_fault {
        true => Some(spawn_blocking(move || access::group_of(&file)).await?),
        false => None,
    };
    if let Some(Err(error)) = readers.as_ref().filter(|_| is_new_group && !is_rollback) {
        bail!("{error:#}");
    }
    if config.routes_ipv6() {
        ipv6::follow_routes(daemon).await?;
    }
    let (had_fault, mut metrics_fault) = (daemon.standing.borrow().metrics_fault.is_some(), None);
    let listener = match old.metrics == config.metrics && !had_fault {
        true => None,
        false => match rebind(daemon, tasks, &old, &config).await {
            Ok(listener) => Some(listener),
            Err(error) if is_rollback || old.metrics == config.metrics => {
                let fault = format!("{error:#}: `crowfly reload` tries again");
                tracing::warn!("{fault}");
                metrics_fault = Some(fault);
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
    readers.into_iter().for_each(|group| daemon.access.set_readers(group));
    {
        let mut standing = daemon.standing.borrow_mut();
        (standing.source, standing.metrics_fault) = (loaded.source.clone(), metrics_fault);
        standing.trial_failed_at = None;
    }
    daemon.change(|control| {
        let now = control.clock.now();
        control.router.history.note(Event::new(now, Kind::Config, story));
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

pub fn needing_restart(router: &Router, config: &Config) -> Vec<String> {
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

/// Fails if something else has the port that the metrics are to move to. This process lets go only of its own.
pub fn check_metrics(old: &Config, new: &Config) -> Result<()> {
    let port = |config: &Config| config.metrics.listen.map(|address| address.port());
    if port(old) == port(new) { Ok(()) } else { bind_metrics(new.metrics.listen).map(drop) }
}

/// Makes this the configuration to return to, once the disk has it.
pub async fn remember(tasks: &mut Tasks, confirmed: Running) -> Result<()> {
    tasks.confirmed = spawn_blocking(move || confirmed.save().map(|()| confirmed)).await??;
    Ok(())
}

/// How it differs from what runs, and the adjacencies that it would take down.
pub async fn compare(daemon: &Daemon, config: &Arc<Config>) -> Result<Reloaded> {
    let (old, new, resets) = {
        let router = &daemon.control.borrow().router;
        (router.config.clone(), config.clone(), router.resets(config, &router.links))
    };
    let changes = spawn_blocking(move || differences::between(&old, &new)).await?;
    Ok(Reloaded { changes, resets, ..Reloaded::default() })
}

/// For the history: what happened, and the first of the changes.
pub fn story(what: &str, changes: &[String]) -> String {
    const MOST_CHARACTERS: usize = 200;
    let first = changes.iter().map(|line| String::from_iter(line.chars().take(MOST_CHARACTERS)));
    format!(
        "{what}: {}",
        if changes.is_empty() { "no changes".to_owned() } else { crate::status::some_of(first, changes.len()) }
    )
}
