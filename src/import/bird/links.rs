//! The `interface` and `virtual link` blocks of BIRD's OSPF, and what BIRD makes of them on each address.

use super::bfd::{self, Profiles};
use super::passwords::Passwords;
use super::selection::Selection;
use super::symbols::Symbols;
use super::tree::Cursor;
use crate::config::{Selector, Version};
use crate::import::document::{Node, Settings, Why};
use crate::import::interface::{Advertised, Interface, MOST_NEIGHBORS, Placement, Section};
use crate::import::notes::Notes;
use crate::import::source::{Origin, Outcome};
use crate::net::{Address, AreaId, LinkKind};
use ipnet::IpNet;
use serde_json::json;

const COST: u16 = 10;
const HELLO: u64 = 10;
const NUMBERS: [(&str, &str); 7] = [
    ("cost", "cost"),
    ("hello", "hello-interval"),
    ("dead", "dead-interval"),
    ("retransmit", "retransmit-interval"),
    ("transmit delay", "transmit-delay"),
    ("priority", "priority"),
    ("poll", "poll-interval"),
];
const TYPES: [(&[&str], &str); 4] = [
    (&["broadcast", "bcast"], "broadcast"),
    (&["pointopoint", "ptp"], "point-to-point"),
    (&["nonbroadcast", "nbma"], "nbma"),
    (&["pointomultipoint", "ptmp"], "point-to-multipoint"),
];
/// Switches that crowfly lacks: the setting that is like crowfly, and what follows from the other.
const SWITCHES: [(&str, bool, &str); 6] = [
    ("check link", true, "crowfly always follows the carrier"),
    ("real broadcast", false, "crowfly sends to the multicast groups, which the neighbors must listen to"),
    ("strict nonbroadcast", false, "crowfly does not refuse the routers that are not listed"),
    ("link lsa suppression", false, "crowfly always sends a link-LSA"),
    ("ttl security tx only", false, "crowfly sends with a TTL of 1, which a neighbor with `ttl security` drops"),
    ("ttl security", false, "crowfly sends with a TTL of 1, which a neighbor with `ttl security` drops"),
];

pub struct LinkOptions {
    pub settings: Settings,
    /// It has authentication that crowfly lacks.
    pub must_be_silent: bool,
    bfd: Option<Origin>,
}

pub fn options<'a>(
    block: Vec<Cursor<'a>>,
    version: Version,
    symbols: &Symbols<'a>,
    notes: &Notes,
) -> Outcome<LinkOptions> {
    let (mut settings, mut passwords, mut dead_count, mut bfd) =
        (Settings::default(), Passwords::default(), None, None);
    for mut option in block {
        let origin = option.origin();
        if option.eat("dead count") {
            dead_count = Some((symbols.last_number(&mut option)?, origin));
        } else if let Some((_, key)) = NUMBERS.iter().find(|(words, _)| option.eat(words)) {
            settings.set(key, symbols.last_number(&mut option)?, &origin);
        } else if option.eat("type") {
            let kind = TYPES.iter().find(|(words, _)| option.eat_any(words).is_some());
            settings.set("network", kind.ok_or_else(|| option.refuse("BIRD has no such type"))?.1, &origin);
            option.end()?;
        } else if option.eat("stub") {
            settings.remove("passive");
            if symbols.switch(&mut option)? {
                settings.set("passive", true, &origin);
            }
        } else if option.eat("bfd") {
            bfd = symbols.switch(&mut option)?.then_some(origin);
        } else if option.eat("wait") {
            symbols.last_number(&mut option)?;
        } else if option.eat("neighbors") {
            for mut neighbor in option.block()? {
                option.origin().admit(settings.list("neighbors").len(), MOST_NEIGHBORS, "neighbors")?;
                let (address, is_eligible) = (symbols.address(&mut neighbor)?, neighbor.eat("eligible"));
                neighbor.end()?;
                let item =
                    if is_eligible { json!({"address": address}) } else { json!({"address": address, "priority": 0}) };
                settings.list("neighbors").push(Node::leaf(item, &neighbor.origin()));
            }
        } else if let Some((_, as_crowfly, effect)) = SWITCHES.iter().find(|(words, ..)| option.eat(words)) {
            if symbols.switch(&mut option)? != *as_crowfly {
                notes.add(&origin, format!("left out: {effect}"));
            }
        } else if option.eat("ecmp weight") {
            notes.add(&origin, "left out: crowfly shares a route equally among its paths");
        } else if option.eat_any(&["tx length", "rx buffer"]).is_some() {
            notes.add(&origin, "left out: crowfly sizes its packets by the interface's MTU, and receives any size");
        } else if option.eat_any(&["tx", "ptp"]).is_some() {
            notes.add(&origin, "left out, as crowfly has no such setting");
        } else if !passwords.read(option, symbols, notes)? {
            notes.unknown(&origin);
        }
    }
    if let Some((count, origin)) = dead_count.filter(|(count, _)| *count != 4) {
        let hello = settings.number("hello-interval").unwrap_or(HELLO);
        settings.default_to("dead-interval", hello * u64::from(count), &origin);
    }
    let must_be_silent = !passwords.for_ospf(version != Version::Two, notes).write(&mut settings, notes);
    Ok(LinkOptions { settings, must_be_silent, bfd })
}

