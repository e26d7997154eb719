//! The one path by which the machine comes to match a file: at a start, a reload, a rollback and any change of its own.
//!
//! 1. [`Machine::prepare`] checks the file, loads its filters, opens its ports and adds its addresses. The old file's
//!    filters are still in force, and all of it can be taken back.
//! 2. [`Machine::switch`] closes what is to be closed, replaces the filters, and then opens what is to be open.
//! 3. The control thread changes the routes.
//! 4. [`Machine::release`] takes away what only the old file needed.
//!
//! A step that finds the machine as it should be does nothing, so [`Machine::look`] can run them all at any time.

mod ending;
mod publishing;

use super::fast_path::FastPath;
use super::filtering::{Filtering, Overlap};
use super::hits::Hits;
use super::inventory;
use super::journal::{self, Journal, Step};
use super::report::Report;
use super::spared_routes::SparedRoutes;
use crate::config::Config;
use crate::daemon::fib_writer::FibWriter;
use crate::daemon::links::Links;
use crate::daemon::stations::Stations;
use crate::daemon::watch::{Waivers, Watch};
use crate::dataplane::Ports;
use crate::filter::Filters;
use crate::host::link::Interfaces;
use crate::host::routes::by_hand;
use crate::host::store::state::StateFile;
use crate::host::table::Table;
use crate::net::IfIndex;
use crate::plan::check_interfaces;
use crate::plan::{History, Inventory, Need, Plan, Problem, Screening, Transition, Wanted};
use anyhow::Context;
use anyhow::{Result, bail};
use arc_swap::ArcSwap;
use arc_swap::ArcSwapOption;
use ipnet::IpNet;
use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;

/// Which of its needs a file is refused for. Any other that the machine refuses is a problem, and is tried again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Demands {
    All,
    /// Those that the running file does not have too.
    New,
    /// The file has run before.
    None,
}

/// A file with its filters compiled.
#[derive(Clone)]
pub struct Target {
    pub config: Arc<Config>,
    pub filters: Filters,
}

/// A target, and what it wants of the machine as that was last read.
struct Survey {
    target: Target,
    inventory: Inventory,
    wanted: Wanted,
}

/// A change that has yet to act on any packet.
pub struct Prepared {
    survey: Survey,
    /// `None` if every need is.
    excused: Option<BTreeSet<Need>>,
    /// For [`Transition::changing`]. Empty unless the filters change too.
    overlap: Overlap,
}

/// A change that waits for the routes to follow.
pub struct Switched {
    pub all: Arc<Interfaces>,
    /// Whether the release could let a packet pass, or lose one, if it came before the routes.
    pub must_wait: bool,
}

pub struct Machine {
    /// `None` until the first switch.
    pub(super) running: Option<Target>,
    table: Table,
    pub(super) fib: Arc<FibWriter>,
    pub(super) watch: Watch,
    pub(super) state: StateFile,
    pub(super) filtering: Filtering,
    pub(super) fast_path: FastPath,
    pub(super) report: Arc<ArcSwap<Report>>,
    pub(super) hits: Arc<ArcSwapOption<Hits>>,
    pub(super) links: Links,
    journal: Journal,
    /// What an earlier run had set.
    inherited: journal::Wanted,
    /// Until the first switch, the other files of which an earlier run may have left a part.
    earlier: Vec<Target>,
    selected_by: BTreeMap<u32, Vec<std::net::IpAddr>>,
    pub(super) spared: SparedRoutes,
    /// What has been logged, and still holds.
    said: BTreeSet<String>,
}

impl Machine {
    /// Changes nothing yet.
    pub fn new(
        table: &Table,
        (ports, stations): (Ports, Stations),
        (fib, links, watch): (Arc<FibWriter>, Links, Watch),
        state: StateFile,
        earlier: Vec<Target>,
    ) -> Self {
        let changes = &state.state().changes;
        Self {
            running: None,
            fast_path: FastPath::new(ports, stations, fib.clone(), watch.clone(), links.clone()),
            table: table.clone(),
            fib,
            watch,
            filtering: Filtering::new(table),
            report: Arc::default(),
            hits: Arc::default(),
            links,
            journal: Journal::inheriting(changes.clone()),
            inherited: changes.iter().map(|it| (IfIndex(it.interface), it.set.clone())).collect(),
            selected_by: state.state().selected_by.clone(),
            state,
            earlier,
            spared: SparedRoutes::default(),
            said: BTreeSet::new(),
        }
    }

