//! The drains, for the next run.

use super::lasting::{self, Lasting};
use super::state;
use crate::host::table::Table;
use anyhow::Result;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

/// Each with the time at which it began, in seconds since 1970.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct DrainList {
    pub router: Option<u64>,
    pub interfaces: BTreeMap<String, u64>,
    /// A clean stop has run `drain.command`, and no start has undone that yet.
    pub by_stop: bool,
}

impl Lasting for DrainList {
    const VERSION: u32 = 1;
}

impl DrainList {
    pub fn path(folder: &Path, table: &Table) -> PathBuf {
        folder.join(state::file_name(table, "drains.json"))
    }

    pub fn store(&self, path: &Path) -> Result<()> {
        if *self == Self::default() { lasting::delete(path) } else { self.save(path) }
    }
}
