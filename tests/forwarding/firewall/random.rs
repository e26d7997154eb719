//! Random rulesets. Whatever skips the kernel must fare as in Linux, and be seen by no counter that Linux's would.

use super::packet::{ACK, Packet, SYN, TCP, UDP, at, of_router};
use super::rig::{Flow, Rig, fast_flows};
use crate::router::Engine;
use anyhow::{Context, Result};
use fastrand::Rng;
use serde_json::json;

on_both_engines!(stateless_rules_pass_what_linux_does, stateful_rules_pass_what_linux_does);

const PORTS: [u16; 5] = [53, 80, 443, 5000, 8080];
const CHAINS: usize = 3;

/// `CROWFLY_TEST_SEEDS` asks for more rulesets.
fn seeds(engine: Engine) -> impl Iterator<Item = u64> {
    let count = std::env::var("CROWFLY_TEST_SEEDS").map_or(24, |text| text.parse().expect("a number"));
    (0..count).map(move |seed| 2 * seed + u64::from(engine == Engine::Xdp))
}

struct Writer {
    random: Rng,
    is_stateful: bool,
}

impl Writer {
    fn any<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.random.usize(..choices.len())].clone()
    }

    fn address(&mut self, is_ipv6: bool) -> String {
        let behind = at(is_ipv6, self.random.usize(..3), self.random.u8(1..10), 0).ip();
        let own = if is_ipv6 { "2001:db8:1::1" } else { "10.0.1.1" }.parse().unwrap();
        self.any(&[behind, behind, behind, behind, own, of_router(is_ipv6, 0).ip()]).to_string()
    }

    fn prefix(&mut self, is_ipv6: bool) -> String {
        let length = self.any(if is_ipv6 { &[36, 40, 64, 125, 127, 128] } else { &[7, 8, 24, 29, 31, 32] });
        format!("{}/{length}", self.address(is_ipv6)).parse::<ipnet::IpNet>().unwrap().trunc().to_string()
    }

    fn interface(&mut self) -> &'static str {
        self.any(&["p0", "p1", "p2"])
    }

    fn test(&mut self, is_ipv6: bool) -> String {
        let (ip, side, not) = (if is_ipv6 { "ip6" } else { "ip" }, self.any(&['s', 'd']), self.any(&["", "", "!="]));
        let (port, way, interface) = (self.any(&PORTS), self.any(&["iif", "oif"]), self.interface());
        let range = [2, 6].map(|number| at(is_ipv6, usize::from(port) % 3, number, 0).ip());
        match self.random.u8(..if self.is_stateful { 21 } else { 18 }) {
            0 | 1 => format!("{ip} {side}addr {not} {}", self.prefix(is_ipv6)),
            2 => format!("{ip} {side}addr {not} {{ {}, {} }}", self.prefix(is_ipv6), self.prefix(is_ipv6)),
            3 => format!("{ip} {side}addr {not} {}-{}", range[0], range[1]),
            4 => format!("{ip} saddr {} {ip} daddr {}", self.address(is_ipv6), self.address(is_ipv6)),
            5 => format!("th {side}port {} {port}", self.any(&["", "!=", "<", "<=", ">", ">="])),
            6 => format!("th {side}port {not} {{ 1-{}, {port} }}", self.any(&[52, 79])),
            7 => format!(
                "{ip} daddr . th dport {not} {{ {} . {port}, {} . 1-52 }}",
                self.prefix(is_ipv6),
                self.prefix(is_ipv6)
            ),
            8 => format!("{way}{} {not} {interface}", self.any(&["", "name"])),
            9 => format!("{way}name {not} {}", self.any(&["{ p0, p2 }", "\"p*\"", "\"q*\""])),
            10 => format!("iifname . oifname {not} {{ {interface} . {} }}", self.interface()),
            11 => format!("meta l4proto {not} {}", self.any(&["tcp", "udp", "{ tcp, 47 }"])),
            12 => format!("@th,104,8 & {} == {}", self.any(&[2, 18]), self.any(&[0, 2])),
            13 => format!("meta mark {not} {}", self.random.u8(..2)),
            14 => format!("{ip} {side}addr {not} @{ip}-list"),
            15 if is_ipv6 => self
                .any(&["exthdr frag exists", "exthdr frag missing", "frag more-fragments 1", "ip6 nexthdr 44"])
                .to_owned(),
            15 => self
                .any(&[
                    "ip frag-off & 0x1fff != 0",
                    "ip frag-off & 0x4000 == 0",
                    "ip protocol != 47",
                    "ip daddr & 0.0.0.3 == 0.0.0.1",
                ])
                .to_owned(),
            16 => self
                .any(&["meta length > 1000", "@th,0,32 0x13880050", "@th,0,8 0x13", "@th,16,16 & 0xff00 == 0"])
                .to_owned(),
            17 => format!("meta nfproto {not} ipv6"),
            18 => format!(
                "ct state {}",
                self.any(&["established", "new,invalid", "{ established, related }", "!= established"])
            ),
            19 => format!("ct mark {not} {}", self.any(&["0", "1", "{ 1, 2 }"])),
            _ => self.any(&["ct status dnat", "ct direction reply", "ct mark & 2 == 2"]).to_owned(),
        }
    }

    /// A chain leads only to those after it.
    fn verdict(&mut self, first: usize) -> String {
        match self.random.u8(..8) {
            0..3 if first < CHAINS => {
                format!("{} c{}", self.any(&["jump", "jump", "goto"]), self.random.usize(first..CHAINS))
            }
            _ => self.any(&["accept", "drop", "drop", "return"]).to_owned(),
        }
    }

    fn rule(&mut self, first: usize) -> String {
        let is_ipv6 = self.random.bool();
        let tests = Vec::from_iter((0..self.random.u8(1..4)).map(|_| self.test(is_ipv6))).join(" ");
        let action = match self.random.u8(..12) {
            0 | 1 => "counter name seen".to_owned(),
            2 => "meta mark set 1".to_owned(),
            3 if self.is_stateful => format!("ct mark set {}", self.random.u8(..3)),
            4 => format!("iifname vmap {{ p0 : {}, p1 : {} }}", self.verdict(first), self.verdict(first)),
            5 => format!("th dport vmap {{ 1-80 : {}, 443 : {} }}", self.verdict(first), self.verdict(first)),
            _ => self.verdict(first),
        };
        format!("{tests} {action}\n")
    }

    fn in_iptables(&mut self) -> String {
        let (is_ipv6, not, port) = (self.random.bool(), self.any(&["", "!"]), self.any(&PORTS));
        let test = match self.random.u8(..if self.is_stateful { 8 } else { 5 }) {
            0 => format!("-p udp -m multiport {not} --{}ports {port},1:52", self.any(&["s", "d", ""])),
            1 => format!("-p tcp {not} --dport {port}:6000 --tcp-flags SYN,ACK {}", self.any(&["SYN", "ACK"])),
            2 => format!("{not} -s {} -o {}", self.prefix(is_ipv6), self.interface()),
            3 => format!("-m mark {not} --mark 1/1 -i p+"),
            4 => format!("-p udp {not} --sport {port}"),
            5 => format!(
                "-m conntrack {not} --ctstate {}",
                self.any(&["NEW", "ESTABLISHED,RELATED", "DNAT", "INVALID,UNTRACKED"])
            ),
            6 => format!("-m connmark {not} --mark 1"),
            _ => format!("-m state {not} --state ESTABLISHED -d {}", self.prefix(is_ipv6)),
        };
        format!(
            "ip{}tables-nft -A FORWARD {test} -j {}\n",
            if is_ipv6 { "6" } else { "" },
            self.any(&["DROP", "DROP", "ACCEPT"])
        )
    }

    fn script(&mut self) -> String {
        let mut text = format!(
            "counter seen {{ }}
             set ip-list {{ type ipv4_addr; flags interval; elements = {{ {} }}; }}
             set ip6-list {{ type ipv6_addr; elements = {{ {} }}; }}\n",
            self.prefix(false),
            self.address(true)
        );
        let hooks =
            [("prerouting", [-300, -150, -100, 0]), ("forward", [-150, 0, 0, 10]), ("postrouting", [0, 99, 100, 200])];
        for chain in (0..CHAINS).rev() {
            text += &format!(
                "chain c{chain} {{\n{}}}\n",
                String::from_iter((0..self.random.u8(..4)).map(|_| self.rule(chain + 1)))
            );
        }
        for (hook, priorities) in hooks {
            let (priority, rules) =
                (self.any(&priorities), String::from_iter((0..self.random.u8(..4)).map(|_| self.rule(0))));
            let ending =
                self.any(&["", "", "", "policy drop; iifname != p2 accept"]).split_once("; ").unwrap_or_default();
            text += &format!(
                "chain {hook} {{\ntype filter hook {hook} priority {priority}\n{}\n{rules}{}\n}}\n",
                ending.0, ending.1
            );
        }
        let iptables =
            String::from_iter((0..self.random.u8(..3) * u8::from(self.random.bool())).map(|_| self.in_iptables()));
        format!(
            "nft -f - <<'END'\ntable ip filter\ntable ip6 filter\ntable inet dice\n\
             delete table ip filter\ndelete table ip6 filter\ndelete table inet dice\ntable inet dice {{\n{text}}}\nEND\n{iptables}"
        )
    }

    /// `nft` refuses tests that contradict each other.
    fn load(&mut self, rig: &Rig) -> Result<String> {
        let mut scripts = std::iter::repeat_with(|| self.script()).take(50);
        let script = scripts.find(|it| rig.twins.linux.router.sh(it).is_ok()).context("nft refuses every ruleset")?;
        rig.change(&script).map(|()| script)
    }
}

