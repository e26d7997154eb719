//! A filter or a check of sources holds on every way in, or the router says that it cannot.

use crate::network::{Network, flows};
use crate::router::{Engine, view};
use crate::support::{PROGRAM, crowfly, output_of, wait_for, wait_until};
use crate::traffic::{Datagram, Frame, Ipv6Packet, Mac};
use crate::watching::{ADD_VRRP, DENIED, PERMITTED, VIRTUAL_MAC, denying, ipv6_to_port, problems, to_port};
use anyhow::{Context, Result};
use serde_json::{Value, json};

on_both_engines!(a_macvlan_has_the_filter_and_the_source_check_of_its_parent_listed_or_not);

crate::cases! {
    a_strict_check_holds_in_the_kernel_whatever_rp_filter_is_for_all: kernel_sources();
    a_filter_on_a_member_of_a_bridge_is_said_to_do_nothing: bridged();
    a_vxlan_device_sends_as_the_kernel_would: vxlan();
    an_interface_keeps_its_filter_when_it_loses_the_address_that_selected_it: lease();
    an_interface_that_a_prefix_selects_keeps_its_filter_under_another_name: renamed();
    sources_are_checked_on_an_interface_that_the_router_has_not_seen: unseen();
    the_filters_stay_after_a_stop_while_force_forwarding_is_on: forced();
    a_saved_ruleset_loads_whatever_the_names_and_no_flush_opens_a_gap: saved_ruleset();
    a_packet_that_a_worker_takes_over_from_the_driver_is_one_hit: hits();
    a_large_table_is_not_read_to_its_end: large_table();
}

fn filtered(selector: &str, mut entry: Value) -> Value {
    entry["filter"] = json!({"in": "edge"});
    let mut config = json!({"filters": {"edge": denying(DENIED)}, "interfaces": {"p0": null}});
    config["interfaces"][selector] = entry;
    config
}

/// For both paths: packets with a true source, and ones from behind host 2.
fn true_and_forged(network: &Network, gateway: Mac) -> [Vec<Frame>; 2] {
    let framed = |source: [u8; 4]| {
        let datagrams = to_port(PERMITTED).map(|datagram| Datagram { source: source.into(), ..datagram });
        datagrams.map(|datagram| datagram.frame(gateway, network.hosts[0].sender.mac)).to_vec()
    };
    [[framed([241, 0, 0, 1]), framed([10, 0, 0, 2])].concat(), framed([243, 0, 0, 1])]
}

fn a_macvlan_has_the_filter_and_the_source_check_of_its_parent_listed_or_not(engine: Engine) -> Result<()> {
    let mut network = Network::new(engine)?;
    network.router.sysctl("net.ipv4.ip_forward", "1")?;
    let mut config = filtered("p0", json!({"rp-filter": "strict"}));
    let router = network.start(config.clone())?;
    let [honest, forged] = true_and_forged(&network, VIRTUAL_MAC);
    let denied = [&to_port(DENIED).map(|it| it.frame(VIRTUAL_MAC, network.hosts[0].sender.mac))[..], &forged].concat();
    let (_, arrived) = network.watch(&denied, || {
        network.router.ip(ADD_VRRP)?;
        wait_until("the macvlan", || Ok(view(&router, "p0").is_ok() && router.counters()?.ports.len() == 4))
    })?;
    assert_eq!(arrived, [0; 4]);
    let written = output_of(network.router.command(PROGRAM).arg("init"))?;
    assert!(written.contains("# vrrp7 is VRRP's") && !written.contains("vrrp7:"), "{written}");

    network.hosts[0].gateway = VIRTUAL_MAC;
    for entry in [Value::Null, json!({"ospf": {"passive": true}})] {
        config["interfaces"]["vrrp7"] = entry;
        router.reload(&network.config(config.clone()))?;
        network.passes_only(&honest, &denied)?;
        network.wait_fast(&router, 0, 1, &flows(0, 1, 8))?;
    }
    let other = [2, 0, 0, 0, 0, 9];
    network
        .router
        .ip("link add other link p0 address 02:00:00:00:00:09 up type macvlan\naddress add 10.0.0.9/32 dev other")?;
    network.filters_at(other)
}

