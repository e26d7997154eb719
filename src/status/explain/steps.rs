//! The steps of the forwarding stages for one packet, in words.

use crate::config::{Config, InterfaceFilters};
use crate::fib::{Action, Deed};
use crate::firewall::Connection;
use crate::forward::interfaces::SourceCheck;
use crate::forward::trace::{Screening, Step, Trace};
use crate::forward::{Fate, Outcome};
use crate::net::IfIndex;
use crate::routing::Router;
use crate::status::filters::RuleView;
use crate::status::table::Row;
use serde::{Deserialize, Serialize};
use std::net::SocketAddr;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct StepView {
    /// `arrive`, `firewall`, `admit`, `block`, `rule`, `lookup`, `path`, `source`, `filter`, `wrap`, `depart` or `outcome`.
    pub stage: String,
    pub result: String,
    /// The one that it comes in by or leaves by.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub interface: Option<String>,
}

fn found(action: Action) -> &'static str {
    match action {
        Action::Forward | Action::Stale => "the route has one usable path",
        Action::Spread => "the route has several paths",
        Action::NotAPort => "the route leaves by an interface that the kernel serves",
        Action::KernelRoute => "only the kernel can follow the route",
        Action::KernelPath => "the kernel must send it, for what it has on the egress",
        Action::NoRoute => "there is no route",
        Action::Unresolved => "the next hop's MAC address is not known yet",
        Action::Local => "the address is this router's",
        Action::Unreachable => "the route says that it is unreachable",
        Action::Blackhole => "the route is a blackhole",
        Action::Martian => "no packet is routed to such an address",
    }
}

fn ending(outcome: Outcome) -> String {
    match outcome.fate() {
        Fate::Forwarded => "forwarded".to_owned(),
        Fate::Diverted => "given to OSPF".to_owned(),
        Fate::Kernel => format!("left to the kernel, and counted as {}", outcome.name()),
        Fate::Dropped => format!("dropped, and counted as {}", outcome.name()),
    }
}

fn screening(screening: &Screening) -> String {
    match screening {
        Screening::OutsideFlows => "it is stateful, so only whole TCP and UDP packets can skip it".to_owned(),
        Screening::Flow { connection: None, .. } => {
            "there is no such connection: the kernel judges its start, and these are the steps if it is then \
             established, without NAT"
                .to_owned()
        }
        Screening::Flow { connection: Some(Connection { obstacle: Some(why), .. }), .. } => {
            format!("its connection {why}")
        }
        Screening::Flow { connection: Some(Connection { translated, .. }), seen } if translated != seen => {
            let [source, destination] =
                [0, 1].map(|side| SocketAddr::new(translated.addresses[side], translated.ports[side]));
            format!("its connection is established, and leaves as {source} to {destination}")
        }
        Screening::Flow { .. } => "its connection is established".to_owned(),
        Screening::Rule(rule) => format!("the kernel must see it, because of {rule}"),
        Screening::Terms => {
            "the kernel must check its source, or choose the path that suits its translation".to_owned()
        }
        Screening::Accepted => "every path through the ruleset accepts it".to_owned(),
    }
}

fn ruling(config: &Config, (direction, name, rule): (usize, &String, usize), permits: bool) -> String {
    // During a reload the filter in force may have other rules than the file.
    let rule = config.filters.get(name).map_or((rule + 1).to_string(), |rules| RuleView::new(rules, rule, None).rule);
    let ruling = match &*rule {
        "default" => "no rule matches, so it is denied".to_owned(),
        _ => format!("rule {rule} {}", if permits { "permits" } else { "denies" }),
    };
    format!("{name} {}: {ruling}", InterfaceFilters::DIRECTIONS[direction])
}

/// For a packet that comes in by an interface on no port.
pub(super) fn of_kernel(interface: &str) -> Vec<StepView> {
    let result = format!("the kernel handles it, as {interface} is not on the fast path");
    vec![StepView { stage: "outcome".to_owned(), result, interface: None }]
}

/// The priority of the `ip rule` that keeps it from the router's own table, if one does.
pub(super) fn diverting_rule(trace: &Trace) -> Option<u32> {
    trace.steps.iter().find_map(|step| match step {
        Step::Rule(rule) if rule.deed != Deed::Lookup || rule.target != 0 => Some(rule.priority),
        _ => None,
    })
}

/// The interface that the fast path sends it by.
pub(super) fn egress(trace: &Trace) -> Option<IfIndex> {
    trace
        .steps
        .iter()
        .find_map(|step| if let Step::Departure { interface, .. } = step { Some(*interface) } else { None })
}

pub(super) fn views(router: &Router, trace: &Trace) -> Vec<StepView> {
    let on_port = |interface: IfIndex, port: IfIndex| match router.link_name(interface) {
        name if interface == port => name,
        name => format!("{name} on {}", router.link_name(port)),
    };
    let view = |step: &Step| {
        let (stage, result, interface) = match *step {
            Step::Arrival { interface, port, engine } => {
                ("arrive", format!("by {}, engine {engine}", on_port(interface, port)), Some(interface))
            }
            Step::Firewall(ref it) => ("firewall", screening(it), None),
            Step::Admission(Ok(())) => ("admit", "it may skip the kernel".to_owned(), None),
            Step::Admission(Err(_)) => ("admit", "the kernel must see it".to_owned(), None),
            Step::Block(address) => {
                ("block", format!("{address} is blocked: see `crowfly show blocks {address}`"), None)
            }
            Step::Rule(rule) if rule.deed == Deed::Lookup => {
                ("rule", format!("ip rule {} finds its route in table {}", rule.priority, rule.table), None)
            }
            Step::Rule(rule) => ("rule", format!("ip rule {} ends the search for a route", rule.priority), None),
            Step::Lookup(action) => ("lookup", found(action).to_owned(), None),
            Step::Path { chosen, of } => ("path", format!("this flow takes path {} of {of}", chosen + 1), None),
            Step::SourceCheck { check: SourceCheck::Off, .. } => ("source", "it is not checked".to_owned(), None),
            Step::SourceCheck { check, passes } => {
                let kind = if check == SourceCheck::Strict { "strict" } else { "loose" };
                ("source", format!("it {} the {kind} check", if passes { "passes" } else { "fails" }), None)
            }
            Step::Filter { direction, ref name, rule, permits } => {
                ("filter", ruling(&router.config, (direction, name, rule), permits), None)
            }
            Step::Wrapping([local, remote]) => ("wrap", format!("in a packet from {local} to {remote}"), None),
            Step::Departure { interface, port, next_hop } => {
                ("depart", format!("by {}, to {next_hop}", on_port(interface, port)), Some(interface))
            }
        };
        StepView { stage: stage.to_owned(), result, interface: interface.map(|index| router.link_name(index)) }
    };
    let last = StepView { stage: "outcome".to_owned(), result: ending(trace.outcome), interface: None };
    trace.steps.iter().map(view).chain([last]).collect()
}

impl Row for StepView {
    fn headings() -> &'static [&'static str] {
        &["STAGE", "RESULT"]
    }

    fn cells(&self) -> Vec<String> {
        vec![self.stage.clone(), self.result.clone()]
    }
}
