//! Works out the entries under `interfaces`.
//!
//! The old daemons gather an interface's settings from several places, and choose for each address and each protocol
//! apart. crowfly gives an interface one entry. So each name, pattern and prefix that anything mentions becomes an
//! entry, and every instance is asked what it would do there.

use super::document::{Node, Settings, Why, one_or_list};
use super::interface::{Advertised, Interface, MachineInterface, Section, area_name, network};
use super::notes::Notes;
use super::policy::{Budget, common_names, covers};
use super::router::{Instance, Router};
use super::source::Outcome;
use crate::config::{Selector, Version};
use crate::net::{Address, AreaId, Family, LinkKind};
use indexmap::IndexMap;
use ipnet::IpNet;
use serde_json::json;

/// That of a stub network, and of an interface of unknown speed.
const USUAL_COST: u16 = 10;

/// Whether the machine can be the router: OSPF would run on one of its interfaces, beside the loopback that all have.
pub fn is_for(router: &Router, machine: &[MachineInterface]) -> bool {
    let selectors = router.instances.iter().flat_map(|instance| instance.placement.selectors());
    let selectors = Vec::from_iter(selectors.map(|(selector, _)| selector).filter(|it| it.to_string() != "lo"));
    let is_selected = |it: &MachineInterface| selectors.iter().any(|selector| selector.matches(&it.link));
    selectors.is_empty() || machine.iter().any(is_selected)
}

pub fn entries(router: &mut Router, machine: Option<&[MachineInterface]>) -> Outcome<Settings> {
    let candidates = candidates(router, machine)?;
    let mut entries = Vec::new();
    for interface in candidates {
        let mut entry = interface.settings.clone();
        let mut ospf3 = Vec::new();
        for instance in &mut router.instances {
            let Some(section) = section(instance, &interface, &mut entry, &router.notes) else { continue };
            match instance.version {
                Version::Two if entry.has("ospf") => {
                    let cause = "is in an earlier OSPFv2 process, and crowfly runs only that one on it";
                    router
                        .notes
                        .add(section.origin().unwrap_or(&instance.origin), format!("{} {cause}", interface.selector));
                }
                Version::Two => entry.put("ospf", section),
                Version::Three(_) => ospf3.push(section),
            }
        }
        match ospf3.len() {
            0 => {}
            1 => entry.put("ospf3", ospf3.remove(0)),
            _ => entry.put("ospf3", Node::list(ospf3)),
        }
        // Many interfaces may share one long list of neighbors or keys.
        let mut text = String::new();
        entry.write(&mut text);
        router.budget.spend(text.len() * 4)?;
        entries.push((interface, entry));
    }
    let general = Vec::from_iter(entries.iter().filter(|(it, _)| !matches!(it.selector, Selector::Name(_))));
    let mut written = Settings::default();
    for (interface, entry) in entries.iter().filter(|(interface, entry)| is_needed(interface, entry, &general)) {
        let why = match &interface.origin {
            None if entry.is_empty() => Why::from("so that crowfly forwards for it"),
            _ => Why::Unsaid,
        };
        written.put(&interface.selector.to_string(), Node::section(entry.clone(), why));
    }
    if !entries.iter().any(|(_, entry)| entry.has("ospf") || entry.has("ospf3")) {
        router.notes.add(&router.instances[0].origin, "no interface runs OSPF: add `ospf` to those that should");
    }
    Ok(written)
}

