//! A router's namespace with its routes, and the tester that holds the far ends of both its ports.

use super::traffic::{Load, Mac, Sender, Tester, allowed_cpus, pin_to};
use crate::support::{Namespace, veth};
use anyhow::Result;
use crowfly::internals::net::Family;
use ipnet::{Ipv4Net, Ipv6Net};
use std::collections::BTreeSet;
use std::net::Ipv4Addr;

pub const INGRESS: &str = "r0";
pub const EGRESS: &str = "r1";

/// With a single gateway, a table could merge most of its prefixes.
pub const GATEWAYS: usize = 16;

/// What the router routes between, on top of its two ports.
#[derive(Clone, Copy, PartialEq)]
pub enum Links {
    Ports,
    Bridges,
    Vxlans,
}

impl Links {
    /// The ingress and the egress.
    pub fn names(self) -> [&'static str; 2] {
        if self == Self::Ports { [INGRESS, EGRESS] } else { ["in", "out"] }
    }

    /// Makes one of them on a port, whose other end has the MAC address `far`.
    fn script(self, number: usize, far: &str) -> String {
        let (name, port) = (self.names()[number], [INGRESS, EGRESS][number]);
        let device = match self {
            Self::Ports => String::new(),
            Self::Bridges => format!(
                "ip link add {name} up type bridge; ip link set {port} master {name}; bridge fdb replace {far} dev {port} master static
                 sysctl -q net.bridge.bridge-nf-call-iptables=0 2>/dev/null || true"
            ),
            Self::Vxlans => format!(
                "ip address add 10.1.{number}.1/24 dev {port}; ip neighbor add 10.1.{number}.2 lladdr {far} dev {port}
                 ip link add {name} up type vxlan id {number} local 10.1.{number}.1 remote 10.1.{number}.2 dstport 4789"
            ),
        };
        format!("{device}\nip address add 10.0.{number}.1/24 dev {name}")
    }
}

pub struct Network {
    pub links: Links,
    pub router: Namespace,
    pub family: Family,
    /// In order, each with the number of its gateway.
    pub routes: Vec<(Ipv4Net, usize)>,
    pub tester: Tester,
    /// The core that the router and the tester share.
    pub core: usize,
    /// Another core, if there is one, for what is not being measured.
    pub spare_core: Option<usize>,
    pub gateway_mac: Mac,
    pub far_ends: Namespace,
    /// Those of the load, which takes them in turn.
    pub destinations: Vec<Ipv4Addr>,
}

pub fn mac_text(mac: Mac) -> String {
    mac.map(|byte| format!("{byte:02x}")).join(":")
}

/// Distinct prefixes inside 240.0.0.0/4, from /20 to /24 in roughly the Internet's proportions.
fn prefixes(count: usize, random: &mut fastrand::Rng) -> Result<Vec<Ipv4Net>> {
    let mut prefixes = BTreeSet::new();
    while prefixes.len() < count {
        let length = match random.u8(..100) {
            0..5 => 20,
            5..11 => 21,
            11..24 => 22,
            24..36 => 23,
            _ => 24,
        };
        // The last /20 holds the broadcast address.
        prefixes.insert(Ipv4Net::new(random.u32(0xf000_0000..0xffff_f000).into(), length)?.trunc());
    }
    Ok(prefixes.into_iter().collect())
}

/// Bits 16 to 47 of distinct IPv6 prefixes from /32 to /48, with the Internet's lengths and clustered as much. There,
/// one /32 for every 15 prefixes has longer ones in it, and one /40 for every 9.
fn ipv6_prefixes(count: usize, random: &mut fastrand::Rng) -> Result<Vec<Ipv4Net>> {
    let split_32s = Vec::from_iter((0..count / 15).map(|_| random.u32(..) << 16));
    let split_40s = Vec::from_iter((0..count / 9).map(|it| split_32s[it % split_32s.len()] | random.u32(..256) << 8));
    let mut prefixes = BTreeSet::new();
    while prefixes.len() < count {
        let (length, blocks, free_bits) = match random.u8(..100) {
            0..14 => (32, &[0][..], u32::MAX),
            14..23 => (36, &split_32s[..], 0xffff),
            23..34 => (40, &split_32s[..], 0xffff),
            34..46 => (44, &split_40s[..], 0xff),
            46..54 => (47, &split_40s[..], 0xff),
            _ => (48, &split_40s[..], 0xff),
        };
        let bits = blocks[random.usize(..blocks.len())] | random.u32(..=free_bits);
        prefixes.insert(Ipv4Net::new(bits.into(), length - 16)?.trunc());
    }
    Ok(prefixes.into_iter().collect())
}

