//! What one changed route costs, from the call to the swap.

use super::rig::{GATEWAYS, via};
use super::{compiled, generated, pinned};
use crate::report::{Bound, Report};
use std::time::Instant;

const ROUNDS: usize = 7;
const CHANGES: u32 = 20_000;

pub fn run(report: &mut Report) -> anyhow::Result<()> {
    let (mut random, routes) = (fastrand::Rng::with_seed(1), Vec::from_iter((0..GATEWAYS).map(via)));
    let mut sizes = [("10,000", 10_000), ("1,000,000", 1_000_000)].map(|(name, count)| {
        let table = generated(count);
        (name, compiled(&table, via), table, Vec::new())
    });
    for _ in 0..ROUNDS {
        for (_, compiler, table, runs) in &mut sizes {
            runs.push(pinned(|| {
                let started = Instant::now();
                for _ in 0..CHANGES {
                    let place = random.usize(..table.len());
                    let (prefix, gateway) = &mut table[place];
                    *gateway = (*gateway + 1) % GATEWAYS;
                    compiler.set_route(*prefix, Some(&routes[usize::from(*gateway)]));
                    while compiler.commit().is_some() {}
                }
                started.elapsed().as_secs_f64() * 1e6 / f64::from(CHANGES)
            }));
        }
    }
    let [few, many] = sizes.map(|(name, .., runs)| {
        report.figure("Publishing one changed route", &format!("crowfly, {name} routes"), "µs", &runs)
    });
    report.target("publishing at a million routes / at 10,000", many / few, Bound::AtMost(3.0));
    Ok(())
}
