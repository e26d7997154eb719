//! crowfly in the network of these tests, and the checks that most of them share.

use crate::network::{Network, behind, flows};
use crate::support::{Crowfly, PROGRAM, forwarded_by_kernel, output_of, wait_for};
use crate::traffic::Datagram;
use anyhow::{Context, Result, ensure};
pub use crowfly::internals::config::Engine;
use crowfly::internals::status::counters::{Counters, PortCounters};
use crowfly::internals::status::{InterfaceView, PortView};
use serde_json::{Value, json};
use std::collections::BTreeSet;
use std::time::Duration;

/// The OSPF settings that suit [`crate::network::Host::bird`].
pub fn towards_bird() -> Value {
    json!({"ospf": {"area": 0, "network": "point-to-point", "hello-interval": 1, "retransmit-interval": 2}})
}

/// Lays `extra` over `base`: lists grow, and null removes a key.
fn merge(base: &mut Value, extra: Value) {
    match (base, extra) {
        (Value::Object(base), Value::Object(extra)) => {
            for (key, value) in extra {
                match value {
                    Value::Null => drop(base.remove(&key)),
                    _ => merge(base.entry(key).or_insert(Value::Null), value),
                }
            }
        }
        (Value::Array(base), Value::Array(extra)) => base.extend(extra),
        (base, extra) => *base = extra,
    }
}

pub fn port<'a>(counters: &'a Counters, name: &str) -> Result<&'a PortCounters> {
    counters.ports.iter().find(|port| port.name == name).with_context(|| format!("{name} is not a port"))
}

pub fn total(counters: &Counters, count: impl Fn(&PortCounters) -> u64) -> u64 {
    counters.ports.iter().map(count).sum()
}

/// Waits until the router has accounted for every packet and has all its frames back.
pub fn balanced(router: &Crowfly) -> Result<Counters> {
    wait_for("the counters to add up", || {
        let counters = router.counters()?;
        for port in &counters.ports {
            let by_reason: u64 = port.to_kernel.values().chain(port.dropped.values()).sum();
            ensure!(port.received == port.forwarded + port.diverted + by_reason + port.ring_dropped, "{port:?}");
            let by_reason: u64 = port.to_kernel_bytes.values().chain(port.dropped_bytes.values()).sum();
            let rest = port.forwarded_bytes + port.diverted_bytes + port.ring_dropped_bytes;
            ensure!(port.received_bytes == rest + by_reason, "the bytes of {port:?}");
        }
        let frames = &counters.frames;
        ensure!(frames.total > 0 && frames.transmitting == 0, "{frames:?}");
        ensure!(frames.total == frames.free + frames.receiving, "{frames:?}");
        Ok(counters)
    })
}

/// One of the router's threads, by its name.
pub fn thread(router: &Crowfly, name: &str) -> Result<nix::unistd::Pid> {
    let mut tasks = std::fs::read_dir(format!("/proc/{}/task", router.process.id()))?.flatten();
    let task = tasks.find(|task| std::fs::read_to_string(task.path().join("comm")).is_ok_and(|it| it.trim() == name));
    Ok(nix::unistd::Pid::from_raw(task.context("there is no such thread")?.file_name().to_string_lossy().parse()?))
}

/// The AF_XDP sockets among the router's descriptors, by their inodes.
pub fn sockets(router: &Crowfly) -> Result<BTreeSet<String>> {
    let maps = std::fs::read_to_string(format!("/proc/{}/maps", router.process.id()))?;
    Ok(maps.split_whitespace().filter(|word| word.starts_with("socket:")).map(str::to_owned).collect())
}

/// What `show interfaces` says of an interface.
pub fn view(router: &Crowfly, name: &str) -> Result<PortView> {
    let views: Vec<InterfaceView> = router.show("interfaces")?;
    Ok(views.into_iter().find(|view| view.name == name).with_context(|| format!("there is no {name}"))?.forwarding)
}

impl Network {
    /// What `doctor` prints beside the router. Unless it `may_ask`, it has only the machine to go by.
    pub fn doctor(&self, router: &Crowfly, may_ask: bool) -> Result<String> {
        let mut command = self.router.command(PROGRAM);
        command.arg("doctor").arg("--config").arg(router.config_path());
        output_of(command.args(may_ask.then(|| ["--socket".into(), router.socket()]).into_iter().flatten()))
    }

    /// Checks that `show interfaces`, the log and `doctor` all say of each port in turn what is `expected`.
    pub fn has_modes(&self, router: &Crowfly, expected: &[&str]) -> Result<()> {
        let (views, doctor) = (router.show::<Vec<InterfaceView>>("interfaces")?, self.doctor(router, false)?);
        for (name, expected) in (0..).map(|number| format!("p{number}")).zip(expected) {
            let shown = views.iter().find(|view| view.name == name).map(|view| view.forwarding.summary());
            ensure!(shown.as_deref() == Some(expected), "{name} is {shown:?}, and not {expected:?}");
            ensure!(router.log().contains(&format!("{name}: port is {expected}\n")), "{name}: {}", router.log());
            let agrees = |line: &str| line.contains(&format!(" {name} ")) && line.ends_with(expected);
            ensure!(doctor.lines().any(agrees), "{name} is {expected}, but:\n{doctor}");
        }
        Ok(())
    }