    fn inventory(&mut self, config: &Config, all: io::Result<Arc<Interfaces>>) -> Result<Inventory> {
        let all = all.context("cannot read the interfaces")?;
        self.journal.follow(&all.links);
        let history = History {
            selected_by: self.selected_by.clone(),
            rp_filters: self.journal.rp_filters(),
            changed_rp_filters: self.journal.changed_rp_filters(),
            on_equal_paths: self.fib.read(|compiler| compiler.on_equal_paths()),
            follows_rules: self.watch.decision().has_rules(),
        };
        Ok(inventory::read(config, &self.table, all, history))
    }

    fn read(&mut self, config: &Config) -> Result<Inventory> {
        self.inventory(config, self.links.afresh())
    }

    fn survey_of(&mut self, target: Target, all: io::Result<Arc<Interfaces>>) -> Result<Survey> {
        let inventory = self.inventory(&target.config, all)?;
        let wanted = Plan::new(&target.config, &inventory).wanted(&target.filters);
        Ok(Survey { target, inventory, wanted })
    }

    fn survey(&mut self, target: Target) -> Result<Survey> {
        self.survey_of(target, self.links.afresh())
    }

    /// Reads the machine again if it `has_changed`. If that fails, the last reading has to do.
    fn update(&mut self, survey: &mut Survey, has_changed: bool) {
        if has_changed && let Ok(new) = self.survey(survey.target.clone()) {
            *survey = new;
        }
    }

    fn make(&mut self, step: Step, survey: &mut Survey) {
        let has_changed = self.journal.make(step, &survey.wanted.settings, &survey.inventory, &mut self.state);
        self.update(survey, has_changed);
    }

    /// Refuses a file for what can be known without changing anything. Returns the needs that it is excused.
    pub fn check(&mut self, config: &Config, demands: Demands) -> Result<Option<BTreeSet<Need>>> {
        if demands == Demands::None {
            return Ok(None);
        }
        let inventory = self.read(config)?;
        check_interfaces(config, &inventory.all)?;
        let running = self.running.as_ref().filter(|_| demands == Demands::New);
        let excused = running.map(|it| Plan::new(&it.config, &inventory).needs()).unwrap_or_default();
        refuse_for(Plan::new(config, &inventory).obstacles(), Some(&excused)).map(|()| Some(excused))
    }

    /// What would judge the packets of each interface with this file.
    pub fn screenings(&mut self, target: Target) -> Result<BTreeMap<String, Screening>> {
        Ok(self.survey(target)?.wanted.screenings)
    }

    /// All that is wanted and that the machine has refused, or is sure to.
    fn refusals(&self, Survey { inventory, wanted, .. }: &Survey) -> BTreeMap<Need, Problem> {
        let settings = self.journal.refusals.iter().filter_map(|((index, setting), cause)| {
            let problem = Problem { interface: inventory.get(*index)?.0.name.clone(), cause: cause.clone() };
            Some((Need::Setting(*index, setting.clone()), problem))
        });
        // Another table's router may have taken a port since it was planned, and then it is no longer wanted.
        let is_wanted = |index: IfIndex| wanted.ports.iter().any(|port| port.index == index);
        let ports = self.fast_path.refusals.iter().filter(|(index, _)| is_wanted(**index)).map(|(index, refusal)| {
            (
                if refusal.spec.is_optional { Need::Member(*index) } else { Need::Port(*index) },
                Problem { interface: refusal.spec.name.clone(), cause: refusal.cause.clone() },
            )
        });
        wanted.obstacles.clone().into_iter().chain(settings).chain(ports).collect()
    }

