//! Originating LSAs (§12.4).
//!
//! Each part works out what it wants advertised and calls `originate` or `flush`, which do nothing
//! if the database already agrees. So any part can be run again at any time.

mod aggregate;
mod externals;
mod ids;
mod links;
mod summaries;
mod translation;

pub use externals::Import;

use super::database::{Position, Scope, destination};
use super::instance::Instance;
use super::wire::{LsType, Lsa, LsaKey, Options, SequenceNumber};
use super::work::Work;
use crate::net::{AreaId, Time, earliest};
use aggregate::Aggregates;
use ipnet::Ipv4Net;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

/// How long the sequence number of a removed LSA is kept, in case a distant router still holds it.
const RETIREMENT: Duration = Duration::from_secs(60);
/// This many strange instances of our router-LSA in a row, each soon after ours, are no leftover.
const CLASHES: u32 = 4;
const CLASH_GAP: Duration = Duration::from_secs(15);

/// The part of origination that is responsible for an LSA.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Subject {
    Links,
    Boundaries,
    Prefix(Ipv4Net),
}

impl Subject {
    fn of(lsa: &Lsa) -> Option<Self> {
        match lsa.key().ls_type {
            LsType::ROUTER | LsType::NETWORK => Some(Self::Links),
            LsType::ASBR_SUMMARY => Some(Self::Boundaries),
            _ => destination(lsa).map(Self::Prefix),
        }
    }
}

#[derive(Debug, Default)]
pub struct Origin {
    /// The routes from outside that are to be advertised.
    pub imports: BTreeMap<Ipv4Net, Import>,
    context: externals::Context,
    summaries: Aggregates,
    translations: Aggregates,
    /// The NSSAs whose LSAs we translate; with an end once another router has been elected.
    translating: BTreeMap<AreaId, Option<Time>>,
    /// Our LSAs of which the database holds somebody else's instance, and when we last made one.
    strange: BTreeMap<Position, Option<Time>>,
    deferred: BTreeSet<(Time, Subject)>,
    /// The sequence numbers of removed LSAs: the recent ones, and those about to be forgotten.
    retired: [BTreeMap<Position, SequenceNumber>; 2],
    next_forgetting: Option<Time>,
    /// False until there is a summary or an external of ours, which saves looking for one.
    names_prefixes: bool,
    clashes: (u32, Time),
}

impl Origin {
    pub fn deadline(&self) -> Option<Time> {
        let deferred = self.deferred.first().map(|(at, _)| *at);
        earliest([deferred, self.next_forgetting].into_iter().chain(self.translating.values().copied()))
    }

    pub fn is_idle(&self) -> bool {
        self.deferred.is_empty()
    }

    /// Whether we still translate for an NSSA that has elected another router.
    pub fn is_handing_over(&self) -> bool {
        self.translating.values().any(Option::is_some)
    }

    /// The ranges that stand for external routes.
    pub fn aggregated(&self) -> impl Iterator<Item = Ipv4Net> {
        self.summaries.ranges().chain(self.translations.ranges())
    }

    pub fn retire(&mut self, now: Time, position: Position, sequence: SequenceNumber) {
        self.strange.remove(&position);
        self.retired[0].insert(position, sequence);
        self.next_forgetting.get_or_insert(now + RETIREMENT);
    }

    /// Hands back the work whose wait is over.
    pub fn release(&mut self, now: Time, work: &mut Work) {
        const MOST: usize = 4096;
        for _ in 0..MOST {
            let Some((_, subject)) = self.deferred.first().copied().filter(|(at, _)| *at <= now) else { break };
            self.deferred.pop_first();
            work.note(subject);
        }
        work.boundaries |= self.translating.values().flatten().any(|end| *end <= now);
        if self.next_forgetting.take_if(|at| *at <= now).is_some() {
            self.retired[1] = std::mem::take(&mut self.retired[0]);
            self.next_forgetting = (!self.retired[1].is_empty()).then_some(now + RETIREMENT);
        }
    }
}

impl Instance {
    /// Makes the database hold these contents, as soon as MinLSInterval allows. Returns whether it does now.
    fn originate(&mut self, now: Time, position: Position, options: Options, body: &[u8], subject: Subject) -> bool {
        let held = self.database.get(position.0, position.1);
        let strange = self.origin.strange.get(&position).copied();
        let agrees = held.is_some_and(|entry| {
            entry.is_live() && entry.lsa.header().options == options && entry.lsa.body_bytes() == body
        });
        if agrees && strange.is_none() {
            return true;
        }
        let interval = Duration::from_millis(self.config.min_ls_interval_ms.into());
        let allowed = strange.unwrap_or(held.map(|entry| entry.installed)).map_or(now, |last| last + interval);
        let issued = allowed <= now && self.issue(now, position, options, body);
        if !issued {
            self.origin.deferred.insert((if allowed > now { allowed } else { now + interval }, subject));
        }
        issued
    }

