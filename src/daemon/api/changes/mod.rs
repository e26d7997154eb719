//! The requests that change what runs. Reloads, rollbacks and restarts take turns, and a drain or a block waits for none.

pub mod apply;
pub mod blocks;
mod differences;
pub mod drain;
mod dry_run;
pub mod reload;
pub mod restart;
pub mod rollback;
pub mod stop;
pub mod transit;
