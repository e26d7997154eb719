//! The memory of a router with three ports and 1,000 routes, beside FRR and BIRD.

use super::{AF_XDP, BIRD, DEFAULT, FRR, kernel_routes};
use crate::report::{Bound, Report};
use crate::support::network::{Externals, Kind, Network, P2P};
use crate::support::{Process, wait_until};
use anyhow::Result;

const ROUTES: u32 = 1000;

pub fn run_small(report: &mut Report) -> Result<()> {
    let mut networks = Vec::new();
    for subject in [DEFAULT, FRR, AF_XDP, BIRD] {
        let mut network = Network::of(&[subject.kind, Kind::Bird, Kind::Bird])?;
        network.add_host(1, 0)?;
        network[1].extra = serde_json::json!({"dataplane": {"engine": subject.engine}});
        for peer in [2, 3] {
            network.link(&[1, peer], P2P)?;
            let prefixes = (0..ROUTES).map(|number| format!("240.{}.{}.0/24", number / 256, number % 256)).collect();
            network[peer].externals = Some(Externals { prefixes, metric_type: 2, metric: 20, gateway: None });
        }
        network.start()?;
        networks.push((subject.name, network));
    }
    let measure = |(name, network): &(&str, Network)| {
        network.wait_adjacencies(1, 2)?;
        wait_until("the routes", || Ok(kernel_routes(&network[1].namespace)? > ROUTES))?;
        let bytes = network.speaker(1).processes().into_iter().map(Process::resident).sum::<Result<u64>>()?;
        Ok(report.figure("resident memory with three ports and 1,000 routes", name, "MB", &[bytes as f64 / 1e6]))
    };
    let megabytes = networks.iter().map(measure).collect::<Result<Vec<_>>>()?;
    report.target("a small router's memory / FRR's", megabytes[0] / megabytes[1], Bound::AtMost(1.0));
    Ok(())
}
