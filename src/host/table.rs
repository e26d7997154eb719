//! The routing table that this process serves, and the other routers of its network namespace.
//!
//! A process serves one table for all its life, as it lives in one namespace.

use super::link_kinds::{self, Role, Traits};
use super::netlink::{self, Netlink};
use super::routes::{LOCAL, MAIN};
use crate::config::{KernelTable, yaml};
use crate::net::IfIndex;
use anyhow::{Context, Result, bail};
use nix::net::if_::{if_nameindex, if_nametoindex};
use std::fmt;
use std::sync::OnceLock;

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

static MAIN_TABLE: Table = Table { id: MAIN, vrf: None };
static SERVED: OnceLock<Table> = OnceLock::new();

pub fn served() -> &'static Table {
    SERVED.get().unwrap_or(&MAIN_TABLE)
}

/// Call it once, before anything is read from the kernel.
pub fn serve(table: &KernelTable) -> Result<()> {
    let found = Table::find(table).context("kernel.table")?;
    SERVED.get_or_init(|| found);
    Ok(())
}

/// The machine's VRFs, each with its table.
pub fn vrfs() -> std::io::Result<Vec<(u32, Vrf)>> {
    Netlink::route()?.dump(&link_kinds::dump_request(), |message| {
        let (fixed, link) = message.split::<16>()?;
        let index = IfIndex(netlink::word(fixed, 4));
        let Role::Vrf(id) = Traits::parse(index, link).role else { return None };
        Some((id, Vrf { index, name: link.text(libc::IFLA_IFNAME)? }))
    })
}

impl Table {
    /// The number of a VRF's table stands for that VRF.
    pub fn find(table: &KernelTable) -> Result<Self> {
        if *table == KernelTable::MAIN {
            return Ok(MAIN_TABLE.clone());
        }
        let vrfs = vrfs().context("cannot read the interfaces")?;
        let name = match table {
            KernelTable::Number(id) => {
                return Ok(Self { id: *id, vrf: vrfs.into_iter().find(|(other, _)| other == id).map(|(_, vrf)| vrf) });
            }
            KernelTable::Vrf(name) => name,
        };
        let Some((id, vrf)) = vrfs.iter().find(|(_, vrf)| vrf.name == *name).cloned() else {
            let near = yaml::suggestion(name, vrfs.iter().map(|(_, vrf)| vrf.name.as_str()));
            let hint = near.map(|near| format!(" (did you mean {near}?)")).unwrap_or_default();
            bail!("there is no VRF {name}{hint}: create it first, or give a table's number");
        };
        let is_free = format!("{id}").parse().is_ok_and(|table: KernelTable| table != KernelTable::MAIN);
        anyhow::ensure!(is_free, "the VRF {name} has table {id}, which crowfly cannot serve it in: give it another");
        Ok(Self { id, vrf: Some(vrf) })
    }

    pub fn is_main(&self) -> bool {
        self.id == MAIN
    }

    /// Whether the router's FIB holds the routes of a table. A VRF has its local routes in its own.
    pub fn holds(&self, id: u32) -> bool {
        id == self.id || (id == LOCAL && self.vrf.is_none())
    }

    /// What tells the names of its router's files and marks from those of the main table's.
    pub fn suffix(&self) -> String {
        if self.is_main() { String::new() } else { format!("-{}", self.id) }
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

/// Whether a router runs here for another table.
pub fn has_other_routers() -> bool {
    let is_other = |name: &str| of_hand_back(name).is_some_and(|id| id != served().id);
    if_nameindex().is_ok_and(|all| all.iter().any(|interface| interface.name().to_str().is_ok_and(is_other)))
}
