//! Route policies, and the smaller keys that choose what is advertised. Each network has its OSPFv3 twin.

use crate::builder::{Net, announcing, assert_routes};
use crate::config_files::read;
use crate::externals::{DEFAULT, X};
use crowfly::internals::net::{Path, Route, RouteType, Target};
use crowfly::internals::ospf::wire::{LsType, Options};
use crowfly::internals::routing::Preview;
use ipnet::{IpNet, Ipv4Net};

const Y: &str = "198.51.100.0/24";
const Z: &str = "198.51.100.128/25";

/// Lays `ospf` and the policy `p` over a router's file.
fn give(net: &mut Net, router: &str, ospf: &str, rules: &str) {
    net.edit(router, &format!("{{ospf: {ospf}, policies: {{p: [{rules}]}}}}"));
    net.settle();
}

fn reached<'a>(net: &Net, from: &str, targets: &[&'a str]) -> Vec<&'a str> {
    targets.iter().copied().filter(|to| net.route(from, to) != "none").collect()
}

#[test]
fn install_chooses_routes_by_every_key_and_leaves_the_database_alone() {
    let mut net = Net::cold("B-A 1, B-C 5, C-D area=1, B-E", "");
    net.edit("A", &announcing(&[X], "{tag: 7, metric: 30}"));
    net.edit("C", &announcing(&[Y, Z], "{metric-type: 1, metric: 100}"));
    let mut net = net.converged();
    let (all, of_a) = (["A", "C", "D", X, Y, Z], format!("advertising-router: {}", net.id("A")));
    for (condition, expected) in [
        ("prefix: 198.51.100.0/24", &[Y][..]),
        ("prefix: 198.0.0.0/8 le 32", &[Y, Z]),
        ("prefix: [198.0.0.0/8 ge 25, 192.0.0.0/8 ge 16 le 24]", &[X, Z]),
        ("route-type: [inter-area, external-2]", &["D", X]),
        ("tag: 5-9", &[X]),
        ("metric: [5, 30, 105]", &["C", X, Y, Z]),
        ("interface: '*1'", &["C", "D", Y, Z]),
        (&of_a, &["A", X]),
        ("prefix: 0.0.0.0/0 le 24, interface: eth1", &[Y]),
    ] {
        give(&mut net, "B", "{install: p}", &format!("{{action: permit, {condition}}}"));
        assert_eq!(reached(&net, "B", &all), expected, "{condition}");
        assert_eq!(reached(&net, "E", &all), all);
        net.assert_synchronized();
    }
    net.edit("B", "ospf: {install: ~}");
    net.settle();
    assert_eq!((reached(&net, "B", &all), net.adjacencies_lost()), (all.into(), 0));
}

#[test]
fn a_distance_that_install_sets_lets_a_floating_static_route_win() {
    let mut net = Net::start("A-B", &format!("routers: {{A: {}}}", announcing(&[X, Y], "{}")));
    let floating = [X, Y].map(|prefix| format!("{{prefix: {prefix}, blackhole: true, distance: 150}}"));
    net.edit("B", &format!("static-routes: [{}]", floating.join(",")));
    let rules = format!("{{action: permit, prefix: {X}, set: {{distance: 200}}}}, {{action: permit}}");
    give(&mut net, "B", "{install: p}", &rules);
    assert_routes(&net, &[("B", X, "static 0 via blackhole"), ("B", Y, "external-2 20/10 via A")]);
}

#[test]
fn a_border_router_sends_no_summary_or_range_for_what_it_refuses_or_filters() {
    let mut net = Net::start("A-B, B-C area=1, B-D area=2", "");
    net.edit("C", &format!("ospf: {{stub-networks: [{{prefix: {X}, area: 1}}, {{prefix: {Z}, area: 1, cost: 3}}]}}"));
    net.edit("B", &format!("ospf: {{areas: {{1: {{ranges: [{{prefix: {Y}}}]}}}}}}"));
    net.settle();
    assert_routes(&net, &[("A", X, "inter-area 30 via B"), ("A", Y, "inter-area 23 via B"), ("C", X, "none")]);
    let (all, rules) = (["C", X, Y], "{action: deny, prefix: 192.0.0.0/4 le 32}, {action: permit}");
    for (keys, expected) in [
        ("{install: p}", [&all[..1], &all[..1]]),
        ("{install: ~, areas: {2: {summaries-in: p}}}", [&all, &all[..1]]),
        ("{areas: {2: {summaries-in: ~, summaries-out: p}}}", [&all, &all]),
        ("{areas: {1: {summaries-out: p}}}", [&all[..1], &all[..1]]),
    ] {
        give(&mut net, "B", keys, rules);
        assert_eq!(["A", "D"].map(|from| reached(&net, from, &all)), expected, "{keys}");
    }
    assert_eq!(net.adjacencies_lost(), 0);
}

