//! What the policies make of a prefix: for `explain`, and for `reload --dry-run` with a configuration that is not running.

use super::Router;
use super::quotas::Quotas;
use crate::config::{Changes, Config, OspfConfig, Policy, Ruling};
use crate::net::{AreaId, Route, Time};
use crate::ospf::Import;
use crate::ospf::database::Position;
use crate::ospf::wire::destination;
use ipnet::IpNet;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

const SLICE: usize = 256;
/// For each kind of change. The others are only counted.
const MOST_LISTED: usize = 50;

/// A policy's word on a route.
pub struct Judgement<'a> {
    /// The key that names the policy, without the instance's.
    pub key: String,
    pub policy: &'a Policy,
    pub ruling: Ruling<'a>,
}

/// What an instance does with a prefix.
struct Effects<'a> {
    installed: Option<Arc<Route>>,
    summarized_into: Vec<AreaId>,
    judgements: Vec<Judgement<'a>>,
}

impl Router {
    fn effects<'a>(&'a self, now: Time, slot: u8, config: &'a OspfConfig, prefix: IpNet) -> Effects<'a> {
        let (ospf, mut judgements) = (&self.instances[&slot].ospf, Vec::new());
        let mut note = |key: String, policy, ruling| judgements.push(Judgement { key, policy, ruling });
        let (root, learned) = (ospf.calculation().root(), ospf.learned_route(config, prefix));
        let ruling = learned.as_ref().and_then(|route| root.install_ruling(config, prefix, route));
        config.install.iter().zip(ruling).for_each(|(policy, ruling)| note("install".to_owned(), policy, ruling));
        let summarized_into = ospf.summarized_into(now, config, prefix, |area, key, policy, ruling| {
            note(format!("areas.{area}.{key}"), policy, ruling)
        });
        let claim = self.claim(slot, config, prefix);
        if let Some((claim, (policy, ruling))) =
            claim.as_ref().and_then(|it| Some((it, it.rule.policy.as_ref().zip(it.ruling)?)))
        {
            note(format!("redistribute.{}", claim.source), policy, ruling);
        }
        self.condition(slot, config, prefix)
            .inspect(|(policy, ruling)| note("default-route".to_owned(), policy, *ruling));
        let installed = learned.and_then(|route| root.installed(config, prefix, route.into()));
        Effects { installed, summarized_into, judgements }
    }

    /// Of the instance in this slot.
    pub fn judgements(&self, now: Time, slot: u8, prefix: IpNet) -> Vec<Judgement<'_>> {
        self.effects(now, slot, self.instances[&slot].ospf.config(), prefix).judgements
    }
}

#[derive(Clone, Copy)]
enum Cursor {
    /// How many of the calculation's own prefixes have been seen.
    Networks(usize),
    Database(Option<Position>),
    Rib(Option<IpNet>),
}

/// A walk that compares each running instance with its successor. The topology is taken to stay as it is.
pub struct Preview {
    config: Arc<Config>,
    /// The instances that are left, by slot.
    slots: Vec<u8>,
    cursor: Cursor,
    /// The prefixes of the present instance that have been listed.
    seen: BTreeSet<IpNet>,
    /// What the successor's default would be set to by the first route that meets its condition.
    met: Option<(IpNet, Changes)>,
    /// Those of the present instance, as the successor would leave them.
    quotas: Option<Quotas>,
    /// The externals that would wait for room, unless some is left at the end.
    displaced: BTreeSet<IpNet>,
    /// By what would be done, and where: the first prefixes, and how many there are.
    found: BTreeMap<(&'static str, String), (Vec<IpNet>, usize)>,
}

fn verb<T: PartialEq>(
    old: Option<T>,
    new: Option<T>,
    [comes, goes, changes]: [&'static str; 3],
) -> Option<&'static str> {
    (old != new).then(|| {
        if old.is_none() {
            comes
        } else if new.is_none() {
            goes
        } else {
            changes
        }
    })
}

const EXTERNAL: [&str; 3] = ["advertise the external", "withdraw the external", "change the external"];

impl Preview {
    pub fn new(router: &Router, config: Arc<Config>) -> Self {
        let slots = router.instances.keys().rev().copied().collect();
        Self {
            config,
            slots,
            cursor: Cursor::Networks(0),
            seen: BTreeSet::new(),
            met: None,
            quotas: None,
            displaced: BTreeSet::new(),
            found: BTreeMap::new(),
        }
    }

    fn note(&mut self, verb: &'static str, place: String, prefix: IpNet) {
        let (listed, count) = self.found.entry((verb, place)).or_default();
        listed.extend((listed.len() < MOST_LISTED).then_some(prefix));
        *count += 1;
    }

