//! The thread for slow work on the machine: its settings, the ports, ARP probes and the state file.

use super::clock::Clock;
use super::fib_writer::FibWriter;
use super::filtering::Filtering;
use super::kernel_watch::{KernelWatch, News};
use super::mailbox::{self, Mailbox, lock};
use super::plan::{Inventory, Plan};
use super::preflight;
use crate::config::Config;
use crate::dataplane::{Context, InterfaceSpec, OnClose, PortSpec, Ports};
use crate::host::netlink::Netlink;
use crate::host::settings::{Change, Settings};
use crate::host::state::{Ending, Handover, StateFile};
use crate::host::{device, neighbors, table};
use crate::kernel_path::{self, Decision};
use crate::net::{IfIndex, Links};
use crate::status::counters::Counters;
use crate::status::{FilterHits, PortView};
use anyhow::{Context as _, Result};
use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::os::fd::AsFd;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

/// For what no notification tells: queue counts, and stale neighbours in use.
const TICK: Duration = Duration::from_secs(1);
/// With more than 500 interfaces, it comes less often.
const TICK_FOR_EACH: Duration = Duration::from_millis(2);
/// The kernel waits this long before it asks a stale neighbour, and says nothing meanwhile.
const PROBE_GAP: Duration = Duration::from_secs(5);
/// The cryptographic sequence numbers that each write of the state sets aside.
const RESERVED_SECONDS: u32 = 3600;

pub struct Supervisor {
    config: Arc<Config>,
    context: Arc<Context>,
    fib: Arc<FibWriter>,
    links: Links,
    settings: Settings,
    pub filtering: Filtering,
    ports: Ports,
    pub watch: Arc<KernelWatch>,
    specs: Option<(Vec<PortSpec>, Vec<InterfaceSpec>)>,
    /// Tried again when they change, or on a reload.
    refused: Vec<PortSpec>,
    modes: Arc<Mutex<BTreeMap<IfIndex, PortView>>>,
    remarks: BTreeSet<String>,
    probed: BTreeMap<(IfIndex, IpAddr), Instant>,
    clock: Clock,
    file: StateFile,
    ending: Ending,
    /// The sequence number and the changes in the file.
    saved: (u32, Vec<Change>),
}

enum Job {
    Look,
    Probe,
    Call(Box<dyn FnOnce(&mut Supervisor) + Send>),
}

/// The other threads' end.
#[derive(Clone)]
pub struct Supervision {
    jobs: Arc<Mailbox<Job>>,
    pub watch: Arc<KernelWatch>,
    pub filters: Arc<arc_swap::ArcSwap<crate::host::nftables::Bindings>>,
    modes: Arc<Mutex<BTreeMap<IfIndex, PortView>>>,
}

impl Supervision {
    /// An interface has changed.
    pub fn look(&self) {
        self.jobs.send(Job::Look);
    }

    /// There may be a new gateway.
    pub fn probe(&self) {
        self.jobs.send(Job::Probe);
    }

    pub fn give_memory_back(&self) {
        self.jobs.send(Job::Call(Box::new(|_| crate::host::memory::give_back())));
    }

    pub async fn call<T: Send + 'static>(&self, work: impl FnOnce(&mut Supervisor) -> T + Send + 'static) -> Result<T> {
        let (sender, receiver) = tokio::sync::oneshot::channel();
        self.jobs.send(Job::Call(Box::new(|supervisor| drop(sender.send(work(supervisor))))));
        receiver.await.context("the router is stopping")
    }

    pub fn port_view(&self, interface: IfIndex) -> PortView {
        let view = lock(&self.modes).get(&interface).cloned().unwrap_or_default();
        if view.port.is_none() {
            return view;
        }
        PortView {
            kernel_path: kernel_path::lines(self.decision().detours.iter().filter(|it| it.concerns(interface))),
            ..view
        }
    }

    /// Which traffic takes the kernel's path.
    pub fn decision(&self) -> Arc<Decision> {
        self.watch.decision.load_full()
    }
}

impl Supervisor {
    pub fn new(
        config: Arc<Config>,
        context: Arc<Context>,
        fib: Arc<FibWriter>,
        clock: Clock,
        file: StateFile,
        inherited: Vec<Change>,
    ) -> Self {
        Self {
            config,
            ports: Ports::new(context.clone()),
            watch: Arc::new(KernelWatch::new(context.clone(), fib.clone())),
            context,
            fib,
            links: Links::new(),
            settings: Settings::inheriting(inherited.clone()),
            filtering: Filtering::default(),
            specs: None,
            refused: Vec::new(),
            modes: Arc::default(),
            remarks: BTreeSet::new(),
            probed: BTreeMap::new(),
            clock,
            file,
            ending: Ending::Running,
            saved: (0, inherited),
        }
    }

