//! Forwarding IPv6 over veth with the smallest frames, beside Linux, a bare program, and IPv4 with as many routes.

use super::forwarder::Forwarder;
use super::network::Network;
use super::traffic::Laps;
use crate::report::{Bound, Report};
use anyhow::Result;
use crowfly::internals::net::Family;

const ROUTES: usize = 200_000;
const ROUNDS: usize = 15;

pub fn run(report: &mut Report) -> Result<()> {
    let (ipv6, ipv4, time) =
        (Network::new(Family::Ipv6, ROUTES)?, Network::new(Family::Ipv4, ROUTES)?, super::run_time()?);
    let cases = [
        (&ipv6, Forwarder::Linux),
        (&ipv6, Forwarder::Hashed),
        (&ipv6, Forwarder::Xdp),
        (&ipv4, Forwarder::Xdp),
        (&ipv6, Forwarder::AfXdp),
    ];
    let mut rates = cases.map(|_| Vec::new());
    for round in 1..=ROUNDS {
        eprintln!("forwarding IPv6: round {round} of {ROUNDS}");
        for ((network, forwarder), rates) in cases.iter().zip(&mut rates) {
            let running = forwarder.start(network)?;
            rates.push(network.on_core(network.core, |tester| tester.saturate(Laps::Endless, &[64], time))? / 1e6);
            running.stop(network)?;
        }
    }
    for ((network, forwarder), rates) in cases.iter().zip(&rates) {
        report.figure(
            "Smallest frames, 200,000 routes",
            &format!("{}, {}", forwarder.name(), network.family),
            "Mpps",
            rates,
        );
    }
    let [linux, bare, ours, our_ipv4, _] = &rates;
    report.target_by_rounds("IPv6, 200,000 routes: crowfly ÷ Linux", ours, linux, Bound::AtLeast(8.0));
    report.target_by_rounds("IPv6, 200,000 routes: crowfly ÷ three hashed reads", ours, bare, Bound::AtLeast(0.8));
    report.ratio_by_rounds("200,000 routes: crowfly's IPv6 ÷ its IPv4", ours, our_ipv4);
    Ok(())
}
