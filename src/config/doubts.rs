//! Warnings about a valid configuration whose entries, taken together, cannot do what they seem to say.

use super::policies::Policy;
use super::prefix_ranges::Base;
use super::yaml::{Error, KeyPath};
use super::{Action, Config, InterfaceConfig, OspfConfig, Selector};
use ipnet::IpNet;

/// Patterns beyond these are not compared with each other.
const MOST_PATTERNS: usize = 1000;

/// A warning about the rule at this place, from 0, of a filter or a policy. `show` counts rules from 1.
pub fn about_rule(list: &KeyPath<'_>, place: usize, cause: impl Into<String>) -> Error {
    Error { path: format!("{}, rule {}", list.error("").path, place + 1), ..list.at(place).error(cause) }
}

pub fn doubts(config: &Config, root: &KeyPath<'_>) -> Vec<Error> {
    let mut found = Vec::new();
    hidden_patterns(config, &root.at("interfaces"), &mut found);
    moved_interfaces(config, &root.at("interfaces"), &mut found);
    rule_lists(config, root, &mut found);
    for (name, instance) in config.all_instances() {
        let place = match name {
            super::DEFAULT_INSTANCE => root.at("ospf"),
            super::DEFAULT_OSPF3_INSTANCE => root.at("ospf3"),
            _ => root.at("instances").at(name),
        };
        redistribution(config, instance, &place.at("redistribute"), &mut found);
    }
    found
}

/// Whether `wide` matches every name that `narrow` does.
fn covers(wide: &[char], narrow: &[char]) -> bool {
    // Bit n says that the part of `wide` read so far covers the first n characters. A name has at most 15.
    let ends = wide.iter().fold(1_u32, |ends, wanted| {
        if *wanted == '*' {
            return u32::MAX.checked_shl(ends.trailing_zeros()).unwrap_or(0);
        }
        let fitting = narrow.iter().enumerate().filter(|(_, it)| *it == wanted || (*wanted == '?' && **it != '*'));
        (ends & fitting.fold(0, |places, (place, _)| places | 1 << place)) << 1
    });
    ends >> narrow.len() & 1 == 1
}

fn hidden_patterns(config: &Config, place: &KeyPath<'_>, found: &mut Vec<Error>) {
    let patterns = config.interfaces.iter().filter_map(|(selector, _)| match selector {
        Selector::Pattern(pattern) => Some((pattern, Vec::from_iter(pattern.chars()))),
        _ => None,
    });
    let patterns = Vec::from_iter(patterns.take(MOST_PATTERNS));
    for (number, (pattern, narrow)) in patterns.iter().enumerate() {
        if let Some((earlier, _)) = patterns[..number].iter().find(|(_, wide)| covers(wide, narrow)) {
            let cause =
                format!("this entry is never used, as the first pattern that matches wins: put it before {earlier}");
            found.push(place.at(pattern).error(cause));
        }
    }
}

/// A name beats a prefix, and takes nothing from its entry.
fn moved_interfaces(config: &Config, place: &KeyPath<'_>, found: &mut Vec<Error>) {
    let by_prefix = Vec::from_iter(config.interfaces.iter().filter_map(|(selector, entry)| match selector {
        Selector::Prefix(prefix) => Some((prefix.0, entry)),
        _ => None,
    }));
    for (selector, entry) in config.interfaces.iter().filter(|(it, _)| matches!(it, Selector::Name(_))) {
        let place = place.at(selector);
        let causes = ["ospf", "ospf3"].into_iter().filter_map(|it| move_of(entry, it, &by_prefix, &place));
        found.extend(causes.map(|cause| place.error(cause)));
    }
}

