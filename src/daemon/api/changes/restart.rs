//! A planned graceful restart, up to the end of this process (RFC 3623 §2.1).

use super::{apply, stop};
use crate::daemon::control::tasks::{Daemon, Exit, notify};
use crate::daemon::control::turn::Control;
use crate::daemon::threads::clock;
use crate::host::store::state::{Ending, Handover};
use anyhow::{Context, Result, ensure};
use sd_notify::NotifyState;
use std::rc::Rc;
use std::time::{Duration, Instant};

/// For the neighbours to acknowledge. Longer than a retransmission takes by default.
const PATIENCE: Duration = Duration::from_secs(6);

/// Has the program that is to take over say whether it would start. After an upgrade that is not this one.
async fn check_successor(daemon: &Daemon) -> Result<()> {
    let mut doctor = std::process::Command::new(&daemon.program);
    doctor.arg("doctor").arg("--config").arg(&daemon.config_path).env_remove("NOTIFY_SOCKET");
    let output = tokio::task::spawn_blocking(move || doctor.output()).await?;
    let output = output.with_context(|| format!("cannot run {}", daemon.program.display()))?;
    let (findings, complaint) = (String::from_utf8_lossy(&output.stdout), String::from_utf8_lossy(&output.stderr));
    let failures = Vec::from_iter(findings.lines().filter_map(|line| line.strip_prefix("FAIL")).map(str::trim));
    ensure!(
        output.status.success(),
        "{}",
        if failures.is_empty() { complaint.trim().to_owned() } else { failures.join("; ") }
    );
    Ok(())
}

/// Returns whether the restart is graceful. It cannot be if the router ID changes. Nothing happens
/// until the caller passes the result to [`finish`].
pub async fn announce(daemon: &Daemon, runs_again: bool) -> Result<bool> {
    let tasks = daemon.tasks.lock().await;
    daemon.check_idle(&tasks)?;
    let (file, _) =
        apply::read(daemon, None).await.map_err(|error| error.context("the router would not start again"))?;
    ensure!(
        !tasks.confirmed.has_rejected(&file),
        "{}, with the files that it names, has been tried and rolled back: undo the edit, or apply it with `crowfly reload`",
        daemon.config_path.display()
    );
    let config = file.config;
    if runs_again {
        check_successor(daemon).await.context("the router would not start again")?;
        // `doctor` cannot tell who holds an address.
        apply::check_metrics(&daemon.control.borrow().router.config, &config)
            .context("the router would not start again")?;
        if config != tasks.confirmed.loaded.config {
            let confirmed = tasks.confirmed.clone();
            let saved = tokio::task::spawn_blocking(move || confirmed.stand_by()).await?;
            saved.context("the router could not return to this configuration if the new one failed")?;
        }
    }
    if !apply::changed_router_ids(&daemon.control.borrow().router, &config).is_empty() {
        return Ok(false);
    }
    let period = {
        let router = &daemon.control.borrow().router;
        ensure!(
            !router.ospf().any(|ospf| ospf.is_restarting()),
            "the last restart is still in progress: try again in a moment"
        );
        router.grace_period()
    };
    let until = |period: Duration| Ending::Restarting { until: clock::date().as_secs() + period.as_secs() };
    let ending = period.map_or(Ending::Stopped, until);
    save(daemon, ending).await?;
    tracing::info!("announcing a graceful restart");
    daemon.change(|control| {
        control.is_leaving = true;
        control.liveness.announce_absence(period.unwrap_or_default());
        control.router.ospf_mut().for_each(|ospf| ospf.announce_restart(control.clock.now()));
    });
    let is_acknowledged = |control: &Control| {
        control.router.ospf().all(|ospf| ospf.is_acknowledged()) && control.liveness.is_absence_agreed()
    };
    let started = Instant::now();
    loop {
        tokio::time::sleep(Duration::from_millis(20)).await;
        if is_acknowledged(&daemon.control.borrow()) {
            break;
        } else if started.elapsed() > PATIENCE {
            tracing::warn!("not every neighbor has acknowledged the restart, so some may route around this router");
            break;
        }
    }
    // Only now is it known which BFD sessions will wait. The restart is announced, so it goes on regardless.
    let _ = save(daemon, ending).await.inspect_err(|error| tracing::warn!("{error:#}"));
    Ok(true)
}

async fn save(daemon: &Daemon, ending: Ending) -> Result<()> {
    let handover = {
        let control = daemon.control.borrow();
        control.liveness.hand_over(Handover::of(&control.router))
    };
    daemon.supervision().hand_over(ending, handover).await
}

pub fn finish(daemon: &Rc<Daemon>, is_graceful: bool, runs_again: bool) {
    notify(&[if runs_again { NotifyState::Reloading } else { NotifyState::Stopping }]);
    if is_graceful {
        daemon.change(|_| daemon.exit.set(Some(Exit { hands_over: true, runs_again })));
    } else {
        stop::begin(daemon, runs_again);
    }
}
