//! The Grafana dashboard and the Prometheus alerts that the package ships.

use crate::support::{Namespace, crowfly, output_of, scratch_folder, veth, wait_for};
use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use std::collections::BTreeSet;
use std::process::Command;

const ALERTS: &str = include_str!("../../config/monitoring/alerts.yml");
const DASHBOARD: &str = include_str!("../../config/monitoring/grafana.json");

#[test]
fn every_query_is_valid_and_every_metric_in_one_exists() -> Result<()> {
    let dashboard: Value = serde_json::from_str(DASHBOARD)?;
    let targets =
        dashboard["panels"].as_array().context("no panels")?.iter().flat_map(|it| it["targets"].as_array()).flatten();
    let rules = targets.zip(0..).map(|(target, place)| {
        json!({"record": format!("panel{place}"), "expr": target["expr"].as_str().map(|it| it.replace("$__rate_interval", "5m"))})
    });
    let folder = scratch_folder()?;
    std::fs::write(
        folder.path().join("panels"),
        json!({"groups": [{"name": "all", "rules": Vec::from_iter(rules)}]}).to_string(),
    )?;
    std::fs::write(folder.path().join("alerts"), ALERTS)?;
    output_of(Command::new("promtool").args(["check", "rules", "panels", "alerts"]).current_dir(folder.path()))?;

    let ends = [Namespace::new("near")?.with_ipv6()?, Namespace::new("far")?.with_ipv6()?];
    veth(&ends[0], "eth0", &ends[1], "eth0")?;
    let start = |number: usize| {
        let ospf = json!({"network": "point-to-point", "hello-interval": 1, "bfd": {}});
        let config = json!({
            "metrics": {"listen": "127.0.0.1:9489"},
            "interfaces": {"eth0": {"address": format!("10.0.0.{}/24", number + 1), "ospf": ospf, "ospf3": ospf, "filter": {"in": "edge"}}},
            "static-routes": [{"prefix": format!("10.9.{number}.0/24"), "blackhole": true}],
            "filters": {"edge": [{"action": "permit", "police": "1mbit"}]},
        });
        crowfly(&ends[number], &config.to_string())
    };
    let routers = [start(0)?, start(1)?];
    routers.iter().try_for_each(|router| router.ask("drain eth0 --wait 0").map(drop))?;
    ends[1].ip("route add 10.9.0.0/24 via 10.0.0.1")?;
    let words =
        [ALERTS, DASHBOARD].into_iter().flat_map(|text| text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_'));
    let named = BTreeSet::from_iter(words.filter(|word| word.starts_with("crowfly_")));
    assert!(named.len() > 20);
    wait_for("every metric", || {
        ends[1].sh("echo dropped | socat - UDP:10.9.0.1:9")?;
        let metrics = ends[0].sh("printf 'GET /metrics HTTP/1.0\\r\\n\\r\\n' | socat -t 30 - TCP:127.0.0.1:9489")?;
        let missing = Vec::from_iter(named.iter().filter(|name| !metrics.contains(&format!("# TYPE {name} "))));
        ensure!(missing.is_empty(), "{missing:?} are missing");
        Ok(())
    })
}
