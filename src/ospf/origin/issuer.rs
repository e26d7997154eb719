//! Turns the contents that we want advertised into instances of LSAs: sequence numbers (§12.1.6), MinLSInterval
//! (§12.4), Link State IDs (Appendix E), and our own LSAs coming back (§13.4).

use super::view::View;
use crate::net::{Time, earliest};
use crate::ospf::backlog::{Backlog, Subject};
use crate::ospf::database::{Position, Scope};
use crate::ospf::wire::{
    Body, Grace, LsType, Lsa, LsaKey, Options, SequenceNumber, Version, choose_id, choose_unused_id, destination,
};
use ipnet::IpNet;
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

/// How long the sequence number of a removed LSA is kept, in case a distant router still holds it.
const RETIREMENT: Duration = Duration::from_secs(60);

/// How long a prefix that found no Link State ID waits for its next try.
const RETRY: Duration = Duration::from_secs(30);

#[derive(Debug, Default)]
pub struct Issuer {
    /// New instances that have yet to be flooded and installed.
    issued: VecDeque<(Scope, Lsa)>,
    /// Our LSAs of which the database holds an instance that we did not make, each with when we last made one.
    foreign: BTreeMap<Position, Option<Time>>,
    /// What must be reviewed later, mostly because MinLSInterval has not passed.
    deferred: BTreeSet<(Time, Subject)>,
    /// The prefixes that have found no Link State ID, by their next try. Nothing waits for them.
    unnamed: BTreeSet<(Time, IpNet)>,
    /// The sequence numbers of removed LSAs: the recent ones, and those about to be forgotten.
    retired: [BTreeMap<Position, SequenceNumber>; 2],
    next_forgetting: Option<Time>,
    /// False until there is a summary or an external of ours, which saves looking for one.
    names_prefixes: bool,
}

impl Issuer {
    pub fn poll_issued(&mut self) -> Option<(Scope, Lsa)> {
        self.issued.pop_front()
    }

    pub fn names_prefixes(&self) -> bool {
        self.names_prefixes
    }

    pub fn deadline(&self) -> Option<Time> {
        earliest([
            self.deferred.first().map(|(at, _)| *at),
            self.unnamed.first().map(|(at, _)| *at),
            self.next_forgetting,
        ])
    }

    pub fn is_idle(&self) -> bool {
        self.deferred.is_empty()
    }

    pub fn retire(&mut self, now: Time, position: Position, sequence: SequenceNumber) {
        self.foreign.remove(&position);
        self.retired[0].insert(position, sequence);
        self.next_forgetting.get_or_insert(now + RETIREMENT);
    }

    /// Hands back the work whose wait is over.
    pub fn release(&mut self, now: Time, backlog: &mut Backlog) {
        const MOST: usize = 4096;
        for _ in 0..MOST {
            let Some((_, subject)) = self.deferred.first().copied().filter(|(at, _)| *at <= now) else { break };
            self.deferred.pop_first();
            backlog.note(subject);
        }
        backlog.note_prefixes(self.unnamed.extract_if(.., |(at, _)| *at <= now).map(|(_, prefix)| prefix));
        if self.next_forgetting.take_if(|at| *at <= now).is_some() {
            self.retired[1] = std::mem::take(&mut self.retired[0]);
            self.next_forgetting = (!self.retired[1].is_empty()).then_some(now + RETIREMENT);
        }
    }

    /// Makes the database hold these contents, as soon as MinLSInterval allows.
    pub fn originate(&mut self, view: View<'_>, position: Position, options: Options, body: &Body, subject: Subject) {
        let (now, body) = (view.now, &Lsa::encode_body(view.version(), body, options));
        let held = view.database.get(position.0, position.1);
        let foreign = self.foreign.get(&position).copied();
        let agrees = held.is_some_and(|entry| entry.is_live() && entry.lsa.says(options, body));
        if agrees && foreign.is_none() {
            return;
        }
        let interval = Duration::from_millis(view.config.min_ls_interval_ms.into());
        let allowed = foreign.unwrap_or(held.map(|entry| entry.installed)).map_or(now, |last| last + interval);
        let issued = allowed <= now && self.issue(view, position, options, body);
        if !issued {
            self.deferred.insert((if allowed > now { allowed } else { now + interval }, subject));
        }
    }

