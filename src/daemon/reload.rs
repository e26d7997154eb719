//! Applying an edited configuration, all or nothing, and taking it back unless it is confirmed.

use super::kernel::Order;
use super::listener::bind_metrics;
use super::shared::{Daemon, Tasks};
use super::{differences, ipv6, metrics};
use crate::config::Config;
use crate::host::files;
use crate::net::RouterId;
use crate::routing::{Preview, Router};
use crate::status::request::Reloaded;
use anyhow::{Result, bail, ensure};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;
use tokio::net::TcpListener;
use tokio::task::{JoinHandle, spawn_blocking, spawn_local};

pub fn serve_metrics(daemon: &Rc<Daemon>, tasks: &mut Tasks, listener: Option<TcpListener>) {
    let new = listener.map(|listener| spawn_local(metrics::serve(daemon.clone(), listener)));
    std::mem::replace(&mut tasks.metrics, new).inspect(JoinHandle::abort);
}

async fn apply(daemon: &Rc<Daemon>, tasks: &mut Tasks, config: Arc<Config>) -> Result<()> {
    let old = daemon.control.borrow().router.config.clone();
    if config.routes_ipv6() {
        ipv6::follow_routes(daemon).await?;
    }
    let listener = if old.metrics == config.metrics { None } else { Some(rebind(daemon, tasks, &old, &config).await?) };
    let new = config.clone();
    let links = match daemon.supervision().call(|supervisor| supervisor.reconfigure(new)).await? {
        Ok(links) => links,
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
        current
            .iter_mut()
            .for_each(|(index, link)| _ = links.get(index).map(|new| link.addresses.clone_from(&new.addresses)));
        control.router.set_links(now, current);
        if old.ospf.topologies != config.ospf.topologies {
            control.kernel.send(&control.installer.set_topologies(&config.ospf.topologies));
        }
        if old.kernel != config.kernel {
            control.kernel.send(&Order::Configure(config.kernel.clone()));
        }
        control.router.reconfigure(now, config);
    });
    // A large table of static routes takes a while to free.
    spawn_blocking(|| drop(old));
    Ok(())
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

pub async fn read(daemon: &Daemon) -> Result<Arc<Config>> {
    let path = daemon.config_path.clone();
    let config = spawn_blocking(move || files::read_config(&path)).await??;
    let is_same = config.kernel.table == daemon.control.borrow().router.config.kernel.table;
    ensure!(is_same, "changing kernel.table makes it another router: stop this one, and then start it");
    Ok(Arc::new(config))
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
    let config = read(daemon).await?;
    let (old, resets) = {
        let router = &daemon.control.borrow().router;
        let keys = needing_restart(router, &config);
        ensure!(keys.is_empty(), "changing {} needs a restart: run `crowfly restart`", keys.join(" and "));
        (router.config.clone(), router.resets(&config, &router.links))
    };
    let pair = (old.clone(), config.clone());
    let changes = spawn_blocking(move || differences::between(&pair.0, &pair.1)).await?;
    let reloaded = Reloaded { changes, resets, routes: Vec::new() };
    if dry_run {
        let mut preview = Preview::new(&daemon.control.borrow().router, config);
        let mut step = |control: &super::control::Control| preview.step(&control.router, control.clock.now());
        while step(&daemon.control.borrow()) {
            tokio::task::yield_now().await;
        }
        return Ok(Reloaded { routes: preview.lines(), ..reloaded });
    }
    apply(daemon, &mut tasks, config).await?;
    tracing::info!("reloaded {}; changes: {}", daemon.config_path.display(), reloaded.changes.len());
    tasks.rollback = confirm.map(|seconds| spawn_local(roll_back(daemon.clone(), old, seconds)));
    Ok(reloaded)
}

async fn roll_back(daemon: Rc<Daemon>, old: Arc<Config>, seconds: u32) {
    tokio::time::sleep(Duration::from_secs(seconds.into())).await;
    let mut tasks = daemon.tasks.lock().await;
    tasks.rollback = None;
    match apply(&daemon, &mut tasks, old).await {
        Ok(()) => {
            tracing::warn!("the reload was not confirmed in {seconds} s: rolled back; the file is as you left it")
        }
        Err(error) => tracing::error!("the reload was not confirmed, but cannot be rolled back: {error:#}"),
    }
}

pub async fn confirm(daemon: &Daemon) -> Result<()> {
    let Some(task) = daemon.tasks.lock().await.rollback.take() else { bail!("no reload is waiting to be confirmed") };
    task.abort();
    tracing::info!("the reload is confirmed");
    Ok(())
}

pub async fn on_signal(daemon: Rc<Daemon>) {
    if let Err(error) = reload(&daemon, false, None).await {
        tracing::error!("nothing was reloaded: {error:#}");
    }
}
