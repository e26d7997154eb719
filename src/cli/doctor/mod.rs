//! `crowfly doctor`: what would stop or slow the router on this machine, and the command that mends it.

mod findings;
mod ports;

use super::client::Socket;
use crate::config::{Config, Selector, yaml};
use crate::daemon::machine::inventory;
use crate::daemon::{Waivers, preflight};
use crate::host::features::{self, Scope};
use crate::host::link::{Reader, find_table};
use crate::host::store::files;
use crate::host::system::{privileges, version};
use crate::host::table::{self, Table};
use crate::kernel_path::{self, Cause, Decision, Detour, Traffic};
use crate::net::Family;
use crate::plan::{self, Need, Plan};
use crate::status::request::Request;
use crate::status::{InterfaceView, Query};
use anyhow::{Context, Result, anyhow, ensure};
use findings::Findings;
use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

#[derive(clap::Args)]
pub struct Args {
    /// The configuration [default: /etc/crowfly/crowfly.yaml if it exists, else what `init` would write]
    #[arg(long, short, value_name = "FILE")]
    config: Option<PathBuf>,
    #[command(flatten)]
    socket: Socket,
}

fn read(path: &str) -> String {
    std::fs::read_to_string(path).unwrap_or_default()
}

fn check_operation(findings: &mut Findings, config: &Config) {
    let can_run =
        |path: &&PathBuf| path.is_file() && nix::unistd::access(*path, nix::unistd::AccessFlags::X_OK).is_ok();
    if let Some(path) = config.drain.command.as_ref().filter(|path| !can_run(path)) {
        findings.advise(
            "drain",
            &format!("{} is not a program that can be run", path.display()),
            "create it, and `chmod +x` it",
        );
    }
    if let Some(Err(error)) = config.control.read_group.as_deref().map(crate::host::system::groups::find) {
        findings.advise("control", &format!("{error:#}"), "make it with `groupadd`");
    }
}

