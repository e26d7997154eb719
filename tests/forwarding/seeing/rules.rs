//! Bytes, and rules with names, rates and logs.

use super::{Engine, Path, Rig, on_every_path};
use crate::router::{balanced, port};
use crate::support::{Process, wait_for, wait_until};
use crate::traffic::Datagram;
use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use std::time::{Duration, Instant};

on_every_path!(
    bytes_are_exact,
    a_rule_keeps_its_counts_for_as_long_as_it_keeps_its_meaning,
    a_policer_holds_one_rate_for_all_queues,
    a_rule_logs_a_bounded_number_of_its_packets,
);

fn on_port(name: &str, action: &str, port: u16) -> Value {
    json!({"name": name, "action": action, "protocol": "udp", "destination-port": port})
}

fn bytes_are_exact(path: Path) -> Result<()> {
    let rig = Rig::new(path, json!([on_port("telnet", "deny", 23), {"action": "permit"}]), json!({}))?;
    rig.router.ask("clear counters")?;
    let lengths = [60, 61, 777, 1514];
    rig.send(&Vec::from_iter(
        [23, 80, 81].into_iter().flat_map(|port| lengths.map(|length| rig.frame(1, port, length))),
    ))?;
    let sum = lengths.iter().sum::<usize>() as u64;
    assert_eq!(rig.hits()?[..2], [[4, sum, 0, 0], [8, 2 * sum, 0, 0]]);
    wait_for("the interfaces' bytes", || {
        let counters = balanced(&rig.router)?;
        let whole = |name: &str| counters.interfaces.iter().find(|it| it.name == name).context("no such interface");
        ensure!(
            [whole("p0")?.received_bytes, whole("p1")?.sent_bytes] == [3 * sum, 2 * sum],
            "{:?}",
            counters.interfaces
        );
        let Ok(first) = port(&counters, "p0") else { return Ok(()) };
        let by_reason = [first.dropped_bytes.get("denied"), first.to_kernel_bytes.get("kernel_path")]
            .map(|it| it.map_or(0, |it| *it));
        let counted = [first.forwarded_bytes, port(&counters, "p1")?.transmitted_bytes, by_reason[0], by_reason[1]];
        ensure!(
            counted == if path == Path::Detour { [0, 0, 0, 3] } else { [2, 2, 1, 0] }.map(|it| it * sum),
            "{:?}",
            counters.ports
        );
        Ok(())
    })?;
    let metrics = rig.metrics()?;
    assert!(
        metrics.contains(&format!("crowfly_filter_bytes_total{{filter=\"edge\",rule=\"telnet\"}} {sum}\n")),
        "{metrics}"
    );
    assert_eq!(
        metrics.contains(&format!("crowfly_port_received_bytes_total{{port=\"p0\"}} {}\n", 3 * sum)),
        path != Path::Kernel
    );
    Ok(())
}

fn a_rule_keeps_its_counts_for_as_long_as_it_keeps_its_meaning(path: Path) -> Result<()> {
    let (listed, web, rest) =
        (json!({"action": "deny", "source": "bad"}), on_port("web", "permit", 80), json!({"action": "permit"}));
    let sets = |more: &str| json!({"prefix-sets": {"bad": ["241.0.0.9", more]}});
    let rig = Rig::new(path, json!([listed, web, rest]), sets("241.9.0.0/16"))?;
    let round = || {
        rig.send(
            &[vec![rig.frame(9, 80, 100)], vec![rig.frame(1, 80, 100); 2], vec![rig.frame(1, 81, 100); 3]].concat(),
        )?;
        anyhow::Ok(Vec::from_iter(
            rig.hits()?.iter().rev().skip(2).rev().map(|[hits, bytes, ..]| (assert_eq!(*bytes, 100 * hits), *hits).1),
        ))
    };
    assert_eq!(round()?, [1, 2, 3]);
    rig.reload(json!([listed, web, rest]), sets("241.8.0.0/16"))?;
    assert_eq!(round()?, [2, 4, 6]);
    let renamed = json!([on_port("new", "deny", 5), on_port("www", "permit", 80), listed, rest]);
    rig.reload(renamed.clone(), sets("241.8.0.0/16"))?;
    assert_eq!(round()?, [0, 7, 2, 9]);
    assert!(rig.metrics()?.contains("crowfly_filter_hits_total{filter=\"edge\",rule=\"www\"} 7\n"));

    // A rollback brings back the very filter that has counted before.
    let other =
        super::config(&rig.network, path, json!([on_port("www", "permit", 81), listed, rest]), sets("241.8.0.0/16"));
    std::fs::write(rig.router.config_path(), other)?;
    rig.router.ask("reload --confirm 1")?;
    wait_until("the rollback", || Ok(rig.router.log().contains("rolled back")))?;
    assert_eq!(round()?, [0, 3, 2, 12]);
    rig.router.ask("clear counters")?;
    rig.reload(renamed, sets("241.7.0.0/16"))?;
    assert_eq!(round()?, [0, 3, 0, 3]);
    Ok(())
}

