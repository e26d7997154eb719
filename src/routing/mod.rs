//! The whole control plane without I/O: links, statics, kernel routes and OSPF instances, meeting in the RIB.
//!
//! The daemon and the simulator drive the same [`Router`].

mod choices;
mod draining;
mod drains;
mod hindrances;
pub mod history;
mod interfaces;
mod liveness;
mod own_networks;
mod preview;
mod quotas;
mod redistribution;
mod statics;

pub use choices::Choices;
pub use drains::Drains;
pub use hindrances::{closed_uplink, duplicate_addresses, foreseen};
pub use interfaces::{NoRouterId, highest_address};
pub use preview::{Judgement, Preview};

use crate::config::{Changes, Config, OspfConfig};
use crate::net::{AreaId, Family, IfIndex, Link, Links, Route, RouterId, Time, earliest};
use crate::ospf::auth::AuthClock;
use crate::ospf::wire::Envelope;
use crate::ospf::{Instance, Interface, InterfaceId, Received, Transmit};
use crate::rib::{Candidate, Choice, Rib, Source};
use history::{History, Why};
use ipnet::IpNet;
use own_networks::OwnNetworks;
use statics::Statics;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

/// Prefixes looked at in one go.
const SLICE: usize = 1024;
/// How long every adjacency must have stood before routes of an earlier run are taken to be stale.
const CALM: Duration = Duration::from_secs(3);

/// An OSPF instance, under the name that it has in the configuration.
pub struct Named {
    pub name: String,
    pub ospf: Instance,
    /// Gone from the configuration, and withdrawing.
    retired: bool,
    quotas: quotas::Quotas,
    /// The routes that meet the policy of `default-route`, each with what its rule sets.
    conditions: BTreeMap<IpNet, Changes>,
}

impl Named {
    /// What `config` says of this instance. One with the same name and another version is a new instance.
    fn successor<'a>(&self, config: &'a Config) -> Option<&'a OspfConfig> {
        config.instance(&self.name).ok().filter(|new| new.version() == self.ospf.version())
    }
}

/// A prefix, and the route now chosen for it.
pub type Change = (IpNet, Option<Candidate>);

pub struct Router {
    pub config: Arc<Config>,
    pub links: Links,
    pub rib: Rib,
    pub router_id: RouterId,
    /// By the slot that [`Source::Ospf`] holds. The default instance has slot 0.
    pub instances: BTreeMap<u8, Named>,
    pub history: History,
    drains: Drains,
    /// The drained interfaces whose static routes are in use again, but not yet advertised so.
    returning: BTreeSet<IfIndex>,
    /// The interfaces that those name.
    drained: BTreeSet<IfIndex>,
    statics: Statics,
    own_networks: OwnNetworks,
    /// Its table is neither the main one nor a VRF's, so the kernel adds no connected routes to it.
    writes_networks: bool,
    choices: Choices,
    /// A walk over the RIB that applies a new policy, and the last prefix that it saw.
    review: Option<Option<IpNet>>,
    /// When the routes of an earlier run go at the latest.
    inherited_until: Option<Time>,
    keeps_inherited: bool,
    changes: Vec<Change>,
    random: fastrand::Rng,
}

impl Router {
    pub fn new(now: Time, config: Arc<Config>, links: Links, seed: u64) -> Result<Self, NoRouterId> {
        Self::succeeding(now, config, links, seed, None, Choices::default())
    }

    /// Like [`Self::new`], but keeps the ID and the addresses of the last run unless the configuration gives others.
    pub fn succeeding(
        now: Time,
        config: Arc<Config>,
        links: Links,
        seed: u64,
        last_id: Option<RouterId>,
        choices: Choices,
    ) -> Result<Self, NoRouterId> {
        let mut router = Self {
            router_id: interfaces::router_id(&config, &links, last_id)?,
            own_networks: OwnNetworks::default(),
            writes_networks: false,
            choices,
            history: History::default(),
            drains: Drains::default(),
            returning: BTreeSet::new(),
            drained: BTreeSet::new(),
            statics: Statics::default(),
            config,
            links,
            rib: Rib::default(),
            instances: BTreeMap::new(),
            review: None,
            inherited_until: None,
            keeps_inherited: true,
            changes: Vec::new(),
            random: fastrand::Rng::with_seed(seed),
        };
        router.statics.configure(&router.config);
        router.apply_config(now);
        Ok(router)
    }

