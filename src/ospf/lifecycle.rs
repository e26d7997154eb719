//! Starting and stopping, with transit traffic steered away meanwhile (RFC 6987).

use super::instance::Instance;
use crate::config::OspfConfig;
use crate::net::Time;
use std::time::Duration;

/// How long the neighbours get to acknowledge our withdrawal.
const WITHDRAWAL: Duration = Duration::from_secs(2);

/// Each timed phase holds its end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    Starting(Time),
    Running,
    Draining(Time),
    Withdrawing(Time),
    Stopped,
}

impl Phase {
    pub fn starting(now: Time, config: &OspfConfig) -> Self {
        match config.stub_router.on_startup {
            0 => Self::Running,
            seconds => Self::Starting(now + Duration::from_secs(seconds.into())),
        }
    }

    pub fn deadline(self) -> Option<Time> {
        match self {
            Self::Starting(end) | Self::Draining(end) | Self::Withdrawing(end) => Some(end),
            Self::Running | Self::Stopped => None,
        }
    }

    pub fn is_leaving(self) -> bool {
        !matches!(self, Self::Starting(_) | Self::Running)
    }

    pub fn is_withdrawn(self) -> bool {
        matches!(self, Self::Withdrawing(_) | Self::Stopped)
    }
}

impl Instance {
    /// Whether links are advertised at the highest metric.
    pub fn is_stub_router(&self) -> bool {
        self.config.stub_router.always || self.overflowing || self.phase != Phase::Running
    }

    /// Begins to stop: first steers traffic away, then withdraws every LSA. A second call skips the wait.
    pub fn stop(&mut self, now: Time) {
        let adjacent = self.neighbors().any(|(_, neighbor)| neighbor.is_full());
        let wait = if adjacent && !self.phase.is_leaving() { self.config.stub_router.on_shutdown } else { 0 };
        if !self.phase.is_withdrawn() {
            self.end_restart(now, "the router is stopping");
            self.phase = Phase::Draining(now + Duration::from_secs(wait.into()));
            self.work.links = true;
        }
    }

    /// Whether a timer is running whose end will change what is advertised.
    pub fn is_in_transition(&self) -> bool {
        self.phase.deadline().is_some() || self.origin.is_handing_over() || self.helping
    }

    pub fn is_stopped(&self) -> bool {
        self.phase == Phase::Stopped
    }

    pub(super) fn advance_phase(&mut self, now: Time) {
        self.phase = match self.phase {
            Phase::Starting(end) if end <= now => Phase::Running,
            Phase::Draining(end) if end <= now => {
                self.start_over(now, "the router is stopping");
                Phase::Withdrawing(now + WITHDRAWAL)
            }
            Phase::Withdrawing(end) if end <= now || (self.is_settled() && self.is_acknowledged()) => {
                for id in Vec::from_iter(self.interfaces.keys().copied()) {
                    self.remove_interface(now, id, "the router is stopping");
                }
                Phase::Stopped
            }
            _ => return,
        };
        self.work.links = true;
    }
}
