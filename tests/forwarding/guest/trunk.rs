//! A router with VLANs on a bond of p0 and p1, whose other end is a second bond, and with a plain port p2.
//!
//! Segment N is 10.0.N.0/24 and fd00:N::/64. The router is host 1 on each, and knows the MAC address of host 2.

use crate::cables::{Cable, wait_for_carrier};
use crate::router::{Engine, total};
use crate::support::{Crowfly, Namespace, Veth, wait_for, wait_within};
use crate::traffic::{Datagram, Frame, Ipv6Packet, Mac, Sender, Tap};
use anyhow::{Result, ensure};
use serde_json::{Value, json};
use std::time::Duration;

const ROUTER: Mac = [2, 0, 0, 0, 0, 1];
const HOST: Mac = [2, 0, 0, 0, 0, 2];

#[derive(Clone, Copy, PartialEq)]
pub struct Segment {
    pub name: &'static str,
    pub number: u8,
    /// The inner one first.
    pub tags: &'static [(u16, u16)],
    pub mtu: usize,
}

pub const UNTAGGED: Segment = Segment { name: "bond0", number: 1, tags: &[], mtu: 1500 };
pub const PLAIN: Segment = Segment { name: "p2", number: 2, tags: &[], mtu: 1500 };
pub const VLAN: Segment = Segment { name: "bond0.100", number: 100, tags: &[(0x8100, 100)], mtu: 1500 };
pub const NARROW: Segment = Segment { name: "bond0.200", number: 200, tags: &[(0x8100, 200)], mtu: 1400 };
pub const STACKED: Segment = Segment { name: "s7.9", number: 9, tags: &[(0x8100, 9), (0x88a8, 7)], mtu: 1496 };
pub const SEGMENTS: [Segment; 5] = [UNTAGGED, PLAIN, VLAN, NARROW, STACKED];

const VLANS: &str = "\
    link add bond0.100 link bond0 type vlan id 100 egress-qos-map 0:1 2:3 4:4 6:5 ingress-qos-map 3:2 5:6
    link add bond0.200 link bond0 mtu 1400 type vlan id 200 ingress-qos-map 1:4
    link add s7 link bond0 up type vlan protocol 802.1ad id 7 egress-qos-map 2:7 6:6 ingress-qos-map 5:4
    link add s7.9 link s7 mtu 1496 type vlan id 9 egress-qos-map 0:2 6:1 ingress-qos-map 3:6
";

impl Segment {
    pub fn addresses(self) -> String {
        let Self { name, number, .. } = self;
        format!(
            "link set {name} up\naddress add 10.0.{number}.1/24 dev {name}\naddress add fd00:{number}::1/64 dev {name} nodad
             neighbor add 10.0.{number}.2 lladdr 02:00:00:00:00:02 dev {name}
             neighbor add fd00:{number}::2 lladdr 02:00:00:00:00:02 dev {name}\n"
        )
    }

    /// A packet of this length from its host to that of another. The seed chooses the flow and the priorities.
    pub fn frame(self, to: Self, is_ipv6: bool, length: usize, ttl: u8, seed: u16) -> Frame {
        let mut random = fastrand::Rng::with_seed(seed.into());
        let (data, tos) = (Vec::from_iter((0..length).map(|_| random.u8(..))), random.u8(..) & !3);
        let frame = if is_ipv6 {
            let [source, destination] = [self, to].map(|it| format!("fd00:{}::2", it.number).parse().unwrap());
            let packet = Ipv6Packet::udp(source, destination, (seed, 9), &data[48..]);
            Ipv6Packet { hop_limit: ttl, class_and_label: u32::from(tos) << 20, ..packet }.frame(ROUTER, HOST)
        } else {
            let [source, destination] = [self, to].map(|it| [10, 0, it.number, 2].into());
            let datagram = Datagram::udp(source, destination, (seed, 9), &data[28..]).checksummed();
            Datagram { ttl, tos, fragment: Datagram::DONT_FRAGMENT, ..datagram }.frame(ROUTER, HOST)
        };
        self.tags.iter().fold(frame, |frame, (protocol, id)| frame.tagged(*protocol, id | random.u16(..8) << 13))
    }

    pub fn flows(self, to: Self) -> Vec<Frame> {
        (0..32).map(|seed| self.frame(to, seed % 2 == 0, 80, 64, seed)).collect()
    }
}

pub struct Trunk {
    pub router: Namespace,
    pub switch: Namespace,
    /// By the router's port.
    pub ends: Vec<(Sender, Tap)>,
}

