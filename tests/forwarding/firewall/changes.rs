//! What must act on a flow that is already fast, and what such a flow must survive.

use super::packet::{Packet, UDP, at};
use super::rig::{Flow, Rig, fast_flows};
use super::{HOME, at_home};
use crate::router::Engine;
use crate::support::wait_until;
use anyhow::{Context, Result};
use serde_json::json;
use std::time::Duration;

on_both_engines!(
    a_change_of_the_ruleset_acts_on_a_fast_flow,
    a_change_of_a_connection_or_its_route_acts_on_a_fast_flow
);

/// Conntrack's word is kept for a twentieth of a second, by a clock that moves in ticks.
const LEASE: Duration = Duration::from_millis(100);

fn a_change_of_the_ruleset_acts_on_a_fast_flow(engine: Engine) -> Result<()> {
    let rig = at_home(engine)?;
    let udp = |host| Packet::new(UDP, at(false, host, 1, 5000), at(false, 1, host as u8 + 1, 443));
    let (mut flow, mut bystander) = (rig.fast_flow(0, udp(0))?, rig.fast_flow(2, udp(2))?);
    let insert = |statement| format!("nft insert rule inet home forward ip saddr 241.0.0.1 {statement}");
    // With how many of ten packets then arrive, and how the rule is named.
    for (script, arriving, named) in [
        (insert("drop"), 0, "rule 1 (handle"),
        ("nft add element inet home blocked { 241.0.0.0/24 }".to_owned(), 0, "packets from 241.0.0.0/24"),
        (insert("limit rate over 1/day burst 4 packets drop"), 4, "which has `limit`"),
        (insert("quota over 4000 bytes drop"), 2, "which has `quota`"),
        (insert("ip dscp set 10"), 10, "which rewrites them"),
        (format!("nft add counter inet home exact\n{}", insert("counter name exact")), 10, "which has a named counter"),
        ("iptables-nft -t raw -A PREROUTING -s 241.0.0.1 -j CT --notrack".to_owned(), 10, "which has "),
        ("nft 'table ip late { chain c { type filter hook postrouting priority 200; ip saddr 10.0.1.1 ip daddr 242.0.0.1 drop; }; }'".to_owned(), 0, "from 10.0.1.1/32"),
    ] {
        rig.change(&script)?;
        let passed = rig.send(&mut flow, 0, 10).context(script.clone())?;
        assert_eq!((passed.arrived.len(), passed.fast), (arriving, 0), "{script}");
        assert!(rig.notes()?.contains(named), "{script}: {}", rig.notes()?);
        if script.contains("exact") {
            assert!(rig.twins.ours.router.sh("nft list counter inet home exact")?.contains("packets 10 "));
        }
        rig.until_fast(&mut bystander).context(script.clone())?;
        rig.load(HOME)?;
        rig.until_fast(&mut flow).context(script)?;
    }
    Ok(())
}

fn a_change_of_a_connection_or_its_route_acts_on_a_fast_flow(engine: Engine) -> Result<()> {
    let rig = at_home(engine)?;
    rig.change("nft insert rule inet home forward ct mark 7 drop")?;
    let route = |gateway| format!("ip -6 route replace 2001:db8:8100::/40 via fe80::2 dev {gateway}");
    let address =
        |verb| format!("ip address {verb} 2001:db8:1::1/64 dev p1 {}", if verb == "add" { "nodad" } else { "" });
    // With the direction in which the flow then stops.
    for (port, (script, direction, undo)) in (5000..).zip([
        ("conntrack -D -f ipv6 -p udp".to_owned(), 1, String::new()),
        ("conntrack -F".to_owned(), 1, String::new()),
        ("conntrack -U -f ipv6 -p udp -m 7".to_owned(), 0, "conntrack -F".to_owned()),
        (route("p2"), 0, route("p1")),
        (address("delete"), 1, address("add")),
    ]) {
        let mut flow = rig.fast_flow(0, Packet::new(UDP, at(true, 0, 1, port), at(true, 1, 1, 443)))?;
        rig.twins.sh(&script)?;
        if script.contains("route") {
            wait_until("the new route", || Ok(rig.router.ask("explain 2001:db8:8100::1")?.contains("fe80::2 p2")))?;
        } else if script.contains("address") {
            let is_gone = |twin: &crate::network::Network| {
                Ok(!twin.router.sh("conntrack -L -f ipv6")?.contains("=2001:db8:1::1 "))
            };
            [&rig.twins.linux, &rig.twins.ours]
                .into_iter()
                .try_for_each(|twin| wait_until("the entry to go", || is_gone(twin)))?;
        }
        std::thread::sleep(LEASE);
        let passed = rig.send(&mut flow, direction, 1).context(script.clone())?;
        assert_eq!((passed.arrived.len(), passed.fast), (0, 0), "{script}");
        rig.twins.sh(&undo)?;
        wait_until("the old route", || Ok(rig.router.ask("explain 2001:db8:8100::1")?.contains("fe80::2 p1")))?;
    }
    Ok(())
}

