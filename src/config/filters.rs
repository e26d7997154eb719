//! The `filters` section: ordered lists of rules for transit packets. `docs/filters.md` says what each key matches.

use super::names::{check_name, unknown_name};
use super::police::Police;
use super::prefix_sets::PrefixSets;
use super::rule_values::{Addresses, Dscp, IcmpCode, IcmpType, Length, Port, Protocol, TcpFlag, Ttl};
use super::yaml::{Error, KeyPath, Ordered};
use schemars::JsonSchema;
use serde::{Deserialize, Deserializer, Serialize};
use std::collections::BTreeSet;

pub const MOST_RULES: usize = 16_000;
const MOST_RULES_IN_ALL: usize = 100_000;
const MOST_FILTERS: usize = 4096;
/// Of the rules that police or log.
pub const MOST_ACTING_RULES: usize = 4096;
/// Into so many parts the rules of a filter may cut all lengths, and all TTLs.
pub const MOST_CLASSES: [usize; 2] = [128, 32];
const MOST_RANGES: usize = 4;
const EMPTY: &str = "this is empty: give a value, or leave the key out to match any";

pub type Filters = Ordered<String, Vec<FilterRule>>;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Action {
    Permit,
    #[default]
    Deny,
}

impl std::fmt::Display for Action {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.serialize(f)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Fragments {
    #[serde(alias = "true", alias = "yes")]
    Any,
    #[serde(alias = "false", alias = "no")]
    None,
    First,
    Later,
}

/// A list that is left out matches anything. Of one that is given, a packet must match an item.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub struct FilterRule {
    /// It stands for the rule's number in the metrics, the log and a capture.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    pub action: Action,
    pub description: Option<String>,
    #[serde(default, deserialize_with = "not_empty", skip_serializing_if = "Vec::is_empty")]
    pub protocol: Vec<Protocol>,
    #[serde(default, deserialize_with = "not_empty", skip_serializing_if = "Vec::is_empty")]
    pub source: Vec<Addresses>,
    #[serde(default, deserialize_with = "not_empty", skip_serializing_if = "Vec::is_empty")]
    pub source_port: Vec<Port>,
    #[serde(default, deserialize_with = "not_empty", skip_serializing_if = "Vec::is_empty")]
    pub destination: Vec<Addresses>,
    #[serde(default, deserialize_with = "not_empty", skip_serializing_if = "Vec::is_empty")]
    pub destination_port: Vec<Port>,
    /// A packet must have all of these.
    #[serde(default, deserialize_with = "not_empty", skip_serializing_if = "Vec::is_empty")]
    pub tcp_flags: Vec<TcpFlag>,
    /// Whether ACK or RST is set.
    #[serde(default, deserialize_with = "given")]
    pub established: Option<bool>,
    #[serde(default, deserialize_with = "not_empty", skip_serializing_if = "Vec::is_empty")]
    pub icmp_type: Vec<IcmpType>,
    #[serde(default, deserialize_with = "not_empty", skip_serializing_if = "Vec::is_empty")]
    pub icmp_code: Vec<IcmpCode>,
    #[serde(default, deserialize_with = "not_empty", skip_serializing_if = "Vec::is_empty")]
    pub dscp: Vec<Dscp>,
    #[serde(default, deserialize_with = "given")]
    pub fragment: Option<Fragments>,
    /// Of the IP packet, with its header.
    #[serde(default, deserialize_with = "not_empty", skip_serializing_if = "Vec::is_empty")]
    pub length: Vec<Length>,
    /// The TTL or the hop limit that the packet arrives with.
    #[serde(default, deserialize_with = "not_empty", skip_serializing_if = "Vec::is_empty")]
    pub ttl: Vec<Ttl>,
    /// What it permits beyond this rate is dropped. Such as `10mbit` or `5000pps`.
    #[serde(default, deserialize_with = "a_rate", skip_serializing_if = "Option::is_none")]
    pub police: Option<Police>,
    /// Logs up to ten of its packets a second.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub log: bool,
}

/// A list that a template has left empty must not come to match everything.
pub(super) fn not_empty<'de, D: Deserializer<'de>, T: Deserialize<'de>>(deserializer: D) -> Result<Vec<T>, D::Error> {
    let list = Some(Vec::deserialize(deserializer)?).filter(|list| !list.is_empty());
    list.ok_or_else(|| serde::de::Error::custom(EMPTY))
}

