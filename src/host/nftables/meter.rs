//! Reading the hits of the kernel's copy of the filters, from any thread and also while the table is being changed.

use super::chains::MALFORMED;
use super::messages;
use super::session::Session;
use crate::filter::Filter;
use crate::host::netlink::{Attributes, Netlink};
use arc_swap::ArcSwap;
use std::collections::BTreeMap;
use std::sync::Arc;

/// By a filter's name, the packets of each rule and then the malformed ones.
pub type Hits = BTreeMap<String, (Arc<Filter>, Vec<u64>)>;

#[derive(Default)]
pub(super) struct Counters {
    pub table: String,
    /// Those that are in force.
    pub filters: Vec<Arc<Filter>>,
    /// By the chain that each starts with.
    pub chains: BTreeMap<String, Arc<Filter>>,
    /// What had been counted for each filter by rules that have been replaced.
    pub earlier: Hits,
}

impl Counters {
    pub fn read(&self, session: &mut Session) -> Hits {
        let mut hits = Hits::new();
        for filter in &self.filters {
            let earlier = self.earlier.get(&filter.name).filter(|(old, _)| old == filter).cloned();
            hits.insert(filter.name.clone(), earlier.unwrap_or((filter.clone(), vec![0; filter.malformed() + 1])));
        }
        if hits.is_empty() || self.chains.is_empty() {
            return hits;
        }
        for (chain, comment, packets) in session.dump(&self.table, messages::GET_RULE, parse_counter) {
            let entry = chain.match_indices('.').nth(1).map_or(&*chain, |(end, _)| &chain[..end]);
            let counted = self.chains.get(entry).and_then(|it| hits.get_mut(&it.name).filter(|(own, _)| own == it));
            let Some((filter, counts)) = counted else { continue };
            let number = comment.strip_prefix("rule ").and_then(|number| number.parse::<usize>().ok()?.checked_sub(1));
            let place = number.or((comment == MALFORMED).then(|| filter.malformed()));
            place.and_then(|place| counts.get_mut(place)).into_iter().for_each(|count| *count += packets);
        }
        hits
    }
}

#[derive(Clone, Default)]
pub struct Meter(Arc<ArcSwap<Counters>>);

impl Meter {
    pub(super) fn set(&self, counters: Counters) {
        self.0.store(counters.into());
    }

    /// Of the filters that are in force.
    pub fn hits(&self) -> Hits {
        loop {
            let counters = self.0.load_full();
            let socket = (!counters.chains.is_empty()).then(|| Netlink::open(libc::NETLINK_NETFILTER).ok()).flatten();
            let hits = counters.read(&mut Session(socket));
            // Otherwise a change has begun, and some rules may have been missed.
            if Arc::ptr_eq(&counters, &self.0.load()) {
                return hits;
            }
        }
    }
}

/// A rule's chain, its comment and its packets.
fn parse_counter(rule: Attributes<'_>) -> Option<(String, String, u64)> {
    let comment = str::from_utf8(rule.get(messages::RULE_COMMENT)?.get(2..)?).ok()?.trim_end_matches('\0').to_owned();
    let mut expressions = rule.nested(messages::RULE_EXPRESSIONS).iter().map(|(_, expression)| Attributes(expression));
    let packets = expressions.find(|it| it.text(1).is_some_and(|name| name == "counter"))?.nested(2).array(2)?;
    Some((rule.text(messages::RULE_CHAIN)?, comment, u64::from_be_bytes(packets)))
}
