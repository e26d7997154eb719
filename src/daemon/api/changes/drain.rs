//! Draining the router or an interface: telling OSPF, writing it down, and running the operator's command.

use crate::config::{Config, unknown_name};
use crate::daemon::control::tasks::Daemon;
use crate::daemon::threads::clock;
use crate::host::link::Interfaces;
use crate::host::store::drains::DrainList;
use crate::host::system::command;
use crate::ospf::Instance;
use crate::routing::history::Kind;
use crate::routing::{Drains, Router};
use crate::status::drain::Drained;
use crate::status::{Host, printable};
use anyhow::{Context, Result, bail, ensure};
use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::{Duration, Instant};
use tokio::task::spawn_blocking;

const POLL: Duration = Duration::from_millis(50);
/// For the neighbors to acknowledge. Longer than a retransmission takes by default.
const PATIENCE: Duration = Duration::from_secs(6);

/// For the FIB and the kernel to take the static routes. Those of a busy BGP daemon may never rest.
const INSTALLING: Duration = Duration::from_secs(2);

/// For the router. A drain of an interface takes in those on top of it.
pub fn drains_of(list: &DrainList, all: &Interfaces) -> Drains {
    Drains { router: list.router.is_some(), interfaces: all.stacked_on(list.interfaces.keys().cloned().collect()) }
}

pub fn tell_router(daemon: &Daemon) {
    daemon.change(|control| {
        let mut drains = drains_of(&control.drains, &daemon.links.latest());
        drains.router |= control.drains.by_stop && daemon.exit.get().is_some_and(|exit| !exit.hands_over);
        control.router.set_drains(control.clock.now(), drains);
    });
}

/// Returns a warning.
pub async fn edit(daemon: &Daemon, change: impl FnOnce(&mut DrainList)) -> Option<String> {
    let (mut list, path) =
        (daemon.control.borrow().drains.clone(), DrainList::path(&daemon.state_folder, &daemon.table));
    change(&mut list);
    let (saved, list) = spawn_blocking(move || (list.store(&path), list)).await.ok()?;
    daemon.control.borrow_mut().drains = list;
    saved.err().map(|error| format!("a restart would undo this: {error:#}")).inspect(|it| tracing::warn!("{it}"))
}

/// Returns its command line and how it ended, or `None` if the file names none.
pub async fn run_command(daemon: &Daemon, verb: &str, interface: Option<&str>) -> Option<(String, Result<()>)> {
    let (config, drains) = {
        let router = &daemon.control.borrow().router;
        (router.config.drain.clone(), router.drains().clone())
    };
    let (path, patience) = (config.command.as_ref()?, config.patience());
    let line = Vec::from_iter([&*path.to_string_lossy(), verb].into_iter().chain(interface)).join(" ");
    let mut program = std::process::Command::new(path);
    program.arg(verb).args(interface).env("CROWFLY_ROUTER_DRAINED", if drains.router { "1" } else { "0" });
    program.env("CROWFLY_DRAINED_INTERFACES", Vec::from_iter(drains.interfaces).join(" "));
    let concerned = daemon.links.latest().stacked_on(interface.map(str::to_owned).into_iter().collect());
    program.env("CROWFLY_INTERFACES", Vec::from_iter(concerned).join(" "));
    program.env("CROWFLY_VRF", daemon.table.vrf.as_ref().map_or("", |vrf| &vrf.name));
    let outcome =
        spawn_blocking(move || command::run(program, patience)).await.unwrap_or_else(|error| Err(error.into()));
    let outcome = outcome.with_context(|| format!("drain.command `{line}`"));
    match &outcome {
        Ok(()) => tracing::info!("ran {}", printable(&line)),
        Err(error) => tracing::warn!("{}", printable(&format!("{error:#}"))),
    }
    daemon.standing.borrow_mut().drain_fault = outcome.as_ref().err().map(|error| format!("{error:#}"));
    Some((line, outcome))
}

/// What a new configuration does wrong with `drain.command`.
pub fn doubts(daemon: &Daemon, new: &Config) -> Option<String> {
    let control = daemon.control.borrow();
    let (old, new) = (&control.router.config.drain.command, &new.drain.command);
    match (old, new) {
        _ if old == new => None,
        (_, Some(path)) if !path.is_file() => Some(format!("drain.command: there is no program {}", path.display())),
        (Some(path), _) if !control.drains().is_empty() => {
            Some(format!("`undrain` will no longer run {}, so undo what it has drained by hand", path.display()))
        }
        _ => None,
    }
}

/// The interfaces that a drain of this one takes in. Refuses one through which the router routes nothing.
pub fn stacked(daemon: &Daemon, name: &str) -> Result<BTreeSet<String>> {
    let (all, config) = (daemon.links.latest(), daemon.control.borrow().router.config.clone());
    let Some((_, traits)) = all.with_traits().find(|(link, _)| link.name == name) else {
        bail!(unknown_name("interface", name, all.links.values().map(|link| &*link.name)));
    };
    if let Some(master) = traits.master.filter(|_| !traits.is_in_vrf).and_then(|index| all.links.get(&index)) {
        bail!("{name} is a member of {0}, which is what routes know: drain {0}", master.name);
    }
    let names = all.stacked_on([name.to_owned()].into());
    let is_listed = all.links.values().any(|link| names.contains(&link.name) && config.interface(link).is_some());
    ensure!(is_listed, "{name} is not among this router's `interfaces`");
    Ok(names)
}

pub fn is_announced(router: &Router) -> bool {
    router.is_settled() && router.ospf().all(Instance::is_acknowledged)
}

