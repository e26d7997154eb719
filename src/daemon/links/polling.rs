//! Looking for what the kernel announces late or not at all.

use crate::daemon::fib_writer::FibWriter;
use crate::host::link::carrier::CarrierLosses;
use crate::host::link::{Interfaces, Reader};
use crate::net::{Family, IfIndex, Links};
use std::time::{Duration, Instant};

/// With this many IPv6 routes the kernel's news of a lost carrier comes later than a look at the ports would find it.
const MANY_IPV6_ROUTES: usize = 20_000;
const CARRIER_POLL: Duration = Duration::from_millis(4);
/// How often to see whether there are that many, and to look for silent changes.
const REVIEW: Duration = Duration::from_secs(1);
/// A repair must not wait, so each look is at only a few.
const LINKS_PER_REVIEW: usize = 32;

pub struct Polling {
    carriers: Vec<(IfIndex, CarrierLosses)>,
    chosen_at: Instant,
    /// The last link that was looked at for silent changes.
    reviewed: IfIndex,
    reviewed_at: Instant,
}

impl Polling {
    pub fn new() -> Self {
        Self { carriers: Vec::new(), chosen_at: Instant::now(), reviewed: IfIndex(0), reviewed_at: Instant::now() }
    }

    /// Until the next look.
    pub fn pause(&self) -> Duration {
        if self.carriers.is_empty() { REVIEW } else { CARRIER_POLL }
    }

    /// Counts losses from now on.
    pub fn choose_ports(&mut self, links: &Links, fib: &FibWriter) {
        let ports = fib.read(|compiler| {
            let is_worth_it = compiler.prefixes(Family::Ipv6) >= MANY_IPV6_ROUTES;
            Vec::from_iter(links.values().filter(|link| is_worth_it && compiler.is_working_port(link.index)))
        });
        let counted = ports.into_iter().filter_map(|link| Some((link.index, CarrierLosses::open(link)?)));
        (self.carriers, self.chosen_at) = (counted.collect(), Instant::now());
    }

    /// The kernel's own news of each loss follows, and then settles what the link's state is.
    pub fn lost_carriers(&mut self) -> Vec<IfIndex> {
        self.carriers.extract_if(.., |(_, losses)| losses.has_grown()).map(|(index, _)| index).collect()
    }

    pub fn is_choice_old(&self) -> bool {
        self.chosen_at.elapsed() >= REVIEW
    }

    pub fn finds_silent_change(&mut self, reader: &Reader, all: &Interfaces) -> bool {
        if self.reviewed_at.elapsed() < REVIEW {
            return false;
        }
        let due =
            Vec::from_iter(all.with_traits().filter(|(link, _)| link.index > self.reviewed).take(LINKS_PER_REVIEW));
        self.reviewed = due.get(LINKS_PER_REVIEW - 1).map_or(IfIndex(0), |(link, _)| link.index);
        self.reviewed_at = Instant::now();
        due.iter().any(|(link, traits)| reader.has_changed_silently(link, traits, all.devices.get(&link.index)))
    }
}
