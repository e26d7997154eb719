//! The network around the router under test.
//!
//! ```text
//!                    eth2, cost 2          eth3, cost 2
//!                  +------------- transit -------------+
//! host -- subject -+------------- eth0, cost 10 ------ primary --+
//!                  +------------- eth4, cost 8, BFD -+           | eth5
//!                  +------------- eth1, cost 15 -----+ standby --+
//! ```
//!
//! The primary and the standby are BIRD, advertise the same externals and own their addresses. The transit
//! router is crowfly for every subject, because it reports a failure at once. Only `eth0`, `eth1` and `eth5`
//! are up while the subject starts.

use super::lan::BusyLan;
use crate::support::network::{Externals, Kind, Link, Network, P2P, Speaker};
use crate::support::{Namespace, Probe, Process, wait_within};
use anyhow::{Context, Result, ensure};
use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

pub const SUBJECT: usize = 1;
const ADVERTISERS: [usize; 2] = [PRIMARY, STANDBY];
const PRIMARY: usize = 2;
const STANDBY: usize = 3;
const TRANSIT: usize = 4;

pub const BFD_INTERVAL_MS: u32 = 20;
pub const PROBE_INTERVAL: Duration = Duration::from_micros(440);
pub const LIMIT: Duration = Duration::from_secs(180);
/// Changes any closer together would measure a peer's MinLSInterval.
pub const THROTTLE: Duration = Duration::from_millis(5500);

#[derive(Clone, Copy, Debug)]
pub struct Subject {
    pub name: &'static str,
    pub kind: Kind,
    pub tuned: bool,
    /// Without one, no interface is a port and the kernel forwards.
    pub engine: Option<&'static str>,
    /// On its LAN, beside the one that sends the probes.
    pub hosts: u32,
    /// Whether `crowfly web` has a page open.
    pub is_watched: bool,
}

/// In the order in which they take the best path away.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Failure {
    Remote,
    Silent,
    Carrier,
}

pub struct Rig {
    _lan: Option<BusyLan>,
    pub network: Network,
    externals: u32,
    changed: Instant,
}

/// The externals are /24s inside 240.0.0.0/4, which Linux forwards and no network uses.
fn external(index: u32) -> Ipv4Addr {
    Ipv4Addr::from_bits(0xf000_0000 + (index << 8))
}

/// How many IPv4 prefixes a kernel has.
pub fn kernel_routes(namespace: &Namespace) -> Result<u32> {
    let statistics = namespace.read("/proc/thread-self/net/fib_triestat")?;
    let count = statistics.lines().find_map(|line| line.trim().strip_prefix("Prefixes:"));
    Ok(count.context("no count of prefixes")?.trim().parse()?)
}

impl Rig {
    /// Builds the network, and starts only the advertisers.
    pub fn new(subject: Subject, externals: u32, dead: u16) -> Result<Self> {
        let mut network = Network::of(&[subject.kind, Kind::Bird, Kind::Bird, Kind::Crowfly])?;
        let link = |cost| Link { cost, dead, retransmit: 5, ..P2P };
        network.link(&[SUBJECT, PRIMARY], link(10))?;
        network.link(&[SUBJECT, STANDBY], link(15))?;
        network.link(&[SUBJECT, TRANSIT], link(2))?;
        network.link(&[TRANSIT, PRIMARY], link(2))?;
        network.link(&[SUBJECT, STANDBY], Link { bfd: Some(BFD_INTERVAL_MS), ..link(8) })?;
        network.link(&[PRIMARY, STANDBY], link(10))?;
        network.add_host(SUBJECT, 0)?;
        // Probes that went round a passing loop 64 times would take the processor from the router that must end it.
        network.host(SUBJECT).sysctl("net.ipv4.ip_default_ttl", "4")?;
        network[SUBJECT].tuned = subject.tuned;
        network[SUBJECT].extra = match subject.engine {
            Some(engine) => serde_json::json!({"dataplane": {"engine": engine}}),
            None => {
                let ports = network[SUBJECT].ports.iter().map(|port| (&port.name, serde_json::json!({"port": false})));
                serde_json::json!({"interfaces": ports.collect::<serde_json::Value>()})
            }
        };
        network[TRANSIT].namespace.ip("link set eth2 down\nlink set eth3 down")?;
        network[STANDBY].namespace.ip("link set eth4 down")?;
        for router in ADVERTISERS {
            let prefixes = (0..externals).map(|index| format!("{}/24", external(index))).collect();
            network[router].externals = Some(Externals { prefixes, metric_type: 2, metric: 20, gateway: None });
            network[router].installs = false;
            network[router].namespace.ip("route add local 240.0.0.0/4 dev lo")?;
            network.start_router(router)?;
        }
        let lan = (subject.hosts > 0).then(|| BusyLan::start(&network[SUBJECT].namespace, subject.hosts));
        Ok(Self { _lan: lan.transpose()?, network, externals, changed: Instant::now() })
    }

    fn namespace(&self, router: usize) -> &Namespace {
        &self.network[router].namespace
    }

