//! Watching packets without holding one up: counting them, copying them, and tracing one through the stages.

pub mod capture;
pub mod counts;
pub mod course;
pub mod samples;
mod screening;
pub mod totals;
pub mod trace;

use super::tables::Tables;
use std::sync::Arc;

/// Any thread can hold one, and nothing that it does waits for another thread.
#[derive(Clone)]
pub struct Observer {
    pub tables: Arc<Tables>,
    pub totals: Arc<totals::Totals>,
    pub captures: Arc<capture::Captures>,
}
