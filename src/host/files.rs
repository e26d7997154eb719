//! Reading the files that users write.

use crate::config::Config;
use crate::config::yaml::{self, MAX_FILE_BYTES, Node};
use anyhow::{Context, Result, anyhow};
use std::io::Read;
use std::path::Path;

/// The text of a file in any of the encodings that editors save, within the limit of size.
pub fn read_text(path: &Path) -> Result<String> {
    let mut bytes = Vec::new();
    let read = std::fs::File::open(path).and_then(|file| file.take(MAX_FILE_BYTES as u64 + 1).read_to_end(&mut bytes));
    read.with_context(|| format!("cannot read {}", path.display()))?;
    yaml::decode_text(&bytes).map_err(|error| anyhow!(error.in_file(path)))
}

pub fn read_yaml(path: &Path) -> Result<Node> {
    yaml::parse(&read_text(path)?).map_err(|error| anyhow!(error.in_file(path)))
}

/// Reads the secrets that `file` names. A relative path starts from its folder.
pub fn secrets_beside(file: &Path) -> impl Fn(&Path) -> Result<String, String> {
    move |secret| read_text(&file.parent().unwrap_or(file).join(secret)).map_err(|error| format!("{error:#}"))
}

pub fn read_config(path: &Path) -> Result<Config> {
    Config::from_node(&read_yaml(path)?, &secrets_beside(path)).map_err(|error| anyhow!(error.in_file(path)))
}

/// A number that no other live network namespace has.
pub fn namespace_number() -> u64 {
    std::fs::metadata("/proc/thread-self/ns/net").map_or(0, |namespace| std::os::unix::fs::MetadataExt::ino(&namespace))
}

/// Each network namespace has its own, so `ip netns exec r1 crowfly show …` finds the right router.
pub fn default_socket() -> std::path::PathBuf {
    format!("/run/crowfly/router-{}.sock", namespace_number()).into()
}
