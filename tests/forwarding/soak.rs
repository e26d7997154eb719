//! Twenty minutes of route churn and link flaps, beside a flow that must never notice.

use crate::network::{Host, Network, flows, flows_to};
use crate::router::{Engine, balanced, total, towards_bird};
use crate::support::wait_until;
use anyhow::Result;
use serde_json::json;
use std::time::{Duration, Instant};

on_both_engines!(
    #[ignore = "takes twenty minutes"]
    long_soak,
);

const TIME: Duration = Duration::from_secs(20 * 60);
const ROUTES: u32 = 500;

/// Prefixes inside a /8 that no nearby round has, so that whatever is kept for a prefix piles up.
fn prefixes(first_octet: u32, round: u32) -> impl Iterator<Item = String> {
    let address = move |number: u32| first_octet << 24 | ((round * ROUTES + number) * 48) & 0xff_fff0;
    (0..ROUTES).map(move |number| format!("{}/28", std::net::Ipv4Addr::from(address(number))))
}

fn long_soak(engine: Engine) -> Result<()> {
    let network = Network::new(engine)?;
    let bird = network.hosts[2].bird("")?;
    let router = network.start(json!({"interfaces": {"p2": towards_bird()}}))?;
    let frames = balanced(&router)?.frames.total;
    let reaches = |host, prefix: Option<String>| {
        let prefix = prefix.unwrap_or_default();
        network.wait_fast(&router, 0, host, &flows_to(prefix.trim_end_matches("/28"), 8))
    };
    let (start, mut resident, mut round) = (Instant::now(), Vec::new(), 0);
    while start.elapsed() < TIME {
        round += 1;
        let externals: String = prefixes(244, round).map(|prefix| format!("route {prefix} blackhole;")).collect();
        bird.reconfigure(&Host::bird_config(&externals))?;
        let kernel = |verb| {
            prefixes(245, round).map(|prefix| format!("route {verb} {prefix} via 10.0.1.2\n")).collect::<String>()
        };
        network.router.ip(&kernel("add"))?;
        reaches(1, prefixes(245, round).last())?;
        reaches(2, prefixes(244, round).last())?;
        network.router.ip(&kernel("delete"))?;

        if round % 3 == 0 {
            let (namespace, interface) =
                [(&network.router, "p2"), (&network.hosts[2].namespace, "eth0")][round as usize % 2];
            namespace.ip(&format!("link set {interface} down"))?;
            network.hosts[0].sender.send(&network.hosts[0].frames(&flows(0, 2, 128)));
            network.carry(0, &flows(0, 1, 1024))?;
            namespace.ip(&format!("link set {interface} up"))?;
            wait_until("the adjacency", || Ok(router.adjacencies()? == 1))?;
        }
        assert!(network.carry(0, &flows(0, 1, 4096))? == [1; 4096]);
        assert_eq!(balanced(&router)?.frames.total, frames);
        resident.push(router.process.resident()?);
        std::thread::sleep(Duration::from_secs(1));
    }

    let peaks: Vec<_> =
        resident.chunks(resident.len().div_ceil(4)).filter_map(|quarter| quarter.iter().max()).collect();
    let counters = balanced(&router)?;
    println!(
        "{round} rounds, {} flaps, {} table swaps, {} packets forwarded, {:?}, peak resident bytes by quarter {peaks:?}",
        round / 3,
        counters.routes.fib_swaps,
        total(&counters, |port| port.forwarded),
        counters.frames
    );
    assert!(*peaks[3] <= peaks[1] + (1 << 20));
    Ok(())
}
