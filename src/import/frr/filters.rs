//! IOS's access lists on interfaces, as packet filters.
//!
//! A rule with a part that crowfly lacks never lets more through: a `permit` is left out, and a `deny` loses that part.

use super::lines::Line;
use super::lists::{Entry, ListKind, Lists};
use super::ports::Port;
use crate::import::document::{Node, Settings, one_or_list};
use crate::import::policy::Budget;
use crate::import::router::Router;
use crate::import::source::Outcome;
use crate::net::Family;
use indexmap::IndexSet;
use ipnet::IpNet;
use serde_json::{Value as Json, json};
use std::net::IpAddr;

#[rustfmt::skip]
const PROTOCOLS: [(&str, &str); 14] = [
    ("tcp", "tcp"), ("udp", "udp"), ("icmp", "icmp"), ("igmp", "igmp"), ("gre", "gre"), ("esp", "esp"), ("ahp", "ah"),
    ("ospf", "ospf"), ("pim", "pim"), ("sctp", "sctp"), ("ipinip", "ipip"), ("eigrp", "88"), ("nos", "94"), ("pcp", "108"),
];
#[rustfmt::skip]
const PORTS: [(&str, u16); 49] = [
    ("echo", 7), ("discard", 9), ("daytime", 13), ("chargen", 19), ("ftp-data", 20), ("ftp", 21), ("ssh", 22),
    ("telnet", 23), ("smtp", 25), ("time", 37), ("nameserver", 42), ("whois", 43), ("tacacs", 49), ("domain", 53),
    ("bootps", 67), ("bootpc", 68), ("tftp", 69), ("gopher", 70), ("finger", 79), ("www", 80), ("http", 80),
    ("hostname", 101), ("pop2", 109), ("pop3", 110), ("sunrpc", 111), ("ident", 113), ("nntp", 119), ("ntp", 123),
    ("msrpc", 135), ("netbios-ns", 137), ("netbios-dgm", 138), ("netbios-ss", 139), ("snmp", 161), ("snmptrap", 162),
    ("xdmcp", 177), ("bgp", 179), ("irc", 194), ("https", 443), ("isakmp", 500), ("exec", 512), ("biff", 512),
    ("login", 513), ("who", 513), ("cmd", 514), ("syslog", 514), ("lpd", 515), ("talk", 517), ("rip", 520),
    ("non500-isakmp", 4500),
];
const PRECEDENCES: [&str; 8] =
    ["routine", "priority", "immediate", "flash", "flash-override", "critical", "internet", "network"];
/// Each with its type and any code, in ICMP and then in ICMPv6.
type Message = Option<(u8, Option<u8>)>;
const MESSAGES: [(&str, Message, Message); 19] = [
    ("echo", Some((8, None)), None),
    ("echo-request", None, Some((128, None))),
    ("echo-reply", Some((0, None)), Some((129, None))),
    ("unreachable", Some((3, None)), Some((1, None))),
    ("destination-unreachable", None, Some((1, None))),
    ("net-unreachable", Some((3, Some(0))), None),
    ("host-unreachable", Some((3, Some(1))), None),
    ("port-unreachable", Some((3, Some(3))), Some((1, Some(4)))),
    ("packet-too-big", Some((3, Some(4))), Some((2, None))),
    ("administratively-prohibited", Some((3, Some(13))), None),
    ("source-quench", Some((4, None)), None),
    ("redirect", Some((5, None)), Some((137, None))),
    ("time-exceeded", Some((11, None)), Some((3, None))),
    ("ttl-exceeded", Some((11, Some(0))), None),
    ("parameter-problem", Some((12, None)), Some((4, None))),
    ("traceroute", Some((30, None)), None),
    ("router-advertisement", Some((9, None)), Some((134, None))),
    ("nd-ns", None, Some((135, None))),
    ("nd-na", None, Some((136, None))),
];

