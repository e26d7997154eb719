//! Builds networks in which any router may be crowfly, FRR or BIRD.
//!
//! Routers count from 1 and links from 0. Router N has the ID 10.255.0.N. Link K is `ethK` at every end,
//! with the address 10.0.K.N. The host of router N is 10.1.N.2, behind its `lan0`.

mod dialects;
mod plan;
mod speaker;

pub use plan::*;
pub use speaker::{Route, Speaker};

use super::{Crowfly, Namespace, host, ping, veth, wait_for};
use anyhow::{Result, ensure};
use std::collections::BTreeMap;
use std::ops::{Index, IndexMut};
use std::time::{Duration, Instant};

pub struct Network {
    running: BTreeMap<usize, Speaker>,
    plans: Vec<Plan>,
    hosts: BTreeMap<usize, Namespace>,
    switches: Vec<Namespace>,
    links: usize,
}

impl Index<usize> for Network {
    type Output = Plan;
    fn index(&self, router: usize) -> &Plan {
        &self.plans[router - 1]
    }
}

impl IndexMut<usize> for Network {
    fn index_mut(&mut self, router: usize) -> &mut Plan {
        &mut self.plans[router - 1]
    }
}

impl Network {
    pub fn of(kinds: &[Kind]) -> Result<Self> {
        let plan = |(number, &kind)| {
            Ok(Plan {
                kind,
                id: format!("10.255.0.{number}"),
                namespace: Namespace::new(&format!("r{number}"))?,
                ports: Vec::new(),
                areas: BTreeMap::new(),
                externals: None,
                graceful: false,
                tuned: false,
                installs: true,
                extra: serde_json::Value::Null,
                edits: Vec::new(),
            })
        };
        let plans = (1..).zip(kinds).map(plan).collect::<Result<_>>()?;
        Ok(Self { running: BTreeMap::new(), plans, hosts: BTreeMap::new(), switches: Vec::new(), links: 0 })
    }

    /// A line of routers, with a host at each end in the area of the link beside it.
    pub fn line(kinds: &[Kind], links: &[Link]) -> Result<Self> {
        let mut network = Self::of(kinds)?;
        for (router, link) in (1..).zip(links) {
            network.link(&[router, router + 1], *link)?;
        }
        network.add_host(1, links[0].area)?;
        network.add_host(kinds.len(), links[links.len() - 1].area)?;
        Ok(network)
    }

    pub fn routers(&self) -> std::ops::RangeInclusive<usize> {
        1..=self.plans.len()
    }

    /// Joins two routers by a cable, or more by a switch.
    pub fn link(&mut self, ends: &[usize], link: Link) -> Result<()> {
        let (number, name) = (self.links, format!("eth{}", self.links));
        self.links += 1;
        if let [near, far] = *ends {
            veth(&self[near].namespace, &name, &self[far].namespace, &name)?;
        } else {
            let switch = Namespace::new("switch")?;
            switch.bridge("lan", &ends.iter().map(|&end| (&self[end].namespace, &name[..])).collect::<Vec<_>>())?;
            self.switches.push(switch);
        }
        let address = |router: usize| match link.addressing {
            Addressing::Subnet => format!("10.0.{number}.{router}"),
            Addressing::Slash31 => format!("10.0.{number}.{}", u8::from(router != ends[0])),
            Addressing::Unnumbered => format!("10.255.0.{router}"),
        };
        for &router in ends {
            let neighbors: Vec<_> = ends.iter().filter(|&&end| end != router).map(|&end| address(end)).collect();
            let suffix = match link.addressing {
                Addressing::Subnet => "/24".to_owned(),
                Addressing::Slash31 => "/31".to_owned(),
                // BIRD must be told who is there.
                Addressing::Unnumbered if self[router].kind == Kind::Bird => format!(" peer {}", neighbors[0]),
                Addressing::Unnumbered => "/32".to_owned(),
            };
            self[router].namespace.address(&name, &(address(router) + &suffix))?;
            self.add_port(router, &name, link, neighbors);
        }
        Ok(())
    }

    /// Runs OSPF on an interface that already exists.
    pub fn add_port(&mut self, router: usize, name: &str, link: Link, neighbors: Vec<String>) {
        self[router].area(link.area);
        self[router].ports.push(Port { name: name.to_owned(), link, priority: 1, neighbors });
    }

    pub fn add_host(&mut self, router: usize, area: u32) -> Result<()> {
        self.hosts.insert(router, host(&self[router].namespace, "lan0", &format!("10.1.{router}"))?);
        self.add_port(router, "lan0", Link { area, cost: 1, ..LAN }, Vec::new());
        Ok(())
    }

    pub fn host(&self, router: usize) -> &Namespace {
        &self.hosts[&router]
    }

