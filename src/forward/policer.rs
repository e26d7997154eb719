//! A limit on the rate of packets.

use crate::net::Time;
use std::time::Duration;

/// A quiet spell earns a burst of this long at the full rate.
const BURST: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug, Default)]
pub struct Policer {
    /// When the packets admitted so far will have been paid for, in nanoseconds.
    paid_until: u64,
}

impl Policer {
    pub fn admits(&mut self, now: Time, per_second: u32) -> bool {
        let now = now.since_start().as_nanos() as u64;
        let admits = self.paid_until < now + BURST.as_nanos() as u64;
        if admits {
            self.paid_until = self.paid_until.max(now) + 1_000_000_000 / u64::from(per_second.max(1));
        }
        admits
    }
}