fn count_alike(rig: &Rig) {
    let [linux, ours] =
        [&rig.twins.linux, &rig.twins.ours].map(|it| it.router.sh("nft list counter inet dice seen").unwrap());
    assert_eq!(ours, linux);
}

/// What the routers themselves and the hosts say would be counted too, and differs.
const QUIET: &str =
    "nft 'table inet quiet { chain c { type filter hook prerouting priority -400; meta l4proto { icmp, icmpv6 } drop; }
                                          chain d { type filter hook output priority -400; drop; }; }'";

fn stateless_rules_pass_what_linux_does(engine: Engine) -> Result<()> {
    // The setting lets iptables' counters be skipped.
    let rig = Rig::new(engine, QUIET, if engine == Engine::Xdp { fast_flows() } else { json!({}) })?;
    let (mut fast, mut lost) = (0, 0);
    for seed in seeds(engine) {
        let mut writer = Writer { random: Rng::with_seed(seed), is_stateful: false };
        let script = writer.load(&rig)?;
        for from in 0..3 {
            let mut packet = |number| {
                let (is_ipv6, to) = (writer.random.bool(), (from + writer.random.usize(1..3)) % 3);
                let [source, destination] =
                    [from, to].map(|host| at(is_ipv6, host, writer.random.u8(1..10), writer.any(&PORTS)));
                let packet = Packet::new(writer.any(&[TCP, TCP, UDP, UDP, 47]), source, destination);
                let packet = Packet {
                    flags: writer.any(&[SYN, ACK, SYN | ACK]),
                    data: writer.any(&[0, 40, 1400]),
                    numbers: [number, 1],
                    ..packet
                };
                (packet, (packet.data == 40).then_some(writer.any(&[8, 24, 1000])))
            };
            let packets = Vec::from_iter((0..40).map(&mut packet));
            let frames =
                |host: &_| Vec::from_iter(packets.iter().flat_map(|(packet, piece)| packet.in_pieces(host, *piece)));
            let passed = rig.pass_frames(from, frames).with_context(|| format!("seed {seed}: {script}"))?;
            (fast, lost) = (fast + passed.fast, lost + frames(&rig.twins.ours.hosts[0]).len() - passed.arrived.len());
        }
        count_alike(&rig);
    }
    assert!(fast > 500 && lost > 500, "the rulesets prove little: {fast} packets were fast, and {lost} were dropped");
    Ok(())
}