/// The same for a condition that has a single value.
fn given<'de, D: Deserializer<'de>, T: Deserialize<'de>>(deserializer: D) -> Result<Option<T>, D::Error> {
    let refusal = || serde::de::Error::custom(format!("{EMPTY}; `true` is such a value"));
    Option::deserialize(deserializer)?.map(Some).ok_or_else(refusal)
}

fn a_rate<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Police>, D::Error> {
    let refusal = || serde::de::Error::custom("this is empty: give a rate such as 10mbit, or leave the key out");
    Option::deserialize(deserializer)?.map(Some).ok_or_else(refusal)
}

/// The names of an interface's filters.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct InterfaceFilters {
    pub r#in: Option<String>,
    pub out: Option<String>,
}

impl InterfaceFilters {
    pub const DIRECTIONS: [&str; 2] = ["in", "out"];

    pub fn names(&self) -> [Option<&String>; 2] {
        [self.r#in.as_ref(), self.out.as_ref()]
    }

    pub fn is_empty(&self) -> bool {
        self.names() == [None; 2]
    }

    pub(super) fn check(&self, filters: &Filters, place: &KeyPath<'_>) -> Result<(), Error> {
        for (direction, name) in Self::DIRECTIONS.into_iter().zip(self.names()) {
            if let Some(name) = name.filter(|name| filters.get(name).is_none()) {
                return Err(place.at(direction).error(unknown_name("filter", name, filters.iter().map(|it| &**it.0))));
            }
        }
        Ok(())
    }
}

impl FilterRule {
    /// Whether it has a protocol, and none but these.
    pub fn is_only_for(&self, protocols: &[u16]) -> bool {
        !self.protocol.is_empty() && self.protocol.iter().all(|it| it.0 == it.1 && protocols.contains(&it.0))
    }

    /// Whether it has no condition.
    pub fn matches_all(&self) -> bool {
        let is_any = |list: &[Addresses]| list.is_empty() || list.contains(&Addresses::Any);
        let has_others = !self.protocol.is_empty() || !self.dscp.is_empty() || self.fragment.is_some();
        is_any(&self.source)
            && is_any(&self.destination)
            && !has_others
            && self.length.is_empty()
            && self.ttl.is_empty()
    }

    /// Whether it does more than decide.
    pub fn acts(&self) -> bool {
        self.log || self.police.is_some()
    }

    /// The same for rules that match the same and decide the same, whatever their sets hold.
    pub fn meaning(&self) -> String {
        let mut json =
            serde_json::json!(Self { name: None, description: None, police: None, log: false, ..self.clone() });
        let lists = json.as_object_mut().into_iter().flat_map(|it| it.values_mut()).filter_map(|it| it.as_array_mut());
        lists.for_each(|list| list.sort_by_cached_key(ToString::to_string));
        json.to_string()
    }

    /// Its ranges of lengths, and of TTLs.
    fn extents(&self) -> [Vec<(u16, u16)>; 2] {
        [self.length.iter().map(|it| (it.0, it.1)).collect(), self.ttl.iter().map(|it| (it.0, it.1)).collect()]
    }

    /// Whether it goes by anything that only a first fragment has.
    pub fn reads_transport(&self) -> bool {
        let lengths = [self.source_port.len(), self.destination_port.len(), self.icmp_type.len(), self.icmp_code.len()];
        lengths != [0; 4] || !self.tcp_flags.is_empty() || self.established.is_some()
    }

