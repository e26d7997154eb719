//! Failures and stops under traffic, in a network with a way round.

use crate::cases;
use crate::support::network::{Kind, Kind::*, Link, Network, P2P};
use crate::support::{Probe, forwarded_by_kernel, wait_for, wait_until};
use anyhow::{Result, ensure};
use serde_json::{Value, json};

/// So long that a test which passes cannot have waited for it.
const NEVER: u16 = 600;

/// From host 1 to host 3, traffic goes through router 2. A direct link, `eth2`, costs more.
pub fn triangle(kinds: [Kind; 3], first: Link) -> Result<Network> {
    let mut network = Network::line(&kinds, &[first, Link { bfd: None, ..first }])?;
    network.link(&[1, 3], Link { cost: 25, bfd: None, ..first })?;
    Ok(network)
}

/// Starts a [`triangle`] and a stream through its router 2.
pub fn under_traffic(network: &mut Network) -> Result<Probe> {
    network.converge()?;
    network.wait_route(1, "10.1.3.0/24", "intra-area", 21, &["10.0.0.2"])?;
    network.wait_route(2, "10.1.3.0/24", "intra-area", 11, &["10.0.1.3"])?;
    network.wait_route(3, "10.1.1.0/24", "intra-area", 21, &["10.0.1.2"])?;
    network.wait_quiet()?;
    let probe = Probe::between(network.host(1), network.host(3), "10.1.3.2")?;
    probe.wait_flowing(0, 50)?;
    probe.forget();
    Ok(probe)
}

fn fails_over(engine: &str, peer: Kind, bfd: Option<u32>) -> Result<()> {
    let mut network = triangle([Crowfly, peer, peer], Link { bfd, dead: NEVER, ..P2P })?;
    network[1].extra = json!({"dataplane": {"engine": engine}});
    let probe = under_traffic(&mut network)?;
    // With SPF held back, only the precomputed alternate can carry the traffic.
    let held = ["initial-delay-ms", "short-delay-ms", "long-delay-ms"].map(|delay| (delay.to_owned(), json!(30_000)));
    network[1].extra["ospf"]["spf"] = Value::Object(held.into_iter().collect());
    network[1].extra["ospf"]["spf"]["hold-down-ms"] = json!(60_000);
    let crowfly = network.crowfly(1);
    wait_for("an alternate", || {
        let routes: Vec<Value> = crowfly.show("routes")?;
        let protected = |route: &Value| route["prefix"] == "10.1.3.0/24" && route["backup"]["via"] == "10.0.2.3";
        ensure!(routes.iter().any(protected), "{routes:?}");
        Ok(())
    })?;
    network.reload(1)?;

    if bfd.is_some() {
        wait_until("BFD", || Ok(network.speaker(1).bfd_sessions()? == 1 && network.speaker(2).bfd_sessions()? == 1))?;
    }
    let spf_runs = crowfly.counters()?.ospf.spf_runs;
    match bfd {
        Some(_) => network.silence(2, "eth0", true)?,
        None => drop(network[2].namespace.ip("link set eth0 down")?),
    }
    probe.wait_flowing(0, 100)?;
    // The kernel forwards packets with options, and answers those that expire, by its own routes.
    let mirrored = || network[1].namespace.ip("route get 10.1.3.2");
    wait_until("the kernel to take the alternate", || Ok(mirrored()?.contains("via 10.0.2.3")))?;
    let counters = crowfly.counters()?;
    assert_eq!(counters.ospf.spf_runs, spf_runs);
    assert_eq!(counters.ospf.adjacencies_lost, 1);

    if bfd.is_some() {
        network.wait_adjacencies(2, 1)?;
        network.silence(2, "eth0", false)?;
        wait_until("BFD again", || Ok(network.speaker(1).bfd_sessions()? == 1))?;
    }
    Ok(())
}

cases! {
    af_xdp_repairs_a_lost_carrier_before_spf: fails_over("af_xdp", Frr, None);
    xdp_repairs_a_lost_carrier_before_spf: fails_over("xdp", Bird, None);
    af_xdp_repairs_a_silent_link_by_bfd_with_frr: fails_over("af_xdp", Frr, Some(300));
    af_xdp_repairs_a_silent_link_by_bfd_with_bird: fails_over("af_xdp", Bird, Some(300));
    xdp_repairs_a_silent_link_by_bfd_with_frr: fails_over("xdp", Frr, Some(300));
    xdp_repairs_a_silent_link_by_bfd_with_bird: fails_over("xdp", Bird, Some(300));
}

#[test]
fn the_kernel_takes_over_from_a_killed_router() -> Result<()> {
    let mut network = triangle([Frr, Crowfly, Bird], Link { dead: NEVER, ..P2P })?;
    let probe = under_traffic(&mut network)?;
    let before = forwarded_by_kernel(&network[2].namespace)?;
    network.crowfly_mut(2).process.kill();
    probe.wait_flowing(0, 200)?;
    assert!(forwarded_by_kernel(&network[2].namespace)? >= before + 200);
    Ok(())
}

#[test]
fn a_plain_stop_steers_traffic_away_and_then_withdraws() -> Result<()> {
    let mut network = triangle([Bird, Crowfly, Frr], Link { dead: NEVER, ..P2P })?;
    let probe = under_traffic(&mut network)?;
    assert!(network.crowfly_mut(2).stop()?.success());
    probe.wait_flowing(0, 100)?;
    assert_eq!(probe.finish()?.lost, 0);
    assert_eq!(network[2].namespace.ip("route show proto ospf")?, "");
    wait_until("its LSAs to go", || Ok(network.speaker(3).database()?.iter().all(|lsa| lsa.2 != network[2].id)))
}