#[test]
fn redistribution_obeys_both_its_lists_and_its_policy() {
    let mut net = Net::start("A-B", &format!("routers: {{A: {}}}", announcing(&[X, Y, Z], "{tag: 3}")));
    let rules =
        format!("{{action: permit, prefix: {Y}, set: {{metric: 5, metric-type: 1}}}}, {{action: permit, prefix: {X}}}");
    give(&mut net, "A", "{redistribute: {static: {policy: p}}}", &rules);
    assert_routes(&net, &[("B", X, "external-2 20/10 via A"), ("B", Y, "external-1 15 via A"), ("B", Z, "none")]);
    give(&mut net, "A", &format!("{{redistribute: {{static: {{deny: [{X}]}}}}}}"), "{action: permit, set: {tag: 9}}");
    give(&mut net, "B", "{install: p}", "{action: permit, tag: 9}");
    assert_eq!(reached(&net, "B", &[X, Y, Z]), [Y, Z]);
}

#[test]
fn the_default_follows_the_route_that_its_policy_names() {
    let mut net = Net::start("U-A, A-B", &format!("routers: {{U: {}}}", announcing(&[X], "{}")));
    let rule = format!("{{action: permit, prefix: {X}, set: {{metric: 7}}}}");
    give(&mut net, "A", "{default-route: {policy: p}}", &rule);
    assert_eq!(net.route("B", DEFAULT), "external-2 7/10 via A");
    let sequence = |net: &Net| net.lsas("B", LsType::EXTERNAL, "A")[0].header().sequence;
    let before = sequence(&net);
    give(&mut net, "A", "{}", &format!("{{action: deny, prefix: {Y}}}, {rule}"));
    assert_eq!(sequence(&net), before);
    net.set_link("U-A", false);
    assert_eq!(net.route("B", DEFAULT), "none");
    net.set_link("U-A", true);
    assert_eq!(net.route("B", DEFAULT), "external-2 7/10 via A");
    give(&mut net, "A", "{}", "{action: permit}");
    assert_eq!(net.route("B", DEFAULT), "none");
}

#[test]
fn a_leak_beyond_max_prefixes_pushes_out_no_earlier_route() {
    let mut net = Net::start("A-B", &format!("routers: {{A: {}}}", announcing(&[Y, Z], "{max-prefixes: 2}")));
    let mut holds = |prefixes: &[&str], limit: u32| {
        net.edit("A", &announcing(prefixes, &format!("{{max-prefixes: {limit}}}")));
        net.settle();
        (reached(&net, "B", &[X, Y, Z]), net.nodes[0].router.as_ref().unwrap().hindrances(net.now).len())
    };
    assert_eq!(holds(&[X, Y, Z], 2), (vec![Y, Z], 1));
    assert_eq!(holds(&[X, Z], 2), (vec![X, Z], 0));
    assert_eq!(holds(&[X, Y, Z], 3), (vec![X, Y, Z], 0));
    assert_eq!(holds(&[X, Y, Z], 1).0.len(), 1);
}

#[test]
fn max_paths_limits_equal_paths_and_the_others_take_over() {
    let mut net = Net::start("A-B, A-C, A-D, B-E, C-E, D-E", &format!("routers: {{E: {}}}", announcing(&[X], "{}")));
    for limit in [2, 1] {
        net.edit("A", &format!("ospf: {{max-paths: {limit}}}"));
        net.settle();
        assert_eq!(["E", X].map(|to| net.route("A", to).split(' ').count() - 3), [limit; 2]);
    }
    net.set_link("A-B", false);
    assert_eq!(net.route("A", "E"), "intra-area 20 via C");
}

#[test]
fn hidden_transit_networks_get_no_route_and_still_carry_the_others() {
    let links = "A-B subnet=10.1.0.0/24, B-C-D subnet=10.2.0.0/24, D-E subnet=10.3.0.0/24";
    let (mut net, all) = (Net::start(links, ""), ["10.1.0.0/24", "10.2.0.0/24", "A"]);
    assert_eq!(reached(&net, "E", &all), all);
    for (router, interface) in [("A", 0), ("B", 0), ("B", 1), ("C", 0), ("D", 0)] {
        net.edit(router, &format!("interfaces: {{eth{interface}: {{ospf: {{prefix-suppression: true}}}}}}"));
    }
    net.settle();
    assert_eq!((reached(&net, "E", &all), net.adjacencies_lost()), (vec!["A"], 0));
    assert_eq!(net.route("E", "A"), "intra-area 30 via D");
}

