//! Classification beside `dpdk-test-acl`, and what a filter elsewhere costs an interface that has none.

use super::lookup::{Reservation, file_of, ticks};
use super::pipeline::{self, PACKETS, RUN, forward_by, packets, write_untagged};
use super::trunk::Cabling;
use super::vlans::{program_rate, router};
use super::{classbench, internet, pinned};
use crate::report::{Bound, Report};
use anyhow::{Context, Result};
use crowfly::internals::filter::{Filter, Key};
use crowfly::internals::host::cpus;
use crowfly::internals::plan::Features;
use std::path::Path;
use std::process::Command;

const ROUNDS: usize = 3;
const CLASSIFIED: usize = 4_000_000;

/// In TSC ticks a packet.
fn dpdk(rules: &Path, trace: &Path, packets: usize, algorithm: &str) -> Result<f64> {
    let cpu = cpus::allowed().pop().unwrap_or(0).to_string();
    let output = Command::new("dpdk-test-acl")
        .args(["-l", &cpu, "--no-pci", "--in-memory", "--no-telemetry", "--force-max-simd-bitwidth=512", "--"])
        .args([format!("--rulesf={}", rules.display()), format!("--tracef={}", trace.display())])
        .args([
            format!("--tracenum={packets}"),
            format!("--iter={}", CLASSIFIED / packets),
            format!("--alg={algorithm}"),
        ])
        .arg("--verbose=0")
        .output()
        .context("cannot run dpdk-test-acl")?;
    let text = String::from_utf8_lossy(&output.stdout);
    let figure = text.split(',').find_map(|part| part.lines().next()?.trim().strip_suffix(" cycles/pkt")?.parse().ok());
    figure.with_context(|| format!("dpdk-test-acl gave no figure: {text}{}", String::from_utf8_lossy(&output.stderr)))
}

fn ours(filter: &Filter, keys: &[Key], classify: fn(&Filter, &[Key], &mut [u16])) -> f64 {
    let (mut rules, passes, started) = (vec![0; keys.len()], CLASSIFIED / keys.len(), ticks());
    (0..passes).for_each(|_| classify(filter, keys, std::hint::black_box(&mut rules)));
    (ticks() - started) as f64 / (passes * keys.len()) as f64
}

fn beside_dpdk(report: &mut Report) -> Result<()> {
    let algorithms = &["avx2", "avx512x32"][..if is_x86_feature_detected!("avx512bw") { 2 } else { 1 }];
    let _reservation = Reservation::new()?;
    for name in classbench::names() {
        let Some((rules, trace)) =
            classbench::text(&format!("{name}.rules")).zip(classbench::text(&format!("{name}.trace")))
        else {
            report.note("Without CROWFLY_TEST_DATA, classification is not compared with DPDK's.");
            return Ok(());
        };
        let (filter, (keys, _)) = (classbench::filter(&rules), classbench::trace(&trace));
        let (rules, trace) = (file_of([rules].into_iter())?, file_of([trace].into_iter())?);
        let mut runs = vec![Vec::new(); 2 + algorithms.len()];
        for _ in 0..ROUNDS {
            runs[0].push(pinned(|| ours(&filter, &keys, Filter::classify)));
            runs[1].push(pinned(|| ours(&filter, &keys, Filter::classify_portably)));
            for (algorithm, runs) in algorithms.iter().zip(&mut runs[2..]) {
                runs.push(dpdk(rules.path(), trace.path(), keys.len(), algorithm)?);
            }
        }
        let subjects = ["crowfly", "crowfly without AVX2", "DPDK, AVX2", "DPDK, AVX-512"].into_iter().zip(&runs);
        let medians = Vec::from_iter(
            subjects.map(|(subject, runs)| report.figure(&format!("Classifying {name}"), subject, "ticks", runs)),
        );
        let best = medians[2..].iter().copied().fold(f64::INFINITY, f64::min);
        report.target(&format!("{name}: classification rate / DPDK's best"), best / medians[0], Bound::AtLeast(1.0));
    }
    Ok(())
}

fn without_a_filter(report: &mut Report) -> Result<()> {
    let (table, cabling) = (internet(report), Cabling::plain());
    let ((compiler, mut program), packets, interfaces) =
        (router(&cabling, &table, Features::FILTERS)?, packets(&table, PACKETS), cabling.table());
    let filter = classbench::compiled(&serde_json::json!({"all": {"action": "deny"}})).0.remove("all");
    let mut rates: [Vec<f64>; 4] = Default::default();
    for round in 0..pipeline::ROUNDS {
        for (place, bindings) in
            [Default::default(), [(2, [filter.clone(), filter.clone()])].into()].into_iter().enumerate()
        {
            let filtering = program.set_filters(bindings);
            rates[place].push(pinned(|| {
                forward_by(&compiler.published(), &interfaces, filtering.as_deref(), &packets, RUN, write_untagged)
            }));
            rates[2 + place].push(program_rate(&program, &packets[round * 16..][..16], write_untagged)?);
        }
    }
    for (engine, rates) in ["pipeline", "XDP program"].into_iter().zip(rates.chunks(2)) {
        report.target_by_rounds(
            &format!("{engine}, with a filter on a third port / with none"),
            &rates[1],
            &rates[0],
            Bound::AtLeast(0.98),
        );
    }
    Ok(())
}

pub fn run(report: &mut Report) -> Result<()> {
    beside_dpdk(report).and_then(|()| without_a_filter(report))
}
