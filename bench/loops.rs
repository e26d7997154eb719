//! The time for which prefixes loop after a link fails on the Rocketfuel maps, with and without the local delay.
//!
//! It is the simulator's time, so the figures are the same on every machine.

use crate::report::{Bound, Report};
use crate::spf::{MAPS, rocketfuel};
use anyhow::{Result, ensure};
use crowfly::internals::config::SpfDelays;
use crowfly::internals::sim::{Network, Outcome};
use crowfly::internals::topology::{Action, Event, Topology};
use std::sync::Arc;
use std::time::Duration;

/// For each map, spread evenly over its links. The last map takes long to simulate.
const FAILURES: [usize; MAPS.len()] = [40, 40, 8];
/// Between one event and the next.
const REST: Duration = Duration::from_secs(15);

/// Fails each chosen link and mends it again. Returns the outcomes of the failures.
fn failures(mut topology: Topology, spf: SpfDelays, count: usize) -> Result<Vec<Outcome>> {
    topology.routers.iter_mut().for_each(|router| Arc::make_mut(&mut router.config).ospf.spf = spf);
    let links = (0..count).map(|number| number * topology.links.len() / count);
    let actions = links.flat_map(|link| [false, true].map(|up| Action::Link { link, up }));
    topology.events = (1..).zip(actions).map(|(number, action)| Event { at: REST * number, action }).collect();
    let (_, outcomes) = Network::new(topology, 1).play(None, &mut |_| ());
    ensure!(outcomes.iter().all(|outcome| outcome.converged), "the network did not converge between two events");
    Ok(outcomes.into_iter().step_by(2).collect())
}

pub fn run(report: &mut Report) -> Result<()> {
    let Ok(folder) = std::env::var("CROWFLY_TEST_DATA") else {
        report.note("Loops were not timed on the Rocketfuel maps: CROWFLY_TEST_DATA is not set.");
        return Ok(());
    };
    let default = SpfDelays::default();
    let settings = [
        ("no local delay", SpfDelays { local_delay_ms: 0, ..default }),
        ("the default", default),
        ("unprotected routes too", SpfDelays { local_delay_unprotected: true, ..default }),
    ];
    for (map, count) in MAPS.into_iter().zip(FAILURES) {
        for (name, spf) in settings {
            let outcomes = failures(rocketfuel(&folder, map)?, spf, count)?;
            let mut figure = |what: &str, part: fn(&Outcome) -> f64| {
                let measure = format!("Looped time {what} on {map}, over all prefixes and {count} failures");
                report.figure(&measure, name, "ms", &[outcomes.iter().map(part).sum()])
            };
            let local = figure("at the failed link", |outcome| outcome.looped.local_ms);
            figure("anywhere", |outcome| outcome.looped.total_ms);
            if spf.local_delay_ms > 0 {
                report.target(&format!("looped ms at the failed link on {map}, {name}"), local, Bound::AtMost(0.0));
            }
        }
    }
    Ok(())
}
