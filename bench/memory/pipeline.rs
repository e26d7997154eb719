//! The pipeline on 64-byte frames whose destinations are uniform over the routes.
//!
//! The frames lie 2 KiB apart, as in a UMEM. Rates include giving each frame its next destination,
//! which stands in for the NIC; the count of instructions does not.

use super::independent::Processes;
use super::rig::{self, GATEWAYS, Table, gateway, via};
use super::trunk::{Cabling, MAC};
use super::{compiled, internet, on_cpu, pinned};
use crate::report::{Bound, Report};
use anyhow::{Context, Result, ensure};
use arc_swap::ArcSwap;
use crowfly::internals::fib::{Compiler, Fib};
use crowfly::internals::forward::filtering::Filtering;
use crowfly::internals::forward::interfaces::Interfaces;
use crowfly::internals::forward::{BATCH, Outcome, Pipeline, ROOM, Tables, Verdict};
use crowfly::internals::net::{Path, Route, Target, TopologyId, checksum};
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

/// The argument with which the benchmark runs itself.
pub const UNDER_CALLGRIND: &str = "--under-callgrind";
pub const PACKETS: usize = 1 << 21;
const COUNTED: usize = 1 << 16;
const FRAMES: usize = 256;
/// Many short runs, because the speed of a shared cache drifts within seconds.
pub const ROUNDS: usize = 41;
pub const RUN: Duration = Duration::from_millis(100);
const CHANGES_PER_SECOND: u32 = 10_000;

/// What differs from packet to packet.
#[derive(Clone, Copy)]
pub struct Packet {
    tos: u8,
    checksum: [u8; 2],
    destination: [u8; 4],
}

impl Packet {
    pub fn header(self) -> [u8; 20] {
        let Self { tos, checksum: [high, low], destination: [a, b, c, d], .. } = self;
        [0x45, tos, 0, 46, 0, 0, 0, 0, 255, 17, high, low, 198, 51, 100, 1, a, b, c, d]
    }
}

/// With the DSCP values 0 to 4.
pub fn packets(table: &Table, count: usize) -> Vec<Packet> {
    let mut random = fastrand::Rng::with_seed(2);
    let packet = |_| {
        let (tos, destination) =
            (random.u8(..5) << 2, rig::address_in(table[random.usize(..table.len())].0, &mut random).to_be_bytes());
        let packet = Packet { tos, checksum: [0; 2], destination };
        Packet { checksum: checksum::of(&packet.header()).to_be_bytes(), ..packet }
    };
    (0..count).map(packet).collect()
}

#[inline(never)]
fn counted_batch<'a>(
    pipeline: &'a mut Pipeline,
    fib: &ArcSwap<Fib>,
    interfaces: &Interfaces,
    filtering: Option<&Filtering>,
    frames: &mut [&mut [u8]],
) -> &'a [Verdict] {
    pipeline
        .run(
            &Tables {
                fib: &fib.load(),
                interfaces,
                stations: None,
                slot: 0,
                is_virtual: false,
                filtering: filtering.zip(Some(0)),
            },
            frames,
        )
        .1
}

/// Runs all of `packets` at least once, and returns Mpps. `write` puts one into a frame, from its EtherType or its tag on.
pub fn forward_by<P>(
    fib: &ArcSwap<Fib>,
    interfaces: &Interfaces,
    filtering: Option<&Filtering>,
    packets: &[P],
    time: Duration,
    write: impl Fn(&P, &mut [u8]),
) -> f64 {
    let mut memory = vec![0; FRAMES * 2048];
    let first = memory.as_ptr().align_offset(64) + 128 - ROOM;
    let mut frames: Vec<&mut [u8]> = memory.chunks_mut(2048).map(|frame| &mut frame[first..][..ROOM + 64]).collect();
    frames.iter_mut().for_each(|frame| frame[ROOM..][..13].copy_from_slice(&[&MAC.0[..], &MAC.0, &[8]].concat()));
    let (mut pipeline, started, mut forwarded, mut offered) = (Pipeline::default(), Instant::now(), 0, 0);
    while offered == 0 || started.elapsed() < time {
        for (number, batch) in packets.chunks(BATCH).enumerate() {
            let frames = &mut frames[number * BATCH % FRAMES..][..BATCH];
            frames.iter_mut().zip(batch).for_each(|(frame, packet)| write(packet, &mut frame[ROOM + 12..]));
            let verdicts = counted_batch(&mut pipeline, fib, interfaces, filtering, frames);
            forwarded += verdicts.iter().filter(|it| it.outcome == Outcome::Forwarded).count();
        }
        offered += packets.len();
    }
    assert!(forwarded * 1000 > offered * 999, "only {forwarded} of {offered} packets were forwarded");
    forwarded as f64 / started.elapsed().as_secs_f64() / 1e6
}

pub fn write_untagged(packet: &Packet, frame: &mut [u8]) {
    frame[2..22].copy_from_slice(&packet.header());
}

pub fn forward(fib: &ArcSwap<Fib>, packets: &[Packet], time: Duration) -> f64 {
    forward_by(fib, &Cabling::plain().table(), None, packets, time, write_untagged)
}

pub fn run_counted() -> Result<()> {
    let table = internet(&mut Report::default());
    forward(&compiled(&table, via).published(), &packets(&table, COUNTED), Duration::ZERO);
    Ok(())
}

