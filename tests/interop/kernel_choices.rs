//! The kernel's tables while others change them, and its choices among routes.

use super::ospf3::{await_route, ipv6_host};
use crate::support::*;
use anyhow::{Result, ensure};
use serde_json::{Value, json};

/// With hosts at 2001:db8:1::2 on `lan`, and at 10.0.1.2 and 2001:db8:f::2 on `wan`.
fn machine() -> Result<[Namespace; 3]> {
    let router = Namespace::new("router")?.with_ipv6()?;
    let (lan, wan) = (ipv6_host(&router, 1)?, host(&router, "wan", "10.0.1")?);
    router.address("wan", "2001:db8:f::1/64 nodad")?;
    Ok([router, lan, wan])
}

const BOTH: &str = "interfaces: {lan: {address: '2001:db8:1::1/64'}, wan: }";

fn await_gateways(router: &Crowfly, prefix: &str, expected: &[&str]) -> Result<()> {
    wait_for("the gateways", || {
        let routes: Vec<Value> = router.show(&format!("routes --prefix {prefix}"))?;
        let hops = routes.iter().flat_map(|route| route["next_hops"].as_array()).flatten();
        let found = Vec::from_iter(hops.filter_map(|hop| hop["via"].as_str()));
        ensure!(found == expected, "they are {found:?}");
        Ok(())
    })
}

#[test]
fn no_steady_ipv6_route_is_lost_while_another_program_changes_others() -> Result<()> {
    let [namespace, _lan, _wan] = machine()?;
    let routes = |verb: &str, odd: usize, count: usize| {
        String::from_iter(
            (0..count).map(|it| format!("route {verb} 2001:db9:{:x}::/48 via 2001:db8:1::2\n", 3 * it + odd)),
        )
    };
    namespace.ip(&routes("add", 0, 10_000))?;
    let statics =
        (0..3000).map(|it| json!({"prefix": format!("2001:db9:{:x}::/48", 3 * it + 1), "via": "2001:db8:f::2"}));
    let config = json!({"interfaces": {"lan": {}, "wan": {}}, "static-routes": Vec::from_iter(statics)});
    let folder = scratch_folder()?;
    let batch = folder.path().join("batch");
    std::fs::write(&batch, routes("add", 2, 2000) + &routes("delete", 2, 2000))?;
    let churn = format!("for _ in $(seq 400); do ip -force -batch {}; done", batch.display());
    let _churn = Process::spawn(namespace.command("sh").args(["-c", &churn]))?;
    let mut router = crowfly(&namespace, &config.to_string())?;
    let own = || Ok(namespace.sh("ip -6 route show proto ospf")?.lines().count() == 3000);
    wait_until("the static routes", own)?;
    let monitor =
        Process::spawn(namespace.command("sh").args(["-c", "ip -6 monitor route | grep --line-buffered ospf"]))?;
    for _ in 0..3 {
        router.start_again()?;
        let shown: Vec<Value> = router.show("routes -6")?;
        let number = |route: &Value| {
            let group = route["prefix"].as_str()?.strip_prefix("2001:db9:")?.split(':').next()?;
            Some(usize::from_str_radix(group, 16).unwrap_or(0))
        };
        let shown = std::collections::BTreeSet::from_iter(shown.iter().filter_map(number));
        let steady = (0..10_000).map(|it| 3 * it).chain((0..3000).map(|it| 3 * it + 1));
        assert_eq!(Vec::from_iter(steady.filter(|it| !shown.contains(it))), [0; 0]);
    }
    assert!(!monitor.log().contains("Deleted"), "{}", monitor.log());
    Ok(())
}

#[test]
fn an_ipv6_route_keeps_its_other_path_when_a_device_goes_unannounced() -> Result<()> {
    let [namespace, _lan, _wan] = machine()?;
    namespace.sysctl("net.ipv6.route.skip_notify_on_dev_down", "1")?;
    namespace.ip("route add 2001:db8:7::/48 nexthop via 2001:db8:1::2 nexthop via 2001:db8:f::2")?;
    let router = crowfly(&namespace, BOTH)?;
    namespace.ip("link delete wan")?;
    await_gateways(&router, "2001:db8:7::/48", &["2001:db8:1::2"])
}

#[test]
fn a_probe_leaves_a_neighbors_flags() -> Result<()> {
    let [namespace, _lan, _wan] = machine()?;
    namespace.ip("neighbor add 10.0.1.2 dev wan lladdr 2:0:0:0:0:9 extern_learn nud stale\nneighbor add 10.0.1.3 dev wan managed")?;
    let statics = "static-routes: [{prefix: 192.0.2.0/24, via: [10.0.1.2, 10.0.1.3, 10.0.1.4]}]";
    let _router = crowfly(&namespace, &format!("{BOTH}\n{statics}"))?;
    wait_until("the probes", || Ok(namespace.ip("neighbor show dev wan")?.contains("10.0.1.4")))?;
    let neighbors = namespace.ip("neighbor show dev wan")?;
    assert!(neighbors.contains("extern_learn") && neighbors.contains("managed"), "{neighbors}");
    Ok(())
}

