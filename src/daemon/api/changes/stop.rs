//! A clean stop, up to the withdrawal from OSPF: it drains first, and says so if traffic still comes.

use super::{drain, transit};
use crate::daemon::control::tasks::{Daemon, Exit};
use crate::ospf::Instance;
use crate::routing::history::Kind;
use crate::status::{Answer, Finding, Query, Step};
use anyhow::Result;
use std::rc::Rc;
use std::time::{Duration, Instant};
use tokio::time::sleep;

/// The time over which the traffic is measured.
const WINDOW: Duration = Duration::from_millis(500);

fn stop_ospf(daemon: &Daemon) {
    daemon.change(|control| control.router.ospf_mut().for_each(|ospf| ospf.stop(control.clock.now())));
}

/// Transit packets a second. A router that has never forwarded any does not wait to find that out.
async fn rate(daemon: &Daemon) -> Result<u64> {
    let (before, started) = (transit::read(daemon, None).await?, Instant::now());
    if before.since(&Default::default()) == [0; 2] {
        return Ok(0);
    }
    sleep(WINDOW).await;
    let [packets, _] = transit::read(daemon, None).await?.since(&before);
    Ok((packets as f64 / started.elapsed().as_secs_f64()).ceil() as u64)
}

fn warn_of_cut_off(daemon: &Daemon) {
    let control = daemon.control.borrow();
    let answer = Answer::new(Query::CutOff(Default::default())).step(&control.router, &*control, control.clock.now());
    let Ok(Step::Done(items) | Step::More(items)) = answer else { return };
    for finding in items.into_iter().filter_map(|item| serde_json::from_value::<Finding>(item).ok()) {
        tracing::info!("before the stop, {}", finding.text);
    }
}

/// Has the command move what OSPF does not, and waits for that traffic to go.
async fn drain_by_command(daemon: &Daemon) -> Result<()> {
    let config = daemon.control.borrow().router.config.drain.clone();
    if config.command.is_none() {
        return Ok(());
    }
    let _turn = daemon.draining.lock().await;
    drain::edit(daemon, |list| list.by_stop = true).await;
    daemon.note(Kind::Drain, "drained the router, as it stops");
    drain::tell_router(daemon);
    if let Some((_, Ok(()))) = drain::run_command(daemon, "drain", None).await {
        let started = Instant::now();
        while rate(daemon).await? > 0 && started.elapsed() < config.patience() {}
    }
    Ok(())
}

async fn steer_away(daemon: &Daemon) -> Result<()> {
    warn_of_cut_off(daemon);
    drain_by_command(daemon).await?;
    // The last measurement has to end before the routes go.
    let wait = daemon.control.borrow().router.ospf().map(Instance::wait_before_stop).max().unwrap_or_default();
    if !wait.is_zero() {
        stop_ospf(daemon);
        sleep(wait.saturating_sub(WINDOW + WINDOW / 2)).await;
    }
    let packets = rate(daemon).await?;
    if packets > 0 {
        tracing::warn!(
            "{packets} transit packets a second still come, and forwarding is about to go off. OSPF has not moved them: have \
             `drain.command` move BGP and VRRP, or use `crowfly restart --exit`, after which the kernel goes on forwarding"
        );
    }
    wait.is_zero().then(|| stop_ospf(daemon));
    Ok(())
}

/// A second call skips all the waiting.
pub fn begin(daemon: &Rc<Daemon>, runs_again: bool) {
    let daemon = daemon.clone();
    if daemon.exit.replace(Some(Exit { hands_over: false, runs_again })).is_some() {
        return (0..2).for_each(|_| stop_ospf(&daemon));
    }
    tokio::task::spawn_local(async move {
        if let Err(error) = steer_away(&daemon).await {
            tracing::warn!("{error:#}");
            stop_ospf(&daemon);
        }
    });
}
