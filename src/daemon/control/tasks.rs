//! What the tasks of the control thread share, and the loop that gives the router its turns.

use super::running::{Loaded, Running};
use super::standing::Standing;
use super::turn::Control;
use crate::daemon::access::Access;
use crate::daemon::blocks::Blocker;
use crate::daemon::links::Links;
use crate::daemon::machine::Supervision;
use crate::daemon::sampling::Sampler;
use crate::daemon::traffic::Meter;
use crate::host::table::Table;
use crate::routing::history::{Event, Kind};
use crate::status::counters::Counters;
use crate::status::printable;
use anyhow::{Result, ensure};
use sd_notify::NotifyState;
use std::cell::{Cell, RefCell};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::Notify;
use tokio::task::JoinHandle;

/// How the process is to end.
#[derive(Clone, Copy, Debug)]
pub struct Exit {
    /// Routes and settings stay for the next run. Otherwise the router first withdraws.
    pub hands_over: bool,
    /// The process becomes the next run.
    pub runs_again: bool,
}

/// What only a reload or a restart changes.
pub struct Tasks {
    /// While a reload waits to be confirmed, this is still the configuration from before it.
    pub confirmed: Running,
    pub applied: crate::host::store::applied::Applied,
    /// That reload's configuration, and the task that will roll it back.
    pub rollback: Option<(Loaded, JoinHandle<()>)>,
    pub metrics: Option<JoinHandle<()>>,
}

/// What the tasks of the control thread share. None holds a borrow while it waits.
pub struct Daemon {
    pub control: RefCell<Control>,
    pub wakeup: Arc<Notify>,
    pub table: Table,
    pub links: Links,
    pub meter: Meter,
    pub sampler: Sampler,
    pub blocker: Blocker,
    pub access: Access,
    pub config_path: PathBuf,
    pub state_folder: PathBuf,
    /// What a restart runs.
    pub program: PathBuf,
    /// Held for the whole of a reload or a restart.
    pub tasks: tokio::sync::Mutex<Tasks>,
    /// Held for the whole of a drain, which may come during those.
    pub draining: tokio::sync::Mutex<()>,
    pub standing: RefCell<Standing>,
    /// What `clear counters` found.
    pub cleared: RefCell<Counters>,
    pub exit: Cell<Option<Exit>>,
}

impl Daemon {
    /// For a change made between turns, after which a turn is due.
    pub fn change<T>(&self, change: impl FnOnce(&mut Control) -> T) -> T {
        self.wakeup.notify_one();
        change(&mut self.control.borrow_mut())
    }

    pub fn supervision(&self) -> Supervision {
        self.control.borrow().supervision.clone()
    }

    /// Logs it, and puts it into the history.
    pub fn note(&self, kind: Kind, text: &str) {
        tracing::info!("{}", printable(text));
        self.change(|control| control.router.history.note(Event::new(control.clock.now(), kind, text)));
    }

    pub fn check_running(&self) -> Result<()> {
        ensure!(self.exit.get().is_none() && !self.control.borrow().is_leaving, "the router is stopping");
        Ok(())
    }

    /// Refuses a reload or a restart while another is unfinished.
    pub fn check_idle(&self, tasks: &Tasks) -> Result<()> {
        self.check_running()?;
        ensure!(
            tasks.rollback.is_none(),
            "the last reload is not confirmed: run `crowfly confirm` or `crowfly rollback`"
        );
        Ok(())
    }

    pub async fn drive(&self) -> Result<Exit> {
        let (socket, clock) = self.change(|control| (control.ospf.watcher(), control.clock));
        let socket = socket?;
        loop {
            let deadline = self.control.borrow_mut().turn();
            let is_withdrawn = || self.control.borrow().router.ospf().all(|ospf| ospf.is_stopped());
            if let Some(exit) = self.exit.get().filter(|exit| exit.hands_over || is_withdrawn()) {
                return Ok(exit);
            }
            let wake = deadline.unwrap_or(clock.now() + Duration::from_secs(3600));
            if wake <= clock.now() {
                tokio::task::yield_now().await;
                continue;
            }
            tokio::select! {
                () = self.wakeup.notified() => {}
                () = socket.news() => {}
                () = tokio::time::sleep_until(clock.instant(wake).into()) => {}
            }
        }
    }
}

pub fn notify(state: &[NotifyState<'_>]) {
    let _ = sd_notify::notify(state);
}
