//! Identifiers of routers, areas, interfaces and Ethernet stations.

use super::serde_as_text;
use std::fmt;
use std::net::Ipv4Addr;
use std::str::FromStr;

/// A 32-bit identifier that is printed as a dotted quad and may be typed as a number.
macro_rules! dotted_id {
    ($name:ident, $what:literal) => {
        #[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(pub u32);

        impl From<Ipv4Addr> for $name {
            fn from(address: Ipv4Addr) -> Self {
                Self(address.into())
            }
        }

        impl From<$name> for Ipv4Addr {
            fn from(id: $name) -> Self {
                id.0.into()
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(&Ipv4Addr::from(self.0), f)
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(self, f)
            }
        }

        impl FromStr for $name {
            type Err = String;

            fn from_str(text: &str) -> Result<Self, String> {
                let dotted = text.parse::<Ipv4Addr>().map(u32::from);
                dotted
                    .or_else(|_| text.parse())
                    .map(Self)
                    .map_err(|_| format!("{text:?} is not {}: write a dotted quad such as 0.0.0.1, or a number", $what))
            }
        }

        serde_as_text!($name);
    };
}

dotted_id!(RouterId, "a router ID");
dotted_id!(AreaId, "an area ID");

impl AreaId {
    pub const BACKBONE: Self = Self(0);
}

/// The kernel's number for an interface. No interface has the number 0.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct IfIndex(pub u32);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct MacAddr(pub [u8; 6]);

impl MacAddr {
    /// With its first byte lowest.
    pub fn as_word(self) -> u64 {
        self.0.into_iter().rfold(0, |word, byte| word << 8 | u64::from(byte))
    }
}

impl fmt::Display for MacAddr {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.map(|byte| format!("{byte:02x}")).join(":"))
    }
}
