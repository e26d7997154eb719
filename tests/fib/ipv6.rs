//! IPv6 lookups, against a search of every prefix length.

use crate::rig::{self, GATEWAYS, gateway_of, ipv6_address_in, settle, to, via};
use crowfly::internals::fib::{Action, Fib, Neighbor};
use crowfly::internals::net::{Family, IfIndex, MacAddr, NextHop, Target};
use fastrand::Rng;
use ipnet::Ipv6Net;
use std::collections::HashMap;
use std::net::Ipv6Addr;

type Routes = HashMap<Ipv6Net, u8>;

#[track_caller]
fn assert_agrees(fib: &Fib, routes: &Routes, addresses: &[[u8; 16]]) {
    for batch in addresses.chunks(64) {
        for (address, leaf) in batch.iter().zip(fib.ipv6.leaves::<64>(batch)) {
            let mut shorter = (0..=128).rev().map(|length| Ipv6Net::new_assert((*address).into(), length).trunc());
            let expected = shorter.find_map(|prefix| routes.get(&prefix).copied());
            let found = gateway_of(&fib.groups.entries[usize::from(leaf)]);
            assert_eq!((found, fib.ipv6.leaf(address)), (expected, leaf), "{}", Ipv6Addr::from(*address));
        }
    }
}

/// Inside each prefix, at its ends, and just outside them.
fn probes<'a>(prefixes: impl Iterator<Item = &'a Ipv6Net>, random: &mut Rng) -> Vec<[u8; 16]> {
    let around = |prefix: &Ipv6Net| {
        let (first, last) = (prefix.network().to_bits(), prefix.broadcast().to_bits());
        let inside = u128::from_be_bytes(ipv6_address_in(*prefix, random));
        [inside, first, last, first.wrapping_sub(1), last.wrapping_add(1)].map(u128::to_be_bytes)
    };
    prefixes.flat_map(around).collect()
}

/// Of any length, and near one of a few addresses, so that prefixes nest and fork at every depth.
fn prefix(random: &mut Rng, centres: &[u128]) -> Ipv6Net {
    let address = centres[random.usize(..centres.len())] ^ random.u128(..) >> random.u32(..128);
    Ipv6Net::new_assert(address.into(), random.u8(..=128)).trunc()
}

#[test]
fn random_changes_leave_every_version_right_and_memory_bounded() {
    for seed in 0..8 {
        let random = &mut Rng::with_seed(seed);
        let centres = [0, u128::MAX, random.u128(..)];
        let known = Vec::from_iter((0..[6, 60, 400][seed as usize % 3]).map(|_| prefix(random, &centres)));
        let (mut compiler, mut routes, addresses) = (rig::compiler(seed), Routes::new(), probes(known.iter(), random));
        let mut held = (settle(&mut compiler), routes.clone());
        for round in 0..40 {
            for _ in 0..random.usize(1..=known.len() / 2) {
                let (prefix, number) =
                    (known[random.usize(..known.len())], random.bool().then(|| random.u8(..GATEWAYS)));
                compiler.set_route(prefix, number.map(via).as_ref());
                _ = if let Some(number) = number { routes.insert(prefix, number) } else { routes.remove(&prefix) };
            }
            let fib = settle(&mut compiler);
            assert_agrees(&fib, &routes, &addresses);
            if round % 4 == 0 {
                assert_agrees(&held.0, &held.1, &addresses);
                held = (fib, routes.clone());
            }
        }
        assert!(compiler.bytes(Family::Ipv6) < known.len() * 4096, "{}", compiler.bytes(Family::Ipv6));
        known.iter().for_each(|prefix| compiler.set_route(*prefix, None));
        assert_eq!(settle(&mut compiler).ipv6.root, 0);
    }
}

#[test]
fn a_change_to_the_default_route_writes_one_node_and_ipv4_alone_writes_none() {
    let (mut compiler, random) = (rig::compiler(1), &mut Rng::with_seed(1));
    compiler.set_route(Family::Ipv4.default_prefix(), Some(&via(1)));
    settle(&mut compiler);
    assert_eq!(compiler.bytes(Family::Ipv6), 0);
    (0..5000).for_each(|_| compiler.set_route(prefix(random, &[1 << 125]), Some(&via(1))));
    settle(&mut compiler);
    compiler.set_route(Family::Ipv6.default_prefix(), Some(&via(2)));
    assert_eq!((compiler.commit().unwrap().tables[0].1.ipv6_words.len(), compiler.is_settled()), (1, true));
}

#[test]
fn a_neighbor_is_reached_only_while_its_connected_route_is_the_longest() {
    let (mut compiler, host) = (rig::compiler(1), "2001:db8::9".parse::<Ipv6Addr>().unwrap());
    let connected = to(Target::Forward(NextHop::new(IfIndex(1), None).into()));
    compiler.set_neighbor(IfIndex(1), host, Some(Neighbor { mac: MacAddr([2, 0, 0, 0, 0, 99]), stale: false }));
    for (length, route, expected) in [
        (64, Some(&connected), Some(99)),
        (100, Some(&via(3)), Some(3)),
        (124, Some(&connected), Some(99)),
        (124, None, Some(3)),
        (100, None, Some(99)),
        (64, None, None),
    ] {
        compiler.set_route(Ipv6Net::new_assert(host, length).trunc(), route);
        let fib = settle(&mut compiler);
        let entry = |address: u128| fib.groups.entries[usize::from(fib.ipv6.leaf(&address.to_be_bytes()))];
        assert_eq!(gateway_of(&entry(host.to_bits())), expected, "/{length}");
        assert_eq!(entry(host.to_bits() + 1).action() == Action::Unresolved, expected == Some(99));
    }
}

#[test]
#[ignore = "needs CROWFLY_TEST_DATA"]
fn the_internet_table_is_looked_up_right() {
    let table = rig::ipv6_internet_table().expect("CROWFLY_TEST_DATA names the data");
    let fib = rig::filled(rig::compiler(1), &table, via).published().load_full();
    let addresses = probes(table.iter().step_by(7).map(|(prefix, _)| prefix), &mut Rng::with_seed(1));
    assert_agrees(&fib, &table.into_iter().collect(), &addresses);
}
