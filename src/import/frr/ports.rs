//! The `interface` blocks. A block may come several times, also in several files, and a later line wins.

use super::blocks::Block;
use super::lines::{Line, after};
use super::link::Link;
use super::names::{IosName, is_linux_name, names_in_range};
use crate::config::{Selector, Version};
use crate::import::document::{Settings, one_or_list};
use crate::import::interface::Interface;
use crate::import::language::Language;
use crate::import::notes::Notes;
use crate::import::source::{Origin, Outcome};
use crate::net::{Address, Family};
use indexmap::IndexMap;
use ipnet::IpNet;
use std::collections::HashMap;
use std::net::IpAddr;

pub const VERSIONS: [Version; 3] = [Version::Two, Version::Three(Family::Ipv6), Version::Three(Family::Ipv4)];
const MOST_RANGE_LINES: usize = 100_000;
const MOST_ADDRESSES: usize = 5000;

#[derive(Clone)]
pub struct Port {
    /// Linux's.
    pub name: String,
    pub ios: Option<IosName>,
    /// As it was first written.
    typed: String,
    pub origin: Origin,
    pub addresses: Vec<(Address, Origin)>,
    /// The interface whose address it borrows.
    pub lender: Option<String>,
    /// In kbit/s.
    pub bandwidth: Option<(u64, Origin)>,
    /// The same, as IOS derives it from `speed`.
    speed: Option<(u64, Origin)>,
    /// In the order of [`VERSIONS`].
    links: [Link; 3],
    /// IOS's timers.
    pub bfd: Settings,
    /// By direction and family.
    pub access_groups: IndexMap<(&'static str, Family), (String, Origin)>,
    pub settings: Settings,
    pub vrf: Option<String>,
    pub shutdown: Option<Origin>,
    is_switched: bool,
    /// By DHCP or PPP.
    pub gets_its_address: bool,
    /// The network type that a subinterface's kind or an encapsulation implies.
    medium: Option<&'static str>,
}

pub struct Ports {
    language: Language,
    renames: HashMap<IosName, String>,
    /// By [`Self::key`].
    pub all: IndexMap<String, Port>,
    /// Each line of a range counts once for each of its interfaces.
    range_lines: usize,
}

impl Ports {
    pub fn new(language: Language, renames: &[(String, String)]) -> Self {
        Self {
            language,
            renames: renames.iter().map(|(old, new)| (IosName::new(old), new.clone())).collect(),
            all: IndexMap::new(),
            range_lines: 0,
        }
    }

    /// The same for every spelling of a name.
    pub fn key(&self, typed: &str) -> String {
        if self.language == Language::Ios { IosName::new(typed).to_string() } else { typed.to_owned() }
    }

    pub fn linux_name(&self, typed: &str) -> String {
        let ios = IosName::new(typed);
        match (self.all.get(&self.key(typed)), self.renames.get(&ios)) {
            (Some(port), _) => port.name.clone(),
            (_, Some(renamed)) => renamed.clone(),
            _ if self.language != Language::Ios => typed.to_owned(),
            _ if ios.is("loopback") => "lo".to_owned(),
            _ if is_linux_name(typed) && typed == typed.to_ascii_lowercase() => typed.to_owned(),
            _ => ios.stand_in(),
        }
    }

    /// It is made if no block has it yet.
    pub fn port(&mut self, typed: &str, origin: &Origin) -> &mut Port {
        let (key, name, ios) =
            (self.key(typed), self.linux_name(typed), (self.language == Language::Ios).then(|| IosName::new(typed)));
        let (addresses, lender, bandwidth, links, bfd, access_groups, settings, vrf, shutdown) = Default::default();
        let origin = origin.clone();
        let new = Port {
            name,
            ios,
            origin,
            addresses,
            lender,
            bandwidth,
            speed: None,
            links,
            bfd,
            access_groups,
            settings,
            vrf,
            shutdown,
            is_switched: false,
            gets_its_address: false,
            medium: None,
            typed: typed.to_owned(),
        };
        self.all.entry(key).or_insert(new)
    }

    pub fn add(&mut self, block: &Block, notes: &Notes) -> Outcome<()> {
        let (head, words) = (&block.head, block.head.words());
        if words[1] == "range" && words.len() > 2 {
            let unreadable = || head.origin.refuse("this needs a range such as Gi0/1 - 4, of at most 4096 interfaces");
            let names = names_in_range(&head.typed_all(&words[2..], "")).ok_or_else(unreadable)?;
            self.range_lines += names.len() * (block.lines.len() + 1);
            head.origin.admit(self.range_lines, MOST_RANGE_LINES, "lines for the interfaces of ranges")?;
            return names.iter().try_for_each(|name| self.add_one(name, block, notes));
        }
        let is_name = |word: &&str| !["vrf", "point-to-point", "multipoint", "type"].contains(word);
        let name = Vec::from_iter(words[1..].iter().copied().take_while(is_name));
        self.add_one(&head.typed_all(&name, if self.language == Language::Ios { "" } else { " " }), block, notes)
    }

