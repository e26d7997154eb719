//! The state of each link, and what the kernel does to routes when it changes.
//!
//! The kernel sends no message for the routes and next-hop objects that go with a link or an address.
//! These events follow `fib_netdev_event`, `fib_inetaddr_event` and `nh_netdev_event` in its source.

use crate::host::link::Flags;
use crate::host::routes::link_updates::{AddressKey, LinkUpdate};
use crate::net::{Family, IfIndex};
use rustc_hash::{FxHashMap, FxHashSet};
use std::net::Ipv4Addr;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LinkEvent {
    /// Next hops on it are dead, except those of the host's own addresses. A route with no other is deleted.
    Disabled(IfIndex),
    /// Likewise, without the exception. Next-hop objects stay.
    LostLastAddress(IfIndex),
    /// Every route with a next hop on it is deleted.
    Deleted(IfIndex),
    /// Its dead next hops live again.
    Revived(IfIndex),
    /// Whether the kernel skips its next hops has changed.
    Skipping(IfIndex),
    /// The next-hop objects on it are deleted.
    ObjectsFlushed(IfIndex),
    /// It is dormant, or its carrier has gone and is back already. Only the second deletes its objects.
    Unclear(IfIndex),
    /// It can carry traffic again.
    Returned(IfIndex),
    /// Routes that prefer this source are deleted, unless the address is still the host's.
    LostAddress(Ipv4Addr),
}

#[derive(Default)]
struct Link {
    flags: Flags,
    addresses: FxHashSet<AddressKey>,
    ignores_link_down: bool,
}

#[derive(Default)]
pub struct LinkStates {
    family: Family,
    links: FxHashMap<IfIndex, Link>,
    all_ignore_link_down: bool,
}

impl LinkStates {
    pub fn new(family: Family) -> Self {
        Self { family, ..Self::default() }
    }

    pub fn family(&self) -> Family {
        self.family
    }

    pub fn is_running(&self, index: IfIndex) -> bool {
        self.links.get(&index).is_some_and(|link| link.flags.is_running())
    }

    /// Whether the kernel passes over next hops on the link for want of a carrier.
    pub fn is_skipped(&self, index: IfIndex) -> bool {
        let ignores = |link: &Link| link.ignores_link_down || self.all_ignore_link_down;
        self.links.get(&index).is_some_and(|link| !link.flags.has_carrier && ignores(link))
    }

    /// The kernel shows a skipped next hop as dead too. Returns whether one that it shows so really is
    /// dead, or `None` if the link has neither an address nor a carrier, so that it could be either.
    pub fn explains_death(&self, index: IfIndex) -> Option<bool> {
        match self.links.get(&index).filter(|link| link.flags.enabled) {
            None => Some(true),
            Some(link) if !link.addresses.is_empty() || self.family == Family::Ipv6 => Some(false),
            Some(_) => (!self.is_skipped(index)).then_some(true),
        }
    }

    /// An update may repeat what a dump has shown, so a loss is reported whenever it is seen.
    pub fn follow(&mut self, update: LinkUpdate) -> Vec<LinkEvent> {
        use LinkEvent::*;
        let possible = match update {
            LinkUpdate::State(index, new) => {
                let old = std::mem::replace(&mut self.links.entry(index).or_default().flags, new);
                vec![
                    (!new.enabled, Disabled(index)),
                    (new.enabled && !old.enabled, Revived(index)),
                    (new.has_carrier != old.has_carrier, Skipping(index)),
                    (!new.has_carrier && !new.is_operational, ObjectsFlushed(index)),
                    (old.is_operational && !new.is_operational && new.has_carrier, Unclear(index)),
                    (new.is_running() && !old.is_running(), Returned(index)),
                ]
            }
            LinkUpdate::Deleted(index) => {
                self.links.remove(&index);
                return vec![Deleted(index), ObjectsFlushed(index)];
            }
            LinkUpdate::Address(index, key, true) => {
                let link = self.links.entry(index).or_default();
                vec![(link.addresses.insert(key) && link.flags.enabled, Revived(index))]
            }
            LinkUpdate::Address(index, key, false) => {
                let Some(link) = self.links.get_mut(&index) else { return Vec::new() };
                link.addresses.remove(&key);
                vec![(link.addresses.is_empty(), LostLastAddress(index)), (true, LostAddress(key.0))]
            }
            LinkUpdate::IgnoresLinkDown(Some(index), ignores) => {
                self.links.entry(index).or_default().ignores_link_down = ignores;
                return vec![Skipping(index)];
            }
            LinkUpdate::IgnoresLinkDown(None, ignores) => {
                self.all_ignore_link_down = ignores;
                return self.links.keys().copied().map(Skipping).collect();
            }
        };
        possible.into_iter().filter_map(|(happens, event)| happens.then_some(event)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::LinkEvent::*;
    use super::*;

    const LINK: IfIndex = IfIndex(2);
    const UP: Flags = Flags { enabled: true, has_carrier: true, is_operational: true };
    const NO_CARRIER: Flags = Flags { enabled: true, has_carrier: false, is_operational: false };

    fn running() -> LinkStates {
        let mut links = LinkStates::default();
        links.follow(LinkUpdate::State(LINK, UP));
        links
    }

    #[test]
    fn a_lost_carrier_deletes_objects_but_skips_routes_only_if_the_kernel_is_set_to() {
        let mut links = running();
        assert_eq!(links.follow(LinkUpdate::State(LINK, NO_CARRIER)), [Skipping(LINK), ObjectsFlushed(LINK)]);
        assert!(!links.is_running(LINK) && !links.is_skipped(LINK));
        assert_eq!(links.follow(LinkUpdate::IgnoresLinkDown(None, true)), [Skipping(LINK)]);
        assert!(links.is_skipped(LINK));
        assert_eq!(links.follow(LinkUpdate::State(LINK, UP)), [Skipping(LINK), Returned(LINK)]);
    }

    #[test]
    fn only_the_last_address_takes_the_routes_of_a_link_with_it() {
        let (mut links, [first, second]) = (running(), [1, 2].map(|host| Ipv4Addr::new(192, 0, 2, host)));
        let mut change = |address, is_added| links.follow(LinkUpdate::Address(LINK, (address, None, 24), is_added));
        change(first, true);
        change(second, true);
        assert_eq!(change(first, false), [LostAddress(first)]);
        assert_eq!(change(second, false), [LostLastAddress(LINK), LostAddress(second)]);
    }
}
