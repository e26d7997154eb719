//! Starting: check, change the machine, fill the FIB, and only then take over its packets.

use super::clock::{self, Clock};
use super::control::{Control, Installer};
use super::fib_writer::FibWriter;
use super::kernel::{Kernel, LONGEST_WRITING, Order, Tables};
use super::kernel_watch::{KernelWatch, News};
use super::link_watch::LinkWatch;
use super::liveness::Liveness;
use super::machine::{Demands, Machine, inventory};
use super::mailbox::{self, Events};
use super::ospf_io::OspfIo;
use super::preflight;
use super::running::Loaded;
use crate::config::Config;
use crate::dataplane::Context;
use crate::fib::Compiler;
use crate::host::state::{Ending, Handover, StateFile};
use crate::host::{features, privileges, table};
use crate::net::{Family, Time};
use crate::plan::{Plan, withdrawn_statics};
use crate::rib::Source;
use crate::routing::{Choices, Router};
use anyhow::{Context as _, Result};
use ipnet::IpNet;
use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// Checks the machine, and claims its table. Nothing that this does outlives the process.
pub fn prepare(config: &Config) -> Result<Installer> {
    preflight::check_privileges()?;
    privileges::raise_limits();
    let ports = Plan::new(config, &inventory::read_afresh(config)?).ports();
    // The same after a restart, so that flows keep their paths.
    let first_mac =
        ports.first().map_or(0, |port| port.mac.0.iter().fold(0, |word, byte| word << 8 | u64::from(*byte)));
    let compiler =
        Compiler::new(fastrand::Rng::with_seed(config.router_id.map_or(first_mac, |id| id.0.into())).u64(..));
    let context =
        Arc::new(Context::new(&config.dataplane, inventory::worker_cpus(config, &ports)?, compiler.published())?);
    await_other_programs(config)?;
    let fib = Arc::new(FibWriter::new(compiler, context.driver_table()));
    Ok(Installer { fib, context, locals: Default::default() })
}

/// An XDP program that is tied to a process which has just ended takes a moment to go.
fn await_other_programs(config: &Config) -> Result<()> {
    for _ in 0..50 {
        let inventory = inventory::read_afresh(config)?;
        let plan = Plan::new(config, &inventory);
        if !plan.port_links().iter().any(|link| plan.has_foreign_program(link.index)) {
            break;
        }
        std::thread::sleep(Duration::from_millis(20));
    }
    Ok(())
}

/// If this fails, the machine is as it was. For `earlier`, see [`Loaded::earlier`].
pub fn start(
    Loaded { config, source }: &Loaded,
    earlier: Vec<Arc<Config>>,
    mut installer: Installer,
    file: StateFile,
) -> Result<Control> {
    let state = file.state().clone();
    // After a crash the same file must run again, whatever its router had been living with.
    let demands = if state.running.as_ref() == Some(&source.digest) { Demands::None } else { Demands::All };
    let (clock, context, fib) = (Clock::new(state.sequence), installer.context.clone(), installer.fib.clone());
    let mut ospf = OspfIo::new(context.clone()).context("cannot open a raw socket for OSPF")?;
    let news = News::subscribe().context("cannot follow the firewall, IPsec and tc")?;
    let withdrawn = earlier.iter().flat_map(|old| withdrawn_statics(old, config)).collect();
    let mut machine = Machine::new(context.clone(), fib.clone(), file, earlier);
    let mut take_over = || {
        let prepared = machine.prepare(config.clone(), demands)?;
        let watch = LinkWatch::new(fib.clone(), context.clone()).context("cannot follow the interfaces")?;
        let (links, last_id) = (watch.links.clone(), state.handover.router_id);
        let choices =
            state.handover.addresses.clone().or(last_id.map(|_| Choices::unrecorded(&links))).unwrap_or_default();
        let mut router = Router::succeeding(clock.now(), config.clone(), links, fastrand::u64(..), last_id, choices)?;
        if !table::served().is_main() && table::served().vrf.is_none() {
            router.write_networks();
        }
        let (tables, orders) = fill(&mut router, &mut installer, &machine.watch, clock, state.ending, &withdrawn)?;
        let must_wait = machine.switch(prepared)?.must_wait;
        anyhow::Ok((watch, router, tables, orders, must_wait))
    };
    let (watch, mut router, tables, orders, must_wait) = match take_over() {
        Ok(parts) => parts,
        Err(error) => {
            machine.abandon(config);
            return Err(error);
        }
    };
    let (sender, receiver) = crossbeam::channel::unbounded();
    let events = Events { sender, wakeup: context.diverted.wakeup.clone() };
    let (mut kernel, started) = (Kernel::default(), Instant::now());
    tables.into_iter().try_for_each(|tables| kernel.start(tables, &orders, events.wakeup.clone()))?;
    while must_wait && !kernel.has_written_all() && started.elapsed() < LONGEST_WRITING {
        std::thread::sleep(Duration::from_millis(1));
    }
    machine.finish_change();
    ospf.join_groups(&router);
    router.ospf_mut().for_each(|instance| instance.begin_silence(clock.now()));

    let supervision = machine.spawn(clock, news, Handover::of(&router), source.digest.clone())?;
    let liveness = Liveness::start(clock, fib, events.clone())?.resuming(state.handover);
    let poked = supervision.clone();
    mailbox::spawn("links", move || watch.run(&events, &poked))?;
    Ok(Control {
        router,
        clock,
        installer,
        ospf,
        events: receiver,
        kernel,
        liveness,
        supervision,
        is_leaving: false,
        last_shared: Time::START,
        route_changes: 0,
        neighbors: Vec::new(),
        choices: None,
    })
}

