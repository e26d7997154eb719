//! `crowfly import`, judged by the network: the routes must be those that FRR or BIRD made of the original files.

mod random;
mod twins;

use anyhow::Result;
use twins::{Case, Files, agree};

const FAST: &str = "hello-interval: 1, dead-interval: 4";

#[test]
fn birds_silent_defaults_survive_the_move() -> Result<()> {
    let config = r#"
        router id 10.255.0.1;
        define UPLINK = 192.0.2.2;
        protocol direct { ipv4; interface -"eth*", "wan*"; }
        protocol kernel { learn; ipv4 { export filter { krt_prefsrc = 10.255.0.1; accept; }; }; }
        protocol kernel { ipv6 { export all; }; }
        protocol static { ipv4; route 0.0.0.0/0 via UPLINK; route 198.18.0.0/24 blackhole { ospf_metric1 = 7; ospf_tag = 70; }; }
        protocol static { ipv6; route 2001:db8:900::/48 via 2001:db8:20::2; }
        protocol bfd { interface "eth0" { interval 1 s; }; }
        protocol ospf v2 ospf1 {
            ipv4 { export where source != RTS_INHERIT || net ~ [ 100.64.0.0/16{22,24} ]; };
            area 0 {
                interface "eth0" { hello 1; dead count 4; bfd; authentication cryptographic; password "cut-after-sixteen-bytes"; };
                interface "lo", "svc*" { stub; };
                interface 10.1.1.0/24 { stub; cost 30; };
                stubnet 10.9.0.0/24;
            };
            area 1 { stub; interface "eth*" { hello 1; wait 2; cost (2 * 3); }; };
        }
        protocol ospf v3 six {
            ipv6 { export where source = RTS_STATIC; };
            area 0 {
                interface "eth0" { type ptp; hello 1; authentication cryptographic; password "six"; };
                interface "l*", "svc0" { stub; };
            };
        }"#;
    let case = Case {
        files: Files::Bird(config.into()),
        near: format!(
            "ospf: {{{FAST}, network: p2p, bfd: {{interval-ms: 1000, multiplier: 20}},
                authentication: {{keys: [{{id: 1, algorithm: md5, secret: cut-after-sixtee}}]}}}},
             ospf3: {{{FAST}, network: p2p, authentication: {{keys: [{{id: 1, algorithm: hmac-sha-256, secret: six}}]}}}}"
        ),
        far: (format!("ospf: {{{FAST}, area: 1}}"), "ospf: {areas: {1: {type: stub}}}".into()),
        notes: &["lo has no link-local address"],
    };
    let expected = [
        "near: 0.0.0.0/0 external-2 cost 10000",
        "near: 198.18.0.0/24 external-1 cost 17 tag 70",
        "near: 100.64.2.0/23 external-2 cost 10000",
        "near: 10.255.1.1/32 intra-area cost 10 ",
        "near: 10.254.0.0/24 intra-area cost 20 ",
        "near: 2001:db8:900::/48 external-2 cost 10000",
        "far: 0.0.0.0/0 inter-area cost 1010",
        r#"router: 172.16.1.0/24 unicast by {"eth0"} from 10.255.0.1"#,
    ];
    agree(&case, &expected)
}

#[test]
fn birds_pipes_and_nssa_survive_the_move() -> Result<()> {
    let config = r#"
        router id 10.255.0.1;
        ipv4 table interior;
        function is_ours(int longest) { return net ~ 198.18.0.0/16 && net.len <= longest; }
        template static local_routes { ipv4 { import filter { ospf_tag = 5; accept; }; }; }
        protocol kernel { ipv4 { export where ! (net ~ [ 172.16.17.0/32- ]); }; }
        protocol static wanted from local_routes {
            route 198.18.1.0/24 via 192.0.2.2 { bgp_community.add((65000, 1)); };
            route 198.18.2.0/25 via 192.0.2.2;
            route 198.18.3.0/24 unreachable;
            route 198.18.4.0/24 via "lo";
            route 198.18.5.0/24 via "wan0";
        }
        protocol static upstream { ipv4 { table interior; }; route 0.0.0.0/0 reject; }
        protocol pipe { table master4; peer table interior; export where is_ours(24); import where proto = "ospf1" && ospf_tag != 1; }
        protocol ospf ospf1 {
            ipv4 {
                table interior;
                export filter {
                    case net.len { 0: ospf_metric1 = 3; 1..23: reject; else: ospf_metric2 = 40; }
                    if (65000, 1) ~ bgp_community then ospf_metric1 = 9;
                    accept;
                };
            };
            area 0 { interface "eth0" { hello 1; authentication simple; password "eight-bytes"; }; };
            area 0.0.0.1 {
                nssa; summary yes; default nssa; default cost2 77;
                networks { 10.1.0.0/16; 10.0.2.0/24 hidden; };
                interface "eth1" { type ptp; hello 1; };
                interface "lan0" { stub; };
            };
        }"#;
    let case = Case {
        files: Files::Bird(config.into()),
        near: format!("ospf: {{{FAST}, network: p2p, authentication: {{password: eight-by}}}}"),
        far: (format!("ospf: {{{FAST}, area: 1, network: p2p}}"), "ospf: {areas: {1: {type: nssa}}}".into()),
        notes: &["as a border router", twins::INTO_THE_NSSA],
    };
    agree(
        &case,
        &[
            "near: 0.0.0.0/0 external-1 cost 13",
            "near: 198.18.3.0/24 external-2 cost 40 tag 5",
            "near: 10.1.0.0/16 inter-area",
            "far: 0.0.0.0/0 external-2 cost 77",
        ],
    )
}

