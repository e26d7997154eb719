//! A copy of the network as the database describes it, which events can change.

use super::{Event, LinkName};
use crate::config::{OspfConfig, Version};
use crate::net::{AreaId, IfIndex, RouterId, TopologyId};
use crate::ospf::Spare;
use crate::ospf::calc::{Calculation, OwnArea, OwnLink, OwnPrefix, Root};
use crate::ospf::database::{Database, Entry, Scope};
use crate::ospf::wire::{Body, LinkType, ListedPrefix, LsType, Lsa, LsaKey, PrefixLsa, RouterLink, RouterLsa};
use crate::routing::Router;
use ipnet::IpNet;
use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr};

#[derive(Clone)]
pub struct Network {
    pub version: Version,
    pub root: Root,
    pub database: Database,
    pub failed_interfaces: BTreeSet<IfIndex>,
    pub spares: Vec<Spare>,
}

/// One direction of a link, as the router at its near end advertises it.
struct End {
    area: AreaId,
    router: RouterId,
    link: RouterLink,
    /// For a link of our own.
    own: Option<(IfIndex, Option<IpAddr>)>,
}

impl Network {
    /// An event that names what the database lacks is an error.
    pub fn apply(&mut self, event: &Event, router: &Router, topology: TopologyId) -> Result<(), String> {
        match event {
            Event::FailRouter(id) => self.fail_router(*id)?,
            Event::FailLink(name) | Event::Cost(name, _) if let Some(index) = self.only_has_prefixes(name, router) => {
                let cost = if let Event::Cost(_, cost) = event { Some(*cost) } else { None };
                for area in self.root.areas.values_mut() {
                    area.prefixes.retain_mut(|own| {
                        own.interface != index || cost.map(|cost| own.listed.metric = cost).is_some()
                    });
                }
                self.failed_interfaces.extend(cost.is_none().then_some(index));
            }
            Event::FailLink(name) if let Some(index) = self.without_ospf(name, router) => {
                self.failed_interfaces.insert(index);
            }
            Event::FailLink(name) => self.named(name, router)?.iter().for_each(|end| self.fail_link(end)),
            Event::Cost(name, cost) => {
                self.named(name, router)?.iter().for_each(|end| self.set_cost(end, topology, *cost));
            }
        }
        self.fail_spares(event);
        let has_spare = |area: AreaId| self.spares.iter().any(|spare| spare.area == area);
        self.root.areas.retain(|id, area| !area.links.is_empty() || !area.prefixes.is_empty() || has_spare(*id));
        let backbone = self.root.areas.get(&AreaId::BACKBONE).into_iter().flat_map(|area| &area.links);
        self.root.backbone_connection &=
            has_spare(AreaId::BACKBONE) || backbone.into_iter().any(|own| own.link.link_type != LinkType::STUB);
        Ok(())
    }

    /// The interface that is named, if it is up and no LSA of this family has anything of it, as with an uplink.
    fn without_ospf(&self, name: &LinkName, router: &Router) -> Option<IfIndex> {
        let link =
            router.links.values().find(|link| link.running && *name == LinkName::Interface(link.name.clone()))?;
        let kin = router.ospf().filter(|ospf| ospf.version().family() == self.version.family());
        let mut areas = kin.flat_map(|ospf| ospf.calculation().root().areas.values());
        let has_it = |area: &OwnArea| {
            area.links.iter().any(|own| own.interface == link.index)
                || area.prefixes.iter().any(|own| own.interface == link.index)
        };
        (!areas.any(has_it)).then_some(link.index)
    }

    /// The interface that is named, if OSPFv3 advertises prefixes for it and no link.
    fn only_has_prefixes(&self, name: &LinkName, router: &Router) -> Option<IfIndex> {
        let index = router.links.values().find(|link| *name == LinkName::Interface(link.name.clone()))?.index;
        let has_prefixes = self.root.areas.values().flat_map(|area| &area.prefixes).any(|own| own.interface == index);
        (has_prefixes && self.named(name, router).is_err()).then_some(index)
    }

    fn router_lsa(&self, area: AreaId, router: RouterId) -> Option<RouterLsa> {
        self.database.router(Scope::Area(area), self.version, router)
    }

    pub fn router_keys(&self, scope: Scope, router: RouterId) -> Vec<LsaKey> {
        self.database.live_of_router(scope, self.version, router).map(Lsa::key).collect()
    }

    /// The intra-area-prefix-LSAs in which an OSPFv3 router lists its own prefixes.
    fn prefix_lsas(&self, area: AreaId, router: RouterId) -> Vec<(LsaKey, PrefixLsa)> {
        let lsas = self
            .database
            .live(Scope::Area(area), LsType::INTRA_AREA_PREFIX)
            .filter(|lsa| lsa.key().advertising_router == router);
        let own = |lsa: &Lsa| match lsa.body() {
            Ok(Body::Prefixes(body)) if body.referenced.ls_type == LsType::ROUTER => Some((lsa.key(), body)),
            _ => None,
        };
        lsas.filter_map(own).collect()
    }

