//! Seeded sequences of operations on a real router under traffic.
//!
//! At no moment may a packet pass that every file which could be in force denies. After each step the machine must be
//! as the running file says, with all that other programs have made. After the last, it must be as a fresh start leaves it.

mod file;
mod machine;
mod witness;

pub use machine::without_versions;

use crate::network::Network;
use crate::router::Engine;
use crate::support::{Crowfly, crowfly, wait_for, wait_until};
use crate::watching::{ADD_VRRP, refusal};
use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use file::{File, Flaw, Path, Probe};
use machine::{Others, same, snapshot};
use std::collections::BTreeSet;
use std::time::Duration;
use witness::Witness;

crate::cases! {
    hold_for_seed_1: run(1);
    hold_for_seed_2: run(2);
    hold_for_seed_3: run(3);
    hold_when_an_address_is_lost: run(64);
    hold_when_an_address_is_lost_in_a_crash: run(76);
    hold_when_a_macvlan_appears: run(74);
    hold_when_an_address_returns_while_its_port_is_closing: run(194);
}

/// `CROWFLY_TEST_SEEDS=100-199` chooses others.
#[test]
#[ignore = "takes about 20 minutes"]
fn long_hold_for_hundreds_of_seeds() -> Result<()> {
    let seeds = std::env::var("CROWFLY_TEST_SEEDS").unwrap_or("1-200".to_owned());
    let (first, last) = seeds.split_once('-').unwrap_or((&seeds, &seeds));
    let failed =
        (first.parse()?..=last.parse()?).filter(|seed| run(*seed).inspect_err(|error| println!("{error:?}")).is_err());
    assert_eq!(Vec::from_iter(failed), [0; 0]);
    Ok(())
}

struct Run<'a> {
    network: &'a Network,
    witness: &'a Witness,
    router: Crowfly,
    random: Rng,
    /// The file that runs.
    file: File,
    others: Others,
}

type Step = (&'static str, fn(&mut Run<'_>) -> Result<()>);

const STEPS: &[Step] = &[
    ("reload", |run| run.change(|run| run.router.ask("reload").map(drop))),
    ("reload again", |run| run.change(|run| run.router.ask("reload").map(drop))),
    ("confirm", |run| {
        run.change(|run| run.router.ask("reload --confirm 600").and_then(|_| run.router.ask("confirm")).map(drop))
    }),
    ("restart", |run| run.change(|run| run.router.ask("restart").map(drop))),
    ("refused reload", |run| run.refuse("reload")),
    ("refused restart", |run| run.refuse("restart")),
    ("roll back", |run| run.roll_back()),
    ("kill while on trial", |run| run.kill_on_trial()),
    ("kill during a reload", |run| run.change(|run| run.kill_during("reload", 400))),
    ("kill during a restart", |run| run.change(|run| run.kill_during("restart", 1500))),
    ("kill during a start", |run| run.change(|run| run.kill_during_start())),
    ("flap", |run| run.flap()),
    ("lose an address", |run| run.lose_address()),
    ("a macvlan", |run| {
        run.toggle(|it| &mut it.has_vrrp, &format!("echo '{ADD_VRRP}' | ip -batch -"), "ip link delete vrrp7")
    }),
    ("a device", |run| {
        run.toggle(|it| &mut it.has_spare, "ip link add spare type veth peer its-peer", "ip link delete spare")
    }),
    ("a rule", |run| {
        run.toggle(
            |it| &mut it.has_rule,
            "ip rule add priority 100 to 243.0.0.0/8 lookup 7",
            "ip rule delete priority 100",
        )
    }),
    ("a firewall", |run| {
        let wall = "nft 'table inet wall { chain c { type filter hook forward priority 0; counter; }; }'";
        run.toggle(|it| &mut it.has_firewall, wall, "nft flush ruleset")
    }),
    ("a flush", |run| {
        run.others.has_firewall = false;
        run.network.router.sh("nft flush ruleset").map(drop)
    }),
];

