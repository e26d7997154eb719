//! What hosts with default offloads do every day.

use crate::network::{Network, flows};
use crate::router::{Engine, balanced, port};
use crate::support::{PATIENCE, crowfly, forwarded_by_kernel, snmp, tcp_transfer, wait_for, wait_until};
use anyhow::{Result, ensure};
use serde_json::json;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream, UdpSocket};

on_both_engines!(
    the_first_packet_to_an_unresolved_neighbor_arrives,
    one_ping_through_an_idle_router_is_forwarded_by_the_engine,
    a_neighbor_that_never_answers_is_reported_unreachable,
    traceroute_shows_the_router,
    tcp_and_udp_arrive_with_right_checksums,
    tcp_works_with_generic_xdp,
    tcp_works_with_busy_polling,
    udp_with_options_arrives_with_a_right_checksum,
    hosts_discover_the_path_mtu,
    a_large_datagram_is_fragmented_and_arrives_whole,
    a_connection_to_the_router_outlives_its_start_and_its_end,
    an_interface_that_is_not_a_port_is_reached_through_the_kernel,
);

fn the_first_packet_to_an_unresolved_neighbor_arrives(engine: Engine) -> Result<()> {
    let network = Network::new(engine)?;
    let _router = crowfly(&network.router, &network.config(json!({"static-routes": null})))?;
    assert_eq!(network.router.ip("neighbor show")?, "");
    network.hosts[0].namespace.sh("ping -n -c 1 -W 20 10.0.1.2")?;
    // Unlike a ping, this leaves its host with an unfinished checksum.
    udp_transfer(&network, 2, 100..101)
}

fn one_ping_through_an_idle_router_is_forwarded_by_the_engine(engine: Engine) -> Result<()> {
    let network = Network::new(engine)?;
    let router = network.start(json!({}))?;
    network.by_engine(&router, 2, || network.hosts[0].namespace.sh("ping -n -c 1 -W 20 10.0.1.2").map(drop))
}

fn a_neighbor_that_never_answers_is_reported_unreachable(engine: Engine) -> Result<()> {
    let network = Network::new(engine)?;
    network.router.sysctl("net.ipv4.neigh.p1.retrans_time_ms", "100")?;
    let _router = network.start(json!({}))?;
    let answer = network.hosts[0].namespace.sh("! ping -n -c 1 -W 20 10.0.1.77")?;
    assert!(answer.contains("From 10.0.0.1 icmp_seq=1 Destination Host Unreachable"), "{answer}");
    Ok(())
}

fn traceroute_shows_the_router(engine: Engine) -> Result<()> {
    let network = Network::new(engine)?;
    network.router.sysctl("net.ipv4.icmp_ratemask", "0")?;
    let _router = network.start(json!({}))?;
    for method in ["", "--icmp", "--tcp"] {
        let trace =
            network.hosts[0].namespace.sh(&format!("traceroute {method} -n -q 1 -N 1 -w 20,0,0 -m 3 10.0.1.2"))?;
        let hops: Vec<_> = trace.lines().skip(1).filter_map(|line| line.split_whitespace().nth(1)).collect();
        assert_eq!(hops, ["10.0.0.1", "10.0.1.2"], "{trace}");
    }
    Ok(())
}

/// Sends a datagram of each length from host 0 to a socket on another host.
fn udp_transfer(network: &Network, to: usize, lengths: impl Iterator<Item = usize>) -> Result<()> {
    let bind = |host: usize| network.hosts[host].namespace.enter(|| Ok(UdpSocket::bind(format!("10.0.{host}.2:0"))?));
    let (sender, receiver) = (bind(0)?, bind(to)?);
    receiver.set_read_timeout(Some(PATIENCE / 4))?;
    let (mut random, mut buffer) = (fastrand::Rng::with_seed(1), vec![0; 1 << 16]);
    for length in lengths {
        let data: Vec<_> = (0..length).map(|_| random.u8(..)).collect();
        sender.send_to(&data, receiver.local_addr()?)?;
        let received = receiver.recv(&mut buffer).map(|received| &buffer[..received]);
        ensure!(received.is_ok_and(|received| received == data), "a datagram of {length} bytes did not arrive");
    }
    Ok(())
}

fn no_checksum_was_wrong(network: &Network) -> Result<()> {
    for (host, protocol) in network.hosts.iter().flat_map(|host| [(host, "Tcp"), (host, "Udp")]) {
        assert_eq!(snmp(&host.namespace, protocol, "InCsumErrors")?, 0, "{protocol}");
    }
    Ok(())
}

fn tcp_and_udp_arrive_with_right_checksums(engine: Engine) -> Result<()> {
    let network = Network::new(engine)?;
    let router = network.start(json!({}))?;
    let (left, right) = (&network.hosts[0].namespace, &network.hosts[1].namespace);
    assert!(left.sh("ethtool -k eth0")?.contains("tx-checksumming: on"));
    let by_kernel = forwarded_by_kernel(&network.router)?;
    udp_transfer(&network, 1, 0..=1472)?;
    tcp_transfer(left, right, "10.0.1.2", 8 << 20)?;
    tcp_transfer(right, left, "10.0.0.2", 8 << 20)?;
    assert_eq!(forwarded_by_kernel(&network.router)?, by_kernel);
    no_checksum_was_wrong(&network)?;
    assert!(port(&balanced(&router)?, "p0")?.forwarded > 5000);
    Ok(())
}

