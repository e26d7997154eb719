//! A configuration as it was typed: reading it with the files that it names, and keeping that to read again.

use super::files::{parse_config, read_text, secrets_beside};
use crate::config::Config;
use crate::filter::Filters;
use anyhow::Result;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

#[derive(Clone, Debug, Default, PartialEq, Hash, Serialize, Deserialize)]
pub struct Source {
    text: String,
    /// The secrets and the prefix sets, by the names that the text gives them.
    files: BTreeMap<PathBuf, String>,
}

/// A [`Source`] that takes little memory, as a router keeps its own for as long as it runs.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Packed {
    /// See [`Source::digest`].
    pub digest: String,
    #[serde(with = "hex")]
    deflated: Vec<u8>,
}

impl Source {
    /// Only the file itself, so far.
    pub fn read(path: &Path) -> Result<Self> {
        Ok(Self { text: read_text(path)?, files: BTreeMap::new() })
    }

    /// Tells the file itself from another, whatever the files that it names hold.
    pub fn digest(&self) -> String {
        hex::encode(Sha256::digest(&self.text))
    }

    /// Tells it from one whose files hold something else. Without any, it is [`Self::digest`].
    pub fn digest_with_files(&self) -> String {
        let digests = self.files.values().map(Sha256::digest);
        hex::encode(digests.fold(Sha256::new_with_prefix(&self.text), Sha256::chain_update).finalize())
    }

    /// Reads the files that it names and does not hold yet. `warn` is told what it cannot have meant.
    /// The filters that are as in `earlier` are shared with that.
    pub fn open(&mut self, path: &Path, earlier: &Filters, warn: impl FnMut(String)) -> Result<(Config, Filters)> {
        let (files, from_disk) = (RefCell::new(&mut self.files), secrets_beside(path));
        let read = |name: &Path| {
            let mut files = files.borrow_mut();
            let text = files.get(name).cloned().map_or_else(|| from_disk(name), Ok)?;
            Ok(files.entry(name.to_owned()).or_insert(text).clone())
        };
        parse_config(&self.text, path, &read, earlier, warn)
    }

    /// A file that may take the place of the one at `running`. What it names is read beside it, or else beside that.
    pub fn of_candidate(path: &Path, running: &Path) -> Result<Self> {
        let (text, files) = (read_text(path)?, RefCell::new(BTreeMap::new()));
        let read = |name: &Path| {
            let text = secrets_beside(path)(name).or_else(|error| secrets_beside(running)(name).or(Err(error)))?;
            files.borrow_mut().insert(name.to_owned(), text.clone());
            Ok(text)
        };
        parse_config(&text, path, &read, &Filters::default(), drop)?;
        Ok(Self { text, files: files.into_inner() })
    }

    /// What the file and those that this one names hold now. It reads none that could keep it waiting, such as a pipe.
    pub fn as_on_disk(&self, path: &Path) -> Result<Self> {
        let read = |path: &Path| {
            let is_special = std::fs::metadata(path).is_ok_and(|it| !it.is_file());
            anyhow::ensure!(!is_special, "{} is not a regular file", path.display());
            read_text(path)
        };
        let beside = |name: &PathBuf| Some((name.clone(), read(&path.parent().unwrap_or(path).join(name)).ok()?));
        Ok(Self { text: read(path)?, files: self.files.keys().filter_map(beside).collect() })
    }

    /// As it was typed, with any secrets in it.
    pub fn text(&self) -> &str {
        &self.text
    }

    pub fn pack(&self) -> Result<Packed> {
        let mut encoder = flate2::write::DeflateEncoder::new(Vec::new(), flate2::Compression::fast());
        std::io::Write::write_all(&mut encoder, &serde_json::to_vec(self)?)?;
        Ok(Packed { digest: self.digest(), deflated: encoder.finish()? })
    }
}

impl Packed {
    pub fn unpack(&self) -> Result<Source> {
        Ok(serde_json::from_reader(std::io::BufReader::new(flate2::read::DeflateDecoder::new(&*self.deflated)))?)
    }
}
