//! All that crosses each interface: what the fast path has counted, together with what the kernel has.

use crate::config::Config;
use crate::dataplane::observe::totals::Totals;
use crate::forward::report::PortCounters;
use crate::host::link::statistics::{self, Statistics};
use crate::host::link::{Interfaces, Role};
use crate::net::LinkKind;
use crate::status::counters::InterfaceTraffic;
use std::collections::BTreeMap;

/// Of those that are listed or are ports, but for loopbacks. `ports` are from the `totals`.
pub fn of_interfaces(
    all: &Interfaces,
    config: &Config,
    totals: &Totals,
    ports: &[PortCounters],
) -> Vec<InterfaceTraffic> {
    let (by_kernel, port_names, idle) = (statistics::read(), totals.port_names(), PortCounters::default());
    let by_name = BTreeMap::from_iter(ports.iter().map(|port| (&port.name, port)));
    let listed =
        all.with_traits().filter(|(link, _)| by_name.contains_key(&link.name) || config.interface(link).is_some());
    let traffic = listed.filter(|(link, _)| link.kind != LinkKind::Loopback).map(|(link, traits)| {
        let (fast, Statistics { received, sent }) =
            (*by_name.get(&link.name).unwrap_or(&&idle), by_kernel.get(&link.name).copied().unwrap_or_default());
        // A driver counts the fast path too, and a bond adds up its members. A device on top of those sees only the kernel's packets.
        let counts_all = port_names.contains(&link.name) || matches!(traits.role, Role::Bond { .. });
        let total = |kernel: u64, fast: u64, in_both: u64| {
            if counts_all { kernel.max(fast) } else { kernel + fast.saturating_sub(in_both) }
        };
        InterfaceTraffic {
            name: link.name.clone(),
            index: link.index.0,
            up: link.running,
            speed: link.speed,
            received: total(received[0], fast.received, fast.to_kernel.values().sum()),
            received_bytes: total(received[1], fast.received_bytes, fast.to_kernel_bytes.values().sum()),
            sent: total(sent[0], fast.transmitted, 0),
            sent_bytes: total(sent[1], fast.transmitted_bytes, 0),
            dropped: fast.dropped.values().sum::<u64>() + fast.ring_dropped,
        }
    });
    traffic.collect()
}
