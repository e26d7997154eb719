//! The engine that each port gets, its queues, and ports that come and go.

use crate::network::{Network, behind, flows, flows_to, of_length};
use crate::router::{Engine, balanced, port, sockets, towards_bird, view};
use crate::support::{Crowfly, Veth, wait_for, wait_until};
use crate::traffic::{Datagram, allowed_cpus};
use anyhow::{Result, ensure};
use serde_json::json;

on_both_engines!(
    ports_come_and_go_and_the_others_keep_their_sockets,
    a_program_that_is_taken_off_is_put_back,
    vlan_stripping_that_is_turned_on_is_turned_off_again,
);

#[test]
fn with_no_engine_named_a_port_without_zero_copy_forwards_in_the_driver() -> Result<()> {
    let network = Network::new(Engine::Auto)?;
    let router = network.start(json!({"interfaces": {"p0": towards_bird()}}))?;
    network.has_modes(&router, &["native, copy, 1 queue; engine xdp (veth has no zero-copy)"; 3])?;
    for may_ask in [true, false] {
        let doctor = network.doctor(&router, may_ask)?;
        let warned: Vec<_> = doctor.lines().filter(|line| line.contains("OSPF has no queue of its own")).collect();
        assert!(matches!(warned[..], [line] if line.contains("p0")), "{doctor}");
    }
    Ok(())
}

/// The CPUs that one of the router's threads may run on.
fn cpus_of(router: &Crowfly, thread: &str) -> Result<Vec<usize>> {
    let set = nix::sched::sched_getaffinity(crate::router::thread(router, thread)?)?;
    Ok(allowed_cpus()?.into_iter().filter(|cpu| set.is_set(*cpu) == Ok(true)).collect())
}

#[test]
fn a_worker_is_pinned_if_it_forwards_or_was_placed_and_the_polling_threads_keep_off_it() -> Result<()> {
    let all = allowed_cpus()?;
    ensure!(all.len() > 1, "this test needs two CPUs");
    let (placed, chosen) = (json!({"dataplane": {"cpus": [all[0]]}}), json!({"dataplane": {"cpus": null}}));
    for (engine, config, is_pinned) in
        [(Engine::Xdp, &chosen, false), (Engine::Xdp, &placed, true), (Engine::AfXdp, &chosen, true)]
    {
        let network = Network::new(engine)?;
        let router = network.start(config.clone())?;
        let own = router.counters()?.workers[0].cpu;
        wait_for("the threads to find their CPUs", || {
            let worker = cpus_of(&router, "worker-0")?;
            ensure!(worker == if is_pinned { vec![own] } else { all.clone() }, "the worker is on {worker:?}");
            for thread in ["kernel-path", "supervisor"] {
                ensure!(cpus_of(&router, thread)?.contains(&own) != is_pinned, "{thread} is misplaced");
            }
            Ok(())
        })?;
    }
    Ok(())
}

fn ports_come_and_go_and_the_others_keep_their_sockets(engine: Engine) -> Result<()> {
    let network = Network::with(engine, Veth { queues: 2, mtu: 1500 })?;
    let without_p2 = json!({"interfaces": {"p2": {"port": false}}});
    let router = crate::support::crowfly(&network.router, &network.config(without_p2.clone()))?;
    network.wait_fast(&router, 0, 1, &flows(0, 1, 32))?;
    let first = sockets(&router)?;
    assert_eq!(first.len(), 4);
    for (extra, count) in [(json!({}), 6), (without_p2, 4), (json!({}), 6)] {
        network.by_engine(&router, 32, || {
            std::thread::scope(|scope| {
                let reload = scope.spawn(|| router.reload(&network.config(extra)));
                while network.carry(0, &flows(0, 1, 32)).map(|_| !reload.is_finished())? {}
                reload.join().expect("no panic")
            })
        })?;
        let now = sockets(&router)?;
        assert!(now.is_superset(&first) && now.len() == count, "{first:?} became {now:?}");
    }
    network.wait_all_fast(&router)?;
    let all_sizes = |from, to| (20..=1500).map(|length| of_length(from, to, length)).collect::<Vec<_>>();
    network.carry_fast(&router, 0, &all_sizes(0, 2))?;
    network.carry_fast(&router, 2, &all_sizes(2, 0))?;
    balanced(&router).map(drop)
}

fn a_program_that_is_taken_off_is_put_back(engine: Engine) -> Result<()> {
    let network = Network::new(engine)?;
    let router = network.start(json!({}))?;
    network.router.ip("link set p0 xdp off")?;
    wait_until("a warning", || Ok(router.log().contains("p0: its XDP program was removed")))?;
    network.wait_all_fast(&router)
}

fn vlan_stripping_that_is_turned_on_is_turned_off_again(engine: Engine) -> Result<()> {
    let network = Network::new(engine)?;
    let router = network.start(json!({}))?;
    network.router.sh("ethtool -K p0 rxvlan on || true")?;
    wait_until("a warning", || Ok(router.log().contains("p0: VLAN stripping was turned on")))?;
    assert!(network.router.sh("ethtool -k p0")?.contains("rx-vlan-offload: off"));
    network.wait_all_fast(&router)
}

fn every_flow_crosses(network: &Network, router: &Crowfly, count: usize) -> Result<()> {
    let hosts = 0..network.hosts.len();
    for (from, to) in
        hosts.clone().flat_map(|from| hosts.clone().map(move |to| (from, to))).filter(|(from, to)| from != to)
    {
        assert!(network.carry_fast(router, from, &flows(from, to, count))? == vec![to; count]);
    }
    balanced(router).map(drop)
}

