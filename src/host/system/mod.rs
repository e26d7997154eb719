//! The machine as a whole, and this process on it.

pub mod cpus;
pub mod memory;
pub mod privileges;
pub mod version;
