//! The answer: traffic that the kernel must handle, and how to say it.

use crate::fib::RuleStep;
use crate::firewall::Proof;
use crate::net::{Family, IfIndex};
use ipnet::IpNet;
use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::sync::Arc;

/// The kind of thing that the fast path cannot honour.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Cause {
    Firewall,
    Tc,
    Rule,
    Ipvs,
    Ipsec,
    Vrf,
    Setting,
    Tunnel,
}

impl Cause {
    pub fn name(self) -> &'static str {
        match self {
            Self::Firewall => "firewall",
            Self::Tc => "tc",
            Self::Rule => "rule",
            Self::Ipvs => "ipvs",
            Self::Ipsec => "ipsec",
            Self::Vrf => "vrf",
            Self::Setting => "setting",
            Self::Tunnel => "tunnel",
        }
    }
}

/// Packets by where they come in and by their addresses, which are of one family. The default is all of IPv4.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Selector {
    /// `None` for every port.
    pub ingress: Option<IfIndex>,
    pub source: IpNet,
    pub destination: IpNet,
}

impl Selector {
    pub fn all(family: Family) -> Self {
        Self { ingress: None, source: family.default_prefix(), destination: family.default_prefix() }
    }

    pub fn family(&self) -> Family {
        Family::of_prefix(self.destination)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Traffic {
    Transit(Selector),
    /// For this router. It then arrives by the raw socket, if the kernel lets it.
    Ospf(Selector),
    LeavingBy(IfIndex),
    /// What has no route in the router's table.
    Unrouted,
    Ipv6LongerThan(u16),
    /// A part of these transit packets, which leave by that port if there is one. A proof says which.
    Some(Selector, Option<IfIndex>),
    /// The transit packets that are not those of established TCP and UDP flows.
    OutsideFlows(Family),
}

/// Traffic that the kernel must handle, with the reason.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Detour {
    pub cause: Cause,
    /// As the operator would recognise it, such as `ip rule 100 (table 7)`.
    pub rule: String,
    pub traffic: Traffic,
    /// The names of the ports that `traffic` comes in by and leaves by, if it is about one.
    pub ports: [Option<String>; 2],
}

/// The firewall of a family, where the engines follow a proof about it.
#[derive(Clone, Debug, PartialEq)]
pub struct Judged {
    pub proof: Arc<Proof>,
    /// That of the ruleset.
    pub generation: u32,
    /// Whether the kernel applies the translations that connections have.
    pub translates: bool,
    /// Packets whose source is translated must not come to the kernel by way of a worker.
    pub keeps_hash: bool,
}

/// What the FIB needs to follow a family's rules.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct RuleTables {
    /// By their numbers, each with its place in the FIB once it has one.
    pub places: BTreeMap<u32, u16>,
    /// The longest prefix that a rule suppresses.
    pub suppressed: Option<u8>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Decision {
    pub detours: Vec<Detour>,
    /// What would be a detour but for `accept-bypass`.
    pub bypassed: Vec<Detour>,
    /// Whether IPv6 has been looked into. If not, all of it is the kernel's.
    pub covers_ipv6: bool,
    /// For IPv4 and for IPv6.
    pub firewalls: [Option<Judged>; 2],
    /// That of the nftables ruleset which all this is about, if forwarded packets meet it.
    pub generation: Option<u32>,
    /// By family: the steps that the fast path follows, and what it needs for them or is waiting for.
    pub rules: [Arc<[RuleStep]>; 2],
    pub rule_tables: [RuleTables; 2],
    /// What else the operator should know about the firewall and the rules.
    pub notes: BTreeSet<String>,
}

pub(super) const IPV6_DISABLED: &str = "IPv6 being disabled";
pub(super) const BEING_READ: &str = ", until the tables are read";
const RELOAD: &str = "a reload that is in progress";

impl Decision {
    /// Whether one detour takes every transit packet of a family.
    pub fn takes_all(&self, family: Family) -> bool {
        self.detours.iter().any(|detour| detour.traffic == Traffic::Transit(Selector::all(family)))
    }

    /// Whether the fast path follows rules, or is about to.
    pub fn has_rules(&self) -> bool {
        self.rules.iter().any(|steps| !steps.is_empty()) || self.rule_tables != <[RuleTables; 2]>::default()
    }