fn kernel_sources() -> Result<()> {
    let network = Network::new(Engine::AfXdp)?.with_ipv6()?;
    network.router.sysctl("net.ipv4.conf.all.rp_filter", "2")?;
    let entries = json!({"p0": {"rp-filter": "strict", "address": "2001:db8:7::1/64"}, "p1": {"rp-filter": "off"}});
    let router = network.start(json!({"interfaces": entries}))?;
    network.router.sh("nft 'table inet wall { chain c { type filter hook forward priority 0; counter; }; }'")?;
    wait_until("the kernel's path", || Ok(view(&router, "p0")?.kernel_path.len() == 2))?;
    let [mut honest, mut forged] = true_and_forged(&network, network.hosts[0].gateway);
    honest.extend(network.ipv6_frames(&[ipv6_to_port(PERMITTED)]));
    forged.extend(network.ipv6_frames(&[Ipv6Packet { source: crate::ipv6::behind(2, 1), ..ipv6_to_port(PERMITTED) }]));
    network.passes_only(&honest, &forged)?;
    assert!(problems(&router, "p1")?.contains("net.ipv4.conf.all.rp_filter makes it loose"));

    let explain = |source: &str| router.ask(&format!("explain 242.0.0.1 --from {source} --interface p0"));
    let denial = explain("243.0.0.1")?;
    assert!(
        denial.contains("strict     deny    the route to 243.0.0.1 leaves by p2") && !denial.contains("permit"),
        "{denial}"
    );
    assert!(explain("241.0.0.1")?.contains("strict     permit"));

    // As systemd-sysctl does to an interface that has just appeared.
    network.router.sh("sysctl -q net.ipv4.conf.all.rp_filter=0 net.ipv4.conf.p0.rp_filter=0")?;
    wait_until("the remark to go", || Ok(problems(&router, "p1")? == "[]"))?;
    network.passes_only(&honest, &forged)
}

