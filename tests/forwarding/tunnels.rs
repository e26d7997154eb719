//! Tunnels on the fast path, with a kernel router as the oracle. `guest::tunnels` has the kinds beside VXLAN.
//!
//! The tunnel is t0. Its far end is behind host 1, and the networks of a host 9 are routed into it.

use crate::firewall::packet::{Packet, UDP, at};
use crate::firewall::rig::{Rig, fast_flows};
use crate::oracle::Pace::{self, Fast, Slow};
use crate::oracle::{assorted, host_mac, router_mac};
use crate::router::{Engine, balanced, port};
use crate::support::{forwarded_by_kernel, wait_until};
use crate::traffic::layers::Layer;
use crate::traffic::{Datagram, Frame, checksum};
use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use std::collections::BTreeSet;

on_both_engines!(
    vxlan_has_the_bytes_of_linux_with_each_option,
    the_outer_packets_follow_the_underlay_and_the_table_of_addresses,
    the_outer_packets_meet_the_hooks_and_policies_that_they_would_in_linux,
    filters_source_checks_flows_and_capture_work_on_a_tunnel,
);

pub const OVER_IPV4: &str = "local 10.0.1.1 remote 242.0.0.9";
pub const OVER_IPV6: &str = "local 2001:db8:1::1 remote 2001:db8:8100::9";
const VXLAN: &str = "vxlan id 7 dstport 4789";

/// Gives t0 its addresses and routes.
pub const ROUTES: &str = "link set t0 up
    address add 10.0.9.1/24 dev t0\naddress add 2001:db8:9::1/64 dev t0 nodad
    route add 250.0.0.0/8 via 10.0.9.2\nroute add 2001:db8:8900::/40 via 2001:db8:9::2\n";
const NEIGHBORS: &str = "link set t0 address 02:00:00:00:09:01
    neighbor add 10.0.9.2 lladdr 02:00:00:00:09:02 dev t0\nneighbor add 2001:db8:9::2 lladdr 02:00:00:00:09:02 dev t0\n";

pub fn rig(engine: Engine, mut extra: Value) -> Result<Rig> {
    extra["interfaces"]["t0"] = json!(extra["interfaces"]["t0"].as_object().cloned().unwrap_or_default());
    Rig::finishing_checksums(engine, "sysctl -q net.ipv6.auto_flowlabels=1 net.ipv6.flowlabel_state_ranges=1", extra)
}

/// Makes it anew, and returns its MTU.
pub fn replace(rig: &Rig, kind: &str) -> Result<usize> {
    let neighbors = if kind.starts_with("vxlan") || kind.contains("tap ") { NEIGHBORS } else { "" };
    rig.twins.sh(&format!(
        "ip link delete t0 2>/dev/null || true\nip -batch - <<END\nlink add t0 type {kind}\n{ROUTES}{neighbors}END"
    ))?;
    Ok(rig.twins.ours.router.sh("cat /sys/class/net/t0/mtu")?.trim().parse()?)
}

/// With these bits of ECN in its first IP header.
fn with_ecn(mut frame: Frame, ecn: u8) -> Frame {
    match frame.ether_type() {
        0x0800 => return frame.with_header(|packet| packet[1] = packet[1] & !3 | ecn),
        0x86dd => frame.0[15] = frame.0[15] & 0xcf | ecn << 4,
        _ => {}
    }
    frame
}

/// Packets go into t0 and come out of it, also with a mark of congestion on the way.
pub fn carries(rig: &Rig, frames: &[Frame], pace: Pace) -> Result<()> {
    let answers = rig.there_and_back(0, frames, [pace; 2])?;
    ensure!(answers.len() == frames.len(), "{} of {} went into the tunnel", answers.len(), frames.len());
    let marked =
        [1, 2, 3].into_iter().flat_map(|ecn| answers.iter().map(move |(_, frame)| with_ecn(frame.clone(), ecn)));
    rig.settle(1, &Vec::from_iter(marked), pace).map(drop)
}