    /// Applies the difference. The caller has seen to it that no router ID changes.
    pub fn reconfigure(&mut self, now: Time, config: Arc<Config>) {
        let old = std::mem::replace(&mut self.config, config);
        if (old.distances, &old.ospf, &old.ospf3, &old.instances)
            != (self.config.distances, &self.config.ospf, &self.config.ospf3, &self.config.instances)
        {
            self.review = Some(None);
        }
        if (old.distances, &old.static_routes) != (self.config.distances, &self.config.static_routes) {
            self.statics.configure(&self.config);
        }
        self.apply_config(now);
    }

    fn apply_config(&mut self, now: Time) {
        let config = self.config.clone();
        for instance in self.instances.values_mut().filter(|instance| instance.successor(&config).is_none()) {
            instance.retired = true;
            instance.ospf.configure(now, &instance.ospf.config().clone(), BTreeMap::new());
        }
        for (name, ospf) in config.all_instances() {
            let free = (0..=u8::MAX).find(|slot| !self.instances.contains_key(slot));
            if let (None, Some(slot)) = (self.instance(name), free) {
                let mut ospf =
                    Instance::new(now, ospf.router_id.unwrap_or(self.router_id), ospf.clone(), self.random.u64(..));
                ospf.inherit_addresses(self.choices.in_areas.remove(name).unwrap_or_default());
                self.instances.insert(
                    slot,
                    Named {
                        name: name.to_owned(),
                        ospf,
                        retired: false,
                        quotas: Default::default(),
                        conditions: BTreeMap::new(),
                    },
                );
            }
        }
        self.apply_links(now);
    }

    pub fn set_links(&mut self, now: Time, links: Links) {
        if links != self.links {
            // The kernel keeps its routes through an unlisted link that has no carrier, and so reports nothing.
            let had_carrier = |link: &Link| self.links.get(&link.index).is_none_or(|old| old.running);
            let has_changed = |link: &Link| had_carrier(link) != link.running && self.config.interface(link).is_none();
            if self.ospf().any(|ospf| ospf.config().redistribute.kernel.is_some()) && links.values().any(has_changed) {
                self.review = Some(None);
            }
            self.history.set_time(now);
            self.history.note_links(&self.links, &links, |link| self.config.interface(link).is_some());
            self.links = links;
            self.apply_links(now);
        }
    }

    fn apply_links(&mut self, now: Time) {
        self.history.set_time(now);
        let drained = self.drains.among(&self.links);
        if drained != self.drained {
            (self.drained, self.returning, self.review) = (drained, BTreeSet::new(), Some(None));
        }
        self.statics.resolve(&self.links, &self.drained);
        let addresses =
            BTreeSet::from_iter(self.links.values().flat_map(|link| &link.addresses).map(|address| address.local));
        for instance in self.instances.values_mut().filter(|instance| !instance.retired && !instance.ospf.is_stopped())
        {
            let Ok(config) = self.config.instance(&instance.name) else { continue };
            instance.ospf.set_addresses(&addresses);
            instance.ospf.set_drained(self.drains.router);
            let mut settings = interfaces::settings(
                &self.config,
                &instance.name,
                &self.links,
                instance.ospf.router_id(),
                &self.choices,
            );
            settings.iter_mut().for_each(|(index, settings)| settings.is_drained = self.drained.contains(index));
            interfaces::note_choices(&mut self.choices, &instance.name, &self.links, &settings);
            instance.ospf.configure(now, config, settings);
        }
        self.redistribute_own_networks();
    }

    /// Has it give its table the connected routes itself.
    pub fn write_networks(&mut self) {
        self.writes_networks = true;
        self.redistribute_own_networks();
    }

    /// For the next run.
    pub fn choices(&self) -> Choices {
        let having = self.instances.values().filter(|it| !it.ospf.own_addresses().is_empty());
        Choices {
            in_areas: having.map(|it| (it.name.clone(), it.ospf.own_addresses().clone())).collect(),
            ..self.choices.clone()
        }
    }

    /// The instances that the file puts any interface into.
    pub fn ospf_in_use(&mut self) -> impl Iterator<Item = &mut Instance> {
        let sections = self.config.interfaces.iter().flat_map(|(_, interface)| interface.ospf_sections());
        let names = BTreeSet::from_iter(sections.map(|section| &section.instance));
        self.instances.values_mut().filter(move |it| names.contains(&it.name)).map(|it| &mut it.ospf)
    }

    pub fn instance(&self, name: &str) -> Option<&Instance> {
        self.instances
            .values()
            .find(|instance| instance.name == name && !instance.retired)
            .map(|instance| &instance.ospf)
    }

    pub fn ospf(&self) -> impl Iterator<Item = &Instance> {
        self.instances.values().map(|instance| &instance.ospf)
    }

