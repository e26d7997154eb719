//! A random OSPFv3 network in which some routers are crowfly has the same routes as one in which all are FRR.

use crate::support::*;
use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use std::collections::{BTreeMap, BTreeSet};

const ROUTERS: usize = 6;

/// One end of a cable.
#[derive(Debug)]
struct Port {
    name: String,
    area: u8,
    cost: u16,
    network: &'static str,
}

/// For each router and prefix, the interfaces that the kernel's route leaves by.
type Tables = BTreeMap<(usize, String), BTreeSet<String>>;

struct Network {
    routers: (Vec<Crowfly>, Vec<Frr>),
    namespaces: Vec<Namespace>,
}

/// Routers 0 to 3 are a ring with a chord in the backbone. Routers 4 and 5 are in area 1, behind two of those.
fn cable(random: &mut fastrand::Rng, namespaces: &[Namespace]) -> Result<Vec<Vec<Port>>> {
    let (chord, borders) = (random.usize(..2), random.choose_multiple(0..4, 2));
    let backbone = [(0, 1), (1, 2), (2, 3), (3, 0), (chord, chord + 2)].map(|ends| (ends, 0));
    let outer = [(borders[0], 4), (4, 5), (5, borders[1])].map(|ends| (ends, 1));
    // FRR's ospf6d misses some of the equal paths between areas, so no two paths cost the same.
    let mut costs = Vec::from_iter((0..16).map(|bit| 1 << bit));
    random.shuffle(&mut costs);
    let mut ports = Vec::from_iter((0..ROUTERS).map(|_| Vec::new()));
    for (number, ((near, far), area)) in backbone.into_iter().chain(outer).enumerate() {
        let (name, network) =
            (format!("eth{number}"), if random.u8(..3) == 0 { "broadcast" } else { "point-to-point" });
        veth(&namespaces[near], &name, &namespaces[far], &name)?;
        for end in [near, far] {
            ports[end].push(Port {
                name: name.clone(),
                area,
                cost: costs.pop().context("there are 16 ends")?,
                network,
            });
        }
    }
    Ok(ports)
}

fn start_crowfly(namespace: &Namespace, number: usize, ports: &[Port]) -> Result<Crowfly> {
    let mut file = json!({"router-id": format!("1.1.1.{}", number + 1), "ospf3": {"redistribute": {"kernel": {}}}});
    file["interfaces"]["lan"]["ospf3"] = json!({"area": ports[0].area, "passive": true, "cost": 1});
    for Port { name, area, cost, network } in ports {
        file["interfaces"][name]["ospf3"] = json!({"area": area, "cost": cost, "network": network, "hello-interval": 1, "dead-interval": 6, "retransmit-interval": 2});
    }
    crowfly(namespace, &file.to_string())
}

fn start_frr(namespace: &Namespace, number: usize, ports: &[Port]) -> Result<Frr> {
    let mut config = format!(
        "router ospf6\n ospf6 router-id 1.1.1.{}\n redistribute kernel\nexit\n\
         interface lan\n ipv6 ospf6 area {}\n ipv6 ospf6 passive\n ipv6 ospf6 cost 1\n",
        number + 1,
        ports[0].area
    );
    for Port { name, area, cost, network } in ports {
        config += &format!(
            "interface {name}\n ipv6 ospf6 area {area}\n ipv6 ospf6 cost {cost}\n ipv6 ospf6 network {network}\n \
             ipv6 ospf6 hello-interval 1\n ipv6 ospf6 dead-interval 6\n ipv6 ospf6 retransmit-interval 2\n"
        );
    }
    namespace.sysctl("net.ipv6.conf.all.forwarding", "1")?;
    let mut frr = Frr::start_zebra(namespace)?;
    frr.run("ospf6d", &config).map(|()| frr)
}

impl Network {
    fn start(seed: u64, is_mixed: bool) -> Result<Self> {
        let random = &mut fastrand::Rng::with_seed(seed);
        let namespaces = (0..ROUTERS).map(|_| Namespace::new("router")?.with_ipv6()).collect::<Result<Vec<_>>>()?;
        let (ports, ours) = (cable(random, &namespaces)?, random.choose_multiple(0..ROUTERS, 4));
        // FRR's ospf6d does not prefer a path to a boundary router outside the backbone (RFC 2328 §16.4.1).
        let in_backbone = (0..ROUTERS).filter(|router| ports[*router].iter().all(|port| port.area == 0));
        println!("crowfly is {ours:?} of {ports:?}");
        namespaces[random.choice(Vec::from_iter(in_backbone)).context("two are")?]
            .ip("route add blackhole 2001:db8:e::/48")?;
        let mut routers = (Vec::new(), Vec::new());
        for (number, (namespace, ports)) in namespaces.iter().zip(&ports).enumerate() {
            veth(namespace, "lan", namespace, "end")?;
            namespace.address("lan", &format!("2001:db8:{}::1/64 nodad", number + 1))?;
            match is_mixed && ours.contains(&number) {
                true => routers.0.push(start_crowfly(namespace, number, ports)?),
                false => routers.1.push(start_frr(namespace, number, ports)?),
            }
        }
        Ok(Self { routers, namespaces })
    }

    fn tables(&self) -> Result<Tables> {
        let mut tables = Tables::new();
        for (number, namespace) in self.namespaces.iter().enumerate() {
            for route in serde_json::from_str::<Vec<Value>>(&namespace.sh("ip -6 -json route show proto ospf")?)? {
                let hops = route["nexthops"].as_array().map_or(std::slice::from_ref(&route), |hops| hops);
                let exits = hops.iter().filter_map(|hop| hop["dev"].as_str()).map(str::to_owned).collect();
                tables.insert((number, route["dst"].as_str().context("a route has no prefix")?.to_owned()), exits);
            }
        }
        Ok(tables)
    }
}

/// Returns false if one of FRR's daemons has died, as ospf6d now and then does even among its own kind.
fn agrees_while_frr_lives(seed: u64) -> Result<bool> {
    let mut networks = [Network::start(seed, true)?, Network::start(seed, false)?];
    let agree = |networks: &mut [Network; 2]| {
        wait_for("the tables to agree", || {
            if networks.iter_mut().flat_map(|network| &mut network.routers.1).any(Frr::has_lost_a_daemon) {
                return Ok(false);
            }
            let (ours, theirs) = (networks[0].tables()?, networks[1].tables()?);
            // Each router learns the LANs of the others, and all but one learn the external.
            ensure!(theirs.len() == ROUTERS * ROUTERS - 1, "FRR has {} routes", theirs.len());
            let differing = Vec::from_iter(theirs.iter().filter(|(key, exits)| ours.get(key) != Some(exits)));
            ensure!(ours == theirs, "FRR has {differing:?}, and the mixed network has {ours:?}");
            Ok(true)
        })
    };
    agree(&mut networks)?;
    networks.iter().try_for_each(|network| network.namespaces[0].ip("link set eth0 down").map(drop))?;
    agree(&mut networks)
}

fn agrees_with_frr(seed: u64) -> Result<()> {
    ensure!(agrees_while_frr_lives(seed)? || agrees_while_frr_lives(seed)?, "a daemon of FRR has died in both tries");
    Ok(())
}

crate::cases! {
    agrees_with_frr_on_seed_1: agrees_with_frr(1);
    agrees_with_frr_on_seed_2: agrees_with_frr(2);
}
