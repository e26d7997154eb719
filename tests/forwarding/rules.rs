//! `ip rule` and several tables on the fast path, with a kernel router as the oracle.

use crate::firewall::packet::{Packet, TCP, UDP, at};
use crate::firewall::rig::{Rig, fast_flows};
use crate::network::behind;
use crate::oracle::{Pace, assorted, host_mac, router_mac};
use crate::router::Engine;
use crate::traffic::{Datagram, Frame, Ipv6Packet};
use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use serde_json::json;

on_both_engines!(
    random_rules_send_packets_where_linux_does_without_the_kernel,
    a_table_that_another_program_fills_is_followed_as_it_changes,
    two_uplinks_by_source_each_keep_their_masquerade,
    the_rules_of_wg_quick_leave_other_traffic_fast,
);

const CLASSES: [u8; 4] = [0, 0x10, 0x08, 0xb8];
const PORTS: [u16; 3] = [53, 443, 5000];
/// A packet between these ports is forwarded whatever the random rules are.
const SURE_PORT: u16 = 7;

/// For `ip` or for `ip -6`: the first or the second half of what lies behind a host, or else all of it.
fn prefix(is_ipv6: bool, host: usize, half: Option<u8>) -> String {
    match (is_ipv6, half) {
        (false, None) => format!("{}/8", behind(host, 0)),
        (false, Some(half)) => format!("{}/9", behind(host, u32::from(half) << 23)),
        (true, None) => format!("2001:db8:8{host}00::/40"),
        (true, Some(half)) => format!("2001:db8:8{host}{:x}0::/41", 8 * half),
    }
}

fn via(is_ipv6: bool, host: usize) -> String {
    if is_ipv6 { format!("via fe80::2 dev p{host}") } else { format!("via 10.0.{host}.2") }
}

/// Runs the lines that each family gives, with its own `ip`.
fn for_both_families(mut lines: impl FnMut(bool) -> String) -> String {
    [(false, "-4"), (true, "-6")]
        .map(|(is_ipv6, flag)| format!("ip {flag} -batch - <<END\n{}\nEND\n", lines(is_ipv6)))
        .concat()
}

fn tables(is_ipv6: bool) -> String {
    let (half, via) = (|host, half| prefix(is_ipv6, host, Some(half)), |host| via(is_ipv6, host));
    [
        format!("route add default {} table 7", via(2)),
        format!("route add throw {} table 7", half(1, 0)),
        format!("route add {} {} table 7", half(2, 1), via(0)),
        format!("route add {} {} table 8", prefix(is_ipv6, 1, None), via(0)),
        format!("route add blackhole {} table 8", half(0, 1)),
        format!("route add default {} table 1000", via(1)),
        format!("route add unreachable {} table 1000", half(2, 0)),
        format!("rule add priority 1 sport {SURE_PORT} lookup main"),
    ]
    .join("\n")
}

fn random_rule(random: &mut Rng, is_ipv6: bool, priority: u32) -> String {
    let (host, port) = (random.usize(..3), PORTS[random.usize(..3)]);
    let mut some_prefix = || prefix(is_ipv6, random.usize(..3), random.choice([None, Some(0), Some(1)]).unwrap());
    let conditions = [
        format!("from {}", some_prefix()),
        format!("to {}", some_prefix()),
        format!("iif {}", ["p0", "p1", "p2", "absent", "lo"][random.usize(..5)]),
        format!("tos {:#x}", CLASSES[1 + host % 2]),
        format!("ipproto {}", ["tcp", "udp"][host % 2]),
        format!("sport {port}"),
        format!("dport {port}-5000"),
        ["fwmark 3", "fwmark 0/1", "oif p1"][host].to_owned(),
    ];
    let action = match random.u8(..12) {
        0 => "blackhole".to_owned(),
        1 => ["unreachable", "prohibit", "nop"][host].to_owned(),
        2 => format!("goto {}", priority + random.u32(1..4)),
        3 => format!("lookup {} suppress_prefixlength 0", ["7", "1000", "main"][host]),
        4 => format!("lookup main suppress_prefixlength {}", if is_ipv6 { 40 } else { 8 }),
        _ => format!("lookup {}", ["7", "8", "1000", "main", "99"][random.usize(..5)]),
    };
    let chosen = Vec::from_iter(conditions.into_iter().filter(|_| random.u8(..5) == 0));
    format!(
        "rule add priority {priority} {} {} {action}",
        if random.u8(..5) == 0 { "not" } else { "" },
        chosen.join(" ")
    )
}

fn random_frame(random: &mut Rng, host: usize) -> Frame {
    let (ports, class) = ((PORTS[random.usize(..3)], PORTS[random.usize(..3)]), CLASSES[random.usize(..4)]);
    let ends = [host, random.usize(..3)].map(|host| (host, random.u32(..2)));
    if random.bool() {
        let [source, destination] =
            ends.map(|(host, half)| format!("2001:db8:8{host}{:x}0::1", 8 * half).parse().unwrap());
        let packet = Ipv6Packet::udp(source, destination, ports, &[0; 30]);
        let next_header = if random.bool() { TCP } else { UDP };
        return Ipv6Packet { class_and_label: u32::from(class) << 20, next_header, ..packet }
            .frame(router_mac(host), host_mac(host));
    }
    let [source, destination] = ends.map(|(host, half)| behind(host, half << 23 | 1));
    let datagram =
        [Datagram::tcp, Datagram::udp][random.usize(..2)](source, destination, ports, &[0; 30]).checksummed();
    Datagram { tos: class, ..datagram }.frame(router_mac(host), host_mac(host))
}

