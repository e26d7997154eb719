//! The `drain` and `control` sections.

use super::yaml::{Error, KeyPath};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::path::PathBuf;
use std::time::Duration;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case", default)]
pub struct DrainConfig {
    /// A program that moves BGP and VRRP too. It is run with `drain` or `undrain`, and for a link its name.
    pub command: Option<PathBuf>,
    /// Seconds that the command may take, and that a stop then waits for the traffic to leave.
    pub timeout: u16,
}

impl Default for DrainConfig {
    fn default() -> Self {
        Self { command: None, timeout: 20 }
    }
}

impl DrainConfig {
    pub fn is_default(&self) -> bool {
        *self == Self::default()
    }

    pub fn patience(&self) -> Duration {
        Duration::from_secs(self.timeout.into())
    }

    pub(super) fn check(&self, place: &KeyPath<'_>) -> Result<(), Error> {
        let is_absolute = self.command.iter().all(|path| path.is_absolute());
        place.at("command").require(is_absolute, "give the full path of a program, such as /etc/crowfly/drain")?;
        place.at("timeout").within(self.timeout, 1, 100)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case", default)]
pub struct ControlConfig {
    /// The name or the number of a group whose members may use the commands that only read.
    pub read_group: Option<String>,
}

impl ControlConfig {
    pub fn is_default(&self) -> bool {
        *self == Self::default()
    }
}
