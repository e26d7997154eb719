//! The same IPv6 packets go through Linux and through crowfly, and the same must come out.

use super::kinds::{KINDS, NESTED, ROUTES};
use super::{behind, labelled};
use crate::differential::{PACKETS_OF_A_KIND, is_fate};
use crate::kinds::Fate;
use crate::network::Network;
use crate::router::{Engine, balanced, view};
use crate::support::{Crowfly, forwarded_by_kernel, wait_for, wait_until, wait_within};
use crate::traffic::{Frame, Ipv6Packet};
use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use std::net::Ipv6Addr;
use std::time::Duration;

on_both_engines!(
    every_kind_of_packet_fares_as_in_linux,
    every_kind_of_packet_fares_as_in_linux_with_generic_xdp,
    what_a_kernel_feature_matches_fares_as_in_linux_and_the_rest_stays_fast,
    ospf_to_an_address_that_hashes_like_a_local_one_meets_the_firewall,
);

/// A script, one that undoes it, words by which crowfly names it, and the flows that it takes off the fast path. Flow
/// A goes to host 1, B to host 2, and C to host 1 at full size from another source.
pub type Setup = [&'static str; 4];

#[rustfmt::skip]
const SETUPS: &[Setup] = &[
    ["nft 'add table ip6 t; add chain ip6 t c { type filter hook forward priority 0; }; add rule ip6 t c oif p1 drop'", "nft flush ruleset", "table ip6", "AC"],
    ["nft 'add table inet t; add chain inet t c { type filter hook prerouting priority 0; }; add rule inet t c udp length > 999 drop'", "nft flush ruleset", "some IPv6 packets", "ABC"],
    ["nft 'add table ip t; add chain ip t c { type filter hook forward priority 0; policy drop; }'", "nft flush ruleset", "table ip ", ""],
    ["nft 'add table inet t; add chain inet t c { type filter hook input priority 0; }; add rule inet t c tcp dport 22 drop'", "nft flush ruleset", "", ""],
    ["ip6tables-nft -A FORWARD -o p2 -j DROP", "nft flush ruleset", "table ip6", "B"],
    ["ip6tables-legacy -P FORWARD DROP", "ip6tables-legacy -P FORWARD ACCEPT", "ip6tables-legacy", "ABC"],
    ["ip xfrm policy add src ::/0 dst 2001:db8:8200::/40 dir fwd action block", "ip xfrm policy flush", "IPsec policy", "B"],
    ["ip xfrm policy add src 2001:db8:8000::2 dst ::/0 dir out tmpl src 2001:db8:1::1 dst 2001:db8:1::2 proto esp mode tunnel", "ip xfrm policy flush", "IPsec policy", "C"],
    ["ip -6 route add 2001:db8:8200::/48 from 2001:db8:8000::1 via fe80::2 dev p1", "ip -6 route del 2001:db8:8200::/48 from 2001:db8:8000::1", "a route for those sources", "B"],
    ["ip -6 route add local 2001:db8:8200::/39 dev lo", "ip -6 route del local 2001:db8:8200::/39 dev lo", "a local route", "B"],
    ["tc qdisc add dev p0 clsact; tc filter add dev p0 ingress protocol ipv6 bpf da bytecode '1,6 0 0 2'", "tc qdisc delete dev p0 clsact", "bpf filter on its ingress", "ABC"],
    ["tc qdisc add dev p0 clsact; tc filter add dev p0 ingress protocol ip u32 match ip src 241.9.9.9 flowid 1:1", "tc qdisc delete dev p0 clsact", "u32 filter", ""],
    ["sysctl net.ipv6.conf.p1.mtu=1400", "sysctl net.ipv6.conf.p1.mtu=1500", "more than 1400 bytes", "C"],
    ["sysctl net.ipv6.conf.p0.disable_ipv6=1", "", "IPv6 being disabled on p0", "ABC"],
];

pub struct Twins {
    linux: Network,
    ours: Network,
    router: Crowfly,
}

fn prepare(engine: Engine) -> Result<Network> {
    let network = Network::new(engine)?.with_ipv6()?;
    network.forward_ipv6(true)?;
    let neighbors = (0..3).flat_map(|n| {
        [format!("2001:db8:{n}::2"), format!("2001:db8:{n}::3"), "fe80::2".to_owned()]
            .map(|address| format!("neighbor replace {address} lladdr 02:00:00:00:0{n}:02 dev p{n}\n"))
    });
    let nested = (40..=128).map(|length| format!("route add {NESTED}/{length} via fe80::2 dev p{}\n", 1 + length % 2));
    network.router.ip(&(ROUTES.to_owned() + &String::from_iter(nested.chain(neighbors))))?;
    // The hosts only listen.
    let deaf = "nft 'add table ip6 t; add chain ip6 t c { type filter hook prerouting priority 0; policy drop; }'";
    network.hosts.iter().try_for_each(|host| host.namespace.sh(deaf).map(drop))?;
    Ok(network)
}

/// The IPv6 frames that the hosts have received, but for the router's own neighbor discovery and multicast.
fn arrivals(network: &Network) -> impl Iterator<Item = (usize, Frame)> + use<> {
    let is_discovery = |frame: &Frame| matches!(frame.0[20..], [58, 255, ..]);
    let is_wanted =
        move |frame: &Frame| frame.ether_type() == Ipv6Packet::ETHER_TYPE && frame.0[0] == 2 && !is_discovery(frame);
    network.arrivals().into_iter().filter(move |(_, frame)| is_wanted(frame))
}

/// Sends the frames from host 0, and returns what comes out before a ping that follows them is answered.
fn outcome(network: &Network, frames: &[Frame]) -> Result<Vec<(usize, Frame)>> {
    network.arrivals();
    network.hosts[0].sender.send(frames);
    wait_for("the router to answer", || crate::support::ping(&network.hosts[0].namespace, "10.0.0.1"))?;
    Ok(arrivals(network).collect())
}

impl Twins {
    pub fn new(engine: Engine, dataplane: Value) -> Result<Self> {
        let (linux, ours) = (prepare(engine)?, prepare(engine)?);
        let router = crate::support::crowfly(&ours.router, &ours.config(json!({"dataplane": dataplane})))?;
        Ok(Self { linux, ours, router })
    }

    /// Returns Linux's outcome if crowfly's is the same, and whether its engine forwarded them all.
    fn compare(&self, frames: &[Frame]) -> Result<(Vec<(usize, Frame)>, bool)> {
        let forwarded = || anyhow::Ok(crate::router::port(&balanced(&self.router)?, "p0")?.forwarded);
        let (before, by_kernel) = (forwarded()?, forwarded_by_kernel(&self.ours.router)?);
        let (mut expected, mut seen) = (outcome(&self.linux, frames)?, outcome(&self.ours, frames)?);
        wait_within(Duration::from_secs(3), "the same outcome", || {
            for (list, network) in [(&mut expected, &self.linux), (&mut seen, &self.ours)] {
                list.extend(arrivals(network));
                list.sort();
            }
            let only_in = |one: &[(usize, Frame)], other: &[_]| one.iter().find(|it| !other.contains(*it)).cloned();
            let (linux, ours) = (only_in(&expected, &seen), only_in(&seen, &expected));
            ensure!(seen == expected, "only from Linux: {linux:?}\nonly from crowfly: {ours:?}");
            Ok(())
        })?;
        let is_fast = forwarded()? - before == frames.len() as u64;
        Ok((expected, is_fast && forwarded_by_kernel(&self.ours.router)? == by_kernel))
    }

    fn every_kind(&self) -> Result<()> {
        let mut faults = Vec::new();
        for (seed, (name, fate, make)) in (0..).zip(KINDS) {
            let mut random = fastrand::Rng::with_seed(seed);
            match self.compare(&Vec::from_iter((0..PACKETS_OF_A_KIND).map(|_| make(&mut random)))) {
                Err(error) => faults.push(format!("{name}: {}", error.root_cause())),
                Ok((outcome, _)) if !is_fate(*fate, &outcome) => {
                    faults.push(format!("{name}: not {fate:?} but {} frames, {:?}", outcome.len(), outcome.first()))
                }
                Ok((_, false)) if *fate == Fate::Fast => faults.push(format!("{name}: crowfly left it to the kernel")),
                Ok(_) => {}
            }
        }
        ensure!(faults.is_empty(), "{}", faults.join("\n"));
        Ok(())
    }

    fn slow_flows(&self) -> Result<String> {
        let long = Ipv6Packet::udp(behind(0, 2), behind(1, 2), (9, 9), &[0; 1452]);
        let flows = [('A', labelled(behind(1, 1), 4)), ('B', labelled(behind(2, 1), 4)), ('C', vec![long])];
        let slow =
            |(name, packets): (char, Vec<_>)| Ok((!self.compare(&self.ours.ipv6_frames(&packets))?.1).then_some(name));
        flows.into_iter().filter_map(|flow| slow(flow).transpose()).collect()
    }

    pub fn go_through(&self, setups: &[Setup]) -> Result<()> {
        let both = |script| [&self.linux, &self.ours].into_iter().try_for_each(|it| it.router.sh(script).map(drop));
        let named = || anyhow::Ok(view(&self.router, "p0")?.kernel_path.concat());
        for [script, undo, words, slow] in setups {
            both(script)?;
            wait_until(script, || Ok(named()?.contains(words)))?;
            assert_eq!(self.slow_flows().context(*script)?, *slow, "{script}");
            if !undo.is_empty() {
                both(undo)?;
                wait_until(undo, || Ok(named()?.is_empty() && self.slow_flows()?.is_empty()))?;
            }
        }
        Ok(())
    }
}

fn every_kind_of_packet_fares_as_in_linux(engine: Engine) -> Result<()> {
    Twins::new(engine, json!({}))?.every_kind()
}

fn every_kind_of_packet_fares_as_in_linux_with_generic_xdp(engine: Engine) -> Result<()> {
    Twins::new(engine, json!({"xdp-mode": "generic"}))?.every_kind()
}

fn what_a_kernel_feature_matches_fares_as_in_linux_and_the_rest_stays_fast(engine: Engine) -> Result<()> {
    Twins::new(engine, json!({}))?.go_through(SETUPS)
}

/// The XDP program knows the router's own addresses by a hash, which anybody can match.
fn ospf_to_an_address_that_hashes_like_a_local_one_meets_the_firewall(engine: Engine) -> Result<()> {
    let twins = Twins::new(engine, json!({}))?;
    let words = |address: Ipv6Addr| -> [u32; 4] { bytemuck::cast(address.octets()) };
    const FACTOR: u64 = 0x61c8_8647;
    let sum =
        |words: [u32; 4]| words.into_iter().rfold(0u64, |sum, word| sum.wrapping_mul(FACTOR).wrapping_add(word.into()));
    // The factor's square has an inverse, which is what Newton's method finds.
    let square = FACTOR * FACTOR;
    let inverse = (0..6).fold(square, |guess, _| guess.wrapping_mul(2u64.wrapping_sub(square.wrapping_mul(guess))));
    let ([first, second, ..], local) = (words(behind(1, 0)), sum(words("2001:db8::1".parse()?)));
    // The hash adds the halves of the sum, so many sums have it. Some of them need no more than the last two words.
    let with_high_half = |high: u32| {
        let low = (local as u32).wrapping_add((local >> 32) as u32).wrapping_sub(high);
        let wanted = u64::from(high) << 32 | u64::from(low);
        let rest = wanted.wrapping_sub(sum([first, second, 0, 0])).wrapping_mul(inverse);
        Some([first, second, (rest % FACTOR) as u32, u32::try_from(rest / FACTOR).ok()?])
    };
    let alike = (0..1000).find_map(with_high_half).expect("more than a third of the sums are within reach");
    let packet = Ipv6Packet::new(behind(0, 1), bytemuck::cast::<_, [u8; 16]>(alike).into(), 89, vec![3; 40]);
    let frames = twins.ours.ipv6_frames(&[packet]);
    let (outcome, is_fast) = twins.compare(&frames)?;
    assert_eq!((outcome.len(), is_fast), (1, false));
    twins.go_through(&[[SETUPS[0][0], "", "table ip6", "AC"]])?;
    assert_eq!(twins.compare(&frames)?.0, []);
    Ok(())
}
