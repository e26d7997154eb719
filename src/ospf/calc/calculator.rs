//! Keeps the calculation up to date: decides what a changed LSA affects, and when SPF runs (§16.5, §16.6).

use super::backoff::Backoff;
use super::calculation::Calculation;
use super::classes::Classes;
use super::external::External;
use super::losses::{lost_in_lsa, lost_in_root};
use super::reasons::{self, Reasons, Trigger, Triggers};
use super::root::Root;
use crate::config::OspfConfig;
use crate::net::{RouterId, Time, earliest};
use crate::ospf::backlog::{Backlog, Subject};
use crate::ospf::database::{Database, Scope};
use crate::ospf::history::log;
use crate::ospf::wire::{LsType, Lsa, destination};
use ipnet::IpNet;
use std::collections::VecDeque;
use std::time::Duration;

#[derive(Clone, Debug)]
pub struct SpfRun {
    pub at: Time,
    pub cause: String,
    /// Changes that came while it waited, the first included.
    pub events: u32,
    pub routers: usize,
    /// Filled in by a caller that has a clock.
    pub took: Option<Duration>,
}

pub struct Calculator {
    router_id: RouterId,
    /// Our links as they are now. The last SPF run may have used older ones.
    root: Root,
    calculation: Calculation,
    backoff: Backoff,
    classes: Classes,
    /// The first change since the last run, and the number of changes.
    cause: Option<(String, u32)>,
    reasons: Reasons,
    triggers: Triggers,
    /// The next run owes nothing to the last, and so starts no local delay.
    starts_over: bool,
    log: VecDeque<SpfRun>,
}

impl Calculator {
    pub fn new(router_id: RouterId, first_class_id: u64) -> Self {
        Self {
            router_id,
            root: Root::default(),
            calculation: Calculation::default(),
            backoff: Backoff::default(),
            classes: Classes::new(first_class_id),
            cause: None,
            reasons: Reasons::default(),
            triggers: Triggers::default(),
            starts_over: false,
            log: VecDeque::new(),
        }
    }

    pub fn root(&self) -> &Root {
        &self.root
    }

    pub fn calculation(&self) -> &Calculation {
        &self.calculation
    }

    pub fn log(&self) -> &VecDeque<SpfRun> {
        &self.log
    }

    /// Records how long the last run took, unless that is known already.
    pub fn time_last_run(&mut self, took: Duration) {
        if let Some(run) = self.log.back_mut() {
            run.took.get_or_insert(took);
        }
    }

    /// When SPF is to run next, or the local delay ends.
    pub fn deadline(&self) -> Option<Time> {
        earliest([self.backoff.deadline(), self.calculation.delayed_until()])
    }

    pub fn is_due(&self, now: Time) -> bool {
        self.backoff.is_due(now)
    }

    pub fn set_root(&mut self, now: Time, config: &OspfConfig, root: Root) {
        if root != self.root {
            let lost = lost_in_root(&self.root, &root);
            self.reasons.add(|| reasons::of_root(&self.root, &root));
            self.reasons.own_change.get_or_insert(now);
            self.root = root;
            self.schedule(now, config, || "our own links changed".to_owned());
            self.backoff.links_failed(now, &config.spf, &lost);
        }
    }

    fn schedule(&mut self, now: Time, config: &OspfConfig, cause: impl FnOnce() -> String) {
        self.cause.get_or_insert_with(|| (cause(), 0)).1 += 1;
        self.backoff.event(now, &config.spf);
    }

    /// Schedules SPF without the back-off's delay.
    pub fn schedule_at_once(&mut self, now: Time, config: &OspfConfig, cause: &str) {
        self.schedule(now, config, || cause.to_owned());
        self.reasons.add(|| cause.to_owned());
        self.backoff.hurry(now);
        self.starts_over = true;
    }

    fn links_changed(&mut self, now: Time, config: &OspfConfig, old: Option<&Lsa>, new: &Lsa) {
        self.schedule(now, config, || new.key().to_string());
        self.reasons.add(|| reasons::of_lsa(old, new));
        self.backoff.links_failed(now, &config.spf, &lost_in_lsa(old, new));
    }

