//! Forwarding over veth through 1,000 rules, beside the same router without them and beside Linux with them in nftables.
//!
//! The rules have random prefixes among those of the routes. One in ten can match the load, and those permit it.

use super::forwarder::{Forwarder, Running};
use super::network::{INGRESS, Network};
use super::traffic::Laps;
use crate::report::{Bound, Report};
use anyhow::{Result, bail};
use crowfly::internals::net::Family;
use ipnet::Ipv4Net;
use serde_json::{Value, json};

const RULES: usize = 1000;
const ROUNDS: usize = 11;

/// For crowfly, and for nftables.
fn rules() -> (Value, String) {
    let mut random = fastrand::Rng::with_seed(1);
    let mut prefix =
        |all: u32, lengths| Ipv4Net::new_assert((all | random.u32(..1 << 28)).into(), random.u8(lengths)).trunc();
    let rule = |number: usize| {
        let (destination, port, is_for_the_load) =
            (prefix(0xf000_0000, 10..=24), 1 + number % 200, number.is_multiple_of(10));
        let (source, protocol, ports) = match number % 3 {
            _ if is_for_the_load => ("10.0.0.0/16".to_owned(), "udp", "1-65535".to_owned()),
            0 => ("10.0.0.0/8".to_owned(), "tcp", port.to_string()),
            _ => (prefix(0xf000_0000, 12..=32).to_string(), "udp", format!("{port}-65535")),
        };
        let (action, verdict) = if is_for_the_load { ("permit", "accept") } else { ("deny", "drop") };
        (
            json!({"action": action, "source": source, "destination": destination, "protocol": protocol, "destination-port": ports}),
            format!("ip saddr {source} ip daddr {destination} {protocol} dport {ports} counter {verdict}\n"),
        )
    };
    let (mut ours, theirs): (Vec<Value>, String) = (1..RULES).map(rule).unzip();
    ours.push(json!({"action": "permit"}));
    (
        json!(ours),
        format!(
            "table ip bench {{\nchain forward {{\ntype filter hook forward priority 0\n{theirs}counter accept\n}}\n}}\n"
        ),
    )
}

pub fn run(report: &mut Report) -> Result<()> {
    let (network, time, (ours, theirs)) =
        (Network::new(Family::Ipv4, super::measure::MANY_ROUTES)?, super::run_time()?, rules());
    let rate = || network.on_core(network.core, |tester| Ok(tester.saturate(Laps::Endless, &[64], time)? / 1e6));
    let (mut rates, file): ([[Vec<f64>; 2]; 3], _) = (Default::default(), tempfile::NamedTempFile::new()?);
    std::fs::write(&file, theirs)?;
    for (forwarder, [plain, filtered]) in [Forwarder::Xdp, Forwarder::AfXdp].into_iter().zip(&mut rates) {
        let running = forwarder.start(&network)?;
        let Running::Crowfly(router, _) = &running else { bail!("it is not crowfly") };
        let without = std::fs::read_to_string(router.config_path())?;
        let with = without.replace(&format!("{INGRESS}: {{"), &format!("{INGRESS}: {{filter: {{in: edge}}, "))
            + &format!("\nfilters: {{edge: {ours}}}");
        for _ in 0..ROUNDS {
            filtered.push(router.reload(&with).and_then(|_| rate())?);
            plain.push(router.reload(&without).and_then(|_| rate())?);
        }
        running.stop(&network)?;
    }
    for _ in 0..ROUNDS {
        rates[2][1].push(network.router.sh(&format!("nft -f {}", file.path().display())).and_then(|_| rate())?);
        rates[2][0].push(network.router.sh("nft delete table ip bench").and_then(|_| rate())?);
    }
    for (forwarder, [plain, filtered]) in [Forwarder::Xdp, Forwarder::AfXdp, Forwarder::Linux].into_iter().zip(&rates) {
        let (measure, name) = ("64-byte frames, 500,000 routes, with and without 1,000 rules", forwarder.name());
        report.figure(measure, &format!("{name}, without"), "Mpps", plain);
        report.figure(measure, &format!("{name}, with"), "Mpps", filtered);
        if forwarder != Forwarder::Linux {
            report.target_by_rounds(
                &format!("{name} with 1,000 rules ÷ without"),
                filtered,
                plain,
                Bound::AtLeast(0.8),
            );
            report.target_by_rounds(
                &format!("{name} ÷ Linux, with 1,000 rules"),
                filtered,
                &rates[2][1],
                Bound::AtLeast(10.0),
            );
        }
    }
    Ok(())
}
