//! BPF itself: maps, and loading, attaching and replacing a program. Nothing here knows what a table holds.

pub mod attachment;
mod banks;
pub mod conntrack;
pub mod maps;
pub mod margin;
pub mod objects;
pub mod pages;

pub use banks::{Banks, PADDING, Variant};
