//! `what-if`, held against what really happens in the simulator.

use crate::harness::{At, FIVE, converged, of, random_network};
use crowfly::internals::net::{Link, RouterId};
use crowfly::internals::routing::Drains;
use crowfly::internals::sim::Network;
use crowfly::internals::status::{Event, Filter, LinkName, Query, RouteChange, RouteView};
use crowfly::internals::topology::Action;
use ipnet::IpNet;
use std::collections::BTreeMap;
use std::time::Duration;

const SEEDS: u64 = 60;

fn id(router: usize) -> RouterId {
    of(&format!("10.255.0.{router}"))
}

fn between(near: usize, far: usize) -> LinkName {
    LinkName::Between(id(near), id(far))
}

fn way(route: &RouteView) -> String {
    format!("{} {} {:?} {:?}", route.r#type, route.cost, route.forward_cost, route.next_hops)
}

/// `within` leaves out what the event and the action are not meant to agree on.
fn assert_foresees(topology: &str, router: usize, event: Event, action: &Action, within: &str) -> usize {
    assert_foresees_in(converged(topology), topology, router, event, action, within)
}

fn assert_foresees_in(
    mut network: Network,
    name: &str,
    router: usize,
    event: Event,
    action: &Action,
    within: &str,
) -> usize {
    let filter = Filter { prefix: Some(of(within)), ..Filter::default() };
    let table = |at: At<'_>| -> BTreeMap<IpNet, String> {
        at.routes(filter.clone()).iter().map(|route| (route.prefix, way(route))).collect()
    };
    let mut foreseen = table(At(&network, router));
    let query = Query::WhatIf { events: vec![event.clone()], filter: filter.clone() };
    let changes: Vec<RouteChange> = At(&network, router).ask(query);
    for change in &changes {
        assert_eq!(foreseen.remove(&change.prefix), change.before.as_ref().map(way));
        foreseen.extend(change.after.iter().map(|route| (route.prefix, way(route))));
    }
    network.apply(action);
    network.run_for(Duration::from_secs(10));
    assert!(network.converge());
    assert_eq!(foreseen, table(At(&network, router)), "{event:?} at r{router} in\n{name}");
    changes.len()
}

#[test]
fn on_random_networks_the_forecast_is_what_then_happens() {
    let mut changes = 0;
    for seed in 0..SEEDS {
        let mut random = fastrand::Rng::with_seed(seed);
        let (topology, pairs) = random_network(&mut random, seed % 2 == 1);
        let link = random.usize(..pairs.len());
        let (a, b) = pairs[link];
        let cases = [
            (Event::FailLink(between(a, b)), Action::Link { link, up: false }, "0.0.0.0/0"),
            (Event::Cost(between(a, b), 9), Action::Cost { link, costs: vec![(0, 9)] }, "0.0.0.0/0"),
            (Event::FailRouter(id(b)), Action::Router { router: b - 1, up: false }, "10.255.0.0/16"),
        ];
        for (event, action, within) in cases {
            changes += assert_foresees(&topology, 1, event, &action, within);
        }
    }
    assert!(changes > 200, "only {changes} changes were compared");
}

fn with_drained(topology: &str, interface: &str) -> Network {
    let mut network = converged(topology);
    let drains = Drains { router: false, interfaces: [interface.to_owned()].into() };
    network.with_router(0, |now, router| router.set_drains(now, drains));
    network.run_for(Duration::from_secs(10));
    assert!(network.converge());
    network
}

#[test]
fn a_drained_link_is_foreseen_to_return_just_when_it_does() {
    let ring = "[{ends: [r1, r2]}, {ends: [r1, r3]}, {ends: [r2, r3]}, {ends: [r3, r4]}, {ends: [r2, r4]}]";
    let lan = "[{ends: [r1, r2, r4]}, {ends: [r1, r3]}, {ends: [r2, r3]}]";
    let cables = "[{ends: [r1, r2]}, {ends: [r1, r2]}, {ends: [r2, r3]}, {ends: [r3, r4]}]";
    let own = |name: &str| LinkName::Interface(name.into());
    for (links, name, link) in [
        (ring, own("eth1"), 1),
        (ring, own("eth0"), 0),
        (ring, between(2, 3), 2),
        (lan, own("eth1"), 1),
        (lan, between(2, 3), 2),
        (cables, own("eth1"), 1),
    ] {
        let topology = format!("{{routers: {{r1: , r2: , r3: , r4: }}, links: {links}}}");
        let (network, action) = (with_drained(&topology, "eth0"), Action::Link { link, up: false });
        assert_foresees_in(network, &topology, 1, Event::FailLink(name), &action, "10.255.0.0/16");
    }
}

