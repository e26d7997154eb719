//! A connection from its start to its end: translated, kept alive and closed as in Linux.

use super::at_home;
use super::packet::{ACK, FIN, Packet, RESET, TCP, UDP, at, of_router};
use super::rig::{BURST, Flow, Rig, fast_flows};
use crate::network::Network;
use crate::router::{Engine, total, view};
use crate::support::{PATIENCE, forwarded_by_kernel, tcp_transfer, wait_for, wait_until};
use crate::traffic::{Datagram, Frame};
use anyhow::{Context, Result, ensure};
use serde_json::json;
use std::net::UdpSocket;
use std::time::{Duration, Instant};

on_both_engines!(
    every_kind_of_nat_gives_the_bytes_that_linux_does,
    an_entry_closes_on_fin_and_on_reset_also_after_gigabytes,
    what_conntrack_must_see_of_a_fast_flow_goes_to_the_kernel,
    filters_see_the_addresses_that_the_forward_hook_does,
    real_tcp_crosses_a_masquerade_with_default_offloads,
    a_translated_connection_keeps_its_uplink_among_equal_paths,
);

/// Conntrack's line for a flow, on crowfly's machine.
fn entry(rig: &Rig, flow: &Flow) -> Result<String> {
    let Packet { source, protocol, .. } = flow.next[0];
    let family = if source.is_ipv6() { "ipv6" } else { "ipv4" };
    rig.twins.ours.router.sh(&format!("conntrack -L -f {family} -p {protocol} --sport {} 2>/dev/null", source.port()))
}

fn every_kind_of_nat_gives_the_bytes_that_linux_does(engine: Engine) -> Result<()> {
    let rig = at_home(engine)?;
    for (is_ipv6, protocol) in [(false, UDP), (false, TCP), (true, UDP), (true, TCP)] {
        // With whether its source and its destination change.
        for (from, port, destination, changes) in [
            (0, 5000, at(is_ipv6, 2, 1, 443), [false, false]),
            (0, 5001, at(is_ipv6, 1, 1, 443), [true, false]),
            (0, 7000, at(is_ipv6, 1, 1, 443), [true, false]),
            (1, 5002, of_router(is_ipv6, 8080), [false, true]),
            (2, 5003, of_router(is_ipv6, 8080), [true, true]),
        ] {
            let [out, back] = rig.fast_flow(from, Packet::new(protocol, at(is_ipv6, from, 1, port), destination))?.next;
            assert_eq!([out.source != back.destination, out.destination != back.source], changes, "{out:?}");
        }
    }
    Ok(())
}

fn an_entry_closes_on_fin_and_on_reset_also_after_gigabytes(engine: Engine) -> Result<()> {
    let rig = at_home(engine)?;
    for (port, (is_ipv6, gibibytes, is_reset)) in
        (5000..).zip([(false, 0, false), (true, 3, false), (false, 3, true), (true, 4, true), (false, 4, false)])
    {
        let mut flow = rig.fast_flow(0, Packet::new(TCP, at(is_ipv6, 0, 1, port), at(is_ipv6, 1, 1, 443)))?;
        // Conntrack sees no fast packet, so it cannot tell these from bytes that were sent. The other router could.
        flow.advance(0, ((gibibytes << 30) + 12_345u64) as u32);
        let say = |flow: &mut Flow, direction: usize, flags: u8| {
            let (ours, host) = (&rig.twins.ours, flow.hosts[direction]);
            let packet = Packet { flags, data: 0, ..flow.next[direction] };
            ours.hosts[host].sender.send(&packet.in_pieces(&ours.hosts[host], None));
            flow.advance(direction, (flags & FIN).into());
            let is_it =
                |(to, frame): &(usize, Frame)| *to != host && frame.0.len() > 47 && frame.0[frame.0.len() - 7] == flags;
            wait_until(&format!("{packet:?} to arrive"), || Ok(ours.arrivals().iter().any(is_it)))
        };
        let (steps, state): (&[_], _) = match is_reset {
            true => (&[(0, ACK), (0, RESET)], " CLOSE "),
            false => (&[(0, ACK), (0, FIN | ACK), (1, ACK), (1, FIN | ACK), (0, ACK)], " TIME_WAIT "),
        };
        steps.iter().try_for_each(|(direction, flags)| say(&mut flow, *direction, *flags))?;
        let line = entry(&rig, &flow)?;
        assert!(line.contains(state), "after {gibibytes} GiB: {line}");
    }
    Ok(())
}

