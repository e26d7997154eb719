//! `crowfly block`, on every path and through every change.

use super::{Engine, Path, Rig, on_every_path};
use crate::firewall::packet::{Packet, UDP, at, of_router};
use crate::ipv6;
use crate::support::{output_of, ping, scratch_folder, wait_until};
use crate::traffic::{Frame, Ipv6Packet};
use anyhow::Result;
use crowfly::internals::status::blocks::BlockView;
use serde_json::{Value, json};

on_every_path!(
    a_block_drops_what_is_from_and_to_it_and_counts_that,
    a_block_holds_through_a_trial_a_flush_a_restart_and_a_crash,
);

crate::cases! {
    a_block_expires_also_while_no_router_runs: expiring();
    a_hundred_thousand_come_from_standard_input_or_none_does: many();
    af_xdp_blocks_a_translated_flow_by_its_inner_address: translated(Engine::AfXdp);
    xdp_blocks_a_translated_flow_by_its_inner_address: translated(Engine::Xdp);
}

fn open(path: Path) -> Result<Rig> {
    Rig::new(path, json!([{"action": "permit"}]), json!({}))
}

impl Rig {
    fn blocks(&self) -> Result<Vec<BlockView>> {
        self.router.show("blocks")
    }

    /// By the last bits of their sources.
    fn passes_only(&self, permitted: u32, blocked: &[u32]) -> Result<()> {
        let frames = Vec::from_iter(blocked.iter().map(|source| self.frame(*source, 9, 1514)));
        self.network.passes_only(&[self.frame(permitted, 9, 1514)], &frames)
    }
}

fn a_block_drops_what_is_from_and_to_it_and_counts_that(path: Path) -> Result<()> {
    let mut rig = open(path)?;
    // Without a filter, the xdp engine takes its shortcut.
    rig.router.reload(&rig.network.config(json!({"interfaces": {"p0": {"port": path != Path::Kernel}}})))?;
    rig.network = rig.network.with_ipv6()?;
    rig.network.forward_ipv6(true)?;
    let ipv6 = |source, destination| {
        Ipv6Packet::udp(ipv6::behind(0, source), ipv6::behind(1, destination), (1, 2), &[0; 1400])
    };
    if matches!(path, Path::Engine(_)) {
        rig.network.wait_fast_ipv6(&rig.router, &[ipv6(1, 1)])?;
    }
    let to = |last| crate::traffic::Datagram::udp([241, 9, 9, 9].into(), [242, 0, 0, last].into(), (1, 2), &[0; 1472]);
    let mut blocked: Vec<Frame> = vec![rig.frame(0x105, 9, 1514), rig.frame(0x107, 9, 1000)];
    blocked.extend(
        rig.network.hosts[0].frames(&[to(66)]).into_iter().chain(rig.network.ipv6_frames(&[ipv6(5, 1), ipv6(1, 6)])),
    );
    let permitted = [
        vec![rig.frame(0x205, 9, 1514)],
        rig.network.hosts[0].frames(&[to(67)]),
        rig.network.ipv6_frames(&[ipv6(1, 1)]),
    ]
    .concat();
    rig.network.passes_only(&[&blocked[..], &permitted].concat(), &[])?;

    rig.router
        .ask("block 241.0.1.0/24 241.0.1.7 242.0.0.66 10.0.0.2 2001:db8:8000::5 2001:db8:8100::6/127 --for 1h")?;
    rig.network.hosts[0].sender.send(&blocked);
    let expected = [(0, 0), (1, 1514), (1, 1000), (1, 1514), (1, 1462), (1, 1462)];
    wait_until("the hits", || Ok(rig.blocks()?.iter().map(|it| (it.hits, it.hits_bytes)).eq(expected)))?;
    let by_engine =
        crate::router::total(&rig.router.counters()?, |port| port.dropped.get("blocked").copied().unwrap_or(0));
    assert_eq!(by_engine == 5, matches!(path, Path::Engine(_)), "{by_engine}");
    rig.network.passes_only(&permitted, &blocked)?;
    ping(&rig.network.hosts[0].namespace, "10.0.0.1")?;
    assert!(rig.router.ask("explain 242.0.0.66")?.contains("242.0.0.66/32 is blocked"));

    assert!(rig.router.ask("unblock 241.0.1.7 --json")?.contains("stays blocked, as a part of 241.0.1.0/24"));
    rig.router.ask("block 241.0.1.7")?;
    rig.router.ask("unblock 241.0.1.0/24")?;
    rig.passes_only(0x105, &[0x107])?;
    rig.router.ask("unblock --all")?;
    rig.network.passes_only(&blocked, &[])?;
    assert!(!rig.network.router.sh("nft list tables")?.contains("blocks"));
    Ok(())
}

