//! Changing the configuration of a running router.

use crate::support::network::{Auth, Kind::*, Link, Network, P2P};
use crate::support::{Probe, Signal, host, ping, wait_for, wait_until};
use crate::{beside_bird, refusal};
use anyhow::Result;
use serde_json::{Value, json};

fn cost_to_host_2(network: &Network) -> Result<u64> {
    Ok(network.speaker(1).routes()?.get("10.1.2.0/24").map_or(0, |route| route.cost))
}

fn save(network: &Network) -> Result<()> {
    Ok(std::fs::write(network.crowfly(1).config_path(), network[1].for_crowfly())?)
}

fn changes_much_and_disturbs_nothing(engine: &str) -> Result<()> {
    let mut network = Network::line(&[Crowfly, Frr], &[Link { auth: Auth::Md5, ..P2P }])?;
    network[1].extra = json!({"dataplane": {"engine": engine}});
    network.converge()?;
    let newcomer = host(&network[1].namespace, "lan1", "10.2.0")?;
    let probe = Probe::between(network.host(1), network.host(2), "10.1.2.2")?;
    probe.wait_flowing(0, 50)?;
    let before = network[1].clone();

    network[1].ports[0].link.cost = 33;
    network[1].redistribute("10.9.0.0/24", 1, 5);
    network.add_port(1, "lan1", Link { area: 1, ..P2P }, Vec::new());
    network[1].extra["metrics"] = json!({"listen": "127.0.0.1:9489"});
    let keys = json!([
        {"id": 1, "algorithm": "md5", "secret": "s3cret"},
        {"id": 2, "algorithm": "md5", "secret": "upcoming", "send-from": "2099-01-01T00:00:00Z"},
    ]);
    network[1].extra["interfaces"] = json!({"eth0": {"ospf": {"authentication": {"keys": keys}}}});
    let printed = network.reload(1)?;
    assert!(printed.contains("cost") && !printed.contains("upcoming"), "{printed}");
    network.wait_route(1, "10.1.2.0/24", "intra-area", 34, &["10.0.0.2"])?;
    network.wait_route(2, "10.9.0.0/24", "external-1", 15, &["10.0.0.1"])?;
    wait_for("the new port", || ping(&newcomer, "10.1.2.2"))?;
    assert_eq!(network.crowfly(1).counters()?.ports.len(), 3);
    assert!(crate::observe::get(&network, "/health")?.0.contains("200"));

    network[1] = before;
    network.reload(1)?;
    wait_until("the withdrawals", || Ok(network.speaker(2).routes()?.len() == 1))?;
    let counters = network.crowfly(1).counters()?;
    assert_eq!((counters.ports.len(), counters.ospf.adjacencies_lost), (2, 0));
    assert!(crate::observe::get(&network, "/health").is_err());
    assert_eq!(probe.finish()?.lost, 0);
    Ok(())
}

crate::cases! {
    af_xdp_reloads_without_a_flap_or_a_lost_packet: changes_much_and_disturbs_nothing("af_xdp");
    xdp_reloads_without_a_flap_or_a_lost_packet: changes_much_and_disturbs_nothing("xdp");
}

#[test]
fn a_refused_file_changes_nothing() -> Result<()> {
    let mut network = beside_bird(Value::Null)?;
    network[1].ports[0].link.cost = 33;
    let _taken = network[1].namespace.enter(|| Ok(std::net::TcpListener::bind("127.0.0.1:9489")?))?;
    for (extra, cause) in [
        (json!({"ospf": {"referense-bandwidth": 10}}), "reference-bandwidth"),
        (json!({"dataplane": {"engine": "xdp"}}), "restart"),
        (json!({"metrics": {"listen": "127.0.0.1:9489"}}), "9489"),
    ] {
        network[1].extra = extra;
        save(&network)?;
        let complaint = refusal(&mut network.crowfly(1).command("reload"))?;
        assert!(complaint.contains(cause), "{complaint}");
        let interfaces: Vec<Value> = network.crowfly(1).show("interfaces")?;
        assert!(interfaces.iter().any(|one| one["name"] == "eth0" && one["cost"] == 10), "{cause}: {interfaces:?}");
    }
    Ok(())
}

#[test]
fn sighup_reloads_and_survives_an_invalid_file() -> Result<()> {
    let mut network = beside_bird(Value::Null)?;
    std::fs::write(network.crowfly(1).config_path(), "interfaces: [")?;
    network.crowfly_mut(1).process.signal(Signal::SIGHUP)?;
    wait_until("a complaint", || Ok(network.crowfly(1).log().contains("crowfly.yaml:")))?;
    network[1].ports[0].link.cost = 33;
    save(&network)?;
    network.crowfly_mut(1).process.signal(Signal::SIGHUP)?;
    wait_until("the new cost", || Ok(cost_to_host_2(&network)? == 34))
}

#[test]
fn a_dry_run_names_the_adjacencies_that_would_reset() -> Result<()> {
    let mut network = beside_bird(Value::Null)?;
    network[1].ports[0].link.cost = 33;
    save(&network)?;
    let harmless = network.crowfly(1).ask("reload --dry-run")?;
    assert!(harmless.contains("33") && !harmless.contains("10.255.0.2"), "{harmless}");
    network[1].ports[0].link.area = 7;
    save(&network)?;
    let harmful = network.crowfly(1).ask("reload --dry-run")?;
    assert!(harmful.contains("area") && harmful.contains("10.255.0.2"), "{harmful}");
    assert_eq!((cost_to_host_2(&network)?, network.crowfly(1).adjacencies()?), (11, 1));
    Ok(())
}

#[test]
fn a_reload_rolls_back_unless_it_is_confirmed() -> Result<()> {
    let mut network = beside_bird(Value::Null)?;
    refusal(&mut network.crowfly(1).command("confirm"))?;
    network[1].ports[0].link.cost = 33;
    save(&network)?;
    network.crowfly(1).ask("reload --confirm 4")?;
    network.crowfly(1).ask("confirm")?;

    // Its deadline is the later, so the cost that it returns to shows that the first change has stayed.
    network[1].ports[0].link.cost = 55;
    save(&network)?;
    network.crowfly(1).ask("reload --confirm 5")?;
    wait_until("the trial", || Ok(cost_to_host_2(&network)? == 56))?;
    wait_until("the rollback", || Ok(cost_to_host_2(&network)? == 34))?;
    refusal(&mut network.crowfly(1).command("confirm")).map(drop)
}
