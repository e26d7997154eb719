//! BIRD's versions, interfaces, includes and filters.

use crate::harness::*;
use crowfly::internals::import::{Language, Options};

const KERNEL: &str = "router id 10.255.0.1; protocol kernel { ipv4 { export all; }; }";

#[test]
fn bird_1_is_told_from_bird_2_and_its_family_from_its_addresses() {
    let file = |route| {
        format!(
            "router id 1.2.3.4; protocol kernel {{ export all; }} protocol static {{ route {route} drop; }}
             protocol ospf {{ export filter {{ ospf_metric1 = 4; ospf_metric2 = 5; accept; }}; area 0 {{ interface \"e0\" {{ type bcast; }}; }}; }}"
        )
    };
    let (four, six) = (import(&file("10.0.0.0/8")), import(&file("2001:db8::/32")));
    assert_eq!((four.translation.language, six.translation.language), (Language::Bird1, Language::Bird6));
    four.has(&[
        ("ospf max-paths", "1"),
        ("ospf redistribute static metric", "4"),
        ("ospf redistribute static metric-type", "1"),
    ])
    .notes(&[]);
    six.has(&[("interfaces e0 ospf", "null"), ("ospf3 redistribute static metric", "4")]).notes(&[]);
}

#[test]
fn the_first_interface_that_matches_wins_for_each_protocol_apart() {
    let imported = import(&format!(
        r#"{KERNEL} protocol kernel {{ ipv6 {{ export all; }}; }}
        protocol ospf v2 {{ area 0 {{ interface -"eth9", "eth*" {{ type ptp; cost 5; }}; interface "eth1", "eth9" {{ stub; }}; }}; }}
        protocol ospf v3 {{ area 7 {{ interface "*0" {{ cost 6; }}; }}; }}"#
    ));
    imported.notes(&[]).has(&[
        ("interfaces eth9 ospf passive", "true"),
        ("interfaces eth1", "null"),
        ("interfaces eth* ospf cost", "5"),
        ("interfaces eth*0 ospf cost", "5"),
        ("interfaces *0 ospf", "null"),
    ]);
    let place = |key| imported.translation.yaml.find(key).unwrap();
    assert!(place("\"eth*0\":") < place("\"eth*\":") && imported.at("interfaces eth*0 ospf3").contains("cost:6"));
}

#[test]
fn the_network_type_comes_from_the_machine_or_is_a_noted_guess() {
    let file = format!("{KERNEL}\nprotocol ospf {{ area 0 {{ interface \"eth*\", \"vpn0\"; }}; }}");
    let machine = on_machine(&[
        ("eth0", "10.0.0.1/24"),
        ("eth1", "10.0.1.0/31"),
        ("vpn0", "10.0.2.1/24"),
        ("mgmt", "192.0.2.1/24"),
    ]);
    import_with(&file, &machine).notes(&[]).reads(&["mgmt: {}"]).has(&[
        ("interfaces eth0", "null"),
        ("interfaces eth* ospf network", "broadcast"),
        ("interfaces eth1 ospf network", "point-to-point"),
        ("interfaces vpn0 ospf network", "point-to-point"),
    ]);
    for elsewhere in [Options::default(), on_machine(&[("wlan0", "192.0.2.1/24")])] {
        import_with(&file, &elsewhere)
            .notes(&[(2, "eth* is taken to be"), (2, "vpn0 is taken to be")])
            .has(&[("interfaces wlan0", "null")]);
    }
}

#[test]
fn a_pattern_does_not_give_the_loopback_its_cost() {
    import(&format!("{KERNEL} define VPN = 65000:1; protocol ospf {{ area 0 {{ interface \"*\" {{ stub; }}; }}; }}"))
        .notes(&[])
        .has(&[
            ("interfaces * ospf cost", "10"),
            ("interfaces lo ospf area", "0.0.0.0"),
            ("interfaces lo ospf cost", "null"),
        ]);
}

#[test]
fn includes_work_inside_blocks_and_under_a_root() {
    let main = format!(
        "{KERNEL} include \"/etc/cost.conf\"; include \"none/*\";\nprotocol ospf {{ area 0 {{ include \"links/*\"; }}; }}"
    );
    let files = [
        ("copy/etc/cost.conf", "include \"base.conf\"; define COST = BASE * 2 + 1;"),
        ("copy/etc/base.conf", "define BASE = 10;"),
        ("links/a", "\ninterface \"eth0\" { type ptp; cost COST; tx length 1000; };"),
    ];
    let imported =
        attempt(main.as_bytes(), &Options { root: Some("copy".into()), ..Options::default() }, &Folder(&files))
            .unwrap();
    imported.has(&[("interfaces eth0 ospf cost", "21")]).notes(&[(2, "MTU")]);
    assert_eq!(imported.translation.notes[0].file, "links/a");
    let cause = attempt(main.as_bytes(), &Options::default(), &Folder(&files)).err().unwrap();
    assert!(
        cause.starts_with("links/a:2: cost COST: `COST` is not defined") && cause.contains("/etc/cost.conf"),
        "{cause}"
    );
    import(&bird_with("include \"peers.conf\";", "")).notes(&[(2, "all that it holds is left out")]);
}

#[test]
fn a_filter_with_typed_functions_becomes_first_match_rules() {
    let before = "function is_private() -> bool { return net ~ [ 10.0.0.0/8+, 172.16.0.0/12{11,13} ]; } \
        filter learned { int longest = 24; if !is_private() then reject \"public \", net; \
        case net.type { NET_IP6: reject; else: if net.len > longest then preference = 100; } accept; }";
    import(&bird_with(before, "import filter learned;")).notes(&[]).reads(&[
        "learned:",
        r#"- {action: permit, prefix: "10.0.0.0/8 ge 25", set: {distance: 160}}"#,
        r#"- {action: permit, prefix: ["10.0.0.0/8 le 32", 172.0.0.0/11, "172.16.0.0/12 le 13"]}"#,
    ]);
}

#[test]
fn what_cannot_be_followed_is_denied_whichever_way_it_is_tested() {
    for test in [
        "if ospf_metric2 > 5 then reject;",
        "if !(ospf_metric2 > 5) then accept;",
        "for int a in bgp_path do { reject; }",
    ] {
        let imported =
            import(&bird_with("", &format!("import filter {{ if net ~ 10.0.0.0/8 then {{ {test} }} accept; }};")));
        imported
            .notes(&[(3, "denied")])
            .reads(&[r#"- {action: deny, prefix: "10.0.0.0/8 le 32"}"#, "- {action: permit}"]);
    }
}

#[test]
fn bgp_stays_with_bird_and_its_routes_come_from_the_kernel() {
    let bgp = "filter odd { if bgp_path ~ [= * 1 =] then what ever; } protocol bgp up from far_away { ipv4 { import filter odd; }; }";
    import(&bird_with(bgp, "export where source = RTS_BGP && net.len <= 24;"))
        .notes(&[(2, "keep BIRD for it")])
        .reads(&[r#"- {action: permit, kernel-protocol: bird, prefix: "0.0.0.0/0 le 24"}"#])
        .has(&[("distances kernel", "250"), ("ospf default-route metric", "10000")]);
    import(&bird_with("", "export filter { ospf_metric2 = krt_metric + 5; if net.len > 0 then accept; };"))
        .reads(&["- {action: deny, kernel-protocol: bird}"])
        .has(&[
            ("ospf redistribute kernel keep-metric", "true"),
            ("ospf redistribute kernel add-metric", "5"),
            ("ospf default-route", "null"),
        ]);
}

#[test]
fn statics_keep_their_order_of_preference_and_are_noted_if_only_advertised() {
    let statics = "protocol static { ipv4 { preference 120; }; route 10.1.0.0/16 via 10.0.0.2 via 10.0.0.3%eth0; }";
    import(&bird_with(statics, "")).notes(&[]).reads(&[
        "- {prefix: 10.1.0.0/16, via: 10.0.0.2, distance: 140}",
        "- {prefix: 10.1.0.0/16, via: 10.0.0.3, interface: eth0, distance: 140}",
    ]);
    let file = bird_with(
        "protocol static { ipv4; route 10.1.0.0/16 reject; route 10.2.0.0/16 reject; }",
        "export where net = 10.1.0.0/16;",
    );
    import(&file.replace("export all", "export where source != RTS_STATIC"))
        .notes(&[(2, "1 route is left out"), (2, "installs it too")])
        .has(&[("static-routes 1", "null")]);
}

#[test]
fn a_kernel_that_gets_nothing_or_another_table_is_followed() {
    let file = bird_with("", "");
    import(&file.replace("export all;", ""))
        .notes(&[(3, "crowfly uses none")])
        .reads(&["nothing:", "- {action: deny}"]);
    import(&file.replace("learn;", "kernel table 42;")).notes(&[]).reads(&["kernel:", "table: 42"]);
}

#[test]
fn authentication_that_crowfly_lacks_silences_the_link() {
    let link = |options| {
        import(&bird_with("", "").replace("type ptp;", &format!("type ptp; authentication cryptographic; {options}")))
    };
    link("password \"x\" { algorithm keyed sha1; };")
        .notes(&[(3, "silent")])
        .has(&[("interfaces eth0 ospf passive", "true")]);
    link("password \"x\" { id 300; };").notes(&[(3, "passive")]).has(&[("interfaces eth0 ospf passive", "true")]);
    link("password \"a\"; password \"b\" { algorithm hmac sha512; };")
        .reads(&["- {id: 2, algorithm: hmac-sha-512, secret: b}", "- {id: 1, algorithm: md5, secret: a}"]);
}

#[test]
fn bad_syntax_is_refused_with_its_line() {
    for (before, cause) in [
        ("protocol static { ipv4;", "router.conf:2: this `{` is never closed"),
        ("}", "router.conf:2: this `}` has no partner"),
        ("log syslog all", "a `;` is missing"),
        (
            "protocol static { ipv4; route 10.0.0.0/8 blackhole }",
            "router.conf:2: route 10.0.0.0/8 blackhole: a `;` is missing",
        ),
        ("protocol static { ipv4; route 10.0.0.0/33 blackhole; }", "this needs a prefix"),
        ("define X = `hostname`;", "backticks"),
        ("/* and so on", "router.conf:2: this comment never ends"),
    ] {
        refused(&bird_with(before, ""), cause);
    }
    refused(&bird_with("", "import filter gone;"), "`gone` is not defined");
    refused(&bird_with("", "import where net ~ OSPF_NETS;"), "`OSPF_NETS` is not defined");
    refused(KERNEL, "has no OSPF");
}

#[test]
fn a_bgp_that_is_preferred_keeps_beating_ospf() {
    import(&bird_with("protocol bgp up { ipv4 { preference 200; }; }", ""))
        .notes(&[(2, "beat OSPF's"), (2, "keep BIRD for it")])
        .has(&[("distances kernel", "60"), ("distances kernel-wins-below-metric", "null")]);
}

#[test]
fn tables_of_roas_and_dumps_are_no_mistakes_and_a_filter_that_denies_all_needs_no_note() {
    import(&bird_with("roa4 table r4; protocol mrt { table \"*\"; }", "import where roa_check(r4) != ROA_INVALID;"))
        .notes(&[(2, "keep BIRD for it"), (3, "denied")]);
    import(&bird_with("", "import none;")).notes(&[]).has(&[("ospf install", "nothing")]);
}
