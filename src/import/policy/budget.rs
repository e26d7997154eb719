//! The limit on the work of an import.

use crate::import::source::{Outcome, Refusal};
use std::cell::Cell;

/// Each test of a filter can double its paths, so the work is counted. A unit is one comparison of prefixes.
pub struct Budget(Cell<usize>);

impl Default for Budget {
    fn default() -> Self {
        Self(Cell::new(200_000_000))
    }
}

impl Budget {
    /// The cost of a step that allocates.
    pub const STEP: usize = 20;

    pub fn charge(&self, units: usize) {
        self.0.set(self.0.get().saturating_sub(units));
    }

    /// For work that grows only with the size of the file.
    pub fn allow(&self, units: usize) {
        if self.0.get() > 0 {
            self.0.set(self.0.get().saturating_add(units));
        }
    }

    pub fn exhaust(&self) {
        self.0.set(0);
    }

    pub fn check(&self) -> Outcome<()> {
        match self.0.get() {
            0 => Err(Refusal("the filters and patterns have too many cases to translate: simplify them".to_owned())),
            _ => Ok(()),
        }
    }

    pub fn spend(&self, units: usize) -> Outcome<()> {
        self.charge(units);
        self.check()
    }
}
