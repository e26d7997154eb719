//! Reading the hits of the kernel's copy of the filters, from any thread and also while the table is being changed.

use super::chains::{MALFORMED, POLICED, RULE};
use super::messages;
use super::session::Session;
use crate::filter::{Filter, Ledger};
use crate::host::netlink::{Attributes, Netlink};
use arc_swap::ArcSwap;
use std::collections::BTreeMap;
use std::sync::Arc;

#[derive(Default)]
pub(super) struct Counters {
    pub table: String,
    /// By the chain that each starts with.
    pub chains: BTreeMap<String, Arc<Filter>>,
    /// What had been counted by rules that have been replaced.
    pub earlier: Ledger,
}

impl Counters {
    pub fn read(&self, session: &mut Session) -> Ledger {
        let mut hits = self.earlier.clone();
        if self.chains.is_empty() {
            return hits;
        }
        for (chain, comment, [packets, bytes]) in session.dump(&self.table, messages::GET_RULE, parse_counter) {
            let entry = chain.match_indices('.').nth(1).map_or(&*chain, |(end, _)| &chain[..end]);
            let Some(filter) = self.chains.get(entry) else { continue };
            let place_after = |word| comment.strip_prefix(word)?.trim().parse::<usize>().ok()?.checked_sub(1);
            let policed = || Some(filter.policed_by(filter.acts.binary_search(&place_after(POLICED)?).ok()?));
            let place = place_after(RULE).or_else(policed).or((comment == MALFORMED).then(|| filter.malformed()));
            if let Some(pair) = place.and_then(|place| hits.words(filter).as_chunks_mut::<2>().0.get_mut(place)) {
                // The kernel counts IP packets.
                *pair = [pair[0] + packets, pair[1] + bytes + packets * libc::ETH_HLEN as u64];
            }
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

    /// Also of the filters that are no longer in force.
    pub fn hits(&self) -> Ledger {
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

/// A rule's chain, its comment, and its packets and bytes.
fn parse_counter(rule: Attributes<'_>) -> Option<(String, String, [u64; 2])> {
    let comment = str::from_utf8(rule.get(messages::RULE_COMMENT)?.get(2..)?).ok()?.trim_end_matches('\0').to_owned();
    let mut expressions = rule.nested(messages::RULE_EXPRESSIONS).iter().map(|(_, expression)| Attributes(expression));
    let counter = expressions.find(|it| it.text(1).is_some_and(|name| name == "counter"))?.nested(2);
    Some((rule.text(messages::RULE_CHAIN)?, comment, [counter.array(2)?, counter.array(1)?].map(u64::from_be_bytes)))
}
