//! One OSPF router. It owns the parts, and passes events between them.
//!
//! Each of the other files of this folder follows one kind of event from part to part.

mod configuration;
mod flooding;
mod lifecycle;
mod routes;

use super::auth::AuthClock;
use super::backlog::{Backlog, Subject};
use super::calc::{Calculation, Calculator, Reasons, SpfRun, Trigger};
use super::database::{Ageing, Database, InterfaceId, Overflow};
use super::history::{Counters, log};
use super::lifecycle::Phase;
use super::link::{Interface, Interfaces, Neighbor, NeighborChange, NeighborState, Transmit};
use super::origin::{Originator, View};
use super::restart::{Helper, Restart};
use crate::config::{OspfConfig, Version};
use crate::net::{AreaId, Route, RouterId, Time, earliest};
use ipnet::IpNet;
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

/// What the router's history is told.
pub enum News {
    /// A neighbor has reached the state Full, or left it.
    Adjacency(NeighborChange),
    Spf(Reasons),
}

/// A prefix that has been calculated, with its route.
pub type Calculated = (IpNet, Option<Arc<Route>>, Trigger);

pub struct Instance {
    router_id: RouterId,
    config: OspfConfig,
    clock: AuthClock,
    /// Every address of the host, with OSPF or without.
    addresses: BTreeSet<IpAddr>,
    /// See [`View::own_addresses`].
    own_addresses: BTreeMap<AreaId, IpAddr>,
    interfaces: Interfaces,
    database: Database,
    ageing: Ageing,
    overflow: Overflow,
    calculator: Calculator,
    originator: Originator,
    backlog: Backlog,
    phase: Phase,
    is_drained: bool,
    restart: Option<Restart>,
    helper: Helper,
    counters: Counters,
    neighbor_log: VecDeque<NeighborChange>,
    route_changes: Vec<Calculated>,
    news: Vec<News>,
    /// The last call of `advance` put off an SPF run, so that packets could leave first.
    held_calculation: bool,
}

impl Instance {
    pub fn new(now: Time, router_id: RouterId, config: OspfConfig, seed: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        Self {
            router_id,
            clock: AuthClock::default(),
            addresses: BTreeSet::new(),
            own_addresses: BTreeMap::new(),
            calculator: Calculator::new(router_id, random.u64(..)),
            interfaces: Interfaces::new(router_id, random),
            database: Database::default(),
            ageing: Ageing::default(),
            overflow: Overflow::default(),
            originator: Originator::default(),
            backlog: Backlog::default(),
            phase: Phase::starting(now, &config),
            is_drained: false,
            restart: None,
            helper: Helper::default(),
            counters: Counters::default(),
            neighbor_log: VecDeque::new(),
            route_changes: Vec::new(),
            news: Vec::new(),
            held_calculation: false,
            config,
        }
    }

    /// Does what is due, or one slice of it.
    pub fn advance(&mut self, now: Time) {
        self.helper.end_grace_periods(now, &mut self.interfaces);
        self.review_parallel_links(now);
        self.interfaces.run_timers(now, &mut self.database);
        self.note_interface_changes();
        self.advance_phase(now);
        self.check_restart(now);
        self.age_database(now);
        self.describe_links(now);
        self.send_pending(now);
        // SPF is put off for one call while packets wait, so that the neighbors can calculate while we do.
        self.held_calculation = !self.held_calculation && self.interfaces.has_packets() && self.calculator.is_due(now);
        if !self.held_calculation {
            self.calculate(now);
            self.send_pending(now);
        }
    }

    /// When [`Self::advance`] is next needed; in the past while work is left.
    pub fn next_deadline(&self) -> Option<Time> {
        earliest([
            self.backlog.is_pending().then_some(Time::START),
            self.interfaces.deadline(),
            self.ageing.deadline(),
            self.originator.deadline(),
            self.calculator.deadline(),
            self.phase.deadline(),
            self.restart.as_ref().map(Restart::deadline),
        ])
    }

    pub fn poll_transmit(&mut self) -> Option<Transmit> {
        self.interfaces.poll_transmit()
    }

    /// The prefixes that were calculated since the last call, changed or not.
    pub fn take_routes(&mut self) -> Vec<Calculated> {
        std::mem::take(&mut self.route_changes)
    }

    pub fn take_news(&mut self) -> Vec<News> {
        std::mem::take(&mut self.news)
    }

    /// Whether the routes that were handed out are all that the database gives.
    pub fn is_settled(&self) -> bool {
        self.restart.is_none() && !self.backlog.is_pending() && self.calculator.deadline().is_none()
    }

