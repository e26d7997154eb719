//! Starting: check, change the machine, fill the FIB, and only then take over its packets.

use super::preflight;
use crate::config::Config;
use crate::daemon::api::changes::drain;
use crate::daemon::bfd::Liveness;
use crate::daemon::blocks::Blocker;
use crate::daemon::control::installer::Installer;
use crate::daemon::control::ospf_io::OspfIo;
use crate::daemon::control::running::Loaded;
use crate::daemon::control::turn::Control;
use crate::daemon::fib_writer::FibWriter;
use crate::daemon::links::{self, Links};
use crate::daemon::machine::{Demands, Machine, Target, inventory};
use crate::daemon::routes::{Import, Kernel, LONGEST_WRITING, Order, Tables};
use crate::daemon::stations::Stations;
use crate::daemon::threads::clock::{self, Clock};
use crate::daemon::threads::events::Events;
use crate::daemon::watch::{self, Watch};
use crate::dataplane::observe::Observer;
use crate::dataplane::punt::diverted::Diverted;
use crate::dataplane::tables::blocks::BlockWriter;
use crate::dataplane::{Dataplane, Ports};
use crate::fib::Compiler;
use crate::host::features;
use crate::host::link::Reader;
use crate::host::store::drains::DrainList;
use crate::host::store::state::{Ending, Handover, StateFile};
use crate::host::system::privileges;
use crate::host::table::Table;
use crate::net::{Family, Time};
use crate::plan::{Plan, withdrawn_statics};
use crate::rib::Source;
use crate::routing::{Choices, Router};
use anyhow::{Context as _, Result};
use ipnet::IpNet;
use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// The parts of a router that has changed nothing yet.
pub struct Parts {
    pub table: Table,
    pub links: Links,
    pub diverted: Arc<Diverted>,
    watch: Watch,
    installer: Installer,
    ports: (Ports, Stations),
    observer: Observer,
}

/// Checks the machine, claims its table, and hands each of the dataplane's tables to its writer. Nothing that this does
/// outlives the process.
pub fn prepare(config: &Config, table: Table) -> Result<(Parts, BlockWriter)> {
    preflight::check_privileges()?;
    privileges::raise_limits();
    let ports = Plan::new(config, &inventory::read_afresh(config, &table)?).ports();
    // The same after a restart, so that flows keep their paths.
    let first_mac =
        ports.first().map_or(0, |port| port.mac.0.iter().fold(0, |word, byte| word << 8 | u64::from(*byte)));
    let compiler =
        Compiler::new(fastrand::Rng::with_seed(config.router_id.map_or(first_mac, |id| id.0.into())).u64(..));
    let Dataplane { ports, routes, stacks, stations, detours, locals, blocks, diverted, observer } =
        Dataplane::new(&config.dataplane, &table, &inventory::worker_cpus(config, &ports)?, compiler.published())?;
    await_other_programs(config, &table)?;
    let fib = Arc::new(FibWriter::new(compiler, routes));
    let links = links::start(Reader::new(&table), fib.clone(), stacks).context("cannot follow the interfaces")?;
    let watch = watch::start(&table, links.clone(), fib.clone(), detours, observer.totals.clone());
    let (watch, reading) = (watch.context("cannot follow the firewall, IPsec and tc")?, links.clone());
    let stations = Stations::new(stations, &table, links.clone(), watch.clone());
    let ports = (ports.with_links(Box::new(move || reading.afresh()))?, stations);
    Ok((Parts { table, links, diverted, watch, installer: Installer::new(fib, locals), ports, observer }, blocks))
}