#[test]
fn a_router_foresees_the_loss_of_any_link_of_its_own_also_beside_a_drained_one() {
    for seed in 0..SEEDS {
        let mut random = fastrand::Rng::with_seed(seed);
        let (topology, pairs) = random_network(&mut random, seed % 4 > 0);
        let own = pairs.iter().filter(|(near, _)| *near == 1).count();
        for link in 0..own {
            let (event, action) =
                (Event::FailLink(LinkName::Interface(format!("eth{link}"))), Action::Link { link, up: false });
            assert_foresees(&topology, 1, event.clone(), &action, "0.0.0.0/0");
            let drained = format!("eth{}", random.usize(..own));
            let name = format!("{topology}with {drained} drained");
            assert_foresees_in(with_drained(&topology, &drained), &name, 1, event, &action, "10.255.0.0/16");
        }
    }
}

#[test]
fn a_failed_interface_takes_its_connected_and_static_routes_with_it() {
    let event = Event::FailLink(LinkName::Interface("eth1".into()));
    assert_eq!(assert_foresees(FIVE, 1, event, &Action::Link { link: 1, up: false }, "0.0.0.0/0"), 2);
}

#[test]
fn a_floating_static_takes_over_from_a_failed_router() {
    let action = Action::Router { router: 3, up: false };
    assert_eq!(assert_foresees(FIVE, 1, Event::FailRouter(id(4)), &action, "0.0.0.0/0"), 1);
}

#[test]
fn externals_go_with_a_boundary_router_in_another_area() {
    let action = Action::Router { router: 4, up: false };
    assert_eq!(assert_foresees(FIVE, 2, Event::FailRouter(id(5)), &action, "198.18.0.0/15"), 1);
}

#[test]
fn one_of_two_parallel_links_fails_alone() {
    let topology = "routers: {r1: {}, r2: {}}\nlinks: [{ends: [r1, r2], cost: 5}, {ends: [r1, r2], cost: 1}]";
    let event = Event::FailLink(LinkName::Interface("eth1".into()));
    assert_eq!(assert_foresees(topology, 1, event, &Action::Link { link: 1, up: false }, "0.0.0.0/0"), 2);
}

#[test]
fn another_border_routers_summaries_count_only_for_what_it_would_still_reach() {
    let topology = "
routers:
  r1: {}
  r2: {}
  r3: {}
  r4: {static-routes: [{prefix: 192.0.2.0/24, blackhole: true}], ospf: {redistribute: {static: {}}}}
links:
  - {ends: [r1, r3], area: 1, cost: 1}
  - {ends: [r3, r4], area: 1, cost: 1}
  - {ends: [r2, r3], area: 1, cost: 4}
  - {ends: [r1, r2], cost: 1}";
    for (link, ends) in [between(1, 3), between(3, 4)].into_iter().enumerate() {
        assert!(
            assert_foresees(topology, 1, Event::FailLink(ends), &Action::Link { link, up: false }, "0.0.0.0/0") > 1
        );
    }
}

#[test]
fn an_event_that_names_nothing_known_is_refused() {
    let network = converged(FIVE);
    for (event, cause) in [
        (Event::FailRouter(id(1)), "10.255.0.1 is this router"),
        (Event::FailRouter(id(9)), "10.255.0.9 is not a router in any area"),
        (Event::FailLink(between(1, 4)), "no link joins 10.255.0.1 to 10.255.0.4"),
        (Event::Cost(LinkName::Interface("eth9".into()), 1), "\"eth9\" is not an interface"),
    ] {
        let error =
            At(&network, 1).slices(Query::WhatIf { events: vec![event], filter: Filter::default() }).unwrap_err();
        assert!(error.starts_with(cause), "{error}");
    }
}

