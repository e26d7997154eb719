//! An interface's `bfd` section.

use super::auth::{Secret, SecretReader, load};
use super::yaml::{Error, KeyPath};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::path::PathBuf;

/// A session's timers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BfdConfig {
    pub interval_ms: u32,
    pub multiplier: u8,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case", default)]
pub struct BfdSection {
    pub interval_ms: u32,
    pub multiplier: u8,
    /// Sends nothing until the neighbor has.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub passive: bool,
    pub authentication: Option<BfdAuthentication>,
}

impl Default for BfdSection {
    fn default() -> Self {
        Self { interval_ms: 100, multiplier: 3, passive: false, authentication: None }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct BfdAuthentication {
    pub algorithm: BfdAlgorithm,
    /// All are accepted, and the last is sent.
    pub keys: Vec<BfdKey>,
}

/// Each has its Auth Type (RFC 5880 §4.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum BfdAlgorithm {
    Simple = 1,
    KeyedMd5 = 2,
    MeticulousKeyedMd5 = 3,
    KeyedSha1 = 4,
    MeticulousKeyedSha1 = 5,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub struct BfdKey {
    pub id: u8,
    pub secret: Option<Secret>,
    pub secret_file: Option<PathBuf>,
}

impl BfdAlgorithm {
    /// That of its longest secret, and of its digest.
    pub fn length(self) -> usize {
        if matches!(self, Self::KeyedSha1 | Self::MeticulousKeyedSha1) { 20 } else { 16 }
    }
}

impl BfdSection {
    pub fn timers(&self) -> BfdConfig {
        BfdConfig { interval_ms: self.interval_ms, multiplier: self.multiplier }
    }

    pub(super) fn complete(&mut self, place: &KeyPath<'_>, read: SecretReader<'_>) -> Result<(), Error> {
        place.at("interval-ms").within(self.interval_ms, 5, 60_000)?;
        place.at("multiplier").within(self.multiplier, 2, 255)?;
        let Some(BfdAuthentication { algorithm, keys }) = &mut self.authentication else { return Ok(()) };
        let (place, mut ids) = (place.at("authentication").at("keys"), std::collections::BTreeSet::new());
        place.require(!keys.is_empty(), "give at least one key")?;
        keys.iter_mut().enumerate().try_for_each(|(index, key)| {
            place.at(index).at("id").require(ids.insert(key.id), "another key has this ID")?;
            load(&mut key.secret, key.secret_file.as_deref(), "secret", algorithm.length(), &place.at(index), read)
        })
    }
}