    pub fn start_router(&mut self, router: usize) -> Result<()> {
        self.running.insert(router, Speaker::start(&self[router])?);
        Ok(())
    }

    /// Starts the routers that do not run yet.
    pub fn start(&mut self) -> Result<()> {
        let idle: Vec<_> = self.routers().filter(|router| !self.running.contains_key(router)).collect();
        idle.into_iter().try_for_each(|router| self.start_router(router))
    }

    /// Starts, and waits until every host reaches every other.
    pub fn converge(&mut self) -> Result<()> {
        self.start()?;
        for (from, host) in &self.hosts {
            for to in self.hosts.keys().filter(|&to| to > from) {
                wait_for(&format!("host {from} to reach host {to}"), || ping(host, &format!("10.1.{to}.2")))?;
            }
        }
        Ok(())
    }

    pub fn speakers(&self) -> impl Iterator<Item = &Speaker> {
        self.running.values()
    }

    pub fn speaker(&self, router: usize) -> &Speaker {
        &self.running[&router]
    }

    pub fn speaker_mut(&mut self, router: usize) -> &mut Speaker {
        self.running.get_mut(&router).expect("the router runs")
    }

    pub fn crowfly(&self, router: usize) -> &Crowfly {
        let Speaker::Crowfly(crowfly) = self.speaker(router) else { panic!("router {router} is not crowfly") };
        crowfly
    }

    pub fn crowfly_mut(&mut self, router: usize) -> &mut Crowfly {
        let Speaker::Crowfly(crowfly) = self.speaker_mut(router) else { panic!("router {router} is not crowfly") };
        crowfly
    }

    /// Gives a running crowfly its plan as it is now.
    pub fn reload(&self, router: usize) -> Result<String> {
        self.crowfly(router).reload(&self[router].for_crowfly())
    }

    pub fn wait_adjacencies(&self, router: usize, count: usize) -> Result<()> {
        wait_for(&format!("{count} adjacencies at router {router}"), || {
            let full = self.speaker(router).adjacencies()?;
            ensure!(full == count, "{full} are Full");
            Ok(())
        })
    }

    /// Waits until these routers hold the same instances of the same LSAs, their own among them.
    pub fn wait_same_databases(&self, routers: &[usize]) -> Result<()> {
        wait_for("the databases to agree", || {
            let first = self.speaker(routers[0]).database()?;
            for &router in routers {
                let other = self.speaker(router).database()?;
                let differing: Vec<_> = first.symmetric_difference(&other).collect();
                ensure!(differing.is_empty(), "router {router} differs in {differing:x?}");
                ensure!(first.iter().any(|lsa| lsa.2 == self[router].id), "router {router} has no LSA");
            }
            Ok(())
        })
    }

    /// Waits until every link is Full and the databases of a single area have agreed, unchanged, for longer
    /// than a router may hold an LSA back.
    pub fn wait_quiet(&self) -> Result<()> {
        for router in self.routers() {
            self.wait_adjacencies(router, self[router].ports.iter().map(|port| port.neighbors.len()).sum())?;
        }
        let (mut known, mut since) = (Vec::new(), Instant::now());
        wait_for("the network to be quiet", || {
            let now = self.running.values().map(Speaker::database).collect::<Result<Vec<_>>>()?;
            if now != known {
                (known, since) = (now, Instant::now());
            }
            ensure!(known.iter().all(|database| *database == known[0]), "the databases differ: {known:x?}");
            ensure!(since.elapsed() > Duration::from_secs(6), "LSAs still change");
            Ok(())
        })
    }

    /// Waits until a router has a route of this type, cost and gateways.
    pub fn wait_route(&self, router: usize, prefix: &str, kind: &str, cost: u64, gateways: &[&str]) -> Result<()> {
        let wanted = Route { kind: kind.into(), cost, gateways: gateways.iter().map(|&via| via.into()).collect() };
        wait_for(&format!("router {router} to reach {prefix} by {wanted:?}"), || {
            let routes = self.speaker(router).routes()?;
            ensure!(routes.get(prefix) == Some(&wanted), "it has {routes:?}");
            Ok(())
        })
    }

    /// Makes a router's interface lose what arrives and what leaves, while it keeps its carrier.
    pub fn silence(&self, router: usize, interface: &str, silent: bool) -> Result<()> {
        let script = if silent {
            format!(
                "add table netdev silence; \
                 add chain netdev silence in {{ type filter hook ingress device {interface} priority 0; policy drop; }}; \
                 add chain netdev silence out {{ type filter hook egress device {interface} priority 0; policy drop; }}"
            )
        } else {
            "delete table netdev silence".to_owned()
        };
        super::output_of(self[router].namespace.command("nft").arg(script)).map(drop)
    }
}
