//! Pointing at a value of a parsed file, so that a later check can give its line.

use super::error::{Error, join_path};
use super::tree::Node;
use std::fmt;

/// The path to a key of a parsed file, for faults that are found after reading.
#[derive(Clone)]
pub struct KeyPath<'a> {
    root: &'a Node,
    /// Keys and indices, each followed by a NUL. They are looked up only for a fault, as that searches each mapping.
    steps: String,
}

impl<'a> KeyPath<'a> {
    pub fn root(node: &'a Node) -> Self {
        Self { root: node, steps: String::new() }
    }

    /// The place of a key of this mapping, or of an index of this list.
    pub fn at(&self, step: impl fmt::Display) -> Self {
        Self { root: self.root, steps: format!("{}{step}\0", self.steps) }
    }

    /// An error on the line of the value or, if the file leaves the value out, of its nearest ancestor.
    pub fn error(&self, cause: impl Into<String>) -> Error {
        let steps = Vec::from_iter(self.steps.split_terminator('\0'));
        let start = (self.root.line, self.root);
        let (line, _) = steps.iter().fold(start, |(line, node), step| node.child(step).unwrap_or((line, node)));
        Error { line: Some(line), path: steps.join("."), cause: cause.into() }
    }

    /// Whether the file has a value here.
    pub fn is_given(&self) -> bool {
        self.steps.split_terminator('\0').try_fold(self.root, |node, step| Some(node.child(step)?.1)).is_some()
    }

    /// The value as it was typed, if it is a single one.
    pub fn text(&self) -> Option<&'a str> {
        // A lone value stands for a list of one, and so has no index to step through.
        self.steps.split_terminator('\0').fold(self.root, |node, step| node.child(step).map_or(node, |it| it.1)).text()
    }

    /// Moves an error to this place, from a subtree that was read by itself.
    pub fn adopt(&self, error: Error) -> Error {
        let here = self.error(error.cause);
        let path = if error.path.is_empty() { here.path } else { join_path(&here.path, &error.path) };
        Error { line: error.line.or(here.line), path, ..here }
    }

    pub fn require(&self, holds: bool, cause: &str) -> Result<(), Error> {
        if holds { Ok(()) } else { Err(self.error(cause)) }
    }

    pub fn within<T: PartialOrd + fmt::Display>(&self, value: T, least: T, most: T) -> Result<(), Error> {
        if value >= least && value <= most {
            return Ok(());
        }
        Err(self.error(format!("{value} is out of range: use {least} to {most}")))
    }
}
