//! How soon a failure is calculated, and what loops meanwhile (RFC 8333, RFC 8405).

use crate::builder::{ETH0, Net, announcing, assert_routes, graph};
use crate::random::{Properties, network, seeds};
use crowfly::internals::sim::{Network, Outcome};
use crowfly::internals::topology::{Action, Event, Topology};
use std::time::Duration;

/// Once S-D has failed, the best path to D is through B, which has been sending to S. N is a loop-free alternate.
const PROTECTED: &str = "S-D 1, S-B 1 delay-ms=10, B-C 5, C-D 1, S-N 10, N-D 10";
/// Figure 1 of RFC 8333, where S has no alternate.
const UNPROTECTED: &str = "S-D 1, S-B 1 delay-ms=10, B-C 5, C-D 1";

fn cut(net: &mut Net, ends: &str) {
    let link = net.link(ends);
    net.apply(&Action::Link { link, up: false });
    net.wait(0.1);
}

fn outcome_of_cutting_s_d(links: &str, spf: &str) -> Outcome {
    let more =
        format!("{{defaults: {{router: {{ospf: {{spf: {spf}}}}}}}, events: [{{at: 10, link: [S, D], state: down}}]}}");
    let mut network = Network::new(Topology::parse(&graph(links, &more)).unwrap(), 1);
    network.play(None, &mut |_| ()).1.remove(0)
}

#[test]
fn a_route_stays_on_its_backup_until_the_neighbors_have_calculated() {
    for network in ["point-to-point", "broadcast"] {
        let links = PROTECTED.replace("S-D 1", &format!("S-D 1 network={network}"));
        let mut net = Net::start(&links, &format!("routers: {{D: {}}}", announcing(&["20.0.0.0/24"], "{}")));
        cut(&mut net, "S-D");
        net.wait(1.8);
        assert_routes(&net, &[("S", "D", "intra-area 7 via N"), ("S", "20.0.0.0/24", "external-2 20/7 via N")]);
        assert_routes(&net, &[("S", "B", "intra-area 1 via B"), ("B", "D", "intra-area 6 via C")]);
        net.wait(0.2);
        assert_routes(&net, &[("S", "D", "intra-area 7 via B"), ("S", "20.0.0.0/24", "external-2 20/7 via B")]);
        net.settle();
    }
}

#[test]
fn the_local_delay_also_starts_if_the_other_end_notices_first() {
    for network in ["point-to-point", "broadcast"] {
        let mut net = Net::start(&PROTECTED.replace("S-D 1", &format!("S-D 1 network={network}")), "{}");
        let (link, far_end) = (net.link("S-D"), net.node("D"));
        net.wires[link].cut = true;
        net.edit_links(far_end, |links| links.get_mut(&ETH0).unwrap().running = false);
        net.wait(0.1);
        assert_routes(&net, &[("S", "D", "intra-area 7 via N")]);
        cut(&mut net, "S-D");
        assert_routes(&net, &[("S", "D", "intra-area 7 via N")]);
        net.wait(2.0);
        assert_routes(&net, &[("S", "D", "intra-area 7 via B")]);
    }
}

#[test]
fn a_route_moves_at_once_if_its_new_next_hop_is_safe_or_it_has_no_backup() {
    for (links, route) in [("S-D 1, S-N 10, N-D 10", "intra-area 20 via N"), (UNPROTECTED, "intra-area 7 via B")] {
        let mut net = Net::start(links, "{}");
        cut(&mut net, "S-D");
        assert_routes(&net, &[("S", "D", route)]);
    }
}

#[test]
fn any_other_change_ends_the_local_delay() {
    let changes: [fn(&mut Net); 4] = [
        |net| cut(net, "N-D"),
        |net| cut(net, "S-N"),
        |net| net.edit("N", "interfaces: {eth1: {ospf: {cost: 11}}}"),
        |net| net.edit("S", "ospf: {max-paths: 2}"),
    ];
    for change in changes {
        let mut net = Net::start(PROTECTED, "{}");
        cut(&mut net, "S-D");
        change(&mut net);
        net.wait(1.5);
        assert_routes(&net, &[("S", "D", "intra-area 7 via B")]);
    }
}

