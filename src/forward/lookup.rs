//! The second stage: a packet's next hop, and the check of its source. `ebpf/stages/lookup.h` does the same.

use super::headers::Ipv4;
use super::interfaces::{Interfaces, SourceCheck};
use super::key::Key;
use super::trace::{Step, Tracer};
use super::verdict::Outcome;
use super::{flow, rules};
use crate::fib::{Action, Entry, Fib, Interface, Leaf, MAX_GROUPS, Sources};
use crate::net::IfIndex;
use std::sync::atomic::Ordering::Relaxed;

/// The interface that a packet came in by.
#[derive(Clone, Copy)]
pub struct Ingress<'a> {
    pub interfaces: &'a Interfaces,
    pub interface: u16,
    /// For the packet's family.
    pub source_check: SourceCheck,
    /// Its port is a virtual device, whose other end may have left transport checksums for hardware to finish.
    pub is_virtual: bool,
}

impl Ingress<'_> {
    #[inline(always)]
    pub fn index(self) -> IfIndex {
        self.interfaces.row(self.interface).index()
    }
}

/// The leaf of an IPv4 packet's source. With rules, that goes by the `entry` that forwards the packet.
#[inline(always)]
pub fn way_back(fib: &Fib, ingress: Ingress<'_>, entry: &Entry, ip: Ipv4<'_>, key: impl FnOnce() -> Key) -> Leaf {
    if fib.has_rules(false) {
        return rules::ipv4_way_back(fib, ingress.interfaces.row(entry.interface).index(), ip, key());
    }
    fib.trie.leaf(ip.source())
}

/// The entry itself, or the one of its several paths that the packet's flow takes. Inlined, the hash would take
/// registers from the loop of every other packet.
#[inline(never)]
pub fn member<'a>(
    fib: &'a Fib,
    entry: &'a Entry,
    (ip, key, payload): (Ipv4<'_>, Key, &[u8]),
    tracer: &mut impl Tracer,
) -> Option<&'a Entry> {
    if entry.action() != Action::Spread {
        return Some(entry);
    }
    in_bucket(fib, entry, flow::bucket(fib.groups.seed, ip, key, payload), tracer)
}

/// One of the paths of an entry that has several.
#[inline(always)]
pub fn in_bucket<'a>(fib: &'a Fib, entry: &Entry, bucket: u8, tracer: &mut impl Tracer) -> Option<&'a Entry> {
    let spread = fib.groups.spreads.get(entry.spread_index())?;
    let chosen = usize::from(spread.buckets[usize::from(bucket)]);
    tracer.note(|| Step::Path { chosen, of: spread.members.len() });
    spread.members.get(chosen)
}

/// For a datagram that is longer than its entry's limit: the one of several paths that forwards it as it is, if there is one.
/// `SPREADS` makes that faster, and the loop a little slower for other routes.
#[inline(always)]
pub fn beyond_limit<'a, const SPREADS: bool>(
    fib: &'a Fib,
    entry: &'a Entry,
    (ip, key, payload): (Ipv4<'_>, Key, &[u8]),
    length: usize,
) -> Option<&'a Entry> {
    if SPREADS
        && entry.limit == Action::Spread as u16
        && let Some(bucket) = flow::usual_bucket(fib.groups.seed, ip, key)
    {
        let fits = |entry: &&Entry| length <= entry.limit.into();
        let of_two = Some(fib.groups.pairs.get(entry.spread_index())?.member(bucket)).filter(fits);
        return of_two.or_else(|| in_bucket(fib, entry, bucket, &mut ()).filter(fits));
    }
    std::hint::cold_path();
    member(fib, entry, (ip, key, payload), &mut ()).filter(|entry| length <= entry.limit.into())
}

/// Whether a worker can send by the entry of a route that forwards. If its neighbor is stale, this notes the use.
#[inline(always)]
pub fn send_by(fib: &Fib, entry: &Entry, leaf: Leaf) -> Result<(), Outcome> {
    match entry.action() {
        Action::Forward => {}
        Action::Stale => fib.groups.used[usize::from(leaf) % MAX_GROUPS].store(true, Relaxed),
        Action::Unresolved => return Err(Outcome::Unresolved),
        Action::NotAPort => return Err(Outcome::NotAPort),
        Action::KernelPath => return Err(Outcome::KernelPath),
        _ => return Err(Outcome::KernelRoute),
    }
    Ok(())
}

/// Whether a source passes the reverse-path check. `leaf` looks it up.
#[inline(always)]
pub fn passes(fib: &Fib, ingress: Ingress<'_>, leaf: impl FnOnce() -> Leaf, tracer: &mut impl Tracer) -> bool {
    let sources = || fib.groups.sources.get(usize::from(leaf()));
    let passes = match ingress.source_check {
        SourceCheck::Off => true,
        SourceCheck::Strict => sources().is_some_and(|sources| sources.has(ingress.interface)),
        SourceCheck::Loose => sources().is_some_and(Sources::has_any),
    };
    tracer.note(|| Step::SourceCheck { check: ingress.source_check, passes });
    passes
}

/// What becomes of a packet whose source has not passed. Where only the kernel knows the ways back, only it can check.
pub fn refusal(fib: &Fib, ingress: Ingress<'_>, source: Leaf) -> Outcome {
    let (groups, source) = (&fib.groups, usize::from(source));
    let is_unknown = groups.entries.get(source).is_some_and(|entry| entry.action() == Action::KernelRoute)
        || groups.sources.get(source).is_some_and(|sources| sources.may_hide(ingress.interface));
    if is_unknown { Outcome::KernelRoute } else { Outcome::RpFilter }
}

/// The one with this number, as an egress.
pub fn interface(fib: &Fib, number: u16) -> Result<&Interface, Outcome> {
    fib.groups.interfaces.get(usize::from(number)).ok_or(Outcome::NotAPort)
}
