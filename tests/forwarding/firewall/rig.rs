//! A kernel router and crowfly with the same firewall. Both get the same packets, and the same bytes must come out.

use super::packet::{ACK, Packet, SYN, TCP, UDP};
use crate::network::{Host, Network};
use crate::router::{Engine, balanced, total, view};
use crate::setups::Twins;
use crate::support::{Crowfly, crowfly, wait_for, wait_until};
use crate::traffic::{Frame, Tap};
use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use std::net::SocketAddr;

/// The hosts only send what a test has them send. A tap sees a frame before this does.
const MUTE: &str = "nft 'table inet mute { chain c { type filter hook prerouting priority -500; policy drop; }; }'";
/// Few enough for every ring on the way.
pub const BURST: usize = 50;

pub struct Rig {
    pub twins: Twins,
    pub router: Crowfly,
    /// By twin and host.
    witnesses: [Vec<Tap>; 2],
}

/// One that is established, by the next packet in each direction and the host that sends it.
#[derive(Clone, Copy, Debug)]
pub struct Flow {
    pub next: [Packet; 2],
    pub hosts: [usize; 2],
}

/// What came of some frames.
#[derive(Debug)]
pub struct Passed {
    pub arrived: Vec<(usize, Frame)>,
    /// How many skipped the kernel.
    pub fast: usize,
}

pub fn fast_flows() -> Value {
    json!({"dataplane": {"fast-flows": true}})
}

/// But for the router's own talk. The ID of its ICMP errors is random, as is which packets get one.
fn arrivals(network: &Network) -> impl Iterator<Item = (usize, Frame)> {
    let is_forwarded = |frame: &Frame| match frame.ether_type() {
        0x0800 => frame.0[22] == 63,
        0x86dd => frame.0[21] == 63,
        _ => false,
    };
    // A kernel that has put IPv6 fragments together gives the new ones a random ID.
    let without_id = |(host, mut frame): (usize, Frame)| {
        (frame.ether_type() == 0x86dd && frame.0[20] == 44).then(|| frame.0[58..62].fill(0));
        (host, frame)
    };
    network.arrivals().into_iter().filter(move |(_, frame)| is_forwarded(frame)).map(without_id)
}

impl Flow {
    fn take(&mut self, direction: usize) -> Packet {
        let packet = self.next[direction];
        self.advance(direction, packet.data as u32);
        packet
    }

    /// As if so many bytes had been sent and acknowledged.
    pub fn advance(&mut self, direction: usize, bytes: u32) {
        let sequence = self.next[direction].numbers[0].wrapping_add(bytes);
        (self.next[direction].numbers[0], self.next[1 - direction].numbers[1]) = (sequence, sequence);
    }
}

impl Rig {
    /// Runs `script` on both before crowfly starts.
    pub fn new(engine: Engine, script: &str, extra: Value) -> Result<Self> {
        let mut twins = Twins::new(engine)?;
        (twins.linux, twins.ours) = (twins.linux.with_ipv6()?, twins.ours.with_ipv6()?);
        for network in [&twins.linux, &twins.ours] {
            network.forward_ipv6(true)?;
            network.hosts.iter().try_for_each(|host| host.namespace.sh(MUTE).map(drop))?;
        }
        let neighbor = |host| format!("ip neighbor replace fe80::2 lladdr 02:00:00:00:0{host}:02 dev p{host}\n");
        twins.sh(&(String::from_iter((0..3).map(neighbor)) + script))?;
        let router = crowfly(&twins.ours.router, &twins.ours.config(extra))?;
        let taps = |it: &Network| {
            it.hosts.iter().map(|host| host.namespace.enter(|| Tap::open("eth0"))).collect::<Result<_>>()
        };
        let rig = Self { witnesses: [taps(&twins.linux)?, taps(&twins.ours)?], twins, router };
        rig.wait_for_routes().map(|()| rig)
    }

    pub fn wait_for_routes(&self) -> Result<()> {
        wait_until("the routes", || {
            let counters = self.router.counters()?;
            Ok(counters.routes.settled && counters.ipv6_routes.is_some_and(|it| it.settled && it.fib > 0))
        })
    }

    /// Changes the ruleset of both, and returns once crowfly goes by the new one.
    pub fn change(&self, script: &str) -> Result<()> {
        self.twins.sh(script)?;
        let wanted = self.twins.ours.router.enter(generation)?;
        let is_followed = || Ok(view(&self.router, "p0")?.ruleset_generation.is_none_or(|it| it == wanted));
        wait_until("the new ruleset to be proved", is_followed)
    }

    /// Loads one in place of the old, in one commit.
    pub fn load(&self, ruleset: &str) -> Result<()> {
        self.change(&format!("nft -f - <<'END'\nflush ruleset\n{ruleset}\nEND"))
    }

    /// What `show interfaces` says of the first port.
    pub fn notes(&self) -> Result<String> {
        Ok(view(&self.router, "p0")?.notes())
    }