    /// Waits until the advertisers have each other's LSAs.
    pub fn wait_advertised(&mut self) -> Result<()> {
        wait_within(LIMIT, "the advertisers", || {
            ensure!(self.network.speaker(PRIMARY).adjacencies()? == 1, "they are not adjacent");
            Ok(())
        })?;
        self.wait_idle()?;
        // Their router-LSAs may announce the adjacency only once their first ones are old enough.
        self.changed = Instant::now().max(self.changed + THROTTLE);
        Ok(())
    }

    fn outwait_throttles(&self) {
        std::thread::sleep((self.changed + THROTTLE).saturating_duration_since(Instant::now()));
    }

    fn kernel_routes(&self) -> Result<u32> {
        kernel_routes(self.namespace(SUBJECT))
    }

    /// Starts the subject, and returns the time until it has installed every route.
    pub fn start_subject(&mut self) -> Result<Duration> {
        self.outwait_throttles();
        let (own, start) = (self.kernel_routes()?, Instant::now());
        self.network.start_router(SUBJECT)?;
        // `wait_within` slows down as it goes, which would blur the time.
        while self.kernel_routes()? < own + self.externals || !self.is_settled()? {
            ensure!(start.elapsed() < LIMIT, "only {} routes after {LIMIT:?}", self.kernel_routes()?);
            std::thread::sleep(Duration::from_millis(20 + u64::from(self.externals) / 4000));
        }
        Ok(start.elapsed())
    }

    fn is_settled(&self) -> Result<bool> {
        let Speaker::Crowfly(crowfly) = self.network.speaker(SUBJECT) else { return Ok(true) };
        let routes = crowfly.counters()?.routes;
        Ok(routes.settled && routes.fib >= self.externals.into())
    }

    /// The subject's resident memory in megabytes.
    pub fn resident(&self) -> Result<f64> {
        let bytes: Result<u64> = self.network.speaker(SUBJECT).processes().into_iter().map(Process::resident).sum();
        Ok(bytes? as f64 / 1e6)
    }

    /// Brings every link up.
    pub fn mend(&mut self) -> Result<()> {
        self.namespace(TRANSIT).ip("link set eth2 up\nlink set eth3 up")?;
        self.namespace(PRIMARY).ip("link set eth0 up")?;
        self.namespace(STANDBY).ip("link set eth4 up")?;
        self.network.start()
    }

    pub fn wait_mended(&mut self) -> Result<()> {
        wait_within(LIMIT, "every link", || {
            let subject = self.network.speaker(SUBJECT);
            ensure!(subject.adjacencies()? == 4 && subject.bfd_sessions()? == 1, "a neighbour is missing");
            self.leaves_by("eth2")
        })?;
        self.changed = Instant::now();
        Ok(())
    }

    fn leaves_by(&self, interface: &str) -> Result<()> {
        for index in [0, self.externals / 2, self.externals - 1] {
            let route = self.namespace(SUBJECT).ip(&format!("route get {}", external(index)))?;
            ensure!(route.contains(interface), "the route is {route}");
        }
        Ok(())
    }

    /// Causes a failure while probes sweep the externals, and returns the outage.
    pub fn outage(&mut self, failure: Failure) -> Result<Duration> {
        self.outwait_throttles();
        self.outage_at_once(failure)
    }

    pub fn outage_at_once(&mut self, failure: Failure) -> Result<Duration> {
        // Each failure moves the traffic from one advertiser, by its place in `sinks`, to the other.
        let (before, after, then) = match failure {
            Failure::Remote => (0, 1, "eth4"),
            Failure::Silent => (1, 0, "eth0"),
            Failure::Carrier => (0, 1, "eth1"),
        };
        let mut targets: Vec<_> =
            (0..self.externals).map(|index| (external(index) | Ipv4Addr::from_bits(1)).into()).collect();
        fastrand::Rng::with_seed(1).shuffle(&mut targets);
        let sinks = ADVERTISERS.map(|router| self.namespace(router));
        let probe = Probe::start(self.network.host(SUBJECT), &sinks, targets, PROBE_INTERVAL)?;
        probe.run_in_real_time()?;
        probe.wait_flowing(before, 200)?;
        probe.forget();
        match failure {
            Failure::Remote => drop(self.namespace(TRANSIT).ip("link set eth3 down")?),
            Failure::Silent => self.network.silence(STANDBY, "eth4", true)?,
            Failure::Carrier => drop(self.namespace(PRIMARY).ip("link set eth0 down")?),
        }
        probe.wait_flowing(after, 600)?;
        wait_within(LIMIT, "the new path", || self.leaves_by(then))?;
        self.wait_idle()?;
        let outage = probe.finish()?.outage;
        if failure == Failure::Silent {
            self.namespace(STANDBY).ip("link set eth4 down")?;
            self.network.silence(STANDBY, "eth4", false)?;
        }
        self.changed = Instant::now();
        Ok(outage)
    }

    /// Waits until the routers together use less than a third of a processor.
    pub fn wait_idle(&self) -> Result<()> {
        const WINDOW: Duration = Duration::from_millis(200);
        let busy = || self.network.speakers().flat_map(Speaker::processes).map(Process::busy).sum::<Result<Duration>>();
        let start = Instant::now();
        loop {
            let before = busy()?;
            std::thread::sleep(WINDOW);
            if busy()? - before < WINDOW / 3 {
                return Ok(());
            }
            ensure!(start.elapsed() < LIMIT, "the routers are still busy after {LIMIT:?}");
        }
    }
}
