//! Routes that change under traffic, and the two tables staying in agreement.

use crate::network::{Network, flows, flows_to};
use crate::router::{Engine, balanced, towards_bird};
use crate::support::{Signal, wait_for, wait_until};
use anyhow::{Result, ensure};
use serde_json::json;
use std::sync::atomic::{AtomicBool, Ordering};

on_both_engines!(
    no_packet_to_a_stable_prefix_suffers_from_table_swaps,
    mirrored_routes_that_somebody_deletes_come_back,
    changes_lost_in_a_netlink_overrun_are_caught_up_with,
    routes_that_the_kernel_drops_without_a_word_are_dropped_too,
    an_area_range_discards_what_has_no_longer_match,
);

/// Routes to host 2 all around 242.N.0.0/25, which stays with host 1: shorter ones that cover it,
/// and longer ones beside it. Each round has other gateways, so that next hops come and go too.
fn churn(verb: &str, round: usize) -> String {
    let prefixes = (0..16).flat_map(|n| {
        ["0.0/16", "0.0/20", "0.0/24", "0.128/25", "0.255/32", "1.0/24"].map(|rest| format!("242.{n}.{rest}"))
    });
    prefixes
        .enumerate()
        .map(|(place, prefix)| format!("route {verb} {prefix} via 10.0.2.{}\n", 10 + (place + round * 7) % 40))
        .collect()
}

fn no_packet_to_a_stable_prefix_suffers_from_table_swaps(engine: Engine) -> Result<()> {
    let network = Network::new(engine)?;
    let stable = (0..16).map(|n| format!("route add 242.{n}.0.0/25 via 10.0.1.2\n"));
    let gateways = (10..50).map(|n| format!("neighbor add 10.0.2.{n} lladdr 02:00:00:00:02:02 dev p2\n"));
    network.router.ip(&stable.chain(gateways).collect::<String>())?;
    let router = network.start(json!({}))?;
    let datagrams: Vec<_> = (0..64).flat_map(|n| flows_to(&format!("242.{}.0.{n}", n % 16), 16)).collect();
    let (done, swaps) = (AtomicBool::new(false), router.counters()?.routes.fib_swaps);
    std::thread::scope(|scope| {
        let changes = scope.spawn(|| {
            let mut rounds = (0..20_000).take_while(|_| !done.load(Ordering::Relaxed));
            rounds.try_for_each(|round| {
                ["add", "delete"].iter().try_for_each(|verb| network.router.ip(&churn(verb, round)).map(drop))
            })
        });
        let traffic = || {
            while !changes.is_finished() && router.counters()?.routes.fib_swaps < swaps + 500 {
                let hosts = network.carry_fast(&router, 0, &[&datagrams[..]; 8].concat())?;
                ensure!(hosts.iter().all(|host| *host == 1), "a packet was misrouted");
            }
            ensure!(!changes.is_finished(), "the changes ended before 500 swaps");
            Ok(())
        };
        let result = traffic();
        done.store(true, Ordering::Relaxed);
        changes.join().expect("no panic").and(result)
    })?;
    balanced(&router).map(drop)
}

fn mirrored_routes_that_somebody_deletes_come_back(engine: Engine) -> Result<()> {
    let network = Network::new(engine)?;
    let router = network.start(json!({}))?;
    let table = network.router.ip("route show")?;
    for command in [
        "route delete 242.0.0.0/8",
        "route flush proto ospf",
        "route replace 242.0.0.0/8 via 10.0.2.2 proto ospf metric 24",
    ] {
        network.router.ip(command)?;
        wait_until(&format!("the routes to come back after {command}"), || {
            Ok(network.router.ip("route show")? == table)
        })?;
        network.wait_fast(&router, 0, 1, &flows(0, 1, 32))?;
    }
    Ok(())
}

fn changes_lost_in_a_netlink_overrun_are_caught_up_with(engine: Engine) -> Result<()> {
    let network = Network::new(engine)?;
    network.router.ip("route add 244.0.0.0/8 via 10.0.1.2")?;
    let mut router = network.start(json!({}))?;
    let overrun = || {
        let sockets = network.router.read("/proc/thread-self/net/netlink")?;
        anyhow::Ok(sockets.lines().skip(1).any(|line| line.split_whitespace().nth(8) != Some("0")))
    };
    router.process.signal(Signal::SIGSTOP)?;
    let noise = "route add 246.0.0.0/8 via 10.0.1.2\nroute delete 246.0.0.0/8\n".repeat(10_000);
    for _ in 0..50 {
        if !overrun()? {
            network.router.ip(&noise)?;
        }
    }
    ensure!(overrun()?, "a million messages did not overrun the socket");
    network.router.ip(
        "route delete 244.0.0.0/8\nroute add 245.0.0.0/8 via 10.0.2.2\nroute delete 242.0.0.0/8\nlink set p2 mtu 1000",
    )?;
    router.process.signal(Signal::SIGCONT)?;

    network.wait_fast(&router, 0, 2, &flows_to("245.0.0.1", 8))?;
    wait_until("the mirrored route", || Ok(network.router.ip("route show")?.contains("242.0.0.0/8")))?;
    wait_for("the old routes to go", || network.stops(&[flows_to("244.0.0.1", 8), flows_to("246.0.0.1", 8)].concat()))
}

/// Linux sends no message for the routes that go with a link, an address or a next-hop object.
fn routes_that_the_kernel_drops_without_a_word_are_dropped_too(engine: Engine) -> Result<()> {
    let network = Network::new(engine)?;
    let router = network.start(json!({}))?;
    let via_gateway = "route add 244.0.0.0/8 via 10.0.2.2";
    for (route, event) in [
        (via_gateway, "link set p2 down\nlink set p2 up"),
        (via_gateway, "address flush dev p2\naddress add 10.0.2.1/24 dev p2"),
        ("nexthop add id 1 via 10.0.2.2 dev p2\nroute add 244.0.0.0/8 nhid 1", "nexthop delete id 1"),
    ] {
        network.router.ip(route)?;
        network.wait_fast(&router, 0, 2, &flows_to("244.0.0.1", 8))?;
        network.router.ip(event)?;
        network.wait_all_fast(&router)?;
        wait_for(&format!("the route to go after {event}"), || network.stops(&flows_to("244.0.0.1", 8)))?;
    }
    Ok(())
}

fn an_area_range_discards_what_has_no_longer_match(engine: Engine) -> Result<()> {
    let network = Network::new(engine)?;
    network.router.address("p1", "242.7.0.1/24")?;
    let _bird = network.hosts[2].bird("")?;
    let router = network.start(json!({
        "interfaces": {"p1": {"ospf": {"area": 1, "passive": true}}, "p2": towards_bird()},
        "ospf": {"areas": {"1": {"ranges": [{"prefix": "242.7.0.0/16"}]}}},
    }))?;
    wait_until("the discard route", || Ok(network.router.ip("route show")?.contains("unreachable 242.7.0.0/16")))?;
    wait_for("packets to be discarded", || network.stops(&flows_to("242.7.9.9", 8)))?;
    network.carry_fast(&router, 0, &flows_to("242.8.9.9", 8)).map(drop)
}
