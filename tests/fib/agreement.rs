//! The same frames through the stages in C and in Rust, over the same tables, with each feature and with all.
//!
//! The program either gives the answer of the Rust stages, byte for byte, or leaves the frame to a worker, which runs those.

use crate::classbench::compiled;
use crate::programs::variants;
use crate::rig::to;
use crate::traffic::filters::{Packet, random_filters};
use crate::traffic::{Datagram, Frame, Ipv6Packet, Mac, checksum};
use crowfly::internals::config::RpFilter;
use crowfly::internals::dataplane::rehearsal::Rehearsal;
use crowfly::internals::dataplane::tables::interfaces::Stacking;
use crowfly::internals::dataplane::tables::ports::{Offloads, PortFacts};
use crowfly::internals::fib::{Compiler, Ending, Interface, Neighbor, RuleStep, rule_words};
use crowfly::internals::forward::interfaces::{Lower, Row};
use crowfly::internals::forward::stations::{self, ANY_INTERFACE, Endpoint, Place, StationKey};
use crowfly::internals::forward::trace::{Step, Trace};
use crowfly::internals::forward::tunnel::{Encapsulation, Outward, Tunnel};
use crowfly::internals::forward::{Outcome, Pipeline, ROOM, Tables, seal};
use crowfly::internals::host::netdev::Redirects;
use crowfly::internals::kernel_path::{Cause, Classes, Decision, Detour, Selector, Traffic};
use crowfly::internals::net::{IfIndex, MacAddr, NextHop, Target, Vlan};
use crowfly::internals::plan::Features;
use fastrand::Rng;
use ipnet::IpNet;
use libbpf_rs::libbpf_sys::{XDP_DROP, XDP_PASS, XDP_REDIRECT};
use std::collections::BTreeMap;
use std::net::IpAddr;

const FRAMES: usize = 3000;
/// The numbers of the interfaces. Frames come in by the port in slot 0, and the bond is on slots 3 and 4.
const INGRESS: u16 = 0;
const EGRESSES: [u16; 2] = [1, 2];
const VLAN: u16 = 64;
const DOUBLE_VLAN: u16 = 65;
const MACVLAN: u16 = 66;
const ON_BOND: u16 = 67;
const BRIDGE: u16 = 68;
const TUNNEL: u16 = 69;
const NO_PORT: u16 = 9;
/// This member takes no redirect, which shows when the program has chosen it.
const REFUSING_MEMBER: u8 = 4;

fn index(number: u16) -> IfIndex {
    IfIndex(u32::from(number) + 1)
}

fn mac(number: u16) -> Mac {
    [2, 0, 0, 0, 1, number as u8]
}

fn hop(number: u16) -> NextHop {
    NextHop::new(index(number), Some([192, 0, 2, number as u8].into()))
}

/// In both families: the sources (side 0) or the destinations that have this in their second byte or word.
fn block(side: u8, number: u8) -> [IpNet; 2] {
    [format!("{}.{number}.0.0/16", 241 + side), format!("fd0{}:{number:02x}00::/24", 1 + side)]
        .map(|it| it.parse().unwrap())
}

fn rows(features: Features) -> Vec<(u16, Row, Lower)> {
    let check = |kind| if features.contains(Features::SOURCE_CHECKS) { kind } else { RpFilter::Off };
    let row = |number, vlans: &[(u16, u16)], kind| Row {
        index: index(number),
        mac: MacAddr(mac(number)),
        mtu: if number == EGRESSES[1] { 1300 } else { 1500 },
        vlans: Vec::from_iter(vlans.iter().map(|&(protocol, id)| Vlan {
            protocol,
            id,
            ingress_priorities: [3, 1, 4, 1, 5, 0, 2, 6],
            egress_priorities: [7, 6, 5, 4, 3, 2, 1, 0],
        })),
        is_macvlan: number == MACVLAN,
        prioritizes_by_tos: number != VLAN,
        rp_filter: check(kind),
        ipv6_rp_filter: check(kind),
    };
    let mut rows = vec![(INGRESS, row(INGRESS, &[], RpFilter::Strict), Lower::Port(0))];
    rows.extend(EGRESSES.map(|number| (number, row(number, &[], RpFilter::Off), Lower::Port(number as u8))));
    if features.contains(Features::TAGS) {
        rows.extend([
            (VLAN, row(VLAN, &[(0x8100, 10)], RpFilter::Strict), Lower::Port(0)),
            (DOUBLE_VLAN, row(DOUBLE_VLAN, &[(0x88a8, 20), (0x8100, 30)], RpFilter::Loose), Lower::Port(0)),
            (MACVLAN, row(MACVLAN, &[], RpFilter::Off), Lower::Port(0)),
            (ON_BOND, row(ON_BOND, &[(0x8100, 40)], RpFilter::Off), Lower::Bond(0)),
        ]);
    }
    for (feature, number, lower) in
        [(Features::BRIDGES, BRIDGE, Lower::Bridge), (Features::TUNNELS, TUNNEL, Lower::Tunnel)]
    {
        rows.extend(features.contains(feature).then(|| (number, row(number, &[], RpFilter::Off), lower)));
    }
    rows
}

