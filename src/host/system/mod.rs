//! The machine as a whole, and this process on it.

pub mod command;
pub mod cpus;
pub mod groups;
pub mod memory;
pub mod privileges;
pub mod version;
