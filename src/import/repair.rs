//! Checks the result as `crowfly check` does, and takes out what crowfly refuses, with a note for each.
//!
//! The other daemons take values that crowfly does not, such as a longer retransmit interval. Asking crowfly's own
//! rules keeps them in one place. Nothing is taken out in a way that would let more routes, packets or neighbors in.

use super::document::{Node, Settings, Value};
use super::notes::Notes;
use super::source::{Origin, Outcome, Refusal};
use crate::config::Config;
use crate::config::yaml::{self, Error};
use crate::filter::Filters;
use serde_json::json;

/// Each repair reads the whole result again. This bounds the bytes that are read in all.
const MOST_BYTES_CHECKED: usize = 64 << 20;
const MOST_REPAIRS: usize = 500;

pub fn checked_text(mut document: Settings, notes: &Notes, first_line: &Origin) -> Outcome<String> {
    let (mut bytes, mut repairs) = (0, 0);
    loop {
        let mut text = String::new();
        document.write(&mut text);
        let Err(error) = check(&text) else { return Ok(text) };
        (bytes, repairs) = (bytes + text.len(), repairs + 1);
        let may_go_on = bytes < MOST_BYTES_CHECKED && repairs <= MOST_REPAIRS;
        let Some(Repair { origin, effect }) = repair(&mut document, &error.path, "").filter(|_| may_go_on) else {
            return Err(Refusal(format!("{}: crowfly refuses the translation: {error}", first_line.file)));
        };
        notes.add(origin.as_ref().unwrap_or(first_line), format!("{effect}, as crowfly refuses {error}"));
    }
}

fn check(text: &str) -> Result<(), Error> {
    let config = Config::from_node(&yaml::parse(text)?, &|_| Err("an import names no file".to_owned()))?;
    let filters = Filters::compile(&config, &Filters::default());
    filters
        .map(drop)
        .map_err(|error| Error { path: format!("filters.{}", error.filter), ..Error::new(error.to_string()) })
}

struct Repair {
    origin: Option<Origin>,
    effect: &'static str,
}

/// Follows a path, whose keys may have dots of their own, as far as the document has it.
fn repair(settings: &mut Settings, path: &str, parent: &str) -> Option<Repair> {
    let leads_on = |key: &&String| path.strip_prefix(*key).is_some_and(|rest| rest.is_empty() || rest.starts_with('.'));
    let key = settings.0.keys().filter(leads_on).max_by_key(|key| key.len())?.clone();
    let rest = path[key.len()..].trim_start_matches('.');
    let node = settings.0.get_mut(&key)?;
    let origin = first_origin(node);
    // Without one of its `permit`s, a filter lets no more through.
    if let (Value::List(rules), "filters") = (&mut node.value, parent)
        && let Some(index) = rest.split('.').next().and_then(|index| index.parse::<usize>().ok())
        && rules.get(index).is_some_and(|rule| matches!(&rule.value, Value::Leaf(keys) if keys["action"] == "permit"))
        && rules.len() > 1
    {
        return Some(Repair { origin: first_origin(&rules.remove(index)), effect: "left out" });
    }
    if matches!(parent, "policies" | "filters") {
        *node = Node::list(vec![Node::leaf(json!({"action": "deny"}), origin.as_ref())]);
        return Some(Repair { origin, effect: "its whole list of rules denies everything" });
    }
    if key == "authentication" && parent == "bfd" {
        // The caller then takes BFD out as a whole.
        return None;
    }
    if key == "authentication" {
        settings.remove(&key);
        settings.set("passive", true, "its authentication could not be translated");
        return Some(Repair { origin, effect: "the interface is passive and has no neighbors" });
    }
    let inner = match &mut node.value {
        Value::Section(inner) => repair(inner, rest, &key),
        Value::List(items) => repair_item(items, rest, &key),
        Value::Leaf(_) => None,
    };
    let is_essential = parent.is_empty() && matches!(key.as_str(), "interfaces" | "policies" | "filters");
    if inner.is_some()
        || is_essential
        || matches!(key.as_str(), "policy" | "install" | "filter" | "in" | "out" | "instance")
    {
        return inner;
    }
    settings.remove(&key);
    Some(Repair { origin, effect: "left out" })
}

fn repair_item(items: &mut Vec<Node>, path: &str, key: &str) -> Option<Repair> {
    let (index, rest) = path.split_once('.').unwrap_or((path, ""));
    let index = index.parse::<usize>().ok().filter(|index| *index < items.len())?;
    // A virtual link goes as a whole, so that it never runs without its authentication.
    if let Value::Section(inner) = &mut items[index].value
        && key != "virtual-links"
        && let Some(repair) = repair(inner, rest, key)
    {
        return Some(repair);
    }
    Some(Repair { origin: first_origin(&items.remove(index)), effect: "left out" })
}

fn first_origin(node: &Node) -> Option<Origin> {
    node.origin().cloned().or_else(|| match &node.value {
        Value::Leaf(_) => None,
        Value::Section(inner) => inner.0.values().find_map(first_origin),
        Value::List(items) => items.iter().find_map(first_origin),
    })
}