impl Run<'_> {
    fn write(&self, file: &File) -> Result<()> {
        self.network.edit(&self.router, file.json())
    }

    fn pause(&mut self, most_ms: u64) {
        // Short pauses are the likelier, as most of what happens does so early.
        let longest = self.random.u64(1..=most_ms * 1000);
        std::thread::sleep(Duration::from_micros(self.random.u64(..longest)));
    }

    /// Writes a new file, which `apply` must put in force.
    fn change(&mut self, apply: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        let new = File::random(&mut self.random);
        self.witness.expect(&[&self.file, &new]);
        self.write(&new)?;
        self.file = new;
        apply(self)
    }

    fn refuse(&mut self, command: &str) -> Result<()> {
        let flawed = File::flawed(&mut self.random);
        self.write(&flawed)?;
        let complaint = refusal(self.router.command(command))?;
        ensure!(flawed.flaw != Some(Flaw::Ipv6IsDisabled) || complaint.contains("IPv6 is disabled"), "{complaint}");
        self.write(&self.file)
    }

    fn try_for(&mut self, seconds: u32) -> Result<()> {
        let trial = File::random(&mut self.random);
        self.witness.expect(&[&self.file, &trial]);
        self.write(&trial)?;
        self.router.ask(&format!("reload --confirm {seconds}")).map(drop)
    }

    fn roll_back(&mut self) -> Result<()> {
        let rollbacks = |router: &Crowfly| router.log().matches("rolled back;").count();
        let before = rollbacks(&self.router);
        self.try_for(1)?;
        wait_until("the rollback", || Ok(rollbacks(&self.router) > before))?;
        self.witness.expect(&[&self.file]);
        if self.random.bool() { self.router.start_again() } else { refusal(self.router.command("restart")).map(drop) }
    }

    fn kill_on_trial(&mut self) -> Result<()> {
        self.try_for(1)?;
        self.pause(2000);
        self.router.start_again()
    }

    fn kill_during(&mut self, command: &str, most_ms: u64) -> Result<()> {
        let _client = crate::support::Process::spawn(&mut self.router.command(command))?;
        self.pause(most_ms);
        self.router.process.kill();
        drop(_client);
        self.router.start_again()
    }

    fn kill_during_start(&mut self) -> Result<()> {
        self.router.spawn_again()?;
        self.pause(1500);
        self.router.start_again()
    }

    /// Only p1's carrier goes, as the kernel itself deletes the routes of a link that is set down.
    fn flap(&mut self) -> Result<()> {
        let (namespace, name) =
            [(&self.network.hosts[1].namespace, "eth0"), (&self.network.router, "p2")][self.random.usize(..2)];
        namespace.ip(&format!("link set {name} down"))?;
        self.pause(100);
        namespace.ip(&format!("link set {name} up"))?;
        self.network.hosts[1].namespace.ip("address replace fe80::2/64 dev eth0 nodad")?;
        self.network.router.ip("route replace 2001:db8:8200::/40 via fe80::2 dev p2").map(drop)
    }

    /// One that the file gives must come back by itself.
    fn lose_address(&mut self) -> Result<()> {
        if self.file.routes_ipv6 && self.random.bool() {
            return self.network.router.ip("address delete fe80::7/64 dev p1").map(drop);
        }
        self.network.router.ip("address delete 10.0.0.1/25 dev p0")?;
        self.pause(200);
        if self.random.bool() {
            self.write(&self.file)?;
            self.router.start_again()?;
        }
        self.network.router.ip("address add 10.0.0.1/25 dev p0").map(drop)
    }

    fn toggle(&mut self, flag: fn(&mut Others) -> &mut bool, add: &str, remove: &str) -> Result<()> {
        let is_there = flag(&mut self.others);
        *is_there ^= true;
        self.network.router.sh(if *is_there { add } else { remove }).map(drop)
    }

    /// The machine, and what arrives, must come to be as the file and the others say.
    fn check(&self) -> Result<()> {
        let is_forwarded = |probe: &Probe| match probe.path {
            Path::Ipv6 => self.file.routes_ipv6 || self.others.forwards_ipv6,
            _ => self.others.has_vrrp || !probe.by_vrrp,
        };
        let probes = Probe::all().into_iter().enumerate().filter(|(_, probe)| is_forwarded(probe));
        let expected = BTreeSet::from_iter(probes.filter_map(|(number, it)| Some((number, self.file.host_of(&it)?))));
        wait_for("the machine to match the file", || {
            self.witness.expect(&[&self.file]);
            machine::matches(&snapshot(&self.network.router)?, &self.file, &self.others)?;
            std::thread::sleep(Duration::from_millis(20));
            let (record, probes) = (self.witness.record(), Probe::all());
            let wrong =
                Vec::from_iter(record.arrived.symmetric_difference(&expected).map(|(it, host)| (probes[*it], host)));
            ensure!(wrong.is_empty() || !record.escaped.is_empty(), "these have fared otherwise: {wrong:?}");
            Ok(())
        })?;
        let escaped = &self.witness.record().escaped;
        ensure!(escaped.is_empty(), "{} packets have passed that no file permits: {}", escaped.len(), escaped[0]);
        Ok(())
    }

    fn go(&mut self) -> Result<()> {
        self.check().context("after the start")?;
        self.network.router.ip("route add 245.0.0.0/8 via 10.0.1.2")?;
        self.others.has_route = true;
        let mut history = Vec::new();
        for _ in 0..self.random.usize(6..12) {
            let ((name, step), before) = (STEPS[self.random.usize(..STEPS.len())], self.file.clone());
            history.push(name);
            let context =
                |run: &Self| format!("{history:?}\nfrom {before:?}\nto {:?}\nbeside {:?}", run.file, run.others);
            step(self).and_then(|()| self.check()).with_context(|| context(self))?;
        }
        Ok(())
    }

    /// Stops the router, and then compares what it had made of the machine with what a fresh one does.
    fn compare_with_fresh_start(&mut self, pristine: &BTreeSet<String>) -> Result<()> {
        let router = &self.network.router;
        router.ip("route delete 245.0.0.0/8")?;
        self.write(&self.file)?;
        let mut lived_in = BTreeSet::new();
        wait_until("the machine to rest", || {
            // The supervisor answers this only between its changes, one of which may be loading a program.
            self.router.ask("reload --dry-run")?;
            Ok(std::mem::replace(&mut lived_in, snapshot(router)?) == lived_in)
        })?;
        ensure!(self.router.stop()?.success(), "it has not stopped cleanly");
        router.sh("nft delete table inet crowfly 2>/dev/null || true")?;
        std::fs::remove_dir_all(self.router.state_dir())?;
        let is_made_by_others =
            |line: &String| ["vrrp7", "spare", "its-peer", "100:"].iter().any(|it| line.contains(it));
        let stopped = snapshot(router)?.into_iter().filter(|line| !is_made_by_others(line));
        let wall = [
            "",
            "}",
            "table inet wall {",
            "chain c {",
            "counter",
            "type filter hook forward priority filter; policy accept;",
        ];
        same(pristine, &stopped.filter(|line| !wall.contains(&&**line)).collect()).context("after a clean stop")?;
        self.router.start_again()?;
        wait_for("a fresh start to do the same", || same(&lived_in, &snapshot(router)?))
    }
}