fn routes(rows: &[(u16, Row, Lower)], has_tags: bool) -> Compiler {
    let mut compiler = Compiler::new(7);
    let egress =
        |(number, row, _): &(u16, Row, _)| Interface { number: *number, mac: row.mac, mtu: row.mtu, limit: row.mtu };
    compiler.set_interfaces(rows.iter().map(|it| (it.1.index, egress(it))));
    for (number, ..) in rows {
        let neighbor = Neighbor { mac: MacAddr([2, 0, 0, 0, 2, *number as u8]), stale: *number == EGRESSES[1] };
        compiler.set_neighbor(index(*number), hop(*number).via.unwrap(), Some(neighbor));
    }
    let via = |numbers: &[u16]| Target::Forward(numbers.iter().copied().map(hop).collect());
    let [vlan, double_vlan, on_bond] =
        if has_tags { [VLAN, DOUBLE_VLAN, ON_BOND] } else { [INGRESS, EGRESSES[1], EGRESSES[1]] };
    let blocks = [
        (block(0, 0), via(&[INGRESS, vlan])),
        (block(0, 1), via(&[INGRESS])),
        (block(0, 127), via(&[vlan])),
        (block(0, 128), via(&EGRESSES[..1])),
        (block(1, 0), via(&EGRESSES[..1])),
        (block(1, 1), via(&[EGRESSES[0], on_bond])),
        (block(1, 127), via(&[double_vlan])),
        (block(1, 128), via(&[on_bond])),
        (["242.0.1.0/24", "fd02:0:0:1::/64"].map(|it| it.parse().unwrap()), via(&[BRIDGE])),
        (["242.0.127.0/24", "fd02:0:0:7f::/64"].map(|it| it.parse().unwrap()), via(&[TUNNEL])),
        (["242.255.0.0/24", "fd02:ff00::/64"].map(|it| it.parse().unwrap()), via(&[NO_PORT])),
        (["242.255.1.0/24", "fd02:ff00:0:1::/64"].map(|it| it.parse().unwrap()), Target::Kernel),
        (["242.255.127.0/24", "fd02:ff00:0:7f::/64"].map(|it| it.parse().unwrap()), Target::Blackhole),
    ];
    for (prefixes, target) in blocks {
        prefixes.into_iter().for_each(|prefix| compiler.set_route(prefix, Some(&to(target.clone()))));
    }
    compiler
}

/// Low UDP ports take a second table, whose default is suppressed, and two blocks of addresses end in a black hole.
fn add_rules(compiler: &mut Compiler) {
    compiler.prepare_rules(2, Some(0));
    let steps = [0, 1].map(|family| {
        let [source, destination] = [block(0, 127)[family], block(1, 255)[family]];
        let all = ["0.0.0.0/0", "::/0"][family].parse().unwrap();
        let matching = |protocol: u8, prefixes: [IpNet; 2]| {
            let values = rule_words(0, 0, protocol, prefixes.map(|it| it.network()));
            let masks = rule_words(0, 0, if protocol == 0 { 0 } else { 255 }, prefixes.map(|it| it.netmask()));
            RuleStep { terms: std::array::from_fn(|word| [values[word], masks[word]]), ..RuleStep::for_all() }
        };
        for (prefix, egress) in [(all, INGRESS), (block(1, 0)[family], EGRESSES[1])] {
            compiler.set_route_in(1, prefix, Some(&to(Target::Forward(hop(egress).into()))));
        }
        let by_port =
            RuleStep { ports: [[0, u16::MAX], [0, 1023]], asks_transport: 1, target: 1, ..matching(17, [all; 2]) };
        let ending = matching(0, [source, destination]).ending(Ending::Blackhole);
        [RuleStep::for_local_addresses(), by_port.suppressing(0), ending, RuleStep::for_all()].into()
    });
    compiler.set_rules(steps);
}

