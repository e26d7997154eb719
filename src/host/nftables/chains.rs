//! A filter as nftables chains. A packet that it permits returns from them, and any other is dropped.
//!
//! The chain with the filter's name drops malformed packets, and sends the others on by their family and their place in
//! a datagram. There each rule of the filter that can match them is one rule, or a few if it has a list that
//! is written [as a difference](super::long_lists).

use super::logged;
use super::long_lists::{Difference, LONG, LongList};
use super::messages::{self, Field};
use super::naming::{filter_chain, versioned};
use super::rules::{Conditions, Verdict};
use crate::filter::{ESTABLISHED, Filter, Fragment, Ranges, Rule, TCP, transport_bytes};
use crate::host::netlink::Request;
use crate::net::Family;
use std::collections::HashMap;
use std::sync::Arc;

/// More ranges than this go into a set.
const MOST_LISTED: usize = 4;
const TCP_FLAGS: Field = Field::Transport(13, 1);
/// The comments of the rules that count. The first two are followed by the number of a rule.
pub const RULE: &str = "rule";
pub const POLICED: &str = "policed by rule";
pub const MALFORMED: &str = "malformed";

/// What differs between the families.
struct Layout {
    name: &'static str,
    number: u8,
    addresses: [Field; 2],
    /// The field that holds the DSCP, how far that is shifted, and the bits above it.
    dscp: (Field, u32, u128),
    /// The field, the mask of the offset, and the flag for more fragments.
    fragment: (Field, u16, u16),
    /// Those of the length and of the TTL, each with how much less it holds than a filter goes by. The forward hook comes
    /// after the TTL has been lowered.
    extents: [(Field, u128); 2],
}

const FAMILIES: [Layout; 2] = [
    Layout {
        name: "ipv4",
        number: libc::NFPROTO_IPV4 as u8,
        addresses: Field::addresses(Family::Ipv4),
        dscp: (Field::Network(1, 1), 2, 0),
        fragment: (Field::Network(6, 2), 0x1fff, 0x2000),
        extents: [(Field::Network(2, 2), 0), (Field::Network(8, 1), 1)],
    },
    Layout {
        name: "ipv6",
        number: libc::NFPROTO_IPV6 as u8,
        addresses: Field::addresses(Family::Ipv6),
        dscp: (Field::Network(0, 2), 6, 0x6000),
        fragment: (Field::Ipv6Fragment, 0xfff8, 1),
        extents: [(Field::Network(4, 2), 40), (Field::Network(7, 1), 1)],
    },
];

/// The names of the sets that make up a list.
struct Sets {
    whole: String,
    removed: Option<String>,
    added: Option<String>,
}

pub struct Chains<'a> {
    table: &'a str,
    version: u32,
    pub requests: Vec<Request>,
    /// By a list and the type of its keys. The list is held so that its address is not used again.
    lists: HashMap<(usize, u32), (Sets, Ranges)>,
    sets_made: u32,
    /// Those that the kernel holds, and those that these chains use.
    held: &'a [LongList],
    pub used: Vec<LongList>,
    log_group: u16,
}

impl<'a> Chains<'a> {
    pub fn new(table: &'a str, version: u32, held: &'a [LongList], log_group: u16) -> Self {
        Self {
            table,
            version,
            requests: Vec::new(),
            lists: HashMap::new(),
            sets_made: 0,
            held,
            used: Vec::new(),
            log_group,
        }
    }

    fn add_set(&mut self, field: Field, ranges: &[(u128, u128)]) -> String {
        let name = versioned(self.version, &format!("list.{}", self.sets_made));
        self.requests.extend(messages::set(self.table, &name, self.sets_made, field, ranges));
        self.sets_made += 1;
        name
    }

    fn add_list(&mut self, field: Field, ranges: &Ranges) -> Sets {
        let (kind, is_long) = (field.printed_as(), ranges.len() >= LONG);
        let mut alike = self.held.iter().filter(|held| is_long && held.kind == kind);
        let Some((held, difference)) = alike.find_map(|it| Some((it, Difference::between(&it.ranges, ranges)?))) else {
            let whole = self.add_set(field, ranges);
            self.used.extend(is_long.then(|| LongList { name: whole.clone(), kind, ranges: ranges.clone() }));
            return Sets { whole, removed: None, added: None };
        };
        self.used.push(held.clone());
        let [removed, added] = [difference.removed, difference.added]
            .map(|ranges| (!ranges.is_empty()).then(|| self.add_set(field, &ranges)));
        Sets { whole: held.name.clone(), removed, added }
    }

