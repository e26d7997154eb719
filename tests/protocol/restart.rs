//! Graceful restart (RFC 3623), in both roles.

use crate::builder::{Net, Sent, announcing};
use crate::externals::X;
use crowfly::internals::net::Target;
use crowfly::internals::ospf::wire::Packet;
use crowfly::internals::topology::Action;
use std::net::IpAddr;

const DETOUR: &str = "A-R 1, R-B 1, A-B 50";

/// Where each router sends packets for each router's loopback, and for [`X`].
fn forwarding(net: &Net) -> Vec<Option<Target>> {
    let addresses = || {
        net.topology.routers.iter().map(|router| IpAddr::from(router.id.0.to_be_bytes())).chain([[192, 0, 2, 1].into()])
    };
    let targets =
        net.nodes.iter().flat_map(|node| addresses().map(|address| Some(node.lookup(address)?.path.target.clone())));
    // Between two processes only OSPF's routes are kept.
    targets.map(|target| target.filter(|target| matches!(target, Target::Forward(_)))).collect()
}

#[track_caller]
fn assert_undisturbed(net: &mut Net, before: &[Option<Target>], seconds: u64) {
    let end = net.now + std::time::Duration::from_secs(seconds);
    while net.step(end) {
        assert_eq!(forwarding(net), before, "at {:?}", net.now);
    }
}

fn announce_and_exit(net: &mut Net, name: &str) -> usize {
    let node = net.node(name);
    net.with_router(node, |now, router| router.ospf_mut().for_each(|ospf| ospf.announce_restart(now)));
    net.wait(0.5);
    assert!(net.ospf(name).is_acknowledged());
    net.kill(node);
    node
}

#[test]
fn a_restart_moves_no_route_on_any_kind_of_network() {
    let networks = [
        DETOUR,
        "A-R-B-C 1, R-D 1, D-A 50",
        "R-S-T-U 1, R-B 1",
        "R-S network=broadcast, R-B",
        "A-R-B network=nbma, R-C-D network=p2mp",
        "A-R 1, R-B 1 area=1, A-C 20, C-B 20 area=1",
    ];
    for (links, planned) in networks.into_iter().flat_map(|links| [(links, true), (links, false)]) {
        println!("{links}, planned: {planned}");
        let mut net = Net::start(links, &format!("routers: {{B: {}}}", announcing(&[X], "{}")));
        let before = forwarding(&net);
        let node = if planned { announce_and_exit(&mut net, "R") } else { net.node("R") };
        net.kill(node);
        assert_undisturbed(&mut net, &before, if planned { 30 } else { 2 });
        net.boot(node, Some(planned));
        assert_undisturbed(&mut net, &before, 20);
        assert!(!net.ospf("R").is_restarting() && net.routes(node, None).iter().all(|route| !route.inherited));
        net.settle();
        net.assert_synchronized();
    }
}

#[test]
fn helpers_keep_their_adjacency_full_until_they_have_had_time_to_calculate() {
    for planned in [true, false] {
        let mut net = Net::start(DETOUR, "");
        let node = if planned { announce_and_exit(&mut net, "R") } else { net.node("R") };
        net.kill(node);
        let sent = net.record();
        net.boot(node, Some(planned));
        net.wait(1.4);
        let upsets = |sent: &Sent| sent.by == node && !matches!(sent.packet, Packet::Update(_));
        assert!(!sent.borrow().iter().any(upsets), "planned: {planned}");
        net.wait(0.5);
        assert!(!net.ospf("R").is_restarting(), "planned: {planned}");
    }
}

#[test]
fn a_restarting_boundary_router_and_translator_keeps_its_externals() {
    let mut net = Net::cold("A-R, R-N area=1", "");
    ["R", "N"].iter().for_each(|router| net.edit(router, "ospf: {areas: {1: {type: nssa}}}"));
    for origin in ["N", "R"] {
        net.edit(origin, &announcing(&[X], "{}"));
        net.settle();
        let (before, router) = (forwarding(&net), net.node("R"));
        net.apply(&Action::Restart { router });
        assert_undisturbed(&mut net, &before, 20);
        net.edit(origin, &announcing(&[], "{}"));
    }
}

#[test]
fn a_restart_across_a_virtual_link_moves_no_route() {
    let mut net = Net::cold("W-R, R-T area=1, T-B area=1, B-Y area=2", "");
    crate::sample_as::add_virtual_link(&mut net, 1, ["R", "B"]);
    net.settle();
    let (before, router) = (forwarding(&net), net.node("R"));
    net.apply(&Action::Restart { router });
    assert_undisturbed(&mut net, &before, 20);
}

#[test]
fn helpers_give_up_when_the_grace_period_ends() {
    let mut net = Net::start(DETOUR, "routers: {R: {ospf: {graceful-restart: {grace-period: 30}}}}");
    announce_and_exit(&mut net, "R");
    net.wait(27.0);
    assert_eq!(net.route("A", "B"), "intra-area 2 via R");
    net.wait(4.0);
    assert_eq!(net.route("A", "B"), "intra-area 50 via B");
}