#[test]
fn a_flow_outlives_its_timeout_while_it_runs_and_not_afterwards() -> Result<()> {
    const TIMEOUT: u64 = 4;
    let rig = at_home(Engine::Xdp)?;
    let mut flows = rig.fast_flows([0, 1], 5000)?;
    let settings = ["udp_timeout", "udp_timeout_stream", "tcp_timeout_established"];
    rig.twins
        .sh(&String::from_iter(settings.map(|it| format!("sysctl -q net.netfilter.nf_conntrack_{it}={TIMEOUT}\n"))))?;
    let (started, mut rounds, mut fast) = (Instant::now(), 0, 0);
    while started.elapsed() < Duration::from_secs(TIMEOUT + 3) || rounds < 100 {
        fast += flows.iter_mut().map(|flow| rig.round(flow)).sum::<Result<usize>>()?;
        rounds += flows.len();
        std::thread::sleep(Duration::from_millis(50));
    }
    assert!(fast * 100 > rounds * BURST * 95, "{fast} of {} were fast", rounds * BURST);
    for flow in &flows {
        assert!(entry(&rig, flow)?.contains("[ASSURED]"), "{}", entry(&rig, flow)?);
    }
    flows.iter().try_for_each(|flow| wait_until("the entry to expire", || Ok(entry(&rig, flow)?.is_empty())))
}

fn what_conntrack_must_see_of_a_fast_flow_goes_to_the_kernel(engine: Engine) -> Result<()> {
    let rig = at_home(engine)?;
    for flow in rig.fast_flows([0, 1], 5000)?.into_iter().filter(|flow| flow.next[0].protocol == UDP) {
        let passed = rig.pass_frames(0, |host| Packet { data: 3000, ..flow.next[0] }.in_pieces(host, Some(1232)))?;
        assert_eq!((passed.arrived.len(), passed.fast), (3, 0), "fragments");
        // A length that conntrack takes for invalid.
        let passed = rig.pass_frames(0, |host| {
            let mut frames = Packet { data: 0, ..flow.next[0] }.in_pieces(host, None);
            let length = frames[0].0.len() - 3;
            frames[0].0[length] = 9;
            frames
        })?;
        assert_eq!((passed.arrived.len(), passed.fast), (0, 0), "a wrong length");
    }

    let (inside, outside) = ([241, 0, 0, 1].into(), [242, 0, 0, 1].into());
    let quoted = Datagram::udp([10, 0, 1, 1].into(), outside, (5000, 443), &[]).frame([0; 6], [0; 6]);
    let error = Datagram::icmp(outside, [10, 0, 1, 1].into(), 3, &quoted.0[14..]);
    let passed = rig.pass_frames(1, |host| host.frames(std::slice::from_ref(&error)))?;
    assert_eq!(passed.arrived[0].1.datagram().map(|it| it.destination), Some(inside), "an ICMP error");
    let unchecked = Datagram::udp(inside, outside, (5000, 443), b"no checksum");
    wait_until("UDP without a checksum", || {
        Ok(rig.pass_frames(0, |host| host.frames(std::slice::from_ref(&unchecked)))?.fast == 1)
    })?;

    rig.change("nft 'table inet aid { ct helper ftp { type \"ftp\" protocol tcp; }
                                      chain c { type filter hook prerouting priority 0; tcp dport 21 ct helper set ftp; }; }'")?;
    let mut helped = rig.connect(0, Packet::new(TCP, at(false, 0, 1, 5001), at(false, 1, 1, 21)))?;
    rig.twins.sh("sysctl -q net.netfilter.nf_conntrack_acct=1")?;
    let mut counted = rig.connect(0, Packet::new(UDP, at(true, 0, 1, 5002), at(true, 1, 1, 443)))?;
    for _ in 0..4 {
        assert_eq!(rig.round(&mut helped)? + rig.round(&mut counted)?, 0);
    }
    assert!(entry(&rig, &counted)?.contains(&format!("packets={} ", 2 + 2 * BURST)), "{}", entry(&rig, &counted)?);
    let explained = rig.router.ask("explain 242.0.0.1 --from 241.0.0.1 --source-port 5001 --port 21")?;
    assert!(explained.contains("its connection has a helper") && explained.contains("slow_flow"), "{explained}");
    wait_until("accounting to be named", || Ok(rig.notes()?.contains("nf_conntrack_acct")))
}

