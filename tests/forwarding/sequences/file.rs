//! Seeded configurations, and what each must do with each probe. It shares no code with the router.

use crate::traffic::{Datagram, Frame, Ipv6Packet, Mac};
use crate::watching::VIRTUAL_MAC;
use fastrand::Rng;
use serde_json::{Value, json};

const PORTS: [u16; 3] = [9001, 9002, 9003];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Path {
    Plain,
    /// It has options, so the kernel forwards it.
    Kernel,
    Ipv6,
}

/// A packet from host 0.
#[derive(Clone, Copy, Debug)]
pub struct Probe {
    pub path: Path,
    /// Host 1 or 2, or 3 for the prefix whose route each file chooses.
    to: u8,
    port: u16,
    /// Its source is behind host 2.
    is_forged: bool,
    pub by_vrrp: bool,
}

impl Probe {
    pub fn all() -> Vec<Self> {
        let mut all = Vec::new();
        for (path, hosts) in [(Path::Plain, 3), (Path::Kernel, 3), (Path::Ipv6, 1)] {
            for (to, port) in (1..=hosts).flat_map(|to| PORTS.map(|port| (to, port))) {
                let ways = [(false, false), (true, false), (false, true), (true, true)].into_iter();
                let ways = ways.filter(|(_, by_vrrp)| !by_vrrp || (to == 1 && path != Path::Ipv6));
                all.extend(ways.map(|(is_forged, by_vrrp)| Self { path, to, port, is_forged, by_vrrp }));
            }
        }
        all
    }

    /// It ends with `label`.
    pub fn frame(&self, label: [u8; 8], gateway: Mac, sender: Mac) -> Frame {
        let (to, from) = (if self.by_vrrp { VIRTUAL_MAC } else { gateway }, 2 * u8::from(self.is_forged));
        let (ports, data) = ((1024, self.port), [&[0; 200][..], &label].concat());
        if self.path == Path::Ipv6 {
            let behind = |host: u8| crate::ipv6::behind(host.into(), 1);
            return Ipv6Packet::udp(behind(from), behind(self.to), ports, &data).frame(to, sender);
        }
        let datagram = Datagram::udp([241 + from, 0, 0, 1].into(), [241 + self.to, 0, 0, 1].into(), ports, &data);
        Datagram { options: vec![1; 4 * usize::from(self.path == Path::Kernel)], ..datagram }.frame(to, sender)
    }
}

/// What keeps a file from running.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Flaw {
    Syntax,
    Ipv6IsDisabled,
    /// Only trying it tells.
    WrongScope,
}

#[derive(Clone, Debug, PartialEq)]
pub struct File {
    /// In on p0, and out on p1 and p2: the ports that are denied, if there is a filter.
    filters: [Option<Vec<u16>>; 3],
    /// How many entries a set in each filter has.
    padding: u32,
    pub p0_selector: &'static str,
    pub rp_filter: Option<&'static str>,
    pub are_ports: [bool; 3],
    pub lists_p2: bool,
    pub p1_address: &'static str,
    /// That of the device that comes and goes.
    pub spare_address: Option<&'static str>,
    /// Of 244.0.0.0/8. `None` is a blackhole.
    pub host_of_route: Option<u8>,
    pub routes_ipv6: bool,
    pub flaw: Option<Flaw>,
}

fn pick<T: Copy>(random: &mut Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())]
}

impl File {
    pub fn random(random: &mut Rng) -> Self {
        let mut filter = || (random.u8(..4) > 0).then(|| Vec::from_iter(PORTS.into_iter().filter(|_| random.bool())));
        let (mut filters, lists_p2) = ([filter(), filter(), filter()], random.u8(..4) > 0);
        filters[2].take_if(|_| !lists_p2);
        Self {
            filters,
            padding: pick(random, &[0, 0, 10, 3000]),
            p0_selector: pick(random, &["p0", "p0", "p0*", "10.0.0.0/25"]),
            rp_filter: pick(random, &[None, Some("strict"), Some("strict"), Some("loose")]),
            are_ports: [random.u8(..5) > 0, random.u8(..5) > 0, lists_p2 && random.u8(..3) == 0],
            lists_p2,
            p1_address: pick(random, &["10.0.1.1/24", "10.0.1.1/25", "10.0.1.3/24"]),
            spare_address: pick(random, &[None, Some("10.0.8.1/24"), Some("10.0.9.1/24")]),
            host_of_route: pick(random, &[None, Some(1), Some(2)]),
            routes_ipv6: random.bool(),
            flaw: None,
        }
    }

    pub fn flawed(random: &mut Rng) -> Self {
        Self {
            flaw: Some(pick(random, &[Flaw::Syntax, Flaw::Ipv6IsDisabled, Flaw::WrongScope])),
            ..Self::random(random)
        }
    }

    /// For [`crate::network::Network::config`].
    pub fn json(&self) -> Value {
        let mut file = json!({"dataplane": {"ring-size": 256}, "interfaces": {"p0": null, "p2": null}, "filters": {}});
        let padding = (0..self.padding).map(|number| std::net::Ipv4Addr::from((11 << 24) + 2 * number));
        file["prefix-sets"] = json!({"padding": Vec::from_iter(padding.chain([[9, 9, 9, 9].into()]))});
        for (number, name) in
            [self.p0_selector, "p1", "p2"].into_iter().enumerate().take(2 + usize::from(self.lists_p2))
        {
            file["interfaces"][name] = json!({"port": self.are_ports[number]});
            let Some(ports) = &self.filters[number] else { continue };
            let denials =
                ports.iter().map(|port| json!({"action": "deny", "protocol": "udp", "destination-port": port}));
            let rules = denials.chain([json!({"action": "deny", "source": "padding"}), json!({"action": "permit"})]);
            file["filters"][format!("f{number}")] = rules.collect();
            file["interfaces"][name]["filter"][if number == 0 { "in" } else { "out" }] = format!("f{number}").into();
        }
        file["interfaces"][self.p0_selector]["rp-filter"] = json!(self.rp_filter);
        let ipv6 = self.routes_ipv6.then_some("fe80::7/64");
        file["interfaces"]["p1"]["address"] = [self.p1_address].into_iter().chain(ipv6).collect();
        if let Some(address) = self.spare_address {
            file["interfaces"]["spare"] = json!({"address": address, "port": false});
        }
        file["static-routes"] = match self.host_of_route {
            Some(host) => json!([{"prefix": "244.0.0.0/8", "via": format!("10.0.{host}.2")}]),
            None => json!([{"prefix": "244.0.0.0/8", "blackhole": true}]),
        };
        match self.flaw {
            Some(Flaw::Syntax) => file["filter"] = json!({}),
            Some(Flaw::Ipv6IsDisabled) => {
                file["interfaces"]["awkward"] = json!({"address": "2001:db8:9::1/64", "port": false})
            }
            Some(Flaw::WrongScope) => file["interfaces"]["awkward"] = json!({"address": "10.9.9.2/24", "port": false}),
            None => {}
        }
        file
    }

    /// The host that a probe may reach, if any. IPv6 counts as forwarded.
    pub fn host_of(&self, probe: &Probe) -> Option<u8> {
        let host = if probe.to == 3 { self.host_of_route? } else { probe.to };
        let denies = |place: u8| self.filters[usize::from(place)].as_ref().is_some_and(|it| it.contains(&probe.port));
        let checks_source = self.rp_filter == Some("strict") && (probe.path != Path::Ipv6 || self.routes_ipv6);
        (!(denies(0) || denies(host) || (probe.is_forged && checks_source))).then_some(host)
    }
}
