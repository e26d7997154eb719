//! IPv6 in the network of these tests. Host N is 2001:db8:N::2, and the router sends 2001:db8:8N00::/40 to it. Every
//! host owns all of 2001:db8:8000::/33, so its answers to those addresses stay inside it.

pub mod differential;
mod kinds;

use crate::network::{Network, flows_to};
use crate::router::{Engine, balanced, port, total};
use crate::support::{Crowfly, Process, tcp_transfer, wait_for, wait_until, wait_within};
use crate::traffic::{Frame, Ipv6Packet};
use anyhow::{Result, ensure};
use serde_json::json;
use std::net::Ipv6Addr;
use std::time::Duration;

on_both_engines!(
    tcp_crosses_with_default_offloads,
    the_fast_path_follows_the_kernels_switch_and_needs_no_configuration,
    a_lost_path_leaves_the_other,
    sources_are_checked_only_where_the_file_asks_for_ipv6,
    ipv4_takes_the_fast_path_through_an_ipv6_gateway,
    a_capture_selects_by_prefix_and_port,
);

pub fn behind(host: u16, number: u64) -> Ipv6Addr {
    Ipv6Addr::from(u128::from(Ipv6Addr::new(0x2001, 0xdb8, 0x8000 + (host << 8), 0, 0, 0, 0, 0)) | u128::from(number))
}

/// One packet of each of `count` flows from behind host 0, which differ only in their flow labels.
pub fn labelled(destination: Ipv6Addr, count: u32) -> Vec<Ipv6Packet> {
    let packet = Ipv6Packet::udp(behind(0, 1), destination, (1024, 1024), &[0; 18]);
    (1..=count).map(|class_and_label| Ipv6Packet { class_and_label, ..packet.clone() }).collect()
}

impl Network {
    /// Gives everybody IPv6 addresses and routes, but leaves the router's forwarding off.
    pub fn with_ipv6(self) -> Result<Self> {
        let enable = "sysctl -q net.ipv6.auto_flowlabels=0 net.ipv6.icmp.ratemask=255 net.ipv6.conf.all.disable_ipv6=0";
        self.router.sh(enable)?;
        for (n, host) in self.hosts.iter().enumerate() {
            host.namespace.sh(enable)?;
            self.router.ip(&format!(
                "address add 2001:db8:{n}::1/64 dev p{n} nodad\naddress add fe80::1/64 dev p{n} nodad\n\
                 route add 2001:db8:8{n}00::/40 via fe80::2 dev p{n}"
            ))?;
            host.namespace.ip(&format!(
                "address add 2001:db8:{n}::2/64 dev eth0 nodad\naddress add fe80::2/64 dev eth0 nodad\n\
                 route add ::/0 via 2001:db8:{n}::1\nroute add local 2001:db8:8000::/33 dev lo"
            ))?;
        }
        Ok(self)
    }

    pub fn forward_ipv6(&self, is_on: bool) -> Result<()> {
        self.router.sysctl("net.ipv6.conf.all.forwarding", if is_on { "1" } else { "0" })
    }

    pub fn ipv6_frames(&self, packets: &[Ipv6Packet]) -> Vec<Frame> {
        packets.iter().map(|packet| packet.frame(self.hosts[0].gateway, self.hosts[0].sender.mac)).collect()
    }

    /// Sends packets from host 0, each of which must arrive changed only by one hop. Returns the host that each reached.
    fn carry_ipv6(&self, packets: &[Ipv6Packet]) -> Result<Vec<usize>> {
        self.arrivals();
        self.hosts[0].sender.send(&self.ipv6_frames(packets));
        let mut arrived = Vec::new();
        wait_within(Duration::from_millis(500), "the packets", || {
            arrived.extend(self.arrivals());
            let reached = |packet: &Ipv6Packet| {
                let sent_on = Ipv6Packet { hop_limit: packet.hop_limit - 1, ..packet.clone() };
                let at = |host: usize| (host, sent_on.frame(self.hosts[host].sender.mac, self.hosts[host].gateway));
                (0..self.hosts.len()).find(|host| arrived.contains(&at(*host)))
            };
            packets.iter().map(reached).collect::<Option<_>>().ok_or(anyhow::anyhow!("not all arrived: {arrived:?}"))
        })
    }

