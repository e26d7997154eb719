//! Questions for a running router, answered a slice at a time so that none stalls it.

use super::audit::{Audit, CutOff};
use super::filter::Filter;
use super::what_if::{Event, WhatIf};
use super::{Host, Picture, Snapshot, Span, database, explain, history, interfaces, logs, neighbors, routes};
use crate::net::{Family, Time};
use crate::routing::Router;
use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use std::collections::BTreeSet;
use std::net::IpAddr;

/// Each is answered with items of one type, which its comment names.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Query {
    /// [`super::NeighborView`].
    Neighbors(Filter),
    /// [`super::BfdView`], for the sessions over IPv4.
    Bfd,
    /// The same over IPv6.
    Ipv6Bfd,
    /// One `bool`: whether OSPFv3 runs or IPv6 is routed.
    HasIpv6,
    /// [`super::InterfaceView`].
    Interfaces(Filter),
    /// [`super::StoredLsa`].
    Database { filter: Filter, detail: bool },
    /// [`super::RouteView`].
    Routes(Filter),
    /// [`super::SpfRunView`].
    SpfLog(Filter),
    /// [`super::NeighborChangeView`].
    NeighborLog(Filter),
    /// One [`Picture`].
    Topology(Filter),
    /// One [`super::Explanation`].
    Explain { address: IpAddr, dscp: Option<u8>, filter: Filter },
    /// One [`super::Explanation`], which leaves out the routes that are longer than the prefix.
    ExplainPrefix { prefix: IpNet, dscp: Option<u8>, filter: Filter },
    /// One [`super::Explanation`], with what the filters decide.
    ExplainFlow { address: IpAddr, dscp: Option<u8>, filter: Filter, flow: Box<super::flow::Flow> },
    /// [`super::RouteChange`].
    WhatIf { events: Vec<Event>, filter: Filter },
    /// [`super::HistoryView`].
    History { filter: Filter, span: Span },
    /// [`super::Finding`].
    Audit(Filter),
    /// [`super::Finding`], for a drain of these interfaces, or without any of the router.
    CutOff(BTreeSet<String>),
    /// One [`Snapshot`].
    Snapshot(Filter),
}

pub enum Step {
    /// Items of the answer; call again.
    More(Vec<Value>),
    Done(Vec<Value>),
}

/// A query, and how far its answer has come.
pub struct Answer {
    query: Query,
    last_prefix: Option<IpNet>,
    last_lsa: Option<database::Cursor>,
    what_if: WhatIf,
    history: history::Reading,
    audit: Audit,
    cut_off: CutOff,
}

impl Answer {
    pub fn new(query: Query) -> Self {
        let (last_prefix, last_lsa, what_if, history, audit, cut_off) = Default::default();
        Self { query, last_prefix, last_lsa, what_if, history, audit, cut_off }
    }

    pub fn step(&mut self, router: &Router, host: &dyn Host, now: Time) -> Result<Step, String> {
        match &self.query {
            Query::Neighbors(filter) => step(neighbors::list(router, host, now, filter)?, false),
            Query::Bfd => step(super::bfd_sessions(router, host, Family::Ipv4), false),
            Query::Ipv6Bfd => step(super::bfd_sessions(router, host, Family::Ipv6), false),
            Query::HasIpv6 => {
                let has_ospf3 = router.ospf().any(|ospf| ospf.version().transport() == Family::Ipv6);
                step(vec![has_ospf3 || router.config.routes_ipv6()], false)
            }
            Query::Interfaces(filter) => step(interfaces::list(router, host, now, filter)?, false),
            Query::SpfLog(filter) => step(logs::spf_runs(router, now, filter)?, false),
            Query::NeighborLog(filter) => step(logs::neighbor_changes(router, now, filter)?, false),
            Query::Topology(filter) => step(vec![Picture::new(router, filter)?], false),
            Query::Explain { address, dscp, filter } => {
                step(vec![explain::explain(router, host, now, ((*address).into(), *dscp), filter)?], false)
            }
            Query::ExplainFlow { address, dscp, filter, flow } => {
                let mut explanation = explain::explain(router, host, now, ((*address).into(), *dscp), filter)?;
                explanation.follow(router, host, flow, *dscp)?;
                step(vec![explanation], false)
            }
            Query::ExplainPrefix { prefix, dscp, filter } => {
                step(vec![explain::explain(router, host, now, (prefix.trunc(), *dscp), filter)?], false)
            }
            Query::WhatIf { events, filter } => {
                step(self.what_if.slice(router, now, filter, events)?, !self.what_if.is_done())
            }
            Query::History { filter, span } => {
                step(self.history.slice(router, host, now, (filter, span)), !self.history.is_done())
            }
            Query::Audit(filter) => step(self.audit.slice(router, host, filter)?, !self.audit.is_done()),
            Query::CutOff(interfaces) => step(self.cut_off.slice(router, now, interfaces)?, !self.cut_off.is_done()),
            Query::Snapshot(filter) => step(vec![Snapshot::new(router, filter)?], false),
            Query::Database { filter, detail } => {
                step(database::slice(router, now, filter, *detail, &mut self.last_lsa)?, self.last_lsa.is_some())
            }
            Query::Routes(filter) => {
                step(routes::slice(router, filter, &mut self.last_prefix)?, self.last_prefix.is_some())
            }
        }
    }
}

fn step<T: Serialize>(items: Vec<T>, more: bool) -> Result<Step, String> {
    let items: Result<_, _> = items.iter().map(serde_json::to_value).collect();
    items.map(if more { Step::More } else { Step::Done }).map_err(|error| error.to_string())
}
