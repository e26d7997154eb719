//! Making the next version of a table from one that no reader holds any more, so that a change costs the same at any size.

use std::sync::Arc;

/// Readers let go of a version within a batch, so few are ever in use at once.
const MOST_OLDER: usize = 2;

/// A table whose parts have numbers.
pub trait Revised: Clone {
    type Part: Copy;

    fn parts(&self) -> usize;

    /// Makes it the same as `newest`, from which it differs only in these parts.
    fn catch_up(&mut self, newest: &Self, missed: &[Self::Part]);
}

/// All have one size.
pub struct Versions<T: Revised> {
    newest: Arc<T>,
    /// The oldest first, each with the parts that have changed since.
    older: Vec<(Arc<T>, Vec<T::Part>)>,
}

impl<T: Revised> Versions<T> {
    pub fn new(table: T) -> Self {
        Self { newest: table.into(), older: Vec::new() }
    }

    pub fn newest(&self) -> &Arc<T> {
        &self.newest
    }

    pub fn count(&self) -> usize {
        1 + self.older.len()
    }

    /// Of the newest.
    pub fn copy(&mut self) -> T {
        let unread = self.older.iter().position(|(table, _)| Arc::strong_count(table) == 1);
        let Some((table, missed)) = unread.map(|place| self.older.remove(place)) else { return T::clone(&self.newest) };
        let mut table = Arc::unwrap_or_clone(table);
        table.catch_up(&self.newest, &missed);
        table
    }

    /// Adds a copy in which these parts have been changed.
    pub fn add(&mut self, table: T, changed: &[T::Part]) {
        let parts = table.parts();
        self.older.push((std::mem::replace(&mut self.newest, table.into()), Vec::new()));
        self.older.iter_mut().for_each(|(_, missed)| missed.extend(changed));
        self.older.retain(|(_, missed)| missed.len() <= parts);
        self.older.drain(..self.older.len().saturating_sub(MOST_OLDER));
    }
}