    fn add_rule(&mut self, chain: &str, conditions: Conditions, verdict: Verdict<'_>, comment: Option<&str>) {
        self.requests.push(conditions.rule(self.table, chain, verdict, comment));
    }

    /// The field, shifted right, is in one of the ranges. `above` is what else it always holds.
    /// A packet has to meet one of the results.
    fn within(
        &mut self,
        so_far: Conditions,
        (field, shift, above): (Field, u32, u128),
        ranges: &Ranges,
    ) -> Vec<Conditions> {
        let place = |(first, last): (u128, u128)| (above | first << shift, above | last << shift | ((1 << shift) - 1));
        let whole = place((ranges[0].0, ranges[ranges.len() - 1].1));
        if ranges.len() == 1 && whole.0 == above && whole.1 >= if above == 0 { field.most() } else { above | 0xfff } {
            return vec![so_far];
        } else if ranges.len() <= MOST_LISTED || shift > 0 {
            // `nft` has no type for a set of shifted DSCPs, and their 32 ranges fit in a rule.
            let gaps = ranges.windows(2).map(|pair| place((pair[0].1 + 1, pair[1].0 - 1)));
            return vec![gaps.fold(so_far.range(field, whole, true), |all, gap| all.range(field, gap, false))];
        }
        let key = (Arc::as_ptr(ranges).addr(), field.printed_as());
        if !self.lists.contains_key(&key) {
            let sets = self.add_list(field, ranges);
            self.lists.insert(key, (sets, ranges.clone()));
        }
        let Sets { whole, removed, added } = &self.lists[&key].0;
        let added = added.as_ref().map(|added| so_far.clone().in_set(field, added));
        let kept = removed.iter().fold(so_far.in_set(field, whole), |all, removed| all.not_in_set(field, removed));
        [kept].into_iter().chain(added).collect()
    }

    /// A packet matches the rule if it meets one of these.
    fn conditions(&mut self, rule: &Rule, family: usize, fragment: Fragment) -> Vec<Conditions> {
        let layout = &FAMILIES[family];
        let mut lists = vec![((Field::Protocol, 0, 0), &rule.protocols), (layout.dscp, &rule.dscp)];
        lists.extend(layout.addresses.map(|field| (field, 0, 0)).into_iter().zip(&rule.addresses[family]));
        let extents = [0, 1].map(|side| {
            let (field, less) = layout.extents[side];
            let end = |last: u128| if last == field.most() { Some(last) } else { last.checked_sub(less) };
            Ranges::from_iter(
                rule.extents[side].iter().filter_map(|(first, last)| Some((first.saturating_sub(less), end(*last)?))),
            )
        });
        if extents.iter().any(|ranges| ranges.is_empty()) {
            return Vec::new();
        }
        lists.extend(layout.extents.map(|(field, _)| (field, 0, 0)).into_iter().zip(&extents));
        let is_icmp6 = rule.protocols.first().is_some_and(|(first, _)| *first == libc::IPPROTO_ICMPV6 as u128);
        let port = |which| if rule.is_for_icmp { Field::Icmp(which, is_icmp6) } else { Field::Transport(2 * which, 2) };
        let ports = [0, 1].map(|which| (port(which), 0, 0)).into_iter().zip(&rule.ports);
        lists.extend(ports.filter(|_| fragment != Fragment::Later));
        // `nft` reads an address as one only after its family, and could not load a saved ruleset with a set of them.
        let mut all = Conditions::default();
        if rule.addresses[family].iter().any(|ranges| ranges.len() > MOST_LISTED) {
            all = all.is(Field::Family, layout.number);
        }
        let choices = lists.into_iter().fold(vec![all], |choices, (field, ranges)| {
            choices.into_iter().flat_map(|all| self.within(all, field, ranges)).collect()
        });
        let with_flags = |mut all: Conditions| {
            if rule.tcp_flags.0 != 0 {
                all = all.masked(TCP_FLAGS, rule.tcp_flags.0.into(), rule.tcp_flags.1.into(), true);
            }
            let established = rule.established.into_iter();
            established.fold(all, |all, established| all.masked(TCP_FLAGS, ESTABLISHED.into(), 0, !established))
        };
        if fragment == Fragment::Later { choices } else { choices.into_iter().map(with_flags).collect() }
    }

