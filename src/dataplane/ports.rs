//! The set of ports, and changing it without disturbing those that stay.

use super::counting::{Totals, WorkerCounts};
use super::interfaces::{InterfaceSpec, Interfaces, Served};
use super::port::{Port, PortSpec};
use super::workers::Workers;
use super::{Context, opening, programs};
use crate::fib::MAX_PORTS;
use crate::forward::Fate;
use crate::forward::report::{FrameCounters, PortCounters, PortView, WorkerCounters};
use crate::host::xdp;
use crate::net::IfIndex;
use anyhow::{Context as _, Result};
use std::collections::{BTreeMap, BTreeSet};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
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
    context: Arc<Context>,
    ports: BTreeMap<IfIndex, Port>,
    workers: Option<Workers>,
    interfaces: Interfaces,
    totals: Totals,
    /// By stacked interface, what had been counted under its number before it came.
    earlier: BTreeMap<IfIndex, PortCounters>,
    /// The interfaces on which an earlier run had left a program.
    inherited: BTreeSet<IfIndex>,
}

type Refused = Vec<(PortSpec, anyhow::Error)>;

impl Ports {
    pub fn new(context: Arc<Context>) -> Self {
        let inherited =
            xdp::devices().into_iter().flatten().filter(|(_, device)| device.is_marked).map(|(index, _)| index);
        Self {
            context,
            ports: BTreeMap::new(),
            workers: None,
            interfaces: Interfaces::default(),
            totals: Totals::default(),
            earlier: BTreeMap::new(),
            inherited: inherited.collect(),
        }
    }

