//! The index of the IPv6 trie, in the workers' lookup and in the XDP program, while a table grows, changes and shrinks.

use crate::rig::{self, GATEWAYS, gateway_of, ipv6_address_in, to};
use crate::traffic::Ipv6Packet;
use crowfly::internals::dataplane::rehearsal::Rehearsal;
use crowfly::internals::fib::Fib;
use crowfly::internals::forward::interfaces::{Lower, Row};
use crowfly::internals::net::{Backup, Family, IfIndex, Route, Target};
use crowfly::internals::plan::Features;
use fastrand::Rng;
use ipnet::Ipv6Net;
use libbpf_rs::libbpf_sys::XDP_REDIRECT;
use std::collections::{BTreeSet, HashMap};

/// Nested and crowded at each depth of the index, with some that are shorter and some that are longer.
fn prefix(random: &mut Rng) -> Ipv6Net {
    let mut address = random.u128(..).to_be_bytes();
    address[..2].copy_from_slice(&[0xfd, 0]);
    for byte in &mut address[2..7] {
        *byte = if random.u8(..4) == 0 { *byte } else { *byte % 3 };
    }
    let length = if random.u8(..8) == 0 { random.u8(16..=128) } else { random.u8(25..=48) };
    Ipv6Net::new_assert(address.into(), length).trunc()
}

/// The backups make so many groups that not every number fits in a line of the index.
fn route(number: u8, random: &mut Rng) -> Route {
    let mut route = to(Target::Forward(rig::gateway(number).into()));
    route.path.backup = Some(Backup { hop: rig::gateway(random.u8(..6)), protects_node: false });
    route
}

fn assert_agrees(program: &Rehearsal, fib: &Fib, routes: &HashMap<Ipv6Net, u8>, addresses: &[[u8; 16]]) {
    for (address, leaf) in addresses.iter().zip(fib.ipv6.leaves::<256>(addresses)) {
        let mut shorter = (0..=128).rev().map(|length| Ipv6Net::new_assert((*address).into(), length).trunc());
        let expected = shorter.find_map(|prefix| routes.get(&prefix).copied());
        let packet = Ipv6Packet::udp("fd01::1".parse().unwrap(), (*address).into(), (1, 2), &[0; 20]);
        let run = program.run(&packet.frame([0; 6], [4; 6]).0, 1).unwrap();
        let found =
            [gateway_of(&fib.groups.entries[usize::from(leaf)]), (run.action == XDP_REDIRECT).then_some(run.frame[5])];
        assert_eq!(found, [expected; 2], "{}", std::net::Ipv6Addr::from(*address));
    }
}

#[test]
fn both_engines_find_the_longest_prefix_whatever_size_the_index_has() {
    for seed in 0..3 {
        let random = &mut Rng::with_seed(seed);
        let (mut compiler, mut program) =
            (rig::compiler(seed), Rehearsal::new(1500, Features::FORWARDING | Features::IPV6).unwrap());
        for number in 0..4 {
            let row = Row { index: IfIndex(u32::from(number) + 1), mtu: 1500, ..Row::default() };
            program.interfaces(4).unwrap().row(number.into()).set(&row, Lower::Port(number));
        }
        let (known, mut routes, mut sizes) =
            (Vec::from_iter((0..3000).map(|_| prefix(random))), HashMap::new(), BTreeSet::new());
        for round in 0..90 {
            let changed = Vec::from_iter((0..[1, 5, 600][round % 3]).map(|_| known[random.usize(..known.len())]));
            for prefix in &changed {
                let number = (random.u8(..100) < [90, 50, 0][round / 30]).then(|| random.u8(..GATEWAYS));
                compiler.set_route(*prefix, number.map(|number| route(number, random)).as_ref());
                _ = if let Some(number) = number { routes.insert(*prefix, number) } else { routes.remove(prefix) };
            }
            let fib = program.publish(&mut compiler);
            let others = Vec::from_iter((0..150).map(|_| known[random.usize(..known.len())]));
            let probes = Vec::from_iter(changed.iter().take(100).chain(&others).map(|it| ipv6_address_in(*it, random)));
            assert_agrees(&program, &fib, &routes, &probes);
            sizes.insert(fib.ipv6.index.lines.len());
        }
        assert!(sizes.len() > 3 && !sizes.iter().skip(1).any(|lines| *lines < 64), "{sizes:?}");
    }
}

#[test]
fn scattered_hosts_take_two_lines_each_and_no_room_in_the_index() {
    const HOSTS: usize = 20_000;
    let mut random = Rng::with_seed(1);
    let hosts =
        rig::with_gateways((0..HOSTS).map(|_| Ipv6Net::new_assert((1 << 125 | random.u128(..1 << 125)).into(), 128)));
    let mut compiler = rig::filled(rig::compiler(1), &hosts, rig::via);
    let fib = compiler.published().load_full();
    let found = |host: &Ipv6Net| gateway_of(&fib.groups.entries[usize::from(fib.ipv6.leaf(&host.addr().octets()))]);
    assert!(hosts.iter().all(|(host, number)| found(host) == Some(*number)) && !compiler.take_overflow());
    assert!(compiler.bytes(Family::Ipv6) < HOSTS * 2 * 64 && fib.ipv6.index.lines.len() < HOSTS / 20);
}