    /// If this fails, [`Self::take_back`] or [`Self::abandon`] removes what it has added.
    pub fn prepare(&mut self, target: Target, demands: Demands) -> Result<Prepared> {
        let excused = self.check(&target.config, demands)?;
        let mut survey = self.survey(target)?;
        self.journal.refusals.clear();
        // A rollback goes on without the kernel's copy, which is then a problem.
        let is_rollback = demands == Demands::None && self.running.is_some();
        self.filtering.load(&survey.wanted.policy).or_else(|error| if is_rollback { Ok(()) } else { Err(error) })?;
        self.update(&mut survey, true);
        self.make(Step::Harmless, &mut survey);
        let has_changed = FastPath::keep_tags_in_frames(&survey.wanted);
        self.update(&mut survey, has_changed);
        refuse_for(self.refusals(&survey), excused.as_ref())?;
        let has_changed = self.fast_path.add_ports(&survey.wanted);
        self.update(&mut survey, has_changed);
        refuse_for(self.refusals(&survey), excused.as_ref())?;

        let (overlap, connected) = self.overlap(&survey);
        if let Some((last, others)) = overlap.policies.split_last().filter(|_| !connected.is_empty()) {
            let policies = others.iter().chain([&survey.wanted.policy]).cloned().collect();
            // An earlier run may have been killed with its routes half changed.
            let prefixes = if self.running.is_some() { connected } else { overlap.prefixes.clone() };
            let early = Overlap { policies, prefixes };
            self.filtering.enforce(last, &early).or_else(|it| if is_rollback { Ok(()) } else { Err(it) })?;
            self.divert(early.prefixes);
        }
        self.make(Step::Addresses, &mut survey);
        refuse_for(self.refusals(&survey), excused.as_ref())?;
        Ok(Prepared { survey, excused, overlap })
    }

    /// With the files that are being replaced, and the part of its prefixes that is [`Transition::connected`].
    fn overlap(&mut self, Survey { target, inventory, wanted }: &Survey) -> (Overlap, Vec<IpNet>) {
        let of_earlier = |Target { config, filters }| {
            let old = Plan::new(&config, inventory).wanted(&filters);
            (old.screenings != wanted.screenings).then_some((config, old.policy))
        };
        let running = self.running.as_ref().filter(|_| wanted.screenings != self.report.load().screenings);
        let running = running.map(|running| (running.config.clone(), self.filtering.policy().clone()));
        let (configs, policies): (Vec<_>, _) = self.earlier.drain(..).filter_map(of_earlier).chain(running).unzip();
        let Transition { connected, changing } = Transition::between(&configs, &target.config, &inventory.all);
        (Overlap { policies, prefixes: changing }, connected)
    }

    /// Has the kernel forward the packets from and to these prefixes, as only it can apply two files' filters.
    fn divert(&self, prefixes: Vec<IpNet>) {
        if self.watch.set_changing(prefixes) {
            self.fast_path.ports.wait_for_workers();
        }
    }

    /// Returns an error only if the kernel has not taken the filters. No forwarding is turned on then.
    fn put_in_force(&mut self, survey: &mut Survey, overlap: &Overlap) -> Result<()> {
        self.close(survey, overlap).map(|()| self.open(survey))
    }

    fn close(&mut self, survey: &mut Survey, overlap: &Overlap) -> Result<()> {
        let waivers = Waivers::of(&survey.target.config.dataplane);
        self.fast_path.narrow(&survey.wanted, waivers);
        if self.journal.undo(Step::Close, &survey.wanted.settings, &survey.inventory.all) {
            self.watch.catch_up();
            self.fast_path.ports.wait_for_workers();
        }
        self.make(Step::Close, survey);

        self.divert(overlap.prefixes.clone());
        let enforced = self.filtering.enforce(&survey.wanted.policy, overlap);
        self.fast_path.replace_filters(&survey.wanted);
        let Target { config, filters } = self.running.insert(survey.target.clone());
        let sources = (self.fast_path.ports.tables(), self.filtering.table.meter());
        let hits = Hits::new(config.clone(), filters, sources, self.hits.load().as_deref());
        self.hits.store(Some(hits.into()));
        self.selected_by = survey.wanted.selected_by.clone();
        enforced
    }

    fn open(&mut self, survey: &mut Survey) {
        let waivers = Waivers::of(&survey.target.config.dataplane);
        self.make(Step::Open, survey);
        // Attaching a program changes what a driver says that it accepts.
        if self.fast_path.widen(&survey.wanted, waivers) {
            self.update(survey, true);
            let has_changed = self.fast_path.widen(&survey.wanted, waivers);
            self.update(survey, has_changed);
        }
    }

