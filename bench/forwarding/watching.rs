//! What it costs to watch the traffic.
//!
//! Counting cannot be turned off, so its cost is measured against another build, whose path is in
//! `CROWFLY_BENCH_BASELINE`. The table is small, as that makes any cost of a packet the largest share.

use super::forwarder::{engine, engine_of};
use super::layers::saturate;
use super::measure::FEW_ROUTES;
use super::network::Network;
use crate::page::OpenPage;
use crate::report::{Bound, Report};
use crate::support::{Launch, launch, wait_until};
use anyhow::{Result, ensure};
use crowfly::internals::net::Family;
use std::net::UdpSocket;

const ROUNDS: usize = 41;
const SFLOW: &str = "sflow: {collectors: [127.0.0.1], sampling: 1000}";

/// The rates with something and without it, each of which comes first in every other round.
pub fn with_and_without(mut rate: impl FnMut(bool) -> Result<f64>) -> Result<[Vec<f64>; 2]> {
    let mut rates = [Vec::new(), Vec::new()];
    for round in 0..ROUNDS {
        for side in [round % 2, 1 - round % 2] {
            rates[side].push(rate(side == 0)?);
        }
    }
    Ok(rates)
}

pub fn run(report: &mut Report) -> Result<()> {
    let network = Network::new(Family::Ipv4, FEW_ROUTES)?;
    let collector = network.router.enter(|| Ok(UdpSocket::bind("127.0.0.1:6343")?))?;
    collector.set_nonblocking(true)?;
    for name in super::chosen("CROWFLY_BENCH_FORWARDERS", &["xdp", "af_xdp"], |name| name)? {
        let settings = format!("engine: {name}, ");
        let mut compare = |what: &str, [with, without]: [Vec<f64>; 2], least| {
            let measure = format!("64-byte frames, 1,000 routes, {name}: {what}");
            report.figure(&measure, "with", "Mpps", &with);
            report.figure(&measure, "without", "Mpps", &without);
            report.target_by_rounds(&format!("{name}, {what}: with ÷ without"), &with, &without, Bound::AtLeast(least));
        };
        if let Some(program) = std::env::var_os("CROWFLY_BENCH_BASELINE") {
            let rates = with_and_without(|is_ours| {
                let launch = if is_ours { launch() } else { Launch { program: program.clone().into(), ..launch() } };
                let mut router = engine_of(launch, &network, &settings)?;
                let rate = saturate(&network)?;
                router.stop().map(|_| rate)
            })?;
            compare("what the baseline lacks", rates, 0.98);
        }
        let mut router = engine(&network, &settings)?;
        let plain = std::fs::read_to_string(router.config_path())?;
        let rates = with_and_without(|samples| {
            router.reload(&format!("{plain}\n{}", if samples { SFLOW } else { "" }))?;
            let rate = saturate(&network)?;
            let datagrams = std::iter::from_fn(|| collector.recv(&mut [0; 2000]).ok()).count();
            ensure!(!samples || datagrams > 5, "the collector got {datagrams} datagrams");
            Ok(rate)
        })?;
        compare("sFlow at 1 in 1,000", rates, 0.99);
        router.reload(&plain)?;
        let rates = with_and_without(|is_open| {
            wait_until("the sampling to end", || Ok(!network.router.read("/proc/net/packet")?.contains(" 0800 ")))?;
            let _page = is_open.then(|| OpenPage::on(&router)).transpose()?;
            saturate(&network)
        })?;
        compare("an open page", rates, 0.99);
        router.stop()?;
    }
    if std::env::var_os("CROWFLY_BENCH_BASELINE").is_none() {
        report.note("The cost of counting is left out, as CROWFLY_BENCH_BASELINE names no build to compare with.");
    }
    Ok(())
}
