//! Adjacencies with both peers, in every role.

use crate::cases;
use crate::support::network::{Kind::*, LAN, Network, P2P};
use crate::support::{forwarded_by_kernel, tcp_transfer, wait_for};
use anyhow::{Result, ensure};
use serde_json::Value;

#[test]
fn tcp_crosses_the_workers_between_frr_and_bird() -> Result<()> {
    let mut network = Network::line(&[Frr, Crowfly, Bird], &[LAN, P2P])?;
    network.converge()?;
    for (router, adjacencies) in [(1, 1), (2, 2), (3, 1)] {
        network.wait_adjacencies(router, adjacencies)?;
    }
    network.wait_same_databases(&[1, 2, 3])?;

    let by_kernel = forwarded_by_kernel(&network[2].namespace)?;
    tcp_transfer(network.host(1), network.host(3), "10.1.3.2", 4 << 20)?;
    assert_eq!(forwarded_by_kernel(&network[2].namespace)?, by_kernel);
    let ports = network.crowfly(2).counters()?.ports;
    assert!(ports[0].forwarded > (4 << 20) / 1500, "{ports:?}");
    assert!(ports.iter().all(|port| port.diverted > 0), "{ports:?}");
    Ok(())
}

/// crowfly has the middle router ID, so it is master to one peer and slave to the other.
fn exchanges_databases(kinds: [crate::support::network::Kind; 3]) -> Result<()> {
    let mut network = Network::line(&kinds, &[P2P, P2P])?;
    // More LSAs than one Database Description holds.
    for router in network.routers() {
        network[router].redistribute("", 2, 20);
        let externals = network[router].externals.as_mut().expect("just set");
        externals.prefixes = (0..200).map(|third| format!("10.{}.{third}.0/24", 100 + router)).collect();
    }
    network.converge()?;
    wait_for("every external", || {
        let externals = network.speaker(2).database()?.iter().filter(|lsa| lsa.0 == 5).count();
        ensure!(externals == 600, "{externals} are there");
        Ok(())
    })?;
    network.wait_same_databases(&[1, 2, 3])?;
    let neighbors: Vec<Value> = network.crowfly(2).show("neighbors")?;
    assert_eq!(neighbors.len(), 2);
    assert_ne!(neighbors[0]["master"], neighbors[1]["master"]);
    Ok(())
}

/// The priorities are those of FRR, crowfly and BIRD, and so are the roles.
fn is_elected(priorities: [u8; 3], roles: [&str; 3]) -> Result<()> {
    let mut network = Network::of(&[Frr, Crowfly, Bird])?;
    network.link(&[1, 2, 3], crate::support::network::Link { dead: 8, ..LAN })?;
    for (router, priority) in (1..).zip(priorities) {
        network[router].ports[0].priority = priority;
        network.add_host(router, 0)?;
    }
    network.converge()?;
    network.routers().try_for_each(|router| network.wait_adjacencies(router, 2))?;
    network.wait_same_databases(&[1, 2, 3])?;

    let crowfly = network.crowfly(2);
    let (neighbors, interfaces): (Vec<Value>, Vec<Value>) = (crowfly.show("neighbors")?, crowfly.show("interfaces")?);
    let role = |id: &str| neighbors.iter().find(|one| one["router_id"] == id).and_then(|one| one["role"].as_str());
    let own = interfaces.iter().find(|one| one["name"] == "eth0").and_then(|one| one["state"].as_str());
    assert_eq!(
        [role("10.255.0.1"), own.map(|own| if own == "Backup" { "BDR" } else { own }), role("10.255.0.3")],
        roles.map(Some)
    );
    let designated = roles.iter().position(|role| *role == "DR").expect("one is") + 1;
    let network_lsas: Vec<_> = network.speaker(1).database()?.into_iter().filter(|lsa| lsa.0 == 2).collect();
    assert!(matches!(&network_lsas[..], [lsa] if lsa.2 == network[designated].id), "{network_lsas:?}");
    Ok(())
}

cases! {
    is_master_to_frr_and_slave_to_bird: exchanges_databases([Frr, Crowfly, Bird]);
    is_master_to_bird_and_slave_to_frr: exchanges_databases([Bird, Crowfly, Frr]);
    serves_as_designated_router: is_elected([0, 9, 1], ["DROther", "DR", "BDR"]);
    serves_as_backup_designated_router: is_elected([9, 5, 0], ["DR", "BDR", "DROther"]);
    follows_the_peers_as_drother: is_elected([1, 0, 9], ["BDR", "DROther", "DR"]);
}
