//! One policy in crowfly's words and in FRR's or BIRD's: with either in the middle of a network, the tables are the same.

use crate::cases;
use crate::imports::Machine;
use crate::support::network::{AreaType, Externals, Kind, Kind::*, LAN, Link, Network, P2P};
use crate::support::{Namespace, crowfly, wait_for, wait_until};
use anyhow::{Result, ensure};
use serde_json::{Value, json};

fn externals(prefixes: &str) -> Option<Externals> {
    let prefixes = prefixes.split(' ').map(String::from).collect();
    Some(Externals { prefixes, metric_type: 2, metric: 20, gateway: None })
}

/// All that a router has learned but the networks of the links, with the tags that a crowfly sees.
fn wait_table(network: &Network, router: usize, expected: &[&str]) -> Result<()> {
    wait_for(&format!("the table of router {router}"), || {
        let routes = network.crowfly(router).show::<Vec<Value>>("routes")?;
        let text = |value: &Value| value.to_string().replace('"', "");
        let lines = routes.iter().map(|route| ["prefix", "type", "cost", "tag"].map(|key| text(&route[key])).join(" "));
        let lines = lines.filter(|line| line.contains('-') && !line.starts_with("10.0."));
        let table = Vec::from_iter(lines.map(|line| line.trim_end_matches(" null").trim_end_matches(" 0").to_owned()));
        ensure!(table == expected, "it is {table:#?}");
        Ok(())
    })
}

const ROUTE_MAPS: &str = "ip prefix-list large seq 5 permit 244.0.0.0/8 ge 16 le 20
ip prefix-list one seq 5 permit 244.3.0.0/24
ip prefix-list public seq 5 deny 10.64.0.0/10 le 32
ip prefix-list public seq 10 permit 0.0.0.0/0 le 32
route-map out deny 5
 match ip address prefix-list one
route-map out permit 10
 match ip address prefix-list large
 set metric 50
 set metric-type type-1
 set tag 7
route-map out permit 20
router ospf
 area 1 filter-list prefix public in
 area 1 filter-list prefix public out
";

fn filters_at_a_border(kind: Kind) -> Result<()> {
    let mut network = Network::line(&[Crowfly, kind, Crowfly], &[P2P, Link { area: 1, ..P2P }])?;
    for (router, area) in [(1, 0), (3, 1)] {
        let stubs = [63, 64].map(|it| json!({"prefix": format!("10.{it}.{router}.0/24"), "area": area}));
        network[router].extra = json!({"ospf": {"stub-networks": stubs}});
    }
    network[2].externals = externals("244.0.0.0/15 244.2.0.0/16 244.3.0.0/24 244.4.0.0/21");
    network[2].edits = vec![("router ospf\n", ROUTE_MAPS), ("metric-type 2", "metric-type 2 route-map out")];
    network[2].extra = json!({
        "ospf": {"redistribute": {"static": {"policy": "out"}}, "areas": {"1": {"summaries-in": "public", "summaries-out": "public"}}},
        "policies": {
            "public": [{"action": "deny", "prefix": "10.64.0.0/10 le 32"}, {"action": "permit"}],
            "out": [
                {"action": "deny", "prefix": "244.3.0.0/24"},
                {"action": "permit", "prefix": "244.0.0.0/8 ge 16 le 20", "set": {"metric": 50, "metric-type": 1, "tag": 7}},
                {"action": "permit"},
            ],
        },
    });
    network.converge()?;
    for (router, other) in [(1, 3), (3, 1)] {
        let summaries = [format!("10.1.{other}.0/24 inter-area 21"), format!("10.63.{other}.0/24 inter-area 30")];
        let outside = ["244.0.0.0/15 external-2 20", "244.2.0.0/16 external-1 60 7", "244.4.0.0/21 external-2 20"];
        wait_table(&network, router, &[&[&*summaries[0], &summaries[1]][..], &outside].concat())?;
    }
    Ok(())
}

const IMPORT_FILTER: &str = "ospf1 { ecmp yes limit 1; ipv4 { import filter {
    if net ~ [ 244.0.0.0/8{16,20} ] then reject;
    if source = RTS_OSPF_EXT2 then { if ospf_tag = 7 then reject; }
    if source = RTS_OSPF then krt_prefsrc = 10.255.0.2;
    accept; };";

