//! Prefixes, addresses, metrics and dates as they are typed in a file.

use super::yaml::{Error, KeyPath};
use crate::net::{Family, serde_as_text};
use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;
use std::time::{Duration, UNIX_EPOCH};

/// A network without host bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Prefix(pub IpNet);

/// A host address with the length of its subnet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct InterfaceAddress(pub IpNet);

/// Seconds since 1970, typed as a UTC date and time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Date(pub u64);

fn address_with_length(text: &str, example: &str) -> Result<IpNet, String> {
    // `IpAddr` refuses leading zeros, which some tools read as octal; `IpNet` would not.
    let parts = text.split_once('/').and_then(|(address, length)| Some((address.parse().ok()?, length.parse().ok()?)));
    parts
        .and_then(|(address, length)| IpNet::new(address, length).ok())
        .ok_or_else(|| format!("{text:?} is not an IP address with a prefix length, such as {example}"))
}

/// An address stands for itself alone.
pub(super) fn prefix_or_address(text: &str) -> Result<IpNet, String> {
    text.parse::<IpAddr>().map(IpNet::from).or_else(|_| text.parse().map(|Prefix(prefix)| prefix))
}

pub(super) fn is_unicast(address: IpAddr) -> bool {
    !(address.is_unspecified() || address.is_multicast() || address == std::net::Ipv4Addr::BROADCAST)
}

impl Prefix {
    /// Checks that it is of `family`. `default` is read as IPv4's default route, and here becomes the family's.
    pub(super) fn complete(&mut self, family: Family, place: &KeyPath<'_>) -> Result<(), Error> {
        if self.0 == crate::net::DEFAULT_PREFIX {
            self.0 = family.default_prefix();
        }
        if Family::of_prefix(self.0) == family {
            Ok(())
        } else {
            Err(place.error(format!("{self} is not an {family} prefix")))
        }
    }
}

impl FromStr for Prefix {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.eq_ignore_ascii_case("default") {
            return Ok(Self(crate::net::DEFAULT_PREFIX));
        }
        let prefix = address_with_length(text, "10.1.0.0/16")?;
        if prefix != prefix.trunc() {
            return Err(format!("{prefix} has host bits set: did you mean {}?", prefix.trunc()));
        }
        Ok(Self(prefix))
    }
}

impl FromStr for InterfaceAddress {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let address = address_with_length(text, "10.0.1.1/24")?;
        let has_broadcast = address.addr().is_ipv4() && address.prefix_len() < 31;
        let reserved = has_broadcast && [address.network(), address.broadcast()].contains(&address.addr());
        if reserved || !is_unicast(address.addr()) {
            return Err(format!("{address} is not a host's address in its subnet"));
        }
        Ok(Self(address))
    }
}

impl FromStr for Date {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let with_time =
            if text.len() == "2030-01-31".len() { format!("{text}T00:00:00Z") } else { text.to_uppercase() };
        let time = humantime::parse_rfc3339_weak(&with_time).ok().and_then(|time| time.duration_since(UNIX_EPOCH).ok());
        time.map(|time| Self(time.as_secs())).ok_or_else(|| "not a UTC time such as 2030-01-31T12:00:00Z".to_owned())
    }
}

impl fmt::Display for Prefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl fmt::Display for InterfaceAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl fmt::Display for Date {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_secs(self.0)).fmt(f)
    }
}

serde_as_text!(Prefix);
serde_as_text!(InterfaceAddress);
serde_as_text!(Date);

/// One less than LSInfinity.
pub(super) const MAX_METRIC: u32 = 0x00ff_fffe;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "u8", into = "u8")]
pub enum MetricType {
    One,
    Two,
}

impl TryFrom<u8> for MetricType {
    type Error = String;

    fn try_from(number: u8) -> Result<Self, String> {
        match number {
            1 => Ok(Self::One),
            2 => Ok(Self::Two),
            _ => Err(format!("there is no metric type {number}: use 1 or 2")),
        }
    }
}

impl From<MetricType> for u8 {
    fn from(metric_type: MetricType) -> u8 {
        metric_type as u8 + 1
    }
}

/// At most one address of each family.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, schemars::JsonSchema)]
#[serde(transparent)]
pub struct PreferredSources(Vec<IpAddr>);

impl PreferredSources {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn of(&self, family: Family) -> Option<IpAddr> {
        self.0.iter().copied().find(|address| Family::of(*address) == family)
    }

    pub(super) fn check(&self, place: &KeyPath<'_>) -> Result<(), Error> {
        let is_one_each = self.0.len() <= 2 && self.0.iter().all(|it| self.of(Family::of(*it)) == Some(*it));
        place.require(is_one_each, "give at most one IPv4 and one IPv6 address")?;
        let is_fit =
            |it: &IpAddr| is_unicast(*it) && !it.is_loopback() && !(it.is_ipv6() && crate::net::is_link_local(*it));
        place.require(self.0.iter().all(is_fit), "a source must be an address that other hosts can reach")
    }
}
