//! The kernel's copy of the filters: an nftables table of this router's own, for whatever the kernel forwards.
//!
//! `policy` says what it is to do, and `table` keeps it so. `chains` writes a filter, and `dispatch` the rules that
//! lead packets to one. `guard` stops those packets while the table is missing. `meter` reads the hits.
//! `blocks` keeps the tables of the prefixes that are blocked.

mod blocks;
mod chains;
mod dispatch;
mod guard;
pub mod logged;
mod long_lists;
mod messages;
mod meter;
mod naming;
mod policy;
mod rules;
mod session;
mod table;

pub use blocks::{BlockTables, Timed, block_hits};
pub use meter::Meter;
pub use naming::{harmless_table, is_plain_name};
pub use policy::{FilterPair, Interface, Policy, Ruleset, SourceCheck};
pub use session::is_available;
pub use table::Table;
