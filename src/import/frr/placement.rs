//! Joins what a process and an interface's block say into OSPF on that interface, with the old daemon's defaults.

use super::key_chains::{KeyChains, Method};
use super::link::Link;
use super::ports::{Port, Ports};
use super::process::Choices;
use crate::config::{Prefix, Selector, Version};
use crate::import::document::{Node, Settings};
use crate::import::interface::{Advertised, Device, Interface, Placement, Section, area_name};
use crate::import::language::Language;
use crate::import::notes::Notes;
use crate::import::source::Origin;
use crate::net::{Address, AreaId, Family, LinkKind};
use serde_json::json;
use std::collections::HashMap;
use std::rc::Rc;

/// In Mbit/s.
const FRR_REFERENCE: u32 = 100_000;
pub const OLD_REFERENCE: u32 = 100;
const UNKNOWN_SPEED_COST: u16 = 10;

/// What all processes of the router share.
pub struct Shared {
    pub language: Language,
    /// The first number after `frr version`.
    pub release: Option<u32>,
    pub ports: Ports,
    /// The keys of the ports with each of Linux's names.
    pub by_name: HashMap<String, Vec<String>>,
    pub chains: KeyChains,
    pub bfd_profiles: HashMap<String, Settings>,
}

pub struct Members {
    pub shared: Rc<Shared>,
    pub version: Version,
    pub process: Option<String>,
    pub choices: Choices,
    pub area_methods: HashMap<AreaId, (Method, Origin)>,
}

