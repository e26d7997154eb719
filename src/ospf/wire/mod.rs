//! OSPF packets and LSAs as bytes. Parsing checks every length.
//!
//! `v2` (RFC 2328 Appendix A) and `v3` (RFC 5340 Appendix A) read into the same values, those of `bodies`, `header`
//! and `messages`, so the rest of OSPF seldom needs to know its version.

mod bodies;
mod grace;
mod header;
mod ls_type;
mod lsa;
mod messages;
mod packet;
mod prefixes;
mod reader;
pub mod router_information;
mod v2;
mod v3;

pub use crate::config::Version;
pub use bodies::{
    About, Body, ExternalLsa, ExternalRoute, LinkLsa, LinkType, ListedPrefix, NetworkLsa, PrefixLsa, PrefixOptions,
    RouterFlags, RouterLink, RouterLsa, SummaryLsa,
};
pub use grace::Grace;
pub use header::{Cost, LsAge, LsaHeader, LsaKey, SequenceNumber};
pub use ls_type::{Flooding, LsType};
pub use lsa::Lsa;
pub use messages::{Description, Hello};
pub use packet::{Envelope, Origin, Packet};
pub use prefixes::{boundary_router, choose_id, choose_unused_id, destination, subject, usual_id};

use crate::config::AreaType;
use crate::net::Family;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

pub const fn all_spf_routers(transport: Family) -> IpAddr {
    group(transport, 5)
}

pub const fn all_d_routers(transport: Family) -> IpAddr {
    group(transport, 6)
}

const fn group(transport: Family, last: u8) -> IpAddr {
    match transport {
        Family::Ipv4 => IpAddr::V4(Ipv4Addr::new(224, 0, 0, last)),
        Family::Ipv6 => IpAddr::V6(Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, last as u16)),
    }
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum WireError {
    #[error("the {0} is cut short")]
    Truncated(&'static str),
    #[error("OSPF version {found}, not {expected}")]
    Version { found: u8, expected: u8 },
    #[error("unknown packet type {0}")]
    PacketType(u8),
    #[error("the {what} claims {claimed} bytes, where {least} to {most} are possible")]
    Length { what: &'static str, claimed: usize, least: usize, most: usize },
    #[error("{0}")]
    Invalid(&'static str),
}

/// Defines a field of flags with named bits.
macro_rules! flags {
    ($(#[$doc:meta])* $name:ident($bits:ty) { $($(#[$bit_doc:meta])* $bit:ident = $value:expr),* $(,)? }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
        pub struct $name(pub $bits);

        impl $name {
            $($(#[$bit_doc])* pub const $bit: Self = Self($value);)*

            pub fn has(self, flag: Self) -> bool {
                self.0 & flag.0 != 0
            }

            pub fn with(self, flag: Self, set: bool) -> Self {
                Self(if set { self.0 | flag.0 } else { self.0 & !flag.0 })
            }
        }
    };
}
use flags;

flags! {
    /// A.2. OSPFv3 has 24 bits, of which those that have a meaning fit here.
    Options(u16) {
        /// Only in OSPFv3: the router routes IPv6.
        V6 = 0x01,
        EXTERNAL = 0x02,
        /// N in a Hello, P in a type-7 LSA (RFC 3101 Appendix A).
        NSSA = 0x08,
        /// R, only in OSPFv3: paths may lead through the router.
        ROUTER = 0x10,
        /// Only in OSPFv2 (RFC 5250 A.1).
        OPAQUE = 0x40,
        /// RFC 5838 §2.2.
        ADDRESS_FAMILIES = 0x100,
        /// L: a block of link-local signaling follows the OSPFv3 packet.
        SIGNALING = 0x200,
        /// RFC 7166 §2.1.
        AUTH_TRAILER = 0x400,
    }
}

impl Options {
    /// Those of a router in an area of this type (RFC 5340 §4.4.3.1).
    pub fn in_area(version: Version, area_type: AreaType) -> Self {
        Self::default()
            .with(Self::EXTERNAL, area_type == AreaType::Normal)
            .with(Self::NSSA, area_type == AreaType::Nssa)
            .with(Self::V6, version == Version::Three(Family::Ipv6))
            .with(Self(Self::ROUTER.0 | Self::ADDRESS_FAMILIES.0), version != Version::Two)
    }
}

flags! {
    /// A.3.3.
    DescriptionFlags(u8) {
        MASTER = 0x01,
        MORE = 0x02,
        INIT = 0x04,
        /// M6: the MTU is that of IPv4, and IPv6 has another (RFC 5838 §2.7).
        OTHER_IPV6_MTU = 0x10,
    }
}
