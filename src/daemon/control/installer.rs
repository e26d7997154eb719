//! The RIB's choices on their way to the FIB and to the kernel.

use crate::config::Topologies;
use crate::daemon::fib_writer::FibWriter;
use crate::daemon::routes::Order;
use crate::dataplane::tables::locals::LocalWriter;
use crate::net::{Target, TopologyId, is_host_prefix};
use crate::rib::{Candidate, Source};
use crate::routing::Change;
use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;

/// The routes that go into the FIB under one hold of its lock.
const SLICE: usize = 1024;

pub struct Installer {
    pub fib: Arc<FibWriter>,
    pub locals: LocalWriter,
    /// What that has been told.
    addresses: BTreeSet<IpAddr>,
}

impl Installer {
    pub fn new(fib: Arc<FibWriter>, locals: LocalWriter) -> Self {
        Self { fib, locals, addresses: BTreeSet::new() }
    }

    /// Returns whether a next-hop group changed, and what the kernel should be told.
    pub fn install(&mut self, changes: Vec<Change>) -> (bool, Order) {
        let (mut groups_changed, mut locals_changed) = (false, false);
        for slice in changes.chunks(SLICE) {
            groups_changed |= self.fib.change(|compiler| {
                slice
                    .iter()
                    .for_each(|(prefix, chosen)| compiler.set_route(*prefix, chosen.as_ref().map(|it| &*it.route)));
            });
        }
        for (prefix, chosen) in changes.iter().filter(|(prefix, _)| is_host_prefix(*prefix)) {
            locals_changed |= match chosen.as_ref().is_some_and(|chosen| chosen.route.path.target == Target::Local) {
                true => self.addresses.insert(prefix.addr()),
                false => self.addresses.remove(&prefix.addr()),
            };
        }
        if locals_changed {
            self.locals.set_addresses(self.addresses.iter().copied());
        }
        let is_ours = |chosen: &Candidate| {
            matches!(chosen.source, Source::Network | Source::Static(_) | Source::Ospf(_) | Source::Inherited)
        };
        let mirrored =
            changes.into_iter().map(|(prefix, chosen)| (prefix, chosen.filter(is_ours).map(|chosen| chosen.route)));
        (groups_changed, Order::Routes(mirrored.collect()))
    }

    pub fn set_topologies(&self, topologies: &Topologies) -> Order {
        let of_dscp =
            |dscp| topologies.of_dscp(dscp).map_or(TopologyId::DEFAULT, |(_, topology)| TopologyId(topology.id));
        self.fib.change(|compiler| compiler.set_topologies(of_dscp));
        Order::Topologies(topologies.clone())
    }

    /// Publishes a slice of the prefixes that the trie does not show yet. Returns whether that was all.
    pub fn catch_up(&self) -> bool {
        self.fib.change(|_| {});
        self.fib.read(|compiler| compiler.is_settled())
    }
}
