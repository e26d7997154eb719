//! The life of the process: starting the tasks, answering signals, and ending or running again.

use super::{logging, startup};
use crate::daemon::access::{self, Access};
use crate::daemon::api::changes::{apply, blocks, drain, reload, rollback, stop};
use crate::daemon::api::{listener, server};
use crate::daemon::blocks::{Blocker, Change};
use crate::daemon::control::running::Running;
use crate::daemon::control::standing::Standing;
use crate::daemon::control::tasks::{Daemon, Exit, Tasks, notify};
use crate::daemon::control::turn::Control;
use crate::daemon::control::{hindrance_log, ipv6};
use crate::daemon::links::Links;
use crate::daemon::sampling::Sampler;
use crate::daemon::traffic::Meter;
use crate::dataplane::OnClose;
use crate::host::features;
use crate::host::store::applied::Applied;
use crate::host::store::drains::DrainList;
use crate::host::store::files;
use crate::host::store::kept::Kept;
use crate::host::store::lasting::Lasting;
use crate::host::store::state::{Ending, StateFile};
use crate::host::table::Table;
use crate::routing::history::{Event, Kind};
use anyhow::{Context, Result};
use sd_notify::NotifyState;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::Duration;
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::{LocalSet, spawn_local};

pub struct Options {
    pub config: PathBuf,
    /// By default, that of the namespace and the table.
    pub socket: Option<PathBuf>,
    pub state_folder: PathBuf,
}

/// Runs on the control thread, so that systemd restarts a router whose control thread hangs.
async fn tick() {
    loop {
        tokio::time::sleep(sd_notify::watchdog_enabled().map_or(Duration::MAX, |limit| limit / 3).min(logging::WINDOW))
            .await;
        notify(&[NotifyState::Watchdog]);
        logging::report_suppressed();
    }
}

/// The kernel keeps its copy of the blocks for as long as it forwards anything.
async fn leave_blocks(blocker: &Blocker, links: &Links) {
    if links.afresh().is_ok_and(|all| !features::forwards_anything(&all)) {
        let _ = blocker
            .change(Change::Leave)
            .await
            .inspect_err(|error| tracing::warn!("the blocks stay in nftables: {error:#}"));
    }
}

/// The first entry of the history.
fn start_event(control: &Control, last: Ending) -> Event {
    let after = match last {
        Ending::Stopped => "",
        Ending::Running => ", after a crash",
        Ending::Restarting { .. } => ", in a graceful restart",
    };
    Event::new(control.clock.now(), Kind::Start, &format!("crowfly {} has started{after}", env!("CARGO_PKG_VERSION")))
}

