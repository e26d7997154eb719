//! Learning, renewing and withdrawing a million externals.

use super::AF_XDP;
use super::rig::{ADVERTISERS, LIMIT, Rig, SUBJECT};
use crate::report::{Bound, Report};
use crate::support::network::{Plan, Speaker};
use crate::support::wait_within;
use anyhow::{Result, ensure};
use std::time::Instant;

/// BIRD sends no hello while it reads a million routes, which takes longer than the other runs' 4 s.
const DEAD_SECONDS: u16 = 20;

pub fn run_million(report: &mut Report) -> Result<()> {
    let (_, small) = learn(report, 100_000)?;
    let (mut rig, large) = learn(report, 1_000_000)?;
    report.target("start to 1,000,000 routes / to 100,000", large[0] / small[0], Bound::AtMost(12.0));
    report.target("memory at 1,000,000 / at 100,000", large[1] / small[1], Bound::AtMost(12.0));

    // A real refresh is half an hour away. A new metric also brings a new instance of every LSA.
    let renew = |plan: &mut Plan| plan.externals.iter_mut().for_each(|externals| externals.metric = 19);
    let seconds = change(&mut rig, renew, |rig| {
        let routes =
            |prefix| rig.network.crowfly(SUBJECT).show::<serde_json::Value>(&format!("routes --prefix {prefix}"));
        Ok(routes("240.0.0.0/24")?[0]["cost"] == 19 && routes("255.66.63.0/24")?[0]["cost"] == 19)
    })?;
    report.figure("renew 1000000 externals", AF_XDP.name, "s", &[seconds]);
    let seconds = change(&mut rig, |plan| plan.externals = None, |rig| Ok(rig.kernel_routes()? < 100))?;
    report.figure("withdraw 1000000 externals", AF_XDP.name, "s", &[seconds]);

    let lost = rig.network.crowfly(SUBJECT).counters()?.ospf.adjacencies_lost;
    report.target("adjacencies lost with 1,000,000 externals", lost as f64, Bound::AtMost(0.0));
    report.note(format!("The runs for a million externals have a dead interval of {DEAD_SECONDS} s, for BIRD's sake."));
    Ok(())
}

/// Returns the running rig, its start-up time and its memory.
fn learn(report: &mut Report, externals: u32) -> Result<(Rig, [f64; 2])> {
    let mut rig = Rig::new(AF_XDP, externals, DEAD_SECONDS)?;
    rig.wait_advertised()?;
    let before = rig.busy(&ADVERTISERS)?;
    let seconds = rig.start_subject()?.as_secs_f64();
    rig.network.wait_adjacencies(SUBJECT, 2)?;
    rig.wait_idle()?;
    let subject = format!("crowfly, {externals} externals");
    report.figure("scale: processor time of the start", &subject, "s", &[rig.busy(&[SUBJECT])?.as_secs_f64()]);
    let peers = (rig.busy(&ADVERTISERS)? - before).as_secs_f64();
    report.figure("scale: processor time of the start", &format!("both BIRDs, {externals} externals"), "s", &[peers]);
    let figures = [
        report.figure("scale: start to all routes", &subject, "s", &[seconds]),
        report.figure("scale: resident memory", &subject, "MB", &[rig.resident()?]),
    ];
    Ok((rig, figures))
}

/// Edits both advertisers' plans, and returns the seconds until `done` holds and all are idle.
fn change(rig: &mut Rig, edit: impl Fn(&mut Plan), done: impl Fn(&Rig) -> Result<bool>) -> Result<f64> {
    let start = Instant::now();
    for router in ADVERTISERS {
        edit(&mut rig.network[router]);
        if let Speaker::Bird(bird) = rig.network.speaker(router) {
            bird.reconfigure(&rig.network[router].for_bird())?;
        }
    }
    wait_within(LIMIT, "the change to arrive", || {
        ensure!(done(rig)?, "it has not");
        Ok(())
    })?;
    rig.wait_idle()?;
    Ok(start.elapsed().as_secs_f64())
}