fn bridged() -> Result<()> {
    let network = Network::new(Engine::AfXdp)?;
    network
        .router
        .ip("link add br1 address 02:00:00:00:01:01 up type bridge\naddress flush dev p1\nlink set p1 master br1
                       address add 10.0.1.1/24 dev br1")?;
    network
        .router
        .sh("nft 'table bridge lan { chain c { type filter hook output priority 0; udp dport 9001 drop; }; }'")?;
    let config =
        json!({"filters": {"edge": denying(PERMITTED)}, "interfaces": {"p1": {"filter": {"out": "edge"}}, "br1": {}}});
    let router = crowfly(&network.router, &network.config(config))?;
    network.filters()?;
    assert_eq!(view(&router, "br1")?.on_ports, ["p1"]);

    let said = "the filter edge does nothing here, as its packets are routed by br1: put it on br1";
    let reloaded = String::from_utf8(router.command("reload").output()?.stderr)?;
    for text in [problems(&router, "p1")?, network.doctor(&router, true)?, router.log(), reloaded] {
        assert!(text.contains(said), "{text}");
    }
    assert!(router.ask("show filters")?.starts_with("edge: on no interface"));
    Ok(())
}

fn vxlan() -> Result<()> {
    let network = Network::new(Engine::AfXdp)?;
    network.router.ip("link add vx0 up type vxlan id 7 remote 10.0.1.2 dstport 4789 tos inherit ttl inherit
                       address add 10.7.0.1/24 dev vx0\nneighbor add 10.7.0.2 lladdr 02:00:00:00:07:02 dev vx0")?;
    let routes = json!([{"prefix": "244.0.0.0/8", "via": "10.7.0.2"}]);
    let _router = network.start(json!({"interfaces": {"vx0": {}}, "static-routes": routes}))?;
    let sent = Vec::from_iter(flows(0, 3, 40).into_iter().map(|datagram| Datagram { tos: 0xb9, ttl: 33, ..datagram }));
    let outer = wait_for("the tunnel's packets", || {
        network.hosts[0].sender.send(&network.hosts[0].frames(&sent));
        let arrived = network.arrivals().into_iter().filter_map(|(_, frame)| frame.datagram());
        let outer = Vec::from_iter(
            arrived.filter(|it| it.payload.get(2..4) == Some(&4789u16.to_be_bytes()) && it.payload.len() == 76),
        );
        anyhow::ensure!(outer.len() >= sent.len(), "{} have arrived", outer.len());
        Ok(outer)
    })?;
    assert!(outer.iter().all(|it| (it.tos, it.ttl) == (0xb9, 32)), "{:?}", outer[0]);
    assert!(std::collections::BTreeSet::from_iter(outer.iter().map(|it| &it.payload[..2])).len() > 30);
    Ok(())
}

fn lease() -> Result<()> {
    let network = Network::new(Engine::AfXdp)?.with_ipv6()?;
    network.forward_ipv6(true)?;
    let mut config = filtered("10.0.0.0/24", json!({}));
    config["interfaces"]["p*"] = json!({"port": false});
    let mut router = network.start(config.clone())?;
    let (_, arrived) = network.watch(&network.ipv6_frames(&[ipv6_to_port(DENIED)]), || {
        network.router.ip("address delete 10.0.0.1/24 dev p0")?;
        wait_until("the remark", || Ok(problems(&router, "p0")?.contains("it has lost its address in 10.0.0.0/24")))?;
        router.start_again()
    })?;
    assert_eq!(arrived, [0]);
    network.filters_ipv6()?;
    network.router.ip("address add 10.5.0.1/24 dev p0")?;
    network.passes_only(&network.ipv6_frames(&[ipv6_to_port(DENIED)]), &[])
}

fn rename(network: &Network, from: &str, to: &str) -> Result<()> {
    network.router.ip(&format!("link set {from} down\nlink set {from} name {to}\nlink set {to} up")).map(drop)
}

fn renamed() -> Result<()> {
    let network = Network::new(Engine::AfXdp)?;
    network.router.sysctl("net.ipv4.ip_forward", "1")?;
    let mut router = crowfly(&network.router, &network.config(filtered("10.0.0.0/24", json!({"port": false}))))?;
    network.router.ip("address delete 10.0.0.1/24 dev p0")?;
    wait_until("the remark", || Ok(network.doctor(&router, true)?.contains("it has lost its address")))?;
    rename(&network, "p0", "wan0")?;
    wait_until("the new name", || Ok(problems(&router, "wan0")?.contains("it has lost its address")))?;
    network.filters()?;
    router.process.kill();
    rename(&network, "wan0", "wan1")?;
    network.filters()
}

fn unseen() -> Result<()> {
    for selector in ["wan0", "wan*"] {
        let network = Network::new(Engine::AfXdp)?;
        network.router.sh("sysctl -q net.ipv4.ip_forward=1")?;
        let config = json!({"interfaces": {"p0": null, selector: {"rp-filter": "strict"}}});
        crowfly(&network.router, &network.config(config))?.process.kill();
        rename(&network, "p0", "wan0")?;
        network.router.ip("route replace 241.0.0.0/8 via 10.0.0.2")?;
        let [honest, forged] = true_and_forged(&network, network.hosts[0].gateway);
        network.passes_only(&honest, &forged)?;
    }
    Ok(())
}

fn forced() -> Result<()> {
    let network = Network::new(Engine::AfXdp)?.with_ipv6()?;
    network.router.sysctl("net.ipv6.conf.p0.force_forwarding", "1").context("this test needs Linux 6.17 or later")?;
    let config = filtered("p0", json!({"address": "2001:db8:7::1/64", "port": false}));
    assert!(crowfly(&network.router, &network.config(config))?.stop()?.success());
    assert_eq!(network.router.read("/proc/sys/net/ipv6/conf/all/forwarding")?, "0");
    network.filters_ipv6()
}

fn saved_ruleset() -> Result<()> {
    let network = Network::new(Engine::AfXdp)?.with_ipv6()?;
    network.router.sh("ip link set p0 down; ip link set p0 name 'a\"b'; ip link set 'a\"b' up; ip address add 10.0.0.1/24 dev 'a\"b' || true")?;
    network.router.ip(&ADD_VRRP.replace("link p0", "link p2"))?;
    let both = json!({"filter": {"in": "gäste", "out": "gäste"}, "port": false});
    let mut config = json!({"filters": {"gäste": denying(DENIED)}, "interfaces": {"p0": null, "a\"b": both, "c\\d": both, "e?h*": both}});
    config["interfaces"]["p2"] =
        json!({"rp-filter": "strict", "address": "2001:db8:7::1/64", "filter": {"in": "gäste"}});
    config["interfaces"]["p1"] = json!({"rp-filter": "loose", "port": false, "filter": {"in": "gäste"}});
    let router = crowfly(&network.router, &network.config(config))?;
    network.filters()?;
    let folder = crate::support::scratch_folder()?;
    let saved = folder.path().join("saved").display().to_string();
    network.router.sh(&format!("nft list ruleset >{saved}"))?;
    crate::support::Namespace::new("rebooted")?.sh(&format!("nft -f {saved}"))?;

    let tamperings = [
        "nft flush ruleset",
        "nft flush table inet crowfly",
        "nft delete table inet crowfly",
        &format!("nft -f {saved}"),
    ];
    let listed = || network.router.sh("nft --stateless list ruleset").map(|it| crate::sequences::without_versions(&it));
    let before = listed()?;
    let (_, arrived) = network.watch(&network.hosts[0].frames(&to_port(DENIED)), || {
        for tampering in tamperings.repeat(3) {
            network.router.sh(tampering)?;
            wait_until(tampering, || Ok(listed()?.len() == before.len()))?;
        }
        Ok(())
    })?;
    assert_eq!(arrived, [0, 0]);
    network.router.sh(&format!("sed '1i flush ruleset' {saved} | nft -f -"))?;
    network.filters()?;
    assert!(router.ask("show filters")?.contains("in on a\"b"));
    Ok(())
}

/// Every word of the filter's rules has one that matches each field of the packet, but none that matches all.
fn hits() -> Result<()> {
    let network = Network::new(Engine::Xdp)?;
    let rule = |number: usize| match number % 2 {
        0 => {
            json!({"action": "deny", "source": "241.0.0.0/8", "destination": format!("9.0.{}.{}", number / 256, number % 256)})
        }
        _ => {
            json!({"action": "deny", "destination": "242.0.0.0/8", "source": format!("9.0.{}.{}", number / 256, number % 256)})
        }
    };
    let mut config = filtered("p0", json!({}));
    let mut rules = Vec::from_iter((0..4000).map(rule).chain([json!({"action": "permit"})]));
    // So many scattered addresses leave the filter no room for tries, which would judge any packet.
    rules[1]["source"] = (0..30_000).map(|it| json!(std::net::Ipv4Addr::from((11 << 24) + 4099 * it))).collect();
    config["filters"]["long"] = rules.into();
    config["interfaces"]["p1"] = json!({"filter": {"out": "long"}});
    let router = crowfly(&network.router, &network.config(config))?;
    network.carry(0, &flows(0, 1, 8))?;
    wait_until("the neighbor", || {
        Ok(network.carry(0, &flows(0, 1, 1)).is_ok() && router.counters()?.ports[0].forwarded > 0)
    })?;
    router.ask("clear counters")?;
    network.carry(0, &flows(0, 1, 100))?;
    let port = crate::router::balanced(&router)?.ports.remove(0);
    assert_eq!((port.forwarded, port.forwarded_in_driver), (100, 0));
    let filters: Value = router.show("filters")?;
    assert_eq!([&filters[0]["rules"][1]["hits"], &filters[1]["rules"][4000]["hits"]], [100, 100]);
    Ok(())
}

/// It is read under the lock that new firewall rules wait for.
fn large_table() -> Result<()> {
    use crowfly::internals::host::netlink::Netlink;
    use crowfly::internals::host::routes::{dump_request, small_table};
    use crowfly::internals::net::Family::Ipv4;
    let namespace = crate::support::Namespace::new("router")?;
    let routes =
        (0..5000).map(|number| format!("route add blackhole 9.{}.{}.0/24 table 7\n", number / 256, number % 256));
    namespace.ip(&String::from_iter(routes))?;
    namespace.enter(|| {
        let read = std::cell::Cell::new(0);
        let count = |_: crowfly::internals::host::netlink::Message<'_>| Some(read.replace(read.get() + 1));
        assert_eq!((Netlink::route()?.dump_at_most(&dump_request(Ipv4), 1000, count)?, read.get()), (None, 1001));
        assert_eq!([1000, 5000].map(|most| small_table(Ipv4, 7, most).unwrap().map(|it| it.len())), [None, Some(5000)]);
        Ok(())
    })
}