#[test]
fn frrs_silent_defaults_survive_the_move() -> Result<()> {
    let zebra = "interface lan0\n bandwidth 600\nexit\nip prefix-list FAR seq 5 permit 172.16.128.0/17 le 32\n\
        route-map LEARNED deny 10\n match ip address prefix-list FAR\nexit\nroute-map LEARNED permit 20\nexit\n\
        ip protocol ospf route-map LEARNED\n";
    let staticd = "ip route 0.0.0.0/0 192.0.2.2\nip route 198.18.1.0/24 192.0.2.2 tag 11\nip route 198.18.2.0/24 blackhole\n\
        ip route 198.19.64.0/24 Null0\nip route 198.19.65.0/24 192.0.2.2 wan0 30\nipv6 route 2001:db8:900::/48 2001:db8:20::2\n";
    let ospfd = "interface eth0
 ip ospf network point-to-point
 ip ospf hello-interval 1
 ip ospf message-digest-key 3 md5 cut-after-sixteen-bytes
interface eth1
 ip ospf hello-interval 1
 ip ospf network point-to-point
 ip ospf cost 7
router ospf
 ospf router-id 10.255.0.1
 auto-cost reference-bandwidth 25000
 passive-interface default
 no passive-interface eth0
 no passive-interface eth1
 network 10.0.0.0/8 area 0
 network 10.0.2.0/24 area 1
 network 10.1.0.0/16 area 1
 area 0 authentication message-digest
 area 1 stub
 area 1 filter-list prefix QUIET in
 redistribute static
 redistribute connected metric-type 1
 redistribute kernel metric 33
 distribute-list SOME out kernel
 summary-address 198.19.64.0/18 tag 4
 default-information originate
access-list SOME seq 5 deny 100.64.0.0/20 exact-match
access-list SOME seq 10 permit 100.64.0.0/19
ip prefix-list QUIET seq 5 deny 10.255.0.2/32
ip prefix-list QUIET seq 10 permit any
";
    let ospf6d = "interface eth0\n ipv6 ospf6 area 0\n ipv6 ospf6 hello-interval 1\n ipv6 ospf6 network point-to-point\n\
        interface lo\n ipv6 ospf6 area 0\ninterface lan0\n ipv6 ospf6 area 0\n ipv6 ospf6 passive\n\
        router ospf6\n ospf6 router-id 10.255.0.1\n redistribute static\n";
    let case = Case {
        files: Files::Frr([("zebra", zebra), ("staticd", staticd), ("ospfd", ospfd), ("ospf6d", ospf6d)].map(|(daemon, text)| (daemon, text.into())).into()),
        near: format!(
            "ospf: {{{FAST}, network: p2p, authentication: {{keys: [{{id: 3, algorithm: md5, secret: cut-after-sixtee}}]}}}},
             ospf3: {{hello-interval: 1, dead-interval: 40, network: p2p}}"
        ),
        far: (format!("ospf: {{{FAST}, area: 1, network: p2p}}"), "ospf: {areas: {1: {type: stub}}}".into()),
        notes: &["as a border router"],
    };
    let expected = [
        "near: 0.0.0.0/0 external-2 cost 10 ",
        "near: 198.18.1.0/24 external-2 cost 20 tag 11",
        "near: 198.19.64.0/18 external-2 cost 20 tag 4",
        "near: 100.64.1.0/24 external-2 cost 33",
        "near: 10.1.1.0/24 inter-area cost 52",
        "near: 2001:db8:900::/48 external-2 cost 20",
        "far: 0.0.0.0/0 inter-area cost 11",
    ];
    agree(&case, &expected)
}