    fn check(&self, sets: &BTreeSet<&str>, place: &KeyPath<'_>) -> Result<(), Error> {
        let has_ports = (self.is_only_for(&[6, 17, 132]), "tcp`, `udp` or `sctp");
        let is_tcp = (self.is_only_for(&[6]), "tcp");
        let is_icmp = (self.is_only_for(&[1]) || self.is_only_for(&[58]), "icmp` or `icmp6");
        for (key, is_given, (fits, needed)) in [
            ("source-port", !self.source_port.is_empty(), has_ports),
            ("destination-port", !self.destination_port.is_empty(), has_ports),
            ("tcp-flags", !self.tcp_flags.is_empty(), is_tcp),
            ("established", self.established.is_some(), is_tcp),
            ("icmp-type", !self.icmp_type.is_empty(), is_icmp),
            ("icmp-code", !self.icmp_code.is_empty(), is_icmp),
        ] {
            if is_given && !fits {
                return Err(place.at(key).error(format!("this needs `protocol: {needed}`")));
            }
        }
        if let Some(name) = &self.name {
            check_name(name, &place.at("name"))?;
            let is_free = name != "malformed" && !name.chars().all(|c| c.is_ascii_digit());
            place.at("name").require(is_free, "a number and `malformed` stand for other rules")?;
        }
        place
            .at("police")
            .require(self.police.is_none() || self.action == Action::Permit, "this needs `action: permit`")?;
        for (key, ranges) in ["length", "ttl"].into_iter().zip(self.extents()) {
            place
                .at(key)
                .require(ranges.len() <= MOST_RANGES, &format!("more than the limit of {MOST_RANGES} ranges"))?;
        }
        let has_clash =
            self.tcp_flags.iter().any(|flag| self.tcp_flags.iter().take(16).any(|it| it.bit == flag.bit && it != flag));
        place.at("tcp-flags").require(!has_clash && self.tcp_flags.len() <= 16, "name each flag once")?;
        let is_possible = self.fragment != Some(Fragments::Later) || !self.reads_transport();
        place.at("fragment").require(is_possible, "a later fragment has no ports, TCP flags or ICMP type")?;
        for kind in &self.icmp_type {
            kind.numbers(self.is_only_for(&[58])).map_err(|cause| place.at("icmp-type").error(cause))?;
        }
        for (key, list) in [("source", &self.source), ("destination", &self.destination)] {
            let is_unknown = |item: &&Addresses| matches!(item, Addresses::Set(name) if !sets.contains(&**name));
            if let Some(name) = list.iter().find(is_unknown) {
                return Err(place.at(key).error(unknown_name("prefix set", &name.to_string(), sets.iter().copied())));
            }
        }
        Ok(())
    }
}

/// What concerns the rules of one filter together.
fn check_together(rules: &[FilterRule], place: &KeyPath<'_>) -> Result<(), Error> {
    let (mut names, mut starts) = (BTreeSet::new(), [0; 2].map(|start| BTreeSet::from([start])));
    for (index, rule) in rules.iter().enumerate() {
        let place = place.at(index);
        place.at("name").require(
            rule.name.as_ref().is_none_or(|name| names.insert(name)),
            "another rule of this filter has this name",
        )?;
        for (side, ranges) in rule.extents().into_iter().enumerate() {
            let ((key, last), most) = ([("length", u16::MAX), ("ttl", 255)][side], MOST_CLASSES[side]);
            starts[side]
                .extend(ranges.into_iter().flat_map(|it| [Some(it.0), (it.1 < last).then(|| it.1 + 1)]).flatten());
            if starts[side].len() > most {
                return Err(place
                    .at(key)
                    .error(format!("a filter can tell at most {most} ranges of this apart, with the gaps")));
            }
        }
    }
    Ok(())
}

pub(super) fn check(filters: &Filters, sets: &PrefixSets, place: &KeyPath<'_>) -> Result<(), Error> {
    place.require(filters.0.len() <= MOST_FILTERS, &format!("more than the limit of {MOST_FILTERS} filters"))?;
    let in_all: usize = filters.iter().map(|(_, rules)| rules.len()).sum();
    let sets = sets.iter().map(|(name, _)| name.as_str()).collect();
    for (name, rules) in filters.iter() {
        let place = place.at(name);
        check_name(name, &place)?;
        place.require(!rules.is_empty(), "this has no rule: write `{action: deny}` to deny everything")?;
        let remedy = "put the addresses of similar rules in a prefix set";
        place.require(rules.len() <= MOST_RULES, &format!("more than the limit of {MOST_RULES} rules: {remedy}"))?;
        rules.iter().enumerate().try_for_each(|(index, rule)| rule.check(&sets, &place.at(index)))?;
        check_together(rules, &place)?;
    }
    let acting = filters.iter().flat_map(|(_, rules)| rules).filter(|rule| rule.acts()).count();
    place.require(
        acting <= MOST_ACTING_RULES,
        &format!("more than the limit of {MOST_ACTING_RULES} rules with `police` or `log`"),
    )?;
    place.require(in_all <= MOST_RULES_IN_ALL, &format!("more than the limit of {MOST_RULES_IN_ALL} rules in all"))
}
