//! How closely a policer holds its rate, on both engines and in the kernel's copy.

use super::forwarder::engine;
use super::measure::FEW_ROUTES;
use super::network::{INGRESS, Network};
use crate::report::{Bound, Report};
use anyhow::{Context, Result};
use crowfly::internals::net::Family;
use serde_json::Value;
use std::time::Duration;

/// Frames a second. Each rate below is about a fifth of that.
const OFFERED: f64 = 50_000.0;
const TIME: Duration = Duration::from_secs(4);
const RATES: [(&str, f64); 2] = [("10kpps", 10e3), ("4mbit", 4e6)];
const PATHS: [(&str, &str, &str); 3] =
    [("xdp", "", ""), ("af_xdp", "engine: af_xdp, ", ""), ("the kernel's copy", "", "port: false, ")];

pub fn run(report: &mut Report) -> Result<()> {
    let network = Network::new(Family::Ipv4, FEW_ROUTES)?;
    let offer =
        |time| network.on_core(network.spare_core.unwrap_or(network.core), |tester| tester.delays(OFFERED, time));
    for (path, settings, port) in PATHS {
        let mut router = engine(&network, settings)?;
        let plain = std::fs::read_to_string(router.config_path())?;
        let filtered = plain.replace(&format!("{INGRESS}: {{"), &format!("{INGRESS}: {{{port}filter: {{in: edge}}, "));
        for (text, rate) in RATES {
            router.reload(&format!("{filtered}\nfilters: {{edge: [{{action: permit, police: {text}}}]}}"))?;
            // This uses up the burst.
            offer(Duration::from_secs(1))?;
            let passed = offer(TIME)?.frames as f64 / TIME.as_secs_f64();
            let filters: Value = router.show("filters")?;
            let count = |name: &str| filters[0]["rules"][0][name].as_f64().context("the rule has no counts");
            let ip_bits = 8.0 * (count("hits_bytes")? / count("hits")? - 14.0);
            let passed = if text.ends_with("bit") { passed * ip_bits } else { passed };
            report.target(
                &format!("{path}: error of a policer of {text}, %"),
                100.0 * (passed / rate - 1.0).abs(),
                Bound::AtMost(5.0),
            );
        }
        router.stop()?;
    }
    Ok(())
}
