//! Routes, for `show routes` and `simulate`.

use super::Row;
use super::filter::{Filter, admits, label};
use crate::config::KernelProtocol;
use crate::net::{AreaId, NextHop, RouteType, Target, TopologyId};
use crate::rib::{Candidate, Source};
use crate::routing::Router;
use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use std::net::IpAddr;

/// Prefixes looked at in one go.
const SLICE: usize = 256;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct HopView {
    /// Absent when the destination is on the link.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub via: Option<IpAddr>,
    pub interface: String,
    /// Known only in a simulation.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub router: Option<String>,
    /// Only among unequal paths.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub weight: Option<u16>,
    /// For a backup: `link` or `node`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub protects: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct RouteView {
    pub prefix: IpNet,
    pub r#type: RouteType,
    pub cost: u32,
    pub next_hops: Vec<HopView>,
    pub distance: u8,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub forward_cost: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub backup: Option<HopView>,
    /// In place of next hops: `blackhole`, `unreachable`, `prohibit`, `local` or `kernel`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub action: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub area: Option<AreaId>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tag: Option<u32>,
    /// Of a kernel route, as `ip route` names it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub protocol: Option<String>,
    /// Absent for the default instance.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub instance: Option<String>,
    /// The topology asked for has no path of its own, so this is the default topology's.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub fallback: bool,
    /// An earlier run left it in the kernel.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub inherited: bool,
}

pub(super) fn protocol_of(candidate: &Candidate) -> Option<String> {
    let number = candidate.route.kernel_protocol.filter(|_| candidate.source == Source::Kernel)?;
    Some(KernelProtocol(number.into(), number.into()).to_string())
}

impl HopView {
    pub fn new(router: &Router, hop: &NextHop) -> Self {
        Self { via: hop.via, interface: router.link_name(hop.interface), router: None, weight: None, protects: None }
    }
}

impl std::fmt::Display for HopView {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let place = self.router.clone().or(self.via.map(|via| via.to_string()));
        let words = [
            place,
            Some(self.interface.clone()),
            self.weight.map(|weight| format!("weight {weight}")),
            self.protects.as_ref().map(|what| format!("({what})")),
        ];
        f.write_str(&words.into_iter().flatten().collect::<Vec<_>>().join(" "))
    }
}

impl RouteView {
    pub fn new(router: &Router, prefix: IpNet, candidate: &Candidate, topology: TopologyId) -> Self {
        let (route, path) = (&candidate.route, candidate.route.path_in(topology));
        let hops = path.target.next_hops();
        let unequal = hops.iter().any(|hop| hop.weight != hops[0].weight);
        let action = match path.target {
            Target::Forward(_) => None,
            Target::Blackhole => Some("blackhole"),
            Target::Unreachable => Some("unreachable"),
            Target::Prohibit => Some("prohibit"),
            Target::Local => Some("local"),
            Target::Kernel => Some("kernel"),
        };
        let instance = if let Source::Ospf(slot) = candidate.source { router.instances.get(&slot) } else { None };
        let protects = |node| Some(if node { "node" } else { "link" }.to_owned());
        Self {
            prefix,
            r#type: route.route_type,
            cost: path.cost,
            next_hops: hops
                .iter()
                .map(|hop| HopView { weight: unequal.then_some(hop.weight), ..HopView::new(router, hop) })
                .collect(),
            distance: candidate.distance,
            forward_cost: path.forward_cost,
            backup: path.backup.map(|backup| HopView {
                protects: protects(backup.protects_node),
                ..HopView::new(router, &backup.hop)
            }),
            action: action.map(str::to_owned),
            area: route.area,
            tag: Some(route.tag).filter(|tag| *tag != 0),
            protocol: protocol_of(candidate),
            instance: instance.and_then(label),
            fallback: topology != TopologyId::DEFAULT && instance.is_some() && route.own_path(topology).is_none(),
            inherited: candidate.source == Source::Inherited,
        }
    }

    /// The route in use among a prefix's candidates, if it is one that is listed.
    pub fn chosen(router: &Router, prefix: IpNet, candidates: &[Candidate], topology: TopologyId) -> Option<Self> {
        Candidate::listed(candidates).map(|candidate| Self::new(router, prefix, candidate, topology))
    }

    pub(super) fn cost_text(&self) -> String {
        self.forward_cost.map_or(self.cost.to_string(), |forward| format!("{}/{forward}", self.cost))
    }

    pub(super) fn hops_text(&self) -> String {
        self.next_hops.iter().map(HopView::to_string).chain(self.action.clone()).collect::<Vec<_>>().join(", ")
    }

    /// Whether it survives the loss of any one next hop without a new calculation.
    pub fn is_protected(&self) -> bool {
        self.backup.is_some() || self.next_hops.len() > 1
    }
}

/// The next prefixes inside the filter's. `cursor` is left at the last of them, or at `None` when there are no more.
pub(super) fn walk<'a>(
    router: &'a Router,
    filter: &Filter,
    cursor: &mut Option<IpNet>,
) -> Vec<(IpNet, &'a [Candidate])> {
    let within = filter.prefix.unwrap_or(filter.family(router).default_prefix()).trunc();
    let first = cursor.is_none().then(|| (within, router.rib.candidates(within)));
    let rest = router.rib.after(cursor.or(Some(within))).take_while(|(prefix, _)| within.contains(prefix));
    let found: Vec<_> = first.into_iter().chain(rest).take(SLICE).collect();
    *cursor = found.get(SLICE - 1).map(|(prefix, _)| *prefix);
    found
}

pub(super) fn slice(router: &Router, filter: &Filter, cursor: &mut Option<IpNet>) -> Result<Vec<RouteView>, String> {
    let (topology, instances) = (filter.topology(router)?, filter.sources(router)?);
    let is_wanted = |Candidate { source, route, .. }: &&Candidate| {
        admits(filter.area, route.area)
            && filter.advertising_router.is_none_or(|id| route.advertisers.contains(&id))
            && (filter.instance.is_none() || instances.iter().any(|(slot, _)| *source == Source::Ospf(*slot)))
    };
    let view = |(prefix, candidates)| {
        Some(RouteView::new(router, prefix, Candidate::listed(candidates).filter(is_wanted)?, topology))
    };
    if let Some(address) = filter.address {
        let listed =
            router.rib.covering(address).into_iter().rfind(|(_, candidates)| Candidate::listed(candidates).is_some());
        return Ok(listed.and_then(view).into_iter().collect());
    }
    Ok(walk(router, filter, cursor).into_iter().filter_map(view).collect())
}

impl Row for RouteView {
    fn headings() -> &'static [&'static str] {
        &["PREFIX", "TYPE", "COST", "NEXT HOPS", "BACKUP", "INSTANCE", "NOTE"]
    }

    fn cells(&self) -> Vec<String> {
        let notes = [
            self.protocol.as_ref().map(|protocol| format!("proto {protocol}")),
            self.tag.map(|tag| format!("tag {tag}")),
            self.fallback.then(|| "default topology".to_owned()),
            self.inherited.then(|| "from an earlier run".to_owned()),
        ];
        vec![
            self.prefix.to_string(),
            self.r#type.to_string(),
            self.cost_text(),
            self.hops_text(),
            self.backup.as_ref().map(HopView::to_string).unwrap_or_default(),
            self.instance.clone().unwrap_or_default(),
            notes.into_iter().flatten().collect::<Vec<_>>().join(", "),
        ]
    }
}
