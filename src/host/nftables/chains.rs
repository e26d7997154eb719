//! A filter as nftables chains. A packet that it permits returns from them, and any other is dropped.
//!
//! The chain with the filter's name drops malformed packets, and sends the others on by their family and their place in
//! a datagram. There each rule of the filter that can match them is one rule.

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
}

const FAMILIES: [Layout; 2] = [
    Layout {
        name: "ipv4",
        number: libc::NFPROTO_IPV4 as u8,
        addresses: Field::addresses(Family::Ipv4),
        dscp: (Field::Network(1, 1), 2, 0),
        fragment: (Field::Network(6, 2), 0x1fff, 0x2000),
    },
    Layout {
        name: "ipv6",
        number: libc::NFPROTO_IPV6 as u8,
        addresses: Field::addresses(Family::Ipv6),
        dscp: (Field::Network(0, 2), 6, 0x6000),
        fragment: (Field::Ipv6Fragment, 0xfff8, 1),
    },
];

pub struct Chains<'a> {
    table: &'a str,
    version: u32,
    pub requests: Vec<Request>,
    /// By a list and the type of its keys. The list is held so that its address is not used again.
    sets: HashMap<(usize, u32), (String, Ranges)>,
}

impl<'a> Chains<'a> {
    pub fn new(table: &'a str, version: u32) -> Self {
        Self { table, version, requests: Vec::new(), sets: HashMap::new() }
    }

    fn add_rule(&mut self, chain: &str, conditions: Conditions, verdict: Verdict<'_>, comment: Option<&str>) {
        self.requests.push(conditions.rule(self.table, chain, verdict, comment));
    }

    /// The field, shifted right, is in one of the ranges. `above` is what else it always holds.
    fn within(&mut self, so_far: Conditions, (field, shift, above): (Field, u32, u128), ranges: &Ranges) -> Conditions {
        let place = |(first, last): (u128, u128)| (above | first << shift, above | last << shift | ((1 << shift) - 1));
        let whole = place((ranges[0].0, ranges[ranges.len() - 1].1));
        if ranges.len() == 1 && whole.0 == above && whole.1 >= if above == 0 { field.most() } else { above | 0xfff } {
            return so_far;
        } else if ranges.len() <= MOST_LISTED || shift > 0 {
            // `nft` has no type for a set of shifted DSCPs, and their 32 ranges fit in a rule.
            let gaps = ranges.windows(2).map(|pair| place((pair[0].1 + 1, pair[1].0 - 1)));
            return gaps.fold(so_far.range(field, whole, true), |all, gap| all.range(field, gap, false));
        }
        let id = self.sets.len() as u32;
        let (name, _) = self.sets.entry((Arc::as_ptr(ranges).addr(), field.printed_as())).or_insert_with(|| {
            let (name, placed) =
                (versioned(self.version, &format!("list.{id}")), Vec::from_iter(ranges.iter().copied().map(place)));
            self.requests.extend(messages::set(self.table, &name, id, field, &placed));
            (name, ranges.clone())
        });
        so_far.in_set(field, name)
    }

    fn conditions(&mut self, rule: &Rule, family: usize, fragment: Fragment) -> Conditions {
        let layout = &FAMILIES[family];
        let mut lists = vec![((Field::Protocol, 0, 0), &rule.protocols), (layout.dscp, &rule.dscp)];
        lists.extend(layout.addresses.map(|field| (field, 0, 0)).into_iter().zip(&rule.addresses[family]));
        let is_icmp6 = rule.protocols.first().is_some_and(|(first, _)| *first == libc::IPPROTO_ICMPV6 as u128);
        let port = |which| if rule.is_for_icmp { Field::Icmp(which, is_icmp6) } else { Field::Transport(2 * which, 2) };
        let ports = [0, 1].map(|which| (port(which), 0, 0)).into_iter().zip(&rule.ports);
        lists.extend(ports.filter(|_| fragment != Fragment::Later));
        // `nft` reads an address as one only after its family, and could not load a saved ruleset with a set of them.
        let mut all = Conditions::default();
        if rule.addresses[family].iter().any(|ranges| ranges.len() > MOST_LISTED) {
            all = all.is(Field::Family, layout.number);
        }
        all = lists.into_iter().fold(all, |all, (field, ranges)| self.within(all, field, ranges));
        if fragment == Fragment::Later {
            return all;
        }
        if rule.tcp_flags.0 != 0 {
            all = all.masked(TCP_FLAGS, rule.tcp_flags.0.into(), rule.tcp_flags.1.into(), true);
        }
        rule.established
            .into_iter()
            .fold(all, |all, established| all.masked(TCP_FLAGS, ESTABLISHED.into(), 0, !established))
    }

    /// Returns the name of the chain.
    fn add_rules(&mut self, filter: &Filter, family: usize, fragment: Fragment) -> String {
        let suffix = ["", ".first", ".later"][fragment as usize];
        let chain = format!("{}.{}{suffix}", filter_chain(self.version, &filter.name), FAMILIES[family].name);
        self.requests.push(messages::chain(self.table, &chain));
        for (rule, number) in filter.rules.iter().zip(1..) {
            if rule.fragments[fragment as usize] && rule.has_family(family) {
                let conditions = self.conditions(rule, family, fragment);
                let verdict = if rule.permits { Verdict::Return } else { Verdict::Drop };
                self.add_rule(&chain, conditions, verdict, Some(&format!("rule {number}")));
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
