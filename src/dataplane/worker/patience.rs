//! How long a worker looks for more packets before it sleeps.
//!
//! Waking a CPU can take a millisecond, above all in a virtual machine, so a busy worker should outlast a short pause.
//! Each packet earns it some time, so that a trickle cannot keep it awake.

use std::time::Duration;

/// It always looks for this long.
const LEAST: Duration = Duration::from_micros(100);
const EARNED_BY_A_PACKET: Duration = Duration::from_micros(1);
const MOST_EARNED: Duration = Duration::from_millis(5);

#[derive(Default)]
pub struct Patience {
    earned: Duration,
    /// What the present pause has taken of it.
    spent: Duration,
}

impl Patience {
    /// Ends a pause, if there was one.
    pub fn earn(&mut self, packets: usize) {
        let left = self.earned.saturating_sub(std::mem::take(&mut self.spent));
        self.earned = MOST_EARNED.min(left + EARNED_BY_A_PACKET * packets as u32);
    }

    /// Whether to go on looking, this far into a pause.
    pub fn outlasts(&mut self, pause: Duration) -> bool {
        self.spent = pause.saturating_sub(LEAST);
        pause < LEAST + self.earned
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MILLISECOND: Duration = Duration::from_millis(1);

    #[test]
    fn a_busy_worker_outlasts_a_short_pause_but_not_a_long_one() {
        let mut patience = Patience::default();
        assert!(patience.outlasts(LEAST / 2) && !patience.outlasts(MILLISECOND));
        (0..10_000).for_each(|_| patience.earn(64));
        assert!(patience.outlasts(MILLISECOND) && !patience.outlasts(6 * MILLISECOND));
    }

    #[test]
    fn a_trickle_after_a_flood_soon_lets_it_sleep() {
        let mut patience = Patience::default();
        patience.earn(1_000_000);
        let pause = |_: &u32| (patience.outlasts(MILLISECOND), patience.earn(1)).0;
        assert_eq!(Vec::from_iter((0..1000).filter(pause)), [0, 1, 2, 3, 4]);
    }
}
