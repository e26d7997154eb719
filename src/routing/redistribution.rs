//! Policy: each source's distance, and which chosen routes are advertised into which instance.

use super::history::Why;
use super::own_networks::OwnNetworks;
use super::{Named, Router};
use crate::config::{Changes, OspfConfig, Policy, Redistribution, Ruling};
use crate::net::{Family, IfIndex, Link, LinkKind, NextHop, Path, Route, RouteType, Target, is_link_local};
use crate::ospf::{Import, InterfaceId};
use crate::rib::{Candidate, Source};
use ipnet::IpNet;
use std::sync::Arc;

const FED_BACK_DISTANCE: u8 = 254;
const INHERITED_DISTANCE: u8 = 255;

/// A route that a rule under `redistribute` takes, unless its policy denies it.
pub(super) struct Claim<'a> {
    /// The rule's key.
    pub source: &'a str,
    pub rule: &'a Redistribution,
    pub ruling: Option<Ruling<'a>>,
    import: Import,
    /// The route's metric where it comes from.
    own_metric: u32,
    /// It leaves only by drained links.
    is_drained: bool,
}

impl Claim<'_> {
    pub fn import(&self) -> Option<Import> {
        let unchanged = Changes::default();
        let set = self.ruling.map_or(Some(&unchanged), Ruling::permit)?;
        let import = Import { metric: self.rule.metric_of(self.own_metric, set), ..self.import.changed_by(set) };
        Some(if self.is_drained { import.drained() } else { import })
    }

    /// The rule's key and its `max-prefixes`, if the route counts towards that.
    pub fn limit(&self) -> Option<(String, u32)> {
        self.rule.max_prefixes.filter(|_| self.import().is_some()).map(|limit| (self.source.to_owned(), limit))
    }
}

fn gateway_of(route: &Route) -> Option<NextHop> {
    if let [hop] = route.path.target.next_hops() { Some(*hop) } else { None }
}

impl Router {
    pub fn distance(&self, source: Source, route: &Route) -> u8 {
        match source {
            Source::Local | Source::Connected | Source::Network => 0,
            Source::Static(distance) => distance,
            Source::Kernel => self.kernel_distance(route.path.cost),
            Source::Ospf(slot) => match self.instances.get(&slot) {
                Some(instance) if is_fed_back(instance, route) => FED_BACK_DISTANCE,
                instance => route
                    .distance
                    .or(instance.and_then(|instance| instance.ospf.config().distance))
                    .unwrap_or(self.config.distances.ospf),
            },
            Source::Inherited => INHERITED_DISTANCE,
        }
    }

    /// A floating static route loses to an earlier run's route that leads elsewhere, as that stands in for OSPF's.
    pub(super) fn distance_for(&self, prefix: IpNet, source: Source, route: &Route) -> u8 {
        let Source::Static(distance) = source else { return self.distance(source, route) };
        let is_floating = distance > self.config.distances.ospf || self.is_drained(route);
        let stands_in = |it: &Candidate| it.source == Source::Inherited && it.route.path.target != route.path.target;
        match is_floating && self.keeps_inherited && self.rib.candidates(prefix).iter().any(stands_in) {
            true => INHERITED_DISTANCE,
            false if self.is_drained(route) => self.stepping_back(prefix, distance, route),
            false => distance,
        }
    }

    /// As in FRR, the top byte of a metric is a distance, so a route with a very high metric is a backup.
    fn kernel_distance(&self, metric: u32) -> u8 {
        let distances = self.config.distances;
        match metric.to_be_bytes()[0] {
            _ if distances.kernel_wins_below_metric.is_some_and(|limit| metric < limit) => 0,
            FED_BACK_DISTANCE => INHERITED_DISTANCE,
            // A backup must also lose to the routes of an earlier run, which stand in for OSPF's.
            top if top > distances.ospf && self.inherited_until.is_some() => INHERITED_DISTANCE,
            top => top.max(distances.kernel),
        }
    }

