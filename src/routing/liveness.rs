//! Where OSPF and BFD meet (RFC 5882 §4).

use super::Router;
use crate::bfd::{Failure, Wanted, Watch};
use crate::net::Time;
use crate::ospf::{Instance, InterfaceId, NeighborState};
use std::time::Duration;

impl Router {
    /// The neighbors that should have a BFD session.
    pub fn bfd_peers(&self) -> Wanted {
        let neighbors =
            self.ospf().flat_map(Instance::neighbors).filter(|(_, neighbor)| neighbor.state() >= NeighborState::TwoWay);
        let peers = neighbors.filter_map(|(interface, neighbor)| {
            let bfd = interface.config().bfd.as_ref()?;
            let watch = Watch {
                source: interface.address(),
                config: bfd.timers(),
                passive: bfd.passive,
                point_to_point: interface.is_point_to_point(),
                helped: neighbor.helped_until().is_some(),
            };
            Some(((interface.settings().egress, neighbor.address()), watch))
        });
        let keys = self.ospf().flat_map(Instance::interfaces).filter_map(|interface| {
            let keys = interface.config().bfd.as_ref()?.authentication.clone()?;
            Some(((interface.settings().egress, interface.version().transport()), keys))
        });
        Wanted { peers: peers.collect(), keys: keys.collect(), is_restarting: self.ospf().any(Instance::is_restarting) }
    }

    /// For how long the neighbors would help a graceful restart. `None` without an adjacency.
    pub fn grace_period(&self) -> Option<Duration> {
        let adjacent = self.ospf().filter(|ospf| ospf.neighbors().any(|(_, neighbor)| neighbor.is_full()));
        adjacent.map(|ospf| Duration::from_secs(ospf.config().graceful_restart.grace_period.into())).max()
    }

    /// Takes a neighbor down because its session failed. Returns false if it is restarting
    /// gracefully, and its BFD may have fallen silent for that reason alone.
    pub fn bfd_failed(&mut self, now: Time, Failure { peer: (index, address), is_independent }: Failure) -> bool {
        let reset = |ospf: &mut Instance| {
            ospf.reset_neighbors(now, "BFD found the path down", |interface, neighbor| {
                let is_helped =
                    interface.neighbors().iter().any(|peer| peer.address() == address && peer.helped_until().is_some());
                (interface.id(), neighbor.address()) == (InterfaceId::Link(index), address)
                    && (is_independent || !is_helped)
            })
        };
        self.ospf_mut().map(reset).sum::<usize>() > 0
    }
}
