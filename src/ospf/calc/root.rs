//! The router at the root of the shortest-path trees, with its own links.

use crate::config::{OspfConfig, Policy, Ruling};
use crate::net::{AreaId, Family, IfIndex, Route, RouterId};
use crate::ospf::wire::{ListedPrefix, RouterFlags, RouterLink};
use ipnet::IpNet;
use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

/// A link of our own, as it is advertised, with the way out that it stands for.
#[derive(Clone, Debug, PartialEq)]
pub struct OwnLink {
    pub link: RouterLink,
    /// [`VIRTUAL`] for a virtual link.
    pub interface: IfIndex,
    pub gateway: Option<IpAddr>,
}

/// A prefix that this router advertises as its own.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct OwnPrefix {
    pub listed: ListedPrefix,
    pub interface: IfIndex,
}

/// The addresses of the routers on our links, by our interface, their router ID and their Interface ID.
pub type Gateways = BTreeMap<(IfIndex, RouterId, u32), IpAddr>;

/// The interface of a next hop that §16.3 has yet to resolve.
pub const VIRTUAL: IfIndex = IfIndex(0);

/// The interface of one of `stub-networks`.
pub const NOWHERE: IfIndex = IfIndex(u32::MAX);

/// Our router-LSA for one actively attached area.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct OwnArea {
    pub flags: RouterFlags,
    pub links: Vec<OwnLink>,
    /// Only in OSPFv3, whose router-LSA has no stub links.
    pub prefixes: Vec<OwnPrefix>,
}

/// The calculating router. It comes from the interfaces, so that no LSA throttle delays a route.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Root {
    pub router_id: RouterId,
    pub areas: BTreeMap<AreaId, OwnArea>,
    /// RFC 3509 §2.1: it has a fully adjacent neighbor in the backbone.
    pub backbone_connection: bool,
    /// Every address of the host. None of them can be a gateway.
    pub addresses: BTreeSet<IpAddr>,
    /// `None` where the Link Data of a router-LSA is the address itself, as in OSPFv2.
    pub gateways: Option<Gateways>,
    /// Of our interfaces, for the policies.
    pub names: BTreeMap<IfIndex, String>,
    /// The drained interfaces whose links are not listed, although they work.
    pub left_out: BTreeSet<IfIndex>,
    /// Those in which all our links are drained.
    pub drained_areas: BTreeSet<AreaId>,
}

impl Root {
    pub fn judge<'a>(&self, policy: &'a Policy, prefix: IpNet, route: &Route) -> Ruling<'a> {
        policy.judge(prefix, route, |index| self.names.get(&index).map(String::as_str))
    }

    /// What `install` says of a route. It has no say on our own networks, or on the discard routes of our ranges.
    pub fn install_ruling<'a>(&self, config: &'a OspfConfig, prefix: IpNet, route: &Route) -> Option<Ruling<'a>> {
        let (policy, hops) = (config.install.as_ref()?, route.path.target.next_hops());
        let is_ours = || {
            route.advertisers.contains(&self.router_id)
                || self.addresses.range(prefix.network()..=prefix.broadcast()).next().is_some()
        };
        let is_own = hops.is_empty() || (hops.iter().any(|hop| hop.via.is_none()) && is_ours());
        (!is_own).then(|| self.judge(policy, prefix, route))
    }

    pub fn refuses(&self, config: &OspfConfig, prefix: IpNet, route: &Route) -> bool {
        self.install_ruling(config, prefix, route).is_some_and(|ruling| ruling.permit().is_none())
    }

    /// The route as `install` leaves it. One of `stub-networks` leads nowhere, and is no route.
    pub fn installed(&self, config: &OspfConfig, prefix: IpNet, mut route: Arc<Route>) -> Option<Arc<Route>> {
        route.path.target.next_hops().iter().all(|hop| hop.interface != NOWHERE).then_some(())?;
        let Some(ruling) = self.install_ruling(config, prefix, &route) else { return Some(route) };
        if let Some(set) = Some(ruling.permit()?).filter(|set| !set.is_empty()) {
            let route = Arc::make_mut(&mut route);
            (route.tag, route.distance) = (set.tag.unwrap_or(route.tag), set.distance);
            route.preferred_source = set.preferred_source.of(Family::of_prefix(prefix));
        }
        Some(route)
    }

    /// The next hop to a router on one of our links, given the Link Data of its own link to there.
    pub fn gateway(&self, interface: IfIndex, router: RouterId, link_data: Ipv4Addr) -> Option<IpAddr> {
        let Some(gateways) = &self.gateways else { return Some(link_data.into()) };
        gateways.get(&(interface, router, link_data.into())).copied()
    }

    /// RFC 3509 §2.1, in Cisco's interpretation.
    pub fn is_border(&self) -> bool {
        self.areas.len() > 1 && self.areas.contains_key(&AreaId::BACKBONE)
    }
}