#[test]
fn a_route_that_install_would_refuse_on_its_new_path_is_foreseen_to_go() {
    let topology = "
routers: {r1: {ospf: {install: near}, policies: {near: {action: permit, metric: 0-5}}}, r2: {}, r3: {}}
links: [{ends: [r1, r2], cost: 1}, {ends: [r1, r3], cost: 3}, {ends: [r2, r3], cost: 3}]";
    let action = Action::Link { link: 0, up: false };
    assert_eq!(assert_foresees(topology, 1, Event::FailLink(between(1, 2)), &action, "10.255.0.0/16"), 1);
}

#[test]
fn a_border_router_foresees_the_loss_of_its_only_link_into_an_area_of_any_kind() {
    for (at_borders, inside) in [
        ("{type: stub, no-summary: true}", "{type: stub}"),
        ("{type: nssa}", "{type: nssa}"),
        ("{ranges: [{prefix: 10.255.0.4/30}]}", "{}"),
    ] {
        let topology = format!(
            "
routers:
  r1: {{ospf: {{areas: {{1: {at_borders}}}}}}}
  r2: {{ospf: {{areas: {{1: {at_borders}}}}}}}
  r3: {{static-routes: [{{prefix: 192.0.2.0/24, blackhole: true}}], ospf: {{redistribute: {{static: {{}}}}}}}}
  r4: {{ospf: {{areas: {{1: {inside}}}}}, interfaces: {{lo: {{ospf: {{area: 1}}}}}}}}
links: [{{ends: [r1, r3]}}, {{ends: [r1, r4], area: 1}}, {{ends: [r2, r3]}}, {{ends: [r2, r4], area: 1}}]"
        );
        for link in 0..2 {
            let event = Event::FailLink(LinkName::Interface(format!("eth{link}")));
            assert!(assert_foresees(&topology, 1, event, &Action::Link { link, up: false }, "0.0.0.0/0") > 0);
        }
    }
}

/// r1's eth1 leads to r3, and stands on `footing`. eth2 and eth3 are LANs.
fn standing_on(footing: impl Fn(&mut [&mut Link; 4])) -> Network {
    let lans = "{ends: [r1], subnet: 10.8.0.0/24}, {ends: [r1], subnet: 10.9.0.0/24}";
    let links = format!("[{{ends: [r1, r2]}}, {{ends: [r1, r3]}}, {{ends: [r2, r3]}}, {lans}]");
    let mut network = converged(&format!("{{routers: {{r1: , r2: , r3: }}, links: {links}}}"));
    network.with_router(0, |now, router| {
        let mut links = router.links.clone();
        footing(&mut Vec::from_iter(links.values_mut().filter(|it| it.name != "lo")).try_into().unwrap());
        router.set_links(now, links);
    });
    network
}

#[test]
fn an_interface_fails_with_its_parent_its_last_member_or_its_only_underlay() {
    let moves = |network: &Network, names: &str| {
        let printed = At(network, 1).prints(&format!("what-if --fail-link {names}"));
        printed.contains("10.255.0.3/32")
    };
    let vlan = standing_on(|[_, upper, lower, _]| upper.footing.parent = Some(lower.index));
    assert!(moves(&vlan, "eth2") && !moves(&vlan, "eth3"));
    let bond = standing_on(|[_, bond, one, other]| {
        [one, other].into_iter().for_each(|member| member.footing.master = Some(bond.index));
    });
    assert!(moves(&bond, "eth2 --fail-link eth3") && !moves(&bond, "eth2"));
    let tunnel = standing_on(|[_, tunnel, ..]| tunnel.footing.remote = Some(of("10.8.0.9")));
    assert!(moves(&tunnel, "eth2") && !moves(&tunnel, "eth3"));
}

#[test]
fn a_vlan_is_drained_from_the_moment_that_it_stands_on_a_drained_interface() {
    let mut network = standing_on(|[_, upper, lower, _]| upper.footing.parent = Some(lower.index));
    let drains = Drains { router: false, interfaces: ["eth2".to_owned()].into() };
    network.with_router(0, |now, router| router.set_drains(now, drains));
    assert!(network.converge());
    assert_eq!(At(&network, 3).routes(Filter { prefix: Some(of("10.255.0.1/32")), ..Filter::default() })[0].cost, 20);
}
