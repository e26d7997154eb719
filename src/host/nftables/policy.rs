//! What the kernel is to do with the packets that it forwards.

use super::naming::{is_plain_name, plain_start};
use crate::filter::Filter;
use crate::net::IfIndex;
use ipnet::IpNet;
use std::sync::Arc;

/// In and out.
pub type FilterPair = [Option<Arc<Filter>>; 2];

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum SourceCheck {
    Loose,
    Strict,
    /// The way back may also leave by the interface of this name.
    StrictOrBy(String),
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Interface {
    pub name: String,
    /// `None` if it is yet to appear.
    pub index: Option<IfIndex>,
    pub is_macvlan: bool,
    /// It has its checks by an address, and so keeps them under another name.
    pub outlives_name: bool,
    pub filters: FilterPair,
    /// For IPv4 and for IPv6, where `rp_filter` cannot make them.
    pub source_checks: [Option<SourceCheck>; 2],
}

impl Interface {
    /// Whether anything judges its packets on the way in (0) or out (1).
    pub(super) fn is_checked(&self, direction: usize) -> bool {
        self.filters[direction].is_some() || (direction == 0 && self.source_checks != [None, None])
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Policy {
    /// All that the file gives to any interface, so that one which appears never waits for its filter to load.
    pub(super) filters: Vec<Arc<Filter>>,
    /// Those that have a filter or a check, and those that could be taken for a newcomer.
    pub(super) interfaces: Vec<Interface>,
    /// For the interfaces that crowfly has yet to see. Each has the start of their names as its own.
    pub(super) newcomers: Vec<Interface>,
    /// In and out, whether a macvlan passes nothing until crowfly has seen whose filters it is to have.
    pub(super) stops_new_macvlans: [bool; 2],
}

impl Policy {
    /// `interfaces` are all that the machine has or the file names. `patterns` are the file's.
    /// `macvlans_evade` says that a new one would forward past an `rp_filter` that only its parent has.
    pub fn new(
        filters: Vec<Arc<Filter>>,
        mut interfaces: Vec<Interface>,
        patterns: Vec<Interface>,
        macvlans_evade: bool,
    ) -> Self {
        let mut stops_new_macvlans = [0, 1].map(|direction| interfaces.iter().any(|it| it.is_checked(direction)));
        stops_new_macvlans[0] |= macvlans_evade;
        let unnameable = interfaces.extract_if(.., |it| it.index.is_none() && !is_plain_name(&it.name));
        let newcomers = patterns.into_iter().chain(unnameable).filter(|it| it.is_checked(0) || it.is_checked(1));
        let newcomers = Vec::from_iter(newcomers.map(|it| Interface { name: plain_start(&it.name).to_owned(), ..it }));
        interfaces.retain(|it| {
            let is_like_newcomer = (it.is_macvlan && stops_new_macvlans != [false; 2])
                || newcomers.iter().any(|newcomer| it.name.starts_with(&newcomer.name));
            it.is_checked(0) || it.is_checked(1) || (is_like_newcomer && it.index.is_some())
        });
        Self { filters, interfaces, newcomers, stops_new_macvlans }
    }

    pub fn is_empty(&self) -> bool {
        self.interfaces.is_empty()
            && self.newcomers.is_empty()
            && self.filters.is_empty()
            && self.stops_new_macvlans == [false; 2]
    }

    pub fn filters(&self) -> &[Arc<Filter>] {
        &self.filters
    }

    /// The names of those that have a filter or a check.
    pub fn checked_interfaces(&self) -> impl Iterator<Item = &str> {
        self.interfaces.iter().filter(|it| it.is_checked(0) || it.is_checked(1)).map(|it| &*it.name)
    }

    pub(super) fn has_source_checks(&self) -> bool {
        self.interfaces.iter().chain(&self.newcomers).any(|it| it.source_checks != [None, None])
    }

    /// Without what only a running router keeps right.
    pub fn filters_only(&self) -> Self {
        let mut policy = Self { stops_new_macvlans: [false; 2], ..self.clone() };
        policy.interfaces.iter_mut().chain(&mut policy.newcomers).for_each(|it| it.source_checks = [None, None]);
        if policy.filters.is_empty() { Self::default() } else { policy }
    }

    /// What it does beyond `other`, to the interfaces that are known.
    pub fn beyond(&self, other: &Self) -> Self {
        let others = std::collections::BTreeMap::from_iter(other.interfaces.iter().map(|it| (&it.name, &it.filters)));
        let mut interfaces = self.interfaces.clone();
        for interface in &mut interfaces {
            let shared = interface.filters.iter_mut().zip(others.get(&interface.name).copied().into_iter().flatten());
            shared.for_each(|(own, other)| drop(own.take_if(|own| Some(&*own) == other.as_ref())));
        }
        Self { filters: self.filters.clone(), interfaces, ..Self::default() }
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Ruleset {
    pub policy: Policy,
    /// During a change, further policies for the packets from and to the prefixes that are `changing`. They must pass all.
    pub beside: Vec<Policy>,
    pub changing: Vec<IpNet>,
}

impl Ruleset {
    pub(super) fn policies(&self) -> impl Iterator<Item = &Policy> {
        [&self.policy].into_iter().chain(&self.beside)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.policies().all(Policy::is_empty)
    }

    pub(super) fn filters_only(&self) -> Self {
        let beside = self.beside.iter().map(Policy::filters_only).collect();
        Self { policy: self.policy.filters_only(), beside, changing: self.changing.clone() }
    }
}