    /// Floods the next instance. Returns false if the sequence must wrap first (§12.1.6).
    fn issue(&mut self, now: Time, position: Position, options: Options, body: &[u8]) -> bool {
        let (scope, key) = position;
        let retired = self.origin.retired.iter().find_map(|retired| retired.get(&position));
        let next = match self.database.get(scope, key) {
            Some(entry) => entry.lsa.header().sequence.next(),
            None => retired.and_then(|last| last.next()).or(Some(SequenceNumber::INITIAL)),
        };
        self.origin.strange.remove(&position);
        match next {
            Some(sequence) => self.publish(now, scope, Lsa::new(key, options, sequence, body)),
            None => self.flush(now, scope, key),
        }
        next.is_some()
    }

    /// §12.4 (1).
    pub(super) fn refresh(&mut self, now: Time, scope: Scope, key: LsaKey) {
        // A strange instance is about to be replaced or flushed anyway.
        let Some(entry) = self.database.get(scope, key).filter(|_| !self.origin.strange.contains_key(&(scope, key)))
        else {
            return;
        };
        let lsa = entry.lsa.clone();
        match Subject::of(&lsa) {
            None => self.flush(now, scope, key),
            Some(_) if self.issue(now, (scope, key), lsa.header().options, lsa.body_bytes()) => {}
            Some(subject) => self.work.note(subject),
        }
    }

    /// §13.4.
    pub(super) fn is_self_originated(&self, key: LsaKey) -> bool {
        key.advertising_router == self.router_id || (key.ls_type == LsType::NETWORK && self.owns_address(key.address()))
    }

    /// §13.4: a newer instance of one of our LSAs has been installed, over one made at `replaced`.
    pub(super) fn receive_own(&mut self, now: Time, scope: Scope, key: LsaKey, replaced: Option<Time>) {
        let subject = self.database.get(scope, key).and_then(|entry| Subject::of(&entry.lsa));
        match subject.filter(|_| key.advertising_router == self.router_id) {
            Some(subject) => {
                self.origin.strange.entry((scope, key)).or_insert(replaced);
                self.origin.names_prefixes |= matches!(subject, Subject::Prefix(_));
                self.work.note(subject);
            }
            // RFC 3623 §2 (1): our grace-LSA stays.
            None if self.restart.is_some() && key.ls_type == LsType::OPAQUE_LINK => {}
            None => self.flush(now, scope, key),
        }
        if key.ls_type == LsType::ROUTER {
            let (count, last) = self.origin.clashes;
            self.origin.clashes = (if now - last < CLASH_GAP { count.saturating_add(1) } else { 1 }, now);
            if self.origin.clashes.0 == CLASHES {
                tracing::warn!(
                    "duplicate router ID: another router keeps replacing the router-LSA of {}",
                    self.router_id
                );
            }
        }
    }

    /// Whether some router that is no neighbour seems to use our router ID.
    pub fn suspects_duplicate_id(&self, now: Time) -> bool {
        self.origin.clashes.0 >= CLASHES && now - self.origin.clashes.1 < CLASH_GAP
    }

    /// Flushes our LSAs of a type in an area, but for those that are `wanted`.
    fn flush_others(&mut self, now: Time, area: AreaId, ls_type: LsType, wanted: impl Fn(LsaKey) -> bool) {
        let keys = self.database.live(Scope::Area(area), ls_type).map(Lsa::key);
        for key in Vec::from_iter(keys.filter(|key| key.advertising_router == self.router_id && !wanted(*key))) {
            self.flush(now, Scope::Area(area), key);
        }
    }

    /// The areas that are attached, or that the database still has LSAs of.
    fn known_areas(&self) -> BTreeSet<AreaId> {
        let stored = self
            .database
            .scopes()
            .into_iter()
            .filter_map(|scope| if let Scope::Area(area) = scope { Some(area) } else { None });
        stored.chain(self.root.areas.keys().copied()).collect()
    }

    fn area_options(&self, area: AreaId) -> Options {
        Options::default().with(Options::EXTERNAL, self.config.area(area).r#type == crate::config::AreaType::Normal)
    }
}
