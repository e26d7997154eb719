//! Which members of each bond send and receive, and which interfaces on top of the ports receive.
//!
//! Two threads have a say. The supervisor knows what lies on what. The thread that follows the links knows first which
//! of them have stopped working, and does not wait for the supervisor.

use crate::forward::interfaces::{Interfaces, Lower};
use crate::net::IfIndex;
use std::collections::{BTreeMap, BTreeSet};

/// Ports, each with its slot.
pub type Members = Vec<(IfIndex, u8)>;

#[derive(Default)]
pub struct Stacks {
    /// By their numbers.
    bonds: BTreeMap<u8, Members>,
    /// The members that each bond's flows are shared among.
    sending: BTreeMap<u8, Members>,
    /// Each with its number, and whether it receives while its link works.
    interfaces: BTreeMap<IfIndex, (u16, bool)>,
    /// The links that are down, and the members on standby.
    idle: BTreeSet<IfIndex>,
}

impl Stacks {
    pub fn set(
        &mut self,
        bonds: BTreeMap<u8, Members>,
        interfaces: BTreeMap<IfIndex, (u16, bool)>,
        table: &Interfaces,
    ) {
        (self.bonds, self.interfaces) = (bonds, interfaces);
        self.sending.retain(|bond, _| self.bonds.contains_key(bond));
        self.apply(table);
    }

    pub fn set_idle(&mut self, idle: BTreeSet<IfIndex>, table: &Interfaces) {
        self.idle = idle;
        self.apply(table);
    }

    fn apply(&mut self, table: &Interfaces) {
        let works = |index: &IfIndex| !self.idle.contains(index);
        for (bond, members) in &self.bonds {
            let working = Vec::from_iter(members.iter().copied().filter(|(index, _)| works(index)));
            if self.sending.get(bond) != Some(&working) {
                table.set_members(*bond, &working);
                self.sending.insert(*bond, working);
            }
            members.iter().for_each(|(index, slot)| table.set_lower(*slot, works(index).then_some(Lower::Bond(*bond))));
        }
        for (index, (number, receives)) in &self.interfaces {
            table.row(*number).set_receiving(*receives && works(index));
        }
    }
}
