//! Files: those that users write, and those that one run leaves for the next.

pub mod applied;
pub mod confirmed;
pub mod files;
pub mod source;
pub mod state;
