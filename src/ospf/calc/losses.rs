//! Which links a new LSA, or a change to our own links, has taken away.

use super::root::Root;
use crate::net::RouterId;
use crate::ospf::wire::{Body, LinkType, LsAge, Lsa, RouterLink};
use rustc_hash::FxHashSet;

/// A link by the IDs of the two routers or networks that it joins, so that both its ends give it the same name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LinkName(u32, u32);

impl LinkName {
    pub fn between(one: u32, other: u32) -> Self {
        Self(one.min(other), one.max(other))
    }
}

/// Each with its Link Data, which tells parallel links apart.
type Links = FxHashSet<(LinkName, u32)>;

fn between_routers<'a>(router: RouterId, links: impl IntoIterator<Item = &'a RouterLink>) -> Links {
    let links = links.into_iter().filter(|link| link.link_type != LinkType::STUB);
    links.map(|link| (LinkName::between(router.0, link.id.into()), link.data.into())).collect()
}

fn lost(old: Links, new: &Links) -> Vec<LinkName> {
    old.difference(new).map(|(name, _)| *name).collect()
}

fn links_in(lsa: &Lsa) -> Links {
    match lsa.body().ok().filter(|_| lsa.age != LsAge::MAX) {
        Some(Body::Router(body)) => between_routers(lsa.key().advertising_router, &body.links),
        Some(Body::Network(body)) => {
            body.routers.iter().map(|router| (LinkName::between(router.0, lsa.network_name().0.into()), 0)).collect()
        }
        _ => Links::default(),
    }
}

/// For a router-LSA or a network-LSA.
pub fn lost_in_lsa(old: Option<&Lsa>, new: &Lsa) -> Vec<LinkName> {
    old.map_or_else(Vec::new, |old| lost(links_in(old), &links_in(new)))
}

pub fn lost_in_root(old: &Root, new: &Root) -> Vec<LinkName> {
    let links = |root: &Root| {
        let all = root.areas.values().flat_map(|area| &area.links).map(|own| &own.link);
        between_routers(root.router_id, all)
    };
    lost(links(old), &links(new))
}
