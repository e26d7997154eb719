//! Stopping an edge router that BGP and VRRP lead to, with the manual's recipes.
//!
//! An upstream and a LAN are joined by crowfly's machine, and by a second router that both like less.

use crate::drain::script;
use crate::support::*;
use anyhow::{Context, Result};
use serde_json::json;
use std::path::Path;
use std::process::Command;

const UPSTREAM: &str = "router id 192.0.2.1;
protocol kernel { ipv4 { export all; }; }
filter heeding { if (65535, 0) ~ bgp_community then bgp_local_pref = 0; accept; }
template bgp customer { local as 65001; passive; error wait time 1, 1; }
protocol bgp edge from customer { neighbor 10.0.1.2 as 65000; default bgp_local_pref 200; ipv4 { import filter heeding; export none; }; }
protocol bgp spare from customer { neighbor 10.0.2.2 as 65000; ipv4 { import filter heeding; export none; }; }
";

const BGPD: &str = "router bgp 65000
 bgp router-id 10.0.1.2
 no bgp ebgp-requires-policy
 neighbor 10.0.1.1 remote-as 65001
 neighbor 10.0.1.1 timers connect 1
 address-family ipv4 unicast
  network 10.9.0.0/24
";

/// The block of the manual that holds these words.
fn recipe(words: &str) -> Result<String> {
    let manual = std::fs::read_to_string("docs/maintenance.md")?;
    let mut blocks = manual.split("```text\n").skip(1).filter_map(|rest| rest.split("```").next());
    Ok(blocks.find(|block| block.contains(words)).context("the manual has no such recipe")?.to_owned())
}

fn announcing(number: u8) -> Result<String> {
    Ok(format!(
        "router id 10.0.{number}.2; protocol static {{ ipv4; route 10.9.0.0/24 blackhole; }}\n{}
         protocol bgp {{ local as 65000; neighbor 10.0.{number}.1 as 65001; connect delay time 1; connect retry time 1;
         ipv4 {{ import none; export filter {{ drain_if_asked(); accept; }}; }}; }}",
        recipe("roa4 table")?
    ))
}

fn keepalived(namespace: &Namespace, folder: &Path, priority: u8) -> Result<Process> {
    let own = recipe("track_file")?.replace("/var/lib/crowfly", &folder.display().to_string());
    let file = folder.join(format!("vrrp{priority}"));
    let rest = format!("version 3\n advert_int 0.5\n priority {priority}");
    std::fs::write(
        &file,
        own.replace("priority 150", &rest).replace("192.168.1.1", "10.9.0.1").replace("eth2", "lan"),
    )?;
    let mut command = namespace.command("keepalived");
    command.args(["--dont-fork", "--log-console", "--vrrp", "--use-file"]).arg(&file);
    Process::spawn(
        command.arg("--pid").arg(file.with_extension("pid")).arg("--vrrp_pid").arg(file.with_extension("vrrp")),
    )
}

fn stops_without_loss(bgp: &str) -> Result<()> {
    let [upstream, edge, second, switch, inner] = ["upstream", "edge", "second", "switch", "inner"].map(Namespace::new);
    let (upstream, edge, second, switch, inner) = (upstream?, edge?, second?, switch?, inner?);
    let (outer, folders) = (host(&upstream, "lan0", "10.8.0")?, [scratch_folder()?, scratch_folder()?]);
    switch.bridge("lan", &[(&edge, "lan"), (&second, "lan"), (&inner, "lan")])?;
    for (router, number) in [(&edge, 1), (&second, 2)] {
        veth(&upstream, &format!("down{number}"), router, "wan")?;
        upstream.address(&format!("down{number}"), &format!("10.0.{number}.1/24"))?;
        router.ip(&format!("address add 10.0.{number}.2/24 dev wan\naddress add 10.9.0.1{number}/24 dev lan\nroute add 10.8.0.0/24 via 10.0.{number}.1"))?;
    }
    inner.ip("address add 10.9.0.2/24 dev lan\nroute add default via 10.9.0.1")?;
    let peers = (Bird::start(&upstream, UPSTREAM)?, Bird::start(&second, &announcing(2)?)?);
    let (bird, mut frr) = if bgp == "bird" {
        (Some(Bird::start(&edge, &announcing(1)?)?), None)
    } else {
        (None, Some(Frr::start_zebra(&edge)?))
    };
    frr.iter_mut().try_for_each(|frr| frr.run("bgpd", BGPD))?;
    edge.sysctl("net.ipv4.ip_forward", "0")?;
    let _vrrp = (keepalived(&edge, folders[0].path(), 150)?, keepalived(&second, folders[1].path(), 100)?);

    // The daemons' sockets are not in their usual places.
    let (folder, recipes) = (folders[0].path(), std::fs::canonicalize("config/drain")?);
    bird.iter().try_for_each(|it| {
        script(folder, "birdc", &format!("exec /usr/sbin/birdc -s {} \"$@\"", it.socket().display())).map(drop)
    })?;
    frr.iter().try_for_each(|it| {
        script(folder, "vtysh", &format!("exec /usr/bin/vtysh --vty_socket {} \"$@\"", it.folder().display())).map(drop)
    })?;
    let (folder_name, recipes) = (folder.display(), recipes.display());
    let both = format!(
        "export PATH={folder_name}:$PATH STATE_DIRECTORY={folder_name}\n{recipes}/keepalived \"$@\" && {recipes}/{bgp} \"$@\""
    );
    let config = json!({"interfaces": {"wan": {}, "lan": {}}, "drain": {"command": script(folder, "drain", &both)?, "timeout": 60}});
    let mut router = crowfly(&edge, &config.to_string())?;
    let leads_here = || {
        wait_until("both to lead to the edge", || {
            let holds = |router: &Namespace| anyhow::Ok(router.ip("address show lan")?.contains("10.9.0.1/"));
            Ok(upstream.ip("route show 10.9.0.0/24")?.contains("10.0.1.2") && holds(&edge)? && !holds(&second)?)
        })
    };
    leads_here()?;
    wait_until("the second's path", || Ok(peers.0.ask("show route protocol spare")?.contains("10.9.0.0/24")))?;
    let probes = [Probe::between(&outer, &inner, "10.9.0.2")?, Probe::between(&inner, &outer, "10.8.0.2")?];
    for probe in &probes {
        probe.wait_flowing(0, 50)?;
        probe.forget();
    }
    assert!(router.stop()?.success());
    assert!(!router.log().contains("still come"), "{}", router.log());
    assert_eq!(edge.read("/proc/sys/net/ipv4/conf/wan/forwarding")?.trim(), "0");
    probes.iter().try_for_each(|probe| probe.wait_flowing(0, 100))?;
    router.start_again()?;
    leads_here()?;
    for probe in probes {
        probe.wait_flowing(0, 100)?;
        assert_eq!(probe.finish()?.lost, 0);
    }
    Ok(())
}

