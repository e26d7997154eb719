//! The routing calculation (§16).
//!
//! A [`Calculation`] holds the shortest-path trees. The route to any one prefix is a function of
//! those trees and the database, so a partial calculation and a full one are the same code.

mod alternates;
mod backoff;
mod calculation;
mod calculator;
mod classes;
mod dijkstra;
mod external;
mod graph;
mod internal;
mod local_delay;
mod losses;
mod reasons;
mod root;
mod tree;
mod way_round;

pub use calculation::Calculation;
pub use calculator::{Calculator, SpfRun};
pub use external::External;
pub use graph::{Graph, Index, ROOT, Vertex};
pub use internal::LAST_RESORT;
pub use reasons::{Reasons, Trigger};
pub use root::{Gateways, NOWHERE, OwnArea, OwnLink, OwnPrefix, Root, VIRTUAL};
pub use tree::Tree;
