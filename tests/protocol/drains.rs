//! Drained routers and links: they carry nothing that has another way, and all that has none.

use crate::builder::{Net, announcing, assert_routes};
use crowfly::internals::net::Target;
use crowfly::internals::ospf::wire::LsType;
use crowfly::internals::topology::Action;
use std::net::IpAddr;

/// The last word of a route is its next hops.
fn via(net: &Net, from: &str, to: &str) -> String {
    net.route(from, to).split_once(" via ").map_or("none", |it| it.1).to_owned()
}

fn drained(links: &str, more: &str, drains: &[(&str, &str)]) -> Net {
    let mut net = Net::start(links, more);
    drains.iter().for_each(|(name, what)| net.drain(name, what));
    net.settle();
    net
}

#[test]
fn a_drained_link_empties_in_both_directions_and_comes_back() {
    let mut net = drained("A-B 1, A-C 10, B-C 10", "", &[("A", "eth0")]);
    assert_eq!((net.neighbors("A").as_str(), net.adjacencies_lost()), ("B Full, C Full", 0));
    assert_routes(&net, &[("A", "B", "intra-area 20 via C"), ("B", "A", "intra-area 20 via C")]);
    net.drain("A", "");
    net.settle();
    assert_routes(&net, &[("A", "B", "intra-area 1 via B"), ("B", "A", "intra-area 1 via A")]);
}

#[test]
fn the_others_go_on_using_a_lan_whichever_router_has_drained_its_link() {
    for (name, others) in [("A", ["B", "C"]), ("B", ["A", "C"]), ("C", ["A", "B"])] {
        let net = drained("A-B-C 1, A-D 10, B-D 10, C-D 10", "", &[(name, "eth0")]);
        assert_eq!(via(&net, others[0], others[1]), others[1]);
        assert_eq!([via(&net, name, others[0]), via(&net, others[1], name)], ["D", "D"], "{name}");
    }
}

#[test]
fn a_drained_link_is_in_use_for_as_long_as_there_is_no_other_way() {
    let mut net = drained("A-B 1, A-C 10, B-C 10", "", &[("A", "eth0")]);
    net.set_link("B-C", false);
    assert_routes(&net, &[("A", "B", "intra-area 65535 via B"), ("B", "C", "intra-area 11 via A")]);
    net.set_link("B-C", true);
    assert_eq!([via(&net, "A", "B"), via(&net, "B", "A")], ["C", "C"]);
}

#[test]
fn two_drains_that_would_cut_a_ring_together_come_to_rest_and_cut_nothing() {
    let net = drained("A-B, C-D, B-C, D-A", "", &[("A", "eth0"), ("C", "eth0")]);
    assert!([("A", "B"), ("B", "D"), ("C", "A"), ("D", "C")].iter().all(|(from, to)| via(&net, from, to) != "none"));
}

#[test]
fn a_route_that_could_loop_stays_on_a_drained_link_until_the_neighbors_have_moved() {
    let mut net = Net::start("A-B 1, A-C 1, C-D 5, D-B 5", "");
    net.drain("A", "eth0");
    net.wait(1.0);
    assert_eq!([via(&net, "A", "B"), via(&net, "C", "B")], ["B", "D"]);
    net.settle();
    assert_eq!(via(&net, "A", "B"), "C");
}

#[test]
fn a_drained_router_loses_its_externals_its_default_and_its_lans_to_any_rival() {
    let exit = |metric_type, metric| {
        format!(
            "{{static-routes: [{{prefix: 192.0.2.0/24, blackhole: true}}], interfaces: {{lan: {{address: 10.9.0.{metric_type}/24, \
             ospf: {{passive: true, cost: {metric}}}}}}}, ospf: {{default-route: {{always: true, metric-type: {metric_type}, metric: {metric}}}, \
             redistribute: {{static: {{metric-type: {metric_type}, metric: {metric}}}}}}}}}"
        )
    };
    let more = format!(
        "routers: {{A: {}, B: {}, D: {}}}",
        exit(1, 1),
        exit(2, 10_000),
        announcing(&["198.51.100.0/24"], "{}")
    );
    let mut net = Net::start("C-A 1, C-B 500, A-B 1, A-D 1", &more);
    let ways = |net: &Net| {
        ["0.0.0.0/0", "192.0.2.0/24", "10.9.0.0/24", "B", "A", "198.51.100.0/24"].map(|to| via(net, "C", to))
    };
    assert_eq!(ways(&net), ["A"; 6]);
    net.drain("A", "router");
    net.settle();
    assert_eq!(ways(&net), ["B", "B", "B", "B", "A", "A"]);
    net.set_router("B", false);
    assert_eq!(ways(&net), ["A", "A", "A", "none", "A", "A"]);
}

