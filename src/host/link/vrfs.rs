//! Finding the table that a file or a command names.

use super::reader::Reader;
use crate::config::{KernelTable, yaml};
use crate::host::table::Table;
use anyhow::{Context, Result, bail};

/// The number of a VRF's table stands for that VRF.
pub fn find_table(table: &KernelTable) -> Result<Table> {
    if *table == KernelTable::MAIN {
        return Ok(Table::MAIN);
    }
    let vrfs = Vec::from_iter(Reader::new(&Table::MAIN).read().context("cannot read the interfaces")?.vrfs());
    let name = match table {
        KernelTable::Number(id) => {
            return Ok(Table { id: *id, vrf: vrfs.into_iter().find(|(other, _)| other == id).map(|(_, vrf)| vrf) });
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
    Ok(Table { id, vrf: Some(vrf) })
}
