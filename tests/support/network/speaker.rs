//! A running router of any kind, and what it knows, in one form.

use super::plan::{Externals, Kind, Plan};
use crate::support::{Bird, Crowfly, Frr, crowfly};
use anyhow::{Context, Result};
use serde_json::Value;
use std::collections::{BTreeMap, BTreeSet};

pub enum Speaker {
    Crowfly(Crowfly),
    Frr(Frr),
    Bird(Bird),
}

/// An LSA's type, ID, advertising router, sequence number and checksum.
pub type Lsa = (u64, String, String, u32, u32);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Route {
    /// As crowfly names it.
    pub kind: String,
    /// For a type 2 external, its own metric.
    pub cost: u64,
    pub gateways: BTreeSet<String>,
}

const MAX_AGE: u64 = 3600;

fn text(value: &Value) -> String {
    value.as_str().unwrap_or_default().to_owned()
}

fn items(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}

fn entries(value: &Value) -> impl Iterator<Item = (&String, &Value)> {
    value.as_object().into_iter().flatten()
}

fn hex(digits: &str) -> Result<u32> {
    Ok(u32::from_str_radix(digits.trim_start_matches("0x"), 16)?)
}

fn number(value: &Value) -> Result<u32> {
    value.as_i64().map_or_else(|| hex(&text(value)), |number| Ok(number as u32))
}

impl Speaker {
    pub fn start(plan: &Plan) -> Result<Self> {
        let namespace = &plan.namespace;
        Ok(match plan.kind {
            Kind::Crowfly => Self::Crowfly(crowfly(namespace, &plan.for_crowfly())?),
            Kind::Bird => Self::Bird(Bird::start(namespace, &plan.for_bird())?),
            Kind::Frr => {
                if let Some(Externals { prefixes, gateway, .. }) = &plan.externals {
                    let route = |prefix| match gateway {
                        Some(gateway) => format!("route replace {prefix} via {gateway}\n"),
                        None => format!("route replace blackhole {prefix}\n"),
                    };
                    plan.namespace.ip(&prefixes.iter().map(route).collect::<String>())?;
                }
                Self::Frr(Frr::start(namespace, &plan.for_frr(), plan.for_bfdd().as_deref())?)
            }
        })
    }

    /// How many neighbours are Full.
    pub fn adjacencies(&self) -> Result<usize> {
        match self {
            Self::Crowfly(router) => router.adjacencies(),
            Self::Frr(frr) => Ok(frr.ask("show ip ospf neighbor")?.matches(" Full/").count()),
            Self::Bird(bird) => Ok(bird.ask("show ospf neighbors")?.matches("Full/").count()),
        }
    }

    /// How many BFD sessions are up.
    pub fn bfd_sessions(&self) -> Result<usize> {
        Ok(match self {
            Self::Crowfly(router) => {
                items(&router.show("neighbors")?).filter(|one| text(&one["bfd"]).eq_ignore_ascii_case("up")).count()
            }
            Self::Frr(frr) => frr.ask_daemon("bfdd", "show bfd peers")?.matches("Status: up").count(),
            Self::Bird(bird) => bird.ask("show bfd sessions")?.matches(" Up ").count(),
        })
    }