pub struct Link {
    pub area: AreaId,
    pub selection: Selection,
    pub options: LinkOptions,
}

pub struct Links {
    pub version: Version,
    /// In the order of the file.
    pub links: Vec<Link>,
    pub bfd: Profiles,
    /// Each takes the place of an interface's network with the same prefix.
    pub stub_networks: Vec<(AreaId, IpNet)>,
}

impl Links {
    /// BIRD goes by the address and the device where the file gives no `type`.
    fn guess_type(
        &self,
        interface: &Interface,
        address: Option<&Address>,
        link: &Link,
        settings: &mut Settings,
        notes: &Notes,
    ) {
        let is_pair = |prefix: IpNet| prefix.addr().is_ipv4() && matches!(prefix.prefix_len(), 30 | 31);
        let by_address = address.filter(|_| self.version == Version::Two);
        let is_point_to_point = interface.kind() == LinkKind::Tunnel
            || by_address.is_some_and(|it| it.peer().is_some() || is_pair(it.subnet))
            || matches!(interface.selector, Selector::Prefix(prefix) if is_pair(prefix.0));
        if is_point_to_point {
            settings.set("network", "point-to-point", "BIRD's default for a tunnel, a peer, a /30 or a /31");
        }
        let is_unsure = self.version == Version::Two || interface.kind() == LinkKind::Tunnel;
        if is_unsure
            && (interface.is_unseen || (interface.machine.is_some() && address.is_none() && interface.origin.is_some()))
        {
            let (name, guess) = (&interface.selector, if is_point_to_point { "point-to-point" } else { "broadcast" });
            let cause = "BIRD makes a tunnel, a peer address, a /30 and a /31 point-to-point: import on the router, or check `network`";
            notes.add(
                &link.selection.origin,
                format!("{name} is taken to be {guess}, as its address is unknown. {cause}"),
            );
        }
    }

    fn advertised(&self, interface: &Interface, address: &Address, link: &Link, cost: u16) -> Advertised {
        let given = &link.options.settings;
        let is_multipoint = given.is("network", "point-to-multipoint");
        match address {
            _ if self.stub_networks.contains(&(link.area, address.subnet)) => Advertised::Nothing,
            _ if address.peer().is_some() && !(given.has("passive") && self.version == Version::Two) => {
                Advertised::Nothing
            }
            _ if address.is_host() || is_multipoint => Advertised::Prefix(address.local.into(), 0),
            _ if interface.kind() == LinkKind::Loopback => Advertised::Prefix(address.subnet, cost),
            _ => Advertised::AsCrowflyDoes,
        }
    }
}

