//! `crowfly doctor`: what would stop or slow the router on this machine, and the command that mends it.

use crate::config::{Config, Engine, yaml};
use crate::daemon::{plan, preflight};
use crate::dataplane::PortSpec;
use crate::host::links::{HAND_BACK, Interfaces};
use crate::host::netdev::{self, Features, Redirects};
use crate::host::{cpus, device, files, firewall, privileges};
use crate::net::Links;
use crate::status::printable;
use anyhow::{Context, Result, anyhow, ensure};
use std::path::{Path, PathBuf};

#[derive(clap::Args)]
pub struct Args {
    /// The configuration [default: /etc/crowfly/crowfly.yaml if it exists, else what `init` would write]
    #[arg(long, short, value_name = "FILE")]
    config: Option<PathBuf>,
}

#[derive(Default)]
struct Findings {
    text: String,
    failures: usize,
}

impl Findings {
    fn add(&mut self, grade: &str, subject: &str, finding: &str, remedy: &str) {
        self.text += &format!("{grade:5} {:11} {}\n", printable(subject), printable(finding));
        if !remedy.is_empty() {
            self.text += &format!("{:17} -> {}\n", "", printable(remedy));
        }
    }

    fn good(&mut self, subject: &str, finding: &str) {
        self.add("ok", subject, finding, "");
    }

    /// The router runs, but not as well as it could.
    fn advise(&mut self, subject: &str, finding: &str, remedy: &str) {
        self.add("note", subject, finding, remedy);
    }

    fn fail(&mut self, subject: &str, finding: &str, remedy: &str) {
        self.failures += 1;
        self.add("FAIL", subject, finding, remedy);
    }
}

/// As one word of a shell command.
fn quoted(name: &str) -> String {
    let is_plain = name.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c));
    if is_plain { name.to_owned() } else { format!("'{}'", name.replace('\'', r"'\''")) }
}

fn read(path: &str) -> String {
    std::fs::read_to_string(path).unwrap_or_default()
}

fn check_system(findings: &mut Findings) {
    let release = read("/proc/sys/kernel/osrelease");
    let version: Vec<u32> = release.split(['.', '-']).take(2).filter_map(|part| part.parse().ok()).collect();
    let socket = socket2::Socket::new(libc::AF_XDP.into(), socket2::Type::RAW, None);
    if version[..] < [6, 1][..] || socket.is_err_and(|error| error.raw_os_error() == Some(libc::EAFNOSUPPORT)) {
        findings.fail(
            "kernel",
            &format!("{} is older than 6.1, or lacks AF_XDP", release.trim()),
            "apt install linux-image-amd64",
        );
    } else {
        findings.good("kernel", release.trim());
    }
    match &privileges::missing()[..] {
        [] if privileges::can_lock_memory() => findings.good("privileges", "sufficient"),
        [] => findings.fail("privileges", "packet memory cannot be locked without CAP_IPC_LOCK", privileges::REMEDY),
        missing => {
            findings.fail("privileges", &format!("this process lacks {}", missing.join(", ")), privileges::REMEDY)
        }
    }
    if let Err(error) = std::fs::File::options().read(true).write(true).open("/dev/net/tun") {
        findings.fail("tun", &format!("cannot open /dev/net/tun: {error}"), "modprobe tun && chmod 0666 /dev/net/tun");
    }
    let transparent = read("/sys/kernel/mm/transparent_hugepage/enabled");
    match read("/proc/sys/vm/nr_hugepages").trim().parse().unwrap_or(0u64) {
        0 if transparent.is_empty() || transparent.contains("[never]") => {
            findings.advise(
                "huge pages",
                "none, so lookups miss the TLB",
                "echo madvise > /sys/kernel/mm/transparent_hugepage/enabled",
            );
        }
        0 => findings.good("huge pages", "transparent"),
        reserved => findings.good("huge pages", &format!("{reserved} reserved")),
    }
}

fn check_port(findings: &mut Findings, port: &PortSpec, features: Option<Features>, engine: Engine, workers: usize) {
    let (name, word, driver) = (&*port.name, quoted(&port.name), device::driver(&port.name).name);
    let support = match features {
        None => "this kernel cannot say what XDP it has; the start-up log will",
        Some(features) if features.has_zero_copy() => "native XDP, zero-copy",
        Some(features) if features.is_native() => "native XDP, no zero-copy",
        Some(_) => "generic XDP only",
    };
    findings.good(name, &format!("driver {driver}; {support}; queues: {}; MTU {}", port.queues, port.mtu));
    match features {
        Some(features) if !features.is_native() => {
            findings.advise(name, "generic XDP is slower than the kernel", "set `port: false` on it")
        }
        Some(features) if !features.has_zero_copy() && engine == Engine::AfXdp => {
            findings.advise(
                name,
                "without zero-copy, workers are no faster than the kernel",
                "set `dataplane.engine: xdp`",
            );
        }
        _ => {}
    }
    if engine == Engine::Xdp && driver == "veth" && port.redirects == Redirects::Refused {
        findings.advise(
            name,
            "it takes no redirects, so workers send its packets",
            "on its peer: ethtool -K PEER gro on",
        );
    }
    let fitting = (workers as u32).min(device::queues(name).1);
    if port.queues != fitting && !port.is_virtual {
        let finding = format!("queues: {}, workers: {workers}", port.queues);
        findings.advise(name, &finding, &format!("ethtool -L {word} combined {fitting}"));
    }
    if device::strips_vlan_tags(name) {
        findings.good(name, "offloads: VLAN stripping is on, and will be off while the router runs");
    }
    if !port.enabled {
        findings.advise(name, "it is down", &format!("ip link set {word} up"));
    }
}

