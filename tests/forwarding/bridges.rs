//! Routing into and out of a bridge, with a kernel router as the oracle. `guest::vlan_bridges` has those with VLANs.
//!
//! The bridge has p1's addresses, and both p1 and p2 as members. Host 1's MAC address can be on either.

use crate::firewall::rig::{Rig, fast_flows};
use crate::oracle::Pace::{Fast, Slow};
use crate::oracle::{assorted, host_mac};
use crate::router::{Engine, balanced, port, towards_bird, view};
use crate::support::{forwarded_by_kernel, wait_until};
use crate::traffic::Frame;
use anyhow::{Result, ensure};
use serde_json::{Value, json};
use std::time::{Duration, Instant};

on_both_engines!(
    a_host_is_followed_as_it_moves_and_as_its_member_blocks,
    a_member_that_is_disabled_stays_so_and_br_netfilter_is_named,
    an_address_that_only_fast_frames_use_does_not_age,
    what_a_rule_on_the_bridge_can_see_stays_with_the_kernel,
    filters_source_checks_flows_and_capture_work_on_a_bridge,
);

/// `options` are those of the bridge.
pub fn script(options: &str) -> String {
    format!(
        "ip address flush dev p1; ip address flush dev p2
         ip -batch - <<END
link add br0 address 02:00:00:00:01:01 up type bridge mcast_snooping 0 {options}
link set p1 master br0
link set p2 master br0
{}END
         sysctl -q net.bridge.bridge-nf-call-iptables=0 net.bridge.bridge-nf-call-ip6tables=0 2>/dev/null || true
         ip route replace 242.0.0.0/8 via 10.0.1.2",
        addresses("br0")
    )
}

/// Gives an interface what p1 had.
pub fn addresses(name: &str) -> String {
    format!(
        "address add 10.0.1.1/24 dev {name}\naddress add 2001:db8:1::1/64 dev {name} nodad
         neighbor replace 10.0.1.2 lladdr 02:00:00:00:01:02 dev {name}\nneighbor replace 2001:db8:1::2 lladdr 02:00:00:00:01:02 dev {name}
         route replace 2001:db8:8100::/40 via 2001:db8:1::2 dev {name}\n"
    )
}

fn rig(engine: Engine, options: &str, mut extra: Value) -> Result<Rig> {
    extra["interfaces"] =
        json!({"p1": null, "p2": null, "br0": extra["interfaces"]["br0"].as_object().cloned().unwrap_or_default()});
    Rig::new(engine, &script(options), extra)
}

fn a_member_that_is_disabled_stays_so_and_br_netfilter_is_named(engine: Engine) -> Result<()> {
    let mut rig = rig(engine, "", json!({"interfaces": {"br0": {"rp-filter": "loose"}}}))?;
    let router = rig.twins.ours.router.clone();
    let stays_disabled = || router.sh("bridge link show dev p2 | grep 'state disabled'").map(drop);
    rig.twins.sh("bridge link set dev p2 state 0; ip rule add from 241.0.0.0/8 lookup 7")?;
    is_reached_at(&rig, 1).and_then(|()| stays_disabled())?;
    rig.router.ask("restart").and_then(|_| is_reached_at(&rig, 1)).and_then(|()| stays_disabled())?;
    if router.sysctl("net.bridge.bridge-nf-call-iptables", "1").is_ok() {
        wait_until("the problem", || {
            Ok(rig.router.ask("show interfaces")?.contains("set net.bridge.bridge-nf-call-iptables to 0"))
        })?;
    } else {
        eprintln!("SKIPPED br_netfilter, which this kernel has not loaded");
    }
    rig.router.stop().and_then(|_| stays_disabled())?;
    rig.router.start_again().and_then(|()| stays_disabled())?;
    rig.twins.sh("bridge link set dev p2 state 3")?;
    is_reached_at(&rig, 2)
}

