//! This router's own graceful restart (RFC 3623 §2 and §5).

use super::progress::{Progress, progress};
use crate::net::{AreaId, RouterId, Time, ipv4};
use crate::ospf::database::{Database, Entry, Scope};
use crate::ospf::link::{Interface, Interfaces};
use crate::ospf::wire::{Grace, Lsa, SequenceNumber};
use std::collections::BTreeSet;
use std::time::Duration;

const CHECK_GAP: Duration = Duration::from_millis(100);
/// An LSA grows older with each hop that it is flooded over.
const AGE_ERROR: Duration = Duration::from_secs(3);

/// A grace-LSA makes BIRD calculate within a second, and it then routes around a neighbor that is not
/// Full, even one that it helps. So the new process waits this long before it disturbs any adjacency.
const SILENCE: Duration = Duration::from_millis(1500);

/// While it lasts, the router changes neither its LSAs nor its routes.
#[derive(Clone, Copy, Debug)]
pub struct Restart {
    /// The end of the silence.
    started: Time,
    end: Time,
    next_check: Time,
    /// When this process began, and how long before that a planned restart was announced.
    announced: Option<(Time, Duration)>,
}

impl Restart {
    pub fn new(now: Time, left: Duration, absence: Option<Duration>) -> Self {
        Self { started: now, end: now + left, next_check: now, announced: absence.map(|absence| (now, absence)) }
    }

    pub fn deadline(&self) -> Time {
        self.next_check
    }

    /// Whether it is still too early to take part in the protocol.
    pub fn is_silent(&self, now: Time) -> bool {
        now < self.started
    }

    /// Starts the silence that precedes the first Hello, and returns its end.
    pub fn begin_silence(&mut self, now: Time) -> Time {
        // Half of a short grace period is kept for the exchange.
        self.started = now + SILENCE.min((self.end.max(now) - now) / 2);
        self.next_check = self.started + CHECK_GAP;
        self.started
    }

    /// §2.2: why the restart is now over, if it is.
    pub fn check(
        &mut self,
        now: Time,
        us: RouterId,
        interfaces: &Interfaces,
        database: &Database,
        is_spf_pending: bool,
    ) -> Option<&'static str> {
        if now < self.next_check {
            return None;
        }
        self.next_check = now + CHECK_GAP;
        let areas: BTreeSet<AreaId> =
            interfaces.iter().filter(|interface| interface.speaks()).map(Interface::area).collect();
        let lasted = self.announced.map(|(began, absence)| absence + (now - began) + AGE_ERROR);
        let is_from_before =
            |entry: &Entry| lasted.is_some_and(|it| u64::from(entry.age(now).seconds()) > it.as_secs());
        let of_area = |area| progress(us, interfaces, (database, &is_from_before), area, now - self.started);
        match areas.into_iter().map(of_area).max() {
            Some(Progress::Inconsistent(cause)) => Some(cause),
            Some(Progress::Waiting) => (now >= self.end).then_some("the grace period is over"),
            // A pending calculation may yet bring up a virtual link.
            _ if is_spf_pending && now < self.end => None,
            _ => Some("every adjacency is back"),
        }
    }
}

/// The next instance of our grace-LSA for an interface. `period` is in seconds, and `date` in seconds since 1970.
pub fn grace_lsa(
    us: RouterId,
    interface: &Interface,
    database: &Database,
    period: u32,
    planned: bool,
    date: u64,
) -> Lsa {
    let key = Grace::key(interface.version(), us, interface.settings().interface_id);
    let grace =
        Grace { period, planned, address: ipv4(interface.address()).filter(|_| !interface.is_point_to_point()) };
    // Taken from the date, as a helper may hold an instance that this process has never seen.
    let dated = SequenceNumber(SequenceNumber::INITIAL.0 + (date % (1 << 30)) as i32);
    let held = database.get(Scope::Link(interface.id()), key).and_then(|entry| entry.lsa.header().sequence.next());
    Lsa::new(interface.version(), key, interface.options(), held.unwrap_or(dated).max(dated), &grace.encode())
}