fn filters_what_it_installs(kind: Kind) -> Result<()> {
    let mut network = Network::line(&[Crowfly, kind, Crowfly], &[P2P, P2P])?;
    network.link(&[1, 2], P2P)?;
    network[1].externals = externals("244.0.0.0/15 244.2.0.0/16 244.4.0.0/21");
    network[3].externals = externals("244.5.0.0/24");
    network[3].extra = json!({"ospf": {"redistribute": {"static": {"tag": 7}}}});
    network[2].namespace.address("lo", "10.255.0.2/32")?;
    network[2].edits =
        vec![("ospf1 { ipv4 {", IMPORT_FILTER), ("area 0.0.0.0 {", "area 0.0.0.0 { stubnet 10.9.0.0/16 { cost 4; };")];
    network[2].extra = json!({
        "ospf": {"install": "in", "max-paths": 1, "stub-networks": {"prefix": "10.9.0.0/16", "cost": 4}},
        "policies": {"in": [
            {"action": "deny", "prefix": "244.0.0.0/8 ge 16 le 20"},
            {"action": "deny", "route-type": "external-2", "tag": 7},
            {"action": "permit", "route-type": "intra-area", "set": {"preferred-source": "10.255.0.2"}},
            {"action": "permit"},
        ]},
    });
    network.converge()?;
    network.wait_adjacencies(2, 3)?;
    let outside = ["244.0.0.0/15", "244.2.0.0/16", "244.4.0.0/21"].map(|it| format!("{it} external-2 20"));
    let table = ["10.1.1.0/24 intra-area 21", "10.9.0.0/16 intra-area 14", &outside[0], &outside[1], &outside[2]];
    wait_table(&network, 3, &table)?;
    network.wait_route(1, "244.5.0.0/24", "external-2", 20, &["10.0.0.2", "10.0.2.2"])?;
    wait_for("the kernel's table", || {
        let routes: Vec<Value> = serde_json::from_str(&network[2].namespace.sh("ip -json route")?)?;
        let one_way = routes.iter().filter(|route| route["gateway"].is_string());
        let table = json!(Vec::from_iter(one_way.map(|route| [&route["dst"], &route["prefsrc"]])));
        let own = "10.255.0.2";
        let expected =
            json!([["10.1.1.0/24", own], ["10.1.3.0/24", own], ["244.0.0.0/15", null], ["244.4.0.0/21", null]]);
        ensure!(table == expected, "it is {table}");
        Ok(())
    })
}

fn sends_an_nssa_a_summary_default(kind: Kind) -> Result<()> {
    let mut network = Network::line(&[Crowfly, kind, Crowfly], &[P2P, Link { area: 1, ..P2P }])?;
    [2, 3].into_iter().for_each(|router| network[router].area(1).kind = AreaType::Nssa);
    network[2].extra = json!({"ospf": {"areas": {"1": {"default-summary": true}}}});
    network.converge()?;
    wait_table(&network, 3, &["0.0.0.0/0 inter-area 11", "10.1.1.0/24 inter-area 21"])
}

cases! {
    frr_filters_at_a_border: filters_at_a_border(Frr);
    crowfly_filters_at_a_border_as_frr_does: filters_at_a_border(Crowfly);
    bird_filters_what_it_installs: filters_what_it_installs(Bird);
    crowfly_filters_what_it_installs_as_bird_does: filters_what_it_installs(Crowfly);
    frr_sends_an_nssa_a_summary_default: sends_an_nssa_a_summary_default(Frr);
    crowfly_sends_an_nssa_a_summary_default_as_frr_does: sends_an_nssa_a_summary_default(Crowfly);
}

#[test]
fn peers_route_across_hidden_networks() -> Result<()> {
    let mut network = Network::line(&[Frr, Crowfly, Crowfly, Crowfly, Bird], &[P2P, LAN, P2P, P2P])?;
    let hidden = json!({"ospf": {"prefix-suppression": true}});
    for (router, interface) in [(2, "eth1"), (3, "eth1"), (3, "eth2"), (4, "eth2")] {
        network[router].extra["interfaces"][interface] = hidden.clone();
    }
    network.converge()?;
    for peer in [1, 5] {
        let routes = network.speaker(peer).routes()?;
        assert!(!routes.contains_key("10.0.1.0/24") && !routes.contains_key("10.0.2.0/24"), "{routes:?}");
    }
    Ok(())
}