fn check_cpus(findings: &mut Findings, workers: &[usize], ports: &[PortSpec]) {
    let list = |cpus: &[usize]| Vec::from_iter(cpus.iter().map(usize::to_string)).join(",");
    findings.good("cpus", &format!("workers on {}", list(workers)));
    for port in ports
        .iter()
        .filter(|port| !port.near_cpus.is_empty() && !workers.iter().any(|cpu| port.near_cpus.contains(cpu)))
    {
        let remedy = format!("add one of {} to `dataplane.cpus`", list(&port.near_cpus));
        findings.advise(&port.name, "no worker is on its NUMA node", &remedy);
    }
    let isolated = cpus::listed_in("/sys/devices/system/cpu/isolated");
    if ports.iter().any(|port| !port.is_virtual) && !workers.iter().all(|cpu| isolated.contains(cpu)) {
        findings.advise(
            "cpus",
            "other tasks can run on the workers' CPUs",
            &format!("boot with isolcpus={0}, and set `dataplane.cpus: [{0}]`", list(workers)),
        );
    }
}

fn check_firewall(findings: &mut Findings, config: &Config) {
    let accept = "set `dataplane.accept-bypass: true`, or remove the rules (`nft list ruleset`, `iptables-legacy-save`, `ip rule`)";
    match firewall::bypassed() {
        Ok(rules) if rules.is_empty() => findings.good("firewall", "no rule applies to forwarded packets"),
        Ok(rules) if config.dataplane.accept_bypass => {
            rules.iter().for_each(|rule| findings.good("firewall", &format!("bypassed, as configured: {rule}")))
        }
        Ok(rules) => rules
            .iter()
            .for_each(|rule| findings.fail("firewall", &format!("forwarded packets would bypass {rule}"), accept)),
        Err(error) => findings.advise("firewall", &format!("cannot read the rules: {error}"), "sudo crowfly doctor"),
    }
}

pub fn run(args: &Args) -> Result<()> {
    let all = Interfaces::read(&Links::new()).context("cannot read the interfaces")?;
    let config = match args.config.as_deref().or(Some(Path::new(super::DEFAULT_CONFIG)).filter(|path| path.exists())) {
        Some(path) => files::read_config(path)?,
        None => {
            let text = super::init::configuration(&all).unwrap_or_else(|_| "interfaces: {lo: {}}".to_owned());
            let config = yaml::parse(&text).and_then(|node| Config::from_node(&node, &|_| Err(String::new())));
            config.map_err(|error| anyhow!(error.in_file(Path::new("crowfly init"))))?
        }
    };
    let mut findings = Findings::default();
    check_system(&mut findings);
    match preflight::check_interfaces(&config, &all) {
        Ok(()) => plan::missing(&config, &all)
            .iter()
            .for_each(|name| findings.advise(name, "there is no such interface yet", "ip -br link")),
        Err(error) => findings.fail("interfaces", &error.to_string(), "ip -br link"),
    }
    let (ports, features) = (plan::ports(&config, &all), netdev::features());
    let workers = plan::worker_cpus(&config, &ports)
        .inspect_err(|error| findings.fail("cpus", &error.to_string(), "lscpu"))
        .unwrap_or_default();
    let is_running = nix::net::if_::if_nametoindex(HAND_BACK).is_ok();
    for port in &ports {
        check_port(
            &mut findings,
            port,
            features.get(&port.index).copied(),
            config.dataplane.engine,
            workers.len().max(1),
        );
        if all.traits[&port.index].has_xdp && !is_running {
            findings.fail(
                &port.name,
                "another XDP program is attached",
                &format!("ip link set {} xdp off", quoted(&port.name)),
            );
        }
    }
    if !workers.is_empty() {
        check_cpus(&mut findings, &workers, &ports);
    }
    check_firewall(&mut findings, &config);
    super::print(&findings.text)?;
    ensure!(findings.failures == 0, "the router would not start: mend what is marked FAIL");
    Ok(())
}
