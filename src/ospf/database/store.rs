//! Every LSA that the router holds, found by scope and key, or by the prefix that it is about.

use super::dense_map::DenseMap;
use super::scope::Scope;
use crate::net::{RouterId, Time};
use crate::ospf::wire::{Body, LsAge, LsType, Lsa, LsaHeader, LsaKey, RouterLsa, Version, subject, usual_id};
use ipnet::IpNet;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::{Bound, RangeInclusive};
use std::time::Duration;

#[derive(Clone, Debug)]
pub struct Entry {
    /// With the age that it had when installed.
    pub lsa: Lsa,
    pub installed: Time,
    /// When any instance of the LSA was last sent; [`Time::START`] if none was.
    last_sent: Time,
    /// It arrived by flooding, not in answer to a request, so MinLSArrival applies to its successor.
    flooded: bool,
    /// Its contents differ from those of the instance before it (§13.2).
    changed: bool,
}

impl Entry {
    /// The first instance of an LSA, made here.
    pub fn new(lsa: Lsa, installed: Time) -> Self {
        Self { lsa, installed, last_sent: Time::START, flooded: false, changed: true }
    }

    /// The instance that replaces `held`, the one in the database (§13.2).
    pub fn succeeding(held: Option<&Self>, lsa: Lsa, now: Time, flooded: bool) -> Self {
        let changed = held.map_or(lsa.age != LsAge::MAX, |old| old.lsa.differs_from(&lsa));
        let last_sent = held.map_or(Time::START, |old| old.last_sent);
        Self { lsa, installed: now, last_sent, flooded, changed }
    }

    /// Whether it is more than a refresh of the instance before it.
    pub fn is_change(&self) -> bool {
        self.changed
    }

    /// §13 (5a): whether it arrived by flooding less than `span` ago.
    pub fn flooded_within(&self, span: Duration, now: Time) -> bool {
        self.flooded && now - self.installed < span
    }

    pub fn age(&self, now: Time) -> LsAge {
        self.lsa.age.plus((now - self.installed).as_secs())
    }

    pub fn current(&self, now: Time) -> Lsa {
        self.lsa.at_age(self.age(now))
    }

    pub fn header(&self, now: Time) -> LsaHeader {
        LsaHeader { age: self.age(now), ..self.lsa.header() }
    }

    pub fn reaches(&self, age: LsAge) -> Time {
        self.installed + Duration::from_secs(age.seconds().saturating_sub(self.lsa.age.seconds()).into())
    }

    /// An LSA that ages out is installed again at MaxAge, so this needs no clock.
    pub fn is_live(&self) -> bool {
        self.lsa.age != LsAge::MAX
    }

    pub fn sent_within(&self, span: Duration, now: Time) -> bool {
        self.last_sent != Time::START && now - self.last_sent < span
    }
}

#[derive(Clone, Debug, Default)]
struct Table {
    entries: DenseMap<LsaKey, Entry>,
    /// The LSAs that cannot be found by their ID: in OSPFv2 the few whose ID has host bits set (Appendix E).
    renamed: BTreeSet<(IpNet, LsaKey)>,
}

#[derive(Clone, Debug, Default)]
pub struct Database {
    tables: BTreeMap<Scope, Table>,
    count: usize,
    bytes: usize,
}

fn renamed(lsa: &Lsa) -> Option<(IpNet, LsaKey)> {
    subject(lsa).map(|prefix| (prefix, lsa.key())).filter(|(prefix, key)| usual_id(*prefix) != key.id)
}

fn keys(ls_type: LsType, ids: RangeInclusive<u32>) -> RangeInclusive<LsaKey> {
    let key = |id, router| LsaKey { ls_type, id, advertising_router: RouterId(router) };
    key(*ids.start(), 0)..=key(*ids.end(), u32::MAX)
}

