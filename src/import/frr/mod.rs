//! Reads FRR and Quagga, and Cisco IOS, whose language they took over.
//!
//! `lines` and `blocks` sort the commands. `ports`, `process`, `lists` and the like each collect one kind of block, as
//! the daemon would have it after the last line. `placement` and `exchange` then join them into crowfly's keys.

mod amendment;
mod areas;
mod bfd;
mod blocks;
mod exchange;
mod filters;
mod instance;
mod key_chains;
mod lines;
mod link;
mod lists;
mod names;
mod placement;
mod ports;
mod process;
mod route_maps;
mod statics;
mod unrelated;

use super::document::{Node, Why};
use super::language::Language;
use super::notes::Notes;
use super::options::Options;
use super::router::{MOST_INSTANCES, Router};
use super::source::{Origin, Outcome, Text, harmless};
use crate::config::Version;
use crate::net::{Family, RouterId};
use blocks::{Block, Kind};
use exchange::Exchange;
use indexmap::IndexMap;
use key_chains::KeyChains;
use lines::{Line, after};
use lists::{ListKind, Lists};
use placement::Shared;
use ports::{Ports, VERSIONS};
use process::Process;
use route_maps::RouteMaps;
use std::collections::HashMap;
use std::rc::Rc;

const MOST_SHARED_BLOCKS: usize = 1000;

