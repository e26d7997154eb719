//! Random multi-area networks give the same routing tables with crowfly as with FRR.

use crate::cases;
use crate::support::network::{AreaType, Kind, LAN, Link, Medium, Network, P2P, Route};
use crate::support::wait_for;
use anyhow::{Context, Result, ensure};
use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

const BACKBONE: [usize; 3] = [1, 2, 3];
/// Each area's number and its own routers.
const AREAS: [(u32, [usize; 2]); 2] = [(1, [4, 5]), (2, [6, 7])];

/// Few different costs make many equal paths.
fn join(network: &mut Network, random: &mut fastrand::Rng, ends: &[usize], area: u32) -> Result<()> {
    let medium = if ends.len() > 2 || random.u8(..4) == 0 { LAN } else { P2P };
    network.link(ends, Link { area, dead: 6, ..medium })?;
    for &end in ends {
        // FRR misses a next hop where a LAN of its own is as near through another router (RFC 2328 §16.1.1),
        // so no sum of costs equals the cost onto a LAN.
        let costs = if medium.medium == Medium::Broadcast { [5, 5, 5, 22] } else { [5, 10, 15, 20] };
        network[end].ports.last_mut().context("no port")?.link.cost = costs[random.usize(..4)];
    }
    Ok(())
}

/// Joins routers by a LAN or a random tree, and perhaps one link more.
fn mesh(network: &mut Network, random: &mut fastrand::Rng, mut routers: Vec<usize>, area: u32) -> Result<()> {
    random.shuffle(&mut routers);
    let on_lan = if random.u8(..3) == 0 { 3 } else { 2 };
    join(network, random, &routers[..on_lan], area)?;
    for newcomer in on_lan..routers.len() {
        let ends = [routers[newcomer], routers[random.usize(..newcomer)]];
        join(network, random, &ends, area)?;
    }
    random.shuffle(&mut routers);
    if random.bool() { join(network, random, &routers[..2], area) } else { Ok(()) }
}

fn generate(seed: u64, kind: Kind) -> Result<Network> {
    let random = &mut fastrand::Rng::with_seed(seed);
    let mut network = Network::of(&[kind; 7])?;
    mesh(&mut network, random, BACKBONE.to_vec(), 0)?;
    BACKBONE.iter().try_for_each(|&router| network.add_host(router, 0))?;
    let mut boundaries = BACKBONE.to_vec();
    for (area, inside) in AREAS {
        let count = random.usize(1..=2);
        let borders = random.choose_multiple(BACKBONE, count);
        let members = [&borders[..], &inside].concat();
        mesh(&mut network, random, members.clone(), area)?;
        inside.iter().try_for_each(|&router| network.add_host(router, area))?;
        let kind = [AreaType::Normal, AreaType::Normal, AreaType::Stub, AreaType::Nssa][random.usize(..4)];
        members.iter().for_each(|&member| network[member].area(area).kind = kind);
        let no_summary = kind == AreaType::Stub && random.bool();
        let range = random.bool().then(|| format!("10.1.{}.0/23", inside[0]));
        for border in borders {
            network[border].area(area).no_summary = no_summary;
            network[border].area(area).range.clone_from(&range);
        }
        if kind != AreaType::Stub {
            boundaries.extend(inside);
        }
    }
    // Two prefixes for three routers, so that some compete.
    for router in random.choose_multiple(boundaries, 3) {
        let (prefix, mut metric) =
            (format!("10.9.{}.0/24", random.u8(..2)), (random.u8(1..=2), random.u32(1..=2) * 10));
        // FRR 8.4 translates a type-7 LSA with its default metric, where RFC 3101 §3.2 copies the LSA's.
        if network[router].areas.values().any(|area| area.kind == AreaType::Nssa) {
            metric = (2, 20);
        }
        network[router].redistribute(&prefix, metric.0, metric.1);
    }
    network.start()?;
    Ok(network)
}

type Tables = BTreeMap<(usize, String), Route>;

/// Every router's routes, but for its own networks and externals, where OSPF does not decide.
fn tables(network: &Network) -> Result<Tables> {
    let mut tables = Tables::new();
    for router in network.routers() {
        let (plan, speaker) = (&network[router], network.speaker(router));
        let neighbors: usize = plan.ports.iter().map(|port| port.neighbors.len()).sum();
        ensure!(speaker.adjacencies()? == neighbors, "{:?} {router} lacks an adjacency", plan.kind);
        let links = plan.ports.iter().filter_map(|port| Some(format!("10.0.{}.0/24", port.name.strip_prefix("eth")?)));
        let mut own: BTreeSet<_> = links.chain(plan.externals.iter().flat_map(|own| own.prefixes.clone())).collect();
        // FRR's default in an NSSA is a summary, where RFC 3101 §1.3 asks for a type-7 LSA.
        if plan.areas.values().all(|area| area.kind == AreaType::Nssa) {
            own.insert("0.0.0.0/0".into());
        }
        let learned = speaker.routes()?.into_iter().filter(|(prefix, _)| !own.contains(prefix));
        tables.extend(learned.map(|(prefix, route)| ((router, prefix), route)));
    }
    Ok(tables)
}

fn compare(ours: &Network, theirs: &Network) -> Result<Tables> {
    let (ours, theirs) = (tables(ours)?, tables(theirs)?);
    let places: BTreeSet<_> = ours.keys().chain(theirs.keys()).filter(|key| ours.get(key) != theirs.get(key)).collect();
    let describe = |key| format!("\n{key:?}: crowfly {:?}, FRR {:?}", ours.get(key), theirs.get(key));
    ensure!(places.is_empty(), "they differ:{}", places.into_iter().map(describe).collect::<String>());
    Ok(ours)
}

fn agrees_with_frr(seed: u64) -> Result<()> {
    let (theirs, ours) = (generate(seed, Kind::Frr)?, generate(seed, Kind::Crowfly)?);
    // Tables can agree for a moment while both are incomplete, so they must also outlast MinLSInterval.
    let (mut agreed, mut since) = (Tables::new(), Instant::now());
    let outcome = wait_for("the tables to agree and stay", || {
        let now = compare(&ours, &theirs).inspect_err(|_| agreed.clear())?;
        if now != agreed {
            (agreed, since) = (now, Instant::now());
        }
        ensure!(since.elapsed() > Duration::from_secs(6) && agreed.len() > 40, "{} routes so far", agreed.len());
        Ok(())
    });
    outcome.with_context(|| {
        let configs: String = theirs.routers().map(|router| theirs[router].for_frr()).collect();
        format!("{configs}\nseed {seed}")
    })
}

cases! {
    agrees_with_frr_on_seed_1: agrees_with_frr(1);
    agrees_with_frr_on_seed_2: agrees_with_frr(2);
    agrees_with_frr_on_seed_3: agrees_with_frr(3);
}

#[test]
#[ignore = "takes ten minutes"]
fn long_agrees_with_frr_on_50_seeds() {
    let lane = |first| (first..=50).step_by(5).filter_map(|seed| agrees_with_frr(seed).err()).collect::<Vec<_>>();
    let failures: Vec<_> = std::thread::scope(|scope| {
        let lanes = [1, 2, 3, 4, 5].map(|first| scope.spawn(move || lane(first)));
        lanes.into_iter().flat_map(|lane| lane.join().expect("no lane panics")).collect()
    });
    failures.iter().for_each(|failure| eprintln!("{failure:?}"));
    assert_eq!(failures.len(), 0);
}
