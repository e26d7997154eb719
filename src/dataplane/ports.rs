//! The set of ports, and changing it without losing a packet.

use super::crew::Crew;
use super::port::{Port, PortSpec};
use super::program::Attachment;
use super::{Context, tally};
use crate::fib::{self, MAX_PORTS};
use crate::forward::Fate;
use crate::net::IfIndex;
use crate::status::counters::{Counters, PortCounters, WorkerCounters};
use anyhow::{Context as _, Result};
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// Long enough for a packet that a program has redirected to reach its ring.
const IN_FLIGHT: Duration = Duration::from_millis(5);

pub struct Ports {
    context: Arc<Context>,
    ports: BTreeMap<IfIndex, Port>,
    crew: Option<Crew>,
}

impl Ports {
    pub fn new(context: Arc<Context>) -> Self {
        Self { context, ports: BTreeMap::new(), crew: None }
    }

    /// Makes `specs` the ports, and tells `publish` what the FIB may send to. Returns those that could
    /// not be made ports, whose traffic the kernel forwards.
    ///
    /// The packet memory is sized for the queues, so when those change all sockets are opened anew,
    /// and for that moment the kernel forwards for every port. This may take a second.
    pub fn set(
        &mut self,
        specs: &[PortSpec],
        publish: impl Fn(Vec<(IfIndex, fib::Port)>),
    ) -> Vec<(PortSpec, anyhow::Error)> {
        let stays = |spec: &PortSpec| self.ports.get(&spec.index).is_some_and(|port| port.can_become(spec));
        let mut refused = Vec::new();
        let reopens = self.crew.is_none() || specs.len() != self.ports.len() || !specs.iter().all(stays);
        let before = self.descriptions();
        if reopens {
            self.stop();
            self.ports.retain(|index, _| specs.iter().any(|spec| spec.index == *index));
            publish(self.ports.values().map(Port::for_fib).collect());
        }
        for spec in specs {
            match self.ports.get_mut(&spec.index) {
                Some(port) => port.spec = spec.clone(),
                None => refused.extend(self.add(spec).err().map(|error| (spec.clone(), error))),
            }
        }
        if reopens {
            match Crew::start(&self.context, &mut self.ports, |port, error| refused.push((port.spec.clone(), error))) {
                Ok(crew) => self.crew = Some(crew),
                Err(error) => refused.extend(
                    std::mem::take(&mut self.ports)
                        .into_values()
                        .map(|port| (port.spec, anyhow::anyhow!("cannot start the workers: {error:#}"))),
                ),
            }
        }
        self.ports.values().for_each(|port| port.share(&self.context.maps.shared));
        publish(self.ports.values().map(Port::for_fib).collect());
        for port in self.ports.values().filter(|_| reopens) {
            if let Some(Err(error)) = self.crew.as_ref().map(|crew| crew.connect(port)) {
                tracing::warn!(
                    "{}: the kernel forwards for it, as its sockets were refused: {error:#}",
                    port.spec.name
                );
            } else if before.get(&port.spec.index) != Some(&port.describe()) {
                tracing::info!("{}: port is {}", port.spec.name, port.describe());
                let notes = port.shortcomings(self.context.maps.table.is_some());
                notes.iter().for_each(|note| tracing::info!("{}: {note}", port.spec.name));
            }
        }
        refused
    }

    fn add(&mut self, spec: &PortSpec) -> Result<()> {
        let slot = (0..MAX_PORTS as u8).find(|slot| self.ports.values().all(|port| port.slot != *slot));
        let slot = slot
            .with_context(|| format!("there are already {MAX_PORTS} ports, which is the limit: set `port: false`"))?;
        let Context { maps, config, workers, .. } = &*self.context;
        // No frame has this address, so until the port is ready the program passes everything on.
        maps.shared.ports[usize::from(slot)].mac.store(u64::MAX, Relaxed);
        let attachment = Attachment::new(maps, config, spec, slot)?;
        let earlier = tally::by_slot(&maps.tallies, workers).swap_remove(slot.into());
        self.ports.insert(spec.index, Port::new(spec.clone(), slot, attachment, earlier));
        Ok(())
    }

    /// Turns new packets over to the kernel, and lets the workers finish those that they have.
    fn stop(&mut self) {
        let Some(crew) = self.crew.take() else { return };
        self.ports.values().for_each(|port| port.attachment.remove_sockets(port.spec.queues));
        std::thread::sleep(IN_FLIGHT);
        self.ports.values_mut().for_each(|port| port.ring_drops += crew.ring_drops(port.spec.index));
    }

    pub fn descriptions(&self) -> BTreeMap<IfIndex, String> {
        self.ports.iter().map(|(index, port)| (*index, port.describe())).collect()
    }

    /// Those of the ports, the workers and the frames.
    pub fn counters(&self) -> Counters {
        let Context { maps, workers, cpus, .. } = &*self.context;
        let slots = tally::by_slot(&maps.tallies, workers);
        let named =
            |port: &Port, counters: &PortCounters| PortCounters { name: port.spec.name.clone(), ..counters.clone() };
        let now = |port: &Port| PortCounters {
            ring_dropped: port.ring_drops + self.crew.as_ref().map_or(0, |crew| crew.ring_drops(port.spec.index)),
            ..named(port, &slots[usize::from(port.slot)])
        };
        let workers = workers.iter().zip(cpus).map(|(worker, cpu)| WorkerCounters {
            cpu: *cpu,
            received: worker.total(|_| true),
            batches: worker.batches.get(),
            dropped: worker.total(|outcome| outcome.fate() == Fate::Dropped),
        });
        let earlier = Counters {
            ports: self.ports.values().map(|port| named(port, &port.earlier)).collect(),
            ..Default::default()
        };
        let counters = Counters {
            ports: self.ports.values().map(now).collect(),
            workers: workers.collect(),
            frames: self.crew.as_ref().map(|crew| crew.frames(&self.context)).unwrap_or_default(),
            ..Default::default()
        };
        counters.since(&earlier, u64::saturating_sub)
    }

    /// Leaves all forwarding to the kernel.
    pub fn close(&mut self) {
        self.stop();
        self.ports.clear();
    }
}

impl Drop for Ports {
    fn drop(&mut self) {
        self.close();
    }
}