    fn add_one(&mut self, typed: &str, Block { head, lines, .. }: &Block, notes: &Notes) -> Outcome<()> {
        let (words, language) = (head.words(), self.language);
        if head.is_negated {
            self.all.shift_remove(&self.key(typed));
            return Ok(());
        }
        if !is_linux_name(&self.linux_name(typed)) {
            notes.add(&head.origin, "left out with its block, as this is not the name of one interface");
            return Ok(());
        }
        let port = self.port(typed, &head.origin);
        match words[..] {
            [_, _, .., "multipoint"] => port.medium = Some("nbma"),
            [_, _, .., "point-to-point"] => port.medium = Some("point-to-point"),
            _ => {}
        }
        if let Some(vrf) = after(&words, "vrf").filter(|vrf| *vrf != "default") {
            port.vrf = Some(head.typed(vrf).to_owned());
        }
        let mut is_inside_params = false;
        for line in lines {
            match line.words()[..] {
                ["link-params"] if !line.is_negated => {
                    notes.add(&line.origin, "left out with its block, as crowfly has no traffic engineering");
                    is_inside_params = true;
                }
                ["exit-link-params"] => is_inside_params = false,
                [first, ..] if is_inside_params && !first.starts_with("ip") => {}
                _ => port.read(line, language, notes)?,
            }
        }
        Ok(())
    }

    /// In IOS, a subinterface without a bandwidth has its parent's.
    fn inherit_bandwidths(&mut self) {
        let own = |port: &Port| port.bandwidth.clone().or(port.speed.clone()).filter(|_| port.ios.is_some());
        let of = |(key, port): (&String, &Port)| own(port).or_else(|| own(self.all.get(key.split_once('.')?.0)?));
        for (found, port) in Vec::from_iter(self.all.iter().map(of)).into_iter().zip(self.all.values_mut()) {
            port.bandwidth = found.or(port.bandwidth.take());
        }
    }

    /// The networks of one of IOS's loopbacks, if `lo` also stands for others.
    pub fn shared_loopback(&self, typed: &str) -> Option<Vec<IpNet>> {
        let (key, is_loopback) = (self.key(typed), |port: &Port| port.ios.is_some() && port.name == "lo");
        let has_others = self.all.iter().any(|(other, port)| *other != key && is_loopback(port));
        let addresses = self.all.get(&key).into_iter().flat_map(|port| &port.addresses);
        (has_others && self.linux_name(typed) == "lo").then(|| addresses.map(|(it, _)| it.subnet).collect())
    }

    /// Takes out those that crowfly is not to use.
    pub fn select(&mut self, vrf: Option<&str>, notes: &Notes) {
        self.inherit_bandwidths();
        self.all.retain(|_, port| {
            let is_set_up = !port.addresses.is_empty()
                || port.lender.is_some()
                || port.gets_its_address
                || port.links.iter().any(|link| link.first_line.is_some());
            match (&port.vrf, &port.shutdown) {
                (Some(own), _) if vrf != Some(own) => notes
                    .add(&port.origin, format!("left out, as a VRF needs its own file: import it with --vrf {own}")),
                // FRR's file need not say which VRF an interface is in.
                (None, _)
                    if vrf.is_some()
                        && (port.ios.is_some() || !port.links.iter().any(|link| link.first_line.is_some())) =>
                {
                    notes.add(&port.origin, "left out, as it is outside the VRF");
                }
                (_, Some(shutdown)) if is_set_up => {
                    notes.add(shutdown, format!("{} is left out, as it is shut down", port.name))
                }
                _ if port.is_switched && !is_set_up => {
                    notes.add(&port.origin, "left out, as it is a switch's port: make it a member of a bridge in Linux")
                }
                (_, None) if is_set_up || port.ios.is_none() || !port.access_groups.is_empty() => return true,
                _ => {}
            }
            false
        });
        for port in self.all.values().filter(|port| port.name != "lo") {
            if port.ios.as_ref().is_some_and(|ios| !self.renames.contains_key(ios) && port.name == ios.stand_in()) {
                let typed = &port.typed;
                notes.add(
                    &port.origin,
                    format!("it is called {} for now: give Linux's name with --rename {typed}=NAME", port.name),
                );
            }
        }
    }

