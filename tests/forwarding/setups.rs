//! A kernel router and crowfly get the same firewall, IPsec policy or other set-up, and then the same packets.

use crate::network::Network;
use crate::router::{Engine, balanced, total, view};
use crate::support::{Crowfly, crowfly, wait_for, wait_until};
use crate::traffic::Datagram;
use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};

on_both_engines!(
    every_setup_holds_from_the_first_packet,
    every_setup_is_followed_as_it_comes_and_goes,
    accepting_the_bypass_waives_all_but_ipsec,
);

/// Flows by their letters: the host that sends, the source and the destination.
const FLOWS: [(char, usize, [u8; 4], [u8; 4]); 6] = [
    ('A', 0, [241, 1, 0, 1], [242, 1, 0, 1]),
    ('B', 0, [241, 2, 0, 1], [242, 2, 0, 1]),
    ('C', 0, [241, 1, 0, 1], [243, 1, 0, 1]),
    ('D', 1, [242, 1, 0, 1], [241, 1, 0, 1]),
    ('E', 2, [243, 1, 0, 1], [241, 2, 0, 1]),
    // The main table has no route for this one.
    ('F', 0, [241, 3, 0, 1], [250, 0, 0, 1]),
];
const ALL: &str = "ABCDE";
const PACKETS: usize = 5;

pub struct Setup {
    pub apply: &'static str,
    pub undo: &'static str,
    /// How the router must name it. Empty if it must cost nothing.
    pub named: &'static str,
    /// The flows that must leave the fast path. Every other must stay on it.
    pub slow: &'static str,
}

pub const fn setup(apply: &'static str, undo: &'static str, named: &'static str, slow: &'static str) -> Setup {
    Setup { apply, undo, named, slow }
}

const NFT: &str = "nft flush ruleset";
const XFRM: &str = "ip xfrm policy flush";
const PROTECT: &str =
    "ip xfrm policy add src 241.1.0.0/16 dst 242.1.0.0/16 dir out tmpl src 10.0.1.1 dst 10.0.1.2 proto esp mode tunnel";

