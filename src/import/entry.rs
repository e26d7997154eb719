//! One entry under `interfaces`, from what each instance of the old daemon did on each of the interface's addresses.

use super::document::{Node, Settings, Value, Why, one_or_list};
use super::interface::{Advertised, Interface, Section, area_name};
use super::notes::Notes;
use super::router::Instance;
use super::source::harmless;
use crate::config::Version;
use crate::net::{Address, AreaId, Family, LinkKind};
use ipnet::IpNet;
use serde_json::json;
use std::net::IpAddr;

/// That of a stub network, and of an interface of unknown speed.
const USUAL_COST: u16 = 10;

pub struct Entry {
    pub interface: Interface,
    pub settings: Settings,
    /// If there are any, these addresses select the interface in place of its name. crowfly redistributes a connected
    /// network only if no entry selects it, so hiding it would not do.
    pub only: Vec<IpAddr>,
}

impl Entry {
    pub fn new(interface: Interface, instances: &mut [Instance], notes: &Notes) -> Self {
        let (mut settings, mut only, mut ospf3) = (interface.settings.clone(), Vec::new(), Vec::new());
        for instance in instances {
            if instance.version == Version::Two && settings.has("ospf") {
                let addresses = interface
                    .addresses_of(Family::Ipv4)
                    .map(Some)
                    .chain(interface.addresses.is_empty().then_some(None));
                if let Some(section) =
                    addresses.filter_map(|it| instance.placement.section(&interface, it, notes)).next()
                {
                    let cause = "is in an earlier OSPFv2 process, and crowfly runs only that one on it";
                    notes.add(&section.origin, format!("{} {cause}", interface.selector));
                }
                continue;
            }
            match (section(instance, &interface, &mut settings, &mut only, notes), instance.version) {
                (Some(section), Version::Two) => settings.put("ospf", section),
                (section, _) => ospf3.extend(section),
            }
        }
        match ospf3.len() {
            0 => {}
            1 => settings.put("ospf3", ospf3.remove(0)),
            _ => settings.put("ospf3", Node::list(ospf3)),
        }
        Self { interface, settings, only }
    }
}

/// One instance's section of an entry. What the interface's other addresses need becomes stub networks.
fn section(
    instance: &mut Instance,
    interface: &Interface,
    entry: &mut Settings,
    only: &mut Vec<IpAddr>,
    notes: &Notes,
) -> Option<Node> {
    let ask = |address| instance.placement.section(interface, address, notes);
    let by_address = Vec::from_iter(interface.addresses_of(instance.version.family()).map(|it| (it, ask(Some(it)))));
    let speaks = |section: &Section| !section.settings.has("passive") && interface.kind() != LinkKind::Loopback;
    let selected = by_address.iter().filter_map(|(address, section)| Some((*address, section.as_ref()?)));
    let (own, main) = match selected.min_by_key(|(address, section)| (!speaks(section), address.is_host())) {
        Some((address, section)) => (Some(address), section.clone()),
        None if by_address.is_empty() => (None, ask(None)?),
        None => return None,
    };
    let is_left_out = |(address, section): &&(&Address, Option<Section>)| {
        section.is_none()
            && !by_address.iter().any(|(other, section)| section.is_some() && other.subnet == address.subnet)
    };
    let redistributes = instance
        .settings
        .0
        .get("redistribute")
        .is_some_and(|it| matches!(&it.value, Value::Section(it) if it.has("connected")));
    if let Some((left_out, _)) = by_address.iter().find(is_left_out).filter(|_| redistributes) {
        if instance.version == Version::Two && !entry.has("address") {
            let others = by_address.iter().filter(|(address, section)| section.is_some() && own != Some(address));
            only.extend(own.into_iter().chain(others.map(|(address, _)| *address)).map(|address| address.local));
        } else {
            let cause =
                "is not redistributed, as its interface is in OSPF: add it to `stub-networks` if it must be advertised";
            notes.add(&main.origin, format!("{} {cause}", left_out.subnet));
        }
    }
    for (address, section) in by_address.iter().filter(|(_, section)| section.is_some() || only.is_empty()) {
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
    if let Some(own) = own.filter(|_| instance.version == Version::Two && speaks(&main) && only.is_empty()) {
        speak_from(own, interface, entry);
    }
    instance.areas.insert(main.area);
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
        let mut stub = json!({"prefix": prefix.trunc(), "area": area_name(area)});
        stub[key] = value;
        let stub = Node::leaf(stub, &*format!("{remark} on {}", harmless(interface.name())));
        let listed = instance.settings.list("stub-networks");
        // Unnumbered links share one address.
        if !listed.contains(&stub) {
            listed.push(stub);
        }
    };
    if let (Some((prefix, area, cost)), Some(old)) = (wanted, old) {
        if area != main.area {
            instance.strays.push((prefix.trunc(), area, old.origin.clone()));
        }
        add(prefix, area, "cost", json!(cost), &format!("as before, for {address}"));
    }
    if wanted.is_none_or(|(prefix, area, wanted)| (prefix, area) != (usual, main.area) || wanted > cost(main)) {
        add(usual, main.area, "hidden", json!(true), &format!("not advertised like this before, for {address}"));
    }
}

/// Takes out the stub networks of the areas that no interface is in, as crowfly would refuse them.
pub fn drop_strays(instance: &mut Instance, notes: &Notes) {
    for (prefix, area, origin) in instance.strays.iter().filter(|it| !instance.areas.contains(&it.1)) {
        let is_it = |keys: &serde_json::Value| keys["prefix"] == json!(prefix) && keys["area"] == area_name(*area);
        instance.settings.list("stub-networks").retain(|it| !matches!(&it.value, Value::Leaf(keys) if is_it(keys)));
        let cause = "as no interface is in its area: put it on one of its own, such as a dummy";
        notes.add(origin, format!("{prefix} is not advertised, {cause}"));
    }
    instance.settings.drop_empty_lists();
}