/// Puts every route that is known already into the FIB: with a part of them, a packet could follow a
/// shorter prefix the wrong way. The earlier run's static routes to the `withdrawn` prefixes are not inherited.
fn fill(
    router: &mut Router,
    installer: &mut Installer,
    watch: &Arc<KernelWatch>,
    clock: Clock,
    ending: Ending,
    withdrawn: &BTreeSet<IpNet>,
) -> Result<(Vec<Tables>, Vec<Order>)> {
    let (config, mut tables, mut imports) = (&router.config, Vec::new(), Vec::new());
    let has_ipv6 =
        config.routes_ipv6() || features::forwards_ipv6() || Tables::has_leftovers(Family::Ipv6, &config.kernel);
    for family in [Family::Ipv4].into_iter().chain(has_ipv6.then_some(Family::Ipv6)) {
        let (read, found) =
            Tables::read(family, &config.kernel, watch.route_listener()).context("cannot read the kernel's routes")?;
        tables.push(read);
        imports.extend(found);
    }
    imports.retain(|(prefix, source, _)| *source != Source::Inherited || !withdrawn.contains(prefix));
    let has_inherited = imports.iter().any(|(_, source, _)| *source == Source::Inherited);
    let now = clock.now();
    router.set_clock(clock.for_authentication());
    for ospf in router.ospf_in_use() {
        let restart = ospf.config().graceful_restart;
        match ending {
            Ending::Restarting { until } if until > clock::date().as_secs() => {
                let left = (until - clock::date().as_secs().min(until)).min(restart.grace_period.into());
                ospf.resume(now, Duration::from_secs(left), true);
            }
            Ending::Running if restart.unplanned && has_inherited => {
                ospf.resume(now, Duration::from_secs(restart.grace_period.into()), false)
            }
            _ => {}
        }
    }
    let mut orders = vec![installer.set_topologies(&router.config.ospf.topologies)];
    for slice in imports.chunks(1 << 14) {
        slice.iter().for_each(|(prefix, source, route)| router.set_host_route(now, *prefix, *source, route.clone()));
        orders.push(installer.install(router.take_changes()).1);
    }
    while router.next_deadline().is_some_and(|deadline| deadline <= now) {
        router.advance(now);
        orders.push(installer.install(router.take_changes()).1);
    }
    while !installer.catch_up() {}
    has_ipv6.then(|| installer.context.shared().note_ipv6_routes());
    Ok((tables, orders))
}