#[test]
fn a_translated_flow_meets_the_ipsec_policy_for_any_of_its_addresses() -> Result<()> {
    let rig = at_home(Engine::Xdp)?;
    let mut flow = rig.fast_flow(0, Packet::new(UDP, at(false, 0, 1, 5000), at(false, 1, 1, 443)))?;
    for source in ["241.0.0.1", "10.0.1.1"] {
        rig.twins.sh(&format!("ip xfrm policy add src {source} dst 242.0.0.0/8 dir out action block"))?;
        wait_until("the policy to be named", || Ok(rig.notes()?.contains(&format!("policy src {source}"))))?;
        assert_eq!(rig.send(&mut flow, 0, 5)?.arrived, []);
        rig.twins.sh("ip xfrm policy flush")?;
        rig.until_fast(&mut flow)?;
    }
    Ok(())
}

#[test]
fn connections_stay_translated_for_as_long_as_linux_translates_them() -> Result<()> {
    let rig = at_home(Engine::Xdp)?;
    let mut flows = rig.fast_flows([0, 1], 5000)?;
    let (inward, nat) = (
        "chain in { type filter hook input priority 0; ct state invalid drop; }",
        "chain n { type nat hook postrouting priority 100; }",
    );
    rig.load(&format!("table inet rest {{\n{inward}\n{nat}\n}}"))?;
    wait_until("the connections to be named", || Ok(rig.notes()?.contains("IPv6 packets from 2001:db8:8000::1/128")))?;
    flows.iter_mut().try_for_each(|flow| rig.round(flow).map(drop))?;
    let other = Packet::new(UDP, at(false, 0, 2, 5000), at(false, 1, 1, 443));
    assert_eq!(rig.pass(0, &[other])?.fast, 1);

    // Without a NAT chain the kernel translates nothing, whatever its connections say.
    rig.load("table inet rest { chain f { type filter hook forward priority 0; ct state invalid drop; }; }")?;
    wait_until("the new chain to be named", || Ok(rig.notes()?.contains("which is stateful")))?;
    let packet = flows[0].next[0];
    assert_eq!(rig.deliver(0, packet)?.1, [packet.source, packet.destination]);

    rig.load(&format!("table inet rest {{\n{inward}\n{nat}\n}}"))?;
    rig.twins.sh("conntrack -F")?;
    wait_until("nothing to be slow", || Ok(!rig.notes()?.contains("the kernel handles")))
}

#[test]
fn flows_survive_a_start_a_reload_a_restart_a_crash_and_a_stop() -> Result<()> {
    let mut rig = at_home(Engine::Xdp)?;
    let mut flows = rig.fast_flows([0, 1], 5000)?;
    // The kernel needs routes of its own to forward after a stop.
    rig.twins
        .ours
        .router
        .ip("route add 241.0.0.0/8 via 10.0.0.2 metric 999\nroute add 242.0.0.0/8 via 10.0.1.2 metric 999")?;
    let all_fast = |rig: &Rig, flows: &mut [Flow]| flows.iter_mut().try_for_each(|flow| rig.until_fast(flow));
    rig.router.reload(&rig.twins.ours.config(json!({})))?;
    assert_eq!(flows.iter_mut().map(|flow| rig.round(flow)).sum::<Result<usize>>()?, 0);
    rig.router.reload(&rig.twins.ours.config(fast_flows()))?;
    all_fast(&rig, &mut flows)?;
    rig.router.ask("restart")?;
    all_fast(&rig, &mut flows)?;
    for is_crash in [true, false] {
        if is_crash {
            rig.router.process.kill()
        } else {
            assert!(rig.router.stop()?.success())
        }
        for (flow, direction) in flows.iter().flat_map(|flow| [(flow, 0), (flow, 1)]) {
            let (ours, packet) = (&rig.twins.ours, Packet { data: 0, ..flow.next[direction] });
            let (host, back) = (&ours.hosts[flow.hosts[direction]], flow.next[1 - direction]);
            host.sender.send(&packet.in_pieces(host, None));
            let is_it = |(_, frame): &(usize, crate::traffic::Frame)| {
                frame.0.len() > 41
                    && frame.0.len() < 75
                    && frame.ether_type() != 0x0806
                    && Packet::ends_of(frame) == [back.destination, back.source]
            };
            wait_until("the kernel to forward it", || Ok(ours.arrivals().iter().any(is_it)))?;
        }
        rig.router.start_again()?;
        rig.wait_for_routes()?;
        all_fast(&rig, &mut flows)?;
    }
    Ok(())
}

#[test]
fn a_connection_that_another_router_has_handed_over_becomes_fast() -> Result<()> {
    let rig = at_home(Engine::Xdp)?;
    // As conntrackd commits one.
    rig.twins.sh("conntrack -I -p udp -s 241.0.0.1 -d 242.0.0.1 --sport 5000 --dport 443 -t 100 -u SEEN_REPLY,ASSURED --src-nat 10.0.1.1:6000")?;
    let out = Packet::new(UDP, at(false, 0, 1, 5000), at(false, 1, 1, 443));
    rig.until_fast(&mut Flow {
        next: [out, Packet::new(UDP, out.destination, "10.0.1.1:6000".parse()?)],
        hosts: [0, 1],
    })
}