    pub fn start(mut self, news: News) -> std::io::Result<Supervision> {
        let supervision = Supervision {
            jobs: Mailbox::new()?,
            watch: self.watch.clone(),
            filters: self.filtering.bindings.clone(),
            modes: self.modes.clone(),
        };
        let poked = supervision.clone();
        mailbox::spawn("kernel-path", move || poked.watch.run(news, || poked.look()))?;
        let (jobs, mut netlink) = (supervision.jobs.clone(), Netlink::route()?);
        self.save_if_needed();
        mailbox::spawn("supervisor", move || {
            let mut next_look = Instant::now();
            loop {
                for job in jobs.take() {
                    match job {
                        Job::Look => next_look = Instant::now(),
                        Job::Probe => {}
                        Job::Call(work) => work(&mut self),
                    }
                }
                if self.filtering.table.was_changed() && self.ending == Ending::Running {
                    tracing::warn!("somebody has changed crowfly's own nftables table: putting it back");
                    next_look = Instant::now();
                }
                if self.ending != Ending::Running {
                    next_look = Instant::now() + TICK;
                } else if next_look <= Instant::now() {
                    self.context.keep_off_workers();
                    self.look();
                    next_look = Instant::now() + TICK.max(TICK_FOR_EACH * self.links.len() as u32);
                }
                self.probe(&mut netlink);
                mailbox::wait(
                    [jobs.as_fd()].into_iter().chain(self.filtering.table.news()),
                    Some(next_look.saturating_duration_since(Instant::now())),
                );
            }
        })?;
        Ok(supervision)
    }

    fn read_interfaces(&mut self) -> Result<Inventory> {
        Inventory::read(&self.links).inspect(|inventory| self.links = inventory.all.links.clone())
    }

    pub fn apply_settings(&mut self) -> Result<()> {
        let inventory = self.read_interfaces()?;
        let plan = Plan::new(&self.config, &inventory);
        // Forwarding that is turned off goes before its filters, and what is turned on comes after them.
        self.settings.reconcile(plan.settings(), &inventory.all.links, || self.filtering.install(&plan))
    }

    /// Returns the first port that was refused.
    pub fn apply_ports(&mut self) -> Result<()> {
        let (mut outcome, config) = (Ok(()), self.config.clone());
        // Attaching the program changes what a driver says that it accepts, so this goes round twice.
        for _ in 0..2 {
            let inventory = self.read_interfaces()?;
            let plan = Plan::new(&config, &inventory);
            Self::keep_tags_in_frames(&plan);
            let mut ports = plan.ports();
            self.refused.retain(|refused| ports.contains(refused));
            ports.retain(|spec| !self.refused.contains(spec));
            let interfaces = plan.interfaces(&self.refused, &self.filtering.compiled);
            // An interface that is about to go keeps its detours until it has.
            let former = self.specs.iter().flat_map(|(_, interfaces)| interfaces);
            let watched = BTreeSet::from_iter(interfaces.iter().chain(former).map(|spec| spec.row.index));
            self.watch.set_ports(watched.into_iter().collect(), config.dataplane.accept_bypass);
            let is_same = self.specs.as_ref().is_some_and(|old| (&old.0, &old.1) == (&ports, &interfaces));
            if !is_same {
                let publish = |served| _ = self.fib.change(|compiler| compiler.set_interfaces(served));
                for (spec, error) in self.ports.set(&ports, &interfaces, publish) {
                    outcome = outcome.and(Err(error.context(spec.name.clone())));
                    ports.retain(|other| *other != spec);
                    self.refused.push(spec);
                }
                self.specs = Some((ports, interfaces));
            }
            let view = |why: &String| PortView { port_reason: Some(why.clone()), ..PortView::default() };
            *lock(&self.modes) =
                plan.obstacles().map(|(link, why)| (link.index, view(why))).chain(self.ports.views()).collect();
            if is_same {
                break;
            }
        }
        outcome
    }

    /// A frame whose VLAN tag the NIC has taken out would be routed as untagged. Stripping can be turned back on by
    /// an operator, or by a driver when it is given a program.
    fn keep_tags_in_frames(plan: &Plan<'_>) {
        for link in plan.port_links().into_iter().filter(|link| device::strips_vlan_tags(&link.name)) {
            if device::set_vlan_stripping(&link.name, false).is_ok() && !device::strips_vlan_tags(&link.name) {
                tracing::warn!(
                    "{}: VLAN stripping was turned on, which hides tags from XDP: turned it off again",
                    link.name
                );
            }
        }
    }