/// In the order of the file, but each pattern before those that cover it.
fn candidates(router: &mut Router, machine: Option<&[MachineInterface]>) -> Outcome<Vec<Interface>> {
    let declared = std::mem::take(&mut router.interfaces).into_iter();
    let mut all = IndexMap::<_, _>::from_iter(declared.map(|it| (it.selector.to_string(), it)));
    let (mut earlier_patterns, mut mentions) = (Vec::<String>::new(), 0);
    for instance in &router.instances {
        let mut selectors = instance.placement.selectors();
        let (mut patterns, mut overlaps) = (Vec::new(), Vec::new());
        for (selector, origin) in &selectors {
            let Selector::Pattern(pattern) = selector else { continue };
            let common = earlier_patterns.iter().flat_map(|earlier| common_names(earlier, pattern, &router.budget));
            overlaps.extend(common.filter_map(|name| Some((name.parse().ok()?, origin.clone()))));
            router.budget.spend(earlier_patterns.len() * Budget::STEP)?;
            patterns.push(pattern.clone());
        }
        earlier_patterns.extend(patterns);
        selectors.extend(overlaps);
        mentions += selectors.len();
        for (selector, origin) in selectors {
            all.entry(selector.to_string()).or_insert_with(|| Interface::new(selector, Some(&origin)));
        }
    }
    for seen in machine.into_iter().flatten() {
        let Ok(selector @ Selector::Name(_)) = seen.link.name.parse() else { continue };
        let interface = all.entry(seen.link.name.clone()).or_insert_with(|| Interface::new(selector, None));
        interface.addresses.retain(|address| !seen.link.addresses.contains(address));
        interface.addresses.splice(..0, seen.link.addresses.iter().copied());
        (interface.machine, interface.is_unseen) = (Some(seen.clone()), false);
    }
    let addresses = Vec::from_iter(all.values().flat_map(|it| it.addresses.clone()));
    router.budget.spend((all.len() + addresses.len()) * (mentions + router.instances.len() * Budget::STEP))?;
    let mut ordered: Vec<Interface> = Vec::new();
    for mut interface in all.into_values() {
        let mut place = ordered.len();
        match &interface.selector {
            Selector::Name(_) => {}
            // The interface that it stands for gets an entry by name.
            Selector::Prefix(prefix) if addresses.iter().any(|it| is_stood_for(prefix.0, it, router)) => continue,
            Selector::Prefix(_) => interface.is_unseen = machine.is_none(),
            Selector::Pattern(narrow) => {
                let is_wider = |it: &Interface| matches!(&it.selector, Selector::Pattern(wide) if covers(wide, narrow));
                place = ordered.iter().position(is_wider).unwrap_or(place);
                router.budget.spend(ordered.len() * Budget::STEP)?;
                interface.is_unseen = machine.is_none();
            }
        }
        ordered.insert(place, interface);
    }
    Ok(ordered)
}

/// A wider prefix stays, for the interfaces that appear later.
fn is_stood_for(prefix: IpNet, address: &Address, router: &Router) -> bool {
    prefix.contains(&address.local) && (router.lists_every_interface || address.subnet.contains(&prefix))
}

/// Whether an entry says anything that the patterns and prefixes do not.
fn is_needed(interface: &Interface, entry: &Settings, general: &[&(Interface, Settings)]) -> bool {
    let mut prefixes = general.iter().filter_map(|(other, _)| match other.selector {
        Selector::Prefix(prefix) => Some(prefix.0),
        _ => None,
    });
    let mut patterns = general.iter().filter(|(other, _)| matches!(other.selector, Selector::Pattern(_)));
    match &interface.selector {
        Selector::Prefix(own) => {
            !entry.is_empty() || prefixes.any(|it| it != own.0 && it.contains(&own.0)) || patterns.count() > 0
        }
        Selector::Pattern(own) => match patterns.skip_while(|(other, _)| other.name() != own).nth(1) {
            Some((next, same)) => !(covers(next.name(), own) && same == entry),
            None => !entry.is_empty(),
        },
        Selector::Name(name) => {
            let may_get_selected =
                prefixes.clone().next().is_some() && interface.addresses_of(Family::Ipv4).next().is_none();
            let is_by_prefix = prefixes.any(|prefix| interface.addresses.iter().any(|it| prefix.contains(&it.local)));
            let is_routed =
                interface.machine.as_ref().is_none_or(|it| it.link.kind == LinkKind::Ethernet && !it.is_part);
            match patterns.find(|(other, _)| covers(other.name(), name)) {
                _ if is_by_prefix => true,
                Some((_, by_pattern)) => by_pattern != entry,
                None if entry.0.keys().any(|key| key != "description") => true,
                // An empty entry would keep a prefix from selecting the interface.
                None => is_routed && name != "lo" && !may_get_selected,
            }
        }
    }
}

