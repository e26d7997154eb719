//! Learning, renewing and withdrawing a million externals, beside BIRD in crowfly's place.
//!
//! The router has two neighbors, which both advertise every prefix. A step ends when the kernel has the routes, the
//! router has passed each LSA on to the other neighbor, and it is idle. `CROWFLY_BENCH_EXTERNALS` (a list with commas),
//! `CROWFLY_BENCH_RUNS` and `CROWFLY_BENCH_NO_PEERS` make a shorter run.

mod source;

use crate::recovery::{kernel_routes, setting};
use crate::report::{Bound, Report};
use crate::support::network::{Kind, Link, Network, P2P};
use anyhow::{Context, Result, ensure};
use crowfly::internals::ospf::wire::LsAge;
use nix::poll::{PollFd, PollFlags, poll};
use source::{DEAD_SECONDS, Lsas, Source};
use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

const SUBJECT: usize = 1;
const STEPS: [&str; 3] = ["learn", "renew", "withdraw"];
const LIMIT: Duration = Duration::from_secs(300);
/// A router is busy if it has used half a processor over so many looks. BIRD walks its database every second, so over
/// a shorter time it would never be idle.
const LOOKS: usize = 66;
const LOOK_EVERY: Duration = Duration::from_millis(15);
/// Longer than MinLSArrival, and than BIRD's tick.
const QUIET: Duration = Duration::from_millis(1500);

struct Rig {
    network: Network,
    sources: [Source; 2],
}

impl Rig {
    fn new(kind: Kind) -> Result<Self> {
        // The last two are never started: the sources stand in their namespaces.
        let mut network = Network::of(&[kind, Kind::Bird, Kind::Bird])?;
        let mut open = |number: usize| {
            let cost = 10 + 5 * number as u16;
            network.link(&[SUBJECT, 2 + number], Link { cost, dead: DEAD_SECONDS, retransmit: 5, ..P2P })?;
            network[2 + number].namespace.enter(|| Source::open(number))
        };
        Ok(Self { sources: [open(0)?, open(1)?], network })
    }

    /// Serves `lsas` until the kernel's count of routes `is_right` and all is quiet. Returns when it last was not.
    fn serve(&mut self, lsas: &Lsas, is_right: impl Fn(u32) -> bool) -> Result<Instant> {
        let (start, process) = (Instant::now(), self.network.speaker(SUBJECT).processes()[0]);
        let (mut looks, mut last_look, mut last_busy, mut last_count) = (VecDeque::new(), start, start, start);
        loop {
            poll(&mut self.sources.each_ref().map(|it| PollFd::new(it.socket(), PollFlags::POLLIN)), 5u8)?;
            for number in 0..2 {
                let passed_on = self.sources[1 - number].passed_on();
                self.sources[number].turn(lsas, passed_on)?;
            }
            if last_look.elapsed() < LOOK_EVERY {
                continue;
            }
            last_look = Instant::now();
            ensure!(start.elapsed() < LIMIT, "it had not finished after {LIMIT:?}");
            let used = process.busy()?;
            looks.push_back((last_look, used));
            if let Some((then, before)) = (looks.len() > LOOKS).then(|| looks.pop_front()).flatten()
                && 2 * (used - before) > last_look - then
            {
                last_busy = looks.iter().find(|(_, since)| *since == used).map_or(last_look, |(at, _)| *at);
            }
            let end = self.sources.iter().map(|source| source.last_busy).fold(last_busy, Instant::max);
            // Counting the kernel's routes takes a processor, so it waits for the quiet.
            if end.max(last_count).elapsed() >= QUIET && self.sources.iter().all(Source::is_done) {
                if is_right(kernel_routes(&self.network[SUBJECT].namespace)?) {
                    return Ok(end);
                }
                last_count = Instant::now();
            }
        }
    }
}

/// The processor time of the calling thread, which is the sources'.
fn own_time() -> Result<Duration> {
    Ok(nix::time::ClockId::CLOCK_THREAD_CPUTIME_ID.now()?.into())
}

/// Returns the seconds of each step, the resident megabytes after each, the sources' share of a processor, and their stalls.
fn measure(kind: Kind, externals: u32) -> Result<[f64; 8]> {
    let (mut rig, mut figures, mut sources_time) = (Rig::new(kind)?, [0.0; 8], Duration::ZERO);
    for (step, edition, age) in [(0, 0, LsAge::default()), (1, 1, LsAge::default()), (2, 1, LsAge::MAX)] {
        let lsas = Lsas::new(externals, edition, age);
        let (start, before) = (Instant::now(), own_time()?);
        match step {
            0 => rig.network.start_router(SUBJECT)?,
            _ => rig.sources.iter_mut().for_each(|source| source.flood(&lsas)),
        }
        let is_right = |routes| if age == LsAge::MAX { routes < 100 } else { routes > externals };
        figures[step] = (rig.serve(&lsas, is_right).context(STEPS[step])? - start).as_secs_f64();
        sources_time += own_time()? - before;
        figures[3 + step] = rig.network.speaker(SUBJECT).processes()[0].resident()? as f64 / 1e6;
    }
    figures[6] = 100.0 * sources_time.as_secs_f64() / figures[..3].iter().sum::<f64>();
    figures[7] = rig.sources.iter().map(|source| f64::from(source.stalls)).sum();
    Ok(figures)
}

pub fn run(report: &mut Report) -> Result<()> {
    let (runs, mut medians) = (setting("CROWFLY_BENCH_RUNS", "3")?[0], BTreeMap::new());
    let subjects = [("crowfly", Kind::Crowfly), ("BIRD", Kind::Bird)];
    let subjects = &subjects[..if std::env::var_os("CROWFLY_BENCH_NO_PEERS").is_some() { 1 } else { 2 }];
    let measures = STEPS.map(|step| (step.to_owned(), "s")).into_iter();
    let measures = measures.chain(STEPS.map(|step| (format!("resident memory after the step: {step}"), "MB")));
    let measures = measures.chain([
        ("the sources' load with".to_owned(), "% of a core"),
        ("the sources' retransmissions with".to_owned(), "times"),
    ]);
    for externals in setting("CROWFLY_BENCH_EXTERNALS", "100000,1000000")? {
        let mut samples = BTreeMap::<_, Vec<_>>::new();
        for (name, kind) in (0..runs).flat_map(|_| subjects) {
            let figures = measure(*kind, externals).context(*name)?;
            eprintln!("{name}, {externals} externals: {figures:.1?}");
            samples.entry(*name).or_default().push(figures);
        }
        for (place, (measure, unit)) in measures.clone().enumerate() {
            for (name, runs) in &samples {
                let runs = Vec::from_iter(runs.iter().map(|figures| figures[place]));
                let median = report.figure(&format!("{measure} {externals} externals"), name, unit, &runs);
                medians.insert((*name, externals, place), median);
            }
        }
    }
    let mut judge = |name: String, place, against, most| {
        if let Some((ours, other)) = medians.get(&("crowfly", 1_000_000, place)).zip(against) {
            report.target(&name, ours / other, Bound::AtMost(most));
        }
    };
    for (place, step) in STEPS.iter().enumerate() {
        judge(format!("{step} 1,000,000 externals / 100,000"), place, medians.get(&("crowfly", 100_000, place)), 12.0);
        judge(format!("{step} 1,000,000 externals / BIRD"), place, medians.get(&("BIRD", 1_000_000, place)), 1.0);
    }
    judge("bytes for each of 1,000,000 routes".to_owned(), 3, Some(&1.0), 400.0);
    Ok(())
}
