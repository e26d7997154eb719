//! A `router ospf` block, or one of its forms for OSPFv3.

use super::amendment::after_line;
use super::areas::{Area, range};
use super::lines::{Line, after};
use super::ports::Ports;
use crate::config::Version;
use crate::import::document::Settings;
use crate::import::interface::MOST_NEIGHBORS;
use crate::import::notes::Notes;
use crate::import::source::{Origin, Outcome};
use crate::net::{AreaId, RouterId};
use indexmap::IndexMap;
use ipnet::IpNet;
use std::net::IpAddr;

const MOST_DISTRIBUTE_LISTS: usize = 100;

pub struct Process<'a> {
    pub version: Version,
    pub id: Option<String>,
    pub origin: Origin,
    pub router_id: Option<(RouterId, Origin)>,
    /// The keys that need no further thought.
    pub settings: Settings,
    pub areas: IndexMap<AreaId, Area>,
    pub choices: Choices,
    /// By their source.
    pub redistributions: IndexMap<String, Line>,
    pub distribute_lists: Vec<&'a Line>,
    pub default_information: Option<Line>,
    pub default_metric: Option<u32>,
    pub distance: Option<u8>,
    /// For some types of route.
    pub distances: Option<&'a Line>,
}

/// What the process says of interfaces.
#[derive(Clone, Default)]
pub struct Choices {
    pub networks: IndexMap<IpNet, (AreaId, Origin)>,
    pub passive_default: Option<Origin>,
    /// By the key of the port.
    pub passive: IndexMap<String, (bool, Origin)>,
    pub neighbors: IndexMap<IpAddr, (Option<u32>, Origin)>,
    pub bfd_everywhere: Option<Origin>,
    pub suppresses_prefixes: Option<Origin>,
    /// In Mbit/s.
    pub reference_bandwidth: Option<(u32, Origin)>,
}

impl<'a> Process<'a> {
    pub fn new(version: Version, id: Option<String>, origin: &Origin, is_ios: bool) -> Self {
        let mut settings = Settings::default();
        if is_ios {
            settings.set("max-paths", if version == Version::Two { 4 } else { 16 }, "IOS's default");
        }
        if is_ios && version == Version::Two {
            settings.set("rfc1583-compatibility", true, "IOS's default");
        }
        let (router_id, areas, choices, redistributions, distribute_lists) = Default::default();
        let (default_information, default_metric, distance, distances) = Default::default();
        let origin = origin.clone();
        Self {
            version,
            id,
            origin,
            router_id,
            settings,
            areas,
            choices,
            redistributions,
            distribute_lists,
            default_information,
            default_metric,
            distance,
            distances,
        }
    }

