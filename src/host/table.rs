//! The routing table that this process serves, and the other routers of its network namespace.
//!
//! A process serves one table for all its life, as it lives in one namespace.

use crate::net::IfIndex;
use nix::net::if_::if_nametoindex;
use std::fmt;

pub const MAIN: u32 = libc::RT_TABLE_MAIN as u32;
pub const LOCAL: u32 = libc::RT_TABLE_LOCAL as u32;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Table {
    pub id: u32,
    pub vrf: Option<Vrf>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Vrf {
    pub index: IfIndex,
    pub name: String,
}

impl Table {
    pub const MAIN: Self = Self { id: MAIN, vrf: None };

    pub fn is_main(&self) -> bool {
        self.id == MAIN
    }

    /// What the header of its routes has, which has room only for a low number. Otherwise that of the main table.
    pub fn in_header(&self) -> u8 {
        u8::try_from(self.id).ok().filter(|id| *id != libc::RT_TABLE_COMPAT).unwrap_or(MAIN as u8)
    }

    /// Whether the router's FIB holds the routes of a table. A VRF has its local routes in its own.
    pub fn holds(&self, id: u32) -> bool {
        id == self.id || (id == LOCAL && self.vrf.is_none())
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.vrf {
            _ if self.is_main() => f.write_str("the main table"),
            Some(vrf) => write!(f, "the VRF {}", vrf.name),
            None => write!(f, "table {}", self.id),
        }
    }
}

/// What tells the names of the files and marks of a table's router from those of the main table's.
pub fn suffix(id: u32) -> String {
    if id == MAIN { String::new() } else { format!("-{id}") }
}

/// The device through which the workers of a table's router hand packets to the kernel. It goes with the process.
pub fn hand_back(id: u32) -> String {
    match id {
        MAIN => "crowfly0".to_owned(),
        // A name has at most 15 bytes.
        100_000_000.. => format!("crowf{id}"),
        _ => format!("crowfly{id}"),
    }
}

/// The table whose [`hand_back`] device has this name.
pub fn of_hand_back(name: &str) -> Option<u32> {
    let number = name.strip_prefix("crowf")?.trim_start_matches("ly").parse().ok()?;
    Some(if number == 0 { MAIN } else { number }).filter(|id| hand_back(*id) == name)
}

pub fn has_router(id: u32) -> bool {
    if_nametoindex(&*hand_back(id)).is_ok()
}
