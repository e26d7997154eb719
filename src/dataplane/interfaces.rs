//! The interfaces on the ports: giving each a number, and keeping its row in the table that the fast path reads.
//!
//! Nothing here touches a port, so an interface comes and goes without any socket being opened.

use super::Context;
use super::port::Port;
use super::stacks::Members;
use crate::fib::{self, INTERFACES, SLOTS};
use crate::filter::Filter;
use crate::forward::headers::TAG;
use crate::forward::interfaces::{BONDS, Lower, Row};
use crate::net::IfIndex;
use anyhow::{Context as _, Result};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

#[derive(Clone, Debug, PartialEq)]
pub struct InterfaceSpec {
    pub name: String,
    pub incarnation: u64,
    pub row: Row,
    /// The one that it is or lies on, or the members of its bond.
    pub ports: Vec<IfIndex>,
    pub bond: Option<IfIndex>,
    /// Whether the fast path takes the frames for its address, and whether it sends by it.
    pub receives: bool,
    pub sends: bool,
    /// For a macvlan that has its parent's check of sources, that parent. A route by either is a way back.
    pub shares_link_with: Option<IfIndex>,
    /// In and out.
    pub filters: [Option<Arc<Filter>>; 2],
}

impl InterfaceSpec {
    /// Whether it lies on top of a port, and is not the port's own.
    pub fn is_stacked(&self) -> bool {
        self.ports != [self.row.index]
    }

    /// With the filters and the checks of sources that `other` has.
    pub fn with_checks_of(&self, other: &Self) -> Self {
        let row = Row { rp_filter: other.row.rp_filter, ipv6_rp_filter: other.row.ipv6_rp_filter, ..self.row.clone() };
        Self { row, shares_link_with: other.shares_link_with, filters: other.filters.clone(), ..self.clone() }
    }

    /// With checks of sources that are no looser than those of `old`.
    pub(super) fn as_strict_as(&self, old: &Self) -> Self {
        let mut spec = self.clone();
        spec.row.rp_filter = spec.row.rp_filter.stricter(old.row.rp_filter);
        spec.row.ipv6_rp_filter = spec.row.ipv6_rp_filter.stricter(old.row.ipv6_rp_filter);
        spec
    }
}

/// What the FIB needs to know of the interfaces.
pub struct Served {
    pub egresses: Vec<(IfIndex, fib::Interface)>,
    /// See [`fib::Compiler::set_sharers`].
    pub sharers: BTreeSet<(IfIndex, u16)>,
}

/// Those that the fast path serves, each with its number.
#[derive(Default)]
pub struct Interfaces {
    served: BTreeMap<IfIndex, (u16, InterfaceSpec)>,
    bonds: BTreeMap<IfIndex, u8>,
    /// The numbers that were in use, in the order in which they became free.
    freed: std::collections::VecDeque<u16>,
    /// How many numbers have been given to stacked interfaces.
    given: usize,
}

/// So that a packet which is on its way does not meet the next interface with the same number.
const RESTING_NUMBERS: usize = 64;

fn members(spec: &InterfaceSpec, ports: &BTreeMap<IfIndex, Port>) -> Members {
    spec.ports.iter().filter_map(|index| Some((*index, ports.get(index)?.slot))).collect()
}

impl Interfaces {
    pub fn iter(&self) -> impl Iterator<Item = (u16, &InterfaceSpec)> {
        self.served.values().map(|(number, spec)| (*number, spec))
    }

    pub fn get(&self, index: IfIndex) -> Option<&InterfaceSpec> {
        self.served.get(&index).map(|(_, spec)| spec)
    }

    /// Gives up those that are gone, or have none of the `ports` left. The FIB is told before a number is free.
    /// Their filters stay until [`Self::bind_filters`], for the packets that are on their way.
    pub fn retain(
        &mut self,
        context: &Context,
        specs: &[InterfaceSpec],
        ports: &BTreeMap<IfIndex, Port>,
        publish: impl Fn(Served),
    ) {
        let specs = BTreeMap::from_iter(specs.iter().map(|spec| (spec.row.index, spec)));
        let is_gone = |index: &IfIndex, (_, old): &mut (u16, InterfaceSpec)| {
            let is_same =
                |new: &&InterfaceSpec| (new.incarnation, new.is_stacked()) == (old.incarnation, old.is_stacked());
            !specs.get(index).is_some_and(is_same) || members(old, ports).is_empty()
        };
        let gone = Vec::from_iter(self.served.extract_if(.., is_gone).map(|(_, (number, _))| number));
        publish(self.for_fib(ports));
        self.share(context, ports);
        gone.iter().for_each(|number| context.shared().interfaces.row(*number).retire());
        self.freed.extend(gone.into_iter().filter(|number| usize::from(*number) >= SLOTS));
        let bonds = BTreeSet::from_iter(self.iter().filter_map(|(_, spec)| spec.bond));
        self.bonds.retain(|bond, _| bonds.contains(bond));
    }