fn on_two_cpus() -> Result<serde_json::Value> {
    Ok(json!({"dataplane": {"ring-size": 256, "cpus": allowed_cpus()?.into_iter().take(2).collect::<Vec<_>>()}}))
}

#[test]
fn nothing_is_sent_on_a_queue_that_only_receives_or_that_a_port_lacks() -> Result<()> {
    let network = Network::with(Engine::AfXdp, Veth { queues: 2, mtu: 1500 })?;
    network.router.sh("ethtool -L p1 tx 1")?;
    network.hosts[2].namespace.sh("ethtool -L eth0 rx 1 tx 1")?;
    network.router.sh("ethtool -L p2 rx 1 tx 1")?;
    every_flow_crosses(&network, &network.start(on_two_cpus()?)?, 256)
}

#[test]
fn four_ports_with_64_queues_each_forward_every_flow() -> Result<()> {
    let network = Network::cabled(Engine::AfXdp, Veth { queues: 64, mtu: 1500 }, &[crate::cables::Cable::Veth; 4])?;
    let router = network.start(on_two_cpus()?)?;
    assert_eq!(sockets(&router)?.len(), 256);
    every_flow_crosses(&network, &router, 512)
}

#[test]
fn jumbo_frames_cross_between_ports_with_different_buffers() -> Result<()> {
    let network = Network::with(Engine::AfXdp, Veth { queues: 1, mtu: 9000 })?;
    for (number, mtu) in [(1, 3800), (2, 1500)] {
        network.router.ip(&format!("link set p{number} mtu {mtu}"))?;
    }
    let router = network.start(json!({}))?;
    for (from, to, mtu) in [(0, 1, 3800), (1, 0, 3800), (0, 2, 1500), (2, 0, 1500), (1, 2, 1500)] {
        let datagrams = Vec::from_iter((20..=mtu).rev().step_by(7).map(|length| of_length(from, to, length)));
        network.carry_fast(&router, from, &datagrams)?;
    }
    balanced(&router).map(drop)
}

#[test]
fn the_drivers_table_grows_with_the_routes() -> Result<()> {
    let network = Network::new(Engine::Xdp)?;
    let router = network.start(json!({}))?;
    // Each takes a chunk of the middle level and one of the last, of which a page holds 256.
    let addresses = Vec::from_iter(
        (0..1000).map(|number| behind(3, 0x0101).to_bits() + (number << 16)).map(std::net::Ipv4Addr::from),
    );
    let routes =
        addresses.iter().zip([1, 2].iter().cycle()).map(|(to, host)| format!("route add {to} via 10.0.{host}.2\n"));
    network.router.ip(&routes.collect::<String>())?;
    let datagrams =
        Vec::from_iter(addresses.iter().map(|to| Datagram { destination: *to, ..flows(0, 0, 1).remove(0) }));
    wait_for("the routes", || {
        ensure!(network.carry_fast(&router, 0, &datagrams)? == [1, 2].repeat(500), "some went astray");
        Ok(())
    })?;
    network.stops(&flows_to("244.0.1.2", 4))
}

#[test]
fn the_driver_passes_what_leaves_by_another_interface_straight_to_the_kernel() -> Result<()> {
    let network = Network::new(Engine::Xdp)?;
    let router =
        crate::support::crowfly(&network.router, &network.config(json!({"interfaces": {"p2": {"port": false}}})))?;
    // The kernel may be late in calling a new link up.
    wait_for("a path", || network.carry_within(std::time::Duration::from_secs(1), 0, &flows(0, 2, 1)))?;
    router.ask("clear counters")?;
    network.carry(0, &flows(0, 2, 100))?;
    let counters = balanced(&router)?;
    assert_eq!(port(&counters, "p0")?.to_kernel["not_a_port"], 100);
    assert_eq!(counters.workers.iter().map(|worker| worker.received).sum::<u64>(), 0);
    Ok(())
}

#[test]
fn the_kernel_forwards_for_the_interfaces_beyond_63_ports() -> Result<()> {
    let network = Network::new(Engine::AfXdp)?;
    let pairs =
        (0..30).map(|number| format!("link add a{number} up type veth peer name b{number}\nlink set b{number} up\n"));
    network.router.ip(&pairs.collect::<String>())?;
    let config = json!({"interfaces": {"a*": {}, "b*": {}, "p3": {}}, "dataplane": {"ring-size": 256}});
    let router = network.start(config)?;
    assert_eq!(router.counters()?.ports.len(), 63);
    let late = network.plug_in(3, Veth::default())?;
    wait_until("the new interface", || Ok(view(&router, "p3")?.port_reason.is_some()))?;
    assert_eq!(view(&router, "p3")?.port_reason.as_deref(), Some("there are already 63 ports, and the limit is 63"));
    wait_for("a path", || crate::support::ping(&late.namespace, "10.0.1.2"))?;
    assert!(network.doctor(&router, true)?.contains("the kernel forwards for it, as there are already 63 ports"));
    router.ask("restart")?;
    assert_eq!((router.counters()?.ports.len(), view(&router, "p3")?.port), (63, None));
    network.router.ip("link delete a0")?;
    wait_until("its turn", || Ok(view(&router, "p3")?.port.is_some()))?;
    network.wait_all_fast(&router)
}
