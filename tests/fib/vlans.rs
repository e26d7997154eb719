//! VLANs on a bond, through the workers' pipeline and through the XDP program.

use crate::pipeline::judge_by;
use crate::traffic::{Datagram, Frame};
use crate::trunk::{Cabling, MAC, MEMBERS};
use crowfly::internals::dataplane::rehearsal::Rehearsal;
use crowfly::internals::forward::{Outcome, Tables};
use crowfly::internals::plan::Features;
use ipnet::IpNet;
use libbpf_rs::libbpf_sys::{XDP_PASS, XDP_REDIRECT};
use std::net::{IpAddr, Ipv4Addr};

const VLANS: u16 = 4000;

fn behind(vlan: u16) -> Ipv4Addr {
    Ipv4Addr::from(0x0a00_0000 + u32::from(vlan))
}

fn frame(from: u16, to: u16, ttl: u8) -> Frame {
    Datagram { ttl, ..Datagram::udp(behind(from), behind(to), (from, to), &[7; 40]) }.frame(MAC.0, MAC.0)
}

#[test]
fn four_thousand_vlans_are_told_apart_on_both_engines_and_no_other_tag_is_routed() {
    let (cabling, mut program) =
        (Cabling::trunk(VLANS), Rehearsal::new(1500, Features::FORWARDING | Features::TAGS).unwrap());
    let mut compiler = cabling.compiler(VLANS.into());
    (1..=VLANS).for_each(|id| {
        compiler.set_route(IpNet::from(IpAddr::V4(behind(id))), Some(&cabling.via(usize::from(id) - 1)))
    });
    let fib = program.publish(&mut compiler);
    let interfaces = program.interfaces(cabling.numbers()).unwrap();
    cabling.fill(interfaces);
    let tables = Tables { fib: &fib, interfaces, stations: None, slot: 0, is_virtual: false, filtering: None };
    let ports = || {
        let port = |from: u16| {
            let to = from * 7 % VLANS + 1;
            let (sent, expected) =
                (frame(from, to, 9).tagged(0x8100, from | 0xb000), frame(from, to, 8).tagged(0x8100, to));
            let ((verdict, by_worker), by_driver) = (judge_by(&tables, &sent), program.run(&sent.0, 1).unwrap());
            assert_eq!((by_driver.action, &Frame(by_driver.frame), &by_worker), (XDP_REDIRECT, &expected, &expected));
            verdict.port
        };
        Vec::from_iter((1..=VLANS).map(port))
    };
    let on_second = ports().into_iter().filter(|port| *port == 1).count();
    assert!((1800..2200).contains(&on_second), "{on_second}");
    interfaces.set_members(0, &MEMBERS[1..]);
    assert_eq!(ports(), [1; VLANS as usize]);

    let is_refused = |sent: Frame| {
        let by_driver = program.run(&sent.0, 1).unwrap();
        (judge_by(&tables, &sent).0.outcome, by_driver.action, by_driver.frame)
            == (Outcome::NoInterface, XDP_PASS, sent.0)
    };
    let plain = || frame(1, 2, 9);
    for (protocol, id) in [(0x8100, 0), (0x8100, VLANS + 1), (0x8100, 4095), (0x88a8, 1)] {
        assert!(is_refused(plain().tagged(protocol, id)), "{protocol:x} {id}");
    }
    assert!(is_refused(plain()) && is_refused(plain().tagged(0x8100, 1).tagged(0x8100, 1)));
    interfaces.set_lower(0, None);
    assert!(is_refused(plain().tagged(0x8100, 1)), "a standby member's frame");
}
