//! Tagged in and out over a bond beside plain ports, in the workers' pipeline and in the XDP program.
//!
//! Both routers have the Internet table over 1,000 gateways. One has them on two ports, and the other on a VLAN each.

use super::pipeline::{PACKETS, Packet, ROUNDS, RUN, forward_by, packets, write_untagged};
use super::rig::Table;
use super::trunk::{Cabling, MAC};
use super::{internet, pinned};
use crate::report::{Bound, Report};
use anyhow::{Result, ensure};
use crowfly::internals::dataplane::rehearsal::Rehearsal;
use crowfly::internals::dataplane::umem::prefer_huge_pages;
use crowfly::internals::fib::Compiler;
use crowfly::internals::plan::Features;
use libbpf_rs::libbpf_sys::XDP_REDIRECT;

const VLANS: u16 = 1000;
/// The kernel runs the program on one frame again and again, until its TTL is nearly used up.
const PASSES: i32 = 250;

pub fn router(cabling: &Cabling, table: &Table, features: Features) -> Result<(Compiler, Rehearsal)> {
    let (mut compiler, mut program) =
        (cabling.compiler(VLANS.into()), Rehearsal::new(1500, Features::FORWARDING | features)?);
    prefer_huge_pages(&*compiler.published().load().trie.pools.middles);
    let (routes, mut random) =
        (Vec::from_iter((0..VLANS).map(|it| cabling.via(it.into()))), fastrand::Rng::with_seed(1));
    table.iter().for_each(|(prefix, _)| compiler.set_route(*prefix, Some(&routes[random.usize(..routes.len())])));
    program.publish(&mut compiler);
    cabling.fill(program.interfaces(cabling.numbers())?);
    Ok((compiler, program))
}

fn write_tagged((packet, vlan): &(Packet, u16), frame: &mut [u8]) {
    let [high, low] = vlan.to_be_bytes();
    frame[..6].copy_from_slice(&[0x81, 0, high, low, 8, 0]);
    frame[6..26].copy_from_slice(&packet.header());
}

/// In Mpps.
pub fn program_rate<P>(program: &Rehearsal, packets: &[P], write: impl Fn(&P, &mut [u8])) -> Result<f64> {
    let mut time = 0.0;
    for packet in packets {
        let mut frame = [&MAC.0[..], &MAC.0, &[8, 0], &[0; 46]].concat();
        write(packet, &mut frame[12..]);
        frame.resize(if frame[12] == 8 { 60 } else { 64 }, 0);
        let run = program.run(&frame, PASSES)?;
        ensure!(run.action == XDP_REDIRECT, "the program did not forward a frame");
        time += run.time.as_secs_f64();
    }
    Ok(packets.len() as f64 / time / 1e6)
}

pub fn run(report: &mut Report) -> Result<()> {
    let (table, cablings) = (internet(report), [Cabling::plain(), Cabling::trunk(VLANS)]);
    let ((plain, plain_program), (trunk, trunk_program)) =
        (router(&cablings[0], &table, Features::empty())?, router(&cablings[1], &table, Features::TAGS)?);
    let ([ports, vlans], mut random) = (cablings.map(|cabling| cabling.table()), fastrand::Rng::with_seed(3));
    let untagged = packets(&table, PACKETS);
    let tagged = Vec::from_iter(untagged.iter().map(|packet| (*packet, random.u16(1..=VLANS))));
    let mut rates: [Vec<f64>; 4] = Default::default();
    for round in 0..ROUNDS {
        rates[0].push(pinned(|| forward_by(&plain.published(), &ports, None, &untagged, RUN, write_untagged)));
        rates[1].push(pinned(|| forward_by(&trunk.published(), &vlans, None, &tagged, RUN, write_tagged)));
        rates[2].push(program_rate(&plain_program, &untagged[round * 16..][..16], write_untagged)?);
        rates[3].push(program_rate(&trunk_program, &tagged[round * 16..][..16], write_tagged)?);
    }
    for (measure, rates) in ["Pipeline in memory", "XDP program by BPF_PROG_TEST_RUN"].into_iter().zip(rates.chunks(2))
    {
        report.figure(measure, "plain ports", "Mpps", &rates[0]);
        report.figure(measure, "1,000 VLANs on a bond", "Mpps", &rates[1]);
        report.target_by_rounds(
            &format!("{measure}: VLANs on a bond / plain"),
            &rates[1],
            &rates[0],
            Bound::AtLeast(0.75),
        );
    }
    Ok(())
}
