//! The one builder: a simulated network whose routers, routes and packets go by name.

use crate::twin;
use crowfly::internals::config::{Config, yaml};
use crowfly::internals::net::{Family, IfIndex, RouterId};
use crowfly::internals::ospf::database::Scope;
use crowfly::internals::ospf::wire::{Envelope, LsType, Lsa, LsaKey, Origin, Packet, Version, all_spf_routers};
use crowfly::internals::ospf::{Instance, Interface, InterfaceId, auth};
use crowfly::internals::routing::Drains;
use crowfly::internals::sim::{Frame, Network};
use crowfly::internals::topology::{Action, Topology};
use serde_json::{Value, json};
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

/// `lo` is the first interface.
pub const ETH0: IfIndex = IfIndex(2);

pub struct Net {
    network: Network,
    /// Each router's configuration, as edited so far.
    files: Vec<yaml::Node>,
    twin: Option<Network>,
}

pub struct Sent {
    pub by: usize,
    pub frame: Frame,
    pub packet: Packet,
}

impl std::ops::Deref for Net {
    type Target = Network;

    fn deref(&self) -> &Network {
        &self.network
    }
}

impl std::ops::DerefMut for Net {
    fn deref_mut(&mut self) -> &mut Network {
        &mut self.network
    }
}

/// The topology that links such as `"A-B 4, B-C 1/3 area=1"` describe (1/3 is a cost each way), under more YAML.
pub fn graph(links: &str, more: &str) -> String {
    let mut routers = BTreeMap::new();
    let link = |text: &str| {
        let mut words = text.split_whitespace();
        let ends = Vec::from_iter(words.next().unwrap().split('-'));
        routers.extend(ends.iter().map(|end| (end.to_string(), json!({}))));
        let mut link = json!({"ends": ends});
        for word in words {
            match (word.split_once('='), word.split_once('/')) {
                (Some((key, value)), _) => link[key] = value.into(),
                (_, Some((there, back))) => (link["cost"], link["reverse-cost"]) = (there.into(), back.into()),
                _ => link["cost"] = word.into(),
            }
        }
        link
    };
    let links: Vec<Value> = links.split(',').map(link).collect();
    let mut tree = yaml::Node::from_json(&json!({"routers": routers, "links": links}), 1);
    tree.merge(&yaml::parse(more).unwrap());
    tree.to_json().to_string()
}

pub fn parsed(frame: &Frame) -> Packet {
    Envelope::parse(Family::of(frame.source), &frame.payload).unwrap().packet().unwrap()
}

impl Net {
    /// A converged network, from the arguments of [`graph`].
    pub fn start(links: &str, more: &str) -> Self {
        Self::cold(links, more).converged()
    }

    /// The same before anything has been sent.
    pub fn cold(links: &str, more: &str) -> Self {
        let text = graph(links, more);
        Self { twin: twin::of(&text), ..Self::of(Topology::parse(&text).unwrap(), 1) }
    }

    pub fn of(topology: Topology, seed: u64) -> Self {
        let files = topology.routers.iter().map(|router| yaml::parse(&router.text).unwrap()).collect();
        Self { network: Network::new(topology, seed), files, twin: None }
    }

    #[track_caller]
    pub fn converged(mut self) -> Self {
        self.settle();
        self
    }

    #[track_caller]
    pub fn settle(&mut self) {
        if !self.converge() {
            let restless = self.nodes.iter().filter(|node| !node.is_at_rest()).flat_map(|node| &node.router);
            let neighbors = restless.flat_map(|router| router.ospf()).map(|ospf| {
                let each = ospf
                    .neighbors()
                    .map(|(_, peer)| (peer.router_id(), peer.state(), Vec::from_iter(peer.retransmissions().keys())));
                (ospf.router_id(), Vec::from_iter(each))
            });
            panic!(
                "no convergence at {:?}, routes last changed at {:?}: {:?}",
                self.now,
                self.last_route_change,
                Vec::from_iter(neighbors)
            );
        }
        if let Some(twin) = &mut self.twin {
            assert!(twin.converge(), "the dual-stack twin does not converge");
            twin::assert_twins(twin);
        }
    }

    pub fn apply(&mut self, action: &Action) {
        self.network.apply(action);
        self.twin.iter_mut().for_each(|twin| twin.apply(action));
    }

