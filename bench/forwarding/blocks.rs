//! How soon a block acts, and what blocks cost the traffic that passes.

use super::forwarder::engine;
use super::layers::saturate;
use super::measure::FEW_ROUTES;
use super::network::Network;
use super::watching::with_and_without;
use crate::report::{Bound, Report};
use crate::support::{Crowfly, Namespace, Probe, crowfly, host, output_of};
use anyhow::{Context, Result};
use crowfly::internals::net::Family;
use std::io::Write;
use std::net::Ipv4Addr;
use std::time::{Duration, Instant};
use tempfile::NamedTempFile;

const MANY: usize = 100_000;
const ROUNDS: usize = 15;
const PATHS: [(&str, &str); 3] = [
    ("xdp", "{dataplane: {engine: xdp}, interfaces: {a: {}, b: {}}}"),
    ("af_xdp", "{dataplane: {engine: af_xdp}, interfaces: {a: {}, b: {}}}"),
    ("the kernel", "interfaces: {a: {port: false}, b: {}}"),
];

/// Addresses from all over, so that some lie close to those of the traffic.
fn list() -> Result<NamedTempFile> {
    let (mut file, mut random) = (NamedTempFile::new()?, fastrand::Rng::with_seed(1));
    let lines = std::iter::repeat_with(|| format!("{}\n", Ipv4Addr::from(random.u32(11 << 24..))));
    file.write_all(String::from_iter(lines.take(MANY)).as_bytes())?;
    Ok(file)
}

/// Returns the seconds that it took.
fn block_all(router: &Crowfly, list: &NamedTempFile) -> Result<f64> {
    let started = Instant::now();
    output_of(router.command("block --for 1h").stdin(list.reopen()?))?;
    Ok(started.elapsed().as_secs_f64())
}

/// The milliseconds from the start of the command to the last packet that passes.
fn delay(router: &Crowfly, [from, to]: &[Namespace; 2]) -> Result<f64> {
    let probe = Probe::start(from, &[to], vec!["10.1.2.2".parse()?], Duration::from_micros(200))?;
    probe.run_in_real_time()?;
    probe.wait_flowing(0, 20)?;
    let started = Instant::now();
    router.ask("block 10.1.1.2")?;
    std::thread::sleep(Duration::from_millis(200));
    let last = probe.finish()?.last_passed.context("no probe has passed")?;
    router.ask("unblock 10.1.1.2")?;
    Ok(last.saturating_duration_since(started).as_secs_f64() * 1e3)
}

fn times(report: &mut Report, list: &NamedTempFile) -> Result<()> {
    for (path, config) in PATHS {
        let namespace = Namespace::new("router")?;
        let hosts = [host(&namespace, "a", "10.1.1")?, host(&namespace, "b", "10.1.2")?];
        let router = crowfly(&namespace, config)?;
        let delays = |report: &mut Report, case: &str| {
            let runs = (0..ROUNDS).map(|_| delay(&router, &hosts)).collect::<Result<Vec<_>>>()?;
            report.figure(&format!("Until a block acts, {case}"), path, "ms", &runs);
            let longest = runs.into_iter().fold(0.0, f64::max);
            report.target(&format!("{path}: the slowest block {case}, ms"), longest, Bound::AtMost(100.0));
            anyhow::Ok(())
        };
        delays(report, "alone")?;
        let runs = (0..3).map(|_| router.ask("unblock --all").and_then(|_| block_all(&router, list)));
        report.figure("Adding 100,000 blocks", path, "s", &runs.collect::<Result<Vec<_>>>()?);
        delays(report, "beside 100,000")?;
    }
    Ok(())
}

pub fn run(report: &mut Report) -> Result<()> {
    let list = list()?;
    times(report, &list)?;
    let network = Network::new(Family::Ipv4, FEW_ROUTES)?;
    let router = engine(&network, "engine: xdp, ")?;
    let [with, without] = with_and_without(|has_blocks| {
        if has_blocks { block_all(&router, &list).map(drop) } else { router.ask("unblock --all").map(drop) }?;
        saturate(&network)
    })?;
    let measure = "64-byte frames, 1,000 routes, xdp: 100,000 blocks";
    report.figure(measure, "with", "Mpps", &with);
    report.figure(measure, "without", "Mpps", &without);
    report.ratio_by_rounds("xdp, 100,000 blocks: with ÷ without", &with, &without);
    Ok(())
}
