//! Translating an NSSA's type-7 LSAs into type 5: who does it (RFC 3101 §3.1), and how (§3.2).

use super::Import;
use crate::config::{AreaType, MetricType, Range, TranslatorRole};
use crate::net::{AreaId, RouterId, Time};
use crate::ospf::calc::External;
use crate::ospf::database::Scope;
use crate::ospf::instance::Instance;
use crate::ospf::wire::{Cost, ExternalLsa, RouterFlags};
use ipnet::Ipv4Net;
use std::time::Duration;

/// TranslatorStabilityInterval.
const STABILITY: Duration = Duration::from_secs(40);

impl Instance {
    pub(in crate::ospf) fn elect_translators(&mut self, now: Time) {
        let root = &self.calculation.root;
        let nssas =
            root.areas.keys().filter(|area| root.is_border() && self.config.area(**area).r#type == AreaType::Nssa);
        let duty = |&area: &AreaId| {
            if self.config.area(area).translator == TranslatorRole::Always
                || !self.rivals(area).any(|(id, always)| always || id > self.router_id)
            {
                return Some((area, None));
            }
            let end = self.origin.translating.get(&area)?.unwrap_or(now + STABILITY);
            (end > now).then_some((area, Some(end)))
        };
        let translating = nssas.filter_map(duty).collect();
        let before = std::mem::replace(&mut self.origin.translating, translating);
        if !before.keys().eq(self.origin.translating.keys()) {
            self.database.scopes().into_iter().for_each(|scope| self.work.sweep(scope));
        }
    }

    /// The other border routers that are reachable both through the NSSA and outside it, each with its Nt bit.
    fn rivals(&self, area: AreaId) -> impl Iterator<Item = (RouterId, bool)> {
        let routers = self
            .calculation
            .tree(area)
            .into_iter()
            .flat_map(|tree| tree.routers().map(|vertex| &tree.graph.vertices[vertex]));
        let rivals = routers.filter(|router| {
            router.flags.has(RouterFlags::BORDER)
                && self.calculation.boundary_route(&self.config, &self.database, router.advertiser).is_some()
        });
        rivals.map(|router| (router.advertiser, router.flags.has(RouterFlags::TRANSLATOR)))
    }

    /// The type-5 LSA that translation gives for a prefix, and whether it is an aggregate.
    pub(super) fn translation_for(
        &mut self,
        prefix: Ipv4Net,
        installed: Option<&External>,
    ) -> (Option<ExternalLsa>, bool) {
        // (1).
        let translatable = installed.and_then(|installed| {
            let area = installed.offer.nssa.filter(|area| self.origin.translating.contains_key(area))?;
            let range = Range::covering(&self.config.area(area).nssa_ranges, prefix);
            let wanted = installed.offer.propagate
                && installed.offer.body.route.forwarding_address.is_some()
                && range.is_none_or(|range| range.advertise);
            wanted.then_some((installed, area, range.map(|range| range.prefix.0)))
        });
        let member = translatable.and_then(|(installed, _, range)| {
            Some((range?, (installed.offer.body.route.metric_type, Cost(installed.route.path.cost))))
        });
        self.work
            .prefixes
            .extend(self.origin.translations.set(prefix, member).into_iter().filter(|range| *range != prefix));
        // (3).
        if let Some((metric_type, cost)) = self.origin.translations.metric(prefix) {
            let range = self
                .origin
                .translating
                .keys()
                .flat_map(|area| &self.config.area(*area).nssa_ranges)
                .find(|range| range.prefix.0 == prefix);
            let metric = range
                .and_then(|range| range.cost)
                .unwrap_or(cost.0.saturating_add((metric_type == MetricType::Two).into()));
            let import = Import {
                metric_type,
                metric: metric.min(Cost::INFINITY.0 - 1),
                tag: range.and_then(|range| range.tag).unwrap_or(0),
                gateway: None,
            };
            return (Some(self.external_lsa(prefix, import, None)), true);
        }
        // (2).
        let alone = translatable.filter(|(installed, area, range)| {
            range.is_none_or(|range| range == prefix) && !self.is_translated_by_another(prefix, *area, installed)
        });
        (alone.map(|(installed, ..)| ExternalLsa { mask: prefix.netmask(), ..installed.offer.body.clone() }), false)
    }

    fn is_translated_by_another(&self, prefix: Ipv4Net, area: AreaId, installed: &External) -> bool {
        let copies = self
            .database
            .live_for(Scope::As, crate::ospf::wire::LsType::EXTERNAL, prefix)
            .filter(|lsa| lsa.key().advertising_router > self.router_id);
        let ours = installed.offer.body.route;
        let mut equivalent = copies.filter(|lsa| {
            matches!(lsa.body(), Ok(crate::ospf::wire::Body::External(theirs)) if (theirs.route.metric, theirs.route.forwarding_address) == (ours.metric, ours.forwarding_address))
        });
        equivalent.any(|lsa| self.rivals(area).any(|(rival, _)| rival == lsa.key().advertising_router))
    }
}