/// One instance's section of an entry. What the interface's other addresses need becomes stub networks.
fn section(instance: &mut Instance, interface: &Interface, entry: &mut Settings, notes: &Notes) -> Option<Node> {
    let ask = |address| instance.placement.section(interface, address, notes);
    let by_address = Vec::from_iter(interface.addresses_of(instance.version.family()).map(|it| (it, ask(Some(it)))));
    let speaks = |section: &Section| !section.settings.has("passive") && interface.kind() != LinkKind::Loopback;
    let selected = by_address.iter().filter_map(|(address, section)| Some((*address, section.as_ref()?)));
    let (own, main) = match selected.min_by_key(|(address, section)| (!speaks(section), address.is_host())) {
        Some((address, section)) => (Some(address), section.clone()),
        None if by_address.is_empty() => (None, ask(None)?),
        None => return None,
    };
    for (address, section) in &by_address {
        if let Some(section) = section.as_ref().filter(|it| instance.version == Version::Two && speaks(it))
            && own.is_some_and(|own| !address.is_host() && own.subnet != address.subnet)
        {
            let name = &interface.selector;
            let cause = format!(
                "crowfly speaks on one subnet of {name}, so {} is advertised but has no neighbors",
                address.subnet
            );
            notes.add(&section.origin, cause);
        }
        let is_main = own == Some(*address);
        // A second address in the subnet adds nothing, unless it is advertised as a host.
        if is_main || interface.kind() == LinkKind::Loopback || own.is_none_or(|own| own.subnet != address.subnet) {
            advertise(instance, interface, address, section.as_ref(), &main, is_main);
        }
    }
    if let Some(own) = own.filter(|_| instance.version == Version::Two && speaks(&main)) {
        speak_from(own, interface, entry);
    }
    let mut settings = Settings::default();
    settings.set("area", area_name(main.area), Why::Unsaid);
    if let Some(name) = instance.own_name() {
        settings.set("instance", name, Why::Unsaid);
    }
    settings.extend(main.settings);
    Some(Node::section(settings, &main.origin))
}

/// crowfly speaks from the first address that its file lists, else from the interface's first with a subnet.
fn speak_from(own: &Address, interface: &Interface, entry: &mut Settings) {
    let text = |address: &Address| json!(format!("{}/{}", address.local, address.subnet.prefix_len()));
    let mut listed = match entry.leaf("address") {
        Some(serde_json::Value::Array(listed)) => listed.clone(),
        other => Vec::from_iter(other.cloned()),
    };
    let first_listed = listed.iter().find(|it| it.as_str().is_some_and(|it| !it.contains(':')));
    let natural = interface.addresses_of(Family::Ipv4).min_by_key(|address| address.is_host()).map(text);
    if own.peer().is_none() && first_listed.or(natural.as_ref()) != Some(&text(own)) {
        listed.retain(|other| *other != text(own));
        listed.insert(0, text(own));
        entry.set("address", one_or_list(listed), "OSPF speaks from the first");
    }
}

/// Makes crowfly advertise for an address what the old daemon did. By itself it advertises them all alike.
fn advertise(
    instance: &mut Instance,
    interface: &Interface,
    address: &Address,
    old: Option<&Section>,
    main: &Section,
    is_main: bool,
) {
    let is_loopback = interface.kind() == LinkKind::Loopback;
    let is_host =
        is_loopback || (is_main && main.settings.is("network", "point-to-multipoint") && !main.settings.has("passive"));
    let usual = if is_host { IpNet::from(address.local) } else { address.subnet };
    let cost = |section: &Section| {
        let given = section.settings.number("cost").and_then(|cost| u16::try_from(cost).ok());
        given.unwrap_or(if is_loopback { 0 } else { USUAL_COST })
    };
    let wanted = old.and_then(|old| match old.advertised {
        Advertised::AsCrowflyDoes => Some((usual, old.area, cost(old))),
        Advertised::Nothing => None,
        Advertised::Prefix(prefix, cost) => Some((prefix, old.area, cost)),
    });
    if wanted == Some((usual, main.area, cost(main))) {
        return;
    }
    let mut add = |prefix: IpNet, area: AreaId, key: &str, value: serde_json::Value, remark: &str| {
        let mut stub = json!({"prefix": network(prefix), "area": area_name(area)});
        stub[key] = value;
        instance
            .settings
            .list("stub-networks")
            .push(Node::leaf(stub, &*format!("{remark} on {}", super::source::harmless(interface.name()))));
    };
    if let Some((prefix, area, cost)) = wanted {
        add(prefix, area, "cost", json!(cost), &format!("as before, for {address}"));
    }
    if wanted.is_none_or(|(prefix, area, wanted)| (prefix, area) != (usual, main.area) || wanted > cost(main)) {
        add(usual, main.area, "hidden", json!(true), &format!("not advertised like this before, for {address}"));
    }
}
