//! Writes lists of rules under `policies`, or as plain keys where those say the same.

use super::{Budget, Changes, Condition, Field, Item, MAX_METRIC, Metric, Rule, permits_any, simplify, within};
use crate::import::document::{Node, Settings, Why, one_or_list};
use crate::import::source::{Origin, Outcome};
use crate::net::Family;
use serde_json::{Map, Value as Json, json};

/// crowfly's own.
const DEFAULT_METRIC: u32 = 20;
/// As `ip route` names them.
const KERNEL_PROTOCOLS: [(u32, &str); 9] = [
    (3, "boot"),
    (4, "static"),
    (12, "bird"),
    (16, "dhcp"),
    (42, "babel"),
    (186, "bgp"),
    (187, "isis"),
    (189, "rip"),
    (192, "eigrp"),
];

/// Named lists of rules. Those of packet filters are kept in the same way.
#[derive(Default)]
pub struct Policies(pub Settings);

impl Policies {
    /// Returns the name that the list got, which is like the wanted one. Equal lists of one name are written once.
    pub fn name(&mut self, wanted: &str, rules: Vec<Node>) -> String {
        let plain = |c: char| if c.is_ascii_alphanumeric() || c == '_' { c.to_ascii_lowercase() } else { '-' };
        let base = String::from_iter(wanted.chars().map(plain).take(26));
        let base =
            if base.starts_with(char::is_alphabetic) && base != "default" { base } else { format!("list-{base:.21}") };
        let (list, mut name) = (Node::list(rules), base.clone());
        for number in 2.. {
            if *self.0.0.entry(name.clone()).or_insert_with(|| list.clone()) == list {
                break;
            }
            name = format!("{base}-{number}");
        }
        name
    }

    /// Puts the name of a policy with these rules under `key`, unless they permit every route as it is.
    pub fn attach(&mut self, section: &mut Settings, key: &str, name: &str, rules: &[Rule], why: impl Into<Why>) {
        if rules.first().is_some_and(|it| it.when.0.is_empty() && it.permit == Some(Changes::default())) {
            return;
        }
        let deny = [Rule::deny_all(None)];
        let rules = if permits_any(rules) { rules } else { &deny };
        section.set(key, self.name(name, rules.iter().map(rule_node).collect()), why);
    }

    /// The section for one source under `redistribute`, if any of its routes is permitted.
    pub fn redistribution(
        &mut self,
        name: &str,
        mut rules: Vec<Rule>,
        family: Family,
        origin: &Origin,
        budget: &Budget,
    ) -> Outcome<Option<Node>> {
        // crowfly never redistributes a default route, so rules need not mention it.
        let default = Item::exactly(family.default_prefix());
        for prefixes in rules.iter_mut().filter_map(|rule| rule.when.0.get_mut(&Field::Prefix)) {
            *prefixes = prefixes.iter().filter(|item| **item != default).cloned().collect();
        }
        let mut rules = simplify(rules, budget)?;
        if !permits_any(&rules) {
            return Ok(None);
        }
        let mut shared = take_shared(&mut rules);
        // A static route's own tag would win over one that is set outside the policy.
        let tag = shared.tag.take();
        rules.iter_mut().filter_map(|rule| rule.permit.as_mut()).for_each(|changes| changes.tag = changes.tag.or(tag));
        shared.metric = shared.metric.filter(|metric| *metric != Metric::Fixed(DEFAULT_METRIC));
        let mut section = external_values(&shared);
        self.attach(&mut section, "policy", name, &rules, Why::Unsaid);
        Ok(Some(Node::section(section, origin)))
    }