fn instructions() -> Result<f64> {
    let output = Command::new("valgrind")
        .args(["--tool=callgrind", "--callgrind-out-file=/dev/null", "--toggle-collect=*counted_batch*"])
        .args([std::env::current_exe()?.as_os_str(), UNDER_CALLGRIND.as_ref()])
        .output()
        .context("cannot run valgrind")?;
    let log = String::from_utf8_lossy(&output.stderr);
    let total = log.lines().find_map(|line| line.split_once("Collected : ")?.1.trim().parse::<f64>().ok());
    ensure!(output.status.success() && total.is_some_and(|total| total > 0.0), "callgrind counted nothing: {log}");
    Ok(total.unwrap_or_default() / COUNTED as f64)
}

/// Moves random prefixes to other gateways, each in a swap of its own. Returns how many a second.
fn churn(compiler: &mut Compiler, table: &Table, done: &AtomicBool) -> f64 {
    let (mut random, routes) = (fastrand::Rng::new(), Vec::from_iter((0..GATEWAYS).map(via)));
    let (started, before, mut changes) = (Instant::now(), compiler.swaps(), 0);
    while !done.load(Relaxed) {
        compiler.set_route(table[random.usize(..table.len())].0, Some(&routes[random.usize(..routes.len())]));
        compiler.commit();
        changes = (compiler.swaps() - before) as u32;
        std::thread::sleep((Duration::from_secs(1) * changes / CHANGES_PER_SECOND).saturating_sub(started.elapsed()));
    }
    f64::from(changes) / started.elapsed().as_secs_f64()
}

fn in_four_topologies(number: u8) -> Route {
    let path = |id: u8| (TopologyId(id), Path::new(Target::Forward(gateway((number + id) % GATEWAYS).into()), 0));
    Route { topologies: (1..=4).map(path).collect(), ..via(number) }
}

fn over_two_paths(number: u8) -> Route {
    rig::to(Target::Forward([number, (number + 1) % GATEWAYS].map(gateway).into_iter().collect()))
}

pub fn run(report: &mut Report) -> Result<()> {
    let table = internet(report);
    let packets = &packets(&table, PACKETS);
    let (mut plain, mut several) = (compiled(&table, via), compiled(&table, in_four_topologies));
    several.set_topologies(|dscp| TopologyId(if dscp <= 4 { dscp } else { 0 }));
    rig::settle(&mut several);
    let (fib, several, spread) =
        (&plain.published(), &several.published(), &compiled(&table, over_two_paths).published());
    let [mut quiet, mut churned, mut topologies, mut ecmp, mut two, mut apart, mut changes] = Default::default();
    let mut processes = Processes::start()?;
    for _ in 0..ROUNDS {
        Vec::push(&mut quiet, pinned(|| forward(fib, packets, RUN)));
        let done = AtomicBool::new(false);
        std::thread::scope(|scope| {
            let writer = on_cpu(scope, 1, || churn(&mut plain, &table, &done));
            Vec::push(&mut churned, pinned(|| forward(fib, packets, RUN)));
            done.store(true, Relaxed);
            Vec::push(&mut changes, writer.join().expect("the writer ends"));
        });
        Vec::push(&mut topologies, pinned(|| forward(several, packets, RUN)));
        Vec::push(&mut ecmp, pinned(|| forward(spread, packets, RUN)));
        std::thread::scope(|scope| {
            let halves = packets.chunks(PACKETS / 2).enumerate();
            let threads =
                Vec::from_iter(halves.map(|(place, half)| on_cpu(scope, place, move || forward(fib, half, RUN))));
            Vec::push(&mut two, threads.into_iter().map(|thread| thread.join().expect("the thread ends")).sum());
        });
        Vec::push(&mut apart, processes.rate()?);
    }
    let measure = format!("Pipeline in memory, {} prefixes", table.len());
    report.figure(&measure, "crowfly, one thread", "Mpps", &quiet);
    report.figure(&measure, "crowfly, two threads", "Mpps", &two);
    report.figure(&measure, "crowfly, two processes", "Mpps", &apart);
    report.figure(&measure, "crowfly, during route changes", "Mpps", &churned);
    report.figure(&measure, "crowfly, four topologies", "Mpps", &topologies);
    report.figure(&measure, "crowfly, every route over two paths", "Mpps", &ecmp);
    report.figure("Route changes meanwhile", "crowfly", "a second", &changes);
    report.target_by_rounds("pipeline during 10,000 changes a second / quiet", &churned, &quiet, Bound::AtLeast(0.95));
    report.target_by_rounds("pipeline with four topologies / with none", &topologies, &quiet, Bound::AtLeast(0.9));
    let limit = report.ratio_by_rounds("pipeline in two processes / on one thread", &apart, &quiet);
    report.target_by_rounds("pipeline on two threads / on one", &two, &quiet, Bound::AtLeast(limit.min(1.9)));
    report.target_by_rounds("pipeline over two paths / over one", &ecmp, &quiet, Bound::AtLeast(0.9));
    let instructions = report.figure("Pipeline by callgrind", "crowfly", "instructions a packet", &[instructions()?]);
    report.target("instructions a packet", instructions, Bound::AtMost(100.0));
    Ok(())
}
