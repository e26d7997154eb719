//! Firewall and policy rules, which forwarded packets would not meet.

use crate::network::Network;
use crate::router::Engine;
use crate::start::refuses;
use crate::support::{launch, wait_until};
use anyhow::{Context, Result};
use serde_json::json;

/// A command that makes a rule, and a word by which the rule must be named.
const RULES: [(&str, &str); 6] = [
    (
        "nft 'add table inet guard; add chain inet guard transit { type filter hook forward priority 0; }; add rule inet guard transit tcp dport 23 drop'",
        "guard",
    ),
    (
        "nft 'add table ip closed; add chain ip closed transit { type filter hook forward priority 0; policy drop; }'",
        "closed",
    ),
    (
        "nft 'add table ip hide; add chain ip hide out { type nat hook postrouting priority 100; }; add rule ip hide out tcp dport 23 masquerade'",
        "hide",
    ),
    ("iptables-legacy -A FORWARD -p tcp --dport 23 -j DROP", "FORWARD"),
    ("iptables-legacy -P FORWARD DROP", "FORWARD"),
    ("ip rule add from 241.7.0.0/16 table 7 priority 777", "777"),
];

fn with_rule(command: &str) -> Result<Network> {
    let network = Network::new(Engine::AfXdp)?;
    network.router.sh(command)?;
    Ok(network)
}

#[test]
fn a_rule_that_would_be_bypassed_is_named_and_stops_the_start() -> Result<()> {
    RULES.into_iter().try_for_each(|(command, word)| {
        let network = with_rule(command)?;
        refuses(&network, launch(), &network.config(json!({})), &[word, "accept-bypass"]).context(command)
    })
}

#[test]
fn the_configuration_can_accept_the_bypass() -> Result<()> {
    let network = with_rule(&format!("{}\n{}", RULES[0].0, RULES[5].0))?;
    network.start(json!({"dataplane": {"accept-bypass": true}})).map(drop)
}

#[test]
fn rules_that_forwarded_ipv4_never_meets_are_no_obstacle() -> Result<()> {
    let network = with_rule(
        "nft 'add table inet own; add chain inet own in { type filter hook input priority 0; }
              add rule inet own in tcp dport 23 drop; add chain inet own empty { type filter hook forward priority 0; }
              add table ip6 six; add chain ip6 six transit { type filter hook forward priority 0; policy drop; }'
         iptables-legacy -A INPUT -p tcp --dport 23 -j DROP
         ip -6 rule add from fd00::/64 table 7",
    )?;
    network.start(json!({})).map(drop)
}

#[test]
fn a_rule_that_appears_later_is_warned_of() -> Result<()> {
    let warned = |(command, word): (&str, &str)| {
        let network = Network::new(Engine::AfXdp)?;
        let router = network.start(json!({}))?;
        let said_before = router.log().len();
        network.router.sh(command)?;
        let warns = |line: &str| line.contains("WARN") && line.contains(word);
        wait_until(&format!("a warning about {command}"), || Ok(router.log()[said_before..].lines().any(warns)))?;
        network.wait_all_fast(&router)
    };
    // Some rules are found only by looking again from time to time.
    std::thread::scope(|scope| {
        let runs = [RULES[0], RULES[3], RULES[5]].map(|rule| scope.spawn(move || warned(rule)));
        runs.into_iter().try_for_each(|run| run.join().expect("no panic"))
    })
}