    /// Waits until the engine forwards these packets, and the kernel none.
    pub fn wait_fast_ipv6(&self, router: &Crowfly, packets: &[Ipv6Packet]) -> Result<Vec<usize>> {
        wait_for("the engine to forward IPv6", || self.by_engine(router, packets.len(), || self.carry_ipv6(packets)))
    }

    /// Full-size TCP both ways between the first two hosts, all of it by the engine.
    pub fn carries_ipv6_tcp(&self, router: &Crowfly) -> Result<()> {
        let (near, far) = (&self.hosts[0].namespace, &self.hosts[1].namespace);
        wait_for("both hosts to be known", || {
            self.by_engine(router, 2, || crate::support::ping(near, "2001:db8:1::2"))
        })?;
        // Each way takes more than 1,400 full segments.
        self.by_engine(router, 2800, || {
            tcp_transfer(near, far, "2001:db8:1::2", 2 << 20)?;
            tcp_transfer(far, near, "2001:db8::2", 2 << 20)
        })
    }
}

fn started(engine: Engine, extra: serde_json::Value) -> Result<(Network, Crowfly)> {
    let network = Network::new(engine)?.with_ipv6()?;
    network.forward_ipv6(true)?;
    let router = network.start(extra)?;
    Ok((network, router))
}

fn tcp_crosses_with_default_offloads(engine: Engine) -> Result<()> {
    let (network, router) = started(engine, json!({}))?;
    network.carries_ipv6_tcp(&router)?;
    balanced(&router).map(drop)
}

fn the_fast_path_follows_the_kernels_switch_and_needs_no_configuration(engine: Engine) -> Result<()> {
    let network = Network::new(engine)?.with_ipv6()?;
    let (router, packets) = (network.start(json!({}))?, labelled(behind(1, 1), 8));
    assert!(router.counters()?.ipv6_routes.is_none() && network.carry_ipv6(&packets).is_err());
    for _ in 0..2 {
        network.forward_ipv6(true)?;
        assert_eq!(network.wait_fast_ipv6(&router, &packets)?, [1; 8]);
        network.forward_ipv6(false)?;
        wait_until("the router to notice", || {
            Ok(router.ask("explain 2001:db8:8100::1")?.contains("forwarding is off"))
        })?;
        assert!(network.carry_ipv6(&packets).is_err());
    }
    Ok(())
}

const TWO_PATHS: &str = "route add 2001:db8:f000::/40 nexthop via fe80::2 dev p1 nexthop via 2001:db8:2::2 dev p2";

fn a_lost_path_leaves_the_other(engine: Engine) -> Result<()> {
    let (network, router) = started(engine, json!({}))?;
    network.router.ip(TWO_PATHS)?;
    let packets = labelled(behind(0x70, 1), 64);
    network.wait_fast_ipv6(&router, &packets)?;
    // With this many routes the router polls the carriers. It must not take a port that has come back for lost.
    let many = (0..20_000).map(|it| format!("route add blackhole 2001:db8:1000:{it:x}::/64\n"));
    network.router.ip(&many.collect::<String>())?;
    wait_until("the routes", || Ok(router.counters()?.of_ipv6().routes.fib > 20_000))?;
    for _ in 0..2 {
        std::thread::sleep(Duration::from_millis(1200));
        assert!(network.wait_fast_ipv6(&router, &packets)?.contains(&1));
        network.hosts[1].namespace.ip("link set eth0 down")?;
        wait_until("every flow to take the other path", || Ok(network.wait_fast_ipv6(&router, &packets)? == [2; 64]))?;
        network.hosts[1].namespace.ip("link set eth0 up\naddress add fe80::2/64 dev eth0 nodad")?;
        wait_until("both paths", || Ok(network.wait_fast_ipv6(&router, &packets)?.contains(&1)))?;
    }
    Ok(())
}

#[test]
fn flow_labels_spread_flows_and_both_engines_choose_alike() -> Result<()> {
    let (mut network, mut choices) = (Network::new(Engine::Xdp)?.with_ipv6()?, Vec::new());
    network.forward_ipv6(true)?;
    network.router.ip(TWO_PATHS)?;
    for engine in [Engine::Xdp, Engine::AfXdp] {
        (network.engine, network.in_driver) = (engine, engine == Engine::Xdp);
        let mut router = network.start(json!({}))?;
        choices.push(network.wait_fast_ipv6(&router, &labelled(behind(0x70, 1), 100))?);
        router.stop()?;
    }
    assert_eq!(choices[0], choices[1]);
    assert!((30..70).contains(&choices[0].iter().filter(|host| **host == 1).count()), "{choices:?}");
    Ok(())
}