/// The gateway is on a passive LAN, whose cost then counts. Linux has a route of its own to one of `near`'s externals.
fn gateway_on_a_passive_lan(files: Files) -> Result<()> {
    let link = format!("ospf: {{{FAST}, network: p2p}}");
    let case = Case { files, near: link.clone(), far: (link, String::new()), notes: &[] };
    agree(
        &case,
        &[
            "near: 198.18.1.0/24 external-1 cost 45 ",
            "near: 0.0.0.0/0 external-1 cost 45 ",
            r#"router: 172.16.200.0/24 unicast by {"wan0"}"#,
        ],
    )
}

#[test]
fn birds_forwarding_addresses_survive_the_move_and_a_route_added_by_hand_still_wins() -> Result<()> {
    let config = r#"
        router id 10.255.0.1;
        protocol kernel { ipv4 { export where bgp_path.len < 9 && ! (bgp_path ~ [= * 64512 * =]); }; }
        protocol static { ipv4; route 198.18.1.0/24 via 192.0.2.2; route 0.0.0.0/0 via 192.0.2.2; }
        protocol ospf {
            ipv4 { import where ! defined(ospf_tag) || ospf_tag != 1; export filter { ospf_metric1 = 5; accept; }; };
            area 0 { interface "eth*" { type ptp; hello 1; }; interface "wan0" { stub; cost 30; }; };
        }"#;
    gateway_on_a_passive_lan(Files::Bird(config.into()))
}

#[test]
fn frrs_forwarding_addresses_survive_the_move() -> Result<()> {
    let link = |name| {
        format!("interface {name}\n ip ospf area 0\n ip ospf network point-to-point\n ip ospf hello-interval 1\n")
    };
    let rest = "interface wan0\n ip ospf area 0\n ip ospf passive\n ip ospf cost 30\nrouter ospf\n ospf router-id 10.255.0.1\n \
        redistribute static metric 5 metric-type 1\n default-information originate metric 5 metric-type 1\n";
    let staticd = "ip route 0.0.0.0/0 192.0.2.2\nip route 198.18.1.0/24 192.0.2.2\n".to_owned();
    gateway_on_a_passive_lan(Files::Frr(vec![("staticd", staticd), ("ospfd", link("eth0") + &link("eth1") + rest)]))
}

/// `far` is in the area, which has this type.
fn ospf6ds_default_in(kind: &str, more: &str, expected: &str) -> Result<()> {
    let link = |name, area| {
        format!(
            "interface {name}\n ipv6 ospf6 area {area}\n ipv6 ospf6 hello-interval 1\n ipv6 ospf6 network point-to-point\n"
        )
    };
    let process = format!("router ospf6\n ospf6 router-id 10.255.0.1\n area 1 {kind}\n {more}\n");
    let old = |name| {
        format!("interface {name}\n ip ospf area 0\n ip ospf network point-to-point\n ip ospf hello-interval 1\n")
    };
    let ospfd = old("eth0") + &old("eth1") + "router ospf\n ospf router-id 10.255.0.1\n";
    let entry = |area| {
        format!(
            "ospf: {{{FAST}, network: p2p}}, ospf3: {{hello-interval: 1, dead-interval: 40, network: p2p, area: {area}}}"
        )
    };
    let case = Case {
        files: Files::Frr(vec![("ospfd", ospfd), ("ospf6d", link("eth0", 0) + &link("eth1", 1) + &process)]),
        near: entry(0),
        far: (entry(1), format!("ospf3: {{areas: {{1: {{type: {kind}}}}}}}")),
        notes: &[],
    };
    agree(&case, &[expected])
}

crate::cases! {
    ospf6d_sends_an_nssa_no_default: ospf6ds_default_in("nssa", "", "far: 2001:db8:ff::2/128 inter-area");
    ospf6d_gives_a_stub_areas_default_the_metric_of_its_own:
        ospf6ds_default_in("stub", "default-information originate always metric 123", "far: ::/0 inter-area cost 133");
    a_random_bird_file_gives_the_same_routes: random::bird(1);
    random_frr_files_give_the_same_routes: random::frr(4);
}

/// `CROWFLY_SEEDS=100..140` chooses others.
#[test]
#[ignore = "takes minutes"]
fn long_more_random_files_give_the_same_routes() -> Result<()> {
    let seeds = std::env::var("CROWFLY_SEEDS").unwrap_or_else(|_| "5..17".to_owned());
    let (first, end) = seeds.split_once("..").ok_or_else(|| anyhow::anyhow!("write CROWFLY_SEEDS as FIRST..END"))?;
    (first.parse()?..end.parse()?).try_for_each(|seed| {
        println!("seed {seed}");
        random::bird(seed).and_then(|()| random::frr(seed))
    })
}