    fn compare(&mut self, router: &Router, now: Time, slot: u8, new: &OspfConfig, prefix: IpNet) {
        let set = router.condition(slot, new, prefix).and_then(|(_, ruling)| ruling.permit());
        if let Some(set) = set.filter(|_| self.met.as_ref().is_none_or(|(first, _)| prefix < *first)) {
            self.met = Some((prefix, set.clone()));
        }
        let [old, new] =
            [router.instances[&slot].ospf.config(), new].map(|config| router.effects(now, slot, config, prefix));
        let mut changes = Vec::from_iter(
            verb(old.installed, new.installed, ["install", "remove", "change"]).map(|it| (it, String::new())),
        );
        for (from, other, verb, word) in [
            (&new.summarized_into, &old.summarized_into, "advertise the summary", "into"),
            (&old.summarized_into, &new.summarized_into, "withdraw the summary", "from"),
        ] {
            changes.extend(
                from.iter().filter(|area| !other.contains(area)).map(|area| (verb, format!(" {word} area {area}"))),
            );
        }
        if !changes.is_empty() && self.seen.insert(prefix) {
            changes.into_iter().for_each(|(verb, place)| self.note(verb, place, prefix));
        }
    }

    /// The external that the instance advertises for a prefix now, and the one that `new` asks for.
    fn imports(router: &Router, slot: u8, new: &OspfConfig, prefix: IpNet) -> [Option<Import>; 2] {
        let ospf = &router.instances[&slot].ospf;
        let [old, new] = [ospf.config(), new].map(|config| router.claim(slot, config, prefix)?.import());
        [old.filter(|_| ospf.imports(prefix)), new]
    }

    /// Call it for each prefix in the RIB's order, in which a reload fills the quotas too.
    fn compare_external(&mut self, router: &Router, slot: u8, new: &OspfConfig, prefix: IpNet) {
        let quotas = self.quotas.get_or_insert_with(|| router.instances[&slot].quotas.clone());
        let limit = router.claim(slot, new, prefix).and_then(|claim| claim.limit());
        let [old, import] = Self::imports(router, slot, new, prefix);
        if quotas.admit(prefix, limit.as_ref().map(|(source, limit)| (&**source, *limit))) {
            verb(old, import, EXTERNAL).inspect(|verb| self.note(verb, String::new(), prefix));
        } else if old.is_some() {
            self.displaced.insert(prefix);
        }
    }

    fn finish_externals(&mut self, router: &Router, slot: u8, new: &OspfConfig) {
        let mut quotas = self.quotas.take().unwrap_or_default();
        while let Some(prefix) = quotas.admit_next() {
            let [old, import] = Self::imports(router, slot, new, prefix);
            verb(old, import, EXTERNAL).inspect(|verb| self.note(verb, String::new(), prefix));
            self.displaced.remove(&prefix);
        }
        std::mem::take(&mut self.displaced)
            .into_iter()
            .for_each(|prefix| self.note(EXTERNAL[1], String::new(), prefix));
    }

    /// Does a slice. Returns whether there is more.
    pub fn step(&mut self, router: &Router, now: Time) -> bool {
        let (Some(&slot), config) = (self.slots.last(), self.config.clone()) else { return false };
        let changed = router
            .instances
            .get(&slot)
            .and_then(|it| Some((it, it.successor(&config).filter(|new| *new != it.ospf.config())?)));
        let Some((named, new)) = changed else { return self.slots.pop().is_some() };
        let (ospf, old) = (&named.ospf, named.ospf.config());
        let (prefixes, next): (Vec<IpNet>, _) = match self.cursor {
            Cursor::Networks(done) => {
                let slice = Vec::from_iter(ospf.calculation().prefixes().skip(done).take(SLICE));
                let next = if slice.is_empty() { Cursor::Database(None) } else { Cursor::Networks(done + SLICE) };
                (slice, Some(next))
            }
            Cursor::Database(position) => {
                let slice = Vec::from_iter(ospf.database().after(position).take(SLICE));
                let next =
                    slice.last().map_or(Cursor::Rib(None), |(scope, key, _)| Cursor::Database(Some((*scope, *key))));
                (slice.iter().filter_map(|(.., entry)| destination(&entry.lsa)).collect(), Some(next))
            }
            Cursor::Rib(position) => {
                let slice = Vec::from_iter(router.rib.after(position).take(SLICE).map(|(prefix, _)| prefix));
                slice.iter().for_each(|prefix| self.compare_external(router, slot, new, *prefix));
                let next = slice.last().map(|last| Cursor::Rib(Some(*last)));
                (slice, next)
            }
        };
        prefixes.into_iter().for_each(|prefix| self.compare(router, now, slot, new, prefix));
        self.cursor = next.unwrap_or(Cursor::Networks(0));
        if next.is_none() {
            self.finish_externals(router, slot, new);
            let met = self.met.take().map(|(_, set)| set);
            let defaults = (
                router.default_import(slot, old, named.conditions.values().next()),
                router.default_import(slot, new, met.as_ref()),
            );
            verb(defaults.0, defaults.1, EXTERNAL).inspect(|verb| self.note(verb, String::new(), new.default_prefix()));
            self.seen.clear();
            self.slots.pop();
        }
        true
    }

    /// Such as `remove 10.0.0.0/8`.
    pub fn lines(self) -> Vec<String> {
        let mut lines = Vec::new();
        for ((verb, place), (listed, count)) in self.found {
            lines.extend(listed.iter().map(|prefix| format!("{verb} {prefix}{place}")));
            lines.extend(
                (count > listed.len()).then(|| format!("{verb}{place}: {} more prefixes", count - listed.len())),
            );
        }
        lines
    }
}