    pub(super) fn redistribute(&mut self, prefix: IpNet) {
        let mut slots = self.instances.keys().next().copied();
        while let Some(slot) = slots {
            if self.follow_condition(slot, prefix) || prefix.prefix_len() == 0 {
                self.advertise_default(slot);
            }
            let claim = self.claim(slot, self.instances[&slot].ospf.config(), prefix);
            let import = claim.as_ref().and_then(Claim::import);
            let limit = claim.and_then(|claim| claim.limit());
            if let Some(into) = self.instances.get_mut(&slot).filter(|_| prefix.prefix_len() != 0) {
                let is_admitted = into.quotas.admit(prefix, limit.as_ref().map(|(source, limit)| (&**source, *limit)));
                into.ospf.set_import(prefix, import.filter(|_| is_admitted));
            }
            slots = self.instances.keys().copied().find(|next| *next > slot);
        }
    }

    /// Notes whether a prefix meets the condition of an instance's default. Returns whether that has changed.
    fn follow_condition(&mut self, slot: u8, prefix: IpNet) -> bool {
        let ruling = self.condition(slot, self.instances[&slot].ospf.config(), prefix);
        let set = ruling.and_then(|(_, ruling)| ruling.permit()).cloned();
        self.instances.get_mut(&slot).is_some_and(|into| match set {
            Some(set) => into.conditions.insert(prefix, set.clone()) != Some(set),
            None => into.conditions.remove(&prefix).is_some(),
        })
    }

    pub(super) fn advertise_default(&mut self, slot: u8) {
        let Named { ospf, conditions, .. } = &self.instances[&slot];
        let (prefix, import) =
            (ospf.config().default_prefix(), self.default_import(slot, ospf.config(), conditions.values().next()));
        // A walk that applies a new policy may yet find a route that meets it.
        let is_open =
            self.review.is_some() && ospf.config().default_route.as_ref().is_some_and(|it| it.policy.is_some());
        if import.is_some() || !is_open {
            self.instances.entry(slot).and_modify(|into| into.ospf.set_import(prefix, import));
        }
    }

    /// Looks again at the default and the connected routes, whose part depends on the configuration.
    pub(super) fn redistribute_own_networks(&mut self) {
        let old = std::mem::replace(&mut self.own_networks, OwnNetworks::new(&self.links));
        let prefixes = old
            .prefixes()
            .chain(self.own_networks.prefixes())
            .chain([Family::Ipv4, Family::Ipv6].map(Family::default_prefix));
        for prefix in Vec::from_iter(prefixes) {
            if self.writes_networks {
                self.offer(prefix, Source::Network, self.network_route(prefix), Why::Source);
            }
            self.redistribute(prefix);
        }
    }

    /// For a network of an interface that the file lists, or one that is advertised and so has to be reached.
    fn network_route(&self, prefix: IpNet) -> Option<Arc<Route>> {
        let is_advertised = |(slot, named): (&u8, &Named)| {
            let claim = self.claim(*slot, named.ospf.config(), prefix);
            claim.is_some_and(|claim| claim.source == "connected" && claim.import().is_some())
        };
        let is_advertised = self.instances.iter().any(is_advertised);
        let has_hosts = |link: &Link| {
            link.kind != LinkKind::Loopback && link.addresses.iter().any(|it| it.subnet == prefix && !it.is_host())
        };
        let mut links = self.own_networks.usable_links(prefix)?.iter().filter_map(|index| self.links.get(index));
        let link = links.find(|link| has_hosts(link) && (is_advertised || self.config.interface(link).is_some()))?;
        Some(
            Route::new(RouteType::Connected, Path::new(Target::Forward(NextHop::new(link.index, None).into()), 0))
                .into(),
        )
    }

