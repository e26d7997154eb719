//! The requests that change what runs. One is carried out at a time.

mod differences;
pub mod reload;
pub mod restart;
