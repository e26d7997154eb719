//! The filters with their hits, and what they make of one flow.

use super::host::Host;
use super::table::{Row, text};
use crate::config::{Action, Config, FilterRule, InterfaceFilters, Police};
use crate::filter::{Filter, Key, RuleCounts};
use crate::net::Link;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use std::collections::BTreeMap;

pub struct FilterHits {
    pub filter: std::sync::Arc<Filter>,
    /// By rule, then for the packets that match none, and then for malformed ones.
    pub hits: Vec<RuleCounts>,
    /// Those that have it in, and out.
    pub interfaces: [Vec<String>; 2],
}

/// Rules are numbered from 1.
fn rule_name(place: usize, rules: usize) -> String {
    place.checked_sub(rules).map_or((place + 1).to_string(), |past| ["default", "malformed"][past.min(1)].to_owned())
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
    #[serde(default)]
    pub name: Option<String>,
    #[serde(default)]
    pub police: Option<Police>,
    #[serde(default)]
    pub log: bool,
    /// Absent where they were not asked for.
    pub hits: Option<u64>,
    #[serde(default)]
    pub hits_bytes: Option<u64>,
    /// The part of them that `police` has dropped.
    #[serde(default)]
    pub policed: Option<u64>,
    #[serde(default)]
    pub policed_bytes: Option<u64>,
}

/// The conditions of a rule, such as `protocol tcp, destination-port 22 80`.
pub(super) fn conditions(rule: &impl Serialize) -> String {
    const MOST_SHOWN: usize = 8;
    let word = |value: &Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
    let condition = |(key, value): (&String, &Value)| match value {
        _ if value.is_null() || ["action", "description", "set", "name", "police", "log"].contains(&&**key) => None,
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
    pub(super) fn new(rules: &[FilterRule], place: usize, counts: Option<RuleCounts>) -> Self {
        let (action, matches, description) = match rules.get(place) {
            Some(rule) => (rule.action, conditions(rule), rule.description.clone()),
            None if place == rules.len() => (Action::Deny, "what no rule matches".to_owned(), None),
            None => (Action::Deny, "headers that are cut short or overlap".to_owned(), None),
        };
        let (name, police, log) = rules.get(place).map(|it| (it.name.clone(), it.police, it.log)).unwrap_or_default();
        Self {
            rule: rule_name(place, rules.len()),
            action,
            matches,
            description,
            name,
            police,
            log,
            hits: counts.map(|it| it.hits),
            hits_bytes: counts.map(|it| it.bytes),
            policed: police.and(counts).map(|it| it.policed),
            policed_bytes: police.and(counts).map(|it| it.policed_bytes),
        }
    }
}

impl Row for RuleView {
    fn headings() -> &'static [&'static str] {
        &["RULE", "NAME", "ACTION", "HITS", "BYTES", "POLICED", "MATCHES", "DESCRIPTION"]
    }

    fn cells(&self) -> Vec<String> {
        let police = self.police.map(|rate| format!(" up to {rate}")).unwrap_or_default();
        vec![
            self.rule.clone(),
            text(&self.name),
            format!("{}{police}{}", self.action, if self.log { ", log" } else { "" }),
            text(&self.hits),
            text(&self.hits_bytes),
            text(&self.policed),
            self.matches.clone(),
            text(&self.description),
        ]
    }
}

impl FilterView {
    /// In the order of the file.
    pub fn all(config: &Config, mut hits: BTreeMap<String, FilterHits>) -> impl Iterator<Item = Self> {
        config.filters.iter().filter_map(move |(name, rules)| {
            let FilterHits { hits, interfaces: [r#in, out], .. } = hits.remove(name)?;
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
        let rule = |filter: &Filter| Some(RuleView::new(config.filters.get(&filter.name)?, filter.rule_for(key), None));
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
        &["PASSES", "FILTER", "RULE", "NAME", "ACTION", "MATCHES", "DESCRIPTION"]
    }

    fn cells(&self) -> Vec<String> {
        let mut rule = self.rule.as_ref().map_or(vec![String::new(); 8], Row::cells);
        rule.drain(3..6);
        [vec![format!("{} {}", self.interface, self.direction), self.filter.clone().unwrap_or("none".to_owned())], rule]
            .concat()
    }
}