crate::cases! {
    a_stop_beside_keepalived_and_frr_loses_nothing: stops_without_loss("frr");
    a_stop_beside_keepalived_and_bird_loses_nothing: stops_without_loss("bird");
}

#[test]
fn a_stop_under_traffic_that_nothing_moves_says_so() -> Result<()> {
    let namespace = Namespace::new("edge")?;
    let hosts = [host(&namespace, "a", "10.1.1")?, host(&namespace, "b", "10.1.2")?];
    let mut router = crowfly(&namespace, "interfaces: {a: {}, b: {}}")?;
    let probe = Probe::between(&hosts[0], &hosts[1], "10.1.2.2")?;
    probe.wait_flowing(0, 20)?;
    assert!(
        router.stop()?.success() && router.log().contains("transit packets a second still come"),
        "{}",
        router.log()
    );
    router.start_again()?;
    probe.wait_flowing(0, 20)?;
    probe.finish()?;
    assert!(router.stop()?.success() && !router.log().contains("still come"), "{}", router.log());
    Ok(())
}

#[test]
fn the_recipe_for_keepalived_keeps_vrfs_apart_and_follows_the_vlans_of_a_bond() -> Result<()> {
    let folder = scratch_folder()?;
    let run = |words: &str, vrf: &str, [concerned, drained]: [&str; 2]| {
        let mut command = Command::new("config/drain/keepalived");
        command.args(words.split(' ')).env("STATE_DIRECTORY", folder.path()).env("CROWFLY_VRF", vrf);
        output_of(command.env("CROWFLY_INTERFACES", concerned).env("CROWFLY_DRAINED_INTERFACES", drained))
    };
    let flags = |endings: [&str; 2]| {
        endings
            .map(|it| std::fs::read_to_string(folder.path().join(format!("drained{it}"))).unwrap_or_default())
            .concat()
    };
    run("drain", "blue", ["", ""])?;
    run("undrain", "", ["", ""])?;
    assert_eq!(flags([".blue", ""]), "1\n0\n");
    run("drain b0", "", ["b0 b0.5", "b0 b0.5"])?;
    run("undrain b0.5", "", ["b0.5", "b0 b0.5"])?;
    assert_eq!(flags(["-b0", "-b0.5"]), "1\n1\n");
    run("undrain b0", "", ["b0 b0.5", "b0.5"])?;
    assert_eq!(flags(["-b0", "-b0.5"]), "0\n1\n");
    Ok(())
}

#[test]
fn the_recipe_for_frr_drains_only_the_bgp_of_its_vrf() -> Result<()> {
    let (namespace, folder) = (Namespace::new("edge")?, scratch_folder()?);
    let mut frr = Frr::start_zebra(&namespace)?;
    frr.run("bgpd", "router bgp 65000\nexit\nrouter bgp 65000 vrf red\nexit\n")?;
    script(folder.path(), "vtysh", &format!("exec /usr/bin/vtysh --vty_socket {} \"$@\"", frr.folder().display()))?;
    let run = |verb: &str, vrf: &str| {
        let path = format!("{}:/usr/bin:/bin", folder.path().display());
        output_of(Command::new("config/drain/frr").arg(verb).env("PATH", path).env("CROWFLY_VRF", vrf))?;
        let running = frr.ask_daemon("bgpd", "show running-config")?;
        anyhow::Ok(Vec::from_iter(running.split("router bgp").skip(1).map(|it| it.contains("graceful-shutdown"))))
    };
    assert_eq!(run("drain", "red")?, [false, true]);
    assert_eq!(run("drain", "")?, [true, true]);
    assert_eq!(run("undrain", "red")?, [true, false]);
    assert!(run("drain", "blue").is_err());
    Ok(())
}
