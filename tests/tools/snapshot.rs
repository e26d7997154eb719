//! The live network as a topology file: simulated again, it must give the same routes.

use crate::harness::{At, FIVE, converged, random_network};
use crowfly::internals::net::RouteType;
use crowfly::internals::sim::Network;
use crowfly::internals::status::Filter;

/// Each with the routers that it leads to next.
fn routes(network: &Network, node: usize, ipv6: bool) -> Vec<String> {
    let all = At(network, node + 1).routes(Filter { ipv6, ..Filter::default() }).into_iter();
    let router_at =
        |via| network.nodes.iter().position(|it| it.owns(via)).map(|node| network.topology.routers[node].id);
    let learned = all.filter(|route| route.r#type >= RouteType::IntraArea);
    learned
        .map(|route| {
            let mut next = Vec::from_iter(route.next_hops.iter().map(|hop| hop.via.and_then(router_at)));
            next.sort();
            format!(
                "{} {} {} {:?} {:?} {next:?}",
                route.prefix, route.r#type, route.cost, route.forward_cost, route.tag
            )
        })
        .collect()
}

#[track_caller]
fn comes_out_the_same(topology: &str, saved_at: usize, ipv6: bool) {
    let live = converged(topology);
    let saved =
        At(&live, saved_at).prints(if ipv6 { "show topology --format yaml -6" } else { "show topology --format yaml" });
    println!("{topology}\n{saved}");
    let (copy, id) = (converged(&saved), live.topology.routers[saved_at - 1].id);
    let node = copy.topology.routers.iter().position(|router| router.id == id).unwrap();
    let expected = routes(&live, saved_at - 1, ipv6);
    assert!(!expected.is_empty());
    assert_eq!(routes(&copy, node, ipv6), expected);
}

#[test]
fn it_has_the_lans_the_areas_and_the_externals_wherever_it_is_saved() {
    (1..=5).for_each(|router| comes_out_the_same(FIVE, router, false));
    (1..=5).for_each(|router| comes_out_the_same(&format!("dual-stack: true{FIVE}"), router, true));
}

#[test]
fn it_has_stub_areas_nssas_and_ranges() {
    let topology = std::fs::read_to_string("config/labs/areas.yaml").unwrap();
    (1..=converged(&topology).nodes.len()).for_each(|router| comes_out_the_same(&topology, router, false));
}

#[test]
fn it_has_the_costs_of_random_networks() {
    let mut random = fastrand::Rng::with_seed(4);
    for round in 0..24 {
        comes_out_the_same(&random_network(&mut random, round % 2 == 1).0, random.usize(1..=7), false);
    }
}

#[test]
fn a_name_that_does_not_suit_a_file_gives_way_to_the_router_id() {
    let network = converged(
        "{routers: {r1: {hostname: 'a\"b:{c}'}, r2: {hostname: Twin}, r3: {hostname: twin}, r4: {hostname: core-4}}, links: [{ends: [r1, r2, r3, r4]}]}",
    );
    let copy = converged(&At(&network, 1).prints("show topology --format yaml"));
    assert_eq!(
        Vec::from_iter(copy.topology.routers.iter().map(|it| &*it.name)),
        ["10.255.0.1", "10.255.0.2", "10.255.0.3", "core-4"]
    );
}
