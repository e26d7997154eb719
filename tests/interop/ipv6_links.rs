//! IPv6 links as they really are: with further addresses, duplicates, a lower MTU, and two interfaces on one LAN.

use super::ospf3::{await_route, ipv6_host};
use crate::support::*;
use anyhow::Result;
use serde_json::Value;

fn pair() -> Result<[Namespace; 2]> {
    let [near, far] = [Namespace::new("near")?.with_ipv6()?, Namespace::new("far")?.with_ipv6()?];
    veth(&near, "core", &far, "core")?;
    far.address("lo", "2001:db8::2/128")?;
    Ok([near, far])
}

fn config(id: u8, core: &str) -> String {
    format!("{{router-id: {id}, interfaces: {{lo: {{ospf3: }}, core*: {{ospf3: {{hello-interval: 1, {core}}}}}}}}}")
}

fn neighbor(router: &Crowfly) -> Result<Value> {
    Ok(router.show::<Vec<Value>>("neighbors -6")?.pop().unwrap_or_default())
}

#[test]
fn a_floating_address_does_not_speak_after_a_crash_and_packets_to_it_are_heard() -> Result<()> {
    let [near, far] = pair()?;
    let (mut router, peer) =
        (crowfly(&near, &config(1, "network: p2mp"))?, crowfly(&far, &config(2, "network: p2mp"))?);
    await_route(&near, "2001:db8::2", "via fe80::")?;
    let own = neighbor(&peer)?["address"].clone();
    near.address("core", "fe80::1/64 nodad")?;
    router.start_again()?;
    wait_until("the adjacency", || Ok(neighbor(&router)?["state"] == "Full"))?;
    assert_eq!(neighbor(&peer)?["address"], own);

    drop((router, peer));
    let router = crowfly(&near, &config(1, "network: nbma, priority: 0"))?;
    let speaker = router.show::<Vec<Value>>("interfaces -6")?.into_iter().find(|it| it["name"] == "core").unwrap();
    assert!(!speaker["address"].to_string().contains("fe80::1/"), "{speaker}");
    let _peer = crowfly(&far, &config(2, "network: nbma, neighbors: {address: 'fe80::1'}"))?;
    wait_until("a hello to the second address", || Ok(!neighbor(&router)?.is_null()))
}

#[test]
fn a_duplicate_address_is_named_by_the_log_by_show_and_by_doctor() -> Result<()> {
    let [near, far] = pair()?;
    far.address("core", "2001:db8:f::1/64 nodad")?;
    let router = crowfly(&near, "{router-id: 1, interfaces: {core: {address: '2001:db8:f::1/64', ospf3: }}}")?;
    let is_named = |text: &str| text.contains("2001:db8:f::1/64 has failed duplicate address detection");
    wait_until("the log", || Ok(is_named(&router.log())))?;
    assert!(is_named(&router.ask("show interfaces -6")?));
    let doctor = near.command(PROGRAM).args(["doctor", "--config"]).arg(router.config_path()).output()?;
    assert!(is_named(&String::from_utf8_lossy(&doctor.stdout)), "{doctor:?}");
    Ok(())
}

#[test]
fn an_advertisement_that_comes_after_the_start_is_accepted_or_named() -> Result<()> {
    let [near, far] = pair()?;
    let file = |uplink| format!("interfaces: {{lo: {{address: '2001:db8::1/128'}}, core: {uplink}}}");
    let router = crowfly(&near, &file("{}"))?;
    far.sysctl("net.ipv6.conf.all.forwarding", "1")?;
    let radv = "router id 1.1.1.1; protocol radv { interface \"core\" { min ra interval 3; max ra interval 4; }; }";
    let _advertiser = Bird::start(&far, radv)?;
    wait_until("the reason", || Ok(router.ask("show interfaces -6")?.contains("accept-ra")))?;
    router.reload(&file("{accept-ra: true}"))?;
    await_route(&near, "default", "proto ra")?;
    near.address("core", "2001:db8:f::1/64 nodad")?;
    let written = output_of(near.command(PROGRAM).arg("init"))?;
    assert!(["router-id: ", "accept-ra: true", "ospf3: {area: 0}"].iter().all(|it| written.contains(it)), "{written}");
    Ok(())
}

#[test]
fn init_writes_ospf3_on_a_machine_that_does_not_forward_yet() -> Result<()> {
    let near = Namespace::new("near")?.with_ipv6()?;
    let _host = ipv6_host(&near, 1)?;
    let written = output_of(near.command(PROGRAM).arg("init"))?;
    assert!(written.contains("ospf3: {area: 0}") && !written.contains("no address yet"), "{written}");
    crowfly(&near, &written).map(drop)
}

#[test]
fn the_second_interface_on_a_lan_stands_by_and_takes_over() -> Result<()> {
    let [near, far, switch] =
        ["near", "far", "switch"].map(|name| Namespace::new(name).and_then(Namespace::with_ipv6).unwrap());
    switch.ip("link add lan up type bridge mcast_snooping 0")?;
    for (namespace, name, port) in [(&near, "core0", "s0"), (&near, "core1", "s1"), (&far, "core", "s2")] {
        veth(namespace, name, &switch, port)?;
        switch.ip(&format!("link set {port} master lan"))?;
    }
    far.address("lo", "2001:db8::2/128")?;
    let (router, peer) = (crowfly(&near, &config(1, ""))?, crowfly(&far, &config(2, ""))?);
    let mut active = String::new();
    wait_until("one to stand by", || {
        let interfaces: Vec<Value> = router.show("interfaces -6")?;
        let standing_by = interfaces.iter().find(|it| it["state"] == "Standby");
        active = standing_by.map(|it| if it["name"] == "core0" { "core1" } else { "core0" }).unwrap_or("").into();
        Ok(!active.is_empty())
    })?;
    wait_until("a lasting adjacency", || {
        let neighbor = neighbor(&peer)?;
        Ok(neighbor["state"] == "Full" && neighbor["seconds_in_state"].as_u64() > Some(6))
    })?;
    await_route(&near, "2001:db8::2", &format!("dev {active}"))?;
    near.ip(&format!("link set {active} down"))?;
    await_route(&near, "2001:db8::2", if active == "core0" { "dev core1" } else { "dev core0" }).map(drop)
}

#[test]
fn descriptions_state_the_ipv6_mtu_and_hundreds_of_networks_pass_frr() -> Result<()> {
    let [near, middle] = pair()?;
    let far = Namespace::new("far")?.with_ipv6()?;
    veth(&middle, "beyond", &far, "core")?;
    near.ip("link set core mtu 9000")?;
    near.sysctl("net.ipv6.conf.core.mtu", "1500")?;
    near.ip(&String::from_iter((0..300).map(|it| format!("address add 2001:db8:7::{it:x}:1/128 dev lo\n"))))?;
    middle.sysctl("net.ipv6.conf.all.forwarding", "1")?;
    let mut frr = Frr::start_zebra(&middle)?;
    let interface = |name| {
        format!(
            "interface {name}\n ipv6 ospf6 area 0\n ipv6 ospf6 network point-to-point\n ipv6 ospf6 hello-interval 1\n ipv6 ospf6 dead-interval 4\n"
        )
    };
    frr.run(
        "ospf6d",
        &format!("router ospf6\n ospf6 router-id 2.2.2.2\nexit\n{}{}", interface("core"), interface("beyond")),
    )?;
    let _routers = [crowfly(&near, &config(1, "network: p2p"))?, crowfly(&far, &config(3, "network: p2p"))?];
    wait_until("every network", || Ok(far.sh("ip -6 route show root 2001:db8:7::/48")?.lines().count() == 300))
}
