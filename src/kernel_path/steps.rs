//! The kernel's rules as steps that the fast path follows, for a packet without a mark.

use super::facts::{Conditions, LOCAL};
use super::list::List;
use super::{Action, Cause, Machine, Rule, RuleTables, Selector, Traffic};
use crate::fib::{Deed, Ending, RULE_STEPS, RuleStep, TABLES, rule_words};
use crate::net::{Family, IfIndex};
use std::collections::BTreeMap;

/// Why the rules cannot be followed. The words follow "as".
fn obstacle(machine: &Machine, rules: &[Rule]) -> Option<&'static str> {
    let is_own_lookup = |rule: &Rule| rule.action.table() == Some(machine.table);
    // The FIB always applies the topologies, so their rules must come right before the only lookup in its table.
    let hides_topologies = rules.iter().position(|rule| rule.is_ours).is_some_and(|first| {
        let is_last = |it: &Rule| it.action == Action::Lookup(machine.table) && it.is_unconditional();
        rules[..first].iter().any(|rule| is_own_lookup(rule) || matches!(rule.action, Action::Jump(_)))
            || !rules[first..].iter().find(|rule| !rule.is_ours).is_some_and(is_last)
    });
    let asks_way_back = machine.firewall.proof.as_ref().is_some_and(|proof| proof.needs_way_back);
    match () {
        () if machine.is_vrf => Some("the router serves a VRF"),
        () if hides_topologies => Some("they lead past the rules of the topologies"),
        () if asks_way_back && machine.family == Family::Ipv4 => Some("the firewall checks IPv4 sources by them"),
        () => None,
    }
}

/// The step for the packets that a rule matches, and whether the rule may match only some of those.
fn matching(rule: &Rule, machine: &Machine) -> Option<(RuleStep, bool)> {
    let all = RuleStep { priority: rule.priority, ..RuleStep::for_all() };
    if rule.is_for_sockets || rule.is_detached || rule.takes_unmarked == Some(false) {
        return rule.is_inverted.then_some((all, false));
    }
    let index_of = |name: &String| Some(machine.devices.iter().flatten().find(|it| it.name == *name)?.index);
    let (ingress, Conditions { class, protocol, ports, has_unknown }) =
        (rule.ingress.as_ref().and_then(index_of), rule.conditions);
    // It may have been given another of its interface's names.
    let is_unsure = has_unknown || ingress.is_some() != rule.ingress.is_some();
    if is_unsure && rule.is_inverted {
        return Some((all, true));
    }
    let prefixes = [rule.source, rule.destination];
    let values = rule_words(ingress.map_or(0, |IfIndex(it)| it), class[0], protocol, prefixes.map(|it| it.network()));
    let (ingress_mask, protocol_mask) = (ingress.map_or(0, |_| u32::MAX), if protocol == 0 { 0 } else { u8::MAX });
    let masks = rule_words(ingress_mask, class[1], protocol_mask, prefixes.map(|it| it.netmask()));
    let step = RuleStep {
        terms: std::array::from_fn(|word| [values[word], masks[word]]),
        ports: ports.map(|range| range.unwrap_or([0, u16::MAX])),
        is_inverted: rule.is_inverted.into(),
        asks_transport: (protocol != 0 || ports != [None; 2]).into(),
        ..all
    };
    Some((step, is_unsure))
}

pub(super) struct Steps<'a> {
    steps: Vec<RuleStep>,
    /// Those whose packets the kernel gets.
    unsure: Vec<&'a Rule>,
    pub tables: RuleTables,
}

impl<'a> Steps<'a> {
    /// Or else why there are none, in words that follow "as".
    pub fn of(machine: &Machine, rules: &'a [Rule]) -> Result<Self, String> {
        obstacle(machine, rules).map_or(Ok(()), Err)?;
        let mut all =
            Self { steps: vec![RuleStep::for_local_addresses()], unsure: Vec::new(), tables: RuleTables::default() };
        let (longest, mut starts) = (machine.family.default_prefix().max_prefix_len(), BTreeMap::new());
        for rule in rules {
            starts.entry(rule.priority).or_insert(all.steps.len() as u16);
            let has_effect = !rule.is_ours && rule.action != Action::Nothing && rule.action.table() != Some(LOCAL);
            let Some((step, is_unsure)) = matching(rule, machine).filter(|_| has_effect) else { continue };
            let step = match rule.action {
                Action::Lookup(table) if !is_unsure => RuleStep { table, ..step },
                Action::LookupSuppressing(table, Some(length)) if !is_unsure && length < longest => {
                    all.tables.suppressed = all.tables.suppressed.max(Some(length));
                    RuleStep { table, ..step.suppressing(length) }
                }
                Action::Jump(to) if rules.iter().all(|rule| rule.priority != to) => continue,
                Action::Jump(to) if !is_unsure => RuleStep { deed: Deed::Jump, table: to, ..step },
                Action::Blackhole if !is_unsure => step.ending(Ending::Blackhole),
                Action::Refuse if !is_unsure => step.ending(Ending::Unreachable),
                _ => {
                    all.unsure.push(rule);
                    step.ending(Ending::Kernel)
                }
            };
            all.steps.push(step);
        }
        for step in all.steps.iter_mut().skip(1) {
            match step.deed {
                Deed::Jump => step.target = starts[&step.table],
                Deed::Lookup if step.table != machine.table => {
                    step.target = machine.followed.places.get(&step.table).copied().unwrap_or(0);
                    all.tables.places.insert(step.table, step.target);
                }
                _ => {}
            }
        }
        if all.steps.len() > RULE_STEPS || all.tables.places.len() >= TABLES {
            return Err(format!("the limits are {} rules and {} other tables", RULE_STEPS - 1, TABLES - 1));
        }
        Ok(all)
    }

    /// Whether the FIB has all that they need.
    pub fn are_ready(&self, machine: &Machine) -> bool {
        self.tables.places.values().all(|place| *place != 0) && self.tables.suppressed <= machine.followed.suppressed
    }

    /// Adds the packets that the steps are not for, or that they give to the kernel.
    pub fn finish(self, list: &mut List<'_>, rules: &[Rule]) -> Vec<RuleStep> {
        for rule in rules.iter().filter(|rule| rule.takes_unmarked.is_some()).take(1) {
            for ingress in list.ports_for(true) {
                list.add(Cause::Rule, &rule.name(), Traffic::Transit(Selector { ingress, ..list.all }));
            }
        }
        for rule in self.unsure {
            for selector in rule.selectors(list, false) {
                list.add(Cause::Rule, &rule.name(), Traffic::Some(selector, None));
            }
        }
        self.steps
    }
}

/// For whoever wants to know what a router will decide once it has read the tables.
pub fn suppose_tables_read(machines: &mut [Machine]) {
    for machine in machines {
        let named = machine.rules.iter().flatten().filter_map(|rule| rule.action.table());
        machine.followed = RuleTables { places: named.map(|table| (table, 1)).collect(), suppressed: Some(u8::MAX) };
    }
}
