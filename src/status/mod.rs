//! What a router says about itself: one set of types for tables, JSON and metrics.

mod bfd;
pub mod counters;
mod database;
mod explain;
mod filter;
mod filters;
mod host;
mod interfaces;
mod logs;
mod lsa;
mod neighbors;
mod picture;
mod protection;
mod query;
pub mod request;
mod routes;
mod table;
mod what_if;

pub use crate::forward::report::PortView;
pub use bfd::{BfdView, list as bfd_sessions};
pub use database::StoredLsa;
pub use explain::Explanation;
pub use filter::Filter;
pub use filters::{FilterHits, FilterView, Flow};
pub use host::Host;
pub use interfaces::InterfaceView;
pub use logs::{NeighborChangeView, SpfRunView};
pub use lsa::{BodyView, LsaView};
pub use neighbors::NeighborView;
pub use picture::{Picture, PictureFormat};
pub use protection::Protection;
pub use query::{Answer, Query, Step};
pub use routes::{HopView, RouteView};
pub use table::{Pages, Row, printable, table};
pub use what_if::{Event, LinkName, RouteChange};
