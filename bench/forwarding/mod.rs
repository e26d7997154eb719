//! Forwarding over veth, beside the peers. Router and tester share one core, which is steady and
//! understates every ratio. Each round starts every forwarder afresh, one after the other.
//!
//! For profiling, `CROWFLY_BENCH_FORWARDERS` and `CROWFLY_BENCH_MEASURES` narrow the suite to the
//! keys that they list, with commas, and `CROWFLY_BENCH_SECONDS` lengthens each run.

mod bare;
pub mod blocks;
pub mod filters;
pub mod firewall;
mod flat;
mod forwarder;
mod hashed;
pub mod ipv6;
pub mod layers;
mod measure;
mod network;
pub mod policers;
#[path = "../../tests/traffic/mod.rs"]
pub mod traffic;
pub mod watching;

use crate::report::{Bound, Report};
use anyhow::{Context, Result, ensure};
use crowfly::internals::net::Family;
use forwarder::Forwarder;
use measure::{Measure, Samples};
use network::Network;
use std::time::Duration;

const RUN: Duration = Duration::from_millis(700);
/// The bare loop never sleeps, so a 99th percentile above this is the machine's own, and every forwarder would match it.
const DISTURBED_US: f64 = 100.0;

/// The first forwarder's rate at 500,000 routes, as a multiple of the second's.
const TARGETS: [(Forwarder, Forwarder, f64); 6] = [
    (Forwarder::AfXdp, Forwarder::Bare, 0.97),
    (Forwarder::AfXdp, Forwarder::Testpmd, 1.1),
    (Forwarder::Xdp, Forwarder::Linux, 5.0),
    (Forwarder::Xdp, Forwarder::FibLookup, 2.5),
    (Forwarder::Xdp, Forwarder::Flat, 0.9),
    (Forwarder::Xdp, Forwarder::FlatBytes, 0.9),
];

/// Those of `all` that an environment variable lists, or all of them if it is not set.
fn chosen<T: Copy>(variable: &str, all: &[T], key: fn(T) -> &'static str) -> Result<Vec<T>> {
    let Ok(list) = std::env::var(variable) else { return Ok(all.to_vec()) };
    let keys: Vec<_> = all.iter().copied().map(key).collect();
    for word in list.split(',') {
        ensure!(keys.contains(&word), "{variable}: {word:?} is not one of {}", keys.join(", "));
    }
    Ok(all.iter().copied().filter(|item| list.split(',').any(|word| word == key(*item))).collect())
}

fn run_time() -> Result<Duration> {
    let Ok(text) = std::env::var("CROWFLY_BENCH_SECONDS") else { return Ok(RUN) };
    let seconds = text.parse().ok().filter(|seconds| (0.1..=60.0).contains(seconds));
    seconds.map(Duration::from_secs_f64).context("CROWFLY_BENCH_SECONDS takes a number from 0.1 to 60")
}

pub fn run(report: &mut Report) -> Result<()> {
    let mut forwarders = chosen("CROWFLY_BENCH_FORWARDERS", &Forwarder::ALL, Forwarder::key)?;
    let measures = chosen("CROWFLY_BENCH_MEASURES", &Measure::ALL, Measure::key)?;
    let time = run_time()?;
    if forwarders.contains(&Forwarder::Testpmd) && !forwarder::has_testpmd() {
        report.note("dpdk-testpmd is not installed, so it and its target are left out.");
        forwarders.retain(|forwarder| *forwarder != Forwarder::Testpmd);
    }

    let mut samples = Samples::default();
    for routes in [measure::FEW_ROUTES, measure::MANY_ROUTES] {
        let measures: Vec<_> = measures.iter().filter(|measure| measure.routes() == routes).collect();
        let Some(rounds) = measures.iter().map(|measure| measure.rounds()).max() else { continue };
        let network = Network::new(Family::Ipv4, routes)?;
        if network.spare_core.is_none() && measures.contains(&&Measure::Latency) {
            report.note("Latency is left out: timing it takes a second core.");
        }
        for round in 1..=rounds {
            eprintln!("forwarding with {routes} routes: round {round} of {rounds}");
            for forwarder in &forwarders {
                let running = forwarder.start(&network).with_context(|| format!("starting {}", forwarder.name()))?;
                for measure in measures.iter().filter(|measure| round <= measure.rounds()) {
                    measure.take(&network, *forwarder, &running, time, &mut samples).context(forwarder.name())?;
                }
                running.stop(&network)?;
            }
        }
    }
    judge(&samples, report);
    Ok(())
}

fn judge(samples: &Samples, report: &mut Report) {
    let medians = samples.report(report);
    let mut compare = |measure: Measure, ours: Forwarder, peer: Forwarder, bound: Bound| {
        if let Some((our_rates, peer_rates)) = samples.runs(measure, ours).zip(samples.runs(measure, peer)) {
            let name = format!("{}: {} ÷ {}", measure.title(), ours.name(), peer.name());
            report.target_by_rounds(&name, our_rates, peer_rates, bound);
        }
    };
    compare(Measure::FewRoutes, Forwarder::AfXdp, Forwarder::Bare, Bound::AtLeast(0.8));
    compare(Measure::FewRoutes, Forwarder::Xdp, Forwarder::Flat, Bound::AtLeast(0.85));
    let is_disturbed = medians.get(&(Measure::LatencyTail, Forwarder::Bare)).is_some_and(|tail| *tail > DISTURBED_US);
    if !is_disturbed {
        compare(Measure::LatencyTail, Forwarder::AfXdp, Forwarder::Bare, Bound::AtMost(2.0));
    }
    TARGETS.into_iter().for_each(|(ours, peer, least)| compare(Measure::ManyRoutes, ours, peer, Bound::AtLeast(least)));
    if is_disturbed {
        report.note("The latency target is not judged: something else kept the bare loop off its CPU.");
    }
    for engine in [Forwarder::AfXdp, Forwarder::Xdp] {
        if let Some(&share) = medians.get(&(Measure::Idle, engine)) {
            report.target(&format!("Idle {}, % of a core", engine.name()), share, Bound::AtMost(1.0));
        }
    }
}
