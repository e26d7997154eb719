//! What follows when the router is drained, stops (RFC 6987) or restarts gracefully (RFC 3623).

use super::Instance;
use crate::net::{IfIndex, Time};
use crate::ospf::backlog::Subject;
use crate::ospf::database::{InterfaceId, Scope};
use crate::ospf::lifecycle::Phase;
use crate::ospf::link::Interface;
use crate::ospf::origin::{Spare, has_way_round, spares};
use crate::ospf::restart::{Restart, grace_lsa};
use crate::ospf::wire::{LsAge, Lsa};
use std::time::Duration;

impl Instance {
    /// Whether links are advertised at the highest metric.
    pub fn is_stub_router(&self) -> bool {
        self.config.stub_router.always || self.is_overflowing() || self.phase != Phase::Running
    }

    /// The whole router. An interface is drained by its settings.
    pub fn set_drained(&mut self, is_drained: bool) {
        if std::mem::replace(&mut self.is_drained, is_drained) != is_drained {
            self.backlog.note(Subject::Links);
        }
    }

    pub(super) fn review_parallel_links(&mut self, now: Time) {
        let concerned = self.interfaces().filter(|it| it.settings().is_drained || it.holds_back());
        let changed =
            concerned.filter(|it| it.has_parallel(now, self.interfaces(), self.is_restarting()) != it.holds_back());
        for id in Vec::from_iter(changed.map(Interface::id)) {
            self.interfaces.get_mut(id).into_iter().for_each(|it| it.hold_back(now, !it.holds_back()));
        }
    }

    /// Whether an interface's link could be left out, if all those that are `drained` were.
    pub fn can_leave_out(&self, now: Time, interface: &Interface, drained: &dyn Fn(IfIndex) -> bool) -> bool {
        has_way_round(self.view(now, &self.config), interface, drained)
    }

    pub fn spares(&self, now: Time) -> Vec<Spare> {
        spares(self.view(now, &self.config))
    }

    /// For how long a stop would now steer traffic away.
    pub fn wait_before_stop(&self) -> Duration {
        let has_to_wait = self.neighbors().any(|(_, neighbor)| neighbor.is_full()) && !self.phase.is_leaving();
        Duration::from_secs(if has_to_wait { self.config.stub_router.on_shutdown.into() } else { 0 })
    }

    /// Begins to stop: first steers traffic away, then withdraws every LSA. A second call skips the wait.
    pub fn stop(&mut self, now: Time) {
        let wait = self.wait_before_stop();
        if !self.phase.is_withdrawn() {
            self.end_restart(now, "the router is stopping");
            self.phase = Phase::Draining(now + wait);
            self.backlog.note(Subject::Links);
        }
    }

    /// Whether a timer is running whose end will change what is advertised.
    pub fn is_in_transition(&self) -> bool {
        self.phase.deadline().is_some() || self.originator.is_handing_over() || self.helper.is_helping()
    }

    pub fn is_stopped(&self) -> bool {
        self.phase == Phase::Stopped
    }

    pub(super) fn advance_phase(&mut self, now: Time) {
        let Some(next) = self.phase.next(now, || self.is_settled() && self.is_acknowledged()) else { return };
        match next {
            Phase::Withdrawing(_) => self.start_over(now, "the router is stopping"),
            Phase::Stopped => {
                for id in self.interfaces.ids_where(|_| true) {
                    self.remove_interface(now, id, "the router is stopping", true);
                }
            }
            _ => {}
        }
        self.phase = next;
        self.backlog.note(Subject::Links);
    }

    pub fn is_restarting(&self) -> bool {
        self.restart.is_some()
    }

    /// The next grace-LSA for each interface that sends packets.
    fn grace_lsas(&self, planned: bool) -> Vec<(InterfaceId, Lsa)> {
        let period = self.config.graceful_restart.grace_period.into();
        let lsa = |interface: &Interface| {
            grace_lsa(self.router_id, interface, &self.database, period, planned, self.clock.date)
        };
        self.interfaces()
            .filter(|interface| interface.speaks())
            .map(|interface| (interface.id(), lsa(interface)))
            .collect()
    }

    /// RFC 3623 §2.1. The process may end once [`Self::is_acknowledged`].
    pub fn announce_restart(&mut self, now: Time) {
        for (id, lsa) in self.grace_lsas(true) {
            self.publish(now, Scope::Link(id), lsa);
        }
    }

    /// Enters graceful restart. Call it once the interfaces are set, before the first `advance`.
    pub fn resume(&mut self, now: Time, left: Duration, planned: bool) {
        tracing::info!("OSPFv{}: restarting gracefully, for up to {} s", self.version().number(), left.as_secs());
        let period = Duration::from_secs(self.config.graceful_restart.grace_period.into());
        let absence = planned.then(|| period.saturating_sub(left));
        self.restart = Some(Restart::new(now, left, absence));
        self.phase = Phase::Running;
        self.begin_silence(now);
        if !planned {
            for (id, lsa) in self.grace_lsas(false) {
                self.publish(now, Scope::Link(id), lsa.clone());
                if let Some(interface) = self.interfaces.get_mut(id) {
                    interface.send_grace_unacknowledged(&lsa);
                }
            }
        }
        self.send_pending(now);
    }

    /// Starts the wait before the first Hello of a restart. Call it again if the packets of [`Self::resume`] leave
    /// much later.
    pub fn begin_silence(&mut self, now: Time) {
        if let Some(end) = self.restart.as_mut().map(|restart| restart.begin_silence(now)) {
            self.interfaces.iter_mut().for_each(|interface| interface.postpone(end));
        }
    }

    pub(super) fn check_restart(&mut self, now: Time) {
        let Some(restart) = &mut self.restart else { return };
        let is_spf_pending = self.calculator.deadline().is_some();
        if let Some(cause) = restart.check(now, self.router_id, &self.interfaces, &self.database, is_spf_pending) {
            self.end_restart(now, cause);
        }
    }

    /// RFC 3623 §2.3.
    fn end_restart(&mut self, now: Time, cause: &str) {
        if self.restart.take().is_some() {
            tracing::info!("OSPFv{}: the graceful restart has ended: {cause}", self.version().number());
            for (id, lsa) in self.grace_lsas(true) {
                self.publish(now, Scope::Link(id), lsa.at_age(LsAge::MAX));
            }
            self.start_over(now, "the graceful restart ended");
        }
    }
}