fn a_block_holds_through_a_trial_a_flush_a_restart_and_a_crash(path: Path) -> Result<()> {
    let mut rig = open(path)?;
    rig.router.ask("reload --confirm 600")?;
    rig.router.ask("block 241.0.0.7")?;
    let frames = [rig.frame(7, 9, 1514), rig.frame(8, 9, 1514)];
    let saved = scratch_folder()?;
    let (_, counts) = rig.network.watch(&frames, || {
        rig.router.ask("rollback")?;
        rig.network
            .router
            .sh(&format!("cd {}; (echo flush ruleset; nft list ruleset) >saved", saved.path().display()))?;
        rig.network.router.sh("nft flush ruleset")?;
        wait_until("the table", || {
            Ok(rig.network.router.sh("nft list table inet crowfly-blocks")?.contains("241.0.0.7"))
        })?;
        rig.router.ask("restart")
    })?;
    assert!(counts[0] == 0 && counts[1] > 0, "{counts:?}");
    rig.router.process.kill();
    rig.passes_only(8, &[7])?;
    rig.router.start_again()?;
    rig.passes_only(8, &[7])?;
    assert!(rig.router.stop()?.success());
    assert_eq!(rig.network.router.sh("nft list tables")?, "");
    rig.router.start_again()?;
    rig.passes_only(8, &[7])?;

    // A saved ruleset brings back no block that has been lifted since.
    rig.router.ask("block 241.0.0.9")?;
    rig.router.ask("unblock 241.0.0.7")?;
    rig.network.router.sh(&format!("nft -f {}/saved", saved.path().display()))?;
    rig.passes_only(7, &[9])?;
    rig.router.ask("unblock --all")?;
    rig.router.ask("restart")?;
    rig.network.router.sh(&format!("nft -f {}/saved", saved.path().display()))?;
    wait_until("the old table to go", || Ok(!rig.network.router.sh("nft list tables")?.contains("blocks")))
}

fn expiring() -> Result<()> {
    let mut rig = open(Path::Engine(Engine::Xdp))?;
    rig.router.ask("block 241.0.0.1 241.0.0.2 --for 1h")?;
    rig.router.ask("block 241.0.0.2 241.0.0.0 255.255.255.254 --for 1")?;
    rig.router.ask("block 241.0.0.1 --for 1")?;
    rig.passes_only(1, &[2])?;
    wait_until("its entry", || {
        Ok(rig.router.ask("show history 241.0.0.1")?.contains("the block of 241.0.0.1/32 has expired"))
    })?;
    rig.router.ask("block 241.0.0.3 --for 2s")?;
    rig.router.process.kill();
    rig.passes_only(3, &[2])?;
    rig.router.start_again()?;
    wait_until("one to be left", || Ok(rig.blocks()?.len() == 1))
}

fn many() -> Result<()> {
    let (rig, folder) = (open(Path::Engine(Engine::Xdp))?, scratch_folder()?);
    let feed = |words: &str, text: String| {
        std::fs::write(folder.path().join("list"), text)?;
        output_of(rig.router.command(words).stdin(std::fs::File::open(folder.path().join("list"))?))
    };
    let list = String::from_iter(
        (0..100_000).map(|it| format!("{} ; seen {it} times\r\n", crate::network::behind(0, 100 * it))),
    );
    let refusal = feed("block -", format!("{list}241.0.0.300\n")).unwrap_err().to_string();
    assert!(refusal.contains("standard input, line 100001: ") && rig.blocks()?.is_empty(), "{refusal}");
    assert!(
        feed("block --for 1d", format!("\u{feff}# a list\r\n{list}"))?.contains("blocked 100000 prefixes for 1d00h")
    );
    rig.passes_only(101, &[0, 5_000_000, 9_999_900])?;
    assert_eq!((rig.blocks()?.len(), &rig.router.show::<Value>("status")?["blocks"]), (100_000, &json!(100_000)));
    assert!(rig.router.ask("block 0.0.0.0/0").is_err() && rig.router.ask("unblock 241.0.0.1").is_err());
    feed("unblock -", list)?;
    rig.passes_only(5_000_000, &[])
}

fn translated(engine: Engine) -> Result<()> {
    let rig = crate::firewall::at_home(engine)?;
    for (is_ipv6, inner) in [(false, "243.0.0.9"), (true, "2001:db8:8200::9")] {
        let flow = rig.fast_flow(1, Packet::new(UDP, at(is_ipv6, 1, 1, 5000), of_router(is_ipv6, 8080)))?;
        rig.router.ask(&format!("block {inner}"))?;
        let ours = &rig.twins.ours;
        ours.arrivals();
        for (packet, host) in flow.next.iter().zip(flow.hosts).flat_map(|way| [way; 5]) {
            ours.hosts[host].sender.send(&packet.in_pieces(&ours.hosts[host], None));
        }
        wait_until("its hits", || Ok(rig.router.show::<Vec<BlockView>>(&format!("blocks {inner}"))?[0].hits == 10))?;
        assert!(ours.arrivals().iter().all(|(_, frame)| frame.0.len() < 200), "a packet of the flow has passed");
    }
    Ok(())
}
