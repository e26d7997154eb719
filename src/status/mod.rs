//! What a router says about itself: one set of types for tables, JSON and metrics.

mod routes;
mod table;

pub use routes::{HopView, RouteView};
pub use table::{Row, printable, table};
