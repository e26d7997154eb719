//! Frames: the batch and the one-by-one paths agree, and whatever is forwarded is forwarded rightly.

#![no_main]

use crowfly::internals::config::RpFilter;
use crowfly::internals::fib::{Compiler, Fib, Interface, Neighbor};
use crowfly::internals::forward::interfaces::{Interfaces, Lower, Row};
use crowfly::internals::forward::{Outcome, Pipeline, ROOM, Tables, Verdict};
use crowfly::internals::net::{Family, IfIndex, MacAddr, NextHop, Path, Route, RouteType, Target, checksum};
use ipnet::IpNet;
use std::net::Ipv4Addr;
use std::sync::{Arc, LazyLock};

/// Interfaces 1 and 2 are ports, in the slots of the same numbers. Interface 3 is not one.
const MTUS: [u16; 3] = [0, 1500, 200];
const COPIES: usize = 3;
/// The first buffer of a chain is never shorter.
const SHORTEST_BUFFER: usize = 128;

fn gateway(interface: u8) -> NextHop {
    NextHop::new(IfIndex(interface.into()), Some(Ipv4Addr::new(10, 0, interface, 2).into()))
}

/// Longest first.
static ROUTES: LazyLock<Vec<(&str, Target)>> = LazyLock::new(|| {
    let via = |interfaces: &[u8]| Target::Forward(interfaces.iter().copied().map(gateway).collect());
    vec![
        ("10.0.1.1/32", Target::Local),
        ("10.1.1.128/25", via(&[2])),
        ("10.1.1.0/24", Target::Blackhole),
        ("10.0.1.0/24", Target::Forward(NextHop::new(IfIndex(1), None).into())),
        ("10.1.0.0/16", via(&[1, 2])),
        ("10.2.0.0/16", via(&[3])),
        ("10.3.0.0/16", Target::Unreachable),
        ("10.4.0.0/16", Target::Kernel),
        ("0.0.0.0/1", via(&[1])),
        ("2000::1/128", Target::Local),
        ("2000::/100", via(&[2])),
        ("2000::/20", Target::Blackhole),
        ("2000::/9", via(&[1, 2])),
        ("::/1", via(&[1])),
    ]
});

static FIB: LazyLock<Arc<Fib>> = LazyLock::new(|| {
    let mut compiler = Compiler::new(1);
    compiler.set_interfaces([1, 2].map(|slot| {
        let mtu = MTUS[usize::from(slot)];
        (IfIndex(slot.into()), Interface { number: slot.into(), mac: MacAddr([slot; 6]), mtu, limit: mtu.min(1000) })
    }));
    for slot in [1, 2] {
        let neighbor = Neighbor { mac: MacAddr([slot << 4; 6]), stale: slot == 2 };
        compiler.set_neighbor(IfIndex(slot.into()), Ipv4Addr::new(10, 0, slot, 2), Some(neighbor));
    }
    for (prefix, target) in ROUTES.iter() {
        compiler.set_route(
            prefix.parse::<IpNet>().unwrap(),
            Some(&Route::new(RouteType::Static, Path::new(target.clone(), 0))),
        );
    }
    while !compiler.is_settled() {
        compiler.commit();
    }
    compiler.published().load_full()
});

static INTERFACES: LazyLock<Box<Interfaces>> = LazyLock::new(bytemuck::zeroed_box);

fn check_forwarded(before: &[u8], after: &[u8], verdict: Verdict, ingress: Tables<'_>) {
    let is_ipv6 = before[12] == 0x86;
    let destination = if is_ipv6 { Family::Ipv6.address(&before[38..]) } else { Family::Ipv4.address(&before[30..]) };
    let covers = |prefix: &str| prefix.parse::<IpNet>().unwrap().contains(&destination);
    let (_, target) = ROUTES.iter().find(|(prefix, _)| covers(prefix)).expect("it has a route");
    assert!(target.next_hops().iter().any(|hop| hop.interface == IfIndex(verdict.port.into())));
    assert_eq!(after[..12], [[verdict.port << 4; 6], [verdict.port; 6]].concat());
    assert!(verdict.length <= MTUS[usize::from(verdict.port)] && usize::from(verdict.length) + 14 <= before.len());
    if is_ipv6 {
        assert!((verdict.length - 40).to_be_bytes() == before[18..20] && after[21] > 0 && after[21] == before[21] - 1);
        return assert!(
            (12..before.len()).all(|at| before[at] == after[at] || at == 21 || may_be_finished(before, at, ingress))
        );
    }
    assert_eq!(verdict.length.to_be_bytes(), before[16..18]);
    assert!(after[22] > 0 && after[22] == before[22] - 1);
    assert_eq!([checksum::of(&before[14..34]), checksum::of(&after[14..34])], [0, 0]);
    let may_change = |at: usize| matches!(at, 22 | 24 | 25) || may_be_finished(before, at, ingress);
    assert!((12..before.len()).all(|at| before[at] == after[at] || may_change(at)));
}

/// Whether this byte belongs to a TCP or UDP checksum that a virtual device may have left unfinished.
fn may_be_finished(frame: &[u8], at: usize, ingress: Tables<'_>) -> bool {
    let (header, protocol) =
        if frame[12] == 0x86 { (40, frame[20]) } else { (usize::from(frame[14] & 15) * 4, frame[23]) };
    ingress.is_virtual && matches!((at.wrapping_sub(14 + header), protocol), (16 | 17, 6) | (6 | 7, 17))
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let [choices, cut, frame @ ..] = bytes else { return };
    let mut frame = frame.to_vec();
    let header = 14..14 + frame.get(14).map_or(0, |byte| usize::from(byte & 15) * 4);
    // Mutation would hardly ever find the checksum.
    if let Some(header) =
        frame.get_mut(header).filter(|header| choices & 1 == 0 && header.len() >= 20 && header[0] >> 4 == 4)
    {
        header[10..12].fill(0);
        let sum = checksum::of(header);
        header[10..12].copy_from_slice(&sum.to_be_bytes());
    }
    let rp_filter = [RpFilter::Off, RpFilter::Strict, RpFilter::Loose][usize::from(choices >> 2) % 3];
    INTERFACES.row(1).set(&Row { rp_filter, ipv6_rp_filter: rp_filter, ..Row::default() }, Lower::Port(1));
    let ingress = Tables {
        fib: &FIB,
        interfaces: &INTERFACES,
        stations: None,
        slot: 1,
        is_virtual: choices & 2 != 0,
        filtering: None,
    };

    let buffer = [&[0; ROOM], &frame[..]].concat();
    let mut result = buffer.clone();
    let (first, rest) = result.split_at_mut(ROOM + frame.len().min(SHORTEST_BUFFER + 2 * usize::from(*cut)));
    let (verdict, result) = (Pipeline::default().run_chain(&ingress, first, &[rest]).1, &result[ROOM..]);
    match verdict.outcome {
        Outcome::Forwarded => check_forwarded(&frame, result, verdict, ingress),
        _ => assert!((0..frame.len()).all(|at| frame[at] == result[at] || may_be_finished(&frame, at, ingress))),
    }
    let mut batch = vec![buffer; COPIES];
    let mut frames: Vec<_> = batch.iter_mut().map(Vec::as_mut_slice).collect();
    assert_eq!(Pipeline::default().run(&ingress, &mut frames).1, [verdict; COPIES]);
    assert!(batch.iter().all(|copy| copy[ROOM..] == *result));
});