    /// Puts a prepared file in force. If that fails, the same must follow.
    pub fn switch(&mut self, Prepared { mut survey, excused, overlap }: Prepared) -> Result<Switched> {
        let old = self.running.clone();
        self.update(&mut survey, true);
        // What a new static route is to stop must not follow the kernel's default until then, so the release opens.
        let old_statics = old.as_ref().map_or(&[][..], |old| &old.config.static_routes);
        let opens_later = old_statics != survey.target.config.static_routes
            && self.journal.would_open(&survey.wanted.settings, &survey.inventory);
        let enforced =
            if opens_later { self.close(&mut survey, &overlap) } else { self.put_in_force(&mut survey, &overlap) };
        let outcome = match (&old, &excused) {
            // A router that has come so far is of more use running than stopped.
            (None, _) => enforced,
            (Some(_), None) => Ok(()),
            (Some(_), excused) => enforced.and_then(|()| refuse_for(self.refusals(&survey), excused.as_ref())),
        };
        outcome.inspect_err(|_| self.running = old)?;
        self.fast_path.ports.set_rates(&survey.target.config.dataplane);
        let must_wait = opens_later
            || !overlap.prefixes.is_empty()
            || self.journal.endangers_routes(&survey.wanted.settings, &survey.inventory.all);
        Ok(Switched { all: survey.inventory.all, must_wait })
    }

    /// Undoes the settings that are not `kept`, and saves the routes that the kernel would delete with them.
    fn undo(&mut self, kept: &journal::Wanted, inventory: &Inventory, then: impl FnOnce(&mut Self)) {
        let routes = self.journal.endangers_routes(kept, &inventory.all).then(by_hand::read);
        if self.journal.undo(Step::Release, kept, &inventory.all) {
            then(self);
        }
        routes.into_iter().for_each(|routes| self.spared.put_back(routes));
    }

    /// The last step of a change, and with [`Self::put_in_force`] all that a change of the machine takes.
    fn release(&mut self, mut survey: Survey) {
        self.make(Step::Release, &mut survey);
        let (mut later, target) = (None, survey.target.clone());
        // An IPv6 address can have its new length only when it is rid of the old.
        self.undo(&survey.wanted.settings, &survey.inventory, |machine| {
            later = machine.survey(target).ok();
            later.iter_mut().for_each(|survey| machine.make(Step::Addresses, survey));
        });
        let mut survey = later.unwrap_or(survey);
        self.divert(Vec::new());
        let _ = self.put_in_force(&mut survey, &Overlap::default());
        self.filtering.table.tidy();
        self.fast_path.ports.trim();
        self.publish(survey);
    }

    /// Call it when the routes have followed a [`Self::switch`].
    pub fn finish_change(&mut self) {
        match self.running.clone().map(|target| self.survey(target)) {
            Some(Ok(survey)) => self.release(survey),
            Some(Err(error)) => tracing::warn!("{error:#}"),
            None => {}
        }
    }

    /// Compares the machine with the running file, and mends what differs.
    pub fn look(&mut self) {
        let Some(target) = self.running.clone() else { return };
        let survey = self.survey_of(target, self.links.announced());
        let Ok(mut survey) = survey.inspect_err(|error| tracing::warn!("{error:#}")) else { return };
        self.journal.refusals.clear();
        self.make(Step::Harmless, &mut survey);
        let has_changed = FastPath::keep_tags_in_frames(&survey.wanted);
        self.update(&mut survey, has_changed);
        let _ = self.put_in_force(&mut survey, &Overlap::default());
        self.make(Step::Addresses, &mut survey);
        self.release(survey);
    }

    /// Returns to the running file after a change has failed. Its addresses go first, while its filters still cover them.
    pub fn take_back(&mut self) {
        if let Some(Ok(survey)) = self.running.clone().map(|target| self.survey(target)) {
            let kept = self.journal.without_unwanted_addresses(&survey.wanted.settings);
            self.undo(&kept, &survey.inventory, |_| {});
        }
        self.look();
    }
}

/// Fails with the first of these that is not excused. With `None`, all are.
fn refuse_for(refusals: BTreeMap<Need, Problem>, excused: Option<&BTreeSet<Need>>) -> Result<()> {
    let mut binding = refusals.into_iter().filter(|(need, _)| !matches!(need, Need::Member(_)));
    match binding.find(|(need, _)| excused.is_some_and(|excused| !excused.contains(need))) {
        Some((_, problem)) => bail!("{problem}"),
        None => Ok(()),
    }
}