fn random_rules_send_packets_where_linux_does_without_the_kernel(engine: Engine) -> Result<()> {
    let rig = Rig::new(engine, &for_both_families(tables), json!({}))?;
    let count = std::env::var("CROWFLY_TEST_SEEDS").map_or(24, |text| text.parse().expect("a number"));
    for seed in (0..count).map(|seed| 2 * seed + u64::from(engine == Engine::Xdp)) {
        let mut random = Rng::with_seed(seed);
        // Some come after the main table's.
        let priorities =
            Vec::from_iter((0..random.u32(1..9)).map(|place| place + if place < 6 { 100 } else { 40_000 }));
        let rules = for_both_families(|is_ipv6| {
            Vec::from_iter(priorities.iter().map(|it| random_rule(&mut random, is_ipv6, *it))).join("\n")
        });
        let script = format!("sysctl -q net.ipv4.conf.all.rp_filter={}\n{rules}", [0, 0, 1, 2][random.usize(..4)]);
        rig.twins.sh(&script)?;
        for host in 0..3 {
            let sure = Datagram::udp(behind(host, 1), behind((host + 1) % 3, 1), (SURE_PORT, SURE_PORT), &[0; 18]);
            let frames =
                (0..60).map(|_| random_frame(&mut random, host)).chain([sure.frame(router_mac(host), host_mac(host))]);
            rig.settle(host, &Vec::from_iter(frames), Pace::Fast).with_context(|| format!("seed {seed}:\n{script}"))?;
        }
        rig.twins.sh(&for_both_families(|_| {
            String::from_iter(priorities.iter().map(|it| format!("rule delete priority {it}\n")))
        }))?;
    }
    Ok(())
}

fn a_table_that_another_program_fills_is_followed_as_it_changes(engine: Engine) -> Result<()> {
    let rig = Rig::new(engine, &for_both_families(|_| "rule add iif p0 lookup 7".to_owned()), json!({}))?;
    let reaches = |host: usize| {
        let arrived = rig.settle(0, &assorted(0, 1, 1500), Pace::Fast)?;
        ensure!(
            arrived.len() == 12 && arrived.iter().all(|(to, _)| *to == host),
            "not all reached host {host}: {arrived:?}"
        );
        Ok(())
    };
    reaches(1)?;
    let many = (0..5000).map(|number| format!("route add {}/24 via 10.0.0.2 table 7\n", behind(1, (number + 1) << 8)));
    [&rig.twins.linux, &rig.twins.ours]
        .into_iter()
        .try_for_each(|it| it.router.ip(&String::from_iter(many.clone())).map(drop))?;
    let route = |verb: &'static str, host| {
        for_both_families(move |it| format!("route {verb} {} {} table 7", prefix(it, 1, None), via(it, host)))
    };
    rig.twins.sh(&route("add", 2)).and_then(|()| reaches(2))?;
    let explained = rig.router.ask("explain 242.0.0.1 --from 241.0.0.1")?;
    ensure!(explained.contains("finds its route in table 7") && explained.contains("by p2"), "{explained}");
    rig.router.ask("restart").and_then(|_| reaches(2))?;
    rig.twins.sh(&route("replace", 0)).and_then(|()| reaches(0))?;
    // The kernel says nothing of the IPv4 routes that go with a link.
    rig.twins.sh(&(route("replace", 2) + "ip link set p2 down")).and_then(|()| reaches(1))
}

fn two_uplinks_by_source_each_keep_their_masquerade(engine: Engine) -> Result<()> {
    let script = "ip route add default via 10.0.1.2 table 1; ip route add default via 10.0.2.2 table 2
        ip rule add priority 12 from 241.0.0.2 lookup 2; ip rule add priority 11 from 241.0.0.1 lookup 1
        nft 'table ip hide { chain c { type nat hook postrouting priority 100; oifname { p1, p2 } masquerade; }; }'";
    let rig = Rig::new(engine, script, fast_flows())?;
    for uplink in [1, 2] {
        let flow = rig.fast_flow(0, Packet::new(UDP, at(false, 0, uplink, 4000), "250.0.0.1:53".parse()?))?;
        assert_eq!((flow.hosts[1], flow.next[1].destination.ip()), (uplink.into(), [10, 0, uplink, 1].into()));
    }
    Ok(())
}

fn the_rules_of_wg_quick_leave_other_traffic_fast(engine: Engine) -> Result<()> {
    let rules = "route add default dev wg0 table 51820
        rule add not fwmark 51820 table 51820
        rule add table main suppress_prefixlength 0";
    let script = format!(
        "ip tuntap add wg0 mode tun; ip link set wg0 up; sysctl -q net.ipv4.conf.all.src_valid_mark=1\n{}
         nft 'table inet wg-quick-wg0 {{
             chain preraw {{ type filter hook prerouting priority -300; iifname != wg0 ip daddr 10.7.0.2 fib saddr type != local drop; }}
             chain premangle {{ type filter hook prerouting priority -150; meta l4proto udp meta mark set ct mark; }}
             chain postmangle {{ type filter hook postrouting priority -150; meta l4proto udp mark 51820 ct mark set mark; }}
         }}'",
        for_both_families(|_| rules.to_owned())
    );
    let rig = Rig::new(engine, &script, fast_flows())?;
    rig.fast_flows([0, 1], 4000)?;
    rig.change("ip route add default via 10.0.2.2; nft flush ruleset")?;
    let private =
        Datagram::udp(behind(0, 1), [250, 0, 0, 1].into(), (1, 2), b"a secret").frame(router_mac(0), host_mac(0));
    let passed = rig.pass_frames(0, |_| vec![private.clone()])?;
    assert_eq!((passed.arrived, passed.fast), (Vec::new(), 0));
    rig.settle(0, &assorted(0, 1, 1500), Pace::Fast).map(drop)
}
