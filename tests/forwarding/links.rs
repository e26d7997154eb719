//! Interfaces and neighbours that change under a running router.

use crate::network::{Network, behind, flows, flows_to};
use crate::router::{Engine, balanced, port, total};
use crate::support::{Crowfly, Namespace, Veth, crowfly, ping, veth, wait_for, wait_until};
use crate::traffic::{Datagram, Sender};
use anyhow::{Result, ensure};
use serde_json::json;
use std::time::Duration;

on_both_engines!(
    forwarding_returns_after_a_link_goes_down_and_up,
    an_interface_that_is_deleted_and_made_again_is_a_port_again,
    interfaces_that_are_missing_at_the_start_may_appear_later,
    a_renamed_interface_is_a_port_only_under_its_configured_name,
    a_new_mtu_is_followed,
    a_new_mac_address_is_followed,
    a_new_address_is_followed,
    a_new_number_of_queues_is_followed,
    traffic_recovers_when_the_next_hop_silently_changes_its_mac_address,
    a_permanent_neighbor_stays_permanent,
    a_frame_whose_tag_was_offloaded_is_not_routed_as_untagged,
);

fn works_again(network: &Network, router: &Crowfly) -> Result<()> {
    network.wait_all_fast(router)?;
    balanced(router).map(drop)
}

fn forwarding_returns_after_a_link_goes_down_and_up(engine: Engine) -> Result<()> {
    let network = Network::new(engine)?;
    let router = network.start(json!({}))?;
    for (namespace, interface) in [(&network.router, "p1"), (&network.hosts[1].namespace, "eth0")].repeat(2) {
        namespace.ip(&format!("link set {interface} down"))?;
        network.hosts[0].sender.send(&network.hosts[0].frames(&flows(0, 1, 64)));
        network.carry(0, &flows(0, 2, 64))?;
        namespace.ip(&format!("link set {interface} up"))?;
        works_again(&network, &router)?;
        assert!(network.router.ip("route show 242.0.0.0/8")?.contains("via 10.0.1.2"));
    }
    Ok(())
}

fn an_interface_that_is_deleted_and_made_again_is_a_port_again(engine: Engine) -> Result<()> {
    let mut network = Network::new(engine)?;
    let router = network.start(json!({}))?;
    let frames = balanced(&router)?.frames.total;
    for _ in 0..3 {
        network.router.ip("link delete p1")?;
        network.hosts[0].sender.send(&network.hosts[0].frames(&flows(0, 1, 64)));
        network.wait_fast(&router, 0, 2, &flows(0, 2, 32))?;
        network.hosts[1] = network.plug_in(1, Veth::default())?;
        works_again(&network, &router)?;
        assert_eq!(network.router.read("/proc/sys/net/ipv4/conf/p1/forwarding")?, "1");
    }
    assert_eq!(balanced(&router)?.frames.total, frames);
    Ok(())
}

fn interfaces_that_are_missing_at_the_start_may_appear_later(engine: Engine) -> Result<()> {
    let mut network = Network::new(engine)?;
    network.router.ip("link delete p1\nlink delete p2")?;
    let router = crowfly(&network.router, &network.config(json!({"interfaces": {"p2": null, "?2": {}}})))?;
    wait_until("a warning", || Ok(router.log().contains("p1: there is no such interface")))?;
    network.hosts[1] = network.plug_in(1, Veth::default())?;
    network.hosts[2] = network.plug_in(2, Veth::default())?;
    works_again(&network, &router)
}

fn a_renamed_interface_is_a_port_only_under_its_configured_name(engine: Engine) -> Result<()> {
    let network = Network::new(engine)?;
    let router = network.start(json!({}))?;
    let rename =
        |from, to| network.router.ip(&format!("link set {from} down\nlink set {from} name {to}\nlink set {to} up"));
    rename("p1", "other")?;
    wait_until("the interface to be let go", || {
        let forwards = network.router.read("/proc/sys/net/ipv4/conf/other/forwarding")? == "1";
        Ok(!forwards && !network.router.ip("link show other")?.contains("xdp"))
    })?;
    rename("other", "p1")?;
    works_again(&network, &router)
}

