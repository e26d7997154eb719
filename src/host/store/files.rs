//! Reading the files that users write.

use crate::config::yaml::{self, KeyPath, MAX_FILE_BYTES};
use crate::config::{Config, SecretReader};
use crate::filter::{Filters, hidden_rules};
use crate::host::table::{self, Table};
use anyhow::{Context, Result, anyhow};
use std::io::Read;
use std::path::Path;

/// For each filter.
const MOST_WARNINGS: usize = 20;
pub const RUNTIME_FOLDER: &str = "/run/crowfly";

/// The text of a file in any of the encodings that editors save, within the limit of size.
pub fn read_text(path: &Path) -> Result<String> {
    let mut bytes = Vec::new();
    let read = std::fs::File::open(path).and_then(|file| file.take(MAX_FILE_BYTES as u64 + 1).read_to_end(&mut bytes));
    read.with_context(|| format!("cannot read {}", path.display()))?;
    yaml::decode_text(&bytes).map_err(|error| anyhow!(error.in_file(path)))
}

/// Reads the secrets that `file` names. A relative path starts from its folder.
pub fn secrets_beside(file: &Path) -> impl Fn(&Path) -> Result<String, String> {
    move |secret| read_text(&file.parent().unwrap_or(file).join(secret)).map_err(|error| format!("{error:#}"))
}

/// `read` gives the files that the text names. The filters that are as in `earlier` are shared with that.
pub(super) fn parse_config(
    text: &str,
    path: &Path,
    read: SecretReader<'_>,
    earlier: &Filters,
    mut warn: impl FnMut(String),
) -> Result<(Config, Filters)> {
    let node = &yaml::parse(text).map_err(|error| anyhow!(error.in_file(path)))?;
    let mut warn = |warning: yaml::Error| warn(warning.in_file(path));
    crate::config::warnings(node).into_iter().for_each(&mut warn);
    let config = Config::from_node(node, read).map_err(|error| anyhow!(error.in_file(path)))?;
    let place = KeyPath::root(node).at("filters");
    let filters = Filters::compile(&config, earlier)
        .map_err(|error| anyhow!(place.at(&error.filter).error(error.to_string()).in_file(path)))?;
    for filter in filters.0.values() {
        let (place, hidden) = (place.at(&filter.name), hidden_rules(filter));
        for (rule, earlier) in hidden.iter().take(MOST_WARNINGS) {
            let cause = match earlier.and_then(|earlier| place.at(earlier).error("").line) {
                Some(line) => format!("this rule is never reached: the one on line {line} matches all its packets"),
                None => {
                    "no packet matches this rule: its addresses or its TCP flags exclude each other, or a set is empty"
                        .to_owned()
                }
            };
            warn(crate::config::about_rule(&place, *rule, cause));
        }
        if hidden.len() > MOST_WARNINGS {
            warn(place.error(format!("{} more rules are never reached", hidden.len() - MOST_WARNINGS)));
        }
    }
    crate::config::doubts(&config, &KeyPath::root(node)).into_iter().for_each(warn);
    Ok((config, filters))
}

/// Reads a configuration, and tells `warn` what it cannot have meant.
pub fn read_config_warning(path: &Path, warn: impl FnMut(String)) -> Result<Config> {
    parse_config(&read_text(path)?, path, &secrets_beside(path), &Filters::default(), warn).map(|(config, _)| config)
}

#[cfg(feature = "internals")]
pub fn read_config(path: &Path) -> Result<Config> {
    read_config_warning(path, drop)
}

/// A number that no other live network namespace has.
pub fn namespace_number() -> u64 {
    std::fs::metadata("/proc/thread-self/ns/net").map_or(0, |namespace| std::os::unix::fs::MetadataExt::ino(&namespace))
}

/// Each network namespace and table has its own, so `ip netns exec r1 crowfly show …` finds the right router.
pub fn default_socket(table: &Table) -> std::path::PathBuf {
    format!("{RUNTIME_FOLDER}/router-{}{}.sock", namespace_number(), table::suffix(table.id)).into()
}