    /// Whether the route ends packets on purpose, or has a link with carrier to send them on.
    fn leads_somewhere(&self, route: &Route) -> bool {
        let hops = route.path.target.next_hops();
        // On an interface that the file lists, the kernel itself withdraws the route with the carrier.
        let is_dead = |link: &Link| !link.running && self.config.interface(link).is_none();
        let has_carrier = |hop: &NextHop| !self.links.get(&hop.interface).is_some_and(is_dead);
        !route.is_throw && (hops.is_empty() || hops.iter().any(has_carrier))
    }

    /// The route in use for a prefix, if it can be passed on. The router's own address is as good as the route that it hides.
    fn chosen(&self, prefix: IpNet) -> Option<&Candidate> {
        let chosen = self.rib.candidates(prefix).iter().find(|candidate| candidate.source != Source::Local);
        chosen.filter(|it| {
            it.source != Source::Inherited && it.distance != FED_BACK_DISTANCE && self.leads_somewhere(&it.route)
        })
    }

    fn judge<'a>(&self, policy: &'a Policy, prefix: IpNet, route: &Route) -> Ruling<'a> {
        policy.judge(prefix, route, |index| self.links.get(&index).map(|link| &*link.name))
    }

    /// What the policy of `default-route` says of the route in use. For any but a default route, only a rule that
    /// lists prefixes counts.
    pub(super) fn condition<'a>(
        &self,
        slot: u8,
        config: &'a OspfConfig,
        prefix: IpNet,
    ) -> Option<(&'a Policy, Ruling<'a>)> {
        let policy = config
            .default_route
            .as_ref()?
            .policy
            .as_ref()
            .filter(|_| config.version().family() == Family::of_prefix(prefix))?;
        let is_default = prefix.prefix_len() == 0;
        let ruling = self.judge(
            policy,
            prefix,
            &self.chosen(prefix).filter(|it| !is_default || it.source != Source::Ospf(slot))?.route,
        );
        (is_default || ruling.0.is_some_and(|(_, rule)| !rule.prefix.is_empty())).then_some((policy, ruling))
    }

    /// `met` is what the rule sets that has permitted a route for its condition.
    pub(super) fn default_import(&self, slot: u8, config: &OspfConfig, met: Option<&Changes>) -> Option<Import> {
        let default = config.default_route.as_ref()?;
        let has_default = || self.chosen(config.default_prefix()).is_some_and(|it| it.source != Source::Ospf(slot));
        let is_due = default.always || if default.policy.is_some() { met.is_some() } else { has_default() };
        let import =
            Import { nssa_only: default.nssa_only, ..Import::new(default.metric_type, default.metric, default.tag) };
        let import = met.map_or(import, |set| import.changed_by(set));
        // With `always`, it is advertised also after a static route has stepped back.
        let mut candidates = self.rib.candidates(config.default_prefix()).iter();
        let exit = candidates.find(|it| it.source != Source::Ospf(slot) && it.source != Source::Inherited);
        let gateway =
            exit.filter(|_| config.advertise_gateways && !default.always).and_then(|it| gateway_of(&it.route));
        let import = Import { gateway, ..import };
        is_due.then(|| if exit.is_some_and(|it| self.is_drained(&it.route)) { import.drained() } else { import })
    }

    /// For any prefix but the default.
    pub(super) fn claim<'a>(&'a self, slot: u8, config: &'a OspfConfig, prefix: IpNet) -> Option<Claim<'a>> {
        let is_special = prefix.prefix_len() == 0
            || prefix.addr().is_loopback()
            || prefix.addr().is_multicast()
            || (is_link_local(prefix.addr()) && is_link_local(prefix.broadcast()));
        if config.redistribute.is_empty() || config.version().family() != Family::of_prefix(prefix) || is_special {
            return None;
        }
        let by_rule = |(source, rule): (&'a str, &'a Redistribution), route: &Route| {
            let tag = if route.route_type == RouteType::Static && route.tag != 0 { route.tag } else { rule.tag };
            let gateway = gateway_of(route);
            let import =
                Import { gateway, nssa_only: rule.nssa_only, ..Import::new(rule.metric_type, rule.metric, tag) };
            let ruling = || rule.policy.as_ref().map(|policy| self.judge(policy, prefix, route));
            (rule.allows(prefix) && !rule.deny_tags.contains(&route.tag)).then(|| Claim {
                source,
                rule,
                ruling: ruling(),
                import,
                is_drained: self.is_drained(route),
                // The top byte of a kernel's metric is a distance.
                own_metric: if route.route_type == RouteType::Kernel {
                    route.path.cost % (1 << 24)
                } else {
                    route.path.cost
                },
            })
        };
        let links = self.connected_links(prefix, self.rib.candidates(prefix));
        if let Some(rule) = self.connected_rule(self.instances.get(&slot)?, config, prefix, &links) {
            let hops = links.iter().map(|link| NextHop::new(*link, None)).collect();
            return by_rule(rule, &Route::new(RouteType::Connected, Path::new(Target::Forward(hops), 0)));
        }
        let (Candidate { source, route, .. }, sources) = (self.chosen(prefix)?, &config.redistribute);
        let rule = match source {
            Source::Static(_) => ("static", sources.r#static.as_ref()?),
            Source::Kernel => ("kernel", sources.kernel.as_ref()?),
            Source::Ospf(other) if *other != slot && matches!(route.path.target, Target::Forward(_)) => {
                let name = &self.instances.get(other)?.name;
                (&**name, sources.instances.get(name)?)
            }
            _ => return None,
        };
        by_rule(rule, route)
    }

    /// The links on which `prefix` is a connected network that is in use.
    fn connected_links(&self, prefix: IpNet, candidates: &[Candidate]) -> Vec<IfIndex> {
        if let Some(links) = self.own_networks.usable_links(prefix).filter(|_| self.writes_networks) {
            return links.to_vec();
        }
        let Some(best) = candidates.first().filter(|best| matches!(best.source, Source::Local | Source::Connected))
        else {
            return Vec::new();
        };
        match self.own_networks.usable_links(prefix) {
            Some(links) => links.to_vec(),
            // The kernel calls a route connected that no address accounts for.
            None if self.leads_somewhere(&best.route) => {
                best.route.path.target.next_hops().iter().map(|hop| hop.interface).collect()
            }
            None => Vec::new(),
        }
    }

    /// The rule of `into` for `prefix`, if that is a connected network which it does not advertise anyway.
    fn connected_rule<'a>(
        &'a self,
        into: &Named,
        config: &'a OspfConfig,
        prefix: IpNet,
        links: &[IfIndex],
    ) -> Option<(&'a str, &'a Redistribution)> {
        links.first()?;
        let mut interfaces = links.iter().filter_map(|link| into.ospf.interface(InterfaceId::Link(*link)));
        let is_attached = |area| into.ospf.interfaces().any(|interface| interface.area() == area);
        let is_internal = interfaces.any(|interface| {
            let elsewhere = interface.settings().in_other_areas.iter().filter(|(area, _)| is_attached(*area));
            interface.settings().advertised().chain(elsewhere.map(|it| &it.1)).any(|address| address.subnet == prefix)
        });
        let sources = &config.redistribute;
        // Another instance's own networks are connected routes here, and go with the rest of its routes.
        let runs_there = |other: &&Named| {
            other.ospf.version().family() == Family::of_prefix(prefix)
                && links.iter().any(|link| other.ospf.interface(InterfaceId::Link(*link)).is_some())
        };
        let of_instance = || {
            self.instances.values().find(runs_there).and_then(|it| Some((&*it.name, sources.instances.get(&it.name)?)))
        };
        sources.connected.as_ref().filter(|_| !is_internal).map(|rule| ("connected", rule)).or_else(of_instance)
    }
}

/// Whether the route bears the tag that this router gives to what it brings in from another instance.
/// Some border router put it there, so it is a last resort and is never passed on.
fn is_fed_back(instance: &Named, route: &Route) -> bool {
    instance.ospf.config().redistribute.instances.iter().any(|(_, rule)| rule.tag == route.tag)
}
