use crate::rig::{self, MTU, settle, to, via};
use crate::traffic::{Datagram, Frame};
use crowfly::internals::config::RpFilter;
use crowfly::internals::fib::Fib;
use crowfly::internals::forward::interfaces::{Interfaces, Lower, Row};
use crowfly::internals::forward::{Outcome, Pipeline, Policer, ROOM, Tables, Verdict};
use crowfly::internals::net::{IfIndex, NextHop, Target, Time};
use std::sync::Arc;
use std::time::Duration;

fn fib() -> Arc<Fib> {
    let mut compiler = rig::compiler(1);
    let on = |interface| to(Target::Forward(NextHop::new(IfIndex(interface), None).into()));
    let others = [Target::Local, Target::Blackhole, Target::Unreachable, Target::Kernel].map(to);
    for (second, route) in [via(0), via(1), on(1), on(9)].iter().chain(&others).enumerate() {
        compiler.set_route(format!("10.{second}.0.0/16").parse::<ipnet::IpNet>().unwrap(), Some(route));
    }
    settle(&mut compiler)
}

fn udp(source: &str, destination: &str) -> Datagram {
    Datagram::udp(source.parse().unwrap(), destination.parse().unwrap(), (1, 2), b"some data").checksummed()
}

fn framed(datagram: &Datagram) -> Frame {
    datagram.frame([2; 6], [4; 6])
}

/// The batch and the one-by-one paths must agree. Returns the frame as it leaves, or as it is left.
pub fn judge_by(tables: &Tables<'_>, frame: &Frame) -> (Verdict, Frame) {
    let [mut batched, mut alone] = [(); 2].map(|()| [&[0; ROOM], &frame.0[..]].concat());
    let verdict = Pipeline::default().run(tables, &mut [&mut batched]).1[0];
    let (first, rest) = alone.split_at_mut(ROOM + frame.0.len().min(101));
    assert_eq!(Pipeline::default().run_chain(tables, first, &[rest]).1, verdict);
    let start = if verdict.outcome == Outcome::Forwarded { verdict.start.into() } else { ROOM };
    assert_eq!(batched[start..], alone[start..]);
    (verdict, Frame(batched.split_off(start)))
}

/// The first port's own interface.
struct Ingress(Box<Interfaces>, bool);

fn ingress(rp_filter: RpFilter, is_virtual: bool) -> Ingress {
    let interfaces: Box<Interfaces> = bytemuck::zeroed_box();
    interfaces.row(0).set(&Row { rp_filter, ..Row::default() }, Lower::Port(0));
    Ingress(interfaces, is_virtual)
}

fn judge(fib: &Fib, Ingress(interfaces, is_virtual): &Ingress, frame: &Frame) -> (Verdict, Frame) {
    judge_by(&Tables { fib, interfaces, stations: None, slot: 0, is_virtual: *is_virtual, filtering: None }, frame)
}

