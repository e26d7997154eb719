//! Why a route may have changed, in words: what a new LSA or a change to our own links says that is new.

use super::root::Root;
use crate::net::{IfIndex, RouterId, Time};
use crate::ospf::wire::{Body, LinkType, LsAge, LsType, Lsa, RouterLink};
use ipnet::IpNet;
use rustc_hash::FxHashMap;
use std::collections::BTreeMap;
use std::fmt;
use std::net::Ipv4Addr;

/// Of the changes that one SPF run takes in.
const MOST_DESCRIBED: usize = 3;
/// Of the prefixes that wait for their calculation.
const MOST_NAMED: usize = 8192;

/// Something that an LSA lists. A link has its Link Data, and one of ours its interface.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Item {
    ToRouter(Ipv4Addr, Ipv4Addr, Option<IfIndex>),
    ToNetwork(Ipv4Addr, Ipv4Addr, Option<IfIndex>),
    Member(RouterId),
    Prefix(IpNet),
}

/// Each with its cost.
type Items = BTreeMap<Item, u16>;

fn item_of(link: &RouterLink, interface: Option<IfIndex>) -> Option<(Item, u16)> {
    let item = match link.link_type {
        LinkType::STUB => Item::Prefix(link.stub()?),
        LinkType::TRANSIT => Item::ToNetwork(link.id, link.data, interface),
        _ => Item::ToRouter(link.id, link.data, interface),
    };
    Some((item, link.metric))
}

fn items_in(lsa: &Lsa) -> Items {
    match lsa.body().ok().filter(|_| lsa.age != LsAge::MAX) {
        Some(Body::Router(body)) => body.links.iter().filter_map(|link| item_of(link, None)).collect(),
        Some(Body::Network(body)) => body.routers.iter().map(|router| (Item::Member(*router), 0)).collect(),
        Some(Body::Prefixes(body)) => body.prefixes.iter().map(|it| (Item::Prefix(it.prefix), it.metric)).collect(),
        _ => Items::new(),
    }
}

fn own_items(root: &Root) -> Items {
    let links = root.areas.values().flat_map(|area| &area.links).filter_map(|it| item_of(&it.link, Some(it.interface)));
    let prefixes = root.areas.values().flat_map(|area| &area.prefixes);
    links.chain(prefixes.map(|own| (Item::Prefix(own.listed.prefix), own.listed.metric))).collect()
}

/// The weightiest difference, and how many others there are. `names` are those of our interfaces.
fn difference(old: &Items, new: &Items, names: &[&BTreeMap<IfIndex, String>]) -> String {
    let on = |interface: Option<IfIndex>| {
        names.iter().find_map(|names| names.get(&interface?)).map(|name| format!(" on {name}")).unwrap_or_default()
    };
    let name = |item: &Item| match *item {
        Item::ToRouter(id, _, interface) => format!("its link to {id}{}", on(interface)),
        Item::ToNetwork(id, _, interface) => format!("its link to the network of {id}{}", on(interface)),
        Item::Member(id) => format!("the router {id}"),
        Item::Prefix(prefix) => prefix.to_string(),
    };
    let gone = old.keys().filter(|item| !new.contains_key(item)).map(|item| (item, "is gone".to_owned()));
    let come = new.keys().filter(|item| !old.contains_key(item)).map(|item| (item, "is new".to_owned()));
    let costs = new.iter().filter_map(|(item, cost)| {
        old.get(item).filter(|was| *was != cost).map(|was| (item, format!("has gone from the cost {was} to {cost}")))
    });
    let mut all = gone.chain(come).chain(costs);
    match (all.next(), all.count()) {
        (None, _) => "its role or its next hops have changed".to_owned(),
        (Some((item, what)), 0) => format!("{} {what}", name(item)),
        (Some((item, what)), 1) => format!("{} {what}, with 1 more change", name(item)),
        (Some((item, what)), more) => format!("{} {what}, with {more} more changes", name(item)),
    }
}

pub fn of_lsa(old: Option<&Lsa>, new: &Lsa) -> String {
    let key = new.key();
    let name = match key.ls_type {
        LsType::NETWORK => key.to_string(),
        _ => format!("{}-LSA of {}", key.ls_type.name(), key.advertising_router),
    };
    match old.filter(|old| old.age != LsAge::MAX) {
        _ if new.age == LsAge::MAX => format!("the {name} is withdrawn"),
        None => format!("the {name} is new"),
        Some(old) => format!("{name}: {}", difference(&items_in(old), &items_in(new), &[])),
    }
}

pub fn of_root(old: &Root, new: &Root) -> String {
    format!("this router: {}", difference(&own_items(old), &own_items(new), &[&new.names, &old.names]))
}

/// What one SPF run has taken in.
#[derive(Clone, Debug, Default)]
pub struct Reasons {
    described: Vec<String>,
    others: usize,
    /// When our own links first changed, if they did.
    pub own_change: Option<Time>,
}

impl Reasons {
    pub(super) fn add(&mut self, describe: impl FnOnce() -> String) {
        match self.described.len() {
            MOST_DESCRIBED => self.others += 1,
            _ => self.described.push(describe()),
        }
    }
}

impl fmt::Display for Reasons {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let others = (self.others > 0).then(|| format!("and {} more LSAs", self.others));
        f.write_str(&Vec::from_iter(self.described.iter().cloned().chain(others)).join("; "))
    }
}

/// Why a prefix was calculated again.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Trigger {
    Spf,
    /// A summary or an external names it.
    Lsa {
        ls_type: LsType,
        router: RouterId,
        is_withdrawn: bool,
        is_new: bool,
    },
    /// More of those have come at once than are told apart.
    Burst,
}

impl fmt::Display for Trigger {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Spf => f.write_str("the shortest paths have changed"),
            Self::Burst => f.write_str("thousands of summaries or externals have changed at once"),
            Self::Lsa { ls_type, router, is_withdrawn, is_new } => {
                let verb = [(is_withdrawn, "withdrawn"), (is_new, "sent")].into_iter().find(|it| it.0);
                write!(f, "{router} has {} its {}-LSA", verb.map_or("changed", |it| it.1), ls_type.name())
            }
        }
    }
}

/// The LSAs that have put prefixes into the backlog.
#[derive(Default)]
pub struct Triggers {
    named: FxHashMap<IpNet, Trigger>,
    has_overflowed: bool,
}

impl Triggers {
    pub(super) fn note(&mut self, prefix: IpNet, old: Option<&Lsa>, new: &Lsa) {
        self.has_overflowed |= self.named.len() == MOST_NAMED;
        if self.named.len() < MOST_NAMED {
            let (key, is_new) = (new.key(), old.is_none_or(|old| old.age == LsAge::MAX));
            let (ls_type, router, is_withdrawn) = (key.ls_type, key.advertising_router, new.age == LsAge::MAX);
            self.named.insert(prefix, Trigger::Lsa { ls_type, router, is_withdrawn, is_new });
        }
    }

    pub fn take(&mut self, prefix: IpNet) -> Trigger {
        let named = if self.named.is_empty() { None } else { self.named.remove(&prefix) };
        named.unwrap_or(if self.has_overflowed { Trigger::Burst } else { Trigger::Spf })
    }
}
