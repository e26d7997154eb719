//! Time as the pure layers see it: a value handed in by the caller, real or virtual.

use std::ops::{Add, Sub};
use std::time::Duration;

/// Microseconds since the router or the simulation started.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time(u64);

impl Time {
    pub const START: Self = Self(0);

    pub fn since_start(self) -> Duration {
        Duration::from_micros(self.0)
    }
}

impl Add<Duration> for Time {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        Self(self.0.saturating_add(u64::try_from(span.as_micros()).unwrap_or(u64::MAX)))
    }
}

impl Sub for Time {
    type Output = Duration;

    /// Zero when `earlier` is in fact later.
    fn sub(self, earlier: Self) -> Duration {
        Duration::from_micros(self.0.saturating_sub(earlier.0))
    }
}

/// The first of several timers, ignoring those that are not running.
pub fn earliest(timers: impl IntoIterator<Item = Option<Time>>) -> Option<Time> {
    timers.into_iter().flatten().min()
}
