//! What the router changes on its interfaces, and how to put it back.

use super::{device, links, names, routes, table};
use crate::net::{IfIndex, Link, LinkKind, Links};
use anyhow::{Context, Result};
use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Setting {
    Sysctl(Sysctl, i8),
    /// The one switch for the whole machine. It is filed under the loopback interface.
    Ipv6Forwarding(Ipv6Forwarding),
    VlanStripping(bool),
    /// And whether the interface has it.
    Address(IpNet, bool),
    Enabled(bool),
}

/// Under `net.ipv4.conf.<interface>`, or `net.ipv6.conf.<interface>` if the name says so.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Sysctl {
    Forwarding,
    IgnoreRoutesWithLinkdown,
    PromoteSecondaries,
    RpFilter,
    Ipv6AcceptRa,
    Ipv6Forwarding,
    Ipv6IgnoreRoutesWithLinkdown,
    Ipv6KeepAddrOnDown,
}

impl Sysctl {
    fn path(self, interface: &str) -> PathBuf {
        let (folder, key) =
            (OsString::from_vec(names::kernel_name(interface)), std::fmt::from_fn(|f| self.serialize(f)));
        let key = key.to_string();
        let (family, key) = key.strip_prefix("ipv6_").map_or(("ipv4", &*key), |key| ("ipv6", key));
        Path::new("/proc/sys/net").join(family).join("conf").join(folder).join(key)
    }

    /// Returns the value that it had.
    fn write(self, interface: &str, value: i8) -> Result<i8> {
        let path = self.path(interface);
        let before = self.read(interface).with_context(|| format!("cannot read {}", path.display()))?;
        if before != value {
            std::fs::write(&path, value.to_string()).with_context(|| format!("cannot write {}", path.display()))?;
        }
        Ok(before)
    }

    pub fn read(self, interface: &str) -> io::Result<i8> {
        std::fs::read_to_string(self.path(interface))?.trim().parse().map_err(io::Error::other)
    }
}

/// A machine that forwards IPv6 deletes the routes that router advertisements gave it, and accepts no more, except
/// on the interfaces whose `accept_ra` is 2 (`addrconf_fixup_forwarding` in Linux).
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Ipv6Forwarding {
    On,
    /// With the interfaces whose `accept_ra` goes back to 1.
    Off(Vec<String>),
}

impl Ipv6Forwarding {
    /// `routed` are the interfaces that the router has settings for. Returns what it was.
    fn apply(&self, links: &Links, routed: &BTreeSet<IfIndex>) -> Result<Self> {
        let forward = |value| Sysctl::Ipv6Forwarding.write("all", value).context("IPv6 cannot be routed here");
        if let Self::Off(names) = self {
            // The router of another table may depend on it.
            if table::has_other_routers() {
                return Ok(Self::On);
            }
            forward(0)?;
            // One that has been deleted since needs nothing.
            names.iter().for_each(|name| drop(Sysctl::Ipv6AcceptRa.write(name, 1)));
            return Ok(Self::On);
        }
        if Sysctl::Ipv6Forwarding.read("all").is_ok_and(|value| value != 0) {
            return Ok(Self::On);
        }
        let advertised = routes::links_with_advertised_routes()?;
        let listens = |link: &&Link| {
            link.kind != LinkKind::Loopback
                && (advertised.contains(&link.index) || !routed.contains(&link.index))
                && Sysctl::Ipv6AcceptRa.read(&link.name).is_ok_and(|value| value == 1)
                && Sysctl::Ipv6Forwarding.read(&link.name).is_ok_and(|value| value == 0)
        };
        let names = Vec::from_iter(links.values().filter(listens).map(|link| link.name.clone()));
        names.iter().try_for_each(|name| Sysctl::Ipv6AcceptRa.write(name, 2).map(drop))?;
        forward(1).map(|_| Self::Off(names))
    }
}

