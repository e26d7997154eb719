//! All that is wrong now, each with what to do about it.

use crate::status::InterfaceView;
use crate::status::counters::Counters;
use serde::Serialize;
use std::collections::BTreeSet;

/// Its table of an adjacency's faults has their remedies.
const MANUAL: &str = include_str!("../../../docs/troubleshooting.md");
const MOST: usize = 200;

const REMEDIES: [(&str, &str); 6] = [
    ("no interface of this name", "Create the interface, or take it out of the file and reload."),
    ("is waiting for", "Give the interface that address. OSPF then starts by itself."),
    ("no hello has come", "Check that the other router runs OSPF on this link, and that nothing filters protocol 89."),
    ("transit area has no path", "Restore a path to the other end through the transit area."),
    ("`fast-flows`", "Set `dataplane.fast-flows: true`, and reload."),
    (
        "the kernel handles",
        "These packets are forwarded at the kernel's speed. If that is too slow, narrow or remove the rule.",
    ),
];
const OTHERWISE: &str = "Remove that cause, and crowfly follows by itself. `crowfly doctor` checks the whole machine.";

/// The drops that nobody has asked for.
const DROPS: [(&[&str], &str); 4] = [
    (
        &["overload"],
        "A worker cannot keep up. Give the port more queues and workers, or raise `dataplane.ring-size` for bursts.",
    ),
    (
        &["tx_full", "egress_drop"],
        "The link that they leave by is full or down. Add capacity, or move traffic with a higher cost.",
    ),
    (
        &["exception_rate", "kernel_rate"],
        "Find the sender with `crowfly capture --verdict dropped`, or raise the rate of that name under `dataplane`.",
    ),
    (&["ospf_rate", "ospf_queue_full"], "A neighbor floods OSPF. Find it with `crowfly capture --protocol ospf`."),
];

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Problem {
    /// It costs only speed.
    is_minor: bool,
    place: String,
    text: String,
    remedy: &'static str,
}

fn remedy(text: &str) -> &'static str {
    let rows = MANUAL.lines().filter_map(|line| line.strip_prefix("| `")?.strip_suffix(" |")?.split_once(" | "));
    let says = |quotes: &str| {
        quotes
            .split('`')
            .step_by(2)
            .any(|quote| !quote.is_empty() && quote.split('…').all(|part| text.contains(part.trim())))
    };
    let own = || REMEDIES.into_iter().find(|(words, _)| text.contains(words));
    own().or_else(|| rows.into_iter().find(|(quotes, _)| says(quotes))).map_or(OTHERWISE, |(_, remedy)| remedy)
}

/// `interfaces` are of both families.
pub fn list(interfaces: &[InterfaceView], rates: &Counters) -> Vec<Problem> {
    let mut all = BTreeSet::new();
    let mut add = |is_minor, place: &str, text: String, remedy| {
        all.insert(Problem { is_minor, place: place.to_owned(), text, remedy })
    };
    for view in interfaces {
        view.problems.iter().for_each(|text| _ = add(false, &view.name, text.clone(), remedy(text)));
        for text in view.forwarding.kernel_path.iter().map(|line| format!("the kernel handles {line}")) {
            add(true, "Forwarding", text.clone(), remedy(&text));
        }
    }
    for down in rates.interfaces.iter().filter(|it| !it.up) {
        add(
            false,
            &down.name,
            "the link is down".to_owned(),
            "Check the cable and the far end, or bring it up with `ip link set`.",
        );
    }
    for port in &rates.ports {
        let full_ring = (port.ring_dropped > 0).then_some("overload");
        for reason in port.dropped.keys().map(String::as_str).chain(full_ring) {
            let known = DROPS.into_iter().find(|(reasons, _)| reasons.contains(&reason));
            known.map(|(_, remedy)| add(false, &port.name, format!("packets are being dropped as `{reason}`"), remedy));
        }
    }
    if [&rates.routes].into_iter().chain(&rates.ipv6_routes).any(|routes| routes.mirror_errors > 0) {
        add(
            false,
            "Routes",
            "the kernel is refusing routes".to_owned(),
            "The router's log names each route and the cause.",
        );
    }
    all.into_iter().take(MOST).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_remedy_of_a_refused_neighbor_is_the_manuals() {
        assert_eq!(remedy("10.0.0.3: its hello interval is 2 s, ours 1 s"), "Make the two ends agree.");
        assert!(remedy("10.0.0.3: its secret for key 7 differs").starts_with("Match the kind of authentication"));
        assert_eq!(remedy("something new"), OTHERWISE);
    }
}
