//! What the router changes on its interfaces, and how to put it back.

use super::{device, links};
use crate::net::{IfIndex, Link, Links};
use anyhow::{Context, Result};
use ipnet::Ipv4Net;
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;
use std::io;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Setting {
    Sysctl(Sysctl, u8),
    VlanStripping(bool),
    /// And whether the interface has it.
    Address(Ipv4Net, bool),
    Enabled(bool),
}

/// Under `net.ipv4.conf.<interface>`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Sysctl {
    Forwarding,
    IgnoreRoutesWithLinkdown,
    PromoteSecondaries,
    RpFilter,
}

impl Sysctl {
    fn path(self, interface: &str) -> String {
        format!("/proc/sys/net/ipv4/conf/{interface}/{}", std::fmt::from_fn(|f| self.serialize(f)))
    }

    pub fn read(self, interface: &str) -> io::Result<u8> {
        std::fs::read_to_string(self.path(interface))?.trim().parse().map_err(io::Error::other)
    }
}

impl Setting {
    /// Returns the setting that it replaced, if that was another.
    fn apply(&self, link: &Link) -> Result<Option<Self>> {
        let name = &link.name;
        let before = match *self {
            Self::Sysctl(key, value) => {
                let before = key.read(name).with_context(|| format!("cannot read {}", key.path(name)))?;
                if before != value {
                    std::fs::write(key.path(name), value.to_string())
                        .with_context(|| format!("cannot write {}", key.path(name)))?;
                }
                Self::Sysctl(key, before)
            }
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
}

impl Settings {
    pub fn inheriting(changes: Vec<Change>) -> Self {
        Self { changes, applied: BTreeSet::new() }
    }

    /// Applies what is newly wanted, and undoes what no longer is. Goes on after a failure, and returns the first.
    pub fn reconcile(&mut self, wanted: BTreeSet<(IfIndex, Setting)>, links: &Links) -> Result<()> {
        let mut outcome = Ok(());
        let is_unwanted = |change: &mut Change| !wanted.contains(&change.wanted());
        for change in Vec::from_iter(self.changes.extract_if(.., is_unwanted)).iter().rev() {
            if let Some(link) = links.get(&IfIndex(change.interface)) {
                outcome = outcome.and(change.was.apply(link).map(drop));
            }
        }
        for (index, set) in wanted.difference(&self.applied) {
            let is_inherited = self.changes.iter().any(|change| (change.interface, &change.set) == (index.0, set));
            match links.get(index).map(|link| set.apply(link)) {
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
