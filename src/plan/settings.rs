//! The settings that the file asks for, and those of them that the kernel is sure to refuse.

use super::cabling::Cabled;
use super::survey::Plan;
use crate::host::settings::{Ipv6Forwarding, Setting, Sysctl};
use crate::net::{IfIndex, LinkKind};
use std::collections::BTreeSet;

const LEAST_IPV6_MTU: u32 = 1280;

impl Plan<'_> {
    pub(super) fn settings(&self) -> BTreeSet<(IfIndex, Setting)> {
        let mut wanted = BTreeSet::new();
        let loopback = self.inventory.all.links.values().find(|link| link.kind == LinkKind::Loopback);
        let switch = loopback.filter(|_| self.routes_ipv6).map(|link| link.index);
        wanted.extend(switch.map(|index| (index, Setting::Ipv6Forwarding(Ipv6Forwarding::On))));
        let ports = self.port_links().into_iter().filter(|link| self.port_obstacle(link.index).is_none());
        wanted.extend(ports.map(|link| (link.index, Setting::VlanStripping(false))));
        for &Cabled { link, traits, config, .. } in &self.cabled {
            let mut want = |setting| wanted.insert((link.index, setting));
            if link.kind != LinkKind::Loopback {
                want(Setting::Sysctl(Sysctl::Forwarding, 1));
                want(Setting::Sysctl(Sysctl::IgnoreRoutesWithLinkdown, 1));
            }
            let Some(interface) = config else { continue };
            for address in &interface.address {
                want(Setting::Address(address.0, true));
                want(Setting::Enabled(true));
            }
            let has_ipv6_settings = traits.sysctls.is_ipv6_enabled.is_some() && link.mtu >= LEAST_IPV6_MTU;
            if self.routes_ipv6 && link.kind != LinkKind::Loopback && has_ipv6_settings {
                want(Setting::Sysctl(Sysctl::Ipv6IgnoreRoutesWithLinkdown, 1));
            }
            if has_ipv6_settings && interface.address.iter().any(|address| address.0.addr().is_ipv6()) {
                want(Setting::Sysctl(Sysctl::Ipv6KeepAddrOnDown, 1));
            }
            if let Some(accepts) = interface.accept_ra.filter(|_| has_ipv6_settings) {
                want(Setting::Sysctl(Sysctl::Ipv6AcceptRa, if accepts { 2 } else { 0 }));
            }
            // Otherwise taking away a subnet's first address, as a reload may, takes the others with it.
            if interface.address.iter().any(|address| address.0.addr().is_ipv4()) {
                want(Setting::Sysctl(Sysctl::PromoteSecondaries, 1));
            }
            if let Some(rp_filter) = interface.rp_filter {
                want(Setting::Sysctl(Sysctl::RpFilter, rp_filter as i8));
            }
        }
        wanted
    }

    /// Why the kernel would refuse one of the `wanted` settings, with the remedy.
    pub(super) fn setting_obstacle(
        &self,
        (index, setting): &(IfIndex, Setting),
        wanted: &BTreeSet<(IfIndex, Setting)>,
    ) -> Option<String> {
        let (link, traits) = self.inventory.get(*index)?;
        match setting {
            Setting::Address(address, _) if address.addr().is_ipv6() => {
                let cause = match traits.sysctls.is_ipv6_enabled {
                    _ if link.mtu < LEAST_IPV6_MTU => format!("IPv6 needs an MTU of at least {LEAST_IPV6_MTU}"),
                    None => "this kernel has no IPv6".to_owned(),
                    Some(false) => format!("IPv6 is disabled on it: set net.ipv6.conf.{}.disable_ipv6 to 0", link.name),
                    Some(true) if address.addr().is_loopback() && link.kind != LinkKind::Loopback => {
                        "only the loopback interface can have that".to_owned()
                    }
                    Some(true) => return None,
                };
                Some(format!("cannot add the address {address}, as {cause}"))
            }
            Setting::Ipv6Forwarding(_) if traits.sysctls.is_ipv6_enabled.is_none() => {
                Some("IPv6 cannot be routed, as this kernel has none".to_owned())
            }
            Setting::Enabled(true) if traits.needs_parent_up && !link.enabled => {
                let (parent, _) = self.inventory.get(traits.parent?)?;
                let stays_down = !parent.enabled && !wanted.contains(&(parent.index, Setting::Enabled(true)));
                stays_down.then(|| format!("cannot bring it up, as {0} is down: `ip link set {0} up`", parent.name))
            }
            _ => None,
        }
    }
}
