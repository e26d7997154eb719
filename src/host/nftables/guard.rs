//! The table that stops filtered interfaces' packets while somebody has flushed or deleted the filters.
//!
//! The kernel lets only a table's owner change it, and `nft flush ruleset` passes it over. The filters cannot be in
//! such a table, as a saved ruleset that names one does not load. So this one has a chain just before theirs, which
//! marks a packet, and one just after, which drops it if the mark is still there. The filters' last rule takes it off.
//! The mark is the major number of the packet's priority, which is zero unless tc or a prerouting rule has classified it.
//! Such a packet is not guarded. This table goes with the process.

use super::dispatch::{Writer, renamed, ways};
use super::messages::{self, Hook, Way};
use super::naming::{guard_name, versioned};
use super::policy::Policy;
use super::rules::{Conditions, Verdict};
use super::session::Session;
use crate::host::netlink::Request;
use crate::host::table::Table;
use std::io;

const MARKED: u16 = 0xc70f;
const UNMARKED: u16 = 0;

/// That of the filters. No other chain may come between it and the guard's, so each router has its own, far from
/// those in common use. It is early, so that no flowtable takes a flow that the filters deny.
pub(super) fn filter_hook(served: &Table) -> Hook {
    Hook { number: libc::NF_INET_FORWARD, priority: -1_000_000 - 3 * (served.id % (1 << 24)) as i32 }
}

/// The last rule of the filters' base chain.
pub(super) fn unmarking(table: &str, chain: &str) -> Request {
    Conditions::default().has_major(MARKED).rule(table, chain, Verdict::SetMajor(UNMARKED), None)
}

/// `version` must differ from that of the last call.
pub(super) fn install(session: &mut Session, served: &Table, policy: &Policy, version: u32) -> io::Result<()> {
    let name = guard_name(served);
    let mut old = session.contents(&name);
    let [before, after] = ["before", "after"].map(|chain| versioned(0, chain));
    old.retain(|chain| chain != before && chain != after);
    let mut writer = Writer::new(&name, version, served.vrf.is_some());
    writer.requests.push(messages::table(&name, messages::OWNED));
    for (chain, offset) in [(&before, -1), (&after, 1)] {
        let hook = Hook { priority: filter_hook(served).priority + offset, ..filter_hook(served) };
        writer.requests.extend([messages::base_chain(&name, chain, hook), messages::flush(&name, chain)]);
    }
    writer.requests.extend(old.removal(&name));
    for (way, direction, _) in ways(served.vrf.is_some()) {
        let checked = Vec::from_iter(policy.interfaces.iter().filter(|it| it.is_checked(direction)));
        let newcomers = policy.newcomers.iter().filter(|it| it.is_checked(direction));
        let macvlans = policy.stops_new_macvlans[direction] && way != Way::Member;
        let mut guarded = writer.among(way, &checked);
        guarded.extend(newcomers.map(|it| Conditions::default().name_starts_with(way, &it.name)));
        guarded.extend(checked.iter().filter_map(|it| renamed(way, it)));
        guarded.extend(macvlans.then(|| Conditions::default().on_kind(way, "macvlan")));
        for conditions in guarded {
            writer.rule(&before, conditions.has_major(UNMARKED), Verdict::SetMajor(MARKED));
        }
    }
    writer.rule(&after, Conditions::default().has_major(MARKED), Verdict::Drop);
    session.commit(writer.requests)
}

pub(super) fn remove(session: &mut Session, served: &Table) -> io::Result<()> {
    let name = guard_name(served);
    let deletion = session.flags(&name).map(|_| messages::message(messages::DELETE_TABLE, 0, &name));
    session.commit(Vec::from_iter(deletion))
}
