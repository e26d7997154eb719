//! The interfaces on the ports: giving each a number, and keeping its row in the table that the fast path reads.
//!
//! Nothing here touches a port, so an interface comes and goes without any socket being opened.

use super::port::Port;
use crate::dataplane::tables::Tables;
use crate::dataplane::tables::filters::FilterWriter;
use crate::dataplane::tables::interfaces::{Members, RowWriter, Stacking};
use crate::dataplane::tables::stations::{Bridged, Seat, Switching};
use crate::fib::{self, INTERFACES, SLOTS};
use crate::forward::headers::TAG;
use crate::forward::interfaces::{BONDS, Lower, Row};
use crate::net::IfIndex;
use crate::plan::{Base, InterfaceSpec};
use anyhow::{Context as _, Result};
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

/// What the writers of the other tables need to know of the interfaces.
pub struct Served {
    /// For the FIB. See [`fib::Compiler::set_sharers`] for the second.
    pub egresses: Vec<(IfIndex, fib::Interface)>,
    pub sharers: BTreeSet<(IfIndex, u16)>,
    /// For the detours.
    pub numbers: Vec<(u16, IfIndex)>,
    pub stacking: Stacking,
    pub switching: Switching,
}

/// Those that the fast path serves, each with its number.
pub struct Interfaces {
    tables: Arc<Tables>,
    rows: RowWriter,
    filters: FilterWriter,
    served: BTreeMap<IfIndex, (u16, InterfaceSpec)>,
    bonds: BTreeMap<IfIndex, u8>,
    /// The numbers that were in use, in the order in which they became free.
    freed: VecDeque<u16>,
    /// How many numbers have been given to stacked interfaces.
    given: usize,
}

/// So that a packet which is on its way does not meet the next interface with the same number.
const RESTING_NUMBERS: usize = 64;

fn slots(indices: &[IfIndex], ports: &BTreeMap<IfIndex, Port>) -> Members {
    indices.iter().filter_map(|index| Some((*index, ports.get(index)?.slot))).collect()
}

fn members(spec: &InterfaceSpec, ports: &BTreeMap<IfIndex, Port>) -> Members {
    slots(&spec.ports, ports)
}

/// The bonds beneath an interface, each with its ports.
fn bonds_of(spec: &InterfaceSpec) -> impl Iterator<Item = (IfIndex, &[IfIndex])> {
    let in_bridge = spec.base.members().iter().map(|member| (member.bond, &member.ports));
    in_bridge.chain([(spec.bond, &spec.ports)]).filter_map(|(bond, ports)| Some((bond?, &ports[..])))
}

