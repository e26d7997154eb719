//! The bounded queue that carries OSPF from the workers to the control thread.

use crate::dataplane::tables::locals::Locals;
use crate::net::datagram::Datagram;
use crate::net::{Family, IfIndex, RouterId};
use crossbeam::queue::ArrayQueue;
use std::sync::Arc;
use tokio::sync::Notify;

const CAPACITY: usize = 4096;

/// How much a packet matters. All go in one queue, as authentication refuses packets out of order,
/// but a lesser one is refused while there is still room for a greater.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    NeighborHello,
    Neighbor,
    /// It may become a neighbor.
    StrangerHello,
    Stranger,
}

/// A diverted packet, whose version a worker has checked against its EtherType.
pub fn datagram_of(packet: &[u8]) -> Option<Datagram<'_>> {
    Datagram::parse(if packet.first()? >> 4 == 6 { Family::Ipv6 } else { Family::Ipv4 }, packet).ok()
}

impl Class {
    pub const COUNT: usize = 4;

    pub fn of(locals: &Locals, packet: &[u8]) -> Self {
        let Some(Datagram { source, payload, .. }) = datagram_of(packet) else { return Self::Stranger };
        let [2 | 3, kind, _, _, a, b, c, d, ..] = *payload else { return Self::Stranger };
        match (locals.is_neighbor(source, RouterId(u32::from_be_bytes([a, b, c, d]))), kind) {
            (true, 1) => Self::NeighborHello,
            (true, _) => Self::Neighbor,
            (false, 1) => Self::StrangerHello,
            (false, _) => Self::Stranger,
        }
    }
}

pub struct Diverted {
    packets: ArrayQueue<(IfIndex, Box<[u8]>)>,
    /// Rung after each packet.
    pub wakeup: Arc<Notify>,
}

impl Default for Diverted {
    fn default() -> Self {
        Self { packets: ArrayQueue::new(CAPACITY), wakeup: Arc::default() }
    }
}

impl Diverted {
    pub(super) fn push(&self, class: Class, interface: IfIndex, packet: Box<[u8]>) -> bool {
        let room = [CAPACITY, CAPACITY / 4 * 3, CAPACITY / 8, CAPACITY / 16][class as usize];
        let pushed = self.packets.len() < room && self.packets.push((interface, packet)).is_ok();
        self.wakeup.notify_one();
        pushed
    }

    /// An IP packet, and the port that it came in by.
    pub fn pop(&self) -> Option<(IfIndex, Box<[u8]>)> {
        self.packets.pop()
    }

    pub fn is_empty(&self) -> bool {
        self.packets.is_empty()
    }
}
