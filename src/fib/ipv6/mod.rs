//! The part of the FIB that is particular to IPv6: mapping a destination address to a leaf.
//!
//! The compiler fills a [`PrefixTable`], and gets from it each version of the [`Trie`] that packets are looked up in.
//! `update` rewrites the nodes, which lie in the `pool`. The `index` leads straight to those that most lookups end in, and
//! `placement` keeps it.

mod index;
mod placement;
mod pool;
mod prefixes;
mod routes;
mod trie;
mod update;

pub use index::{Index, IndexPart};
pub use prefixes::PrefixTable;
pub use trie::Trie;
