//! What the commands say about a firewall, and the limits of the proof.

use super::packet::{Packet, UDP, at};
use super::rig::{Rig, fast_flows};
use super::{HOME, at_home};
use crate::router::{Engine, port};
use crate::support::{PROGRAM, output_of, wait_until};
use anyhow::Result;
use serde_json::json;

#[test]
fn without_the_setting_every_command_says_what_it_would_gain_and_init_writes_it() -> Result<()> {
    let rig = Rig::new(Engine::Auto, "", json!({}))?;
    let init = || output_of(rig.twins.ours.router.command(PROGRAM).arg("init"));
    assert!(!init()?.contains("fast-flows"));
    rig.load(HOME)?;
    wait_until("the firewall to be named", || Ok(rig.notes()?.contains("all transit packets")))?;
    for said in [rig.router.log(), rig.router.ask("show interfaces")?, rig.twins.ours.doctor(&rig.router, false)?] {
        assert!(said.contains("with `dataplane.fast-flows: true`, established TCP and UDP flows would skip"), "{said}");
    }
    assert!(init()?.contains("  fast-flows: true\n") && init()?.contains("rule counters"), "{}", init()?);
    let mut flow = rig.connect(0, Packet::new(UDP, at(false, 0, 1, 5000), at(false, 1, 1, 443)))?;
    assert_eq!(rig.round(&mut flow)?, 0);
    Ok(())
}

#[test]
fn a_counter_keeps_its_packets_slow_unless_the_setting_waives_it() -> Result<()> {
    let rig = Rig::new(Engine::Auto, "iptables-nft -A FORWARD -d 242.0.0.1 -j ACCEPT", json!({}))?;
    let packet = [Packet::new(UDP, at(false, 0, 1, 5000), at(false, 1, 1, 443))];
    assert_eq!(rig.pass(0, &packet)?.fast, 0);
    assert!(rig.notes()?.contains("packets that the firewall only counts would skip"), "{}", rig.notes()?);
    rig.router.reload(&rig.twins.ours.config(fast_flows()))?;
    wait_until("the packet to be fast", || Ok(rig.pass(0, &packet)?.fast == 1))?;
    for said in [rig.router.ask("show interfaces")?, rig.twins.ours.doctor(&rig.router, false)?] {
        assert!(said.contains("rule counters"), "{said}");
    }
    Ok(())
}

#[test]
fn explain_follows_a_connection_and_names_the_rule_that_keeps_it_slow() -> Result<()> {
    let rig = at_home(Engine::Auto)?;
    let mut flow = rig.fast_flow(0, Packet::new(UDP, at(false, 0, 1, 5000), at(false, 1, 1, 443)))?;
    let explain = || rig.router.ask("explain 242.0.0.1 --from 241.0.0.1 --protocol udp --source-port 5000 --port 443");
    let said = explain()?;
    assert!(said.contains("leaves as 10.0.1.1:5000 to 242.0.0.1:443") && said.contains("forwarded"), "{said}");
    let reply = rig.router.ask("explain 10.0.1.1 --from 242.0.0.1 --protocol udp --source-port 443 --port 5000")?;
    assert!(reply.contains("takes the route to 241.0.0.1") && !reply.contains("not forwarded"), "{reply}");
    rig.change("nft insert rule inet home forward oifname p1 udp dport 443 limit rate 1000000/second")?;
    let (said, rule) = (explain()?, "of nftables chain \"forward\" of table inet \"home\", which has `limit`");
    assert!(said.lines().any(|line| line.starts_with("firewall") && line.ends_with(rule)), "{said}");
    assert!(rig.notes()?.contains("some packets that leave by p1, because of rule 1 (handle"), "{}", rig.notes()?);
    assert_eq!([rig.send(&mut flow, 0, 7)?.fast, rig.send(&mut flow, 1, 1)?.arrived.len()], [0, 1]);
    let counters = rig.router.counters()?;
    assert!(port(&counters, "p0")?.to_kernel["kernel_path"] >= 7 && port(&counters, "p0")?.to_kernel["no_flow"] >= 1);
    Ok(())
}

#[test]
fn a_long_block_list_is_followed_and_a_ruleset_past_the_limit_stays_with_the_kernel() -> Result<()> {
    let rig = Rig::new(Engine::Auto, "", json!({}))?;
    let (mut random, file) = (fastrand::Rng::with_seed(1), tempfile::NamedTempFile::new()?);
    let load = |rules: String| {
        std::fs::write(
            &file,
            format!("flush ruleset\ntable ip big {{\nchain c {{\ntype filter hook forward priority 0\n{rules}}}\n}}\n"),
        )?;
        rig.change(&format!("nft -f {}", file.path().display()))
    };
    let mut address = || std::net::Ipv4Addr::from(random.u32(0xf400_0000..0xfe00_0000));
    load(format!(
        "ip saddr {{ 241.0.0.2{} }} drop\n",
        String::from_iter((0..20_000).map(|_| format!(", {}", address())))
    ))?;
    let packets = [1, 2].map(|number| Packet::new(UDP, at(false, 0, number, 5000), at(false, 1, 1, 443)));
    wait_until("the list to be named", || Ok(rig.notes()?.contains("some packets")))?;
    // The last news of so long a commit can come after the first proof, which is then made again.
    wait_until("the other packet to be fast", || {
        let passed = rig.pass(0, &packets)?;
        assert_eq!(passed.arrived.len(), 1);
        Ok(passed.fast == 1)
    })?;

    // Ranges that overlap in every field cut each other into ever more pieces.
    let mut range = || format!("{}-{}", address(), std::net::Ipv4Addr::BROADCAST);
    let rule = |number: u16| {
        format!("ip saddr {} ip daddr {} udp dport {}-{} drop\n", range(), range(), 1000 + number, 9000 + 7 * number)
    };
    load((0..2000).map(rule).collect())?;
    assert!(rig.notes()?.contains("too large to prove"), "{}", rig.notes()?);
    let passed = rig.pass(0, &packets)?;
    assert_eq!((passed.arrived.len(), passed.fast), (2, 0));
    Ok(())
}