    pub fn read(&mut self, line: &'a Line, ports: &mut Ports, is_ios: bool, notes: &Notes) -> Outcome<()> {
        let (origin, is_on, words) = (&line.origin, !line.is_negated, line.words());
        let given = is_on.then(|| origin.clone());
        let words = words.strip_prefix(&["ospf"]).or(words.strip_prefix(&["ospf6"])).unwrap_or(&words);
        match words {
            ["router-id", ..] if !is_on => self.router_id = None,
            ["router-id", id] => self.router_id = Some((line.router_id(id)?, origin.clone())),
            ["network", words @ ..] => self.network(words, line, notes)?,
            ["area", id, words @ ..] => {
                self.areas.entry(line.area(id)?).or_default().read(words, line, is_ios, notes)?
            }
            ["interface", name, "area", area] => {
                let link = ports.port(line.typed(name), origin).link_mut(self.version);
                link.area = is_on.then_some((line.area(area)?, None, origin.clone()));
            }
            ["passive-interface", "default"] => {
                self.choices.passive_default = given;
                self.choices.passive.clear();
            }
            ["passive-interface", name @ ..] if !name.is_empty() => {
                let name = line.typed_all(if is_ios { name } else { &name[..1] }, "");
                if !is_ios {
                    ports.port(&name, origin).link_mut(self.version).first_line.get_or_insert_with(|| origin.clone());
                }
                self.choices.passive.insert(ports.key(&name), (is_on, origin.clone()));
            }
            ["neighbor", address, options @ ..] => {
                let (address, priority) = (
                    line.parse(address, "an address")?,
                    after(options, "priority").map(|it| line.number(it)).transpose()?,
                );
                self.choices.neighbors.shift_remove(&address);
                origin.admit(self.choices.neighbors.len(), MOST_NEIGHBORS, "neighbors")?;
                self.choices.neighbors.extend(given.map(|origin| (address, (priority, origin))));
                if options.len() > 2 * usize::from(priority.is_some()) {
                    notes.add(origin, "of a neighbor's options, all but `priority` are left out");
                }
            }
            ["bfd", "all-interfaces"] => self.choices.bfd_everywhere = given,
            ["prefix-suppression"] => self.choices.suppresses_prefixes = given,
            ["auto-cost", ..] if !is_on => self.choices.reference_bandwidth = None,
            ["auto-cost", "reference-bandwidth", speed] => {
                self.choices.reference_bandwidth = Some((line.number(speed)?, origin.clone()))
            }
            ["redistribute", source, rest @ ..] => {
                let process = rest.first().filter(|id| source.starts_with("ospf") && id.parse::<u32>().is_ok());
                let key = format!("{source} {}", process.unwrap_or(&""));
                let merged = after_line(self.redistributions.shift_remove(&key), line, is_ios, notes);
                self.redistributions.extend(merged.map(|line| (key, line)));
            }
            ["distribute-list", ..] => {
                self.distribute_lists.retain(|earlier| earlier.words() != line.words());
                origin.admit(self.distribute_lists.len(), MOST_DISTRIBUTE_LISTS, "distribute lists")?;
                self.distribute_lists.extend(is_on.then_some(line));
            }
            ["default-information", "originate", ..] => {
                self.default_information = after_line(self.default_information.take(), line, is_ios, notes)
            }
            ["default-metric" | "distance" | "maximum-paths" | "max-metric", ..] if !is_on => self.unset(words),
            ["default-metric", metric] => self.default_metric = Some(line.number(metric)?),
            ["distance", distance] => self.distance = Some(line.parse(distance, "a distance from 1 to 255")?),
            ["distance", "ospf" | "ospf6", ..] => self.distances = Some(line),
            ["summary-address" | "summary-prefix", words @ ..] => {
                range(&mut self.settings, "summaries", words, line, notes)?;
                if is_ios && is_on && !words.contains(&"not-advertise") {
                    notes.add(
                        origin,
                        "IOS gives a summary the lowest metric inside it, and crowfly the highest: set its `cost`",
                    );
                }
            }
            _ => self.setting(words, line, notes)?,
        }
        Ok(())
    }

    fn unset(&mut self, words: &[&str]) {
        match words {
            ["default-metric", ..] => self.default_metric = None,
            ["distance", "ospf" | "ospf6", ..] => self.distances = None,
            ["distance", ..] => self.distance = None,
            ["maximum-paths", ..] => _ = self.settings.remove("max-paths"),
            [_, _, when @ ("on-startup" | "on-shutdown"), ..] => _ = self.settings.section("stub-router").remove(when),
            _ => _ = self.settings.section("stub-router").remove("always"),
        }
    }

