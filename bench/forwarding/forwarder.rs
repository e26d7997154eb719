//! The forwarders that are compared, and how each is started and stopped.

use super::bare::BareLoop;
use super::network::{EGRESS, INGRESS, Links, Network, mac_text};
use super::traffic::XdpProgram;
use crate::support::{Crowfly, Launch, Process, Signal, forwarded_by_kernel, launch, wait_until};
use anyhow::{Context, Result, ensure};
use crowfly::internals::net::Family;
use std::process::Command;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Forwarder {
    Linux,
    Testpmd,
    Bare,
    AfXdp,
    BusyPolling,
    FibLookup,
    /// With entries of two bytes, as in DIR-24-8.
    Flat,
    FlatBytes,
    /// For IPv6, so it is not among [`Self::ALL`].
    Hashed,
    /// With no engine named, which on veth is `xdp`.
    Xdp,
}

pub enum Running {
    Linux,
    Testpmd(Process),
    Bare(BareLoop),
    Program(XdpProgram),
    /// And whether it is to forward in the driver.
    Crowfly(Box<Crowfly>, bool),
}

const TESTPMD: &str = "dpdk-testpmd";

pub fn has_testpmd() -> bool {
    Command::new(TESTPMD).arg("--help").output().is_ok()
}

impl Forwarder {
    pub const ALL: [Self; 9] = [
        Self::Linux,
        Self::Testpmd,
        Self::Bare,
        Self::AfXdp,
        Self::BusyPolling,
        Self::FibLookup,
        Self::Flat,
        Self::FlatBytes,
        Self::Xdp,
    ];

    fn labels(self) -> (&'static str, &'static str) {
        match self {
            Self::Linux => ("linux", "Linux"),
            Self::Testpmd => ("testpmd", "dpdk-testpmd"),
            Self::Bare => ("bare", "bare AF_XDP loop"),
            Self::AfXdp => ("af_xdp", "crowfly af_xdp"),
            Self::BusyPolling => ("busy", "crowfly af_xdp, busy polling"),
            Self::FibLookup => ("fib_lookup", "XDP with bpf_fib_lookup"),
            Self::Flat => ("flat", "XDP with a flat table"),
            Self::FlatBytes => ("flat_bytes", "XDP with a flat table of bytes"),
            Self::Hashed => ("hashed", "XDP with three hashed reads"),
            Self::Xdp => ("xdp", "crowfly"),
        }
    }

    pub fn key(self) -> &'static str {
        self.labels().0
    }

    pub fn name(self) -> &'static str {
        self.labels().1
    }

    /// Returns once frames get through, and not by way of the kernel unless that is the forwarder.
    pub fn start(self, network: &Network) -> Result<Running> {
        let running = match self {
            Self::Linux => Running::Linux,
            Self::Testpmd => Running::Testpmd(testpmd(network)?),
            Self::Bare => Running::Bare(BareLoop::start(network)?),
            Self::FibLookup => Running::Program(network.router.enter(|| {
                let mut program = XdpProgram::load(include_str!("fib_lookup.c"))?;
                program.attach(INGRESS).map(|()| program)
            })?),
            Self::Flat => Running::Program(super::flat::start(network, 2)?),
            Self::FlatBytes => Running::Program(super::flat::start(network, 1)?),
            Self::Hashed => Running::Program(super::hashed::start(network)?),
            Self::AfXdp => Running::Crowfly(engine(network, "engine: af_xdp, ")?, false),
            Self::BusyPolling => {
                defer_interrupts(network, 2, 200_000)?;
                Running::Crowfly(engine(network, "engine: af_xdp, busy-poll: true, ")?, false)
            }
            Self::Xdp => Running::Crowfly(engine(network, "")?, true),
        };
        let ready = wait_until("frames to get through", || {
            let before = forwarded_by_kernel(&network.router)?;
            let through = network.tester.gets_through()?;
            Ok(through && (forwarded_by_kernel(&network.router)? > before) == (self == Self::Linux))
        });
        match &running {
            Running::Testpmd(process) => ready.with_context(|| process.log())?,
            Running::Crowfly(router, _) => ready.with_context(|| router.log())?,
            _ => ready?,
        }
        Ok(running)
    }
}

