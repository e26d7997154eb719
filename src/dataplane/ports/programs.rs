//! Loading the ports' programs, putting them on interfaces that lie on top of each other, and taking them off.
//!
//! The kernel changes no interface's program while one above it, such as a VLAN, has a program. Those above are
//! always in generic mode, where a program comes and goes without harm, so they step aside for the moment.

use super::port::Port;
use super::program::{Program, Recipe};
use crate::config::DataplaneConfig;
use crate::dataplane::bpf::attachment::{self, Foreign, Hook};
use crate::dataplane::tables::Tables;
use crate::dataplane::tables::sockets::SocketTable;
use crate::host::link::Interfaces;
use crate::host::nic::steering;
use crate::net::IfIndex;
use crate::plan::modes::{Mode, Refusals};
use crate::plan::{Features, Forwarder, PortSpec};
use anyhow::{Context as _, Result};
use std::collections::BTreeMap;
use std::sync::Arc;

/// Bounds the threads, and the kernel memory that their verifiers hold at once.
const LOADED_TOGETHER: usize = 8;

/// Gives the links as they are now.
pub type ReadLinks = Box<dyn Fn() -> std::io::Result<Arc<Interfaces>> + Send>;
/// The features that a port needs with a forwarder.
pub type Needs<'a> = &'a (dyn Fn(&PortSpec, Forwarder) -> Features + Sync);
/// A program that waits to be attached, with the sockets that it is to deliver to.
pub type Loaded = (Program, SocketTable);

/// Does the work for each item on a thread of its own, several at a time: the verifier takes long over each program.
fn side_by_side<T: Sync, R: Send>(items: &[T], work: impl Fn(&T) -> R + Sync) -> Vec<R> {
    let work = &work;
    let together = |items: &[T]| {
        std::thread::scope(|scope| {
            let spawn =
                |item| std::thread::Builder::new().name("load-program".into()).spawn_scoped(scope, move || work(item));
            let threads = Vec::from_iter(items.iter().map(spawn));
            let outcomes = threads.into_iter().map(|thread| thread.ok().and_then(|thread| thread.join().ok()));
            Vec::from_iter(outcomes.zip(items).map(|(outcome, item)| outcome.unwrap_or_else(|| work(item))))
        })
    };
    items.chunks(LOADED_TOGETHER).flat_map(together).collect()
}

/// A driver that would reset its port for another program gets one that never has to be replaced, but for flows,
/// which not every kernel can load.
fn features_to_load(spec: &PortSpec, mode: &Mode, needs: Features) -> Features {
    if spec.nic.swaps_programs(mode.native) {
        needs
    } else {
        needs | (Features::of_use_to(mode.forwarder) - Features::FLOWS)
    }
}

fn load(tables: &Tables, table: u32, spec: &PortSpec, slot: u8, mode: &Mode, needs: Needs<'_>) -> Result<Loaded> {
    let hook = Hook { interface: spec.index, native: mode.native, table };
    let (features, sockets) = (features_to_load(spec, mode, needs(spec, mode.forwarder)), SocketTable::new()?);
    Ok((Program::load(Recipe { hook, slot, reads_tags: mode.reads_tags, features }, tables, &sockets)?, sockets))
}

pub struct Programs {
    pub tables: Arc<Tables>,
    pub config: DataplaneConfig,
    /// The number of the table that the router serves.
    pub table: u32,
    pub read_links: ReadLinks,
}

impl Programs {
    /// Loads the program that each port will try first. They are by interface and slot.
    pub fn load_ahead(&self, ports: &[(&PortSpec, u8)], needs: Needs<'_>) -> BTreeMap<(IfIndex, u8), Loaded> {
        let (config, tables, table) = (&self.config, &self.tables, self.table);
        let load = |&(spec, slot): &(&PortSpec, u8)| {
            let mode = spec.nic.mode(config, &Refusals::default()).ok()?;
            Some(((spec.index, slot), load(tables, table, spec, slot, &mode, needs).ok()?))
        };
        side_by_side(ports, load).into_iter().flatten().collect()
    }