fn udp_with_options_arrives_with_a_right_checksum(engine: Engine) -> Result<()> {
    let network = Network::new(engine)?;
    let _router = network.start(json!({}))?;
    let receiver = network.hosts[1].namespace.enter(|| Ok(UdpSocket::bind("10.0.1.2:0")?))?;
    receiver.set_read_timeout(Some(PATIENCE / 4))?;
    let send = format!("printf hello | socat -u - UDP:{},ip-options=x01010101", receiver.local_addr()?);
    network.hosts[0].namespace.sh(&send)?;
    assert_eq!(receiver.recv(&mut [0; 16])?, 5);
    Ok(())
}

/// Generic XDP leaves segmentation offload on, so frames of up to 64 KiB arrive.
fn tcp_works_with_generic_xdp(engine: Engine) -> Result<()> {
    tcp_works(&Network { in_driver: false, ..Network::new(engine)? }, json!({"xdp-mode": "generic"}))
}

fn tcp_works_with_busy_polling(engine: Engine) -> Result<()> {
    let network = Network::new(engine)?;
    network.router.sh("cd /sys/class/net/p0 && echo 2 > napi_defer_hard_irqs && echo 200000 > gro_flush_timeout")?;
    tcp_works(&network, json!({"busy-poll": true}))
}

fn tcp_works(network: &Network, dataplane: serde_json::Value) -> Result<()> {
    let router = network.start(json!({"dataplane": dataplane}))?;
    udp_transfer(network, 1, (0..=1472).step_by(23))?;
    tcp_transfer(&network.hosts[0].namespace, &network.hosts[1].namespace, "10.0.1.2", 8 << 20)?;
    no_checksum_was_wrong(network)?;
    balanced(&router).map(drop)
}

/// The far host believes in 1,500 bytes, so that only the router can tell the sender otherwise.
fn with_a_narrow_link(engine: Engine) -> Result<Network> {
    let network = Network::new(engine)?;
    network.router.ip("link set p2 mtu 1000")?;
    Ok(network)
}

fn hosts_discover_the_path_mtu(engine: Engine) -> Result<()> {
    let network = with_a_narrow_link(engine)?;
    let _router = network.start(json!({}))?;
    tcp_transfer(&network.hosts[0].namespace, &network.hosts[2].namespace, "10.0.2.2", 1 << 20)?;
    let route = network.hosts[0].namespace.ip("route get 10.0.2.2")?;
    assert!(route.contains("mtu 1000"), "{route}");
    no_checksum_was_wrong(&network)
}

fn a_large_datagram_is_fragmented_and_arrives_whole(engine: Engine) -> Result<()> {
    let network = with_a_narrow_link(engine)?;
    let _router = network.start(json!({}))?;
    network.hosts[0].namespace.sysctl("net.ipv4.ip_no_pmtu_disc", "1")?;
    udp_transfer(&network, 2, [972, 973, 1472, 1473, 9000, 65_507].into_iter())?;
    assert!(snmp(&network.router, "Ip", "FragOKs")? > 0);
    no_checksum_was_wrong(&network)
}

fn a_connection_to_the_router_outlives_its_start_and_its_end(engine: Engine) -> Result<()> {
    let network = Network::new(engine)?;
    let listener = network.router.enter(|| Ok(TcpListener::bind("10.0.0.1:0")?))?;
    let mut client = network.hosts[0].namespace.enter(|| Ok(TcpStream::connect(listener.local_addr()?)?))?;
    let (mut server, _) = listener.accept()?;
    [&client, &server].into_iter().try_for_each(|end| end.set_read_timeout(Some(PATIENCE)))?;
    let mut exchange = || {
        let (sent, mut received) = ([fastrand::u8(..); 8000], [0; 8000]);
        client.write_all(&sent)?;
        server.read_exact(&mut received)?;
        server.write_all(&received)?;
        client.read_exact(&mut received)?;
        ensure!(sent == received, "the bytes differ");
        Ok(())
    };
    let mut router = crate::support::launch().spawn(&network.router, &network.config(json!({})))?;
    wait_for("the start", || exchange().and_then(|()| router.counters()))?;
    exchange()?;
    tcp_transfer(&network.hosts[0].namespace, &network.router, "10.0.1.1", 4 << 20)?;
    router.process.signal(crate::support::Signal::SIGTERM)?;
    wait_until("the end", || exchange().map(|()| router.process.ended().is_some()))?;
    exchange()
}

fn an_interface_that_is_not_a_port_is_reached_through_the_kernel(engine: Engine) -> Result<()> {
    let network = Network::new(engine)?;
    let router = crowfly(&network.router, &network.config(json!({"interfaces": {"p2": {"port": false}}})))?;
    assert!(port(&router.counters()?, "p2").is_err());
    tcp_transfer(&network.hosts[0].namespace, &network.hosts[2].namespace, "10.0.2.2", 4 << 20)?;
    assert!(network.carry(0, &flows(0, 2, 256))? == [2; 256]);
    no_checksum_was_wrong(&network)?;
    balanced(&router).map(drop)
}