#[test]
fn a_link_that_returns_during_the_local_delay_is_used_again() {
    let mut net = Net::start(PROTECTED, "defaults: {router: {ospf: {spf: {local-delay-ms: 60000}}}}");
    cut(&mut net, "S-D");
    let link = net.link("S-D");
    net.apply(&Action::Link { link, up: true });
    net.wait(15.0);
    assert_routes(&net, &[("S", "D", "intra-area 1 via D")]);
}

#[test]
fn the_simulator_times_a_loop_and_the_local_delay_prevents_it() {
    let local_ms = |links, spf| outcome_of_cutting_s_d(links, spf).looped.local_ms.round();
    // D's loopback and its links loop between S and B, until B has heard of the failure.
    let without = outcome_of_cutting_s_d(PROTECTED, "{local-delay-ms: 0}").looped;
    assert!(without.prefixes >= 3 && without.local_ms > 3.0 && without.local_ms <= without.total_ms, "{without:?}");
    assert_eq!(local_ms(PROTECTED, "{}"), 0.0);
    assert!(local_ms(UNPROTECTED, "{}") > 3.0);
    assert_eq!(local_ms(UNPROTECTED, "{local-delay-unprotected: true}"), 0.0);
}

#[test]
fn with_every_route_delayed_no_packet_loops_at_a_failed_cable_of_a_random_area() {
    let mut without_delay = 0.0;
    for (seed, delay_ms) in seeds(8).flat_map(|seed| [(seed, 0), (seed, 2000)]) {
        let (features, variance) = if seed % 2 == 0 { (true, "variance: 3, ") } else { (false, "") };
        let mut net = network(seed, Properties { areas: false, externals: true, features, dual_stack: false });
        for name in Vec::from_iter(net.topology.routers.iter().map(|router| router.name.clone())) {
            net.edit(
                &name,
                &format!("ospf: {{{variance}spf: {{local-delay-ms: {delay_ms}, local-delay-unprotected: true}}}}"),
            );
        }
        let cables = (0..net.wires.len()).filter(|link| net.wires[*link].is_cable).take(6);
        let actions = cables.flat_map(|link| [false, true].map(|up| Action::Link { link, up }));
        let events = (1..).zip(actions).map(|(number, action)| Event { at: Duration::from_secs(60 * number), action });
        net.topology.events = events.collect();
        for Outcome { event, looped, .. } in net.play(None, &mut |_| ()).1.into_iter().step_by(2) {
            assert!(delay_ms == 0 || looped.local_ms == 0.0, "seed {seed}, {event}: {looped:?}");
            without_delay += looped.local_ms;
        }
    }
    assert!(without_delay > 0.0);
}

#[test]
fn a_remote_failure_is_calculated_at_once_in_a_restless_network() {
    let mut net = Net::start("S-A 1, A-D 1, S-B 5, B-D 5, B-X 1", "{}");
    for cost in [2, 3] {
        net.edit("X", &format!("interfaces: {{eth0: {{ospf: {{cost: {cost}}}}}}}"));
        net.wait(1.5);
    }
    let link = net.link("A-D");
    net.apply(&Action::Link { link, up: false });
    net.wait(0.005);
    assert_routes(&net, &[("S", "D", "intra-area 10 via B")]);
}

#[test]
fn a_flapping_link_cannot_keep_spf_busy() {
    let eager = "defaults: {router: {ospf: {min-ls-interval-ms: 10, min-ls-arrival-ms: 0}}}";
    let mut net = Net::start("S-A 1, A-D 1, S-B 5, B-D 5", eager);
    let runs = |net: &Net| ["S", "A"].map(|name| net.ospf(name).counters().spf_runs);
    let link = net.link("A-D");
    let flap_for_ten_seconds = |net: &mut Net| {
        for step in 0..200 {
            net.apply(&Action::Link { link, up: step % 2 == 1 });
            net.wait(0.05);
        }
        runs(net)
    };
    let (before, after) = (flap_for_ten_seconds(&mut net), flap_for_ten_seconds(&mut net));
    for runs in [after[0] - before[0], after[1] - before[1]] {
        assert!((25..=51).contains(&runs), "{runs} runs, where the long delay allows 50");
    }
}
