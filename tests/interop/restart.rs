//! Graceful restart (RFC 3623) under traffic, with each peer in the other role.

use crate::cases;
use crate::failover::{triangle, under_traffic};
use crate::support::network::{Kind, Kind::*, LAN, Link, Network, P2P, Speaker};
use crate::support::{Probe, Process, wait_until};
use anyhow::Result;
use serde_json::Value;
use std::time::Duration;

/// What a worker held at the instant of a handover is lost. At a probe every 2 ms, that is a few.
const HANDOVER: usize = 25;

/// Router 2 of a triangle restarts, while the kernels of its neighbours are watched for a reroute.
struct Scene {
    probe: Probe,
    monitor: Process,
    network: Network,
}

impl Scene {
    fn new(kinds: [Kind; 3], link: Link) -> Result<Self> {
        let mut network = triangle(kinds, link)?;
        network.routers().for_each(|router| network[router].graceful = true);
        let probe = under_traffic(&mut network)?;
        let monitor = Process::spawn(network[1].namespace.command("ip").args(["monitor", "route"]))?;
        Ok(Self { probe, monitor, network })
    }

    fn helpers_of_crowfly(&self) -> Result<usize> {
        let neighbors: Vec<Value> = self.network.crowfly(1).show("neighbors")?;
        Ok(neighbors.iter().filter(|neighbor| neighbor["helping"] == true).count())
    }

    fn is_not_rerouted(&self) {
        let changes = self.monitor.log();
        assert!(!changes.contains("10.1.3.0/24 via 10.0.2.3"), "the traffic was rerouted:\n{changes}");
    }

    fn ends_undisturbed(self, tolerated: usize) -> Result<()> {
        self.network.wait_quiet()?;
        self.probe.wait_flowing(0, 100)?;
        self.is_not_rerouted();
        let outcome = self.probe.finish()?;
        assert!(outcome.lost <= tolerated, "{outcome:?}");
        // The watch itself works: a real failure does show.
        self.network[2].namespace.ip("link set eth0 down")?;
        wait_until("a reroute", || Ok(self.monitor.log().contains("via 10.0.2.3")))
    }
}

fn restarts_in_place(helper: Kind) -> Result<()> {
    let mut scene = Scene::new([helper, Crowfly, helper], P2P)?;
    let crowfly = scene.network.crowfly_mut(2);
    crowfly.ask("restart")?;
    crowfly.wait_ready()?;
    scene.ends_undisturbed(HANDOVER)
}

fn stays_away_past_the_dead_interval(helper: Kind) -> Result<()> {
    let mut scene = Scene::new([helper, Crowfly, helper], P2P)?;
    let crowfly = scene.network.crowfly_mut(2);
    crowfly.ask("restart --exit")?;
    assert!(crowfly.process.wait()?.success());
    std::thread::sleep(Duration::from_secs(5));
    crowfly.start_again()?;
    scene.ends_undisturbed(HANDOVER)
}

fn keeps_its_bfd_session(helper: Kind) -> Result<()> {
    // Slow enough for a busy machine, and still far shorter than the absence.
    let mut scene = Scene::new([helper, Crowfly, helper], Link { bfd: Some(400), ..P2P })?;
    let is_up =
        |network: &Network| Ok(network.speaker(1).bfd_sessions()? == 1 && network.speaker(2).bfd_sessions()? == 1);
    wait_until("BFD", || is_up(&scene.network))?;
    let session = |network: &Network| anyhow::Ok(network.crowfly(2).show::<Value>("bfd")?[0].clone());
    let before = session(&scene.network)?;
    let crowfly = scene.network.crowfly_mut(2);
    crowfly.ask("restart --exit")?;
    assert!(crowfly.process.wait()?.success());
    std::thread::sleep(Duration::from_secs(3));
    assert_eq!(scene.network.speaker(1).bfd_sessions()?, 1);
    scene.network.crowfly_mut(2).start_again()?;
    wait_until("the same session, at its old pace", || Ok(session(&scene.network)? == before))?;
    scene.ends_undisturbed(HANDOVER)
}

fn recovers_from_a_crash(helper: Kind) -> Result<()> {
    // The longer the wait for a helper's hello, the surer it is that the helper calculates meanwhile.
    let mut scene = Scene::new([helper, Crowfly, helper], Link { hello: 4, dead: 20, ..P2P })?;
    // What is lost while Linux takes the process apart depends on the machine's load.
    scene.network.crowfly_mut(2).process.kill();
    scene.probe.forget();
    scene.network.crowfly_mut(2).start_again()?;
    scene.ends_undisturbed(HANDOVER)
}

