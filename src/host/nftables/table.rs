//! Keeping the table as it should be.
//!
//! A change takes three steps: new chains and sets beside the old ones, then the base chain's jumps to them, and
//! then the removal of the old. In one transaction, a packet could meet a new rule whose set the kernel has yet to fill.

use super::chains::Chains;
use super::dispatch::Writer;
use super::long_lists::LongList;
use super::messages::{self, Hook, message};
use super::meter::{Counters, Meter};
use super::naming::{filter_chain, table_names, version_of, versioned};
use super::policy::{Policy, Ruleset};
use super::rules::{Conditions, Verdict};
use super::session::{Contents, Session, attributes_in};
use super::{guard, logged};
use crate::filter::{Filter, Ledger};
use crate::host::netlink::{Attributes, Netlink, Request};
use crate::host::table;
use std::collections::BTreeMap;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

const FORWARD: &str = "forward";
/// Only a VRF's table has this one.
const PREROUTING: &str = "prerouting";

/// The chains and sets of some filters.
struct Loaded {
    version: u32,
    filters: Vec<Arc<Filter>>,
    /// Their sets may be of an earlier version.
    long_lists: Vec<LongList>,
}

struct InForce {
    ruleset: Ruleset,
    /// Of the chains that lead to the filters.
    version: u32,
    /// What the kernel has refused of it, and why.
    shortfall: Option<String>,
}

pub struct Table {
    served: table::Table,
    meter: Meter,
    name: String,
    session: Session,
    /// Of what others do.
    news: Option<Netlink>,
    loaded: Vec<Loaded>,
    /// `None` if the kernel may hold anything.
    in_force: Option<InForce>,
    /// Whether it may hold chains that nothing leads to.
    is_untidy: bool,
    last_version: u32,
    /// Its rules and flags after the last change.
    summary: (usize, Option<u32>),
    /// What had been counted for each filter by rules that have been replaced.
    earlier: Ledger,
}

impl Table {
    /// Changes nothing yet.
    pub fn new(served: &table::Table) -> Self {
        let ((session, news), [name, _]) = (Session::with_news(), table_names(served));
        Self {
            served: served.clone(),
            meter: Meter::default(),
            name,
            session,
            news,
            loaded: Vec::new(),
            in_force: None,
            is_untidy: false,
            last_version: 0,
            summary: (0, None),
            earlier: Ledger::default(),
        }
    }