/// The neighbor on the bridge is behind a tag, and the tunnel is a VXLAN with checksums that inherits all it can.
fn add_stations(program: &mut Rehearsal) {
    let flags = stations::ENDPOINT_VXLAN
        | stations::ENDPOINT_ETHERNET
        | stations::ENDPOINT_SENDS_CHECKSUM
        | stations::ENDPOINT_CARRIES_IPV4
        | stations::ENDPOINT_CARRIES_IPV6
        | stations::ENDPOINT_INHERITS_TTL
        | stations::ENDPOINT_INHERITS_CLASS
        | stations::ENDPOINT_INHERITS_DF;
    let encapsulation = Encapsulation::Vxlan { id: 7, port: 4789, source_ports: [0; 2], ageing: 0 };
    let addresses = [[192, 0, 2, 200], [242, 0, 0, 9]].map(IpAddr::from);
    let endpoint = Tunnel { encapsulation, flags, ..Tunnel::default() }.endpoint(&Outward {
        addresses,
        ttl: 64,
        source_ports: [32768, 61000],
        makes_labels: false,
    });
    program.writers.clearance.set(1);
    let table = program.writers.stations.table().unwrap();
    table.set_endpoint(
        1,
        &Endpoint { interface: TUNNEL, exits: [ANY_INTERFACE; 4], limit: u16::MAX, ..endpoint },
        1,
        1,
    );
    for (interface, lower, vlan) in [(BRIDGE, Lower::Port(1), 7), (TUNNEL, Lower::Tunnel, 0)] {
        let place = Place { member: 1, interface, vlan, lower: lower.code(), is_seen: 0 };
        table.set(StationKey::of_mac(interface, MacAddr([2, 0, 0, 0, 2, interface as u8])), Some(place));
    }
}

/// Clears the ID of a packet to the far end of the tunnel, and the checksum that covers it.
fn without_id(frame: &[u8]) -> Frame {
    let mut frame = frame.to_vec();
    if frame.get(26..34) == Some(&[192, 0, 2, 200, 242, 0, 0, 9]) {
        assert_eq!(checksum(&frame[14..34]), 0);
        [18, 19, 24, 25].into_iter().for_each(|at| frame[at] = 0);
    }
    Frame(frame)
}

/// A router that uses just these features, with a program that has no others.
fn router(features: Features, random: &mut Rng) -> Rehearsal {
    let (mut program, rows, has_tags) =
        (Rehearsal::new(1500, features).unwrap(), rows(features), features.contains(Features::TAGS));
    let mut compiler = routes(&rows, has_tags);
    features.contains(Features::RULES).then(|| add_rules(&mut compiler));
    program.publish(&mut compiler);
    features.intersects(Features::BRIDGES | Features::TUNNELS).then(|| add_stations(&mut program));
    let table = program.interfaces(128).unwrap();
    for (number, row, lower) in &rows {
        table.row(*number).set(row, *lower);
        table.row(*number).set_receiving(true);
    }
    table.set_index(rows.iter().map(|(number, ..)| *number), has_tags.into());
    let members = [3, REFUSING_MEMBER].map(|slot| (index(slot.into()), slot)).to_vec();
    let (port, writers) = (program.port, &mut program.writers);
    writers.stacks.set_stacking(Stacking {
        single_ports: vec![0, 1, 2],
        bonds: [(0, members)].into(),
        stacked: Vec::new(),
    });
    let offloads = if features.contains(Features::OFFLOADS) { Offloads::Checksums } else { Offloads::None };
    writers.ports.set(0, &PortFacts { offloads, ..port });
    writers.ports.set(
        REFUSING_MEMBER,
        &PortFacts { index: index(REFUSING_MEMBER.into()), redirects: Redirects::Refused, ..port },
    );
    writers.ports.set_needs(0, features);
    writers
        .locals
        .set_addresses(["242.0.0.0", "241.0.0.1", "fd02::"].into_iter().map(|it| it.parse::<IpAddr>().unwrap()));
    let selectors = block(0, 1).into_iter().zip(block(1, 128)).map(|(source, destination)| Selector {
        ingress: None,
        source,
        destination,
    });
    let detour = |traffic| Detour { cause: Cause::Ipsec, rule: String::new(), traffic, ports: Default::default() };
    let detours = selectors.map(Traffic::Transit).chain([Traffic::Ipv6LongerThan(1445)]).map(detour).collect();
    writers.detours.set_interfaces(rows.iter().map(|(number, row, _)| (*number, row.index)).collect());
    writers.detours.set_classes(Classes::of(&Decision {
        detours,
        covers_ipv6: features.contains(Features::IPV6),
        ..Decision::default()
    }));
    if features.contains(Features::FILTERS) {
        let mut section = random_filters(random, 12).1;
        section["second"].as_array_mut().unwrap().push(serde_json::json!({"action": "permit"}));
        let [first, second] = ["first", "second"].map(|name| Some(compiled(&section).0[name].clone()));
        let filtered = [
            (INGRESS, [first.clone(), None]),
            (VLAN, [first, None]),
            (EGRESSES[0], [None, second.clone()]),
            (ON_BOND, [None, second]),
        ];
        program.set_filters(filtered.into());
    }
    program
}