#[test]
fn a_reload_says_which_routes_it_would_change_and_explain_names_the_rule() -> Result<()> {
    let mut network = Network::line(&[Crowfly, Bird], &[P2P])?;
    network[2].externals = externals("244.1.0.0/24 244.2.0.0/24");
    network[1].namespace.ip("route add blackhole 244.8.0.0/24 proto bgp\nroute add blackhole 244.9.0.0/24")?;
    network.converge()?;
    network.wait_route(1, "244.1.0.0/24", "external-2", 20, &["10.0.0.2"])?;
    network[1].extra = json!({
        "ospf": {"install": "in", "redistribute": {"kernel": {"policy": "from-bgp"}}},
        "policies": {
            "in": [{"action": "deny", "prefix": "244.1.0.0/16 le 24"}, {"action": "permit", "next-hop": "10.0.0.2"}],
            "from-bgp": {"action": "permit", "kernel-protocol": "bgp", "set": {"metric": 50}},
        },
    });
    let router = network.crowfly(1);
    std::fs::write(router.config_path(), network[1].for_crowfly())?;
    let preview = router.ask("reload --dry-run")?;
    let foreseen = Vec::from_iter(preview.lines().filter(|line| line.starts_with("would")));
    assert_eq!(foreseen, ["would advertise the external 244.8.0.0/24", "would remove 244.1.0.0/24"]);

    network.reload(1)?;
    network.wait_route(2, "244.8.0.0/24", "external-2", 50, &["10.0.0.1"])?;
    assert!(!network.speaker(2).routes()?.contains_key("244.9.0.0/24"));
    let has = |prefix| anyhow::Ok(!network[1].namespace.ip(&format!("route show {prefix}"))?.is_empty());
    wait_until("the denied route to go", || Ok(!has("244.1.0.0/24")? && has("244.2.0.0/24")?))?;
    for (address, row) in [
        ("244.1.0.1", "244.1.0.0/24 ospf.install in 1 deny prefix 244.1.0.0/16 le 24"),
        ("244.8.0.1", "ospf.redistribute.kernel from-bgp 1 permit kernel-protocol bgp metric 50"),
        ("244.9.0.1", "ospf.redistribute.kernel from-bgp default deny"),
    ] {
        let text = router.ask(&format!("explain {address}"))?;
        assert!(Vec::from_iter(text.split_whitespace()).join(" ").contains(row), "{text}");
    }
    assert_eq!(router.counters()?.ospf.adjacencies_lost, 0);
    Ok(())
}

#[test]
fn the_preferred_source_goes_and_comes_with_its_address() -> Result<()> {
    let namespace = Namespace::new("router")?.with_ipv6()?;
    let far = Namespace::new("far")?;
    crate::support::veth(&namespace, "a0", &far, "a0")?;
    namespace.ip("address add 10.0.0.1/24 dev a0\naddress add 2001:db8:1::1/64 dev a0 nodad")?;
    // So many share a next-hop group.
    let prefixes = (0..1500).flat_map(|n| {
        [(format!("244.{}.{}.0/24", n / 256, n % 256), "10.0.0.2"), (format!("2001:db8:9:{n:x}::/64"), "2001:db8:1::2")]
    });
    let statics = Vec::from_iter(prefixes.map(|(prefix, via)| json!({"prefix": prefix, "via": via})));
    let sources = ["10.255.0.1", "2001:db8::1"];
    let config =
        |sources: &[&str]| Machine::config(json!({"static-routes": statics, "kernel": {"preferred-source": sources}}));
    let mut router = crowfly(&namespace, &config(&sources))?;
    let wait_sources = |wanted: [bool; 2]| {
        wait_for(&format!("the sources to be {wanted:?}"), || {
            for ((family, source), wanted) in ["-4", "-6"].iter().zip(sources).zip(wanted) {
                let routes = namespace.sh(&format!("ip {family} route show proto ospf"))?;
                let found = (routes.matches("metric 24").count(), routes.matches(&format!("src {source} ")).count());
                ensure!(found == (1500, 1500 * usize::from(wanted)), "{family} has {found:?}");
            }
            Ok(())
        })
    };
    let change = |verb: &str, which: usize| namespace.ip(&format!("address {verb} {} dev lo", sources[which]));
    wait_sources([false, false])?;
    for (verb, which, wanted) in [("add", 0, [true, false]), ("add", 1, [true, true]), ("delete", 0, [false, true])] {
        change(verb, which)?;
        wait_sources(wanted)?;
    }
    change("delete", 1)?;
    wait_sources([false, false])?;
    change("add", 0).and(change("add", 1))?;
    wait_sources([true, true])?;
    // The kernel forgets in silence, and the addresses are back before crowfly hears of it.
    router.process.signal(crate::support::Signal::SIGSTOP)?;
    ["delete", "add"].iter().try_for_each(|verb| change(verb, 0).and(change(verb, 1)).map(drop))?;
    router.process.signal(crate::support::Signal::SIGCONT)?;
    wait_sources([true, true])?;
    router.reload(&config(&sources[1..]))?;
    wait_sources([false, true])
}