fn check_system(findings: &mut Findings, is_running: bool) {
    let release = version::release();
    let socket = socket2::Socket::new(libc::AF_XDP.into(), socket2::Type::RAW, None);
    if version::running() < [6, 1] || socket.is_err_and(|error| error.raw_os_error() == Some(libc::EAFNOSUPPORT)) {
        findings.fail(
            "kernel",
            &format!("{release} is older than 6.1, or lacks AF_XDP"),
            "apt install linux-image-amd64",
        );
    } else {
        findings.good("kernel", &release);
    }
    match &privileges::missing()[..] {
        // A router that runs has shown that the limit of locked memory is enough.
        [] if privileges::can_lock_memory() || is_running => {
            findings.good("privileges", "sufficient");
            if let Err(error) = crate::dataplane::try_programs() {
                findings.fail("programs", &format!("{error:#}"), "apt install linux-image-amd64");
            }
        }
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

fn check_kernel_path(findings: &mut Findings, plan: &Plan<'_>, is_running: bool, views: &[InterfaceView]) {
    let config = plan.config;
    if !privileges::missing().is_empty() {
        return findings.advise("kernel path", "the firewall, IPsec and tc cannot be read", "sudo crowfly doctor");
    }
    let ports = Vec::from_iter(plan.served().map(|(cabled, _)| cabled.link.index));
    let ipv6 = (features::forwards_ipv6() || (config.routes_ipv6() && !is_running)).then_some(Family::Ipv6);
    let scope = Scope { table: &plan.inventory.table, all: &plan.inventory.all, ports: &ports };
    let mut machines = Vec::from_iter([Family::Ipv4].into_iter().chain(ipv6).map(|it| features::read(it, scope)));
    // The router turns it on when it starts.
    machines[0].devices.iter_mut().flatten().for_each(|device| device.forwards |= !is_running);
    let flows = Waivers::of(&config.dataplane).flows();
    machines.iter_mut().for_each(|machine| _ = features::review_firewall(machine, scope, &flows, || ()));
    kernel_path::suppose_tables_read(&mut machines);
    let Decision { detours, bypassed, mut notes, .. } =
        kernel_path::decide(&machines, &ports, config.dataplane.accept_bypass);
    // The router may have fewer privileges than this command.
    notes.extend(views.iter().flat_map(|view| view.forwarding.firewall_notes.clone()));
    // Only the running router knows the far ends of the tunnels.
    let of_views = views.iter().flat_map(|view| &view.forwarding.kernel_path);
    let of_tunnels = BTreeSet::from_iter(of_views.filter(|line| line.contains(kernel_path::OUTER_PACKETS)));
    of_tunnels.iter().for_each(|line| findings.advise("kernel path", &format!("the kernel handles {line}"), ""));
    if detours.is_empty() && bypassed.is_empty() && of_tunnels.is_empty() {
        findings.good(
            "kernel path",
            "no firewall, IPsec policy, tc setting or ip rule needs the kernel for forwarded packets",
        );
    }
    let waivable = kernel_path::decide(&machines, &ports, true).bypassed;
    let speaks_ospf = plan.ports().iter().any(|port| port.speaks_ospf || port.speaks_ospf3);
    notes.iter().for_each(|note| findings.advise("firewall", note, ""));
    let remedy_for = |detour: &Detour| match (detour.cause, detour.traffic) {
        (Cause::Firewall, Traffic::Ospf(_)) => "have the input rules admit protocol 89",
        (Cause::Firewall, Traffic::Transit(it)) if it == kernel_path::Selector::all(it.family()) => {
            "change it, or let packets skip the whole firewall and its NAT: `dataplane.accept-bypass: true`"
        }
        (Cause::Firewall, _) => "",
        _ if waivable.binary_search(detour).is_ok() => {
            "remove it, or let packets skip it: `dataplane.accept-bypass: true`"
        }
        _ => "",
    };
    let detours = Vec::from_iter(detours.iter().filter(|it| speaks_ospf || !matches!(it.traffic, Traffic::Ospf(_))));
    for group in detours.chunk_by(|a, b| a.cause == b.cause) {
        for (line, detour) in kernel_path::lines(group.iter().copied()).iter().zip(group) {
            match detour.traffic {
                Traffic::OutsideFlows(_) => findings.good("kernel path", &format!("the kernel handles {line}")),
                _ => findings.advise("kernel path", &format!("the kernel handles {line}"), remedy_for(detour)),
            }
        }
    }
    for rule in BTreeSet::from_iter(bypassed.iter().map(|detour| &detour.rule)) {
        findings.good("kernel path", &format!("bypassed, as configured: {rule}"));
    }
    if !features::can_list_hooks() {
        let finding = "this kernel cannot list netfilter's hooks, so a BPF program or a module on one goes unnoticed";
        findings.advise(
            "kernel path",
            finding,
            "use a kernel with CONFIG_NETFILTER_NETLINK_HOOK, or `port: false` beside such a program",
        );
    }
}

fn check_filters(findings: &mut Findings, plan: &Plan<'_>, views: &[InterfaceView]) {
    plan.problems().iter().for_each(|problem| findings.advise(&problem.interface, &problem.cause, ""));
    // Only the running router knows what an interface has had.
    for view in views {
        let former = view.problems.iter().filter(|problem| problem.starts_with(plan::LOST_ADDRESS));
        former.for_each(|problem| findings.advise(&view.name, problem, ""));
    }
    for (selector, entry) in plan.config.interfaces.iter() {
        if matches!(selector, Selector::Prefix(_)) && !entry.filter.is_empty() {
            let finding = "an interface has this entry's filters only once it has had such an address";
            findings.advise(&selector.to_string(), finding, "select it by its name, or by a pattern");
        }
    }
}

pub fn run(args: &Args) -> Result<()> {
    let mut findings = Findings::default();
    let config = match args.config.as_deref().or(Some(Path::new(super::DEFAULT_CONFIG)).filter(|path| path.exists())) {
        Some(path) => files::read_config_warning(path, |warning| findings.advise("file", &warning, ""))?,
        None => {
            let all = Reader::new(&Table::MAIN).read().context("cannot read the interfaces")?;
            let text = super::init::configuration(&all).unwrap_or_else(|_| "interfaces: {lo: {}}".to_owned());
            let config = yaml::parse(&text).and_then(|node| Config::from_node(&node, &|_| Err(String::new())));
            config.map_err(|error| anyhow!(error.in_file(Path::new("crowfly init"))))?
        }
    };
    let table = find_table(&config.kernel.table).context("kernel.table")?;
    let (inventory, is_running) = (inventory::read_afresh(&config, &table)?, table::has_router(table.id));
    let (plan, all) = (Plan::new(&config, &inventory), &inventory.all);
    check_system(&mut findings, is_running);
    match plan::check_interfaces(&config, all) {
        Ok(()) => plan::missing(&config, all)
            .iter()
            .for_each(|name| findings.advise(name, "there is no such interface yet", "ip -br link")),
        Err(error) => findings.fail("interfaces", &error.to_string(), "ip -br link"),
    }
    plan::left_out(&config, all).for_each(|(name, reason)| findings.advise(name, &reason, ""));
    plan.left_to_kernel()
        .for_each(|(link, why)| findings.advise(&link.name, &format!("the kernel forwards for it, as {why}"), ""));
    let query = Request::Query(Query::Interfaces(Default::default()));
    let views = args
        .socket
        .or_of(&table)
        .ask::<InterfaceView>(&query)
        .ok()
        .filter(|_| is_running)
        .into_iter()
        .flatten()
        .flatten();
    let interfaces = Vec::from_iter(views);
    let views = interfaces.iter().map(|view| (view.name.clone(), view.forwarding.clone())).collect();
    ports::check(&mut findings, &plan, &ports::Router { is_running, views });
    // What keeps a device from being a port has been said with the ports.
    for (_, problem) in plan.obstacles().iter().filter(|(need, _)| !matches!(need, Need::Port(_))) {
        findings.fail(&problem.interface, &problem.cause, "");
    }
    check_filters(&mut findings, &plan, &interfaces);
    for (subject, error) in preflight::other_obstacles(&plan, is_running) {
        findings.fail(subject, &format!("{error:#}"), "");
    }
    check_kernel_path(&mut findings, &plan, is_running, &interfaces);
    if config.kernel.protocol == crate::config::RouteProtocol::OSPF && crate::host::routes::zebra_runs() {
        let finding = "FRR's zebra ignores `proto ospf` routes, so BGP cannot resolve its next hops through them";
        findings.advise("zebra", finding, "set `kernel.protocol: 240`");
    }
    let exits = crate::host::routes::default_exits(table.id).unwrap_or_default();
    let uplinks = exits.iter().filter_map(|index| crate::routing::closed_uplink(&config, all.links.get(index)?));
    for hindrance in BTreeSet::from_iter(crate::routing::foreseen(&config, &all.links).into_iter().chain(uplinks)) {
        findings.advise("routing", &hindrance, "");
    }
    check_operation(&mut findings, &config);
    findings.print()?;
    ensure!(findings.failures() == 0, "the router would not start: mend what is marked FAIL");
    Ok(())
}
