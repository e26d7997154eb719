//! What a router says about itself: one set of types for tables, JSON and metrics.

pub mod counters;
mod query;
pub mod request;
mod routes;
mod table;

pub use query::{Answer, Host, Query, Step};
pub use routes::{HopView, RouteView};
pub use table::{Row, printable, table};
