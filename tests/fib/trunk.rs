//! Tables for a router whose interfaces are all plain ports, or all VLANs on a bond. The benchmarks use them too.
//!
//! Every interface and every gateway has the same MAC address, so a frame that has left could come in again.

use super::rig::{MTU, to};
use crowfly::internals::fib::{Compiler, Interface, Neighbor, SLOTS};
use crowfly::internals::forward::interfaces::{Interfaces, Lower, Row};
use crowfly::internals::net::{IfIndex, MacAddr, NextHop, Route, Target, Vlan};
use std::net::Ipv4Addr;

pub const MAC: MacAddr = MacAddr([2, 0, 0, 0, 0, 1]);
/// Those of the bond, each with its slot.
pub const MEMBERS: [(IfIndex, u8); 2] = [(IfIndex(1), 0), (IfIndex(2), 1)];

/// Interfaces, each with its number.
pub struct Cabling(pub Vec<(u16, Row)>);

fn row(index: u16) -> Row {
    Row { index: IfIndex(index.into()), mac: MAC, mtu: MTU, prioritizes_by_tos: true, ..Row::default() }
}

impl Cabling {
    pub fn plain() -> Self {
        Self((0..2).map(|slot| (slot, row(slot + 1))).collect())
    }

    /// With IDs from 1.
    pub fn trunk(vlans: u16) -> Self {
        let vlan = |id| Row { vlans: vec![Vlan { protocol: 0x8100, id, ..Vlan::default() }], ..row(10 + id) };
        Self((1..=vlans).map(|id| (SLOTS as u16 + id - 1, vlan(id))).collect())
    }

    pub fn numbers(&self) -> usize {
        SLOTS + self.0.len()
    }

    pub fn fill(&self, table: &Interfaces) {
        let is_trunk = usize::from(self.0[0].0) >= SLOTS;
        let lower = |slot| if is_trunk { Lower::Bond(0) } else { Lower::Port(slot) };
        for (number, row) in &self.0 {
            table.row(*number).set(row, lower(*number as u8));
            table.row(*number).set_receiving(true);
        }
        MEMBERS.iter().for_each(|(_, slot)| table.set_lower(*slot, Some(lower(*slot))));
        table.set_members(0, &MEMBERS);
        table.set_index(self.0.iter().map(|(number, _)| *number), if is_trunk { 0b11 } else { 0 });
    }

    pub fn table(&self) -> Box<Interfaces> {
        let table = bytemuck::zeroed_box();
        self.fill(&table);
        table
    }

    /// The gateways take turns among the interfaces.
    fn gateway(&self, number: usize) -> NextHop {
        NextHop::new(self.0[number % self.0.len()].1.index, Some(Ipv4Addr::from(0xc612_0000 + number as u32).into()))
    }

    pub fn via(&self, gateway: usize) -> Route {
        to(Target::Forward(self.gateway(gateway).into()))
    }

    pub fn compiler(&self, gateways: usize) -> Compiler {
        let mut compiler = Compiler::new(1);
        let egress =
            |(number, row): &(u16, Row)| (row.index, Interface { number: *number, mac: MAC, mtu: MTU, limit: MTU });
        compiler.set_interfaces(self.0.iter().map(egress));
        for hop in (0..gateways).map(|number| self.gateway(number)) {
            compiler.set_neighbor(hop.interface, hop.via.unwrap(), Some(Neighbor { mac: MAC, stale: false }));
        }
        compiler
    }
}
