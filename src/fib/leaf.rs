//! The numbers of next-hop groups, which are all that the trie stores.

/// A next-hop group's number.
pub type Leaf = u16;

/// The trie keeps the top bit of a leaf for itself.
pub const MAX_GROUPS: usize = 1 << 15;

/// The numbers that fit in one byte, less one to stand for all others. The `xdp` engine finds these sooner.
pub const SHORT_LEAVES: Leaf = 255;

// These groups always exist. An empty trie leads to the first.
pub const NO_ROUTE: Leaf = 0;
/// For what does not fit in the FIB. The kernel has every route, so it forwards these packets.
pub const OVERFLOW: Leaf = 1;
pub const LOCAL: Leaf = 2;
pub const MARTIAN: Leaf = 3;
/// For the rules that refuse a packet.
pub const BLACKHOLE: Leaf = 4;
pub const UNREACHABLE: Leaf = 5;

/// Tells a rule which routes count. A route that a `suppress_prefixlength` can concern has its length plus one.
pub type Rank = u8;

/// No route, or a `throw` route.
pub const NO_RANK: Rank = 0;
pub const USUAL_RANK: Rank = 254;
pub const LOCAL_RANK: Rank = 255;
