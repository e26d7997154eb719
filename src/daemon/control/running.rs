//! Which configuration runs: the file, unless that has been tried and has failed or was never confirmed.

use crate::config::Config;
use crate::daemon::machine::Target;
use crate::filter::Filters;
use crate::host::link::find_table;
use crate::host::store::applied::Applied;
use crate::host::store::confirmed::{Confirmed, ConfirmedFile};
use crate::host::store::source::{Packed, Source};
use crate::host::table::Table;
use anyhow::Context;
use anyhow::Result;
use std::path::Path;
use std::sync::Arc;

#[derive(Clone)]
pub struct Loaded {
    pub config: Arc<Config>,
    pub filters: Filters,
    pub source: Packed,
    digest_with_files: String,
}

impl Loaded {
    /// Like [`Self::read`], for a file that is to stand for the one at `path`.
    pub fn open(mut source: Source, path: &Path, running: &Filters) -> Result<(Self, Vec<String>)> {
        let mut warnings = Vec::new();
        let (config, filters) = source.open(path, running, |warning| warnings.push(warning))?;
        warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        Ok((
            Self {
                config: config.into(),
                filters,
                source: source.pack()?,
                digest_with_files: source.digest_with_files(),
            },
            warnings,
        ))
    }

    /// What a start knows it by, once `other` has taken its place. A list that is fetched anew does not make a rejected
    /// file a new one, unless the lists and the secrets were all that differed.
    fn mark(&self, other: &Self) -> &String {
        if self.source.digest == other.source.digest { &self.digest_with_files } else { &self.source.digest }
    }

    fn is_among(&self, marks: &[String]) -> bool {
        marks.contains(&self.source.digest) || marks.contains(&self.digest_with_files)
    }

    pub fn target(&self) -> Target {
        Target { config: self.config.clone(), filters: self.filters.clone() }
    }

    /// The other configurations of which an earlier run may have left a part, the oldest first.
    pub fn earlier(&self, applied: &Applied, path: &Path) -> Vec<Target> {
        let others = applied.sources.iter().filter(|source| **source != self.source);
        let opened = others.filter_map(|source| source.unpack().ok()?.open(path, &self.filters, drop).ok());
        opened.map(|(config, filters)| Target { config: config.into(), filters }).collect()
    }

    /// Logs what the file cannot have meant, and returns that too. A filter that is `running` already stays the same one.
    pub fn read(path: &Path, running: &Filters) -> Result<(Self, Vec<String>)> {
        Self::open(Source::read(path)?, path, running)
    }
}

#[derive(Clone)]
pub struct Running {
    pub loaded: Loaded,
    /// The digests of the files that have been tried since the last one that was confirmed, or that needed no confirming.
    unconfirmed: Vec<String>,
    file: ConfirmedFile,
}

impl Running {
    /// With the table that this process serves.
    pub fn at_start(path: &Path, state_folder: &Path) -> Result<(Self, Table)> {
        let loaded = match Loaded::read(path, &Filters::default()) {
            Ok((loaded, _)) => loaded,
            Err(error) => {
                let Some((running, table)) = Self::in_place_of(path, state_folder) else { return Err(error) };
                tracing::warn!("{error:#}");
                return Ok((running.announced(path), table));
            }
        };
        let table = find_table(&loaded.config.kernel.table).context("kernel.table")?;
        let file = ConfirmedFile::in_folder(state_folder, &table);
        if let Some(confirmed) = file.load()?.filter(|it| loaded.is_among(&it.unconfirmed)) {
            let (earlier, _) = Loaded::open(confirmed.source, path, &loaded.filters)?;
            if earlier.config != loaded.config {
                return Ok((Self { loaded: earlier, unconfirmed: confirmed.unconfirmed, file }.announced(path), table));
            }
        }
        Ok((Self { loaded, unconfirmed: Vec::new(), file }, table))
    }

    /// For a file that was rolled back, and can no longer be opened since a file that it names has been cleared away.
    fn in_place_of(path: &Path, state_folder: &Path) -> Option<(Self, Table)> {
        let digest = Source::read(path).ok()?.digest();
        ConfirmedFile::all_in(state_folder).find_map(|file| {
            let Confirmed { source, unconfirmed, .. } = file.load().ok()??;
            let only_lists_differed = !unconfirmed.is_empty() && source.digest() == digest;
            (only_lists_differed || unconfirmed.contains(&digest)).then_some(())?;
            let (loaded, _) = Loaded::open(source, path, &Filters::default()).ok()?;
            let table = find_table(&loaded.config.kernel.table).ok()?;
            let is_ours = ConfirmedFile::in_folder(state_folder, &table).path() == file.path();
            is_ours.then_some((Self { loaded, unconfirmed, file }, table))
        })
    }

    fn announced(self, passed_over: &Path) -> Self {
        tracing::warn!(
            "{} has been tried and never confirmed, so the last confirmed configuration runs, \
             from {}: `crowfly reload` applies the file",
            passed_over.display(),
            self.file.path().display()
        );
        self
    }

    /// Whether no file has been tried in its place.
    pub fn is_settled(&self) -> bool {
        self.unconfirmed.is_empty()
    }

    /// Whether a start would pass this file over.
    pub fn has_rejected(&self, file: &Loaded) -> bool {
        file.is_among(&self.unconfirmed) && file.config != self.loaded.config
    }

    /// The same, while a file is on trial in its place.
    pub fn trying(&self, file: &Loaded) -> Self {
        self.with_mark(file.mark(&self.loaded))
    }

    fn with_mark(&self, mark: &String) -> Self {
        let mut marked = self.clone();
        marked.unconfirmed.retain(|other| other != mark);
        marked.unconfirmed.push(mark.clone());
        marked
    }

    /// With an earlier configuration in its place, which a start then runs rather than this one's file.
    pub fn returned_to(&self, loaded: Loaded) -> Self {
        let marked = self.with_mark(self.loaded.mark(&loaded));
        Self { loaded, ..marked }
    }

    /// With a file that needs no more confirming in its place.
    pub fn settled_on(&self, loaded: Loaded) -> Self {
        Self { loaded, unconfirmed: Vec::new(), file: self.file.clone() }
    }

    /// Leaves what the next start needs in order to run the same.
    pub fn save(&self) -> Result<()> {
        if self.is_settled() {
            self.file.delete()
        } else {
            self.file.save(self.loaded.source.unpack()?, self.unconfirmed.clone())
        }
    }

    /// Leaves this for [`Self::fall_back`], should the next start with another file fail.
    pub fn stand_by(&self) -> Result<()> {
        self.file.save(self.loaded.source.unpack()?, Vec::new())
    }

    /// Call the result after a failed start. If that was a restart, it has the next run what ran before, and says so.
    pub fn fall_back(&self) -> impl Fn() -> bool + use<> {
        let (file, digest) = (self.file.clone(), self.loaded.source.digest.clone());
        move || {
            let earlier = file.load().ok().flatten().filter(|it| it.unconfirmed.is_empty());
            earlier.is_some_and(|earlier| file.save(earlier.source, vec![digest.clone()]).is_ok())
        }
    }
}
