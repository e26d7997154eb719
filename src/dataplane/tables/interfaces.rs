//! The table of interfaces, which `forward::interfaces` lays out. It has three parts, each with its own writer.
//!
//! The supervisor writes the rows and their index: what each interface is. The thread that follows the links writes which
//! members of a bond and which interfaces are in use, as it knows first when one stops working. The thread that
//! watches the kernel's features writes the clearance of the tunnels.

use crate::dataplane::bpf::maps::Mapped;
use crate::forward::interfaces::{Interfaces, Lower};
use crate::net::IfIndex;
use anyhow::Result;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

pub fn create() -> Result<(Arc<Mapped<Interfaces>>, RowWriter, StackWriter, ClearanceWriter)> {
    let table = Arc::new(Mapped::<Interfaces>::new("crowfly_rows", 1)?);
    let (stacking, sending, idle) = Default::default();
    Ok((
        table.clone(),
        RowWriter(table.clone()),
        StackWriter { table: table.clone(), stacking, sending, idle },
        ClearanceWriter(table),
    ))
}

pub struct ClearanceWriter(Arc<Mapped<Interfaces>>);

impl ClearanceWriter {
    /// Every endpoint that was checked against another is out of use at once.
    pub fn set(&mut self, clearance: u32) {
        self.0.set_clearance(clearance);
    }
}

pub struct RowWriter(Arc<Mapped<Interfaces>>);

impl RowWriter {
    pub fn table(&mut self) -> &Interfaces {
        &self.0
    }
}

/// Ports, each with its slot.
pub type Members = Vec<(IfIndex, u8)>;

/// What lies on what.
#[derive(Clone, Default, PartialEq)]
pub struct Stacking {
    /// The slots of the ports that are in no bond.
    pub single_ports: Vec<u8>,
    /// By their numbers.
    pub bonds: BTreeMap<u8, Members>,
    /// The interfaces on top of the ports, each with its number.
    pub stacked: Vec<(u16, IfIndex)>,
}

pub struct StackWriter {
    table: Arc<Mapped<Interfaces>>,
    stacking: Stacking,
    /// The members that each bond's flows are shared among.
    sending: BTreeMap<u8, Members>,
    idle: BTreeSet<IfIndex>,
}

impl StackWriter {
    pub fn set_stacking(&mut self, stacking: Stacking) {
        self.stacking = stacking;
        self.sending.retain(|bond, _| self.stacking.bonds.contains_key(bond));
        self.apply();
    }

    /// Stops using these links at once, and may use all others again: members of bonds, and interfaces on top of ports.
    pub fn set_idle(&mut self, idle: BTreeSet<IfIndex>) {
        self.idle = idle;
        self.apply();
    }

    fn apply(&mut self) {
        let (table, works) = (&self.table, |index: &IfIndex| !self.idle.contains(index));
        for (bond, members) in &self.stacking.bonds {
            let working = Vec::from_iter(members.iter().copied().filter(|(index, _)| works(index)));
            if self.sending.get(bond) != Some(&working) {
                table.set_members(*bond, &working);
                self.sending.insert(*bond, working);
            }
            members.iter().for_each(|(index, slot)| table.set_lower(*slot, works(index).then_some(Lower::Bond(*bond))));
        }
        self.stacking.single_ports.iter().for_each(|slot| table.set_lower(*slot, Some(Lower::Port(*slot))));
        self.stacking.stacked.iter().for_each(|(number, index)| table.row(*number).set_idle(!works(index)));
    }
}
