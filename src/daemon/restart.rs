//! A planned graceful restart, up to the end of this process (RFC 3623 §2.1).

use super::{Daemon, Exit, clock, notify, reload};
use crate::host::state::Ending;
use anyhow::{Result, ensure};
use sd_notify::NotifyState;
use std::time::{Duration, Instant};

/// For the neighbours to acknowledge. Longer than a retransmission takes by default.
const PATIENCE: Duration = Duration::from_secs(6);

/// Returns whether the restart is graceful. It cannot be if the router ID changes. Nothing happens
/// until the caller passes the result to [`finish`].
pub async fn announce(daemon: &Daemon) -> Result<bool> {
    let changes = daemon.changes.lock().await;
    changes.check_idle(daemon)?;
    let config = reload::read(daemon).await.map_err(|error| error.context("the router would not start again"))?;
    if !reload::changed_router_ids(&daemon.control.borrow().router, &config).is_empty() {
        return Ok(false);
    }
    let period = {
        let router = &daemon.control.borrow().router;
        ensure!(
            !router.ospf().any(|ospf| ospf.is_restarting()),
            "the last restart is still in progress: try again in a moment"
        );
        let adjacent = router.ospf().filter(|ospf| ospf.neighbors().any(|(_, neighbor)| neighbor.is_full()));
        adjacent.map(|ospf| u64::from(ospf.config.graceful_restart.grace_period)).max()
    };
    let ending =
        period.map_or(Ending::Stopped, |period| Ending::Restarting { until: clock::date().as_secs() + period });
    daemon.supervision().call(move |supervisor| supervisor.save(ending)).await??;
    tracing::info!("announcing a graceful restart");
    daemon.change(|control| {
        control.is_leaving = true;
        control.router.ospf_mut().for_each(|ospf| ospf.announce_restart(control.clock.now()));
    });
    let started = Instant::now();
    loop {
        tokio::time::sleep(Duration::from_millis(20)).await;
        if daemon.control.borrow().router.ospf().all(|ospf| ospf.is_acknowledged()) {
            return Ok(true);
        } else if started.elapsed() > PATIENCE {
            tracing::warn!("not every neighbor has acknowledged the restart, so some may route around this router");
            return Ok(true);
        }
    }
}

pub fn finish(daemon: &Daemon, is_graceful: bool, runs_again: bool) {
    notify(&[if runs_again { NotifyState::Reloading } else { NotifyState::Stopping }]);
    if is_graceful {
        daemon.change(|_| daemon.exit.set(Some(Exit { hands_over: true, runs_again })));
    } else {
        daemon.stop(runs_again);
    }
}
