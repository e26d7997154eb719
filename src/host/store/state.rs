//! What one run leaves for the next. `docs/operating.md` describes the format.

use super::files;
use crate::bfd::SavedSession;
use crate::host::settings::Change;
use crate::host::table::{self, Table};
use crate::net::RouterId;
use crate::routing::{Choices, Router};
use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::io::{ErrorKind, Read, Write};
use std::net::IpAddr;
use std::path::{Path, PathBuf};

/// Version 1 had no `handover`.
const VERSION: u32 = 2;
const MAX_BYTES: u64 = 16 << 20;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct State {
    version: u32,
    /// Names the boot and the network namespace. Only `sequence` means anything in another.
    kernel: String,
    /// No packet has been sent with a higher cryptographic sequence number.
    pub sequence: u32,
    pub ending: Ending,
    pub changes: Vec<Change>,
    #[serde(default)]
    pub handover: Handover,
    /// Counts the writes, so that the later of the file and its spare is known.
    #[serde(default)]
    serial: u64,
    /// The digest of the configuration that runs.
    #[serde(default)]
    pub running: Option<String>,
    /// By interface index, the last addresses by which a prefix selected it.
    #[serde(default)]
    pub selected_by: BTreeMap<u32, Vec<IpAddr>>,
}

/// What the neighbors know this router by, which a restart must not change. Empty after a clean stop.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Handover {
    pub router_id: Option<RouterId>,
    pub bfd_source_port: Option<u16>,
    pub bfd_sessions: Vec<SavedSession>,
    /// `None` from a release that kept no record of them.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub addresses: Option<Choices>,
}

impl Handover {
    pub fn of(router: &Router) -> Self {
        // A router without OSPF has no ID to keep.
        Self {
            router_id: Some(router.router_id).filter(|id| *id != RouterId(0)),
            addresses: Some(router.choices()),
            ..Self::default()
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Ending {
    #[default]
    Stopped,
    /// If the next run finds this, the last one crashed.
    Running,
    /// The neighbours help until this many seconds after 1970.
    Restarting { until: u64 },
}

pub(super) fn kernel() -> String {
    let boot = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
    // The number in a file's name is used again when its namespace has gone. This one never is.
    let cookie = crate::host::nic::device::namespace_cookie();
    format!("{}/{cookie}", boot.trim())
}

impl State {
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let json: serde_json::Value = serde_json::from_slice(bytes)?;
        let is_known = (1..=VERSION).any(|version| json["version"] == version);
        ensure!(is_known, "its version is {}, and this release reads 1 to {VERSION}", json["version"]);
        Ok(Self { version: VERSION, ..serde_json::from_value(json)? })
    }
}

/// For a file of this namespace's and this table's router.
pub(super) fn file_name(table: &Table, ending: &str) -> String {
    format!("router-{}{}.{ending}", files::namespace_number(), table::suffix(table.id))
}

/// A crash leaves either the old file or the new one. Only the router's user can read it.
pub(super) fn replace_file(path: &Path, value: &impl Serialize) -> Result<()> {
    let folder = path.parent().unwrap_or(Path::new("."));
    let write = || {
        std::fs::create_dir_all(folder)?;
        let mut file = tempfile::NamedTempFile::new_in(folder)?;
        file.as_file_mut().write_all(&serde_json::to_vec_pretty(value)?)?;
        file.as_file().sync_all()?;
        file.persist(path)?;
        anyhow::Ok(std::fs::File::open(folder)?.sync_all()?)
    };
    write().with_context(|| format!("cannot write {}: make room, or choose a folder with --state-dir", path.display()))
}

fn read(path: &Path) -> Option<State> {
    let mut bytes = Vec::new();
    let state = match std::fs::File::open(path).and_then(|file| file.take(MAX_BYTES).read_to_end(&mut bytes)) {
        Err(error) if error.kind() == ErrorKind::NotFound => return None,
        read => read.map_err(anyhow::Error::from).and_then(|_| State::parse(&bytes)),
    };
    let warn = |error: &_| {
        tracing::warn!("the state in {} is damaged or cannot be read ({error}): making a cold start", path.display())
    };
    state.inspect_err(warn).ok()
}

pub struct StateFile {
    path: PathBuf,
    /// Takes the state while its own folder cannot. Most of it means nothing after a reboot in any case.
    spare: PathBuf,
    /// As it was last read or written.
    saved: State,
    /// Why the spare is in use.
    pub fault: Option<String>,
}

impl StateFile {
    /// A file that cannot be read means a cold start.
    pub fn open(folder: &Path, table: &Table) -> Self {
        let (path, spare) = (
            folder.join(file_name(table, "json")),
            Path::new(files::RUNTIME_FOLDER).join(file_name(table, "spare.json")),
        );
        let found = Vec::from_iter([&path, &spare].into_iter().filter_map(|path| read(path)));
        let sequence = found.iter().map(|state| state.sequence).max().unwrap_or(0);
        let latest = found.into_iter().filter(|state| state.kernel == kernel()).max_by_key(|state| state.serial);
        let saved = State { version: VERSION, kernel: kernel(), sequence, ..latest.unwrap_or_default() };
        Self { path, spare, saved, fault: None }
    }

    pub fn state(&self) -> &State {
        &self.saved
    }

    /// Writes the state with this edit, unless that changes nothing. If it fails, the edit is not made.
    pub fn update(&mut self, edit: impl FnOnce(&mut State)) -> Result<()> {
        let mut state = self.saved.clone();
        edit(&mut state);
        if state == self.saved {
            return Ok(());
        }
        state.serial += 1;
        self.fault = match replace_file(&self.path, &state) {
            Ok(()) => {
                let _ = std::fs::remove_file(&self.spare);
                None
            }
            Err(error) if replace_file(&self.spare, &state).is_ok() => {
                Some(format!("{error:#}; until then the state is in {}", self.spare.display()))
            }
            Err(error) => return Err(error),
        };
        self.saved = state;
        Ok(())
    }
}
