//! What the router changes on its interfaces: reading each setting, and writing it.

use super::link::Interfaces;
use super::link::change;
use super::nic::device;
use super::sockets::datagram;
use super::{names, routes};
use crate::net::{IfIndex, Link, LinkKind};
use anyhow::{Context, Result};
use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;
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
    Ipv6ForceForwarding,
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

    fn write(self, interface: &str, value: i8) -> Result<()> {
        let path = self.path(interface);
        std::fs::write(&path, value.to_string()).with_context(|| format!("cannot write {}", path.display()))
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
    /// `routed` are the interfaces that the router has settings for.
    fn read(all: &Interfaces, routed: &BTreeSet<IfIndex>) -> Result<Self> {
        if Sysctl::Ipv6Forwarding.read("all").context("IPv6 cannot be routed here")? != 0 {
            return Ok(Self::On);
        }
        let advertised = routes::links_with_advertised_routes()?;
        let listens = |link: &&Link| {
            link.kind != LinkKind::Loopback
                && (advertised.contains(&link.index) || !routed.contains(&link.index))
                && Sysctl::Ipv6AcceptRa.read(&link.name).is_ok_and(|value| value == 1)
                && Sysctl::Ipv6Forwarding.read(&link.name).is_ok_and(|value| value == 0)
        };
        Ok(Self::Off(all.links.values().filter(listens).map(|link| link.name.clone()).collect()))
    }

    fn write(&self, replaced: &Setting, all: &Interfaces) -> Result<()> {
        // An interface that has been deleted since needs nothing.
        let accept = |names: &[String], value| names.iter().for_each(|it| drop(Sysctl::Ipv6AcceptRa.write(it, value)));
        let Self::Off(listening) = self else {
            if let Setting::Ipv6Forwarding(Self::Off(listening)) = replaced {
                accept(listening, 2);
            }
            return Sysctl::Ipv6Forwarding.write("all", 1);
        };
        // The router of another table may depend on it.
        if all.has_other_routers {
            return Ok(());
        }
        Sysctl::Ipv6Forwarding.write("all", 0)?;
        accept(listening, 1);
        // The switch has cleared these too (`addrconf_forward_change`).
        let mut forcing = all.with_traits().filter(|(_, traits)| traits.sysctls.forces_ipv6);
        forcing.try_for_each(|(link, _)| Sysctl::Ipv6ForceForwarding.write(&link.name, 1))
    }
}

impl Setting {
    /// The same for all the values that one thing can have.
    pub fn subject(&self) -> Self {
        match *self {
            Self::Sysctl(key, _) => Self::Sysctl(key, 0),
            Self::Ipv6Forwarding(_) => Self::Ipv6Forwarding(Ipv6Forwarding::On),
            Self::VlanStripping(_) => Self::VlanStripping(false),
            Self::Address(address, _) => Self::Address(address, true),
            Self::Enabled(_) => Self::Enabled(true),
        }
    }

    /// The value that its subject has now. `routed` are the interfaces that the router has settings for.
    pub fn read(&self, link: &Link, all: &Interfaces, routed: &BTreeSet<IfIndex>) -> Result<Self> {
        Ok(match *self {
            Self::Sysctl(key, _) => {
                let value = key.read(&link.name);
                Self::Sysctl(key, value.with_context(|| format!("cannot read {}", key.path(&link.name).display()))?)
            }
            Self::Ipv6Forwarding(_) => Self::Ipv6Forwarding(Ipv6Forwarding::read(all, routed)?),
            Self::VlanStripping(_) => Self::VlanStripping(device::strips_vlan_tags(&link.name)),
            Self::Address(address, _) => Self::Address(address, all.held.contains(&(link.index, address))),
            Self::Enabled(_) => Self::Enabled(link.enabled),
        })
    }

    /// Puts it in the place of `replaced`. Returns false if that has changed nothing after all.
    pub fn write(&self, replaced: &Self, link: &Link, all: &Interfaces) -> Result<bool> {
        match *self {
            Self::Sysctl(Sysctl::Ipv6AcceptRa, 2) => {
                Sysctl::Ipv6AcceptRa.write(&link.name, 2)?;
                // A link that cannot send yet asks by itself when it can.
                let _ = datagram::solicit_routers(link.index);
            }
            Self::Sysctl(key, value) => key.write(&link.name, value)?,
            Self::Ipv6Forwarding(ref state) => state.write(replaced, all)?,
            // Some devices cannot change it, which the choice of ports takes into account.
            Self::VlanStripping(strips) => return Ok(device::set_vlan_stripping(&link.name, strips).is_ok()),
            Self::Address(address, present) => {
                let verb = if present { "add" } else { "remove" };
                let changed = change::set_address(link.index, address, present);
                return changed.with_context(|| format!("cannot {verb} the address {address}"));
            }
            Self::Enabled(enabled) => {
                let state = if enabled { "up" } else { "down" };
                change::set_enabled(link.index, enabled).with_context(|| format!("cannot bring it {state}"))?;
            }
        }
        Ok(true)
    }
}

/// A setting that the router has made, or is about to make.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Change {
    pub interface: u32,
    pub set: Setting,
    pub was: Setting,
}