fn a_policer_holds_one_rate_for_all_queues(path: Path) -> Result<()> {
    let policed = |port: u16, rate: &str| json!({"action": "permit", "protocol": "udp", "destination-port": port, "police": rate});
    let rig = Rig::new(path, json!([policed(1, "200pps"), policed(2, "1600kbit"), {"action": "permit"}]), json!({}))?;
    // Each is 1,000 bytes of IP, so both rates are the same.
    let frames = Vec::from_iter((0..90).map(|source| rig.frame(source, 1 + source as u16 % 3, 1014)));
    let (start, mut arrived) = (Instant::now(), [0; 3]);
    let mut count = || {
        let ports = rig.network.hosts[1].tap.drain().into_iter().filter_map(|frame| Some(frame.datagram()?.payload[3]));
        ports.for_each(|port| arrived[usize::from(port) - 1] += 1);
        arrived
    };
    while rig.hits()?[0][0] < 1500 || start.elapsed() < Duration::from_secs(1) {
        rig.send(&frames)?;
        count();
    }
    let (hits, seconds) = (rig.hits()?, start.elapsed().as_secs_f64());
    let passed = [0, 1, 2].map(|rule| hits[rule][0] - hits[rule][2]);
    wait_for("what has passed", || count().eq(&passed).then_some(()).context("not all has arrived"))?;
    // The kernel's limit in bytes starts with a second's worth.
    for (rule, burst) in [(0, 0.07), (1, if matches!(path, Path::Engine(_)) { 0.07 } else { 1.02 })] {
        ensure!((20..=(200.0 * (seconds + burst)) as u64).contains(&passed[rule]), "{passed:?} in {seconds} s");
        assert_eq!(hits[rule][3], 1014 * hits[rule][2]);
    }
    if let Path::Engine(_) = path {
        assert_eq!(
            port(&balanced(&rig.router)?, "p0")?.dropped.get("policed").copied().unwrap_or(0),
            hits[0][2] + hits[1][2]
        );
    }
    Ok(())
}

fn a_rule_logs_a_bounded_number_of_its_packets(path: Path) -> Result<()> {
    let logging = |name, action, port| json!({"name": name, "action": action, "protocol": "tcp", "destination-port": port, "log": true});
    let rig = Rig::new(
        path,
        json!([logging("telnet", "deny", 23), logging("ssh", "permit", 22), {"action": "permit"}]),
        json!({}),
    )?;
    let syn = |port| {
        let mut datagram = Datagram::tcp([241, 0, 0, 1].into(), [242, 0, 0, 1].into(), (4000, port), &[0; 6]);
        datagram.payload[13] = 0x02;
        rig.network.hosts[0].frames(&[datagram])
    };
    let line = |words: &str, port| {
        format!(
            "filter edge rule {words} 241.0.0.1 > 242.0.0.1 protocol 6 ttl 64 length 46, ports 4000 > {port}, flags syn, from p0 to p1"
        )
    };
    let (start, logged) = (Instant::now(), |line: &str| rig.router.log().matches(line).count());
    wait_until("the permitted packet's line", || rig.send(&syn(22)).map(|()| logged(&line("ssh matches", 22)) > 0))?;
    rig.send(&vec![syn(23).remove(0); 1000])?;
    wait_until("a burst of lines", || Ok(logged(&line("telnet denies", 23)) >= 10))?;
    assert!(logged("telnet denies") as f64 <= 12.0 + 10.0 * start.elapsed().as_secs_f64(), "{}", rig.router.log());
    // Operators save the ruleset, and load it again.
    rig.network.router.sh("nft list table inet crowfly | nft --check -f -")?;

    if let Path::Engine(_) = path {
        let capture = Process::spawn(&mut rig.router.command("capture --protocol tcp"))?;
        let ends = [
            "dropped: denied, by rule telnet of filter edge, to p1, ports 4000 > 23, flags syn\n",
            "forwarded, to p1, ports 4000 > 22, flags syn\n",
        ];
        wait_until("the copies", || {
            rig.send(&[syn(23), syn(22)].concat()).map(|()| ends.iter().all(|end| capture.log().contains(end)))
        })?;
    }
    Ok(())
}