/// The keys under an interface's `filter`. A list is for one family, and a filter for both.
pub fn of_port(port: &Port, lists: &Lists<'_>, routes_ipv6: bool, router: &mut Router) -> Outcome<Settings> {
    let mut section = Settings::default();
    for direction in ["in", "out"] {
        let (mut rules, mut named, mut open) = (Vec::new(), None, Vec::new());
        for family in [Family::Ipv4, Family::Ipv6] {
            let group = port.access_groups.get(&(direction, family));
            match group.map(|(name, origin)| (name, origin, lists.entries((ListKind::Access, family, name)))) {
                Some((name, origin, Some(entries))) => {
                    for entry in entries {
                        router.budget.spend(50 * Budget::STEP)?;
                        rules.extend(rule(entry, family, routes_ipv6 || family == Family::Ipv6, router)?);
                    }
                    named = named.or(Some((name, origin)));
                    if direction == "in" {
                        router.notes.add(origin, "crowfly's filter spares the packets to the router itself: guard those with an input firewall");
                    }
                }
                other => {
                    if let Some((name, origin, _)) = other {
                        router.notes.add(
                            origin,
                            format!("the list {name} is in none of the files, so nothing is filtered, as in IOS"),
                        );
                    }
                    open.extend((family == Family::Ipv4 || routes_ipv6).then_some(family));
                }
            }
        }
        let Some((name, origin)) = named else { continue };
        let rest = |family: Family| {
            Node::leaf(
                json!({"action": "permit", "source": family.default_prefix()}),
                &*format!("{family} had no list"),
            )
        };
        rules.extend(open.into_iter().map(rest));
        if rules.is_empty() {
            rules.push(Node::leaf(json!({"action": "deny"}), origin));
        }
        section.set(direction, router.filters.name(name, rules), origin);
    }
    Ok(section)
}

fn rule(
    Entry { permits, words, line }: &Entry<'_>,
    family: Family,
    names_family: bool,
    router: &Router,
) -> Outcome<Vec<Node>> {
    let keys = json!({"action": if *permits { "permit" } else { "deny" }});
    let mut reader = Reader { words, line, family, keys, flags: IndexSet::new() };
    let is_understood = reader.read()?.is_some();
    let mut keys = reader.keys;
    if names_family && keys.get("source").or(keys.get("destination")).is_none() {
        keys["source"] = json!(family.default_prefix());
    }
    if !is_understood {
        let effect = if *permits {
            "it is left out, and its packets meet the later rules"
        } else {
            "it denies more packets than before"
        };
        router.notes.add(&line.origin, format!("crowfly's filters lack a part of this rule, so {effect}"));
    }
    let with_flag = |flag: &&str| {
        let mut keys = keys.clone();
        keys["tcp-flags"] = json!(flag);
        keys
    };
    let all = match is_understood {
        true if !reader.flags.is_empty() => reader.flags.iter().map(with_flag).collect(),
        false if *permits => Vec::new(),
        _ => vec![keys],
    };
    Ok(all.into_iter().map(|keys| Node::leaf(keys, &line.origin)).collect())
}

/// Its methods give `None` at a part that crowfly lacks, and leave the keys that they have read.
struct Reader<'r> {
    words: &'r [&'r str],
    line: &'r Line,
    family: Family,
    keys: Json,
    /// Any of them matches, so each needs a rule of its own.
    flags: IndexSet<&'r str>,
}

