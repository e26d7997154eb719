//! The forwarding table: an immutable trie whose leaves name next-hop groups, and its compiler.
//!
//! Workers load a [`Fib`] once a batch. The [`Compiler`] replaces it as a whole, sharing every chunk
//! that did not change.

mod adjacency;
mod compiler;
mod entry;
mod groups;
mod painter;
mod spread;
mod trie;

pub use adjacency::{MAX_PORTS, Neighbor, Port};
pub use compiler::{Commit, Compiler};
pub use entry::{Action, Entry};
pub use groups::{ANY_SOURCE, GroupTable, MAX_GROUPS};
pub use spread::{BUCKETS, Spread};
pub use trie::{Chunk, Leaf, MIDDLES, Place, Slot, TAILS, Trie};

use std::sync::Arc;

pub struct Fib {
    pub trie: Trie,
    pub groups: Arc<GroupTable>,
}
