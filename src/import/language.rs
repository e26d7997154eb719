//! Tells the languages of routers apart by the lines that only one of them has.

use serde::Serialize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Language {
    /// BIRD 2 or 3, or BIRD 1 if the file has no channels
    #[value(alias = "bird2", alias = "bird3")]
    Bird,
    /// BIRD 1 for IPv4
    Bird1,
    /// BIRD 1 for IPv6
    Bird6,
    /// FRR
    Frr,
    /// Quagga
    Quagga,
    /// Cisco IOS
    Ios,
}

impl Language {
    pub fn name(self) -> &'static str {
        match self {
            Self::Bird => "BIRD",
            Self::Bird1 => "BIRD 1 for IPv4",
            Self::Bird6 => "BIRD 1 for IPv6",
            Self::Frr => "FRR",
            Self::Quagga => "Quagga",
            Self::Ios => "Cisco IOS",
        }
    }

    pub fn is_bird(self) -> bool {
        matches!(self, Self::Bird | Self::Bird1 | Self::Bird6)
    }
}

/// What a file looks like.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Any version of BIRD is [`Language::Bird`] here, as only its parser can tell.
    Known(Language),
    Junos,
    Vyos,
    Unknown,
}

impl Kind {
    /// What to do with such a file.
    pub fn advice(self, file: &str) -> String {
        match self {
            Self::Known(language) => {
                format!("{file} is a configuration of {}: translate it with `crowfly import {file}`", language.name())
            }
            Self::Junos => format!(
                "{file} is a configuration of Junos, which cannot be imported: start from `crowfly init`, and copy \
                 each interface's area, metric and timers. Mind that Junos has priority 128 and a reference bandwidth \
                 of 100 Mbit/s"
            ),
            Self::Vyos => format!(
                "{file} is a configuration of VyOS, which runs FRR: import that router's /run/frr/config/frr.conf instead"
            ),
            Self::Unknown => format!(
                "{file} does not look like a configuration of FRR, Quagga, BIRD or Cisco IOS: if it is one, name its \
                 language with --from"
            ),
        }
    }
}

/// The command on a line of a terminal's log, such as `R1(config-if)#no shutdown`, and whether it was configuring.
pub fn after_prompt(line: &str) -> Option<(&str, bool)> {
    let (prompt, command) = line.trim_start().split_once(['#', '>'])?;
    let is_name = |c: char| c.is_ascii_alphanumeric() || "-_.()@:~/".contains(c);
    let is_prompt = prompt.starts_with(|c: char| c.is_ascii_alphanumeric()) && prompt.chars().all(is_name);
    is_prompt.then_some((command, prompt.contains("(conf")))
}

#[derive(Default)]
struct Evidence {
    bird: usize,
    /// Lines that FRR, Quagga and IOS share.
    commands: usize,
    frr: usize,
    ios: usize,
    junos: usize,
    vyos: usize,
    braces: usize,
}

impl Evidence {
    fn weigh(&mut self, words: &[&str], has_semicolon: bool) {
        let is_mask = |word: &str| word.parse::<std::net::Ipv4Addr>().is_ok();
        match words {
            [
                "protocol" | "template",
                "ospf" | "kernel" | "device" | "direct" | "static" | "bgp" | "pipe" | "bfd",
                ..,
            ]
            | ["router", "id", ..]
            | ["log" | "define" | "include", ..]
                if has_semicolon || words[0] == "protocol" || words[0] == "template" =>
            {
                self.bird += 1;
            }
            ["routing-options", ..] | ["set", "routing-options", ..] | ["family", "inet" | "inet6", ..] => {
                self.junos += 1
            }
            ["set", "protocols", "ospf" | "ospf3", "area", _, "interface", ..]
            | ["set", "interfaces", _, "unit", ..] => {
                self.junos += 1;
            }
            ["set", "protocols" | "interfaces", ..] | ["ethernet" | "loopback", _, "{"] => self.vyos += 1,
            ["protocols" | "interfaces" | "ospf", "{"] => self.braces += 1,
            ["frr", "version" | "defaults", ..] | ["router", "ospf6", ..] | ["ipv6", "ospf6", ..] => self.frr += 10,
            ["network" | "net", prefix, "area", _] | ["ip", "address" | "route", prefix, ..]
                if prefix.contains('/') =>
            {
                self.frr += 1;
            }
            ["router", "ospf"] | ["ospf", "router-id", _] | ["ip", "ospf", "area", ..] => self.frr += 1,
            ["network" | "net", _, mask, _, _] if is_mask(mask) => self.ios += 1,
            ["ip", "address" | "add" | "addr", _, mask, ..] if is_mask(mask) => self.ios += 1,
            ["ipv6", "router", "ospf", ..] | ["router", "ospfv3", ..] | ["ip", "cef"] | ["boot-start-marker"] => {
                self.ios += 1
            }
            ["redistribute", .., "subnets"] => self.ios += 1,
            ["interface" | "int", name, ..]
                if ["gigabit", "fasteth", "tengig", "loopback", "serial"].iter().any(|it| name.starts_with(it)) =>
            {
                self.ios += 1;
            }
            ["router", "ospf" | "bgp" | "rip" | "isis", ..] | ["interface" | "hostname", _] | ["ip", _, ..]
                if !has_semicolon =>
            {
                self.commands += 1;
            }
            _ => {}
        }
    }
}

/// `hint` is the file's path, which may name Quagga.
pub fn detect(text: &str, hint: &str) -> Kind {
    let (text, mut seen) = (text.to_ascii_lowercase(), Evidence::default());
    for line in text.lines() {
        let line = after_prompt(line).map_or(line, |(command, _)| command);
        let line = line.split('#').next().unwrap_or_default();
        for statement in line.split_inclusive([';', '}']) {
            let spaced = statement.replace('{', " { ");
            let words =
                Vec::from_iter(spaced.split(|c: char| c.is_whitespace() || c == ';').filter(|it| !it.is_empty()));
            seen.weigh(&words, statement.ends_with(';'));
        }
    }
    let commands = seen.commands + seen.frr + seen.ios;
    let is_quagga = text.contains("zebra configuration saved") || text.contains("quagga") || hint.contains("quagga");
    match seen {
        Evidence { bird: 1.., braces: 0, .. } if seen.bird * 2 > seen.frr + seen.ios => Kind::Known(Language::Bird),
        Evidence { junos: 1.., .. } => Kind::Junos,
        Evidence { vyos: 1.., .. } => Kind::Vyos,
        Evidence { braces: 1.., .. } if text.contains(';') => Kind::Junos,
        Evidence { braces: 1.., .. } => Kind::Vyos,
        _ if commands == 0 => Kind::Unknown,
        _ if seen.ios > seen.frr => Kind::Known(Language::Ios),
        _ if is_quagga && !text.contains("frr") && !hint.contains("/frr/") => Kind::Known(Language::Quagga),
        _ => Kind::Known(Language::Frr),
    }
}