impl Reader<'_> {
    fn read(&mut self) -> Outcome<Option<()>> {
        let first = self.words[0];
        if ["any", "host"].contains(&first) || first.contains(['.', ':']) {
            return Ok(self.addresses("source")?.and_then(|()| self.options()));
        }
        if self.protocol().is_none() {
            return Ok(None);
        }
        for (addresses, ports) in [("source", "source-port"), ("destination", "destination-port")] {
            if self.addresses(addresses)?.and_then(|()| self.ports(ports)).is_none() {
                return Ok(None);
            }
        }
        Ok(self.options())
    }

    fn protocol(&mut self) -> Option<()> {
        self.keys["protocol"] = match *self.words.split_off_first()? {
            "ip" | "ipv6" => return Some(()),
            "icmp" if self.family == Family::Ipv6 => json!("icmp6"),
            word => word
                .parse::<u8>()
                .map(Json::from)
                .ok()
                .or_else(|| Some(json!(PROTOCOLS.iter().find(|it| it.0 == word)?.1)))?,
        };
        Some(())
    }

    fn addresses(&mut self, key: &str) -> Outcome<Option<()>> {
        let host = |word| self.line.parse::<IpAddr>(word, "an address").map(|it| Some(vec![IpNet::from(it)]));
        let (prefixes, length) = match self.words {
            ["any", ..] => (Some(Vec::new()), 1),
            ["host", address, ..] => (host(address)?, 2),
            ["object-group" | "addrgroup", ..] => (None, 0),
            [prefix, ..] if prefix.contains('/') => {
                (Some(vec![self.line.parse::<IpNet>(prefix, "a prefix")?.trunc()]), 1)
            }
            [address, mask, ..] if mask.contains('.') => (self.line.wildcard(address, mask)?, 2),
            [address, ..] => (host(address)?, 1),
            [] => return Err(self.line.origin.refuse("this needs a source and a destination")),
        };
        self.words = &self.words[length..];
        if let Some(prefixes) = prefixes.as_ref().filter(|prefixes| !prefixes.is_empty()) {
            self.keys[key] = one_or_list(prefixes.iter().map(|prefix| json!(prefix)).collect());
        }
        Ok(prefixes.map(drop))
    }

    fn ports(&mut self, key: &str) -> Option<()> {
        let port = |word: &&str| word.parse::<u16>().ok().or_else(|| Some(PORTS.iter().find(|it| it.0 == *word)?.1));
        if self.words.first().is_some_and(|word| ["eq", "neq", "lt", "gt", "range"].contains(word)) {
            self.keys[key] = self.comparison(port, u16::MAX)?;
        }
        Some(())
    }

    /// Such as `eq 80 443` or `lt 1024`.
    fn comparison(&mut self, number: impl Fn(&&str) -> Option<u16>, highest: u16) -> Option<Json> {
        let (operator, rest) = self.words.split_first()?;
        let numbers = Vec::from_iter(rest.iter().map_while(number));
        self.words = &rest[numbers.len()..];
        let below = |limit: u16| limit.checked_sub(1).map(|last| (0, last));
        let above = |limit: u16| (limit < highest).then(|| (limit + 1, highest));
        let ranges = match (*operator, &numbers[..]) {
            ("eq", _) => numbers.iter().map(|it| (*it, *it)).collect(),
            ("lt", [limit]) => Vec::from_iter(below(*limit)),
            ("gt", [limit]) => Vec::from_iter(above(*limit)),
            ("neq", [number]) => below(*number).into_iter().chain(above(*number)).collect(),
            ("range", [first, last]) => vec![(*first, *last)],
            _ => return None,
        };
        let text =
            |(first, last): (u16, u16)| if first == last { json!(first) } else { json!(format!("{first}-{last}")) };
        (!ranges.is_empty()).then(|| one_or_list(ranges.into_iter().map(text).collect()))
    }

    fn options(&mut self) -> Option<()> {
        let is_icmp = self.keys.get("protocol").is_some_and(|it| it == "icmp" || it == "icmp6");
        while let Some(word) = self.words.split_off_first() {
            match *word {
                "log" | "log-input" => self.keys["log"] = json!(true),
                "established" if self.flags.is_empty() => self.keys["established"] = json!(true),
                "fragments" => self.keys["fragment"] = json!("later"),
                "dscp" => self.keys["dscp"] = json!(self.words.split_off_first()?.replace("default", "0")),
                "ttl" => self.keys["ttl"] = self.comparison(|word| word.parse().ok(), u8::MAX.into())?,
                "precedence" => {
                    let word = *self.words.split_off_first()?;
                    let level =
                        word.parse().ok().or(PRECEDENCES.iter().position(|it| *it == word)).filter(|it| *it < 8)?;
                    self.keys["dscp"] = json!(format!("{}-{}", level * 8, level * 8 + 7));
                }
                "syn" | "ack" | "fin" | "rst" | "psh" | "urg" if self.keys.get("established").is_none() => {
                    self.flags.insert(word);
                }
                _ if is_icmp && word.parse::<u8>().is_ok() => {
                    let key = if self.keys.get("icmp-type").is_none() { "icmp-type" } else { "icmp-code" };
                    self.keys[key] = json!(word);
                }
                _ => {
                    let (_, in_ipv4, in_ipv6) = MESSAGES.iter().find(|it| is_icmp && it.0 == *word)?;
                    let (kind, code) = (*if self.family == Family::Ipv4 { in_ipv4 } else { in_ipv6 })?;
                    self.keys["icmp-type"] = json!(kind);
                    code.into_iter().for_each(|code| self.keys["icmp-code"] = json!(code));
                }
            }
        }
        Some(())
    }
}