impl Members {
    fn own_area<'p>(&self, port: &'p Port) -> Option<(AreaId, &'p Origin)> {
        let (area, process, origin) = port.link(self.version).area.as_ref()?;
        (process.is_none() || self.process.is_none() || *process == self.process).then_some((*area, origin))
    }

    pub fn areas(&self) -> std::collections::BTreeSet<AreaId> {
        let of_ports = self.shared.ports.all.values().filter_map(|port| self.own_area(port)).map(|(area, _)| area);
        of_ports.chain(self.choices.networks.values().map(|(area, _)| *area)).collect()
    }

    /// With its key. Several of IOS's loopbacks share `lo`, and the address tells them apart.
    fn port(&self, interface: &Interface, address: Option<&Address>) -> Option<(&String, &Port)> {
        let keys = self.shared.by_name.get(interface.name())?;
        let mut ports = keys.iter().filter_map(|key| self.shared.ports.all.get_key_value(key));
        let owner = ports.clone().find(|(_, port)| port.addresses.iter().any(|(own, _)| Some(own) == address));
        owner.or_else(|| ports.next())
    }

    fn area(
        &self,
        interface: &Interface,
        port: Option<&Port>,
        address: Option<&Address>,
        notes: &Notes,
    ) -> Option<(AreaId, Origin)> {
        if let Some(port) = port.filter(|port| port.link(self.version).area.is_some()) {
            return self.own_area(port).map(|(area, origin)| (area, origin.clone()));
        }
        let lent = port.and_then(|port| {
            self.shared.ports.all.get(&self.shared.ports.key(port.lender.as_ref()?))?.addresses.first()
        });
        let wanted = match (address.or(lent.map(|(address, _)| address)), &interface.selector) {
            (Some(address), _) => address.peer().unwrap_or(address.local.into()),
            (None, Selector::Prefix(prefix)) => prefix.0,
            _ if port?.gets_its_address && port?.link(self.version).first_line.is_none() => {
                Family::Ipv4.default_prefix()
            }
            _ => return self.guess_area(port?, notes),
        };
        let holding = self.choices.networks.iter().filter(|(prefix, _)| prefix.contains(&wanted));
        holding.max_by_key(|(prefix, _)| prefix.prefix_len()).map(|(_, found)| found.clone())
    }

    /// An interface that has settings for OSPF is surely meant to run it.
    fn guess_area(&self, port: &Port, notes: &Notes) -> Option<(AreaId, Origin)> {
        let line = port.link(self.version).first_line.as_ref()?;
        let (prefix, (area, origin)) = self.choices.networks.first()?;
        if prefix.prefix_len() > 0 || self.choices.networks.len() > 1 {
            let (name, area) = (&port.name, area_name(*area));
            notes.add(line, format!("{name} is taken to be in area {area}, as its address is unknown: import on the router, or check its `area`"));
        }
        Some((*area, origin.clone()))
    }

    /// The cost that the old daemon calculated, where crowfly would calculate another.
    fn cost(&self, interface: &Interface, port: Option<&Port>, origin: &Origin, notes: &Notes) -> Option<Node> {
        let language = self.shared.language;
        let usual = if language == Language::Frr { FRR_REFERENCE } else { OLD_REFERENCE };
        let reference = u64::from(self.choices.reference_bandwidth.as_ref().map_or(usual, |it| it.0));
        // IOS rounds down, and the others to the nearest.
        let of = |kbits: u64| {
            ((reference * 1000 + if language == Language::Ios { 0 } else { kbits / 2 }) / kbits)
                .clamp(1, u16::MAX.into())
        };
        let remark = &*format!("{}'s default", language.name());
        let is_loopback = interface.kind() == LinkKind::Loopback;
        if is_loopback && self.version == Version::Two {
            return (language == Language::Ios).then(|| Node::leaf(1, remark));
        }
        if let Some((kbits, origin)) = port.and_then(|port| port.bandwidth.as_ref()) {
            return Some(Node::leaf(of(*kbits), origin));
        }
        let machine = interface.machine.as_ref();
        let cost = match (language, machine.map(|it| (it.link.speed.filter(|speed| *speed > 0), it.device))) {
            (Language::Ios, _) if is_loopback => return None,
            (Language::Ios, _) => of(port?.ios.as_ref()?.bandwidth()?),
            (Language::Quagga, _) => of(10_000),
            (_, Some((Some(speed), _))) => {
                Some(of(u64::from(speed) * 1000)).filter(|it| *it != (reference / u64::from(speed)).max(1))?
            }
            (_, Some((None, Device::Bridge))) => 1,
            (_, Some((None, Device::Hardware))) if interface.kind() == LinkKind::Ethernet => {
                notes.add(origin, format!("{} has no speed, so crowfly gives it cost 10: FRR's may be 1, which `show ip ospf interface` tells", interface.name()));
                return None;
            }
            _ if is_loopback => of(10_000_000),
            (_, Some(_)) => Some(of(10_000_000)).filter(|it| *it != u64::from(UNKNOWN_SPEED_COST))?,
            (_, None) => return None,
        };
        Some(Node::leaf(cost, remark))
    }

    fn set_type_and_timers(
        &self,
        interface: &Interface,
        port: Option<&Port>,
        settings: &mut Settings,
        origin: &Origin,
        notes: &Notes,
    ) {
        let (language, name) = (self.shared.language, self.shared.language.name());
        let ios = port.and_then(|port| port.ios.as_ref());
        let of_tunnel = (ios.is_none() && interface.kind() == LinkKind::Tunnel).then_some("point-to-point");
        if let Some(usual) = port.and_then(Port::usual_network).or(of_tunnel).filter(|_| !settings.has("network")) {
            settings.set("network", usual, &*format!("{name}'s default for such a link"));
            if ios.is_none() && interface.is_unseen {
                notes.add(
                    origin,
                    format!("{} is taken to be a tunnel, by its name, and so point-to-point", interface.name()),
                );
            }
        }
        let is_slow = settings.is("network", "nbma") || settings.is("network", "point-to-multipoint");
        if language == Language::Ios && is_slow && !settings.has("hello-multiplier") {
            settings.default_to("hello-interval", 30, "IOS's default for this network type");
        }
        let is_old = language == Language::Quagga || self.shared.release.is_some_and(|release| release < 8);
        let stays = language != Language::Ios && (self.version != Version::Two || is_old);
        if stays
            && settings.number("hello-interval").is_some_and(|hello| hello != 10)
            && !settings.has("hello-multiplier")
        {
            settings.default_to("dead-interval", 40, &*format!("in {name} it does not follow the hellos"));
        }
    }

    fn add_neighbors(&self, address: Option<&Address>, settings: &mut Settings) {
        if !settings.is("network", "nbma") && !settings.is("network", "point-to-multipoint") {
            return;
        }
        for (neighbor, (priority, origin)) in
            self.choices.neighbors.iter().filter(|(it, _)| address.is_none_or(|own| own.subnet.contains(*it)))
        {
            let item = priority
                .map_or(json!({"address": neighbor}), |priority| json!({"address": neighbor, "priority": priority}));
            settings.list("neighbors").push(Node::leaf(item, origin));
        }
    }

    fn bfd(&self, port: Option<&Port>, link: &Link, notes: &Notes) -> Option<Node> {
        let timers = port.map(|port| port.bfd.clone()).unwrap_or_default();
        let origin = match &link.bfd {
            Some((is_on, origin)) => is_on.then_some(origin)?,
            // In IOS, an interface without timers runs no BFD.
            None if link.bfd_profile.is_none() => {
                self.choices.bfd_everywhere.as_ref().filter(|_| !timers.is_empty())?
            }
            None => link.first_line.as_ref()?,
        };
        let profile = link.bfd_profile.as_ref().map(|name| self.shared.bfd_profiles.get(name));
        if let Some(None) = profile {
            notes.add(origin, "its BFD profile is in none of the files, so it has FRR's default timers");
        }
        let mut timers = profile.flatten().cloned().unwrap_or(timers);
        if self.shared.language != Language::Ios {
            timers.default_to("interval-ms", 300, "FRR's default");
        }
        Some(Node::section(timers, origin))
    }
}