#[test]
fn each_kind_of_packet_has_its_outcome_and_only_a_forwarded_one_is_changed() {
    let (fib, plain) = (fib(), udp("10.0.0.1", "10.1.0.1"));
    let from = |source| framed(&udp(source, "10.1.0.1"));
    let to = |destination| framed(&udp("10.0.0.1", destination));
    let edited = |at: usize, byte| framed(&plain).with_header(|packet| packet[at] = byte);
    let sized = |length: u16, fragment| {
        framed(&Datagram { payload: vec![0; usize::from(length) - 20], fragment, ..plain.clone() })
    };
    let ospf = |destination| framed(&Datagram { protocol: Datagram::OSPF, ttl: 1, ..udp("10.0.0.1", destination) });
    let mut damaged = framed(&plain);
    damaged.0[19] ^= 1;
    let cases = [
        (sized(MTU, Datagram::DONT_FRAGMENT), Outcome::Forwarded),
        (from("0.1.2.3"), Outcome::Forwarded),
        (from("255.0.0.1"), Outcome::Forwarded),
        (edited(9, Datagram::OSPF), Outcome::Forwarded),
        (ospf("224.0.0.5"), Outcome::Ospf),
        (ospf("10.4.0.1"), Outcome::Ospf),
        (to("10.4.0.1"), Outcome::Local),
        (to("255.255.255.255"), Outcome::Local),
        (to("10.2.0.1"), Outcome::Unresolved),
        (to("10.3.0.1"), Outcome::NotAPort),
        (to("10.5.0.1"), Outcome::Blackhole),
        (to("10.6.0.1"), Outcome::Unreachable),
        (to("10.7.0.1"), Outcome::KernelRoute),
        (to("10.8.0.1"), Outcome::NoRoute),
        (to("127.0.0.1"), Outcome::MartianDestination),
        (to("0.0.0.0"), Outcome::MartianDestination),
        (from("0.0.0.0"), Outcome::MartianSource),
        (from("127.0.0.1"), Outcome::MartianSource),
        (from("239.0.0.1"), Outcome::MartianSource),
        (from("255.255.255.255"), Outcome::MartianSource),
        (edited(8, 0), Outcome::TtlExpired),
        (edited(8, 1), Outcome::TtlExpired),
        (framed(&Datagram { options: vec![1; 4], ..plain.clone() }), Outcome::Options),
        (sized(MTU + 1, Datagram::DONT_FRAGMENT), Outcome::TooBig),
        (sized(MTU + 1, 0), Outcome::NeedsFragmenting),
        (Frame(framed(&plain).0[..33].to_vec()), Outcome::Runt),
        (edited(0, 0x65), Outcome::BadVersion),
        (edited(0, 0x44), Outcome::BadHeaderLength),
        (edited(3, 19), Outcome::BadLength),
        (edited(3, 38), Outcome::BadLength),
        (damaged, Outcome::BadChecksum),
    ];
    for (place, (frame, wanted)) in cases.iter().enumerate() {
        let (verdict, after) = judge(&fib, &ingress(RpFilter::Off, false), frame);
        assert_eq!(verdict.outcome, *wanted, "case {place}");
        assert_eq!(after == *frame, *wanted != Outcome::Forwarded, "case {place}");
    }
}

#[test]
fn the_header_checksum_is_right_after_forwarding_whatever_it_was_before() {
    let (fib, ingress) = (fib(), ingress(RpFilter::Off, false));
    for id in 0..=u16::MAX {
        let sent = Datagram { id, ..udp("10.0.0.1", "10.1.0.1") };
        let (verdict, after) = judge(&fib, &ingress, &framed(&sent));
        assert_eq!((verdict.port, verdict.length), (1, 37));
        assert_eq!(after.0, Datagram { ttl: 63, ..sent }.frame([2, 0, 0, 0, 0, 1], [2, 0, 0, 0, 1, 1]).0);
    }
}

#[test]
fn an_unfinished_checksum_is_finished_on_a_virtual_port_alone() {
    let (fib, source, destination) = (fib(), [10, 0, 0, 1].into(), [10, 1, 0, 1].into());
    for length in 0..200 {
        let data = Vec::from_iter(1..=length);
        for (bare, at) in [
            (Datagram::udp(source, destination, (1, 2), &data), 6),
            (Datagram::tcp(source, destination, (1, 2), &data), 16),
        ] {
            let mut unfinished = bare.clone();
            let pseudo_header = 0x0a00 + 1 + 0x0a01 + 1 + u16::from(bare.protocol) + bare.payload.len() as u16;
            unfinished.payload[at..at + 2].copy_from_slice(&pseudo_header.to_be_bytes());
            let mut padded = framed(&unfinished);
            padded.0.extend([0xee; 7]);
            let payload =
                |is_virtual| judge(&fib, &ingress(RpFilter::Off, is_virtual), &padded).1.datagram().unwrap().payload;
            assert_eq!([payload(true), payload(false)], [bare.checksummed().payload, unfinished.payload]);
        }
    }
}

#[test]
fn strict_filtering_wants_the_way_back_by_the_same_port_and_loose_any_way_back() {
    let fib = fib();
    let passes = |rp_filter| {
        let ingress = &ingress(rp_filter, false);
        ["10.0.0.1", "10.1.0.1", "10.5.0.1", "10.8.0.1"]
            .map(|source| judge(&fib, ingress, &framed(&udp(source, "10.1.0.2"))).0.outcome != Outcome::RpFilter)
    };
    assert_eq!(passes(RpFilter::Strict), [true, false, false, false]);
    assert_eq!(passes(RpFilter::Loose), [true, true, false, false]);
    assert_eq!(passes(RpFilter::Off), [true; 4]);
}

#[test]
fn a_policer_admits_its_rate_and_a_tenth_of_a_second_more() {
    let mut policer = Policer::default();
    let admitted =
        (0..100_000).filter(|step| policer.admits(Time::START + Duration::from_micros(step * 10), 1000)).count();
    assert_eq!(admitted, 1100);
}
