//! Forwarding over veth by `ip rule`, between two bridges, from one VXLAN into another, and beside IPsec.
//!
//! Each is held against Linux with the same set-up, and against the same router without it.

use super::forwarder::Forwarder;
use super::measure::MANY_ROUTES;
use super::network::{INGRESS, Links, Network};
use super::traffic::Laps;
use crate::report::{Bound, Report};
use crate::support::wait_until;
use anyhow::Result;
use crowfly::internals::net::Family;

const ROUNDS: usize = 11;

/// The load matches none of the first eight. The last two each take a quarter of it to a table that has its routes.
const RULES: &str = "rule add priority 1 from 192.0.2.0/24 lookup 101
    rule add priority 2 from 198.51.100.0/24 lookup 102
    rule add priority 3 to 203.0.113.0/24 blackhole
    rule add priority 4 iif r1 from 10.0.0.0/8 lookup 101
    rule add priority 5 tos 0x10 lookup 102
    rule add priority 6 ipproto tcp dport 25 prohibit
    rule add priority 7 ipproto udp dport 5060-5061 lookup 101
    rule add priority 8 fwmark 7 lookup 102
    rule add priority 9 to 240.0.0.0/6 lookup 101
    rule add priority 10 from 10.0.0.0/24 to 244.0.0.0/6 lookup 102";

pub fn saturate(network: &Network) -> Result<f64> {
    let time = super::run_time()?;
    network.on_core(network.core, |tester| Ok(tester.saturate(Laps::Endless, &[64], time)? / 1e6))
}

fn rate(network: &Network, forwarder: Forwarder) -> Result<f64> {
    let running = forwarder.start(network)?;
    if let super::forwarder::Running::Crowfly(router, _) = &running {
        // Its program gets the feature a moment after the rules have been read.
        let is_needed = forwarder == Forwarder::Xdp && network.router.ip("rule")?.contains("lookup 101");
        wait_until("the program", || Ok(!is_needed || router.ask("show interfaces --json")?.contains("\"rules\"")))?;
    }
    let rate = saturate(network)?;
    running.stop(network).map(|()| rate)
}

/// `targets` are for the default engine: its share of the plain rate, and its multiple of Linux's.
fn compare(report: &mut Report, name: &str, network: &Network, targets: [Option<f64>; 2]) -> Result<()> {
    let plain = Network::new(Family::Ipv4, network.routes.len())?;
    let all = [Forwarder::Xdp, Forwarder::AfXdp, Forwarder::Linux];
    let forwarders = super::chosen("CROWFLY_BENCH_FORWARDERS", &all, Forwarder::key)?;
    let mut rates = vec![[Vec::new(), Vec::new()]; forwarders.len()];
    for _ in 0..ROUNDS {
        for (forwarder, [without, with]) in forwarders.iter().zip(&mut rates) {
            without.push(rate(&plain, *forwarder)?);
            with.push(rate(network, *forwarder)?);
        }
    }
    let measure = format!("64-byte frames, 500,000 routes, {name}");
    for (forwarder, [without, with]) in forwarders.iter().zip(&rates) {
        report.figure(&measure, &format!("{}, plain", forwarder.name()), "Mpps", without);
        report.figure(&measure, forwarder.name(), "Mpps", with);
    }
    if let [[without, with], _, [_, linux]] = &rates[..] {
        for ((peer, rates), least) in [("plain", without), ("Linux", linux)].into_iter().zip(targets) {
            let name = format!("{name}: crowfly ÷ {peer}");
            match least {
                Some(least) => report.target_by_rounds(&name, with, rates, Bound::AtLeast(least)),
                None => _ = report.ratio_by_rounds(&name, with, rates),
            }
        }
    }
    Ok(())
}

pub fn run_rules(report: &mut Report) -> Result<()> {
    let network = Network::new(Family::Ipv4, MANY_ROUTES)?;
    let in_table = |(prefix, gateway): &(ipnet::Ipv4Net, usize)| {
        let table = 101 + (prefix.addr().octets()[0] - 240) / 4;
        (table <= 102).then(|| format!("route add {prefix} via 10.0.1.{} table {table}\n", 2 + gateway))
    };
    network.router.ip(&(String::from_iter(network.routes.iter().filter_map(in_table)) + RULES))?;
    compare(report, "ten rules and three tables", &network, [Some(0.85), None])
}

pub fn run_bridge(report: &mut Report) -> Result<()> {
    compare(
        report,
        "from one bridge to another",
        &Network::on(Links::Bridges, Family::Ipv4, MANY_ROUTES)?,
        [Some(0.85), None],
    )
}

pub fn run_vxlan(report: &mut Report) -> Result<()> {
    compare(
        report,
        "out of one VXLAN and into another",
        &Network::on(Links::Vxlans, Family::Ipv4, MANY_ROUTES)?,
        [None, Some(5.0)],
    )
}

/// The first policy is for other traffic than the load. The second is for the load, and is optional, so that the kernel
/// forwards in clear text. A cipher would only make crowfly's share smaller.
pub fn run_ipsec(report: &mut Report) -> Result<()> {
    let network = Network::new(Family::Ipv4, MANY_ROUTES)?;
    let policy = |selector| format!("xfrm policy add {selector} dir fwd tmpl proto esp mode transport level use");
    network.router.ip(&policy("src 10.0.0.0/8 dst 192.168.0.0/16"))?;
    compare(report, "beside an IPsec policy", &network, [Some(0.98), None])?;
    network.router.ip(&policy("src 10.0.0.0/8 dst 240.0.0.0/4"))?;
    let (mut linux, mut ours) = (Vec::new(), Vec::new());
    for _ in 0..ROUNDS {
        linux.push(saturate(&network)?);
        let mut router = super::forwarder::engine(&network, "")?;
        ours.push(saturate(&network)?);
        anyhow::ensure!(
            router.counters()?.ports.iter().any(|it| it.name == INGRESS && it.forwarded == 0),
            "it skipped IPsec"
        );
        router.stop()?;
    }
    report.target_by_rounds("under an IPsec policy: crowfly ÷ Linux", &ours, &linux, Bound::AtLeast(0.95));
    Ok(())
}
