//! The worst outage after a remote link fails, in a network that has just seen other changes.
//!
//! `CROWFLY_BENCH_RUNS` sets the number of crowfly's failures. BIRD has a tenth as many, each in a quiet network.

use super::rig::{Failure, Rig, Subject};
use super::{BIRD, DEAD_SECONDS, DEFAULT, setting};
use crate::report::{Bound, Report};
use anyhow::{Context, Result};
use std::time::Duration;

const EXTERNALS: u32 = 100_000;
/// After the link has returned. Any sooner, the router that reports the failure would still be within its
/// MinLSInterval. Most of this range is within the SPF hold-down.
const PAUSE_MS: std::ops::Range<u64> = 1200..2000;

fn outages(subject: Subject, count: u32, mut fail: impl FnMut(&mut Rig) -> Result<Duration>) -> Result<Vec<f64>> {
    let mut rig = Rig::new(subject, EXTERNALS, DEAD_SECONDS)?;
    rig.wait_advertised()?;
    rig.start_subject()?;
    let mut outage = |number| {
        rig.mend()?;
        rig.wait_mended()?;
        if number == 0 {
            rig.wait_idle()?;
        }
        let milliseconds = fail(&mut rig)?.as_secs_f64() * 1e3;
        eprintln!("{}: failure {} of {count}: {milliseconds:.1} ms", subject.name, number + 1);
        Ok(milliseconds)
    };
    (0..count).map(&mut outage).collect::<Result<_>>().context(subject.name)
}

pub fn run_worst(report: &mut Report) -> Result<()> {
    let (count, mut random) = (setting("CROWFLY_BENCH_RUNS", "50")?[0], fastrand::Rng::with_seed(1));
    let ours = outages(DEFAULT, count, |rig| {
        std::thread::sleep(Duration::from_millis(random.u64(PAUSE_MS)));
        rig.outage_at_once(Failure::Remote)
    })?;
    let birds = outages(BIRD, count.div_ceil(10), |rig| rig.wait_idle().and_then(|()| rig.outage(Failure::Remote)))?;
    let measure = format!("outages when a remote link fails again and again, {EXTERNALS} externals");
    report.figure(&measure, DEFAULT.name, "ms", &ours);
    let share = ours.into_iter().fold(0.0, f64::max) / report.figure(&measure, BIRD.name, "ms", &birds);
    report.target("the worst outage on a remote failure / BIRD's median", share, Bound::AtMost(1.0 / 20.0));
    Ok(())
}
