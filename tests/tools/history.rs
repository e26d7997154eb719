//! `show history`.

use crate::harness::{At, FIVE, converged, of};
use crowfly::internals::routing::history::{Event, Kind};
use crowfly::internals::sim::Network;
use crowfly::internals::status::{Filter, HistoryView, Query, Span};
use crowfly::internals::topology::{Action, Topology};

fn remembering(topology: &str) -> Network {
    let mut network = converged(topology);
    network.run_for(std::time::Duration::from_secs(10));
    network.with_router(0, |now, router| router.history.note(Event::new(now, Kind::Start, "started")));
    network.run_for(std::time::Duration::from_secs(10));
    network
}

fn after(network: &mut Network, action: Action, subject: &str) -> String {
    network.apply(&action);
    assert!(network.converge());
    At(network, 1).prints(&format!("show history {subject}"))
}

#[test]
fn a_lost_route_names_the_far_link_that_took_it() {
    let mut network = remembering("{routers: {r1: , r2: , r3: }, links: [{ends: [r1, r2]}, {ends: [r2, r3]}]}");
    let printed = after(&mut network, Action::Link { link: 1, up: false }, "10.255.0.3");
    let expected = "10.255.0.3/32 is lost, and was intra-area 20 by 10.0.0.1 eth0 (router-LSA of 10.255.0.2: its link to 10.255.0.3 is gone";
    assert!(printed.contains(expected) && printed.lines().count() == 3, "{printed}");
}

#[test]
fn a_moved_route_names_the_carrier_or_the_neighbor_that_this_router_lost() {
    for (action, cause) in [
        (
            Action::Link { link: 0, up: false },
            "(eth0 has lost its carrier; this router: its link to 10.255.0.2 on eth0 is gone",
        ),
        (Action::Loss { link: Some(0), share: 1.0 }, "(eth0: neighbor 10.255.0.2 is Down: "),
    ] {
        let mut network = remembering(FIVE);
        network.apply(&action);
        network.run_for(std::time::Duration::from_secs(8));
        let printed = At(&network, 1).prints("show history 10.255.0.2/32");
        assert!(printed.contains(&format!("is now intra-area 7 by 10.0.13.1 eth1 {cause}")), "{printed}");
    }
}

#[test]
fn a_withdrawn_external_names_its_router_and_a_connected_route_its_link() {
    let mut network = remembering(FIVE);
    let config = network.nodes[4].config.with_static_routes(Vec::new());
    network.reconfigure(4, config.into());
    let printed = after(&mut network, Action::Link { link: 0, up: false }, "--since 1h");
    let line = |start: &str| printed.lines().find(|line| line.contains(start)).expect(&printed);
    assert!(line("198.18.1.0/24 is lost").ends_with("(10.255.0.5 has withdrawn its external-LSA)"), "{printed}");
    assert!(line("10.0.12.0/31 is").ends_with("(eth0 has lost its carrier)"), "{printed}");
    assert!(line(" neighbor ").contains("10.255.0.2 is Down"), "{printed}");
}

#[test]
fn a_burst_of_routes_is_bounded_says_so_and_pushes_out_no_other_event() {
    let mut network = remembering("{routers: {r1: , r2: }, links: [{ends: [r1, r2]}]}");
    let routes = String::from_iter(
        (0..30_000).map(|it| format!("{{prefix: 20.{}.{}.0/24, blackhole: true}},", it / 256, it % 256)),
    );
    let edited = Topology::parse(&format!(
        "{{routers: {{r1: {{static-routes: [{routes}]}}, r2: }}, links: [{{ends: [r1, r2]}}]}}"
    ))
    .unwrap();
    network.reconfigure(0, edited.routers[0].config.clone());
    assert!(network.converge());
    let ask = |prefix, last| {
        At(&network, 1).ask::<HistoryView>(Query::History {
            filter: Filter { prefix, ..Filter::default() },
            span: Span { last, seconds: None },
        })
    };
    let all = ask(None, None);
    assert_eq!(all.iter().filter(|it| it.kind == Some(Kind::Route)).count(), 20_000);
    assert_eq!([&all[0].event, &all[1].event], ["started", "earlier changes of this router's routes are forgotten"]);
    assert_eq!((ask(None, Some(5)).len(), ask(Some(of("20.0.0.0/24")), None).len()), (5, 2));
}
