//! What a dry run says that a new filter would drop.

use super::{Engine, Path, Rig, config, on_every_path};
use crate::firewall::packet::{Packet, UDP, at, of_router};
use crate::support::scratch_folder;
use anyhow::{Result, ensure};
use serde_json::{Value, json};

on_every_path!(a_dry_run_of_a_candidate_gives_each_rules_share_of_the_traffic);

crate::cases! {
    af_xdp_forecasts_by_the_inner_address_of_a_translated_flow: translated(Engine::AfXdp);
    xdp_forecasts_by_the_inner_address_of_a_translated_flow: translated(Engine::Xdp);
}

fn translated(engine: Engine) -> Result<()> {
    let (rig, folder) = (crate::firewall::at_home(engine)?, scratch_folder()?);
    let (candidate, ours) = (folder.path().join("candidate.yaml"), &rig.twins.ours);
    let mut file: Value = serde_json::from_str(&std::fs::read_to_string(rig.router.config_path())?)?;
    let inner = json!({"name": "inner", "action": "deny", "destination": ["243.0.0.9", "2001:db8:8200::9"], "protocol": "udp", "destination-port": 80});
    file["filters"] = json!({"new": [inner, {"action": "permit"}]});
    file["interfaces"]["p1"]["filter"] = json!({"in": "new"});
    std::fs::write(&candidate, file.to_string())?;
    let flow = |is_ipv6| rig.fast_flow(1, Packet::new(UDP, at(is_ipv6, 1, 1, 5000), of_router(is_ipv6, 8080)));
    for flow in [flow(false)?, flow(true)?] {
        let frames = flow.next[0].in_pieces(&ours.hosts[1], None);
        crate::support::wait_for("the forecast", || {
            let mut answer = String::new();
            let ask = || rig.router.ask(&format!("reload --dry-run {} --sample 1", candidate.display()));
            ours.watch_from(1, &frames, || ask().map(|it| answer = it))?;
            ensure!(answer.contains("of what p1 receives, by rule inner"), "{answer}");
            Ok(())
        })?;
    }
    Ok(())
}

fn a_dry_run_of_a_candidate_gives_each_rules_share_of_the_traffic(path: Path) -> Result<()> {
    let old =
        json!([{"name": "old", "action": "deny", "protocol": "udp", "destination-port": 1}, {"action": "permit"}]);
    let (rig, folder) = (Rig::new(path, old, json!({}))?, scratch_folder()?);
    let new = json!([
        {"name": "customer-one", "action": "deny", "source": "theirs"},
        {"name": "slow", "action": "permit", "protocol": "udp", "destination-port": 2, "police": "1pps"},
        {"action": "permit"},
    ]);
    std::fs::write(folder.path().join("theirs.txt"), "241.0.0.0/29\n")?;
    let candidate = folder.path().join("candidate.yaml");
    std::fs::write(
        &candidate,
        config(&rig.network, path, new, json!({"prefix-sets": {"theirs": [{"file": "theirs.txt"}]}})),
    )?;
    rig.router.ask("block 241.0.0.2")?;
    let kinds = [(1, 9), (2, 9), (3, 9), (10, 1), (11, 2), (12, 2), (13, 9), (14, 9), (15, 9), (16, 9)];
    let frames = kinds.map(|(source, port)| rig.frame(source, port, 1514));
    crate::support::wait_for("enough samples", || {
        let mut answer = String::new();
        rig.network.watch(&frames, || {
            rig.router.ask(&format!("reload --dry-run {} --json", candidate.display())).map(|it| answer = it)
        })?;
        let answer: Value = serde_json::from_str(&answer)?;
        let shares = answer["traffic"]["shares"].as_array().cloned().unwrap_or_default();
        ensure!(shares.len() == 3 && answer["traffic"]["samples"].as_u64() > Some(600), "{answer:#}");
        for (share, (effect, rule, percent)) in
            shares.iter().zip([("drop", "customer-one", 30.0), ("police", "slow", 20.0), ("permit", "old", 10.0)])
        {
            assert_eq!([&share["effect"], &share["rule"], &share["interface"]], [effect, rule, "p0"]);
            ensure!((share["percent"].as_f64().unwrap_or(0.0) - percent).abs() < 5.0, "{share}");
        }
        Ok(())
    })?;
    assert!(rig.router.ask("show filters")?.contains(" old "));
    Ok(())
}
