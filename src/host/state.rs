//! What one run leaves for the next. `docs/operating.md` describes the format.

#![allow(unsafe_code)]

use super::files;
use super::settings::Change;
use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use std::io::{ErrorKind, Read, Write};
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};

const VERSION: u32 = 1;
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
    let (mut cookie, mut size) = (0u64, 8);
    if let Ok(socket) = std::os::unix::net::UnixDatagram::unbound() {
        // SAFETY: the kernel writes at most `size` bytes of `cookie`.
        unsafe {
            libc::getsockopt(
                socket.as_raw_fd(),
                libc::SOL_SOCKET,
                libc::SO_NETNS_COOKIE,
                (&raw mut cookie).cast(),
                &mut size,
            )
        };
    }
    format!("{}/{cookie}", boot.trim())
}

impl State {
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let json: serde_json::Value = serde_json::from_slice(bytes)?;
        ensure!(json["version"] == VERSION, "its version is {}, and this release reads {VERSION}", json["version"]);
        Ok(serde_json::from_value(json)?)
    }
}

pub struct StateFile(PathBuf);

impl StateFile {
    pub fn in_folder(folder: &Path) -> Self {
        Self(folder.join(format!("router-{}.json", files::namespace_number())))
    }

    /// A file that cannot be read means a cold start.
    pub fn load(&self) -> State {
        let mut bytes = Vec::new();
        let state = match std::fs::File::open(&self.0).and_then(|file| file.take(MAX_BYTES).read_to_end(&mut bytes)) {
            Err(error) if error.kind() == ErrorKind::NotFound => return State::default(),
            read => read.map_err(anyhow::Error::from).and_then(|_| State::parse(&bytes)),
        };
        match state {
            Ok(state) if state.kernel == kernel() => state,
            Ok(state) => State { sequence: state.sequence, ..State::default() },
            Err(error) => {
                tracing::warn!(
                    "the state in {} is damaged or cannot be read ({error}): making a cold start",
                    self.0.display()
                );
                State::default()
            }
        }
    }

    /// A crash leaves either the old file or the new one.
    pub fn save(&self, sequence: u32, ending: Ending, changes: &[Change]) -> Result<()> {
        let state = State { version: VERSION, kernel: kernel(), sequence, ending, changes: changes.to_vec() };
        let folder = self.0.parent().unwrap_or(Path::new("."));
        let write = || {
            std::fs::create_dir_all(folder)?;
            let mut file = tempfile::NamedTempFile::new_in(folder)?;
            file.write_all(&serde_json::to_vec_pretty(&state)?)?;
            file.as_file().sync_all()?;
            file.persist(&self.0)?;
            anyhow::Ok(())
        };
        write().with_context(|| format!("cannot write {}: choose a folder with --state-dir", self.0.display()))
    }
}
