//! The files that outlast a clean stop and a reboot. `docs/files.md` describes their formats.

use super::state;
use anyhow::{Context, Result, ensure};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use std::io::ErrorKind;
use std::path::Path;

/// What each starts with.
#[derive(Deserialize)]
struct Head {
    version: u32,
    /// As in the state file.
    kernel: String,
}

#[derive(Serialize)]
struct Whole<'a, T> {
    version: u32,
    kernel: String,
    #[serde(flatten)]
    contents: &'a T,
}

pub trait Lasting: Serialize + DeserializeOwned {
    const VERSION: u32;

    /// `None` if it is that of another network namespace, which has had the same number since the last boot.
    fn parse(bytes: &[u8]) -> Result<Option<Self>> {
        let Head { version, kernel } = serde_json::from_slice(bytes)?;
        ensure!(version == Self::VERSION, "its version is {version}, and this release reads {}", Self::VERSION);
        let (own, boot) = (state::kernel(), |kernel: &str| kernel.split('/').next().map(str::to_owned));
        Ok((kernel == own || boot(&kernel) != boot(&own)).then(|| serde_json::from_slice(bytes)).transpose()?)
    }

    fn load(path: &Path) -> Result<Option<Self>> {
        let loaded = match std::fs::read(path) {
            Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => return Ok(None),
            bytes => bytes.map_err(anyhow::Error::from).and_then(|bytes| Self::parse(&bytes)),
        };
        loaded.with_context(|| format!("cannot read {}", path.display()))
    }

    /// Sets aside a file that cannot be read, so that nothing overwrites it, and says so.
    fn load_or_set_aside(path: &Path) -> (Option<Self>, Option<String>) {
        let (aside, error) = match Self::load(path) {
            Ok(loaded) => return (loaded, None),
            Err(error) => (path.with_extension("damaged"), error),
        };
        let moved = std::fs::rename(path, &aside).map(|()| format!("; it is now {}", aside.display()));
        (None, Some(format!("{error:#}{}", moved.unwrap_or_default())))
    }

    fn save(&self, path: &Path) -> Result<()> {
        state::replace_file(path, &Whole { version: Self::VERSION, kernel: state::kernel(), contents: self })
    }
}

pub fn delete(path: &Path) -> Result<()> {
    let removed = if path.exists() { std::fs::remove_file(path) } else { Ok(()) };
    removed.with_context(|| format!("cannot delete {}", path.display()))
}
