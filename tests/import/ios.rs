//! Cisco IOS. No test can run it, so the expected values are those of its manuals.

use crate::harness::*;
use crowfly::internals::import::{Language, Options};

fn renaming(names: &[(&str, &str)]) -> Options {
    Options {
        renames: names.iter().map(|(old, new)| (old.to_string(), new.to_string())).collect(),
        ..Options::default()
    }
}

const PASTED: &str = "edge#terminal length 0
edge#show running-config
Building configuration...

Current configuration : 999 bytes
!
version 15.2
hostname edge
banner motd ^C
router ospf 99
 <nobody> {{ may }} enter
^C
interface Loopback0
 ip address 10.255.0.1 255.255.255.0
interface Loopback1
 ip address 192.0.2.1 255.255.255.255
interface GigabitEthernet0/0
 ip address 10.0.0.1 255.255.255.0
 --More-- \u{8}\u{8}\u{8}   \u{8}\u{8}\u{8} ip ospf message-digest-key 1 md5 7 0822455D0A16
 duplex auto
interface GigabitEthernet0/1
 no ip address
 shutdown
interface Serial0/0/0
 ip address 10.0.1.1 255.255.255.252
router ospf 7
 area 1 authentication message-digest
 area 1 nssa
 passive-interface default
 no passive-interface Gi0/0
 no passive-interface s 0/0/0
 network 10.0.0.0 0.255.255.255 area 0
 network 10.0.0.1 0.0.0.0 area 1
 redistribute bgp 65000 subnets
 default-information originate
ip route 0.0.0.0 0.0.0.0 Serial0/0/0 200 name spare
line vty 0 4
 password hush
end

edge#show ip route
C    10.0.0.0/24 is directly connected
edge#";

#[test]
fn a_pasted_configuration_gets_the_defaults_of_ios() {
    let imported = import_with(PASTED, &renaming(&[("Gi0/0", "eth0"), ("Serial0/0/0", "wan")]));
    assert_eq!(imported.translation.language, Language::Ios);
    imported.notes(&[]).has(&[
        ("interfaces eth0 ospf area", "0.0.0.1"),
        ("interfaces eth0 ospf cost", "1"),
        ("interfaces eth0 ospf passive", "false"),
        ("interfaces wan ospf cost", "64"),
        ("interfaces wan ospf network", "point-to-point"),
        ("interfaces lo ospf cost", "1"),
        ("interfaces 10.0.0.0/8", "null"),
        ("ospf max-paths", "4"),
        ("ospf rfc1583-compatibility", "true"),
        ("ospf areas 0.0.0.1 no-default", "true"),
        ("ospf redistribute kernel metric", "1"),
        ("ospf default-route tag", "7"),
    ]);
    imported
        .reads(&["- {id: 1, algorithm: md5, secret: cisco}"])
        .reads(&["- {prefix: 0.0.0.0/0, interface: wan, distance: 200}"]);
    imported.reads(&["- {prefix: 192.0.2.1/32, area: 0, hidden: true}"]);
    import(PASTED).notes(&[(17, "--rename GigabitEthernet0/0=NAME"), (24, "it is called se0-0-0")]);
}

#[test]
fn a_typed_session_reads_like_its_result() {
    let session = "R1>en\nR1#conf t\nEnter configuration commands, one per line.\nR1(config)#int g0/0\nR1(config-if)#ip add 10.0.0.1 255.255.255.0\n\
        R1(config-if)#ipv6 ospf 2 area 5\nR1(config-if)#no shut\n%LINK-5-CHANGED: up\nR1(config-if)#router ospf 1\n\
        R1(config-router)#net 10.0.0.0 0.0.0.255 a 0\nR1(config-router)#end\n";
    let imported = import_with(session, &renaming(&[("gigabitethernet0/0", "eth0")]));
    imported.notes(&[]).reads(&["address: 10.0.0.1/24", "ospf:", "area: 0", "cost: 1", "ospf3:", "area: 5"]);
}

fn filtered(rules: &str) -> Imported {
    import(&format!(
        "interface eth0\n ip address 10.0.0.1 255.255.255.0\n ip access-group EDGE out\n ip ospf 1 area 0\nip access-list extended EDGE\n{rules}"
    ))
}

