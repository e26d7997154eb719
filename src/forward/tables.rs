//! What the stages read.

use super::filtering::Filtering;
use super::interfaces::Interfaces;
use super::stations::Stations;
use crate::fib::Fib;

/// What a batch is forwarded by, and the port that it came in by.
#[derive(Clone, Copy)]
pub struct Tables<'a> {
    pub fib: &'a Fib,
    pub interfaces: &'a Interfaces,
    /// If any bridge or tunnel has been served.
    pub stations: Option<&'a Stations>,
    pub slot: u8,
    /// The port is a virtual device, whose other end may have left transport checksums for hardware to finish.
    pub is_virtual: bool,
    /// If any interface has a filter, with the number of the thread that counts its hits.
    pub filtering: Option<(&'a Filtering, usize)>,
}