async fn serve(options: &Options, program: PathBuf, confirmed: Running, table: Table) -> Result<(Rc<Daemon>, Exit)> {
    let mut terminate = signal(SignalKind::terminate())?;
    let (mut interrupt, mut hang_up) = (signal(SignalKind::interrupt())?, signal(SignalKind::hangup())?);
    let config = confirmed.loaded.config.clone();
    let (parts, block_writer) = startup::prepare(&config, table)?;
    let (table, links, wakeup) = (parts.table.clone(), parts.links.clone(), parts.diverted.wakeup.clone());
    let socket = options.socket.clone().unwrap_or_else(|| files::default_socket(&table));
    let (control_listener, _socket_file) = listener::bind_control(&socket)?;
    let metrics_listener = listener::bind_metrics(config.metrics.listen)?;
    let (expired, expiries) = tokio::sync::mpsc::unbounded_channel();
    let blocker = Blocker::start(&table, &options.state_folder, block_writer, expired)?;
    let (drains, unread) = DrainList::load_or_set_aside(&DrainList::path(&options.state_folder, &table));
    let unread = unread
        .map(|cause| format!("any drains of the last run are undone: {cause}"))
        .inspect(|it| tracing::warn!("{it}"));
    let state = StateFile::open(&options.state_folder, &table);
    let last_ending = state.state().ending;
    let mut applied = Applied::open(&options.state_folder, &table);
    let (earlier, before) = (confirmed.loaded.earlier(&applied, &options.config), applied.sources.clone());
    applied.add(&confirmed.loaded.source);
    let control = startup::start(&confirmed.loaded, earlier, parts, (state, drains.unwrap_or_default()), &blocker);
    applied.set(if control.is_ok() { vec![confirmed.loaded.source.clone()] } else { before });
    if control.is_err() {
        leave_blocks(&blocker, &links).await;
    }
    let mut control = control?;
    control.router.history.note(start_event(&control, last_ending));
    if confirmed.is_settled() {
        let _ = confirmed.save().inspect_err(|error| tracing::warn!("{error:#}"));
    }
    tracing::info!("crowfly {} is forwarding, with router ID {}", env!("CARGO_PKG_VERSION"), control.router.router_id);

    let rolled_back =
        (!confirmed.is_settled()).then(|| "the file had been tried and given up before this start".to_owned());
    let standing =
        Standing::new(confirmed.loaded.source.clone(), Kept::open(&options.state_folder, &table), rolled_back);
    let access = Access::new(socket);
    access.set_readers(access::group_of(&config));
    let (tasks, (cleared, exit, draining)) =
        (Tasks { confirmed, applied, rollback: None, metrics: None }.into(), Default::default());
    let meter = Meter::new(links.clone(), control.observer.totals.clone());
    let sampler = Sampler::new(
        table.clone(),
        links.clone(),
        meter.clone(),
        control.observer.clone(),
        control.installer.fib.clone(),
    );
    sampler.configure(&config, control.router.router_id);
    let daemon = Rc::new(Daemon {
        control: control.into(),
        wakeup,
        table,
        links,
        meter,
        sampler,
        blocker,
        access,
        config_path: options.config.clone(),
        state_folder: options.state_folder.clone(),
        program,
        tasks,
        draining,
        standing: Standing { drain_fault: unread, ..standing }.into(),
        cleared,
        exit,
    });
    apply::serve_metrics(&daemon, &mut *daemon.tasks.lock().await, metrics_listener);
    spawn_local(rollback::keep_first(daemon.clone()));
    spawn_local(drain::resume(daemon.clone(), last_ending == Ending::Stopped));
    spawn_local(drain::follow_links(daemon.clone()));
    spawn_local(blocks::remove_strays(daemon.clone()));
    spawn_local(blocks::note_expiries(daemon.clone(), expiries));
    spawn_local(server::serve(daemon.clone(), control_listener));
    spawn_local(tick());
    spawn_local(ipv6::await_forwarding(daemon.clone()));
    spawn_local(hindrance_log::run(daemon.clone()));
    let signalled = daemon.clone();
    spawn_local(async move {
        loop {
            tokio::select! {
                _ = terminate.recv() => {}
                _ = interrupt.recv() => {}
                _ = hang_up.recv() => {
                    spawn_local(reload::on_signal(signalled.clone()));
                    continue;
                }
            }
            tracing::info!("stopping");
            notify(&[NotifyState::Stopping]);
            stop::begin(&signalled, false);
        }
    });
    notify(&[NotifyState::Ready]);
    let exit = daemon.drive().await?;
    daemon.change(|control| {
        control.is_leaving = true;
        control.share_neighbors(control.clock.now());
    });
    Ok((daemon, exit))
}

/// Returns only if it fails.
fn run_again(program: &Path) -> Result<()> {
    let error = std::process::Command::new(program).args(std::env::args_os().skip(1)).exec();
    Err(error).context(format!("cannot run {} again", program.display()))
}

pub fn run(options: &Options) -> Result<()> {
    // With a thread missing, packets would be swallowed. Without the process, the kernel forwards.
    std::panic::set_hook(Box::new(|panic| {
        tracing::error!("{panic}: exiting, so that the kernel forwards");
        std::process::exit(1);
    }));
    // Asked now, as an upgrade will have replaced the file.
    let program = std::env::current_exe().context("cannot find this program's own file")?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let (running, table) = Running::at_start(&options.config, &options.state_folder)?;
    let fall_back = running.fall_back();
    let (daemon, exit) = match LocalSet::new().block_on(&runtime, serve(options, program.clone(), running, table)) {
        Err(error) if fall_back() => {
            tracing::error!("the restart has failed, so the configuration from before runs again: {error:#}");
            return run_again(&program);
        }
        served => served?,
    };
    let daemon = Rc::into_inner(daemon).context("a task outlived the control loop")?;
    let Control { kernel, supervision, .. } = daemon.control.into_inner();
    let on_close = if exit.hands_over || exit.runs_again { OnClose::HandOver } else { OnClose::Remove };
    // The workers go on until the kernel has every route, or go first if the routes are to go.
    let close_ports = || runtime.block_on(supervision.close_ports(on_close));
    if !exit.hands_over {
        close_ports()?;
        runtime.block_on(supervision.stop_forwarding())?;
    }
    kernel.finish(exit.hands_over);
    close_ports()?;
    runtime.block_on(supervision.end(exit.hands_over))?;
    if !exit.hands_over {
        runtime.block_on(leave_blocks(&daemon.blocker, &daemon.links));
        daemon.tasks.into_inner().applied.set(Vec::new());
    }
    runtime.shutdown_background();
    if exit.runs_again {
        return run_again(&program);
    }
    tracing::info!("{}", if exit.hands_over { "exiting; the kernel forwards until the next start" } else { "stopped" });
    Ok(())
}