    /// IOS's loopbacks all become `lo`.
    pub fn interfaces(&self) -> Vec<Interface> {
        let mut interfaces = IndexMap::new();
        for port in self.all.values() {
            let new = || (Interface::new(Selector::Name(port.name.clone()), Some(&port.origin)), Vec::new());
            let (interface, addresses) = interfaces.entry(&port.name).or_insert_with(new);
            interface.settings.extend(port.settings.clone());
            interface.addresses.extend(port.addresses.iter().map(|(address, _)| *address));
            addresses.extend(
                port.addresses.iter().filter(|(address, _)| address.peer().is_none() && !address.local.is_loopback()),
            );
        }
        let with_addresses = |(mut interface, addresses): (Interface, Vec<&(Address, Origin)>)| {
            if let Some((_, origin)) = addresses.first() {
                interface.settings.set(
                    "address",
                    one_or_list(addresses.iter().map(|(it, _)| it.to_string().into()).collect()),
                    origin,
                );
            }
            interface
        };
        interfaces.into_values().map(with_addresses).collect()
    }
}

impl Port {
    pub fn link(&self, version: Version) -> &Link {
        &self.links[VERSIONS.iter().position(|it| *it == version).unwrap_or(0)]
    }

    pub fn link_mut(&mut self, version: Version) -> &mut Link {
        &mut self.links[VERSIONS.iter().position(|it| *it == version).unwrap_or(0)]
    }

    /// The network type that IOS gives it, unless that is broadcast.
    pub fn usual_network(&self) -> Option<&'static str> {
        let ios = self.ios.as_ref()?;
        let is_serial = ["serial", "tunnel", "dialer", "multilink", "pos"].iter().any(|kind| ios.is(kind));
        self.medium.or(is_serial.then_some("point-to-point"))
    }

    fn read(&mut self, line: &Line, language: Language, notes: &Notes) -> Outcome<()> {
        let (origin, is_on) = (&line.origin, !line.is_negated);
        match &line.words()[..] {
            ["ip", "ospf", words @ ..] => self.links[0].read(words, line, notes)?,
            // Quagga also takes them without `ip`.
            ["ospf", words @ ..] => self.links[0].read(words, line, notes)?,
            ["ipv6", "ospf" | "ospf6", words @ ..] => self.links[1].read(words, line, notes)?,
            ["ospfv3", process, "ipv6", "area", area, rest @ ..] => {
                self.links[1].read(&[&[*process, "area", area], rest].concat(), line, notes)?
            }
            ["ospfv3", process, "ipv4", "area", area, rest @ ..] => {
                self.links[2].read(&[&[*process, "area", area], rest].concat(), line, notes)?
            }
            ["ospfv3", _, "ipv6", words @ ..] => self.links[1].read(words, line, notes)?,
            ["ospfv3", _, "ipv4", words @ ..] => self.links[2].read(words, line, notes)?,
            ["ospfv3", words @ ..] => self.links[1..].iter_mut().try_for_each(|link| link.read(words, line, notes))?,
            [family @ ("ip" | "ipv6"), "address", words @ ..] => self.address(*family == "ip", words, line, notes)?,
            ["description", words @ ..] if is_on && !words.is_empty() => {
                self.settings.set("description", line.typed_all(words, " "), None)
            }
            ["description", ..] => _ = self.settings.remove("description"),
            ["shutdown"] => self.shutdown = is_on.then(|| origin.clone()),
            ["bandwidth", ..] if !is_on => self.bandwidth = None,
            ["bandwidth", number] => {
                let unit = if language == Language::Frr { 1000 } else { 1 };
                self.bandwidth = Some((u64::from(line.number(number)?.max(1)) * unit, origin.clone()));
            }
            ["speed", mbits] if self.ios.is_some() && mbits.parse::<u32>().is_ok() => {
                self.speed = is_on.then_some((u64::from(line.number(mbits)?.max(1)) * 1000, origin.clone()));
                notes.add(origin, "the cost follows it, but set the speed itself in Linux");
            }
            ["ip", "unnumbered", name @ ..] => self.lender = is_on.then(|| line.typed_all(name, "")),
            ["vrf", "forwarding" | "member", name] | ["ip", "vrf", "forwarding", name] => {
                self.vrf = is_on.then(|| line.typed(name).to_owned())
            }
            [kind @ ("ip" | "ipv6"), "access-group" | "traffic-filter", name, direction @ ("in" | "out")] => {
                let key = (
                    if *direction == "in" { "in" } else { "out" },
                    if *kind == "ip" { Family::Ipv4 } else { Family::Ipv6 },
                );
                self.access_groups.shift_remove(&key);
                self.access_groups.extend(is_on.then(|| (key, (line.typed(name).to_owned(), origin.clone()))));
            }
            ["ip", "verify", "unicast", "source", "reachable-via", way, more @ ..] if is_on => {
                self.settings.set("rp-filter", if *way == "rx" { "strict" } else { "loose" }, origin);
                if more != ["allow-default"] {
                    notes.add(
                        origin,
                        "crowfly's check also accepts a source by the default route, and has no exceptions",
                    );
                }
            }
            ["bfd", "interval", sending, "min_rx", receiving, "multiplier", multiplier] if is_on => {
                self.bfd.set("interval-ms", line.number(sending)?.max(line.number(receiving)?), origin);
                self.bfd.set("multiplier", line.number(multiplier)?, origin);
                if sending != receiving {
                    notes.add(origin, "crowfly has one interval for both directions, and takes the longer");
                }
            }
            ["encapsulation", "frame-relay" | "x25" | "smds", ..] => {
                self.medium = is_on.then_some("nbma");
                is_on.then(|| notes.add(origin, "left out, but OSPF takes the link to be non-broadcast, as in IOS"));
            }
            ["switchport", ..] => self.is_switched = is_on,
            ["spanning-tree" | "channel-group", ..] if self.is_switched => {}
            ["link-detect"] | ["ipv6", "nd", "suppress-ra"] | ["ipv6", "nd", "ra", "suppress", ..] if !is_on => {
                notes.add(origin, "left out: crowfly always follows the carrier, and sends no router advertisements");
            }
            ["ip" | "ipv6", "unreachables"] if !is_on => {
                notes.add(origin, "left out: crowfly answers what it has no route for")
            }
            // These say what holds in Linux anyway, or turn off what crowfly does not have.
            ["duplex" | "speed" | "negotiation", "auto"]
            | ["link-detect"]
            | ["ipv6", "enable"]
            | ["logging" | "do", ..] => {}
            ["ipv6", "nd", "suppress-ra"] | ["ipv6", "nd", "ra", "suppress", ..] => {}
            _ if !is_on => {}
            ["ip" | "ipv6", "router" | "rip" | "ripng" | "pim" | "igmp" | "nhrp", ..]
            | ["ip" | "ipv6", "authentication", _, "eigrp", ..]
            | ["isis" | "babel" | "mpls" | "pbr-policy" | "vrrp" | "standby", ..] => {
                notes.add(origin, "left out: it needs another daemon beside crowfly");
            }
            [
                "encapsulation" | "tunnel" | "channel-group" | "mtu" | "duplex" | "speed" | "media-type" | "clock"
                | "mac-address" | "serial" | "multicast" | "frame-relay" | "ppp" | "cdp" | "lldp" | "keepalive",
                ..,
            ]
            | [
                "ip" | "ipv6",
                "mtu" | "nat" | "helper-address" | "nd" | "tcp" | "policy" | "virtual-reassembly" | "flow",
                ..,
            ] => {
                notes.add(origin, "left out: set it up in Linux");
            }
            _ => notes.unknown(origin),
        }
        Ok(())
    }

