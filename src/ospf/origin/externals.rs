//! Our AS-external-LSAs (§12.4.4) and type-7 LSAs (RFC 3101 §2.3, §2.4).

use super::aggregate::Aggregates;
use super::drain::summary_cost;
use super::import::Import;
use super::issuer::Issuer;
use super::translation::Translator;
use super::view::View;
use crate::config::{AreaType, MetricType, Range};
use crate::net::{AreaId, IfIndex, Path, Route, RouteType, Target};
use crate::ospf::backlog::Backlog;
use crate::ospf::calc::External;
use crate::ospf::database::Scope;
use crate::ospf::wire::{Body, Cost, LsType, Options};
use ipnet::IpNet;
use std::collections::BTreeMap;
use std::net::IpAddr;
use std::ops::Bound;
use std::sync::Arc;

/// All that the LSAs for an import depend on, beside the import itself.
#[derive(Debug, Default, PartialEq)]
struct Context {
    /// An attached area takes type 5.
    type5: bool,
    border: bool,
    is_drained: bool,
    /// The attached NSSAs, each with an address of ours to forward to.
    nssas: BTreeMap<AreaId, Option<IpAddr>>,
    /// The networks on which other routers can reach a gateway directly.
    lans: BTreeMap<IfIndex, (AreaId, Vec<IpNet>)>,
}

#[derive(Debug, Default)]
pub struct Externals {
    /// The routes from outside that are to be advertised.
    imports: BTreeMap<IpNet, Import>,
    context: Context,
    summaries: Aggregates,
}

impl Externals {
    /// Returns whether this changes anything.
    pub fn set_import(&mut self, prefix: IpNet, import: Option<Import>) -> bool {
        let old = match import {
            Some(import) => self.imports.insert(prefix, import),
            None => self.imports.remove(&prefix),
        };
        old != import
    }

    /// The imported prefixes in order, starting after `position`.
    pub fn imports_after(&self, position: Option<IpNet>) -> impl Iterator<Item = IpNet> {
        self.imports
            .range((position.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded))
            .map(|(prefix, _)| *prefix)
    }

    /// The ranges that stand for imported routes.
    pub fn ranges(&self) -> impl Iterator<Item = IpNet> {
        self.summaries.ranges()
    }

    pub fn imports(&self, prefix: IpNet) -> bool {
        self.imports.contains_key(&prefix)
    }

    /// The NSSAs into which nothing can be redistributed: a type-7 LSA that is to be translated needs a
    /// forwarding address (RFC 3101 §2.3).
    pub fn nssas_without_forwarding_address(&self) -> impl Iterator<Item = AreaId> {
        let context = &self.context;
        context.nssas.iter().filter(|(_, address)| !context.type5 && address.is_none()).map(|(area, _)| *area)
    }

    /// Reads the interfaces again. Returns whether the LSAs of every import may have to change.
    pub fn review_context(&mut self, view: View<'_>) -> bool {
        let mut context = Context { border: view.root.is_border(), is_drained: view.is_drained, ..Context::default() };
        // A router that is stopping withdraws its externals first, so that others' floating routes take over in time.
        for interface in view.interfaces.iter().filter(|interface| interface.is_up() && !view.phase.is_leaving()) {
            let (area, settings) = (interface.area(), interface.settings());
            // RFC 6860 §4.1: nobody can forward to an address in a hidden network.
            let own =
                interface.shared_addresses().filter(|it| !interface.is_hidden() && !view.config.hides(area, it.subnet));
            context.type5 |= interface.carries(Scope::As);
            if interface.area_type() == AreaType::Nssa {
                context.nssas.insert(area, view.own_addresses.get(&area).copied());
            }
            if view.config.advertise_gateways || (interface.speaks() && interface.is_multi_access()) {
                context.lans.insert(settings.egress, (area, own.map(|own| own.subnet).collect()));
            }
        }
        let changed = context != self.context;
        self.context = context;
        changed
    }

