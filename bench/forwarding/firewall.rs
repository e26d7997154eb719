//! Forwarding over veth through a stateful forward chain and a masquerade, beside Linux with the same ruleset.
//!
//! A million flows need more room than conntrack has by default. That is a setting of the whole machine, so this raises
//! it while it runs and then puts it back.

use super::forwarder::{self, Forwarder};
use super::network::{EGRESS, INGRESS, Network};
use super::traffic::{Datagram, Laps, Sender};
use crate::report::{Bound, Report};
use crate::support::{Crowfly, forwarded_by_kernel, wait_until};
use anyhow::{Context, Result, ensure};
use std::collections::BTreeMap;
use std::net::Ipv4Addr;

const ROUTES: usize = 10_000;
const ROUNDS: usize = 9;
const ROOM: [(&str, &str); 2] = [("buckets", "2097152"), ("max", "2097152")];

#[derive(Clone, Copy, PartialEq)]
enum Load {
    Answered,
    /// Each packet starts a connection.
    New,
    /// They are answered, and a rule with a limit keeps them in the kernel.
    Limited,
}

/// Each with its flows, and the multiple of Linux's rate that crowfly is to reach.
const CASES: [(&str, Load, usize, f64); 4] = [
    ("10,000 flows", Load::Answered, 10_000, 5.0),
    ("10,000 flows that stay with the kernel", Load::Limited, 10_000, 0.95),
    ("a million flows", Load::Answered, 1 << 20, 3.0),
    ("new connections", Load::New, 1 << 20, 0.95),
];

/// What conntrack's settings were.
struct Room(Vec<(String, String)>);

impl Room {
    fn make() -> Result<Self> {
        let mut room = Self(Vec::new());
        for (name, value) in ROOM {
            let path = format!("/proc/sys/net/netfilter/nf_conntrack_{name}");
            room.0.push((path.clone(), std::fs::read_to_string(&path).context("run `modprobe nf_conntrack`")?));
            std::fs::write(path, value)?;
        }
        Ok(room)
    }
}

impl Drop for Room {
    fn drop(&mut self) {
        self.0.iter().for_each(|(path, value)| _ = std::fs::write(path, value));
    }
}

/// `first` comes before the rule that accepts established flows.
fn load_ruleset(network: &Network, objects: &str, first: &str) -> Result<()> {
    let ruleset = format!(
        "flush ruleset
         table ip bench {{
             {objects}
             chain forward {{
                 type filter hook forward priority 0; policy drop
                 {first}
                 ct state established,related accept
                 iifname {INGRESS} accept
             }}
             chain hide {{ type nat hook postrouting priority 100; oifname {EGRESS} masquerade; }}
         }}"
    );
    network.router.sh(&format!("nft -f - <<'END'\n{ruleset}\nEND")).map(drop)
}

/// Sends one packet of each flow, and then one answer.
fn open_flows(network: &Network) -> Result<()> {
    let (inside, outside) = (Ipv4Addr::new(10, 0, 0, 2), Ipv4Addr::new(10, 0, 1, 1));
    network.far_ends.sh("nft 'table ip mute { chain c { type filter hook prerouting priority 0; drop; }; }'")?;
    for (own, port) in [("t0", INGRESS), ("t1", EGRESS)] {
        let (sender, router) =
            (network.far_ends.enter(|| Sender::open(own))?, network.router.enter(|| Sender::open(port))?.mac);
        let datagram = |far: &Ipv4Addr| match own {
            "t0" => Datagram::udp(inside, *far, (9, 9), &[0; 18]),
            _ => Datagram::udp(*far, outside, (9, 9), &[0; 18]),
        };
        for some in network.destinations.chunks(64) {
            sender.send(&Vec::from_iter(some.iter().map(|far| datagram(far).frame(router, sender.mac))));
        }
    }
    let unanswered = network.router.sh("grep -c UNREPLIED /proc/net/nf_conntrack || true; conntrack -C")?;
    ensure!(unanswered == format!("0\n{}\n", network.destinations.len()), "not every flow is open: {unanswered}");
    Ok(())
}

