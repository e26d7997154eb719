//! The kernel's copy of the filters: an nftables table of this router's own, for whatever the kernel forwards.

mod chains;
mod messages;
mod table;

pub use table::{Bindings, Hits, Table, is_harmless};