    fn prefixes(&self, area: AreaId, router: RouterId) -> impl Iterator<Item = ListedPrefix> + use<> {
        self.prefix_lsas(area, router).into_iter().flat_map(|(_, body)| body.prefixes)
    }

    /// The prefixes on an OSPFv3 point-to-point link. The LSAs of other routers do not say which link a prefix is on,
    /// so there it is those that both ends have at the link's cost.
    fn prefixes_on(&self, end: &End) -> Vec<IpNet> {
        let listed: Vec<_> = match end.own {
            _ if end.link.link_type != LinkType::POINT_TO_POINT => Vec::new(),
            Some((interface, _)) => {
                let own = self.root.areas.get(&end.area).into_iter().flat_map(|area| &area.prefixes);
                own.filter(|own| own.interface == interface).map(|own| own.listed).collect()
            }
            None => {
                let far = Vec::from_iter(self.prefixes(end.area, end.link.id.into()).map(|listed| listed.prefix));
                self.prefixes(end.area, end.router)
                    .filter(|it| it.metric == end.link.metric && far.contains(&it.prefix))
                    .collect()
            }
        };
        listed.iter().map(|listed| listed.prefix).collect()
    }

    /// Runs `keep` on each of a router's OSPFv3 prefixes, which it may change.
    fn edit_prefixes(&mut self, end: &End, keep: impl Fn(&mut ListedPrefix) -> bool) {
        if let Some(own) = self.root.areas.get_mut(&end.area).filter(|_| end.router == self.root.router_id) {
            own.prefixes.retain_mut(|own| keep(&mut own.listed));
        }
        for (key, mut body) in self.prefix_lsas(end.area, end.router) {
            body.prefixes.retain_mut(|listed| keep(listed));
            self.replace(Scope::Area(end.area), key, &Body::Prefixes(body));
        }
    }

    /// The calculation as another router of `area` would do it, as far as costs go.
    pub fn seen_from(&self, router: RouterId, area: AreaId, config: &OspfConfig) -> Option<Calculation> {
        let RouterLsa { flags, links } = self.router_lsa(area, router)?;
        let links = links.into_iter().map(|link| OwnLink { link, interface: IfIndex(1), gateway: None }).collect();
        let prefixes = self.prefixes(area, router).map(|listed| OwnPrefix { listed, interface: IfIndex(1) }).collect();
        let root =
            Root { router_id: router, areas: [(area, OwnArea { flags, links, prefixes })].into(), ..Root::default() };
        Some(Calculation::new(root, config, &self.database))
    }

    fn ends(&self, router: RouterId) -> Vec<End> {
        let mut ends = Vec::new();
        for (&area, own) in &self.root.areas {
            let end = |link, own| End { area, router, link, own };
            if router == self.root.router_id {
                ends.extend(own.links.iter().map(|own| end(own.link.clone(), Some((own.interface, own.gateway)))));
            } else {
                ends.extend(
                    self.router_lsa(area, router).into_iter().flat_map(|lsa| lsa.links).map(|link| end(link, None)),
                );
            }
        }
        ends
    }

    fn known(&self, router: RouterId) -> Result<Vec<End>, String> {
        let ends = Some(self.ends(router)).filter(|ends| !ends.is_empty());
        ends.ok_or_else(|| format!("{router} is not a router in any area that this router is attached to"))
    }

    fn named(&self, name: &LinkName, router: &Router) -> Result<Vec<End>, String> {
        let (mut ends, missing);
        match name {
            LinkName::Interface(name) => {
                let index = router.links.values().find(|link| link.name == *name).map(|link| link.index);
                ends = self.ends(self.root.router_id);
                ends.retain(|end| end.own.map(|(interface, _)| interface) == index);
                missing = format!("{name:?} is not an interface that is up in this OSPF instance");
            }
            LinkName::Between(near, far) => {
                let far_ends = self.known(*far)?;
                let shares = |end: &End, other: &End| {
                    (other.area, other.link.link_type, other.link.network_name())
                        == (end.area, LinkType::TRANSIT, end.link.network_name())
                };
                ends = self.known(*near)?;
                ends.retain(|end| match end.link.link_type {
                    LinkType::TRANSIT => near != far && far_ends.iter().any(|other| shares(end, other)),
                    kind => kind.leads_to_router() && end.link.id == Ipv4Addr::from(*far),
                });
                missing = format!("no link joins {near} to {far}");
            }
        }
        if ends.is_empty() { Err(missing) } else { Ok(ends) }
    }

