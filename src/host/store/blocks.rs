//! The blocks, for the next run.

use super::lasting::{self, Lasting};
use super::state;
use crate::host::table::Table;
use anyhow::Result;
use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

/// In milliseconds since 1970.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Term {
    pub since_ms: u64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub until_ms: Option<u64>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct BlockList {
    pub blocks: BTreeMap<IpNet, Term>,
}

impl Lasting for BlockList {
    const VERSION: u32 = 1;
}

impl BlockList {
    pub fn path(folder: &Path, table: &Table) -> PathBuf {
        folder.join(state::file_name(table, "blocks.json"))
    }

    pub fn store(&self, path: &Path) -> Result<()> {
        if self.blocks.is_empty() { lasting::delete(path) } else { self.save(path) }
    }
}
