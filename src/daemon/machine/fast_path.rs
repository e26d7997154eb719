//! Moving the ports and their interfaces to what is wanted, in the steps that a change takes.

use crate::daemon::fib_writer::FibWriter;
use crate::daemon::links::Links;
use crate::daemon::stations::Stations;
use crate::daemon::watch::{Waivers, Watch};
use crate::dataplane::{OnClose, Ports, Served};
use crate::fib::MAX_PORTS;
use crate::host::nic::device;
use crate::net::IfIndex;
use crate::plan::{InterfaceSpec, PortSpec, Wanted};
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// The first and the longest wait before a refused port is tried again. An attempt can reset the NIC.
const RETRY: [Duration; 2] = [Duration::from_secs(2), Duration::from_secs(3600)];

pub struct Refusal {
    pub spec: PortSpec,
    pub cause: String,
    at: Instant,
    wait: Duration,
}

pub struct FastPath {
    pub ports: Ports,
    stations: Stations,
    fib: Arc<FibWriter>,
    watch: Watch,
    links: Links,
    /// `None` until the ports have been set once, which clears away what an earlier run has left.
    specs: Option<(Vec<PortSpec>, Vec<InterfaceSpec>)>,
    waivers: Waivers,
    /// Each is tried again when it changes, on a reload, and after a wait that doubles.
    pub refusals: BTreeMap<IfIndex, Refusal>,
}

impl FastPath {
    pub fn new(ports: Ports, stations: Stations, fib: Arc<FibWriter>, watch: Watch, links: Links) -> Self {
        Self { ports, stations, fib, watch, links, specs: None, waivers: Waivers::default(), refusals: BTreeMap::new() }
    }

    /// Returns whether that was a change.
    fn set(&mut self, mut ports: Vec<PortSpec>, interfaces: Vec<InterfaceSpec>) -> bool {
        if self.specs.as_ref().is_some_and(|old| (&old.0, &old.1) == (&ports, &interfaces)) {
            return false;
        }
        let tell = |Served { egresses, sharers, numbers, stacking, switching }| {
            self.stations.set(switching);
            self.watch.set_numbers(numbers);
            self.links.set_stacking(stacking);
            self.fib.change(|compiler| {
                compiler.set_interfaces(egresses);
                compiler.set_sharers(sharers);
            });
        };
        let refused = self.ports.set(&ports, &interfaces, tell);
        ports.retain(|spec| refused.iter().all(|(other, _)| other != spec));
        ports.iter().for_each(|spec| _ = self.refusals.remove(&spec.index));
        for (spec, error) in refused {
            let wait = self.refusals.get(&spec.index).map_or(RETRY[0], |last| (2 * last.wait).min(RETRY[1]));
            self.refusals.insert(spec.index, Refusal { spec, cause: format!("{error:#}"), at: Instant::now(), wait });
        }
        self.specs = Some((ports, interfaces));
        true
    }

    /// A frame whose VLAN tag the NIC has taken out would be routed as untagged. Stripping can be turned back on by
    /// an operator, or by a driver when it is given a program. Returns whether it had been.
    pub fn keep_tags_in_frames(wanted: &Wanted) -> bool {
        let mut has_changed = false;
        for name in wanted.ports.iter().map(|port| &port.name).filter(|name| device::strips_vlan_tags(name)) {
            if device::set_vlan_stripping(name, false).is_ok() && !device::strips_vlan_tags(name) {
                tracing::warn!("{name}: VLAN stripping was turned on, which hides tags from XDP: turned it off again");
                has_changed = true;
            }
        }
        has_changed
    }

    /// Gives the old ports the programs that they will need, and opens the new ones beside them. No interface is on those
    /// yet, so they leave every frame to the kernel.
    pub fn add_ports(&mut self, wanted: &Wanted) -> bool {
        self.ports.expect(&wanted.ports, &wanted.interfaces);
        let (mut ports, interfaces) = self.specs.clone().unwrap_or_default();
        let new = Vec::from_iter(wanted.ports.iter().filter(|new| ports.iter().all(|old| old.index != new.index)));
        let room = MAX_PORTS.saturating_sub(ports.len());
        ports.extend(new.into_iter().take(room).cloned());
        self.refusals.clear();
        self.set(ports, interfaces)
    }

    /// Keeps the interfaces that are served and still wanted, as `edit` makes them from their old and new specs.
    fn keep(&mut self, wanted: &Wanted, edit: impl Fn(&InterfaceSpec, &InterfaceSpec) -> InterfaceSpec) {
        let Some((ports, old)) = &self.specs else { return };
        let new = BTreeMap::from_iter(wanted.interfaces.iter().map(|spec| ((spec.row.index, spec.incarnation), spec)));
        let kept = old.iter().filter_map(|old| Some(edit(old, new.get(&(old.row.index, old.incarnation))?)));
        self.set(ports.clone(), kept.collect());
    }

    fn watch_for<'a>(&self, interfaces: impl IntoIterator<Item = &'a InterfaceSpec>) {
        self.watch.set_ports(interfaces.into_iter().map(|spec| spec.row.index).collect(), self.waivers);
    }

    /// Leaves to the kernel all that is no longer to skip it.
    pub fn narrow(&mut self, wanted: &Wanted, waivers: Waivers) {
        self.keep(wanted, |old, _| old.clone());
        self.waivers = self.waivers.common(waivers);
        self.watch_for(self.specs.iter().flat_map(|(_, interfaces)| interfaces));
    }

    /// Gives the interfaces that stay their new filters and checks, all at once.
    pub fn replace_filters(&mut self, wanted: &Wanted) {
        self.keep(wanted, InterfaceSpec::with_checks_of);
    }

    /// Takes up the rest, and closes the ports that are left over. Returns whether that was a change.
    pub fn widen(&mut self, wanted: &Wanted, waivers: Waivers) -> bool {
        self.waivers = waivers;
        self.refusals.retain(|index, _| wanted.ports.iter().any(|port| port.index == *index));
        let is_waiting = |spec: &&PortSpec| {
            self.refusals.get(&spec.index).is_some_and(|it| it.spec == **spec && it.at.elapsed() < it.wait)
        };
        let (waiting, ports): (Vec<_>, Vec<_>) = wanted.ports.iter().partition(is_waiting);
        let is_usable = |spec: &&InterfaceSpec| waiting.iter().all(|port| !spec.needs_port(port.index));
        let interfaces = Vec::from_iter(wanted.interfaces.iter().filter(is_usable).cloned());
        self.watch_for(&interfaces);
        self.set(ports.into_iter().cloned().collect(), interfaces)
    }

    /// From here on the kernel forwards.
    pub fn close(&mut self, on_close: OnClose) {
        self.ports.close(on_close);
        self.watch.set_ports(Vec::new(), Waivers::default());
    }
}
