//! Start-up, memory and outages with many external routes, beside FRR and BIRD.
//!
//! `CROWFLY_BENCH_EXTERNALS` (a list with commas) and `CROWFLY_BENCH_RUNS` make a shorter run.

mod ipv6;
mod kernel;
mod lan;
mod rig;
mod small;
mod worst;

pub use ipv6::run_ipv6;
pub use kernel::run_kernel_failover;
pub use rig::kernel_routes;
pub use small::run_small;
pub use worst::run_worst;

use crate::page::OpenPage;
use crate::report::{Bound, Report};
use crate::support::network::Kind;
use anyhow::{Context, Result};
use rig::{BFD_INTERVAL_MS, Failure, Rig, Subject};
use std::collections::BTreeMap;

const AF_XDP: Subject = Subject {
    name: "crowfly, af_xdp engine",
    kind: Kind::Crowfly,
    tuned: false,
    engine: Some("af_xdp"),
    hosts: 0,
    is_watched: false,
};
/// On veth it takes the `xdp` engine.
const DEFAULT: Subject = Subject { name: "crowfly", engine: Some("auto"), ..AF_XDP };
const BIRD: Subject = Subject { name: "BIRD", kind: Kind::Bird, ..AF_XDP };
const FRR: Subject = Subject { name: "FRR", kind: Kind::Frr, ..AF_XDP };
const SUBJECTS: [Subject; 5] = [DEFAULT, AF_XDP, BIRD, FRR, Subject { name: "FRR, tuned", tuned: true, ..FRR }];

const FAILURES: [Failure; 3] = [Failure::Remote, Failure::Silent, Failure::Carrier];
const DEAD_SECONDS: u16 = 4;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Measure {
    Start,
    Memory,
    Outage(Failure),
}

impl Measure {
    fn name_and_unit(self) -> (&'static str, &'static str) {
        match self {
            Self::Start => ("start to all routes", "s"),
            Self::Memory => ("resident memory", "MB"),
            Self::Outage(Failure::Remote) => ("outage, remote link", "ms"),
            Self::Outage(Failure::Silent) => ("outage, silent failure", "ms"),
            Self::Outage(Failure::Carrier) => ("outage, carrier loss", "ms"),
        }
    }
}

/// By measure and subject.
type Medians = BTreeMap<(Measure, &'static str), f64>;

pub fn setting(name: &str, default: &str) -> Result<Vec<u32>> {
    let text = std::env::var(name).unwrap_or_else(|_| default.to_owned());
    text.split(',').map(|number| number.parse().ok().filter(|&number| number > 0).context(name.to_owned())).collect()
}

pub fn run(report: &mut Report) -> Result<()> {
    let runs = setting("CROWFLY_BENCH_RUNS", "3")?[0];
    let mut by_size = BTreeMap::new();
    for externals in setting("CROWFLY_BENCH_EXTERNALS", "1000,10000,100000")? {
        by_size.insert(externals, measure(report, &SUBJECTS, externals, runs)?);
    }
    report.note(
        "Probes are about 0.5 ms apart, so a shorter outage can read as 0. FRR is tuned by taking its SPF and LSA \
         throttles to their least. BIRD has no tuned row: its only such timer, the tick, is at its least by default.",
    );
    if let Some(large) = by_size.get(&100_000) {
        [DEFAULT, AF_XDP].iter().for_each(|ours| judge(report, ours.name, large, by_size.get(&1000)));
    }
    Ok(())
}

/// The same failures, beside a LAN whose hosts come and go.
pub fn run_busy(report: &mut Report) -> Result<()> {
    let busy = Subject { name: "crowfly, beside 20,000 hosts", hosts: 20_000, ..DEFAULT };
    measure(report, &[DEFAULT, busy], 100_000, setting("CROWFLY_BENCH_RUNS", "3")?[0]).map(drop)
}

/// The same failures, while `crowfly web` has a page open.
pub fn run_watched(report: &mut Report) -> Result<()> {
    let watched = Subject { name: "crowfly, with a page open", is_watched: true, ..DEFAULT };
    measure(report, &[DEFAULT, watched], 100_000, setting("CROWFLY_BENCH_RUNS", "3")?[0]).map(drop)
}

/// Each subject has a rig of its own. They take turns to be measured, and wait out their throttles together.
fn measure(report: &mut Report, subjects: &[Subject], externals: u32, runs: u32) -> Result<Medians> {
    let mut samples: BTreeMap<(Measure, usize), Vec<f64>> = BTreeMap::new();
    let mut rigs =
        subjects.iter().map(|&subject| Rig::new(subject, externals, DEAD_SECONDS)).collect::<Result<Vec<_>>>()?;
    rigs.iter_mut().try_for_each(Rig::wait_advertised)?;
    for (subject, rig) in rigs.iter_mut().enumerate() {
        let start = rig.start_subject().context(subjects[subject].name)?;
        samples.insert((Measure::Start, subject), vec![start.as_secs_f64()]);
        rig.wait_idle()?;
    }
    for (subject, rig) in rigs.iter().enumerate() {
        rig.network.wait_adjacencies(rig::SUBJECT, 2)?;
        rig.wait_idle()?;
        samples.insert((Measure::Memory, subject), vec![rig.resident()?]);
    }
    let watched = rigs.iter().zip(subjects).filter(|(_, subject)| subject.is_watched);
    let _pages = watched.map(|(rig, _)| OpenPage::on(rig.network.crowfly(rig::SUBJECT))).collect::<Result<Vec<_>>>()?;
    for _ in 0..runs {
        rigs.iter_mut().try_for_each(Rig::mend)?;
        rigs.iter_mut().zip(subjects).try_for_each(|(rig, subject)| rig.wait_mended().context(subject.name))?;
        rigs.iter().try_for_each(Rig::wait_idle)?;
        for failure in FAILURES {
            for (subject, rig) in rigs.iter_mut().enumerate() {
                let outage = rig.outage(failure).with_context(|| format!("{}, {failure:?}", subjects[subject].name))?;
                samples.entry((Measure::Outage(failure), subject)).or_default().push(outage.as_secs_f64() * 1e3);
            }
        }
    }
    let median = |((measure, subject), runs): ((Measure, usize), Vec<f64>)| {
        let ((name, unit), subject) = (measure.name_and_unit(), subjects[subject].name);
        ((measure, subject), report.figure(&format!("{name}, {externals} externals"), subject, unit, &runs))
    };
    Ok(samples.into_iter().map(median).collect())
}

fn judge(report: &mut Report, ours: &'static str, large: &Medians, small: Option<&Medians>) {
    let own = |measure| large[&(measure, ours)];
    let share = |measure| own(measure) / large[&(measure, BIRD.name)].min(large[&(measure, FRR.name)]);
    let mut target =
        |name: &str, measured, most| report.target(&format!("{ours}: {name}"), measured, Bound::AtMost(most));
    let [remote, silent, carrier] = FAILURES.map(Measure::Outage);
    target("outage on carrier loss / the better peer's", share(carrier), 1.0 / 50.0);
    if let Some(small) = small {
        target("outage on carrier loss beyond that at 1,000, ms", own(carrier) - small[&(carrier, ours)], 5.0);
    }
    target("outage on a remote failure / the better peer's", share(remote), 1.0 / 5.0);
    target("outage on a silent failure, ms", own(silent), f64::from(3 * BFD_INTERVAL_MS + 20));
    target("start to all routes / the better peer's", share(Measure::Start), 1.0);
    target("resident memory / BIRD's", own(Measure::Memory) / large[&(Measure::Memory, BIRD.name)], 1.0);
}