fn start(network: &Network, settings: &str) -> Result<Box<Crowfly>> {
    let router = forwarder::engine(network, &format!("fast-flows: true, {settings}"))?;
    wait_until("frames to get through", || network.tester.gets_through()).map(|()| router)
}

fn measure(report: &mut Report, (name, load, flows, least): (&str, Load, usize, f64)) -> Result<()> {
    let (network, time) = (Network::with_flows(ROUTES, flows)?, super::run_time()?);
    let first = if load == Load::Limited { "limit rate 1000000000/second accept" } else { "" };
    load_ruleset(&network, "", first)?;
    network
        .router
        .sh("sysctl -q net.netfilter.nf_conntrack_udp_timeout=900 net.netfilter.nf_conntrack_udp_timeout_stream=900")?;
    let rate = || {
        let emptying = if load == Load::New { "conntrack -F 2>/dev/null" } else { "true" };
        network.router.sh(emptying)?;
        network.on_core(network.core, |tester| Ok(tester.saturate(Laps::Endless, &[64], time)? / 1e6))
    };
    if load != Load::New {
        open_flows(&network)?;
        // The kernel marks a stream as assured with its first packet after two seconds.
        std::thread::sleep(std::time::Duration::from_secs(2));
        let start = network.tester.forwarded()?;
        while network.tester.forwarded()? < start + 2 * flows as u64 {
            rate()?;
        }
    }
    let (linux, mut rates) = (Forwarder::Linux.name(), BTreeMap::<_, Vec<_>>::new());
    for _ in 0..ROUNDS {
        rates.entry(linux).or_default().push(rate()?);
        for (forwarder, settings) in [(Forwarder::Xdp, ""), (Forwarder::AfXdp, "engine: af_xdp, ")] {
            let (mut router, before) = (start(&network, settings)?, forwarded_by_kernel(&network.router)?);
            let rate = rate()?;
            let by_kernel = (forwarded_by_kernel(&network.router)? - before) as f64 / (rate * 1e6 * time.as_secs_f64());
            ensure!((by_kernel < 0.01) == (load == Load::Answered), "the kernel forwarded {by_kernel:.2} of {name}");
            rates.entry(forwarder.name()).or_default().push(rate);
            router.stop()?;
        }
    }
    let flowtable = format!("flowtable known {{ hook ingress priority 0; devices = {{ {INGRESS}, {EGRESS} }}; }}");
    match (load == Load::Answered).then(|| load_ruleset(&network, &flowtable, "ct state established flow add @known")) {
        Some(Ok(())) => _ = rates.insert("Linux with a flowtable", (0..ROUNDS).map(|_| rate()).collect::<Result<_>>()?),
        Some(Err(_)) => report.note(format!("This kernel has no flowtable, so that is left out for {name}.")),
        None => {}
    }
    let title = format!("A stateful firewall and a masquerade, {name}");
    rates.iter().for_each(|(subject, rates)| _ = report.figure(&title, subject, "Mpps", rates));
    report.target_by_rounds(
        &format!("{name}: crowfly ÷ Linux"),
        &rates[Forwarder::Xdp.name()],
        &rates[linux],
        Bound::AtLeast(least),
    );
    Ok(())
}

/// `CROWFLY_BENCH_MEASURES` narrows it to the cases whose numbers it lists, from 1.
pub fn run(report: &mut Report) -> Result<()> {
    const KEYS: [&str; 4] = ["1", "2", "3", "4"];
    let (cases, _room) = (super::chosen("CROWFLY_BENCH_MEASURES", &[0, 1, 2, 3], |place| KEYS[place])?, Room::make()?);
    cases.into_iter().try_for_each(|place| measure(report, CASES[place]))
}
