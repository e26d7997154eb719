//! What is out of date: the routes to calculate again, and our LSAs to review (§16.5, §16.6).
//!
//! The calculation and origination add to the backlog, and the instance works it off in slices.

use super::database::{Database, Scope};
use super::wire::{LsType, Lsa, LsaKey, destination, router_information};
use crate::net::{PrefixQueue, RouterId};
use ipnet::IpNet;
use std::collections::BTreeMap;

/// Prefixes looked at in one go: about a millisecond.
pub const SLICE: usize = 512;

/// Something that can be out of date, with the LSAs of ours that depend on it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Subject {
    /// Our router- and network-LSAs, and in OSPFv3 our link- and intra-area-prefix-LSAs.
    Links,
    /// The paths to AS boundary routers and forwarding addresses, and our type 4 summaries.
    Boundaries,
    /// The route to one prefix, and our summaries and externals for it.
    Prefix(IpNet),
}

impl Subject {
    pub fn of(lsa: &Lsa) -> Option<Self> {
        match lsa.key().ls_type {
            LsType::ROUTER | LsType::NETWORK | LsType::LINK | LsType::INTRA_AREA_PREFIX => Some(Self::Links),
            LsType::ASBR_SUMMARY => Some(Self::Boundaries),
            _ if lsa.key() == router_information::keys(lsa.version(), lsa.key().advertising_router)[0] => {
                Some(Self::Links)
            }
            _ => destination(lsa).map(Self::Prefix),
        }
    }
}

/// A walk over a table that is too long for one go.
#[derive(Clone, Copy, Debug)]
struct Sweep<T> {
    after: Option<T>,
    /// Another walk was requested during this one. It starts once this one ends, so that constant change
    /// cannot keep the last prefixes from being reached.
    again: bool,
}

impl<T: Copy> Sweep<T> {
    fn request(sweep: Option<Self>) -> Self {
        sweep.map_or(Self { after: None, again: false }, |sweep| Self { again: sweep.after.is_some(), ..sweep })
    }

    /// What is left once a slice has ended at `last`, or has found the table's end.
    fn continued(self, last: Option<T>) -> Option<Self> {
        (last.is_some() || self.again).then_some(Self { after: last, again: self.again && last.is_some() })
    }
}

#[derive(Debug, Default)]
pub struct Backlog {
    links: bool,
    boundaries: bool,
    prefixes: PrefixQueue,
    sweeps: BTreeMap<Scope, Sweep<LsaKey>>,
    imports: Option<Sweep<IpNet>>,
}

impl Backlog {
    pub fn is_pending(&self) -> bool {
        self.links || self.boundaries || !self.prefixes.is_empty() || !self.sweeps.is_empty() || self.imports.is_some()
    }

    pub fn note(&mut self, subject: Subject) {
        match subject {
            Subject::Links => self.links = true,
            Subject::Boundaries => self.boundaries = true,
            Subject::Prefix(prefix) => self.prefixes.insert(prefix),
        }
    }

    pub fn note_prefixes(&mut self, prefixes: impl IntoIterator<Item = IpNet>) {
        self.prefixes.extend(prefixes);
    }

    /// Asks for a look at every prefix that an LSA of this scope names.
    pub fn sweep(&mut self, scope: Scope) {
        self.sweeps.insert(scope, Sweep::request(self.sweeps.get(&scope).copied()));
    }

    pub fn sweep_all(&mut self, database: &Database) {
        database.scopes().into_iter().for_each(|scope| self.sweep(scope));
    }

    /// Asks for a look at every redistributed prefix.
    pub fn sweep_imports(&mut self) {
        self.imports = Some(Sweep::request(self.imports));
    }

    pub fn take_links(&mut self) -> bool {
        std::mem::take(&mut self.links)
    }

    pub fn take_boundaries(&mut self) -> bool {
        std::mem::take(&mut self.boundaries)
    }

    pub fn take_prefix(&mut self) -> Option<IpNet> {
        self.prefixes.pop_first()
    }

    /// The next slice of a sweep. `imports_after` lists the redistributed prefixes that follow a given one.
    pub fn take_swept<I: Iterator<Item = IpNet>>(
        &mut self,
        database: &Database,
        imports_after: impl FnOnce(Option<IpNet>) -> I,
    ) -> Vec<IpNet> {
        let mut prefixes = Vec::new();
        if let Some((scope, sweep)) = self.sweeps.pop_first() {
            // Router- and network-LSAs sort first, and are skipped: the shortest-path trees hold their prefixes.
            let start = LsaKey { ls_type: LsType::NETWORK, id: u32::MAX, advertising_router: RouterId(u32::MAX) };
            let slice: Vec<_> = database.scope_after(scope, sweep.after.or(Some(start))).take(SLICE).collect();
            prefixes.extend(slice.iter().filter_map(|(_, entry)| destination(&entry.lsa)));
            let last = slice.get(SLICE - 1).map(|(key, _)| *key);
            self.sweeps.extend(sweep.continued(last).map(|rest| (scope, rest)));
        } else if let Some(sweep) = self.imports {
            prefixes.extend(imports_after(sweep.after).take(SLICE));
            self.imports = sweep.continued(prefixes.get(SLICE - 1).copied());
        }
        prefixes.dedup();
        prefixes
    }
}