    pub fn ospf_mut(&mut self) -> impl Iterator<Item = &mut Instance> {
        self.instances.values_mut().map(|instance| &mut instance.ospf)
    }

    pub fn link_name(&self, index: IfIndex) -> String {
        self.links.get(&index).map_or_else(|| format!("if{}", index.0), |link| link.name.clone())
    }

    pub fn set_clock(&mut self, clock: AuthClock) {
        self.ospf_mut().for_each(|ospf| ospf.set_clock(clock));
    }

    /// Takes a route that the host has: a local, connected, kernel or inherited one.
    pub fn set_host_route(&mut self, now: Time, prefix: IpNet, source: Source, route: Option<Arc<Route>>) {
        if source == Source::Inherited && route.is_some() && self.inherited_until.is_none() {
            let longest =
                self.ospf().flat_map(|ospf| ospf.interfaces()).map(|interface| interface.config().dead()).max();
            self.inherited_until = Some(now + longest.unwrap_or_default() + CALM * 2);
        }
        self.history.set_time(now);
        self.offer(prefix, source, route, Why::Source);
    }

    fn offer(&mut self, prefix: IpNet, source: Source, route: Option<Arc<Route>>, why: Why) {
        self.set_candidate(prefix, source, route, why);
        self.rank_drained_statics(prefix);
    }

    fn set_candidate(&mut self, prefix: IpNet, source: Source, route: Option<Arc<Route>>, why: Why) {
        let offer = route.map(|route| (self.distance_for(prefix, source, &route), route));
        if let Choice::Changed { before } = self.rib.set(prefix, source, offer) {
            let after = self.rib.selected(prefix);
            self.history.note_route(prefix, [before.as_ref(), after], source, why);
            self.changes.push((prefix, after.cloned()));
            self.redistribute(prefix);
        } else if self.own_networks.contains(prefix) {
            // An address of our own is always the choice, and hides what is redistributed.
            self.redistribute(prefix);
        }
    }

    /// Takes an OSPF packet. Call [`Self::advance`] after one or several.
    pub fn receive(&mut self, now: Time, received: Received<'_>) {
        let transport = Family::of(received.source);
        let envelope = Envelope::parse(transport, received.payload).ok();
        // If no instance fits, the nearest one counts the packet and says why it is refused.
        let fit = |instance: &&mut Named| {
            let link = instance.ospf.interface(InterfaceId::Link(received.interface));
            let virtual_link =
                link.zip(envelope.filter(|it| it.area == AreaId::BACKBONE)).and_then(|(link, envelope)| {
                    instance.ospf.interface(InterfaceId::Virtual { transit: link.area(), peer: envelope.router_id })
                });
            let fits =
                |interface: &Interface| envelope.is_some_and(|it| it.instance_id == interface.config().instance_id());
            std::cmp::Reverse(virtual_link.or(link).map(fits))
        };
        if let Some(instance) =
            self.instances.values_mut().filter(|it| it.ospf.version().transport() == transport).min_by_key(fit)
        {
            instance.ospf.receive(now, received);
        }
    }

    /// Does what is due, or one slice of it.
    pub fn advance(&mut self, now: Time) {
        self.history.set_time(now);
        for (prefix, distance, route) in self.statics.take_slice(SLICE) {
            self.offer(prefix, Source::Static(distance), route, Why::Source);
        }
        for slot in Vec::from_iter(self.instances.keys().copied()) {
            let Some(instance) = self.instances.get_mut(&slot) else { continue };
            let was_restarting = instance.ospf.is_restarting();
            instance.ospf.advance(now);
            if was_restarting && !instance.ospf.is_restarting() {
                self.inherited_until = self.inherited_until.map(|_| now);
            }
            let whose = (slot, instance.ospf.version().family());
            instance.ospf.take_news().into_iter().for_each(|news| self.history.note_ospf(whose, news));
            for (prefix, route, trigger) in instance.ospf.take_routes() {
                self.offer(prefix, Source::Ospf(slot), route, Why::Ospf(trigger));
            }
        }
        for _ in 0..SLICE {
            let Some(prefix) = self.next_in_line() else { break };
            self.redistribute(prefix);
        }
        self.expire_inherited(now);
        self.review_slice();
    }

    /// A route that `max-prefixes` has held back, and now has room for.
    fn next_in_line(&self) -> Option<IpNet> {
        self.instances.values().find_map(|instance| instance.quotas.next_in_line())
    }