#[test]
fn a_drained_border_router_loses_its_ranges_and_its_default_to_the_other() {
    for kind in ["stub", "nssa"] {
        let border = |cost| {
            format!(
                "{{ospf: {{areas: {{1: {{type: {kind}, default-cost: {cost}, ranges: [{{prefix: 10.100.0.0/16, cost: {cost}}}]}}}}}}}}"
            )
        };
        let more = format!(
            "routers: {{A: {}, B: {}, I: {{ospf: {{areas: {{1: {{type: {kind}}}}}}}}}}}",
            border(1),
            border(70_000)
        );
        let mut net = Net::start("O-A 1, O-B 1, A-I 1 area=1, B-I 1 area=1, I area=1", &more);
        let ways = |net: &Net| [via(net, "O", "10.100.0.0/16"), via(net, "I", "0.0.0.0/0")];
        assert_eq!(ways(&net), ["A", "A"]);
        net.drain("A", "router");
        net.settle();
        assert_eq!(ways(&net), ["B", "B"], "{kind}");
    }
}

#[test]
fn the_only_link_of_a_border_router_into_an_area_empties_if_another_leads_there() {
    let links = "A-I 1 area=1, O-A 1, O-B 10, B-I 10 area=1";
    let net = drained(links, "", &[("A", "eth0")]);
    assert_eq!([via(&net, "A", "I"), via(&net, "I", "A"), via(&net, "I", "O")], ["O", "B", "B"]);
    // Its own range would discard what it then had to send round.
    let net = drained(links, "routers: {A: {ospf: {areas: {1: {ranges: [{prefix: 10.0.0.0/8}]}}}}}", &[("A", "eth0")]);
    assert_eq!([via(&net, "A", "I"), via(&net, "I", "O")], ["I", "B"]);
}

#[test]
fn a_border_router_whose_only_link_into_an_area_is_drained_loses_its_range_or_its_default() {
    let border = |cost| {
        format!(
            "{{ospf: {{areas: {{1: {{type: stub, default-cost: {cost}, ranges: [{{prefix: 10.100.0.0/16, cost: {cost}}}]}}}}}}}}"
        )
    };
    let more =
        format!("routers: {{A: {}, B: {}, I: {{ospf: {{areas: {{1: {{type: stub}}}}}}}}}}", border(1), border(50));
    let links = "O-A 1, O-B 1, A-I 1 area=1, B-I 1 area=1, I area=1";
    for (link, ways) in [("", ["A", "A"]), ("eth0", ["B", "B"]), ("eth1", ["B", "B"])] {
        let net = drained(links, &more, &[("A", link)]);
        assert_eq!([via(&net, "O", "10.100.0.0/16"), via(&net, "I", "0.0.0.0/0")], ways, "{link}");
    }
}

#[test]
fn one_of_two_cables_empties_in_both_directions_through_a_restart_until_the_other_fails() {
    let mut net = drained("A-B 1, A-B 5 name=spare", "", &[("A", "eth0")]);
    let costs = |net: &Net, from_a, from_b| {
        let [there, back] = [format!("intra-area {from_a} via B"), format!("intra-area {from_b} via A")];
        assert_routes(net, &[("A", "B", &there), ("B", "A", &back)]);
    };
    net.wait(30.0);
    costs(&net, 5, 5);
    let (before, lost) = (net.snapshot(), net.adjacencies_lost());
    for name in ["A", "B"] {
        let router = net.node(name);
        net.apply(&Action::Restart { router });
        net.settle();
    }
    assert!(net.changes_since(&before, None).is_empty() && net.adjacencies_lost() <= lost);
    net.set_link("spare", false);
    costs(&net, 65535, 1);
    net.set_link("spare", true);
    net.wait(10.0);
    costs(&net, 5, 5);
    net.drain("A", "");
    net.settle();
    costs(&net, 1, 1);
}

#[test]
fn the_designated_router_of_a_drained_lan_restarts_without_parting_the_others() {
    let mut net = drained("A-B-C 1 hello-interval=5, C-D 10, D-A 10", "", &[("C", "eth0")]);
    net.wait(30.0);
    let (router, before) = (net.node("C"), net.snapshot());
    let sequence = |net: &Net| net.lsas("A", LsType::ROUTER, "B")[0].header().sequence;
    let first = sequence(&net);
    assert_eq!(net.lsas("A", LsType::NETWORK, "C").len(), 1);
    net.apply(&Action::Restart { router });
    net.settle();
    assert!(net.changes_since(&before, None).is_empty() && sequence(&net) == first);
}

#[test]
fn a_virtual_link_outlasts_the_drain_of_any_router_on_its_path() {
    let end = |own: u8, peer: u8| {
        format!(
            "{{router-id: 10.255.9.{own}, ospf: {{areas: {{1: {{virtual-links: [{{router-id: 10.255.9.{peer}, hello-interval: 1}}]}}}}}}}}"
        )
    };
    for name in ["A", "M", "B"] {
        let net = drained(
            "O-A, A-M area=1, M-B area=1, B-F area=2",
            &format!("routers: {{A: {}, B: {}}}", end(1, 2), end(2, 1)),
            &[(name, "router")],
        );
        assert_eq!([via(&net, "O", "F"), via(&net, "F", "O")], ["A", "B"], "{name}");
        assert_eq!(net.adjacencies_lost(), 0);
    }
}

