//! The filters with their hits, and what they make of one flow.

use super::host::Host;
use super::table::{Row, text};
use crate::config::{Action, Config, FilterRule, IcmpCode, IcmpType, InterfaceFilters, Port, Protocol, TcpFlag};
use crate::filter::{Filter, Fragment, Key, TRANSPORT_BYTES};
use crate::net::Link;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use std::collections::BTreeMap;
use std::net::IpAddr;

pub struct FilterHits {
    /// By rule, then for the packets that match none, and then for malformed ones.
    pub hits: Vec<u64>,
    /// Those that have it in, and out.
    pub interfaces: [Vec<String>; 2],
}

/// Rules are numbered from 1.
fn rule_name(place: usize, rules: usize) -> String {
    place.checked_sub(rules).map_or((place + 1).to_string(), |past| ["default", "malformed"][past.min(1)].to_owned())
}

impl FilterHits {
    pub fn named(&self) -> impl Iterator<Item = (String, u64)> {
        self.hits.iter().enumerate().map(|(place, hits)| (rule_name(place, self.hits.len() - 2), *hits))
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct FilterView {
    pub name: String,
    pub r#in: Vec<String>,
    pub out: Vec<String>,
    pub rules: Vec<RuleView>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct RuleView {
    /// Its number, `default` or `malformed`.
    pub rule: String,
    pub action: Action,
    pub matches: String,
    pub description: Option<String>,
    /// Absent where it was not asked for.
    pub hits: Option<u64>,
}

/// The conditions of a rule, such as `protocol tcp, destination-port 22 80`.
pub(super) fn conditions(rule: &impl Serialize) -> String {
    const MOST_SHOWN: usize = 8;
    let word = |value: &Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
    let condition = |(key, value): (&String, &Value)| match value {
        _ if value.is_null() || ["action", "description", "set"].contains(&&**key) => None,
        Value::Array(items) => {
            let more = (items.len() > MOST_SHOWN).then(|| format!("and {} more", items.len() - MOST_SHOWN));
            Some(format!("{key} {}", Vec::from_iter(items.iter().take(MOST_SHOWN).map(word).chain(more)).join(" ")))
        }
        _ => Some(format!("{key} {}", word(value))),
    };
    let all = Vec::from_iter(serde_json::json!(rule).as_object().into_iter().flatten().filter_map(condition));
    if all.is_empty() { "everything".to_owned() } else { all.join(", ") }
}

impl RuleView {
    fn new(rules: &[FilterRule], place: usize, hits: Option<u64>) -> Self {
        let (action, matches, description) = match rules.get(place) {
            Some(rule) => (rule.action, conditions(rule), rule.description.clone()),
            None if place == rules.len() => (Action::Deny, "what no rule matches".to_owned(), None),
            None => (Action::Deny, "headers that are cut short or overlap".to_owned(), None),
        };
        Self { rule: rule_name(place, rules.len()), action, matches, description, hits }
    }
}

impl Row for RuleView {
    fn headings() -> &'static [&'static str] {
        &["RULE", "ACTION", "HITS", "MATCHES", "DESCRIPTION"]
    }

    fn cells(&self) -> Vec<String> {
        vec![
            self.rule.clone(),
            self.action.to_string(),
            text(&self.hits),
            self.matches.clone(),
            text(&self.description),
        ]
    }
}

impl FilterView {
    /// In the order of the file.
    pub fn all(config: &Config, mut hits: BTreeMap<String, FilterHits>) -> impl Iterator<Item = Self> {
        config.filters.iter().filter_map(move |(name, rules)| {
            let FilterHits { hits, interfaces: [r#in, out] } = hits.remove(name)?;
            let rules = hits.into_iter().enumerate().map(|(place, hits)| RuleView::new(rules, place, Some(hits)));
            Some(Self { name: name.clone(), r#in, out, rules: rules.collect() })
        })
    }
}

impl std::fmt::Display for FilterView {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let places = [("in", &self.r#in), ("out", &self.out)].into_iter().filter(|(_, names)| !names.is_empty());
        let places = Vec::from_iter(places.map(|(direction, names)| format!("{direction} on {}", names.join(", "))));
        let places = if places.is_empty() { "on no interface".to_owned() } else { places.join("; ") };
        write!(f, "{}: {}\n{}", self.name, super::printable(&places), super::table(&self.rules))
    }
}

/// The rest of a packet whose destination is known.
#[derive(Clone, Debug, Default, Serialize, Deserialize, clap::Args)]
#[command(next_help_heading = "To ask the filters about a flow")]
pub struct Flow {
    /// The source address
    #[arg(long, value_name = "ADDRESS", alias = "source")]
    pub from: Option<IpAddr>,
    /// The interface that it comes in by [default: that of the route to its source]
    #[arg(long, short, value_name = "NAME", requires = "from")]
    pub interface: Option<String>,
    /// A number, or a name such as tcp [default: tcp, or ICMP with --icmp-type]
    #[arg(long, requires = "from")]
    pub protocol: Option<Protocol>,
    /// The source port [default: 49152]
    #[arg(long, value_name = "PORT", requires = "from")]
    pub source_port: Option<Port>,
    /// The destination port [default: 0]
    #[arg(long, value_name = "PORT", requires = "from", visible_alias = "port")]
    pub destination_port: Option<Port>,
    /// The flags that are set [default: syn]
    #[arg(long, value_name = "FLAGS", value_delimiter = ',', requires = "from")]
    pub tcp_flags: Vec<TcpFlag>,
    /// A number, or a name such as echo-request, which is the default
    #[arg(long, value_name = "TYPE", requires = "from")]
    pub icmp_type: Option<String>,
    /// [default: 0]
    #[arg(long, value_name = "CODE", requires = "from")]
    pub icmp_code: Option<IcmpCode>,
    /// It is the first fragment of a datagram, or a later one
    #[arg(long, value_name = "WHICH", value_parser = ["first", "later"], requires = "from")]
    pub fragment: Option<String>,
}

impl Flow {
    pub(super) fn key(&self, source: IpAddr, destination: IpAddr, dscp: u8) -> Result<Key, String> {
        let is_ipv6 = destination.is_ipv6();
        if source.is_ipv6() != is_ipv6 {
            return Err(format!("{source} and {destination} are of different families"));
        }
        let implied = if self.icmp_type.is_none() {
            6
        } else if is_ipv6 {
            58
        } else {
            1
        };
        let (protocol, mut header) = (self.protocol.map_or(implied, |it| it.0 as u8), [0; TRANSPORT_BYTES]);
        let ports = [self.source_port.map_or(49152, |it| it.0), self.destination_port.map_or(0, |it| it.0)];
        header[..4].copy_from_slice(ports.map(u16::to_be_bytes).as_flattened());
        header[13] =
            self.tcp_flags.iter().map(|flag| flag.bit * u8::from(flag.is_set)).reduce(|a, b| a | b).unwrap_or(2);
        if [1, 58].contains(&protocol) {
            let kind = IcmpType(self.icmp_type.clone().unwrap_or("echo-request".to_owned())).numbers(protocol == 58)?;
            (header[0], header[1]) = (kind.0 as u8, self.icmp_code.map_or(0, |it| it.0 as u8));
        }
        let fragment = self
            .fragment
            .as_ref()
            .map_or(Fragment::Whole, |it| if it == "first" { Fragment::First } else { Fragment::Later });
        let number =
            |address: IpAddr| crate::net::octets(address).iter().fold(0, |all, byte| all << 8 | u128::from(*byte));
        Key::new(is_ipv6, [source, destination].map(number), protocol, dscp, fragment, &header)
            .ok_or("its header is too short".to_owned())
    }
}

/// What the filter of one interface makes of a flow.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct FilterDecision {
    pub interface: String,
    /// `in` or `out`.
    pub direction: String,
    /// Both are absent if it has no filter.
    pub filter: Option<String>,
    pub rule: Option<RuleView>,
}

impl FilterDecision {
    pub(super) fn new(config: &Config, host: &dyn Host, link: &Link, direction: usize, key: Key) -> Self {
        let filter = host.filters_of(&link.name)[direction].take();
        let rule = |filter: &Filter| {
            let mut place = [0];
            filter.classify(&[key], &mut place);
            Some(RuleView::new(config.filters.get(&filter.name)?, place[0].into(), None))
        };
        Self {
            interface: link.name.clone(),
            direction: InterfaceFilters::DIRECTIONS[direction].to_owned(),
            rule: filter.as_deref().and_then(rule),
            filter: filter.map(|filter| filter.name.clone()),
        }
    }
}

impl Row for FilterDecision {
    fn headings() -> &'static [&'static str] {
        &["PASSES", "FILTER", "RULE", "ACTION", "MATCHES", "DESCRIPTION"]
    }

    fn cells(&self) -> Vec<String> {
        let mut rule = self.rule.as_ref().map_or(vec![String::new(); 5], Row::cells);
        rule.remove(2);
        [vec![format!("{} {}", self.interface, self.direction), self.filter.clone().unwrap_or("none".to_owned())], rule]
            .concat()
    }
}
