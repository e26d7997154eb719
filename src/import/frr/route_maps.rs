//! Route maps, as the rules of a policy.
//!
//! A list that denies a route only makes the clause fail, and the next clause is tried. So each `deny` of a list
//! becomes the rules of the later clauses, narrowed to its prefixes.

use super::blocks::Block;
use super::lines::Line;
use super::lists::{ListKind, Lists};
use super::ports::Ports;
use crate::import::notes::Notes;
use crate::import::policy::{Budget, Changes, Condition, Field, Item, Metric, Rule, both, either, simplify, within};
use crate::import::source::{Origin, Outcome};
use crate::net::Family;
use std::collections::{BTreeMap, HashMap};

/// What FRR's `set metric +N` adds to.
const BASE_METRIC: u32 = 20;
const MOST_LINES: usize = 100;

struct Clause<'a> {
    permits: bool,
    /// A later `match` or `set` of one kind has replaced an earlier one.
    lines: Vec<&'a Line>,
    origin: &'a Origin,
}

#[derive(Default)]
pub struct RouteMaps<'a>(HashMap<&'a str, BTreeMap<u32, Clause<'a>>>);

#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    /// With the name of the source.
    Advertise(&'static str),
    Install,
}

pub struct Context<'c, 'a> {
    pub lists: &'c Lists<'a>,
    pub family: Family,
    pub purpose: Purpose,
    pub is_ios: bool,
    pub ports: &'c Ports,
    pub notes: &'c Notes,
    pub budget: &'c Budget,
}

impl<'a> RouteMaps<'a> {
    pub fn add(&mut self, Block { head, lines, .. }: &'a Block, is_ios: bool) -> Outcome<()> {
        let words = head.words();
        let name = head.typed(words[1]);
        let (permits, number) = match words[2..] {
            ["optimization"] => return Ok(()),
            [] if head.is_negated => {
                self.0.remove(name);
                return Ok(());
            }
            [] => (true, 10),
            [action] => (action == "permit", 10),
            [action, number] => (action == "permit", head.number(number)?),
            _ => return Err(head.origin.refuse("this needs `permit` or `deny`, and a number")),
        };
        let map = self.0.entry(name).or_default();
        if head.is_negated {
            map.remove(&number);
            return Ok(());
        }
        let clause = map.entry(number).or_insert(Clause { permits, lines: Vec::new(), origin: &head.origin });
        clause.permits = permits;
        for line in lines {
            line.origin.admit(clause.lines.len(), MOST_LINES, "lines in a clause")?;
            // IOS adds the values of a second `match` to the first.
            let is_added = is_ios && !line.is_negated && line.words()[0] == "match";
            clause.lines.retain(|earlier| is_added || subject(earlier) != subject(line));
            clause.lines.extend((!line.is_negated).then_some(line));
        }
        Ok(())
    }

    pub fn rules(&self, name: &str, user: &Origin, context: &Context<'_, 'a>) -> Outcome<Vec<Rule>> {
        let Some(map) = self.0.get(name) else {
            context.notes.add(user, format!("the route map {name} is in none of the files, so every route is denied"));
            return Ok(Vec::new());
        };
        let mut later = Vec::new();
        for clause in map.values().rev() {
            later = context.clause(clause, later)?;
        }
        simplify(later, context.budget)
    }
}

/// The keywords of a `match` or a `set`.
fn subject(line: &Line) -> Vec<&str> {
    let mut words = line.words();
    let length = match words[..] {
        [_, "ip" | "ipv6", _, "prefix-list" | "prefix-len", ..] => 4,
        [_, "ip" | "ipv6", ..] => 3,
        _ => 2,
    };
    words.truncate(length);
    words
}