fn two_exits() -> Net {
    let exit = |number, metric| {
        format!(
            "{{interfaces: {{wan: {{address: 192.0.{number}.1/24}}}}, static-routes: [{{prefix: 0.0.0.0/0, via: 192.0.{number}.9}}], \
             ospf: {{default-route: {{metric: {metric}}}}}}}"
        )
    };
    Net::start("A-B, A-C, B-C", &format!("routers: {{A: {}, B: {}}}", exit(1, 1), exit(2, 50)))
}

#[test]
fn a_drained_uplink_gives_way_to_the_other_exit_until_that_fails_or_is_drained_too() {
    let (mut net, ways) = (two_exits(), |net: &Net| ["A", "B", "C"].map(|from| via(net, from, "0.0.0.0/0")));
    net.drain("A", "wan");
    net.settle();
    assert_eq!(ways(&net), ["B", "192.0.2.9", "B"]);
    net.drain("B", "wan");
    net.settle();
    assert_eq!(ways(&net), ["192.0.1.9", "192.0.2.9", "A"]);
    net.drain("B", "");
    net.set_router("B", false);
    assert_eq!(ways(&net)[0], "192.0.1.9");

    let mut at_once = two_exits();
    ["A", "B"].into_iter().for_each(|name| at_once.drain(name, "wan"));
    at_once.settle();
    assert_eq!(ways(&at_once), ["192.0.1.9", "192.0.2.9", "A"]);
}

#[test]
fn an_uplink_forwards_again_before_it_draws_the_neighbors_back() {
    let mut net = two_exits();
    net.drain("A", "wan");
    net.settle();
    let node = net.node("A");
    net.with_router(node, |_, router| router.bring_back_statics(&Default::default()));
    net.wait(5.0);
    assert_eq!(["A", "C"].map(|from| via(&net, from, "0.0.0.0/0")), ["192.0.1.9", "B"]);
    net.drain("A", "");
    net.settle();
    assert_eq!(via(&net, "C", "0.0.0.0/0"), "A");
}

#[test]
fn a_neighbor_restarts_gracefully_across_a_drained_link() {
    let mut net = drained("B-A 1, B-C 10 hello-interval=5, A-C 10, B-D 1", "", &[("A", "eth0")]);
    net.wait(30.0);
    let (router, before) = (net.node("B"), net.snapshot());
    let sequence = |net: &Net| net.lsas("C", LsType::ROUTER, "B")[0].header().sequence;
    let first = sequence(&net);
    net.apply(&Action::Restart { router });
    net.settle();
    assert!(net.changes_since(&before, None).is_empty());
    assert!(sequence(&net).0 <= first.0 + 1, "its links have changed on the way");
}

#[test]
fn an_interface_that_is_shut_down_runs_no_ospf_until_that_is_taken_back() {
    let mut net = Net::start("A-B, A-C, B-C", "");
    for (is_shut_down, neighbors) in [(true, "C Full"), (false, "B Full, C Full")] {
        net.edit("A", &format!("interfaces: {{eth0: {{ospf: {{shutdown: {is_shut_down}}}}}}}"));
        net.settle();
        assert_eq!(net.neighbors("A"), neighbors);
    }
}

/// Whether every path from a router ends at the one that has the address.
fn delivers(net: &Net, from: usize, address: IpAddr, hops_left: usize) -> bool {
    let Some(route) = net.nodes[from].lookup(address) else { return false };
    let Target::Forward(hops) = &route.path.target else { return net.nodes[from].owns(address) };
    let next = |via| (0..net.nodes.len()).find(|node| net.nodes[*node].owns(via));
    hops_left > 0
        && hops.iter().all(|hop| hop.via.and_then(next).is_some_and(|node| delivers(net, node, address, hops_left - 1)))
}

#[test]
fn no_random_set_of_drains_keeps_a_router_from_any_other() {
    let (mut random, names) = (fastrand::Rng::with_seed(31), ["A", "B", "C", "D", "E", "F", "G"]);
    for _ in 0..40 {
        // A, B and C are the backbone, and the others are in an area of their own in half of the networks.
        let (area, mut pairs) = (random.usize(..2), vec![(0, 1), (1, 2), (0, 2)]);
        pairs.extend((3..7).map(|far| (random.usize(..far), far)));
        pairs.extend((0..3).map(|_| (random.usize(..3), random.usize(3..7))));
        let link = |(near, far): &(usize, usize)| {
            let network = ["point-to-point", "broadcast"][random.usize(..2)];
            format!(
                "{}-{} {} area={} network={network}",
                names[*near],
                names[*far],
                random.u8(1..9),
                area * usize::from(*far > 2)
            )
        };
        let links = Vec::from_iter(pairs.iter().map(link)).join(", ");
        let drains = [(); 4].map(|()| {
            (names[random.usize(..7)], ["router", "eth0", "eth1", "eth0 eth1", "router eth2"][random.usize(..5)])
        });
        let net = drained(&links, "", &drains);
        for (from, to) in names.iter().flat_map(|from| names.map(|to| (from, to))) {
            assert!(delivers(&net, net.node(from), net.loopback(to), 7), "{from} to {to} in {links} with {drains:?}");
        }
    }
}
