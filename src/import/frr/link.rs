//! The `ip ospf` lines of an interface, and their forms for OSPFv3.

use super::key_chains::LinkKeys;
use super::lines::Line;
use crate::import::document::{Node, Settings};
use crate::import::interface::MOST_NEIGHBORS;
use crate::import::notes::Notes;
use crate::import::source::{Origin, Outcome};
use crate::net::AreaId;
use std::net::{IpAddr, Ipv4Addr};

const NUMBERS: [&str; 7] =
    ["cost", "hello-interval", "dead-interval", "retransmit-interval", "transmit-delay", "priority", "instance-id"];

/// What an interface's block says of one version of OSPF.
#[derive(Clone, Default)]
pub struct Link {
    /// With the process that it names.
    pub area: Option<(AreaId, Option<String>, Origin)>,
    pub settings: Settings,
    pub keys: LinkKeys,
    pub passive: Option<(bool, Origin)>,
    pub bfd: Option<(bool, Origin)>,
    pub bfd_profile: Option<String>,
    pub first_line: Option<Origin>,
}

impl Link {
    /// After `ip ospf` or the like.
    pub fn read(&mut self, words: &[&str], line: &Line, notes: &Notes) -> Outcome<()> {
        let (origin, is_on) = (&line.origin, !line.is_negated);
        self.first_line.get_or_insert_with(|| origin.clone());
        let (process, mut words) = match words {
            [number, rest @ ..] if number.parse::<u32>().is_ok() => (Some((*number).to_owned()), rest),
            _ => (None, words),
        };
        if let [start @ .., last] = words
            && last.parse::<Ipv4Addr>().is_ok()
            && !matches!(start, ["area" | "authentication-key"] | [.., "md5"] | ["neighbor", ..])
        {
            notes
                .add(origin, "this holds for the whole interface, as crowfly has no settings for one of its addresses");
            words = start;
        }
        match words {
            _ if self.keys.read(words, line)? => {}
            ["area", ..] if !is_on => self.area = None,
            ["area", area, rest @ ..] => {
                self.area = Some((line.area(area)?, process, origin.clone()));
                match rest {
                    [] => {}
                    ["instance", id] => self.settings.set("instance-id", line.number(id)?, origin),
                    _ => notes.add(origin, "what follows the area is left out"),
                }
            }
            ["passive"] => self.passive = Some((is_on, origin.clone())),
            ["dead-interval", ..] if !is_on => {
                self.settings.0.retain(|key, _| key != "dead-interval" && key != "hello-multiplier")
            }
            [key, ..] if !is_on && self.settings.has(key) => _ = self.settings.remove(key),
            ["bfd", "disable"] => self.bfd = is_on.then(|| (false, origin.clone())),
            ["bfd", "profile", name] => self.bfd_profile = is_on.then(|| line.typed(name).to_owned()),
            ["bfd", timers @ ..] => {
                self.bfd = Some((is_on, origin.clone()));
                if !timers.is_empty() {
                    notes.add(origin, "the timers are left out: set them under `bfd`");
                }
            }
            _ if !is_on => {}
            ["dead-interval", "minimal", "hello-multiplier", number] => {
                self.settings.set("hello-multiplier", line.number(number)?, origin)
            }
            [key, rest @ ..] if NUMBERS.contains(key) => match rest {
                [number] => self.settings.set(key, line.number(number)?, origin),
                _ => return Err(origin.refuse("this needs one number")),
            },
            ["network", kind, rest @ ..] => {
                let kinds = [
                    ("broadcast", "broadcast"),
                    ("non-broadcast", "nbma"),
                    ("point-to-point", "point-to-point"),
                    ("point-to-multipoint", "point-to-multipoint"),
                ];
                let kind = kinds
                    .iter()
                    .find(|it| it.0.starts_with(kind))
                    .ok_or_else(|| origin.refuse("OSPF has no such network type"))?;
                self.settings.set("network", kind.1, origin);
                if !matches!(rest, [] | ["non-broadcast"]) {
                    notes.add(origin, "what follows the type is left out");
                }
            }
            [key @ ("mtu-ignore" | "prefix-suppression" | "shutdown")] => self.settings.set(key, true, origin),
            ["prefix-suppression", "disable"] => self.settings.set("prefix-suppression", false, origin),
            ["neighbor", address, ..] => {
                let item = serde_json::json!({"address": line.parse::<IpAddr>(address, "an address")?});
                origin.admit(self.settings.list("neighbors").len(), MOST_NEIGHBORS, "neighbors")?;
                self.settings.put_item("neighbors", "address", Node::leaf(item, origin));
            }
            ["ttl-security", ..] => {
                notes.add(origin, "left out: crowfly sends with a TTL of 1, which a neighbor with this setting drops")
            }
            _ => notes.unknown(origin),
        }
        Ok(())
    }
}
