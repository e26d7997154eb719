//! The XDP program on real tables and traces, whose addresses no frame on a wire may have.
//!
//! `BPF_PROG_TEST_RUN` runs it once on each frame, so the caches and the predictors know no more of the next than in a
//! driver. A time includes reading the clock, and nothing of a driver's work.

use super::rig::{self, Table};
use super::trunk::{Cabling, MAC};
use super::{classbench, internet, pinned};
use crate::forwarding::traffic::{Datagram, Ipv6Packet};
use crate::report::{Bound, Report};
use anyhow::{Result, ensure};
use crowfly::internals::dataplane::rehearsal::Rehearsal;
use crowfly::internals::plan::Features;
use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use libbpf_rs::libbpf_sys::XDP_REDIRECT;
use std::net::{Ipv4Addr, Ipv6Addr};

const ROUNDS: usize = 11;
const FRAMES: usize = 200_000;
const MEASURE: &str = "XDP program by BPF_PROG_TEST_RUN, each frame once";

fn router(table: &Table<impl Into<IpNet> + Copy>, features: Features) -> Result<Rehearsal> {
    let cabling = Cabling::plain();
    let (mut compiler, mut program) =
        (cabling.compiler(rig::GATEWAYS.into()), Rehearsal::new(1500, Features::FORWARDING | features)?);
    let routes = Vec::from_iter((0..rig::GATEWAYS).map(|it| cabling.via(it.into())));
    table.iter().for_each(|(prefix, gateway)| compiler.set_route(*prefix, Some(&routes[usize::from(*gateway)])));
    program.publish(&mut compiler);
    cabling.fill(program.interfaces(cabling.numbers())?);
    Ok(program)
}

/// In nanoseconds a frame, of those that it forwards.
fn time(program: &Rehearsal, frames: &[Vec<u8>]) -> Result<f64> {
    pinned(|| {
        let (mut nanoseconds, mut forwarded) = (0, 0);
        for frame in frames {
            let run = program.run(frame, 1)?;
            if run.action == XDP_REDIRECT {
                (nanoseconds, forwarded) = (nanoseconds + run.time.as_nanos(), forwarded + 1);
            }
        }
        // Most addresses in some of ClassBench's traces are martians or multicast.
        ensure!(10 * forwarded > frames.len(), "only {forwarded} of {} frames were forwarded", frames.len());
        Ok(nanoseconds as f64 / forwarded as f64)
    })
}

/// Each /48 with many /64s and /128s in it, as at an access provider.
fn subscribers(table: &Table<Ipv6Net>) -> Table<Ipv6Net> {
    let (mut random, sites) = (fastrand::Rng::with_seed(1), table.iter().filter(|it| it.0.prefix_len() == 48));
    let sites = Vec::from_iter(sites.step_by(100).map(|(prefix, _)| *prefix));
    let prefix = |number: usize| {
        let address = rig::ipv6_address_in(sites[random.usize(..sites.len())], &mut random);
        Ipv6Net::new_assert(address.into(), [64, 128][number % 2]).trunc()
    };
    rig::with_gateways((0..200_000).map(prefix))
}

fn ipv6(report: &mut Report, ipv4: &[f64]) -> Result<()> {
    let Some(internet) = rig::ipv6_internet_table() else { return Ok(()) };
    for (name, table) in [("200,000 /64s and /128s", &subscribers(&internet)), ("the IPv6 Internet", &internet)] {
        let (program, mut random) = (router(table, Features::IPV6)?, fastrand::Rng::with_seed(2));
        let frame = |_| {
            let destination = rig::ipv6_address_in(table[random.usize(..table.len())].0, &mut random).into();
            Ipv6Packet::udp(Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 1), destination, (9, 9), &[])
                .frame(MAC.0, MAC.0)
                .0
        };
        let frames = Vec::from_iter((0..FRAMES).map(frame));
        let times = (0..ROUNDS).map(|_| time(&program, &frames)).collect::<Result<Vec<_>>>()?;
        report.figure(MEASURE, name, "ns", &times);
        report.ratio_by_rounds(&format!("XDP program: the rate with {name} / with the IPv4 Internet"), ipv4, &times);
    }
    Ok(())
}

fn filters(report: &mut Report, table: &Table) -> Result<()> {
    let mut program = router(&[&table[..], &[(Ipv4Net::default(), 0)]].concat(), Features::FILTERS)?;
    for name in classbench::names() {
        let [rules, trace] = ["rules", "trace"].map(|kind| classbench::text(&format!("{name}.{kind}")));
        let Some((rules, trace)) = rules.zip(trace) else { return Ok(()) };
        let frame = |line: &str| {
            let ([source, destination], protocol, header, _) = classbench::packet(line);
            Datagram::new(source.into(), destination.into(), protocol, header).frame(MAC.0, MAC.0).0
        };
        let (filter, mut frames) = (classbench::filter(&rules), Vec::from_iter(trace.lines().map(frame)));
        frames = frames.iter().cycle().take(FRAMES / 2).cloned().collect();
        let [mut with, mut without] = [Vec::new(), Vec::new()];
        for _ in 0..ROUNDS {
            program.set_filters([(0, [Some(filter.clone()), None])].into());
            with.push(time(&program, &frames)?);
            program.set_filters(Default::default());
            without.push(time(&program, &frames)?);
        }
        report.figure(MEASURE, &format!("the trace of {name}, without its rules"), "ns", &without);
        report.figure(MEASURE, &format!("the trace of {name}, with them"), "ns", &with);
        report.target_by_rounds(&format!("XDP program with {name} / without"), &without, &with, Bound::AtLeast(0.7));
    }
    Ok(())
}

pub fn run(report: &mut Report) -> Result<()> {
    let (table, mut random) = (internet(report), fastrand::Rng::with_seed(2));
    let frame = |_| {
        let destination = rig::address_in(table[random.usize(..table.len())].0, &mut random).into();
        Datagram::udp(Ipv4Addr::new(198, 51, 100, 1), destination, (9, 9), &[0; 18]).frame(MAC.0, MAC.0).0
    };
    let (program, frames) = (router(&table, Features::empty())?, Vec::from_iter((0..FRAMES).map(frame)));
    let times = (0..ROUNDS).map(|_| time(&program, &frames)).collect::<Result<Vec<_>>>()?;
    report.figure(MEASURE, "the IPv4 Internet", "ns", &times);
    if std::env::var_os("CROWFLY_TEST_DATA").is_none() {
        report.note("Without CROWFLY_TEST_DATA, the XDP program is not timed with IPv6 tables or ClassBench.");
    }
    ipv6(report, &times).and_then(|()| filters(report, &table))
}