    /// Becomes readable when somebody changes any table.
    pub fn news(&self) -> Option<BorrowedFd<'_>> {
        self.news.as_ref().map(Netlink::as_fd)
    }

    /// Returns whether somebody has changed this table. The next [`Self::enforce`] then writes all of it.
    pub fn was_changed(&mut self) -> bool {
        let (Some(news), mut is_named) = (&mut self.news, false) else { return false };
        let is_complete =
            news.notifications(usize::MAX, |message| is_named |= attributes_in(&self.name, message).is_some());
        let is_changed = is_named || (!is_complete && self.read_summary() != self.summary);
        if is_changed {
            self.loaded.clear();
        }
        is_changed && self.in_force.take().is_some_and(|it| !it.ruleset.is_empty())
    }

    fn read_summary(&mut self) -> (usize, Option<u32>) {
        (self.session.dump(&self.name, messages::GET_RULE, |_| Some(())).len(), self.session.flags(&self.name))
    }

    fn is_ours(&mut self, name: &str) -> bool {
        self.session.contents(name).chains.iter().any(|chain| version_of(chain).is_some())
    }

    /// Settles on a table that is crowfly's or does not exist, and wakes it. Returns a version that nothing in it has.
    fn claim(&mut self) -> io::Result<u32> {
        let own = [self.name.clone()].into_iter().chain(table_names(&self.served)).find(|name| self.is_ours(name));
        let name =
            own.or_else(|| table_names(&self.served).into_iter().find(|name| self.session.flags(name).is_none()));
        let taken =
            || io::Error::other(format!("the tables {} are somebody else's", table_names(&self.served).join(" and ")));
        self.name = name.ok_or_else(taken)?;
        if self.session.flags(&self.name).is_some_and(|flags| flags != 0) {
            self.session.commit(vec![messages::table(&self.name, 0)])?;
        }
        let Contents { chains, sets } = self.session.contents(&self.name);
        let used = Vec::from_iter(chains.iter().chain(&sets).filter_map(|name| version_of(name)));
        let mut later = (self.last_version % u32::from(u16::MAX) + 1..u32::MAX).filter(|it| !used.contains(it));
        (self.last_version, self.is_untidy) = (later.next().unwrap_or(1), true);
        Ok(self.last_version)
    }

    /// Adds chains and sets that nothing leads to yet. The first request must make a chain, which marks the table.
    fn add(&mut self, mut requests: Vec<Request>) -> io::Result<()> {
        requests.insert(0, messages::table(&self.name, 0));
        let outcome = self.session.commit_in_parts(requests);
        self.summary = self.read_summary();
        outcome
    }

    /// Gives the kernel these filters, which may take long, without any packet meeting them.
    pub fn load(&mut self, filters: &[Arc<Filter>]) -> io::Result<()> {
        let is_loaded = filters.is_empty() || self.loaded.iter().any(|loaded| loaded.filters == filters);
        if is_loaded { Ok(()) } else { self.changing(|table| table.version_with(filters)).map(drop) }
    }

    /// Loads the filters unless it has them.
    fn version_with(&mut self, filters: &[Arc<Filter>]) -> io::Result<u32> {
        match self.loaded.iter().find(|loaded| loaded.filters == filters) {
            Some(loaded) => return Ok(loaded.version),
            None if filters.is_empty() => return Ok(0),
            None => {}
        }
        let version = self.claim()?;
        let held = Vec::from_iter(self.loaded.iter().rev().flat_map(|loaded| loaded.long_lists.clone()));
        let mut chains = Chains::new(&self.name, version, &held, logged::group_of(&self.served));
        filters.iter().for_each(|filter| chains.add(filter));
        let (requests, long_lists) = (chains.requests, chains.used);
        self.add(requests)?;
        self.loaded.push(Loaded { version, filters: filters.to_vec(), long_lists });
        Ok(version)
    }

    /// Has a base chain jump to `entry` alone.
    fn attach(&self, chain: &str, hook: Hook, entry: &str) -> Vec<Request> {
        let jump = Conditions::default().rule(&self.name, chain, Verdict::Jump(entry), None);
        let unmarking = (hook == guard::filter_hook(&self.served)).then(|| guard::unmarking(&self.name, chain));
        let base = [messages::base_chain(&self.name, chain, hook), messages::flush(&self.name, chain), jump];
        base.into_iter().chain(unmarking).collect()
    }

    /// A chain cannot change its hook or its priority. Another does its work while it is deleted to be made again.
    fn clear_hook(&mut self, chain: &str, hook: Hook, entry: &str) -> io::Result<()> {
        let is_elsewhere =
            |it: Attributes<'_>| (it.text(messages::CHAIN_NAME)? == chain && Hook::of(it) != Some(hook)).then_some(());
        if self.session.dump(&self.name, messages::GET_CHAIN, is_elsewhere).is_empty() {
            return Ok(());
        }
        let stand_in = versioned(self.claim()?, chain);
        self.session.commit(self.attach(&stand_in, hook, entry))?;
        self.session.commit(Contents { chains: vec![chain.to_owned()], sets: Vec::new() }.removal(&self.name))
    }

    /// Returns the version of the chains that lead to the filters.
    fn switch_to(&mut self, ruleset: &Ruleset) -> io::Result<u32> {
        if ruleset.is_empty() {
            guard::remove(&mut self.session, &self.served)?;
            return self.delete_tables(|_| true).map(|()| 0);
        }
        let filters =
            ruleset.policies().map(|policy| self.version_with(&policy.filters)).collect::<io::Result<Vec<_>>>()?;
        let (version, is_vrf) = (self.claim()?, self.served.vrf.is_some());
        let mut writer = Writer::new(&self.name, version, is_vrf);
        let forward = writer.chain("routed");
        let prerouting = is_vrf.then(|| writer.chain("arriving"));
        let own = writer.policy("", &ruleset.policy, filters[0]);
        let changing = writer.concerning(&ruleset.changing);
        let beside = Vec::from_iter(ruleset.beside.iter().zip(1..).map(|(policy, place)| {
            (writer.policy(&format!("beside{place}."), policy, filters[place]), changing.clone())
        }));
        for (entries, whose) in [(own, vec![Conditions::default()])].into_iter().chain(beside) {
            for conditions in whose {
                writer.rule(
                    prerouting.as_ref().unwrap_or(&forward),
                    conditions.clone(),
                    Verdict::Jump(&entries.sources),
                );
                entries
                    .filters
                    .iter()
                    .for_each(|chain| writer.rule(&forward, conditions.clone(), Verdict::Jump(chain)));
            }
        }
        self.add(writer.requests)?;
        let arriving =
            prerouting.map(|entry| (PREROUTING, Hook { number: libc::NF_INET_PRE_ROUTING, priority: 0 }, entry));
        let mut jumps = Vec::new();
        for (chain, hook, entry) in [(FORWARD, guard::filter_hook(&self.served), forward)].into_iter().chain(arriving) {
            self.clear_hook(chain, hook, &entry)?;
            jumps.extend(self.attach(chain, hook, &entry));
        }
        self.session.commit(jumps).map(|()| version)
    }

    /// Makes this what packets meet. Each meets the old or the new. If the kernel cannot check sources, it has the rest.
    pub fn enforce(&mut self, ruleset: Ruleset) -> io::Result<()> {
        if self.in_force.as_ref().is_some_and(|it| it.ruleset == ruleset) {
            return Ok(());
        }
        self.changing(|table| table.put_in_force(ruleset))
    }

    fn put_in_force(&mut self, ruleset: Ruleset) -> io::Result<()> {
        let (version, mut shortfall) = match self.switch_to(&ruleset) {
            Err(error) if ruleset.policies().any(Policy::has_source_checks) => {
                let shortfall = format!("nftables has refused the rules that check sources for the kernel ({error})");
                (self.switch_to(&ruleset.filters_only())?, Some(shortfall))
            }
            version => (version?, None),
        };
        if version != 0
            && let Err(error) = guard::install(&mut self.session, &self.served, &ruleset.policy, version)
        {
            shortfall.get_or_insert(format!("nftables has refused the table that guards against a flush ({error})"));
        }
        (self.in_force, self.summary) = (Some(InForce { ruleset, version, shortfall }), self.read_summary());
        Ok(())
    }

    /// What the kernel has refused of the last ruleset, and why.
    pub fn shortfall(&self) -> Option<&str> {
        self.in_force.as_ref()?.shortfall.as_deref()
    }

    /// Of those that are crowfly's.
    fn delete_tables(&mut self, picks: impl Fn(&str) -> bool) -> io::Result<()> {
        for name in table_names(&self.served).into_iter().filter(|name| picks(name)) {
            if self.is_ours(&name) {
                self.session.commit(vec![message(messages::DELETE_TABLE, 0, &name)])?;
            }
            self.loaded.retain(|_| name != self.name);
        }
        Ok(())
    }

    /// Removes all that is out of every packet's way. If no ruleset is in force, that is only what this run has loaded.
    pub fn tidy(&mut self) {
        if std::mem::take(&mut self.is_untidy) {
            self.changing(Self::remove_stale);
        }
    }

    fn remove_stale(&mut self) {
        let (name, hits) = (self.name.clone(), self.hits());
        let mut stale = if self.is_ours(&name) { self.session.contents(&name) } else { Contents::default() };
        let chains = stale.chains.len();
        if let Some(InForce { ruleset, version, .. }) = &self.in_force {
            let is_used = |loaded: &Loaded| ruleset.policies().any(|policy| policy.filters == loaded.filters);
            self.loaded.retain(is_used);
            let used = Vec::from_iter(self.loaded.iter().map(|loaded| loaded.version).chain([*version]));
            let is_base = |name: &str| name == FORWARD || (name == PREROUTING && self.served.vrf.is_some());
            stale.retain(|name| !is_base(name) && version_of(name).is_none_or(|version| !used.contains(&version)));
            stale.retain(|name| self.loaded.iter().flat_map(|loaded| &loaded.long_lists).all(|list| list.name != name));
            let _ = self.delete_tables(|other| other != name);
        } else {
            let loaded = Vec::from_iter(self.loaded.drain(..).map(|loaded| loaded.version).chain([self.last_version]));
            stale.retain(|name| version_of(name).is_some_and(|version| loaded.contains(&version)));
        }
        let _ = match stale.chains.len() == chains {
            true => self.delete_tables(|other| other == name),
            false => self.session.commit(stale.removal(&name)),
        };
        // What the removed rules had counted is all that is missing now.
        self.earlier = Ledger::default();
        self.earlier = hits.beyond(&self.hits());
        self.summary = self.read_summary();
    }

    /// Where the counters of the filters that the kernel holds lie.
    fn counters(&self) -> Counters {
        let loaded = self.loaded.iter().flat_map(|it| it.filters.iter().map(|filter| (it.version, filter)));
        Counters {
            table: self.name.clone(),
            chains: loaded.map(|(version, filter)| (filter_chain(version, &filter.name), filter.clone())).collect(),
            earlier: self.earlier.clone(),
        }
    }

    fn hits(&mut self) -> Ledger {
        self.counters().read(&mut self.session)
    }

    /// Makes a change, during which the meter shows the hits from before it.
    fn changing<T>(&mut self, change: impl FnOnce(&mut Self) -> T) -> T {
        let earlier = self.hits();
        self.meter.set(Counters { earlier, chains: BTreeMap::new(), ..self.counters() });
        let outcome = change(self);
        self.meter.set(self.counters());
        outcome
    }

    /// For other threads.
    pub fn meter(&self) -> Meter {
        self.meter.clone()
    }
}