#[rustfmt::skip]
const SETUPS: &[Setup] = &[
    setup(PROTECT, XFRM, "IPsec policy src 241.1.0.0/16 dst 242.1.0.0/16 dir out", "A"),
    setup("ip xfrm policy add dst 241.0.0.0/8 dir fwd tmpl proto esp mode transport", XFRM, "dir fwd", "DE"),
    setup("ip xfrm policy add src 241.2.0.0/16 dir out action block", XFRM, "src 241.2.0.0/16", "B"),
    setup("ip xfrm policy setdefault fwd block", "ip xfrm policy setdefault fwd accept", "default of block", ALL),
    setup("ip xfrm policy add src 0.0.0.0/0 dir out action allow
           ip xfrm policy add src 0.0.0.0/0 dir fwd if_id 7 tmpl proto esp mode transport
           ip xfrm policy add src fd00::/64 dir out action block", XFRM, "", ""),
    setup("nft 'table inet guard { chain transit { type filter hook forward priority 0; ip daddr 242.1.0.1 drop; }; }'", NFT, "guard", "A"),
    setup("nft 'table ip closed { chain c { type filter hook prerouting priority 0; policy drop; }; }'", NFT, "closed", ALL),
    setup("nft 'table ip hide { chain c { type nat hook postrouting priority 100; oif p1 masquerade; }; }'", NFT, "hide", ALL),
    setup("nft 'table netdev early { chain c { type filter hook ingress device p1 priority 0; drop; }; }'", NFT, "early", "D"),
    setup("nft 'table inet both { chain c { type filter hook ingress device p2 priority 0; policy drop; }; }'", NFT, "both", "E"),
    setup("nft 'table netdev late { chain c { type filter hook egress device p1 priority 0; ip dscp set 7; }; }'", NFT, "late", "AB"),
    setup("nft 'table inet own { chain in { type filter hook input priority 0; policy drop; ct state established accept; }
                                 chain empty { type filter hook forward priority 0; }; }
                table ip6 six { chain c { type filter hook forward priority 0; policy drop; }; }
                table bridge lan { chain c { type filter hook forward priority 0; policy drop; }; }
                table ip asleep { flags dormant; chain c { type filter hook forward priority 0; policy drop; }; }'
           iptables-legacy -A INPUT -p tcp --dport 23 -j DROP", "nft flush ruleset; iptables-legacy -F", "", ""),
    setup("iptables-legacy -A FORWARD -s 241.2.0.1 -j DROP", "iptables-legacy -F", "FORWARD", ALL),
    setup("iptables-legacy -P FORWARD DROP", "iptables-legacy -P FORWARD ACCEPT", "FORWARD", ALL),
    setup("iptables-legacy -t raw -A PREROUTING -i p1 -j DROP", "iptables-legacy -t raw -F", "table raw", ALL),
    setup("tc qdisc add dev p1 root tbf rate 1mbit burst 10k limit 1", "tc qdisc delete dev p1 root", "qdisc tbf", "AB"),
    setup("tc qdisc add dev p0 ingress
           tc filter add dev p0 ingress protocol ip u32 match ip src 241.2.0.1 action mirred egress redirect dev p2",
          "tc qdisc delete dev p0 ingress", "u32 filter on its ingress", "ABC"),
    setup("tc qdisc add dev p2 clsact; tc filter add dev p2 egress bpf da bytecode '1,6 0 0 2'",
          "tc filter delete dev p2 egress; tc qdisc delete dev p2 clsact", "bpf filter on its egress", "C"),
    setup("tc qdisc add dev p0 clsact; tc filter add dev p0 ingress protocol ipv6 bpf da bytecode '1,6 0 0 2'
           tc qdisc add dev lo root tbf rate 1mbit burst 10k limit 1", "tc qdisc delete dev p0 clsact; tc qdisc delete dev lo root", "", ""),
    setup("ip route add default via 10.0.2.2 table 7; ip rule add fwmark 1 table 7 priority 777
           ip rule add iif lo table 7 priority 778; ip -6 rule add from fd00::/64 table 7 priority 779",
          "ip rule delete priority 777; ip rule delete priority 778; ip -6 rule delete priority 779; ip route flush table 7", "", ""),
];

/// A start turns forwarding on, so these are only for a running router.
#[rustfmt::skip]
const SETTINGS: &[Setup] = &[
    setup("sysctl net.ipv4.ip_forward=0", "sysctl net.ipv4.ip_forward=1", "p2.forwarding being 0", ALL),
    setup("sysctl net.ipv4.conf.p1.forwarding=0", "sysctl net.ipv4.conf.p1.forwarding=1", "p1.forwarding being 0", "D"),
    setup("sysctl net.ipv4.conf.p1.route_localnet=1", "sysctl net.ipv4.conf.p1.route_localnet=0", "route_localnet on p1", ""),
];

/// The same network twice: Linux routes in the first.
pub struct Twins {
    pub linux: Network,
    pub ours: Network,
    /// A new one for each comparison, so that no connection is known from the last.
    port: std::cell::Cell<u16>,
}

impl Twins {
    pub fn new(engine: Engine) -> Result<Self> {
        let twins = Self { linux: Network::new(engine)?, ours: Network::new(engine)?, port: 2000.into() };
        twins.linux.route_by_kernel()?;
        twins.ours.router.sysctl("net.ipv4.ip_forward", "1")?;
        let neighbor = |host| format!("ip neighbor add 10.0.{host}.2 lladdr 02:00:00:00:0{host}:02 dev p{host}\n");
        twins.sh(&String::from_iter((0..3).map(neighbor)))?;
        Ok(twins)
    }

    pub fn sh(&self, script: &str) -> Result<()> {
        [&self.linux, &self.ours].iter().try_for_each(|network| network.router.sh(script).map(drop))
    }

    pub fn start(&self, extra: Value) -> Result<Crowfly> {
        let router = crowfly(&self.ours.router, &self.ours.config(extra))?;
        wait_until("the routes", || Ok(router.counters()?.routes.settled))?;
        Ok(router)
    }

    /// Sends every flow through both. The same must come out, and only the `slow` ones may leave the fast path.
    pub fn compare(&self, router: &Crowfly, slow: &str) -> Result<()> {
        self.port.set(self.port.get() + 1);
        let by_engine = || anyhow::Ok(total(&balanced(router)?, |port| port.forwarded));
        let mut before = by_engine()?;
        for (letter, from, source, destination) in FLOWS {
            let datagram =
                Datagram::udp(source.into(), destination.into(), (self.port.get(), 9), b"a secret").checksummed();
            for host in [&self.linux, &self.ours].map(|network| &network.hosts[from]) {
                host.sender.send(&host.frames(&vec![datagram.clone(); PACKETS]));
            }
            let (mut expected, mut seen) = (Vec::new(), Vec::new());
            let counted = wait_for(&format!("flow {letter} to fare as in Linux"), || {
                let counted = by_engine()?;
                expected.extend(arrivals(&self.linux));
                seen.extend(arrivals(&self.ours));
                ensure!(seen == expected, "{seen:?} in place of {expected:?}");
                Ok(counted)
            })?;
            let due = if letter == 'F' || slow.contains(letter) { 0 } else { PACKETS as u64 };
            let taken = counted - std::mem::replace(&mut before, counted);
            ensure!(taken == due, "flow {letter}: the fast path took {taken} packets, and not {due}");
        }
        Ok(())
    }

    /// Each with a router that starts after it.
    pub fn before_the_start(&self, setups: &[Setup]) -> Result<()> {
        for Setup { apply, undo, named, slow } in setups {
            self.sh(apply)?;
            let mut router = self.start(json!({}))?;
            self.compare(&router, slow).context(*apply)?;
            let log = router.log();
            ensure!(log.contains(named) && log.contains("the kernel handles") != named.is_empty(), "{apply}: {log}");
            router.stop()?;
            self.sh(undo)?;
        }
        Ok(())
    }

    pub fn while_running(&self, router: &Crowfly, setups: &[Setup]) -> Result<()> {
        let detours = || {
            (0..3).map(|port| Ok(view(router, &format!("p{port}"))?.kernel_path.concat())).collect::<Result<String>>()
        };
        for Setup { apply, undo, named, slow } in setups {
            self.sh(apply)?;
            wait_until(&format!("{named:?} to be named"), || Ok(detours()?.contains(named)))?;
            self.compare(router, slow).context(*apply)?;
            self.sh(undo)?;
            wait_until(&format!("{named:?} to go"), || Ok(detours()?.is_empty()))?;
        }
        self.compare(router, "")
    }
}

/// But for ICMP errors, and for what is random in ESP.
fn arrivals(network: &Network) -> Vec<String> {
    let describe = |(host, frame): (usize, crate::traffic::Frame)| match frame.datagram()? {
        Datagram { protocol: Datagram::ICMP, .. } => None,
        Datagram { protocol: 50, source, destination, payload, .. } => {
            Some(format!("{host}: ESP {source} {destination} {}", payload.len()))
        }
        _ => Some(format!("{host}: {frame:?}")),
    };
    network.arrivals().into_iter().filter_map(describe).collect()
}

fn every_setup_holds_from_the_first_packet(engine: Engine) -> Result<()> {
    // Both engines leave a packet to the kernel by the same code, and a start costs three times as much on this one.
    let twins = Twins::new(engine)?;
    SETUPS.chunks(1).step_by(if engine == Engine::Xdp { 4 } else { 1 }).try_for_each(|it| twins.before_the_start(it))
}

fn every_setup_is_followed_as_it_comes_and_goes(engine: Engine) -> Result<()> {
    let twins = Twins::new(engine)?;
    let router = twins.start(json!({}))?;
    twins.while_running(&router, SETUPS)?;
    twins.while_running(&router, SETTINGS)
}

fn accepting_the_bypass_waives_all_but_ipsec(engine: Engine) -> Result<()> {
    let twins = Twins::new(engine)?;
    twins.sh(PROTECT)?;
    twins.ours.router.sh(&["guard", "qdisc tbf"].map(|name| named(name).apply).join("\n"))?;
    twins.ours.router.ip("rule add from 241.2.0.0/16 blackhole priority 777")?;
    let router = twins.start(json!({"dataplane": {"accept-bypass": true}}))?;
    twins.compare(&router, "A")?;
    assert!(twins.ours.doctor(&router, true)?.contains("bypassed, as configured: ip rule 777"));
    twins.linux.router.sh(&["guard", "qdisc tbf"].map(|name| named(name).apply).join("\n"))?;
    twins.linux.router.ip("rule add from 241.2.0.0/16 blackhole priority 777")?;
    router.reload(&twins.ours.config(json!({})))?;
    twins.compare(&router, "AB")
}

fn named(name: &str) -> &'static Setup {
    SETUPS.iter().find(|setup| setup.named == name).expect("a set-up of that name")
}

#[test]
fn the_log_show_explain_doctor_and_a_metric_name_what_is_slow_and_why() -> Result<()> {
    let network = Network::new(Engine::Auto)?;
    network.router.sh(PROTECT)?;
    let router = network.start(json!({"metrics": {"listen": "127.0.0.1:9489"}}))?;
    let (traffic, rule) =
        ("packets from 241.1.0.0/16 to 242.1.0.0/16", "the IPsec policy src 241.1.0.0/16 dst 242.1.0.0/16 dir out");
    for said in
        [router.log(), router.ask("show interfaces")?, router.ask("explain 242.1.2.3")?, network.doctor(&router, true)?]
    {
        assert!(said.contains(&format!("the kernel handles {traffic}, because of {rule}")), "{said}");
    }
    assert!(!router.ask("explain 242.2.2.3")?.contains("IPsec"));
    let metrics = network.router.sh("printf 'GET /metrics HTTP/1.0\\r\\n\\r\\n' | socat -t 30 - TCP:127.0.0.1:9489")?;
    assert!(
        metrics
            .contains(&format!("crowfly_kernel_path_info{{cause=\"ipsec\",rule=\"{rule}\",traffic=\"{traffic}\"}} 1")),
        "{metrics}"
    );
    Ok(())
}

#[test]
fn a_restart_runs_beside_a_new_nat_rule_and_is_refused_if_the_next_run_would_fail() -> Result<()> {
    let twins = Twins::new(Engine::Auto)?;
    let router = twins.start(json!({}))?;
    twins.sh(named("hide").apply)?;
    router.ask("restart")?;
    twins.compare(&router, ALL)?;
    let _taken = twins.ours.router.enter(|| Ok(std::net::TcpListener::bind("127.0.0.1:9489")?))?;
    for (extra, cause) in [
        (json!({"dataplane": {"cpus": [1023]}}), "no CPU 1023"),
        (json!({"interfaces": {"p0": null, "p1": null, "p2": null, "p7": {}}}), "no interface p7"),
        (json!({"metrics": {"listen": "127.0.0.1:9489"}}), "cannot listen"),
    ] {
        std::fs::write(router.config_path(), twins.ours.config(extra))?;
        let refusal = format!("{:#}", router.ask("restart").expect_err("it restarted"));
        assert!(refusal.contains("would not start again") && refusal.contains(cause), "{refusal}");
    }
    twins.compare(&router, ALL)
}

/// Loads a program that only returns `verdict`.
#[allow(unsafe_code)]
pub fn program_that_returns(kind: u32, attachment: u32, verdict: u8) -> Result<std::os::fd::OwnedFd> {
    use libbpf_rs::libbpf_sys::{bpf_prog_load, bpf_prog_load_opts};
    let code: [[u8; 8]; 2] = [[0xb7, 0, 0, 0, verdict, 0, 0, 0], [0x95, 0, 0, 0, 0, 0, 0, 0]];
    let mut options = bpf_prog_load_opts {
        sz: size_of::<bpf_prog_load_opts>() as _,
        expected_attach_type: attachment,
        ..Default::default()
    };
    // SAFETY: the strings end in zero, `code` holds two instructions, and the descriptor is new.
    unsafe {
        let program = bpf_prog_load(kind, c"verdict".as_ptr(), c"GPL".as_ptr(), code.as_ptr().cast(), 2, &mut options);
        ensure!(program >= 0, "the kernel refused the program: {program}");
        Ok(std::os::fd::FromRawFd::from_raw_fd(program))
    }
}

/// Attaches a program in the router's namespace for as long as the result is held.
#[allow(unsafe_code)]
pub fn attach(
    network: &Network,
    program: &std::os::fd::OwnedFd,
    interface: Option<&str>,
    attachment: u32,
    options: libbpf_rs::libbpf_sys::bpf_link_create_opts,
) -> Result<std::os::fd::OwnedFd> {
    use std::os::fd::{AsRawFd, FromRawFd};
    let options = libbpf_rs::libbpf_sys::bpf_link_create_opts { sz: size_of_val(&options) as _, ..options };
    let address = std::ptr::from_ref(&options).expose_provenance();
    network.router.enter(|| {
        let index = interface.map_or(Ok(0), nix::net::if_::if_nametoindex)?;
        // SAFETY: the options are whole and outlive the thread, and the descriptor is new.
        unsafe {
            let options = std::ptr::with_exposed_provenance(address);
            let link = libbpf_rs::libbpf_sys::bpf_link_create(program.as_raw_fd(), index as i32, attachment, options);
            ensure!(link >= 0, "the kernel refused the link: {link}");
            Ok(FromRawFd::from_raw_fd(link))
        }
    })
}
