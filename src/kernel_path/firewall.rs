//! What a proof about the firewall leaves to the kernel, in the form that is shown. The engines follow the proof itself.

use super::detour::{Cause, Judged, Selector, Traffic};
use super::facts::Machine;
use super::list::List;
use crate::firewall::{Passage, Proof, Reason};

pub(super) fn add_proof(list: &mut List<'_>, proof: &Proof) {
    let is_all = proof.passage() == Passage::Kernel;
    if let Some(chain) = proof.stateful_chain.as_ref().filter(|_| !is_all) {
        list.add(Cause::Firewall, &format!("{chain}, which is stateful"), Traffic::OutsideFlows(proof.family));
    }
    for Reason { rule, ingress, egress, prefixes: [source, destination] } in proof.reasons() {
        let selector = Selector { ingress: *ingress, source: *source, destination: *destination };
        let is_only = is_all && proof.reasons().len() == 1;
        list.add(
            Cause::Firewall,
            rule,
            if is_only { Traffic::Transit(list.all) } else { Traffic::Some(selector, *egress) },
        );
    }
}

pub(super) fn add_translated(list: &mut List<'_>, machine: &Machine) {
    for selector in list.read(Cause::Firewall, &machine.firewall.translated) {
        list.add(Cause::Firewall, "connections that have outlived their NAT rule", Traffic::Transit(*selector));
    }
}

fn keeps_hash(machine: &Machine) -> bool {
    let firewall = &machine.firewall;
    machine.hashes_as_nic
        && firewall.translates
        && firewall.proof.as_ref().is_some_and(|it| it.passage() == Passage::Flows)
}

pub(super) fn judged(machine: &Machine) -> Option<Judged> {
    let firewall = &machine.firewall;
    Some(Judged {
        proof: firewall.proof.clone()?,
        generation: firewall.generation?,
        translates: firewall.translates,
        keeps_hash: keeps_hash(machine),
    })
}

pub(super) fn notes(machine: &Machine) -> impl Iterator<Item = String> {
    let proof = machine.firewall.proof.as_ref().filter(|proof| proof.passage() != Passage::Kernel);
    let counters = proof.filter(|proof| proof.skips_counters).map(
        |_| "the firewall's rule counters miss the packets that skip the kernel, as `dataplane.fast-flows` allows",
    );
    let accounting = proof.filter(|proof| proof.passage() == Passage::Flows && machine.accounts).map(
        |_| "new connections stay with the kernel, which counts their packets as net.netfilter.nf_conntrack_acct is 1",
    );
    let hash = keeps_hash(machine).then_some(
        "the af_xdp engine leaves the way out of a masquerade or an SNAT to the kernel, as fib_multipath_hash_policy is 1",
    );
    machine
        .firewall
        .note
        .clone()
        .into_iter()
        .chain(counters.into_iter().chain(accounting).chain(hash).map(str::to_owned))
}
