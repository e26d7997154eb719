//! The detours that have been found so far, and the ports that they can be about.

use super::detour::{Cause, Detour, Selector, Traffic};
use super::facts::{Device, Reading};
use crate::net::IfIndex;

pub(super) struct List<'a> {
    /// Every packet of the family in question.
    pub all: Selector,
    /// By their index.
    pub ports: Vec<&'a Device>,
    pub detours: Vec<Detour>,
}

impl List<'_> {
    pub fn add(&mut self, cause: Cause, rule: &str, traffic: Traffic) {
        let ends = match traffic {
            Traffic::Transit(selector) | Traffic::Ospf(selector) => [selector.ingress, None],
            Traffic::Some(selector, egress) => [selector.ingress, egress],
            Traffic::LeavingBy(egress) => [None, Some(egress)],
            Traffic::Unrouted | Traffic::Ipv6LongerThan(_) | Traffic::OutsideFlows(_) => [None; 2],
        };
        let place = |index| self.ports.binary_search_by_key(&index, |port| Some(port.index)).ok();
        let ports = ends.map(|index| Some(self.ports[place(index)?].name.clone()));
        self.detours.push(Detour { cause, rule: rule.to_owned(), traffic, ports });
    }

    /// What cannot be read may hold anything.
    pub fn read<'a, T>(&mut self, cause: Cause, reading: &'a Reading<T>) -> &'a [T] {
        reading.as_deref().unwrap_or_else(|error| {
            self.add(cause, error, Traffic::Transit(self.all));
            &[]
        })
    }

    /// All ports at once, or each of those on which a packet can arrive with a mark. Any other mark is set by a hook,
    /// which leaves those packets to the kernel itself.
    pub fn ports_for(&self, needs_mark: bool) -> Vec<Option<IfIndex>> {
        let marking = self.ports.iter().filter(|port| port.receives_marks).map(|port| Some(port.index));
        if needs_mark { marking.collect() } else { vec![None] }
    }
}