    /// Makes `specs` the ports and `interfaces` what lies on them, and tells `publish` what the FIB may send to.
    /// Returns those that could not be made ports, whose traffic the kernel forwards.
    ///
    /// Only a port that comes, goes or needs other sockets is touched, and the kernel forwards for it meanwhile.
    /// Some drivers take 50 ms for each queue.
    pub fn set(&mut self, specs: &[PortSpec], interfaces: &[InterfaceSpec], publish: impl Fn(Served)) -> Refused {
        let (before, context) = (self.views(), self.context.clone());
        let spec_of = |index: IfIndex| specs.iter().find(|spec| spec.index == index);
        let is_outdated = |(index, port): &mut (&IfIndex, &mut Port)| {
            !spec_of(**index).is_some_and(|it| port.adapt(it, &context.config))
        };
        let outdated: Vec<IfIndex> =
            self.ports.iter_mut().filter_map(|mut it| is_outdated(&mut it).then_some(*it.0)).collect();
        let mut former = self.take_out(&outdated);
        self.interfaces.retain(&context, interfaces, &self.ports, &publish);
        self.close_sockets(&mut former);
        former.retain(|index, _| spec_of(*index).is_some());

        let mut new = Vec::from_iter(specs.iter().filter(|spec| !self.ports.contains_key(&spec.index)));
        new.sort_by_key(|spec| spec.level);
        let mut free = self.free_slots(&former);
        let expected = |spec: &PortSpec| former.get(&spec.index).map(|port| port.slot).or_else(|| free.next());
        let slots = Vec::from_iter(new.iter().copied().map(expected));
        let placed = new.iter().zip(slots).filter_map(|(spec, slot)| Some((*spec, slot?)));
        let mut loaded = programs::load_ahead(&context, &Vec::from_iter(placed));
        let mut add = |spec: &PortSpec| Some((spec.clone(), self.add(spec, &mut former, &mut loaded).err()?));
        let mut refused = Vec::from_iter(new.iter().filter_map(|spec| add(spec)));
        refused.extend(self.open_sockets());
        for port in self.ports.values_mut() {
            port.steer_ospf(new.contains(&&port.spec));
            port.share(&context.maps.shared);
        }
        self.set_interfaces(interfaces, &publish);
        for port in self.ports.values() {
            if new.contains(&&port.spec)
                && let Err(error) = self.connect(port)
            {
                tracing::warn!(
                    "{}: the kernel forwards for it, as its sockets were refused: {error:#}",
                    port.spec.name
                );
            } else if before.get(&port.spec.index) != Some(&port.view()) {
                port.log();
            }
        }
        // A port that an earlier run left and this one was refused keeps its program, as the start may yet fail.
        let is_left_over = |index| before.is_empty() && spec_of(index).is_some() && self.inherited.contains(&index);
        programs::clear_away(&self.ports, |index| self.ports.contains_key(&index) || is_left_over(index));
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
            match self.interfaces.set(&self.context, spec, &self.ports) {
                Ok(number) => new.extend(number.map(|number| (number, spec))),
                Err(error) => tracing::warn!("{}: the kernel forwards for it, as {error:#}", spec.name),
            }
        }
        new
    }

    /// A packet meets a check of its source and then the filters. So the checks are the stricter of the old and the new
    /// while the filters change, and a new interface has its filters before any packet can find it.
    fn set_interfaces(&mut self, specs: &[InterfaceSpec], publish: impl Fn(Served)) {
        let context = self.context.clone();
        let strict = |spec: &InterfaceSpec| match self.interfaces.get(spec.row.index) {
            Some(old) => spec.as_strict_as(old),
            None => spec.clone(),
        };
        let strict = Vec::from_iter(specs.iter().map(strict));
        let new = self.write_rows(strict.iter());
        self.wait_for_workers();
        self.interfaces.bind_filters(&context);
        self.wait_for_workers();
        self.write_rows(specs.iter().zip(&strict).filter(|(spec, strict)| spec != strict).map(|(spec, _)| spec));
        if let Some(highest) = new.iter().map(|(number, _)| *number).max() {
            context.detours().add_interfaces(highest, &context.maps.shared, &context.maps.detours);
        }
        let (numbers, new): (Vec<_>, Vec<_>) = new.into_iter().filter(|(_, spec)| spec.is_stacked()).unzip();
        let counted = self.read(&numbers);
        self.earlier.extend(new.iter().map(|spec| spec.row.index).zip(counted));
        let served = BTreeSet::from_iter(self.interfaces.iter().map(|(_, spec)| spec.row.index));
        self.earlier.retain(|index, _| served.contains(index));
        publish(self.interfaces.for_fib(&self.ports));
        self.interfaces.share(&context, &self.ports);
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
        loaded: &mut programs::Loaded,
    ) -> Result<()> {
        let (slot, earlier, closed_ring_drops) = match self.free_slots(former).next() {
            _ if let Some(port) = former.remove(&spec.index) => (port.slot, port.earlier, port.closed_ring_drops),
            Some(slot) => (slot, self.read(&[slot.into()]).swap_remove(0), 0),
            None => anyhow::bail!("there are already {MAX_PORTS} ports, which is the limit: set `port: false`"),
        };
        let (attachment, mode, refusals) =
            programs::attach(&self.context, &self.ports, spec, slot, loaded.remove(&(spec.index, slot)))?;
        let (sockets, ospf_queue) = (None, None);
        let port = Port {
            spec: spec.clone(),
            slot,
            mode,
            refusals,
            attachment,
            sockets,
            ospf_queue,
            earlier,
            closed_ring_drops,
        };
        self.ports.insert(spec.index, port);
        Ok(())
    }

    /// For every port that has none. One that cannot have them is removed.
    fn open_sockets(&mut self) -> Refused {
        let mut loads = vec![0; self.context.cpus.len()];
        let queues = self.ports.values().flat_map(|port| &port.sockets).flat_map(|sockets| &sockets.queues);
        queues.for_each(|(_, worker, _)| loads[*worker] += 1);
        let mut new = Vec::from_iter(self.ports.values_mut().filter(|port| port.sockets.is_none()));
        let open = || {
            let workers = match &mut self.workers {
                Some(workers) => workers,
                none => none.insert(Workers::start(&self.context).context("cannot start the workers")?),
            };
            let (lanes, outcomes) = opening::open(&self.context, &mut new, loads)?;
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
        queues.try_for_each(|(queue, _, socket)| port.attachment.add_socket(*queue, socket.as_fd()))?;
        port.attachment.start(&self.context.maps)
    }

    /// Turns these ports' packets over to the kernel, and takes the ports out of the set. Their programs stay.
    fn take_out(&mut self, interfaces: &[IfIndex]) -> BTreeMap<IfIndex, Port> {
        let taken: BTreeMap<_, _> = self.ports.extract_if(.., |index, _| interfaces.contains(index)).collect();
        taken.values().for_each(|port| port.attachment.stop());
        taken
    }

    /// For ports that have been taken out. The workers first finish the packets that they have.
    fn close_sockets(&self, ports: &mut BTreeMap<IfIndex, Port>) {
        let Some(workers) = self.workers.as_ref().filter(|_| !ports.is_empty()) else { return };
        std::thread::sleep(IN_FLIGHT);
        workers.remove(ports.values().fold(0, |slots, port| slots | 1 << port.slot));
        for port in ports.values_mut() {
            (port.closed_ring_drops, port.sockets) = (port.ring_drops(), None);
            self.context.maps.shared.ports[usize::from(port.slot)].ifindex.store(0, Relaxed);
        }
    }

    /// Puts back any program that somebody has removed or replaced. Returns the ports that had lost theirs, and
    /// how that went.
    pub fn restore_programs(&self, devices: &BTreeMap<IfIndex, xdp::Device>) -> Vec<(&str, Result<()>)> {
        let has_lost =
            |port: &&Port| devices.get(&port.spec.index).is_some_and(|it| !it.program.is_some_and(|it| it.is_ours));
        let restore = |port: &Port| programs::beneath(&self.ports, port.spec.index, || port.attachment.attach());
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

    fn read(&mut self, numbers: &[u16]) -> Vec<PortCounters> {
        self.totals.read(numbers, &self.context.maps.counts, &self.context.workers)
    }

    /// Of the ports, and then of the interfaces on top of them. Each frame is in one.
    pub fn port_counters(&mut self) -> Vec<PortCounters> {
        let ports =
            self.ports.values().map(|port| (port.slot.into(), &port.spec.name, port.ring_drops(), &port.earlier));
        let stacked = self.interfaces.iter().filter_map(|(number, spec)| {
            Some((number, &spec.name, 0, self.earlier.get(&spec.row.index).filter(|_| spec.is_stacked())?))
        });
        let rows = Vec::from_iter(ports.chain(stacked));
        let numbers = Vec::from_iter(rows.iter().map(|(number, ..)| *number));
        let counted = self.totals.read(&numbers, &self.context.maps.counts, &self.context.workers);
        let of_row = |((_, name, ring_dropped, earlier), counted): ((u16, &String, u64, _), PortCounters)| {
            let mut counters = PortCounters { name: name.clone(), ring_dropped, ..counted };
            counters.since(earlier, &u64::saturating_sub);
            counters
        };
        rows.into_iter().zip(counted).map(of_row).collect()
    }

    pub fn worker_counters(&self) -> Vec<WorkerCounters> {
        let of_worker = |(worker, cpu): (&WorkerCounts, &usize)| WorkerCounters {
            cpu: *cpu,
            received: worker.received.get(),
            batches: worker.batches.get(),
            dropped: worker.total(|outcome| outcome.fate() == Fate::Dropped),
        };
        self.context.workers.iter().zip(&self.context.cpus).map(of_worker).collect()
    }

    pub fn frame_counters(&self) -> FrameCounters {
        let sum = |count: fn(&WorkerCounts) -> u64| self.context.workers.iter().map(count).sum();
        FrameCounters {
            total: sum(|worker| worker.all_frames.get()),
            free: sum(|worker| worker.free_frames.get()),
            receiving: sum(|worker| worker.receiving_frames.get()),
            transmitting: sum(|worker| worker.transmitting_frames.get()),
        }
    }

    /// Leaves all forwarding to the kernel.
    pub fn close(&mut self, on_close: OnClose) {
        let mut all = self.take_out(&Vec::from_iter(self.ports.keys().copied()));
        self.close_sockets(&mut all);
        self.workers = None;
        programs::clear_away(&self.ports, |index| match on_close {
            OnClose::Remove => false,
            OnClose::HandOver => true,
            OnClose::AsFound => self.inherited.contains(&index),
        });
    }
}
