//! The last configurations that have run, for `rollback`. Each has a file, which only the router's user can read.

use super::lasting::{self, Lasting};
use super::source::Packed;
use super::state;
use crate::host::table::Table;
use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use std::collections::VecDeque;
use std::path::{Path, PathBuf};

/// With the one that runs.
pub const MOST_KEPT: usize = 10;
const MOST_CHANGES: usize = 200;
const DAMAGED: &str = "damaged";

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Label {
    /// Counts them, from the first that was ever kept.
    pub serial: u64,
    /// When it came into force, in seconds since 1970.
    pub time: u64,
    /// `start`, `reload` or `rollback`.
    pub by: String,
    /// From the one before it, with secrets masked.
    pub changes: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub struct KeptConfig {
    pub label: Label,
    pub source: Packed,
}

/// The same file, without the memory that its source would take.
#[derive(Serialize, Deserialize)]
struct Labelled {
    label: Label,
}

impl Lasting for KeptConfig {
    const VERSION: u32 = 1;
}

impl Lasting for Labelled {
    const VERSION: u32 = KeptConfig::VERSION;
}

#[derive(Clone)]
pub struct Kept {
    folder: PathBuf,
    /// The latest first. One has its source here only if the disk has refused it.
    entries: VecDeque<(Label, Option<Packed>)>,
}

impl Kept {
    pub fn open(state_folder: &Path, table: &Table) -> Self {
        let mut kept = Self { folder: state_folder.join(state::file_name(table, "kept")), entries: VecDeque::new() };
        let warn = |error: &anyhow::Error| tracing::warn!("{error:#}, so `rollback` cannot return to it");
        let load = |serial| Labelled::load(&kept.path(serial)).inspect_err(warn).ok()?;
        let mut labels = Vec::from_iter((0..MOST_KEPT as u64).filter_map(load).map(|it| it.label));
        labels.sort_by_key(|label| std::cmp::Reverse(label.serial));
        // One that cannot be read keeps its place, so that no rollback goes further than it was asked to.
        let (latest, oldest) = (labels.first().map_or(0, |it| it.serial), labels.last().map_or(1, |it| it.serial));
        let label = |serial| {
            let damaged = || Label { serial, time: 0, by: DAMAGED.to_owned(), changes: Vec::new() };
            labels.iter().find(|it| it.serial == serial).cloned().unwrap_or_else(damaged)
        };
        kept.entries = (oldest..=latest).rev().take(MOST_KEPT).map(|serial| (label(serial), None)).collect();
        kept
    }

    /// Each takes the file of the one that it pushes out.
    fn path(&self, serial: u64) -> PathBuf {
        self.folder.join(format!("{}.json", serial % MOST_KEPT as u64))
    }

    /// The latest first.
    pub fn labels(&self) -> impl Iterator<Item = &Label> {
        self.entries.iter().map(|(label, _)| label)
    }

    /// By its place among the labels.
    pub fn source(&self, place: usize) -> Result<Packed> {
        let (label, unsaved) = self.entries.get(place).context("no such configuration is kept")?;
        let path = self.path(label.serial);
        let load = || {
            KeptConfig::load(&path)?
                .filter(|it| it.label == *label)
                .with_context(|| format!("{} is gone", path.display()))
        };
        unsaved.clone().map_or_else(|| Ok(load()?.source), Ok)
    }

    /// If this fails, it is kept for as long as the process runs.
    pub fn add(&mut self, (time, by): (u64, &str), mut changes: Vec<String>, source: Packed) -> Result<()> {
        if changes.len() > MOST_CHANGES {
            let more = changes.drain(MOST_CHANGES..).count();
            changes.push(format!("and {more} more"));
        }
        let serial = self.labels().next().map_or(0, |latest| latest.serial.saturating_add(1));
        let (kept, path) =
            (KeptConfig { label: Label { serial, time, by: by.to_owned(), changes }, source }, self.path(serial));
        let saved = kept.save(&path).inspect_err(|_| _ = lasting::delete(&path));
        self.entries.retain(|(label, _)| serial - label.serial < MOST_KEPT as u64);
        self.entries.push_front((kept.label, saved.is_err().then_some(kept.source)));
        saved
    }
}
