//! Link State IDs for LSAs that name a prefix (Appendix E).
//!
//! A prefix takes its network address if that is free, else its broadcast address, else another of
//! its addresses, and then keeps it. Only a prefix with nowhere else to go, such as a host route,
//! displaces a shorter one. 0.0.0.0 is kept for the default route.

use super::Subject;
use crate::net::Time;
use crate::ospf::database::{Scope, destination};
use crate::ospf::instance::Instance;
use crate::ospf::wire::{Body, LsType, Lsa, LsaKey, Options};
use ipnet::Ipv4Net;
use std::time::Duration;

const MOST_TRIES: usize = 256;
const RETRY: Duration = Duration::from_secs(30);

impl Instance {
    /// Makes `wanted` our only LSA of this type and scope about `prefix`.
    pub(super) fn advertise(
        &mut self,
        now: Time,
        scope: Scope,
        ls_type: LsType,
        prefix: Ipv4Net,
        wanted: Option<(Options, Body)>,
    ) {
        let wanted = wanted.filter(|_| !self.phase.is_withdrawn());
        self.origin.names_prefixes |= wanted.is_some();
        if !self.origin.names_prefixes {
            return;
        }
        let keys = self.database.live_for(scope, ls_type, prefix).map(Lsa::key);
        let mut ours: Vec<LsaKey> = keys.filter(|key| key.advertising_router == self.router_id).collect();
        if let Some((options, body)) = wanted {
            match ours.pop().or_else(|| self.choose_key(scope, ls_type, prefix)) {
                Some(key) => drop(self.originate(now, (scope, key), options, &body.encode(), Subject::Prefix(prefix))),
                None => {
                    tracing::warn!(
                        "{prefix} is not advertised: longer prefixes hold every Link State ID that it could have"
                    );
                    self.origin.deferred.insert((now + RETRY, Subject::Prefix(prefix)));
                }
            }
        }
        ours.into_iter().for_each(|key| self.flush(now, scope, key));
    }

    fn choose_key(&self, scope: Scope, ls_type: LsType, prefix: Ipv4Net) -> Option<LsaKey> {
        let (first, last) = (u32::from(prefix.network()), u32::from(prefix.broadcast()));
        let key = |id| LsaKey { ls_type, id, advertising_router: self.router_id };
        if prefix.prefix_len() == 0 {
            return Some(key(0));
        }
        let keys = || [first].into_iter().chain((first..=last).rev()).filter(|id| *id != 0).take(MOST_TRIES).map(key);
        let holder = |key: &LsaKey| {
            self.database.get(scope, *key).filter(|entry| entry.is_live()).and_then(|entry| destination(&entry.lsa))
        };
        let can_move = |key: &LsaKey| holder(key).is_some_and(|other| other.prefix_len() < prefix.prefix_len());
        keys().find(|key| holder(key).is_none()).or_else(|| keys().find(can_move))
    }
}
