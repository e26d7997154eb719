//! The vocabulary that every layer shares: addresses, links, next hops, checksums and time.

mod by_prefix;
pub mod checksum;
pub mod datagram;
mod failures;
mod family;
pub mod footing;
mod ids;
mod link;
mod next_hop;
mod route;
mod time;

pub use by_prefix::{PrefixMap, PrefixQueue};
pub use failures::{DeletedLinks, Failures};
pub use family::{Family, covering, ipv4, is_host_prefix, is_link_local, octets};
pub use ids::{AreaId, IfIndex, MacAddr, RouterId};
pub use link::{Address, Footing, Link, LinkKind, Links, Vlan};
pub use next_hop::{NextHop, NextHops, Target};
pub use route::{Backup, Path, PathSet, Route, RouteType, TopologyId};
pub use time::{Time, earliest};

use ipnet::{IpNet, Ipv4Net};
use std::net::Ipv4Addr;

/// 0.0.0.0/0.
pub const DEFAULT_PREFIX: IpNet = Family::Ipv4.default_prefix();

/// The prefixes that can be blocked at a time.
pub const MOST_BLOCKS: usize = 250_000;

/// The prefix that an address and a mask describe, unless the mask has holes.
pub fn masked_prefix(address: Ipv4Addr, mask: Ipv4Addr) -> Option<IpNet> {
    Ipv4Net::with_netmask(address, mask).ok().map(|prefix| prefix.trunc().into())
}

/// Implements `Serialize` through `Display`, and `Deserialize` through `FromStr`.
macro_rules! serde_as_text {
    ($name:ty) => {
        impl serde::Serialize for $name {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                let text = <String as serde::Deserialize>::deserialize(deserializer)?;
                text.trim().parse().map_err(serde::de::Error::custom)
            }
        }
    };
}
pub(crate) use serde_as_text;