    pub fn wait(&mut self, seconds: f64) {
        self.twin.iter_mut().for_each(|twin| twin.run_for(Duration::from_secs_f64(seconds)));
        self.run_for(Duration::from_secs_f64(seconds));
    }

    pub fn node(&self, name: &str) -> usize {
        self.topology.router_named(name).unwrap()
    }

    pub fn id(&self, name: &str) -> RouterId {
        self.topology.routers[self.node(name)].id
    }

    pub fn loopback(&self, name: &str) -> std::net::IpAddr {
        self.id(name).0.to_be_bytes().into()
    }

    pub fn ospf(&self, name: &str) -> &Instance {
        self.nodes[self.node(name)].router.as_ref().unwrap().instance("default").unwrap()
    }

    pub fn eth0(&self, name: &str) -> &Interface {
        self.ospf(name).interface(InterfaceId::Link(ETH0)).unwrap()
    }

    /// Such as `intra-area 7 via B C`; `none` without a route. A router's name stands for its loopback.
    pub fn route(&self, from: &str, to: &str) -> String {
        self.route_in(None, from, to)
    }

    pub fn route_in(&self, topology: Option<&str>, from: &str, to: &str) -> String {
        let prefix = to.parse().unwrap_or_else(|_| self.loopback(to).into());
        let Some(route) = self.routes(self.node(from), topology).into_iter().find(|route| route.prefix == prefix)
        else {
            return "none".to_owned();
        };
        let hops = route.next_hops.into_iter().map(|hop| {
            let name = hop.router.or(hop.via.map(|via| via.to_string())).unwrap_or(hop.interface);
            name + &hop.weight.map(|weight| format!("*{weight}")).unwrap_or_default()
        });
        let mut hops = Vec::from_iter(hops.chain(route.action));
        hops.sort();
        let forward = route.forward_cost.map(|cost| format!("/{cost}")).unwrap_or_default();
        format!("{} {}{forward} via {}", route.r#type, route.cost, hops.join(" "))
    }

    /// Such as `B Full, C 2-Way`.
    pub fn neighbors(&self, name: &str) -> String {
        let name_of =
            |id| self.topology.routers.iter().find(|router| router.id == id).map_or("?", |router| &router.name);
        let listed =
            self.ospf(name).neighbors().map(|(_, peer)| format!("{} {}", name_of(peer.router_id()), peer.state()));
        let mut listed = Vec::from_iter(listed);
        listed.sort();
        listed.join(", ")
    }

    /// The live LSAs of a type that `holder` has from `origin`.
    pub fn lsas(&self, holder: &str, ls_type: LsType, origin: &str) -> Vec<Lsa> {
        let held = self.ospf(holder).database().after(None).filter(|(_, _, entry)| entry.is_live());
        let wanted = held.filter(|(_, key, _)| (key.ls_type, key.advertising_router) == (ls_type, self.id(origin)));
        wanted.map(|(.., entry)| entry.lsa.clone()).collect()
    }

    pub fn holds(&self, holder: &str, key: LsaKey) -> bool {
        self.ospf(holder).database().after(None).any(|(_, other, _)| other == key)
    }

    pub fn dropped(&self, name: &str, reason: &str) -> u64 {
        self.ospf(name).counters().dropped.get(reason).copied().unwrap_or(0)
    }

    pub fn adjacencies_lost(&self) -> u64 {
        let instances = self.nodes.iter().flat_map(|node| &node.router).flat_map(|router| router.ospf());
        instances.map(|ospf| ospf.counters().adjacencies_lost).sum()
    }

    /// `ends` as in [`graph`], or a link's name.
    pub fn link(&self, ends: &str) -> usize {
        self.topology.link_between(&Vec::from_iter(ends.split('-'))).unwrap()
    }

    #[track_caller]
    pub fn set_link(&mut self, ends: &str, up: bool) {
        let link = self.link(ends);
        self.apply(&Action::Link { link, up });
        self.settle();
    }

    #[track_caller]
    pub fn set_router(&mut self, name: &str, up: bool) {
        let router = self.node(name);
        self.apply(&Action::Router { router, up });
        self.settle();
    }

    /// Makes these the drains of a router: `router`, and names of interfaces. Time does not pass.
    pub fn drain(&mut self, name: &str, what: &str) {
        let (router, interfaces): (Vec<_>, Vec<_>) =
            what.split_whitespace().map(str::to_owned).partition(|it| it == "router");
        let (node, drains) =
            (self.node(name), Drains { router: !router.is_empty(), interfaces: interfaces.into_iter().collect() });
        for network in [&mut self.network].into_iter().chain(&mut self.twin) {
            network.with_router(node, |now, router| router.set_drains(now, drains.clone()));
        }
    }

    /// Reloads a router with `yaml` laid over its file. Time does not pass.
    pub fn edit(&mut self, name: &str, yaml: &str) {
        let node = self.node(name);
        self.files[node].merge(&yaml::parse(yaml).unwrap());
        let config = Config::from_node(&self.files[node], &|_| unreachable!()).unwrap();
        self.reconfigure(node, config.into());
        self.twin.take_if(|_| twin::is_unsuited(yaml));
        self.twin.iter_mut().for_each(|twin| twin.reconfigure(node, twin::config(&self.files[node]).into()));
    }

    /// Keeps every packet sent from now on.
    pub fn record(&mut self) -> Rc<RefCell<Vec<Sent>>> {
        let log = Rc::new(RefCell::new(Vec::new()));
        let kept = log.clone();
        self.tap = Some(Box::new(move |_, by, frame| {
            kept.borrow_mut().push(Sent { by, frame: frame.clone(), packet: parsed(frame) });
            true
        }));
        log
    }

    /// Hands `to` an update as if `from` had sent it, both being on each other's eth0.
    pub fn inject(&mut self, from: &str, to: &str, lsas: &[Lsa]) {
        let sender = self.eth0(from);
        let mut payload = Packet::Update(lsas.to_vec()).encode(Origin {
            version: Version::Two,
            router_id: self.id(from),
            area: sender.area(),
            instance_id: 0,
        });
        auth::seal(&mut payload, sender.config().authentication.as_ref(), self.ospf(from).clock());
        let frame = Frame {
            source: sender.address(),
            destination: all_spf_routers(Family::Ipv4),
            ttl: 1,
            payload: payload.into(),
        };
        let node = self.node(to);
        self.arrive(node, ETH0, frame);
    }

    /// Every two fully adjacent routers hold the same instances in the scopes that they share.
    #[track_caller]
    pub fn assert_synchronized(&self) {
        let running = || self.nodes.iter().flat_map(|node| &node.router).flat_map(|router| router.ospf());
        let contents = |ospf: &Instance, scope| {
            let live =
                ospf.database().scope_after(scope, None).filter(|(_, entry)| entry.age(self.now).seconds() < 3590);
            Vec::from_iter(live.map(|(key, entry)| (key, entry.lsa.header().sequence, entry.lsa.header().checksum)))
        };
        for ospf in running() {
            for (interface, neighbor) in ospf.neighbors().filter(|(_, neighbor)| neighbor.is_full()) {
                let peer = running()
                    .find(|peer| (peer.router_id(), peer.version()) == (neighbor.router_id(), ospf.version()))
                    .unwrap();
                let normal =
                    ospf.config().area(interface.area()).r#type == crowfly::internals::config::AreaType::Normal;
                for scope in [Scope::Area(interface.area())].into_iter().chain(normal.then_some(Scope::As)) {
                    let routers = (ospf.router_id(), peer.router_id());
                    assert_eq!(contents(ospf, scope), contents(peer, scope), "{scope:?} differs between {routers:?}");
                }
            }
        }
    }
}

/// Asserts a table of `(from, to, route)`.
#[track_caller]
pub fn assert_routes(net: &Net, expected: &[(&str, &str, &str)]) {
    let found = Vec::from_iter(expected.iter().map(|(from, to, _)| format!("{from} to {to}: {}", net.route(from, to))));
    assert_eq!(found, Vec::from_iter(expected.iter().map(|(from, to, route)| format!("{from} to {to}: {route}"))));
}

/// A router's keys for redistributing blackhole routes to `prefixes`, by a rule such as `{metric: 5}`.
pub fn announcing(prefixes: &[&str], rule: &str) -> String {
    let routes = Vec::from_iter(prefixes.iter().map(|prefix| json!({"prefix": prefix, "blackhole": true})));
    format!("{{static-routes: {}, ospf: {{redistribute: {{static: {rule}}}}}}}", json!(routes))
}
