//! 200,000 routes through 1,000 rules of a policy, of which only the last matches, by each kind of condition.

use super::{generated, pinned, rig};
use crate::report::{Bound, Report};
use anyhow::{Context, Result, ensure};
use crowfly::internals::config::{Config, yaml};
use serde_json::{Value, json};
use std::time::Instant;

const RULES: u32 = 1000;
const ROUNDS: usize = 5;

fn config(key: &str, value: fn(u32) -> Value) -> Result<Config> {
    let rules = Vec::from_iter((0..RULES).rev().map(|number| json!({"action": "permit", key: value(number)})));
    let file = json!({"interfaces": {"eth0": {}}, "policies": {"long": rules}, "ospf": {"install": "long"}});
    Ok(Config::from_node(&yaml::parse(&file.to_string())?, &|_| unreachable!())?)
}

pub fn run(report: &mut Report) -> Result<()> {
    let configs = [config("tag", |it| it.into())?, config("interface", |it| format!("eth{it}").into())?];
    let (table, route, mut times) = (generated(200_000), rig::via(0), [Vec::new(), Vec::new()]);
    for _ in 0..ROUNDS {
        for (config, times) in configs.iter().zip(&mut times) {
            let (policy, started) = (config.ospf.install.as_ref().context("no policy")?, Instant::now());
            let place = |prefix| policy.judge(prefix, &route, |_| Some("eth0")).0.map(|(place, _)| place as u32);
            ensure!(pinned(|| table.iter().all(|(prefix, _)| place((*prefix).into()) == Some(RULES - 1))));
            times.push(started.elapsed().as_secs_f64());
        }
    }
    for (key, times) in ["tag", "interface"].into_iter().zip(&times) {
        report.figure("200,000 routes through 1,000 rules", &format!("crowfly, by {key}"), "s", times);
    }
    report.target_by_rounds("A policy by interface ÷ by tag", &times[1], &times[0], Bound::AtMost(1.5));
    Ok(())
}