    /// Makes the next instance. Returns false if the sequence must wrap first (§12.1.6).
    fn issue(&mut self, view: View<'_>, position: Position, options: Options, body: &[u8]) -> bool {
        let (scope, key) = position;
        let retired = self.retired.iter().find_map(|retired| retired.get(&position));
        let next = match view.database.get(scope, key) {
            Some(entry) => entry.lsa.header().sequence.next(),
            None => retired.and_then(|last| last.next()).or(Some(SequenceNumber::INITIAL)),
        };
        self.foreign.remove(&position);
        match next {
            Some(sequence) => self.issued.push_back((scope, Lsa::new(view.version(), key, options, sequence, body))),
            None => self.flush(view, scope, key),
        }
        next.is_some()
    }

    /// §12.4 (1).
    pub fn refresh(&mut self, view: View<'_>, backlog: &mut Backlog, scope: Scope, key: LsaKey) {
        // An instance that we did not make is about to be replaced or flushed anyway.
        let Some(entry) = view.database.get(scope, key).filter(|_| !self.foreign.contains_key(&(scope, key))) else {
            return;
        };
        let lsa = entry.lsa.clone();
        match Subject::of(&lsa) {
            None => self.flush(view, scope, key),
            Some(_) if self.issue(view, (scope, key), lsa.header().options, lsa.body_bytes()) => {}
            Some(subject) => backlog.note(subject),
        }
    }

    /// Flushes our LSAs of a type in a scope, but for those that are `wanted`.
    pub fn flush_others(&mut self, view: View<'_>, scope: Scope, ls_type: LsType, wanted: impl Fn(LsaKey) -> bool) {
        let keys = view.database.live(scope, ls_type).map(Lsa::key);
        for key in Vec::from_iter(keys.filter(|key| key.advertising_router == view.router_id && !wanted(*key))) {
            self.flush(view, scope, key);
        }
    }

    fn flush(&mut self, view: View<'_>, scope: Scope, key: LsaKey) {
        self.issued.extend(view.database.copy_for_flushing(scope, key).map(|lsa| (scope, lsa)));
    }

    /// §13.4: a newer instance of one of our LSAs has been installed, over one made at `replaced`.
    pub fn receive_own(
        &mut self,
        view: View<'_>,
        backlog: &mut Backlog,
        scope: Scope,
        key: LsaKey,
        replaced: Option<Time>,
    ) {
        let subject = view.database.get(scope, key).and_then(|entry| Subject::of(&entry.lsa));
        match subject.filter(|_| key.advertising_router == view.router_id) {
            Some(subject) => {
                self.foreign.entry((scope, key)).or_insert(replaced);
                self.names_prefixes |= matches!(subject, Subject::Prefix(_));
                backlog.note(subject);
            }
            // RFC 3623 §2 (1): our grace-LSA stays.
            None if view.is_restarting && Grace::is_named_by(key) => {}
            None => self.flush(view, scope, key),
        }
    }

    /// Makes `wanted` our only LSA of this type and scope about `prefix`.
    pub fn advertise(
        &mut self,
        view: View<'_>,
        scope: Scope,
        ls_type: LsType,
        prefix: IpNet,
        wanted: Option<(Options, Body)>,
    ) {
        let wanted = wanted.filter(|_| !view.phase.is_withdrawn());
        self.names_prefixes |= wanted.is_some();
        if !self.names_prefixes {
            return;
        }
        let keys = view.database.live_for(scope, ls_type, prefix).map(Lsa::key);
        let mut ours: Vec<LsaKey> = keys.filter(|key| key.advertising_router == view.router_id).collect();
        if let Some((options, body)) = wanted {
            match ours.pop().or_else(|| Self::choose_key(view, scope, ls_type, prefix)) {
                Some(key) => self.originate(view, (scope, key), options, &body, Subject::Prefix(prefix)),
                None => {
                    tracing::warn!(
                        "{prefix} is not advertised: longer prefixes hold every Link State ID that it could have"
                    );
                    self.unnamed.retain(|(_, other)| *other != prefix);
                    self.unnamed.insert((view.now + RETRY, prefix));
                }
            }
        }
        ours.into_iter().for_each(|key| self.flush(view, scope, key));
    }

    fn choose_key(view: View<'_>, scope: Scope, ls_type: LsType, prefix: IpNet) -> Option<LsaKey> {
        let key = |id| LsaKey { ls_type, id, advertising_router: view.router_id };
        let holder = |id| {
            view.database.get(scope, key(id)).filter(|entry| entry.is_live()).and_then(|entry| destination(&entry.lsa))
        };
        match view.version() {
            Version::Two => choose_id(prefix, holder).map(key),
            Version::Three(_) => choose_unused_id(prefix, |id| holder(id).is_none()).map(key),
        }
    }
}
