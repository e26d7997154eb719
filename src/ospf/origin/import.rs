//! A route from outside the domain, and the body of the LSA that advertises it.

use crate::config::{Changes, MetricType, OspfConfig};
use crate::net::NextHop;
use crate::ospf::wire::{About, Cost, ExternalLsa, ExternalRoute};
use ipnet::IpNet;
use std::net::IpAddr;

/// A route from outside, to be advertised.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Import {
    pub metric_type: MetricType,
    pub metric: u32,
    pub tag: u32,
    /// Its next hop, if it has just one.
    pub gateway: Option<NextHop>,
    /// It gets only type-7 LSAs, without the P bit.
    pub nssa_only: bool,
}

impl Import {
    pub fn new(metric_type: MetricType, metric: u32, tag: u32) -> Self {
        Self { metric_type, metric, tag, gateway: None, nssa_only: false }
    }

    pub fn changed_by(self, set: &Changes) -> Self {
        let (metric, tag) = (set.metric.unwrap_or(self.metric), set.tag.unwrap_or(self.tag));
        Self { metric_type: set.metric_type.unwrap_or(self.metric_type), metric, tag, ..self }
    }

    /// As a drained router or link offers it. Type 1 beats type 2 at any metric, so it becomes type 2. Two routers that are
    /// both drained keep their order.
    pub fn drained(self) -> Self {
        const FLOOR: u32 = 0x00ff_0000;
        let metric = if self.metric < FLOOR { FLOOR + self.metric.min(0xfff0) } else { self.metric };
        Self { metric_type: MetricType::Two, metric, ..self }
    }

    /// An import is offered in every topology.
    pub(super) fn lsa(self, config: &OspfConfig, prefix: IpNet, forwarding_address: Option<IpAddr>) -> ExternalLsa {
        let route = ExternalRoute {
            metric_type: self.metric_type,
            metric: Cost(self.metric),
            forwarding_address,
            tag: self.tag,
        };
        ExternalLsa {
            about: About::network(config.version(), prefix),
            route,
            other_routes: config.topologies.ids().into_iter().map(|id| (id.0, route)).collect(),
        }
    }
}