    /// The section `default-route`. The rules say which of the router's routes make it advertise one.
    pub fn default_route(&mut self, name: &str, mut rules: Vec<Rule>, always: bool, origin: &Origin) -> Node {
        for changes in rules.iter_mut().filter_map(|rule| rule.permit.as_mut()) {
            if let Some(Metric::Own(added)) = changes.metric {
                changes.metric = Some(Metric::Fixed(added));
            }
        }
        let mut section = Settings::default();
        if always {
            section.set("always", true, Why::Unsaid);
        }
        section.extend(external_values(&take_shared(&mut rules)));
        self.attach(&mut section, "policy", name, &rules, Why::Unsaid);
        Node::section(section, origin)
    }
}

impl Rule {
    /// What a list does with the default route, as rules that name no prefix.
    pub fn for_default(rules: &[Rule], family: Family, budget: &Budget) -> Outcome<Vec<Rule>> {
        let default = Condition::prefixes(family, [Item::exactly(family.default_prefix())]);
        let rules = within(&default, rules, budget)?.into_iter();
        simplify(rules.map(|rule| Rule { when: rule.when.without(Field::Prefix), ..rule }).collect(), budget)
    }
}

/// Takes out of the rules the values that all which permit agree on.
fn take_shared(rules: &mut [Rule]) -> Changes {
    fn take<T: Copy + PartialEq>(rules: &mut [Rule], value: fn(&mut Changes) -> &mut Option<T>) -> Option<T> {
        let mut values = Vec::from_iter(rules.iter_mut().filter_map(|rule| rule.permit.as_mut()).map(value));
        let first = **values.first()?;
        if values.iter().any(|value| **value != first) {
            return None;
        }
        values.iter_mut().for_each(|value| **value = None);
        first
    }
    // Type 2 is crowfly's default too.
    for changes in rules.iter_mut().filter_map(|rule| rule.permit.as_mut()) {
        changes.metric_type = changes.metric_type.filter(|kind| *kind == 1);
    }
    Changes {
        metric: take(rules, |it| &mut it.metric),
        metric_type: take(rules, |it| &mut it.metric_type),
        tag: take(rules, |it| &mut it.tag),
        ..Changes::default()
    }
}

fn external_values(changes: &Changes) -> Settings {
    Settings(keys_of(changes).into_iter().map(|(key, value)| (key, Node::leaf(value, Why::Unsaid))).collect())
}

fn keys_of(changes: &Changes) -> Map<String, Json> {
    let metric = |metric: u32| json!(metric.min(MAX_METRIC));
    let (fixed, added) = match changes.metric {
        Some(Metric::Fixed(fixed)) => (Some(fixed), None),
        Some(Metric::Own(added)) => (None, Some(added)),
        None => (None, None),
    };
    let keys = [
        ("metric", fixed.map(metric)),
        ("keep-metric", added.map(|_| json!(true))),
        ("add-metric", added.filter(|added| *added > 0).map(metric)),
        ("metric-type", changes.metric_type.map(Json::from)),
        ("tag", changes.tag.map(Json::from)),
        ("distance", changes.distance.map(Json::from)),
        ("preferred-source", changes.preferred_source.map(|address| json!(address))),
    ];
    keys.into_iter().filter_map(|(key, value)| Some((key.to_owned(), value?))).collect()
}

fn rule_node(rule: &Rule) -> Node {
    let mut keys = json!({"action": if rule.permit.is_some() { "permit" } else { "deny" }});
    for (field, items) in &rule.when.0 {
        let text = |item: &Item| match (field, item) {
            (Field::NextHop, Item::Prefixes(prefix, ..)) => prefix.to_string(),
            (Field::KernelProtocol, Item::Numbers(least, most)) if least == most => {
                KERNEL_PROTOCOLS.iter().find(|it| it.0 == *least).map_or(least.to_string(), |it| it.1.to_owned())
            }
            _ => item.to_string(),
        };
        keys[field.key()] = one_or_list(items.iter().map(|item| text(item).into()).collect());
    }
    if let Some(set) = rule.permit.as_ref().map(keys_of).filter(|set| !set.is_empty()) {
        keys["set"] = set.into();
    }
    Node::leaf(keys, rule.origin.as_ref())
}
