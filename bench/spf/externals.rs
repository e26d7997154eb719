//! The control plane alone with many externals: its processor time, and its longest call, behind which hellos wait.

use crate::report::Report;
use anyhow::{Result, ensure};
use crowfly::internals::config::{Config, Prefix};
use crowfly::internals::sim::Network;
use crowfly::internals::topology::{Action, Topology};
use ipnet::Ipv4Net;
use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeValLike;
use std::sync::Arc;
use std::time::Duration;

const TOPOLOGY: &str = "
routers:
  origin: {static-routes: [{prefix: 20.0.0.0/24, blackhole: true}], ospf: {redistribute: {static: {}}}}
  learner:
links:
  - {ends: [origin, learner], name: first, cost: 1, delay-ms: 0.05}
  - {ends: [origin, learner], cost: 2, delay-ms: 0.05}
";

/// Its name, its virtual seconds, the routes that it ends with, and what begins it.
type Stage<'a> = (&'a str, u64, u32, &'a dyn Fn(&mut Network));

pub fn run(report: &mut Report) -> Result<()> {
    [100_000, 1_000_000].into_iter().try_for_each(|count| measure(report, count))
}

/// Of this thread, so that other work on the machine is not taken for a long call.
fn processor_time() -> Result<Duration> {
    let usage = getrusage(UsageWho::RUSAGE_THREAD)?;
    Ok(Duration::from_micros((usage.user_time() + usage.system_time()).num_microseconds().try_into()?))
}

fn with_externals(config: &Config, count: u32) -> Arc<Config> {
    let route = |block: u32| crowfly::internals::config::StaticRoute {
        prefix: Prefix(Ipv4Net::new_assert(((20 << 24) + (block << 8)).into(), 24).into()),
        ..config.static_routes[0].clone()
    };
    Arc::new(config.with_static_routes((0..count).map(route).collect()))
}

fn measure(report: &mut Report, count: u32) -> Result<()> {
    let mut network = Network::new(Topology::parse(TOPOLOGY)?, 1);
    ensure!(network.converge(), "the two routers did not converge");
    let [all, none] = [count, 0].map(|count| with_externals(&network.nodes[0].config, count));
    let stages: [Stage<'_>; 5] = [
        ("flooded", 60, count, &|network| network.reconfigure(0, all.clone())),
        ("fetched after a restart", 60, count, &|network| {
            [false, true].into_iter().for_each(|up| network.apply(&Action::Router { router: 1, up }));
        }),
        ("refreshed", 1800, count, &|_| ()),
        ("rerouted", 60, count, &|network| network.apply(&Action::Link { link: 0, up: false })),
        ("withdrawn", 180, 0, &|network| network.reconfigure(0, none.clone())),
    ];
    for (stage, seconds, expected, begin) in stages {
        let (started, end) = (processor_time()?, network.now + Duration::from_secs(seconds));
        begin(&mut network);
        let (mut last, mut longest) = (processor_time()?, Duration::ZERO);
        while network.step(end) {
            let now = processor_time()?;
            (last, longest) = (now, longest.max(now - last));
        }
        let measure = format!("{count} externals {stage}, two routers in memory");
        report.figure(&measure, "in all", "s", &[(last - started).as_secs_f64()]);
        report.figure(&measure, "the longest call", "ms", &[longest.as_secs_f64() * 1000.0]);
        let routes = network.nodes[1].router.iter().flat_map(|router| router.rib.after(None));
        let learned = routes.filter(|(prefix, _)| prefix.prefix_len() == 24).count();
        ensure!(learned == expected as usize, "{learned} routes in place of {expected} once {stage}");
    }
    Ok(())
}
