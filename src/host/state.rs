//! What one run leaves for the next. `docs/operating.md` describes the format.

use super::settings::Change;
use super::{files, table};
use crate::bfd::SavedSession;
use crate::net::RouterId;
use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use std::io::{ErrorKind, Read, Write};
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
}

/// What the neighbors know this router by, which a restart must not change. Empty after a clean stop.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Handover {
    pub router_id: Option<RouterId>,
    pub bfd_source_port: Option<u16>,
    pub bfd_sessions: Vec<SavedSession>,
}

impl Handover {
    pub fn of(router_id: RouterId) -> Self {
        // A router without OSPF has no ID to keep.
        Self { router_id: Some(router_id).filter(|id| *id != RouterId(0)), ..Self::default() }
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

fn kernel() -> String {
    let boot = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
    // The number in a file's name is used again when its namespace has gone. This one never is.
    let cookie = super::device::namespace_cookie();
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

pub struct StateFile {
    path: PathBuf,
    handover: Handover,
}

impl StateFile {
    pub fn in_folder(folder: &Path) -> Self {
        let name = format!("router-{}{}.json", files::namespace_number(), table::served().suffix());
        Self { path: folder.join(name), handover: Handover::default() }
    }

    /// Sets what every later [`Self::save`] writes as the handover.
    pub fn set_handover(&mut self, handover: Handover) {
        self.handover = handover;
    }

    /// A file that cannot be read means a cold start.
    pub fn load(&self) -> State {
        let mut bytes = Vec::new();
        let state = match std::fs::File::open(&self.path).and_then(|file| file.take(MAX_BYTES).read_to_end(&mut bytes))
        {
            Err(error) if error.kind() == ErrorKind::NotFound => return State::default(),
            read => read.map_err(anyhow::Error::from).and_then(|_| State::parse(&bytes)),
        };
        match state {
            Ok(state) if state.kernel == kernel() => state,
            Ok(state) => State { sequence: state.sequence, ..State::default() },
            Err(error) => {
                tracing::warn!(
                    "the state in {} is damaged or cannot be read ({error}): making a cold start",
                    self.path.display()
                );
                State::default()
            }
        }
    }

    /// A crash leaves either the old file or the new one.
    pub fn save(&self, sequence: u32, ending: Ending, changes: &[Change]) -> Result<()> {
        let state = State {
            version: VERSION,
            kernel: kernel(),
            sequence,
            ending,
            changes: changes.to_vec(),
            handover: self.handover.clone(),
        };
        let folder = self.path.parent().unwrap_or(Path::new("."));
        let write = || {
            std::fs::create_dir_all(folder)?;
            let mut file = tempfile::NamedTempFile::new_in(folder)?;
            file.write_all(&serde_json::to_vec_pretty(&state)?)?;
            file.as_file().sync_all()?;
            file.persist(&self.path)?;
            anyhow::Ok(())
        };
        write().with_context(|| format!("cannot write {}: choose a folder with --state-dir", self.path.display()))
    }
}
