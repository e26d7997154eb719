//! What a change to one host and the repair of a lost link cost on a LAN of each size, with the `xdp` engine's copy.

use super::pinned;
use super::rig::{self, GATEWAYS, gateway};
use crate::report::{Bound, Report};
use anyhow::Result;
use crowfly::internals::dataplane::rehearsal::Rehearsal;
use crowfly::internals::fib::{Compiler, Neighbor};
use crowfly::internals::net::{MacAddr, NextHop, Target};
use ipnet::Ipv4Net;
use std::net::Ipv4Addr;
use std::time::Instant;

const SIZES: [u32; 2] = [2000, 20_000];
const ROUNDS: usize = 7;
const CHANGES: u32 = 2000;
const FIRST_HOST: u32 = 0xf200_0001;

/// Each is given the number of the change, and of a host. The second of two undoes the first.
type Change = fn(&mut Compiler, u32, u32);

const KINDS: [(&str, Change); 3] = [
    ("A host goes or appears", |compiler, step, host| set_host(compiler, host, (step % 2 == 1).then_some(false))),
    ("A host goes stale or is confirmed", |compiler, step, host| set_host(compiler, host, Some(step % 2 == 0))),
    ("A link fails or returns", |compiler, step, _| compiler.set_failed(gateway(1).interface, None, step % 2 == 0)),
];

fn set_host(compiler: &mut Compiler, number: u32, stale: Option<bool>) {
    let neighbor = stale.map(|stale| Neighbor { mac: MacAddr([2; 6]), stale });
    compiler.set_neighbor(gateway(0).interface, Ipv4Addr::from(FIRST_HOST + number), neighbor);
}

fn router(hosts: u32) -> Result<(Compiler, Rehearsal)> {
    let (mut compiler, mut tables) = (rig::compiler(1), Rehearsal::unloaded(1500)?);
    let connected = rig::to(Target::Forward(NextHop::new(gateway(0).interface, None).into()));
    compiler.set_route(Ipv4Net::new(FIRST_HOST.into(), 16)?.trunc(), Some(&connected));
    for number in 0..GATEWAYS {
        compiler.set_route(Ipv4Net::new([243, number, 0, 0].into(), 16)?, Some(&rig::via(number)));
    }
    (0..hosts).for_each(|number| set_host(&mut compiler, number, Some(false)));
    tables.publish(&mut compiler);
    Ok((compiler, tables))
}

pub fn run(report: &mut Report) -> Result<()> {
    let mut routers = [router(SIZES[0])?, router(SIZES[1])?];
    for (measure, change) in KINDS {
        let mut times = [Vec::new(), Vec::new()];
        for _ in 0..ROUNDS {
            for (((compiler, tables), times), hosts) in routers.iter_mut().zip(&mut times).zip(SIZES) {
                times.push(pinned(|| {
                    let started = Instant::now();
                    for step in 0..CHANGES {
                        change(compiler, step, step / 2 * 7919 % hosts);
                        tables.publish(compiler);
                    }
                    started.elapsed().as_secs_f64() * 1e6 / f64::from(CHANGES)
                }));
            }
        }
        for (hosts, times) in SIZES.iter().zip(&times) {
            report.figure(measure, &format!("crowfly, {hosts} hosts"), "µs", times);
        }
        report.target_by_rounds(&format!("{measure}: 20,000 hosts ÷ 2,000"), &times[1], &times[0], Bound::AtMost(1.5));
    }
    Ok(())
}
