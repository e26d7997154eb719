//! The set of ports, and changing it without disturbing those that stay.

use super::interfaces::{Interfaces, Served};
use super::opening;
use super::port::Port;
use super::programs::{Loaded, Needs, Programs};
use crate::config::DataplaneConfig;
use crate::dataplane::bpf::objects;
use crate::dataplane::observe::totals::{Listed, Totals};
use crate::dataplane::tables::ports::PortWriter;
use crate::dataplane::worker::{Crew, Workers};
use crate::dataplane::xsk::socket;
use crate::fib::MAX_PORTS;
use crate::forward::report::{PortCounters, PortView};
use crate::host::link::xdp;
use crate::net::IfIndex;
use crate::plan::{Demand, Features, Forwarder, InterfaceSpec, PortSpec};
use anyhow::{Context as _, Result};
use std::collections::{BTreeMap, BTreeSet};
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

/// Long enough for a packet that a program has redirected to reach its ring.
const IN_FLIGHT: Duration = Duration::from_millis(5);

/// What becomes of the programs when the ports are closed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OnClose {
    Remove,
    /// They stay for the next run to replace, so that no port is reset.
    HandOver,
    /// Only the ports that had one before this run keep theirs.
    AsFound,
}

pub struct Ports {
    ports: BTreeMap<IfIndex, Port>,
    writer: PortWriter,
    interfaces: Interfaces,
    programs: Programs,
    crew: Arc<Crew>,
    workers: Option<Workers>,
    /// By port, what the change that is under way will ask of its program.
    expected: BTreeMap<IfIndex, Features>,
    /// By stacked interface, what had been counted under its number before it came.
    earlier: BTreeMap<IfIndex, PortCounters>,
    /// The interfaces on which an earlier run had left a program.
    inherited: BTreeSet<IfIndex>,
    /// Those on which this run or an earlier one may have left anything. `None` before the first look.
    touched: Option<BTreeSet<IfIndex>>,
    /// While a port's map of sockets holds this, its program is at work.
    lifeline: OwnedFd,
    /// The tracepoints that count what an egress drops, for as long as these are held.
    _drop_counters: Vec<libbpf_rs::Link>,
}

type Refused = Vec<(PortSpec, anyhow::Error)>;

impl Ports {
    pub fn new(crew: Crew, writer: PortWriter, interfaces: Interfaces, programs: Programs) -> Result<Self> {
        let devices = &(programs.read_links)().context("cannot read the interfaces")?.devices;
        let may_redirect = crew.config.engine != crate::config::Engine::AfXdp;
        Ok(Self {
            ports: BTreeMap::new(),
            writer,
            interfaces,
            workers: None,
            expected: BTreeMap::new(),
            earlier: BTreeMap::new(),
            inherited: devices.iter().filter(|(_, device)| device.is_marked).map(|(index, _)| *index).collect(),
            touched: None,
            lifeline: socket::lifeline().context("cannot open an AF_XDP socket")?,
            _drop_counters: if may_redirect { objects::count_drops(&programs.tables.maps()) } else { Vec::new() },
            programs,
            crew: Arc::new(crew),
        })
    }

    fn totals(&self) -> &Totals {
        &self.crew.observer.totals
    }

    pub fn set_rates(&mut self, config: &DataplaneConfig) {
        self.writer.set_rates(config);
    }

    /// Mends the device through which workers give packets to the kernel.
    pub fn repair_hand_back(&self) {
        let name = self.crew.hand_back.name();
        match self.crew.hand_back.repair() {
            Ok(None) => {}
            Ok(Some(fault)) => tracing::warn!("{name} {fault}, so workers could not reach the kernel: repaired it"),
            Err(error) => tracing::error!("{name} cannot be repaired, so workers cannot reach the kernel: {error:#}"),
        }
    }

    /// Widens the programs for a change that is to come, so that no step of it has to wait for the verifier.
    pub fn expect(&mut self, specs: &[PortSpec], interfaces: &[InterfaceSpec]) {
        let demand = Demand::of(interfaces);
        let forwarder = |spec: &PortSpec| match self.ports.get(&spec.index) {
            Some(port) => Some(port.mode.forwarder),
            None => Some(spec.nic.mode(&self.crew.config, &Default::default()).ok()?.forwarder),
        };
        self.expected = specs.iter().filter_map(|spec| Some((spec.index, demand.on(spec, forwarder(spec)?)))).collect();
        let expected = |port: &Port| self.expected.get(&port.spec.index).copied().unwrap_or_default();
        self.programs.refit(&mut self.ports, |port| port.program.recipe.features | expected(port));
    }