    /// The live LSAs of types 1 to 7, in all areas.
    pub fn database(&self) -> Result<BTreeSet<Lsa>> {
        let mut lsas = BTreeSet::new();
        let mut add = |age: Option<u64>, lsa: Lsa| lsas.extend((age < Some(MAX_AGE) && lsa.0 <= 7).then_some(lsa));
        match self {
            Self::Crowfly(router) => {
                for lsa in items(&router.show("database")?) {
                    let kind = lsa["type"].as_u64().context("no type")?;
                    let (id, router) = (text(&lsa["id"]), text(&lsa["advertising_router"]));
                    add(lsa["age"].as_u64(), (kind, id, router, number(&lsa["sequence"])?, number(&lsa["checksum"])?));
                }
            }
            Self::Frr(frr) => {
                let all = frr.json("show ip ospf database")?;
                let scopes = entries(&all["areas"]).map(|(_, area)| area).chain([&all]);
                let lists = [
                    (1, "router"),
                    (2, "network"),
                    (3, "summary"),
                    (4, "asbrSummary"),
                    (5, "asExternal"),
                    (7, "nssaExternal"),
                ];
                for (scope, (kind, name)) in scopes.flat_map(|scope| lists.map(|list| (scope, list))) {
                    for lsa in items(&scope[format!("{name}LinkStates")]) {
                        let (id, router) = (text(&lsa["lsId"]), text(&lsa["advertisedRouter"]));
                        let (sequence, checksum) = (number(&lsa["sequenceNumber"])?, number(&lsa["checksum"])?);
                        add(lsa["lsaAge"].as_u64(), (kind, id, router, sequence, checksum));
                    }
                }
            }
            Self::Bird(bird) => {
                for line in bird.ask("show ospf lsadb")?.lines() {
                    if let [kind, id, router, sequence, age, checksum] = line.split_whitespace().collect::<Vec<_>>()[..]
                    {
                        add(
                            age.parse().ok(),
                            (hex(kind)?.into(), id.into(), router.into(), hex(sequence)?, hex(checksum)?),
                        );
                    }
                }
            }
        }
        Ok(lsas)
    }

    /// OSPF's routes through other routers, by prefix.
    pub fn routes(&self) -> Result<BTreeMap<String, Route>> {
        let mut routes = BTreeMap::new();
        match self {
            Self::Crowfly(router) => {
                for route in items(&router.show("routes")?).filter(|route| text(&route["type"]).contains('-')) {
                    let gateways = items(&route["next_hops"]).map(|hop| text(&hop["via"])).collect();
                    let cost = route["cost"].as_u64().context("no cost")?;
                    routes.insert(text(&route["prefix"]), Route { kind: text(&route["type"]), cost, gateways });
                }
            }
            Self::Frr(frr) => {
                for (prefix, route) in entries(&frr.json("show ip ospf route")?) {
                    let (kind, cost) = match text(&route["routeType"]).trim() {
                        "N" => ("intra-area", "cost"),
                        "N IA" => ("inter-area", "cost"),
                        "N E1" => ("external-1", "cost"),
                        "N E2" => ("external-2", "type2cost"),
                        _ => continue,
                    };
                    let gateways =
                        items(&route["nexthops"]).filter_map(|hop| Some(hop["ip"].as_str()?.trim().into())).collect();
                    let cost = route[cost].as_u64().context("no cost")?;
                    routes.insert(prefix.clone(), Route { kind: kind.into(), cost, gateways });
                }
            }
            Self::Bird(bird) => routes = bird_routes(&bird.ask("show route protocol ospf1")?)?,
        }
        routes.retain(|_, route| !route.gateways.is_empty() && !route.gateways.contains(""));
        Ok(routes)
    }

    pub fn processes(&self) -> Vec<&crate::support::Process> {
        match self {
            Self::Crowfly(router) => vec![&router.process],
            Self::Frr(frr) => frr.processes().collect(),
            Self::Bird(bird) => vec![&bird.process],
        }
    }
}

/// Reads lines such as `10.9.0.0/24 unicast [ospf1 12:00:00.000] * E2 (150/10/20) [10.255.0.1]` and
/// the `via` lines under them.
fn bird_routes(table: &str) -> Result<BTreeMap<String, Route>> {
    let mut routes: Vec<(String, Route)> = Vec::new();
    for line in table.lines() {
        match line.split_inclusive(')').next().unwrap_or_default().split_whitespace().collect::<Vec<_>>()[..] {
            ["via", gateway, ..] => drop(routes.last_mut().context("no route")?.1.gateways.insert(gateway.into())),
            [prefix, "unicast", .., kind, metrics] => {
                let kind = match kind {
                    "I" => "intra-area",
                    "IA" => "inter-area",
                    "E1" => "external-1",
                    _ => "external-2",
                };
                let cost = metrics.trim_end_matches(')').rsplit('/').next().unwrap_or_default().parse()?;
                routes.push((prefix.into(), Route { kind: kind.into(), cost, gateways: BTreeSet::new() }));
            }
            _ => {}
        }
    }
    Ok(routes.into_iter().collect())
}