    /// Attaches a program in the best mode that the kernel grants. `first` is from [`Self::load_ahead`].
    pub fn attach(
        &self,
        others: &BTreeMap<IfIndex, Port>,
        (spec, slot): (&PortSpec, u8),
        needs: Needs<'_>,
        mut first: Option<Loaded>,
    ) -> Result<(Loaded, Mode, Refusals)> {
        let mut refusals = Refusals::default();
        loop {
            let mode = spec.nic.mode(&self.config, &refusals).map_err(anyhow::Error::msg)?;
            let loaded = first.take().map_or_else(|| load(&self.tables, self.table, spec, slot, &mode, needs), Ok);
            let is_loaded = loaded.is_ok();
            match loaded.and_then(|loaded| self.beneath(others, spec.index, || loaded.0.attach()).map(|()| loaded)) {
                Ok(loaded) => return Ok((loaded, mode, refusals)),
                Err(error) if error.is::<Foreign>() => return Err(error),
                Err(_) if mode.reads_tags && !is_loaded => refusals.reading_tags = true,
                Err(error) if mode.native && is_loaded => {
                    refusals.native = Some(format!("{} refused native XDP: {error}", spec.nic.driver));
                }
                Err(error) => return Err(error).context("cannot attach the XDP program"),
            }
        }
    }

    /// Gives each port a program with the features that `wanted` says, unless it has that one. A port for which this
    /// fails keeps its old program.
    pub fn refit(&self, ports: &mut BTreeMap<IfIndex, Port>, wanted: impl Fn(&Port) -> Features) {
        let due = ports.values().map(|port| (port, features_to_load(&port.spec, &port.mode, wanted(port))));
        let due = Vec::from_iter(due.filter(|(port, features)| port.program.recipe.features != *features));
        let (tables, indices) = (&self.tables, Vec::from_iter(due.iter().map(|(port, _)| port.spec.index)));
        let load = |&(port, features): &(&Port, Features)| {
            Program::load(Recipe { features, ..port.program.recipe }, tables, &port.socket_table)
        };
        for (index, loaded) in indices.into_iter().zip(side_by_side(&due, load)) {
            let (name, old) = (&ports[&index].spec.name, &ports[&index].program);
            match loaded.and_then(|new| self.beneath(ports, index, || new.replace(old)).map(|()| new)) {
                Ok(new) => {
                    tracing::debug!("{name}: its XDP program now has the features {:?}", new.recipe.features.names());
                    ports.entry(index).and_modify(|port| port.program = new);
                }
                Err(error) => tracing::warn!("{name}: cannot give it an XDP program with other features: {error:#}"),
            }
        }
    }

    /// Runs `change` on the program of an interface, beneath those of the `ports` if need be.
    pub fn beneath(
        &self,
        ports: &BTreeMap<IfIndex, Port>,
        interface: IfIndex,
        change: impl Fn() -> Result<()>,
    ) -> Result<()> {
        match change() {
            Err(error) if attachment::is_covered(&error) => {}
            outcome => return outcome,
        }
        let devices = &(self.read_links)()?.devices;
        let level = devices.get(&interface).map_or(0, |device| device.level);
        let mut above = Vec::from_iter(
            devices.iter().filter(|(_, it)| it.level > level && it.program.is_some_and(|it| it.is_ours)),
        );
        above.sort_by_key(|(_, device)| device.level);
        let stepped_aside = above.iter().rev().try_for_each(|(index, _)| attachment::detach(**index, self.table));
        let outcome = stepped_aside.and_then(|()| change());
        let put_back = above.iter().filter_map(|(index, _)| ports.get(index)).map(|port| port.program.attach());
        put_back.fold(outcome, Result::and)
    }

    /// Takes all that this run or an earlier one has put on an interface off those that are not `kept`.
    pub fn clear_away(&self, ports: &BTreeMap<IfIndex, Port>, is_kept: impl Fn(IfIndex) -> bool) {
        let all = (self.read_links)().unwrap_or_default();
        let mut marked = Vec::from_iter(all.devices.iter().filter(|(index, it)| it.is_marked && !is_kept(**index)));
        marked.sort_by_key(|(_, device)| std::cmp::Reverse(device.level));
        for (index, _) in marked {
            let name = all.links.get(index).map_or("", |link| &link.name);
            let unsteered = steering::undo(name, *index).map_err(Into::into);
            if let Err(error) = self.beneath(ports, *index, || attachment::detach(*index, self.table)).and(unsteered) {
                tracing::warn!("{name}: cannot take crowfly's idle XDP program or flow rule off it: {error:#}");
            }
        }
    }
}
