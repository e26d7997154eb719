//! The clocks of the rules that police and log. Every CPU and both engines pay into the same one, so a rate holds for all.

use super::capture::{Capture, SampleRecord};
use crate::dataplane::bpf::maps::LazilyMapped;
use crate::filter::{Clocks, TICKS_A_SECOND};
use crate::forward::Way;
use crate::forward::filtering::Enforcer;
use nix::time::ClockId;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

pub struct Pacing {
    pub clocks: LazilyMapped<Clocks>,
    pub capture: Arc<Capture>,
}

impl Enforcer for Pacing {
    fn admits(&self, (clock, which): (usize, usize), ticks: u64, burst: u64) -> bool {
        let Some(clock) = self.clocks.get().and_then(|clocks| clocks.acts.get(clock)) else { return false };
        let time = ClockId::CLOCK_MONOTONIC_COARSE.now().map(Duration::from).unwrap_or_default();
        let (now, paid_until) = (time.as_nanos() as u64 * (TICKS_A_SECOND / 1_000_000_000), &clock.paid_until[which]);
        let paid = paid_until.load(Relaxed);
        if paid >= now + burst {
            return false;
        } else if paid < now {
            let _ = paid_until.compare_exchange(paid, now, Relaxed, Relaxed);
        }
        paid_until.fetch_add(ticks, Relaxed);
        true
    }

    fn log(&self, way: Way, frame: &[u8], length: usize) {
        self.capture.offer(SampleRecord::of(0, way, frame, length));
    }
}