    fn setting(&mut self, words: &[&str], line: &Line, notes: &Notes) -> Outcome<()> {
        let (settings, origin, is_on) = (&mut self.settings, &line.origin, !line.is_negated);
        match words {
            ["compatible", "rfc1583"] | ["rfc1583compatibility"] if is_on => {
                settings.set("rfc1583-compatibility", true, origin)
            }
            ["compatible", "rfc1583"] | ["rfc1583compatibility"] => _ = settings.remove("rfc1583-compatibility"),
            // crowfly does these anyway.
            ["log-adjacency-changes" | "log" | "do" | "exit-address-family", ..]
            | ["capability", "opaque"]
            | ["opaque-lsa"]
            | ["abr-type", "cisco"] => {}
            ["graceful-restart", "helper", "enable"] | ["graceful-restart", "helper-only"] | ["graceful-restart"] => {}
            ["discard-route" | "capability" | "nsf", ..] if !is_on => {
                notes.add(origin, "left out, as crowfly has no such setting")
            }
            _ if !is_on => {}
            ["maximum-paths", paths] => settings.set("max-paths", line.number(paths)?, origin),
            ["max-metric", "router-lsa"]
            | ["max-metric", "router-lsa", "administrative"]
            | ["stub-router", "administrative"] => {
                settings.section("stub-router").set("always", true, origin);
            }
            ["max-metric", "router-lsa", options @ ..] => {
                let timed =
                    ["on-startup", "on-shutdown"].into_iter().find_map(|when| Some((when, after(options, when)?)));
                match timed.map(|(when, seconds)| (when, seconds.parse::<u32>())) {
                    Some((when, Ok(seconds))) => settings.section("stub-router").set(when, seconds, origin),
                    Some((when, Err(_))) => settings.section("stub-router").set(when, 600, origin),
                    None => settings.section("stub-router").set("always", true, origin),
                }
                if options.len() != 2 || options[1].parse::<u32>().is_err() {
                    notes.add(
                        origin,
                        "crowfly raises only its links' costs, and does not wait for BGP but for a fixed time",
                    );
                }
            }
            ["graceful-restart", "grace-period", seconds] => {
                settings.section("graceful-restart").set("grace-period", line.number(seconds)?, origin)
            }
            ["timers", "lsa", "min-arrival" | "arrival", time] => {
                settings.set("min-ls-arrival-ms", line.number(time)?, origin)
            }
            ["timers", "throttle", "lsa", "all", time] => {
                settings.set("min-ls-interval-ms", line.number(time)?, origin)
            }
            ["timers", ..] => {
                notes.add(origin, "left out: crowfly keeps its own timers, which `spf` and `min-ls-interval-ms` set")
            }
            ["abr-type", _] => notes.add(origin, "left out: crowfly is a border router as Cisco defines it"),
            ["segment-routing" | "mpls-te" | "mpls" | "router-info" | "pce", ..] => {
                notes.add(origin, "left out, as crowfly has neither traffic engineering nor segment routing");
            }
            ["max-lsa", ..] => notes.add(origin, "left out: at its own `max-lsas`, crowfly becomes a stub router"),
            ["shutdown"] => notes.add(origin, "left out, so crowfly runs this process"),
            ["router-id" | "area" | "redistribute" | "passive-interface" | "default-metric" | "maximum-paths", ..] => {
                return Err(origin.refuse("this has too few or too many words"));
            }
            _ => notes.unknown(origin),
        }
        Ok(())
    }

    fn network(&mut self, words: &[&str], line: &Line, notes: &Notes) -> Outcome<()> {
        let (prefixes, area) = match words {
            [prefix, word, area] if "area".starts_with(word) => {
                (Some(vec![line.parse::<IpNet>(prefix, "a prefix such as 10.0.0.0/24")?.trunc()]), area)
            }
            // IOS takes a netmask for the wildcard mask that it stands for.
            [address, mask, word, area]
                if "area".starts_with(word) && mask.starts_with("255.") && *mask != "255.255.255.255" =>
            {
                (Some(vec![line.prefix(&mut &[*address, mask][..])?.trunc()]), area)
            }
            [address, mask, word, area] if "area".starts_with(word) => (line.wildcard(address, mask)?, area),
            _ => return Err(line.origin.refuse("this needs a prefix, `area` and an area")),
        };
        let area = line.area(area)?;
        if prefixes.is_none() {
            notes.add(&line.origin, "left out, as its mask has too many gaps");
        }
        for prefix in prefixes.into_iter().flatten() {
            match line.is_negated {
                true => _ = self.choices.networks.swap_remove(&prefix),
                false => _ = self.choices.networks.insert(prefix, (area, line.origin.clone())),
            }
        }
        Ok(())
    }
}