    /// Leaves each program only what it needs. Call it when a change is over.
    pub fn trim(&mut self) {
        self.expected.clear();
        self.programs.refit(&mut self.ports, |port| port.needs);
    }

    pub fn tables(&self) -> std::sync::Arc<crate::dataplane::tables::Tables> {
        self.programs.tables.clone()
    }

    /// Makes `specs` the ports and `interfaces` what lies on them. `tell` must pass that on to the other tables.
    /// Returns those that could not be made ports, whose traffic the kernel forwards.
    ///
    /// Only a port that comes, goes or needs other sockets is touched, and the kernel forwards for it meanwhile.
    /// Some drivers take 50 ms for each queue.
    pub fn set(&mut self, specs: &[PortSpec], interfaces: &[InterfaceSpec], mut tell: impl FnMut(Served)) -> Refused {
        let (before, demand) =
            (self.ports.iter().map(|(index, port)| (*index, port.view().summary())), Demand::of(interfaces));
        let before = BTreeMap::from_iter(before);
        // Loading a program takes a while, in which one that lacks a filter or a check must leave its packets to the kernel.
        for port in self.ports.values() {
            self.writer.set_needs(port.slot, port.needs | demand.on(&port.spec, port.mode.forwarder));
        }
        let spec_of = |index: IfIndex| specs.iter().find(|spec| spec.index == index);
        let is_outdated = |(index, port): &mut (&IfIndex, &mut Port)| {
            !spec_of(**index).is_some_and(|it| port.adapt(it, &self.crew.config))
        };
        let outdated: Vec<IfIndex> =
            self.ports.iter_mut().filter_map(|mut it| is_outdated(&mut it).then_some(*it.0)).collect();
        let mut former = self.take_out(&outdated);
        self.interfaces.retain(interfaces, &self.ports, &mut tell);
        self.close_sockets(&mut former);
        former.retain(|index, _| spec_of(*index).is_some());

        let new = Vec::from_iter(specs.iter().filter(|spec| !self.ports.contains_key(&spec.index)));
        let refused = self.open(new.clone(), former, &demand);
        self.programs.refit(&mut self.ports, |it| it.program.recipe.features | demand.on(&it.spec, it.mode.forwarder));
        for port in self.ports.values_mut() {
            port.steer_ospf(new.contains(&&port.spec));
            self.writer.set_needs(port.slot, port.needs | demand.on(&port.spec, port.mode.forwarder));
            self.writer.set(port.slot, &port.facts());
        }
        self.set_interfaces(interfaces, &mut tell);
        for port in self.ports.values_mut() {
            port.needs = demand.on(&port.spec, port.mode.forwarder);
            self.writer.set_needs(port.slot, port.needs);
        }
        self.list();
        for port in self.ports.values() {
            let name = &port.spec.name;
            if new.contains(&&port.spec)
                && let Err(error) = self.connect(port)
            {
                tracing::warn!("{name}: the kernel forwards for it, as its sockets were refused: {error:#}");
            } else if before.get(&port.spec.index) != Some(&port.view().summary()) {
                port.log();
            }
        }
        // A port that an earlier run left and this one was refused keeps its program, as the start may yet fail.
        let is_left_over = |index| before.is_empty() && spec_of(index).is_some() && self.inherited.contains(&index);
        let mut touched = self.touched.iter().flatten().chain(refused.iter().map(|(spec, _)| &spec.index));
        if self.touched.is_none() || touched.any(|index| !self.ports.contains_key(index)) {
            self.programs.clear_away(&self.ports, |index| self.ports.contains_key(&index) || is_left_over(index));
        }
        self.touched = Some(specs.iter().map(|spec| spec.index).collect());
        refused
    }

    /// Gives ports their programs and their sockets. No frame comes to those yet.
    fn open(&mut self, mut new: Vec<&PortSpec>, mut former: BTreeMap<IfIndex, Port>, demand: &Demand) -> Refused {
        new.sort_by_key(|spec| spec.level);
        let (mut free, expected) = (self.free_slots(&former), self.expected.clone());
        let needs = |spec: &PortSpec, forwarder: Forwarder| {
            demand.on(spec, forwarder) | expected.get(&spec.index).copied().unwrap_or_default()
        };
        let mut slot = |spec: &PortSpec| former.get(&spec.index).map(|port| port.slot).or_else(|| free.next());
        let placed = Vec::from_iter(new.iter().filter_map(|spec| Some((*spec, slot(spec)?))));
        let mut loaded = self.programs.load_ahead(&placed, &needs);
        let mut add = |spec: &PortSpec| Some((spec.clone(), self.add(spec, &mut former, &needs, &mut loaded).err()?));
        let mut refused = Vec::from_iter(new.iter().filter_map(|spec| add(spec)));
        refused.extend(self.open_sockets());
        refused
    }