#[test]
fn an_access_list_becomes_a_filter() {
    let rules = " 20 permit tcp any gt 1023 host 10.0.0.5 eq www 443 established\n 10 deny ip 10.8.0.0 0.1.0.255 any log\n\
        \x20permit icmp any any packet-too-big\n permit udp any any neq domain\n";
    filtered(rules).notes(&[]).reads(&[
        "edge:",
        "- {action: deny, source: [10.8.0.0/24, 10.9.0.0/24], log: true}",
        "- {action: permit, protocol: tcp, source-port: 1024-65535, destination: 10.0.0.5/32, destination-port: [80, 443], established: true}",
        "- {action: permit, protocol: icmp, icmp-type: 3, icmp-code: 4}",
        "- {action: permit, protocol: udp, destination-port: [0-52, 54-65535]}",
    ]);
    filtered(" permit ip any any\nipv6 unicast-routing\n")
        .reads(&["- {action: permit, source: 0.0.0.0/0}", r#"- {action: permit, source: "::/0"}"#]);
}

#[test]
fn a_rule_that_is_half_understood_lets_no_more_through() {
    filtered(" permit tcp any any time-range DAY\n deny udp any object-group BAD\n permit ip any any\n")
        .notes(&[(6, "it is left out"), (7, "denies more")])
        .reads(&["edge:", "- {action: deny, protocol: udp}", "- {action: permit}"]);
}

#[test]
fn a_standard_list_tests_only_a_routes_address() {
    let file = "access-list 1 deny 10.1.0.0\naccess-list 1 permit any\nrouter ospf 1\n network 10.0.0.0 0.0.0.255 area 0\n distribute-list 1 in\n";
    let denied = import(file).notes(&[]).at("policies learned 0 prefix");
    assert!(denied.starts_with("[10.1.0.0/16,10.1.0.0/17,") && denied.ends_with("10.1.0.0/32]"), "{denied}");
}

#[test]
fn without_subnets_only_classful_networks_are_redistributed() {
    let file = "router ospf 1\n network 10.0.0.0 0.0.0.255 area 0\n redistribute static\n";
    import(file)
        .notes(&[(3, "classful")])
        .reads(&[r#"- {action: permit, prefix: ["0.0.0.0/1 le 8", "128.0.0.0/2 le 16", "192.0.0.0/3 le 24"]}"#]);
    import(&format!("version 17.3\n{file}")).notes(&[]).reads(&["redistribute:", "static: {}"]);
}

#[test]
fn an_interface_whose_ospf_is_shut_down_keeps_its_settings() {
    let text = "interface Ethernet0\n ip address 10.0.0.1 255.255.255.0\n ip ospf 1 area 2\n ip ospf shutdown\nrouter ospf 1\n";
    import_with(text, &renaming(&[("Ethernet0", "eth0")]))
        .notes(&[])
        .has(&[("interfaces eth0 ospf shutdown", "true"), ("interfaces eth0 ospf area", "0.0.0.2")]);
}

#[test]
fn a_log_of_a_terminal_loses_neither_a_passive_interface_nor_its_way_over_mistakes() {
    let log = "R1(config)#enable secret 5 <removed>\nR1(config)#router ospf 1\nR1(config-router)#netw\n\
        R1(config-router)#network 10.0.0.0\n% Incomplete command.\n\nR1(config-router)#network 10.0.0.0 0.0.255.255 area 0\n";
    let names = renaming(&[("Gi0/1", "eth1")]);
    import_with(&format!("{log}R1(config-router)#passive g0/1"), &names)
        .notes(&[(8, "taken to be in area 0")])
        .has(&[("interfaces eth1 ospf passive", "true"), ("interfaces 10.0.0.0/16 ospf passive", "false")]);
    import_with(&format!("{log}passive-interface default\nno passive-interface g0/1"), &names)
        .has(&[("interfaces eth1 ospf passive", "false"), ("interfaces 10.0.0.0/16 ospf passive", "true")]);
}

#[test]
fn loopbacks_stay_apart_in_a_route_map_and_costs_follow_speeds_and_parents() {
    let text = "interface Loopback0\n ip address 10.255.0.1 255.255.255.255\ninterface Loopback1\n ip address 192.0.2.1 255.255.255.0
interface Loopback2\n ip address 198.51.100.1 255.255.255.0\ninterface Serial0\n ip unnumbered Loopback0
interface Gi0\n ip address 10.0.0.1 255.255.255.0\n speed 100\ninterface Gi1\n bandwidth 10000
interface Gi1.10\n ip address 10.0.10.1 255.255.255.0
router ospf 1\n auto-cost reference-bandwidth 10000\n network 10.0.0.0 0.255.255.255 area 0
 redistribute connected subnets route-map ONE\nroute-map ONE permit 10\n match interface Loopback1\n";
    import_with(text, &renaming(&[("Serial0", "wan"), ("Gi0", "eth0"), ("Gi1.10", "eth1.10")])).has(&[
        ("interfaces wan ospf network", "point-to-point"),
        ("interfaces eth0 ospf cost", "100"),
        ("interfaces eth1.10 ospf cost", "1000"),
        ("policies one 0 prefix", "[192.0.2.0/24]"),
    ]);
}

const LAN: &str =
    "interface eth0\n ip address 10.0.0.1 255.255.255.0\nrouter ospf 1\n network 10.0.0.0 0.0.0.255 area 0\n";

#[test]
fn a_second_line_for_a_source_or_the_default_keeps_the_options_that_it_does_not_name() {
    let file = format!(
        "{LAN} redistribute static subnets metric 9 route-map tag\n redistribute static metric 5
 default-information originate always\n default-information originate metric 7
route-map tag permit 10\n match tag 4\n"
    );
    import(&file).notes(&[]).has(&[
        ("ospf redistribute static metric", "5"),
        ("ospf redistribute static policy", "tag"),
        ("ospf default-route always", "true"),
        ("ospf default-route metric", "7"),
    ]);
    import(&format!("{file}router ospf 1\n no redistribute static route-map tag\n"))
        .notes(&[(12, "the whole command")])
        .has(&[("ospf redistribute static", "null")]);
}

#[test]
fn frame_relay_is_non_broadcast_but_on_a_point_to_point_subinterface() {
    let file = "interface Serial0\n ip address 10.0.1.1 255.255.255.0\n encapsulation frame-relay
interface Serial0.1 multipoint\n ip address 10.0.2.1 255.255.255.0
interface Serial0.2 point-to-point\n ip address 10.0.3.1 255.255.255.0
router ospf 1\n network 10.0.0.0 0.0.255.255 area 0\n neighbor 10.0.2.2\n";
    import_with(file, &renaming(&[("Se0", "a"), ("Se0.1", "b"), ("Se0.2", "c")])).notes(&[(3, "non-broadcast")]).has(
        &[
            ("interfaces a ospf network", "nbma"),
            ("interfaces a ospf hello-interval", "30"),
            ("interfaces b ospf neighbors 0 address", "10.0.2.2"),
            ("interfaces c ospf network", "point-to-point"),
        ],
    );
}

#[test]
fn exit_leaves_only_an_address_family_or_a_key_and_the_rest_of_the_block_holds_for_both_families() {
    let link = "interface eth0\nip address 10.0.0.1 255.255.255.0\nospfv3 1 ipv4 area 1\nospfv3 1 ipv6 area 1\nexit\n";
    let both =
        "router ospfv3 1\naddress-family ipv4\nexit\naddress-family ipv6\npassive-interface default\nexit\nexit\n";
    import(&format!("{link}{both}"))
        .notes(&[])
        .has(&[("interfaces eth0 ospf3 0 passive", "true"), ("interfaces eth0 ospf3 1 passive", "false")]);
    let one = import(&format!("{link}router ospfv3 1\n area 1 stub\n address-family ipv6\n exit-address-family\n"));
    assert_eq!(one.notes(&[]).translation.yaml.matches("type: stub").count(), 2, "{}", one.translation.yaml);

    let key = |id| format!("key {id}\nkey-string secret{id}\ncryptographic-algorithm md5\nexit\n");
    let chain = format!("key chain K\n{}{}exit\ninterface eth0\nip ospf authentication key-chain K\n", key(1), key(2));
    assert!(import(&format!("{LAN}{chain}")).translation.yaml.contains("secret: secret2"));
}

#[test]
fn a_range_of_interfaces_gives_its_lines_to_each_or_is_refused() {
    let ports =
        String::from_iter((0..4).map(|it| format!("interface Gi0/{it}\n ip address 10.0.{it}.1 255.255.255.0\n")));
    let with = |range: &str| {
        format!(
            "{ports}interface range {range}\n ip ospf cost 7\nrouter ospf 1\n network 10.0.0.0 0.0.255.255 area 0\n"
        )
    };
    for range in ["GigabitEthernet0/0 - 1 , Gi0/3", "g0/0-g0/1,g0/3"] {
        let imported = import(&with(range));
        assert_eq!([0, 1, 2, 3].map(|it| imported.at(&format!("interfaces gi0-{it} ospf cost"))), ["7", "7", "1", "7"]);
    }
    for range in ["macro UPLINKS1", "Gi0/3 - 1", "Gi0/0 - 4000000000", "Gi0/1 - Gi1/1"] {
        refused(&with(range), "this needs a range");
    }
}

#[test]
fn an_interface_that_gets_its_address_stays_and_is_in_ospf_only_if_any_address_would_be() {
    let file = format!("interface eth1\n ip address dhcp\n{LAN}");
    import(&file).notes(&[(2, "let Linux get")]).reads(&["eth1: {}"]);
    import(&format!("{file} network 0.0.0.0 255.255.255.255 area 1\n passive-interface eth1\n"))
        .has(&[("interfaces eth1 ospf area", "0.0.0.1"), ("interfaces eth1 ospf passive", "true")]);
}

#[test]
fn a_loopback_that_is_alone_in_its_area_is_named_in_a_note() {
    let loopbacks =
        "interface Lo0\n ip address 10.0.0.9 255.255.255.255\ninterface Lo1\n ip address 192.0.2.1 255.255.255.255\n";
    import(&format!("{loopbacks}{LAN} network 192.0.2.1 0.0.0.0 area 1\n"))
        .notes(&[(9, "192.0.2.1/32 is not advertised")]);
}

#[test]
fn a_router_inside_an_nssa_keeps_its_default() {
    let file = format!("{} area 1 nssa default-information-originate metric 6\n", LAN.replace("area 0", "area 1"));
    import(&file).notes(&[]).has(&[("ospf default-route metric", "6"), ("ospf default-route always", "false")]);
}

#[test]
fn any_of_several_flags_matches_and_a_precedence_is_eight_code_points() {
    filtered(" deny tcp any any syn fin\n permit ip any any precedence critical\n").notes(&[]).reads(&[
        "- {action: deny, protocol: tcp, tcp-flags: syn}",
        "- {action: deny, protocol: tcp, tcp-flags: fin}",
        "- {action: permit, dscp: 40-47}",
    ]);
}
