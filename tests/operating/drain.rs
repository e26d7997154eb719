//! Draining beside FRR and BIRD, under traffic.

use crate::support::network::{Kind, Kind::*, LAN, Link, Network, P2P};
use crate::support::{Namespace, Probe, crowfly, host, scratch_folder, veth, wait_for};
use crate::{cases, refusal};
use anyhow::{Result, ensure};
use serde_json::{Value, json};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

cases! {
    a_cable_to_frr_empties_in_both_directions: moves([Frr, Bird], P2P, "eth0", "af_xdp");
    a_cable_to_bird_empties_in_both_directions: moves([Bird, Frr], P2P, "eth0", "xdp");
    a_lan_with_frr_empties_in_both_directions: moves([Frr, Bird], LAN, "eth0", "xdp");
    a_lan_with_bird_empties_in_both_directions: moves([Bird, Frr], LAN, "eth0", "af_xdp");
    one_of_two_cables_to_frr_empties: one_of_two(Frr);
    one_of_two_cables_to_bird_empties: one_of_two(Bird);
    a_router_between_frr_and_bird_empties: moves([Frr, Bird], P2P, "", "xdp");
}

/// Host 1 reaches host 3 through crowfly, which is router 2, or at a slightly higher cost directly.
fn triangle([first, last]: [Kind; 2], link: Link) -> Result<Network> {
    let link = Link { dead: if link.medium == LAN.medium { 8 } else { 60 }, ..link };
    let mut network = Network::line(&[first, Crowfly, last], &[link, Link { dead: 60, ..P2P }])?;
    network.link(&[1, 3], Link { cost: 25, dead: 60, ..P2P })?;
    Ok(network)
}

fn goes_through(network: &Network, is_through: bool) -> Result<()> {
    let (cost, there, back) = if is_through { (21, "10.0.0.2", "10.0.1.2") } else { (26, "10.0.2.3", "10.0.2.1") };
    network.wait_route(1, "10.1.3.0/24", "intra-area", cost, &[there])?;
    network.wait_route(3, "10.1.1.0/24", "intra-area", cost, &[back])
}

fn moves(peers: [Kind; 2], link: Link, interface: &str, engine: &str) -> Result<()> {
    let mut network = triangle(peers, link)?;
    network[2].extra = json!({"dataplane": {"engine": engine}, "interfaces": {"lo": {"address": "10.255.0.2/32", "ospf": {"area": 0}}}});
    network.converge()?;
    goes_through(&network, true)?;
    network.wait_quiet()?;
    let probes = [
        Probe::between(network.host(1), network.host(3), "10.1.3.2")?,
        Probe::between(network.host(3), network.host(1), "10.1.1.2")?,
    ];
    for probe in &probes {
        probe.wait_flowing(0, 50)?;
        probe.forget();
    }
    let drained: Value = serde_json::from_str(&network.crowfly(2).ask(&format!("drain {interface} --json"))?)?;
    assert!(drained["traffic"][0]["received"].as_u64() > Some(0) && drained["cut_off"] == json!([]), "{drained:#}");
    goes_through(&network, false)?;
    let is_empty = || {
        let printed = network.crowfly(2).ask(&format!("drain {interface}"))?;
        ensure!(printed.ends_with("is drained, and carries no transit traffic\n"), "{printed}");
        Ok(())
    };
    wait_for("the traffic to go", is_empty)?;
    crate::support::ping(network.host(1), "10.255.0.2")?;
    assert_eq!((network.crowfly(2).adjacencies()?, network.crowfly(2).counters()?.ospf.adjacencies_lost), (2, 0));
    network.crowfly(2).ask(&format!("undrain {interface}"))?;
    goes_through(&network, true)?;
    for probe in probes {
        probe.wait_flowing(0, 100)?;
        assert_eq!(probe.finish()?.lost, 0);
    }
    Ok(())
}

fn one_of_two(peer: Kind) -> Result<()> {
    let mut network = Network::line(&[peer, Crowfly], &[Link { dead: 60, ..P2P }])?;
    network.link(&[1, 2], Link { cost: 25, dead: 60, ..P2P })?;
    network.converge()?;
    let goes_by = |cost, via| network.wait_route(1, "10.1.2.0/24", "intra-area", cost, &[via]);
    goes_by(11, "10.0.0.2")?;
    network.wait_quiet()?;
    let probe = Probe::between(network.host(1), network.host(2), "10.1.2.2")?;
    probe.wait_flowing(0, 50)?;
    probe.forget();
    network.crowfly(2).ask("reload --confirm 600")?;
    network.crowfly(2).ask("drain eth0 --wait 0")?;
    goes_by(26, "10.0.1.2")?;
    // For longer than a trial puts up with a lost adjacency.
    probe.wait_flowing(0, 1500)?;
    network.crowfly(2).ask("confirm")?;
    network.crowfly(2).ask("undrain eth0 --wait 0")?;
    goes_by(11, "10.0.0.2")?;
    probe.wait_flowing(0, 100)?;
    assert_eq!(probe.finish()?.lost, 0);
    Ok(())
}

pub fn script(folder: &Path, name: &str, body: &str) -> Result<String> {
    let path = folder.join(name);
    std::fs::write(&path, format!("#!/bin/sh\n{body}\n"))?;
    std::fs::set_permissions(&path, PermissionsExt::from_mode(0o755))?;
    Ok(path.display().to_string())
}

