//! The `kernel` section: how this router's routes stand in the kernel's tables.

use super::values::PreferredSources;
use super::yaml::{Error, KeyPath};
use crate::net::serde_as_text;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};
use std::borrow::Cow;
use std::fmt;
use std::str::FromStr;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case", default)]
pub struct KernelConfig {
    /// What `ip route` shows as `proto`. FRR's zebra ignores `ospf`, so use a number such as 240 beside it.
    pub protocol: RouteProtocol,
    /// Whether large sets of routes share a next-hop group. By default they do if `protocol` is `ospf`.
    pub next_hop_groups: Option<bool>,
    /// The table that the router writes to, reads from and forwards by: `main`, a number, or the name of a VRF.
    pub table: KernelTable,
    /// The source of the packets that this machine itself sends by the router's routes: an address for each family.
    #[serde(skip_serializing_if = "PreferredSources::is_empty")]
    pub preferred_source: PreferredSources,
}

impl KernelConfig {
    /// Another protocol is usually chosen for zebra, which drops a route that uses one of our groups.
    pub fn uses_groups(&self) -> bool {
        self.next_hop_groups.unwrap_or(self.protocol == RouteProtocol::OSPF)
    }

    pub(super) fn check(&self, place: &KeyPath<'_>) -> Result<(), Error> {
        self.preferred_source.check(&place.at("preferred-source"))?;
        let Some(owner) = self.protocol.other_owner() else { return Ok(()) };
        Err(place.at("protocol").error(format!(
            "{} marks the routes of {owner}, which crowfly would take for its own: use `ospf`, or a free number such as 240",
            self.protocol
        )))
    }
}

/// The number by which the kernel records who added a route.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RouteProtocol(pub u8);

impl RouteProtocol {
    pub const OSPF: Self = Self(188);

    fn other_owner(self) -> Option<&'static str> {
        match self.0 {
            0..=2 => Some("the kernel"),
            3 | 4 => Some("`ip route` and network managers"),
            11 | 186 | 187 | 189..=198 => Some("FRR"),
            12 => Some("BIRD"),
            16 => Some("DHCP clients"),
            18 => Some("keepalived"),
            _ => None,
        }
    }
}

impl Default for RouteProtocol {
    fn default() -> Self {
        Self::OSPF
    }
}

impl FromStr for RouteProtocol {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.eq_ignore_ascii_case("ospf") {
            return Ok(Self::OSPF);
        }
        text.parse().map(Self).map_err(|_| format!("{text:?} is neither `ospf` nor a number up to 255, such as 240"))
    }
}

impl fmt::Display for RouteProtocol {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if *self == Self::OSPF { f.write_str("ospf") } else { self.0.fmt(f) }
    }
}

serde_as_text!(RouteProtocol);

impl JsonSchema for RouteProtocol {
    fn schema_name() -> Cow<'static, str> {
        "RouteProtocol".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({"type": ["string", "integer"], "pattern": "^(ospf|[0-9]+)$", "minimum": 5, "maximum": 255})
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum KernelTable {
    Number(u32),
    Vrf(String),
}

impl KernelTable {
    pub const MAIN: Self = Self::Number(254);
    /// For the record of a protocol, and for the topologies.
    pub const RESERVED: std::ops::RangeInclusive<u32> = 18_800..=18_927;
}

impl Default for KernelTable {
    fn default() -> Self {
        Self::MAIN
    }
}

impl FromStr for KernelTable {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let is_number = text.trim_start_matches('-').bytes().all(|byte| byte.is_ascii_digit());
        match (text.parse::<u32>(), text.parse()) {
            _ if text.eq_ignore_ascii_case("main") => Ok(Self::MAIN),
            (Ok(0 | 255), _) => Err(format!("table {text} is the kernel's own: choose another")),
            (Ok(id), _) if Self::RESERVED.contains(&id) => {
                Err(format!("crowfly keeps tables {:?} for itself: choose another", Self::RESERVED)
                    .replace("..=", " to "))
            }
            (Ok(id), _) => Ok(Self::Number(id)),
            (_, Ok(super::Selector::Name(name))) if !is_number => Ok(Self::Vrf(name)),
            _ => Err(format!("{text:?} is not `main`, a number from 1 to {}, or the name of a VRF", u32::MAX)),
        }
    }
}

impl fmt::Display for KernelTable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            _ if *self == Self::MAIN => f.write_str("main"),
            Self::Number(id) => id.fmt(f),
            Self::Vrf(name) => name.fmt(f),
        }
    }
}

serde_as_text!(KernelTable);

impl JsonSchema for KernelTable {
    fn schema_name() -> Cow<'static, str> {
        "KernelTable".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({"type": ["string", "integer"], "minimum": 1, "maximum": u32::MAX})
    }
}