    /// Returns when no worker has a packet, or a version of a table, from before the call.
    pub fn wait_for_workers(&self) {
        self.workers.iter().for_each(Workers::catch_up);
    }

    /// Returns the ones that are new, each with its number.
    fn write_rows<'a>(&mut self, specs: impl Iterator<Item = &'a InterfaceSpec>) -> Vec<(u16, &'a InterfaceSpec)> {
        let mut new = Vec::new();
        for spec in specs {
            match self.interfaces.set(spec, &self.ports) {
                Ok(number) => new.extend(number.map(|number| (number, spec))),
                Err(error) => tracing::warn!("{}: the kernel forwards for it, as {error:#}", spec.name),
            }
        }
        new
    }

    /// A packet meets a check of its source and then the filters. So the checks are the stricter of the old and the new
    /// while the filters change, and a new interface has its filters before any packet can find it.
    fn set_interfaces(&mut self, specs: &[InterfaceSpec], tell: &mut impl FnMut(Served)) {
        let strict = |spec: &InterfaceSpec| match self.interfaces.get(spec.row.index) {
            Some(old) => spec.as_strict_as(old),
            None => spec.clone(),
        };
        let strict = Vec::from_iter(specs.iter().map(strict));
        let new = self.write_rows(strict.iter());
        self.wait_for_workers();
        self.interfaces.bind_filters();
        self.wait_for_workers();
        self.write_rows(specs.iter().zip(&strict).filter(|(spec, strict)| spec != strict).map(|(spec, _)| spec));
        let (numbers, new): (Vec<_>, Vec<_>) = new.into_iter().filter(|(_, spec)| spec.is_stacked()).unzip();
        let counted = self.totals().read(numbers);
        self.earlier.extend(new.iter().map(|spec| spec.row.index).zip(counted));
        let served = BTreeSet::from_iter(self.interfaces.iter().map(|(_, spec)| spec.row.index));
        self.earlier.retain(|index, _| served.contains(index));
        self.interfaces.share(&self.ports, tell);
        for spec in new {
            tracing::info!("{}: its packets are forwarded on {}", spec.name, self.names(spec).join(" and "));
        }
    }

    /// Those of the ports beneath an interface.
    fn names(&self, interface: &InterfaceSpec) -> Vec<String> {
        interface.ports.iter().filter_map(|index| Some(self.ports.get(index)?.spec.name.clone())).collect()
    }

    fn free_slots(&self, former: &BTreeMap<IfIndex, Port>) -> impl Iterator<Item = u8> + use<> {
        let taken = BTreeSet::from_iter(self.ports.values().chain(former.values()).map(|port| port.slot));
        (0..MAX_PORTS as u8).filter(move |slot| !taken.contains(slot))
    }

    /// A port that is among the `former` ones keeps its slot and its counts.
    fn add(
        &mut self,
        spec: &PortSpec,
        former: &mut BTreeMap<IfIndex, Port>,
        needs: Needs<'_>,
        loaded: &mut BTreeMap<(IfIndex, u8), Loaded>,
    ) -> Result<()> {
        let (slot, earlier, ring_drops) = match self.free_slots(former).next() {
            _ if let Some(port) = former.remove(&spec.index) => (port.slot, port.earlier, port.ring_drops),
            Some(slot) => (slot, self.totals().read([slot.into()]).swap_remove(0), Arc::default()),
            None => anyhow::bail!("there are already {MAX_PORTS} ports, which is the limit"),
        };
        let ((program, socket_table), mode, refusals) =
            self.programs.attach(&self.ports, (spec, slot), needs, loaded.remove(&(spec.index, slot)))?;
        let port = Port {
            spec: spec.clone(),
            slot,
            mode,
            refusals,
            program,
            needs: Features::empty(),
            socket_table,
            sockets: None,
            ospf_queue: None,
            earlier,
            ring_drops,
        };
        self.ports.insert(spec.index, port);
        Ok(())
    }

    /// For every port that has none. One that cannot have them is removed.
    fn open_sockets(&mut self) -> Refused {
        let mut loads = vec![0; self.totals().workers.len()];
        let queues = self.ports.values().flat_map(|port| &port.sockets).flat_map(|sockets| &sockets.queues);
        queues.for_each(|(_, worker, _)| loads[*worker] += 1);
        let mut new = Vec::from_iter(self.ports.values_mut().filter(|port| port.sockets.is_none()));
        let open = || {
            let workers = match &mut self.workers {
                Some(workers) => workers,
                none => none.insert(Workers::start(&self.crew).context("cannot start the workers")?),
            };
            let (lanes, outcomes) = opening::open(&self.crew, &mut new, loads)?;
            workers.add(lanes);
            anyhow::Ok(outcomes)
        };
        let outcomes = open().unwrap_or_else(|error| new.iter().map(|_| Err(anyhow::anyhow!("{error:#}"))).collect());
        let refused =
            new.iter().zip(outcomes).filter_map(|(port, outcome)| Some((port.spec.clone(), outcome.err()?))).collect();
        self.ports.retain(|_, port| port.sockets.is_some());
        refused
    }

    /// Lets the packets come.
    fn connect(&self, port: &Port) -> Result<()> {
        let mut queues = port.sockets.iter().flat_map(|sockets| &sockets.queues);
        queues.try_for_each(|(queue, _, socket)| port.socket_table.add(*queue, socket.as_fd()))?;
        port.socket_table.start(self.lifeline.as_fd())
    }

    /// Turns these ports' packets over to the kernel, and takes the ports out of the set. Their programs stay.
    fn take_out(&mut self, interfaces: &[IfIndex]) -> BTreeMap<IfIndex, Port> {
        let taken: BTreeMap<_, _> = self.ports.extract_if(.., |index, _| interfaces.contains(index)).collect();
        taken.values().for_each(|port| port.socket_table.stop());
        taken
    }

    /// For ports that have been taken out. The workers first finish the packets that they have.
    fn close_sockets(&mut self, ports: &mut BTreeMap<IfIndex, Port>) {
        let Some(workers) = self.workers.as_ref().filter(|_| !ports.is_empty()) else { return };
        std::thread::sleep(IN_FLIGHT);
        workers.remove(ports.values().fold(0, |slots, port| slots | 1 << port.slot));
        for port in ports.values_mut() {
            port.set_sockets(None);
            self.writer.clear(port.slot);
        }
    }

    /// Puts back any program that somebody has removed or replaced. Returns the ports that had lost theirs, and
    /// how that went.
    pub fn restore_programs(&self, devices: &BTreeMap<IfIndex, xdp::Device>) -> Vec<(&str, Result<()>)> {
        let has_lost =
            |port: &&Port| devices.get(&port.spec.index).is_some_and(|it| !it.program.is_some_and(|it| it.is_ours));
        let restore = |port: &Port| self.programs.beneath(&self.ports, port.spec.index, || port.program.attach());
        self.ports.values().filter(has_lost).map(|port| (&*port.spec.name, restore(port))).collect()
    }

    /// Of the ports, and of the interfaces on top of them.
    pub fn views(&self) -> BTreeMap<IfIndex, PortView> {
        let stacked = self.interfaces.iter().filter(|(_, spec)| spec.is_stacked()).filter_map(|(_, spec)| {
            let first = spec.ports.iter().find_map(|index| self.ports.get(index))?;
            Some((spec.row.index, PortView { on_ports: self.names(spec), ..first.view() }))
        });
        self.ports.iter().map(|(index, port)| (*index, port.view())).chain(stacked).collect()
    }

    /// Says what the counts under each number belong to.
    fn list(&self) {
        let ports = self.ports.values().map(|port| Listed {
            number: port.slot.into(),
            name: port.spec.name.clone(),
            earlier: port.earlier.clone(),
            ring_drops: Some(port.ring_drops.clone()),
        });
        let stacked = self.interfaces.iter().filter(|(_, spec)| spec.is_stacked()).filter_map(|(number, spec)| {
            let earlier = self.earlier.get(&spec.row.index)?.clone();
            Some(Listed { number, name: spec.name.clone(), earlier, ring_drops: None })
        });
        self.totals().list(ports.chain(stacked).collect());
    }

    /// Leaves all forwarding to the kernel.
    pub fn close(&mut self, on_close: OnClose) {
        let mut all = self.take_out(&Vec::from_iter(self.ports.keys().copied()));
        self.close_sockets(&mut all);
        self.workers = None;
        self.programs.clear_away(&self.ports, |index| match on_close {
            OnClose::Remove => false,
            OnClose::HandOver => true,
            OnClose::AsFound => self.inherited.contains(&index),
        });
    }
}
