//! What the reverse-path check makes of a flow's source.

use crate::config::{Action, RpFilter};
use crate::net::{Family, Link, Target, TopologyId};
use crate::routing::Router;
use crate::status::Host;
use crate::status::table::Row;
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;
use std::net::IpAddr;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SourceDecision {
    pub interface: String,
    pub rp_filter: RpFilter,
    pub action: Action,
    pub reason: String,
}

impl SourceDecision {
    /// `None` if the interface checks no sources of that family, or only the kernel can follow the way back.
    pub(super) fn new(router: &Router, host: &dyn Host, ingress: &Link, source: IpAddr) -> Option<Self> {
        let (rp_filter, also_by) = host.source_check_of(&ingress.name, Family::of(source));
        let route = router.rib.covering(source).pop().and_then(|(_, routes)| Some(routes.first()?.route.clone()));
        let path = route.as_ref().map(|route| route.path_in(TopologyId::DEFAULT));
        if rp_filter == RpFilter::Off || path.is_some_and(|path| path.target == Target::Kernel) {
            return None;
        }
        let working = path.iter().flat_map(|path| path.target.next_hops()).filter(|hop| !host.has_failed(hop));
        let mut ways = BTreeSet::from_iter(working.map(|hop| hop.interface));
        let backup =
            path.and_then(|path| path.backup).filter(|backup| ways.is_empty() && !host.has_failed(&backup.hop));
        ways.extend(backup.map(|backup| backup.hop.interface));
        let passes =
            ways.iter().any(|way| rp_filter == RpFilter::Loose || [Some(ingress.index), also_by].contains(&Some(*way)));
        let reason = match Vec::from_iter(ways.iter().map(|way| router.link_name(*way))).join(", ") {
            names if names.is_empty() => format!("no route leads back to {source}"),
            names => format!("the route to {source} leaves by {names}"),
        };
        let action = if passes { Action::Permit } else { Action::Deny };
        Some(Self { interface: ingress.name.clone(), rp_filter, action, reason })
    }
}

impl Row for SourceDecision {
    fn headings() -> &'static [&'static str] {
        &["COMES IN BY", "RP-FILTER", "ACTION", "BECAUSE"]
    }

    fn cells(&self) -> Vec<String> {
        vec![self.interface.clone(), self.rp_filter.to_string(), self.action.to_string(), self.reason.clone()]
    }
}
