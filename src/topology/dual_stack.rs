//! `dual-stack: true`: an IPv6 twin for every IPv4 address, static route and OSPF section of a router.

use crate::config::yaml::{Node, Value, same_word};
use crate::config::{Base, Config, DEFAULT_INSTANCE, DEFAULT_OSPF3_INSTANCE, OspfInterface, PrefixRange};
use ipnet::IpNet;
use serde_json::{Value as Json, json};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

/// 2001:db8::, which is for documentation (RFC 3849).
const GLOBAL: u128 = 0x2001_0db8 << 96;
const LINK_LOCAL: u128 = 0xfe80 << 112;
/// What OSPFv3 does not have.
const ONLY_OSPF2: [&str; 4] = ["topologies", "topology-costs", "exclude-topologies", "rfc1583-compatibility"];

fn embedded(base: u128, address: Ipv4Addr) -> IpAddr {
    Ipv6Addr::from(base | u128::from(address.to_bits())).into()
}

/// 10.1.0.0/24 becomes 2001:db8::a01:0/120, so prefixes keep their order and what they hold. A default stays a default.
pub fn ipv6_twin(prefix: IpNet) -> Option<IpNet> {
    let IpNet::V4(prefix) = prefix else { return None };
    match prefix.prefix_len() {
        0 => Some(crate::net::Family::Ipv6.default_prefix()),
        length => IpNet::new(embedded(GLOBAL, prefix.addr()), 96 + length).ok(),
    }
}

fn twin_name(instance: &str) -> String {
    if instance == DEFAULT_INSTANCE { DEFAULT_OSPF3_INSTANCE.to_owned() } else { format!("{instance}6") }
}

/// The twin of a section, or of the value of `key` in one.
fn twin(key: &str, node: &Node) -> Json {
    let is = |word| same_word(key, word);
    match &node.value {
        Value::Empty | Value::Null => node.to_json(),
        Value::List(items) => items.iter().map(|item| twin(key, item)).collect(),
        Value::Map(_) if is("authentication") => twin_keys(node),
        Value::Map(entries) => {
            let kept = entries.iter().filter_map(|(key, value)| Some((key.text()?, value)));
            let kept = kept.filter(|(key, _)| !ONLY_OSPF2.iter().any(|word| same_word(key, word)));
            kept.map(|(inner, value)| {
                (if is("instances") { twin_name(inner) } else { inner.to_owned() }, twin(inner, value))
            })
            .collect()
        }
        Value::Text(text) if is("instance") => twin_name(text).into(),
        Value::Text(text) => match (text.parse::<IpNet>().ok().and_then(ipv6_twin), text.parse::<Ipv4Addr>()) {
            _ if is("prefix") && text.eq_ignore_ascii_case("default") => "::/0".into(),
            (Some(prefix), _) => json!(prefix),
            (_, Ok(address)) if is("via") => json!(embedded(GLOBAL, address)),
            (_, Ok(address)) if is("address") => json!(embedded(LINK_LOCAL, address)),
            _ => node.to_json(),
        },
    }
}

/// OSPFv3 has neither passwords nor MD5, so the same secrets go into HMAC-SHA-256 keys.
fn twin_keys(authentication: &Node) -> Json {
    let value = |key| authentication.child(key).map(|(_, value)| value.to_json());
    let Some((_, keys)) = authentication.child("keys") else {
        return json!({"keys": [{"id": 1, "algorithm": "hmac-sha-256", "secret": value("password"), "secret-file": value("password-file")}]});
    };
    let key = |key: &Node| {
        let mut key = key.clone();
        if key.child("algorithm").and_then(|(_, name)| name.text()).is_some_and(|name| same_word(name, "md5")) {
            key.merge(&Node::from_json(&json!({"algorithm": "hmac-sha-256"}), key.line));
        }
        key.to_json()
    };
    json!({"keys": Vec::from_iter(keys.items().iter().map(key))})
}

/// Adds the twins to a router's file, which reads as `config`. A section that the file already has for OSPFv3 stays.
pub fn add_twins(file: &mut Node, config: &Config) {
    let (mut more, section) = (json!({}), |key| file.child(key).map(|(_, value)| value));
    let entries = section("interfaces").map_or(&[][..], Node::entries);
    for ((selector, interface), (name, keys)) in config.interfaces.iter().zip(entries) {
        let (name, mut addresses) = (name.text().map_or(selector.to_string(), str::to_owned), Vec::new());
        for address in interface.address.iter().map(|address| address.0) {
            addresses.extend([Some(address), ipv6_twin(address)].into_iter().flatten());
        }
        // Neighbors that are listed are known by such an address.
        let lists_neighbors = interface.ospf.as_ref().is_some_and(|ospf: &OspfInterface| !ospf.neighbors.is_empty());
        let first = addresses.first().and_then(|address| crate::net::ipv4(address.addr())).filter(|_| lists_neighbors);
        addresses.extend(first.map(|first| IpNet::new_assert(embedded(LINK_LOCAL, first), 64)));
        more["interfaces"][&name] = json!({"address": addresses});
        if let Some((_, ospf)) = keys.child("ospf").filter(|_| interface.ospf.is_some() && interface.ospf3.is_empty()) {
            more["interfaces"][&name]["ospf3"] = Some(twin("ospf", ospf)).filter(Json::is_object).unwrap_or(json!({}));
        }
    }
    if let Some(ospf) = section("ospf").filter(|ospf| section("ospf3").is_none() && !ospf.entries().is_empty()) {
        more["ospf3"] = twin("ospf", ospf);
    }
    for (name, instance) in section("instances").map_or(&[][..], Node::entries) {
        let name = name.text().unwrap_or_default();
        if config.instance(name).is_ok_and(|instance| instance.family.is_none()) {
            more["instances"][twin_name(name)] =
                Some(twin(name, instance)).filter(Json::is_object).unwrap_or(json!({}));
            more["instances"][twin_name(name)]["family"] = "ipv6".into();
        }
    }
    for (name, rules) in config.policies.iter() {
        let twin = |range: &PrefixRange| {
            let (Base::Prefix(prefix), widen) = (&range.base, |length: u8| length + 96) else { return None };
            let le = range.le.map(widen).filter(|_| prefix.prefix_len() > 0 || range.le != Some(0));
            Some(PrefixRange { base: Base::Prefix(ipv6_twin(*prefix)?), ge: range.ge.map(widen), le })
        };
        let mut rules = rules.clone();
        rules.iter_mut().for_each(|rule| rule.prefix.extend(Vec::from_iter(rule.prefix.iter().filter_map(twin))));
        more["policies"][name] = json!(rules);
    }
    if let Some(routes) = section("static-routes") {
        let ipv4 =
            routes.items().iter().zip(&config.static_routes).filter(|(_, route)| route.prefix.0.addr().is_ipv4());
        more["static-routes"] =
            routes.items().iter().map(Node::to_json).chain(ipv4.map(|(route, _)| twin("", route))).collect();
    }
    file.merge(&Node::from_json(&more, file.line));
}
