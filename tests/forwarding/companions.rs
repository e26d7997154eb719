//! What else a Linux router does that a fast path could spoil.

use crate::network::{Network, behind, flows, flows_to};
use crate::router::{Engine, balanced, port, total};
use crate::support::{forwarded_by_kernel, tcp_transfer, wait_for, wait_until};
use crate::traffic::{Datagram, Tap};
use anyhow::{Context, Result, ensure};
use serde_json::json;
use std::net::UdpSocket;

on_both_engines!(
    tcp_crosses_in_vxlan_on_any_port,
    datagrams_that_were_sent_as_one_arrive_apart,
    a_dhcp_client_sees_an_offer_that_has_a_route,
    a_strict_check_holds_where_only_the_kernel_knows_the_way_back,
    an_icmp_error_follows_the_flow_that_it_quotes,
    the_device_to_the_kernel_is_repaired,
);

/// Joins hosts 0 and 1 by a tunnel through the router, and sends TCP both ways inside it.
pub fn tcp_crosses_in(network: &Network, kind: &str) -> Result<()> {
    let ends = [0, 1].map(|host| &network.hosts[host].namespace);
    for (own, other) in [(0, 1), (1, 0)] {
        ends[own].ip(&format!(
            "link add tunnel up type {kind} local 10.0.{own}.2 remote 10.0.{other}.2\naddress add 192.0.2.{}/24 dev tunnel",
            own + 1
        ))?;
    }
    tcp_transfer(ends[0], ends[1], "192.0.2.2", 1 << 20)
        .and(tcp_transfer(ends[1], ends[0], "192.0.2.1", 1 << 20))
        .context(kind.to_owned())?;
    ends.iter().try_for_each(|end| end.ip("link delete tunnel").map(drop))
}

fn tcp_crosses_in_vxlan_on_any_port(engine: Engine) -> Result<()> {
    let network = Network::new(engine)?;
    let _router = network.start(json!({}))?;
    ["dstport 4789", "dstport 1234 udpcsum", "dstport 8472 noudpcsum"]
        .iter()
        .try_for_each(|it| tcp_crosses_in(&network, &format!("vxlan id 7 {it}")))
}

fn datagrams_that_were_sent_as_one_arrive_apart(engine: Engine) -> Result<()> {
    for mode in ["native", "generic"] {
        let network = Network { in_driver: false, ..Network::new(engine)? };
        let _router = network.start(json!({"dataplane": {"xdp-mode": mode}}))?;
        let bind =
            |host: usize| network.hosts[host].namespace.enter(|| Ok(UdpSocket::bind(format!("10.0.{host}.2:0"))?));
        let (sender, receiver) = (bind(0)?, bind(1)?);
        receiver.set_read_timeout(Some(crate::support::PATIENCE / 4))?;
        nix::sys::socket::setsockopt(&sender, nix::sys::socket::sockopt::UdpGsoSegment, &100)?;
        sender.send_to(&[7; 1000], receiver.local_addr()?)?;
        for _ in 0..10 {
            assert_eq!(receiver.recv(&mut [0; 2000])?, 100, "{mode}");
        }
    }
    Ok(())
}

fn a_dhcp_client_sees_an_offer_that_has_a_route(engine: Engine) -> Result<()> {
    let network = Network::new(engine)?;
    let _router = network.start(json!({"static-routes": [{"prefix": "0.0.0.0/0", "via": "10.0.1.2"}]}))?;
    let client = network.router.enter(|| Tap::open("p0"))?;
    let offer =
        network.hosts[0].frames(&[Datagram::udp([10, 0, 0, 2].into(), [250, 0, 0, 7].into(), (67, 68), &[2; 300])]);
    network.hosts[0].sender.send(&offer);
    wait_until("the offer", || Ok(client.drain().contains(&offer[0])))
}

fn a_strict_check_holds_where_only_the_kernel_knows_the_way_back(engine: Engine) -> Result<()> {
    let network = Network::new(engine)?;
    network
        .router
        .sh("sysctl net.ipv4.conf.all.rp_filter=1 net.ipv6.conf.p0.disable_ipv6=0 net.ipv6.conf.p2.disable_ipv6=0")?;
    network.router.ip("route add 244.0.0.0/16 via 10.0.0.2 mtu 1400\nroute add 244.2.0.0/16 via 10.0.2.2 mtu 1400
                       route add 245.0.0.0/16 via inet6 fe80::2 dev p0\nroute add 245.2.0.0/16 via inet6 fe80::2 dev p2")?;
    let _router = network.start(json!({}))?;
    let from =
        |second| [244, 245].map(|first| Datagram { source: [first, second, 0, 1].into(), ..flows(0, 1, 1).remove(0) });
    network.carry(0, &from(0))?;
    network.stops(&from(2))
}

fn an_icmp_error_follows_the_flow_that_it_quotes(engine: Engine) -> Result<()> {
    let network = Network::new(engine)?;
    let router =
        network.start(json!({"static-routes": [{"prefix": "244.0.0.0/8", "via": ["10.0.1.2", "10.0.2.2"]}]}))?;
    let requests = flows_to("244.0.0.1", 60);
    let too_big = |(number, request): (u32, &Datagram)| {
        let ports = [2, 0].map(|at| u16::from_be_bytes([request.payload[at], request.payload[at + 1]]));
        let answer = Datagram::udp(request.destination, request.source, ports.into(), &[0; 40]);
        let options = vec![1; number as usize % 2 * 4];
        let quoted = Datagram { options, ..answer }.frame([0; 6], [0; 6]).0.split_off(14);
        Datagram::icmp(behind(0, 0x0900 + number), request.destination, 3, &quoted)
    };
    let servers = network.carry_fast(&router, 0, &requests)?;
    ensure!(servers.contains(&1) && servers.contains(&2), "one server has every flow");
    assert_eq!(network.carry(0, &Vec::from_iter((0..).zip(&requests).map(too_big)))?, servers);
    assert_eq!(total(&balanced(&router)?, |port| port.to_kernel.get("kernel_path").copied().unwrap_or(0)), 0);
    Ok(())
}

fn the_device_to_the_kernel_is_repaired(engine: Engine) -> Result<()> {
    let network = Network::new(engine)?;
    let router = network.start(json!({}))?;
    // Options take a packet by way of a worker to the kernel.
    let through_the_kernel = [Datagram { options: vec![1; 4], ..flows(0, 1, 1).remove(0) }];
    for (damage, logged) in [
        ("ip link set crowfly0 down", "crowfly0 was set down"),
        ("ip link delete crowfly0", "crowfly0 was deleted"),
        ("tc qdisc delete dev crowfly0 clsact", "crowfly0 lost its tc filter"),
    ] {
        // The kernel refuses to delete a qdisc at the moment at which the router looks at its filter.
        wait_for(damage, || network.router.sh(damage))?;
        wait_until(logged, || Ok(router.log().contains(logged)))?;
        let before = forwarded_by_kernel(&network.router)?;
        wait_for("the kernel", || network.carry_within(std::time::Duration::from_millis(500), 0, &through_the_kernel))?;
        assert!(forwarded_by_kernel(&network.router)? > before);
    }
    assert!(port(&balanced(&router)?, "p0")?.to_kernel["options"] >= 3);
    Ok(())
}
