//! Taking the tunnels' endpoints out of use when what they were checked against changes, and passing on what has come.

use super::orders::UnderlayListener;
use crate::dataplane::tables::interfaces::ClearanceWriter;
use crate::kernel_path::{Machine, Underlay};
use crate::net::IfIndex;
use std::sync::Arc;

pub struct Clearing {
    writer: ClearanceWriter,
    /// That of the last clearance. Zero is for none.
    number: u32,
    /// `None` without tunnels, and while it is out of date.
    underlay: Option<Arc<Underlay>>,
    listener: Option<UnderlayListener>,
}

impl Clearing {
    pub fn new(writer: ClearanceWriter) -> Self {
        Self { writer, number: 0, underlay: None, listener: None }
    }

    pub fn suspend(&mut self) {
        if self.underlay.take().is_some() {
            self.writer.set(0);
        }
    }

    /// Call it before anything that can take long.
    pub fn suspend_unless_for(&mut self, machines: &[Machine], ports: &[IfIndex], accept_bypass: bool) {
        let is_same = |it: &Arc<Underlay>| {
            (&it.machines[..], &it.ports[..], it.accept_bypass) == (machines, ports, accept_bypass)
        };
        if !self.underlay.as_ref().is_some_and(is_same) {
            self.suspend();
        }
    }

    pub fn set(&mut self, machines: &[Machine], ports: &[IfIndex], accept_bypass: bool) {
        self.suspend_unless_for(machines, ports, accept_bypass);
        if self.underlay.is_none() && machines.first().is_some_and(|machine| machine.has_tunnels(ports)) {
            self.number = self.number.wrapping_add(1).max(1);
            self.underlay = Some(Underlay { machines: machines.to_vec(), ports: ports.to_vec(), accept_bypass }.into());
            self.writer.set(self.number);
            self.tell();
        }
    }

    pub fn set_listener(&mut self, listener: UnderlayListener) {
        self.listener = Some(listener);
        self.tell();
    }

    fn tell(&self) {
        if let Some((listener, underlay)) = self.listener.as_ref().zip(self.underlay.clone()) {
            listener(self.number, underlay);
        }
    }
}
