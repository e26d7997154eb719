//! Warnings about settings that are valid but are almost surely mistakes.

use super::yaml::{Error, Node, Value, same_word};
use std::net::Ipv4Addr;

/// Keys that end up as an interface's name when they are indented too little, or too much.
const STRAY_KEYS: [&str; 16] = [
    "ospf",
    "ospf3",
    "address",
    "port",
    "rp-filter",
    "filter",
    "filters",
    "policies",
    "description",
    "area",
    "bfd",
    "router-id",
    "static-routes",
    "dataplane",
    "metrics",
    "instances",
];

/// Looks only at the tree, so it also explains a file that then fails to open.
pub fn warnings(root: &Node) -> Vec<Error> {
    let mut found = Vec::new();
    for (key, _) in root.child("interfaces").iter().flat_map(|(_, interfaces)| interfaces.entries()) {
        let name = key.text().unwrap_or_default();
        found.extend(
            odd_name(name).map(|cause| Error { path: format!("interfaces.{name}"), ..Error::at_line(key.line, cause) }),
        );
    }
    find_bare_keys(root, &mut Vec::new(), &mut found);
    found
}

fn odd_name(name: &str) -> Option<String> {
    if name.parse::<Ipv4Addr>().is_ok() {
        Some(format!("this is read as an interface's name: write {name}/32 for the interface with this address"))
    } else if name.contains(['[', ']', '{', '}', ',', '|', '^', '$']) {
        Some(
            "this is read as one interface's name: a pattern has only `*` and `?`, so list the interfaces one by one"
                .to_owned(),
        )
    } else if name.starts_with(['-', '!']) {
        Some("this is read as a name, and excludes nothing: to leave an interface out of a pattern, give its name an entry `{}`".to_owned())
    } else if STRAY_KEYS.contains(&name) {
        Some(format!("this is read as an interface named {name}: check the line's indentation"))
    } else {
        None
    }
}

fn find_bare_keys<'a>(node: &'a Node, path: &mut Vec<&'a str>, found: &mut Vec<Error>) {
    if let Value::List(items) = &node.value {
        items.iter().for_each(|item| find_bare_keys(item, path, found));
    }
    for (key, value) in node.entries() {
        let name = key.text().unwrap_or_default();
        path.push(name);
        let cause = match value.value {
            Value::Empty if same_word(name, "authentication") && path.iter().any(|key| same_word(key, "bfd")) => {
                Some("this is empty, so BFD is not authenticated: give `algorithm` and `keys`")
            }
            Value::Empty if same_word(name, "authentication") => {
                Some("this is empty, so nothing is authenticated: give `password` or `keys`")
            }
            Value::Empty if same_word(name, "permit") => {
                Some("this is empty, so everything is permitted: write `[]` to permit nothing")
            }
            Value::Empty if path.len() > 2 && ["filter", "in", "out"].iter().any(|key| same_word(name, key)) => {
                Some("this is empty, so nothing is filtered: name one of `filters`")
            }
            Value::Empty if path.len() > 2 && same_word(name, "rp-filter") => {
                Some("this is empty, so the kernel's own setting holds: give `strict`, `loose` or `off`")
            }
            Value::Empty
                if ["policy", "install", "summaries-in", "summaries-out"].iter().any(|key| same_word(name, key)) =>
            {
                Some("this is empty, so every route is permitted: name one of `policies`")
            }
            _ => None,
        };
        found.extend(cause.map(|cause| Error { path: path.join("."), ..Error::at_line(key.line, cause) }));
        // A typing mistake under `authentication` can make a secret into a key, which a path would show.
        if !same_word(name, "authentication") {
            find_bare_keys(value, path, found);
        }
        path.pop();
    }
}