impl<'a> Context<'_, 'a> {
    /// `later` are the rules for the routes that the clause does not match.
    fn clause(&self, clause: &Clause<'a>, later: Vec<Rule>) -> Outcome<Vec<Rule>> {
        let mut tests: BTreeMap<Vec<&str>, Vec<Rule>> = BTreeMap::new();
        let mut permit = clause.permits.then(Changes::default);
        for line in &clause.lines {
            match (&line.words()[..], &mut permit) {
                (["match", test @ ..], _) => match self.test(test, line)? {
                    Some(rules) => {
                        let alternatives = tests.entry(subject(line)).or_default();
                        *alternatives = either(alternatives, &rules, self.budget)?;
                    }
                    // The routes that pass the other tests may or may not match, so they are denied.
                    None => permit = None,
                },
                (["set", change @ ..], Some(changes)) => self.change(change, line, changes)?,
                (["on-match" | "continue" | "call", ..], Some(_)) => {
                    self.notes.add(
                        &line.origin,
                        "crowfly's first matching rule is final, so the routes of this clause are denied",
                    );
                    permit = None;
                }
                (["description" | "set" | "on-match" | "continue" | "call", ..], _) => {}
                _ => {
                    self.notes
                        .add(&line.origin, "the importer does not know this, so the routes of this clause are denied");
                    permit = None;
                }
            }
        }
        let all = vec![Rule::permit_all(Changes::default())];
        let matching = tests.values().try_fold(all, |earlier, test| both(&earlier, test, self.budget))?;
        let (mut rules, has_exceptions) = (Vec::new(), matching.iter().any(|test| test.permit.is_none()));
        for test in matching {
            match test.permit {
                Some(_) => {
                    rules.push(Rule { when: test.when, permit: permit.clone(), origin: Some(clause.origin.clone()) })
                }
                None => rules.extend(within(&test.when, &later, self.budget)?),
            }
        }
        self.budget.spend(later.len())?;
        rules.extend(later);
        // Each such clause could otherwise double the rules.
        if has_exceptions { simplify(rules, self.budget) } else { Ok(rules) }
    }

    /// Rules that permit the routes which match. `None`, with a note, if that is not known.
    fn test(&self, words: &[&'a str], line: &'a Line) -> Outcome<Option<Vec<Rule>>> {
        let only = |when| Ok(Some(vec![Rule { when, ..Rule::permit_all(Changes::default()) }]));
        let numbers = |field, words: &[&str]| {
            let items = words.iter().map(|word| line.number(word).map(|it| Item::Numbers(it, it)));
            only(Condition::of(field, items.collect::<Outcome<Vec<_>>>()?))
        };
        let family = if words.first() == Some(&"ip") { Family::Ipv4 } else { Family::Ipv6 };
        match (words, self.purpose) {
            (["ip" | "ipv6", "address", ..], _) if family != self.family => {}
            (["ip" | "ipv6", "address", "prefix-len", length], _) => {
                let length = line.parse(length, "a length")?;
                return only(Condition::prefixes(family, Item::prefixes(family.default_prefix(), length, length)));
            }
            (["ip" | "ipv6", "address", "prefix-list", names @ ..], _) => {
                return self.any_list(ListKind::Prefixes, names, line);
            }
            (["ip" | "ipv6", "address", names @ ..], _) => return self.any_list(ListKind::Access, names, line),
            (["ip" | "ipv6", "next-hop", "address", gateway], _) => {
                return only(Condition::of(
                    Field::NextHop,
                    [Item::inside(line.parse::<std::net::IpAddr>(gateway, "an address")?.into())],
                ));
            }
            (["interface", names @ ..], _) if !names.is_empty() => {
                let (mut rules, mut plain) = (Vec::new(), Vec::new());
                for name in names.iter().map(|name| line.typed(name)) {
                    let Some(networks) = self.ports.shared_loopback(name) else {
                        plain.push(self.ports.linux_name(name));
                        continue;
                    };
                    let mut when = Condition::prefixes(self.family, networks.into_iter().map(Item::exactly));
                    when.0.extend(Condition::names(Field::Interface, ["lo"]).0);
                    rules.push(when);
                }
                rules.extend(
                    (!plain.is_empty()).then(|| Condition::names(Field::Interface, plain.iter().map(String::as_str))),
                );
                return Ok(Some(
                    rules.into_iter().map(|when| Rule { when, ..Rule::permit_all(Changes::default()) }).collect(),
                ));
            }
            (["tag", "untagged"], _) => return numbers(Field::Tag, &["0"]),
            // The kernel's routes have lost their tags.
            (["tag", tags @ ..], Purpose::Install | Purpose::Advertise("static" | "connected" | "ospf"))
                if !tags.is_empty() =>
            {
                return numbers(Field::Tag, tags);
            }
            (["metric", metric], Purpose::Install | Purpose::Advertise("ospf")) => {
                return numbers(Field::Metric, &[metric]);
            }
            (["route-type", kind @ ..], Purpose::Install | Purpose::Advertise("ospf")) => {
                let types: &[&str] = match kind {
                    ["internal"] => &["intra-area", "inter-area"],
                    ["external"] => &["external-1", "external-2"],
                    ["external", "type-1"] => &["external-1"],
                    ["external", "type-2"] => &["external-2"],
                    _ => &[],
                };
                if !types.is_empty() {
                    return only(Condition::names(Field::RouteType, types.iter().copied()));
                }
            }
            (["source-protocol", protocol], Purpose::Install) if !self.is_ios => {
                return if protocol.starts_with("ospf") { only(Condition::default()) } else { Ok(Some(Vec::new())) };
            }
            _ => {}
        }
        self.notes.add(&line.origin, "crowfly cannot match this here, so the routes that reach it are denied");
        Ok(None)
    }

    fn any_list(&self, kind: ListKind, names: &[&'a str], line: &'a Line) -> Outcome<Option<Vec<Rule>>> {
        if names.is_empty() {
            return Err(line.origin.refuse("this needs the name of a list"));
        }
        let mut all = Vec::new();
        for name in names {
            let Some(rules) = self.lists.rules((kind, self.family, line.typed(name)), &line.origin, self.notes)? else {
                return Ok(None);
            };
            self.budget.spend(
                rules.iter().flat_map(|rule| rule.when.0.values()).map(|items| items.len() * Budget::STEP).sum(),
            )?;
            all = either(&all, &rules, self.budget)?;
        }
        Ok(Some(all))
    }

    fn change(&self, words: &[&str], line: &Line, changes: &mut Changes) -> Outcome<()> {
        match (words, self.purpose) {
            (["metric", metric], Purpose::Advertise(_))
                if metric.starts_with(['+', '-']) && metric[1..].parse::<u32>().is_ok() =>
            {
                let step = line.number(&metric[1..])?;
                let sum = if metric.starts_with('+') {
                    BASE_METRIC.saturating_add(step)
                } else {
                    BASE_METRIC.saturating_sub(step)
                };
                changes.metric = Some(Metric::Fixed(sum));
                self.notes.add(
                    &line.origin,
                    format!("the metric is {sum}, as in FRR 8.4: other versions start from another value"),
                );
            }
            (["metric", metric], Purpose::Advertise(_)) if !metric.contains(char::is_alphabetic) => {
                changes.metric = Some(Metric::Fixed(line.number(metric)?));
            }
            (["metric-type", kind @ ("type-1" | "type-2")], Purpose::Advertise(_)) => {
                changes.metric_type = Some(if *kind == "type-1" { 1 } else { 2 });
            }
            (["tag", tag], Purpose::Advertise(_)) if !tag.contains(char::is_alphabetic) => {
                changes.tag = Some(line.number(tag)?)
            }
            (["src", source], Purpose::Install) => changes.preferred_source = Some(line.parse(source, "an address")?),
            _ => self.notes.add(&line.origin, "left out, as crowfly cannot set this here"),
        }
        Ok(())
    }
}