fn vxlan_has_the_bytes_of_linux_with_each_option(engine: Engine) -> Result<()> {
    let rig = rig(engine, json!({}))?;
    for (options, pace) in [
        (format!("{OVER_IPV4} dev p1"), Fast),
        (format!("{OVER_IPV4} noudpcsum ttl inherit tos inherit df inherit nolearning"), Fast),
        ("remote 242.0.0.9 udpcsum ttl 9 tos 0x28 df set".to_owned(), Fast),
        (format!("{OVER_IPV6} dev p1"), Fast),
        (format!("{OVER_IPV6} udp6zerocsumtx udp6zerocsumrx ttl inherit tos inherit flowlabel 0x4321"), Fast),
        (format!("{OVER_IPV4} gbp"), Slow),
    ] {
        let longest =
            replace(&rig, &format!("{VXLAN} {options}"))?.min(if options.contains(':') { 1430 } else { 1450 });
        carries(&rig, &assorted(0, 9, longest), pace).context(options)?;
    }
    rig.names("t0", "an option that the fast path lacks")?;

    replace(&rig, &format!("{VXLAN} {OVER_IPV4} dev p1 udpcsum srcport 50000 50100"))?;
    let (frames, ours) = (assorted(0, 9, 1450), &rig.twins.ours);
    let mut answers = rig.there_and_back(0, &frames, [Fast; 2])?;
    let ports = || -> Result<Vec<u16>> {
        ours.hosts[0].sender.send(&frames);
        let mut sent = Vec::new();
        wait_until("the outer packets", || {
            sent.extend(ours.hosts[1].tap.drain().into_iter().filter(|it| it.layers().is_some()));
            Ok(sent.len() == frames.len())
        })?;
        Ok(sent.iter().map(|frame| u16::from_be_bytes([frame.0[34], frame.0[35]])).collect())
    };
    let first = ports()?;
    assert!(
        first == ports()?
            && first.iter().all(|port| (50000..50100).contains(port))
            && BTreeSet::from_iter(&first).len() > 6
    );

    // Only the first is left whole: the others get a wrong checksum, another VNI, a flag, another station and a cut.
    let spoilers: [fn(&mut Vec<u8>); 6] = [
        |_| (),
        |it| it[40] ^= 1,
        |it| it[48] ^= 1,
        |it| it[42] |= 0x80,
        |it| it[55] ^= 1,
        |it| it.truncate(it.len() - 1),
    ];
    for ((_, frame), (place, spoil)) in answers.iter_mut().zip(spoilers.into_iter().enumerate()) {
        (place > 1).then(|| frame.0[40..42].fill(0));
        spoil(&mut frame.0);
    }
    let spoilt = Vec::from_iter(answers.into_iter().take(spoilers.len()).map(|(_, frame)| frame));
    assert_eq!(rig.settle(1, &spoilt, Fast)?.len(), 1);
    Ok(())
}

/// The ICMP error by which a router on the way says that a wrapped packet is too long.
fn too_big(frame: &Frame, mtu: u16) -> Frame {
    let mut message = [&[3, 4, 0, 0, 0, 0][..], &mtu.to_be_bytes(), &frame.0[14..114]].concat();
    let sum = checksum(&message);
    message[2..4].copy_from_slice(&sum.to_be_bytes());
    Datagram::new([10, 0, 1, 2].into(), [10, 0, 1, 1].into(), Datagram::ICMP, message).frame(router_mac(1), host_mac(1))
}

fn the_outer_packets_follow_the_underlay_and_the_table_of_addresses(engine: Engine) -> Result<()> {
    let rig = rig(engine, json!({}))?;
    replace(&rig, &format!("{VXLAN} {OVER_IPV4} df set"))?;
    let frames = assorted(0, 9, 1450);
    let go_to = |script: &str, pace, hosts: &[usize]| {
        rig.twins.sh(script)?;
        let arrived = rig.settle(0, &frames, pace).with_context(|| script.to_owned())?;
        ensure!(BTreeSet::from_iter(arrived.iter().map(|it| it.0)).iter().eq(hosts), "{script}: {arrived:?}");
        Ok(arrived)
    };
    go_to("ip route add 242.0.0.9 via 10.0.2.2 hoplimit 33", Fast, &[2])?;
    go_to("ip route delete 242.0.0.9; sysctl -q net.ipv4.ip_default_ttl=50", Fast, &[1])?;
    go_to("bridge fdb add 02:00:00:00:09:02 dev t0 dst 243.0.0.9", Fast, &[2])?;
    go_to("bridge fdb replace 02:00:00:00:09:02 dev t0 dst 243.0.0.9 vni 8", Slow, &[2])?;
    go_to("bridge fdb delete 02:00:00:00:09:02 dev t0", Fast, &[1])?;
    go_to("bridge fdb append 00:00:00:00:00:00 dev t0 dst 243.0.0.9", Slow, &[1, 2])?;
    go_to("bridge fdb delete 00:00:00:00:00:00 dev t0 dst 242.0.0.9", Fast, &[2])?;
    go_to(
        "ip link set t0 type vxlan remote 242.0.0.8; bridge fdb delete 00:00:00:00:00:00 dev t0 dst 243.0.0.9",
        Fast,
        &[1],
    )?;
    go_to("ip route add default via 10.0.2.2 table 7; ip rule add from 10.0.1.1 lookup 7", Slow, &[2])?;
    rig.names("t0", "a route in table 7")?;
    let sent = go_to("ip rule delete from 10.0.1.1 lookup 7", Fast, &[1])?;

    // A frame from another far end teaches the kernel where its address is now.
    let moved = sent[2].1.clone().mirrored().with_header(|packet| (packet[12], packet[26], packet[27]) = (243, 0, 0));
    rig.settle(1, &[moved], Fast)?;
    go_to("true", Fast, &[2])?;

    let long = go_to("bridge fdb delete 02:00:00:00:09:02 dev t0", Fast, &[1])?.swap_remove(0).1;
    [&rig.twins.linux, &rig.twins.ours].iter().for_each(|it| it.hosts[1].sender.send(&[too_big(&long, 1400)]));
    wait_until("the path's MTU", || Ok(rig.twins.linux.router.ip("route get 242.0.0.8")?.contains("mtu 1400")))?;
    let (ours, is_long) = (&rig.twins.ours, |frame: &Frame| frame.0.len() > 1414);
    wait_until("longer packets to be left to the kernel", || {
        let before = forwarded_by_kernel(&ours.router)?;
        ours.hosts[0].sender.send(&frames[..1]);
        balanced(&rig.router)?;
        Ok(!ours.hosts[1].tap.drain().iter().any(is_long) && forwarded_by_kernel(&ours.router)? > before)
    })?;
    rig.settle(0, &assorted(0, 9, 1350), Fast)?;

    rig.twins.sh("ip route add 242.0.0.8 nexthop via 10.0.1.2 nexthop via 10.0.2.2")?;
    let many = Vec::from_iter(crate::network::flows(0, 9, 64).iter().map(|it| it.frame(router_mac(0), host_mac(0))));
    wait_until("both paths to be used", || {
        ours.hosts[0].sender.send(&many);
        balanced(&rig.router)?;
        Ok(ours.hosts[1..].iter().all(|host| host.tap.drain().iter().filter(|it| it.layers().is_some()).count() > 8))
    })?;
    rig.twins.sh("ip link set p2 down")?;
    rig.settle(0, &many, Fast).map(drop)
}