impl Database {
    pub fn count(&self) -> usize {
        self.count
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn scopes(&self) -> Vec<Scope> {
        self.tables.keys().copied().collect()
    }

    pub fn get(&self, scope: Scope, key: LsaKey) -> Option<&Entry> {
        self.tables.get(&scope)?.entries.get(key)
    }

    /// A copy of an LSA, aged by `transmit_delay` seconds. The database notes that it was sent now.
    pub fn copy_for_sending(&mut self, now: Time, scope: Scope, key: LsaKey, transmit_delay: u64) -> Option<Lsa> {
        let entry = self.tables.get_mut(&scope)?.entries.get_mut(key)?;
        entry.last_sent = now.max(Time::START + Duration::from_micros(1));
        Some(entry.lsa.at_age(entry.age(now).plus(transmit_delay)))
    }

    /// The copy of a live LSA at MaxAge, which flushes it when flooded (§14.1).
    pub fn copy_for_flushing(&self, scope: Scope, key: LsaKey) -> Option<Lsa> {
        self.get(scope, key).filter(|entry| entry.is_live()).map(|entry| entry.lsa.at_age(LsAge::MAX))
    }

    pub fn insert(&mut self, scope: Scope, entry: Entry) -> Option<Entry> {
        let table = self.tables.entry(scope).or_default();
        let (size, name) = (entry.lsa.size(), renamed(&entry.lsa));
        let old = table.entries.insert(entry.lsa.key(), entry);
        if let Some(name) = old.as_ref().and_then(|old| renamed(&old.lsa)) {
            table.renamed.remove(&name);
        }
        table.renamed.extend(name);
        self.count += usize::from(old.is_none());
        self.bytes = self.bytes + size - old.as_ref().map_or(0, |old| old.lsa.size());
        old
    }

    pub fn remove(&mut self, scope: Scope, key: LsaKey) -> Option<Entry> {
        let table = self.tables.get_mut(&scope)?;
        let old = table.entries.remove(key)?;
        if let Some(name) = renamed(&old.lsa) {
            table.renamed.remove(&name);
        }
        self.count -= 1;
        self.bytes -= old.lsa.size();
        Some(old)
    }

    pub fn remove_scope(&mut self, scope: Scope) {
        for (_, entry) in self.tables.remove(&scope).unwrap_or_default().entries.iter_from(Bound::Unbounded) {
            self.count -= 1;
            self.bytes -= entry.lsa.size();
        }
    }

    /// Every LSA in order, starting after `position`, so that a long walk can be done in slices.
    pub fn after(&self, position: Option<(Scope, LsaKey)>) -> impl Iterator<Item = (Scope, LsaKey, &Entry)> {
        let first = position.map_or(Bound::Unbounded, |(scope, _)| Bound::Included(scope));
        self.tables.range((first, Bound::Unbounded)).flat_map(move |(&scope, table)| {
            let start =
                position.filter(|(at, _)| *at == scope).map_or(Bound::Unbounded, |(_, key)| Bound::Excluded(key));
            table.entries.iter_from(start).map(move |(key, entry)| (scope, key, entry))
        })
    }

    /// The LSAs of one scope in order, starting after `position`.
    pub fn scope_after(&self, scope: Scope, position: Option<LsaKey>) -> impl Iterator<Item = (LsaKey, &Entry)> {
        self.scope_from(scope, position.map_or(Bound::Unbounded, Bound::Excluded))
    }

    fn scope_from(&self, scope: Scope, start: Bound<LsaKey>) -> impl Iterator<Item = (LsaKey, &Entry)> {
        self.tables.get(&scope).into_iter().flat_map(move |table| table.entries.iter_from(start))
    }

    fn live_in(&self, scope: Scope, range: RangeInclusive<LsaKey>) -> impl Iterator<Item = &Lsa> {
        let entries =
            self.scope_from(scope, Bound::Included(*range.start())).take_while(move |(key, _)| key <= range.end());
        entries.filter(|(_, entry)| entry.is_live()).map(|(_, entry)| &entry.lsa)
    }

    /// The LSAs of a type that the routing calculation may use.
    pub fn live(&self, scope: Scope, ls_type: LsType) -> impl Iterator<Item = &Lsa> {
        self.live_in(scope, keys(ls_type, 0..=u32::MAX))
    }

    pub fn live_with_id(&self, scope: Scope, ls_type: LsType, id: u32) -> impl Iterator<Item = &Lsa> {
        self.live_in(scope, keys(ls_type, id..=id))
    }

    /// The usable type 4 summaries about an AS boundary router.
    pub fn live_for_boundary(&self, scope: Scope, router: RouterId) -> impl Iterator<Item = &Lsa> {
        self.live_for(scope, LsType::ASBR_SUMMARY, std::net::IpAddr::V4(router.into()).into())
    }

    /// A router's usable router-LSAs. In OSPFv3 it may have several, under any IDs.
    pub fn live_of_router(&self, scope: Scope, version: Version, router: RouterId) -> impl Iterator<Item = &Lsa> {
        let ids = if version == Version::Two { router.0..=router.0 } else { 0..=u32::MAX };
        self.live_in(scope, keys(LsType::ROUTER, ids)).filter(move |lsa| lsa.key().advertising_router == router)
    }

    /// What those say, taken together (RFC 5340 §4.8.1).
    pub fn router(&self, scope: Scope, version: Version, router: RouterId) -> Option<RouterLsa> {
        let body = |lsa: &Lsa| if let Ok(Body::Router(body)) = lsa.body() { Some(body) } else { None };
        let parts = self.live_of_router(scope, version, router).filter_map(body);
        parts.reduce(|first, next| RouterLsa { links: [first.links, next.links].concat(), ..first })
    }

    /// The usable LSAs of a type that are about `prefix`.
    pub fn live_for(&self, scope: Scope, ls_type: LsType, prefix: IpNet) -> impl Iterator<Item = &Lsa> {
        let plain = self.live_with_id(scope, ls_type, usual_id(prefix)).filter(move |lsa| subject(lsa) == Some(prefix));
        let (first, last) = keys(ls_type, 0..=u32::MAX).into_inner();
        let renamed = self.tables.get(&scope).into_iter().flat_map(move |table| {
            table.renamed.range((prefix, first)..=(prefix, last)).filter_map(|(_, key)| table.entries.get(*key))
        });
        plain.chain(renamed.filter(|entry| entry.is_live()).map(|entry| &entry.lsa))
    }
}