fn a_new_mtu_is_followed(engine: Engine) -> Result<()> {
    let network = Network::new(engine)?;
    let router = network.start(json!({}))?;
    let of_length = |length: usize| {
        let datagram = Datagram::udp(behind(0, 1), behind(2, 1), (1024, 1024), &vec![0; length - 28]);
        [Datagram { fragment: Datagram::DONT_FRAGMENT, ..datagram }]
    };
    network.router.ip("link set p2 mtu 1000")?;
    wait_for("the smaller MTU", || network.stops(&of_length(1001)))?;
    network.wait_fast(&router, 0, 2, &of_length(1000))?;
    network.router.ip("link set p2 mtu 1500")?;
    network.wait_fast(&router, 0, 2, &of_length(1500))?;

    network.router.ip("link set p0 mtu 9000\nlink set p2 mtu 9000")?;
    network.hosts.iter().try_for_each(|host| host.namespace.ip("link set eth0 mtu 9000").map(drop))?;
    wait_for("jumbo frames", || network.carry_within(Duration::from_millis(200), 0, &of_length(9000)))?;
    works_again(&network, &router)
}

fn a_new_mac_address_is_followed(engine: Engine) -> Result<()> {
    let mut network = Network::new(engine)?;
    let router = network.start(json!({}))?;
    network.router.ip("link set p0 address 02:00:00:00:00:99")?;
    let to_the_old_address = network.hosts[0].frames(&flows(0, 2, 8));
    network.hosts[0].gateway[5] = 0x99;
    works_again(&network, &router)?;
    let before = port(&balanced(&router)?, "p2")?.transmitted;
    network.hosts[0].sender.send(&to_the_old_address);
    network.carry(0, &flows(0, 2, 1))?;
    assert_eq!(port(&balanced(&router)?, "p2")?.transmitted, before + 1);
    Ok(())
}

fn a_new_address_is_followed(engine: Engine) -> Result<()> {
    let network = Network::new(engine)?;
    let router = network.start(json!({}))?;
    // An address that was routed onwards until now, and a subnet.
    network.router.ip("address add 242.0.0.1/32 dev p0\naddress add 10.0.7.1/24 dev p2")?;
    network.hosts[2].namespace.address("eth0", "10.0.7.2/24")?;
    wait_for("the address to be the router's own", || network.stops(&flows_to("242.0.0.1", 8)))?;
    wait_for("an answer from the new address", || ping(&network.hosts[0].namespace, "10.0.7.1"))?;
    network.wait_fast(&router, 0, 2, &flows_to("10.0.7.2", 8))?;

    network.router.ip("address delete 242.0.0.1/32 dev p0\naddress delete 10.0.7.1/24 dev p2")?;
    network.wait_fast(&router, 0, 1, &flows_to("242.0.0.1", 8))?;
    wait_for("the subnet to go", || network.stops(&flows_to("10.0.7.2", 8)))
}

fn a_new_number_of_queues_is_followed(engine: Engine) -> Result<()> {
    let network = Network::with(engine, Veth { queues: 4, mtu: 1500 })?;
    // veth wants no fewer receive queues than its peer has transmit queues.
    let (host, port) = (&network.hosts[0].namespace, &network.router);
    host.sh("ethtool -L eth0 tx 1")?;
    port.sh("ethtool -L p0 rx 1 tx 1")?;
    let router = network.start(json!({}))?;
    port.sh("ethtool -L p0 rx 4 tx 4")?;
    host.sh("ethtool -L eth0 tx 4")?;
    network.wait_fast(&router, 0, 1, &flows(0, 1, 128))?;
    works_again(&network, &router)
}

fn traffic_recovers_when_the_next_hop_silently_changes_its_mac_address(engine: Engine) -> Result<()> {
    let mut network = Network::new(engine)?;
    for (key, value) in
        [("base_reachable_time_ms", "1000"), ("delay_first_probe_time", "1"), ("retrans_time_ms", "100")]
    {
        network.router.sysctl(&format!("net.ipv4.neigh.p1.{key}"), value)?;
    }
    let router = network.start(json!({}))?;
    network.hosts[1].namespace.ip("link set eth0 address 02:00:00:00:01:99")?;
    network.hosts[1].sender = network.hosts[1].namespace.enter(|| Sender::open("eth0"))?;
    network.wait_fast(&router, 0, 1, &flows(0, 1, 8))
}

