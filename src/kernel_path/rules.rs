//! The packets that an `ip rule` can send elsewhere than the router's table does.

use super::facts::{Device, LOCAL, MAIN};
use super::list::List;
use super::{Action, Cause, Machine, Rule, Selector, Traffic};
use ipnet::IpNet;

/// Every address of `all` that is outside these prefixes.
fn complement(all: IpNet, prefixes: &[IpNet]) -> Vec<IpNet> {
    let inside = Vec::from_iter(prefixes.iter().copied().filter(|prefix| all.contains(prefix)));
    match all.subnets(all.prefix_len() + 1) {
        _ if inside.is_empty() => vec![all],
        Ok(halves) if !inside.contains(&all) => halves.flat_map(|half| complement(half, &inside)).collect(),
        _ => Vec::new(),
    }
}

/// The packets of `all` whose source is outside the first prefixes, and those whose destination is outside the second.
fn outside(all: Selector, sources: &[IpNet], destinations: &[IpNet]) -> impl Iterator<Item = Selector> + use<> {
    let by_source = complement(all.source, sources).into_iter().map(move |source| Selector { source, ..all });
    let others = complement(all.destination, destinations).into_iter();
    by_source.chain(others.map(move |destination| Selector { destination, ..all }))
}

impl Rule {
    /// Whether it matches every packet that has its addresses and its ingress.
    fn is_certain(&self) -> bool {
        !(self.is_inverted || self.is_for_sockets || self.has_other_conditions()) && self.takes_unmarked.is_none()
    }

    pub(super) fn is_unconditional(&self) -> bool {
        self.is_certain() && self.ingress.is_none() && self.source.prefix_len() + self.destination.prefix_len() == 0
    }

    /// The transit packets that it can match. `any_mark` says that a packet on any port may have one.
    pub(super) fn selectors(&self, list: &List<'_>, any_mark: bool) -> Vec<Selector> {
        let all = list.all;
        let ports = |wanted: bool| {
            let named = list.ports.iter().filter(move |port| (Some(&port.name) == self.ingress.as_ref()) == wanted);
            named.map(|port| Some(port.index))
        };
        let marked_ports = list.ports_for(!any_mark);
        if !self.is_inverted {
            let ports = match (&self.ingress, self.takes_unmarked == Some(false) && !any_mark) {
                _ if self.is_for_sockets => Vec::new(),
                (Some(_), needs_mark) => {
                    ports(true).filter(|port| !needs_mark || marked_ports.contains(port)).collect()
                }
                (None, needs_mark) => list.ports_for(needs_mark),
            };
            let (source, destination) = (self.source, self.destination);
            return ports.into_iter().map(|ingress| Selector { ingress, source, destination }).collect();
        }
        if self.is_for_sockets || self.has_other_conditions() || self.takes_unmarked.is_some() {
            return vec![all];
        }
        let other_ports = ports(false).filter(|_| self.ingress.is_some()).map(|ingress| Selector { ingress, ..all });
        other_ports.chain(outside(all, &[self.source], &[self.destination])).collect()
    }

    pub(super) fn name(&self) -> String {
        let command = if self.source.addr().is_ipv6() { "ip -6 rule" } else { "ip rule" };
        let table = self.action.table().map(|table| format!(" (table {table})"));
        format!("{command} {}{}", self.priority, table.unwrap_or_default())
    }
}

/// At least the packets on a port that none of these rules matches.
fn unmatched(all: Selector, port: &Device, rules: &[&Rule]) -> Vec<Selector> {
    let all = Selector { ingress: Some(port.index), ..all };
    let rules = rules.iter().filter(|rule| rule.ingress.as_ref().is_none_or(|name| *name == port.name));
    let sources = Vec::from_iter(rules.clone().filter(|it| it.destination == all.destination).map(|it| it.source));
    let destinations = Vec::from_iter(rules.clone().filter(|it| it.source == all.source).map(|it| it.destination));
    match rules.clone().next() {
        None => vec![all],
        Some(_) if !sources.is_empty() => outside(all, &sources, &[all.destination]).collect(),
        Some(_) if !destinations.is_empty() => outside(all, &[all.source], &destinations).collect(),
        Some(rule) => outside(all, &[rule.source], &[rule.destination]).collect(),
    }
}

