//! What nftables must do so that the kernel forwards no packet that the fast path would deny.

use super::survey::{Plan, missing};
use crate::config::{InterfaceConfig, RpFilter, Selector};
use crate::filter::Filters;
use crate::host::link::{Role, Traits};
use crate::host::nftables::{self, Policy, SourceCheck};
use crate::host::system::version::Version;
use crate::net::{Family, IfIndex, Link, LinkKind};
use std::collections::BTreeSet;

/// Here nftables' `fib` is known to see all the paths of an IPv6 route (`nft_fib6_info_nh_uses_dev`), and to find a
/// VRF's table without being given the ingress (`nft_fib_l3mdev_master_ifindex_rcu`). Linux 6.1 does neither.
const EXACT_FIB: Version = [7, 3];

/// The rule that checks an interface's sources of one family.
#[derive(Default)]
pub(super) struct SourceRule {
    check: Option<SourceCheck>,
    /// Why it is weaker than the file asks. A rule that could drop a true source is never used.
    pub shortfall: Option<String>,
}

impl Plan<'_> {
    fn fib_finds_table(&self) -> bool {
        let table = &self.inventory.table;
        table.is_main() || (table.vrf.is_some() && self.inventory.kernel >= EXACT_FIB)
    }

    /// For the interfaces of an entry that are yet to appear, and so have neither `rp_filter` nor equal paths.
    fn awaited(&self, name: &str, entry: &InterfaceConfig, filters: &Filters) -> nftables::Interface {
        let check = match entry.rp_filter.unwrap_or_default() {
            RpFilter::Strict => Some(SourceCheck::Strict),
            RpFilter::Loose => self.fib_finds_table().then_some(SourceCheck::Loose),
            RpFilter::Off => None,
        };
        let (filters, source_checks) =
            (filters.of(entry.filter.names()), [check.clone(), check.filter(|_| self.routes_ipv6)]);
        nftables::Interface { name: name.to_owned(), filters, source_checks, ..Default::default() }
    }

    pub(super) fn source_rule(&self, index: IfIndex, family: Family) -> SourceRule {
        let (inventory, checks) = (self.inventory, self.checks_of(index));
        let asked = checks.rp_filter.unwrap_or_default();
        let is_to_be_undone = !checks.has_own_rp_filter && inventory.history.changed_rp_filters.contains(&index);
        let by_sysctl =
            if family == Family::Ipv4 && !is_to_be_undone { self.kernel_rp_filter(index) } else { RpFilter::Off };
        if by_sysctl.stricter(asked) == by_sysctl {
            return SourceRule::default();
        } else if family == Family::Ipv6 && !self.routes_ipv6 {
            let is_routed = |(link, _): (&Link, _)| link.routable_addresses(family).any(|it| !it.is_link_local());
            let shortfall = "the sources of its IPv6 packets are not checked, as the file does not route IPv6: \
                give any interface an IPv6 `address` or `ospf3`";
            let is_forwarded = inventory.forwards_ipv6 && inventory.get(index).is_some_and(is_routed);
            return SourceRule { check: None, shortfall: is_forwarded.then(|| shortfall.to_owned()) };
        }
        let is_exact = inventory.kernel >= EXACT_FIB;
        let has_equal_paths = |index| inventory.history.on_equal_paths.contains(&index);
        let (check, why) = match checks.follows.and_then(|parent| inventory.all.links.get(&parent)) {
            None if asked == RpFilter::Strict && (family == Family::Ipv4 || is_exact || !has_equal_paths(index)) => {
                (Some(SourceCheck::Strict), None)
            }
            _ if !self.fib_finds_table() => {
                (None, Some(format!("nftables cannot look them up in {} here", inventory.table)))
            }
            _ if asked == RpFilter::Loose => (Some(SourceCheck::Loose), None),
            Some(parent) if !nftables::is_plain_name(&parent.name) => {
                (Some(SourceCheck::Loose), Some("nftables cannot name its parent".to_owned()))
            }
            Some(parent) if !has_equal_paths(parent.index) && !has_equal_paths(index) => {
                (Some(SourceCheck::StrictOrBy(parent.name.clone())), None)
            }
            _ => (Some(SourceCheck::Loose), Some("nftables sees only one of a route's equal paths here".to_owned())),
        };
        let weaker =
            if check.is_some() || by_sysctl != RpFilter::Off { "get only the loose check" } else { "are not checked" };
        let shortfall =
            |why| format!("the sources of the {family} packets that the kernel forwards {weaker}, as {why}");
        SourceRule { check, shortfall: why.map(shortfall) }
    }

    pub(super) fn policy(&self, filters: &Filters) -> Policy {
        let present = |(link, traits): (&Link, &Traits)| {
            let is_macvlan = matches!(traits.role, Role::Macvlan { .. });
            let known = nftables::Interface {
                name: link.name.clone(),
                index: Some(link.index),
                is_macvlan,
                outlives_name: self.selected_by.contains_key(&link.index.0),
                ..Default::default()
            };
            if link.kind == LinkKind::Loopback {
                return known;
            }
            nftables::Interface {
                filters: filters.of(self.checks_of(link.index).filters),
                source_checks: [Family::Ipv4, Family::Ipv6].map(|family| self.source_rule(link.index, family).check),
                ..known
            }
        };
        let mut interfaces = Vec::from_iter(self.inventory.all.with_traits().map(present));
        let absent = BTreeSet::from_iter(missing(self.config, &self.inventory.all));
        let (mut patterns, mut used) = (Vec::new(), BTreeSet::new());
        for (selector, entry) in self.config.interfaces.iter() {
            used.extend(entry.filter.names().into_iter().flatten());
            match selector {
                Selector::Name(name) if absent.contains(&**name) => interfaces.push(self.awaited(name, entry, filters)),
                Selector::Pattern(pattern) => patterns.push(self.awaited(pattern, entry, filters)),
                _ => {}
            }
        }
        let checks_sources =
            |link: &Link| link.kind == LinkKind::Ethernet && self.checks_of(link.index).checks_sources();
        let macvlans_evade = self.inventory.newcomers_forward && self.inventory.all.links.values().any(checks_sources);
        let used = used.into_iter().filter_map(|name| filters.0.get(name).cloned());
        Policy::new(used.collect(), interfaces, patterns, macvlans_evade)
    }
}
