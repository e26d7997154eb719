//! All that has crossed each interface since the router started: what the fast path has counted, together with what the kernel has.
//!
//! A graph takes a count that falls for one that has started again from zero, so none of these ever falls.

use super::links::Links;
use crate::config::Config;
use crate::dataplane::observe::totals::Totals;
use crate::forward::report::PortCounters;
use crate::host::link::Role;
use crate::host::link::statistics::{self, Statistics};
use crate::net::{IfIndex, LinkKind};
use crate::status::counters::InterfaceTraffic;
use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, PoisonError};

/// A count of the kernel's, the same of the fast path, and the part of that which the kernel has got too.
type Reading = [u64; 3];

#[derive(Clone, Copy, Default)]
struct Count {
    last: Reading,
    /// By how much each has grown. A driver's reset or the end of a port takes it back.
    grown: Reading,
    total: i64,
    shown: u64,
}

impl Count {
    /// `kernel_has_all` tells whether the kernel's count includes the fast path.
    fn advance(&mut self, now: Reading, kernel_has_all: bool) -> u64 {
        let joined = |[kernel, fast, in_both]: Reading| {
            if kernel_has_all { kernel.max(fast) } else { (kernel + fast).saturating_sub(in_both) }.cast_signed()
        };
        let grown = std::array::from_fn(|place| self.grown[place] + now[place].saturating_sub(self.last[place]));
        self.total += joined(grown) - joined(self.grown);
        (self.last, self.grown, self.shown) = (now, grown, self.shown.max(self.total.max(0).cast_unsigned()));
        self.shown
    }
}

#[derive(Clone)]
pub struct Meter {
    links: Links,
    totals: Arc<Totals>,
    /// Packets and bytes received, and then sent.
    counts: Arc<Mutex<BTreeMap<IfIndex, [Count; 4]>>>,
}

impl Meter {
    pub fn new(links: Links, totals: Arc<Totals>) -> Self {
        let (all, by_kernel) = (links.latest(), statistics::read());
        let counts = all.links.values().filter_map(|link| {
            let Statistics { received, sent } = by_kernel.get(&link.name)?;
            let so_far = [received[0], received[1], sent[0], sent[1]];
            Some((link.index, so_far.map(|count| Count { last: [count, 0, 0], ..Count::default() })))
        });
        Self { counts: Arc::new(Mutex::new(counts.collect())), links, totals }
    }

    /// The fast path's own counts, and the totals of the interfaces that are listed or are ports, but for loopbacks.
    pub fn read(&self, config: &Config) -> (Vec<PortCounters>, Vec<InterfaceTraffic>) {
        let mut counts = self.counts.lock().unwrap_or_else(PoisonError::into_inner);
        let (all, ports) = (self.links.latest(), self.totals.ports());
        let (by_kernel, port_names, idle) = (statistics::read(), self.totals.port_names(), PortCounters::default());
        let by_name = BTreeMap::from_iter(ports.iter().map(|port| (&port.name, port)));
        counts.retain(|index, _| all.links.contains_key(index));
        let listed =
            all.with_traits().filter(|(link, _)| by_name.contains_key(&link.name) || config.interface(link).is_some());
        let traffic = listed.filter(|(link, _)| link.kind != LinkKind::Loopback).filter_map(|(link, traits)| {
            let (fast, Statistics { received, sent }) =
                (*by_name.get(&link.name).unwrap_or(&&idle), by_kernel.get(&link.name)?);
            // A driver counts the fast path too, and a bond adds up its members. A device on top of those sees only the kernel's packets.
            let kernel_has_all = port_names.contains(&link.name) || matches!(traits.role, Role::Bond { .. });
            let now = [
                [received[0], fast.received, fast.to_kernel.values().sum()],
                [received[1], fast.received_bytes, fast.to_kernel_bytes.values().sum()],
                [sent[0], fast.transmitted, 0],
                [sent[1], fast.transmitted_bytes, 0],
            ];
            let own = counts.entry(link.index).or_default();
            let [received, received_bytes, sent, sent_bytes] =
                std::array::from_fn(|place| own[place].advance(now[place], kernel_has_all));
            Some(InterfaceTraffic {
                name: link.name.clone(),
                index: link.index.0,
                up: link.running,
                speed: link.speed,
                received,
                received_bytes,
                sent,
                sent_bytes,
                dropped: fast.dropped.values().sum::<u64>() + fast.ring_dropped,
            })
        });
        let traffic = traffic.collect();
        (ports, traffic)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_count_starts_with_the_router_and_never_falls() {
        let mut count = Count { last: [500, 0, 0], ..Count::default() };
        let steps = [
            ([510, 100, 10], false, 100),
            // The fast path has counted a packet that the kernel has yet to get.
            ([510, 100, 11], false, 100),
            ([511, 101, 11], false, 101),
            // It has left the fast path, and then comes back as a port.
            ([516, 0, 0], false, 106),
            ([536, 20, 0], true, 126),
            ([0, 30, 0], true, 136),
        ];
        assert_eq!(steps.map(|(now, kernel_has_all, _)| count.advance(now, kernel_has_all)), steps.map(|it| it.2));
    }
}