/// Adds the packets that no rule is sure to look up in the router's table. Returns the place of the rule by which all
/// the others have been.
fn add_uncovered(list: &mut List<'_>, table: u32, rules: &[Rule]) -> Option<usize> {
    let covers = |rule: &Rule| rule.action == Action::Lookup(table) && rule.is_certain();
    if let Some(place) = rules.iter().position(|rule| covers(rule) && rule.is_unconditional()) {
        return Some(place);
    }
    let name = if table == MAIN { "the main table".to_owned() } else { format!("table {table}") };
    let covering = Vec::from_iter(rules.iter().filter(|rule| covers(rule)));
    if covering.is_empty() {
        // A kernel without policy routing has no rules, and only the main table.
        if table != MAIN || !rules.is_empty() {
            list.add(Cause::Rule, &format!("no ip rule looking every packet up in {name}"), Traffic::Transit(list.all));
        }
        return None;
    }
    let rest = Vec::from_iter(list.ports.iter().map(|port| (*port, unmatched(list.all, port, &covering))));
    let is_partial = rest.iter().any(|(_, selectors)| !selectors.is_empty());
    for (port, selectors) in rest {
        // A check of the source looks up the packet that would come back.
        let selectors = if is_partial && port.checks_sources { unmatched(list.all, port, &[]) } else { selectors };
        for selector in selectors {
            list.add(Cause::Rule, &format!("no ip rule looking them up in {name}"), Traffic::Transit(selector));
        }
    }
    rules.iter().rposition(covers)
}

pub(super) fn add(list: &mut List<'_>, machine: &Machine, any_mark: bool) {
    let rules = list.read(Cause::Rule, &machine.rules);
    let main = add_uncovered(list, machine.table, rules);
    let last_of_ours = rules.iter().rposition(|rule| rule.is_ours);
    for (place, rule) in rules.iter().enumerate().filter(|(_, rule)| !rule.is_ours) {
        let routes = match rule.action {
            Action::Nothing => continue,
            Action::Lookup(LOCAL) if !machine.is_vrf => continue,
            // That is what the fast path does, unless it comes before the rule for a topology.
            Action::Lookup(table) | Action::LookupSuppressing(table, _)
                if table == machine.table && last_of_ours < Some(place) =>
            {
                continue;
            }
            Action::Lookup(table) | Action::LookupSuppressing(table, _) => machine.tables.get(&table),
            Action::Jump(_) | Action::Blackhole | Action::Refuse | Action::Other => None,
        };
        let mut selectors = rule.selectors(list, any_mark);
        // A rule for all packets, such as the one that strongSwan adds, takes only what its table has routes for.
        if let Some(routes) = routes.filter(|_| selectors == [list.all]) {
            selectors = routes.iter().map(|prefix| Selector { destination: *prefix, ..list.all }).collect();
        }
        let name = rule.name();
        for selector in selectors {
            if main.is_some_and(|main| place > main) {
                list.add(Cause::Rule, &name, Traffic::Unrouted);
                continue;
            }
            list.add(Cause::Rule, &name, Traffic::Transit(selector));
            add_reverse(list, &name, selector);
        }
    }
}

/// A check of the source looks up the packet that would come back, and rules apply to that too.
fn add_reverse(list: &mut List<'_>, name: &str, selector: Selector) {
    let Selector { source, destination, .. } = selector;
    for port in list.ports.clone().into_iter().filter(|port| port.checks_sources) {
        let traffic = match selector.ingress {
            Some(ingress) if source.prefix_len() + destination.prefix_len() == 0 => Traffic::LeavingBy(ingress),
            None if selector == list.all => continue,
            _ => Traffic::Transit(Selector { ingress: Some(port.index), source: destination, destination: source }),
        };
        list.add(Cause::Rule, name, traffic);
    }
}