#[test]
fn frr_and_bird_leave_a_drained_exit_for_any_other() -> Result<()> {
    let mut network = Network::of(&[Frr, Crowfly, Bird, Crowfly])?;
    for ends in [[1, 2], [3, 2], [1, 4], [3, 4]] {
        network.link(&ends, P2P)?;
    }
    network[2].redistribute("192.0.2.0/24", 1, 1);
    network[4].redistribute("192.0.2.0/24", 2, 10_000);
    network.start()?;
    let exit = |kind, cost, gateways: [&str; 2]| {
        [1, 3]
            .into_iter()
            .zip(gateways)
            .try_for_each(|(peer, via)| network.wait_route(peer, "192.0.2.0/24", kind, cost, &[via]))
    };
    exit("external-1", 11, ["10.0.0.2", "10.0.1.2"])?;
    network.crowfly(2).ask("drain --wait 0")?;
    exit("external-2", 10_000, ["10.0.2.4", "10.0.3.4"])?;
    network.crowfly(4).ask("drain --wait 0")?;
    exit("external-2", 0xff_0001, ["10.0.0.2", "10.0.1.2"])
}

#[test]
fn a_drain_outlasts_every_kind_of_restart_and_the_command_is_told() -> Result<()> {
    let (mut network, folder) = (triangle([Bird, Bird], P2P)?, scratch_folder()?);
    let calls = folder.path().join("calls");
    let body = format!("echo \"$*/$CROWFLY_ROUTER_DRAINED/$CROWFLY_DRAINED_INTERFACES\" >>{}", calls.display());
    network[2].extra = json!({"drain": {"command": script(folder.path(), "drain", &body)?}, "ospf": {"stub-router": {"on-shutdown": 0}}});
    network.converge()?;
    goes_through(&network, true)?;
    network.crowfly(2).ask("drain eth0 --wait 0")?;
    goes_through(&network, false)?;
    let ends: [fn(&mut crate::support::Crowfly) -> Result<()>; 3] =
        [|it| it.ask("restart").map(drop), |it| it.start_again(), |it| it.stop().and_then(|_| it.start_again())];
    for end in ends {
        end(network.crowfly_mut(2))?;
        network.wait_route(2, "10.1.1.0/24", "intra-area", 36, &["10.0.1.3"])?;
        goes_through(&network, false)?;
        assert_eq!(network.crowfly(2).show::<Value>("status")?["drains"][0]["interface"], "eth0");
    }
    assert!(network.crowfly(2).ask("audit")?.contains("eth0 has been drained for"));
    wait_for("the start to undo the stop's drain", || {
        let calls = std::fs::read_to_string(&calls)?;
        ensure!(calls == "drain eth0/0/eth0\ndrain/1/eth0\ndrain eth0/0/eth0\nundrain/0/eth0\n", "{calls}");
        Ok(())
    })?;
    network.crowfly(2).ask("undrain eth0 --wait 0")?;
    goes_through(&network, true)
}

#[test]
fn a_command_that_fails_or_hangs_is_named_and_the_drain_stands() -> Result<()> {
    let folder = scratch_folder()?;
    let command = script(folder.path(), "drain", "[ $1 = undrain ] && sleep 50; echo no such peer; exit 3")?;
    let network = crate::beside_bird(json!({"drain": {"command": command, "timeout": "2s"}}))?;
    let router = network.crowfly(1);
    let printed = refusal(&mut router.command("drain eth0"))?;
    assert!(
        printed.contains("so it stays in use as a last resort") && printed.contains("(exit status: 3): no such peer"),
        "{printed}"
    );
    crate::pings(&network, 3)?;
    assert!(
        router.ask("show interfaces")?.contains(", drained") && router.ask("show status")?.contains("no such peer")
    );
    assert!(refusal(&mut router.command("undrain eth0"))?.contains("it was killed after 2 s"));
    assert!(refusal(&mut router.command("drain eht0"))?.contains("did you mean"));
    Ok(())
}

#[test]
fn the_link_beneath_a_tunnel_is_not_called_empty_while_that_carries_traffic() -> Result<()> {
    let (near, far) = (Namespace::new("near")?, Namespace::new("far")?);
    let hosts = [host(&near, "lan", "10.1.1")?, host(&far, "lan", "10.1.2")?];
    veth(&near, "u", &far, "u")?;
    for (router, own, other) in [(&near, 1, 2), (&far, 2, 1)] {
        router.ip(&format!(
            "address add 10.0.0.{own}/24 dev u
             link add t0 up type vxlan id 7 dstport 4789 local 10.0.0.{own} remote 10.0.0.{other}
             address add 10.0.9.{own}/24 dev t0\nroute add 10.1.{other}.0/24 via 10.0.9.{other}"
        ))?;
    }
    far.sysctl("net.ipv4.ip_forward", "1")?;
    let router = crowfly(&near, "interfaces: {lan: {}, u: {}, t0: {}}")?;
    let probe = Probe::between(&hosts[0], &hosts[1], "10.1.2.2")?;
    probe.wait_flowing(0, 200)?;
    let drained: Value = serde_json::from_str(&router.ask("drain u --wait 3 --json")?)?;
    assert!(drained["empty"] == false && drained["cut_off"].to_string().contains("drain t0 too"), "{drained:#}");
    assert!(router.ask("what-if --fail-link u")?.contains("10.1.2.0/24"));
    Ok(())
}
