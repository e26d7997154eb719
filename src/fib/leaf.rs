//! The numbers of next-hop groups, which are all that the trie stores.

/// A next-hop group's number.
pub type Leaf = u16;

/// The trie keeps the top bit of a leaf for itself.
pub const MAX_GROUPS: usize = 1 << 15;

/// The numbers that fit in one byte, less one to stand for all others. The `xdp` engine finds these sooner.
pub const SHORT_LEAVES: Leaf = 255;

// These four groups always exist. An empty trie leads to the first.
pub const NO_ROUTE: Leaf = 0;
/// For what does not fit in the FIB. The kernel has every route, so it forwards these packets.
pub const OVERFLOW: Leaf = 1;
pub const LOCAL: Leaf = 2;
pub const MARTIAN: Leaf = 3;