    fn new_number(&mut self, context: &Context) -> Result<u16> {
        let number = if self.freed.len() > RESTING_NUMBERS || SLOTS + self.given == INTERFACES {
            let limit = INTERFACES - SLOTS;
            self.freed.pop_front().with_context(|| format!("there are already {limit} VLANs, bonds and macvlans"))?
        } else {
            self.given += 1;
            (SLOTS + self.given - 1) as u16
        };
        let prepared = context.maps.counts.prepare(number).inspect_err(|_| self.freed.push_back(number));
        prepared.context("there is no memory for its counters").map(|()| number)
    }

    fn bond_number(&mut self, bond: IfIndex) -> Result<u8> {
        let free = (0..BONDS as u8).find(|number| self.bonds.values().all(|other| other != number));
        let number = self.bonds.get(&bond).copied().or(free).context("there are too many bonds")?;
        Ok(*self.bonds.entry(bond).or_insert(number))
    }

    /// Writes the row of an interface that is new or has changed. A new one receives only after [`Self::share`].
    /// Returns its number if it is new.
    pub fn set(
        &mut self,
        context: &Context,
        spec: &InterfaceSpec,
        ports: &BTreeMap<IfIndex, Port>,
    ) -> Result<Option<u16>> {
        let Some(&(_, slot)) = members(spec, ports).first() else { return Ok(None) };
        let lower = spec.bond.map_or(Ok(Lower::Port(slot)), |bond| self.bond_number(bond).map(Lower::Bond))?;
        let known = self.served.get(&spec.row.index).map(|(number, _)| *number);
        let number = match known {
            Some(number) => number,
            None if spec.is_stacked() => self.new_number(context)?,
            None => slot.into(),
        };
        context.shared().interfaces.row(number).set(&spec.row, lower);
        self.served.insert(spec.row.index, (number, spec.clone()));
        Ok(known.is_none().then_some(number))
    }

    /// Puts their filters in force, all at once.
    pub fn bind_filters(&self, context: &Context) {
        let filters = self.iter().map(|(number, spec)| (number, spec.filters.clone()));
        context.maps.filters.set(filters.collect(), &context.shared().interfaces, context.cpus.len());
    }

    /// Lets frames find the interfaces, and says which ports make up each bond.
    pub fn share(&self, context: &Context, ports: &BTreeMap<IfIndex, Port>) {
        let table = &context.shared().interfaces;
        let (mut bonds, mut receiving, mut plain, mut carrying) = (BTreeMap::new(), BTreeMap::new(), 0, 0u64);
        for (number, spec) in self.iter() {
            let members = members(spec, ports);
            let slots = members.iter().fold(0, |set, (_, slot)| set | 1 << slot);
            if spec.is_stacked() {
                carrying |= slots;
                receiving.insert(spec.row.index, (number, spec.receives));
            } else {
                plain |= if spec.receives { slots } else { 0 };
                table.row(number).set_receiving(spec.receives);
            }
            bonds.extend(spec.bond.and_then(|bond| self.bonds.get(&bond)).map(|number| (*number, members)));
        }
        let mut stacks = context.stacks();
        let is_member = |port: &Port| bonds.values().flatten().any(|(_, slot)| *slot == port.slot);
        for port in ports.values().filter(|port| !is_member(port)) {
            table.set_lower(port.slot, Some(Lower::Port(port.slot)));
        }
        stacks.set(bonds, receiving, table);
        let all = ports.values().fold(0, |set, port| set | 1 << port.slot);
        table.set_index(self.iter().map(|(number, _)| number), carrying | all & !plain);
    }

    pub fn for_fib(&self, ports: &BTreeMap<IfIndex, Port>) -> Served {
        let egress = |(number, spec): (u16, &InterfaceSpec)| {
            let Row { index, mac, mtu, vlans, .. } = &spec.row;
            let longest =
                spec.ports.iter().filter_map(|index| ports.get(index)).map(|port| port.limit(vlans.len() * TAG));
            Some((*index, fib::Interface { number, mac: *mac, mtu: *mtu, limit: longest.min()?.min(*mtu) }))
        };
        let ways = |(number, spec): (u16, &InterfaceSpec)| {
            let own = (!spec.sends).then_some(spec.row.index);
            own.into_iter().chain(spec.shares_link_with).map(move |index| (index, number))
        };
        Served {
            egresses: self.iter().filter(|(_, spec)| spec.sends).filter_map(egress).collect(),
            sharers: self.iter().flat_map(ways).collect(),
        }
    }
}
