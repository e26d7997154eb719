//! More traffic than the router can take, on the port of an adjacency with a dead interval of 4 s.

use crate::network::{Network, flows, flows_to};
use crate::router::{Engine, balanced, port, towards_bird};
use crate::support::{Veth, wait_until};
use crate::traffic::{Datagram, Laps, allowed_cpus, pin_to};
use anyhow::{Result, ensure};
use serde_json::json;
use std::time::{Duration, Instant};

on_both_engines!(
    an_adjacency_outlasts_twice_the_forwarding_rate,
    an_adjacency_outlasts_all_floods_at_once,
    #[ignore = "takes a minute"]
    long_an_adjacency_outlasts_twice_the_forwarding_rate,
    #[ignore = "takes a minute"]
    long_an_adjacency_outlasts_a_flood_of_expiring_packets,
    #[ignore = "takes a minute"]
    long_an_adjacency_outlasts_a_flood_of_unroutable_packets,
    #[ignore = "takes a minute"]
    long_an_adjacency_outlasts_a_sweep_of_an_unresolved_subnet,
    #[ignore = "takes a minute"]
    long_an_adjacency_outlasts_a_flood_of_junk_ospf,
);

const SHORT: Duration = Duration::from_secs(6);
const LONG: Duration = Duration::from_secs(60);
/// The packets that a load must bring, however long that takes.
const LEAST_LOAD: u64 = 20_000;
/// What resident memory may gain after the first third of a load.
const MEMORY_SLACK: u64 = 2 << 20;

/// Watches the router while `load` runs for `time`.
fn withstands(network: Network, time: Duration, load: impl FnOnce(&Network) -> Result<()> + Send) -> Result<()> {
    let bird = network.hosts[0].bird("")?;
    let router = network.start(json!({"interfaces": {"p0": towards_bird()}}))?;
    let full = || anyhow::Ok(router.adjacencies()? == 1 && bird.ask("show ospf neighbors")?.contains("Full"));
    wait_until("the adjacency", full)?;
    let (before, start) = (balanced(&router)?, Instant::now());
    let (mut warm, mut slowest) = (0, Duration::ZERO);
    std::thread::scope(|scope| {
        let load = scope.spawn(|| load(&network));
        while !load.is_finished() {
            let asked = Instant::now();
            ensure!(full()?, "the adjacency dropped after {:?}: {:?}", start.elapsed(), router.counters()?);
            slowest = slowest.max(asked.elapsed());
            if start.elapsed() < time / 3 || warm == 0 {
                warm = router.process.resident()?;
            }
            std::thread::sleep(Duration::from_millis(250));
        }
        load.join().expect("no panic")
    })?;
    let (counted, resident) = (balanced(&router)?.since(&before, |now, then| now - then), router.process.resident()?);
    println!("{:?}\nresident {warm} then {resident} bytes; slowest answer {slowest:?}", port(&counted, "p0")?);
    assert_eq!(counted.ospf.adjacencies_lost, 0);
    assert!(port(&counted, "p0")?.received > LEAST_LOAD, "too little has reached the router");
    assert!(resident <= warm + MEMORY_SLACK);
    assert_eq!(counted.frames.total, before.frames.total);
    network.wait_all_fast(&router)
}

/// What the in-driver engine has no time for is lost in the device's own ring, before any program can
/// tell a hello from the rest. So OSPF needs a queue of its own, as a NIC's flow steering gives it.
/// veth picks the queue of a redirected frame by the CPU, and that of any other by the sender's choice.
fn with_a_queue_for_ospf(cpu_of_the_load: usize) -> Result<Network> {
    let network = Network::with(Engine::Xdp, Veth { queues: 2, mtu: 1500 })?;
    let queue = (cpu_of_the_load + 1) % 2;
    network.hosts[0].namespace.sh(&format!(
        "sed -n 's/^Cpus_allowed:\\s*//p' /proc/self/status > /sys/class/net/eth0/queues/tx-{queue}/xps_cpus"
    ))?;
    Ok(network)
}

