//! What the policies say of the routes that hold an address.

use crate::config::Action;
use crate::net::Time;
use crate::routing::{Judgement, Named, Router};
use crate::status::filters::conditions;
use crate::status::table::{Row, text};
use ipnet::IpNet;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PolicyDecision {
    pub prefix: IpNet,
    /// The key that names the policy, such as `ospf.install`.
    pub used_by: String,
    pub policy: String,
    /// From 1. Absent if no rule matches.
    pub rule: Option<usize>,
    pub action: Action,
    pub matches: String,
    /// What the rule changes, such as `metric 50, tag 7`.
    pub set: Option<String>,
}

pub(super) fn decisions(router: &Router, now: Time, (slot, named): (u8, &Named), prefix: IpNet) -> Vec<PolicyDecision> {
    let section = match &*named.name {
        crate::config::DEFAULT_INSTANCE => "ospf".to_owned(),
        crate::config::DEFAULT_OSPF3_INSTANCE if router.config.ospf3.is_some() => "ospf3".to_owned(),
        name => format!("instances.{name}"),
    };
    let decision = |Judgement { key, policy, ruling }: Judgement<'_>| PolicyDecision {
        prefix,
        used_by: format!("{section}.{key}"),
        policy: policy.name.clone(),
        rule: ruling.0.map(|(place, _)| place + 1),
        action: ruling.0.map_or(Action::Deny, |(_, rule)| rule.action),
        matches: ruling.0.map_or("what no rule matches".to_owned(), |(_, rule)| conditions(&rule.abridged(prefix))),
        set: ruling.permit().filter(|set| !set.is_empty()).map(conditions),
    };
    let mut decisions = Vec::from_iter(router.judgements(now, slot, prefix).into_iter().map(decision));
    decisions.dedup();
    decisions
}

impl Row for PolicyDecision {
    fn headings() -> &'static [&'static str] {
        &["ROUTE", "USED BY", "POLICY", "RULE", "ACTION", "MATCHES", "SETS"]
    }

    fn cells(&self) -> Vec<String> {
        let Self { prefix, used_by, policy, rule, action, matches, set } = self.clone();
        let rule = rule.map_or("default".to_owned(), |rule| rule.to_string());
        vec![prefix.to_string(), used_by, policy, rule, action.to_string(), matches, text(&set)]
    }
}
