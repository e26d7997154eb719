//! Making the next table of groups from one that no reader holds any more, so that a change costs the same at any size.

use super::leaf::Leaf;
use super::table::GroupTable;
use std::sync::Arc;

/// Readers let go of a table within a batch, so few are ever in use at once.
const MOST_OLDER: usize = 3;

/// Where a table of groups differs from the one before.
#[derive(Clone, Debug, PartialEq)]
pub enum Revision {
    Whole,
    /// In the entries and the sources of these groups, and perhaps in the sets of equal paths.
    Part {
        leaves: Vec<Leaf>,
        spreads: bool,
    },
}

/// Tables that have one size, and the same interfaces and topologies.
pub struct Versions {
    newest: Arc<GroupTable>,
    /// The oldest first, each with the groups that have changed since.
    older: Vec<(Arc<GroupTable>, Vec<Leaf>)>,
}

impl Versions {
    pub fn new(table: GroupTable) -> Self {
        Self { newest: table.into(), older: Vec::new() }
    }

    pub fn newest(&self) -> &Arc<GroupTable> {
        &self.newest
    }

    /// Of the newest.
    pub fn copy(&mut self) -> GroupTable {
        let newest = &*self.newest;
        let unread = self.older.iter().position(|(table, _)| Arc::strong_count(table) == 1);
        let Some((table, missed)) = unread.map(|place| self.older.remove(place)) else { return newest.clone() };
        let mut table = Arc::unwrap_or_clone(table);
        for leaf in missed.into_iter().map(usize::from) {
            table.sources[leaf] = newest.sources[leaf];
            for place in (leaf..newest.entries.len()).step_by(newest.sources.len()) {
                table.entries[place] = newest.entries[place];
            }
        }
        GroupTable { spreads: newest.spreads.clone(), pairs: newest.pairs.clone(), ..table }
    }

    /// Adds a copy in which these groups have been changed.
    pub fn with(mut self, table: GroupTable, leaves: &[Leaf]) -> Self {
        let count = table.sources.len();
        self.older.push((std::mem::replace(&mut self.newest, table.into()), Vec::new()));
        self.older.iter_mut().for_each(|(_, missed)| missed.extend(leaves));
        self.older.retain(|(_, missed)| missed.len() <= count);
        self.older.drain(..self.older.len().saturating_sub(MOST_OLDER));
        self
    }
}