    /// Whether every interface that speaks has had an adjacency for a while, and its neighbors are reached.
    pub fn is_calm(&self, now: Time) -> bool {
        self.ospf().all(|ospf| {
            ospf.interfaces().filter(|interface| interface.speaks()).all(|interface| {
                // A neighbor's MinLSInterval can hold back the LSA with its link to us for seconds after it is Full.
                let is_reached =
                    |id| ospf.calculation().tree(interface.area()).is_some_and(|it| it.reachable_router(id).is_some());
                let mut full = interface.neighbors().iter().filter(|neighbor| neighbor.is_full());
                full.clone().all(|it| is_reached(it.router_id())) && full.any(|it| now - it.since() >= CALM)
            })
        })
    }

    /// Routes of an earlier run stand in until this one has learned its own.
    fn expire_inherited(&mut self, now: Time) {
        let Some(until) = self.inherited_until else { return };
        if (self.is_calm(now) || until <= now) && self.is_settled() && !self.ospf().any(Instance::is_exchanging) {
            (self.inherited_until, self.keeps_inherited, self.review) = (None, false, Some(None));
        } else if until <= now {
            self.inherited_until = Some(now + Duration::from_millis(100));
        }
    }

    fn review_slice(&mut self) {
        let Some(position) = self.review else { return };
        let slice: Vec<_> =
            self.rib.after(position).take(SLICE).map(|(prefix, candidates)| (prefix, candidates.to_vec())).collect();
        self.review = slice.last().map(|(prefix, _)| Some(*prefix));
        for (prefix, candidates) in slice {
            for Candidate { source, route, .. } in candidates {
                let stays = match source {
                    Source::Inherited => self.keeps_inherited,
                    Source::Ospf(slot) => self.instances.get(&slot).is_some_and(|instance| !instance.retired),
                    _ => true,
                };
                self.offer(prefix, source, stays.then_some(route), Why::Review);
            }
            self.redistribute(prefix);
        }
        if self.review.is_none() {
            self.instances.retain(|_, instance| !instance.retired);
            Vec::from_iter(self.instances.keys().copied()).into_iter().for_each(|slot| self.advertise_default(slot));
        }
    }

    pub fn has_pending_statics(&self) -> bool {
        self.statics.is_pending()
    }

    /// Whether the RIB holds all that the present input gives.
    pub fn is_settled(&self) -> bool {
        !self.statics.is_pending() && self.review.is_none() && self.ospf().all(Instance::is_settled)
    }

    /// When [`Self::advance`] is next needed; in the past while work is left.
    pub fn next_deadline(&self) -> Option<Time> {
        let busy = (self.statics.is_pending() || self.review.is_some() || self.next_in_line().is_some())
            .then_some(Time::START);
        earliest([busy, self.inherited_until].into_iter().chain(self.ospf().map(Instance::next_deadline)))
    }

    pub fn poll_transmit(&mut self) -> Option<Transmit> {
        self.ospf_mut().find_map(Instance::poll_transmit)
    }

    pub fn take_changes(&mut self) -> Vec<Change> {
        std::mem::take(&mut self.changes)
    }

    /// The adjacencies that `config` would take down, each with the cause.
    pub fn resets(&self, config: &Config, links: &Links) -> Vec<String> {
        let mut resets = Vec::new();
        for instance @ Named { name, ospf, .. } in self.instances.values() {
            let settings = interfaces::settings(config, name, links, ospf.router_id(), &self.choices);
            for (interface, neighbor) in ospf.neighbors() {
                let disagreement = |new: &_| interfaces::disagreement(interface, neighbor, new, ospf.clock().date);
                let cause = match (instance.successor(config), interface.id()) {
                    (None, _) => Some("its instance is removed".to_owned()),
                    (Some(new), InterfaceId::Virtual { transit, peer }) => {
                        match new.area(transit).virtual_links.iter().find(|link| link.router_id == peer) {
                            Some(link) if link.instance_id.is_some_and(|id| id != interface.config().instance_id()) => {
                                Some("the instance ID changes".to_owned())
                            }
                            Some(link) => disagreement(&link.as_interface()),
                            None => Some("the virtual link is removed".to_owned()),
                        }
                    }
                    (Some(new), InterfaceId::Link(index)) => match settings.get(&index) {
                        Some(settings) => interface
                            .reset_by(settings, new.area(settings.config.area).r#type)
                            .map(str::to_owned)
                            .or(disagreement(&settings.config)),
                        None => Some("OSPF no longer runs on the interface".to_owned()),
                    },
                };
                let version = if ospf.version().transport() == Family::Ipv6 { " (OSPFv3)" } else { "" };
                let (id, name) = (neighbor.router_id(), interface.name());
                resets.extend(cause.map(|cause| format!("{id} on {name}: {cause}{version}")));
            }
        }
        resets
    }
}