pub fn engine(network: &Network, settings: &str) -> Result<Box<Crowfly>> {
    engine_of(launch(), network, settings)
}

/// crowfly takes its routes from the kernel's table, so that all forwarders have the same.
pub fn engine_of(launch: Launch, network: &Network, settings: &str) -> Result<Box<Crowfly>> {
    let (ospf, [ingress, egress]) = ("{ospf: {area: 0, hello-interval: 1}}", network.links.names());
    let underlay =
        if network.links == Links::Vxlans { format!(", {INGRESS}: {{}}, {EGRESS}: {{}}") } else { String::new() };
    let config = format!(
        "dataplane: {{{settings}cpus: [{}]}}\ninterfaces: {{{ingress}: {ospf}, {egress}: {ospf}{underlay}}}\n\
         ospf: {{stub-router: {{on-shutdown: 0}}}}",
        network.core
    );
    let router = launch.start(&network.router, &config)?;
    wait_until("the routes to be imported", || {
        let counters = router.counters()?;
        let routes = if network.family == Family::Ipv4 { counters } else { counters.of_ipv6() }.routes;
        Ok(routes.settled && routes.fib >= network.routes.len() as u64)
    })?;
    Ok(router.into())
}

fn defer_interrupts(network: &Network, polls: u32, nanoseconds: u32) -> Result<()> {
    let script = format!("echo {polls} > napi_defer_hard_irqs && echo {nanoseconds} > gro_flush_timeout");
    network.router.sh(&format!("cd /sys/class/net/{INGRESS} && {script}")).map(drop)
}

fn testpmd(network: &Network) -> Result<Process> {
    let mut command = network.router.command(TESTPMD);
    command.arg(format!("--lcores=0@{},1@{}", network.spare_core.unwrap_or(network.core), network.core));
    command.args(["--no-huge", "-m", "256", "--no-pci", "--no-shconf", "--no-telemetry"]);
    for (number, port) in [INGRESS, EGRESS].into_iter().enumerate() {
        command.arg(format!("--vdev=net_af_xdp{number},iface={port},busy_budget=0"));
    }
    // Without a statistics period it ends with its standard input.
    command.args(["--", "--forward-mode=mac", "--total-num-mbufs=16384", "--no-mlockall", "--stats-period=3600"]);
    Process::spawn(command.arg(format!("--eth-peer=1,{}", mac_text(network.gateway_mac))))
}

impl Running {
    pub fn stop(self, network: &Network) -> Result<()> {
        match self {
            Self::Linux => (),
            Self::Bare(bare) => bare.stop()?,
            Self::Program(program) => drop(program),
            Self::Testpmd(mut process) => {
                process.signal(Signal::SIGKILL)?;
                process.wait()?;
                network.router.ip(&format!("link set {INGRESS} xdp off\nlink set {EGRESS} xdp off"))?;
            }
            Self::Crowfly(mut router, in_driver) => {
                let ports = router.counters()?.ports;
                let port = ports
                    .iter()
                    .find(|port| port.name == network.links.names()[0])
                    .context("the ingress is not a port")?;
                let by_workers = if in_driver { port.forwarded - port.forwarded_in_driver } else { 0 };
                let astray = port.to_kernel.values().sum::<u64>() + by_workers;
                ensure!(astray <= 100 + port.forwarded / 1000, "part of the load took another path: {port:?}");
                ensure!(router.stop()?.success(), "crowfly did not end cleanly:\n{}", router.log());
                defer_interrupts(network, 0, 0)?;
            }
        }
        Ok(())
    }
}