/// The IPv6 prefix that one of a network's routes stands for.
pub fn in_ipv6(prefix: Ipv4Net) -> Ipv6Net {
    Ipv6Net::new_assert(Tester::in_ipv6(prefix.addr()), 16 + prefix.prefix_len()).trunc()
}

impl Network {
    pub fn new(family: Family, routes: usize) -> Result<Self> {
        Self::on(Links::Ports, family, routes)
    }

    pub fn on(links: Links, family: Family, routes: usize) -> Result<Self> {
        Self::with_destinations(links, family, routes, |random| random.take(1 << 20).collect())
    }

    /// For IPv4, with so many different destinations.
    pub fn with_flows(routes: usize, flows: usize) -> Result<Self> {
        let mut seen = BTreeSet::new();
        Self::with_destinations(Links::Ports, Family::Ipv4, routes, |random| {
            random.filter(|it| seen.insert(*it)).take(flows).collect()
        })
    }

    fn with_destinations(
        links: Links,
        family: Family,
        routes: usize,
        choose: impl FnOnce(&mut dyn Iterator<Item = Ipv4Addr>) -> Vec<Ipv4Addr>,
    ) -> Result<Self> {
        let (mut router, far_ends) = (Namespace::new("router")?, Namespace::new("tester")?);
        if family == Family::Ipv6 {
            router = router.with_ipv6()?;
            router.sysctl("net.ipv6.conf.all.forwarding", "1")?;
            far_ends.ip("route add local fd00::/16 dev lo")?;
        }
        for (number, port) in [INGRESS, EGRESS].into_iter().enumerate() {
            veth(&router, port, &far_ends, &format!("t{number}"))?;
            router.sh(&links.script(number, &mac_text(far_ends.enter(|| Sender::open(&format!("t{number}")))?.mac)))?;
            far_ends.address(&format!("t{number}"), &format!("10.0.{number}.2/24"))?;
        }
        far_ends.ip("route add local 240.0.0.0/4 dev lo")?;
        router.sh(&format!("ethtool -K {INGRESS} gro on"))?;
        router.sysctl("net.ipv4.ip_forward", "1")?;

        let mut random = fastrand::Rng::with_seed(1);
        let prefixes =
            if family == Family::Ipv4 { prefixes(routes, &mut random)? } else { ipv6_prefixes(routes, &mut random)? };
        let gateway_mac = far_ends.enter(|| Sender::open("t1"))?.mac;
        let [ingress, egress] = links.names();
        let gateway = |number| {
            format!("{}{} dev {egress}", if family == Family::Ipv4 { "10.0.1." } else { "fe80::" }, 2 + number)
        };
        let neighbors =
            (0..GATEWAYS).map(|it| format!("neighbor add {} lladdr {}\n", gateway(it), mac_text(gateway_mac)));
        let routes = Vec::from_iter(prefixes.iter().map(|prefix| (*prefix, random.usize(..GATEWAYS))));
        let route = |(prefix, number): &(Ipv4Net, usize)| {
            let prefix = if family == Family::Ipv4 { prefix.to_string() } else { in_ipv6(*prefix).to_string() };
            format!("route add {prefix} via {}\n", gateway(*number))
        };
        router.ip(&neighbors.chain(routes.iter().map(route)).collect::<String>())?;

        let destination = || {
            let prefix = prefixes[random.usize(..routes.len())];
            Ipv4Addr::from(random.u32(prefix.network().to_bits()..=prefix.broadcast().to_bits()))
        };
        let destinations = choose(&mut std::iter::repeat_with(destination));
        let load = Load {
            towards: "t0",
            router: router.enter(|| Sender::open(if links == Links::Bridges { ingress } else { INGRESS }))?.mac,
            source: Ipv4Addr::new(10, 0, 0, 2),
            destinations: &destinations,
        };
        let mut tester = far_ends.enter(|| Tester::new(&load))?;
        (family == Family::Ipv6).then(|| tester.speak_ipv6());
        if links == Links::Vxlans {
            tester.speak_vxlan(
                [[10, 1, 0, 2].into(), [10, 1, 0, 1].into()],
                router.enter(|| Sender::open(ingress))?.mac,
                0,
            );
        }
        far_ends.enter(|| tester.attach("t1"))?;
        let mut cores = allowed_cpus()?;
        let core = cores.pop().unwrap_or_default();
        Ok(Self {
            links,
            router,
            family,
            routes,
            tester,
            core,
            spare_core: cores.pop(),
            gateway_mac,
            far_ends,
            destinations,
        })
    }

    /// Drives the tester from one core.
    pub fn on_core<T: Send>(&self, core: usize, work: impl FnOnce(&Tester) -> Result<T> + Send) -> Result<T> {
        let tester = &self.tester;
        self.far_ends.enter(|| {
            pin_to(core)?;
            work(tester)
        })
    }
}
