//! The control socket's protocol: one line of JSON asks, and lines of JSON answer.

use super::Query;
use serde::{Deserialize, Serialize};

pub const MAX_REQUEST_BYTES: u64 = 64 << 10;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Request {
    Query(Query),
    Counters,
}

/// Any number of items, then `End` or `Error`.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Reply<T> {
    Item(T),
    Error(String),
    End,
}