fn helps(peer: Kind) -> Result<()> {
    let mut scene = Scene::new([Crowfly, peer, Crowfly], P2P)?;
    match scene.network.speaker_mut(2) {
        Speaker::Frr(frr) => drop(frr.ask("graceful-restart prepare ip ospf")?),
        Speaker::Bird(bird) => drop(bird.ask("graceful restart")?),
        Speaker::Crowfly(crowfly) => drop(crowfly.ask("restart --exit")?),
    }
    wait_until("crowfly to help", || Ok(scene.helpers_of_crowfly()? == 1))?;
    if let Speaker::Frr(frr) = scene.network.speaker_mut(2) {
        frr.stop_ospfd()?;
    }
    std::thread::sleep(Duration::from_secs(5));
    scene.probe.wait_flowing(0, 100)?;
    scene.is_not_rerouted();
    let config = scene.network[2].for_frr();
    match scene.network.speaker_mut(2) {
        Speaker::Frr(frr) => frr.start_ospfd(&config)?,
        Speaker::Bird(bird) => bird.recover()?,
        Speaker::Crowfly(crowfly) => crowfly.start_again()?,
    }
    wait_until("the help to end", || Ok(scene.helpers_of_crowfly()? == 0))?;
    if peer == Bird {
        // BIRD 2.0.12 flushes its own router-LSA as its restart ends, which any helper must route around.
        scene.network.wait_quiet()?;
        return scene.network.wait_route(1, "10.1.3.0/24", "intra-area", 21, &["10.0.0.2"]);
    }
    scene.ends_undisturbed(if peer == Crowfly { HANDOVER } else { 0 })
}

cases! {
    restarts_in_place_beside_frr: restarts_in_place(Frr);
    restarts_in_place_beside_bird: restarts_in_place(Bird);
    is_upgraded_slowly_beside_frr: stays_away_past_the_dead_interval(Frr);
    is_upgraded_slowly_beside_bird: stays_away_past_the_dead_interval(Bird);
    recovers_from_a_crash_beside_frr: recovers_from_a_crash(Frr);
    recovers_from_a_crash_beside_bird: recovers_from_a_crash(Bird);
    recovers_from_a_crash_beside_crowfly: recovers_from_a_crash(Crowfly);
    keeps_its_bfd_session_with_frr: keeps_its_bfd_session(Frr);
    keeps_its_bfd_session_with_bird: keeps_its_bfd_session(Bird);
helps_frr_to_restart: helps(Frr);
    helps_bird_to_restart: helps(Bird);
    helps_crowfly_to_restart: helps(Crowfly);
}

#[test]
fn a_damaged_state_file_means_a_cold_start_and_a_log_line() -> Result<()> {
    let mut network = Network::line(&[Crowfly, Bird], &[P2P])?;
    network.converge()?;
    let crowfly = network.crowfly_mut(1);
    crowfly.ask("restart --exit")?;
    crowfly.process.wait()?;
    let (mut folders, mut files) = (vec![crowfly.state_dir()], Vec::new());
    while let Some(folder) = folders.pop() {
        for entry in std::fs::read_dir(folder)? {
            let path = entry?.path();
            if path.is_dir() { &mut folders } else { &mut files }.push(path);
        }
    }
    for path in files {
        let whole = std::fs::read(&path)?;
        std::fs::write(&path, &whole[..whole.len() / 2])?;
    }
    crowfly.start_again()?;
    assert!(crowfly.log().contains("cold"), "{}", crowfly.log());
    network.wait_adjacencies(1, 1)?;
    network.converge()
}

#[test]
fn a_designated_router_that_nobody_helps_is_back_long_before_its_grace_period_ends() -> Result<()> {
    let mut network = Network::of(&[Crowfly, Frr, Frr, Frr])?;
    network.link(&[1, 2, 3, 4], LAN)?;
    network[1].ports[0].priority = 9;
    network[1].extra = serde_json::json!({"ospf": {"graceful-restart": {"grace-period": 1800}}});
    network.add_host(1, 0)?;
    network.add_host(2, 0)?;
    network.converge()?;
    network.wait_adjacencies(1, 3)?;
    let crowfly = network.crowfly_mut(1);
    crowfly.ask("restart --exit")?;
    crowfly.process.wait()?;
    wait_until("the others to give it up", || Ok(!network.speaker(2).routes()?.contains_key("10.1.1.0/24")))?;
    network.crowfly_mut(1).start_again()?;
    network.wait_route(2, "10.1.1.0/24", "intra-area", 11, &["10.0.0.1"])
}
