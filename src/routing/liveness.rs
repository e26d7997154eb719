//! Where OSPF and BFD meet (RFC 5882 §4).

use super::Router;
use crate::bfd::Peer;
use crate::config::BfdConfig;
use crate::net::Time;
use crate::ospf::{Instance, InterfaceId, NeighborState};
use std::collections::BTreeMap;

impl Router {
    /// The neighbours that should have a BFD session.
    pub fn bfd_peers(&self) -> BTreeMap<Peer, BfdConfig> {
        let neighbors =
            self.ospf().flat_map(Instance::neighbors).filter(|(_, neighbor)| neighbor.state >= NeighborState::TwoWay);
        let peers = neighbors.filter_map(|(interface, neighbor)| {
            Some(((interface.settings.egress, neighbor.address), interface.config().bfd?))
        });
        peers.collect()
    }

    /// Takes a neighbour down because its session failed. Returns false if it is restarting
    /// gracefully, which silences its BFD but not its forwarding.
    pub fn bfd_failed(&mut self, now: Time, (index, address): Peer) -> bool {
        let reset = |ospf: &mut Instance| {
            ospf.reset_neighbors(now, "BFD found the path down", |interface, other, _| {
                let is_helped =
                    interface.neighbors.iter().any(|peer| peer.address == other && peer.helped_until.is_some());
                (interface.id, other) == (InterfaceId::Link(index), address) && !is_helped
            })
        };
        self.ospf_mut().map(reset).sum::<usize>() > 0
    }
}
