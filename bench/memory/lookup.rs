//! Lookups of random addresses, beside DPDK's DIR24_8 as `dpdk-test-fib` measures it: batches of 64
//! from an array, in ticks of the time-stamp counter.

use super::{compiled, internet, pinned, rig};
use crate::report::{Bound, Report};
use anyhow::{Context, Result, ensure};
use crowfly::internals::fib::{Fib, Lookup};
use crowfly::internals::host::cpus;
use std::io::Write;
use std::path::Path;
use std::process::Command;

const ADDRESSES: usize = 10_000_000;
const ROUNDS: usize = 3;
/// The scalar variants, and AVX-512.
const VARIANTS: [&str; 4] = ["s1", "s2", "s3", "v"];
/// 2²⁴ entries of two bytes. Its tables for longer prefixes come on top.
const DPDK_MIB: f64 = 32.0;
const HUGE_PAGES: &str = "/proc/sys/vm/nr_hugepages";

/// DPDK's huge pages, reserved for as long as this lives. It holds the number from before.
struct Reservation(u64);

impl Reservation {
    fn new() -> Result<Self> {
        let before: u64 = std::fs::read_to_string(HUGE_PAGES)?.trim().parse()?;
        std::fs::write(HUGE_PAGES, (before + 256).to_string()).context("cannot reserve huge pages for DPDK")?;
        Ok(Self(before))
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        let _ = std::fs::write(HUGE_PAGES, self.0.to_string());
    }
}

#[expect(unsafe_code)]
fn ticks() -> u64 {
    // SAFETY: every x86-64 processor has the instruction.
    unsafe { std::arch::x86_64::_rdtsc() }
}

fn ours(fib: &Fib, lookup: Lookup, addresses: &[u32]) -> f64 {
    let (mut leaves, started) = ([0; 64], ticks());
    for batch in addresses.as_chunks::<64>().0 {
        fib.trie.leaves(lookup, batch, &mut leaves);
        std::hint::black_box(&leaves);
    }
    (ticks() - started) as f64 / addresses.len() as f64
}

fn dpdk(routes: &Path, variant: &str) -> Result<f64> {
    let cpu = cpus::allowed().pop().unwrap_or(0).to_string();
    let output = Command::new("dpdk-test-fib")
        .args(["-l", &cpu, "--no-pci", "--in-memory", "--no-telemetry", "--force-max-simd-bitwidth=512", "--", "-f"])
        .arg(routes)
        .args(["-b", "dir", "-e", "2", "-g", "4096", "-r", "100", "-l", &ADDRESSES.to_string(), "-v", variant])
        .output()
        .context("cannot run dpdk-test-fib")?;
    let text = String::from_utf8_lossy(&output.stdout);
    let figure = text.lines().find_map(|line| line.strip_prefix("AVG FIB lookup ")?.parse().ok());
    figure.with_context(|| format!("dpdk-test-fib gave no figure: {text}{}", String::from_utf8_lossy(&output.stderr)))
}

pub fn run(report: &mut Report) -> Result<()> {
    let table = internet(report);
    let compiler = compiled(&table, rig::via);
    let fib = compiler.published().load_full();
    let mut routes = tempfile::NamedTempFile::new()?;
    routes.write_all(
        String::from_iter(table.iter().map(|(prefix, gateway)| format!("{prefix} {}\n", gateway + 1))).as_bytes(),
    )?;
    let mut random = fastrand::Rng::with_seed(1);
    let addresses: Vec<u32> = (0..ADDRESSES).map(|_| random.u32(..)).collect();

    let lookups = Lookup::available();
    let variants = &VARIANTS[..if lookups.contains(&Lookup::Avx512) { 4 } else { 3 }];
    let (mut own, mut peers) = (vec![Vec::new(); lookups.len()], vec![Vec::new(); variants.len()]);
    let _reservation = Reservation::new()?;
    for _ in 0..ROUNDS {
        for (variant, runs) in variants.iter().zip(&mut peers) {
            runs.push(dpdk(routes.path(), variant)?);
            lookups
                .iter()
                .zip(&mut own)
                .for_each(|(lookup, runs)| runs.push(pinned(|| ours(&fib, *lookup, &addresses))));
        }
    }
    let measure = format!("Lookup, {} prefixes", table.len());
    let mut chosen = f64::NAN;
    for (lookup, runs) in lookups.iter().zip(&own) {
        let is_used = *lookup == Lookup::best();
        let median = report.figure(
            &measure,
            &format!("crowfly, {lookup:?}{}", if is_used { " (in use)" } else { "" }),
            "ticks",
            runs,
        );
        chosen = if is_used { median } else { chosen };
    }
    let medians = variants
        .iter()
        .zip(&peers)
        .map(|(variant, runs)| report.figure(&measure, &format!("DPDK DIR24_8, {variant}"), "ticks", runs));
    let best = medians.fold(f64::INFINITY, f64::min);
    ensure!(best > 0.0, "dpdk-test-fib measured nothing");
    report.target("lookup rate / DPDK's best", best / chosen, Bound::AtLeast(1.5));
    let memory = report.figure("Lookup table", "crowfly", "MiB", &[compiler.bytes() as f64 / f64::from(1 << 20)]);
    report.target("lookup memory / DPDK's 32 MiB", memory / DPDK_MIB, Bound::AtMost(0.5));
    Ok(())
}