    fn look(&mut self) {
        let hand_back = table::hand_back(table::served().id);
        match self.context.repair_hand_back() {
            Ok(None) => {}
            Ok(Some(fault)) => {
                tracing::warn!("{hand_back} {fault}, so workers could not reach the kernel: repaired it")
            }
            Err(error) => {
                tracing::error!("{hand_back} cannot be repaired, so workers cannot reach the kernel: {error:#}")
            }
        }
        if let Err(error) = self.apply_settings() {
            tracing::warn!("{error:#}");
        }
        if let Err(error) = self.apply_ports() {
            tracing::warn!("{error:#}; the kernel forwards for it");
        }
        if let Ok(inventory) = self.read_interfaces() {
            let mut remarks = Plan::new(&self.config, &inventory).remarks();
            remarks.extend(self.ports.restore_programs(&inventory.devices).into_iter().map(|(name, outcome)| {
                match outcome {
                    Ok(()) => {
                        format!("{name}: its XDP program was removed: put it back; `port: false` frees the interface")
                    }
                    Err(error) => format!("{name}: its XDP program is gone, so the kernel forwards for it: {error:#}"),
                }
            }));
            remarks.difference(&self.remarks).for_each(|remark| tracing::warn!("{remark}"));
            self.remarks = remarks;
        }
        self.save_if_needed();
    }

    /// Forwarded packets never touch the kernel's ARP entries, so nothing else would keep them fresh.
    fn probe(&mut self, netlink: &mut Netlink) {
        let (now, unconfirmed) = (Instant::now(), self.fib.unconfirmed());
        let gap = |(interface, address): (IfIndex, IpAddr)| match self
            .fib
            .read(|compiler| compiler.neighbor(interface, address))
        {
            Some(_) => PROBE_GAP,
            None => TICK / 2,
        };
        self.probed.retain(|key, at| unconfirmed.contains(key) && now - *at < gap(*key));
        for (interface, address) in unconfirmed {
            self.probed
                .entry((interface, address))
                .or_insert_with(|| (neighbors::confirm(netlink, interface, address), now).1);
        }
    }

    fn save_if_needed(&mut self) {
        if self.clock.sequence().saturating_add(RESERVED_SECONDS / 2) > self.saved.0
            || self.settings.changes != self.saved.1
        {
            let _ = self.save(Ending::Running).inspect_err(|error| tracing::warn!("{error:#}"));
        }
    }

    pub fn set_handover(&mut self, handover: Handover) {
        self.file.set_handover(handover);
    }

    /// After any ending but `Running`, the machine is left as it is.
    pub fn save(&mut self, ending: Ending) -> Result<()> {
        self.saved = (self.clock.sequence().saturating_add(RESERVED_SECONDS), self.settings.changes.clone());
        self.file.save(self.saved.0, ending, &self.saved.1)?;
        self.ending = ending;
        Ok(())
    }

    /// All or nothing. Returns the links as they are afterwards.
    pub fn reconfigure(&mut self, config: Arc<Config>) -> Result<Links> {
        preflight::check_interfaces(&config, &self.read_interfaces()?.all)?;
        let old_filters = self.filtering.compile(&config)?;
        let old = std::mem::replace(&mut self.config, config);
        self.refused.clear();
        if let Err(error) = self.apply_settings().and_then(|()| self.apply_ports()) {
            self.config = old;
            self.filtering.compiled = old_filters;
            self.look();
            return Err(error);
        }
        self.context.set_rates(&self.config.dataplane);
        self.save_if_needed();
        Ok(self.read_interfaces()?.all.links)
    }

    pub fn counters(&mut self) -> Counters {
        let (ports, workers, frames) =
            (self.ports.port_counters(), self.ports.worker_counters(), self.ports.frame_counters());
        Counters { ports, workers, frames, ..Counters::default() }
    }

    /// With the configuration that they belong to.
    pub fn filter_hits(&mut self, since_start: bool) -> (Arc<Config>, BTreeMap<String, FilterHits>) {
        (self.config.clone(), self.filtering.hits(&self.context, since_start))
    }

    pub fn clear_filter_hits(&mut self) {
        self.filtering.clear(&self.context);
    }

    /// From here on the kernel forwards.
    pub fn close_ports(&mut self, on_close: OnClose) {
        self.ending = if self.ending == Ending::Running { Ending::Stopped } else { self.ending };
        self.ports.close(on_close);
    }

    fn undo(&mut self, kept: &[Change]) {
        let undone = self.read_interfaces().and_then(|it| {
            self.settings.reconcile(kept.iter().map(Change::wanted).collect(), &it.all.links, || Ok(()))
        });
        let _ = undone.inspect_err(|error| tracing::warn!("{error:#}"));
        self.filtering.leave();
    }

    /// After a failed start: leaves the machine as this run found it.
    pub fn abandon(mut self) {
        self.close_ports(OnClose::AsFound);
        let inherited = self.saved.1.clone();
        self.undo(&inherited);
    }

    /// The last thing that a run does. No OSPF packet may follow.
    pub fn finish(&mut self, keep_settings: bool) {
        if !keep_settings {
            self.undo(&[]);
            self.set_handover(Handover::default());
        }
        let _ = self.file.save(self.clock.sequence(), self.ending, &self.settings.changes);
    }
}
