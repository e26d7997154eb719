//! The configuration to return to while a reload is not confirmed or a restart has not succeeded, and after that failed.
//!
//! A rollback leaves the file as the operator edited it. So a start that finds this beside that very file runs the
//! confirmed configuration in its place. `docs/files.md` describes the format.

use super::source::Source;
use super::state;
use crate::host::table::Table;
use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

const VERSION: u32 = 1;
const ENDING: &str = "confirmed.json";

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Confirmed {
    version: u32,
    /// The digests of the files that have been tried in its place. During a restart there is none yet.
    pub unconfirmed: Vec<String>,
    pub source: Source,
}

impl Confirmed {
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let confirmed: Self = serde_json::from_slice(bytes)?;
        let version = confirmed.version;
        ensure!(version == VERSION, "its version is {version}, and this release reads {VERSION}");
        Ok(confirmed)
    }
}

#[derive(Clone)]
pub struct ConfirmedFile(PathBuf);

impl ConfirmedFile {
    pub fn in_folder(folder: &Path, table: &Table) -> Self {
        Self(folder.join(state::file_name(table, ENDING)))
    }

    /// Those of any router, for a start that cannot tell its table.
    pub fn all_in(folder: &Path) -> impl Iterator<Item = Self> {
        let paths = std::fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path());
        paths.filter(|path| path.to_string_lossy().ends_with(ENDING)).map(Self)
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    pub fn load(&self) -> Result<Option<Confirmed>> {
        let confirmed = match std::fs::read(&self.0) {
            Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => return Ok(None),
            bytes => bytes.map_err(anyhow::Error::from).and_then(|bytes| Confirmed::parse(&bytes)),
        };
        let doubt = || format!("cannot read {}: delete it if the file in use is the one to run", self.0.display());
        confirmed.map(Some).with_context(doubt)
    }

    pub fn save(&self, source: Source, unconfirmed: Vec<String>) -> Result<()> {
        state::replace_file(&self.0, &Confirmed { version: VERSION, unconfirmed, source })
    }

    pub fn delete(&self) -> Result<()> {
        super::lasting::delete(&self.0)
    }
}