impl Setting {
    /// Returns the setting that it replaced, if that was another.
    fn apply(&self, link: &Link, links: &Links, routed: &BTreeSet<IfIndex>) -> Result<Option<Self>> {
        let name = &link.name;
        let before = match *self {
            Self::Sysctl(key, value) => Self::Sysctl(key, key.write(name, value)?),
            Self::Ipv6Forwarding(ref state) => Self::Ipv6Forwarding(state.apply(links, routed)?),
            // Some devices cannot change it, which the choice of ports takes into account.
            Self::VlanStripping(strips) => {
                let changed =
                    device::strips_vlan_tags(name) != strips && device::set_vlan_stripping(name, strips).is_ok();
                Self::VlanStripping(strips != changed)
            }
            Self::Address(address, present) => {
                let changed = links::set_address(link.index, address, present);
                Self::Address(
                    address,
                    present != changed.with_context(|| format!("{name}: cannot set the address {address}"))?,
                )
            }
            Self::Enabled(enabled) => {
                links::set_enabled(link.index, enabled)
                    .with_context(|| format!("{name}: cannot bring it up or down"))?;
                Self::Enabled(link.enabled)
            }
        };
        Ok(Some(before).filter(|before| before != self))
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Change {
    interface: u32,
    set: Setting,
    was: Setting,
}

impl Change {
    pub fn wanted(&self) -> (IfIndex, Setting) {
        (IfIndex(self.interface), self.set.clone())
    }
}

#[derive(Default)]
pub struct Settings {
    /// In the order in which they were made. A run that ends without undoing them leaves them to the next.
    pub changes: Vec<Change>,
    /// Each is applied once, so what an operator changes afterwards stays.
    applied: BTreeSet<(IfIndex, Setting)>,
    /// Of each interface, when the settings were last applied.
    incarnations: BTreeMap<IfIndex, u64>,
}

impl Settings {
    pub fn inheriting(changes: Vec<Change>) -> Self {
        Self { changes, ..Self::default() }
    }

    /// An interface that was deleted and made again has none of our settings, and nothing to put back.
    fn forget_replaced(&mut self, links: &Links) {
        let now = links.values().map(|link| (link.index, link.incarnation)).collect();
        let before = std::mem::replace(&mut self.incarnations, now);
        let is_same = |index: IfIndex| before.get(&index).is_none_or(|old| self.incarnations.get(&index) == Some(old));
        self.applied.retain(|(index, _)| is_same(*index));
        self.changes.retain(|change| is_same(IfIndex(change.interface)));
    }

    /// Applies what is newly wanted, and undoes what no longer is. Goes on after a failure, and returns the first.
    /// Nothing is applied unless `between` succeeds, which runs when all has been undone.
    pub fn reconcile(
        &mut self,
        wanted: BTreeSet<(IfIndex, Setting)>,
        links: &Links,
        between: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        self.forget_replaced(links);
        let (mut outcome, routed) = (Ok(()), BTreeSet::from_iter(wanted.iter().map(|(index, _)| *index)));
        let is_unwanted = |change: &mut Change| !wanted.contains(&change.wanted());
        for change in Vec::from_iter(self.changes.extract_if(.., is_unwanted)).iter().rev() {
            if let Some(link) = links.get(&IfIndex(change.interface)) {
                outcome = outcome.and(change.was.apply(link, links, &routed).map(drop));
            }
        }
        self.applied.retain(|setting| wanted.contains(setting));
        between()?;
        let made = BTreeSet::from_iter(self.changes.iter().map(Change::wanted));
        for (index, set) in wanted.difference(&self.applied) {
            let is_inherited = made.contains(&(*index, set.clone()));
            match links.get(index).map(|link| set.apply(link, links, &routed)) {
                Some(Ok(Some(was))) if !is_inherited => {
                    self.changes.push(Change { interface: index.0, set: set.clone(), was })
                }
                Some(Err(error)) => outcome = outcome.and(Err(error)),
                _ => {}
            }
        }
        self.applied = wanted;
        outcome
    }
}