/// An XDP program that is tied to a process which has just ended takes a moment to go.
fn await_other_programs(config: &Config, table: &Table) -> Result<()> {
    for _ in 0..50 {
        let inventory = inventory::read_afresh(config, table)?;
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
    loaded: &Loaded,
    earlier: Vec<Target>,
    parts: Parts,
    (file, drains): (StateFile, DrainList),
    blocker: &Blocker,
) -> Result<Control> {
    let (Loaded { config, source, .. }, Parts { table, links, diverted, watch, mut installer, ports, observer }) =
        (loaded, parts);
    let state = file.state().clone();
    // After a crash the same file must run again, whatever its router had been living with.
    let demands = if state.running.as_ref() == Some(&source.digest) { Demands::None } else { Demands::All };
    let (clock, fib) = (Clock::new(state.sequence), installer.fib.clone());
    let (sender, receiver) = crossbeam::channel::unbounded();
    let events = Events { sender, wakeup: diverted.wakeup.clone() };
    let mut ospf =
        OspfIo::new(diverted, table.vrf.as_ref().map(|vrf| vrf.index)).context("cannot open a raw socket for OSPF")?;
    let withdrawn = earlier.iter().flat_map(|old| withdrawn_statics(&old.config, config)).collect();
    let mut machine = Machine::new(&table, ports, (fib.clone(), links.clone(), watch.clone()), file, earlier);
    let read_routes = |family: Family| {
        let is_needed = family == Family::Ipv4
            || config.routes_ipv6()
            || features::forwards_ipv6()
            || Tables::has_leftovers(&table, family, &config.kernel);
        is_needed.then(|| Tables::read(&table, family, &config.kernel, links.clone(), watch.route_listener()))
    };
    let mut take_over = || {
        let prepared = machine.prepare(loaded.target(), demands)?;
        let drained = drain::drains_of(&drains, &links.latest());
        let (links, last_id) = (links.tell_control(events.clone()), state.handover.router_id);
        let choices =
            state.handover.addresses.clone().or(last_id.map(|_| Choices::unrecorded(&links))).unwrap_or_default();
        let mut router = Router::succeeding(clock.now(), config.clone(), links, fastrand::u64(..), last_id, choices)?;
        router.set_drains(clock.now(), drained);
        if !table.is_main() && table.vrf.is_none() {
            router.write_networks();
        }
        let read = [Family::Ipv4, Family::Ipv6].into_iter().filter_map(read_routes).collect::<Result<Vec<_>, _>>();
        let (tables, imports): (Vec<_>, Vec<_>) = read.context("cannot read the kernel's routes")?.into_iter().unzip();
        let imports = imports.into_iter().flatten().collect();
        let orders = fill(&mut router, &mut installer, imports, clock, state.ending, &withdrawn);
        if tables.len() > 1 {
            installer.locals.note_ipv6_is_known();
        }
        let must_wait = machine.switch(prepared)?.must_wait;
        anyhow::Ok((router, tables, orders, must_wait))
    };
    let (mut router, tables, orders, must_wait) = match take_over() {
        Ok(parts) => parts,
        Err(error) => {
            machine.abandon(config);
            return Err(error);
        }
    };
    let (mut kernel, started) = (Kernel::default(), Instant::now());
    tables.into_iter().try_for_each(|tables| kernel.start(tables, &orders, events.wakeup.clone()))?;
    while must_wait && !kernel.has_written_all() && started.elapsed() < LONGEST_WRITING {
        std::thread::sleep(Duration::from_millis(1));
    }
    machine.finish_change();
    ospf.join_groups(&router);
    router.ospf_mut().for_each(|instance| instance.begin_silence(clock.now()));

    let supervision = machine.spawn(clock, observer.totals.clone(), Handover::of(&router), source.digest.clone())?;
    let liveness = Liveness::start(clock, &table, links, fib, events)?.resuming(state.handover);
    Ok(Control {
        router,
        clock,
        installer,
        observer,
        ospf,
        events: receiver,
        kernel,
        liveness,
        supervision,
        blocks: blocker.published.clone(),
        drains,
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
    mut imports: Vec<Import>,
    clock: Clock,
    ending: Ending,
    withdrawn: &BTreeSet<IpNet>,
) -> Vec<Order> {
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
    orders
}