    /// Takes note that `new` has been installed over `old`, with other contents. A router- or network-LSA schedules
    /// SPF, and a summary or an external adds only its prefix to the backlog.
    pub fn lsa_changed(
        &mut self,
        now: Time,
        config: &OspfConfig,
        database: &Database,
        backlog: &mut Backlog,
        (scope, old, new): (Scope, Option<&Lsa>, &Lsa),
    ) {
        let key = new.key();
        match key.ls_type {
            LsType::NETWORK => self.links_changed(now, config, old, new),
            // The prefixes of our own router come from the root, and those of our networks from the database.
            LsType::INTRA_AREA_PREFIX if key.advertising_router != self.router_id || key.id != 0 => {
                self.schedule(now, config, || key.to_string());
                self.reasons.add(|| reasons::of_lsa(old, new));
            }
            // No route rests on our other LSAs, but a prefix that lost its Link State ID needs a new one.
            _ if key.advertising_router == self.router_id => {
                backlog.note_prefixes(old.and_then(destination).filter(|was| Some(*was) != destination(new)));
                // Which neighbors are safe for a learned external depends on whether we announce it too.
                let is_learned = |prefix: &IpNet| {
                    let mut lsas = database.live_for(scope, key.ls_type, *prefix);
                    key.ls_type != LsType::SUMMARY && lsas.any(|lsa| lsa.key().advertising_router != self.router_id)
                };
                backlog.note_prefixes(destination(new).filter(is_learned));
            }
            LsType::ROUTER => self.links_changed(now, config, old, new),
            LsType::LINK => backlog.note(Subject::Links),
            LsType::ASBR_SUMMARY => backlog.note(Subject::Boundaries),
            _ => {
                for prefix in old.into_iter().chain([new]).filter_map(destination) {
                    if key.ls_type == LsType::SUMMARY && self.classes.forwards_into(prefix) {
                        backlog.note(Subject::Boundaries);
                    }
                    backlog.note(Subject::Prefix(prefix));
                    self.triggers.note(prefix, old, new);
                }
            }
        }
    }

    /// Runs SPF if it is due, and adds all that may have moved to the backlog. Returns whether it ran.
    pub fn run_if_due(&mut self, now: Time, config: &OspfConfig, database: &Database, backlog: &mut Backlog) -> bool {
        let is_due = self.backoff.take_due(now);
        if is_due {
            let new = Calculation::new(self.root.clone(), config, database);
            let stale = std::mem::replace(&mut self.calculation, new);
            let (cause, events) = self.cause.take().unwrap_or_default();
            log(&mut self.log, SpfRun { at: now, cause, events, routers: self.calculation.routers(), took: None });
            backlog.note_prefixes(stale.prefixes());
            if !std::mem::take(&mut self.starts_over) {
                self.calculation.follow(now, config, stale);
            }
        }
        if is_due || self.calculation.end_delay(now) {
            backlog.note_prefixes(self.calculation.prefixes().chain([config.default_prefix()]));
            backlog.note(Subject::Boundaries);
            let areas = database.scopes().into_iter().filter(|scope| matches!(scope, Scope::Area(_)));
            areas.for_each(|scope| backlog.sweep(scope));
        }
        is_due
    }

    /// Those of the run that has just been made.
    pub fn take_reasons(&mut self) -> Reasons {
        std::mem::take(&mut self.reasons)
    }

    /// Why a prefix is being calculated again.
    pub fn take_trigger(&mut self, prefix: IpNet) -> Trigger {
        self.triggers.take(prefix)
    }

    /// Call it when no prefix waits any more.
    pub fn forget_triggers(&mut self) {
        self.triggers = Triggers::default();
    }

    /// Recalculates each class of external routes. Returns one prefix of every class that moved: updating that one
    /// moves the whole class in the FIB, and a sweep then brings the others up to date in the RIB.
    pub fn review_externals(&mut self, config: &OspfConfig, database: &Database, backlog: &mut Backlog) -> Vec<IpNet> {
        let moved = self.classes.review(&self.calculation, config, database);
        if !moved.is_empty() || self.classes.is_full() {
            backlog.sweep_all(database);
            self.classes.expect_all();
        }
        moved
    }

    pub fn external_route(&mut self, config: &OspfConfig, database: &Database, prefix: IpNet) -> Option<External> {
        self.classes.external_route(&self.calculation, config, database, prefix)
    }
}