    fn act_chain(&self, filter: &Filter, number: usize) -> String {
        format!("{}.rule{number}", filter_chain(self.version, &filter.name))
    }

    /// A rule that polices or logs does so in a chain of its own, so that all its packets meet the same limits.
    fn add_act(&mut self, filter: &Filter, place: usize) {
        let (chain, rule) = (self.act_chain(filter, place + 1), &filter.rules[place]);
        self.requests.push(messages::chain(self.table, &chain));
        if rule.logs {
            let note = logged::note(&filter.name, &filter.label(place), rule.permits);
            self.add_rule(&chain, Conditions::default().within_log_rate(), Verdict::Log(self.log_group, &note), None);
        }
        if let Some(police) = rule.police {
            self.add_rule(
                &chain,
                Conditions::default().beyond(police),
                Verdict::Drop,
                Some(&format!("{POLICED} {}", place + 1)),
            );
        }
        self.add_rule(&chain, Conditions::default(), if rule.permits { Verdict::Return } else { Verdict::Drop }, None);
    }

    /// Returns the name of the chain.
    fn add_rules(&mut self, filter: &Filter, family: usize, fragment: Fragment) -> String {
        let suffix = ["", ".first", ".later"][fragment as usize];
        let chain = format!("{}.{}{suffix}", filter_chain(self.version, &filter.name), FAMILIES[family].name);
        self.requests.push(messages::chain(self.table, &chain));
        for (rule, number) in filter.rules.iter().zip(1..) {
            if rule.fragments[fragment as usize] && rule.has_family(family) {
                let act = rule.acts().then(|| self.act_chain(filter, number));
                let verdict =
                    act.as_deref().map_or(if rule.permits { Verdict::Return } else { Verdict::Drop }, Verdict::GoTo);
                for conditions in self.conditions(rule, family, fragment) {
                    self.add_rule(&chain, conditions, verdict, Some(&format!("{RULE} {number}")));
                }
            }
        }
        chain
    }

    /// Returns the name of a chain that drops a packet whose protocol or transport header cannot be read.
    fn add_header_check(&mut self, filter: &Filter) -> String {
        let chain = filter_chain(self.version, &filter.name) + ".headers";
        self.requests.push(messages::chain(self.table, &chain));
        let mut others = Conditions::default();
        for protocol in (0..=255).filter(|protocol| transport_bytes(*protocol) > 0) {
            // The kernel's shortcut for one, two or four bytes would also read them from a later fragment.
            let end = Field::Transport(transport_bytes(protocol) as u32 - 3, 3);
            self.add_rule(&chain, Conditions::default().is(Field::Protocol, protocol).has(end), Verdict::Return, None);
            others = others.range(Field::Protocol, (protocol.into(), protocol.into()), false);
        }
        self.add_rule(&chain, others, Verdict::Return, None);
        self.add_rule(&chain, Conditions::default(), Verdict::Drop, Some(MALFORMED));
        chain
    }

    pub fn add(&mut self, filter: &Filter) {
        let (entry, check) = (filter_chain(self.version, &filter.name), self.add_header_check(filter));
        self.requests.push(messages::chain(self.table, &entry));
        filter.acts.iter().for_each(|place| self.add_act(filter, *place));
        for (family, Layout { number, fragment: (field, offset, more), .. }) in FAMILIES.into_iter().enumerate() {
            let own = || Conditions::default().is(Field::Family, number);
            let overlaps = own().is(Field::Protocol, TCP).masked(field, offset, 1 << offset.trailing_zeros(), true);
            self.add_rule(&entry, overlaps, Verdict::Drop, Some(MALFORMED));
            let later = self.add_rules(filter, family, Fragment::Later);
            self.add_rule(
                &entry,
                own().has(Field::Protocol).masked(field, offset, 0, false),
                Verdict::GoTo(&later),
                None,
            );
            self.add_rule(&entry, own(), Verdict::Jump(&check), None);
            if filter.rules.iter().any(|rule| rule.fragments[0] != rule.fragments[1]) {
                let first = self.add_rules(filter, family, Fragment::First);
                self.add_rule(&entry, own().masked(field, more, 0, false), Verdict::GoTo(&first), None);
            }
            let whole = self.add_rules(filter, family, Fragment::Whole);
            self.add_rule(&entry, own(), Verdict::GoTo(&whole), None);
        }
    }
}