/// UDP whose checksum holds only the sum of the pseudo-header, as a sender on a virtual link leaves it.
fn unfinished(random: &mut Rng, to: Mac) -> Frame {
    let (data, ports) = (
        Vec::from_iter((0..random.usize(..1400)).map(|_| random.u8(..))),
        [(67, 68), (9, 9), (9, 10)][random.usize(..3)],
    );
    let (mut frame, addresses) = match random.bool() {
        true => (Datagram::udp([241, 0, 0, 9].into(), [242, 0, 0, 9].into(), ports, &data).frame(to, to), 26..34),
        false => (
            Ipv6Packet::udp("fd01::9".parse().unwrap(), "fd02::9".parse().unwrap(), ports, &data).frame(to, to),
            22..54,
        ),
    };
    let pseudo_header = [&frame.0[addresses.clone()], &[0, 17], &(8 + data.len() as u16).to_be_bytes()].concat();
    frame.0[addresses.end + 6..][..2].copy_from_slice(&(!checksum(&pseudo_header)).to_be_bytes());
    frame
}

fn random_frame(random: &mut Rng, has_tags: bool) -> Frame {
    let number = if has_tags { [INGRESS, VLAN, DOUBLE_VLAN, MACVLAN][random.usize(..4)] } else { INGRESS };
    let mut frame = match random.u8(..8) {
        0 => unfinished(random, mac(number)),
        _ => Packet::random(random).frame(random.u16(..), mac(number), [4; 6]),
    };
    match (random.u8(..24), frame.ether_type() == Ipv6Packet::ETHER_TYPE) {
        (0..2, false) => frame = frame.with_header(|packet| packet[random.usize(..20)] ^= 1 << random.u8(..8)),
        (0..3, _) => frame.0[14 + random.usize(..20)] ^= 1 << random.u8(..8),
        (3, false) => frame = frame.with_header(|packet| packet[8] = random.u8(..3)),
        (3, true) => frame.0[21] = random.u8(..3),
        (4, _) => frame.0.truncate(frame.0.len().saturating_sub(random.usize(1..9)).max(54)),
        (5, _) => frame.0.extend([0xee; 9]),
        _ => {}
    }
    frame.0.resize(frame.0.len().max(60), 0);
    let priority = random.u16(..8) << 13;
    match number {
        VLAN => frame.tagged(0x8100, priority | 10),
        DOUBLE_VLAN => frame.tagged(0x8100, priority | 30).tagged(0x88a8, 20),
        _ => frame,
    }
}

/// Whether the program has a reason to leave a packet to a worker that the Rust stages forward or deny.
fn may_leave_it(features: Features, frame: &Frame, trace: &Trace) -> bool {
    let packet = &crowfly::internals::forward::headers::past_tags(&frame.0)[14..];
    let (is_ipv6, has) = (packet[0] >> 4 == 6, |wanted: fn(&Step) -> bool| trace.steps.iter().any(wanted));
    let protocol = packet[if is_ipv6 { 6 } else { 9 }];
    !features.contains(Features::FORWARDING)
        || has(|step| matches!(step, Step::Departure { port, .. } if *port == index(REFUSING_MEMBER.into())))
        || (has(|step| matches!(step, Step::Path { .. })) && protocol == if is_ipv6 { 58 } else { 1 })
        || (has(|step| matches!(step, Step::Filter { .. })) && is_ipv6 && protocol == 44)
        // The port is chosen before the filters are asked, and a denied packet's trace does not say which it was.
        || (trace.outcome == Outcome::Denied && features.contains(Features::TAGS) && has(|step| matches!(step, Step::Filter { .. })) && leaves_by_bond(packet))
}

