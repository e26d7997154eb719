//! What the readers of all sources have in common.

use crate::host::link::Interfaces;
use crate::host::table::Table;
use crate::kernel_path::Reading;
use crate::net::IfIndex;
use std::io;

/// What a reading is for: the router of a table, and the interfaces that its fast path serves.
#[derive(Clone, Copy)]
pub struct Scope<'a> {
    pub table: &'a Table,
    pub all: &'a Interfaces,
    pub ports: &'a [IfIndex],
}

pub fn reading<T>(what: &str, read: io::Result<Vec<T>>) -> Reading<T> {
    read.map_err(|error| format!("a failure to read {what}: {error}"))
}

/// Returns whether that changed it.
pub fn replace<T: PartialEq>(old: &mut T, new: T) -> bool {
    let differs = *old != new;
    *old = new;
    differs
}
