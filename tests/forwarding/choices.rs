//! Where Linux chooses otherwise than the longest prefix or an even share.

use crate::network::{Network, flows};
use crate::router::Engine;
use crate::support::{wait_for, wait_until};
use crate::traffic::{Datagram, Ipv6Packet};
use anyhow::{Result, ensure};
use serde_json::json;

on_both_engines!(
    a_member_of_a_group_that_does_not_answer_is_passed_over,
    a_local_network_beats_a_longer_prefix_once_there_is_a_rule
);

fn a_member_of_a_group_that_does_not_answer_is_passed_over(engine: Engine) -> Result<()> {
    let network = Network::new(engine)?;
    network
        .router
        .ip("nexthop add id 1 via 10.0.1.2 dev p1\nnexthop add id 2 via 10.0.2.99 dev p2\nnexthop add id 3 group 1/2
         route add 244.0.0.0/8 nhid 3")?;
    let router = network.start(json!({}))?;
    network.wait_fast(&router, 0, 1, &flows(0, 3, 256))?;
    network.hosts[2].namespace.address("eth0", "10.0.2.99/24")?;
    wait_for("both to share", || {
        ensure!(network.carry(0, &flows(0, 3, 64))?.contains(&2), "host 1 gets all");
        Ok(())
    })
}

fn a_local_network_beats_a_longer_prefix_once_there_is_a_rule(engine: Engine) -> Result<()> {
    let network = Network::new(engine)?;
    network.router.ip("route add local 244.0.0.0/8 dev lo\nroute add 244.1.0.0/16 via 10.0.1.2")?;
    let router = network.start(json!({}))?;
    let datagrams = [Datagram::udp([241, 0, 0, 1].into(), [244, 1, 0, 1].into(), (1, 2), b"data")];
    network.wait_fast(&router, 0, 1, &datagrams)?;
    network.router.ip("rule add priority 9 to 198.18.0.0/15 lookup 7")?;
    assert!(network.router.ip("route get 244.1.0.1")?.starts_with("local"));
    network.stops(&datagrams)
}

#[test]
fn advertised_routes_with_next_hop_objects_go_by_their_preference() -> Result<()> {
    let network = Network::new(Engine::Xdp)?.with_ipv6()?;
    let _router = network.start(json!({}))?;
    network.router.sh(
        "sysctl -q net.ipv6.conf.all.forwarding=1
         ip -6 nexthop add id 1 via fe80::2 dev p1; ip -6 nexthop add id 2 via fe80::2 dev p2
         ip -6 route add 2001:db8:7::/48 nhid 1 proto ra pref low; ip -6 route append 2001:db8:7::/48 nhid 2 proto ra pref high",
    )?;
    let host = &network.hosts[0];
    let packet = Ipv6Packet::udp(crate::ipv6::behind(0, 1), "2001:db8:7::1".parse()?, (1, 2), b"which way?");
    let mut reached = Vec::new();
    wait_until("twenty packets", || {
        host.sender.send(&[packet.frame(host.gateway, host.sender.mac)]);
        let arrived =
            network.arrivals().into_iter().filter(|(host, frame)| *host > 0 && frame.0.ends_with(b"which way?"));
        reached.extend(arrived.map(|(host, _)| host));
        Ok(reached.len() >= 20)
    })?;
    assert_eq!(reached[10..20], [2; 10]);
    Ok(())
}
