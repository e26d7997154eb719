//! Textbook networks with their known answers.

use crate::builder::{Net, assert_routes};

pub const LADDER: &str = "A-B 1, A-D 1, B-C 1, B-E 1, C-E 1, D-E 1";

#[track_caller]
fn assert_paths(links: &str, from: &str, expected: &[(&str, u32, &str)]) {
    let net = Net::start(links, "");
    for (to, cost, hops) in expected {
        assert_eq!(net.route(from, to), format!("intra-area {cost} via {hops}"), "to {to}");
    }
}

#[test]
fn each_direction_of_a_link_has_its_own_cost() {
    let links = "R1-R2 7/1, R1-R5 1/3, R2-R3 1/2, R2-R4 3/2, R2-R6 1, R4-R5 1";
    assert_paths(links, "R1", &[("R5", 1, "R5"), ("R4", 2, "R5"), ("R2", 4, "R5"), ("R3", 5, "R5"), ("R6", 5, "R5")]);
}

#[test]
fn three_cheap_hops_beat_one_dear_link() {
    let links = "A-B 4, A-D 1, B-C 1, B-E 1, C-E 1, D-E 1";
    assert_paths(links, "B", &[("C", 1, "C"), ("E", 1, "E"), ("D", 2, "E"), ("A", 3, "E")]);
}

#[test]
fn tentative_paths_are_replaced_by_better_ones() {
    let links = "S-A 1, S-B 5, A-B 1, A-C 3, B-C 1, B-D 6, C-E 1, D-E 2";
    assert_paths(links, "S", &[("A", 1, "A"), ("B", 2, "A"), ("C", 3, "A"), ("E", 4, "A"), ("D", 6, "A")]);
}

#[test]
fn the_cheapest_first_hop_need_not_start_the_cheapest_path() {
    assert_paths(
        "A-B 1, A-C 2, B-D 3, C-D 1, D-E 1",
        "A",
        &[("B", 1, "B"), ("C", 2, "C"), ("D", 3, "C"), ("E", 4, "C")],
    );
}

#[test]
fn paths_of_equal_cost_are_all_used() {
    assert_paths(LADDER, "A", &[("E", 2, "B D")]);
}

#[test]
fn a_lan_and_a_cable_of_equal_cost_are_both_used() {
    assert_paths("A-B-C 1, A-D 1, D-E 1, B-E 1, C-E 1", "A", &[("E", 2, "B C D")]);
}

#[test]
fn a_healed_partition_ends_with_identical_databases() {
    let mut net = Net::start(LADDER, "");
    for link in ["A-B", "D-E", "B-C"] {
        net.set_link(link, false);
    }
    assert_routes(&net, &[("A", "C", "none"), ("A", "D", "intra-area 1 via D")]);
    net.set_link("A-B", true);
    net.assert_synchronized();
    assert_routes(&net, &[("D", "C", "intra-area 4 via A"), ("C", "D", "intra-area 4 via E")]);
}

#[test]
fn a_link_that_only_one_end_advertises_is_not_used() {
    let mut net = Net::start("A-B 1, B-C 1, A-C 5", "");
    let deaf = net.node("B");
    net.tap = Some(Box::new(move |_, by, _| by != deaf));
    net.wait(6.0);
    assert_routes(&net, &[("A", "C", "intra-area 5 via C"), ("A", "B", "none")]);
}

#[test]
fn a_stub_router_is_reachable_but_carries_no_transit_while_another_path_exists() {
    let mut net = Net::start("A-B 1, B-C 1, A-C 50", "routers: {B: {ospf: {stub-router: {always: true}}}}");
    assert_routes(&net, &[("A", "C", "intra-area 50 via C"), ("A", "B", "intra-area 1 via B")]);
    net.set_link("A-C", false);
    assert_eq!(net.route("A", "C"), "intra-area 65536 via B");
}

#[test]
fn a_router_attracts_transit_only_after_its_start_up_time() {
    let mut net = Net::cold("A-B 1, B-C 1, A-C 50", "routers: {B: {ospf: {stub-router: {on-startup: 30}}}}");
    net.wait(29.0);
    assert_eq!(net.route("A", "C"), "intra-area 50 via C");
    net.settle();
    assert_eq!(net.route("A", "C"), "intra-area 2 via B");
}

#[test]
fn a_stopping_router_steers_traffic_away_before_it_withdraws() {
    let mut net = Net::start("A-B 1, B-C 1, A-C 50", "");
    let node = net.node("B");
    net.with_router(node, |now, router| router.ospf_mut().for_each(|ospf| ospf.stop(now)));
    net.wait(1.0);
    assert_routes(&net, &[("A", "C", "intra-area 50 via C"), ("A", "B", "intra-area 65536 via B")]);
    net.wait(2.5);
    assert!(net.ospf("B").is_stopped());
    assert_eq!((net.route("A", "B").as_str(), net.neighbors("A").as_str()), ("none", "B Init, C Full"));
    assert!(net.lsas("A", crowfly::internals::ospf::wire::LsType::ROUTER, "B").is_empty());
}
