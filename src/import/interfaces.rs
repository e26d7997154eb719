//! Works out the entries under `interfaces`.
//!
//! The old daemons gather an interface's settings from several places, and choose for each address and each protocol
//! apart. crowfly gives an interface one entry. So each name, pattern and prefix that anything mentions becomes an
//! entry, and every instance is asked what it would do there.

use super::document::{Node, Settings, Why};
use super::entry::{Entry, drop_strays};
use super::interface::{Interface, MachineInterface};
use super::policy::{Budget, common_names, covers};
use super::router::Router;
use super::source::{Outcome, harmless};
use crate::config::Selector;
use crate::net::{Address, Family, LinkKind};
use indexmap::IndexMap;
use ipnet::IpNet;
use std::collections::BTreeSet;

/// As many as crowfly takes in an instance.
const MOST_STUB_NETWORKS: usize = 1000;

/// Whether the machine can be the router: OSPF would run on one of its interfaces, beside the loopback that all have.
pub fn is_for(router: &Router, machine: &[MachineInterface]) -> bool {
    let selectors = router.instances.iter().flat_map(|instance| instance.placement.selectors());
    let selectors = Vec::from_iter(selectors.map(|(selector, _)| selector).filter(|it| it.to_string() != "lo"));
    let is_selected = |it: &MachineInterface| selectors.iter().any(|selector| selector.matches(&it.link));
    selectors.is_empty() || machine.iter().any(is_selected)
}

pub fn entries(router: &mut Router, machine: Option<&[MachineInterface]>) -> Outcome<Settings> {
    let mut entries = Vec::new();
    for interface in candidates(router, machine)? {
        let entry = Entry::new(interface, &mut router.instances, &router.notes);
        // Many interfaces may share one long list of neighbors or keys.
        let mut text = String::new();
        entry.settings.write(&mut text);
        router.budget.spend(text.len() * 4)?;
        entries.push(entry);
        // Leaving some out would advertise what was hidden.
        for instance in &router.instances {
            let count = instance.settings.0.get("stub-networks").map_or(0, Node::count);
            instance.origin.admit(count.saturating_sub(1), MOST_STUB_NETWORKS, "stub networks")?;
        }
    }
    router.instances.iter_mut().for_each(|instance| drop_strays(instance, &router.notes));
    let general = Vec::from_iter(entries.iter().filter(|entry| !matches!(entry.interface.selector, Selector::Name(_))));
    let mut written = Settings::default();
    for Entry { interface, settings, only } in entries.iter().filter(|entry| is_needed(entry, &general)) {
        let why = match &interface.origin {
            None if settings.is_empty() => Why::from("so that crowfly forwards for it"),
            _ => Why::Unsaid,
        };
        if only.is_empty() {
            written.put(&interface.selector.to_string(), Node::section(settings.clone(), why));
        }
        for address in only {
            let why = format!("{}, whose other addresses are not in OSPF", harmless(interface.name()));
            router.budget.spend(100 * Budget::STEP)?;
            written.put(&IpNet::from(*address).to_string(), Node::section(settings.clone(), &*why));
        }
    }
    if !entries.iter().any(|entry| entry.settings.has("ospf") || entry.settings.has("ospf3")) {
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
    // Every router has this one, and it is not like the others that a pattern selects.
    if earlier_patterns.iter().any(|pattern| covers(pattern, "lo")) {
        all.entry("lo".to_owned()).or_insert_with(|| Interface::new(Selector::Name("lo".to_owned()), None));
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
    // A line of IOS's may have become many prefixes, of which one has found its interface.
    let has_address = |it: &&Interface| matches!(it.selector, Selector::Prefix(prefix) if addresses.iter().any(|it| prefix.0.contains(&it.local)));
    let used = BTreeSet::from_iter(all.values().filter(has_address).filter_map(|it| it.origin.clone()));
    let mut ordered: Vec<Interface> = Vec::new();
    for mut interface in all.into_values() {
        let mut place = ordered.len();
        match &interface.selector {
            Selector::Name(_) => {}
            // The interface that it stands for gets an entry by name.
            Selector::Prefix(prefix) if addresses.iter().any(|it| is_stood_for(prefix.0, it)) => continue,
            Selector::Prefix(_)
                if router.lists_every_interface && interface.origin.as_ref().is_some_and(|it| used.contains(it)) =>
            {
                continue;
            }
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
fn is_stood_for(prefix: IpNet, address: &Address) -> bool {
    prefix.contains(&address.local) && address.subnet.contains(&prefix)
}

/// Whether an entry says anything that the patterns and prefixes do not.
fn is_needed(Entry { interface, settings: entry, only }: &Entry, general: &[&Entry]) -> bool {
    let general = general.iter().map(|other| (&other.interface, &other.settings));
    let mut prefixes = general.clone().filter_map(|(other, _)| match other.selector {
        Selector::Prefix(prefix) => Some(prefix.0),
        _ => None,
    });
    let mut patterns = general.filter(|(other, _)| matches!(other.selector, Selector::Pattern(_)));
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
                _ if is_by_prefix || !only.is_empty() => true,
                Some((_, by_pattern)) => by_pattern != entry,
                None if entry.0.keys().any(|key| key != "description") => true,
                // An empty entry would keep a prefix from selecting the interface.
                None => is_routed && name != "lo" && !may_get_selected,
            }
        }
    }
}