fn the_outer_packets_meet_the_hooks_and_policies_that_they_would_in_linux(engine: Engine) -> Result<()> {
    let rig = rig(engine, json!({}))?;
    replace(&rig, &format!("{VXLAN} {OVER_IPV4}"))?;
    let chain = |hook: &str, rules: &str| {
        format!("nft 'table inet t {{ chain c {{ type filter hook {hook} priority 0; {rules}; }}; }}'")
    };
    let policy = |words: &str| {
        format!("ip xfrm policy add {words} tmpl proto esp mode tunnel src 10.0.1.1 dst 10.0.1.2 level use")
    };
    for (apply, named, paces) in [
        (
            chain(
                "input",
                "policy drop; ct state invalid drop; ct state established accept; iif p1 udp dport 4789 accept",
            ),
            "",
            [Fast, Fast],
        ),
        (chain("input", "udp dport 4789 limit rate 9999/second burst 999 packets accept"), "has `limit`", [Fast, Slow]),
        (chain("input", "udp sport 1 drop"), "can drop them", [Fast, Slow]),
        (chain("output", "ip daddr 242.0.0.9 ip dscp set 7"), "rewrites them", [Slow, Fast]),
        (chain("output", "ip daddr 242.0.0.8 drop"), "", [Fast, Fast]),
        (chain("ingress device p1", "udp sport 1 drop"), "ingress hook", [Fast, Slow]),
        ("iptables-legacy -A INPUT -p tcp -j DROP".to_owned(), "chain INPUT", [Fast, Slow]),
        (
            policy("src 242.0.0.9 dst 10.0.1.1 dir in").replace("tunnel src 10.0.1.1 dst 10.0.1.2", "transport"),
            "IPsec policy",
            [Fast, Slow],
        ),
        ("ip rule add priority 9 ipproto udp sport 1 to 242.0.0.9 blackhole".to_owned(), "ip rule 9", [Slow, Slow]),
    ] {
        rig.twins.sh(&format!("nft flush ruleset; iptables-legacy -F; ip xfrm policy flush; {apply}"))?;
        rig.names("t0", named)?;
        rig.there_and_back(0, &assorted(0, 9, 1450), paces).context(apply)?;
    }
    ensure!(rig.twins.ours.doctor(&rig.router, true)?.contains("the tunnel's outer packets meeting ip rule 9"));

    rig.twins.sh("ip rule delete priority 9; ip xfrm policy add src 10.0.1.1 dst 242.0.0.9 dir out action block")?;
    rig.names("t0", "dir out")?;
    let beside = [assorted(0, 9, 1450), assorted(0, 2, 1500)].concat();
    ensure!(
        rig.pass_frames(0, |_| beside.clone())?.fast == 12
            && rig.twins.ours.hosts[1].tap.drain().iter().all(|it| it.layers().is_none())
    );
    Ok(())
}

