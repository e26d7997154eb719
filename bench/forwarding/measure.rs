//! What is measured of a running forwarder, and the samples so far.

use super::forwarder::{Forwarder, Running};
use super::network::Network;
use super::traffic::Laps;
use crate::report::Report;
use anyhow::{Context, Result, ensure};
use std::collections::BTreeMap;
use std::time::{Duration, Instant};

pub const FEW_ROUTES: usize = 1000;
pub const MANY_ROUTES: usize = 500_000;

/// The simple IMIX: 7, 4 and 1.
const IMIX: [usize; 12] = [64, 594, 64, 64, 594, 64, 1518, 64, 594, 64, 64, 594];

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Measure {
    FewRoutes,
    ManyRoutes,
    Imix,
    LargeFrames,
    Latency,
    // These two come with `Latency`.
    LatencyTail,
    LatencyLoad,
    Idle,
}

impl Measure {
    pub const ALL: [Self; 6] =
        [Self::FewRoutes, Self::ManyRoutes, Self::Imix, Self::LargeFrames, Self::Latency, Self::Idle];

    fn labels(self) -> (&'static str, &'static str, &'static str) {
        match self {
            Self::FewRoutes => ("1000", "64-byte frames, 1,000 routes", "Mpps"),
            Self::ManyRoutes => ("500000", "64-byte frames, 500,000 routes", "Mpps"),
            Self::Imix => ("imix", "IMIX, 500,000 routes", "Mpps"),
            Self::LargeFrames => ("1500", "1500-byte frames, 500,000 routes", "Mpps"),
            Self::Latency => ("latency", "Latency at half load, median", "µs"),
            Self::LatencyTail => ("latency", "Latency at half load, 99th percentile", "µs"),
            Self::LatencyLoad => ("latency", "Load reached while timing latency", "% of the highest rate"),
            Self::Idle => ("idle", "Idle router, a hello a second on each port", "% of a core"),
        }
    }

    pub fn key(self) -> &'static str {
        self.labels().0
    }

    pub fn title(self) -> &'static str {
        self.labels().1
    }

    pub fn routes(self) -> usize {
        if matches!(self, Self::FewRoutes | Self::Idle) { FEW_ROUTES } else { MANY_ROUTES }
    }

    /// More for the measures that the targets are about.
    pub fn rounds(self) -> usize {
        if matches!(self, Self::FewRoutes | Self::ManyRoutes | Self::Latency) { 21 } else { 5 }
    }

    pub fn take(
        self,
        network: &Network,
        forwarder: Forwarder,
        running: &Running,
        time: Duration,
        samples: &mut Samples,
    ) -> Result<()> {
        let rate = |sizes: &[usize]| {
            let rate = network.on_core(network.core, |tester| tester.saturate(Laps::Endless, sizes, time))?;
            ensure!(rate > 0.0, "nothing was forwarded");
            Ok(rate)
        };
        let highest = samples.0.get(&(Self::ManyRoutes, forwarder)).and_then(|runs| runs.last().copied());
        let mut record = |measure, value| samples.0.entry((measure, forwarder)).or_default().push(value);
        match self {
            Self::FewRoutes | Self::ManyRoutes => record(self, rate(&[64])? / 1e6),
            Self::Imix => record(self, rate(&IMIX)? / 1e6),
            Self::LargeFrames => record(self, rate(&[1500])? / 1e6),
            Self::Latency | Self::LatencyTail | Self::LatencyLoad => {
                let Some(core) = network.spare_core else { return Ok(()) };
                let highest = highest.map_or_else(|| rate(&[64]), |millions| Ok(millions * 1e6))?;
                let delays = network.on_core(core, |tester| tester.delays(highest / 2.0, time))?;
                record(Self::Latency, delays.quantile(0.5).as_secs_f64() * 1e6);
                record(Self::LatencyTail, delays.quantile(0.99).as_secs_f64() * 1e6);
                record(Self::LatencyLoad, 100.0 * delays.frames as f64 / time.as_secs_f64() / highest);
            }
            Self::Idle => {
                if let Running::Crowfly(router, _) = running
                    && forwarder != Forwarder::BusyPolling
                {
                    record(self, 100.0 * share_of_a_core(router.process.id())?);
                }
            }
        }
        Ok(())
    }
}

/// The time for which a process's threads have run.
fn cpu_time(process: u32) -> Result<Duration> {
    let of_thread = |thread: std::io::Result<std::fs::DirEntry>| {
        let statistics = std::fs::read_to_string(thread?.path().join("schedstat"))?;
        Ok(Duration::from_nanos(statistics.split(' ').next().context("no time")?.parse()?))
    };
    std::fs::read_dir(format!("/proc/{process}/task"))?.map(of_thread).sum()
}

fn share_of_a_core(process: u32) -> Result<f64> {
    let (before, start) = (cpu_time(process)?, Instant::now());
    std::thread::sleep(Duration::from_secs(2));
    Ok(cpu_time(process)?.saturating_sub(before).div_duration_f64(start.elapsed()))
}

#[derive(Default)]
pub struct Samples(BTreeMap<(Measure, Forwarder), Vec<f64>>);

/// The medians that were reported.
pub type Medians = BTreeMap<(Measure, Forwarder), f64>;

impl Samples {
    pub fn runs(&self, measure: Measure, forwarder: Forwarder) -> Option<&[f64]> {
        self.0.get(&(measure, forwarder)).map(Vec::as_slice)
    }

    pub fn report(&self, report: &mut Report) -> Medians {
        if self.0.keys().any(|(measure, _)| *measure == Measure::Latency) {
            report.note(
                "Latency runs from the tester back to the tester, with 64-byte frames, 500,000 routes and half \
                 of each forwarder's own highest rate. A second core spaces the frames.",
            );
        }
        let figure = |(&(measure, forwarder), runs): (&(Measure, Forwarder), &Vec<f64>)| {
            ((measure, forwarder), report.figure(measure.title(), forwarder.name(), measure.labels().2, runs))
        };
        self.0.iter().map(figure).collect()
    }
}