    /// Runs `keep` on each of a router's links, which it may change.
    fn edit(&mut self, end: &End, keep: impl Fn(&mut RouterLink) -> bool) {
        let router = end.router;
        if let Some(own) = self.root.areas.get_mut(&end.area).filter(|_| router == self.root.router_id) {
            own.links.retain_mut(|own| keep(&mut own.link));
        }
        let scope = Scope::Area(end.area);
        for key in self.router_keys(scope, router) {
            if let Some(Ok(Body::Router(mut body))) = self.database.get(scope, key).map(|entry| entry.lsa.body()) {
                body.links.retain_mut(|link| keep(link));
                self.replace(scope, key, &Body::Router(body));
            }
        }
    }

    pub fn replace(&mut self, scope: Scope, key: LsaKey, body: &Body) {
        if let Some(old) = self.database.get(scope, key).filter(|old| old.is_live()) {
            let (options, sequence) = (old.lsa.options(), old.lsa.header().sequence);
            let lsa = Lsa::new(self.version, key, options, sequence, &Lsa::encode_body(self.version, body, options));
            self.database.insert(scope, Entry::new(lsa, old.installed));
        }
    }

    /// The other direction of a point-to-point link. Parallel links are told apart by their subnets.
    fn way_back(&self, end: &End) -> Option<End> {
        let mut back = self.ends(end.link.id.into());
        back.retain(|other| (other.area, other.link.link_type) == (end.area, end.link.link_type));
        back.retain(|other| end.link.link_type.leads_to_router() && other.link.id == Ipv4Addr::from(end.router));
        let stubs = self.ends(end.router);
        let is_opposite = |other: &End| {
            stubs.iter().any(|stub| is_subnet_of(&stub.link, end.link.data) && holds(&stub.link, other.link.data))
                || end.own.is_some_and(|(_, gateway)| gateway == Some(other.link.data.into()))
                || (self.version != Version::Two && end.link.neighbor_interface == other.link.data.to_bits())
        };
        back.into_iter().min_by_key(|other| !is_opposite(other))
    }

    /// Both ends lose a point-to-point link and its subnet. A shared network loses only this router.
    fn fail_link(&mut self, end: &End) {
        let (back, prefixes) = (self.way_back(end), self.prefixes_on(end));
        for (near, far) in [(Some(end), back.as_ref()), (back.as_ref(), Some(end))] {
            let Some(near) = near else { continue };
            let is_on_wire = |link: &RouterLink| {
                near.link.link_type == LinkType::POINT_TO_POINT
                    && (is_subnet_of(link, near.link.data) || far.is_some_and(|far| holds(link, far.link.data)))
            };
            self.edit(near, |link| *link != near.link && !is_on_wire(link));
            self.edit_prefixes(near, |listed| !prefixes.contains(&listed.prefix));
            self.failed_interfaces.extend(near.own.map(|(interface, _)| interface));
        }
    }

    fn set_cost(&mut self, end: &End, topology: TopologyId, cost: u16) {
        let prefixes = self.prefixes_on(end);
        self.edit_prefixes(end, |listed| {
            listed.metric = if prefixes.contains(&listed.prefix) { cost } else { listed.metric };
            true
        });
        let has_subnet = end.link.link_type == LinkType::POINT_TO_POINT;
        self.edit(end, |link| {
            if *link == end.link || (has_subnet && is_subnet_of(link, end.link.data)) {
                let own = link.other_metrics.iter_mut().filter(|(id, _)| *id == topology.0).map(|(_, metric)| metric);
                let ordinary = (topology == TopologyId::DEFAULT).then_some(&mut link.metric);
                own.chain(ordinary).for_each(|metric| *metric = cost);
            }
            true
        });
    }

    /// Its neighbours keep their side of each link, as when it hangs or is behind a switch.
    fn fail_router(&mut self, id: RouterId) -> Result<(), String> {
        if id == self.root.router_id {
            return Err(format!("{id} is this router: ask one of its neighbors"));
        }
        let mut found = false;
        for scope in self.database.scopes() {
            let summaries = self.database.live_for_boundary(scope, id).map(Lsa::key);
            for key in Vec::from_iter(summaries.chain(self.router_keys(scope, id))) {
                found |= self.database.remove(scope, key).is_some();
            }
        }
        if found { Ok(()) } else { self.known(id).map(drop) }
    }
}

fn holds(link: &RouterLink, address: Ipv4Addr) -> bool {
    link.stub().is_some_and(|prefix| prefix.contains(&IpAddr::V4(address)))
}

/// A host route is no subnet: an unnumbered link borrows a loopback's address, which outlives it.
fn is_subnet_of(link: &RouterLink, address: Ipv4Addr) -> bool {
    holds(link, address) && link.data != Ipv4Addr::BROADCAST
}
