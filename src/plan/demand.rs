//! What the interfaces ask of the programs on the ports.

use super::features::{Features, Forwarder};
use super::specs::{Base, InterfaceSpec, PortSpec};
use crate::config::RpFilter;
use crate::net::IfIndex;
use std::collections::BTreeMap;

#[derive(Default)]
pub struct Demand {
    /// By port, for the frames that come in by it.
    arriving: BTreeMap<IfIndex, Features>,
    /// Of every port that forwards in its driver, as its packets can leave by any interface.
    leaving: Features,
}

fn features(wanted: impl IntoIterator<Item = (bool, Features)>) -> Features {
    wanted.into_iter().filter_map(|(is_wanted, feature)| is_wanted.then_some(feature)).collect()
}

impl Demand {
    pub fn of(interfaces: &[InterfaceSpec]) -> Self {
        let mut demand = Self::default();
        for spec in interfaces {
            let [has_filter_in, has_filter_out] = spec.filters.each_ref().map(Option::is_some);
            let checks_sources = [spec.row.rp_filter, spec.row.ipv6_rp_filter] != [RpFilter::Off; 2];
            let of_base = match spec.base {
                Base::Direct => features([(spec.is_stacked(), Features::TAGS)]),
                Base::Bridge(..) => Features::BRIDGES,
                Base::Tunnel => Features::TUNNELS,
            };
            let arriving =
                of_base | features([(checks_sources, Features::SOURCE_CHECKS), (has_filter_in, Features::FILTERS)]);
            spec.ports.iter().for_each(|port| *demand.arriving.entry(*port).or_default() |= arriving);
            demand.leaving |= of_base | features([(has_filter_out, Features::FILTERS)]);
        }
        demand
    }

    pub fn on(&self, port: &PortSpec, forwarder: Forwarder) -> Features {
        let own = features([
            (port.has_ipv6, Features::IPV6),
            (port.follows_flows, Features::FLOWS),
            (port.follows_rules, Features::RULES),
            (port.nic.is_virtual, Features::OFFLOADS),
            (forwarder == Forwarder::Driver, Features::FORWARDING | self.leaving),
        ]);
        (own | self.arriving.get(&port.index).copied().unwrap_or_default()) & Features::of_use_to(forwarder)
    }
}