#[test]
fn a_plain_table_has_its_own_networks_and_a_kernel_route_keeps_its_metric() -> Result<()> {
    let [namespace, lan, wan] = machine()?;
    namespace.sh("ip rule add priority 9 lookup 42; ip -6 rule add priority 9 lookup 42")?;
    namespace.ip("address add 10.0.2.1/24 dev lan\nroute add 192.0.2.0/24 via 10.0.1.9 metric 40 table 42")?;
    lan.address("eth0", "10.0.2.2/24")?;
    lan.ip("route add default via 10.0.2.1")?;
    let link = "{network: p2p, hello-interval: 1}";
    let peer = crowfly(
        &wan,
        &format!("{{ospf: {{default-route: {{always: true}}}}, interfaces: {{eth0: {{ospf: {link}}}}}}}"),
    )?;
    let _router = crowfly(
        &namespace,
        &format!(
            "{{kernel: {{table: 42}}, ospf: {{redistribute: {{connected: , kernel: {{keep-metric: true, add-metric: 2}}}}}},
              static-routes: {{prefix: '::/0', via: '2001:db8:f::2'}}, interfaces: {{lan: , wan: {{ospf: {link}}}}}}}"
        ),
    )?;
    wait_until("the default", || Ok(namespace.ip("route show default table 42")?.contains("via 10.0.1.2")))?;
    wait_for("a ping to the LAN", || ping(&wan, "10.0.2.2"))?;
    await_route(&namespace, "2001:db8:1::/64 table 42", "dev lan")?;
    await_gateways(&peer, "10.0.2.0/24", &["10.0.1.1"])?;
    await_gateways(&peer, "192.0.2.0/24", &["10.0.1.1"])?;
    assert_eq!(peer.show::<Vec<Value>>("routes --prefix 192.0.2.0/24")?[0]["cost"], 42);
    Ok(())
}

#[test]
fn an_unlisted_uplink_that_does_not_forward_is_named() -> Result<()> {
    let [namespace, _lan, _wan] = machine()?;
    namespace.sysctl("net.ipv4.ip_forward", "0")?;
    namespace.ip("route add default via 10.0.1.2")?;
    let router = crowfly(&namespace, "interfaces: {lan: {address: 10.0.2.1/24}}")?;
    wait_until("the warning", || {
        Ok(router.log().contains("wan: the default route leaves by it, but it does not forward"))
    })
}

#[test]
fn a_dry_run_knows_keys_and_quotas_and_names_only_the_rules_that_change() -> Result<()> {
    let [namespace, _lan, wan] = machine()?;
    let file = |name: &str, keys: &[u8], most: u8, without: &[u16]| {
        let keys = Vec::from_iter(keys.iter().map(|id| json!({"id": id, "algorithm": "md5", "secret": "s"})));
        let ports = (1..=20).filter(|port| !without.contains(port));
        let rules =
            Vec::from_iter(ports.map(|port| json!({"action": "permit", "protocol": "udp", "source-port": port})));
        let statics = [1, 2, 3]
            .map(|it| json!({"prefix": format!("192.{}.{it}.0/24", u8::from(name != "wan")), "blackhole": true}));
        let ospf = json!({"network": "p2p", "hello-interval": 1, "authentication": {"keys": keys}});
        json!({"interfaces": {name: {"ospf": ospf}}, "filters": {"f": rules}, "static-routes": statics,
               "ospf": {"redistribute": {"static": {"max-prefixes": most}}}})
        .to_string()
    };
    let (router, peer) =
        (crowfly(&namespace, &file("wan", &[1, 2], 9, &[]))?, crowfly(&wan, &file("eth0", &[2, 1], 9, &[]))?);
    wait_until("the adjacency", || Ok(router.adjacencies()? == 1))?;
    assert_eq!(router.show::<Vec<Value>>("neighbors")?[0]["key_id"], 1);
    assert_eq!(router.show::<Vec<Value>>("interfaces")?[0]["key_id"], 2);
    let dry_run = |config: String| {
        std::fs::write(router.config_path(), config)?;
        router.ask("reload --dry-run")
    };
    for (config, text, is_said) in [
        (file("wan", &[2], 9, &[]), "10.0.1.2", true),
        (file("wan", &[1], 9, &[]), "10.0.1.2", false),
        (file("wan", &[1, 2], 2, &[]), "would withdraw the external 192.0.1.0/24", true),
    ] {
        let said = dry_run(config)?;
        assert_eq!(said.contains(text), is_said, "{said}");
    }
    assert_eq!(dry_run(file("wan", &[1, 2], 9, &[2, 19]))?.matches("filters.f").count(), 2);
    dry_run(file("wan", &[1, 2], 2, &[]))?;
    await_gateways(&peer, "192.0.1.0/24", &["10.0.1.1"])?;
    assert!(router.ask("reload --confirm 5min")?.contains("within 300 s"));
    await_gateways(&peer, "192.0.1.0/24", &[])
}
