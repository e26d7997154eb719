//! Translating an NSSA's type-7 LSAs into type 5: who does it (RFC 3101 §3.1), and how (§3.2).

use super::aggregate::Aggregates;
use super::import::Import;
use super::view::View;
use crate::config::{AreaType, MetricType, Range, TranslatorRole};
use crate::net::{AreaId, RouterId, Time, earliest};
use crate::ospf::backlog::Backlog;
use crate::ospf::calc::External;
use crate::ospf::database::Scope;
use crate::ospf::wire::{About, Body, Cost, ExternalLsa, LsType, RouterFlags};
use ipnet::IpNet;
use std::collections::BTreeMap;
use std::time::Duration;

/// TranslatorStabilityInterval.
const STABILITY: Duration = Duration::from_secs(40);

#[derive(Debug, Default)]
pub struct Translator {
    /// The NSSAs whose LSAs we translate, each with the time to stop once another router has been elected.
    translating: BTreeMap<AreaId, Option<Time>>,
    translations: Aggregates,
}

impl Translator {
    /// When we next stop translating for an NSSA that has elected another router.
    pub fn deadline(&self) -> Option<Time> {
        earliest(self.translating.values().copied())
    }

    /// The ranges that stand for translated routes.
    pub fn ranges(&self) -> impl Iterator<Item = IpNet> {
        self.translations.ranges()
    }

    pub fn elect(&mut self, view: View<'_>, backlog: &mut Backlog) {
        let now = view.now;
        let root = view.calculation.root();
        let nssas =
            root.areas.keys().filter(|area| root.is_border() && view.config.area(**area).r#type == AreaType::Nssa);
        let duty = |&area: &AreaId| {
            if view.config.area(area).translator == TranslatorRole::Always
                || !other_border_routers(view, area).any(|(id, always)| always || id > view.router_id)
            {
                return Some((area, None));
            }
            let end = self.translating.get(&area)?.unwrap_or(now + STABILITY);
            (end > now).then_some((area, Some(end)))
        };
        let translating = nssas.filter_map(duty).collect();
        let before = std::mem::replace(&mut self.translating, translating);
        if !before.keys().eq(self.translating.keys()) {
            backlog.sweep_all(view.database);
        }
    }

    /// The type-5 LSA that translation gives for a prefix, and whether it is an aggregate.
    pub fn translate(
        &mut self,
        view: View<'_>,
        backlog: &mut Backlog,
        prefix: IpNet,
        installed: Option<&External>,
    ) -> (Option<ExternalLsa>, bool) {
        // (1).
        let translatable = installed.and_then(|installed| {
            let area = installed.offer.nssa.filter(|area| self.translating.contains_key(area))?;
            let range = Range::covering(&view.config.area(area).nssa_ranges, prefix);
            let wanted = installed.offer.propagate
                && installed.offer.body.route.forwarding_address.is_some()
                && range.is_none_or(|range| range.advertise);
            wanted.then_some((installed, area, range.map(|range| range.prefix.0)))
        });
        let member = translatable.and_then(|(installed, _, range)| {
            Some((range?, (installed.offer.body.route.metric_type, Cost(installed.route.path.cost))))
        });
        backlog.note_prefixes(self.translations.set(prefix, member).into_iter().filter(|range| *range != prefix));
        // (3).
        if let Some((metric_type, cost)) = self.translations.metric(prefix) {
            let range = self
                .translating
                .keys()
                .flat_map(|area| &view.config.area(*area).nssa_ranges)
                .find(|range| range.prefix.0 == prefix);
            let metric = range
                .and_then(|range| range.cost)
                .unwrap_or(cost.0.saturating_add((metric_type == MetricType::Two).into()));
            let import = Import::new(
                metric_type,
                metric.min(Cost::INFINITY.0 - 1),
                range.and_then(|range| range.tag).unwrap_or(0),
            );
            let import = if view.is_drained { import.drained() } else { import };
            return (Some(import.lsa(view.config, prefix, None)), true);
        }
        // (2).
        let alone = translatable.filter(|(installed, area, range)| {
            range.is_none_or(|range| range == prefix) && !is_translated_by_another(view, prefix, *area, installed)
        });
        (
            alone.map(|(installed, ..)| ExternalLsa {
                about: About::network(view.version(), prefix),
                ..installed.offer.body.clone()
            }),
            false,
        )
    }
}

/// The other border routers that are reachable both through the NSSA and outside it, each with its Nt bit.
fn other_border_routers(view: View<'_>, area: AreaId) -> impl Iterator<Item = (RouterId, bool)> {
    let routers = view
        .calculation
        .tree(area)
        .into_iter()
        .flat_map(|tree| tree.routers().map(|vertex| &tree.graph.vertices[vertex]));
    let others = routers.filter(move |router| {
        router.flags.has(RouterFlags::BORDER)
            && view.calculation.boundary_route(view.config, view.database, router.advertiser).is_some()
    });
    others.map(|router| (router.advertiser, router.flags.has(RouterFlags::TRANSLATOR)))
}

fn is_translated_by_another(view: View<'_>, prefix: IpNet, area: AreaId, installed: &External) -> bool {
    let copies = view
        .database
        .live_for(Scope::As, LsType::EXTERNAL, prefix)
        .filter(|lsa| lsa.key().advertising_router > view.router_id);
    let ours = installed.offer.body.route;
    let mut equivalent = copies.filter(|lsa| {
            matches!(lsa.body(), Ok(Body::External(theirs)) if (theirs.route.metric, theirs.route.forwarding_address) == (ours.metric, ours.forwarding_address))
        });
    equivalent.any(|lsa| other_border_routers(view, area).any(|(rival, _)| rival == lsa.key().advertising_router))
}
