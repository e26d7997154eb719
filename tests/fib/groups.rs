use crate::rig::{self, gateway, gateway_of, settle, to, via};
use crowfly::internals::fib::{Action, Compiler, Entry, Neighbor};
use crowfly::internals::net::{Backup, Failures, IfIndex, MacAddr, NextHop, Path, PathSet, Route, Target, TopologyId};
use ipnet::Ipv4Net;
use std::net::Ipv4Addr;

fn entry(compiler: &Compiler, address: [u8; 4], dscp: u8) -> Entry {
    let fib = compiler.published().load();
    let run = fib.groups.runs[usize::from(dscp << 2)] as usize;
    fib.groups.entries[run + usize::from(fib.trie.leaf(u32::from_be_bytes(address)))]
}

fn subnet(third: u8) -> Ipv4Net {
    Ipv4Net::new([10, 0, third, 0].into(), 24).unwrap()
}

/// The gateway of each bucket.
fn buckets(hops: &[(u8, u16)]) -> Vec<u8> {
    let mut compiler = rig::compiler(1);
    let hops = hops.iter().map(|&(number, weight)| NextHop { weight, ..gateway(number) });
    compiler.set_route(subnet(0), Some(&to(Target::Forward(hops.collect()))));
    let fib = settle(&mut compiler);
    let spread = &fib.groups.spreads[entry(&compiler, [10, 0, 0, 1], 0).spread_index()];
    spread.buckets.iter().map(|place| gateway_of(&spread.members[usize::from(*place)]).unwrap()).collect()
}

#[test]
fn one_swap_that_rewrites_no_prefix_moves_every_route_to_its_backup() {
    let (mut compiler, mut route) = (rig::compiler(1), via(1));
    route.path.backup = Some(Backup { hop: gateway(2), protects_node: true });
    (0..=255).for_each(|third| compiler.set_route(subnet(third), Some(&route)));
    settle(&mut compiler);
    for (failed_via, failed, wanted) in [(None, true, 2), (None, false, 1), (gateway(1).via, true, 2)] {
        compiler.set_failed(gateway(1).interface, failed_via, failed);
        let commit = compiler.commit_groups().unwrap();
        assert!(commit.tables[0].1.roots.is_empty() && commit.tables[0].1.chunks.middles.is_empty());
        assert!((0..=255).all(|third| gateway_of(&entry(&compiler, [10, 0, third, 1], 0)) == Some(wanted)));
    }
    compiler.set_failed(gateway(2).interface, None, true);
    compiler.commit_groups();
    assert_eq!(entry(&compiler, [10, 0, 0, 1], 0).action(), Action::NoRoute);
}

#[test]
fn the_kernel_is_given_the_hops_that_are_left_or_else_the_backup() {
    let through = |numbers: &[_]| Target::Forward(numbers.iter().copied().map(gateway).collect());
    let backup = Some(Backup { hop: gateway(3), protects_node: false });
    let (path, mut failures) = (Path { backup, ..Path::new(through(&[1, 2]), 10) }, Failures::default());
    for (number, failed, wanted) in [(1, true, &[2][..]), (2, true, &[3]), (3, true, &[1, 2]), (1, false, &[1])] {
        assert!(failures.set(gateway(number).interface, gateway(number).via, failed));
        assert_eq!(failures.repair(&path), through(wanted));
    }
}

#[test]
fn the_first_prefix_of_a_path_set_moves_the_others_and_an_older_version_does_not() {
    let mut compiler = rig::compiler(1);
    let route = |number, version| Route { path_set: Some(PathSet { id: 7, version }), ..via(number) };
    (0..3).for_each(|third| compiler.set_route(subnet(third), Some(&route(1, 1))));
    compiler.set_route(subnet(3), Some(&via(1)));
    settle(&mut compiler);
    compiler.set_route(subnet(0), Some(&route(2, 2)));
    compiler.set_route(subnet(1), Some(&route(1, 1)));
    settle(&mut compiler);
    assert_eq!([0, 1, 2, 3].map(|third| gateway_of(&entry(&compiler, [10, 0, third, 1], 0)).unwrap()), [2, 2, 2, 1]);
}

#[test]
fn buckets_follow_the_weights_and_few_move_when_a_hop_goes() {
    let count = |buckets: &[u8], number| buckets.iter().filter(|other| **other == number).count();
    assert_eq!([1, 2].map(|number| count(&buckets(&[(1, 2), (2, 1)]), number)), [171, 85]);
    for members in [3, 4, 8, 16] {
        let hops: Vec<_> = (0..members).map(|number| (number, 1)).collect();
        let (before, after) = (buckets(&hops), buckets(&hops[1..]));
        assert!((0..members).all(|number| count(&before, number).abs_diff(256 / usize::from(members)) <= 1));
        let moved = before.iter().zip(&after).filter(|(before, after)| **before != 0 && before != after).count();
        assert!(moved <= 25, "{moved} buckets of the surviving hops moved, with {members} members");
    }
}

#[test]
fn a_neighbor_is_reached_directly_only_where_its_link_is_the_best_route() {
    let (mut compiler, host) = (rig::compiler(1), Ipv4Addr::new(10, 0, 0, 9));
    let neighbor = |last| Some(Neighbor { mac: MacAddr([2, 0, 0, 0, 0, last]), stale: false });
    let now = |compiler: &mut Compiler| (settle(compiler), entry(compiler, host.octets(), 0)).1;
    compiler.set_route(subnet(0), Some(&to(Target::Forward(NextHop::new(IfIndex(1), None).into()))));
    compiler.set_neighbor(IfIndex(2), host, neighbor(200));
    assert_eq!(now(&mut compiler).action(), Action::Unresolved);
    compiler.set_neighbor(IfIndex(1), host, neighbor(100));
    assert_eq!(gateway_of(&now(&mut compiler)), Some(100));
    compiler.set_route("10.0.0.8/30".parse::<ipnet::IpNet>().unwrap(), Some(&via(3)));
    assert_eq!(gateway_of(&now(&mut compiler)), Some(3));
    compiler.set_route("10.0.0.8/30".parse::<ipnet::IpNet>().unwrap(), None);
    assert_eq!(gateway_of(&now(&mut compiler)), Some(100));
    compiler.set_neighbor(IfIndex(1), host, None);
    assert_eq!(now(&mut compiler).action(), Action::Unresolved);
}

#[test]
fn a_marking_takes_its_topology_where_that_has_a_path_and_the_default_elsewhere() {
    let mut compiler = rig::compiler(1);
    let own = vec![(TopologyId(32), Path::new(Target::Forward(gateway(2).into()), 0))];
    compiler.set_route(subnet(0), Some(&Route { topologies: own, ..via(1) }));
    compiler.set_route(subnet(1), Some(&via(3)));
    compiler.set_topologies(|dscp| TopologyId(if dscp == 46 { 32 } else { 0 }));
    settle(&mut compiler);
    let found = [(0, 0), (0, 46), (1, 46)].map(|(third, dscp)| gateway_of(&entry(&compiler, [10, 0, third, 1], dscp)));
    assert_eq!(found, [Some(1), Some(2), Some(3)]);
}