fn filters_source_checks_flows_and_capture_work_on_a_tunnel(engine: Engine) -> Result<()> {
    let mut extra = fast_flows();
    extra["filters"] =
        json!({"edge": [{"action": "deny", "protocol": "udp", "destination-port": 2004}, {"action": "permit"}]});
    extra["interfaces"] = json!({"t0": {"filter": {"in": "edge"}, "rp-filter": "strict"}});
    let rig = rig(engine, extra)?;
    replace(&rig, &format!("{VXLAN} {OVER_IPV4} noudpcsum"))?;
    let (ours, frames) = (&rig.twins.ours, assorted(0, 9, 100));
    let (_, answer) = rig.there_and_back(0, &frames[2..3], [Fast; 2])?.swap_remove(0);
    let Some(&Layer::Ipv4(inner)) = answer.layers().context("no layers")?.iter().nth_back(1) else {
        anyhow::bail!("{answer:?}")
    };
    let spoofed = Frame(answer.0[inner - 14..].to_vec()).with_header(|packet| packet[12] = 243);
    let denied = rig.settle(0, &frames[4..5], Fast)?.swap_remove(0).1.mirrored();
    ours.hosts[1].sender.send(&[denied, Frame([&answer.0[..inner - 14], &spoofed.0].concat())]);
    wait_until("the drops", || {
        Ok(port(&balanced(&rig.router)?, "t0")?.dropped == [("denied".into(), 1), ("rp_filter".into(), 1)].into())
    })?;
    ours.arrivals();
    rig.router.ask("clear counters")?;
    ours.hosts[0].sender.send(&frames[2..3]);
    ours.hosts[1].sender.send(std::slice::from_ref(&answer));
    crate::support::wait_for("the bytes of both outer frames", || {
        let (counters, length) = (balanced(&rig.router)?, answer.0.len() as u64);
        let tunnel = port(&counters, "t0")?;
        ensure!([tunnel.forwarded_bytes, tunnel.transmitted_bytes] == [length; 2], "{tunnel:?}");
        Ok(())
    })?;
    let explained = rig.router.ask("explain 250.0.0.1 --from 241.0.0.1")?;
    ensure!(
        explained.contains("in a packet from 10.0.1.1 to 242.0.0.9") && explained.contains("by t0 on p1"),
        "{explained}"
    );
    let captured = rig.captured("t0", || rig.settle(1, std::slice::from_ref(&answer), Fast).map(drop))?;
    ensure!(captured.contains("250.0.0.1") && !captured.contains("242.0.0.9"), "{captured}");

    rig.change(
        "nft 'table inet hide { chain c { type nat hook postrouting priority 100; oifname { t0, p1 } masquerade; }; }'",
    )?;
    for is_ipv6 in [false, true] {
        let frames = Packet { data: 1000, ..Packet::new(UDP, at(is_ipv6, 0, 1, 4000), at(is_ipv6, 9, 1, 53)) }
            .in_pieces(&ours.hosts[0], None);
        rig.there_and_back(0, &frames, [Slow; 2])?;
        rig.there_and_back(0, &frames, [Fast; 2])?;
    }
    Ok(())
}

#[test]
fn ospf_bfd_and_tcp_with_default_offloads_run_over_vxlan() -> Result<()> {
    let network = crate::network::Network::new(Engine::Auto)?;
    let (near, far) = (&network.hosts[0].namespace, &network.hosts[1].namespace);
    for (namespace, own, other) in [(&network.router, 1, 2), (far, 2, 1)] {
        namespace.ip(&format!(
            "link add t0 mtu 1450 up type {VXLAN} remote 10.0.1.{other}\naddress add 10.0.9.{own}/24 dev t0"
        ))?;
    }
    far.ip("address add 10.0.99.1/32 dev lo\nroute add 10.0.0.0/24 via 10.0.9.1")?;
    let config =
        crate::network::Host::bird_config("route 10.0.99.1/32 blackhole;").replace("eth0\" {", "t0\" { bfd on;");
    let _bird = crate::support::Bird::start(far, &format!("protocol bfd {{}}\n{config}"))?;
    let mut link = crate::router::towards_bird();
    link["ospf"]["bfd"] = json!({});
    let router = network.start(json!({"interfaces": {"t0": link}}))?;
    wait_until("the BFD session", || Ok(router.ask("show bfd")?.contains("Up")))?;
    crate::support::wait_for("the route", || crate::support::ping(near, "10.0.99.1"))?;
    crate::support::tcp_transfer(near, far, "10.0.99.1", 1 << 20)?;
    crate::support::tcp_transfer(far, near, "10.0.0.2", 1 << 20)?;
    let counters = router.counters()?;
    ensure!(port(&counters, "t0")?.forwarded > 100 && port(&counters, "t0")?.transmitted > 100, "{:?}", counters.ports);
    Ok(())
}