/// Has host 1's address speak from behind a member, and then be reached there.
fn is_reached_at(rig: &Rig, host: usize) -> Result<()> {
    // Host 1's own kernel may speak in between, which moves the address back in Linux's bridge too.
    crate::support::wait_for("the address to move", || {
        rig.settle(host, &assorted(1, 0, 1500), Fast)?;
        let arrived = rig.settle(0, &assorted(0, 1, 1500), Fast)?;
        ensure!(
            arrived.len() == 12 && arrived.iter().all(|(to, _)| *to == host),
            "not only host {host} was reached: {arrived:?}"
        );
        Ok(())
    })
}

fn a_host_is_followed_as_it_moves_and_as_its_member_blocks(engine: Engine) -> Result<()> {
    let rig = rig(engine, "", json!({}))?;
    assert_eq!(view(&rig.router, "br0")?.on_ports, ["p1", "p2"]);
    // Whatever the host says by itself teaches the bridge again.
    wait_until("frames to be flooded", || {
        rig.twins.sh("bridge fdb flush dev br0 dynamic")?;
        Ok((0..2).any(|_| rig.exchange(0, &assorted(0, 1, 1500), Slow).is_ok_and(|arrived| arrived.len() == 24)))
    })?;
    [1, 2, 1].into_iter().try_for_each(|host| is_reached_at(&rig, host))?;

    let mut to_another = assorted(1, 0, 1500);
    to_another.iter_mut().for_each(|frame| frame.0[..6].copy_from_slice(&host_mac(2)));
    assert_eq!(rig.settle(1, &to_another, Slow)?.iter().map(|(_, frame)| frame).min(), to_another.iter().min());

    rig.twins.sh("bridge fdb replace 02:00:00:00:01:02 dev p1 master static; bridge link set dev p1 state 2")?;
    let (ours, is_load) = (&rig.twins.ours, |(_, frame): &(usize, Frame)| frame.layers().is_some());
    wait_until("a member that only learns to pass nothing", || {
        [(0, 1), (1, 0)].into_iter().for_each(|(from, to)| ours.hosts[from].sender.send(&assorted(from, to, 1500)));
        balanced(&rig.router).map(|_| !ours.arrivals().iter().any(is_load))
    })?;
    rig.twins.sh("bridge link set dev p1 state 3; bridge fdb delete 02:00:00:00:01:02 dev p1 master")?;
    is_reached_at(&rig, 1)?;

    rig.twins.sh("ip link set p1 nomaster")?;
    assert_eq!(rig.settle(0, &assorted(0, 1, 1500), Slow)?.len(), 12);
    is_reached_at(&rig, 2)?;
    rig.twins.sh("ip link set p1 master br0").and_then(|()| is_reached_at(&rig, 1))?;
    rig.router.ask("restart").and_then(|_| is_reached_at(&rig, 1))
}

fn an_address_that_only_fast_frames_use_does_not_age(engine: Engine) -> Result<()> {
    let rig = rig(engine, "ageing_time 400", json!({}))?;
    let (ours, mut frames) = (&rig.twins.ours, assorted(1, 0, 100));
    // The host's own kernel never speaks from this one.
    frames.iter_mut().for_each(|frame| frame.0[11] = 0x77);
    rig.settle(1, &frames, Fast)?;
    let (before, started) = (forwarded_by_kernel(&ours.router)?, Instant::now());
    while started.elapsed() < Duration::from_secs(6) {
        ours.hosts[1].sender.send(&frames);
        std::thread::sleep(Duration::from_millis(100));
    }
    assert_eq!(forwarded_by_kernel(&ours.router)?, before);
    wait_until("the address to age", || Ok(!ours.router.sh("bridge fdb show br br0")?.contains(":01:77")))?;
    wait_until("the kernel to learn it again", || {
        ours.hosts[1].sender.send(&frames);
        Ok(ours.router.sh("bridge fdb show br br0")?.contains(":01:77"))
    })
}