fn leaves_by_bond(packet: &[u8]) -> bool {
    [1, 128].contains(&packet[if packet[0] >> 4 == 6 { 26 } else { 17 }])
}

/// Returns how often the program has come to each outcome itself.
fn compare(features: Features, seed: u64) -> BTreeMap<&'static str, usize> {
    let mut random = Rng::with_seed(seed);
    let (program, mut seen) = (router(features, &mut random), BTreeMap::new());
    let mut before = program.outcomes();
    for frame in (0..FRAMES).map(|_| random_frame(&mut random, features.contains(Features::TAGS))) {
        let (trace, run) = (program.trace(&frame.0), program.run(&frame.0, 1).unwrap());
        let (after, case) = (program.outcomes(), format!("{features:?}, seed {seed}: {frame:?}: {:?}", trace.steps));
        let counted = Vec::from_iter(after.iter().zip(&before).filter(|(now, then)| now != then).map(|(now, _)| now.0));
        before = after;
        let [outcome] = counted[..] else { panic!("it counted {counted:?}: {case}") };
        let is_admitted = trace.steps.contains(&Step::Admission(Ok(())));
        if is_admitted {
            let (fib, filtering) = program.for_pipeline();
            let (interfaces, is_virtual) = (program.interfaces(0).unwrap(), features.contains(Features::OFFLOADS));
            let tables = Tables {
                fib: &fib,
                interfaces,
                stations: program.writers.stations.table().ok(),
                slot: 0,
                is_virtual,
                filtering: filtering.as_deref().zip(Some(0)),
            };
            let mut sent = [&[0; ROOM], &frame.0[..]].concat();
            let verdict = Pipeline::default().run(&tables, &mut [&mut sent]).1[0];
            let start = if verdict.outcome == Outcome::Forwarded { verdict.start.into() } else { ROOM };
            verdict.is_wrapped().then(|| seal(&mut sent[start..], &[], 0));
            assert!(
                verdict.outcome == trace.outcome && sent[start..].starts_with(&trace.frame),
                "the batch has {verdict:?}: {case}"
            );
        }
        match outcome {
            // There are no sockets here, so that is how a frame ends that is left to a worker.
            Outcome::NoSocket => {
                let is_plain = [Outcome::Forwarded, Outcome::Denied].contains(&trace.outcome);
                assert!(is_admitted && (!is_plain || may_leave_it(features, &frame, &trace)), "it is left: {case}");
            }
            _ if outcome != trace.outcome => panic!("{outcome:?} in C, and {:?} in Rust: {case}", trace.outcome),
            Outcome::Forwarded => {
                assert_eq!((run.action, without_id(&run.frame)), (XDP_REDIRECT, without_id(&trace.frame)), "{case}")
            }
            Outcome::Denied => assert_eq!(run.action, XDP_DROP, "{case}"),
            _ => assert_eq!((run.action, &run.frame), (XDP_PASS, &frame.0), "{case}"),
        }
        let stacked = trace.steps.iter().find_map(|step| match step {
            Step::Departure { interface, .. } if *interface == index(BRIDGE) => Some("bridged"),
            Step::Departure { interface, .. } if *interface == index(TUNNEL) => Some("wrapped"),
            _ => None,
        });
        *seen.entry(stacked.filter(|_| outcome == Outcome::Forwarded).unwrap_or(outcome.name())).or_default() += 1;
    }
    seen
}

#[test]
fn the_stages_in_c_and_in_rust_agree_with_no_feature_with_each_and_with_all() {
    for (features, seed) in variants().into_iter().chain([Features::all(); 3]).zip(0..) {
        let seen = compare(features, seed);
        println!("{features:?}: {seen:?}");
        let expected = [
            (Features::empty(), &["local", "kernel_path", "dhcp"][..]),
            (Features::FORWARDING, &["forwarded", "not_a_port", "kernel_route"]),
            (Features::FORWARDING | Features::FILTERS, &["denied"]),
            (Features::FORWARDING | Features::BRIDGES, &["bridged"]),
            (Features::FORWARDING | Features::TUNNELS, &["wrapped"]),
            (Features::IPV6 | Features::OFFLOADS, &["offloaded"]),
        ];
        for outcome in expected.into_iter().filter(|(needed, _)| features.contains(*needed)).flat_map(|(_, it)| it) {
            assert!(seen.contains_key(outcome), "no frame ended as {outcome}");
        }
    }
}