fn move_of(
    named: &InterfaceConfig,
    key: &str,
    by_prefix: &[(IpNet, &InterfaceConfig)],
    place: &KeyPath<'_>,
) -> Option<String> {
    let area_of = |entry: &InterfaceConfig| {
        if key == "ospf" { entry.ospf.as_ref() } else { entry.ospf3.first() }.map(|section| section.area)
    };
    let own = area_of(named);
    if by_prefix.is_empty() || [place.at(key), place.at(key).at(0)].iter().any(|it| it.at("area").is_given()) {
        return None;
    }
    let holds = |prefix: &IpNet| named.address.iter().any(|address| prefix.contains(&address.0.addr()));
    let sure = by_prefix.iter().filter(|(prefix, _)| holds(prefix)).max_by_key(|(prefix, _)| prefix.prefix_len());
    // Without addresses in the file, only a section that falls back on the backbone is suspect.
    let may_be = || {
        let is_unknown = own.is_some() && named.address.is_empty();
        by_prefix.iter().find(|(_, entry)| is_unknown && area_of(entry).is_some_and(|area| Some(area) != own))
    };
    let (prefix, entry) = sure.or_else(may_be)?;
    let area = area_of(entry).filter(|area| Some(*area) != own)?;
    let (condition, remedy) = match (sure, own) {
        (_, None) => ("", format!("add `{key}: {{area: {area}}}` to keep it there")),
        (Some(_), _) => ("", "give its `area`".to_owned()),
        (None, _) => (", if it has an address there", "give its `area`".to_owned()),
    };
    Some(format!("naming it takes it out of area {area}, which the entry {prefix} gives{condition}: {remedy}"))
}

fn rule_lists(config: &Config, root: &KeyPath<'_>, found: &mut Vec<Error>) {
    const REMEDY: &str = "as no rule permits any: end it with `{action: permit}` to let the others pass";
    for (name, rules) in config.filters.iter() {
        if rules.iter().all(|rule| rule.action == Action::Deny && !rule.matches_all()) {
            found.push(root.at("filters").at(name).error(format!("this filter denies every packet, {REMEDY}")));
        }
    }
    for (name, rules) in config.policies.iter() {
        let place = root.at("policies").at(name);
        if rules.iter().all(|rule| rule.action == Action::Deny && !rule.matches_all()) {
            found.push(place.error(format!("this policy denies every route, {REMEDY}")));
        }
        for (number, metric) in rules.iter().enumerate().filter_map(|(number, it)| Some((number, it.set.metric?))) {
            if place.at(number).at("set").at("metric").text().is_some_and(|text| text.starts_with('+')) {
                found.push(about_rule(&place, number, adds_nothing(metric)));
            }
        }
    }
}

fn adds_nothing(metric: u32) -> String {
    format!("`metric: +{metric}` sets the metric to {metric}: write `add-metric: {metric}` to add to it")
}

fn permits_only_default(config: &Config, policy: &Policy) -> bool {
    let rules = config.policies.get(&policy.name).into_iter().flatten().filter(|rule| rule.action == Action::Permit);
    let is_default =
        |base: &Base| matches!(base, Base::Default) || matches!(base, Base::Prefix(it) if it.prefix_len() == 0);
    let mut only_default = rules.map(|rule| {
        let is_exact = |range: &super::prefix_ranges::PrefixRange| range.ge.is_none() && range.le.unwrap_or(0) == 0;
        !rule.prefix.is_empty() && rule.prefix.iter().all(|range| is_default(&range.base) && is_exact(range))
    });
    only_default.next() == Some(true) && only_default.all(|it| it)
}

fn redistribution(config: &Config, instance: &OspfConfig, place: &KeyPath<'_>, found: &mut Vec<Error>) {
    let all = &instance.redistribute;
    let own = [("connected", &all.connected), ("static", &all.r#static), ("kernel", &all.kernel)];
    let own = own.into_iter().filter_map(|(key, rule)| Some((place.at(key), rule.as_ref()?)));
    for (place, rule) in own.chain(all.instances.iter().map(|(name, rule)| (place.at("instances").at(name), rule))) {
        if rule.policy.as_ref().is_some_and(|policy| permits_only_default(config, policy)) {
            let cause = "this policy permits only the default, which is never redistributed: use `default-route`";
            found.push(place.at("policy").error(cause));
        }
        if place.at("metric").is_given() && place.at("metric").text().is_some_and(|text| text.starts_with('+')) {
            found.push(place.at("metric").error(adds_nothing(rule.metric)));
        }
    }
    if all.kernel.as_ref().is_some_and(|rule| rule.takes_all()) {
        found.push(place.at("kernel").error(
            "this takes the routes of every program, a BGP daemon's whole table too: \
             limit it with `permit`, `max-prefixes`, or a `policy` on `kernel-protocol`",
        ));
    }
}