#[test]
fn helpers_give_up_when_the_topology_changes() {
    let mut net = Net::start(&format!("{DETOUR}, B-C"), "");
    let node = announce_and_exit(&mut net, "R");
    net.wait(10.0);
    net.set_link("B-C", false);
    assert_eq!(net.route("A", "B"), "intra-area 50 via B");
    net.boot(node, Some(true));
    net.wait(10.0);
    assert_eq!([net.route("A", "B"), net.route("R", "C")], ["intra-area 2 via R", "none"]);
}

#[test]
fn a_restart_beside_a_router_that_will_not_help_ends_as_an_ordinary_one() {
    let mut net = Net::start(DETOUR, "routers: {A: {ospf: {graceful-restart: {helper: false}}}}");
    let node = announce_and_exit(&mut net, "R");
    net.wait(10.0);
    assert_eq!(net.route("A", "B"), "intra-area 50 via B");
    net.boot(node, Some(true));
    net.wait(5.0);
    assert_eq!((net.ospf("R").is_restarting(), net.route("A", "B").as_str()), (false, "intra-area 2 via R"));
}

#[test]
fn restarts_in_quick_succession_are_all_graceful() {
    let mut net = Net::start(DETOUR, "");
    let (before, router) = (forwarding(&net), net.node("R"));
    for gap in [1, 2, 1, 3, 1, 20] {
        net.apply(&Action::Restart { router });
        assert_undisturbed(&mut net, &before, gap);
    }
}

#[test]
fn a_link_that_flaps_just_after_a_restart_leaves_no_flush_unacknowledged() {
    let mut net = Net::start(DETOUR, "");
    let (router, link) = (net.node("R"), net.link("A-R"));
    for action in [Action::Restart { router }, Action::Link { link, up: false }, Action::Link { link, up: true }] {
        net.apply(&action);
        net.wait(0.4);
    }
    assert!(net.converged().ospf("R").is_acknowledged());
}

#[test]
fn routes_left_by_a_crash_stand_in_and_the_stale_ones_then_go() {
    let mut net = Net::start("A-B, B-C", "");
    net.kill(0);
    net.set_router("C", false);
    net.boot(0, None);
    assert!(net.nodes[0].lookup(net.loopback("C")).is_some());
    net.wait(15.0);
    assert_eq!([net.route("A", "B"), net.route("A", "C")], ["intra-area 10 via B", "none"]);
}

#[test]
fn a_restart_among_routers_that_do_not_help_ends_at_once_on_every_kind_of_network() {
    // R has the highest ID, and so is the designated router.
    for links in ["A-B-C-R", "A-B-C-R network=nbma", "A-B-C-R network=p2mp", "A-R, A-R", "A-B-R-S"] {
        for helpers in [&[][..], &["A"]] {
            let mut net = Net::start(links, "defaults: {router: {ospf: {graceful-restart: {helper: false}}}}");
            helpers.iter().for_each(|helper| net.edit(helper, "ospf: {graceful-restart: {helper: true}}"));
            let (before, router) = (forwarding(&net), net.node("R"));
            net.apply(&Action::Restart { router });
            net.wait(12.0);
            assert!(!net.ospf("R").is_restarting(), "{links}, helped by {helpers:?}");
            assert_eq!(forwarding(&net), before, "{links}, helped by {helpers:?}");
        }
    }
}

#[test]
fn a_restart_does_not_wait_for_a_neighbor_that_went_away_meanwhile() {
    let mut net = Net::start("A-R, R-B", "");
    let node = announce_and_exit(&mut net, "R");
    let gone = net.node("B");
    net.kill(gone);
    net.boot(node, Some(true));
    net.wait(8.0);
    assert_eq!((net.ospf("R").is_restarting(), net.route("R", "B").as_str()), (false, "none"));
}

#[test]
fn after_a_crash_the_old_routes_stay_until_a_slow_neighbor_links_back_and_beat_a_floating_route() {
    let floating = "{static-routes: [{prefix: 10.255.0.2/32, blackhole: true, distance: 200}]}";
    let slow = "{ospf: {min-ls-interval-ms: 5000}}";
    let mut net = Net::start("A-B", &format!("{{dual-stack: false, routers: {{A: {floating}, B: {slow}}}}}"));
    net.wait(10.0);
    net.kill(0);
    net.boot(0, None);
    for _ in 0..200 {
        net.wait(0.1);
        assert!(net.route("A", "B").ends_with("via B"), "{} at {:?}", net.route("A", "B"), net.now);
    }
    assert_eq!(net.route("A", "B"), "intra-area 10 via B");
}

#[test]
fn after_a_stop_and_a_start_the_adjacency_waits_for_no_hello() {
    let mut net = Net::start("A-B hello-interval=10", "{dual-stack: true}");
    net.with_router(0, |now, router| router.ospf_mut().for_each(|ospf| ospf.stop(now)));
    net.wait(4.0);
    net.kill(0);
    net.boot(0, None);
    net.wait(0.5);
    let instances = net.nodes[0].router.as_ref().unwrap().ospf();
    assert_eq!(instances.flat_map(|ospf| ospf.neighbors()).filter(|(_, neighbor)| neighbor.is_full()).count(), 2);
}
