//! SPF time on the Rocketfuel maps and on 10,000 routers.

mod externals;

use crate::report::Report;
use anyhow::{Context, Result, ensure};
use crowfly::internals::config::{OspfConfig, Selector};
use crowfly::internals::net::{AreaId, IfIndex, Time};
use crowfly::internals::ospf::calc::{Calculation, OwnArea, OwnLink, Root};
use crowfly::internals::ospf::database::{Database, Entry, Scope};
use crowfly::internals::ospf::wire::Version;
use crowfly::internals::ospf::wire::{Body, LinkType, Lsa, LsaKey, Options, RouterLink, RouterLsa, SequenceNumber};
use crowfly::internals::topology::{Link, NodeId, Topology};
use std::collections::BTreeSet;
use std::hint::black_box;
use std::net::Ipv4Addr;
use std::time::Instant;

pub const MAPS: [&str; 3] = ["rf3967", "rf1755", "rf1239"];
/// Each run calculates from another router.
const RUNS: usize = 21;

pub fn rocketfuel(folder: &str, map: &str) -> Result<Topology> {
    Topology::load(format!("{folder}/topologies/{map}_real_hard.graph").as_ref())
}

pub fn run(report: &mut Report) -> Result<()> {
    match std::env::var("CROWFLY_TEST_DATA") {
        Ok(folder) => MAPS.iter().try_for_each(|map| {
            let network = Network::of(&rocketfuel(&folder, map)?)
                .context("the map has a link that is no cable between two routers")?;
            measure(report, map, &network)
        })?,
        Err(_) => report.note("SPF was not timed on the Rocketfuel maps: CROWFLY_TEST_DATA is not set."),
    }
    measure(report, "a random graph", &Network::random(10_000))?;
    externals::run(report)
}

/// Routers by their numbers, and for each cable both of its ends with the cost from there.
struct Network {
    routers: usize,
    cables: Vec<[(usize, u16); 2]>,
}

impl Network {
    /// Connected, with four links at the average router.
    fn random(routers: usize) -> Self {
        let mut random = fastrand::Rng::with_seed(1);
        let cable = |router| {
            let (peer, cost) = (random.usize(..router), random.u16(1..100));
            [(router, cost), (peer, cost)]
        };
        Self { routers, cables: (1..routers).chain(1..routers).map(cable).collect() }
    }

    fn of(topology: &Topology) -> Option<Self> {
        let end = |link: &Link, side: usize| {
            let end = link.ends.get(side)?;
            let NodeId::Router(router) = end.node else { return None };
            let settings = topology.routers[router].config.interfaces.get(&Selector::Name(end.interface.clone()))?;
            Some((router, settings.ospf.as_ref()?.cost?))
        };
        let cables = topology.links.iter().map(|link| Some([end(link, 0)?, end(link, 1)?]));
        Some(Self { routers: topology.routers.len(), cables: cables.collect::<Option<_>>()? })
    }

    /// What each router would advertise once all its adjacencies were up.
    fn own_links(&self) -> Vec<Vec<OwnLink>> {
        let own = |link_type, id, data, metric, interface, gateway| OwnLink {
            link: RouterLink { link_type, id, data, neighbor_interface: 0, metric, other_metrics: Vec::new() },
            interface: IfIndex(interface),
            gateway,
        };
        let loopback = |router| vec![own(LinkType::STUB, id_of(router), Ipv4Addr::BROADCAST, 0, 1, None)];
        let mut links = Vec::from_iter((0..self.routers).map(loopback));
        for (interface, ends) in (2..).zip(&self.cables) {
            let address = |side: usize| Ipv4Addr::from((10 << 24) + 2 * interface + side as u32);
            for (near, far) in [(0, 1), (1, 0)] {
                let ((router, cost), peer, gateway) = (ends[near], id_of(ends[far].0), Some(address(far).into()));
                links[router].push(own(LinkType::POINT_TO_POINT, peer, address(near), cost, interface, gateway));
                links[router].push(own(LinkType::STUB, address(0), Ipv4Addr::from(!1), cost, interface, None));
            }
        }
        links
    }
}

fn id_of(router: usize) -> Ipv4Addr {
    Ipv4Addr::from(u32::from(Ipv4Addr::new(10, 255, 0, 1)) + router as u32)
}

fn measure(report: &mut Report, name: &str, network: &Network) -> Result<()> {
    let links = network.own_links();
    let mut database = Database::default();
    for (router, links) in links.iter().enumerate() {
        let body = Body::Router(RouterLsa {
            flags: Default::default(),
            links: links.iter().map(|own| own.link.clone()).collect(),
        });
        let body = Lsa::encode_body(Version::Two, &body, Options::EXTERNAL);
        let lsa = Lsa::new(
            Version::Two,
            LsaKey::router(id_of(router).into()),
            Options::EXTERNAL,
            SequenceNumber::INITIAL,
            &body,
        );
        database.insert(Scope::Area(AreaId::BACKBONE), Entry::new(lsa, Time::START));
    }
    let measure = format!("SPF on {name}: {} routers, {} links", links.len(), network.cables.len());
    let cases = [
        ("the tree", false, false),
        ("the tree and the alternates' trees", true, false),
        ("every route, with alternates", true, true),
    ];
    for (subject, fast_reroute, with_routes) in cases {
        let config = OspfConfig { fast_reroute, ..OspfConfig::default() };
        let mut times = Vec::new();
        for router in (0..RUNS).map(|run| run * links.len() / RUNS) {
            let areas = [(AreaId::BACKBONE, OwnArea { links: links[router].clone(), ..OwnArea::default() })].into();
            let root = Root { router_id: id_of(router).into(), areas, backbone_connection: true, ..Root::default() };
            let started = Instant::now();
            let calculation = Calculation::new(root, &config, &database);
            for prefix in BTreeSet::from_iter(calculation.prefixes().filter(|_| with_routes)) {
                black_box(calculation.route(&config, &database, prefix));
            }
            times.push(started.elapsed().as_secs_f64() * 1000.0);
            ensure!(calculation.routers() == links.len(), "the calculation did not reach every router of {name}");
        }
        report.figure(&measure, subject, "ms", &times);
    }
    Ok(())
}