    /// Adds the packets from and to the prefixes whose routes a reload is changing.
    pub fn add_reload(&mut self, prefixes: &[IpNet]) {
        for prefix in prefixes {
            let all = Selector::all(Family::of_prefix(*prefix));
            let detour = |it| Detour {
                cause: Cause::Setting,
                rule: RELOAD.to_owned(),
                traffic: Traffic::Transit(it),
                ports: Default::default(),
            };
            self.detours
                .extend([Selector { source: *prefix, ..all }, Selector { destination: *prefix, ..all }].map(detour));
        }
        self.detours.sort();
        self.detours.dedup();
    }
}

impl Detour {
    /// A reload and the reading of a table pass, and nothing is forwarded where IPv6 is disabled, as keepalived has it on its macvlans. A stateful
    /// firewall always judges new connections.
    pub fn is_worth_logging(&self) -> bool {
        self.rule != RELOAD
            && !self.rule.ends_with(BEING_READ)
            && !self.rule.starts_with(IPV6_DISABLED)
            && !matches!(self.traffic, Traffic::OutsideFlows(_))
    }

    /// Whether it can take a packet that comes in by this port or leaves by it.
    pub fn concerns(&self, port: IfIndex) -> bool {
        match self.traffic {
            Traffic::Transit(selector) | Traffic::Ospf(selector) => selector.ingress.is_none_or(|it| it == port),
            Traffic::LeavingBy(egress) => egress == port,
            Traffic::Some(selector, egress) => selector.ingress.is_none_or(|it| it == port) || egress == Some(port),
            Traffic::Unrouted | Traffic::Ipv6LongerThan(_) | Traffic::OutsideFlows(_) => true,
        }
    }

    /// Whether it can take a transit packet for these addresses, whose route leaves by `exits`.
    pub fn covers(&self, destination: IpNet, exits: &[IfIndex]) -> bool {
        let overlaps = |it: Selector| it.destination.contains(&destination) || destination.contains(&it.destination);
        match self.traffic {
            Traffic::Transit(it) => overlaps(it),
            Traffic::Some(it, egress) => overlaps(it) && egress.is_none_or(|egress| exits.contains(&egress)),
            Traffic::OutsideFlows(family) => family == Family::of_prefix(destination),
            Traffic::Ospf(_) => false,
            Traffic::LeavingBy(egress) => exits.contains(&egress),
            Traffic::Unrouted => exits.is_empty(),
            Traffic::Ipv6LongerThan(_) => destination.addr().is_ipv6(),
        }
    }

    /// Such as `packets from 10.0.0.0/24 that come in by eth0`.
    pub fn what(&self) -> String {
        let [ingress, egress] = &self.ports;
        let (kind, selector) = match self.traffic {
            Traffic::Transit(selector) if selector == Selector::default() => return "all transit packets".to_owned(),
            Traffic::Transit(it) if it == Selector::all(Family::Ipv6) => return "all IPv6 transit packets".to_owned(),
            Traffic::Transit(selector) if selector.family() == Family::Ipv6 => ("IPv6 packets", selector),
            Traffic::Transit(selector) => ("packets", selector),
            Traffic::Ospf(selector) if selector.family() == Family::Ipv6 => ("OSPFv3 packets", selector),
            Traffic::Ospf(selector) => ("OSPF packets", selector),
            Traffic::Some(selector, _) if selector.family() == Family::Ipv6 => ("some IPv6 packets", selector),
            Traffic::Some(selector, _) => ("some packets", selector),
            Traffic::OutsideFlows(Family::Ipv6) => {
                return "IPv6 packets outside established TCP and UDP flows".to_owned();
            }
            Traffic::OutsideFlows(_) => return "IPv4 packets outside established TCP and UDP flows".to_owned(),
            Traffic::LeavingBy(_) => ("packets", Selector::default()),
            Traffic::Ipv6LongerThan(length) => return format!("IPv6 packets of more than {length} bytes"),
            Traffic::Unrouted => return "packets without a route in the router's table".to_owned(),
        };
        let narrowing = |word, prefix: IpNet| (prefix.prefix_len() > 0).then(|| format!(" {word} {prefix}"));
        let ways =
            [("come in", ingress), ("leave", egress)].map(|(verb, port)| Some(format!("{verb} by {}", port.as_ref()?)));
        let ways = ways.into_iter().flatten().reduce(|a, b| format!("{a} and {b}")).map(|it| format!(" that {it}"));
        let parts = [narrowing("from", selector.source), narrowing("to", selector.destination), ways];
        kind.to_owned() + &String::from_iter(parts.into_iter().flatten())
    }
}

impl fmt::Display for Detour {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}, because of {}", self.what(), self.rule)
    }
}

/// A line for each of the first detours, and a count of the rest. There may be thousands of IPsec policies.
pub fn lines<'a>(detours: impl Iterator<Item = &'a Detour>) -> Vec<String> {
    const MOST_LISTED: usize = 20;
    let mut detours = detours.fuse();
    let mut lines = Vec::from_iter(detours.by_ref().take(MOST_LISTED).map(Detour::to_string));
    lines.extend(
        Some(detours.count())
            .filter(|more| *more > 0)
            .map(|more| format!("more packets, because of {more} more rules")),
    );
    lines
}