impl Trunk {
    pub fn new(cables: [Cable; 3], mode: &str) -> Result<Self> {
        let (router, switch) = (Namespace::new("router")?.with_ipv6()?, Namespace::new("switch")?);
        for (port, cable) in cables.into_iter().enumerate() {
            cable.connect(Veth::default(), &router, &format!("p{port}"), &switch)?;
            switch.ip(&format!("link set eth0 down\nlink set eth0 name p{port} promisc on"))?;
            if cable == Cable::Veth {
                switch.sh(&format!("ethtool -K p{port} gro on"))?;
            }
        }
        for (namespace, host) in [(&router, 1), (&switch, 2)] {
            namespace.ip(&format!(
                "link add bond0 address 02:00:00:00:00:0{host} type bond miimon 100 mode {mode}
                 link set p0 down\nlink set p1 down\nlink set p0 master bond0\nlink set p1 master bond0
                 link set p2 address 02:00:00:00:00:0{host} up\nlink set bond0 up"
            ))?;
        }
        router.sh("cd /proc/sys/net; echo 0 | tee ipv4/icmp_ratemask ipv6/icmp/ratelimit ipv6/auto_flowlabels
                   echo 1 | tee ipv4/ip_forward ipv6/conf/all/forwarding")?;
        // A packet socket allows for no second tag.
        switch.ip("link set bond0 mtu 1508")?;
        wait_for_carrier(&router)?;
        router.ip(&(VLANS.to_owned() + &SEGMENTS.map(Segment::addresses).concat()))?;
        let end = |port| Ok((Sender::open(port)?, Tap::open(port)?));
        Ok(Self { ends: switch.enter(|| ["p0", "p1", "p2"].into_iter().map(end).collect())?, router, switch })
    }

    pub fn start(&self, engine: Engine, of_vlan: Value) -> Result<Crowfly> {
        let interfaces = json!({"bond0": {}, "bond0.100": of_vlan, "bond0.2*": {}, "s7.9": {}, "p2": {}});
        let ospf = json!({"stub-router": {"on-shutdown": 0}});
        let config =
            json!({"router-id": "10.255.0.1", "dataplane": {"engine": engine}, "interfaces": interfaces, "ospf": ospf});
        crate::support::crowfly(&self.router, &config.to_string())
    }

    /// What has come out of the router for a host, each frame with its port, but for ARP, OSPF and the like.
    pub fn arrivals(&self) -> Vec<(Frame, usize)> {
        let comparable = |mut frame: Frame| {
            let tags = frame.0[12..].chunks(4).take_while(|word| [0x81, 0x88].contains(&word[0])).count();
            match frame.0[12 + 4 * tags..] {
                [8, 0, ref mut ip @ ..] if ip[9] == Datagram::ICMP => {
                    [4, 5, 10, 11].into_iter().for_each(|at| ip[at] = 0)
                }
                [8, 0, ref ip @ ..] if ip[9] == Datagram::UDP => {}
                [0x86, 0xdd, ref ip @ ..] if ip[6] == Datagram::UDP || ip[40] < 128 => {}
                _ => return None,
            }
            frame.0.starts_with(&HOST).then_some(frame)
        };
        let at = |(port, (_, tap)): (usize, &(Sender, Tap))| {
            tap.drain_tagged().into_iter().filter_map(comparable).map(move |it| (it, port))
        };
        self.ends.iter().enumerate().flat_map(at).collect()
    }

    /// Sends frames to a port, and returns as many that come out, in the order of their bytes.
    pub fn exchange(&self, port: usize, frames: &[Frame]) -> Result<Vec<(Frame, usize)>> {
        let mut arrived = Vec::new();
        self.arrivals();
        self.ends[port].0.send(frames);
        wait_within(Duration::from_secs(2), "the frames", || {
            arrived.extend(self.arrivals());
            ensure!(arrived.len() == frames.len(), "{} of {} came out", arrived.len(), frames.len());
            Ok(())
        })?;
        arrived.sort();
        Ok(arrived)
    }

    /// Like [`Self::exchange`], but the fast path must forward them all.
    pub fn exchange_fast(&self, router: &Crowfly, port: usize, frames: &[Frame]) -> Result<Vec<(Frame, usize)>> {
        let forwarded = || router.counters().map(|counters| total(&counters, |port| port.forwarded));
        let (before, arrived) = (forwarded()?, self.exchange(port, frames)?);
        wait_within(Duration::from_secs(1), "the fast path to count them", || {
            ensure!(forwarded()? == before + frames.len() as u64, "{:?}", router.counters()?.ports);
            Ok(arrived.clone())
        })
    }

    /// Waits until the fast path sends flows to the VLAN by just these members. Returns the member of each.
    pub fn wait_spread(&self, router: &Crowfly, members: &[usize]) -> Result<Vec<usize>> {
        wait_for(&format!("the flows to leave by {members:?}"), || {
            let ports = Vec::from_iter(self.exchange_fast(router, 2, &PLAIN.flows(VLAN))?.into_iter().map(|it| it.1));
            ensure!((0..3).all(|port| ports.contains(&port) == members.contains(&port)), "{ports:?}");
            Ok(ports)
        })
    }

    /// Succeeds if none of these frames is forwarded, while others that follow them to an `active` member are.
    pub fn stops(&self, port: usize, frames: &[Frame], active: usize) -> Result<()> {
        self.arrivals();
        self.ends[port].0.send(frames);
        std::thread::sleep(Duration::from_millis(200));
        let escaped = self.arrivals();
        ensure!(escaped.is_empty(), "these were forwarded: {escaped:?}");
        self.exchange(active, &VLAN.flows(PLAIN)).map(drop)
    }
}
