//! Lookups of addresses inside the Internet's IPv6 prefixes, beside DPDK's `rte_fib6`, and the cost of a change.

use super::lookup::{Reservation, dpdk, file_of, ticks};
use super::rig::{self, GATEWAYS, Table};
use super::{compiled, pinned};
use crate::report::{Bound, Report};
use anyhow::Result;
use crowfly::internals::net::Family;
use ipnet::Ipv6Net;
use std::collections::HashSet;
use std::net::Ipv6Addr;

const ADDRESSES: usize = 4_000_000;
const ROUNDS: usize = 5;
const CHANGES: u32 = 2000;
const MIB: f64 = (1 << 20) as f64;

/// The bytes of an entry in DPDK's trie, and the least MiB that it needs: a table of 24 bits, and one of 8 bits for each
/// further byte that a prefix passes. An entry of two bytes can name 2¹⁵ of those.
fn dpdk_size(table: &Table<Ipv6Net>) -> (usize, f64) {
    let passed = |&(prefix, _): &(Ipv6Net, u8)| {
        (24..prefix.prefix_len()).step_by(8).map(move |length| Ipv6Net::new_assert(prefix.addr(), length).trunc())
    };
    let groups = HashSet::<_>::from_iter(table.iter().flat_map(passed)).len();
    let entry = if groups < 1 << 15 { 2 } else { 4 };
    (entry, (((1 << 24) + groups * 256) * entry) as f64 / MIB)
}

fn time_changes(report: &mut Report, table: &Table<Ipv6Net>) -> f64 {
    let (mut compiler, mut random) = (compiled(table, rig::via), fastrand::Rng::with_seed(1));
    let routes = Vec::from_iter((0..GATEWAYS).map(rig::via));
    let run = |_| {
        let started = std::time::Instant::now();
        for _ in 0..CHANGES {
            compiler.set_route(table[random.usize(..table.len())].0, Some(&routes[random.usize(..routes.len())]));
            while compiler.commit().is_some() {}
        }
        started.elapsed().as_secs_f64() * 1e6 / f64::from(CHANGES)
    };
    let runs = Vec::from_iter((0..ROUNDS).map(run));
    report.figure("Publishing one changed IPv6 route", &format!("crowfly, {} routes", table.len()), "µs", &runs)
}

pub fn run(report: &mut Report) -> Result<()> {
    let Some(table) = rig::ipv6_internet_table() else {
        report.note("IPv6 lookups were not timed: CROWFLY_TEST_DATA is not set.");
        return Ok(());
    };
    let (compiler, mut random) = (compiled(&table, rig::via), fastrand::Rng::with_seed(1));
    let fib = compiler.published().load_full();
    let address = |_| rig::ipv6_address_in(table[random.usize(..table.len())].0, &mut random);
    let addresses = Vec::from_iter((0..ADDRESSES).map(address));
    let routes = file_of(table.iter().map(|(prefix, gateway)| format!("{prefix} {}\n", gateway + 1)))?;
    let listed = file_of(addresses.iter().map(|address| format!("{}\n", Ipv6Addr::from(*address))))?;
    let (entry, dpdk_mib) = dpdk_size(&table);
    let (entry, groups) = (entry.to_string(), if entry == 2 { "32767" } else { "500000" });
    let variants = &["s", "v"][..if is_x86_feature_detected!("avx512f") { 2 } else { 1 }];
    let (mut own, mut peers, _reservation) = (Vec::new(), vec![Vec::new(); variants.len()], Reservation::new()?);
    for _ in 0..ROUNDS {
        for (variant, runs) in variants.iter().zip(&mut peers) {
            runs.push(dpdk(routes.path(), listed.path(), &["-6", "-b", "trie", "-e", &entry, "-g", groups], variant)?);
            own.push(pinned(|| {
                let started = ticks();
                addresses.chunks(64).for_each(|batch| _ = std::hint::black_box(fib.ipv6.leaves::<64>(batch)));
                (ticks() - started) as f64 / ADDRESSES as f64
            }));
        }
    }
    let measure = format!("IPv6 lookup, {} prefixes", table.len());
    let own = report.figure(&measure, "crowfly", "ticks", &own);
    let medians = variants
        .iter()
        .zip(&peers)
        .map(|(it, runs)| report.figure(&measure, &format!("DPDK trie, {it}"), "ticks", runs));
    let best = medians.fold(f64::INFINITY, f64::min);
    report.target("IPv6 lookup rate / DPDK's best", best / own, Bound::AtLeast(1.0));
    let memory = report.figure("IPv6 lookup table", "crowfly", "MiB", &[compiler.bytes(Family::Ipv6) as f64 / MIB]);
    report.figure("IPv6 lookup table", "DPDK trie, calculated", "MiB", &[dpdk_mib]);
    report.target("IPv6 lookup memory / DPDK's", memory / dpdk_mib, Bound::AtMost(0.25));
    let [few, many] = [table[..10_000].to_vec(), table].map(|table| time_changes(report, &table));
    report.target("publishing an IPv6 route among all / among 10,000", many / few, Bound::AtMost(3.0));
    Ok(())
}
