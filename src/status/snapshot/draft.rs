//! A topology file while it is being put together: its routers, links and addresses.

use crate::net::{AreaId, Family, RouterId};
use ipnet::IpNet;
use serde_json::{Value, json};
use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv6Addr};

/// Each takes an interface of its router.
const MOST_NETWORKS: usize = 1000;

#[derive(Default)]
struct RouterDraft {
    keys: Value,
    interfaces: usize,
    networks: usize,
    /// The area of its loopback, and the addresses on that.
    loopback: Option<(AreaId, Vec<IpNet>)>,
}

pub struct Draft {
    family: Family,
    names: BTreeMap<RouterId, String>,
    routers: BTreeMap<RouterId, RouterDraft>,
    links: Vec<Value>,
    addresses: BTreeSet<IpAddr>,
    pub notes: BTreeSet<&'static str>,
}

/// How the ends of a link are numbered.
pub enum Numbering {
    Addresses(Vec<IpNet>),
    Subnet(IpNet),
    /// Nothing of it is advertised.
    Hidden,
}

/// Adds an item to a list that lacks it, or makes the list.
pub fn push(list: &mut Value, item: Value) {
    match list {
        Value::Array(items) if items.contains(&item) => {}
        Value::Array(items) => items.push(item),
        _ => *list = json!([item]),
    }
}

impl Draft {
    /// A router whose name does not suit a file, or is another's too, goes by its ID.
    pub fn new(family: Family, mut names: BTreeMap<RouterId, String>) -> Self {
        let mut counts = BTreeMap::<String, usize>::new();
        names.values().for_each(|name| *counts.entry(name.to_ascii_lowercase()).or_default() += 1);
        names.retain(|_, name| {
            let is_plain = name.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c)) && name.len() <= 48;
            is_plain && name.starts_with(|c: char| c.is_ascii_alphabetic()) && counts[&name.to_ascii_lowercase()] == 1
        });
        let (routers, links, addresses, notes) = Default::default();
        Self { family, names, routers, links, addresses, notes }
    }

    fn section(&self) -> &'static str {
        if self.family == Family::Ipv4 { "ospf" } else { "ospf3" }
    }

    fn name(&self, id: RouterId) -> String {
        self.names.get(&id).cloned().unwrap_or_else(|| id.to_string())
    }

    fn router(&mut self, id: RouterId) -> &mut RouterDraft {
        self.routers
            .entry(id)
            .or_insert_with(|| RouterDraft { keys: json!({"router-id": id}), ..RouterDraft::default() })
    }

    pub fn has(&self, id: RouterId) -> bool {
        self.routers.contains_key(&id)
    }

    /// Those at the top of a router's file.
    pub fn keys(&mut self, id: RouterId) -> &mut Value {
        &mut self.router(id).keys
    }

    pub fn ospf(&mut self, id: RouterId) -> &mut Value {
        let section = self.section();
        &mut self.keys(id)[section]
    }

    pub fn area(&mut self, id: RouterId, area: AreaId) -> &mut Value {
        &mut self.ospf(id)["areas"][area.to_string()]
    }

    fn numbered(&mut self, numbering: Numbering, ends: usize) -> Value {
        match numbering {
            Numbering::Addresses(all) if ends == 1 || all.iter().all(|it| self.addresses.insert(it.addr())) => {
                json!({"addresses": all})
            }
            Numbering::Addresses(_) => {
                self.notes.insert("An address that several links have is only on the first.");
                self.numbered(Numbering::Hidden, ends)
            }
            Numbering::Subnet(subnet) => json!({"subnet": subnet}),
            Numbering::Hidden if self.family == Family::Ipv6 => {
                let made_up = Ipv6Addr::from(0xfdff_ffff << 96 | (self.links.len() as u128) << 64);
                json!({"subnet": IpNet::new_assert(made_up.into(), 64), "prefix-suppression": true})
            }
            Numbering::Hidden => json!({"prefix-suppression": true}),
        }
    }

    /// Each end has its cost. Two are joined by a cable, unless it `is_lan`.
    pub fn add_link(&mut self, area: AreaId, ends: &[(RouterId, u16)], numbering: Numbering, is_lan: bool) {
        let Some(&(_, first_cost)) = ends.first() else { return };
        let mut link =
            json!({"ends": Vec::from_iter(ends.iter().map(|(id, _)| self.name(*id))), "cost": first_cost.max(1)});
        let section = self.section();
        for &(id, cost) in ends {
            let router = self.router(id);
            match ends.len() {
                _ if cost == first_cost => {}
                2 => link["reverse-cost"] = json!(cost.max(1)),
                _ => {
                    router.keys["interfaces"][format!("eth{}", router.interfaces)][section]["cost"] = json!(cost.max(1))
                }
            }
            router.interfaces += 1;
        }
        let numbering = self.numbered(numbering, ends.len());
        numbering.as_object().into_iter().flatten().for_each(|(key, value)| link[key] = value.clone());
        (area != AreaId::BACKBONE).then(|| link["area"] = json!(area));
        (is_lan && ends.len() == 2).then(|| link["network"] = json!("broadcast"));
        self.links.push(link);
    }

    /// A prefix that a router has at a cost.
    pub fn add_network(&mut self, id: RouterId, area: AreaId, prefix: IpNet, cost: u16) {
        let router = self.router(id);
        // Only a loopback has the cost 0.
        if cost == 0 && crate::net::is_host_prefix(prefix) && router.loopback.as_ref().is_none_or(|it| it.0 == area) {
            return router.loopback.get_or_insert((area, Vec::new())).1.push(prefix);
        }
        router.networks += 1;
        let has_room = router.networks <= MOST_NETWORKS;
        // The first address of an IPv6 subnet is that of all its routers.
        let host = prefix.hosts().nth(usize::from(prefix.addr().is_ipv6() && prefix.prefix_len() < 127));
        if let Some(host) = host.filter(|_| has_room && prefix.prefix_len() > 0) {
            let address = IpNet::new_assert(host, prefix.prefix_len());
            self.add_link(area, &[(id, cost)], Numbering::Addresses(vec![address]), false);
        } else {
            self.notes
                .insert("Some networks are left out: a default route, or those of a router beyond its first 1000.");
        }
    }

    /// A router that is not in the network.
    pub fn make_up(&mut self, role: &str) -> RouterId {
        let mut ids = (1..u32::MAX).rev().map(RouterId);
        let id = ids.find(|id| !self.has(*id)).unwrap_or(RouterId(1));
        self.names.insert(id, format!("made-up-{role}-{}", u32::MAX - id.0));
        self.router(id);
        id
    }

    pub fn finish(mut self) -> Value {
        let (section, mut routers) = (self.section(), serde_json::Map::new());
        let has_one_area = self.links.iter().all(|link| link.get("area").is_none());
        for (id, RouterDraft { mut keys, loopback, .. }) in std::mem::take(&mut self.routers) {
            let usual = (AreaId::BACKBONE, vec![IpNet::from(IpAddr::V4(id.into()))]);
            match loopback {
                Some(loopback) if loopback == usual && has_one_area => {}
                Some((area, addresses)) => {
                    keys["interfaces"]["lo"] = json!({"address": addresses, "ospf": null});
                    keys["interfaces"]["lo"][section] = json!({"area": area});
                }
                None => keys["interfaces"]["lo"] = json!({"ospf": null}),
            }
            routers.insert(self.name(id), keys);
        }
        json!({"routers": routers, "links": self.links})
    }
}
