//! Files: those that users write, and those that one run leaves for the next.

pub mod applied;
pub mod blocks;
pub mod confirmed;
pub mod drains;
pub mod files;
pub mod kept;
pub mod lasting;
pub mod source;
pub mod state;
