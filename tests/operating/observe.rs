//! Metrics, health, `top`, `clear` and the log.

use crate::support::network::{Kind::*, Network, P2P};
use crate::support::{Namespace, PATIENCE, launch, output_of, wait_until};
use crate::{beside_bird, pings, refusal};
use anyhow::{Context, Result};
use serde_json::{Value, json};
use std::io::{Read, Seek, Write};
use std::net::TcpStream;
use std::process::Command;

fn connect(namespace: &Namespace) -> Result<TcpStream> {
    namespace.enter(|| Ok(TcpStream::connect("127.0.0.1:9489")?))
}

/// The status line and the body of an answer from router 1's metrics server.
pub fn get(network: &Network, path: &str) -> Result<(String, String)> {
    get_in(&network[1].namespace, path)
}

pub fn get_in(namespace: &Namespace, path: &str) -> Result<(String, String)> {
    let (mut stream, mut answer) = (connect(namespace)?, String::new());
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.write_all(format!("GET {path} HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n").as_bytes())?;
    stream.read_to_string(&mut answer)?;
    let (head, body) = answer.split_once("\r\n\r\n").context("no head")?;
    Ok((head.lines().next().unwrap_or_default().to_owned(), body.to_owned()))
}

/// A worker may count a packet after it has arrived.
fn forwarded(network: &Network) -> Result<u64> {
    Ok(network.crowfly(1).counters()?.ports.iter().map(|port| port.forwarded).sum())
}

fn samples(metrics: &str) -> impl Iterator<Item = (&str, &str)> {
    metrics.lines().filter(|line| !line.starts_with('#')).filter_map(|line| line.rsplit_once(' '))
}

#[test]
fn metrics_pass_promtool_and_agree_with_the_counters() -> Result<()> {
    let network = beside_bird(json!({"metrics": {"listen": "127.0.0.1:9489"}}))?;
    // More than the server keeps.
    let _idle_clients = (0..50).map(|_| connect(&network[1].namespace)).collect::<Result<Vec<_>>>()?;
    assert!(get(&network, "/health")?.0.contains("200"));
    pings(&network, 20)?;
    let (status, metrics) = get(&network, "/metrics")?;
    assert!(status.contains("200"), "{status}");
    let mut file = tempfile::tempfile()?;
    file.write_all(metrics.as_bytes())?;
    file.rewind()?;
    output_of(Command::new("promtool").args(["check", "metrics"]).stdin(file))?;

    assert!(samples(&metrics).all(|(name, _)| name.starts_with("crowfly_")), "{metrics}");
    wait_until("the metrics to agree with the counters", || {
        let (_, metrics) = get(&network, "/metrics")?;
        let of_ports = samples(&metrics).filter(|(name, _)| name.contains("forwarded_packets"));
        let sum = of_ports.map(|(_, value)| value.parse::<u64>()).sum::<Result<u64, _>>()?;
        Ok(sum > 0 && sum == forwarded(&network)?)
    })?;
    assert!(get(&network, "/health")?.0.contains("200"));
    assert!(get(&network, "/elsewhere")?.0.contains("404"));
    Ok(())
}

#[test]
fn nothing_listens_unless_metrics_are_configured() -> Result<()> {
    let mut network = Network::line(&[Crowfly, Bird], &[P2P])?;
    network.start_router(1)?;
    assert_eq!(network[1].namespace.sh("ss -Hltn")?, "");
    Ok(())
}

#[test]
fn top_shows_rates_and_clear_resets_counters_and_neighbors() -> Result<()> {
    let network = beside_bird(Value::Null)?;
    let crowfly = network.crowfly(1);
    let probe = crate::support::Probe::between(network.host(1), network.host(2), "10.1.2.2")?;
    probe.wait_flowing(0, 50)?;
    let top = crowfly.ask("top --interval 1 --count 1")?;
    probe.finish()?;
    let row = top.lines().find(|line| line.starts_with("lan0")).context(top.clone())?;
    // No more than 500 probes leave in a second.
    let rate: f64 = row.split_whitespace().nth(2).context("no rate")?.parse()?;
    assert!((1.0..=550.0).contains(&rate) && top.contains("WORKER"), "{top}");

    crowfly.ask("clear counters")?;
    pings(&network, 5)?;
    wait_until("ten forwarded packets", || Ok(forwarded(&network)? == 10))?;

    assert!(refusal(&mut crowfly.command("clear neighbor 10.0.0.99"))?.contains("10.0.0.99"));
    for (times, name) in [(1, "10.255.0.2"), (2, "10.0.0.2")] {
        crowfly.ask(&format!("clear neighbor {name}"))?;
        wait_until("the reset", || Ok(crowfly.counters()?.ospf.adjacencies_lost == times))?;
        network.wait_adjacencies(1, 1)?;
    }
    Ok(())
}

#[test]
fn json_logs_are_json_and_do_not_repeat_a_warning() -> Result<()> {
    let mut network = Network::line(&[Crowfly, Bird], &[P2P])?;
    network[2].ports[0].link.dead = 9;
    network.start_router(2)?;
    let mut launch = launch();
    launch.arguments = vec!["--log-format=json".into()];
    let crowfly = launch.start(&network[1].namespace, &network[1].for_crowfly())?;
    wait_until("five refused hellos", || Ok(crowfly.counters()?.ospf.dropped.values().sum::<u64>() >= 5))?;
    let events = crowfly.log().lines().map(serde_json::from_str).collect::<Result<Vec<Value>, _>>()?;
    let warnings = events.iter().filter(|event| event["level"] == "WARN" && event.to_string().contains("10.0.0.2"));
    assert_eq!(warnings.count(), 1, "{events:#?}");
    Ok(())
}

#[test]
fn bfd_and_the_running_configuration_are_shown() -> Result<()> {
    let link = crate::support::network::Link { bfd: Some(500), auth: crate::support::network::Auth::Md5, ..P2P };
    let mut network = Network::line(&[Crowfly, Bird], &[link])?;
    network[1].extra = json!({"metrics": {"listen": "127.0.0.1:9489"}});
    network.start()?;
    let router = network.crowfly(1);
    wait_until("a session at its agreed pace", || Ok(router.show::<Value>("bfd")?[0]["detection_time_ms"] == 1500))?;
    assert!(router.ask("show bfd")?.contains("10.0.0.2  eth0       Up"));
    let (_, metrics) = get(&network, "/metrics")?;
    assert!(metrics.contains("crowfly_bfd_session_state{address=\"10.0.0.2\",interface=\"eth0\"} 3"), "{metrics}");

    std::fs::write(router.config_path(), "edited, and not reloaded")?;
    let shown = router.ask("show config")?;
    assert!(shown.contains("interval-ms: 500") && shown.contains("********") && !shown.contains("s3cret"), "{shown}");
    assert_eq!(router.show::<Value>("config")?["router-id"], "10.255.0.1");
    Ok(())
}
