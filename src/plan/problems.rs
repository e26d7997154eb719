//! Where a filter or a check of sources does not hold as the file reads, and what else an operator should hear.

use super::checks::Checks;
use super::survey::{Plan, left_out, missing};
use crate::config::{InterfaceConfig, RpFilter, Selector};
use crate::host::link::{Role, Traits};
use crate::kernel_path::Machine;
use crate::net::{Family, Link, LinkKind};
use std::collections::BTreeSet;

pub const LOST_ADDRESS: &str = "it has lost its address";

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Problem {
    pub interface: String,
    /// With the remedy.
    pub cause: String,
}

impl std::fmt::Display for Problem {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}: {}", self.interface, self.cause)
    }
}

/// Such as `the filter edge`, for each thing that `own` has and `other` lacks.
fn lacking(own: Checks<'_>, other: Checks<'_>) -> Vec<String> {
    let filters = own.filters.into_iter().zip(other.filters).filter(|(_, other)| other.is_none());
    let filters = BTreeSet::from_iter(filters.filter_map(|(own, _)| Some(format!("the filter {}", own?))));
    let rp_filter = (own.checks_sources() && other.rp_filter.is_none()).then(|| "`rp-filter`".to_owned());
    filters.into_iter().chain(rp_filter).collect()
}

impl Plan<'_> {
    /// Whether no packet is routed from it or to it, so that nothing on it can judge any.
    pub(super) fn is_never_routed(link: &Link, traits: &Traits) -> bool {
        link.kind == LinkKind::Loopback || traits.is_enslaved()
    }

    fn idle_checks(&self, link: &Link, traits: &Traits) -> Vec<String> {
        let own = self.checks_of(link.index);
        let Some((master, _)) = traits.master.filter(|_| traits.is_enslaved()).and_then(|it| self.inventory.get(it))
        else {
            let is_named = matches!(self.config.interface(link), Some((Selector::Name(_), _)));
            let idle = lacking(own, Checks::default()).into_iter().filter(|_| is_named);
            return idle
                .map(|what| format!("{what} does nothing here, as no transit packet passes a loopback"))
                .collect();
        };
        // A pattern that selects a bond and its members alike has done no harm.
        let of_master = self.checks_of(master.index);
        let shared =
            [0, 1].map(|direction| own.filters[direction].filter(|it| Some(*it) == of_master.filters[direction]));
        let idle = lacking(own, Checks { filters: shared, ..of_master }).into_iter();
        idle.map(|what| {
            format!("{what} does nothing here, as its packets are routed by {0}: put it on {0}", master.name)
        })
        .collect()
    }

    /// Other routers advertise on a LAN too, and a file with a default of its own has no need of theirs.
    fn ignored_router(&self, link: &Link) -> Option<String> {
        let is_meant = |(_, entry): (_, &InterfaceConfig)| entry.accept_ra.is_some() || !entry.ospf3.is_empty();
        let has_default = || self.config.static_routes.iter().any(|it| it.prefix.0 == Family::Ipv6.default_prefix());
        let is_ignored = self.inventory.ignored_routers.contains(&link.index) && link.outside.is_none();
        (is_ignored && !self.config.interface(link).is_some_and(is_meant) && !has_default()).then(|| {
            "router advertisements give it no default route, as the machine forwards IPv6: \
             set `accept-ra: true` on an uplink, and otherwise `false`"
                .to_owned()
        })
    }

    /// The forward hook cannot tell a frame that is switched from one that is routed back into its bridge.
    fn switched_frames(&self, link: &Link, traits: &Traits) -> Option<String> {
        let (bridge, all) = (traits.bridge?, self.inventory.bridges_call_netfilter);
        let calling =
            [Family::Ipv4, Family::Ipv6].into_iter().zip(0..).filter(|(_, at)| all[*at] || bridge.calls_netfilter[*at]);
        let settings = Vec::from_iter(calling.map(|(family, _)| Machine::bridge_setting(family)));
        let own = Some(lacking(self.checks_of(link.index), Checks::default()))
            .filter(|own| !own.is_empty() && !settings.is_empty())?;
        Some(format!(
            "br_netfilter shows {} the frames that it only switches, too: set {} to 0",
            own.join(" and "),
            settings.join(" and ")
        ))
    }

    fn problems_of(&self, link: &Link, traits: &Traits) -> Vec<String> {
        if Self::is_never_routed(link, traits) {
            return self.idle_checks(link, traits);
        }
        let checks = self.checks_of(link.index);
        let families = [Family::Ipv4, Family::Ipv6].into_iter();
        let mut found = Vec::from_iter(families.filter_map(|family| self.source_rule(link.index, family).shortfall));
        found.extend(checks.former.map(|prefix| {
            format!(
                "{LOST_ADDRESS} in {prefix}, and keeps that entry's filters and `rp-filter` until it has another entry"
            )
        }));
        let by_kernel = self.kernel_rp_filter(link.index);
        if let Some(asked) = checks.rp_filter.filter(|it| checks.has_own_rp_filter && it.stricter(by_kernel) != *it) {
            let scope = if asked == RpFilter::Off && self.inventory.rp_filter_for_all > 0 { "all" } else { &link.name };
            found.push(format!(
                "`rp-filter` is {asked}, but net.ipv4.conf.{scope}.rp_filter makes it {by_kernel} for the packets that the kernel handles"
            ));
        }
        found.extend(self.ignored_router(link).into_iter().chain(self.switched_frames(link, traits)));
        // A filter on a trunk is easily taken to cover its VLANs.
        let trunk =
            traits.parent.filter(|_| matches!(traits.role, Role::Vlan(_))).and_then(|it| self.inventory.get(it));
        let is_routed = |link: &Link| link.addresses.iter().any(|address| !address.is_link_local());
        if let Some((trunk, _)) = trunk.filter(|(trunk, _)| is_routed(link) && !is_routed(trunk)) {
            let idle = lacking(self.checks_of(trunk.index), checks).into_iter();
            found.extend(
                idle.map(|what| {
                    format!("{what} on {} is only for untagged frames: give this VLAN its own", trunk.name)
                }),
            );
        }
        found
    }

    pub fn problems(&self) -> Vec<Problem> {
        let of_link = |(link, traits): (&Link, &Traits)| {
            let interface = link.name.clone();
            self.problems_of(link, traits).into_iter().map(move |cause| Problem { interface: interface.clone(), cause })
        };
        self.inventory.all.with_traits().flat_map(of_link).collect()
    }

    /// What an operator should hear, once, of the difference between the file and the machine.
    pub(super) fn remarks(&self) -> BTreeSet<String> {
        let (config, all) = (self.config, &self.inventory.all);
        let down = self.cabled.iter().filter(|it| it.config.is_some() && !it.link.enabled).map(|it| &it.link.name);
        (missing(config, all).into_iter())
            .map(|name| format!("{name}: there is no such interface: waiting for it to appear"))
            .chain(
                self.left_to_kernel().map(|(link, why)| format!("{}: the kernel forwards for it, as {why}", link.name)),
            )
            .chain(down.map(|name| format!("{name}: it is down: `ip link set {name} up`")))
            .chain(left_out(config, all).map(|(name, reason)| format!("{name}: {reason}")))
            .collect()
    }
}
