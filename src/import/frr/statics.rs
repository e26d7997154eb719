//! `ip route` and `ipv6 route`.

use super::lines::{Line, after};
use super::ports::Ports;
use crate::import::notes::Notes;
use crate::import::source::Outcome;
use crate::import::statics::{StaticRoute, Target};
use std::net::IpAddr;

const UNUSABLE: u32 = 255;
const MAX_DISTANCE: u8 = 253;

/// The VRF that the line itself names.
pub fn vrf_of(line: &Line) -> Option<&str> {
    after(&line.words(), "vrf").filter(|name| *name != "default").map(|name| line.typed(name))
}

pub fn read(line: &Line, ports: &Ports, notes: &Notes) -> Outcome<Option<StaticRoute>> {
    let (words, origin) = (line.words(), &line.origin);
    let mut rest = match &words[2..] {
        ["vrf", _, rest @ ..] | rest => rest,
    };
    let leave_out = |cause: &str| {
        notes.add(origin, format!("left out, as {cause}"));
        Ok(None)
    };
    if rest.first().is_some_and(|word| ["static", "profile"].contains(word)) {
        return leave_out("crowfly has no such setting");
    }
    let prefix = line.prefix(&mut rest)?.trunc();
    let (mut gateway, mut interface, mut discard) = (None::<IpAddr>, None, None);
    let (mut distance, mut tag) = (None, None);
    while let Some(word) = rest.split_off_first() {
        let mut value = || rest.split_off_first().copied().unwrap_or_default();
        match *word {
            "blackhole" | "null0" => discard = discard.or(Some(Target::Blackhole)),
            "null" if value() == "0" => discard = Some(Target::Blackhole),
            "reject" => discard = Some(Target::Unreachable),
            "tag" => tag = Some(line.number(value())?),
            "name" | "vrf" => _ = value(),
            "onlink" => {}
            "permanent" => notes.add(origin, "`permanent` is left out: the route counts while its link is up"),
            "track" | "bfd" => {
                notes.add(origin, format!("`{word}` is left out: the route counts while its link is up"));
                break;
            }
            "table" | "nexthop-vrf" | "global" | "from" | "label" | "segments" | "color" | "dhcp" | "multicast" => {
                return leave_out(&format!("crowfly's static routes have no `{word}`"));
            }
            _ if word.parse::<IpAddr>().is_ok() => gateway = word.parse().ok(),
            _ if word.parse::<u32>().is_ok() => distance = word.parse::<u32>().ok(),
            _ if interface.is_none() && word.starts_with(char::is_alphabetic) && !word.contains(':') => {
                // IOS takes a space before the number.
                let is_bare = !word.contains(|c: char| c.is_ascii_digit()) && ports.key(word) != line.typed(word);
                let number = if is_bare { value() } else { "" };
                interface = Some(ports.linux_name(&format!("{}{number}", line.typed(word))));
            }
            _ => return Err(origin.refuse("this needs a prefix, and a gateway or an interface")),
        }
    }
    let target = match discard {
        Some(discard) => discard,
        None if gateway.is_none() && interface.is_none() => {
            return Err(origin.refuse("this needs a gateway or an interface"));
        }
        None => Target::Via { gateway, interface },
    };
    if distance.is_some_and(|distance| distance >= UNUSABLE) {
        return leave_out("a route of that distance is never used");
    }
    if distance > Some(MAX_DISTANCE.into()) {
        notes.add(origin, format!("its distance is {MAX_DISTANCE}, which is crowfly's highest"));
    }
    let distance = distance.filter(|distance| *distance > 1).map(|distance| (distance as u8).min(MAX_DISTANCE));
    Ok(Some(StaticRoute { prefix, target, distance, tag, preferred_source: None, origin: origin.clone() }))
}
