//! FRR and Quagga: how their scattered settings are joined, and their route maps.

use crate::harness::*;
use crowfly::internals::import::{Language, Options};

const ROUTER: &str = "router ospf\n network 10.0.0.0/8 area 0\n";

#[test]
fn an_interface_without_a_known_address_gets_a_noted_guess() {
    let file = "interface eth0\n ip ospf cost 5\ninterface eth1\nrouter ospf\n network 10.0.0.0/24 area 0\n network 10.0.1.0/24 area 1\n";
    import(file)
        .notes(&[(2, "eth0 is taken to be in area 0")])
        .has(&[("interfaces eth1", "null"), ("interfaces 10.0.1.0/24 ospf area", "0.0.0.1")]);
    import_with(file, &on_machine(&[("eth0", "10.0.1.1/24"), ("br0", "10.0.0.1/24"), ("eth1", "192.0.2.1/24")]))
        .notes(&[])
        .reads(&["eth1: {}"])
        .has(&[
            ("interfaces eth0 ospf area", "0.0.0.1"),
            ("interfaces br0 ospf cost", "1"),
            ("interfaces 10.0.1.0/24", "null"),
        ]);
}

#[test]
fn ospf_speaks_from_the_address_that_a_network_covers() {
    let file =
        format!("interface eth0\n ip address 192.0.2.1/24\n ip address 10.0.0.1/24\n ip address 10.0.1.1/24\n{ROUTER}");
    import(&file)
        .notes(&[(6, "10.0.1.0/24 is advertised but has no neighbors")])
        .reads(&["address: [10.0.0.1/24, 192.0.2.1/24, 10.0.1.1/24]"])
        .reads(&["- {prefix: 192.0.2.0/24, area: 0, hidden: true}"]);
}

#[test]
fn a_network_outside_ospf_can_still_be_redistributed() {
    let file = format!("{ROUTER} redistribute connected\n");
    import_with(&file, &on_machine(&[("lo", "192.0.2.53/32 10.255.0.1/32")])).notes(&[]).has(&[
        ("interfaces lo", "null"),
        ("interfaces 10.255.0.1/32 ospf area", "0.0.0.0"),
        ("ospf stub-networks", "null"),
    ]);
    import(&format!("interface lo\n ip address 192.0.2.53/32\n ip address 10.255.0.1/32\n{file}"))
        .notes(&[(5, "192.0.2.53/32 is not redistributed")]);
}

#[test]
fn a_later_no_takes_a_line_back() {
    let file = "int eth0\nip ospf area 0\nip ospf cost 5\nip ospf passive\nno ip ospf cost\nno ip ospf passive\n\
        ip route 10.1.0.0/16 Null0\nno ip route 10.1.0.0/16 Null0\nrouter ospf\nredistribute static\nno redistribute static\n\
        area 1 range 10.1.0.0/16\nno area 1 range 10.1.0.0/16\nnetwork 10.0.0.0/8 area 1\nno network 10.0.0.0/8 area 1\n";
    let yaml = import(file).notes(&[]).translation.yaml.clone();
    assert_eq!(
        Vec::from_iter(yaml.lines().skip(1).map(|line| line.split('#').next().unwrap().trim())),
        ["interfaces:", "eth0:", "ospf:", "area: 0"]
    );
}

#[test]
fn networks_beside_an_interfaces_own_area_are_noted() {
    import(&format!("interface eth0\n ip ospf area 1\n{ROUTER}")).notes(&[(4, "FRR takes either")]);
}

#[test]
fn quagga_has_its_own_cost_and_dead_interval() {
    let imported = import(
        "log file /var/log/quagga/ospfd.log\ninterface eth0\n ip ospf area 0\n ip ospf hello-interval 2\nrouter ospf\n",
    );
    assert_eq!(imported.translation.language, Language::Quagga);
    imported.notes(&[]).has(&[("interfaces eth0 ospf cost", "10"), ("interfaces eth0 ospf dead-interval", "40")]);
}

#[test]
fn a_prefix_lists_deny_tries_the_next_clause() {
    let file = format!(
        "ip prefix-list A seq 20 permit 10.0.0.0/8 le 32\nip prefix-list A seq 10 deny 10.1.0.0/16\n\
         route-map M permit 20\n set metric 2\nroute-map M permit 10\n match ip address prefix-list A\n set metric 1\n\
         {ROUTER} redistribute static route-map M\n"
    );
    import(&file).notes(&[]).reads(&[
        "m:",
        "- {action: permit, prefix: 10.1.0.0/16, set: {metric: 2}}",
        r#"- {action: permit, prefix: "10.0.0.0/8 le 32", set: {metric: 1}}"#,
        "- {action: permit, set: {metric: 2}}",
    ]);
}

#[test]
fn what_a_route_map_leaves_unclear_is_denied() {
    for (action, line) in [
        ("deny", "match community C"),
        ("permit", "match ip address GONE"),
        ("permit", "on-match next"),
        ("permit", "call OTHER"),
    ] {
        let file = format!(
            "route-map M {action} 10\n match interface eth1\n {line}\nroute-map M permit 20\n{ROUTER} redistribute connected route-map M\n"
        );
        import(&file).notes(&[(3, "denied")]).reads(&["- {action: deny, interface: eth1}", "- {action: permit}"]);
    }
    import(&format!("{ROUTER} redistribute static route-map GONE\n"))
        .notes(&[(3, "every route is denied")])
        .has(&[("ospf redistribute static", "null")]);
}