#[test]
fn an_nssa_keeps_what_is_for_it_alone_and_can_get_its_default_as_a_summary() {
    let mut net = Net::cold("W-A, A-N area=1, N-M area=1", "");
    ["A", "N", "M"].iter().for_each(|router| net.edit(router, "ospf: {areas: {1: {type: nssa}}}"));
    net.edit("N", &announcing(&[X], "{nssa-only: true}"));
    net.edit("A", &announcing(&[Y], "{nssa-only: true}"));
    net.edit("M", "ospf: {default-route: {always: true, nssa-only: true}}");
    let mut net = net.converged();
    assert_eq!(["W", "M"].map(|from| reached(&net, from, &[X, Y, DEFAULT]).len()), [0, 3]);
    assert!(["N", "M"].iter().all(|by| !net.lsas("A", LsType::NSSA, by)[0].header().options.has(Options::NSSA)));
    net.edit("A", "ospf: {areas: {1: {default-summary: true}}}");
    net.edit("N", &announcing(&[X], "{nssa-only: false}"));
    net.settle();
    assert_routes(&net, &[("N", DEFAULT, "inter-area 11 via A"), ("W", X, "external-2 20/20 via A")]);
}

#[test]
fn a_preview_lists_what_a_new_file_would_change() {
    let mut net = Net::start("A-B, B-C area=1", &format!("routers: {{A: {}}}", announcing(&[X], "{}")));
    net.edit("B", &announcing(&[Y], "{}"));
    net.settle();
    let (router, loopback) = (net.nodes[1].router.as_ref().unwrap(), IpNet::from(net.loopback("A")));
    let text = "{interfaces: {eth0: {ospf: {}}}, policies: {p: {action: permit, interface: eth1}}, \
                ospf: {install: p, default-route: {always: true}}}";
    let mut preview = Preview::new(router, read(text).unwrap().into());
    while preview.step(router, net.now) {}
    let mut lines = preview.lines();
    lines.sort();
    let expected = [
        format!("advertise the external {DEFAULT}"),
        format!("remove {loopback}"),
        format!("remove {X}"),
        format!("withdraw the external {Y}"),
        format!("withdraw the summary {loopback} from area 0.0.0.1"),
    ];
    assert_eq!(lines, expected);
}

#[test]
fn a_list_of_100000_prefixes_decides_as_a_loop_over_them_does() {
    let mut random = fastrand::Rng::with_seed(18);
    let prefix = |random: &mut fastrand::Rng, least| {
        Ipv4Net::new(random.u32(..1 << 28).into(), random.u8(least..=32)).unwrap().trunc()
    };
    let rules = Vec::from_iter((0..100).map(|_| {
        Vec::from_iter((0..1000).map(|_| {
            let base = prefix(&mut random, 16);
            let least = random.u8(base.prefix_len()..=32);
            (base, least, random.u8(least..=32))
        }))
    }));
    let text = String::from_iter(rules.iter().map(|ranges| {
        let ranges = ranges.iter().map(|(base, ge, le)| format!("{base} ge {ge} le {le},"));
        format!("  - {{action: deny, prefix: [{}]}}\n", String::from_iter(ranges))
    }));
    let config =
        read(&format!("interfaces: {{eth0: {{ospf: {{}}}}}}\nospf: {{install: p}}\npolicies:\n  p:\n{text}")).unwrap();
    let (policy, route) =
        (config.ospf.install.unwrap(), Route::new(RouteType::Static, Path::new(Target::Unreachable, 0)));
    let mut matched = 0;
    for asked in (0..300).map(|_| prefix(&mut random, 14)) {
        let lists =
            |(base, ge, le): &(Ipv4Net, u8, u8)| base.contains(&asked) && (*ge..=*le).contains(&asked.prefix_len());
        let expected = rules.iter().position(|ranges| ranges.iter().any(lists));
        assert_eq!(policy.judge(asked.into(), &route, |_| None).0.map(|(place, _)| place), expected, "{asked}");
        matched += usize::from(expected.is_some());
    }
    assert!((50..280).contains(&matched), "{matched}");
}

#[test]
fn a_mistake_in_a_policy_is_refused_with_its_line() {
    let file = |name: &str, rule: &str| {
        read(&format!(
            "interfaces: {{eth0: {{ospf: {{}}}}}}\nospf: {{install: {name}}}\npolicies:\n  some:\n  - {{action: deny, tag: 1}}\n  - {{action: {rule}}}"
        ))
    };
    for (rule, cause) in [
        ("deny, prefix: 10.0.0.0/16 le 8", "no route has such a length"),
        ("deny, prefix: 10.0.0.0/8 ge 24 le 16", "no route has such a length"),
        ("deny, prefix: 10.0.0.0/8 ge 33", "no route has such a length"),
        ("deny, prefix: 10.0.0.0/8 gt 9", "is not a prefix with lengths"),
        ("deny, prefix: customers", "there is no prefix set \"customers\""),
        ("deny, set: {tag: 1}", "a rule that denies can set nothing"),
        ("permit, set: {metric: 1}", "`ospf.install` uses this policy, and can set only tag, distance"),
        ("permit, kernel-protocol: eigrpp", "eigrpp"),
    ] {
        let error = file("some", rule).unwrap_err();
        assert!(error.starts_with("f:6: policies.some.1.") && error.contains(cause), "{rule}: {error}");
    }
    let error = file("sone", "permit").unwrap_err();
    assert_eq!(error, "f:2: ospf.install: there is no policy \"sone\": did you mean \"some\"?");
}