impl Placement for Members {
    fn selectors(&self) -> Vec<(Selector, Origin)> {
        let ports = self
            .shared
            .ports
            .all
            .values()
            .filter(|port| self.own_area(port).is_some() || port.link(self.version).first_line.is_some());
        let networks = self
            .choices
            .networks
            .iter()
            .map(|(prefix, (_, origin))| (Selector::Prefix(Prefix(*prefix)), origin.clone()));
        ports.filter_map(|port| Some((port.name.parse().ok()?, port.origin.clone()))).chain(networks).collect()
    }

    fn section(&self, interface: &Interface, address: Option<&Address>, notes: &Notes) -> Option<Section> {
        let (key, port) = self.port(interface, address).unzip();
        let (area, origin) = self.area(interface, port, address, notes)?;
        let link = port.map(|port| port.link(self.version).clone()).unwrap_or_default();
        let mut settings = link.settings.clone();
        if !settings.has("cost") {
            settings.0.extend(self.cost(interface, port, &origin, notes).map(|cost| ("cost".to_owned(), cost)));
        }
        if interface.kind() == LinkKind::Loopback {
            let is_whole = if self.shared.language == Language::Ios {
                settings.is("network", "point-to-point")
            } else {
                self.version != Version::Two
            };
            let cost = settings.number("cost").and_then(|cost| u16::try_from(cost).ok()).unwrap_or(1);
            let advertised = address
                .filter(|_| is_whole)
                .map_or(Advertised::AsCrowflyDoes, |it| Advertised::Prefix(it.subnet, cost));
            settings.0.retain(|key, _| key == "cost");
            return Some(Section { area, settings, advertised, origin });
        }
        let by_default = self.choices.passive_default.clone().map(|origin| (true, origin));
        let passive =
            link.passive.as_ref().or(key.and_then(|key| self.choices.passive.get(key))).or(by_default.as_ref());
        // IOS sends no hellos from a secondary address.
        let is_secondary = port
            .is_some_and(|port| port.ios.is_some() && port.addresses.iter().skip(1).any(|(it, _)| Some(it) == address));
        if let Some((true, origin)) = passive {
            settings.set("passive", true, origin);
        } else if is_secondary && self.version == Version::Two {
            settings.set("passive", true, "a secondary address");
        } else {
            self.set_type_and_timers(interface, port, &mut settings, &origin, notes);
            self.add_neighbors(address, &mut settings);
            let of_area = self.area_methods.get(&area);
            // A prefix stands for interfaces that have no block, and so no key. That is no news beside those that do.
            let unsaid = Notes::default();
            let key_notes = if port.is_none() && interface.machine.is_none() && !self.shared.ports.all.is_empty() {
                &unsaid
            } else {
                notes
            };
            if !link.keys.resolve(of_area, &self.shared.chains, key_notes).write(&mut settings, key_notes) {
                settings.set("passive", true, "it must be authenticated, and has no usable key");
            }
            settings.0.extend(self.bfd(port, &link, notes).map(|bfd| ("bfd".to_owned(), bfd)));
            if let Some(origin) = &self.choices.suppresses_prefixes {
                settings.default_to("prefix-suppression", true, origin);
            }
        }
        Some(Section { area, settings, advertised: Advertised::AsCrowflyDoes, origin })
    }
}
