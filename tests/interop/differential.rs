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

fn range_of(inside: [usize; 2]) -> String {
    format!("10.1.{}.0/23", inside[0])
}

fn generate(seed: u64, kind: Kind) -> Result<Network> {
    let random = &mut fastrand::Rng::with_seed(seed);
    let mut network = Network::of(&[kind; 7])?;
    mesh(&mut network, random, BACKBONE.to_vec(), 0)?;
    BACKBONE.iter().try_for_each(|&router| network.add_host(router, 0))?;
    let mut boundaries = BACKBONE.to_vec();
    let (mut other_translates, mut other_is_crossed) = (false, false);
    for (area, inside) in AREAS {
        let count = random.usize(1..=2);
        let borders = random.choose_multiple(BACKBONE, count);
        let members = [&borders[..], &inside].concat();
        mesh(&mut network, random, members.clone(), area)?;
        inside.iter().try_for_each(|&router| network.add_host(router, area))?;
        let mut kind = [AreaType::Normal, AreaType::Normal, AreaType::Stub, AreaType::Nssa][random.usize(..4)];
        // FRR loses the externals of a boundary router, such as a translator, that it can also reach through a stub
        // area or an NSSA. Or it follows them through the NSSA, against RFC 3101 §2.5 (3).
        let (translates, is_crossed) = (kind == AreaType::Nssa, kind != AreaType::Normal && count == 2);
        if (translates && other_is_crossed) || (is_crossed && other_translates) {
            kind = AreaType::Normal;
        }
        (other_translates, other_is_crossed) = (translates, is_crossed);
        boundaries.retain(|router| !is_crossed || !borders.contains(router));
        members.iter().for_each(|&member| network[member].area(area).kind = kind);
        let no_summary = kind == AreaType::Stub && random.bool();
        let range = random.bool().then(|| range_of(inside));
        for border in borders {
            network[border].area(area).no_summary = no_summary;
            network[border].area(area).range.clone_from(&range);
        }
        if kind != AreaType::Stub {
            boundaries.extend(inside);
        }
    }
    // For the same reason, an NSSA's other border router tells no further area of the translator.
    for (area, inside) in AREAS {
        let is_border = |router: &usize| network[*router].areas.get(&area).is_some_and(|it| it.kind == AreaType::Nssa);
        if let [other, _translator] = BACKBONE.into_iter().filter(is_border).collect::<Vec<_>>()[..]
            && network[other].areas.keys().any(|id| ![0, area].contains(id))
        {
            boundaries.retain(|router| !inside.contains(router));
        }
    }
    let mut in_nssas = BTreeSet::new();
    // Two prefixes for three routers, so that some compete.
    for router in random.choose_multiple(boundaries, 3) {
        let (mut prefix, mut metric) =
            (format!("10.9.{}.0/24", random.u8(..2)), (random.u8(1..=2), random.u32(1..=2) * 10));
        // FRR 8.4 translates a type-7 LSA with its default metric, where RFC 3101 §3.2 copies the LSA's.
        let is_in_nssa = network[router].areas.values().any(|area| area.kind == AreaType::Nssa);
        if is_in_nssa {
            metric = (2, 20);
            // And it flushes the translation when there are two type-7 LSAs for the prefix.
            if !in_nssas.insert(prefix.clone()) {
                prefix = format!("10.9.{}.0/24", 10 + router);
            }
        }
        network[router].redistribute(&prefix, metric.0, metric.1);
        // Left to choose a type-7 LSA's forwarding address, FRR takes a transit network's. RFC 3101 §2.3 prefers a stub's.
        let gateway = (is_in_nssa && !BACKBONE.contains(&router)).then(|| format!("10.1.{router}.2"));
        network[router].externals.as_mut().context("just set")?.gateway = gateway;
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
        // FRR sends its ranges into a totally stubby area too.
        let is_totally_stubby =
            |id| network.routers().any(|it| network[it].areas.get(id).is_some_and(|it| it.no_summary));
        if plan.kind == Kind::Frr && !BACKBONE.contains(&router) && plan.areas.keys().any(is_totally_stubby) {
            own.extend(AREAS.map(|(_, inside)| range_of(inside)));
        }
        // And now and then it sends an area's range back into that area, against RFC 2328 §16.2 (3).
        if plan.kind == Kind::Frr {
            own.extend(AREAS.into_iter().filter(|(_, inside)| inside.contains(&router)).map(|(_, it)| range_of(it)));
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
#[ignore = "takes five minutes"]
fn long_agrees_with_frr_on_50_seeds() {
    let lane = |first| (first..=50).step_by(5).filter_map(|seed| agrees_with_frr(seed).err()).collect::<Vec<_>>();
    let failures: Vec<_> = std::thread::scope(|scope| {
        let lanes = [1, 2, 3, 4, 5].map(|first| scope.spawn(move || lane(first)));
        lanes.into_iter().flat_map(|lane| lane.join().expect("no lane panics")).collect()
    });
    failures.iter().for_each(|failure| eprintln!("{failure:?}"));
    assert_eq!(failures.len(), 0);
}