fn twice_the_rate(engine: Engine, time: Duration) -> Result<()> {
    let cpu = allowed_cpus()?[0];
    let network = match engine {
        Engine::AfXdp => Network::new(engine)?,
        Engine::Xdp | Engine::Auto => with_a_queue_for_ospf(cpu)?,
    };
    withstands(network, time, |network| {
        pin_to(cpu)?;
        let (tester, mut forwarded) = (network.tester()?, 0.0);
        // A slow machine is loaded for longer.
        while forwarded <= LEAST_LOAD as f64 {
            let rate = tester.saturate(Laps::Doubling, &[64], time)?;
            println!("{rate:.0} packets a second were forwarded");
            ensure!(rate > 0.0, "forwarding has stopped");
            forwarded += rate * time.as_secs_f64();
        }
        Ok(())
    })
}

fn flood(engine: Engine, time: Duration, datagrams: Vec<Datagram>) -> Result<()> {
    withstands(Network::new(engine)?, time, |network| {
        let host = &network.hosts[0];
        let (frames, least, mut sent) = (host.frames(&datagrams), 20_000 * time.as_secs(), 0);
        // A slow machine floods for longer.
        while sent < least {
            let more = host.sender.flood(&frames, time, 5_000_000 * time.as_secs());
            ensure!(more > 0, "the host cannot send");
            sent += more;
        }
        println!("{sent} packets were sent");
        Ok(())
    })
}

fn expiring() -> Vec<Datagram> {
    flows(0, 1, 1024).into_iter().map(|flow| Datagram { ttl: 1, ..flow }).collect()
}

fn unroutable() -> Vec<Datagram> {
    flows(0, 9, 1024)
}

/// Only a /25: all namespaces share one neighbour table, which holds 1,024 entries by default.
fn sweep() -> Vec<Datagram> {
    (128..255).flat_map(|host| flows_to(&format!("10.0.2.{host}"), 8)).collect()
}

/// Random bytes, half of them behind a header that is right at first sight, from the neighbour's
/// address and from others.
fn junk_ospf() -> Vec<Datagram> {
    let mut random = fastrand::Rng::with_seed(1);
    let junk = |number: usize| {
        let mut payload: Vec<_> = (0..random.usize(24..100)).map(|_| random.u8(..)).collect();
        if random.bool() {
            let header = [2, random.u8(1..6), 0, payload.len() as u8, 10, 255, 0, 2, 0, 0, 0, 0];
            payload[..12].copy_from_slice(&header);
        }
        let source = [10, 0, 0, if random.bool() { 2 } else { random.u8(3..255) }];
        let destination = [[10, 0, 0, 1], [224, 0, 0, 5]][number % 2];
        Datagram { ttl: 1, ..Datagram::new(source.into(), destination.into(), Datagram::OSPF, payload) }
    };
    (0..1024).map(junk).collect()
}

fn an_adjacency_outlasts_twice_the_forwarding_rate(engine: Engine) -> Result<()> {
    twice_the_rate(engine, SHORT)
}

fn an_adjacency_outlasts_all_floods_at_once(engine: Engine) -> Result<()> {
    let mut datagrams = [expiring(), unroutable(), sweep(), junk_ospf()].concat();
    fastrand::Rng::with_seed(1).shuffle(&mut datagrams);
    flood(engine, SHORT, datagrams)
}

fn long_an_adjacency_outlasts_twice_the_forwarding_rate(engine: Engine) -> Result<()> {
    twice_the_rate(engine, LONG)
}

fn long_an_adjacency_outlasts_a_flood_of_expiring_packets(engine: Engine) -> Result<()> {
    flood(engine, LONG, expiring())
}

fn long_an_adjacency_outlasts_a_flood_of_unroutable_packets(engine: Engine) -> Result<()> {
    flood(engine, LONG, unroutable())
}

fn long_an_adjacency_outlasts_a_sweep_of_an_unresolved_subnet(engine: Engine) -> Result<()> {
    flood(engine, LONG, sweep())
}

fn long_an_adjacency_outlasts_a_flood_of_junk_ospf(engine: Engine) -> Result<()> {
    flood(engine, LONG, junk_ospf())
}
