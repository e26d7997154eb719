//! The configurations of which the kernel may hold a part: the one that runs, and during a change the next one too.
//!
//! A start with another file learns from them what is about to change. `docs/operating.md` describes the format.

use super::source::Packed;
use super::state;
use crate::host::table::Table;
use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};
use std::path::{Path, PathBuf};

const VERSION: u32 = 1;
/// Only a router that is killed during one change after another has more.
const MOST: usize = 8;

#[derive(Serialize, Deserialize)]
pub struct Stored {
    version: u32,
    /// As in the state file.
    kernel: String,
    /// The oldest first.
    pub sources: Vec<Packed>,
}

impl Stored {
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let stored: Self = serde_json::from_slice(bytes)?;
        ensure!(stored.version == VERSION, "its version is {}, and this release reads {VERSION}", stored.version);
        Ok(stored)
    }
}

#[derive(Clone)]
pub struct Applied {
    path: PathBuf,
    pub sources: Vec<Packed>,
}

impl Applied {
    pub fn open(folder: &Path, table: &Table) -> Self {
        let path = folder.join(state::file_name(table, "applied.json"));
        let warn = |error: &_| tracing::warn!("passing over {}: {error}", path.display());
        let stored = std::fs::read(&path).ok().and_then(|bytes| Stored::parse(&bytes).inspect_err(warn).ok());
        let sources = stored.filter(|it| it.kernel == state::kernel()).map(|it| it.sources).unwrap_or_default();
        Self { path, sources }
    }

    /// Call it before a change to `source` touches the machine.
    pub fn add(&mut self, source: &Packed) {
        let mut sources = Vec::from_iter(self.sources.iter().filter(|other| *other != source).chain([source]).cloned());
        sources.drain(..sources.len().saturating_sub(MOST));
        self.set(sources);
    }

    /// The state file has its own warning for a folder that cannot be written.
    pub fn set(&mut self, sources: Vec<Packed>) {
        if std::mem::replace(&mut self.sources, sources) != self.sources {
            let stored = Stored { version: VERSION, kernel: state::kernel(), sources: self.sources.clone() };
            if self.sources.is_empty() || state::replace_file(&self.path, &stored).is_err() {
                let _ = std::fs::remove_file(&self.path);
            }
        }
    }
}
