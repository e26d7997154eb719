//! The forwarding table: immutable tries whose leaves name next-hop groups, and its compiler.
//!
//! Workers load a [`Fib`] once a batch. The [`Compiler`] replaces it as a whole, sharing every chunk
//! that did not change.
//!
//! Only `ipv4` and `ipv6` know how long an address is, and how a trie divides it. The other files deal in
//! leaves, next hops and interfaces, which both families share.

mod adjacency;
mod compiler;
mod entry;
mod group;
mod groups;
mod hosts;
mod ipv4;
mod ipv6;
mod leaf;
mod prefetch;
mod prefixes;
mod rules;
mod spread;
mod table;
mod versions;

pub use adjacency::{Interface, Neighbor};
pub use compiler::{Commit, Compiler};
pub use entry::{Action, Entry, INDEX_LINES, INTERFACES, LINE_WORDS, LINES, MULTIPLIER, PAGE_LINES, SLOTS, Sources};
pub use entry::{Deed, LOOPBACK, PROTOCOL_SHIFT, RULE_STEPS, RuleFacts, RuleStep, TABLES, TOS_SHIFT};
pub use ipv4::{Chunk, Slot, SlotIndex, TAILS, Trie};
pub use ipv6::{Index, IndexPart, Trie as Ipv6Trie};
pub use leaf::{Leaf, MAX_GROUPS, SHORT_LEAVES};
pub use prefixes::Changes;
pub use rules::{Ending, rule_words};
pub use spread::{BUCKETS, buckets};
pub use table::{Fib, GroupTable, Revision};

pub const MAX_PORTS: usize = SLOTS - 1;