fn stateful_rules_pass_what_linux_does(engine: Engine) -> Result<()> {
    let rig = super::at_home(engine)?;
    rig.change(&format!("{QUIET}; sysctl -q net.netfilter.nf_conntrack_udp_timeout=600 net.netfilter.nf_conntrack_udp_timeout_stream=600"))?;
    let mut flows = Vec::<Flow>::new();
    for (number, (is_ipv6, protocol)) in (1..).zip([(false, UDP), (false, TCP), (true, UDP), (true, TCP)]) {
        for (from, destination) in [
            (0, at(is_ipv6, 2, 4, 53)),
            (0, at(is_ipv6, 1, 7, 443)),
            (1, of_router(is_ipv6, 8080)),
            (2, of_router(is_ipv6, 8080)),
        ] {
            let flow = rig.fast_flow(from, Packet::new(protocol, at(is_ipv6, from, number, 5000), destination))?;
            // The kernel of the other router checks windows, and a rule may drop what would move them.
            flows.push(Flow { next: flow.next.map(|it| Packet { data: 0, ..it }), ..flow });
        }
    }
    let (mut fast, mut lost) = (0, 0);
    for seed in seeds(engine) {
        let script = Writer { random: Rng::with_seed(seed), is_stateful: true }.load(&rig)?;
        for from in [0, 1, 2, 0, 1, 2] {
            let own = flows
                .iter()
                .flat_map(|flow| [0, 1].into_iter().filter(|it| flow.hosts[*it] == from).map(|it| flow.next[it]));
            let packets = Vec::from_iter(own.flat_map(|packet| [packet; 4]));
            let passed = rig.pass(from, &packets).with_context(|| format!("seed {seed}: {script}"))?;
            (fast, lost) = (fast + passed.fast, lost + packets.len() - passed.arrived.len());
            // A new mark acts when the lease of the other direction has ended.
            std::thread::sleep(std::time::Duration::from_millis(if script.contains("ct mark set") { 70 } else { 0 }));
        }
        count_alike(&rig);
    }
    assert!(fast > 500 && lost > 500, "the rulesets prove little: {fast} packets were fast, and {lost} were dropped");
    Ok(())
}