    /// A configuration with the ports and a static route to each host, and `extra` laid over it.
    pub fn config(&self, extra: Value) -> String {
        let route = |host| json!({"prefix": format!("{}/8", behind(host, 0)), "via": format!("10.0.{host}.2")});
        let hosts = 0..self.hosts.len();
        let mut config = json!({
            "router-id": "10.255.0.1",
            "dataplane": if self.engine == Engine::Auto { json!({}) } else { json!({"engine": self.engine}) },
            "interfaces": serde_json::Map::from_iter(hosts.clone().map(|host| (format!("p{host}"), json!({})))),
            "static-routes": Vec::from_iter(hosts.map(route)),
            "ospf": {"stub-router": {"on-shutdown": 0}},
        });
        merge(&mut config, extra);
        format!("{config:#}")
    }

    /// Starts crowfly, and returns once it knows every host's MAC address.
    pub fn start(&self, extra: Value) -> Result<Crowfly> {
        let router = crate::support::crowfly(&self.router, &self.config(extra))?;
        self.wait_all_fast(&router)?;
        Ok(router)
    }

    /// Like [`Self::carry`], but the engine must forward them all, and the kernel none.
    pub fn carry_fast(&self, router: &Crowfly, from: usize, datagrams: &[Datagram]) -> Result<Vec<usize>> {
        self.by_engine(router, datagrams.len(), || self.carry(from, datagrams))
    }

    /// Checks that the engine forwards at least `count` packets during `work`, and the kernel none.
    pub fn by_engine<T>(&self, router: &Crowfly, count: usize, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let forwarded = || {
            let by_engine =
                |port: &PortCounters| if self.in_driver { port.forwarded_in_driver } else { port.forwarded };
            router.counters().map(|counters| total(&counters, by_engine))
        };
        let (by_kernel, before) = (forwarded_by_kernel(&self.router)?, forwarded()?);
        let result = work()?;
        let by_kernel = forwarded_by_kernel(&self.router)? - by_kernel;
        ensure!(by_kernel == 0, "the kernel forwarded {by_kernel} packets: {:?}", router.counters()?.ports);
        // A worker may count a packet after it has arrived.
        crate::support::wait_within(Duration::from_secs(2), "the engine to count what it forwarded", || {
            let counted = forwarded()?.saturating_sub(before);
            ensure!(counted >= count as u64, "{counted} of {count}: {:?}", router.counters()?.ports);
            Ok(())
        })?;
        Ok(result)
    }

    /// Waits until the engine forwards these datagrams from host `from`, all to host `to`.
    pub fn wait_fast(&self, router: &Crowfly, from: usize, to: usize, datagrams: &[Datagram]) -> Result<()> {
        let attempt = || self.carry_within(Duration::from_millis(500), from, datagrams);
        wait_for(&format!("the engine to forward from host {from} to host {to}"), || {
            attempt()?;
            let reached = self.by_engine(router, datagrams.len(), attempt)?;
            ensure!(reached.iter().all(|host| *host == to), "they reached hosts {reached:?}");
            Ok(())
        })
    }

    /// Waits until the engine forwards into and out of every port.
    pub fn wait_all_fast(&self, router: &Crowfly) -> Result<()> {
        let mut ring = (0..self.hosts.len()).map(|from| (from, (from + 1) % self.hosts.len()));
        ring.try_for_each(|(from, to)| self.wait_fast(router, from, to, &flows(from, to, 32)))
    }

    /// Succeeds if none of these datagrams from host 0 is forwarded, while others sent after them are.
    pub fn stops(&self, datagrams: &[Datagram]) -> Result<()> {
        let witness = self.hosts[1..].iter().map(|host| host.namespace.enter(|| crate::traffic::Tap::open("eth0")));
        let witnesses = witness.collect::<Result<Vec<_>>>()?;
        self.hosts[0].sender.send(&self.hosts[0].frames(datagrams));
        // A packet with options follows them through the kernel, should they have gone that way.
        let mut followers = flows(0, 1, 2);
        followers.iter_mut().for_each(|follower| follower.source = [10, 0, 0, 2].into());
        followers[1].options = vec![1; 4];
        self.carry(0, &followers)?;
        let ends = |datagram: &Datagram| (datagram.source, datagram.destination);
        let mut arrived = witnesses.iter().flat_map(|tap| tap.drain()).filter_map(|frame| frame.datagram());
        let escaped = arrived.find(|arrival| datagrams.iter().any(|sent| ends(sent) == ends(arrival)));
        ensure!(escaped.is_none(), "this was forwarded: {escaped:?}");
        Ok(())
    }
}
