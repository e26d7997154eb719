//! `max-prefixes`: which of a source's routes are redistributed while it has more than its limit.

use ipnet::IpNet;
use std::collections::{BTreeMap, BTreeSet};

/// A route keeps its place for as long as it lasts, so a leak pushes out none that came before it.
#[derive(Clone, Default)]
struct Quota {
    limit: usize,
    admitted: BTreeSet<IpNet>,
    waiting: BTreeSet<IpNet>,
}

/// By the source's key under `redistribute`.
#[derive(Clone, Default)]
pub struct Quotas(BTreeMap<String, Quota>);

impl Quotas {
    /// `claim` is the source of a route that is to be redistributed, if that has a limit. Returns whether it may be.
    pub fn admit(&mut self, prefix: IpNet, claim: Option<(&str, u32)>) -> bool {
        for quota in self.0.values_mut() {
            quota.admitted.remove(&prefix);
            quota.waiting.remove(&prefix);
        }
        let Some((source, limit)) = claim else { return true };
        let quota = self.0.entry(source.to_owned()).or_default();
        quota.limit = limit as usize;
        let has_room = quota.admitted.len() < quota.limit;
        if has_room { &mut quota.admitted } else { &mut quota.waiting }.insert(prefix);
        has_room
    }

    /// A route that waits although there is room for it.
    pub fn next_in_line(&self) -> Option<IpNet> {
        self.0
            .values()
            .filter(|quota| quota.admitted.len() < quota.limit)
            .find_map(|quota| quota.waiting.first().copied())
    }

    /// Admits the route that is next in line, and returns it.
    pub fn admit_next(&mut self) -> Option<IpNet> {
        let mut open = self.0.values_mut().filter(|quota| quota.admitted.len() < quota.limit);
        open.find_map(|quota| quota.waiting.pop_first().inspect(|prefix| _ = quota.admitted.insert(*prefix)))
    }

    /// Of each source that has routes waiting, or else just this one.
    pub fn hindrances(&self, only: Option<IpNet>) -> impl Iterator<Item = String> {
        let waits =
            move |quota: &Quota| only.map_or(!quota.waiting.is_empty(), |prefix| quota.waiting.contains(&prefix));
        self.0.iter().filter(move |(_, quota)| waits(quota)).map(move |(source, quota)| {
            let what = only.map_or("further routes are".to_owned(), |prefix| format!("{prefix} is"));
            format!("redistribute {source}: {what} not advertised, as `max-prefixes` is {}", quota.limit)
        })
    }
}
