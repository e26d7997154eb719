//! Every area type and virtual links, with crowfly on either side of the border.

use crate::cases;
use crate::support::network::{AreaType, AreaType::*, Kind, Kind::*, LAN, Link, Network, P2P};
use crate::support::wait_until;
use anyhow::Result;
use serde_json::json;

const OUTSIDE: &str = "10.8.0.0/24";

/// Router 1 is in the backbone, router 2 is the border, and the rest hang off it in area 1.
fn serves_area(kinds: &[Kind], kind: AreaType, no_summary: bool) -> Result<()> {
    let mut network = Network::of(kinds)?;
    network.link(&[1, 2], P2P)?;
    network.add_host(1, 0)?;
    network[1].redistribute(OUTSIDE, 2, 30);
    // FRR 8.4 translates every type-7 LSA with a metric of 20.
    let metric = if kinds[1] == Frr { 20 } else { 40 };
    let members: Vec<_> = network.routers().skip(2).collect();
    for &member in &members {
        network.link(&[2, member], Link { area: 1, ..P2P })?;
        network.add_host(member, 1)?;
        network[member].area(1).kind = kind;
        if kind != Stub {
            network[member].redistribute(&format!("10.9.{member}.0/24"), 2, metric);
        }
    }
    network[2].area(1).kind = kind;
    network[2].area(1).no_summary = no_summary;
    network.converge()?;

    for &member in &members {
        let border = format!("10.0.{}.2", member - 2);
        network.wait_route(1, &format!("10.1.{member}.0/24"), "inter-area", 21, &["10.0.0.2"])?;
        if kind != Stub {
            network.wait_route(1, &format!("10.9.{member}.0/24"), "external-2", metric.into(), &["10.0.0.2"])?;
        }
        if kind == Normal {
            network.wait_route(member, OUTSIDE, "external-2", 30, &[&border])?;
        }
        if !no_summary {
            network.wait_route(member, "10.1.1.0/24", "inter-area", 21, &[&border])?;
        }
        let routes = || network.speaker(member).routes();
        if kind == Stub || no_summary {
            wait_until("a default route", || Ok(routes()?.contains_key("0.0.0.0/0")))?;
        }
        assert_eq!(routes()?.contains_key(OUTSIDE), kind == Normal);
        assert_eq!(routes()?.contains_key("10.1.1.0/24"), !no_summary);
    }
    Ok(())
}

const BORDER: &[Kind] = &[Frr, Crowfly, Frr, Bird];
const BEHIND_FRR: &[Kind] = &[Crowfly, Frr, Crowfly];
const BEHIND_BIRD: &[Kind] = &[Crowfly, Bird, Crowfly];

/// Router 3 joins area 2 to the backbone by a virtual link to router 2, across area 1.
fn mends_the_backbone(kinds: [Kind; 4]) -> Result<()> {
    // BIRD 2.0 finds the far end's address only on a transit network.
    let mut network = Network::line(&kinds, &[P2P, Link { area: 1, ..LAN }, Link { area: 2, ..P2P }])?;
    for (near, far) in [(2, 3), (3, 2)] {
        network[near].area(0);
        network[near].area(1).virtual_link = Some(network[far].id.clone());
    }
    network.converge()?;
    network.wait_route(1, "10.1.4.0/24", "inter-area", 31, &["10.0.0.2"])?;
    network.wait_route(3, "10.1.1.0/24", "intra-area", 21, &["10.0.1.2"])?;
    network.wait_route(4, "10.1.1.0/24", "inter-area", 31, &["10.0.2.3"])
}

cases! {
    borders_a_normal_area: serves_area(BORDER, Normal, false);
    borders_a_stub_area: serves_area(BORDER, Stub, false);
    borders_a_totally_stubby_area: serves_area(BORDER, Stub, true);
    borders_an_nssa: serves_area(BORDER, Nssa, false);
    borders_a_totally_nssa: serves_area(BORDER, Nssa, true);
    lives_in_a_normal_area_of_frr: serves_area(BEHIND_FRR, Normal, false);
    lives_in_a_stub_area_of_frr: serves_area(BEHIND_FRR, Stub, false);
    lives_in_a_totally_stubby_area_of_frr: serves_area(BEHIND_FRR, Stub, true);
    lives_in_an_nssa_of_frr: serves_area(BEHIND_FRR, Nssa, false);
    lives_in_a_totally_nssa_of_frr: serves_area(BEHIND_FRR, Nssa, true);
    lives_in_a_normal_area_of_bird: serves_area(BEHIND_BIRD, Normal, false);
    lives_in_a_stub_area_of_bird: serves_area(BEHIND_BIRD, Stub, false);
    lives_in_a_totally_stubby_area_of_bird: serves_area(BEHIND_BIRD, Stub, true);
    lives_in_an_nssa_of_bird: serves_area(BEHIND_BIRD, Nssa, false);
    lives_in_a_totally_nssa_of_bird: serves_area(BEHIND_BIRD, Nssa, true);
    reaches_frr_by_a_virtual_link: mends_the_backbone([Bird, Frr, Crowfly, Bird]);
    reaches_bird_by_a_virtual_link: mends_the_backbone([Frr, Bird, Crowfly, Frr]);
    lends_frr_a_virtual_link: mends_the_backbone([Bird, Crowfly, Frr, Bird]);
    lends_bird_a_virtual_link: mends_the_backbone([Frr, Crowfly, Bird, Frr]);
}

#[test]
fn peers_learn_a_range_and_a_default_in_place_of_details() -> Result<()> {
    let mut network = Network::line(&[Frr, Crowfly, Bird], &[P2P, Link { area: 1, ..P2P }])?;
    network[2].area(1).range = Some("10.1.2.0/23".into());
    network[2].extra = json!({"ospf": {"default-route": {"always": true, "metric": 5, "metric-type": 1}}});
    network.converge()?;
    network.wait_route(1, "10.1.2.0/23", "inter-area", 21, &["10.0.0.2"])?;
    network.wait_route(1, "0.0.0.0/0", "external-1", 15, &["10.0.0.2"])?;
    network.wait_route(3, "0.0.0.0/0", "external-1", 15, &["10.0.1.2"])?;
    assert!(!network.speaker(1).routes()?.contains_key("10.1.3.0/24"));
    Ok(())
}