fn a_permanent_neighbor_stays_permanent(engine: Engine) -> Result<()> {
    let network = Network::new(engine)?;
    network.router.ip("neighbor add 10.0.1.2 lladdr 02:00:00:00:01:02 dev p1")?;
    for key in ["base_reachable_time_ms", "delay_first_probe_time"] {
        network.router.sysctl(&format!("net.ipv4.neigh.p2.{key}"), "1")?;
    }
    let router = network.start(json!({}))?;
    // The router has been through its neighbours once it has had the other one probed.
    let requests = network.hosts[2].namespace.enter(|| crate::traffic::Tap::open("eth0"))?;
    wait_until("a probe", || {
        network.carry(0, &[flows(0, 1, 1), flows(0, 2, 1)].concat())?;
        Ok(requests.drain().iter().any(|frame| frame.ether_type() == 0x0806))
    })?;
    assert!(network.router.ip("neighbor show 10.0.1.2")?.contains("PERMANENT"));
    balanced(&router).map(drop)
}

/// A bridge takes the tag out of a frame's bytes, and veth hands it on beside them, as a NIC that
/// strips tags would.
fn a_frame_whose_tag_was_offloaded_is_not_routed_as_untagged(engine: Engine) -> Result<()> {
    let network = Network::new(engine)?;
    let router = network.start(json!({}))?;
    let (switch, trunk) = (&network.hosts[0].namespace, Namespace::new("trunk")?);
    switch.bridge("switch", &[(&trunk, "eth0")])?;
    switch.ip("link set eth0 master switch")?;
    let sender = trunk.enter(|| Sender::open("eth0"))?;
    let [plain, tagged] = [1, 2].map(|to| flows(0, to, 1)[0].frame(network.hosts[0].gateway, sender.mac));
    let frames = [tagged.tagged(0x8100, 7), plain];
    let mut reached = Vec::new();
    wait_until("ten untagged frames", || {
        sender.send(&frames);
        let routed = network.arrivals().into_iter().filter(|(_, frame)| frame.datagram().is_some_and(|d| d.ttl == 63));
        reached.extend(routed.map(|(host, _)| host));
        Ok(reached.iter().filter(|host| **host == 1).count() >= 10)
    })?;
    ensure!(!reached.contains(&2), "a tagged frame was routed: {:?}", router.counters()?.ports);
    Ok(())
}

#[test]
fn the_xdp_engine_leaves_a_port_to_the_workers_while_it_takes_no_redirects() -> Result<()> {
    let network = Network::new(Engine::Xdp)?;
    let router = network.start(json!({}))?;
    network.hosts[1].namespace.sh("ethtool -K eth0 gro off")?;
    wait_for("the workers to take over", || network.carry_within(Duration::from_millis(200), 0, &flows(0, 1, 32)))?;
    let before = balanced(&router)?;
    network.carry(0, &flows(0, 1, 32))?;
    let counted = balanced(&router)?.since(&before, |now, then| now - then);
    assert_eq!((total(&counted, |port| port.forwarded), total(&counted, |port| port.forwarded_in_driver)), (32, 0));
    network.hosts[1].namespace.sh("ethtool -K eth0 gro on")?;
    works_again(&network, &router)
}

#[test]
fn both_ospf_groups_are_joined_on_more_than_twenty_interfaces() -> Result<()> {
    let (namespace, far_ends) = (Namespace::new("router")?, Namespace::new("hosts")?);
    for number in 0..24 {
        veth(&namespace, &format!("p{number}"), &far_ends, &format!("eth{number}"))?;
        namespace.address(&format!("p{number}"), &format!("10.0.{number}.1/24"))?;
    }
    let config =
        "dataplane: {ring-size: 256}\ninterfaces: {'p*': {ospf: {area: 0, hello-interval: 1, dead-interval: 2}}}";
    let _router = crowfly(&namespace, config)?;
    wait_for("both groups", || {
        let groups = namespace.ip("maddress show")?;
        ensure!(
            ["01:00:5e:00:00:05", "01:00:5e:00:00:06"].iter().all(|group| groups.matches(group).count() == 24),
            "{groups}"
        );
        Ok(())
    })
}
