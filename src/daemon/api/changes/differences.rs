//! Saying how two configurations differ.

use crate::config::{Config, StaticRoute};
use serde_json::{Value, json};
use similar::{Algorithm, DiffTag};
use std::collections::BTreeSet;
use std::time::{Duration, Instant};

/// After this long, the difference between two lists is no longer the shortest.
const PATIENCE: Duration = Duration::from_millis(200);
/// The items of a list beyond these are only counted.
const MOST_LISTED: usize = 50;
/// The sections whose lists can be long.
const RULE_LISTS: [&str; 3] = ["filters.", "prefix-sets.", "policies."];

/// A line for each change. Secrets serialise as a mask, so none can show.
pub fn between(old: &Config, new: &Config) -> Vec<String> {
    let without_statics = |config: &Config| json!(config.with_static_routes(Vec::new()));
    let mut lines = Vec::new();
    compare("", &without_statics(old), &without_statics(new), &mut lines);
    for (selector, interface) in new.interfaces.iter() {
        let Some(before) = old.interfaces.get(selector) else { continue };
        let ospf2 = before.ospf.iter().zip(&interface.ospf).map(|sections| ("ospf", sections));
        let ospf3 = before.ospf3.iter().zip(&interface.ospf3).map(|sections| ("ospf3", sections));
        for (key, (old, new)) in ospf2.chain(ospf3) {
            if old.bfd != new.bfd && json!(old.bfd) == json!(new.bfd) {
                lines.push(format!("~ interfaces.{selector}.{key}.bfd.authentication: a secret changes"));
            }
            if old.authentication != new.authentication && json!(old.authentication) == json!(new.authentication) {
                lines.push(format!("~ interfaces.{selector}.{key}.authentication: a secret changes"));
            }
        }
    }
    for (name, set) in new.prefix_sets.iter() {
        if old.prefix_sets.get(name).is_some_and(|before| before != set && json!(before) == json!(set)) {
            lines.push(format!("~ prefix-sets.{name}: its file has changed"));
        }
    }
    if old.static_routes != new.static_routes {
        compare_statics(&old.static_routes, &new.static_routes, &mut lines);
    }
    if lines.is_empty() && old != new {
        lines.push("~ the order of entries, or the secret of a virtual link".to_owned());
    }
    lines
}

fn compare(path: &str, old: &Value, new: &Value, lines: &mut Vec<String>) {
    match (old, new) {
        _ if old == new => {}
        (Value::Object(before), Value::Object(after)) => {
            for key in before.keys().chain(after.keys().filter(|key| !before.contains_key(*key))) {
                compare(format!("{path}.{key}").trim_start_matches('.'), &old[key], &new[key], lines);
            }
        }
        (Value::Array(before), Value::Array(after)) if RULE_LISTS.iter().any(|section| path.starts_with(section)) => {
            let [before, after] = [before, after].map(|list| Vec::from_iter(list.iter().map(brief)));
            let deadline = Some(Instant::now() + PATIENCE);
            let edits = similar::capture_diff_slices_deadline(Algorithm::Myers, &before, &after, deadline);
            let edits = edits.iter().filter(|edit| edit.tag() != DiffTag::Equal);
            list_some('-', path, edits.clone().flat_map(|edit| &before[edit.old_range()]).cloned(), lines);
            list_some('+', path, edits.flat_map(|edit| &after[edit.new_range()]).cloned(), lines);
        }
        (Value::Null, Value::Object(_) | Value::Array(_))
            if RULE_LISTS.iter().any(|section| path.starts_with(section)) =>
        {
            lines.push(format!("+ {path}"));
        }
        (Value::Null, Value::Object(_)) => lines.push(format!("+ {path}")),
        (Value::Null, _) => lines.push(format!("+ {path}: {}", brief(new))),
        (_, Value::Null) => lines.push(format!("- {path}")),
        _ => lines.push(format!("~ {path}: {} -> {}", brief(old), brief(new))),
    }
}

/// In YAML's flow style, without what is unset.
fn brief(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Array(items) => format!("[{}]", Vec::from_iter(items.iter().map(brief)).join(", ")),
        Value::Object(fields) => {
            let set = fields.iter().filter(|(_, value)| ![Value::Null, json!(false), json!([])].contains(value));
            format!("{{{}}}", Vec::from_iter(set.map(|(key, value)| format!("{key}: {}", brief(value)))).join(", "))
        }
        _ => value.to_string(),
    }
}

fn compare_statics(old: &[StaticRoute], new: &[StaticRoute], lines: &mut Vec<String>) {
    let [old, new] = [old, new].map(|routes| BTreeSet::from_iter(routes.iter().map(|route| brief(&json!(route)))));
    for (sign, from, other) in [('-', &old, &new), ('+', &new, &old)] {
        list_some(sign, "static-routes", from.difference(other).cloned(), lines);
    }
}

fn list_some(sign: char, path: &str, mut items: impl Iterator<Item = String>, lines: &mut Vec<String>) {
    lines.extend(items.by_ref().take(MOST_LISTED).map(|item| format!("{sign} {path}: {item}")));
    lines.extend(Some(items.count()).filter(|more| *more > 0).map(|more| format!("{sign} {path}: {more} more")));
}