fn sources_are_checked_only_where_the_file_asks_for_ipv6(engine: Engine) -> Result<()> {
    let checking = |mode: &str, more| json!({"interfaces": {"p0": {"rp-filter": mode}}, "static-routes": more});
    let (network, router) = started(engine, checking("strict", json!([])))?;
    let from = |host| [Ipv6Packet::udp(behind(host, 1), behind(1, 1), (9, 9), &[0; 18])];
    network.wait_fast_ipv6(&router, &from(2))?;
    let some_ipv6 = json!([{"prefix": "2001:db8:ff00::/40", "blackhole": true}]);
    for (mode, passing, refused) in [("strict", 0, 2), ("loose", 2, 0x7e), ("loose", 0, 0x7f)] {
        router.reload(&network.config(checking(mode, some_ipv6.clone())))?;
        network.wait_fast_ipv6(&router, &from(passing))?;
        let dropped = || anyhow::Ok(port(&router.counters()?, "p0")?.dropped.get("rp_filter").copied().unwrap_or(0));
        let before = dropped()?;
        assert!(network.carry_ipv6(&from(refused)).is_err(), "{mode}");
        wait_until("the drop to be counted", || Ok(dropped()? == before + 1))?;
    }
    Ok(())
}

fn ipv4_takes_the_fast_path_through_an_ipv6_gateway(engine: Engine) -> Result<()> {
    let network = Network::new(engine)?.with_ipv6()?;
    let statics = json!([
        {"prefix": "0.0.0.0/0", "via": "fe80::2", "interface": "p2"},
        {"prefix": "244.3.0.0/16", "via": ["2001:db8:1::2", "10.0.1.2"]},
    ]);
    let router = network.start(json!({"static-routes": statics}))?;
    network.wait_fast(&router, 0, 2, &flows_to("244.9.0.1", 8))?;
    network.wait_fast(&router, 0, 1, &flows_to("244.3.0.1", 8))?;
    let mirrored = network.router.ip("route show proto ospf")?;
    assert!(
        mirrored.contains("default via inet6 fe80::2 dev p2") && mirrored.contains("nexthop via inet6 2001:db8:1::2"),
        "{mirrored}"
    );
    network.router.ip(
        "route add 244.1.0.0/16 via inet6 fe80::2 dev p1\nnexthop add id 5 via 2001:db8:2::2 dev p2\nroute add 244.2.0.0/16 nhid 5")?;
    network.wait_fast(&router, 0, 1, &flows_to("244.1.0.1", 8))?;
    network.wait_fast(&router, 0, 2, &flows_to("244.2.0.1", 8))?;
    network.router.ip("route replace 244.1.0.0/16 via inet6 fe80::2 dev p2")?;
    network.wait_fast(&router, 0, 2, &flows_to("244.1.0.1", 8))
}

fn a_capture_selects_by_prefix_and_port(engine: Engine) -> Result<()> {
    let (network, router) = started(engine, json!({}))?;
    let to = |host, port: u16| Ipv6Packet::udp(behind(0, 1), behind(host, port.into()), (1024, port), &[0; 18]);
    let packets = [to(1, 7), to(2, 8), to(2, 7)];
    network.wait_fast_ipv6(&router, &packets)?;
    let mut capture =
        Process::spawn(&mut router.command("capture --count 1 --net 2001:db8:8200::/40 --protocol udp --port 7"))?;
    wait_until("the capture to start", || Ok(capture.log().contains("capturing")))?;
    network.carry_ipv6(&packets)?;
    ensure!(capture.wait()?.success() && total(&balanced(&router)?, |port| port.forwarded) > 0);
    assert!(
        capture.log().contains("p0 2001:db8:8000::1 > 2001:db8:8200::7 protocol 17 ttl 64 length 80 forwarded"),
        "{}",
        capture.log()
    );
    Ok(())
}
