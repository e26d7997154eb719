//! The `filters` section: ordered lists of rules for transit packets. `docs/filters.md` says what each key matches.

use super::names::{check_name, unknown_name};
use super::prefix_sets::PrefixSets;
use super::rule_values::{Addresses, Dscp, IcmpCode, IcmpType, Port, Protocol, TcpFlag};
use super::yaml::{Error, KeyPath, Ordered};
use schemars::JsonSchema;
use serde::{Deserialize, Deserializer, Serialize};
use std::collections::BTreeSet;

pub const MOST_RULES: usize = 16_000;
const MOST_RULES_IN_ALL: usize = 100_000;
const MOST_FILTERS: usize = 4096;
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
        is_any(&self.source) && is_any(&self.destination) && !has_others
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
    }
    place.require(in_all <= MOST_RULES_IN_ALL, &format!("more than the limit of {MOST_RULES_IN_ALL} rules in all"))
}
