//! What was left out or approximated, each with its line and its consequence.

use super::source::{Origin, harmless};
use serde::Serialize;
use std::cell::RefCell;
use std::collections::BTreeSet;
use std::fmt;

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Note {
    pub file: String,
    pub line: u32,
    pub text: String,
    pub consequence: String,
}

impl fmt::Display for Note {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}: {}: {}", self.file, self.line, self.text, self.consequence)
    }
}

/// A set, because a filter or an interface's block is read once for each thing that it applies to.
#[derive(Default)]
pub struct Notes(RefCell<BTreeSet<(Origin, String)>>);

impl Notes {
    pub fn add(&self, origin: &Origin, consequence: impl AsRef<str>) {
        self.0.borrow_mut().insert((origin.clone(), harmless(consequence.as_ref())));
    }

    pub fn unknown(&self, origin: &Origin) {
        self.add(origin, "left out, as the importer does not know it");
    }

    /// By file and line.
    pub fn take(&self) -> Vec<Note> {
        let note = |(origin, consequence): (Origin, String)| Note {
            file: origin.file.to_string(),
            line: origin.line,
            text: origin.text.to_string(),
            consequence,
        };
        self.0.take().into_iter().map(note).collect()
    }
}
