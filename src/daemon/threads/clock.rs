//! The real time, in the forms that the pure layers take.

use crate::net::Time;
use crate::ospf::auth::AuthClock;
use std::time::{Duration, Instant, SystemTime};

pub fn date() -> Duration {
    SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default()
}

#[derive(Clone, Copy)]
pub struct Clock {
    started: Instant,
    first_sequence: u32,
}

impl Clock {
    /// The cryptographic sequence number counts seconds from the date, or from where the last run
    /// left it if that is later. So it goes back only if both the state and the date are lost.
    pub fn new(last_sequence: u32) -> Self {
        Self { started: Instant::now(), first_sequence: last_sequence.max(date().as_secs() as u32) }
    }

    pub fn now(&self) -> Time {
        Time::START + self.started.elapsed()
    }

    pub fn instant(&self, time: Time) -> Instant {
        self.started + time.since_start()
    }

    pub fn sequence(&self) -> u32 {
        self.first_sequence.saturating_add(self.started.elapsed().as_secs() as u32)
    }

    pub fn for_authentication(&self) -> AuthClock {
        AuthClock { date: date().as_secs(), sequence: self.sequence() }
    }
}
