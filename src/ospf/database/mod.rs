//! The link-state database (§12.2): the LSAs, their ages, and the limit on their number.

mod ageing;
mod dense_map;
mod overflow;
mod scope;
mod store;

pub use ageing::Ageing;
pub use overflow::Overflow;
pub use scope::{InterfaceId, Position, Scope};
pub use store::{Database, Entry};