    fn address(&mut self, is_ipv4: bool, mut words: &[&str], line: &Line, notes: &Notes) -> Outcome<()> {
        let address = match words {
            [] if line.is_negated => {
                self.addresses.retain(|(it, _)| it.local.is_ipv4() != is_ipv4);
                return Ok(());
            }
            ["dhcp" | "negotiated" | "pool", ..] if is_ipv4 => {
                self.gets_its_address = !line.is_negated;
                let cause =
                    "let Linux get this address, and check that the interface has `ospf` if a `network` line covers it";
                self.gets_its_address.then(|| notes.add(&line.origin, format!("left out: {cause}")));
                return Ok(());
            }
            ["dhcp" | "negotiated" | "autoconfig" | "pool", ..] | [.., "eui-64" | "anycast"] => {
                notes.add(&line.origin, "left out: let Linux get this address");
                return Ok(());
            }
            [local, "link-local"] => {
                Address::from(line.parse::<IpNet>(&format!("{local}/64"), "a link-local address")?)
            }
            [local, "peer", peer, ..] => {
                notes.add(&line.origin, "crowfly cannot add an address with a peer: let Linux add it");
                let (local, subnet): (IpAddr, IpNet) =
                    (line.parse(local, "an address")?, line.parse(peer, "a prefix")?);
                Address { local, subnet: subnet.trunc(), has_link_scope: false }
            }
            _ => Address::from(line.prefix(&mut words)?),
        };
        // In IOS a second primary address replaces the first.
        let is_primary = self.ios.is_some() && is_ipv4 && !words.contains(&"secondary") && !line.is_negated;
        self.addresses.retain(|(old, origin)| {
            *old != address && !(is_primary && old.local.is_ipv4() && !origin.text.ends_with("secondary"))
        });
        line.origin.admit(self.addresses.len(), MOST_ADDRESSES, "addresses on an interface")?;
        if !line.is_negated {
            self.addresses.insert(if is_primary { 0 } else { self.addresses.len() }, (address, line.origin.clone()));
        }
        Ok(())
    }
}