fn filters_see_the_addresses_that_the_forward_hook_does(engine: Engine) -> Result<()> {
    let rig = at_home(engine)?;
    let mut flow = rig.fast_flow(2, Packet::new(UDP, at(false, 2, 1, 5000), of_router(false, 8080)))?;
    let between =
        json!({"source": "243.0.0.1/32", "destination": "243.0.0.9/32", "protocol": "udp", "destination-port": 80});
    let reload = |action: &str| {
        let (mut rule, mut config) = (between.clone(), fast_flows());
        rule["action"] = json!(action);
        config["filters"] =
            json!({"edge": [rule, {"action": "permit", "source": "243.0.0.9/32", "destination": "243.0.0.1/32"}]});
        config["interfaces"] = json!({"p2": {"filter": {"in": "edge", "out": "edge"}}});
        rig.router.reload(&rig.twins.ours.config(config))
    };
    reload("permit")?;
    rig.until_fast(&mut flow)?;
    reload("deny")?;
    rig.twins.linux.router.sh("nft insert rule inet home forward ip saddr 243.0.0.1 drop")?;
    wait_until("the fast path to deny them", || {
        assert!(rig.send(&mut flow, 0, 5)?.arrived.is_empty());
        Ok(total(&rig.router.counters()?, |port| port.dropped.get("denied").copied().unwrap_or(0)) > 0)
    })
}

fn real_tcp_crosses_a_masquerade_with_default_offloads(engine: Engine) -> Result<()> {
    let network = Network::new(engine)?.with_ipv6()?;
    network.forward_ipv6(true)?;
    let router = network.start(fast_flows())?;
    network.router.sh(&format!("nft '{}'", super::HOME))?;
    // A handshake that came before the news of the commit would not be translated, and the rest of its connection would.
    wait_until("the ruleset to be followed", || Ok(view(&router, "p0")?.notes().contains("outside established")))?;
    for server in ["10.0.1.2", "2001:db8:1::2"] {
        let count =
            || anyhow::Ok([forwarded_by_kernel(&network.router)?, total(&router.counters()?, |it| it.forwarded)]);
        wait_until("a transfer that is nearly all fast", || {
            let before = count()?;
            tcp_transfer(&network.hosts[0].namespace, &network.hosts[1].namespace, server, 16 << 20).unwrap();
            let [slow, fast] = count().map(|after| [0, 1].map(|place| after[place] - before[place]))?;
            ensure!(slow * 20 < fast, "{slow} by the kernel, and {fast} fast");
            Ok(true)
        })?;
    }
    Ok(())
}

fn a_translated_connection_keeps_its_uplink_among_equal_paths(engine: Engine) -> Result<()> {
    let network = Network::new(engine)?;
    let mut config = fast_flows();
    config["static-routes"] = json!([{"prefix": "250.0.0.0/8", "via": ["10.0.1.2", "10.0.2.2"]}]);
    let router = network.start(config)?;
    network.hosts[0].namespace.ip("route delete local 240.0.0.0/4 dev lo\nroute add 250.0.0.0/8 via 10.0.0.1")?;
    // With policy 1 the kernel goes by a hash that the sender has chosen, as a NIC would.
    for (policy, rules) in [0, 1].into_iter().flat_map(|policy| {
        ["oifname != p0 masquerade", "oifname p1 snat to 10.0.1.1; oifname p2 snat to 10.0.2.1"]
            .map(|rules| (policy, rules))
    }) {
        network.router.sh(&format!(
            "sysctl -q net.ipv4.fib_multipath_hash_policy={policy}; conntrack -F
             nft 'flush ruleset; table ip edge {{ chain c {{ type nat hook postrouting priority 100; {rules}; }}; }}'"
        ))?;
        wait_until("the policy to be followed", || {
            let notes = view(&router, "p0")?.notes();
            Ok(notes.contains("outside established") && notes.contains("hash_policy") == (policy == 1))
        })?;
        let listen = |host: usize| network.hosts[host].namespace.enter(|| Ok(UdpSocket::bind("250.0.0.1:7")?));
        let servers = [listen(1)?, listen(2)?];
        servers.iter().try_for_each(|server| server.set_nonblocking(true))?;
        for _ in 0..12 {
            let client = network.hosts[0].namespace.enter(|| Ok(UdpSocket::bind("0.0.0.0:0")?))?;
            client.set_read_timeout(Some(PATIENCE)).and_then(|()| client.connect("250.0.0.1:7"))?;
            let echo = |_| {
                client.send(b"?")?;
                let heard = |host: usize| Some((host, servers[host].recv_from(&mut [0]).ok()?.1));
                let (host, source) = wait_for("the request", || heard(0).or_else(|| heard(1)).context("it was lost"))?;
                servers[host].send_to(b"!", source).and_then(|_| client.recv(&mut [0]))?;
                anyhow::Ok(host)
            };
            let uplinks = (0..4).map(echo).collect::<Result<Vec<_>>>().context(rules)?;
            assert_eq!(uplinks, [uplinks[0]; 4], "policy {policy}: {rules}");
        }
    }
    Ok(())
}
