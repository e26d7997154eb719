//! When to run the calculation: at once after a quiet time, and ever later under churn (RFC 8405).

use super::losses::LinkName;
use crate::config::SpfDelays;
use crate::net::Time;
use std::collections::BTreeMap;
use std::time::Duration;

/// How many runs failures may bring forward within one hold-down.
const MOST_HURRIED: usize = 4;
/// With more failures than this within one hold-down, none is news.
const MOST_REMEMBERED: usize = 256;

/// The RFC's states follow from its timers: QUIET once the hold-down is over, SHORT_WAIT until the
/// time to learn is, and LONG_WAIT between the two.
#[derive(Clone, Debug, Default)]
pub struct Backoff {
    spf: Option<Time>,
    learn: Time,
    hold_down: Option<Time>,
    /// The links that have failed lately, and the runs that were brought forward, each with when it is forgotten.
    failed: BTreeMap<LinkName, Time>,
    hurried: Vec<Time>,
}

pub fn after(now: Time, milliseconds: u32) -> Time {
    now + Duration::from_millis(milliseconds.into())
}

impl Backoff {
    pub fn event(&mut self, now: Time, delays: &SpfDelays) {
        let delay = if self.hold_down.is_none_or(|end| end <= now) {
            self.learn = after(now, delays.time_to_learn_ms);
            delays.initial_delay_ms
        } else if now < self.learn {
            delays.short_delay_ms
        } else {
            delays.long_delay_ms
        };
        self.hold_down = Some(after(now, delays.hold_down_ms));
        self.spf.get_or_insert(after(now, delay));
    }

    /// Says that the last event was the loss of these links. Packets are lost until the next run, so this deviates
    /// from the RFC: a link that has not failed within the hold-down gets the initial delay in any state.
    pub fn links_failed(&mut self, now: Time, delays: &SpfDelays, links: &[LinkName]) {
        let (forgotten, soon) = (after(now, delays.hold_down_ms), after(now, delays.initial_delay_ms));
        self.failed.retain(|_, until| *until > now);
        self.hurried.retain(|until| *until > now);
        let mut is_news = false;
        for link in links.iter().take(MOST_REMEMBERED.saturating_sub(self.failed.len())) {
            is_news |= self.failed.insert(*link, forgotten).is_none();
        }
        if is_news && self.hurried.len() < MOST_HURRIED && self.spf.is_some_and(|at| at > soon) {
            self.hurried.push(forgotten);
            self.spf = Some(soon);
        }
    }

    pub fn hurry(&mut self, now: Time) {
        self.spf = Some(now);
    }

    pub fn deadline(&self) -> Option<Time> {
        self.spf
    }

    pub fn is_due(&self, now: Time) -> bool {
        self.spf.is_some_and(|at| at <= now)
    }

    pub fn take_due(&mut self, now: Time) -> bool {
        self.spf.take_if(|at| *at <= now).is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How long each event waits. An event is a time, and the number of the link that failed, if one did.
    fn waits<const N: usize>(events: [(u64, Option<u32>); N]) -> [u128; N] {
        let (delays, mut backoff) = (SpfDelays { initial_delay_ms: 1, ..SpfDelays::default() }, Backoff::default());
        events.map(|(at, failed)| {
            let now = Time::START + Duration::from_millis(at);
            backoff.event(now, &delays);
            backoff.links_failed(now, &delays, failed.map(|link| LinkName::between(0, link)).as_slice());
            let due = backoff.deadline().unwrap();
            assert!(!backoff.take_due(now) && backoff.take_due(due));
            (due - now).as_millis()
        })
    }

    #[test]
    fn the_delay_grows_under_churn_and_falls_back_after_the_hold_down() {
        assert_eq!(waits([0, 100, 600, 2600].map(|at| (at, None))), [1, 20, 200, 1]);
    }

    #[test]
    fn a_failure_does_not_wait_unless_its_link_is_flapping() {
        let events = [(0, None), (600, Some(1)), (1600, Some(1)), (1900, Some(2)), (3000, Some(1)), (4900, None)];
        assert_eq!(waits(events), [1, 1, 200, 1, 200, 200]);
    }

    #[test]
    fn many_failures_bring_only_a_few_runs_forward() {
        let events = [0, 1, 2, 3, 4, 5, 6].map(|link| (u64::from(link) * 250, Some(link)));
        assert_eq!(waits(events), [1, 1, 1, 1, 1, 200, 200]);
    }
}