fn what_a_rule_on_the_bridge_can_see_stays_with_the_kernel(engine: Engine) -> Result<()> {
    let rig = rig(engine, "", json!({}))?;
    let chain = |family: &str, hook: &str| {
        format!("nft 'table {family} t {{ chain c {{ type filter hook {hook} priority 0; udp dport 1 drop; }}; }}'")
    };
    let with_netfilter = format!(
        "sysctl -q net.bridge.bridge-nf-call-iptables=1 net.bridge.bridge-nf-call-ip6tables=1; {}",
        chain("inet", "prerouting")
    );
    is_reached_at(&rig, 1)?;
    for (apply, named, paces) in [
        (chain("bridge", "input"), "table bridge", [Fast, Slow]),
        (chain("bridge", "postrouting"), "table bridge", [Slow, Fast]),
        (chain("bridge", "forward"), "", [Fast, Fast]),
        (chain("netdev", "ingress device p1"), "table netdev", [Fast, Slow]),
        (with_netfilter, "br_netfilter", [Fast, Slow]),
    ] {
        rig.twins.sh(&format!("nft flush ruleset; {apply}"))?;
        rig.names("br0", named)?;
        rig.there_and_back(0, &assorted(0, 1, 1500), paces)?;
    }
    Ok(())
}

fn filters_source_checks_flows_and_capture_work_on_a_bridge(engine: Engine) -> Result<()> {
    let mut extra = fast_flows();
    extra["filters"] =
        json!({"edge": [{"action": "deny", "protocol": "udp", "source-port": 2004}, {"action": "permit"}]});
    extra["interfaces"] = json!({"br0": {"filter": {"in": "edge", "out": "edge"}, "rp-filter": "strict"}});
    let rig = rig(engine, "", extra)?;
    let (ours, [denied, permitted]) = (&rig.twins.ours, [4, 2].map(|place| assorted(1, 0, 100).swap_remove(place)));
    rig.settle(1, std::slice::from_ref(&permitted), Fast)?;
    let spoofed = permitted.with_header(|packet| packet[12] = 241);
    ours.hosts[1].sender.send(&[denied, spoofed]);
    ours.hosts[0].sender.send(&assorted(0, 1, 100)[4..5]);
    wait_until("the drops", || {
        let counters = balanced(&rig.router)?;
        let dropped = |name, reason| port(&counters, name).map(|it| it.dropped.get(reason).copied());
        Ok([dropped("br0", "denied")?, dropped("br0", "rp_filter")?, dropped("p0", "denied")?] == [Some(1); 3])
    })?;
    let explained = rig.router.ask("explain 242.0.0.1 --from 241.0.0.1 --source-port 7 --port 7 --protocol udp")?;
    ensure!(explained.contains("by br0 on p1, to 02:00:00:00:01:02"), "{explained}");
    rig.change(
        "nft 'table inet hide { chain c { type nat hook postrouting priority 100; oifname br0 masquerade; }; }'",
    )?;
    let mut flow = rig.fast_flows([0, 1], 4000)?[0];
    let captured = rig.captured("br0", || rig.round(&mut flow).map(drop))?;
    ensure!(captured.contains("242.0.0.1") && captured.contains("forwarded"), "{captured}");
    Ok(())
}

#[test]
fn ospf_and_bfd_run_over_a_bridge_whose_other_member_cannot_be_a_port() -> Result<()> {
    let network = crate::network::Network::new(Engine::Auto)?;
    network.router.sh(
        "ip link add br0 address 02:00:00:00:01:01 up type bridge; ip address flush dev p1; ip address add 10.0.1.1/24 dev br0
         ip link add vx0 up master br0 type vxlan id 1 dstport 4789; ip link set p1 master br0",
    )?;
    let mut link = towards_bird();
    link["ospf"]["bfd"] = json!({});
    let config =
        crate::network::Host::bird_config("route 250.0.0.0/8 blackhole;").replace("type ptp;", "type ptp; bfd on;");
    let _bird = crate::support::Bird::start(&network.hosts[1].namespace, &format!("protocol bfd {{}}\n{config}"))?;
    let router = network.start(json!({"interfaces": {"p1": null, "br0": link}}))?;
    assert_eq!(view(&router, "br0")?.on_ports, ["p1"]);
    network.wait_fast(&router, 0, 1, &crate::network::flows_to("250.0.0.1", 8))?;
    wait_until("the BFD session", || Ok(router.ask("show bfd")?.contains("Up")))
}