fn run(seed: u64) -> Result<()> {
    let mut random = Rng::with_seed(seed);
    let network = Network::new([Engine::AfXdp, Engine::Xdp][seed as usize % 2])?.with_ipv6()?;
    let others = Others { forwards_ipv4: random.bool(), forwards_ipv6: random.bool(), ..Others::default() };
    network.router.sh(&format!(
        "sysctl -q net.ipv4.ip_forward={} net.ipv6.conf.all.forwarding={} net.ipv4.conf.all.rp_filter={} net.ipv6.conf.p2.keep_addr_on_down=1
         ip address delete 10.0.1.1/24 dev p1; ip address delete 10.0.0.1/24 dev p0; ip address add 10.0.0.1/25 dev p0
         ip address delete fe80::1/64 dev p2; ip link set p2 addrgenmode none; ip -6 address flush dev p2 scope link
         sysctl -q net.ipv6.conf.default.disable_ipv6=1
         ip link add awkward type veth peer awkward-peer; ip address add 10.9.9.1/24 scope host dev awkward",
        u8::from(others.forwards_ipv4),
        u8::from(others.forwards_ipv6),
        2 * u8::from(random.u8(..3) == 0),
    ))?;
    let (file, witness, pristine) = (File::random(&mut random), Witness::default(), snapshot(&network.router)?);
    let router = crowfly(&network.router, &network.config(file.json()))?;
    witness.expect(&[&file]);
    let mut run = Run { network: &network, witness: &witness, router, random, file, others };
    let outcome = std::thread::scope(|scope| {
        let traffic = scope.spawn(|| witness.run(&network));
        let outcome = run.go();
        witness.stop();
        traffic.join().expect("no panic").and(outcome)
    });
    outcome.and_then(|()| run.compare_with_fresh_start(&pristine)).with_context(|| format!("seed {seed}"))
}
