//! Originating LSAs (§12.4).
//!
//! Each file works out what it wants advertised and tells the issuer, which does nothing if the database already
//! agrees. So any of them can be run again at any time. Nothing here changes the database: after each call that takes
//! a [`View`], the caller floods and installs all that [`Originator::poll_issued`] returns.

mod addresses;
mod aggregate;
mod drain;
mod duplicate_id;
mod externals;
mod import;
mod issuer;
mod links;
mod originator;
mod parts;
mod prefixes;
mod spares;
mod summaries;
mod translation;
mod view;

pub use addresses::choose_addresses;
pub use drain::{DRAINED, has_way_round};
pub use import::Import;
pub use links::current_root;
pub use originator::Originator;
pub use spares::{Spare, spares};
pub use summaries::network_costs;
pub use view::View;
