//! Prefixes, addresses and dates as they are typed in a file.

use crate::net::serde_as_text;
use ipnet::Ipv4Net;
use std::fmt;
use std::net::Ipv4Addr;
use std::str::FromStr;
use std::time::{Duration, UNIX_EPOCH};

/// A network without host bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Prefix(pub Ipv4Net);

/// A host address with the length of its subnet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct InterfaceAddress(pub Ipv4Net);

/// Seconds since 1970, typed as a UTC date and time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Date(pub u64);

fn address_with_length(text: &str, example: &str) -> Result<Ipv4Net, String> {
    // `Ipv4Addr` refuses leading zeros, which some tools read as octal; `Ipv4Net` would not.
    let parts = text.split_once('/').and_then(|(address, length)| Some((address.parse().ok()?, length.parse().ok()?)));
    parts
        .and_then(|(address, length)| Ipv4Net::new(address, length).ok())
        .ok_or_else(|| format!("{text:?} is not an IPv4 address with a prefix length, such as {example}"))
}

pub(super) fn is_unicast(address: Ipv4Addr) -> bool {
    !(address.is_unspecified() || address.is_multicast() || address.is_broadcast())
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
        let reserved = address.prefix_len() < 31 && [address.network(), address.broadcast()].contains(&address.addr());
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