    /// `frames` makes them for a host.
    pub fn pass_frames(&self, host: usize, frames: impl Fn(&Host) -> Vec<Frame>) -> Result<Passed> {
        let count =
            || balanced(&self.router).map(|it| (total(&it, |port| port.received), total(&it, |port| port.forwarded)));
        let (before, Twins { linux, ours, .. }) = (count()?, &self.twins);
        let frames = frames(&ours.hosts[host]);
        [linux, ours].iter().for_each(|network| network.hosts[host].sender.send(&frames));
        let (mut expected, mut arrived) = (Vec::new(), Vec::new());
        let fast = wait_for("the packets to fare as in Linux", || {
            let (received, forwarded) = count()?;
            ensure!(received >= before.0 + frames.len() as u64, "some are still on their way");
            [0, 1].into_iter().try_for_each(|twin| flush([linux, ours][twin], host, &self.witnesses[twin][host]))?;
            expected.extend(arrivals(linux));
            arrived.extend(arrivals(ours));
            expected.sort();
            arrived.sort();
            let (missing, extra) =
                (expected.iter().find(|it| !arrived.contains(it)), arrived.iter().find(|it| !expected.contains(it)));
            ensure!(
                arrived == expected,
                "{} in place of {}: {missing:?} is missing, and {extra:?} is not Linux's",
                arrived.len(),
                expected.len()
            );
            Ok((forwarded - before.1) as usize)
        })?;
        Ok(Passed { arrived, fast })
    }

    pub fn pass(&self, host: usize, packets: &[Packet]) -> Result<Passed> {
        self.pass_frames(host, |host| packets.iter().flat_map(|packet| packet.in_pieces(host, None)).collect())
    }

    /// Sends a packet that must arrive, and returns where it does and with which source and destination.
    pub fn deliver(&self, host: usize, packet: Packet) -> Result<(usize, [SocketAddr; 2])> {
        let arrived = self.pass(host, &[packet])?.arrived;
        let [(to, frame)] = &arrived[..] else { anyhow::bail!("{packet:?} became {arrived:?}") };
        Ok((*to, Packet::ends_of(frame)))
    }

    /// Opens a connection, whose packets then fill a link's MTU one way.
    pub fn connect(&self, host: usize, first: Packet) -> Result<Flow> {
        let (other, [source, destination]) = self.deliver(host, Packet { flags: SYN, numbers: [0, 0], ..first })?;
        let reply = Packet::new(first.protocol, destination, source);
        self.deliver(other, Packet { flags: SYN | ACK, numbers: [0, 1], ..reply })?;
        self.deliver(host, first)?;
        let headers = if first.source.is_ipv6() { 40 } else { 20 } + if first.protocol == TCP { 20 } else { 8 };
        Ok(Flow { next: [Packet { data: 1500 - headers, ..first }, Packet { data: 1, ..reply }], hosts: [host, other] })
    }

    /// The next packets of a flow in one direction.
    pub fn send(&self, flow: &mut Flow, direction: usize, count: usize) -> Result<Passed> {
        self.pass(flow.hosts[direction], &Vec::from_iter((0..count).map(|_| flow.take(direction))))
    }

    /// Half a burst each way, all of which must arrive. Returns how many of the [`BURST`] were fast.
    pub fn round(&self, flow: &mut Flow) -> Result<usize> {
        let passed = [self.send(flow, 0, BURST / 2)?, self.send(flow, 1, BURST / 2)?];
        ensure!(passed.iter().all(|it| it.arrived.len() == BURST / 2), "a part of {flow:?} did not arrive");
        Ok(passed[0].fast + passed[1].fast)
    }

    pub fn until_fast(&self, flow: &mut Flow) -> Result<()> {
        let deadline = std::time::Instant::now() + crate::support::PATIENCE;
        while self.round(flow)? < BURST {
            ensure!(
                std::time::Instant::now() < deadline,
                "{flow:?} stays slow: {}\n{:?}",
                self.notes()?,
                self.router.counters()?.ports
            );
        }
        Ok(())
    }

    pub fn fast_flow(&self, host: usize, first: Packet) -> Result<Flow> {
        let mut flow = self.connect(host, first)?;
        self.until_fast(&mut flow).map(|()| flow)
    }

    /// One of each protocol and family, from behind a host to behind another.
    pub fn fast_flows(&self, [from, to]: [usize; 2], port: u16) -> Result<Vec<Flow>> {
        let of_kind = |(is_ipv6, protocol)| {
            self.fast_flow(
                from,
                Packet::new(
                    protocol,
                    super::packet::at(is_ipv6, from, 1, port),
                    super::packet::at(is_ipv6, to, 1, 443),
                ),
            )
        };
        [(false, UDP), (false, TCP), (true, UDP), (true, TCP)].into_iter().map(of_kind).collect()
    }
}

/// Asks for the router's MAC address, which its kernel answers after all that came before by the same port.
fn flush(network: &Network, number: usize, tap: &Tap) -> Result<()> {
    let host = &network.hosts[number];
    tap.drain();
    let question =
        [&[0, 1, 8, 0, 6, 4, 0, 1][..], &host.sender.mac, &[0; 4], &[0; 6], &[10, 0, number as u8, 1]].concat();
    host.sender.send(&[crate::traffic::ethernet(host.gateway, host.sender.mac, 0x0806, &question)]);
    wait_until("the answer to ARP", || Ok(tap.drain().iter().any(|frame| frame.ether_type() == 0x0806)))
}

/// That of the ruleset in the calling thread's namespace.
fn generation() -> Result<u32> {
    use crowfly::internals::host::netlink::{Netlink, Request};
    let (request, mut found) = (Request::new(10 << 8 | 16, 0, &[&[0; 4]]), None);
    Netlink::open(libc::NETLINK_NETFILTER)?
        .ask(&request, |message| found = message.split::<4>().and_then(|it| it.1.array(1)))?;
    found.map(u32::from_be_bytes).context("nftables has no generation")
}