    /// Advertises what we have from outside about a prefix, given the external route that others
    /// offer for it. Returns a discard route if the prefix is a range that we stand for.
    pub fn advertise(
        &mut self,
        view: View<'_>,
        issuer: &mut Issuer,
        translator: &mut Translator,
        backlog: &mut Backlog,
        prefix: IpNet,
        learned: Option<&External>,
    ) -> Option<Arc<Route>> {
        let (import, summarizes) = self.import_for(view, backlog, prefix);
        let import = import.map(|import| if view.is_drained { import.drained() } else { import });
        let (translation, aggregates) = translator.translate(view, backlog, prefix, learned);
        let context = &self.context;
        let own = import.filter(|import| context.type5 && !import.nssa_only).map(|import| {
            import.lsa(
                view.config,
                prefix,
                self.gateway_in(import, |area| view.config.area(area).r#type == AreaType::Normal),
            )
        });
        let type5 = own.into_iter().chain(translation).min_by_key(|lsa| (lsa.route.metric_type, lsa.route.metric));
        let discard = type5
            .as_ref()
            .map(|lsa| lsa.route.metric.0)
            .or(import.map(|import| import.metric))
            .filter(|_| summarizes || aggregates);
        issuer.advertise(
            view,
            Scope::As,
            LsType::EXTERNAL,
            prefix,
            type5.map(|lsa| (Options::EXTERNAL, Body::External(lsa))),
        );
        if issuer.names_prefixes() || import.is_some() || prefix.prefix_len() == 0 {
            for area in view.known_areas().into_iter().filter(|area| *area != AreaId::BACKBONE) {
                issuer.advertise(view, Scope::Area(area), LsType::NSSA, prefix, self.type7(view, area, prefix, import));
            }
        }
        // The discard route overrides another router's copy of the range, which would send the packets back.
        // It does not override a route to the same prefix inside the NSSA.
        let is_real = aggregates && learned.is_some_and(|learned| learned.offer.nssa.is_some());
        discard
            .filter(|_| !is_real)
            .map(|cost| Arc::new(Route::new(RouteType::External2, Path::new(Target::Unreachable, cost))))
    }

    /// What to advertise for a prefix once `summaries` are applied, and whether that is a summary.
    fn import_for(&mut self, view: View<'_>, backlog: &mut Backlog, prefix: IpNet) -> (Option<Import>, bool) {
        let import = self.imports.get(&prefix).copied();
        let range = Range::covering(&view.config.summaries, prefix);
        // A summary would carry a route out of the NSSA that it is to stay in.
        let range = range.filter(|_| prefix.prefix_len() != 0 && !import.is_some_and(|import| import.nssa_only));
        let member = import.zip(range.filter(|range| range.advertise));
        let member = member.map(|(import, range)| (range.prefix.0, (import.metric_type, Cost(import.metric))));
        backlog.note_prefixes(self.summaries.set(prefix, member).into_iter().filter(|range| *range != prefix));
        let Some(range) = range else { return (import, false) };
        if !range.advertise || range.prefix.0 != prefix {
            return (None, false);
        }
        let aggregate = self.summaries.metric(prefix);
        let import = aggregate.map(|(metric_type, cost)| Import::new(metric_type, cost.0, 0)).or(import);
        (
            import.map(|import| Import {
                metric: range.cost.unwrap_or(import.metric),
                tag: range.tag.unwrap_or(import.tag),
                ..import
            }),
            aggregate.is_some(),
        )
    }

    fn type7(&self, view: View<'_>, area: AreaId, prefix: IpNet, import: Option<Import>) -> Option<(Options, Body)> {
        let (context, config) = (&self.context, view.config.area(area));
        let own_address = *context.nssas.get(&area)?;
        let (import, propagate) = match prefix.prefix_len() {
            0 if context.border && config.has_summary_default() => return None,
            0 if context.border && !config.no_default => {
                let metric = summary_cost(view, area, view.calculation.default_cost(view.config, area)).0;
                (Import::new(MetricType::Two, metric, 0), false)
            }
            _ => (import?, !context.type5 && !import?.nssa_only),
        };
        let gateway = self.gateway_in(import, |other| other == area);
        let forwarding_address = if propagate { Some(gateway.or(own_address)?) } else { gateway };
        Some((
            Options::default().with(Options::NSSA, propagate),
            Body::External(import.lsa(view.config, prefix, forwarding_address)),
        ))
    }

    /// §12.4.4.1: the import's gateway, if the routers of a fitting area share its network.
    fn gateway_in(&self, import: Import, fits: impl Fn(AreaId) -> bool) -> Option<IpAddr> {
        let hop = import.gateway?;
        let (area, subnets) = self.context.lans.get(&hop.interface)?;
        hop.via.filter(|via| fits(*area) && subnets.iter().any(|subnet| subnet.contains(via)))
    }
}
