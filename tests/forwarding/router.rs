//! crowfly in the network of these tests, and the checks that most of them share.

use crate::network::{Network, behind, flows};
use crate::support::{Crowfly, forwarded_by_kernel, wait_for};
use crate::traffic::Datagram;
use anyhow::{Context, Result, ensure};
pub use crowfly::internals::config::Engine;
use crowfly::internals::status::counters::{Counters, PortCounters};
use serde_json::{Value, json};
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
        }
        let frames = &counters.frames;
        ensure!(frames.total > 0 && frames.transmitting == 0, "{frames:?}");
        ensure!(frames.total == frames.free + frames.receiving, "{frames:?}");
        Ok(counters)
    })
}

impl Network {
    /// A configuration with the three ports and a static route to each host, and `extra` laid over it.
    pub fn config(&self, extra: Value) -> String {
        let route = |host| json!({"prefix": format!("{}/8", behind(host, 0)), "via": format!("10.0.{host}.2")});
        let mut config = json!({
            "router-id": "10.255.0.1",
            "dataplane": {"engine": self.engine},
            "interfaces": {"p0": {}, "p1": {}, "p2": {}},
            "static-routes": [route(0), route(1), route(2)],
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
        (0..3).try_for_each(|from| self.wait_fast(router, from, (from + 1) % 3, &flows(from, (from + 1) % 3, 32)))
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