    /// Whether every LSA that we owe a neighbor has been sent and acknowledged.
    pub fn is_acknowledged(&self) -> bool {
        !self.backlog.is_pending()
            && self.originator.is_idle()
            && self.neighbors().all(|(_, neighbor)| neighbor.retransmissions().count() == 0)
    }

    pub fn router_id(&self) -> RouterId {
        self.router_id
    }

    pub fn version(&self) -> Version {
        self.config.version()
    }

    pub fn config(&self) -> &OspfConfig {
        &self.config
    }

    pub fn clock(&self) -> AuthClock {
        self.clock
    }

    pub fn database(&self) -> &Database {
        &self.database
    }

    pub fn counters(&self) -> &Counters {
        &self.counters
    }

    pub fn neighbor_log(&self) -> &VecDeque<NeighborChange> {
        &self.neighbor_log
    }

    pub fn set_clock(&mut self, clock: AuthClock) {
        self.clock = clock;
    }

    pub fn interfaces(&self) -> impl Iterator<Item = &Interface> + Clone {
        self.interfaces.iter()
    }

    pub fn interface(&self, id: InterfaceId) -> Option<&Interface> {
        self.interfaces.get(id)
    }

    pub fn neighbors(&self) -> impl Iterator<Item = (&Interface, &Neighbor)> {
        self.interfaces.neighbors()
    }

    pub fn is_exchanging(&self) -> bool {
        self.interfaces.is_exchanging()
    }

    pub fn is_overflowing(&self) -> bool {
        self.overflow.is_active()
    }

    /// Whether some router that is no neighbor seems to use our router ID.
    #[cfg(feature = "internals")]
    pub fn suspects_duplicate_id(&self, now: Time) -> bool {
        self.originator.suspects_duplicate_id(now)
    }

    pub fn calculation(&self) -> &Calculation {
        self.calculator.calculation()
    }

    pub fn spf_log(&self) -> &VecDeque<SpfRun> {
        self.calculator.log()
    }

    /// Records how long the last SPF run took. The instance has no clock to measure that with.
    pub fn time_last_spf(&mut self, took: Duration) {
        self.calculator.time_last_run(took);
    }

    fn note_interface_changes(&mut self) {
        let links_changed = self.interfaces.take_changes(|change| {
            let NeighborChange { interface, router_id, address, from, to, cause, .. } = &change;
            self.counters.adjacencies_lost += u64::from(*from == NeighborState::Full);
            if [*from, *to].contains(&NeighborState::Full) {
                tracing::info!("{interface}: neighbor {router_id} at {address} went from {from} to {to}: {cause}");
                self.news.push(News::Adjacency(change.clone()));
            } else {
                tracing::debug!("{interface}: neighbor {router_id} at {address} went from {from} to {to}: {cause}");
            }
            log(&mut self.neighbor_log, change);
        });
        if links_changed {
            self.backlog.note(Subject::Links);
        }
    }

    fn send_pending(&mut self, now: Time) {
        self.counters.sent += self.interfaces.transmit(now, &mut self.database, self.clock) as u64;
    }

    /// For a question about what would be advertised with a `config`, by the last calculation.
    fn view<'a>(&'a self, now: Time, config: &'a OspfConfig) -> View<'a> {
        View {
            now,
            router_id: self.router_id,
            config,
            phase: self.phase,
            is_restarting: false,
            is_drained: self.is_drained,
            own_addresses: &self.own_addresses,
            interfaces: &self.interfaces,
            database: &self.database,
            root: self.calculation().root(),
            calculation: self.calculation(),
        }
    }

    /// Lets the originator act on a view of the other parts, then floods and installs what it has issued.
    fn originate<T>(&mut self, now: Time, act: impl FnOnce(&mut Originator, View<'_>, &mut Backlog) -> T) -> T {
        let view = View {
            now,
            router_id: self.router_id,
            config: &self.config,
            phase: self.phase,
            is_restarting: self.restart.is_some(),
            is_drained: self.is_drained || self.phase.is_leaving(),
            own_addresses: &self.own_addresses,
            interfaces: &self.interfaces,
            database: &self.database,
            root: self.calculator.root(),
            calculation: self.calculator.calculation(),
        };
        let result = act(&mut self.originator, view, &mut self.backlog);
        while let Some((scope, lsa)) = self.originator.poll_issued() {
            self.publish(now, scope, lsa);
        }
        result
    }
}
