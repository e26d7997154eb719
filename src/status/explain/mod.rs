//! Which route an address takes, and why.

mod policies;
mod sources;
mod steps;
mod text;

use super::filter::Filter;
use super::filters::FilterDecision;
use super::flow::{self, Flow};
use super::{HopView, Host, RouteView, StoredLsa};
use crate::config::Action;
use crate::kernel_path;
use crate::net::{AreaId, NextHop, Time, TopologyId};
use crate::ospf::claims::{self, Judge};
use crate::rib::{Candidate, Source};
use crate::routing::{Named, Router};
use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use std::net::IpAddr;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Explanation {
    pub address: IpAddr,
    /// Present if a prefix was asked about. `address` is then its first.
    pub prefix: Option<IpNet>,
    /// Absent for the default one.
    pub topology: Option<String>,
    pub route: Option<RouteView>,
    /// Every other route that covers the address.
    pub losers: Vec<Loser>,
    /// Those that name the matching prefix or a longer one.
    pub lsas: Vec<Evidence>,
    /// One shortest path for each LSA that is used.
    pub paths: Vec<AreaPath>,
    pub exits: Vec<Exit>,
    /// What in the configuration keeps a route to the address from being used or advertised.
    #[serde(default)]
    pub problems: Vec<String>,
    /// The packets for it that the kernel handles, each with the rule that causes that.
    #[serde(default)]
    pub kernel_path: Vec<String>,
    /// For a flow that comes in by the fast path: what each stage does with a packet of it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub steps: Vec<steps::StepView>,
    /// For a flow whose interface checks sources.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub source_check: Option<sources::SourceDecision>,
    /// For a flow, the filters on its way, as far as one that denies it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub filters: Vec<FilterDecision>,
    /// For every prefix that holds it and that a policy has judged, the longest first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub policies: Vec<policies::PolicyDecision>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Loser {
    pub route: RouteView,
    pub lost_because: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Evidence {
    pub prefix: IpNet,
    pub lsa: StoredLsa,
    /// Of the route that it would give alone.
    pub cost: Option<u32>,
    /// Absent if its instance uses it.
    pub lost_because: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct AreaPath {
    pub area: AreaId,
    pub steps: Vec<PathStep>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PathStep {
    /// A router's ID, or a network's prefix.
    pub name: String,
    /// From this router.
    pub cost: u32,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Exit {
    #[serde(flatten)]
    pub hop: HopView,
    pub backup: bool,
    /// Forwarding avoids it already.
    pub failed: bool,
    /// Absent when the kernel sends the packet.
    pub port: Option<String>,
    pub mac: Option<String>,
}

/// `dscp` chooses the topology, unless the filter names one.
pub(super) fn explain(
    router: &Router,
    host: &dyn Host,
    now: Time,
    (destination, dscp): (IpNet, Option<u8>),
    filter: &Filter,
) -> Result<Explanation, String> {
    let marked = dscp.and_then(|dscp| router.config.ospf.topologies.of_dscp(dscp)).map(|(name, _)| name.clone());
    let filter = Filter {
        topology: filter.topology.clone().or(marked.filter(|_| destination.addr().is_ipv4())),
        prefix: Some(destination),
        ..filter.clone()
    };
    let topology = filter.topology(router)?;
    let address = destination.addr();
    let mut covering = router.rib.covering(address);
    covering.retain(|(prefix, _)| prefix.contains(&destination));
    let mut candidates =
        covering.iter().rev().flat_map(|(prefix, candidates)| candidates.iter().map(|candidate| (*prefix, candidate)));
    let winner = candidates.next();
    let view = |(prefix, candidate)| RouteView::new(router, prefix, candidate, topology);
    let loser = |(prefix, candidate): (IpNet, _)| {
        let (longest, best) = winner?;
        let lost_because =
            if prefix == longest { Candidate::loses_because(candidate, best) } else { format!("{longest} is longer") };
        Some(Loser { route: view((prefix, candidate)), lost_because })
    };
    let hops = winner.map_or(&[][..], |(_, best)| best.route.path_in(topology).target.next_hops());
    let ports = Vec::from_iter(hops.iter().map(|hop| hop.interface));
    let blocked = host
        .block_of(address)
        .map(|prefix| format!("{prefix} is blocked, so transit packets from and to it are dropped"));
    let mut explanation = Explanation {
        kernel_path: match host.kernel_path() {
            decision if address.is_ipv6() && !decision.covers_ipv6 => {
                vec!["all IPv6 packets, as IPv6 forwarding is off or there is no port".to_owned()]
            }
            decision => kernel_path::lines(decision.detours.iter().filter(|it| it.covers(destination, &ports))),
        },
        address,
        prefix: Some(destination).filter(|destination| !crate::net::is_host_prefix(*destination)),
        problems: blocked.into_iter().chain(router.hindrances_for(address)).collect(),
        topology: filter.topology.clone().filter(|_| topology != TopologyId::DEFAULT),
        route: winner.map(view),
        losers: candidates.filter_map(loser).collect(),
        lsas: Vec::new(),
        steps: Vec::new(),
        source_check: None,
        filters: Vec::new(),
        policies: Vec::new(),
        paths: Vec::new(),
        exits: winner.map(|(_, best)| exits(router, host, address, best, topology)).unwrap_or_default(),
    };
    for (slot, named) in filter.sources(router)? {
        let won = winner.is_some_and(|(_, best)| best.source == Source::Ospf(slot));
        explanation.add_evidence(named, now, topology, won);
        let holding = crate::net::covering(address).filter(|prefix| prefix.contains(&destination));
        explanation.policies.extend(holding.flat_map(|prefix| policies::decisions(router, now, (slot, named), prefix)));
    }
    if explanation.route.is_none() || explanation.lsas.iter().any(|evidence| evidence.cost.is_none()) {
        explanation.problems.extend(router.link_hindrances(now));
    }
    Ok(explanation)
}

impl Explanation {
    /// Filters come after routing, so a packet that is not forwarded meets none.
    pub(super) fn follow(
        &mut self,
        router: &Router,
        host: &dyn Host,
        flow: &Flow,
        dscp: Option<u8>,
    ) -> Result<(), String> {
        let Some(source) = flow.from else { return Ok(()) };
        let topology =
            self.topology.as_ref().and_then(|name| router.config.ospf.topologies.iter().find(|it| it.0 == name));
        let dscp = dscp.or_else(|| topology?.1.dscp.first().copied()).unwrap_or(0) % 64;
        let packet = flow.packet(source, self.address, dscp)?;
        let key = flow::fields(&packet, source.is_ipv6())?;
        let named = |name: &String| router.links.values().find(|link| link.name == *name);
        let way_back = || {
            let (_, routes) = router.rib.covering(source).pop()?;
            router.links.get(&routes.first()?.route.path_in(TopologyId::DEFAULT).target.next_hops().first()?.interface)
        };
        let ingress = match &flow.interface {
            Some(name) => named(name).ok_or_else(|| format!("there is no interface {name:?}"))?,
            None => way_back().ok_or_else(|| format!("no route leads out to {source}: give --interface"))?,
        };
        self.problems.extend(flow.remarks(source.is_ipv6())?);
        self.problems
            .extend((!ingress.running).then(|| format!("{} is down, so nothing comes in by it now", ingress.name)));
        let trace = host.trace(ingress.index, &packet);
        self.steps =
            trace.as_ref().map_or_else(|| steps::of_kernel(&ingress.name), |trace| steps::views(router, trace));
        if let Some(address) = trace.as_ref().and_then(|trace| crate::forward::trace::new_destination(&trace.steps)) {
            self.problems
                .push(format!("this flow is translated, so it takes the route to {address} and not the one above"));
            return Ok(());
        }
        if let Some(priority) = trace.as_ref().and_then(steps::diverting_rule) {
            self.problems
                .push(format!("ip rule {priority} decides for this flow, so it does not take the route above"));
            return Ok(());
        }
        if self.exits.is_empty() {
            self.problems.push("this flow is not forwarded, so no filter applies to it".to_owned());
            return Ok(());
        }
        let passed = [ingress].into_iter().chain(self.exits.iter().filter_map(|exit| named(&exit.hop.interface)));
        let problems = |link: &crate::net::Link| {
            Vec::from_iter(host.problems_of(&link.name).into_iter().map(|problem| format!("{}: {problem}", link.name)))
        };
        self.problems.extend(std::collections::BTreeSet::from_iter(passed.flat_map(problems)));
        self.source_check = sources::SourceDecision::new(router, host, ingress, source);
        if self.source_check.as_ref().is_some_and(|check| check.action == Action::Deny) {
            return Ok(());
        }
        let first = FilterDecision::new(&router.config, host, ingress, 0, key);
        let is_denied = first.rule.as_ref().is_some_and(|rule| rule.action == Action::Deny);
        let exits =
            self.exits.iter().filter(|exit| !exit.backup && !is_denied).filter_map(|exit| named(&exit.hop.interface));
        let taken = trace.as_ref().and_then(steps::egress);
        let exits = exits.filter(|link| taken.is_none_or(|taken| taken == link.index));
        self.filters = [first]
            .into_iter()
            .chain(exits.map(|link| FilterDecision::new(&router.config, host, link, 1, key)))
            .collect();
        self.filters.dedup();
        let denies = |filter: &FilterDecision| filter.rule.as_ref().is_some_and(|rule| rule.action == Action::Deny);
        let is_kernels = trace.is_none_or(|trace| trace.outcome.fate() == crate::forward::Fate::Kernel);
        if is_kernels && (is_denied || (self.filters.len() > 1 && self.filters[1..].iter().all(denies))) {
            self.steps
                .last_mut()
                .into_iter()
                .for_each(|outcome| outcome.result += "; its copy of the filters denies it");
        }
        Ok(())
    }

    fn add_evidence(&mut self, named: &Named, now: Time, topology: TopologyId, won: bool) {
        let ospf = &named.ospf;
        let route_to = |prefix| ospf.calculation().route(ospf.config(), ospf.database(), prefix);
        let matched = self.route.as_ref().map(|route| route.prefix);
        let falls_back = matched.and_then(route_to).is_some_and(|route| route.own_path(topology).is_none());
        let has_topology = ospf.calculation().trees(topology).next().is_some();
        let judge = Judge { ospf, topology: if falls_back || !has_topology { TopologyId::DEFAULT } else { topology } };
        let mut claims = judge.claims(self.address);
        claims.retain(|claim| self.prefix.is_none_or(|asked| claim.prefix.contains(&asked)));
        let relevant = |claims: &&[claims::Claim]| matched.is_none_or(|matched| matched.contains(&claims[0].prefix));
        for rivals in claims.chunk_by(|a, b| a.prefix == b.prefix).filter(relevant) {
            let best = route_to(rivals[0].prefix);
            for claim in rivals {
                let Some(entry) = ospf.database().get(claim.scope, claim.key) else { continue };
                let (lost_because, worth) = (judge.objection(claim, best.as_ref()), claim.worth.as_ref().ok());
                let end = worth.and_then(|worth| worth.end).filter(|_| won && lost_because.is_none());
                let path = end.and_then(|end| path(judge, end)).filter(|path| !self.paths.contains(path));
                self.paths.extend(path);
                let lsa = StoredLsa::new(named, claim.scope, entry, now, false);
                self.lsas.push(Evidence {
                    prefix: claim.prefix,
                    lsa,
                    cost: worth.map(|worth| worth.cost),
                    lost_because,
                });
            }
        }
    }
}

fn path(judge: Judge<'_>, (area, end): (AreaId, usize)) -> Option<AreaPath> {
    let (_, tree) = judge.trees().find(|(other, _)| *other == area)?;
    let step = |index: usize| {
        let vertex = &tree.graph.vertices[index];
        let name = vertex.network.map_or(vertex.id.to_string(), |prefix| prefix.to_string());
        PathStep { name, cost: tree.distance(index).0 }
    };
    Some(AreaPath { area, steps: tree.path_to(end).into_iter().map(step).collect() })
}

fn exits(router: &Router, host: &dyn Host, address: IpAddr, best: &Candidate, topology: TopologyId) -> Vec<Exit> {
    let path = best.route.path_in(topology);
    let exit = |hop: &NextHop, backup| Exit {
        hop: HopView::new(router, hop),
        backup,
        failed: host.has_failed(hop),
        port: host.port_mode(hop.interface),
        mac: host.mac_of(hop.interface, hop.via.unwrap_or(address)).map(|mac| mac.to_string()),
    };
    let primary = path.target.next_hops().iter().map(|hop| exit(hop, false));
    primary.chain(path.backup.map(|backup| exit(&backup.hop, true))).collect()
}