/// What the blocks say, before they are joined.
struct Reader<'a> {
    shared: Shared,
    processes: Vec<Process<'a>>,
    /// Those of `router ospfv3` with their IDs. What is outside their address families holds for one that comes later too.
    shared_blocks: Vec<(Option<String>, &'a Block)>,
    lists: Lists<'a>,
    maps: RouteMaps<'a>,
    /// By their words, so that a `no` finds its route.
    statics: IndexMap<Vec<&'a str>, &'a Line>,
    /// The lines `ip protocol … route-map`, by family and protocol.
    zebra_maps: HashMap<(Family, &'a str), &'a Line>,
    router_id: Option<(RouterId, Origin)>,
    routes_ipv6: bool,
    vrf: Option<&'a str>,
    notes: &'a Notes,
}

pub fn read(texts: &[Text], language: Language, options: &Options, router: &mut Router) -> Outcome<()> {
    let files = texts.iter().map(|text| lines::lines(text).map(blocks::blocks)).collect::<Outcome<Vec<_>>>()?;
    let notes = router.notes.clone();
    let (release, by_name, chains, bfd_profiles): (_, _, KeyChains, _) = Default::default();
    let shared =
        Shared { language, release, ports: Ports::new(language, &options.renames), by_name, chains, bfd_profiles };
    let (processes, lists, maps, statics, zebra_maps, router_id) = Default::default();
    let vrf = options.vrf.as_deref();
    let mut reader = Reader {
        shared,
        processes,
        shared_blocks: Vec::new(),
        lists,
        maps,
        statics,
        zebra_maps,
        router_id,
        routes_ipv6: false,
        vrf,
        notes: &notes,
    };
    files.iter().flatten().try_for_each(|block| reader.block(block, router))?;
    reader.finish(router)
}

impl<'a> Reader<'a> {
    fn is_ios(&self) -> bool {
        self.shared.language == Language::Ios
    }

    /// Whether something in this VRF is to be translated. If not, a note says so.
    fn is_wanted(&self, vrf: Option<&str>, origin: &Origin) -> bool {
        match vrf {
            _ if vrf == self.vrf => {}
            Some(name) => {
                self.notes.add(origin, format!("left out, as a VRF needs its own file: import it with --vrf {name}"))
            }
            None => self.notes.add(origin, "left out, as it is outside the VRF"),
        }
        vrf == self.vrf
    }

    fn block(&mut self, block: &'a Block, router: &mut Router) -> Outcome<()> {
        let (head, words, notes) = (&block.head, block.head.words(), self.notes);
        match block.kind {
            Kind::Interface => self.shared.ports.add(block, notes)?,
            Kind::Ospf => self.process(block, router)?,
            Kind::RouteMap => self.maps.add(block, self.is_ios())?,
            Kind::KeyChain => self.shared.chains.add(block, notes)?,
            Kind::Bfd => self.shared.bfd_profiles.extend(bfd::profiles(block, notes)?),
            Kind::AccessList => {
                let key = (ListKind::Access, family_of(words[0]), head.typed(words[words.len() - 1]));
                if head.is_negated {
                    self.lists.add(key, &[], head, notes)?;
                }
                for line in &block.lines {
                    match line.words()[..] {
                        ["permit" | "deny" | "remark" | "sequence" | "evaluate" | "dynamic", ..] => {
                            self.lists.add(key, &line.words(), line, notes)?
                        }
                        [first, ..] if first.parse::<u32>().is_ok() => {
                            self.lists.add(key, &line.words(), line, notes)?
                        }
                        _ => notes.unknown(&line.origin),
                    }
                }
            }
            Kind::Vrf => {
                let name = Some(head.typed(words[1])).filter(|name| *name != "default");
                if !block.lines.is_empty() && self.is_wanted(name, &head.origin) {
                    block.lines.iter().try_for_each(|line| self.command(line, name).map(drop))?;
                }
            }
            Kind::Foreign if head.is_negated => {}
            Kind::Foreign if self.is_ios() => {
                notes.add(&head.origin, "left out with its block: run FRR or BIRD beside crowfly for it")
            }
            Kind::Foreign => {
                let distances = if words.contains(&"bgp") {
                    ". Its routes beat OSPF's, which iBGP's did not, unless `distances.kernel` is above 110"
                } else {
                    ""
                };
                notes.add(
                    &head.origin,
                    format!(
                        "keep {} for it, without its OSPF and the static routes that it does not announce{distances}",
                        self.shared.language.name()
                    ),
                );
                router.top.section("kernel").default_to(
                    "protocol",
                    240,
                    "zebra stays, and would ignore routes marked `ospf`",
                );
            }
            Kind::Housekeeping => {
                if let ["frr", "version", version] | ["version", version] = words[..] {
                    self.shared.release = version.split('.').next().and_then(|release| release.parse().ok());
                }
            }
            Kind::Other => {
                // A command that the importer takes has no block, so what follows it is only indented by mistake.
                if self.command(head, None)? {
                    block.lines.iter().try_for_each(|line| self.command(line, None).map(drop))?;
                }
            }
        }
        Ok(())
    }

    /// One outside any block, or in that of a VRF. Returns whether the importer takes such commands.
    fn command(&mut self, line: &'a Line, vrf: Option<&str>) -> Outcome<bool> {
        let (words, origin, notes) = (line.words(), &line.origin, self.notes);
        match words[..] {
            ["ip" | "ipv6", "route", ..] if !self.is_wanted(vrf.or(statics::vrf_of(line)), origin) => {}
            ["ip" | "ipv6", "route", ..] if line.is_negated => _ = self.statics.swap_remove(&words),
            ["ip" | "ipv6", "route", ..] => _ = self.statics.insert(words, line),
            ["ip" | "ipv6", "prefix-list", "sequence-number"]
            | ["ip", "access-list", "log-update" | "logging" | "resequence", ..] => {}
            [ip, "prefix-list", name, ref rest @ ..] => {
                self.lists.add((ListKind::Prefixes, family_of(ip), line.typed(name)), rest, line, notes)?
            }
            ["access-list", name, ref rest @ ..] | ["ipv6", "access-list", name, ref rest @ ..] => {
                self.lists.add((ListKind::Access, family_of(words[0]), line.typed(name)), rest, line, notes)?;
            }
            [ip @ ("ip" | "ipv6"), "protocol", protocol @ ("ospf" | "ospf6" | "any"), ..]
                if self.is_wanted(vrf, origin) =>
            {
                let key = (family_of(ip), if protocol == "any" { protocol } else { "ospf" });
                self.zebra_maps.remove(&key);
                self.zebra_maps.extend((!line.is_negated).then_some((key, line)));
                if protocol == "any" {
                    notes.add(origin, "this holds only for OSPF's routes, and no longer for the static ones");
                }
            }
            ["router-id", id] | ["ip", "router-id", id] if !line.is_negated => {
                self.router_id = Some((line.router_id(id)?, origin.clone()))
            }
            ["ip", "forwarding" | "routing"] if line.is_negated => {
                notes.add(origin, "left out: crowfly forwards on the interfaces that it lists")
            }
            ["ipv6", "unicast-routing" | "forwarding"] => self.routes_ipv6 = !line.is_negated,
            // These hold anyway, or turn off what crowfly does not have.
            ["ip", "forwarding" | "routing"] => {}
            _ if line.is_negated => {}
            _ => {
                unrelated::leave_out(line, notes);
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn process(&mut self, block: &'a Block, router: &mut Router) -> Outcome<()> {
        let (Block { head, lines, .. }, words) = (block, block.head.words());
        let vrf = after(&words, "vrf").filter(|name| *name != "default").map(|name| head.typed(name));
        if !self.is_wanted(vrf, &head.origin) {
            router.why_no_ospf =
                vrf.map_or(" in this VRF".to_owned(), |name| format!(" here: try --vrf {}", harmless(name)));
            return Ok(());
        }
        let id = words
            .iter()
            .take_while(|word| **word != "vrf")
            .nth(2 + usize::from(words[0] == "ipv6"))
            .map(|id| (*id).to_owned());
        let mut versions = match words[..] {
            ["router", "ospf", ..] => vec![Version::Two],
            _ => Vec::from_iter(
                VERSIONS
                    .into_iter()
                    .filter(|it| lines.iter().filter_map(address_family).any(|family| *it == Version::Three(family))),
            ),
        };
        if versions.is_empty() {
            versions.push(Version::Three(Family::Ipv6));
        }
        if head.is_negated {
            let is_ospfv3 = |version| words[1] == "ospfv3" && version != Version::Two;
            self.processes.retain(|it| it.id != id || !(versions.contains(&it.version) || is_ospfv3(it.version)));
            self.shared_blocks.retain(|(other, _)| words[1] == "ospf" && words[0] == "router" || *other != id);
            return Ok(());
        }
        for version in versions {
            self.start(version, id.clone(), &head.origin)?;
        }
        let is_concerned = |it: &Process<'_>| match words[..] {
            ["router", "ospfv3", ..] => it.version != Version::Two,
            ["router", "ospf", ..] => it.version == Version::Two,
            _ => it.version == Version::Three(Family::Ipv6),
        };
        for place in 0..self.processes.len() {
            if self.processes[place].id == id && is_concerned(&self.processes[place]) {
                self.read_into(place, lines)?;
            }
        }
        if words[1] == "ospfv3" {
            head.origin.admit(self.shared_blocks.len(), MOST_SHARED_BLOCKS, "blocks of `router ospfv3`")?;
            self.shared_blocks.push((id, block));
        }
        Ok(())
    }

    fn read_into(&mut self, place: usize, lines: &'a [Line]) -> Outcome<()> {
        let (mut is_own, is_ios) = (true, self.is_ios());
        for line in lines {
            match (address_family(line), &line.words()[..]) {
                (Some(family), words) => {
                    is_own = family == self.processes[place].version.family()
                        && (!words.contains(&"vrf") || self.is_wanted(after(words, "vrf"), &line.origin))
                }
                (_, ["exit-address-family" | "exit" | "quit"]) => is_own = true,
                _ if is_own => self.processes[place].read(line, &mut self.shared.ports, is_ios, self.notes)?,
                _ => {}
            }
        }
        Ok(())
    }

    /// The process is made if there is none yet.
    fn start(&mut self, version: Version, id: Option<String>, origin: &Origin) -> Outcome<()> {
        if self.processes.iter().any(|process| process.version == version && process.id == id) {
            return Ok(());
        }
        origin.admit(self.processes.len(), MOST_INSTANCES, "OSPF instances")?;
        let earlier = self.shared_blocks.iter().filter(|(other, _)| *other == id && version != Version::Two);
        let earlier = Vec::from_iter(earlier.map(|(_, block)| *block));
        self.processes.push(Process::new(version, id, origin, self.is_ios()));
        earlier.into_iter().try_for_each(|block| self.read_into(self.processes.len() - 1, &block.lines))
    }

    /// IOS starts the process that an interface names. FRR does not.
    fn find_missing_processes(&mut self) -> Outcome<()> {
        let links = self
            .shared
            .ports
            .all
            .values()
            .flat_map(|port| VERSIONS.map(|version| Some((version, port.link(version).area.clone()?))));
        for (version, (_, id, origin)) in Vec::from_iter(links.flatten()) {
            match self
                .processes
                .iter()
                .any(|it| it.version == version && (id.is_none() || it.id.is_none() || it.id == id))
            {
                true => {}
                false if self.is_ios() => self.start(version, id, &origin)?,
                false => self.notes.add(&origin, "left out, as no `router` block starts this OSPF"),
            }
        }
        Ok(())
    }

    /// A pasted part of IOS's configuration may make an interface passive, or active, without having its block.
    fn find_missing_ports(&mut self) {
        for process in &self.processes {
            let is_usually_passive = process.choices.passive_default.is_some();
            for (key, (_, origin)) in process.choices.passive.iter().filter(|it| it.1.0 != is_usually_passive) {
                let ports = &mut self.shared.ports;
                if !ports.all.contains_key(key) && ports.linux_name(key) != "lo" {
                    ports.port(key, origin).link_mut(process.version).first_line = Some(origin.clone());
                }
            }
        }
    }

    fn finish(mut self, router: &mut Router) -> Outcome<()> {
        self.is_ios().then(|| self.find_missing_ports());
        self.shared.ports.select(self.vrf, self.notes);
        self.find_missing_processes()?;
        let is_ios = self.is_ios();
        let Self { mut shared, processes, lists, maps, notes, .. } = self;
        for (key, port) in &mut shared.ports.all {
            shared.by_name.entry(port.name.clone()).or_default().push(key.clone());
            let filter = filters::of_port(port, &lists, self.routes_ipv6, router)?;
            if !filter.is_empty() {
                port.settings.put("filter", Node::section(filter, Why::Unsaid));
            }
        }
        for line in self.statics.values() {
            router.statics.extend(statics::read(line, &shared.ports, notes)?);
        }
        (router.interfaces, router.lists_every_interface) = (shared.ports.interfaces(), is_ios);
        let (shared, mut borders) = (Rc::new(shared), Vec::new());
        for process in &processes {
            borders.push(instance::add(process, &shared, self.router_id.as_ref(), router)?);
        }
        let budget = router.budget.clone();
        for (place, process) in processes.iter().enumerate() {
            let implies_subnets = shared.release.is_some_and(|release| release >= 16);
            let (processes, lists, maps, ports, budget) = (&processes[..], &lists, &maps, &shared.ports, &*budget);
            let exchange =
                Exchange { process, place, processes, lists, maps, ports, is_ios, implies_subnets, notes, budget };
            let zebra = ["ospf", "any"]
                .into_iter()
                .find_map(|protocol| self.zebra_maps.get(&(process.version.family(), protocol)));
            exchange.area_filters(router)?;
            exchange.redistribute(router)?;
            exchange.default_route(router)?;
            exchange.install(zebra.copied(), borders[place], router)?;
        }
        Ok(())
    }
}

fn family_of(word: &str) -> Family {
    if word == "ipv6" { Family::Ipv6 } else { Family::Ipv4 }
}

fn address_family(line: &Line) -> Option<Family> {
    let ["address-family", family, ..] = line.words()[..] else { return None };
    Some(if family == "ipv4" { Family::Ipv4 } else { Family::Ipv6 })
}