impl Placement for Links {
    fn selectors(&self) -> Vec<(Selector, Origin)> {
        let has_bfd = self.links.iter().any(|link| link.options.bfd.is_some());
        let of_bfd = self.bfd.iter().map(|(selection, _)| selection).filter(|_| has_bfd);
        self.links.iter().map(|link| &link.selection).chain(of_bfd).flat_map(Selection::selectors).collect()
    }

    fn section(&self, interface: &Interface, address: Option<&Address>, notes: &Notes) -> Option<Section> {
        let link = self.links.iter().find(|link| link.selection.selects(interface, address, notes))?;
        let (mut settings, origin) = (link.options.settings.clone(), link.selection.origin.clone());
        let cost = settings.number("cost").and_then(|cost| u16::try_from(cost).ok()).unwrap_or(COST);
        let advertised = address.map_or(Advertised::AsCrowflyDoes, |it| self.advertised(interface, it, link, cost));
        if interface.kind() == LinkKind::Loopback {
            let has_link_local = interface.addresses.iter().any(|it| it.local.is_ipv6() && it.is_link_local());
            if self.version != Version::Two && !has_link_local {
                if !interface.is_unseen {
                    let cause = "lo has no link-local address, so BIRD 2.0 runs no OSPFv3 on it: give it `ospf3` to advertise it";
                    if address.is_some() {
                        notes.add(&origin, cause);
                    }
                    return None;
                }
                notes.add(
                    &origin,
                    "crowfly advertises lo, which BIRD 2.0 does in OSPFv3 only if it has a link-local address",
                );
            }
            // It is always a stub, and its host routes cost nothing.
            return Some(Section { area: link.area, settings: Settings::default(), advertised, origin });
        }
        let is_v2 = self.version == Version::Two;
        let is_linked = |kind| settings.is("network", kind);
        let needs_no_subnet = is_linked("point-to-point") || is_linked("point-to-multipoint");
        // BIRD waits for an address, where crowfly would borrow one.
        if is_v2 && needs_no_subnet && address.is_none() && interface.origin.is_none() {
            return None;
        }
        if link.options.must_be_silent {
            settings.set("passive", true, "its authentication could not be translated");
        }
        if is_v2 && address.is_some_and(Address::is_host) && !needs_no_subnet && interface.kind() != LinkKind::Tunnel {
            settings.default_to("passive", true, "as BIRD has it on a /32");
        }
        if interface.is_unseen && (interface.name().starts_with("lo") || interface.name().contains("dummy")) {
            let name = &interface.selector;
            notes.add(
                &origin,
                format!(
                    "the addresses of {name} are unknown: BIRD gives a /32 or /128 cost 0, and crowfly the interface's"
                ),
            );
        }
        if !settings.has("network") && !settings.has("passive") {
            self.guess_type(interface, address, link, &mut settings, notes);
        }
        if is_v2 && settings.is("network", "broadcast") && address.is_some_and(|it| it.peer().is_some()) {
            settings.set("network", "point-to-point", "as BIRD has it with a peer address");
        }
        settings.default_to("cost", COST, "BIRD's default");
        if settings.is("network", "nbma") {
            settings.default_to("poll-interval", 20, "BIRD's default");
        } else if !settings.is("network", "point-to-multipoint") {
            // BIRD too uses the list only on those.
            settings.remove("neighbors");
        }
        if let Some(asked) = &link.options.bfd {
            let profile = self.bfd.iter().find(|(selection, _)| selection.selects(interface, address, notes));
            settings.put("bfd", Node::section(profile.map_or_else(bfd::defaults, |it| it.1.clone()), Why::from(asked)));
        }
        Some(Section { area: link.area, settings, advertised, origin })
    }
}
