//! A LAN with many hosts: a change touches only its own groups, and both engines' tables stay as if they were made afresh.

use crate::rig::{self, gateway, settle, to};
use crate::traffic::{Datagram, Frame};
use crowfly::internals::dataplane::rehearsal::Rehearsal;
use crowfly::internals::fib::{Action, Compiler, Entry, Fib, Neighbor, Revision, Sources};
use crowfly::internals::forward::Outcome;
use crowfly::internals::forward::interfaces::{Lower, Row};
use crowfly::internals::net::{IfIndex, MacAddr, NextHop, Route, Target, TopologyId};
use crowfly::internals::plan::Features;
use fastrand::Rng;
use ipnet::IpNet;
use libbpf_rs::libbpf_sys::XDP_REDIRECT;
use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;

const LAN: IfIndex = IfIndex(2);

fn host(number: u32) -> Ipv4Addr {
    (0xf200_0001 + number).into()
}

fn neighbor(last: u8, stale: bool) -> Option<Neighbor> {
    Some(Neighbor { mac: MacAddr([2, 0, 0, 0, 9, last]), stale })
}

fn remote(number: u8) -> Ipv4Addr {
    Ipv4Addr::new(243, number, 0, 1)
}

/// All that a compiler has been told.
#[derive(Default)]
struct Told {
    hosts: BTreeMap<u32, Option<Neighbor>>,
    routes: BTreeMap<u8, Option<Route>>,
    has_failed: bool,
}

impl Told {
    fn compiler(&self) -> Compiler {
        let mut compiler = rig::compiler(1);
        compiler.set_topologies(|dscp| TopologyId(dscp % 2));
        let connected = to(Target::Forward(NextHop::new(LAN, None).into()));
        compiler.set_route("242.0.0.0/16".parse::<IpNet>().unwrap(), Some(&connected));
        self.hosts.iter().for_each(|(number, it)| compiler.set_neighbor(LAN, host(*number), *it));
        self.routes.iter().for_each(|(number, it)| {
            compiler.set_route(IpNet::from(std::net::IpAddr::V4(remote(*number))), it.as_ref())
        });
        compiler.set_failed(LAN, Some(host(0).into()), self.has_failed);
        compiler
    }

    /// The first four hosts are gateways too.
    fn change(&mut self, compiler: &mut Compiler, random: &mut Rng) {
        match random.u8(..8) {
            0 => {
                self.has_failed ^= true;
                compiler.set_failed(LAN, Some(host(0).into()), self.has_failed);
            }
            1 => {
                let hops = (0..4).filter(|_| random.bool()).map(|it| NextHop::new(LAN, Some(host(it).into())));
                let hops = Vec::from_iter(hops);
                let route = (!hops.is_empty()).then(|| to(Target::Forward(hops.into_iter().collect())));
                let number = random.u8(..6);
                compiler.set_route(IpNet::from(std::net::IpAddr::V4(remote(number))), route.as_ref());
                self.routes.insert(number, route);
            }
            kind => {
                let number = random.u32(..if kind == 2 { 4 } else { 600 });
                let new = neighbor(random.u8(..), random.bool()).filter(|_| random.u8(..4) > 0);
                compiler.set_neighbor(LAN, host(number), new);
                self.hosts.insert(number, new);
            }
        }
    }
}

fn probes() -> impl Iterator<Item = Ipv4Addr> {
    (0..600).map(host).chain((0..6).map(remote))
}

/// The paths of each address in both topologies, and its sources.
fn meaning(fib: &Fib) -> Vec<([Vec<Entry>; 2], Sources)> {
    let of = |address: Ipv4Addr| {
        let (groups, leaf) = (&fib.groups, usize::from(fib.trie.leaf(address.into())));
        let paths = |tos: usize| match groups.entries[groups.runs[tos] as usize + leaf] {
            entry if entry.action() == Action::Spread => groups.spreads[entry.spread_index()].members.clone(),
            entry => vec![entry],
        };
        ([0, 4].map(paths), groups.sources[leaf])
    };
    probes().map(of).collect()
}

#[test]
fn after_any_changes_both_engines_have_the_table_that_a_new_compiler_makes() {
    for seed in 0..3 {
        let (mut told, random) = (Told::default(), &mut Rng::with_seed(seed));
        let (mut compiler, mut program) = (told.compiler(), Rehearsal::new(1500, Features::FORWARDING).unwrap());
        for number in 0..4 {
            let row = Row { index: IfIndex(u32::from(number) + 1), mtu: 1500, ..Row::default() };
            program.interfaces(4).unwrap().row(number.into()).set(&row, Lower::Port(number));
        }
        let mut held = Vec::new();
        for round in 0..700 {
            (0..random.usize(1..3)).for_each(|_| told.change(&mut compiler, random));
            let fib = program.publish(&mut compiler);
            if round % 25 > 1 {
                continue;
            }
            let expected = meaning(&settle(&mut told.compiler()));
            assert!(meaning(&fib) == expected, "seed {seed}, round {round}");
            for address in probes() {
                let frame = Datagram::udp([241, 0, 0, 1].into(), address, (1, 2), &[0; 20]).frame([0; 6], [4; 6]);
                let (trace, run) = (program.trace(&frame.0), program.run(&frame.0, 1).unwrap());
                assert_eq!(
                    (run.action == XDP_REDIRECT).then_some(Frame(run.frame)),
                    (trace.outcome == Outcome::Forwarded).then_some(Frame(trace.frame)),
                    "seed {seed}, round {round}, {address}"
                );
            }
            held.retain(|_| random.bool());
            held.push((fib, expected));
            assert!(held.iter().all(|(fib, expected)| meaning(fib) == *expected), "a version has changed");
        }
        assert!(program.outcomes().iter().any(|(outcome, count)| *outcome == Outcome::Forwarded && *count > 5000));
    }
}

#[test]
fn neither_a_host_nor_a_failure_rewrites_the_groups_of_other_hosts() {
    let told = Told { hosts: (0..20_000).map(|number| (number, neighbor(1, false))).collect(), ..Told::default() };
    let mut compiler = told.compiler();
    settle(&mut compiler);
    let rewritten = |compiler: &mut Compiler| match compiler.commit().and_then(|commit| commit.groups) {
        Some(Revision::Part { leaves, .. }) => BTreeSet::from_iter(leaves).len(),
        other => panic!("{other:?}"),
    };
    for (number, new) in [(7, neighbor(1, true)), (20_000, neighbor(2, false)), (9, None)] {
        compiler.set_neighbor(LAN, host(number), new);
        assert_eq!(rewritten(&mut compiler), 1);
    }
    compiler.set_failed(gateway(0).interface, None, true);
    // The six that always exist, and that of the LAN's own route.
    assert_eq!(rewritten(&mut compiler), 7);
}