#[test]
fn bgp_stays_with_frr_and_is_not_the_kernel() {
    let file = format!(
        "router bgp 1\n neighbor 192.0.2.1 remote-as 2\n address-family ipv4\n  network 10.0.0.0/8\n exit-address-family\nexit\n\
        {ROUTER} redistribute kernel\n redistribute bgp metric 9\n"
    );
    import(&file).notes(&[(1, "keep FRR for it")]).reads(&["kernel:", "protocol: 240"]).reads(&[
        "- {action: permit, kernel-protocol: bgp, set: {metric: 9}}",
        "- {action: deny, kernel-protocol: [bgp, isis, rip, eigrp, babel]}",
        "- {action: permit, set: {metric: 20}}",
    ]);
}

#[test]
fn each_vrf_is_imported_by_itself() {
    let file = format!(
        "vrf red\n ip route 10.9.0.0/16 blackhole\nexit-vrf\ninterface eth1 vrf red\n ip ospf area 3\nrouter ospf vrf red\n{ROUTER}"
    );
    import(&file)
        .notes(&[(1, "--vrf red"), (4, "--vrf red"), (6, "--vrf red")])
        .has(&[("interfaces eth1", "null"), ("static-routes", "[]")]);
    import_with(&file, &Options { vrf: Some("red".into()), ..Options::default() })
        .notes(&[(7, "outside the VRF")])
        .has(&[
            ("kernel table", "red"),
            ("interfaces eth1 ospf area", "0.0.0.3"),
            ("static-routes 0 prefix", "10.9.0.0/16"),
        ]);
}

#[test]
fn bfd_nssas_and_virtual_links_get_frrs_defaults() {
    let file = "bfd\n profile quick\n  detect-multiplier 4\n exit\nexit\ninterface eth0\n ip ospf area 1\n ip ospf bfd\n ip ospf bfd profile quick\n\
        interface eth1\n ip ospf area 2\nrouter ospf\n area 2 nssa\n area 0 authentication message-digest\n\
        \x20area 1 virtual-link 10.255.0.9 message-digest-key 1 md5 Hush\n";
    import(file)
        .notes(&[])
        .has(&[
            ("interfaces eth0 ospf bfd interval-ms", "300"),
            ("interfaces eth0 ospf bfd multiplier", "4"),
            ("ospf areas 0.0.0.2 default-summary", "true"),
        ])
        .reads(&["- router-id: 10.255.0.9", "authentication:", "keys:", "- {id: 1, algorithm: md5, secret: Hush}"]);
}

#[test]
fn a_value_that_crowfly_refuses_is_left_out_with_a_note() {
    import("interface eth0.7\n ip ospf area 0\n ip ospf retransmit-interval 5000\n ip ospf frobnicate\nrouter ospf\n")
        .notes(&[(3, "5000 is out of range"), (4, "does not know it")])
        .has(&[("interfaces eth0.7 ospf retransmit-interval", "5")]);
}

#[test]
fn a_bad_value_is_refused_with_its_line() {
    refused(
        "router ospf\n network 10.0.0.300/24 area 0\n",
        "router.conf:2: network 10.0.0.300/24 area 0: this needs a prefix",
    );
    refused(
        &format!("interface eth0\n ip ospf cost ten\n{ROUTER}"),
        "router.conf:2: ip ospf cost ten: this needs a number",
    );
    refused("hostname r1\nrouter bgp 1\n", "has no OSPF");
}

#[test]
fn a_gateway_behind_another_static_route_is_noted_without_the_machine() {
    let ospf =
        "router ospf\n network 10.0.0.0/24 area 0\nip route 0.0.0.0/0 10.0.0.2\nip route 192.0.2.0/24 10.0.0.2\n";
    import(&format!("{ospf}ip route 198.18.0.0/15 192.0.2.1\n")).notes(&[(5, "192.0.2.1 is on no connected network")]);
}

#[test]
fn only_the_whole_word_for_a_tunnel_makes_one() {
    for (name, network) in
        [("gre1", "point-to-point"), ("gre-a", "point-to-point"), ("green0", "broadcast"), ("site-b", "broadcast")]
    {
        import(&format!("interface {name}\n ip ospf area 0\nrouter ospf\n"))
            .has(&[(&format!("interfaces {name} ospf network"), network)]);
    }
}

#[test]
fn a_name_may_be_a_keyword() {
    let file = |name: &str| {
        format!(
            "interface eth0\n ip ospf area 0\n ip ospf authentication key-chain {name}\nkey chain {name}\n key 1\n  key-string x
  cryptographic-algorithm hmac-sha-256\nrouter ospf\n redistribute static route-map {name}\n default-information originate route-map {name}
 distribute-list {name} out static\n area 0 filter-list prefix {name} in\nip protocol ospf route-map {name}
access-list {name} permit 10.0.0.0/8\nip prefix-list {name} seq 5 permit 10.0.0.0/9 le 24\nip prefix-list {name} seq 9 permit 0.0.0.0/0
route-map {name} permit 10\n match ip address prefix-list {name}\n"
        )
    };
    let meaning = |name: &str| {
        let imported = import(&file(name));
        let lines = imported.translation.yaml.lines().map(|line| line.split("  # ").next().unwrap().trim_end());
        (Vec::from_iter(lines).join("\n"), imported.translation.notes.len())
    };
    let (plain, notes) = meaning("QQ");
    for name in "TAG METRIC MATCH ALWAYS SUBNETS IN OUT STATIC PERMIT DENY ANY VRF AREA OSPF PREFIX".split(' ') {
        assert_eq!(meaning(name), (plain.replace("qq", &name.to_lowercase()), notes), "{name}");
    }
}
