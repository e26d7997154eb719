//! Timing the forwarding loops that come and go while a network converges.

use crate::net::Time;
use ipnet::IpNet;
use serde::Serialize;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct Looped {
    pub prefixes: usize,
    /// The times for which each prefix looped, added up.
    pub total_ms: f64,
    /// The part of that in which a router at the event was in a loop.
    pub local_ms: f64,
}

#[derive(Default)]
struct Record {
    /// Every loop has one of these in it: the router whose change closed it.
    closers: Vec<usize>,
    is_local: bool,
    since: Time,
    total: Duration,
    local: Duration,
}

impl Record {
    fn count_up_to(&mut self, now: Time) {
        let span = now - std::mem::replace(&mut self.since, now);
        self.total += span * u32::from(!self.closers.is_empty());
        self.local += span * u32::from(self.is_local);
    }
}

pub struct Loops {
    /// The routers at the event.
    local: Vec<usize>,
    records: BTreeMap<IpNet, Record>,
}

fn leads_back(start: usize, next: impl Fn(usize) -> Vec<usize>) -> bool {
    let (mut seen, mut ahead) = (BTreeSet::new(), next(start));
    while let Some(router) = ahead.pop() {
        if seen.insert(router) {
            ahead.extend(next(router));
        }
    }
    seen.contains(&start)
}

impl Loops {
    pub fn new(local: Vec<usize>) -> Self {
        Self { local, records: BTreeMap::new() }
    }

    /// Takes note that a router may forward a prefix otherwise. `next` lists where any router now sends its packets.
    pub fn review(&mut self, now: Time, prefix: IpNet, router: usize, next: impl Fn(usize) -> Vec<usize>) {
        let record = self.records.entry(prefix).or_default();
        record.count_up_to(now);
        record.closers.extend((!record.closers.contains(&router)).then_some(router));
        record.closers.retain(|closer| leads_back(*closer, &next));
        record.is_local = !record.closers.is_empty() && self.local.iter().any(|local| leads_back(*local, &next));
    }

    /// Of the prefixes that `counts`.
    pub fn finish(self, now: Time, counts: impl Fn(IpNet) -> bool) -> Looped {
        let (mut prefixes, mut total, mut local) = (0, Duration::ZERO, Duration::ZERO);
        for (prefix, mut record) in self.records {
            record.count_up_to(now);
            if !record.total.is_zero() && counts(prefix) {
                (prefixes, total, local) = (prefixes + 1, total + record.total, local + record.local);
            }
        }
        let milliseconds = |time: Duration| time.as_micros() as f64 / 1000.0;
        Looped { prefixes, total_ms: milliseconds(total), local_ms: milliseconds(local) }
    }
}