impl Interfaces {
    pub fn new(tables: Arc<Tables>, rows: RowWriter, filters: FilterWriter) -> Self {
        Self {
            tables,
            rows,
            filters,
            served: BTreeMap::new(),
            bonds: BTreeMap::new(),
            freed: VecDeque::new(),
            given: 0,
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = (u16, &InterfaceSpec)> {
        self.served.values().map(|(number, spec)| (*number, spec))
    }

    pub fn get(&self, index: IfIndex) -> Option<&InterfaceSpec> {
        self.served.get(&index).map(|(_, spec)| spec)
    }

    /// Gives up those that are gone, or have none of the `ports` left. The others are told before a number is free.
    /// Their filters stay until [`Self::bind_filters`], for the packets that are on their way.
    pub fn retain(&mut self, specs: &[InterfaceSpec], ports: &BTreeMap<IfIndex, Port>, tell: &mut impl FnMut(Served)) {
        let specs = BTreeMap::from_iter(specs.iter().map(|spec| (spec.row.index, spec)));
        let is_gone = |index: &IfIndex, (_, old): &mut (u16, InterfaceSpec)| {
            let is_same =
                |new: &&InterfaceSpec| (new.incarnation, new.is_stacked()) == (old.incarnation, old.is_stacked());
            !specs.get(index).is_some_and(is_same) || members(old, ports).is_empty()
        };
        let gone = Vec::from_iter(self.served.extract_if(.., is_gone).map(|(_, (number, _))| number));
        self.share(ports, tell);
        gone.iter().for_each(|number| self.rows.table().row(*number).retire());
        self.freed.extend(gone.into_iter().filter(|number| usize::from(*number) >= SLOTS));
        let bonds = BTreeSet::from_iter(self.iter().flat_map(|(_, spec)| bonds_of(spec)).map(|(bond, _)| bond));
        self.bonds.retain(|bond, _| bonds.contains(bond));
    }

    fn new_number(&mut self) -> Result<u16> {
        let number = if self.freed.len() > RESTING_NUMBERS || SLOTS + self.given == INTERFACES {
            let limit = INTERFACES - SLOTS;
            self.freed.pop_front().with_context(|| format!("there are already {limit} interfaces on top of ports"))?
        } else {
            self.given += 1;
            (SLOTS + self.given - 1) as u16
        };
        let prepared = self.tables.counts.prepare(number).inspect_err(|_| self.freed.push_back(number));
        prepared.context("there is no memory for its counters").map(|()| number)
    }

    fn bond_number(&mut self, bond: IfIndex) -> Result<u8> {
        let free = (0..BONDS as u8).find(|number| self.bonds.values().all(|other| other != number));
        let number = self.bonds.get(&bond).copied().or(free).context("there are too many bonds")?;
        Ok(*self.bonds.entry(bond).or_insert(number))
    }

    /// Writes the row of an interface that is new or has changed. A new one receives only after [`Self::share`].
    /// Returns its number if it is new.
    pub fn set(&mut self, spec: &InterfaceSpec, ports: &BTreeMap<IfIndex, Port>) -> Result<Option<u16>> {
        let Some(&(_, slot)) = members(spec, ports).first() else { return Ok(None) };
        let bonds = bonds_of(spec).map(|(bond, _)| self.bond_number(bond)).collect::<Result<Vec<_>>>()?;
        let lower = match spec.base {
            Base::Direct => bonds.first().map_or(Lower::Port(slot), |bond| Lower::Bond(*bond)),
            Base::Bridge(..) => Lower::Bridge,
            Base::Tunnel => Lower::Tunnel,
        };
        let known = self.served.get(&spec.row.index).map(|(number, _)| *number);
        let number = match known {
            Some(number) => number,
            None if spec.is_stacked() => self.new_number()?,
            None => slot.into(),
        };
        self.rows.table().row(number).set(&spec.row, lower);
        self.served.insert(spec.row.index, (number, spec.clone()));
        Ok(known.is_none().then_some(number))
    }

    /// Puts their filters in force, all at once.
    pub fn bind_filters(&mut self) {
        let filters = self.iter().map(|(number, spec)| (number, spec.filters.clone())).collect();
        self.filters.set(filters, self.rows.table());
    }

    /// Lets frames find the interfaces, once the writers of the other tables know them.
    pub fn share(&mut self, ports: &BTreeMap<IfIndex, Port>, tell: &mut impl FnMut(Served)) {
        tell(self.for_others(ports));
        let (table, mut plain, mut carrying, mut bridged) = (self.rows.table(), 0, 0u64, 0);
        for (number, spec) in self.served.values() {
            let slots = members(spec, ports).iter().fold(0, |set, (_, slot)| set | 1 << slot);
            match spec.base {
                Base::Bridge(..) => bridged |= slots,
                Base::Direct if spec.is_stacked() => carrying |= slots,
                Base::Direct if spec.receives => plain |= slots,
                Base::Direct | Base::Tunnel => {}
            }
            table.row(*number).set_receiving(spec.receives);
        }
        let all = ports.values().fold(0, |set, port| set | 1 << port.slot);
        table.set_index(self.served.values().map(|(number, _)| *number), carrying | bridged | all & !plain);
        table.set_bridged(bridged);
    }

    fn stacking(&self, ports: &BTreeMap<IfIndex, Port>) -> Stacking {
        let of_bond = |(bond, members)| Some((*self.bonds.get(&bond)?, slots(members, ports)));
        let bonds = BTreeMap::from_iter(self.iter().flat_map(|(_, spec)| bonds_of(spec)).filter_map(of_bond));
        let is_single = |slot: &u8| bonds.values().flatten().all(|(_, member)| member != slot);
        Stacking {
            single_ports: ports.values().map(|port| port.slot).filter(is_single).collect(),
            stacked: self.iter().filter(|(_, it)| it.is_stacked()).map(|(number, it)| (number, it.row.index)).collect(),
            bonds,
        }
    }

    fn switching(&self, ports: &BTreeMap<IfIndex, Port>) -> Switching {
        let mut switching = Switching::default();
        for (number, spec @ InterfaceSpec { row, .. }) in self.iter() {
            let seats = spec.base.members().iter().filter_map(|member| {
                let lower = match (member.bond, slots(&member.ports, ports).first()?) {
                    (Some(bond), _) => Lower::Bond(*self.bonds.get(&bond)?),
                    (None, (_, slot)) => Lower::Port(*slot),
                };
                Some(Seat { index: member.index, lower, vlan: member.vlan })
            });
            match spec.base {
                Base::Bridge(bridge, _) => {
                    let vlan = row.vlans.first().map(|vlan| vlan.id);
                    switching.bridged.push(Bridged { number, mtu: row.mtu, bridge, vlan, seats: seats.collect() });
                }
                Base::Tunnel => _ = switching.tunnels.insert(row.index, number),
                Base::Direct => {}
            }
        }
        if !switching.tunnels.is_empty() {
            switching.numbers.extend(self.iter().map(|(number, spec)| (spec.row.index, number)));
        }
        switching
    }

    fn for_others(&self, ports: &BTreeMap<IfIndex, Port>) -> Served {
        let egress = |(number, spec): (u16, &InterfaceSpec)| {
            let Row { index, mac, mtu, vlans, .. } = &spec.row;
            let tag_bytes = if spec.base == Base::Direct { vlans.len() * TAG } else { TAG };
            // The outer packet of a tunnel is held against the interface that it leaves by.
            let limit = |port: &Port| if spec.base == Base::Tunnel { *mtu } else { port.limit(tag_bytes) };
            let longest = spec.ports.iter().filter_map(|index| ports.get(index)).map(limit);
            Some((*index, fib::Interface { number, mac: *mac, mtu: *mtu, limit: longest.min()?.min(*mtu) }))
        };
        let ways = |(number, spec): (u16, &InterfaceSpec)| {
            let own = (!spec.sends).then_some(spec.row.index);
            own.into_iter().chain(spec.shares_link_with).map(move |index| (index, number))
        };
        Served {
            egresses: self.iter().filter(|(_, spec)| spec.sends).filter_map(egress).collect(),
            sharers: self.iter().flat_map(ways).collect(),
            numbers: self.iter().map(|(number, spec)| (number, spec.row.index)).collect(),
            stacking: self.stacking(ports),
            switching: self.switching(ports),
        }
    }
}