async fn wait_until(daemon: &Daemon, patience: Duration, holds: impl Fn(&Router) -> bool) {
    let started = Instant::now();
    while !holds(&daemon.control.borrow().router) && started.elapsed() < patience {
        tokio::time::sleep(POLL).await;
    }
}

fn outcome(
    daemon: &Daemon,
    interfaces: BTreeSet<String>,
    warning: Option<String>,
    command: Option<(String, Result<()>)>,
) -> Drained {
    let (command, ended) = command.unzip();
    Drained {
        interfaces: Vec::from_iter(interfaces),
        command,
        command_error: ended.and_then(Result::err).map(|error| format!("{error:#}")),
        warnings: Vec::from_iter(warning),
        drains: daemon.control.borrow().drains(),
    }
}

/// A second drain runs the command again, and changes nothing else.
pub async fn drain(daemon: &Daemon, interface: Option<String>) -> Result<Drained> {
    let _turn = daemon.draining.lock().await;
    daemon.check_running()?;
    let (names, now) = (interface.as_ref().map(|name| stacked(daemon, name)).transpose()?, clock::date().as_secs());
    let warning = edit(daemon, |list| match &interface {
        Some(name) => _ = list.interfaces.entry(name.clone()).or_insert(now),
        None => _ = list.router.get_or_insert(now),
    });
    let warning = warning.await;
    daemon.note(Kind::Drain, &format!("drained {}", interface.as_deref().unwrap_or("the router")));
    tell_router(daemon);
    Ok(outcome(daemon, names.unwrap_or_default(), warning, run_command(daemon, "drain", interface.as_deref()).await))
}

pub async fn undrain(daemon: &Daemon, interface: Option<String>) -> Result<Drained> {
    let _turn = daemon.draining.lock().await;
    daemon.check_running()?;
    let mut names = BTreeSet::new();
    if let Some(name) = &interface {
        let (list, all) = (daemon.control.borrow().drains.clone(), daemon.links.latest());
        let is_own = list.interfaces.contains_key(name);
        if let Some(lower) =
            list.interfaces.keys().find(|it| !is_own && all.stacked_on([(*it).clone()].into()).contains(name))
        {
            bail!("{name} is drained because it is on top of {lower}: undrain {lower}");
        }
        names = if is_own { all.stacked_on([name.clone()].into()) } else { stacked(daemon, name)? };
    }
    let (name, drains) = (interface.as_deref().unwrap_or("the router"), daemon.control.borrow().drains());
    let was_drained = drains.iter().any(|drain| drain.interface == interface);
    let warning = edit(daemon, |list| match &interface {
        Some(name) => _ = list.interfaces.remove(name),
        None => (list.router, list.by_stop) = (None, false),
    });
    let warning = warning.await.or((!was_drained).then(|| format!("{name} was not drained")));
    was_drained.then(|| daemon.note(Kind::Drain, &format!("undrained {name}")));
    if interface.is_some() && !daemon.control.borrow().router.config.static_routes.is_empty() {
        daemon.change(|control| control.router.bring_back_statics(&drains_of(&control.drains, &daemon.links.latest())));
        let started = Instant::now();
        while !daemon.control.borrow().has_installed_all() && started.elapsed() < INSTALLING {
            tokio::time::sleep(POLL).await;
        }
    }
    tell_router(daemon);
    // BGP and VRRP must not bring traffic back before there are routes for it.
    if daemon.control.borrow().router.config.drain.command.is_some() {
        wait_until(daemon, PATIENCE, is_announced).await;
    }
    Ok(outcome(daemon, names, warning, run_command(daemon, "undrain", interface.as_deref()).await))
}

/// Undoes what the last stop has drained, once there are routes or no neighbor is going to answer.
async fn undo_stop(daemon: &Daemon) {
    let longest = |ospf: &Instance| {
        let dead = ospf.interfaces().filter(|it| it.speaks()).map(|it| it.config().dead()).max().unwrap_or_default();
        dead + Duration::from_secs(ospf.config().stub_router.on_startup.into())
    };
    let patience = daemon.control.borrow().router.ospf().map(longest).max().unwrap_or_default() + PATIENCE;
    wait_until(daemon, patience, |router| is_announced(router) && router.is_calm(daemon.control.borrow().clock.now()))
        .await;
    let _turn = daemon.draining.lock().await;
    let list = daemon.control.borrow().drains.clone();
    if list.by_stop && daemon.check_running().is_ok() {
        if list.router.is_none() {
            run_command(daemon, "undrain", None).await;
        }
        edit(daemon, |list| list.by_stop = false).await;
    }
}

/// After a start. With `is_cold`, the other daemons may have started too, and are told of the drains again.
pub async fn resume(daemon: Rc<Daemon>, is_cold: bool) {
    let turn = daemon.draining.lock().await;
    let (drains, by_stop) = (daemon.control.borrow().drains(), daemon.control.borrow().drains.by_stop);
    for drain in drains {
        tracing::warn!(
            "{} is still drained, since {}: `crowfly undrain` ends that",
            printable(drain.name()),
            drain.since
        );
        if is_cold {
            run_command(&daemon, "drain", drain.interface.as_deref()).await;
        }
    }
    drop(turn);
    if by_stop {
        undo_stop(&daemon).await;
    }
}

/// Keeps the names of the drained interfaces up to date, as VLANs come and go on top of them.
pub async fn follow_links(daemon: Rc<Daemon>) {
    loop {
        tokio::time::sleep(Duration::from_secs(1)).await;
        if !daemon.control.borrow().drains.interfaces.is_empty() && daemon.draining.try_lock().is_ok() {
            tell_router(&daemon);
        }
    }
}
