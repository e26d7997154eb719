//! Several instances, and several topologies, beside peers that know of neither.

use crate::support::network::{Kind::*, Network, P2P};
use crate::support::{tcp_transfer, wait_for};
use anyhow::{Result, ensure};
use serde_json::json;

#[test]
fn two_instances_exchange_routes_and_a_withdrawal_clears_everywhere() -> Result<()> {
    // Two border routers join FRR's domain to BIRD's, so a route could feed back for ever.
    let mut network = Network::of(&[Frr, Crowfly, Crowfly, Bird])?;
    for border in [2, 3] {
        network.link(&[1, border], P2P)?;
        network.link(&[border, 4], P2P)?;
        let east = network[border].ports[1].name.clone();
        network[border].extra = json!({
            "interfaces": {east: {"ospf": {"instance": "east"}}},
            "ospf": {"redistribute": {"instances": {"east": {"metric": 30}}}},
            "instances": {"east": {
                "router-id": format!("10.254.0.{border}"),
                "redistribute": {"instances": {"default": {"metric": 40}}},
            }},
        });
    }
    network.add_host(1, 0)?;
    network.add_host(4, 0)?;
    network.converge()?;
    network.wait_route(1, "10.1.4.0/24", "external-2", 30, &["10.0.0.2", "10.0.2.3"])?;
    network.wait_route(4, "10.1.1.0/24", "external-2", 40, &["10.0.1.2", "10.0.3.3"])?;
    tcp_transfer(network.host(1), network.host(4), "10.1.4.2", 1 << 20)?;
    assert!(network.speaker(1).database()?.iter().all(|lsa| lsa.2 != network[4].id));

    for owner in [1, 4] {
        network[owner].namespace.ip("link set lan0 down")?;
        wait_for("the withdrawal", || {
            network.routers().try_for_each(|router| {
                let (speaker, lan) = (network.speaker(router), format!("10.1.{owner}."));
                ensure!(
                    speaker.routes()?.keys().all(|prefix| !prefix.starts_with(&lan)),
                    "router {router} has a route"
                );
                ensure!(speaker.database()?.iter().all(|lsa| !lsa.1.starts_with(&lan)), "router {router} has an LSA");
                Ok(())
            })
        })?;
    }
    Ok(())
}

fn keeps_its_default_routes(peer: crate::support::network::Kind) -> Result<()> {
    let other_area = crate::support::network::Link { area: 1, ..P2P };
    let mut network = Network::line(&[peer, Crowfly, Crowfly, Crowfly], &[P2P, P2P, other_area])?;
    network.add_host(3, 0)?;
    for router in 2..=4 {
        network[router].extra = json!({"ospf": {"topologies": {"low-delay": {"id": 32, "dscp": [46]}}}});
        for port in network[router].ports.clone() {
            network[router].extra["interfaces"][port.name] = json!({"ospf": {"topology-costs": {"low-delay": 77}}});
        }
    }
    network[2].redistribute("10.9.0.0/24", 1, 5);
    network.start()?;
    network.wait_route(1, "10.1.3.0/24", "intra-area", 21, &["10.0.0.2"])?;
    network.wait_route(1, "10.1.4.0/24", "inter-area", 31, &["10.0.0.2"])?;
    network.wait_route(1, "10.9.0.0/24", "external-1", 15, &["10.0.0.2"])?;
    // A marked packet falls back to the default topology to cross the peer.
    wait_for("marked traffic", || network.host(4).sh("ping -n -c 1 -W 1 -Q 184 10.1.1.2").map(drop))
}

crate::cases! {
    frr_keeps_its_routes_beside_several_topologies: keeps_its_default_routes(Frr);
    bird_keeps_its_routes_beside_several_topologies: keeps_its_default_routes(Bird);
}
